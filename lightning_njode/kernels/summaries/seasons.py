"""What a series did at the same phase of earlier cycles. `p` is a profile's record, and `cells` are its bins.

A deviation that one cycle shows and the others do not is cut back to what at least two of them show.
"""

import math

from lightning_njode.kernels.compiler import inlined
from lightning_njode.kernels.scalars import clamp, greater, lesser
from lightning_njode.kernels.simd import address, sort
from lightning_njode.kernels.summaries.primitives import (
    Array,
    Record,
    add_to_cycle,
    around,
    median,
)
from lightning_njode.kernels.summaries.records import LASTING, MEDIAN, RECENT, VALUE


@inlined
def read_profile(p: Record, cells: Array, season: Record, c: Record, phase: float, step: float) -> None:
    """Into `p.reading`. `step` is the expected one."""
    before, after, share = around(phase, season.bins)
    a, b, rest = cells[season.first + before], cells[season.first + after], 1 - share
    lasting_weight = rest * a.weights[LASTING] + share * b.weights[LASTING] + c.deviation_prior
    recent_weight = rest * a.weights[RECENT] + share * b.weights[RECENT] + c.deviation_prior
    value_weight = rest * a.weights[VALUE] + share * b.weights[VALUE] + c.value_prior
    recent = (rest * a.totals[RECENT] + share * b.totals[RECENT]) / recent_weight
    lasting = (rest * a.totals[LASTING] + share * b.totals[LASTING]) / lasting_weight
    value = (rest * a.totals[VALUE] + share * b.totals[VALUE] + c.value_prior * p.level) / value_weight

    used = greater(rest * (a.size > 0) + share * (b.size > 0), 1e-9)
    least = lesser((rest * a.least + share * b.least) / used, 0.0)
    most = greater((rest * a.most + share * b.most) / used, 0.0)
    middle = (rest * a.middle + share * b.middle) / used
    accepted = clamp(recent, least, most)
    p.reading[RECENT] = accepted * step
    p.reading[LASTING] = clamp(lasting, least, most) * step
    p.reading[VALUE] = value - (recent - accepted) * step
    p.reading[MEDIAN] = middle * (1 - c.deviation_prior / lasting_weight) * step


@inlined
def fade(f: Record, season: Record, c: Record, gap: float, bin_gap: float) -> None:
    """Set the factors `f` for the `gap` since the last value and the `bin_gap` since the last in its bin.

    Most gaps are like the one before, whose factors are still there.
    """
    if gap != f.gap:
        f.gap, f.level = gap, math.exp(-gap / season.period)
    if bin_gap != f.bin_gap:
        cycles = bin_gap / season.period
        f.bin_gap, f.mean = bin_gap, math.exp(-cycles / c.mean_cycles)
        for i in range(len(f.totals)):
            f.totals[i] = math.exp(-cycles / c.profile_cycles[i])


@inlined
def update_level(p: Record, decay: float, x: float) -> None:
    p.level_weight = p.level_weight * decay + 1
    p.level += (x - p.level) / p.level_weight


@inlined
def update_profile(
    cell: Record, c: Record, decays: Array, deviation: float, value: float, scratch: Array
) -> None:
    """`cell` has counted the value, and its totals have faded by `decays` since the one before."""
    for i in range(len(cell.totals)):
        cell.totals[i] = cell.totals[i] * decays[i] + (value if i == VALUE else deviation)
        cell.weights[i] = cell.weights[i] * decays[i] + 1
    add_to_cycle(cell.deviations, cell.size, deviation)
    _set_agreement(cell, c, scratch)


@inlined
def _set_agreement(cell: Record, c: Record, ordered: Array) -> None:
    """The median deviation, and the range that is accepted. Between two cycles, no deviation has the casting vote."""
    count = lesser(int(cell.cycles), len(cell.deviations))
    for i in range(len(cell.deviations)):
        ordered[i] = cell.deviations[i]
    if count == 2:
        ordered[2], count = 0.0, 3
    sort(address(ordered), count)
    middle, inner = median(ordered, count), int(count > 1)
    # The values within the median distance of the middle are neighbours, so it is the least reach of such a run.
    noise, run = math.inf, (count - 1) // 2
    for i in range(count - run):
        noise = lesser(noise, greater(middle - ordered[i], ordered[i + run] - middle))
    leeway = c.cycle_leeway * greater(noise, 1e-9)  # so that a huge factor lifts the limits in every bin
    cell.least, cell.middle, cell.most = ordered[inner] - leeway, middle, ordered[count - 1 - inner] + leeway
