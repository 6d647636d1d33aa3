"""Each channel's usual value by age, as a growth chart gives it."""

import torch
from torch import Tensor, nn

from lightning_njode.features import Pairs, soft_clip
from lightning_njode.models.anchored.config import InputConfig


class MeanCurve(nn.Module):
    """Piecewise linear, with knots at quantiles of the training pairs' ages."""

    knots: Tensor  # [2, pieces + 1], of the ages and of the times
    coefficients: Tensor  # [D, pieces + 1]

    def __init__(self, channels: int, config: InputConfig) -> None:
        super().__init__()
        self.ramp_limit = config.ramp_limit
        self.register_buffer("knots", torch.zeros(2, config.curve_pieces + 1))
        self.register_buffer("coefficients", torch.zeros(channels, config.curve_pieces + 1))

    def forward(self, ages: Tensor) -> Tensor:
        """[..., D], in model units."""
        return self.basis(ages) @ self.coefficients.T.to(ages)

    def fit(self, pairs: Pairs, change: Tensor, mask: Tensor, training: Tensor, most: int) -> None:
        """To the values at both ends of those of each channel's `most` first pairs that are in the `training` set."""
        shares, ages = torch.linspace(0, 1, self.knots.shape[1]).to(pairs.last), pairs.ages.stacked()
        self.knots[:] = torch.stack(
            [own[training].flatten().quantile(shares) for own in (ages, pairs.times.stacked())]
        )
        for channel in mask[training].any(0).nonzero()[:, 0].tolist():
            rows = mask[:, channel].nonzero()[:most, 0]
            rows = rows[training[rows]]
            x, last = self.basis(ages[rows]).flatten(0, 1), pairs.level[rows, channel]
            y = torch.stack(
                [last, last + pairs.level_unit[rows, channel] * change[rows, channel]], 1
            ).flatten()
            self.coefficients[channel] = torch.linalg.solve(x.T @ x + torch.eye(x.shape[1]).to(x), x.T @ y)

    def basis(self, ages: Tensor) -> Tensor:
        """[..., pieces + 1]."""
        return nn.functional.pad(self.ramps(ages, self.knots[0]), (0, 1), value=1)

    def ramps(self, x: Tensor, knots: Tensor) -> Tensor:
        """Functions that each rise from 0 to 1 between two knots. The last rises on, ever more slowly."""
        rising = ((x[..., None] - knots[:-1]) / knots.diff()).nan_to_num(0, 0, 0).clamp(min=0)
        bounded, beyond = rising.clamp(max=1), soft_clip((rising - 1).relu(), self.ramp_limit)
        return torch.where(knots[1:] == knots[-1], bounded + beyond, bounded)
