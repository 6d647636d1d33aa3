"""The rule for rows that share a series and a time.

Measurements are merged as `rule_for` says, doses add up, and the file's last control, context or known value holds.
"""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import torch

from lightning_njode.core import PADDING, Ragged, SeriesSet
from lightning_njode.tables.cells import among
from lightning_njode.tables.layout import Layout

Rule = Literal["mean", "sum", "last", "direction"]


def rule_for(layout: Layout, channel: str, over_period: bool = False) -> Rule:
    """How a channel's values of one time are merged or, `over_period`, those of one period of `total_per`."""
    if layout.repeats == "last" and not over_period:
        return "last"
    if among(channel, layout.angle_columns):
        return "direction"
    summed = over_period or layout.repeats == "sum"
    return "sum" if summed and not among(channel, layout.input_columns) else "mean"


class Merged(NamedTuple):
    """A channel's values, in the file's order until they are merged."""

    places: np.ndarray  # rows of the file, or stamps
    values: np.ndarray
    sides: np.ndarray | None  # -1 or 1 where a value is censored

    def at(self, places: np.ndarray) -> "Merged":
        return self._replace(places=places[self.places])

    def only(self, kept: np.ndarray) -> "Merged":
        return Merged(self.places[kept], self.values[kept], None if self.sides is None else self.sides[kept])

    def with_zeros(self, places: np.ndarray) -> "Merged":
        zeros = np.zeros(len(places))
        sides = None if self.sides is None else np.r_[self.sides, zeros]
        return Merged(np.r_[self.places, places], np.r_[self.values, zeros], sides)


def merge(measured: Merged, rule: Rule) -> Merged:
    """One value for each place. A mean stays censored if all its parts are, on one side, and a sum if any is."""
    places, values, sides = measured
    if (places[1:] > places[:-1]).all():
        return measured
    places, group, counts = np.unique(places, return_inverse=True, return_counts=True)
    if rule == "last":
        last = np.zeros(len(places), np.int64)
        np.maximum.at(last, group, np.arange(len(group)))
        return measured.only(last)
    merged = np.bincount(group, values) / (1 if rule == "sum" else counts)
    if rule == "direction":
        east, north = (np.bincount(group, part(np.radians(values))) for part in (np.sin, np.cos))
        merged = np.where(counts > 1, np.degrees(np.arctan2(east, north)) % 360, merged)
    if sides is not None:
        below, above = np.bincount(group, sides < 0), np.bincount(group, sides > 0)
        sides = np.sign(above) - np.sign(below) if rule == "sum" else np.trunc((above - below) / counts)
    return Merged(places, merged, sides)


def _in_order(series: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A stable sort by series and time. Rows that are in order of time within each series need only one pass."""
    order = series.argsort(kind="stable")
    back = (np.diff(times[order]) < 0) & (np.diff(series[order]) == 0)
    return np.lexsort((times, series)) if back.any() else order


class Stamps:
    """The distinct (series, time) pairs in order. `of_row` places a file's rows, and `of_extra` further ones."""

    def __init__(self, series: np.ndarray, times: np.ndarray, *extra: Any) -> None:
        sizes = np.cumsum([len(series), *(len(part.series) for part in extra)])
        if extra:
            series = np.concatenate([series, *(part.series for part in extra)])
            times = np.concatenate([times, *(part.times for part in extra)])
        later = (series[1:] > series[:-1]) | ((series[1:] == series[:-1]) & (times[1:] > times[:-1]))
        places, in_order = np.arange(len(series)), bool(later.all())
        self.are_the_rows = in_order and sizes[0] == sizes[-1]
        if not in_order:  # most tables are in order already
            order = _in_order(series, times)
            series, times = series[order], times[order]
            new = np.r_[True, (np.diff(series) != 0) | (np.diff(times) != 0)]
            series, times, places[order] = series[new], times[new], new.cumsum() - 1
        self.series, self.times = series, np.array(times)  # a table's own column may be read-only
        self.of_row, *self.of_extra = np.split(places, sizes[:-1])

    def __len__(self) -> int:
        return len(self.times)

    def total(self, values: np.ndarray, places: np.ndarray | None = None) -> np.ndarray:
        sums = np.bincount(self.of_row if places is None else places, np.nan_to_num(values), len(self))
        return sums.astype(float, copy=False)

    def last(self, values: np.ndarray, places: np.ndarray | None = None) -> np.ndarray:
        given, merged = np.flatnonzero(~np.isnan(values)), np.full(len(self), -1)
        np.maximum.at(merged, (self.of_row if places is None else places)[given], given)
        return np.where(merged < 0, np.nan, values[merged])

    def held(self, values: np.ndarray, places: np.ndarray | None = None) -> np.ndarray:
        """Filled forward within each series, so that a window can start at any row."""
        return pd.Series(self.last(values, places)).groupby(self.series).ffill().to_numpy()

    def running(self, changes: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The sum of the changes so far in each series. What rounding leaves of a finished infusion is zero."""
        sums = pd.Series(self.total(changes, places)).groupby(self.series).cumsum().to_numpy()
        return np.where(abs(sums) > 1e-12 * abs(changes).max(initial=0), sums, 0)


def with_times(
    data: SeriesSet, series: np.ndarray, times: np.ndarray
) -> tuple[SeriesSet, np.ndarray, np.ndarray]:
    """With an empty row for each of these that it lacks. Also returns the places of the earlier rows, and of these."""
    count = len(data.history.rows())
    stamps = Stamps(
        np.append(data.history.series().numpy(), series), np.append(data.column("times").numpy(), times)
    )
    columns, place = {"times": torch.from_numpy(stamps.times)}, stamps.of_row
    for name, padding in PADDING.items():
        if name in data.history.columns:
            old = data.column(name)
            columns[name] = old.new_full((len(stamps), old.shape[1]), padding)
            columns[name][place[:count]] = old
    return replace(data, history=Ragged.of(stamps.series, len(data), **columns)), place[:count], place[count:]
