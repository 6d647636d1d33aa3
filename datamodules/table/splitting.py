"""Dividing a table's series into training, validation and test sets."""

import logging
from dataclasses import replace

import numpy as np
import torch

from lightning_njode.core import Schema, SeriesSet, doubts, require
from lightning_njode.datamodules.base import Splits
from lightning_njode.tables import Table, among

log = logging.getLogger(__name__)

_LONG = 50_000  # rows of one series that are scored at once, and as many that lead in
_SAMPLED_ROWS = {"val": 5000, "test": 100_000}
# For a channel of so many values, of which training would get under this part of its share, the cuts move later.
_FEWEST_VALUES, _LEAST_TRAINED = 20, 0.5
_LEAST_KEPT = 0.1  # of the share of the validation and test sets


def split_by_series(
    data: SeriesSet, val: float, test: float, seed: int, groups: np.ndarray | None = None
) -> Splits:
    """Series with the same number in `groups` stay together."""
    groups = np.arange(len(data)) if groups is None else groups
    count = groups.max() + 1
    tested, validated = (max(round(fraction * count), 1) for fraction in (test, val))
    require(
        tested + validated < count,
        f"{count} series are too few to split into training, validation and test sets. Set split to time.",
    )
    order, cuts = np.random.default_rng(seed).permutation(count), [tested, tested + validated]
    scorable = np.isin(order, groups[data.history.lengths.numpy() > 1])
    if not all(part.any() for part in np.split(scorable, cuts)) and scorable.sum() >= 3:
        # Single rows cannot be scored, so hold out the same shares of the longer series alone.
        order, cuts = (
            order[np.argsort(~scorable, kind="stable")],
            np.cumsum([max(int(share * scorable.sum()), 1) for share in (test, val)]).tolist(),
        )
    parts = np.split(order, cuts)[::-1]
    members = (np.flatnonzero(np.isin(groups, part)) for part in parts)
    return dict(zip(("train", "val", "test"), map(data.take, members), strict=True))


def split_by_time(data: SeriesSet, val: float, test: float) -> Splits:
    """Cut all series at the same two times. A later part keeps all earlier rows, which only lead in."""
    times, history = data.column("times").numpy(), data.history
    series = history.series().numpy()
    cuts = _cuts(data, val, test)[1:3]
    ends = [torch.from_numpy(np.bincount(series[times <= cut], minlength=len(data))) for cut in cuts]
    edges, splits = [torch.zeros_like(ends[0]), *ends, history.lengths], {}
    for name, start, end, cut in zip(("train", "val", "test"), edges, edges[1:], (None, *cuts), strict=False):
        lead_in = {} if cut is None else {"scored_after": torch.full((len(data),), cut, dtype=torch.float64)}
        part = replace(data, history=history.part(edges[0], end), static=data.static | lead_in)
        splits[name] = part.take((end > start).nonzero()[:, 0])
    return splits


def fits_split_by_time(data: SeriesSet, val: float, test: float, horizon: float | None) -> bool:
    """Whether each set would get times of its own, and the training set a whole horizon."""
    spans = np.diff(_cuts(data, val, test))
    return bool((spans > 0).all() and spans[0] >= (horizon or 0))


def _cuts(data: SeriesSet, val: float, test: float) -> np.ndarray:
    """The time of the first measurement, and those at which the three sets end. Doubted values count."""
    mask, times = doubts.series_as_measured(data).column("mask").numpy(), data.column("times").numpy()
    shares, measured = np.array([0, 1 - val - test, 1 - test, 1]), times[mask.any(-1)]
    cuts = np.quantile(measured, shares, method="lower")
    # A sensor that was installed late must leave training something to learn from, as far as the other sets allow.
    latest = np.quantile(measured, 1 - _LEAST_KEPT * (val + test), method="lower")
    for own in (times[column] for column in mask.T):
        if len(own) >= _FEWEST_VALUES and np.mean(own <= cuts[1]) < _LEAST_TRAINED * shares[1]:
            later = np.quantile(own, shares, method="lower")
            cuts = np.r_[cuts[0], later[1:3], cuts[3]] if later[1] <= latest else cuts
    return cuts


def log_split(table: Table, schema: Schema, split: str, test: SeriesSet) -> None:
    names = ", ".join(channel.name for channel in schema.channels if channel.scored)
    task = f"forecasting {names}"
    if schema.outcome is not None:
        task = f"predicting {table.layout.outcome_columns[0]} from {names}"
    tested = int((test.history.lengths - test.unscored_rows()).sum())
    log.info(
        f"{table.source}: {task}. The split by {split} puts {tested:,} of {len(table.series.history.rows()):,} rows, "
        f"from {len(test):,} of {len(table.series):,} series, in the test set."
    )


def without_untrained(table: Table, train: SeriesSet) -> Table:
    """A long table's rare variables may have no value in the training set. Columns must have one."""
    layout, seen = table.layout, train.column("mask").any(0)
    unseen = [name for name, trained in zip(layout.channels or (), seen, strict=True) if not trained]
    named = layout.variables + layout.input_columns + layout.output_columns + layout.log_columns
    for name in unseen:
        require(
            not among(name, layout.value_columns + named),
            f"{table.source}: {name!r} has no value in the training set. Leave it out of "
            f"{'the options' if among(name, named) else 'value_columns, by naming the others'}.",
        )
    if not unseen:
        return table
    log.warning(f"{table.source}: left out, as they have no value in the training set: {', '.join(unseen)}.")
    return table.without(unseen)


def in_windows(data: SeriesSet, name: str, rows: int, whole: bool) -> SeriesSet:
    """The set `name` in windows of `rows` rows. The test set, like a forecast, gets the whole history.

    So does the validation set, if the model reads `whole` series cheaply.
    """
    size = rows if name == "train" or (name == "val" and not whole) else _LONG
    return data.in_windows(size, size)


def sampled(data: SeriesSet, name: str, seed: int) -> SeriesSet:
    """Random series of the set `name`, with about as many scored rows as are worth forecasting from many origins."""
    order = torch.from_numpy(np.random.default_rng(seed).permutation(len(data)))
    lengths = (data.history.lengths - data.unscored_rows())[order]
    return data.take(order[lengths.cumsum(0) - lengths < _SAMPLED_ROWS[name]].sort().values)
