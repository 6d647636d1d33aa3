"""The networks' training batches, and what they minimise."""

from dataclasses import dataclass
from functools import cache
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from lightning_njode.core import Tensors
from lightning_njode.kernels import constants_of
from lightning_njode.models.anchored.components.neural.channel_heads import ChannelNetwork, table_units
from lightning_njode.models.anchored.components.neural.members import kernel_parameters, run_members
from lightning_njode.models.anchored.components.neural.network import Network, NetworkOutputs
from lightning_njode.models.anchored.config import NetworkConfig
from lightning_njode.models.anchored.inputs.standardiser import NetworkInputs
from lightning_njode.models.stacking.predictions import LARGEST_LOG_SCALE
from lightning_njode.numerics import distributions


@dataclass
class PairBatch(Tensors):
    inputs: NetworkInputs
    change: Tensor  # [N, D], that happened
    weights: Tensor  # [N, D]: zero where nothing was measured, and below 1 in an odd episode
    learns: Tensor  # [N, members] bool

    def __len__(self) -> int:
        return len(self.learns)


def mean_loss(
    networks: nn.ModuleList, batch: PairBatch, config: NetworkConfig, relative: bool = False
) -> Tensor:
    """Each member learns from its own pairs, and from nothing of the others.

    With `relative`, errors count in the scale that the member forecasts for them, so that series which can be
    forecast closely are not drowned by the noise of the others.
    """
    if isinstance(networks[0], ChannelNetwork):
        by_member = [
            _loss_by_entry(own, batch, learns, config)
            for own, learns in zip(networks, batch.learns.T, strict=True)
        ]
        return torch.stack(by_member).mean()
    members, change = cast(list[Network], list(networks)), batch.change / batch.inputs.usual_errors
    weights = batch.weights * batch.learns.T[..., None]  # [members, N, D]
    if (parameters := kernel_parameters(members, batch.inputs)) is not None and not change.requires_grad:
        from lightning_njode.kernels import loss as kernel  # which imports Numba, like the next
        from lightning_njode.models.anchored.components.neural import compiled

        outputs = compiled.run(members, parameters, batch.inputs)
        return kernel.mean_loss(outputs, change, weights, _kernel_constants(config, relative))
    losses = _losses(run_members(members, batch.inputs), change, weights, config, relative)
    return (losses.sum((1, 2)) / weights.count_nonzero((1, 2)).clamp(min=1)).mean()


def _loss_by_entry(network: nn.Module, batch: PairBatch, learns: Tensor, config: NetworkConfig) -> Tensor:
    """A row measures few of many channels, so only those are computed.

    Errors count in the table's units, over the root of their likely size. Such a weight depends on the past alone.
    """
    entries = channel, pair = (batch.weights.T * learns).nonzero(as_tuple=True)
    outputs, unit = network(batch.inputs, entries), table_units(batch.inputs)[pair, channel]
    likely = _counting_scale(outputs.log_scales.detach(), config) * unit
    weights = batch.weights[pair, channel] * unit**2 / (likely + config.least_scale)
    change = (batch.change / batch.inputs.usual_errors)[pair, channel]
    return _losses(outputs, change, weights, config, relative=False).sum() / max(len(pair), 1)


def _losses(
    outputs: NetworkOutputs, change: Tensor, weights: Tensor, config: NetworkConfig, relative: bool
) -> Tensor:
    """Huber's loss for the mean, and pinball losses for the error's 5 % and 95 % quantiles and for all its others."""
    errors = change - outputs.change
    scale = _counting_scale(outputs.log_scales.detach(), config) if relative else 1.0
    of_mean = nn.functional.huber_loss(
        errors / scale, torch.zeros_like(errors), reduction="none", delta=config.large_error
    )
    ends = config.scales_to_tail * _exp_then_linear(outputs.log_scales)
    outward = torch.stack([-errors, errors], -1).detach()
    of_scales = (config.tail * ends + (outward - ends).relu()).sum(-1)
    of_spread = of_scales + distributions.quantile_loss(outputs.quantiles, errors.detach())
    return weights * of_mean + weights.sqrt() * of_spread / scale


def _counting_scale(log_scales: Tensor, config: NetworkConfig) -> Tensor:
    return (log_scales.mean(-1).exp() + config.least_scale).clamp(max=config.most_scale)


def _exp_then_linear(log_scales: Tensor) -> Tensor:
    """Unlike a clamp, it goes on drawing a huge scale back."""
    return log_scales.clamp(max=LARGEST_LOG_SCALE).exp() * (1 + (log_scales - LARGEST_LOG_SCALE).relu())


@cache
def _kernel_constants(config: NetworkConfig, relative: bool) -> np.ndarray:
    pulls = distributions.pulls_at(torch.tensor(distributions.SCORES, device="cpu")).tolist()
    return constants_of(
        config,
        relative=relative,
        largest_log_scale=LARGEST_LOG_SCALE,
        levels=distributions.LEVELS,
        pulls=pulls,
    )
