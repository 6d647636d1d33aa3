"""When each series has had rows, and what that says of a period with few or none: complete, cut, late or zero."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lightning_njode.core.outliers import later_ones, opens_series
from lightning_njode.tables.rhythm import Rhythm
from lightning_njode.tables.series.calendar import Periods

_RECENT = 28  # periods with rows, by which a series' latest is judged
_EVIDENCE = math.log(1e5)  # against a complete period, so that one is left out once in 300 years of nights
_OFTEN = 0.1  # a period that ends as early as this share of the recent ones has not been cut
_STEADY = 2 / 3  # the share of its periods in which a series has rows, unless it is sparse
_PRIOR = 2  # rows or periods, which keep a few from deciding
_ROUNDING = 1e-6


class Activity(NamedTuple):
    """An entry for each series and period with rows, in order. All fields but the first four are in expected rows."""

    series: np.ndarray
    start: np.ndarray  # of the period
    latest: np.ndarray  # the time of its last row
    stamps: np.ndarray  # how many distinct times its rows have
    opens: np.ndarray  # where the period begins
    first: np.ndarray  # where its first row does
    last: np.ndarray  # where its last row ends
    closes: np.ndarray  # where the period does

    @classmethod
    def empty(cls) -> "Activity":
        return cls(np.zeros(0, np.int64), *[np.zeros(0)] * 7)

    @classmethod
    def of(
        cls, series: np.ndarray, times: np.ndarray, edges: np.ndarray, periods: Periods, rhythm: Rhythm
    ) -> "Activity":
        """From each series' distinct `times` in order, within the periods' `edges`."""
        period = edges.searchsorted(times, "right") - 1
        firsts = np.flatnonzero(opens_series(series) | opens_series(period))
        lasts = np.append(firsts, len(times))[1:] - 1
        bounds = np.stack([edges[period[firsts]], times[firsts], times[lasts], edges[period[firsts] + 1]])
        return cls.spanning(series[firsts], lasts - firsts + 1.0, bounds, periods, rhythm)

    @classmethod
    def spanning(
        cls, series: np.ndarray, stamps: np.ndarray, bounds: np.ndarray, periods: Periods, rhythm: Rhythm
    ) -> "Activity":
        """`bounds` [4, entries] are the times of the period's start, its first and last rows, and its end."""
        start, first, last, end = periods.on_wall(bounds.ravel()).reshape(bounds.shape)
        expected = rhythm.before(start), rhythm.before(first), rhythm.through(last), rhythm.before(end)
        return cls(series, bounds[0], bounds[2], stamps, *expected)

    @classmethod
    def joined(cls, parts: Sequence["Activity"]) -> "Activity":
        whole = cls(*map(np.concatenate, zip(cls.empty(), *parts, strict=True)))
        return whole.only(np.lexsort((whole.start, whole.series)))

    def only(self, chosen: np.ndarray) -> "Activity":
        return Activity(*(field[chosen] for field in self))

    def recent(self) -> "Activity":
        return self.only(later_ones(np.ones(len(self.series), bool), self.series) < _RECENT)

    def pooled(self) -> "Activity":
        """The recent periods of the whole table, as those of one series."""
        own = self.only(self.start.argsort(kind="stable"))
        if not len(firsts := np.flatnonzero(opens_series(own.start))):
            return own
        merged = own.only(firsts)._replace(
            series=np.zeros(len(firsts), np.int64),
            latest=np.maximum.reduceat(own.latest, firsts),
            stamps=np.add.reduceat(own.stamps, firsts),
            first=np.minimum.reduceat(own.first, firsts),
            last=np.maximum.reduceat(own.last, firsts),
        )
        return merged.recent()

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last entry of each series that has any. The verdicts below are in this order."""
        firsts = np.flatnonzero(opens_series(self.series))
        return firsts, np.append(firsts, len(self.series))[1:] - 1

    def last_is_cut(self, rhythm: Rhythm) -> np.ndarray:
        """Whether the last period's rows end so much earlier than the recent ones' that chance cannot explain it."""
        (firsts, lasts), unused = self.ends, np.maximum(self.closes - self.last, 0)
        group, count = opens_series(self.series).cumsum() - 1, lasts - firsts
        as_early = np.bincount(group, unused >= unused[lasts][group] - _ROUNDING) - 1
        # The median of the earlier periods, since a series may close sooner than the table's others.
        usual = np.where(
            count > 0, unused[np.lexsort((unused, group))][firsts + (count - 1).clip(min=0) // 2], 0
        )
        rate = np.minimum(
            _rate(np.bincount(group, self.stamps), self.last[lasts] - self.first[firsts]),
            _rate(self.stamps[lasts] + _PRIOR, self.last[lasts] - self.opens[lasts]),  # it may be a quiet one
        )
        return (as_early <= _OFTEN * count) & (rhythm.weight * rate * (unused[lasts] - usual) > _EVIDENCE)

    def first_is_cut(self, rhythm: Rhythm) -> np.ndarray:
        """Whether the first period's rows begin so much later than the second's. Without a second, it stands."""
        firsts, lasts = self.ends
        seconds, unused = np.minimum(firsts + 1, lasts), self.first - self.opens
        rate = _rate(self.stamps[firsts] + self.stamps[seconds], self.last[seconds] - self.first[firsts])
        missed = rate * (unused[firsts] - unused[seconds])
        return (seconds > firsts) & (rhythm.weight * missed > _EVIDENCE)

    def are_steady(self) -> np.ndarray:
        """Whether the series usually has rows in every period in which the table has."""
        firsts, lasts = self.ends
        occupied = np.bincount(opens_series(self.series).cumsum() - 1, self.closes - self.opens)
        prior = _PRIOR * occupied / (lasts - firsts + 1)
        return occupied >= (_STEADY - _ROUNDING) * (self.closes[lasts] - self.opens[firsts] + prior)

    def are_silent(self, end: float) -> np.ndarray:
        """Whether the time from the series' last period up to `end`, in expected rows, is its longest without rows."""
        firsts, lasts = self.ends
        gaps = np.where(opens_series(self.series), 0, self.opens - np.roll(self.closes, 1))
        return end - self.closes[lasts] > np.maximum.reduceat(gaps, firsts) + _ROUNDING


def _rate(stamps: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Zero for rows at times at which the training table had none, of which the rhythm knows nothing."""
    return np.where(expected > 0, stamps / np.maximum(expected, _ROUNDING), 0)
