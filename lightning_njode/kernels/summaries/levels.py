"""A channel's state `s`, and the summaries of its past: averages, slopes and the size of its steps.

To add a summary, give it a field at the end of `state_fields`, update that in `update_levels`, name it in
`past_term_names` and write it in `past_terms`. Any constant that it needs goes into `features/config.py`.
"""

import math
from typing import Any

from lightning_njode.kernels.compiler import inlined
from lightning_njode.kernels.logarithms import soft_clip_all
from lightning_njode.kernels.scalars import clamp, greater, lesser, or_else
from lightning_njode.kernels.simd import address
from lightning_njode.kernels.summaries.adjusted import step_at
from lightning_njode.kernels.summaries.primitives import Array, Record, average, take_in, weigh


def state_fields(config: Any) -> dict[str, tuple[int, ...]]:
    """Their shapes. Saved streams hold them in this order, and a field that is added at the end starts at zero."""
    levels, steps = (len(config.level_spans),), (len(config.step_spans),)
    forecasts = len(config.drift_spans) + len(config.mean_spans)
    of_adjusting = (
        "values raw raw_at raw_gap raw_gap_weight positive scaled filled gain shift first_gain first_offset pending "
        "recent_shift large_step"
    )
    numbers = "expected_step negatives last measured_at count previous_step mean_square own_jump"
    return dict.fromkeys(of_adjusting.split() + numbers.split(), ()) | {
        "sizes": (2,),
        "size_weights": (2,),
        "levels": levels,
        "level_weights": levels,
        "steps": steps,
        "gaps": steps,
        "step_weights": steps,
        "step_sizes": steps,
        "errors": (forecasts, 2),  # recent and lasting ones, which `naive.py` keeps
        "error_weights": (2,),
        "tries": (forecasts,),
    }


@inlined
def update_size(s: Record, scale: Record, c: Record, confirmed: bool) -> None:
    """It comes first, since the other summaries need the new expected step. A level shift starts it afresh."""
    s.negatives += s.scaled < scale.zero - 1e-9
    if confirmed:
        s.size_weights[0] = s.size_weights[1] = 0
    average(s.sizes, s.size_weights, c.size_rates, abs(s.scaled - scale.zero))


@inlined
def set_expected_step(s: Record, scale: Record, c: Record) -> None:
    s.expected_step = step_at(s, scale, greater(s.sizes[0], c.least_size_share * s.sizes[1]))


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


@inlined
def own_scale_of(s: Record, scale: Record, c: Record) -> float:
    """The series' steps over the table's at its size: sqrt((n * mean square + prior) / (n + prior))."""
    steps = clamp(s.count - 1, 0.0, c.step_spans[len(c.step_spans) - 1])
    own = math.sqrt((s.mean_square * steps + scale.prior_steps) / (steps + scale.prior_steps))
    return lesser(own, c.most_unit * s.large_step / s.expected_step)


def past_term_names(config: Any) -> list[str]:
    levels = [f"level {span}" for span in config.level_spans]
    slopes = [f"slope {span}" for span in config.step_spans]
    return [*levels, "step", "previous step", *slopes]


@inlined
def past_terms(s: Record, c: Record, unit: float, terms: Array) -> None:
    """Whatever a change could be proportional to, in the `unit`. A slope is the step for each usual gap."""
    levels = len(s.levels)
    for i in range(levels):
        terms[i] = s.levels[i] - s.last
    terms[levels], terms[levels + 1] = s.steps[0], s.previous_step
    for i in range(len(s.steps)):
        terms[levels + 2 + i] = s.steps[i] / (s.gaps[i] / c.usual_gap + c.least_gap)
    for i in range(len(terms)):
        terms[i] /= unit
    soft_clip_all(address(terms), len(terms), c.term_limit)


def volatility_names(config: Any) -> list[str]:
    return [*(f"step size {span}" for span in config.step_spans[:-1]), "own scale"]


@inlined
def volatility(s: Record, c: Record, own_scale: float, terms: Array) -> int:
    """Returns their number."""
    spans = len(s.step_sizes) - 1
    for i in range(spans):
        terms[i] = math.log(s.step_sizes[i] / own_scale + c.step_size_floor) if s.count > 1 else 0.0
    terms[spans] = math.log(own_scale)
    return spans + 1


def sampling_names(config: Any) -> list[str]:
    return ["1 / count", "wait", *(f"gap {span}" for span in config.step_spans[:2])]


@inlined
def sampling(s: Record, c: Record, origin: float, terms: Array) -> None:
    terms[0] = 1 / greater(s.count, 0.5)
    terms[1] = math.log1p(or_else((origin - s.measured_at) / c.usual_gap, c.unmeasured_wait))
    for i in range(len(terms) - 2):
        terms[2 + i] = math.log1p(s.gaps[i] / c.usual_gap)
