"""Forecasts from origins that are older than any in training, as at the end of a trial whose course was not level.

What was learnt by age says nothing there. So the forecast gives way to the series' own latest trend, damped.
"""

import torch
from torch import Tensor, nn

from lightning_njode.core import Schema
from lightning_njode.models.anchored.pairs import RECENT_SLOPE, Pairs

_DAMPING = 0.5


class Overreach(nn.Module):
    oldest: Tensor  # origin in training, by age
    doubt: Tensor  # [D], from 0 where age explains little of a channel to 1 where it explains half

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.register_buffer("oldest", torch.tensor(0.0))
        self.register_buffer("doubt", torch.zeros(channels))

    def fit(self, pairs: Pairs, course: Tensor, oldest: Tensor) -> None:
        """`course` [N, D] is the usual value at each origin's age."""
        explained = (course.var(0) / pairs.last.var(0)).nan_to_num(0, 0)
        self.doubt[:] = ((explained - 0.2) / 0.3).clamp(0, 1)
        self.oldest.copy_(oldest)

    def forward(self, pairs: Pairs, change: Tensor, horizon: float, gap: float, schema: Schema) -> Tensor:
        beyond = (2 * (pairs.ages[:, :1] - self.oldest) / horizon).clamp(0, 1).to(change)
        trend = _DAMPING * pairs.past_terms[..., RECENT_SLOPE] * pairs.own_lead.clamp(max=2) * horizon / gap
        zero = -schema.per_channel("center", pairs.last) / schema.per_channel("scale", pairs.last)
        room = ((pairs.last - zero) / pairs.unit).clamp(min=1e-6).to(change)
        trend = torch.where(pairs.floored & (trend < 0), room * (trend.clamp(max=0) / room).expm1(), trend)
        return change.lerp(trend, beyond * self.doubt)
