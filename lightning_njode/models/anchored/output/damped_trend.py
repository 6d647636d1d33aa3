"""Forecasts from origins that are older than any in training, as at the end of a trial with a rising mean curve.

What was learnt by age says nothing there. So the forecast gives way to the series' own latest trend, damped.
"""

import torch
from torch import Tensor, nn

from lightning_njode.core import Schema
from lightning_njode.features import Pairs, model_zero
from lightning_njode.models.anchored.config import OutputConfig


class DampedTrend(nn.Module):
    oldest: Tensor  # origin in training, by age
    share: Tensor  # [D]

    def __init__(self, channels: int, config: OutputConfig) -> None:
        super().__init__()
        self.config = config
        self.register_buffer("oldest", torch.tensor(0.0))
        self.register_buffer("share", torch.zeros(channels))

    def fit(self, pairs: Pairs, usual: Tensor, oldest: Tensor) -> None:
        """`usual` [N, D] is the mean curve at each origin's age."""
        explained, (low, high) = (
            (usual.var(0) / pairs.level.var(0)).nan_to_num(0, 0),
            self.config.explained_by_age,
        )
        self.share[:] = ((explained - low) / (high - low)).clamp(0, 1)
        self.oldest.copy_(oldest)

    def forward(self, pairs: Pairs, change: Tensor, horizon: float, gap: float, schema: Schema) -> Tensor:
        if not self.share.any():
            return change
        beyond = (
            ((pairs.ages.origin[:, None] - self.oldest) / (self.config.takeover * horizon))
            .clamp(0, 1)
            .to(change)
        )
        gaps_ahead = pairs.channel_lead.clamp(max=2) * horizon / gap
        trend = self.config.damping * pairs.past_terms.one(self.config.trend_term) * gaps_ahead
        room = ((pairs.last - model_zero(schema, pairs.last)) / pairs.unit).clamp(min=1e-6).to(change)
        decay = room * (trend.clamp(max=0) / room).expm1()  # which never reaches zero
        return change.lerp(torch.where(pairs.non_negative & (trend < 0), decay, trend), beyond * self.share)
