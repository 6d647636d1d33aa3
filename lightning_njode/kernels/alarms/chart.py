"""Six signals of a series, each beside the range that is usual for it. z is a value's normal score under its forecast.

    z                    a spike or a drop
    the average of z     a drift
    the average of |z|   more or less noise
    the value, its average, and the logarithm of the average error

The first three have a known range, if the forecasts are calibrated. The others show what a model follows without
much surprise, and their range is learnt. A signal's score is 1 where it lies a margin beyond its range. Each range
then widens by a part of what has passed it, so that what a series keeps doing stops being news.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lightning_njode.kernels.alarms.state import CHART_MEMORY, SIGNALS
from lightning_njode.kernels.compiler import inlined
from lightning_njode.kernels.scalars import clamp, greater, lesser
from lightning_njode.kernels.threads import Launcher

KNOWN = 3  # signals, which come first
KNOWN_RANGE = 3.5  # standard deviations. With the margin, a normal score passes it once in 37,000
MARGIN = 0.1  # of a range's width
BLOCK = 16  # values, after which the ranges are renewed, so that a signal cannot drag its own along
WIDENING = 0.5  # of the excess
FIRST_WIDENING = (
    0.1  # of a known range at most, times the squared number of excursions: one outage hides no other
)
WARM_UP = 100  # values that only set the learnt ranges
FEW_VALUES = 1000.0  # at which a learnt range has twice the margin, since records are common early on
LEAST_SURPRISE = 3.0  # that the model must show too, or a planned offer or a trend would raise an alarm
CALM = 0.9  # an episode ends once the score has been below this for as long as the averages remember
LARGEST_Z = 3.0  # in an average
MEAN_SIZE, SIZE_SPREAD = 0.8, 0.6  # of |z|
COVERED = 1.645  # the z at the ends of a 90 % interval


class Job(NamedTuple):
    """N values, each chart's in order of time."""

    states: np.ndarray  # records, which are updated
    charts: np.ndarray  # [N], places among them
    values: np.ndarray
    means: np.ndarray
    z: np.ndarray  # the least extreme, where a value has a probability of its own
    middle_z: np.ndarray  # that of the middle of this probability
    scores: np.ndarray  # the result


def _follow(job: Job, _: int) -> int:
    for n in range(len(job.charts)):
        s, x = job.states[job.charts[n]], job.values[n]
        job.scores[n] = 0.0
        if s.values == 0:  # which nothing has foretold
            s.values, s.last, s.level, s.calm, s.since_alarm = 1, x, x, math.inf, math.inf
            for i in range(SIGNALS):
                s.low[i], s.high[i] = (-KNOWN_RANGE, KNOWN_RANGE) if i < KNOWN else (math.inf, -math.inf)
                s.block_low[i], s.block_high[i] = math.inf, -math.inf
            continue
        before = s.level
        _average(s, x, job.means[n], job.z[n], clamp(job.middle_z[n], -LARGEST_Z, LARGEST_Z))
        job.scores[n] = _as_news(s, _score(s, x, job.z[n]), x, before)
    return 0


@inlined
def _average(s: Any, x: float, mean: float, z: float, limited: float) -> None:
    s.values += 1
    s.drift = _standard_average(s.drift, limited, CHART_MEMORY)
    s.quick = _standard_average(s.quick, limited, CHART_MEMORY / 4)
    s.noise = _standard_average(s.noise, (abs(limited) - MEAN_SIZE) / SIZE_SPREAD, CHART_MEMORY)
    s.level += (x - s.level) / lesser(s.values, CHART_MEMORY / 2)
    s.weight += 1 - s.weight / CHART_MEMORY
    s.error += (mean - x - s.error) / s.weight
    s.absolute_error += (abs(mean - x) - s.absolute_error) / s.weight
    s.naive_error += (abs(s.last - x) - s.naive_error) / s.weight
    s.covered += ((abs(z) <= COVERED) - s.covered) / s.weight
    s.last = x


@inlined
def _standard_average(average: float, term: float, span: float) -> float:
    """Of independent terms with a variance of 1, it has that variance too."""
    kept = 1 - 1 / span
    return kept * average + math.sqrt(1 - kept**2) * term


@inlined
def _score(s: Any, x: float, z: float) -> float:
    signals = (z, s.drift, s.noise, x, s.level, math.log(s.absolute_error + 1e-300))
    surprise = greater(greater(abs(z), abs(s.quick)), greater(abs(s.drift), abs(s.noise)))
    score = 0.0
    for i in range(SIGNALS):
        u, width = signals[i], s.high[i] - s.low[i]
        distance = abs(u - (s.low[i] + s.high[i]) / 2) / width
        if i < KNOWN:
            # Errors that are smaller than forecast are common where a value mostly repeats. The last signal has them.
            score = greater(score, 0.0 if i == 2 and u < 0 else distance / (0.5 + MARGIN))
        elif s.values <= WARM_UP:
            s.low[i], s.high[i] = lesser(s.low[i], u), greater(s.high[i], u)
        elif width > 0:
            # Inside the range it is no signal, or the zeros of a sparse series would keep an episode going.
            margin = MARGIN * (1 + FEW_VALUES / s.values)
            score = greater(score, lesser((distance - 0.5) / margin, surprise / LEAST_SURPRISE))
        s.block_low[i], s.block_high[i] = lesser(s.block_low[i], u), greater(s.block_high[i], u)
        if s.values % BLOCK == 0:
            _widen(s, i)
    return score


@inlined
def _widen(s: Any, i: int) -> None:
    below, above = greater(s.low[i] - s.block_low[i], 0.0), greater(s.block_high[i] - s.high[i], 0.0)
    s.excursions[i] += below + above > 0
    most = FIRST_WIDENING * s.excursions[i] ** 2 * (s.high[i] - s.low[i]) if i < KNOWN else math.inf
    s.low[i] -= lesser(WIDENING * below, most)
    s.high[i] += lesser(WIDENING * above, most)
    s.block_low[i], s.block_high[i] = math.inf, -math.inf


@inlined
def _as_news(s: Any, score: float, x: float, level: float) -> float:
    """The score, or zero within an episode that has had its alarm."""
    s.calm += 1
    s.since_alarm += 1
    if s.size != 0 and s.since_alarm <= 2 * CHART_MEMORY:
        s.stayed += (clamp((x - s.before) / s.size, -1.0, 2.0) - s.stayed) / s.since_alarm
    within = s.calm <= CHART_MEMORY
    if score >= (CALM if within else 1):
        s.calm = 0
    if score >= 1 and not within:
        s.since_alarm, s.before, s.size, s.stayed = 0, level, x - level, 0
    return 0.0 if within else score


launch = Launcher(_follow)
