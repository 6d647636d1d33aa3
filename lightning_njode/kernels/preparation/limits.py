"""Holds the channel `d` of the pair `n` within what training saw."""

import math

from lightning_njode.kernels.compiler import inlined
from lightning_njode.kernels.preparation.arrays import Constants, Fitted, Given, Limited, Results
from lightning_njode.kernels.scalars import asinh, clamp, greater

_LARGEST_PENDING = 1e6  # units, whose fourth power is still finite


@inlined
def limit(own: Limited, given: Given, fitted: Fitted, c: Constants, n: int, d: int, results: Results) -> None:
    pending = clamp(given.pending[n, d], -_LARGEST_PENDING, _LARGEST_PENDING)
    lasting = fitted.lasting_share[d] * pending / math.sqrt(1 + (pending / fitted.largest_jump[d]) ** 4)
    own.last[n, d] += given.unit[n, d] * lasting

    past, faster, excess, widest = own.past_terms[n, d], 0.0, 0.0, 1.0
    for i in range(fitted.between_levels.shape[1]):  # the levels are the first terms
        between, most, faster = past[i] - faster, fitted.between_levels[d, i], past[i]
        excess += between - clamp(between, -most, most)
        past[i] -= excess
        widest = greater(widest, abs(between) / most * fitted.settled[d, i])
    results.novelty[n, d] = greater(math.log(widest) - c.novelty_margin, 0.0)
    for i, place in enumerate((c.pending_term, c.shift_term)):
        if place >= 0:
            own.ahead_terms[n, d, place] *= fitted.jumps_seen[d, i]

    ranges, log_step = fitted.level_ranges[:, :, d], math.log(float(own.table_step[n, d]))
    own.level[n, d] = clamp(own.level[n, d], ranges[0, 0], ranges[0, 1])
    own.table_step[n, d] = math.exp(clamp(log_step, ranges[2, 0], ranges[2, 1]))
    size = asinh(float(own.size[n, d]))
    if not ranges[1, 0] <= size <= ranges[1, 1]:
        own.size[n, d] = math.sinh(clamp(size, ranges[1, 0], ranges[1, 1]))

    results.lasting_jump[n, d], results.widening[n, d] = lasting, _widening(given, fitted, c, n, d)


@inlined
def _widening(given: Given, fitted: Fitted, c: Constants, n: int, d: int) -> float:
    """A factor for the spread. A pending jump or a recent shift adds up to 1, beyond the sizes that training saw."""
    factor = 1.0
    for i, size in enumerate((given.pending[n, d], given.recent_shift[n, d])):
        learnt = fitted.jumps_seen[d, i] * fitted.largest_jump[d]
        factor += clamp((abs(size) - learnt) / c.large_jump, 0.0, 1.0)
    return factor


@inlined
def limit_context(own: Limited, fitted: Fitted, n: int) -> None:
    for i in range(own.context.shape[1]):
        own.context[n, i] = clamp(own.context[n, i], fitted.context_range[0, i], fitted.context_range[1, i])
