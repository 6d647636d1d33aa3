"""Finding and fitting the planned covariates that only began to vary late."""

import torch

from lightning_njode.core import SeriesSet, just_before
from lightning_njode.features import Running, Settings, covariates_of, model_zero
from lightning_njode.models.anchored.config import Config
from lightning_njode.models.anchored.training.pairs import chunks
from lightning_njode.models.stacking.folds import earliest_cut, everything


def fit_late_covariates(
    settings: Settings, splits: dict[str, SeriesSet], checked: int, config: Config
) -> None:
    """For a split by time, in which `checked` members hold out a fold."""
    parts = []
    for batch in chunks(everything(splits), torch.Generator().manual_seed(0), config.pairs.most_rows):
        batch = settings.schema.scale(batch, torch.float64)
        planned = covariates_of(Running(None), settings, batch).planned_at(just_before(batch.times))
        rows = batch.mask.any(-1) & ~planned.isnan().any(-1)
        assert batch.ids is not None
        series = batch.ids[rows.nonzero()[:, 0]]
        parts.append((series, batch.times[rows], planned[rows], batch.values[rows], batch.mask[rows]))
    series, times, planned, values, mask = map(torch.cat, zip(*parts, strict=True))
    training = times <= splits["val"].static["scored_after"].min()
    if not training.any():
        return
    untested = times <= splits["test"].static["scored_after"].min()
    late, zero = settings.late_covariates, model_zero(settings.schema, values)
    late.find(planned, times <= earliest_cut(times[training], checked, config.folds))
    if not late.late.any():
        return
    for i, proportional in enumerate(settings.step_scale.proportional.tolist()):
        rows = mask[:, i] & ((values[:, i] > zero[i]) | (not proportional))
        x = (values[rows, i] - zero[i]).log() if proportional else values[rows, i]
        within = series[rows].diff() == 0
        moves, steps = planned[rows].diff(dim=0)[within], x.diff()[within]
        late.fit(i, moves, steps, untested[rows][1:][within], config.summaries.late_penalty)
