"""The members' networks as one component. They train by gradient, and their average over recent steps forecasts."""

import copy
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import get_ema_multi_avg_fn

from lightning_njode.models.anchored.components.base import (
    Component,
    ComponentInputs,
    Prediction,
    TrainingPairs,
)
from lightning_njode.models.anchored.components.neural.loss import PairBatch, mean_loss
from lightning_njode.models.anchored.components.neural.members import mean_of_members
from lightning_njode.models.anchored.components.neural.network import Member, Network
from lightning_njode.models.anchored.config import NetworkConfig
from lightning_njode.models.anchored.inputs.standardiser import PAIRS_AT_ONCE, NetworkInputs
from lightning_njode.models.base import inventory_of


class Networks(Component):
    """They also give the spread of the errors. `noise` is what training adds to the inputs of a small table."""

    _title = "the neural networks"
    _trains = True
    updates: Tensor

    def __init__(self, members: list[Member], noise: float, config: NetworkConfig) -> None:
        super().__init__()
        self.noise, self.config, self.relative_loss = noise, config, False
        self.members = nn.ModuleList(members)
        self.averaged = copy.deepcopy(self.members).requires_grad_(False)
        self.register_buffer("updates", torch.tensor(0))

    def predict(self, inputs: ComponentInputs) -> Prediction:
        return self._mean(inputs.features, inputs.members)

    def predict_some_roughly(self, inputs: ComponentInputs, rough: Tensor) -> Prediction:
        """One member alone answers the `rough` [N] pairs, in a fraction of the time."""
        groups = ((~rough).nonzero()[:, 0], inputs.members), (rough.nonzero()[:, 0], inputs.members[-1:])
        parts = [self._mean(inputs.features[rows], members) for rows, members in groups if len(rows)]
        order = torch.cat([rows for rows, _ in groups]).argsort()
        joined: Any = [None if own[0] is None else torch.cat(own)[order] for own in zip(*parts, strict=True)]
        return Prediction(*joined)

    def _mean(self, given: NetworkInputs, members: list[int]) -> Prediction:
        if self.averaged.training:
            self.averaged.eval()
        averaged, features, parts = list(self.averaged), self._on_device(given), []
        count = len(given.base)
        with torch.autocast(self.updates.device.type, enabled=False):
            for first in range(0, count or 1, PAIRS_AT_ONCE):
                part = features if count <= PAIRS_AT_ONCE else features[first : first + PAIRS_AT_ONCE]
                parts.append(mean_of_members([averaged[member] for member in members], part))
        change, log_scales, quantiles = (
            torch.cat(own).to("cpu", torch.float32) for own in zip(*parts, strict=True)
        )
        usual = given.usual_errors
        return Prediction(
            change * usual, None, log_scales + usual.log()[..., None], quantiles * usual[..., None]
        )

    def fit(self, data: TrainingPairs) -> None:
        """Only sets training up."""
        self.relative_loss = data.modes.relative_loss
        for member in cast(list[Member], [*self.members, *self.averaged]):
            member.noise = self.noise * data.modes.noise_factor
            if data.modes.comparable:
                member.levels.fill_(True)
        if data.modes.warm_start:
            self._warm_start(data)

    def loss(self, batch: PairBatch) -> Tensor:
        """In training mode, it first takes the present weights into their average."""
        if self.training:
            self._update_average()
        return mean_loss(self.members, self._on_device(batch), self.config, self.relative_loss)

    def _on_device(self, tensors: Any) -> Any:
        weight = cast(Member, self.members[0]).row.weight
        if weight.dtype is torch.float32 and weight.device == torch.device("cpu"):
            return tensors
        return tensors.map(lambda x: x.to(weight.device, weight.dtype if x.is_floating_point() else x.dtype))

    @torch.no_grad()
    def _update_average(self) -> None:
        config = self.config
        share = max(
            config.averaged_share / (int(self.updates) + config.averaged_share),
            1 / config.most_averaged_steps,
        )
        averages, weights = (inventory_of(own).parameters for own in (self.averaged, self.members))
        get_ema_multi_avg_fn(1 - share)(averages, weights, None)
        self.updates += 1

    def _warm_start(self, data: TrainingPairs) -> None:
        """Start each member at its own regression on the terms, which gradient steps would take long to find."""
        features, limit = data.inputs.features, self.config.large_error
        left, terms = (
            (data.change / features.usual_errors - features.base).clamp(-limit, limit),
            features.terms,
        )
        penalty = self.config.warm_penalty * torch.eye(terms.shape[-1])
        for member, learns in enumerate(data.folds.learns.T):
            weights = data.weights * learns[:, None]
            weighted = terms * (weights / weights.sum(0).clamp(min=1))[..., None]
            products = torch.einsum("ndi,ndj->dij", weighted, terms)
            coefficients = torch.linalg.solve(products + penalty, torch.einsum("ndi,nd->di", weighted, left))
            for network in (self.members[member], self.averaged[member]):
                cast(Network, network).start_from(coefficients)
