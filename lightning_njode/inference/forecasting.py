"""From a table of history to a table of forecasts."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from lightning_njode.callbacks import MOST_SERIES, plot_forecasts, save_figure, spanning_times
from lightning_njode.core import InputError, NumericalError, Ragged, require
from lightning_njode.datamodules.base import LengthBatches
from lightning_njode.models.base import Forecaster
from lightning_njode.tables import (
    Format,
    Layout,
    Table,
    forecast_rows,
    labelled,
    queries_ahead,
    read_queries,
    read_table,
)

log = logging.getLogger(__name__)

_PLOTTED_ROWS = 100


def forecast(
    model: Forecaster | str | Path,
    history: pd.DataFrame | str | Path,
    queries: pd.DataFrame | str | Path | None = None,
    *,
    horizon: Any = None,
    step: Any = None,
    level: float = 0.9,
    plot: str | Path | None = None,
    format: Format | None = None,
) -> pd.DataFrame:
    """Forecast each query from its series' history up to and including the query's time.

    Args:
        model: A model or a checkpoint.
        history: A table with the columns of the training table. Later rows may plan controls and doses.
        queries: A table with the id and time columns.
        horizon: Instead, forecast this far beyond each series' last measurement. For dates, such as "7d".
        step: The spacing of those forecasts. The last is at the horizon, and by default it is the only one.
        level: The probability between `lower` and `upper`.
        plot: Also draw the first few series to this file.
        format: How the files are spelt, where it cannot be detected and differs from the training table.

    Returns:
        The id and time columns, then `variable`, `mean`, `std`, `lower` and `upper`, sorted by id and time.
    """
    require((queries is None) != (horizon is None), "Give either queries or a horizon.")
    require(step is None or horizon is not None, "A step only goes with a horizon.")
    require(0 < level < 1, f"level must lie between 0 and 1, such as 0.9; got {level}.")
    require(
        plot is None or Path(plot).suffix in (".png", ".pdf", ".svg"),
        f"{plot}: a plot ends in .png, .pdf or .svg.",
    )
    if not isinstance(model, Forecaster):
        model = Forecaster.load_from_checkpoint(model)
    layout = Layout.of(model.schema)
    given: dict[str, Any] = {
        name: value for name, value in vars(format or Format()).items() if value is not None
    }
    layout = replace(layout, format=replace(layout.format, **given))
    table = read_table(history, layout, "history")
    if queries is None:
        series, times = queries_ahead(table, horizon, horizon if step is None else step)
    else:
        series, times = read_queries(table, queries, layout.format.decimal)
    order = np.lexsort((times, series))
    wanted = Ragged.of(series[order], len(table.series), times=times[order], real=np.ones(len(order), bool))
    with model.evaluating():
        rows = _predict(model, table, wanted, level)
        if plot is not None:
            _draw(model, table, wanted, level, plot)
    history_rows = table.series.history
    ends = history_rows.columns["times"][history_rows.starts + history_rows.lengths - 1].numpy()
    if model.schema.longest_gap and (far := int((times - ends[series] > model.schema.longest_gap).sum())):
        log.warning(
            f"{far:,} times lie further ahead than the longest gap in the training data. Trust them less."
        )
    return labelled(rows, table.label_rows)


def _predict(model: Forecaster, table: Table, wanted: Ragged, level: float) -> pd.DataFrame:
    asked = wanted.lengths.nonzero()[:, 0]
    lengths = (table.series.history.lengths + wanted.lengths)[asked].numpy()
    parts = []
    for positions in LengthBatches(lengths, 256, training=False, grouped=True, seed=0, rank=0, devices=1):
        chosen = asked[positions]
        queries = {name: column.to(model.device) for name, column in wanted.take(chosen).padded().items()}
        try:
            result = model.predict(table.series[chosen].to(model.device), queries["times"])
        except InputError as error:
            raise InputError(f"{table.source}: {error}") from error
        entries = queries["real"][..., None] & model.schema.per_channel("scored", queries["real"])
        if not result.mean[entries].isfinite().all():
            raise NumericalError(
                "A forecast is not finite. Its horizon or history is far outside the training data's."
            )
        parts.append(
            forecast_rows(result, model.schema, chosen.to(model.device), queries["times"], entries, level)
        )
    return pd.concat(parts)


def _draw(model: Forecaster, table: Table, wanted: Ragged, level: float, path: str | Path) -> None:
    chosen = wanted.lengths.nonzero()[:MOST_SERIES, 0]
    whole = table.series.take(chosen)
    skipped = (whole.history.lengths - _PLOTTED_ROWS).clamp(min=0)
    recent = replace(whole, history=whole.history.part(skipped, whole.history.lengths))
    batch, shown = whole[range(len(chosen))], recent[range(len(chosen))]
    times = spanning_times(
        shown, torch.maximum(wanted.take(chosen).padded()["times"][:, -1], shown.times[:, -1])
    )
    result = model.predict(batch.to(model.device), times.to(model.device))
    figure = plot_forecasts(shown, times, result, model.schema, table.label_rows, level)
    save_figure(figure, path)
