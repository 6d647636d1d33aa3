"""How likely a value is under a fault, and how likely as a measurement, given its neighbours in the series.

On the scale z = asinh(x / knee), a measurement is a neighbour plus a step from Student's t or, rarely, a jump of any
size. A fault is a measurement whose decimal point has slipped, or a placeholder: a zero or a code. So

    measurement = density(x) + jumps / log(10)          or, for a placeholder,  tail(x) + jumps
    fault       = slips * density(x, point moved back)  or, for a placeholder,  placeholders

where densities are of log |x|, and the rates `jumps`, `slips` and `placeholders` are the training table's.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from lightning_njode.core.outliers import windows
from lightning_njode.core.outliers.codes import looks_like_code

FREEDOM = 6  # of Student's t. Heavier tails are left to the jumps
MEDIAN_STEP = 0.718  # of that distribution's absolute values
_PEAK = math.gamma((FREEDOM + 1) / 2) / math.gamma(FREEDOM / 2) / math.sqrt(FREEDOM * math.pi)
_SLIPS = {1: 0.8, 2: 0.1, 3: 0.1}  # the share of the slips that move the point by so many places
_JUMP = 0.01  # the tail probability below which a value can be a witness for another
_PRIOR_STEPS = 4  # how many of a series' own steps the channel's are worth
# A value that is nearer than both to the one before it is neither a fault nor a jump, and is spared the work.
LEAST_RATIO, _LEAST_STEPS = 2.5, 3.0


class Likelihoods(NamedTuple):
    """Of M values, before the rates are applied."""

    ordinary: np.ndarray  # the density or, for a placeholder, the tail
    jump: np.ndarray
    fault: np.ndarray
    placeholder: np.ndarray  # bool
    up: np.ndarray  # whether the value is larger in size than its neighbours, as an index
    jumped: np.ndarray  # whether a step would hardly have led so far


@dataclass(frozen=True)
class Noise:
    """How a channel's values move. Pairs of rates are for falls and for rises, as shares of all values.

    Attributes:
        knee: The size below which steps no longer shrink with the value.
        step: The scale of a step in z.
        centre: With `spread`, the location and scale of all values' z, by which a series' first is judged.
        whole: Whether the values are whole numbers, which have at least the noise of counts.
    """

    knee: float
    step: float
    centre: float
    spread: float
    whole: bool
    jumps: tuple[float, float]
    slips: tuple[float, float]
    placeholders: float

    def z(self, x: np.ndarray) -> np.ndarray:
        return np.arcsinh(x / self.knee)

    def candidates(self, values: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """The positions of the only values that can be doubted: each series' first, and those after a steep step."""
        chosen = windows.opens_series(owner)
        far = np.abs(values[1:] - values[:-1]) > _LEAST_STEPS * self.step * self.knee  # since dz <= dx / knee
        if len(places := far.nonzero()[0]):
            x, previous = values[places + 1], values[places]
            small, large = np.minimum(abs(x), abs(previous)), np.maximum(abs(x), abs(previous))
            steep = (large > LEAST_RATIO * small) | (x * previous < 0)
            chosen[places[steep] + 1] |= self.in_steps(x[steep], previous[steep]) > _LEAST_STEPS
        return chosen.nonzero()[0]

    def are_usual(self, x: np.ndarray) -> np.ndarray:
        """Whether values lie too near the channel's centre to be doubted for that alone."""
        return np.abs(self.z(x) - self.centre) <= _LEAST_STEPS * self.spread

    def in_steps(self, x: np.ndarray, previous: np.ndarray) -> np.ndarray:
        """The distance, in the channel's usual steps."""
        return np.abs(self.z(x) - self.z(previous)) / np.hypot(self.step, self._counting(previous))

    def likelihoods(self, x: np.ndarray, neighbours: np.ndarray, adjacent: int = 1) -> Likelihoods:
        """Of `x` [M]. The first `adjacent` of the `neighbours` [M, K] lie next to it, and NaN means none."""
        centres, scales = self._kernels(neighbours, adjacent)
        middle = windows.median(centres)
        side = np.sign(self.z(x) - middle)
        up = np.abs(self.z(x)) > np.abs(middle)

        def density(at: np.ndarray) -> np.ndarray:
            return _density(self.z(at), centres, scales, adjacent) * np.abs(at) / np.hypot(at, self.knee)

        tail = _mixed(stdtr(FREEDOM, side[:, None] * (centres - self.z(x)[:, None]) / scales), adjacent)
        slipped = sum(
            share * density(x * np.where(up, 0.1, 10) ** places) for places, share in _SLIPS.items()
        )
        placeholder = (x == 0) | looks_like_code(x)
        return Likelihoods(
            ordinary=np.where(placeholder, tail, density(x)),
            jump=np.where(placeholder, 1, 1 / math.log(10)),
            fault=np.where(placeholder, 1, slipped),
            placeholder=placeholder,
            up=up.astype(int),
            jumped=tail < _JUMP,
        )

    def aftermath(self, x: np.ndarray, following: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """How much likelier the `following` value is after a true jump to `x` than after a fault, and at least 1.

        After a fault the series goes on from the `earlier` values. After a jump it may be anywhere on the way back.
        """
        centres, scales = self._kernels(earlier, 1)
        jump, left = (self.z(own) - windows.median(centres) for own in (x, following))
        after_fault = _density(self.z(following), centres, scales, 1)
        return 1 + (jump * left > 0) / np.maximum(np.abs(jump) * after_fault, 1e-300)

    def parts(self, found: Likelihoods, further_jumps: np.ndarray | float = 0.0) -> tuple[np.ndarray, ...]:
        """The chance of each value as an ordinary step, as a jump and as a fault."""
        faults = np.where(found.placeholder, self.placeholders, np.take(self.slips, found.up))
        jumps = np.take(self.jumps, found.up) + further_jumps
        return found.ordinary, jumps * found.jump, faults * found.fault

    def _kernels(self, neighbours: np.ndarray, adjacent: int) -> tuple[np.ndarray, np.ndarray]:
        """The location and scale of a step from each neighbour. Without any, those of the whole channel."""
        centres = self.z(neighbours)
        steps = np.abs(np.diff(centres[:, adjacent - 1 :]))
        count = (~np.isnan(steps)).sum(1)
        # The median of one or two steps would be the fault's own.
        own, count = np.nan_to_num(windows.median(steps)) / MEDIAN_STEP, count * (count > 2)
        step = np.sqrt((_PRIOR_STEPS * self.step**2 + count * own**2) / (_PRIOR_STEPS + count))
        scales = np.hypot(step[:, None], self._counting(neighbours))
        alone = np.isnan(centres).all(1)
        centres[alone, 0], scales[alone, 0] = self.centre, self.spread
        return centres, scales

    def _counting(self, x: np.ndarray) -> np.ndarray:
        """In z. The noise of counts only matters for small ones, and large whole numbers need not be counts."""
        return self.whole * np.sqrt(np.clip(np.abs(x), 1, 9)) / np.hypot(x, self.knee)


def _density(z: np.ndarray, centres: np.ndarray, scales: np.ndarray, adjacent: int) -> np.ndarray:
    t = (z[:, None] - centres) / scales
    return _mixed(_PEAK * (1 + t**2 / FREEDOM) ** (-(FREEDOM + 1) / 2) / scales, adjacent)


def _mixed(each: np.ndarray, adjacent: int) -> np.ndarray:
    """The mean over the neighbours [M, K], in which each adjacent one weighs as much as all the others.

    Of three or more others, the one that fits best is left out, since it may be a fault of the same kind.
    """
    others = each[:, adjacent:]
    count = (~np.isnan(others)).sum(1)
    kept = np.where(count >= 3, count - 1, count)
    total = np.where(np.arange(others.shape[1]) < kept[:, None], np.sort(others), 0).sum(1)
    rest = np.where(kept > 0, total / np.maximum(kept, 1), np.nan)
    return np.nanmean(np.column_stack([each[:, :adjacent], rest]), 1)
