"""What a model says of B series at Q times, for D channels."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_njode.core.errors import InputError, require
from lightning_njode.core.tensors import Tensors


@dataclass
class Forecast(Tensors):
    """Marginal forecasts in the data's units: normal, or log-normal in the channels flagged so."""

    mean: Tensor  # [B, Q, D]
    variance: Tensor | None = None  # [B, Q, D]
    log_normal: tuple[bool, ...] = ()  # [D], or empty if no channel is

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The ends of the central interval with probability `level`."""
        require(0 < level < 1, f"level must lie between 0 and 1, such as 0.9; got {level}.")
        logged, location, scale = self._normal()
        reach = scale * torch.special.ndtri(scale.new_tensor(0.5 + level / 2))
        lower, upper = (torch.where(logged, end.exp(), end) for end in (location - reach, location + reach))
        return lower, upper

    def cdf(self, values: Tensor) -> Tensor:
        return torch.special.ndtr(self._standardise(values))

    def nll(self, values: Tensor) -> Tensor:
        """The negative log density of each entry."""
        logged, _, scale = self._normal()
        stretch = scale * torch.where(logged, values, 1)
        return (self._standardise(values) ** 2 + math.log(2 * math.pi)) / 2 + stretch.log()

    def crps(self, values: Tensor) -> Tensor:
        """The continuous ranked probability score of each entry, E|X - x| - E|X - X'| / 2."""
        logged, _, scale = self._normal()
        z, cdf = self._standardise(values), torch.special.ndtr
        signed = 2 * cdf(z) - 1
        normal = scale * (z * signed + (math.sqrt(2) * torch.exp(-(z**2) / 2) - 1) / math.sqrt(math.pi))
        log_normal = values * signed - 2 * self.mean * (cdf(z - scale) + cdf(scale / math.sqrt(2)) - 1)
        return torch.where(logged, log_normal, normal)

    def _standardise(self, values: Tensor) -> Tensor:
        logged, location, scale = self._normal()
        return (torch.where(logged, values.log(), values) - location) / scale

    def _normal(self) -> tuple[Tensor, Tensor, Tensor]:
        """Which channels are log-normal, and the location and scale of the underlying normal."""
        if self.variance is None:
            raise InputError("This forecast has no variance. Train the model with variance=True.")
        logged = torch.tensor(self.log_normal or False, device=self.mean.device)
        spread = torch.log1p(self.variance / self.mean**2)
        location = torch.where(logged, self.mean.log() - spread / 2, self.mean)
        return logged, location, torch.where(logged, spread, self.variance).sqrt()
