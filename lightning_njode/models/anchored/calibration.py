"""From the members' held-out errors to how their paths are blended, and to the shape of the distribution."""

from typing import NamedTuple

import torch
from scipy.optimize import nnls
from scipy.special import stdtrit
from torch import Tensor, nn

from lightning_njode.numerics import laws

# Errors further out than a sample shows are taken to follow Student's t with five degrees of freedom.
_DEFAULT_SHAPE = (stdtrit(5, laws.LEVELS) / stdtrit(5, 0.95) * 1.645).tolist()
_SHARES = (0.0, 0.5, 1.0)  # of the networks' own quantiles


class Said(NamedTuple):
    """What the members say of N pairs, in each pair's unit."""

    changes: Tensor  # [N, D, 3], by the neural, the linear and the Gaussian path
    reaches: Tensor  # [N, D, 2], the logarithms of how far errors reach below and above
    quantiles: Tensor  # [N, D, levels], of the errors


class Calibration(nn.Module):
    """Errors have one shape that the reaches stretch, the networks' own quantiles, or the two's average.

    Args:
        flexible: Otherwise errors are normal.
    """

    blend: Tensor  # [D, paths]
    shape: Tensor  # [D, levels], the quantiles of the error over its reach
    corrections: Tensor  # [D, levels], to the networks' quantiles, in mean reaches
    share: Tensor  # [D], of those quantiles
    widening: Tensor

    def __init__(self, channels: int, flexible: bool) -> None:
        super().__init__()
        self.flexible = flexible
        self.register_buffer("blend", torch.tensor([1.0, 0.0, 0.0]).repeat(channels, 1))
        self.register_buffer(
            "shape", torch.tensor(_DEFAULT_SHAPE if flexible else laws.SCORES).repeat(channels, 1)
        )
        self.register_buffer("corrections", torch.zeros_like(self.shape))
        self.register_buffer("share", torch.zeros(channels))
        self.register_buffer("widening", torch.tensor(1.0))

    def forward(self, said: Said) -> tuple[Tensor, Tensor]:
        """The change [N, D], and the quantiles of its error [N, D, levels]."""
        stretched, own = _candidates(self.shape, self.corrections, self._reaches(said), said.quantiles)
        return (said.changes * self.blend).sum(-1), self.widening * stretched.lerp(own, self.share[:, None])

    def fit(self, said: Said, change: Tensor, mask: Tensor, weights: Tensor, forward: bool) -> Tensor:
        """Returns the score that chooses an epoch: logarithms of the held-out squared error and quantile loss.
        It is rounded, so that a gain of under a thousandth does not keep training going.

        Errors in a few stretches of time, `forward`, say less about the next than those of many series say about
        a new one. So they move the blend less, and widen the distribution more where they are few. Where they are
        many it is a little narrower, since the members together err less than each did alone.
        """
        even = change.new_tensor([0.4, 0.4, 0.2] if said.changes[..., 2].any() else [0.5, 0.5, 0])
        self.widening.fill_(0.96 + (4 if forward else 1.5) / max(len(change), 100) ** 0.5)
        scores, all_reaches = [], self._reaches(said)
        for channel in mask.any(0).nonzero()[:, 0].tolist():
            x, y, weight, reaches, quantiles = (
                part[mask[:, channel], channel]
                for part in (said.changes, change, weights, all_reaches, said.quantiles)
            )
            self.blend[channel] = _blend(x, y, weight, even, 0.5 * forward + 50 / len(y))
            errors = y - x @ self.blend[channel]
            loss = self._fit_spread(channel, errors, reaches, quantiles)
            # While the networks still gain on their own, the blend may yet gain too.
            squares = torch.stack([errors, y - x[:, 0]]).square() @ weight / len(y)
            scores.append((squares + 1e-6).log().sum() / 4 + (loss + 1e-3).log() / 2)
        return torch.stack(scores).mean().round(decimals=3) if scores else change.new_zeros(())

    def _fit_spread(self, channel: int, errors: Tensor, reaches: Tensor, quantiles: Tensor) -> Tensor:
        relative, levels = (
            errors / reaches[:, 0].where(errors < 0, reaches[:, 1]),
            errors.new_tensor(laws.LEVELS),
        )
        beyond = len(errors) * torch.minimum(levels, 1 - levels)
        trust, default = beyond / (beyond + 5), errors.new_tensor(_DEFAULT_SHAPE)
        if self.flexible:
            width = (relative.abs().mean() / 0.77).clamp(min=1e-3)  # over the default's mean absolute value
            shape = (default * width).lerp(relative.quantile(levels) - relative.mean() / 2, trust)
            self.shape[channel] = shape.sort().values + 1e-3 * default * width
            misses = (errors[:, None] - quantiles) / reaches.mean(-1, keepdim=True)
            self.corrections[channel] = trust * misses.quantile(levels, 0).diagonal()
        else:
            self.shape[channel] = errors.new_tensor(laws.SCORES) * relative.square().mean().sqrt().clamp(
                min=1e-3
            )
        stretched, own = _candidates(self.shape[channel], self.corrections[channel], reaches, quantiles)
        shares = _SHARES if self.flexible else _SHARES[:1]
        losses = torch.stack(
            [laws.quantile_loss(stretched.lerp(own, share), errors).mean() for share in shares]
        )
        self.share[channel] = shares[int(losses.argmin())]
        return losses.min()

    def _reaches(self, said: Said) -> Tensor:
        """Each side is drawn halfway to the other, since a skew is harder to learn than a spread."""
        return said.reaches.mean(-1, keepdim=True).lerp(said.reaches, self.flexible / 2).clamp(-8, 8).exp()


def _candidates(
    shape: Tensor, corrections: Tensor, reaches: Tensor, quantiles: Tensor
) -> tuple[Tensor, Tensor]:
    stretched = shape * torch.where(shape < 0, reaches[..., :1], reaches[..., 1:])
    own = (quantiles + corrections * reaches.mean(-1, keepdim=True)).sort().values
    return stretched, own.lerp(stretched, 0.01)  # which keeps the knots apart


def _blend(x: Tensor, y: Tensor, weights: Tensor, even: Tensor, caution: float) -> Tensor:
    """Least squares without negative shares, drawn towards the shares `even`."""
    x, y = x * weights.sqrt()[:, None], y * weights.sqrt()
    pull = (caution * (y - x @ even).square().sum() + 1e-9).sqrt()
    system = torch.cat([x, pull * torch.eye(len(even)).to(x)]), torch.cat([y, pull * even])
    return x.new_tensor(nnls(*(part.double().nan_to_num().cpu().numpy() for part in system))[0])
