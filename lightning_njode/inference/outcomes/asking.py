"""From a table of history to a table of probabilities."""

import logging
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from lightning_njode.callbacks import MOST_SERIES, plot_probabilities, save_figure
from lightning_njode.core import files, require, require_apart
from lightning_njode.datamodules.table import Prepared
from lightning_njode.inference.outcomes.questions import (
    SERIES_IN_BATCH,
    answer_rows,
    first_and_last,
    outcome_model,
    times_ahead,
)
from lightning_njode.inference.requests import check_outputs, plot_file, screened, warn_if_unlike
from lightning_njode.models import OutcomeModel
from lightning_njode.models.base import Forecaster
from lightning_njode.tables import (
    Format,
    Layout,
    RecordReader,
    labelled,
    read_queries,
    read_span,
    read_table,
    read_with_events,
)

log = logging.getLogger(__name__)

_LEADS = 257  # up to the horizon, on which the time that is left is integrated


def classify(
    model: Forecaster | str | Path,
    table: Any,
    queries: Any = None,
    *,
    level: float = 0.9,
    plot: str | Path | bool | None = None,
    format: Format | None = None,
    outliers_file: str | Path | None = None,
) -> pd.DataFrame:
    """The probability of each class, from each series' rows up to and including a time.

    Args:
        model: A model of `table/classify`, or its checkpoint.
        table: A table with the columns of the training table, as a file or in memory. It need not have the label.
        queries: A table with the id and time columns. By default each series' last row.
        level: How sure it is that the true probability lies between `lower` and `upper`.
        plot: Also draw the probabilities of the first few series over time, to this file.
        format: How the files are spelt, where it cannot be detected and differs from the training table.
        outliers_file: If the table has codes for no value, list them in this CSV file.

    Returns:
        The id and time columns, then `class`, `probability`, `lower` and `upper`, sorted by id and time.
    """
    plot, model = plot_file(plot, "classify"), outcome_model(model, "classify")
    require_apart("outliers_file", outliers_file, table, queries)
    read = read_table(table, Layout.of(model.schema).with_format(format), "table")
    if queries is None:
        series, times = np.arange(len(read.series)), first_and_last(read.series)[1]
    else:
        read, series, times, _ = read_queries(read, queries, Format.of(format).decimal)
    believed = screened(read, model.schema, outliers_file)
    rows = _answers(model, believed, series, times, times[:, None], level)
    _draw(model, believed, series, plot)
    return rows


def risk(
    model: Forecaster | str | Path,
    history: Any,
    *,
    horizon: Any = None,
    start: Any = None,
    step: Any = None,
    level: float = 0.9,
    plot: str | Path | bool | None = None,
    format: Format | None = None,
    outliers_file: str | Path | None = None,
) -> pd.DataFrame:
    """The probability that each kind of event has happened by a time, given none up to the start.

    Args:
        model: A model of `table/risk`, or its checkpoint.
        history: A table with the columns of the training table, as a file or in memory. It need not have the event's.
        horizon: How far beyond the start, spelt as for `forecast`. By default that of training.
        start: Later rows are not used. A series is left out if it has no earlier one, or if the history says that it
            has had its event by then. It is one time, or one for each series: a table with the id and time columns,
            or a mapping from ids. By default each series' last row.
        step: The spacing of the times. The last is at the horizon, and by default it is the only one.
        level: How sure it is that the true probability lies between `lower` and `upper`.
        plot: Also draw the risk of the first few series over time, to this file.
        format: How the file is spelt, where it cannot be detected and differs from the training table.
        outliers_file: If the table has codes for no value, list them in this CSV file.

    Returns:
        The id and time columns, then `event`, `probability`, `lower` and `upper`, sorted by id and time.
    """
    plot, model = plot_file(plot, "risk"), outcome_model(model, "risk")
    table, series, starts = at_risk(model, history, start, format, outliers_file)
    rows = _answers(
        model, table, series, starts, times_ahead(model, starts, horizon, step, table.clock), level
    )
    _draw(model, table, series, plot, None if horizon is None else read_span("horizon", horizon, table.clock))
    return rows


def time_to_event(
    model: Forecaster | str | Path,
    history: Any,
    *,
    horizon: Any = None,
    start: Any = None,
    level: float = 0.9,
    format: Format | None = None,
    outliers_file: str | Path | None = None,
) -> pd.DataFrame:
    """The time that is left from the start until an event of any kind, capped at the horizon.

    Args:
        model: A model of `table/risk`, or its checkpoint.
        history: A table with the columns of the training table, as a file or in memory. It need not have the event's.
        horizon: The cap, spelt as for `forecast`. By default the horizon of training.
        start: As for `risk`.
        level: The probability that the capped time lies between `lower` and `upper`.
        format: How the file is spelt, where it cannot be detected and differs from the training table.
        outliers_file: If the table has codes for no value, list them in this CSV file.

    Returns:
        The id columns, then `mean`, `lower` and `upper`, which are durations if the times are dates. The mean is the
        restricted mean survival time.
    """
    model = outcome_model(model, "risk")
    check_outputs(level)
    table, series, starts = at_risk(model, history, start, format, outliers_file)
    warn_if_unlike(model.schema, table, series)
    reach = times_ahead(model, starts, horizon, None, table.clock)[:, 0] - starts
    shares, parts = torch.linspace(0, 1, _LEADS, dtype=torch.float64), []
    for chosen in torch.arange(len(series)).split(SERIES_IN_BATCH):
        own, leads = chosen.numpy(), torch.from_numpy(reach)[chosen, None, None] * shares
        with model.evaluating():
            risks = model.probabilities(table.series[series[own]], torch.from_numpy(starts[own, None]), leads)
        happened = risks[:, 0].sum(-1).cpu()
        # The time of a quantile is that which is spent below it.
        below = [
            ((p - happened[:, :-1]) / happened.diff()).nan_to_num(1).clamp(0, 1).mean(1)
            for p in (0.5 - level / 2, 0.5 + level / 2)
        ]
        parts.append(torch.stack([torch.trapezoid(1 - happened, shares), *below], 1).numpy())
    left = dict(zip(("mean", "lower", "upper"), (np.concatenate(parts) * reach[:, None]).T, strict=True))
    ids = table.label_rows(series, starts).iloc[:, :-1].rename(columns={name: f"{name}_key" for name in left})
    return ids.assign(**{name: table.clock.to_durations(own) for name, own in left.items()})


def at_risk(
    model: OutcomeModel, history: Any, start: Any, format: Format | None, outliers_file: str | Path | None
) -> tuple[Prepared, np.ndarray, np.ndarray]:
    """The table, and the series and the time of each start that can be asked about."""
    require_apart("outliers_file", outliers_file, history)
    assert model.schema.outcome is not None
    read, events = read_with_events(
        history, Layout.of(model.schema).with_format(format), model.schema.outcome.columns
    )
    table = screened(read, model.schema, outliers_file)
    first, starts = first_and_last(table.series)
    series = np.arange(len(first))
    if start is not None:
        series, starts = _starts(model, table, start, format)
        begun = first[series] <= starts
        require(begun.any(), f"{table.source} has no row up to the start. Give a later one.")
        if not begun.all():
            log.warning(f"{table.source}: {(~begun).sum():,} series begin after the start, and are left out.")
        series, starts = series[begun], starts[begun]
    if (ended := events[series] <= starts).any():
        require(
            not ended.all(),
            f"{table.source}: every series has had its event by the start. Give an earlier one.",
        )
        log.warning(
            f"{table.source}: {ended.sum():,} series have had their event by the start, and are left out."
        )
        series, starts = series[~ended], starts[~ended]
    return table, series, starts


def _starts(
    model: OutcomeModel, table: Prepared, start: Any, format: Format | None
) -> tuple[np.ndarray, np.ndarray]:
    layout = table.layout
    if isinstance(start, Mapping | pd.Series):
        start = (
            pd.Series(start, name=" ".join(layout.time_column)).rename_axis(layout.id_column).reset_index()
        )
    if not (hasattr(start, "columns") or (isinstance(start, str | Path) and files.is_file(start))):
        moment = RecordReader(model.schema, table.clock).time(start)
        return np.arange(len(table.series)), np.full(len(table.series), moment)
    asked = read_queries(table, start, Format.of(format).decimal)
    require(
        len(asked.table.series) == len(table.series),
        f"The start names an id that is not in {table.source}. Correct it, or give that series a row.",
    )
    order = np.lexsort((asked.times, asked.series))
    return asked.series[order], asked.times[order]


def _answers(
    model: OutcomeModel,
    table: Prepared,
    series: np.ndarray,
    starts: np.ndarray,
    until: np.ndarray,
    level: float,
) -> pd.DataFrame:
    check_outputs(level)
    warn_if_unlike(model.schema, table, series)
    rows = answer_rows(
        model, table.series, partial(model.with_intervals, past=None, level=level), series, starts, until
    )
    return labelled(rows, table.readings.label)


def _draw(
    model: OutcomeModel,
    table: Prepared,
    series: np.ndarray,
    plot: str | Path | None,
    horizon: float | None = None,
) -> None:
    if plot is not None:
        batch = table.series[torch.tensor(np.unique(series)[:MOST_SERIES])]
        with model.evaluating():
            save_figure(plot_probabilities(model, batch, table.label_rows, horizon), plot)
