"""Finding and fitting the planned covariates that only began to vary late."""

import torch

from lightning_njode.core import SeriesSet, just_before
from lightning_njode.models.anchored.features.running import Running
from lightning_njode.models.anchored.features.scale import model_zero
from lightning_njode.models.anchored.features.settings import Settings
from lightning_njode.models.anchored.features.summaries import covariates_of
from lightning_njode.models.anchored.training.folds import earliest_cut, everything
from lightning_njode.models.anchored.training.pairs import chunks


def fit_late_covariates(settings: Settings, splits: dict[str, SeriesSet], checked: int) -> None:
    """For a split by time, in which `checked` members hold out a fold."""
    parts = []
    for batch in chunks(everything(splits), torch.Generator().manual_seed(0)):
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
    device = late.late.device
    late.cpu().find(planned, times <= earliest_cut(times[training], checked))
    for i, proportional in enumerate(settings.step_scale.proportional.tolist() * bool(late.late.any())):
        rows = mask[:, i] & ((values[:, i] > zero[i]) | (not proportional))
        x = (values[rows, i] - zero[i]).log() if proportional else values[rows, i]
        within = series[rows].diff() == 0
        late.fit(i, planned[rows].diff(dim=0)[within], x.diff()[within], untested[rows][1:][within])
    late.to(device)
