"""The simple forecasts of `NaiveForecasts` and their running errors."""

import numpy as np

from lightning_njode.kernels.scalars import clamp, greater, lesser
from lightning_njode.kernels.simd import address, inlined, sort
from lightning_njode.kernels.summaries.primitives import (
    Array,
    Record,
    add_to_cycle,
    around,
    median,
    weigh,
)
from lightning_njode.kernels.summaries.records import DRIFT, MEAN, NAIVE


@inlined
def track(owner: Record, forecast: int, c: Record, error: float) -> None:
    """`owner` is a channel or a profile."""
    for i in range(2):
        share = weigh(owner.error_weights[forecast], c.error_rates, i)
        owner.errors[forecast, i] += (error - owner.errors[forecast, i]) * share
    owner.tries[forecast] += 1


@inlined
def track_drifts_and_means(s: Record, c: Record, x: float, gap: float) -> None:
    """Before the levels have taken in `x`."""
    drifts, per_step = len(c.drift_places), 1 / s.expected_step
    for i in range(drifts):
        place = c.drift_places[i]
        slope = s.steps[place] / s.gaps[place] if s.gaps[place] != 0 else 0.0
        track(s, i, c, abs(x - s.last - slope * gap) * per_step)
    for i in range(len(c.mean_places)):
        track(s, drifts + i, c, abs(x - s.levels[c.mean_places[i]]) * per_step)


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
        weight > c.enough,
        naive_weight > c.enough,
        drift_weight > c.enough,
    )
    p.changes[MEAN] = total / weight - s.last if weight > c.enough else 0.0
    p.changes[NAIVE] = naive / greater(naive_weight, c.enough)
    p.changes[DRIFT] = drift / greater(drift_weight, c.enough)


@inlined
def _earlier_changes(
    p: Record, cell: Record, back: int, last: float, scale: Record, c: Record, scratch: Array
) -> int:
    """What the same stretch added in earlier cycles, into `scratch`, in order. Returns their number."""
    count, now = lesser(int(cell.cycles), int(p.cycles_at_last) - back), last - scale.zero
    starts, values, changes = address(p.at_last) + back, address(cell.values), address(scratch)
    scaled, least, most = scale.non_negative and now > 0, c.size_ratios[0], c.size_ratios[1]
    for i in range(count):
        size = starts[i] - scale.zero
        changes[i] = (values[i] - starts[i]) * (
            clamp(now / size, least, most) if scaled and size > 0 else 1.0
        )
    sort(changes, count)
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
    for i in range(len(p.at_last)):
        p.at_last[i] = nearest.values[i]
