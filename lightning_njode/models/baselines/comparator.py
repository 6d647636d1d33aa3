"""What the papers' recurrent comparators share."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_njode.core import Batch, require_positive
from lightning_njode.models.base import Events, Filter, Timeline, shares


class Comparator(Filter):
    """By default, training minimises the data set's own squared error, on the targets if a batch has any.

    Args:
        clip: Limit the scaled observations to this size, where they are fed in and in the loss.
    """

    def __init__(self, *, clip: float | None = None, **options: Any) -> None:
        super().__init__(**options)
        require_positive(clip=clip)
        self.clip = clip

    def timeline(self, batch: Batch, **options: Any) -> Timeline:
        timeline = super().timeline(batch, **options)
        scored = timeline.scored & (timeline.started if batch.targets is None else ~timeline.event)[:, None]
        if self.clip is None:
            return replace(timeline, scored=scored)
        values, fed = (part.values.clamp(-self.clip, self.clip) for part in (timeline, timeline.events))
        return replace(timeline, scored=scored, values=values, events=replace(timeline.events, values=fed))

    def loss(self, batch: Batch) -> Tensor:
        timeline = self.training_timeline(batch)
        return self.squared_error(timeline, self.sweep(timeline).mean)

    def squared_error(self, timeline: Timeline, mean: Tensor) -> Tensor:
        weights = shares(timeline.scored.to(mean), timeline.series, len(timeline), self.schema)
        return (weights * (timeline.values - mean) ** 2).sum()


def everything_in(events: Events) -> Tensor:
    """The values, the mask and the covariates, [E, 2 D + covariates]."""
    return torch.cat([events.values, events.mask, events.covariates], -1)
