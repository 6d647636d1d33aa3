"""The networks' training batches, and what they minimise."""

from dataclasses import dataclass
from functools import cache
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from lightning_njode.core import Tensors
from lightning_njode.kernels import records_of
from lightning_njode.models.anchored.components.batched import kernel_parameters, run_members
from lightning_njode.models.anchored.components.channel_heads import ChannelNetwork, table_units
from lightning_njode.models.anchored.components.inputs import NetworkInputs
from lightning_njode.models.anchored.components.neural import LARGEST_LOG_SCALE, Network, NetworkOutputs
from lightning_njode.numerics import distributions

LARGE_ERROR = 6.0  # in usual errors; beyond it the loss grows linearly
_LEAST_SCALE = 0.05  # in usual errors, so that no pair outweighs all others
_MOST_SCALE = 40.0  # beyond it the loss grows with the scale, which would otherwise be free to drift
_TAIL = 0.05
_SCALES_TO_TAIL = 1.6  # about the normal distribution's, so that a scale is near a standard deviation


@dataclass
class PairBatch(Tensors):
    inputs: NetworkInputs
    change: Tensor  # [N, D], that happened
    weights: Tensor  # [N, D]: zero where nothing was measured, and below 1 in an odd episode
    learns: Tensor  # [N, members] bool

    def __len__(self) -> int:
        return len(self.learns)


def mean_loss(networks: nn.ModuleList, batch: PairBatch, relative: bool = False) -> Tensor:
    """Each member learns from its own pairs, and from nothing of the others.

    With `relative`, errors count in the scale that the member forecasts for them, so that series which can be
    forecast closely are not drowned by the noise of the others.
    """
    if isinstance(networks[0], ChannelNetwork):
        by_member = [
            _loss_by_entry(own, batch, learns) for own, learns in zip(networks, batch.learns.T, strict=True)
        ]
        return torch.stack(by_member).mean()
    members, change = cast(list[Network], list(networks)), batch.change / batch.inputs.usual_errors
    weights = batch.weights * batch.learns.T[..., None]  # [members, N, D]
    if (parameters := kernel_parameters(members, batch.inputs)) is not None and not change.requires_grad:
        from lightning_njode.kernels import loss as kernel  # which imports Numba, like the next
        from lightning_njode.models.anchored.components import compiled

        outputs = compiled.run(members, parameters, batch.inputs)
        return kernel.mean_loss(outputs, change, weights, _kernel_constants(relative))
    losses = _losses(run_members(members, batch.inputs), change, weights, relative)
    return (losses.sum((1, 2)) / weights.count_nonzero((1, 2)).clamp(min=1)).mean()


def _loss_by_entry(network: nn.Module, batch: PairBatch, learns: Tensor) -> Tensor:
    """A row measures few of many channels, so only those are computed.

    Errors count in the table's units, over the root of their likely size. Such a weight depends on the past alone.
    """
    entries = channel, pair = (batch.weights.T * learns).nonzero(as_tuple=True)
    outputs, unit = network(batch.inputs, entries), table_units(batch.inputs)[pair, channel]
    likely = _counting_scale(outputs.log_scales.detach()) * unit
    weights = batch.weights[pair, channel] * unit**2 / (likely + _LEAST_SCALE)
    change = (batch.change / batch.inputs.usual_errors)[pair, channel]
    return _losses(outputs, change, weights, relative=False).sum() / max(len(pair), 1)


def _losses(outputs: NetworkOutputs, change: Tensor, weights: Tensor, relative: bool) -> Tensor:
    """Huber's loss for the mean, and pinball losses for the error's 5 % and 95 % quantiles and for all its others."""
    errors = change - outputs.change
    scale = _counting_scale(outputs.log_scales.detach()) if relative else 1.0
    of_mean = nn.functional.huber_loss(
        errors / scale, torch.zeros_like(errors), reduction="none", delta=LARGE_ERROR
    )
    ends = _SCALES_TO_TAIL * _exp_then_linear(outputs.log_scales)
    outward = torch.stack([-errors, errors], -1).detach()
    of_scales = (_TAIL * ends + (outward - ends).relu()).sum(-1)
    of_spread = of_scales + distributions.quantile_loss(outputs.quantiles, errors.detach())
    return weights * of_mean + weights.sqrt() * of_spread / scale


def _counting_scale(log_scales: Tensor) -> Tensor:
    return (log_scales.mean(-1).exp() + _LEAST_SCALE).clamp(max=_MOST_SCALE)


def _exp_then_linear(log_scales: Tensor) -> Tensor:
    """Unlike a clamp, it goes on drawing a huge scale back."""
    return log_scales.clamp(max=LARGEST_LOG_SCALE).exp() * (1 + (log_scales - LARGEST_LOG_SCALE).relu())


@cache
def _kernel_constants(relative: bool) -> np.ndarray:
    constants = {
        "relative": relative,
        "large_error": LARGE_ERROR,
        "least_scale": _LEAST_SCALE,
        "most_scale": _MOST_SCALE,
        "tail": _TAIL,
        "scales_to_tail": _SCALES_TO_TAIL,
        "largest_log_scale": LARGEST_LOG_SCALE,
        "levels": distributions.LEVELS,
        "pulls": distributions.pulls_at(torch.tensor(distributions.SCORES, device="cpu")).tolist(),
    }
    return records_of([constants], like=constants)
