"""What can bear a value out: jumps on the same occasion, in any series or year, and surprises in other values."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from lightning_njode.core import special_days
from lightning_njode.core.measured import Measured
from lightning_njode.core.outliers.odds import LEAST_RATIO
from lightning_njode.core.seasons import DAY, YEAR, local_days
from lightning_njode.core.series import ranges

RECALL = 2.5 * YEAR  # for which a series' own jumps are remembered
_CLOCK_CHANGES = (0, 3600, DAY - 3600)
_CONFIDENCE = 0.05  # the quantile of an occasion's rate that counts, so that a coincidence adds nothing
_MOST_OCCASIONS = 2000
_SAME_TIME = 0  # the first kind of occasion


@dataclass(frozen=True)
class Occasions:
    """The times, and the days of the year, month or week, at which many of a channel's values have jumped.

    They are counted in training. So a series' forecast does not depend on which others share its call.

    Attributes:
        tallies: For each, its kind and key as `occasions_of` gives them, 0 for falls or 1 for rises, how many values
            jumped, and how many there were.
        usual: The share of all values that fall, and that rise.
        until: The last time at which days were counted.
    """

    tallies: tuple[tuple[float, ...], ...] = ()
    usual: tuple[float, float] = (0.0, 0.0)
    until: float = -np.inf

    @classmethod
    def count(
        cls, times: np.ndarray, jumps: np.ndarray, until: float, dates: bool, zone: str | None
    ) -> "Occasions":
        """`jumps` [N] is 0 for a fall, 1 for a rise and -1 for neither. After `until`, only the same time counts."""
        early = times <= until
        usual = [float(np.mean(jumps[early] == up)) if early.any() else 0.0 for up in (0, 1)]
        repeated, count = np.unique(times[jumps >= 0], return_counts=True)
        shared = pd.Series(times).isin(repeated[count > 1]).to_numpy()
        by_kind = [_tally(times[shared], jumps[shared])]
        if dates:
            days, counts = _tally(local_days(times[early], zone).astype(int), jumps[early])
            for keys in _occasions_of_days(days.astype("M8[D]")):
                counted = ~np.isnan(keys)
                keys, group = np.unique(keys[counted], return_inverse=True)
                by_kind.append((keys, [np.bincount(group, own[counted], len(keys)) for own in counts]))
        tallies = []
        for kind, (keys, (*jumped, values)) in enumerate(by_kind):
            for up, own in enumerate(jumped):
                some = np.flatnonzero(own > (kind == _SAME_TIME))  # a value is no witness for itself
                for i in some[_least_rate(own[some], values[some]) > usual[up]]:
                    tallies.append((float(kind), float(keys[i]), float(up), float(own[i]), float(values[i])))
        tallies.sort(key=lambda tally: -tally[3])
        return cls(tuple(tallies[:_MOST_OCCASIONS]), (usual[0], usual[1]), float(until))

    def further_jumps(self, times: np.ndarray, up: np.ndarray, dates: bool, zone: str | None) -> np.ndarray:
        """How much commoner than usual such jumps are at each of `times` [M], by the occasion that says most."""
        rates = np.zeros(len(times))
        for kind, keys in enumerate(occasions_of(times, dates, zone) if self.tallies else ()):
            found = [
                self._by_key.get((kind, *key), (0, 0)) for key in zip(keys.tolist(), up.tolist(), strict=True)
            ]
            itself = (times <= self.until) | (kind == _SAME_TIME)
            rates = np.maximum(rates, _least_rate(*(np.array(found).T - itself)))
        return np.maximum(rates - np.take(self.usual, up), 0)

    @cached_property
    def _by_key(self) -> dict[tuple[float, ...], tuple[float, ...]]:
        return {tally[:3]: tally[3:] for tally in self.tallies}


def occasions_of(times: np.ndarray, dates: bool, zone: str | None) -> np.ndarray:
    """[kinds, N]: the time and, for dates, the yearly rules, the day of the month from each end, and the weekday."""
    if not dates:
        return times[None]
    return np.vstack([times, _occasions_of_days(local_days(times, zone))])


def _occasions_of_days(days: np.ndarray) -> np.ndarray:
    months, rules = days.astype("M8[M]"), special_days.rules_of(days)
    in_month = [(days - start.astype("M8[D]")).astype(int) for start in (months, months + 1)]
    yearly = np.where(rules == special_days.NO_RULE, np.nan, rules)
    return np.stack([*yearly, *in_month, days.astype(int) % 7])


def _tally(keys: np.ndarray, jumps: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The distinct `keys`, and how many falls, rises and values each has."""
    place, distinct = pd.factorize(keys, sort=True)
    counts = np.bincount(3 * place + jumps % 3, minlength=3 * len(distinct)).reshape(-1, 3)
    return distinct, [counts[:, 0], counts[:, 1], counts.sum(1)]


def have_precedent(own: Measured, places: np.ndarray, jumps: np.ndarray, zone: str | None) -> np.ndarray:
    """Whether the series had jumped to much the same value, on that day and hour of an earlier year.

    Of `own`, whose times are dates, `places` [M] are in question and `jumps`, in order, have jumped.
    """
    keys = own.series * (np.ptp(own.times) + 2 * RECALL) + own.times  # which rise through all series
    first, end = (keys[jumps].searchsorted(keys[places] - back) for back in (RECALL, YEAR / 2))
    asker, witness = np.arange(len(places)).repeat(end - first), jumps[ranges(first, end - first)]
    if not len(asker):
        return np.zeros(len(places), bool)
    (x, y), times = own.values[[places[asker], witness]], own.times[[places[asker], witness]]
    now, then = (special_days.rules_of(local_days(each, zone)) for each in times)
    same_day = ((now == then) & (now != special_days.NO_RULE)).any(0)
    same_hour = np.isin((times[0] - times[1]) % DAY, _CLOCK_CHANGES)
    alike = (x == y) | (
        (x * y > 0) & (np.abs(x) < LEAST_RATIO * np.abs(y)) & (np.abs(y) < LEAST_RATIO * np.abs(x))
    )
    return np.bincount(asker, same_day & same_hour & alike, len(places)) > 0


def bayes_factor(chance: np.ndarray) -> np.ndarray:
    """The most that a surprise with this tail probability says against a coincidence: 1 / (-e p log p)."""
    p = np.clip(chance, 1e-300, 1 / math.e)
    return 1 / (-math.e * p * np.log(p))


def _least_rate(jumps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The lower confidence limit of Clopper and Pearson."""
    return np.where(jumps > 0, betaincinv(np.maximum(jumps, 1), values - jumps + 1, _CONFIDENCE), 0)
