"""From a small state to many channels: points [N, P, S] and their encoder's anchors [N, A] give [N, P, D]."""

import torch
from torch import Tensor, nn

from lightning_njode.models.base import MLP, Activation


class FrameDecoder(MLP):
    """A network of the state. If `persistent`, a share of what it missed in the last frame stays in the forecast."""

    def __init__(
        self, size: int, channels: int, persistent: bool, width: int, depth: int, activation: Activation
    ) -> None:
        super().__init__(size, channels, width, depth, activation)
        self.anchor_size = channels + size
        self.persistence = nn.Parameter(torch.full((channels,), 0.3)) if persistent else None

    def decode(self, points: Tensor, anchors: Tensor) -> Tensor:
        if self.persistence is None:
            return self(points)
        frame, state = anchors.tensor_split([len(self.persistence)], -1)
        return self(points) + (self.persistence * (frame - self(state)).detach())[:, None]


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
