"""The few origins at which a slow model can be scored within a fit."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from lightning import Trainer

from lightning_njode.core import Batch, Schema, SeriesSet, Targets, just_before
from lightning_njode.features import raw_known
from lightning_njode.models.pretrained.zero_shot import CONTEXT, PATCH

_TOKENS = 2500  # for one set. Chronos-2 takes about five seconds for them on two cores
_FEWEST_ORIGINS = 8
_MOST_SERIES, _MOST_ROWS = 250, 50_000  # of the validation set, among which origins are chosen


def validation_batch(splits: dict[str, SeriesSet]) -> Batch:
    data = splits["val"].in_windows(_MOST_ROWS, _MOST_ROWS)
    order = torch.randperm(len(data), generator=torch.Generator().manual_seed(0))
    lengths = data.history.lengths[order].cummax(0).values
    count = int((lengths * torch.arange(1, len(data) + 1) <= _MOST_SERIES * CONTEXT).sum())
    return data[order[: min(count, _MOST_SERIES)]]


def for_scoring(trainer: Trainer | None, batch: Batch, targets: Targets, schema: Schema) -> Targets:
    """The batches of a validation or a test share the time. Any other use gets every origin."""
    if trainer is None or not (trainer.validating or trainer.testing or trainer.sanity_checking):
        return targets
    batches = trainer.num_test_batches if trainer.testing else trainer.num_val_batches
    return from_few_origins(batch, targets, schema, 1 / max(sum(batches), 1))


def from_few_origins(batch: Batch, targets: Targets, schema: Schema, share: float = 1.0) -> Targets:
    """A sample of the origins, for a `share` of the time. Those with a long past and many targets are likelier.

    The other targets are masked, and their origins are moved to before the series, where a forecast costs nothing.
    """
    origins, wanted = targets.measured_until, targets.mask.any(-1)
    slots = torch.searchsorted(batch.times.contiguous(), origins.contiguous(), right=True)
    past = (
        torch.nn.functional.pad(batch.mask.any(-1).cumsum(1), (1, 0)).gather(1, slots)[wanted].cpu().numpy()
    )
    series = wanted.nonzero()[:, 0]
    ids = (series if batch.ids is None else batch.ids[series]).cpu().numpy()
    # A hash and no generator, so that the choice does not depend on how the series are batched.
    named = pd.DataFrame({"id": ids, "origin": origins[wanted].cpu().numpy()})
    keys = pd.util.hash_pandas_object(named, index=False).to_numpy()
    keys, first, of_target, counts = np.unique(keys, True, True, True)
    order = np.argsort(-np.log((keys + 0.5) / 2.0**64) / (counts * (past[first] + 1)))

    lines = len(schema.channels) + raw_known(schema)
    tokens = lines * (np.minimum(past[first], CONTEXT) / PATCH + 3)
    affordable = int((tokens[order].cumsum() <= share * _TOKENS).sum())
    chosen = np.isin(of_target, order[: max(affordable, math.ceil(share * _FEWEST_ORIGINS))])
    kept = wanted.masked_scatter(wanted, torch.from_numpy(chosen).to(wanted.device))
    early = just_before(batch.times[:, :1])
    return replace(targets, mask=targets.mask & kept[..., None], origins=origins.where(kept, early))


def numbered(targets: Targets) -> torch.Tensor:
    """[B, Q], a number for each series' origin."""
    origins = targets.measured_until
    series = torch.arange(len(origins)).to(origins)[:, None].expand_as(origins)
    return (
        torch.stack([series, origins], -1)
        .flatten(0, 1)
        .unique(dim=0, return_inverse=True)[1]
        .view_as(origins)
    )
