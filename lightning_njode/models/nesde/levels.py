"""Drug levels: channels that are zero without the drug, and whose noise grows with them."""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_njode.core import Schema, require, suggestion
from lightning_njode.models.nesde.hypernetwork import Personal


class Spread(NamedTuple):
    """Variances in proportion to the squared levels. `away` [N, S] is the mean less the asymptote."""

    relative_noise: Tensor  # [D], zero for other channels
    relative_diffusion: Tensor  # [D], the same
    least_diffusion: Tensor  # [1]

    def of_observations(self, away: Tensor) -> Tensor:
        """What is added to their covariance, [N, D, D]."""
        return torch.diag_embed(self.relative_noise * away[:, : len(self.relative_noise)] ** 2)

    def of_diffusion(self, away: Tensor) -> Tensor:
        """The factor on it, [N, 1, 1]."""
        squares = away[:, : len(self.relative_noise)] ** 2
        return (self.least_diffusion + squares @ self.relative_diffusion)[:, None, None]


class Levels(nn.Module):
    """Which channels are drug levels, and how their noise grows."""

    decided: Tensor  # [] bool
    chosen: Tensor  # [D] bool
    zero: Tensor  # [D], in model units

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.register_buffer("decided", torch.tensor(False))
        self.register_buffer("chosen", torch.zeros(channels, dtype=torch.bool))
        self.register_buffer("zero", torch.zeros(channels))
        self.log_shares = nn.Parameter(torch.tensor([-4.0] * channels + [-2.0] * channels + [-4.0]))

    def choose(self, schema: Schema, names: Collection[str]) -> None:
        plain = [channel.name for channel in schema.channels if not channel.log]
        for name in names:
            require(
                name in plain,
                f"drug_levels: {name!r} is not a channel, or is on the log scale.{suggestion(name, plain)}",
            )
        self.decided.fill_(True)
        self.chosen = torch.tensor([channel.name in names for channel in schema.channels]).to(self.chosen)
        self.zero = -schema.per_channel("center", self.zero) / schema.per_channel("scale", self.zero)

    def spread(self) -> Spread:
        noise, diffusion, least = self.log_shares.double().exp().split(len(self.chosen))
        # Other channels go on moving when the drug is gone.
        return Spread(noise * self.chosen, diffusion * self.chosen, least.where(self.chosen.all(), 1.0))

    def pin(self, personal: Personal) -> Personal:
        """Each level's asymptote becomes zero, and its prior mean counts from there."""
        extra = (0, personal.asymptote.shape[-1] - len(self.chosen))
        chosen = nn.functional.pad(self.chosen, extra)
        zero = nn.functional.pad(self.zero.double(), extra) * chosen
        asymptote = zero.where(chosen, personal.asymptote)
        return personal._replace(asymptote=asymptote, prior_mean=personal.prior_mean + zero)

    def floor(self, mean: Tensor) -> Tensor:
        """`mean` [N, D], with no level below zero, even after rounding to the data's units."""
        return mean.maximum(self.zero + 1e-6 * (1 + self.zero.abs())).where(self.chosen, mean)
