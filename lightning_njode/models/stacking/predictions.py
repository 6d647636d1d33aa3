"""What the components say of some pairs, and what happened in those that are held out."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from lightning_njode.core import Tensors
from lightning_njode.features import Columns

LARGEST_LOG_SCALE = 8.0  # a rare pair can get any output of a network, whose exponential must stay finite


@dataclass
class Predictions(Tensors):
    """For N pairs, in each pair's unit."""

    changes: Columns  # by the name of each component
    log_scales: Tensor  # [N, D, 2], of the errors below and above
    quantiles: Tensor  # [N, D, levels], of the errors
    naive: Tensor  # [N, D], the simple forecast's change
    naive_error: Tensor  # [N, D], like the next three
    explained: Tensor  # the size of departures from it that covariates or a longer season explain
    widening: Tensor  # a factor for the spread, after a jump


class HeldOutTargets(NamedTuple):
    """What happened in N held-out pairs."""

    change: Tensor  # [N, D]
    mask: Tensor  # [N, D]
    weights: Tensor  # [N, D], of squared errors
    values: int  # how many distinct later rows they have
    by_time: bool  # the split
    series: int  # how many distinct ones they come from
    relative: bool = False  # whether errors count in their likely size, as the networks' loss then has them


class Prior(NamedTuple):
    """What is known of the components, by name, before any is scored."""

    weights: dict[str, float]  # of those that are weighed together
    shares: dict[str, float]  # of the others, each of which is weighed in turn against the blend before it
