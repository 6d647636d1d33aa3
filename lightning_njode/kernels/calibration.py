"""The twin of the default model's `Components.calibrated`, one forecast after another.

Shapes: N pairs, D channels. All arrays are float32 but for the constants `c`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lightning_njode.kernels.caching import sources_checksum
from lightning_njode.kernels.scalars import clamp, greater, lesser
from lightning_njode.kernels.simd import inlined
from lightning_njode.kernels.threads import Launcher

Array = np.ndarray


class Job(NamedTuple):
    constants: Array  # [1] records
    covariances: Array  # [levels - 1, levels - 1], which make a variance of the rises between quantiles
    # The buffers of `Calibration`.
    blend: Array
    shape: Array
    corrections: Array
    share: Array
    tolerance: Array
    least_scale: Array
    widening: Array
    # The fields of `Predictions`.
    neural: Array
    ridge: Array
    gaussian_process: Array
    trees: Array
    log_scales: Array
    quantiles: Array
    naive: Array
    naive_error: Array
    allowance: Array
    novelty: Array
    # What `fallback.widening` is given.
    pending: Array
    recent_shift: Array
    learnt: Array
    # The results.
    change: Array  # [N, D]
    errors: Array  # [N, D, levels]


def _entry_point() -> Callable[..., int]:
    sources = sources_checksum(__file__)

    def calibrate_all(job: Job, _: int) -> int:
        c = job.constants[0]
        for n in range(job.change.shape[0]):
            for d in range(job.change.shape[1]):
                job.change[n, d] = _change(job, c, n, d)
                _fill_errors(job, c, n, d)
                factor = _to_least_spread(job, c, n, d) * _widening(job, c, n, d)
                for i in range(job.errors.shape[2]):
                    job.errors[n, d, i] *= factor
        return sources

    return calibrate_all


launch = Launcher("calibration", _entry_point)


@inlined
def _change(job: Job, c: Any, n: int, d: int) -> float:
    blended = 0.0
    for i, component in enumerate((job.neural, job.ridge, job.gaussian_process, job.trees)):
        blended += job.blend[d, i] * component[n, d]
    strictness = 1 / job.tolerance[d] + (job.novelty[n, d] / c.novelty) ** 2
    bound, departure = job.naive_error[n, d] / strictness + job.allowance[n, d], blended - job.naive[n, d]
    return job.naive[n, d] + departure / math.sqrt(1 + (departure / bound) ** 4)


@inlined
def _fill_errors(job: Job, c: Any, n: int, d: int) -> None:
    low, high, most = float(job.log_scales[n, d, 0]), float(job.log_scales[n, d, 1]), c.largest_log_scale
    mean = (low + high) / 2
    bound = c.spread_allowance * (job.tolerance[d] * job.naive_error[n, d] + job.allowance[n, d])
    narrowing = 1 / math.sqrt(math.sqrt(1 + (math.exp(mean) / bound) ** 4))
    below = narrowing * math.exp(clamp(mean + c.skew * (low - mean), -most, most))
    above = narrowing * math.exp(clamp(mean + c.skew * (high - mean), -most, most))

    errors = job.errors[n, d]
    for i in range(len(errors)):  # an insertion sort, since they are nearly in order
        own, place = narrowing * job.quantiles[n, d, i] + job.corrections[d, i] * (below + above) / 2, i
        while place > 0 and errors[place - 1] > own:
            errors[place] = errors[place - 1]
            place -= 1
        errors[place] = own
    share = job.share[d] * (1 - c.stretched_share)
    for i in range(len(errors)):
        stretched = job.shape[d, i] * (below if job.shape[d, i] < 0 else above)
        errors[i] = job.widening[()] * (stretched + share * (errors[i] - stretched))


@inlined
def _to_least_spread(job: Job, c: Any, n: int, d: int) -> float:
    """A factor for the errors. No covariance is negative, so their diagonal mostly shows that it is 1."""
    least = job.least_scale[()] * lesser(job.naive_error[n, d], c.largest_naive_error)
    errors, variance = job.errors[n, d], 0.0
    for i in range(len(errors) - 1):
        variance += (errors[i + 1] - errors[i]) ** 2 * job.covariances[i, i]
    if variance >= least**2 and variance >= c.least_std**2:
        return 1.0
    for i in range(len(errors) - 1):
        for j in range(i):
            variance += 2 * (errors[i + 1] - errors[i]) * (errors[j + 1] - errors[j]) * job.covariances[i, j]
    return greater(least / greater(math.sqrt(greater(variance, 0.0)), c.least_std), 1.0)


@inlined
def _widening(job: Job, c: Any, n: int, d: int) -> float:
    factor = 1.0 + job.novelty[n, d]
    for i, size in enumerate((job.pending[n, d], job.recent_shift[n, d])):
        factor += clamp((abs(size) - job.learnt[d, i]) / c.large_jump, 0.0, 1.0)
    return lesser(factor, c.most_widening)
