"""The pairs that members hold out, whose errors weigh and calibrate the components after each epoch."""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_njode.models.anchored.components.base import TrainingPairs
from lightning_njode.models.anchored.stack import Stack
from lightning_njode.models.anchored.training.pairs import Collected
from lightning_njode.models.stacking.predictions import HeldOutTargets, Predictions, Prior


class HeldOut:
    """Pairs in an odd episode are kept with the probability that their weight in the quantile loss is."""

    def __init__(self, stack: Stack, found: Collected, data: TrainingPairs) -> None:
        config, settings, modes, checks = stack.config, data.inputs.settings, data.modes, data.folds.checks
        most = config.pairs.held_out // int(checks.any(0).sum())
        by_member = [own.nonzero()[:most, 0] for own in checks.T]
        self.requests = [
            stack.request(found.pairs[rows], settings, [member], weighed=False)
            for member, rows in enumerate(by_member)
            if len(rows)
        ]
        rows = torch.cat(by_member)
        self.schema, self.pairs, root = settings.schema, data.inputs.pairs[rows], data.weights[rows].sqrt()
        ids, times = found.ids[rows], found.times[rows]
        self.targets = HeldOutTargets(
            change=data.change[rows],
            mask=torch.rand(root.shape, generator=torch.Generator().manual_seed(0)) < root,
            weights=root * stack.preparation.error_weights(self.pairs),
            values=len(torch.stack([ids.double(), times], 1).unique(dim=0)),
            by_time=modes.by_time,
            series=len(ids.unique()),
            relative=modes.relative_loss,
        )
        weights = modes.prior_weights(self.targets.values, config.modes)
        shares = {name: own.expected_share for name, own in stack.by_name.items() if name not in weights}
        self.prior = Prior(weights, shares)

    @torch.no_grad()
    def calibrate(self, stack: Stack) -> Tensor:
        """Returns the held-out score."""
        predictions, targets = Predictions.joined(list(map(stack.predictions, self.requests))), self.targets
        score = stack.calibration.fit(predictions, targets, self.prior)
        if self.schema.flags("count"):
            change, errors = stack.calibration(
                replace(predictions, widening=torch.ones_like(predictions.widening))
            )
            stack.distribution.fit(self.pairs, change, errors, targets.change, targets.mask, self.schema)
        if not targets.by_time:
            return score
        config = stack.config.calibration
        cost = config.step_cost / (1 + (targets.values / config.values_for_steps) ** 4)
        return score + (cost * stack.networks.updates.cpu().clamp(min=1).log()).round(decimals=3)
