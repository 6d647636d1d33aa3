"""From a small state to many channels: points [N, P, S] and their encoder's anchors [N, A] give [N, P, D]."""

from typing import Literal

import torch
from torch import Tensor, nn

from lightning_njode.models.base import MLP, Activation

Persistence = bool | Literal["gated"]


class FrameDecoder(MLP):
    """A network of the state. If `persistent`, a share of what it missed in the last frame stays in the forecast.

    It also misses the sharpest turns of a movement, which say nothing of the series. So a `gated` one learns, for
    each state, what is usually missed there and how much of the rest stays.
    """

    def __init__(
        self,
        size: int,
        channels: int,
        persistent: Persistence,
        width: int,
        depth: int,
        activation: Activation,
    ) -> None:
        super().__init__(size, channels, width, depth, activation)
        self.anchor_size = channels + size
        self.persistence = nn.Parameter(torch.full((channels,), 0.3)) if persistent else None
        self.gate = (
            MLP(size, 2 * channels, width, depth, activation, gain=0.0) if persistent == "gated" else None
        )
        self.gate_open = True

    def decode(self, points: Tensor, anchors: Tensor) -> Tensor:
        if self.persistence is None:
            return self(points)
        frame, state = anchors.tensor_split([len(self.persistence)], -1)
        missed, share = (frame - self(state)).detach(), self.persistence
        if self.gate is None:
            return self(points) + (share * missed)[:, None]
        extra_share, usual = (self.gate(state.detach()) * (self.gate_open or not self.training)).chunk(2, -1)
        return self(points) + ((share + extra_share) * (missed - usual))[:, None]


class AnchoredDecoder(nn.Module):
    """Each channel is a blend of its own anchors and a constant, with shares that are linear in the state.

    So the state need not hold any channel's level, only how far the forecast has moved from it.
    """

    def __init__(self, channels: int, anchors: int, size: int) -> None:
        super().__init__()
        self.anchor_size = channels * anchors
        self.shares = nn.Parameter(torch.full((channels * anchors,), 1 / anchors))
        self.loadings = nn.Parameter(0.1 * torch.randn(channels, anchors + 1, size) / size**0.5)

    def decode(self, points: Tensor, anchors: Tensor) -> Tensor:
        shape = (len(self.loadings), self.loadings.shape[1] - 1)
        blend = (anchors * self.shares).unflatten(1, shape).sum(-1)
        terms = nn.functional.pad(anchors.unflatten(1, shape), (0, 1), value=1.0)
        return blend[:, None] + points @ torch.einsum("nda,das->nsd", terms, self.loadings)
