"""The start of a fit: collect the pairs, divide them into folds, and fit all that needs no gradient steps."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import torch

from lightning_njode.core import SeriesSet, Targets, require
from lightning_njode.models.anchored.components.blend import Components, Prepared
from lightning_njode.models.anchored.components.neural import Member
from lightning_njode.models.anchored.features.settings import Settings
from lightning_njode.models.anchored.horizon import usual_gap
from lightning_njode.models.anchored.training.comparability import are_comparable
from lightning_njode.models.anchored.training.direct_fit import as_batch, fit_directly
from lightning_njode.models.anchored.training.folds import FoldPlan, everything, is_by_time, parts_of
from lightning_njode.models.anchored.training.held_out import HeldOut
from lightning_njode.models.anchored.training.late_effects import fit_late_covariates
from lightning_njode.models.anchored.training.loss import PairBatch
from lightning_njode.models.anchored.training.pairs import collect
from lightning_njode.models.anchored.training.pool import Pool

_FEW_SERIES, _FEW_ROWS = 200, 20_000  # more of either guard against memorising as noise does
_BATCHES_BY_CHANNEL = 2  # in one, since few of its pairs measure any one channel
_ROWS_FOR_A_PAIR = 2  # that are scanned for a later sample


class FitState(NamedTuple):
    """What is kept for the length of a fit."""

    splits: dict[str, SeriesSet]
    pool: Pool
    relative_loss: bool
    held_out: HeldOut
    validation: dict[int, tuple[Targets, Prepared]]  # so that each batch is summarised only once


def start_fit(
    components: Components,
    settings: Settings,
    splits: dict[str, SeriesSet],
    member_counts: tuple[int, int],
    noise: float,
    batch_size: int,
    effort: float,
    first_time: bool,
) -> FitState:
    """`member_counts` are those that hold out a fold, and those that learn from everything."""
    data, by_time, schema = everything(splits), is_by_time(splits), settings.schema
    if first_time:
        settings.step_scale.fit(splits["train"], schema)
    if by_time and settings.robust and len(settings.late_covariates.late):
        fit_late_covariates(settings, splits, checked=member_counts[0])
        settings = replace(settings, tested_after=float(splits["test"].static["scored_after"].min()))
    found = collect(data, settings)
    parts = parts_of(splits, found.ids, found.times)
    plan = FoldPlan(parts, found.ids, found.times, *member_counts, by_time)
    folds = plan.folds(parts, found.ids, found.times)
    require(
        folds.training.any() and folds.checks.any(),
        "The training or the validation set has no two measurements within the horizon. Lengthen it, or give "
        "more data.",
    )
    comparable = not by_time and are_comparable(data, settings)
    components.time_scales.copy_(torch.tensor([settings.horizon, usual_gap(schema)]))
    rows = int(data.history.lengths.sum())
    small, by_channel = rows <= _FEW_ROWS, components.standardiser.by_channel
    # Networks that fit so readily also learn a calendar's shocks, which only a split by time shows to be useless.
    warm = first_time and by_time and not small and not by_channel
    pairs = fit_directly(components, found, folds, schema, comparable, small, first_time, warm)
    for network in components.networks:
        cast(Member, network).noise = noise * min(_FEW_SERIES / len(data), _FEW_ROWS / rows, 1) ** 0.5
    draw = partial(_fresh_pairs, components, settings, splits, plan, _ROWS_FOR_A_PAIR * len(pairs))
    # The networks would learn a smaller table's scales by heart. Comparable series are judged in one unit.
    relative = not small and not comparable and not by_channel
    batch_size *= _BATCHES_BY_CHANNEL if by_channel else 1
    return FitState(
        splits=splits,
        pool=Pool(pairs, draw, rows, batch_size, effort),
        relative_loss=relative,
        held_out=HeldOut(components, found, pairs, folds, by_time, relative),
        validation={},
    )


def _fresh_pairs(
    components: Components,
    settings: Settings,
    splits: dict[str, SeriesSet],
    plan: FoldPlan,
    rows: int,
    seed: int,
) -> PairBatch:
    """From a sample of so many `rows`."""
    found = collect(everything(splits), settings, seed, rows)
    folds = plan.folds(parts_of(splits, found.ids, found.times), found.ids, found.times)
    return as_batch(components, found, folds, settings.schema)
