"""The naive forecasts, which a model has to beat."""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_njode.core import Batch, Schema, Targets, just_before


def naive_forecasts(batch: Batch, targets: Targets, schema: Schema) -> dict[str, Tensor]:
    """`last_value` and, with a season, `seasonal_naive`, [B, Q, D].

    Without an earlier value they are the training mean, as they are for an output column, which no model sees.
    """
    batch = replace(batch, mask=batch.mask & schema.per_channel("fed", batch.mask))
    last = batch.last_values(targets.measured_until, schema.per_channel("mean", batch.values))
    if not schema.seasons:
        return {"last_value": last}
    return {"last_value": last, "seasonal_naive": schema.seasons[0].naive(batch, targets, last)}


def naive_scale(batch: Batch, schema: Schema) -> Tensor:
    """MASE's scale, [B, D]: the mean absolute change over one season or, failing that, over one row.

    It is taken from the rows before the scored ones. A series that is scored from its start has only those.
    """
    rows = Targets(just_before(batch.times), batch.values, batch.mask)
    missing = torch.full_like(batch.values, torch.nan)
    earlier = [batch.last_values(rows.times, missing.new_full(missing.shape[-1:], torch.nan))]
    if schema.seasons:
        earlier.append(schema.seasons[0].naive(batch, rows, missing))
    samples = [batch.mask]
    if batch.scored_after is not None:
        samples.append(batch.mask & (batch.times <= batch.scored_after[:, None])[..., None])
    scale = missing.sum(1)
    for sample in samples:  # each choice replaces the one before, where it has any change to average
        for values in earlier:
            mean = schema.difference(batch.values, values).abs().where(sample, torch.nan).nanmean(1)
            scale = scale.where(mean.isnan(), mean)
    return scale
