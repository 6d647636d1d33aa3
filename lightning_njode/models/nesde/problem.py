"""A timeline with the parameters that apply along it: what both the torch filter and the kernel start from.

A *regime* is a context, and there are U. A *stretch* opens a series or follows an event, and there are B + E.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_njode.models.base import Timeline
from lightning_njode.models.nesde.hypernetwork import Hypernetwork, Personal
from lightning_njode.models.nesde.levels import Spread
from lightning_njode.numerics import gaussian


class Problem(NamedTuple):
    """All float64, but for the indices."""

    values: Tensor  # [N, D]
    control: Tensor  # [B + E, controls]
    regime: Tensor  # [B + E]
    predecessor: Tensor  # [U], the regime that each one replaces, or itself
    embedding: Tensor  # [U, W]
    personal: Personal  # [U, ...]
    control_map: Tensor  # [U, controls, S]
    dose_map: Tensor  # [U, doses, S]
    spread: Spread | None
    resumed: Tensor | None  # [B, S + S^2], the moments to go on from

    def opening_moments(self, series: int) -> Tensor:
        if self.resumed is not None:
            return self.resumed
        return gaussian.pack(self.personal.prior_mean, self.personal.prior_covariance)[self.regime[:series]]


def regimes(
    timeline: Timeline, network: Hypernetwork, resumed: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """`Problem`'s regime, predecessor and embedding. `resumed` [B, W] is the embedding in force so far.

    Each series opens with a regime of its own, and gets another whenever its context changes. Without a
    context, all share one.
    """
    events, count = timeline.events, len(timeline)
    series, context = events.series, events.context
    if not context.shape[-1]:
        return series.new_zeros(count + len(series)), series.new_zeros(1), events.gap.new_zeros(1, 0)
    position = torch.arange(len(series), device=series.device)
    opens = (series != series.roll(1)) | (position == 0)
    changed = (context != context.roll(1, 0).where(~opens[:, None], timeline.context[series])).any(-1)
    if resumed is not None:
        changed |= opens
    own = torch.arange(count, device=series.device)
    latest = (position * (changed | opens)).cummax(0).values
    regime = (count - 1 + changed.cumsum(0)).where(changed, series)[latest]
    predecessor = series.where(opens, regime.roll(1))[changed]
    opening = network.embed(timeline.context) if resumed is None else resumed
    embedding = torch.cat([opening, network.embed(context[changed])])
    return torch.cat([own, regime]), torch.cat([own, predecessor]), embedding
