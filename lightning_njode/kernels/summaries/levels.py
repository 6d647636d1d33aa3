"""One step of `Levels`. The size comes first, since the other summaries need the new expected step."""

from lightning_njode.kernels.scalars import greater
from lightning_njode.kernels.simd import address, inlined
from lightning_njode.kernels.summaries.primitives import Record, average, take_in, weigh
from lightning_njode.kernels.summaries.regular import step_at


@inlined
def update_size(s: Record, scale: Record, c: Record, confirmed: bool) -> None:
    s.negatives += s.scaled < scale.zero - 1e-9
    if confirmed:
        s.size_weights[0] = s.size_weights[1] = 0
    average(s.sizes, s.size_weights, c.size_rates, abs(s.scaled - scale.zero))


@inlined
def set_expected_step(s: Record, scale: Record, c: Record) -> None:
    s.expected_step = step_at(s, scale, greater(s.sizes[0], c.least_size * s.sizes[1]))


@inlined
def update_levels(s: Record, c: Record, time: float, x: float) -> float:
    """Returns the step, in expected steps."""
    average(s.levels, s.level_weights, c.level_rates, x)
    relative = 0.0
    if s.count > 0:
        step = x - s.last
        relative, s.previous_step = step / s.expected_step, s.steps[0]
        shares = weigh(address(s.step_weights), c.step_rates)
        take_in(address(s.steps), c.step_rates, shares, step)
        take_in(address(s.gaps), c.step_rates, shares, time - s.measured_at)
        take_in(address(s.step_sizes), c.step_rates, shares, abs(relative))
        s.mean_square += (relative**2 - s.mean_square) / s.step_weights[len(s.step_weights) - 1]
    s.last, s.measured_at = x, time
    s.count += 1
    return relative
