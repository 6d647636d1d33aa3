"""Fitting all that needs no gradient steps. It happens once, before the first epoch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor, nn

from lightning_njode.core import Schema
from lightning_njode.models.anchored.components.blend import Components
from lightning_njode.models.anchored.components.neural import Member
from lightning_njode.models.anchored.training.folds import Folds
from lightning_njode.models.anchored.training.growth import grow_forest
from lightning_njode.models.anchored.training.influence import episode_weights, with_rare_jumps_capped
from lightning_njode.models.anchored.training.loss import PairBatch
from lightning_njode.models.anchored.training.pairs import Collected, Outcomes
from lightning_njode.models.anchored.training.warm_start import warm_start
from lightning_njode.numerics import distributions

_SAMPLE = 20_000  # pairs, which are enough for what has few parameters
_EM_ROUNDS = 4
_YOUNG_WEIGHT = 0.3


@torch.no_grad()
def fit_directly(
    components: Components,
    found: Collected,
    folds: Folds,
    schema: Schema,
    comparable: bool,
    small: bool,
    first_time: bool,
    warm: bool,
) -> PairBatch:
    """Returns what the networks are to learn from. Trained networks keep the standardisation that they have.

    With `warm`, the networks get whitened terms, and start at a regression on them.
    """
    ridge, training = components.ridge, folds.training.nonzero()[:, 0]
    horizon, gap = components.time_scales.tolist()
    with _on_host(components):
        components.limits.fit(found.pairs[training[:_SAMPLE]])
        pending, outcomes = found.pairs.pending, found.outcomes
        components.persistence.fit(pending[training], outcomes.change[training], outcomes.mask[training])
        found = replace(found, outcomes=outcomes.without(components.persistence(found.pairs)))
        pairs = components.adjusted(found.pairs)

        def pilot(change: Tensor, weights: Tensor) -> Tensor:
            ridge.fit(pairs, change, weights, folds.map(lambda members: members[:, :1]), comparable)
            return ridge.first_member(pairs)

        change, weights = _targets(
            replace(found, pairs=pairs), folds, schema, comparable, gap, pilot, _EM_ROUNDS
        )
        ridge.fit(pairs, change, weights, folds, comparable)

        rows = training[:_SAMPLE]
        sample, happened, measured = pairs[rows], change[rows], weights[rows] > 0
        components.cold_start.fit(sample, happened, measured, found.ids[rows], schema, comparable)
        if components.uses_gaussian_process:
            seen, series = happened.where(measured, torch.nan), len(found.ids[rows].unique())
            components.gaussian_process.fit(sample, seen, ridge.mean_curve, horizon, gap, series)
        if comparable:
            for network in (*components.networks, *components.averaged):
                cast(Member, network).levels.fill_(True)
            oldest = pairs.ages.origin[training].max()
            components.damped_trend.fit(sample, ridge.mean_curve(sample.ages.origin), oldest)
        if first_time:
            errors = (happened - ridge.first_member(sample)) * weights[rows].sqrt()
            components.standardiser.fit(pairs[training], errors, measured, comparable)
            if small:  # networks would learn their noise by heart, and the regression has them
                components.standardiser.withhold(pairs, "seasonal difference", "relative error")
        if warm:
            components.standardiser.fit_whitening(sample)
        batch = PairBatch(components.for_training(found.pairs)[1], change, weights, folds.learns)
        if warm:
            warm_start(components, batch)
        grow_forest(components, pairs, batch, folds, small)
        return batch


@torch.no_grad()
def as_batch(components: Components, found: Collected, folds: Folds, schema: Schema) -> PairBatch:
    """What the networks are to learn from further pairs, once all else is fitted."""
    with _on_host(components):
        found = replace(found, outcomes=found.outcomes.without(components.persistence(found.pairs)))
        pairs, inputs, pilot = components.for_training(found.pairs)
        comparable, (_, gap) = bool(components.ridge.comparable), components.time_scales.tolist()
        change, weights = _targets(
            replace(found, pairs=pairs), folds, schema, comparable, gap, lambda *_: pilot
        )
        return PairBatch(inputs, change, weights, folds.learns)


def _targets(
    found: Collected,
    folds: Folds,
    schema: Schema,
    comparable: bool,
    gap: float,
    pilot: Callable[[Tensor, Tensor], Tensor],
    rounds: int = 1,
) -> tuple[Tensor, Tensor]:
    """The changes to learn and their weights, [N, D] each.

    Both depend on a `pilot` forecast, which may learn from provisional ones. Censored changes take several `rounds`.
    """
    pairs, outcomes = found.pairs, with_rare_jumps_capped(found, folds.training)
    change, weights = outcomes.change, outcomes.mask.to(outcomes.change)
    censored, generator = outcomes.least < outcomes.most, torch.Generator().manual_seed(0)
    if comparable and not censored.any():
        return change, weights
    for _ in range(rounds if censored.any() else 1):
        mean = pilot(change, weights)
        if censored.any():
            change = _drawn_within(outcomes, mean, change - mean, generator).where(censored, change)
    if comparable:  # they share no calendar, and are wild at some ages and calm at others
        return change, weights
    kept = episode_weights(found, [change - mean, change - pairs.naive], folds.training, gap)
    # In its first cycle, large errors are no episode, but what a new series has.
    first_cycle = schema.seasons[0].period if schema.seasons else gap
    young = pairs.ages.origin[:, None] < first_cycle
    return change, weights * kept.maximum(_YOUNG_WEIGHT * young)


def _drawn_within(outcomes: Outcomes, mean: Tensor, errors: Tensor, generator: torch.Generator) -> Tensor:
    """A step of stochastic EM: each change drawn anew around `mean`, within its bounds."""
    mask = outcomes.mask
    std = ((errors * mask).square().sum(0) / mask.sum(0).clamp(min=1)).sqrt().clamp(min=1e-3)
    shares = torch.rand(mean.shape, generator=generator)
    return mean + std * distributions.score_between(
        (outcomes.least - mean) / std, (outcomes.most - mean) / std, shares
    )


@contextmanager
def _on_host(components: Components) -> Iterator[None]:
    """All but the networks go to where the training pairs are kept."""
    networks = (components.networks, components.averaged)
    parts = nn.ModuleList(part for part in components.children() if part not in networks).cpu()
    try:
        yield
    finally:
        parts.to(components.updates.device)
