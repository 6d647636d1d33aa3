"""The effect of a planned covariate that only began to vary late, when some members had stopped learning.

No component sees such a covariate. Its effect is taken out of a series' history, and put back into the forecast.
"""

import torch
from torch import Tensor, nn

from lightning_njode.features.scale import StepScale


class LateCovariates(nn.Module):
    """The effect is a factor in a channel whose steps are in proportion to its size, and else it is added."""

    late: Tensor  # [covariates] bool
    usual: Tensor  # [covariates], their values before they varied
    effects: Tensor  # [2, covariates, D], without the test set and from every row

    def __init__(self, covariates: int, channels: int) -> None:
        super().__init__()
        self.register_buffer("late", torch.zeros(covariates, dtype=torch.bool))
        self.register_buffer("usual", torch.zeros(covariates))
        self.register_buffer("effects", torch.zeros(2, covariates, channels))

    def find(self, planned: Tensor, early: Tensor) -> None:
        """From the covariates [R, covariates] of some rows, of which all members learn the `early` [R]."""
        self.usual[:] = planned[early][0]
        differs = (planned - self.usual).abs() > 1e-6
        self.late[:] = differs.any(0) & ~differs[early].any(0)
        self.effects.zero_()

    def fit(self, channel: int, moves: Tensor, steps: Tensor, untested: Tensor, penalty: float) -> None:
        """Regress a channel's `steps` [S] on the covariates' `moves` [S, covariates]. Steps are free of any level."""
        for effects, rows in zip(self.effects, (untested, torch.ones_like(untested)), strict=True):
            x = moves[rows] * self.late.to(moves)
            gram = x.T @ x
            effects[:, channel] = torch.linalg.solve(
                gram + torch.diag(penalty * gram.diag() + 1e-3), x.T @ steps[rows]
            )

    def forward(self, planned: Tensor, scale: StepScale, every_row: Tensor) -> tuple[Tensor, Tensor]:
        """The factor and the addend, [..., D] each, of the covariates `planned` [..., covariates]. NaN has none.

        Where `every_row` [...] is false, the effects owe nothing to the test set.
        """
        moved = (planned - self.usual).nan_to_num()
        untested, complete = (moved @ effects for effects in self.effects.to(planned))
        effect = complete.where(every_row[..., None], untested)
        return (effect * scale.proportional).clamp(-10, 10).exp(), effect * ~scale.proportional
