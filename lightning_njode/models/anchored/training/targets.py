"""The changes that the components learn, and their weights."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from lightning_njode.features import Settings, usual_gap
from lightning_njode.models.anchored.components.base import TrainingPairs
from lightning_njode.models.anchored.modes import Modes
from lightning_njode.models.anchored.stack import Stack
from lightning_njode.models.anchored.training.influence import episode_weights, with_rare_jumps_capped
from lightning_njode.models.anchored.training.pairs import Collected, Outcomes
from lightning_njode.models.stacking.folds import Folds
from lightning_njode.numerics import distributions


def with_targets(
    stack: Stack,
    settings: Settings,
    found: Collected,
    folds: Folds,
    modes: Modes,
    pilot: Callable[[TrainingPairs], Tensor],
    rounds: int = 1,
) -> TrainingPairs:
    """They depend on a `pilot` forecast, which may learn from provisional ones. Censored ones take `rounds`."""
    config, schema, prepared = stack.config.influence, settings.schema, stack.preparation(found.pairs)
    found = replace(found, outcomes=found.outcomes.without(prepared.lasting_jump))
    pairs, outcomes = prepared.pairs, with_rare_jumps_capped(found, folds.training, config)
    inputs, weights = stack.inputs(prepared, settings), outcomes.mask.float()
    data = TrainingPairs(inputs, outcomes.change, weights, folds, found.ids, modes, stack.by_name)
    censored, generator = outcomes.least < outcomes.most, torch.Generator().manual_seed(0)
    for _ in range(rounds if censored.any() else 0):
        mean = pilot(data)
        drawn = _drawn_within(outcomes, mean, data.change - mean, generator)
        data = replace(data, change=drawn.where(censored, data.change))
    if modes.comparable:  # they share no calendar, and are wild at some ages and calm at others
        return data
    if not censored.any():
        mean = pilot(data)
    errors, gap = [data.change - mean, data.change - pairs.naive], usual_gap(schema)
    kept = episode_weights(found, errors, folds.training, gap, config)
    return replace(data, weights=weights * kept)


def _drawn_within(outcomes: Outcomes, mean: Tensor, errors: Tensor, generator: torch.Generator) -> Tensor:
    """A step of stochastic EM: each change drawn anew around `mean`, within its bounds."""
    mask = outcomes.mask
    std = ((errors * mask).square().sum(0) / mask.sum(0).clamp(min=1)).sqrt().clamp(min=1e-3)
    shares = torch.rand(mean.shape, generator=generator)
    return mean + std * distributions.score_between(
        (outcomes.least - mean) / std, (outcomes.most - mean) / std, shares
    )
