"""What a model says of B series at Q times, for D channels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_njode.core.errors import InputError, require
from lightning_njode.core.tensors import Tensors
from lightning_njode.numerics import laws

_NODES = 96  # for integrals over the normal score


@dataclass
class Forecast(Tensors):
    """Marginal forecasts in the data's units.

    Each is a rising function of a standard normal variable. The function is a straight line unless `knots` bend it.
    After it come an exponential, a floor at zero and rounding, where they are flagged. The flags in tuples
    are [D], or empty if no channel is.
    """

    mean: Tensor  # [B, Q, D]
    variance: Tensor | None = None  # [B, Q, D]
    log_normal: tuple[bool, ...] = ()
    knots: Tensor | None = None  # [B, Q, D, K], as in `numerics.laws`
    non_negative: Tensor | None = None  # [B, Q, D] bool
    counts: tuple[bool, ...] = ()

    def with_own_moments(self, where: Tensor) -> "Forecast":
        """The same law, with the mean and variance that it implies `where` [..., D] says."""
        assert self.variance is not None
        z, weights = _normal_nodes(self.mean)
        values = self.from_normal(z).to(weights)
        mean = values @ weights
        variance = (values - mean[..., None]) ** 2 @ weights
        return replace(
            self,
            mean=mean.where(where, self.mean),
            variance=variance.where(where, self.variance),
            knots=self._knots(),
        )

    def from_normal(self, z: Tensor) -> Tensor:
        """The values that have the normal scores `z` [..., M]: [B, Q, D, M]. Normal draws give samples."""
        knots = self._knots()
        x = laws.from_normal(knots, z.to(knots))
        logged, floored, counted = (flags[..., None] for flags in self._flags())
        x = torch.where(logged, x.exp(), x)
        x = torch.where(floored | counted, x.clamp(min=0), x)
        return torch.where(counted, x.round(), x)

    def to_normal(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest normal score that give `values`. They differ where a value has a probability."""
        (logged, floored, counted), knots = self._flags(), self._knots()
        low, high = (
            laws.to_normal(knots, torch.where(logged, x.clamp(min=0).log(), x))[0]
            for x in (
                torch.where(counted, values.ceil() - 0.5, values),
                torch.where(counted, values.floor() + 0.5, values),
            )
        )
        bounded = floored | counted
        return low.masked_fill(bounded & (values <= 0), -math.inf), high.masked_fill(
            bounded & (values < 0), -math.inf
        )

    def quantiles(self, levels: Sequence[float]) -> Tensor:
        """[B, Q, D, levels]."""
        require(
            all(0 < p < 1 for p in levels),
            f"quantiles must lie between 0 and 1, such as 0.9; got {list(levels)}.",
        )
        return self.from_normal(
            torch.special.ndtri(torch.tensor(levels, dtype=torch.float64, device=self.mean.device))
        )

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The ends of the central interval with probability `level`."""
        require(0 < level < 1, f"level must lie between 0 and 1, such as 0.9; got {level}.")
        lower, upper = self.quantiles([0.5 - level / 2, 0.5 + level / 2]).unbind(-1)
        return lower, upper

    def cdf(self, values: Tensor) -> Tensor:
        return torch.special.ndtr(self.to_normal(values)[1])

    def tail_probability(self, values: Tensor) -> Tensor:
        """Twice the probability of a value at least as far out on the same side, and at most 1."""
        low, high = self.to_normal(values)
        return (2 * torch.special.ndtr(torch.minimum(high, -low))).clamp(max=1)

    def nll(self, values: Tensor) -> Tensor:
        """The negative log density of each entry, or of its probability if it is a count or on the floor."""
        logged, floored, counted = self._flags()
        z, slope = laws.to_normal(self._knots(), torch.where(logged, values.log(), values))
        density = (z**2 + math.log(2 * math.pi)) / 2 + (slope * torch.where(logged, values, 1)).log()
        if self.non_negative is None and not any(self.counts):
            return density
        return torch.where(
            counted | (floored & (values == 0)), -laws.log_normal_mass(*self.to_normal(values)), density
        )

    def crps(self, values: Tensor) -> Tensor:
        """The continuous ranked probability score of each entry, E|X - x| - E|X - X'| / 2."""
        if self.knots is not None or self.non_negative is not None or any(self.counts):
            z, weights = _normal_nodes(values)
            errors = values[..., None] - self.from_normal(z)
            return (
                2 * (errors * (torch.special.ndtr(z) - (errors < 0).to(z))) @ weights
            )  # twice the mean pinball loss
        z, cdf, scale = self.to_normal(values)[1], torch.special.ndtr, self._knots().diff()[..., 0].to(values)
        signed = 2 * cdf(z) - 1
        normal = scale * (z * signed + (math.sqrt(2) * torch.exp(-(z**2) / 2) - 1) / math.sqrt(math.pi))
        log_normal = values * signed - 2 * self.mean * (cdf(z - scale) + cdf(scale / math.sqrt(2)) - 1)
        return torch.where(self._flags()[0], log_normal, normal)

    def _flags(self) -> list[Tensor]:
        logged, counted = (
            torch.tensor(own or [False], device=self.mean.device) for own in (self.log_normal, self.counts)
        )
        return [logged, torch.zeros_like(logged) if self.non_negative is None else self.non_negative, counted]

    def _knots(self) -> Tensor:
        if self.knots is not None:
            return self.knots
        if self.variance is None:
            raise InputError("This forecast has no variance. Train the model with variance=True.")
        logged, spread = self._flags()[0], torch.log1p(self.variance / self.mean**2)
        location = torch.where(logged, self.mean.log() - spread / 2, self.mean)
        return torch.stack([location, location + torch.where(logged, spread, self.variance).sqrt()], -1)


def _normal_nodes(like: Tensor) -> tuple[Tensor, Tensor]:
    """Scores and weights that average a function of a standard normal variable."""
    z = torch.linspace(-4, 4, _NODES, dtype=like.dtype, device=like.device)
    return z, (-(z**2) / 2).softmax(0)
