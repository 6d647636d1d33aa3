"""The start of a fit: collect the pairs, divide them into folds, and fit all that needs no gradient steps."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_njode.core import SeriesSet, Targets, require
from lightning_njode.features import Settings
from lightning_njode.models.anchored.components.base import TrainingPairs
from lightning_njode.models.anchored.components.neural.loss import PairBatch
from lightning_njode.models.anchored.modes import Modes
from lightning_njode.models.anchored.output.feedback import Feedback
from lightning_njode.models.anchored.stack import Request, Stack
from lightning_njode.models.anchored.training.effects import fit_effects
from lightning_njode.models.anchored.training.held_out import HeldOut
from lightning_njode.models.anchored.training.late_effects import fit_late_covariates
from lightning_njode.models.anchored.training.pairs import Collected, collect
from lightning_njode.models.anchored.training.pool import Pool
from lightning_njode.models.anchored.training.targets import with_targets
from lightning_njode.models.anchored.training.trial import Trial
from lightning_njode.models.stacking.folds import FoldPlan, Folds, everything, is_by_time, parts_of


class FitState(NamedTuple):
    """What is kept for the length of a fit."""

    pool: Pool
    held_out: HeldOut
    trial: Trial | None
    validation: dict[
        int, tuple[Targets, Request, Feedback | None]
    ]  # so that each batch is summarised only once


@torch.no_grad()
def start_fit(
    stack: Stack,
    settings: Settings,
    splits: dict[str, SeriesSet],
    holding_out: int,
    batch_size: int,
    effort: float,
    first_time: bool,
) -> FitState:
    """The first members are `holding_out` a fold. Scales, which networks depend on, are fitted the `first_time`."""
    data, by_time, config = everything(splits), is_by_time(splits), stack.config
    settings = replace(settings, history_rows=max(own.history for own in stack.by_name.values()))
    if (pretrained := stack.pretrained) is not None:  # first, so that a failed download wastes no training
        pretrained.zero_shot.fit(splits["train"])
        pretrained.share *= pretrained.zero_shot.step > 0
    if first_time:
        stack.step_scale.fit(splits["train"], settings.schema)
    if by_time and len(stack.late_covariates.late):
        fit_late_covariates(settings, splits, holding_out, config)
    fit_effects(settings, splits, config)
    tested_after = float(splits["test"].static["scored_after"].min()) if by_time else math.inf
    settings = replace(settings, tested_after=tested_after)
    found = collect(data, settings, config.pairs)
    parts, others = parts_of(splits, found.ids, found.times), stack.structure.members - holding_out
    plan = FoldPlan(parts, found.ids, found.times, holding_out, others, by_time, config.folds)
    folds = plan.folds(parts, found.ids, found.times)
    require(
        folds.training.any() and folds.checks.any(),
        "The training or the validation set has no two measurements within the horizon. Lengthen it, or give "
        "more data.",
    )
    modes = Modes.of(data, by_time, first_time, settings, stack.structure, config.modes)
    pairs = _fit_components(stack, settings, found, folds, modes, first_time)
    rows = int(data.history.lengths.sum())
    draw = partial(
        _fresh_pairs, stack, settings, splits, plan, modes, config.pairs.rows_for_a_pair * len(found.ids)
    )
    pool = Pool(_as_batch(pairs), draw, rows, batch_size * modes.batch_factor, effort, config.pairs)
    trial = Trial(stack, pretrained, settings, splits) if pretrained and pretrained.zero_shot.step else None
    return FitState(pool, HeldOut(stack, found, pairs), trial, {})


def _fit_components(
    stack: Stack, settings: Settings, found: Collected, folds: Folds, modes: Modes, first_time: bool
) -> TrainingPairs:
    """The regression comes first, since its errors give the targets' weights and the unit of the networks."""
    preparation, ridge, outcomes = stack.preparation, stack.by_name["ridge"], found.outcomes
    training = folds.training.nonzero()[:, 0]
    sample = training[: stack.config.pairs.sample]
    preparation.comparable.fill_(modes.comparable)
    preparation.limits.fit(found.pairs[sample])
    preparation.limits.fit_lasting_share(
        found.pairs.pending[training], outcomes.change[training], outcomes.mask[training]
    )

    def fit_ridge(data: TrainingPairs) -> None:
        most = stack.config.pairs.fitted
        preparation.mean_curve.fit(data.inputs.pairs, data.change, data.weights > 0, folds.training, most)
        ridge.fit(data)

    def pilot(data: TrainingPairs) -> Tensor:
        fit_ridge(replace(data, folds=folds.map(lambda members: members[:, :1])))
        return data.change_from("ridge", 0)

    data = with_targets(stack, settings, found, folds, modes, pilot, stack.config.influence.censored_rounds)
    fit_ridge(data)
    some = data[sample]
    pairs, measured = some.inputs.pairs, some.weights > 0
    stack.cold_start.fit(pairs, some.change, measured, some.ids, settings, modes.comparable)
    if modes.comparable:
        oldest = found.pairs.ages.origin[training].max()
        stack.damped_trend.fit(pairs, preparation.mean_curve(pairs.ages.origin), oldest)
    if first_time:
        _fit_standardiser(stack, found, some, training)
        data = replace(data, inputs=stack.inputs(preparation(found.pairs), settings))
    for component in stack.by_name.values():
        if component is not ridge:
            component.fit(data)
    return data


def _fit_standardiser(stack: Stack, found: Collected, sample: TrainingPairs, training: Tensor) -> None:
    """The `sample` is the first of the `training` pairs."""
    preparation, standardiser, modes = stack.preparation, stack.preparation.standardiser, sample.modes
    standardiser.timed.fill_(modes.comparable)
    prepared = preparation(found.pairs[training], raw=True)
    standardiser.fit(prepared.raw_features, prepared.inputs)
    errors = (sample.change - sample.change_from("ridge", 0)) * sample.weights.sqrt()
    standardiser.fit_growth(sample.inputs.pairs, errors, sample.weights > 0)
    if modes.small:
        standardiser.withhold(*stack.config.inputs.withheld_if_small)
    if modes.warm_start:
        standardiser.fit_whitening(preparation(found.pairs[training[: len(sample.ids)]]).inputs)


@torch.no_grad()
def _fresh_pairs(
    stack: Stack,
    settings: Settings,
    splits: dict[str, SeriesSet],
    plan: FoldPlan,
    modes: Modes,
    rows: int,
    seed: int,
) -> PairBatch:
    """What the networks are to learn from a further sample of so many `rows`."""
    config = replace(stack.config.pairs, most_rows=rows)
    found = collect(everything(splits), replace(settings, history_rows=0), config, seed)
    folds = plan.folds(parts_of(splits, found.ids, found.times), found.ids, found.times)
    return _as_batch(
        with_targets(stack, settings, found, folds, modes, lambda data: data.change_from("ridge", 0))
    )


def _as_batch(data: TrainingPairs) -> PairBatch:
    return PairBatch(data.inputs.features, data.change, data.weights, data.folds.learns)
