"""The levels and steps that a channel showed in training, to tell when a history is unlike them."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

RECENT = 14  # values of a history that are judged
_WIDTHS = 2  # of the training range, by which a level must lie outside it
_FACTOR = 10  # a range wider than this holds several sizes, and its steps are compared as ratios
_USUAL_STEPS, _ONE_STEP = 3, 5  # times the training steps, for the median step and for a single one
_FEWEST_STEPS, _MOST_STEPS = 5, 200_000


@dataclass(frozen=True)
class Extent:
    """What one channel's training values covered.

    Attributes:
        low: With `high`, the range of the values.
        logged: Whether the steps are those of the logarithms.
        step: The size of step that one in a hundred exceeds.
        largest: The largest step.
        gap: The time that a step usually takes.
    """

    low: float
    high: float
    logged: bool
    step: float
    largest: float
    gap: float

    @classmethod
    def fit(cls, values: np.ndarray, times: np.ndarray, owner: np.ndarray) -> "Extent | None":
        """None if the channel hardly ever moved, and so gives no measure."""
        logged = bool(len(values) and 0 < _FACTOR * values.min() < values.max())
        within = np.diff(owner) == 0
        steps = np.abs(np.diff(np.log(values) if logged else values))[within]
        steps = steps[steps > 0]
        if len(steps) < _FEWEST_STEPS:
            return None
        every = len(steps) // _MOST_STEPS + 1
        sizes = float(np.quantile(steps[::every], 0.99)), float(steps.max())
        return cls(
            float(values.min()),
            float(values.max()),
            logged,
            *sizes,
            float(np.median(np.diff(times)[within][::every])),
        )

    def unlike(self, values: np.ndarray, times: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """The series among `owner` whose latest values have a level or steps far beyond those of training."""
        recent = np.ones(len(owner), bool)
        recent[:-RECENT] = owner[RECENT:] != owner[:-RECENT]
        values, times, owner = values[recent], times[recent], owner[recent]
        last = np.append(owner[1:], -1)[: len(owner)] != owner
        # A trend takes longer over a step if the rows are further apart.
        sizes = np.log(np.where(values > 0, values, np.nan)) if self.logged else values
        within = ~last[:-1]
        steps = (np.abs(sizes[1:] - sizes[:-1]) / np.maximum((times[1:] - times[:-1]) / self.gap, 1))[within]
        owners, large = owner[1:][within], steps > _USUAL_STEPS * self.step
        if not (large | (steps > _ONE_STEP * self.largest)).any():  # which spares a slow grouping
            return owner[last][self._outside(values[last])]
        steps = pd.Series(steps).groupby(owners).agg(["median", "max", "count"])
        rough = (steps["median"] > _USUAL_STEPS * self.step) & (steps["count"] >= _FEWEST_STEPS)
        rough |= steps["max"] > _ONE_STEP * self.largest
        return np.union1d(owner[last][self._outside(values[last])], steps.index[rough])

    def _outside(self, levels: np.ndarray) -> np.ndarray:
        margin = _WIDTHS * (self.high - self.low)
        above, below = levels > self.high + margin, levels < self.low - margin
        if self.low > 0 and math.isfinite(self.high):  # growth by a steady factor is a trend too
            ratio = self.high / self.low
            above &= levels > self.high * min(math.sqrt(ratio), _FACTOR)
            below |= levels < self.low / min(max(ratio, _FACTOR), _FACTOR**2)
        return above | below
