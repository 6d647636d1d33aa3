"""One step of `Regular`. `s` is the channel's record, and `scale` its part of `StepScale`."""

import math

from lightning_njode.kernels.scalars import clamp, greater
from lightning_njode.kernels.simd import inlined
from lightning_njode.kernels.summaries.jumps import Row, begin_jumps, judge, needs_prior, set_large_step
from lightning_njode.kernels.summaries.primitives import Array, Record

RATIOS, OFFSETS = range(2)


@inlined
def begin_regular(s: Record, jumps: Array, scale: Record, c: Record) -> None:
    s.positive = s.gain = s.first_gain = 1
    s.raw_at = math.nan
    begin_jumps(jumps[RATIOS])
    begin_jumps(jumps[OFFSETS])
    _set_large_steps(s, jumps, scale, c)


@inlined
def leniency(s: Record, covariates: Array, c: Record, time: float, planned: Array) -> float:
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
    return stretch * (1 + c.covariate_allowance * move)


@inlined
def regularise(
    s: Record, jumps: Array, cells: Array, scale: Record, c: Record, row: Row, x: float, lenient: float
) -> tuple[bool, bool, float]:
    """Returns whether `x` is believed, whether it confirms an offset, and its own jump. It becomes `s.filled`."""
    ratios, offsets = jumps[RATIOS], jumps[OFFSETS]
    gain, shift = s.gain, s.shift
    believed, jumped, confirmed, scaled = True, False, False, x
    if scale.proportional:
        if x > scale.zero:
            s.positive, total = x - scale.zero, ratios.total
            believed, jumped, _ = judge(ratios, cells[RATIOS], c, row, math.log(s.positive), lenient)
            if abs(ratios.total - total) > 1e-9:
                lenient = math.inf
        if ratios.total != 0 or ratios.shift != 0 or gain != 1:
            s.gain = math.exp(ratios.shift)
            scaled = x + (x - scale.zero) * math.expm1(-ratios.total)
    if believed:
        s.scaled = scaled
        believed, offset_jumped, confirmed = judge(offsets, cells[OFFSETS], c, row, scaled, lenient)
        jumped |= offset_jumped

    s.values += 1
    s.raw, s.filled, s.shift = x, scaled - offsets.total, offsets.shift
    early = s.values <= c.first_values
    if early:
        s.first_gain, s.first_offset = s.gain, s.shift
    _set_large_steps(s, jumps, scale, c)
    surprise = x - restored(s.filled, gain, shift, scale.zero)
    s.pending = 0.0 if believed else x - restored(s.filled, s.gain, s.shift, scale.zero)
    if believed:
        s.recent_shift *= 1 - 1 / c.shift_span
        if not early and (s.gain != gain or s.shift != shift):
            most = c.largest_shift * s.large_step * s.gain
            s.recent_shift += clamp(surprise, -most, most)
    return believed, confirmed, surprise * jumped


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
def restored(regular: float, gain: float, shift: float, zero: float) -> float:
    shifted = regular + shift
    return shifted + (gain - 1) * (shifted - zero)


@inlined
def _set_large_steps(s: Record, jumps: Array, scale: Record, c: Record) -> None:
    ratios, offsets = jumps[RATIOS], jumps[OFFSETS]
    if scale.proportional:
        prior = _at_size(scale, s.positive) / s.positive if needs_prior(ratios, c) else 0.0
        set_large_step(ratios, c, scale.large_step * prior)
    size = greater(s.scaled - scale.zero, 0.0) if scale.non_negative else abs(s.scaled - scale.zero)
    prior = step_at(s, scale, size) if needs_prior(offsets, c) else 0.0
    set_large_step(offsets, c, scale.large_step * prior)
    s.large_step = offsets.large_step
