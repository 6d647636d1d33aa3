"""The simple forecasts, and how well each has been doing on the series.

A drift carries an average step on, and a mean an average value. The seasonal naive forecast repeats the last cycle,
and the seasonal mean many. The seasonal drift adds to the last value what the same stretch of earlier cycles added,
as a median and in proportion. A seasonal difference is a value minus the one a cycle earlier.
"""

import numpy as np

from lightning_njode.kernels.compiler import inlined
from lightning_njode.kernels.scalars import clamp, greater, lesser
from lightning_njode.kernels.simd import address, load_like, sort, store, where_less
from lightning_njode.kernels.summaries.primitives import (
    Array,
    Record,
    add_to_cycle,
    around,
    average,
    median,
    take_in,
    weigh,
    whole,
)
from lightning_njode.kernels.summaries.records import DRIFT, FORECASTS, MEAN, NAIVE


@inlined
def track_drifts_and_means(s: Record, c: Record, x: float, gap: float) -> None:
    """Before the levels have taken in `x`. These are always tried together."""
    drifts, per_step = len(c.drift_places), 1 / s.expected_step
    shares = weigh(address(s.error_weights), c.error_rates)
    for i in range(drifts):
        place = c.drift_places[i]
        slope = s.steps[place] / s.gaps[place] if s.gaps[place] != 0 else 0.0
        take_in(address(s.errors[i]), c.error_rates, shares, abs(x - s.last - slope * gap) * per_step)
    for i in range(len(c.mean_places)):
        error = abs(x - s.levels[c.mean_places[i]]) * per_step
        take_in(address(s.errors[drifts + i]), c.error_rates, shares, error)
    store(address(s.tries), whole(s.tries) + 1.0)


@inlined
def track_season(p: Record, c: Record, step: float, per_step: float) -> None:
    """`step` is what happened after `forecast_season`, and `per_step` is 1 over the expected one."""
    for i in range(FORECASTS):
        if p.known[i]:
            shares = weigh(address(p.error_weights[i]), c.error_rates)
            take_in(address(p.errors[i]), c.error_rates, shares, abs(step - p.changes[i]) * per_step)
            p.tries[i] += 1
    if p.known[NAIVE]:
        average(p.differences, p.difference_weights, c.difference_rates, step - p.changes[NAIVE])


@inlined
def forecast_season(
    p: Record, cells: Array, season: Record, s: Record, scale: Record, c: Record, when: Array, scratch: Array
) -> None:
    """Into `p.changes`, `p.known` and `p.difference`, for the time and the phase `when`."""
    time, phase = when
    before, after, share = around(phase, season.bins)
    total = weight = naive = naive_weight = drift = drift_weight = p.difference = 0.0
    for own, part in ((before, 1 - share), (after, share)):
        cell = cells[season.first + own]
        if part == 0 or cell.size == 0:
            continue
        total, weight = total + part * cell.mean_total, weight + part * cell.mean_weight
        naive, naive_weight = naive + part * (cell.values[0] - s.last), naive_weight + part
        if cell.cycles > 1:
            p.difference += part * (cell.values[0] - cell.values[1])
        if season.drifts:
            back = int(clamp(np.rint((time - cell.when) / season.period), 0.0, len(p.at_last)))
            count = _earlier_changes(p, cell, back, s.last, scale, c, scratch)
            if count > 0:
                drift, drift_weight = drift + part * median(scratch, count), drift_weight + part
    p.known[MEAN], p.known[NAIVE], p.known[DRIFT] = (
        weight > c.least_bin_share,
        naive_weight > c.least_bin_share,
        drift_weight > c.least_bin_share,
    )
    p.changes[MEAN] = total / weight - s.last if weight > c.least_bin_share else 0.0
    p.changes[NAIVE] = naive / greater(naive_weight, c.least_bin_share)
    p.changes[DRIFT] = drift / greater(drift_weight, c.least_bin_share)


@inlined
def _earlier_changes(
    p: Record, cell: Record, back: int, last: float, scale: Record, c: Record, scratch: Array
) -> int:
    """What the same stretch added in earlier cycles, into `scratch`, in order. Returns their number."""
    count, now = lesser(int(cell.cycles), int(p.cycles_at_last) - back), last - scale.zero
    starts = load_like(p.at_last, address(p.at_last) + back)  # those past its end do not count
    changes = whole(cell.values) - starts
    if scale.non_negative and now > 1e-9 * scale.least_size:
        sizes, least, most = starts - scale.zero, c.size_ratios[0], c.size_ratios[1]
        ratios = now / sizes
        ratios = where_less(ratios, least, least, where_less(most, ratios, most, ratios))
        changes = changes * where_less(1e-9 * scale.least_size, sizes, ratios, 1.0)
    store(address(scratch), changes)
    sort(address(scratch), count)
    return count


@inlined
def update_season(
    p: Record, cells: Array, own: int, season: Record, phase: float, decay: float, x: float
) -> None:
    """The bin `own` has counted `x`, and its mean has faded by `decay` since the value before."""
    cell = cells[own]
    cell.mean_total, cell.mean_weight = cell.mean_total * decay + x, cell.mean_weight * decay + 1
    add_to_cycle(cell.values, cell.size, x)
    before, after, share = around(phase, season.bins)
    nearest = cells[season.first + (after if share > 0.5 else before)]
    p.cycles_at_last = lesser(nearest.cycles, len(p.at_last))
    store(address(p.at_last), whole(nearest.values))
