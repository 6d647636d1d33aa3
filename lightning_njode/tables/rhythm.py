"""When a table's rows usually come, and how regularly.

Silence is measured in *expected rows*, on a clock that runs fast in busy hours and stands still while the shops are
shut. On that clock, the chance of seeing none of m expected rows is exp(-weight * m).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lightning_njode.core import DAY

_SLOTS = {7 * DAY: 2016, DAY: 1440}  # five minutes and one
_SLOTS_IN_PERIOD = 1440
_FEWEST_CYCLES = 3
_MOST_PERIODS = 700  # in a cycle, so that each has a few slots
_JITTER, _LONGEST_GAP = 0.1, 4.0  # in mean gaps: less is no irregularity, and one closure must not decide
_LEAST_VARIANCE = 1e-9


@dataclass(frozen=True)
class Rhythm:
    """By default, rows come at random and at any time.

    Attributes:
        cycle: A week, a day or a period.
        rates: The rows in each of the equal slots of a cycle.
        weight: 1 for rows at random times, and larger the more they keep to a timetable.
    """

    cycle: float
    rates: tuple[float, ...] = (1.0,) * _SLOTS_IN_PERIOD
    weight: float = 1.0

    @classmethod
    def fit(cls, times: np.ndarray, owner: np.ndarray, period: float, dates: bool) -> "Rhythm":
        """From the distinct `times` [N] of the series `owner` [N], in order and as the local clocks show them."""
        span = np.ptp(times) if len(times) else 0
        cycles = [cycle for cycle in _SLOTS if dates and cycle <= _MOST_PERIODS * period] + [period]
        cycle = next((own for own in cycles if span >= _FEWEST_CYCLES * own), None)
        found = cls(period)
        if cycle is not None:
            count = _SLOTS.get(cycle, _SLOTS_IN_PERIOD)
            slots = _slots(times, cycle / count)
            passed = (slots.max() - np.arange(count)) // count - (slots.min() - 1 - np.arange(count)) // count
            found = cls(cycle, tuple((np.bincount(slots % count, minlength=count) / passed).tolist()))
        return cls(found.cycle, found.rates, _weight(found.before(times), owner))

    def before(self, times: np.ndarray) -> np.ndarray:
        """The rows that are expected before each time's slot, counted from an arbitrary start."""
        return self._expected(_slots(times, self.cycle / len(self.rates)))

    def through(self, times: np.ndarray) -> np.ndarray:
        """The same, with that slot."""
        return self._expected(_slots(times, self.cycle / len(self.rates)) + 1)

    def _expected(self, slots: np.ndarray) -> np.ndarray:
        cycles, slots = np.divmod(slots, len(self.rates))
        return cycles + self._shares[slots]

    @cached_property
    def _shares(self) -> np.ndarray:
        return np.r_[0, np.cumsum(self.rates)] / sum(self.rates)


def _slots(times: np.ndarray, length: float) -> np.ndarray:
    return np.floor(times / length + 1e-6).astype(np.int64)


def _weight(expected: np.ndarray, owner: np.ndarray) -> float:
    """From the gaps' squared coefficient of variation v, which is 1 at random times.

    On a timetable that loses each row with the chance v, that is v too. Then m expected rows are m / (1 - v) places
    in the timetable, which are all empty with the chance v^(m / (1 - v)).
    """
    within = np.diff(owner) == 0
    gaps, owner = np.diff(expected)[within], owner[1:][within]
    counts = np.bincount(owner)[owner]
    means = np.bincount(owner, gaps)[owner] / counts
    if not (telling := (counts >= _FEWEST_CYCLES) & (means > 0)).any():
        return 1.0
    deviations = np.minimum(gaps[telling] / means[telling], _LONGEST_GAP) - 1
    variance = max(float(np.mean(deviations**2 * (np.abs(deviations) > _JITTER))), _LEAST_VARIANCE)
    return -math.log(variance) / (1 - variance) if variance < 1 else 1.0
