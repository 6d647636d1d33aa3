"""What is read off the simple forecasts: their mean, weighted by their likely errors, and their relative errors."""

import math

from lightning_njode.kernels.compiler import inlined
from lightning_njode.kernels.constants import STD_PER_MEAN_ERROR
from lightning_njode.kernels.scalars import clamp, greater, lesser
from lightning_njode.kernels.summaries.primitives import Array, Record
from lightning_njode.kernels.summaries.records import DRIFT, MEAN, NAIVE

Sums = tuple[float, float, float]  # of the weights, and of the weighted changes and errors


@inlined
def mix_forecasts(
    s: Record, profiles: Array, resolutions: Array, c: Record, lead: float, unit: float
) -> tuple[float, float, float]:
    """Returns the change and its likely error, in the pair's unit, and `new_pattern`."""
    drifts, to_unit = len(c.drift_places), s.expected_step / unit
    gap = s.gaps[c.drift_places[drifts - 1]]
    steps_ahead = greater(lead / gap, 1.0) if gap > 0 else 1.0
    sums, walk, new_pattern = (0.0, 0.0, 0.0), 0.0, 0.0
    for i in range(drifts):
        place = c.drift_places[i]
        slope = s.steps[place] / s.gaps[place] / unit if s.gaps[place] != 0 else 0.0
        # A random walk with a drift that n steps have estimated, and that is shrunk by its own uncertainty.
        n, walk = clamp(s.count, 1.0, c.drift_spans[i]), _likely(s, i, c, to_unit)
        signal = n * (slope * gap / walk) ** 2
        error = walk * math.sqrt(steps_ahead * (1 + steps_ahead / n))
        sums = _add(sums, slope * lead * signal / (signal + 1), error, c)
    for i in range(len(c.mean_places)):
        error = _error_of_mean(_likely(s, drifts + i, c, to_unit), walk, steps_ahead - 1)
        sums = _add(sums, (s.levels[c.mean_places[i]] - s.last) / unit, error, c)

    for i in range(len(profiles)):
        p, season = profiles[i], resolutions[i]
        if not season.finest:
            continue
        cycles_ahead = greater(lead / season.period, 1.0)
        repeating, drifting = _likely(p, NAIVE, c, to_unit), _likely(p, DRIFT, c, to_unit)
        errors = (
            _error_of_mean(_likely(p, MEAN, c, to_unit), repeating, cycles_ahead - 1),
            repeating * math.sqrt(cycles_ahead),
            drifting * math.sqrt(steps_ahead),
        )
        for forecast in range(season.forecasts):
            sums = _add(
                sums,
                p.changes[forecast] / unit,
                errors[forecast] if p.known[forecast] else c.untried_error,
                c,
            )
        if season.drifts and p.tries[DRIFT] >= c.pattern_tries and drifting > repeating:
            new_pattern = greater(new_pattern, math.log(drifting / repeating))
    weight, change, error = sums
    return change / weight, error / weight, new_pattern


@inlined
def relative_errors(s: Record, profiles: Array, resolutions: Array, c: Record, terms: Array) -> None:
    """The logarithm of each other forecast's error over the slowest drift's, which shows the kind of series."""
    slowest_drift, place = len(c.drift_places) - 1, 0
    walk = s.errors[slowest_drift, 1] + c.least_error
    for forecast in range(len(s.errors)):
        if forecast != slowest_drift:
            terms[place] = _relative_error(s, forecast, c, walk)
            place += 1
    for i in range(len(profiles)):
        for forecast in range(resolutions[i].forecasts):
            terms[place] = _relative_error(profiles[i], forecast, c, walk)
            place += 1


@inlined
def _relative_error(owner: Record, forecast: int, c: Record, walk: float) -> float:
    tries, ratio = owner.tries[forecast], (owner.errors[forecast, 1] + c.least_error) / walk
    return (
        clamp(math.log(ratio), -c.most_relative_error, c.most_relative_error) * tries / (tries + c.few_tries)
    )


@inlined
def _likely(owner: Record, forecast: int, c: Record, to_unit: float) -> float:
    mean = lesser(owner.errors[forecast, 1], c.recent_error_factor * owner.errors[forecast, 0])
    measured, prior = STD_PER_MEAN_ERROR * mean * to_unit, c.error_prior / owner.tries[forecast]
    return lesser(math.sqrt(measured**2 + prior**2), c.untried_error)


@inlined
def _error_of_mean(error: float, step: float, further: float) -> float:
    """A mean's `error` one step ahead grows over `further` steps only as far as the series wanders.

    `step` is the error of repeating the value before, so the autocorrelation is 1 - step^2 / (2 error^2).
    """
    correlation = greater(1 - (step / error) ** 2 / 2, 0.0)
    return math.sqrt(error**2 + further * step**2 * correlation**3)


@inlined
def _add(sums: Sums, change: float, error: float, c: Record) -> Sums:
    weight = 1 / error ** int(c.weight_power)
    return sums[0] + weight, sums[1] + weight * change, sums[2] + weight * error
