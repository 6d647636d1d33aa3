"""All that is solved when a fit starts. It depends on the data alone, so every rank and a resumed run find the same."""

from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from lightning_njode.core import Batch, Schema, SeriesSet, measured, require
from lightning_njode.features import usual_gap
from lightning_njode.models.outcomes.likelihood import Hazards, Observed
from lightning_njode.models.outcomes.parts import Parts, ScoredLandmarks
from lightning_njode.models.outcomes.summaries import Summaries
from lightning_njode.models.outcomes.training.blend import HeldOut
from lightning_njode.models.outcomes.training.censoring import Censoring
from lightning_njode.models.outcomes.training.event_grid import with_events_spread
from lightning_njode.models.outcomes.training.examples import read_at
from lightning_njode.models.outcomes.training.landmarks import Ages, Landmarks, draw_landmarks, scored_ages
from lightning_njode.models.outcomes.training.loss import Examples
from lightning_njode.models.outcomes.training.regression import Regression
from lightning_njode.models.stacking.folds import TEST, Folds, everything, make_folds, parts_of

_MOST_LANDMARKS = 50_000
_LANDMARKS_PER_SERIES = 3  # where series are so many that there would be fewer
_FEWEST_FOLDS = 5
_SHORTEST_DURATION = 4  # usual gaps


@dataclass(frozen=True)
class FitState:
    examples: Examples  # on the CPU
    held_out: HeldOut
    validation: dict[tuple[int, ...], ScoredLandmarks] = field(default_factory=dict)  # by the ids of a batch


@torch.no_grad()
def start_fit(parts: Parts, schema: Schema, splits: dict[str, SeriesSet], first_time: bool) -> FitState:
    """Scales are fitted only the `first_time`, since trained networks depend on them."""
    data, usual, paths = everything(splits), Ages(splits["train"]), parts.paths
    horizon = schema.horizon if isinstance(parts.likelihood, Hazards) else None
    if horizon is not None:
        data = with_events_spread(data)
    if first_time:
        _fit_scales(parts, schema, splits["train"], usual)
    if horizon is not None:
        parts.scored_ages[:] = scored_ages(usual, horizon)

    landmarks = draw_landmarks(data, usual, horizon, max(_MOST_LANDMARKS, _LANDMARKS_PER_SERIES * len(data)))
    ids, device = data.static["ids"], paths.blend.device
    sets = parts_of(splits, ids, usual.ends.new_zeros(len(ids)))
    folds = _folds(sets, ids, paths.checked, paths.networks.members)[landmarks.series].to(device)
    observed = _observed(parts, schema, data, landmarks, sets != TEST)

    summary, later = read_at(data, landmarks, partial(Summaries, schema, parts.scales))
    if first_time:
        parts.standardiser.fit(summary[folds.training])
    inputs = parts.standardiser(summary)
    del summary

    linear = Folds(folds.learns[:, : paths.checked + 1], folds.checks[:, : paths.checked + 1])
    solutions = Regression(parts.likelihood, inputs, observed, linear).search(parts.standardiser.last_values)
    for path, solution in zip((paths.last_values, paths.linear), solutions, strict=True):
        path.weights[:], path.bias[:] = solution.weights, solution.bias

    curvature = parts.likelihood.curvature(observed[folds.training])[:, 0].sum().clamp(min=1)
    scaled = observed.map(lambda tensor: tensor * folds.training.sum() / curvature)
    examples = Examples(inputs, scaled, later, folds.learns).to("cpu")
    return FitState(examples, HeldOut(paths, inputs, observed, folds.checks))


def _folds(sets: Tensor, ids: Tensor, checked: int, members: int) -> Folds:
    """Of the series. Few members leave some folds unused, since large ones would leave them little to learn from."""
    count = max(checked, _FEWEST_FOLDS)
    folds = make_folds(sets, ids, sets, count, members - checked, by_time=False)
    used = [*range(checked), *range(count, count + members - checked)]
    return folds.map(lambda columns: columns[:, used])


def _fit_scales(parts: Parts, schema: Schema, train: SeriesSet, ages: Ages) -> None:
    parts.scales.duration.fill_(max(float(ages.durations.median()), _SHORTEST_DURATION * usual_gap(schema)))
    for i, channel in enumerate(schema.channels):
        values = torch.from_numpy(measured(train, i)[0])[None, :, None]
        own = Batch(torch.zeros_like(values[..., 0]).double(), values, torch.ones_like(values).bool())
        parts.scales.scores.fit(i, Schema((channel,)).scale(own, torch.float64).values.flatten())


def _observed(
    parts: Parts, schema: Schema, data: SeriesSet, landmarks: Landmarks, untested: Tensor
) -> Observed:
    """Also fits the base rate. Weights are such that each series, or each event, counts once on average."""
    likelihood, label, device = parts.likelihood, data.static["label"], parts.paths.blend.device
    own, horizon = label[landmarks.series].to(device), schema.horizon or 1.0
    ends = data.static.get("event_time", landmarks.times.new_zeros(len(data)))
    observed = likelihood.observed(own, ((ends[landmarks.series] - landmarks.times) / horizon).to(device))
    if isinstance(likelihood, Hazards):
        censoring = Censoring(data, untested, partial(Summaries, schema, parts.scales))
        observed = censoring.weighted(observed, landmarks, likelihood, horizon)
    observed = observed.weighted(landmarks.weights[:, None].to(observed.counts))

    fitted = untested[landmarks.series]
    counts = observed.counts.sum((1, 2)).cpu() * fitted
    require(
        counts.any(),
        "No training series has its event after its first row and within eight horizons of a row. Lengthen the "
        "horizon, or check event_time_column.",
    )
    once = len(landmarks.series[counts > 0].unique()) / float(counts.sum())
    observed = observed.map(lambda tensor: tensor * once)
    if isinstance(likelihood, Hazards):
        likelihood.fit_base(observed[fitted])
    else:  # the share of the series, and not of the landmarks, of which long series have more
        likelihood.fit_base(likelihood.observed(label[untested].to(device), ends[untested]))
    return observed
