"""From a table of history to a table of probabilities."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from lightning_njode.callbacks import MOST_SERIES, plot_probabilities, save_figure
from lightning_njode.core import require, require_apart
from lightning_njode.datamodules.table import Prepared
from lightning_njode.inference.outcomes.questions import (
    answer_rows,
    first_and_last,
    outcome_model,
    times_ahead,
)
from lightning_njode.inference.requests import plot_file, screened, warn_if_unlike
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


def classify(
    model: Forecaster | str | Path,
    table: Any,
    queries: Any = None,
    *,
    plot: str | Path | bool | None = None,
    format: Format | None = None,
    outliers_file: str | Path | None = None,
) -> pd.DataFrame:
    """The probability of each class, from each series' rows up to and including a time.

    Args:
        model: A model of `table/classify`, or its checkpoint.
        table: A table with the columns of the training table, as a file or in memory. It need not have the label.
        queries: A table with the id and time columns. By default each series' last row.
        plot: Also draw the probabilities of the first few series over time, to this file.
        format: How the files are spelt, where it cannot be detected and differs from the training table.
        outliers_file: If the table has codes for no value, list them in this CSV file.

    Returns:
        The id and time columns, then `class` and `probability`, sorted by id and time.
    """
    plot, model = plot_file(plot, "classify"), outcome_model(model, "classify")
    require_apart("outliers_file", outliers_file, table, queries)
    read = read_table(table, Layout.of(model.schema).with_format(format), "table")
    if queries is None:
        series, times = np.arange(len(read.series)), first_and_last(read.series)[1]
    else:
        read, series, times, _ = read_queries(read, queries, Format.of(format).decimal)
    believed = screened(read, model.schema, outliers_file)
    rows = _answers(model, believed, series, times, times[:, None])
    _draw(model, believed, series, plot)
    return rows


def risk(
    model: Forecaster | str | Path,
    history: Any,
    *,
    horizon: Any = None,
    start: Any = None,
    step: Any = None,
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
            has had its event by then. By default each series' last row.
        step: The spacing of the times. The last is at the horizon, and by default it is the only one.
        plot: Also draw the risk of the first few series over time, to this file.
        format: How the file is spelt, where it cannot be detected and differs from the training table.
        outliers_file: If the table has codes for no value, list them in this CSV file.

    Returns:
        The id and time columns, then `event` and `probability`, sorted by id and time.
    """
    plot, model = plot_file(plot, "risk"), outcome_model(model, "risk")
    require_apart("outliers_file", outliers_file, history)
    assert model.schema.outcome is not None
    read, events = read_with_events(
        history, Layout.of(model.schema).with_format(format), model.schema.outcome.columns
    )
    table = screened(read, model.schema, outliers_file)
    first, starts = first_and_last(table.series)
    series = np.arange(len(first))
    if start is not None:
        moment = RecordReader(model.schema, table.clock).time(start)
        series = np.flatnonzero(first <= moment)
        require(len(series), f"{table.source} has no row up to the start, {start}. Give a later one.")
        if len(series) < len(first):
            log.warning(
                f"{table.source}: {len(first) - len(series):,} series begin after the start, and are left out."
            )
        starts = np.full(len(series), moment)
    if (ended := events[series] <= starts).any():
        require(
            not ended.all(),
            f"{table.source}: every series has had its event by the start. Give an earlier one.",
        )
        log.warning(
            f"{table.source}: {ended.sum():,} series have had their event by the start, and are left out."
        )
        series, starts = series[~ended], starts[~ended]
    rows = _answers(model, table, series, starts, times_ahead(model, starts, horizon, step, table.clock))
    _draw(model, table, series, plot, None if horizon is None else read_span("horizon", horizon, table.clock))
    return rows


def _answers(
    model: OutcomeModel, table: Prepared, series: np.ndarray, starts: np.ndarray, until: np.ndarray
) -> pd.DataFrame:
    warn_if_unlike(model.schema, table, series)
    rows = answer_rows(model, table.series, model.probabilities, series, starts, until)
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
