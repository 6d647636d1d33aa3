"""All that is solved when a fit starts. It depends on the data alone, so every rank and a resumed run find the same."""

from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from lightning_njode.core import UNKNOWN, Batch, Schema, SeriesSet, Tensors, measured, require
from lightning_njode.features import usual_gap
from lightning_njode.models.outcomes.likelihood import Hazards, Observed
from lightning_njode.models.outcomes.parts import Parts, ScoredLandmarks
from lightning_njode.models.outcomes.recurrence import next_outcomes
from lightning_njode.models.outcomes.summaries import Summaries
from lightning_njode.models.outcomes.training.blend import HeldOut
from lightning_njode.models.outcomes.training.censoring import Censoring
from lightning_njode.models.outcomes.training.event_grid import with_events_spread
from lightning_njode.models.outcomes.training.examples import read_at, read_each
from lightning_njode.models.outcomes.training.landmarks import Ages, Landmarks, draw_landmarks, scored_ages
from lightning_njode.models.outcomes.training.loss import Examples
from lightning_njode.models.outcomes.training.regression import Regression
from lightning_njode.models.outcomes.training.shapes import MOST_LANDMARKS, HeldOutShapes
from lightning_njode.models.stacking.folds import TEST, Folds, everything, make_folds, parts_of

_MOST_LANDMARKS = 50_000
_LANDMARKS_PER_SERIES = 3  # where series are so many that there would be fewer
_FEWEST_FOLDS = 5
_SHORTEST_DURATION = 4  # usual gaps
_FEWEST_ROWS = 4  # of a usual series, for it to have a shape
_SHORT_RECORD = 0.05  # a quantile


@dataclass(frozen=True)
class FitState:
    examples: Examples  # on the CPU
    held_out: HeldOut
    shapes: HeldOutShapes | None
    validation: dict[tuple[int, ...], ScoredLandmarks] = field(default_factory=dict)  # by the ids of a batch


@dataclass
class Following(Tensors):
    label: Tensor
    ends: Tensor


@torch.no_grad()
def start_fit(parts: Parts, schema: Schema, splits: dict[str, SeriesSet], first_time: bool) -> FitState:
    """Scales are fitted only the `first_time`, since trained networks depend on them."""
    data, usual, paths = everything(splits), Ages(splits["train"]), parts.paths
    horizon = schema.horizon if isinstance(parts.likelihood, Hazards) else None
    assert schema.outcome is not None
    if horizon is not None and not schema.outcome.recurring:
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

    summary, later = read_at(data, landmarks, partial(Summaries, schema, parts.scales), device)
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
    of_series = _folds(sets, ids, paths.checked, paths.checked + 1)
    shapes = _fit_shapes(parts, schema, data, usual, landmarks, observed, of_series)
    return FitState(examples, HeldOut(paths, inputs, observed, folds.checks), shapes)


def _fit_shapes(
    parts: Parts,
    schema: Schema,
    data: SeriesSet,
    usual: Ages,
    landmarks: Landmarks,
    observed: Observed,
    folds: Folds,
) -> HeldOutShapes | None:
    """For classes at the series' last rows, and for events at a sample of the `landmarks`. `folds` are of series."""
    shapes, device, generator = parts.shapes, parts.paths.blend.device, torch.Generator().manual_seed(0)
    if isinstance(parts.likelihood, Hazards):
        chosen = torch.randperm(len(landmarks.times), generator=generator)[:MOST_LANDMARKS].sort().values
        share = len(chosen) / len(landmarks.times)  # so that each event still counts about once
        landmarks, observed = landmarks[chosen], observed[chosen.to(device)].map(lambda own: own / share)
    else:
        labelled, ages = (data.static["label"] != UNKNOWN).nonzero()[:, 0], Ages(data)
        chosen = labelled[torch.randperm(len(labelled), generator=generator)[:MOST_LANDMARKS]].sort().values
        landmarks = Landmarks(chosen, ages.times[ages.last_rows[chosen]], torch.ones(len(chosen)))
        observed = parts.likelihood.observed(data.static["label"][chosen].to(device), landmarks.times)
        shapes.usual_age.fill_(usual.durations.quantile(_SHORT_RECORD))
    lengths = usual.owner.bincount()
    if lengths.median() >= _FEWEST_ROWS:
        shapes.size_for(lengths)
        inputs = read_each(
            data,
            landmarks,
            lambda batch, times, wanted: parts.inputs(parts.scan(schema, batch), times, wanted),
            device,
        )
        held_out = HeldOutShapes(
            parts, inputs, observed, folds[landmarks.series].to(device), landmarks.series
        )
        if len(held_out.used) > 1:
            held_out.weigh(parts)
            return held_out
    shapes.rows.zero_()
    return None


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
    outcome, horizon = schema.outcome, schema.horizon or 1.0
    assert outcome is not None

    def following(batch: Batch, times: Tensor, wanted: Tensor) -> Following:
        return Following(*(own[wanted] for own in next_outcomes(outcome, batch, times)))

    own = read_each(data, landmarks, following, torch.device("cpu"))
    observed = likelihood.observed(own.label.to(device), ((own.ends - landmarks.times) / horizon).to(device))
    if outcome.events and not outcome.recurring:
        assert isinstance(likelihood, Hazards)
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
        likelihood.fit_base(likelihood.observed(label[untested].to(device), own.ends))
    return observed
