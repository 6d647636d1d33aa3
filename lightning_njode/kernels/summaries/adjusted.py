"""A series adjusted for its spikes and level shifts. `s` is the channel's record, and `scale` its part of `StepScale`.

    value = zero + gain * (adjusted + offset - zero)

The gain holds falls, in a channel whose steps are in proportion to its size. The offset holds the rest. A rise is never
read as a factor, since one that starts in a season's trough would multiply the peaks many times over.
"""

import math

from lightning_njode.kernels.compiler import inlined
from lightning_njode.kernels.scalars import clamp, greater, lesser
from lightning_njode.kernels.summaries.jumps import Row, begin_jumps, detect, needs_prior, set_large_step
from lightning_njode.kernels.summaries.primitives import Array, Record

RATIOS, OFFSETS = range(2)


@inlined
def begin_adjusting(s: Record, jumps: Array) -> None:
    s.positive = s.gain = s.first_gain = 1
    s.raw_at = math.nan
    begin_jumps(jumps[RATIOS])
    begin_jumps(jumps[OFFSETS])


@inlined
def leniency(s: Record, covariates: Array, c: Record, time: float, planned: Array) -> float:
    """A factor on the threshold. A step may be larger after a long gap, and when a planned covariate has moved."""
    gap = 0.0 if math.isnan(s.raw_at) else time - s.raw_at
    stretch = greater(gap / s.raw_gap, 1.0) if s.raw_gap > 0 else 1.0
    s.raw_at = time
    if gap > 0:
        s.raw_gap_weight += 1 - s.raw_gap_weight / c.gap_span
        s.raw_gap += (gap - s.raw_gap) / s.raw_gap_weight
    move = 0.0
    for i in range(len(planned)):
        move = greater(move, abs(planned[i] - covariates[i].latest))
        covariates[i].latest = planned[i]
    return stretch * (1 + c.covariate_leniency * move)


@inlined
def adjust(
    s: Record, jumps: Array, cells: Array, scale: Record, c: Record, row: Row, x: float, lenient: float
) -> tuple[bool, bool, float]:
    """Returns whether `x` is accepted, whether it confirms an offset, and its own jump. It becomes `s.filled`."""
    ratios, offsets = jumps[RATIOS], jumps[OFFSETS]
    gain, shift = s.gain, s.shift
    accepted, jumped, confirmed, scaled, ordinary = True, False, False, x, True
    if scale.proportional:
        fall = lesser(ratios.total, 0.0)
        if x > scale.zero:
            s.positive, before, had_jumped = x - scale.zero, fall, ratios.jump != 0
            accepted, jumped, _ = detect(ratios, cells[RATIOS], c, row, math.log(s.positive), lenient, True)
            ordinary = not (jumped or had_jumped)  # or in a short series one spike would hide the next
            fall = lesser(ratios.total, 0.0)
            if abs(fall - before) > 1e-9:  # this moves the scaled series, which is no jump of the offset
                lenient = math.inf
            else:
                accepted, jumped = True, False
        if fall != 0 or ratios.shift != 0 or gain != 1:
            s.gain = math.exp(lesser(ratios.shift, 0.0))
            scaled = x + (x - scale.zero) * math.expm1(-fall)
    if accepted:
        s.scaled = scaled
        accepted, offset_jumped, confirmed = detect(
            offsets, cells[OFFSETS], c, row, scaled, lenient, ordinary
        )
        jumped |= offset_jumped

    s.values += 1
    s.raw, s.filled, s.shift = x, scaled - offsets.total, offsets.shift
    early = s.values <= c.first_values
    if early:  # a shift straight after the first value says that this value was wrong
        s.first_gain, s.first_offset = s.gain, s.shift
    set_large_steps(s, jumps, scale, c)
    surprise = x - restored(s.filled, gain, shift, scale.zero)
    s.pending = 0.0 if accepted else x - restored(s.filled, s.gain, s.shift, scale.zero)
    if accepted:
        s.recent_shift *= 1 - 1 / c.shift_span
        if not early and (s.gain != gain or s.shift != shift):
            most = c.largest_shift * s.large_step * s.gain
            s.recent_shift += clamp(surprise, -most, most)
    return accepted, confirmed, surprise * jumped


@inlined
def step_at(s: Record, scale: Record, size: float) -> float:
    if scale.power == 1 and scale.proportional and size * s.first_gain > 1e-9 * scale.least_size:
        return size * (scale.step / scale.typical_size)  # the same, without waiting for two divisions
    return _at_size(scale, size * s.first_gain) / s.first_gain


@inlined
def _at_size(scale: Record, size: float) -> float:
    if scale.power == 0 or not size > 1e-9 * scale.least_size:
        return scale.step
    relative = (size if scale.proportional else greater(size, scale.least_size)) / scale.typical_size
    # Not `**`, which the compiler would call for a power of 1 too.
    return scale.step * (relative if scale.power == 1 else math.exp(scale.power * math.log(relative)))


@inlined
def restored(adjusted: float, gain: float, shift: float, zero: float) -> float:
    shifted = adjusted + shift
    return shifted + (gain - 1) * (shifted - zero)


@inlined
def set_large_steps(s: Record, jumps: Array, scale: Record, c: Record) -> None:
    ratios, offsets = jumps[RATIOS], jumps[OFFSETS]
    if scale.proportional:
        prior = _at_size(scale, s.positive) / s.positive if needs_prior(ratios, c) else 0.0
        set_large_step(ratios, c, scale.large_step * prior)
    size = greater(s.scaled - scale.zero, 0.0) if scale.non_negative else abs(s.scaled - scale.zero)
    prior = step_at(s, scale, size) if needs_prior(offsets, c) else 0.0
    set_large_step(offsets, c, scale.large_step * prior)
    s.large_step = offsets.large_step
