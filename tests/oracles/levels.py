"""Each channel's last value, its averages, its slopes and the size of its steps."""

import math

from torch import Tensor

from lightning_njode.features import Columns, Settings, soft_clip, usual_gap
from tests.oracles.regular import Regular
from tests.oracles.running import At, Running, at_least_a_cycle, columns_of

# Averages are over about this many of a channel's latest values, or steps.
LEVEL_SPANS = (2, 4, 12, 40, 1000)
STEP_SPANS = (1, 3, 10, 40)
SIZE_SPANS = (4, 40)
LEAST_SIZE = 0.2  # of the lasting size, so that a run of zeros does not make the unit vanish
MOST_UNIT = 3  # of the series' own large steps, which overrule a prior that is far too large
LEAST_GAP = 0.2  # in usual gaps, added to the time under a slope, since near repeats would make it huge
UNMEASURED_WAIT = 10  # usual gaps, for a channel that has had no value
TERM_LIMIT = 8  # units
CALM = 0.1  # added to a step's relative size before its logarithm


class Levels:
    """Of the `regular` series, and on its scale. Attributes are [B, 1 + L, D] unless they say otherwise."""

    def __init__(self, running: Running, settings: Settings, times: Tensor, regular: Regular) -> None:
        self.step_scale, self.usual_gap = settings.step_scale, usual_gap(settings.schema)
        self.zero, x, fed = regular.zero, regular.scaled, regular.believed
        self.large_step = regular.steps.large_step
        self.negatives = running.total("negatives", (fed & (x < self.zero - 1e-9)).double())
        spans = tuple(at_least_a_cycle(settings, span) for span in SIZE_SPANS)
        sizes = running.averages(
            "size", (x - self.zero).abs()[..., None], fed, spans, regular.steps.confirmed
        )
        size, lasting_size = sizes.squeeze(-2).unbind(-1)
        self.expected_step = regular.step_at(size.maximum(LEAST_SIZE * lasting_size))

        x, times = regular.values, times[..., None].expand_as(x)
        self.last = running.latest("last", x, fed)
        self.measured_at = running.latest("measured at", times, fed, math.nan)
        self.count = running.total("count", fed.double())
        self.levels = _by_span(running, "levels", x, fed, LEVEL_SPANS)

        moved = fed & (self.count[:, :-1] > 0)
        step = (x - self.last[:, :-1]) * moved
        self.gap = (times - self.measured_at[:, :-1]).nan_to_num() * moved  # [B, L, D]
        self.relative_step = step / self.expected_step[:, 1:]  # [B, L, D]
        self.steps = _by_span(running, "steps", step, moved, STEP_SPANS)
        self.gaps = _by_span(running, "gaps", self.gap, moved, STEP_SPANS)
        self.step_sizes = _by_span(running, "step sizes", self.relative_step.abs(), moved, STEP_SPANS[:-1])
        (self.mean_square,) = _by_span(
            running, "squares", self.relative_step**2, moved, STEP_SPANS[-1:]
        ).values()
        self.previous_step = running.latest("previous step", self.steps[1][:, :-1], moved)

    def unit(self, at: At) -> Tensor:
        """[N, D]. Before a channel's first value it is at least the table's standard deviation."""
        own = self.expected_step[at] * self.own_scale(at)
        return own.where(self.count[at] > 0, self.step_scale.step.clamp(min=1))

    def terms(self, at: At, unit: Tensor) -> Columns:
        """Whatever a change could be proportional to, in the unit."""
        terms = {f"level {span}": level[at] - self.last[at] for span, level in self.levels.items()}
        terms["step"] = self.steps[1][at]
        terms["previous step"] = self.previous_step[at]
        for span, steps in self.steps.items():  # for each usual gap
            terms[f"slope {span}"] = steps[at] / (self.gaps[span][at] / self.usual_gap + LEAST_GAP)
        return columns_of((name, soft_clip(term / unit, TERM_LIMIT)) for name, term in terms.items())

    def volatility(self, at: At) -> list[tuple[str, Tensor]]:
        own_scale, moved = self.own_scale(at), self.count[at] > 1
        recent = [
            (f"step size {span}", (size[at] / own_scale + CALM).log() * moved)
            for span, size in self.step_sizes.items()
        ]
        return [*recent, ("own scale", own_scale.log())]

    def sampling(self, at: At, origin: Tensor) -> Columns:
        waits = {
            "wait": (origin[:, None] - self.measured_at[at]).nan_to_num(UNMEASURED_WAIT * self.usual_gap),
            "gap 1": self.gaps[1][at],
            "gap 3": self.gaps[3][at],
        }
        logged = [(name, (wait / self.usual_gap).log1p()) for name, wait in waits.items()]
        return columns_of([("1 / count", 1 / self.count[at].clamp(min=0.5)), *logged])

    def own_scale(self, at: At) -> Tensor:
        """The series' steps over the table's at its size: sqrt((n * mean square + prior) / (n + prior))."""
        steps = (self.count[at] - 1).clamp(0, max(STEP_SPANS))
        prior = self.step_scale.prior_steps
        scale = ((self.mean_square[at] * steps + prior) / (steps + prior)).sqrt()
        return scale.minimum(MOST_UNIT * self.large_step[at] / self.expected_step[at])


def _by_span(
    running: Running, name: str, x: Tensor, given: Tensor, spans: tuple[int, ...]
) -> dict[int, Tensor]:
    averages = running.averages(name, x[..., None], given, spans).squeeze(-2)
    return dict(zip(spans, averages.unbind(-1), strict=True))
