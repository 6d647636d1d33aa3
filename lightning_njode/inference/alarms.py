"""Alarms for the measurements of a table."""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lightning_njode.core import InputError, doubts, require
from lightning_njode.datamodules.table import Prepared
from lightning_njode.inference.charts import charted, followed, new_charts, result_columns
from lightning_njode.inference.partitioned import Job, run
from lightning_njode.inference.requests import check_outputs, in_batches, loaded, model_and_table
from lightning_njode.models.base import Forecaster
from lightning_njode.tables import Format, RecordReader, labelled

log = logging.getLogger(__name__)


def anomalies(
    model: Forecaster | str | Path,
    table: Any,
    start: Any = None,
    *,
    level: float = 0.9,
    quantiles: Sequence[float] | None = None,
    format: Format | None = None,
    outliers_file: str | Path | None = None,
    out: str | Path | None = None,
) -> Any:
    """Judge each measurement from the rows before it, for spikes, drops, drifts and changes of noise.

    Args:
        model: A model or a checkpoint.
        table: A table with the columns of the training table, as a file, a folder or in memory.
        start: The first time to report. Earlier rows still show what is usual for each series.
        level: The probability between `lower` and `upper`.
        quantiles: Each adds a column, such as `q0.1`.
        format: How the file is spelt, where it cannot be detected and differs from the training table.
        outliers_file: If the table has codes or doubted values, list them in this CSV file.
        out: Write the rows to this CSV or Parquet file as they come, and return a `Written`.

    Returns:
        `forecast`'s columns, then `observed`, `tail_probability`, `score` and `alarm`. An alarm is a score of 1 or
        more. An episode has one, and the score is 0 for the rest of it.

    Examples:
        >>> import pandas as pd
        >>> from lightning_njode import LastValue, anomalies
        >>> table = pd.DataFrame({"id": "a", "time": range(8), "x0": [5.0, 5, 6, 5, 4, 25, 24, 25]})
        >>> rows = anomalies(LastValue(input_size=1), table)
        >>> rows.loc[rows["alarm"], "time"].tolist()
        [5]
    """
    quantiles, watched = check_outputs(level, quantiles), charted(loaded(model))
    if watched is None:
        raise InputError("Alarms need a model that forecasts a distribution. Train table/auto.")
    compute = partial(_anomalies, start=start, outputs=(level, quantiles), format=format)
    job = Job(watched, format, compute, partial(result_columns, quantiles))
    counts: list[int] = []
    result = run(
        job,
        table,
        out=out,
        outliers_file=outliers_file,
        plot=None,
        watch=lambda rows: counts.append(rows["alarm"].sum()),
    )
    require(
        result is not None, f"The table has no measurement from the start, {start}, on. Give an earlier one."
    )
    if counts:
        log.info(f"Alarms: {sum(counts):,}.")
    return result


def _anomalies(
    model: Forecaster,
    table: Any,
    _: None,
    *,
    start: Any,
    outputs: tuple[float, list[float]],
    format: Format | None,
) -> tuple[pd.DataFrame | None, Prepared]:
    read = model_and_table(model, table, format, "table")[1].with_totals()
    earliest = -np.inf if start is None else RecordReader(model.schema, read.clock).time(start)
    charts, parts = new_charts(len(read.series), model.schema), []
    with model.evaluating():
        for chosen in in_batches(read.series.history.lengths, 128):
            batch = read.series[chosen].to(model.device)
            try:
                for part in followed(
                    batch, doubts.as_measured(batch), model.predict, model.schema, charts, outputs
                ):
                    parts.append(part[part["at"] >= earliest])
            except InputError as error:
                raise InputError(f"{read.source}: {error}") from error
    rows = pd.concat(parts)
    return None if rows.empty else labelled(rows, read.label_rows), read
