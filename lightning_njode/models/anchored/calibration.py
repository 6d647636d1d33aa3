"""From the members' held-out errors to how their two paths are blended, and to the shape of the distribution."""

from typing import NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor, nn

from lightning_njode.numerics import laws

# Errors further out than a sample shows are taken to follow Student's t with five degrees of freedom.
_DEFAULT_SHAPE = (stdtrit(5, laws.LEVELS) / stdtrit(5, 0.95) * 1.645).tolist()
_MIDDLE = len(laws.LEVELS) // 2


class Said(NamedTuple):
    """What the members say of N pairs, in each pair's unit."""

    changes: Tensor  # [N, D, 2], by the neural and the linear path
    reaches: Tensor  # [N, D, 2], the logarithms of how far errors reach below and above


class Calibration(nn.Module):
    blend: Tensor  # [D, 2]
    shape: Tensor  # [D, levels], the quantiles of the error over its reach

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.register_buffer("blend", torch.tensor([1.0, 0.0]).repeat(channels, 1))
        self.register_buffer("shape", torch.tensor(_DEFAULT_SHAPE).repeat(channels, 1))

    def forward(self, said: Said) -> tuple[Tensor, Tensor]:
        """The change [N, D], and the quantiles of its error [N, D, levels]."""
        below, above = _reaches(said).unbind(-1)
        return (said.changes * self.blend).sum(-1), self.shape * torch.where(
            self.shape < 0, below[..., None], above[..., None]
        )

    def fit(self, said: Said, change: Tensor, mask: Tensor, forward: bool) -> Tensor:
        """Returns the score that chooses an epoch: logarithms of the held-out squared error and quantile loss.

        Errors in a few stretches of time, `forward`, say less about the next than those of many series say about
        a new one. So they move the blend less, and the distribution is a little wider than they were.
        """
        even, levels, scores = change.new_full((2,), 0.5), change.new_tensor(laws.LEVELS), []
        for channel in mask.any(0).nonzero()[:, 0].tolist():
            own = mask[:, channel]
            x, y, reaches = said.changes[own, channel], change[own, channel], _reaches(said)[own, channel]
            residuals = y - x @ even
            penalty = (0.5 * forward + 50 / len(y)) * residuals.square().sum() + 1e-9
            gram = (x.T @ x).double() + penalty * torch.eye(2).to(x)
            self.blend[channel] = (even + torch.linalg.solve(gram, (x.T @ residuals).double())).clamp(min=0)
            errors = y - x @ self.blend[channel]
            relative = errors / torch.where(errors < 0, *reaches.T)
            self.shape[channel] = _shape(relative, levels) * (WIDER if forward else NARROWER)
            misses = errors[:, None] - self.shape[channel] * torch.where(
                self.shape[channel] < 0, *reaches[..., None].unbind(1)
            )
            pinball = (misses * (levels - (misses < 0).to(levels))).mean()
            scores.append((errors.square().mean() + 1e-6).log() / 2 + (pinball + 1e-3).log() / 2)
        return torch.stack(scores).mean() if scores else change.new_zeros(())


WIDER, NARROWER = 1.08, 0.98


def _reaches(said: Said) -> Tensor:
    """Each side is drawn halfway to the other, since a skew is harder to learn than a spread."""
    return ((said.reaches + said.reaches.mean(-1, keepdim=True)) / 2).clamp(-8, 8).exp()


def _shape(errors: Tensor, levels: Tensor) -> Tensor:
    """The quantiles of `errors`, drawn towards the default shape where few errors lie beyond them."""
    seen, default = errors.quantile(levels), errors.new_tensor(_DEFAULT_SHAPE)
    width = (errors.abs().mean() / 0.77).clamp(min=1e-3)  # the default's mean absolute value
    beyond = len(errors) * torch.minimum(levels, 1 - levels)
    shape = (default * width).lerp(seen - errors.mean() / 2, beyond / (beyond + 5))
    return shape.sort().values + 1e-3 * default * width
