"""From the SDE's state to the channels, for the form whose state is much smaller than they are."""

import torch
from torch import Tensor, nn


class AnchoredDecoder(nn.Module):
    """Each channel is a blend of its own anchors and a constant, with shares that are linear in the state.

    So the state need not hold any channel's level, only how far the forecast has moved from it.
    """

    def __init__(self, channels: int, anchors: int, size: int) -> None:
        super().__init__()
        self.shares = nn.Parameter(torch.full((channels * anchors,), 1 / anchors))
        self.loadings = nn.Parameter(0.1 * torch.randn(channels, anchors + 1, size) / size**0.5)

    def forward(self, points: Tensor, anchors: Tensor) -> Tensor:
        """`points` [N, P, S] and `anchors` [N, D * A] give [N, P, D]."""
        shape = (len(self.loadings), self.loadings.shape[1] - 1)
        blend = (anchors * self.shares).unflatten(1, shape).sum(-1)
        terms = nn.functional.pad(anchors.unflatten(1, shape), (0, 1), value=1.0)
        return blend[:, None] + points @ torch.einsum("nda,das->nsd", terms, self.loadings)
