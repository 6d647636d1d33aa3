"""Which earlier events each row is forecast from in training."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_njode.core import require, require_positive
from lightning_njode.models.base import Options, Timeline


@dataclass(frozen=True)
class Origins(Options):
    """Training forecasts each row from the last event before a random time.

    Attributes:
        horizon: How long before the row that time may lie, in the model's time unit. By default the data's
            horizon, or else without a limit.
        within: Where in its series' span it may lie, as fractions.
        draws: How many such times each row gets.
    """

    horizon: float | None = None
    within: tuple[float, float] = (0.0, 1.0)
    draws: int = 1

    def __post_init__(self) -> None:
        require_positive(horizon=self.horizon, draws=self.draws)
        require(
            0 <= self.within[0] < self.within[1] <= 1,
            f"origins.within must be two rising fractions, such as [0.2, 0.7]; got {self.within}.",
        )

    def draw(self, timeline: Timeline, horizon: float | None) -> tuple[Tensor, Tensor, Tensor]:
        """The rows, their origins among the events, and the times between; by origin and then by that time."""
        events, (rows, latest, elapsed) = timeline.events, last_events(timeline, timeline.scored.any(-1))
        clock = (events.gap + events.first).cumsum(0)  # runs on through all series, with a pause between them
        starts = events.first.nonzero()[:, 0]
        first = starts[events.first.cumsum(0) - 1][latest]
        start, time, series = clock[first], clock[latest] + elapsed, timeline.series[rows]
        span = time.new_zeros(len(timeline)).scatter_reduce(0, series, time - start, "amax")[series]
        low = (start + self.within[0] * span).maximum(time - (self.horizon or horizon or torch.inf))
        high = (start + self.within[1] * span).minimum(time)
        pairs = (low < high).nonzero()[:, 0].repeat(self.draws)
        cuts = low[pairs].lerp(high[pairs], torch.rand_like(low[pairs]))
        origins = (torch.searchsorted(clock, cuts, right=True) - 1).clamp(first[pairs], latest[pairs])
        order = (origins * len(timeline.series) + rows[pairs]).argsort()
        return rows[pairs][order], origins[order], (time[pairs] - clock[origins])[order]


def last_events(timeline: Timeline, wanted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The `wanted` [N] rows that come after an event, the last event before each, and the time since it."""
    rows = (wanted & timeline.started).nonzero()[:, 0]
    return rows, (timeline.event.cumsum(0) - timeline.event.long() - 1)[rows], timeline.elapsed[rows]
