"""What the components say of some pairs, and what happened in those that are held out."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_njode.core import Tensors


@dataclass
class Predictions(Tensors):
    """For N pairs, in each pair's unit."""

    neural: Tensor  # [N, D], a change, like the next three
    ridge: Tensor
    gaussian_process: Tensor
    trees: Tensor
    log_scales: Tensor  # [N, D, 2], of the errors below and above
    quantiles: Tensor  # [N, D, levels], of the errors
    naive: Tensor  # [N, D], the simple forecasts' change
    naive_error: Tensor  # [N, D]
    allowance: Tensor  # [N, D], for departures from it that covariates or a longer season explain
    novelty: Tensor  # [N, D]

    @property
    def changes(self) -> Tensor:
        """[N, D, components]."""
        return torch.stack([self.neural, self.ridge, self.gaussian_process, self.trees], -1)


class Checked(NamedTuple):
    """What happened in N held-out pairs."""

    change: Tensor  # [N, D]
    mask: Tensor  # [N, D]
    weights: Tensor  # [N, D], of squared errors
    values: int  # how many distinct later rows they have
    periods: Tensor | None  # [N], in a split by time: the stretch that each falls in
    series: int  # how many distinct ones they come from
    relative: bool = False  # whether errors count in their likely size, as the networks' loss then has them
