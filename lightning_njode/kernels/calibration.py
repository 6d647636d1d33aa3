"""From the components' predictions to a change and the quantiles of its error, one forecast after another.

Shapes: N pairs, D channels, K components.
"""

import math
from typing import NamedTuple

from lightning_njode.kernels.compiler import inlined
from lightning_njode.kernels.declared import Floats0D, Floats1D, Floats2D, Floats3D
from lightning_njode.kernels.scalars import clamp, greater, lesser
from lightning_njode.kernels.threads import Launcher

_LEAST_STD = 1e-6


class Constants(NamedTuple):
    """`CalibrationConfig` explains all but the last."""

    explained_factor: float
    spread_bound: float
    skew_share: float
    stretched_share: float
    largest_naive_error: float
    largest_log_scale: float


class Job(NamedTuple):
    constants: Constants
    covariances: Floats2D  # [levels - 1, levels - 1], which make a variance of the rises between quantiles
    # What `Calibration` has fitted.
    weights: Floats2D  # [D, K]
    shape: Floats2D
    corrections: Floats2D
    share: Floats1D
    tolerance: Floats1D
    least_scale: Floats0D
    inflation: Floats0D
    # The fields of `Predictions`.
    changes: Floats3D  # [N, D, K]
    log_scales: Floats3D
    quantiles: Floats3D
    naive: Floats2D
    naive_error: Floats2D
    explained: Floats2D
    widening: Floats2D
    # The results.
    change: Floats2D  # [N, D]
    scales: Floats3D  # [N or 0, D, 3]: of the errors below and above, and the factor that has narrowed them
    errors: Floats3D  # [N or 0, D, levels]


def _calibrate_all(job: Job, _: int) -> int:
    c = job.constants
    for n in range(job.change.shape[0]):
        for d in range(job.change.shape[1]):
            job.change[n, d] = _change(job, c, n, d)
            if len(job.scales):
                job.scales[n, d, 0], job.scales[n, d, 1], job.scales[n, d, 2] = _scales(job, c, n, d)
            if len(job.errors):
                _fill_errors(job, c, n, d)
                factor = _to_least_spread(job, c, n, d) * job.widening[n, d]
                for i in range(job.errors.shape[2]):
                    job.errors[n, d, i] *= factor
    return 0


launch = Launcher(_calibrate_all, Job)


@inlined
def _change(job: Job, c: Constants, n: int, d: int) -> float:
    """`naive + d / sqrt(1 + (d / bound)^4)`: a small departure d is kept, and one far past the bound is dropped."""
    blended = 0.0
    for i in range(job.weights.shape[1]):
        blended += job.weights[d, i] * job.changes[n, d, i]
    bound = job.tolerance[d] * job.naive_error[n, d] + c.explained_factor * job.explained[n, d]
    departure = blended - job.naive[n, d]
    return job.naive[n, d] + departure / math.sqrt(1 + (departure / bound) ** 4)


@inlined
def _scales(job: Job, c: Constants, n: int, d: int) -> tuple[float, float, float]:
    """They are narrowed, since a forecast that is kept near the simple one cannot err by much more than that does."""
    low, high, most = float(job.log_scales[n, d, 0]), float(job.log_scales[n, d, 1]), c.largest_log_scale
    mean = (low + high) / 2
    bound = job.tolerance[d] * job.naive_error[n, d] + c.explained_factor * job.explained[n, d]
    narrowing = 1 / math.sqrt(math.sqrt(1 + (math.exp(mean) / (c.spread_bound * bound)) ** 4))
    below = narrowing * math.exp(clamp(mean + c.skew_share * (low - mean), -most, most))
    above = narrowing * math.exp(clamp(mean + c.skew_share * (high - mean), -most, most))
    return below, above, narrowing


@inlined
def _fill_errors(job: Job, c: Constants, n: int, d: int) -> None:
    below, above, narrowing = _scales(job, c, n, d)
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
        errors[i] = job.inflation[()] * (stretched + share * (errors[i] - stretched))


@inlined
def _to_least_spread(job: Job, c: Constants, n: int, d: int) -> float:
    """A factor for the errors. No covariance is negative, so their diagonal mostly shows that it is 1."""
    least = job.least_scale[()] * lesser(job.naive_error[n, d], c.largest_naive_error)
    errors, variance = job.errors[n, d], 0.0
    for i in range(len(errors) - 1):
        variance += (errors[i + 1] - errors[i]) ** 2 * job.covariances[i, i]
    if variance >= least**2 and variance >= _LEAST_STD**2:
        return 1.0
    for i in range(len(errors) - 1):
        for j in range(i):
            variance += 2 * (errors[i + 1] - errors[i]) * (errors[j + 1] - errors[j]) * job.covariances[i, j]
    return greater(least / greater(math.sqrt(greater(variance, 0.0)), _LEAST_STD), 1.0)
