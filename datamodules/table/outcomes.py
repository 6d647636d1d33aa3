"""What a table with classes or events needs besides: its options checked, an even split, and a look for leaks."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd

from lightning_njode.core import DAY, UNKNOWN, Outcome, Schema, SeriesSet, require, spoken_span
from lightning_njode.datamodules.base import Splits
from lightning_njode.tables import Layout, Table

log = logging.getLogger(__name__)

_HORIZONS_IN_FOLLOW_UP = 3
_LATE_ENTRY = 0.25  # of the times' spread. If that of the entries is less, the time is the age over again
_TELLING_AUROC = 0.9
_LEAST_Z = 3.0  # standard errors from 0.5, since a class of two series can reach any AUROC by chance


def check_outcome_options(layout: Layout, split: str | None) -> None:
    require(
        layout.event_column or layout.event_time_column is None,
        "event_time_column says when the event of event_column was. Give that too.",
    )
    require(
        layout.label_column is None or layout.event_column is None,
        "Give either label_column or event_column, and train a model for each.",
    )
    require(
        layout.event_column is None or layout.total_per is None,
        "With total_per, a period's total would tell of an event within it. Name the amounts in dose_columns, or "
        "give each total the time at which its period ends.",
    )
    require(
        layout.event_column or layout.censored is None,
        "censored names a value of event_column. Give that too.",
    )
    if layout.outcome_columns:
        require(
            layout.id_column or not (layout.time_column and layout.label_column),
            "An outcome belongs to a series. Name the series with id_column.",
        )
        require(
            split != "time", "An outcome belongs to a whole series. Set split to series, or leave it out."
        )


def with_outcome(schema: Schema, table: Table, train: SeriesSet, trained: Schema | None) -> Schema:
    """Events need a horizon. By default it is that of the `trained` model, or a round part of the usual follow-up."""
    layout = table.layout
    if not layout.outcome_columns:
        return schema
    names, horizon = tuple(layout.outcome_names or ()), schema.horizon
    axis = trained.outcome.time_axis if trained and trained.outcome else _time_axis(train, schema.dates)
    outcome = Outcome(
        names, layout.event_column is not None, tuple(layout.outcome_columns), axis, layout.recurring
    )
    if outcome.events and trained is not None:
        horizon = horizon or trained.horizon
    if outcome.events and horizon is None:
        followed = train.static["event_time"] - train.history.columns["times"][train.history.starts]
        require(
            (followed > 0).any(),
            f"{table.source}: every series ends at its first row. Check event_time_column.",
        )
        span = float(followed[followed > 0].median()) / _HORIZONS_IN_FOLLOW_UP
        unit = next((unit for unit in (DAY, 3600, 60) if schema.dates and span >= 2 * unit), None)
        horizon = float(f"{span:.2g}") if unit is None else float(unit * round(span / unit))
        log.info(
            f"No horizon was given, so risks are learnt and scored within {spoken_span(horizon, schema.dates)}."
        )
    if outcome.events and not len(train.gaps()):  # so the rows give no scale of time
        schema = replace(schema, time_unit=horizon or 1.0)
    return replace(schema, outcome=outcome, horizon=horizon)


def _time_axis(train: SeriesSet, dates: bool) -> tuple[float, float] | None:
    """Numbers at which series enter late, as ages are, say more than the time since entry. Dates never come again."""
    starts, times = train.history.columns["times"][train.history.starts], train.column("times")
    if dates or not starts.std(correction=0) > _LATE_ENTRY * times.std(correction=0):
        return None
    return float(times.mean()), float(times.std(correction=0))


def split_by_outcome(data: SeriesSet, val: float, test: float, seed: int, people: np.ndarray) -> Splits:
    """Each set gets its share of each outcome, and the training set at least one series of it.

    Series with the same number in `people` stay together.
    """
    labels = pd.Series(data.static["label"].numpy()).groupby(people).max().to_numpy()
    shuffled, parts = np.random.default_rng(seed).permutation(len(labels)), np.zeros(len(labels), int)
    for label in np.unique(labels):
        own = shuffled[labels[shuffled] == label]
        tested = min(round(test * len(own)), len(own) - 1)
        validated = min(round(val * len(own)), len(own) - 1 - tested)
        parts[own[:tested]], parts[own[tested : tested + validated]] = 2, 1
    known = labels != UNKNOWN
    require(
        len(set(parts[known])) == 3,
        f"{known.sum():,} series with an outcome are too few to split into training, validation and test sets. "
        "Give more, or merge rare outcomes.",
    )
    names = ("train", "val", "test")
    return {name: data.take(np.flatnonzero(parts[people] == i)) for i, name in enumerate(names)}


def warn_if_length_tells(table: Table) -> None:
    """Records that stop when the outcome is settled teach a model to read the outcome off their length."""
    if table.layout.label_column is None:
        return
    data, history = table.series, table.series.history
    labels, times = data.static["label"].numpy(), history.columns["times"]
    known = labels != UNKNOWN
    lengths = {
        "duration": times[history.starts + history.lengths - 1] - times[history.starts],
        "number of rows": history.lengths,
    }
    for measure, length in lengths.items():
        ranks = pd.Series(length.numpy()[known]).rank().to_numpy()
        for label, name in reversed(list(enumerate(table.layout.outcome_names or ()))):
            auroc, z = _mann_whitney(ranks, labels[known] == label)
            if auroc >= _TELLING_AUROC and z >= _LEAST_Z:
                log.warning(
                    f"{table.source}: the {measure} of the records alone gives the class {name!r} away (AUROC "
                    f"{auroc:.2f}). If records stop once the outcome is settled, scores at their last rows flatter "
                    "the model. Cut all records at the same age, or use event_column and table/risk."
                )
                return


def _mann_whitney(ranks: np.ndarray, inside: np.ndarray) -> tuple[float, float]:
    """The AUROC in whichever direction is above 0.5, and its standard errors from there."""
    n, m = inside.sum(), (~inside).sum()
    if not n or not m:
        return 0.5, 0.0
    distance = abs((ranks[inside].mean() - (n + 1) / 2) / m - 0.5)
    return 0.5 + distance, distance / np.sqrt((n + m + 1) / (12 * n * m))
