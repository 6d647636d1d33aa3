"""Doubted values in a batch: a forecaster is not fed them, but they are scored.

`Batch.doubt` holds two flags for each value: whether it was doubted on arrival, and whether it still is once the
channel's next value has come. The mask leaves out those that still are.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lightning_njode.core.batch import Batch
from lightning_njode.core.series import SeriesSet

_ON_ARRIVAL, _STILL = 1, 2


def flags(on_arrival: np.ndarray, still: np.ndarray) -> np.ndarray:
    return _ON_ARRIVAL * on_arrival + _STILL * still


def as_measured(batch: Batch) -> Batch:
    """With every doubted value believed."""
    if batch.doubt is None:
        return batch
    return replace(batch, mask=batch.mask | (batch.doubt > 0), doubt=None)


def series_as_measured(data: SeriesSet) -> SeriesSet:
    columns = dict(data.history.columns)
    if "doubt" not in columns:
        return data
    columns["mask"] = columns["mask"] | (columns.pop("doubt") > 0)
    return replace(data, history=replace(data.history, columns=columns))


def overturned(batch: Batch, origins: Tensor) -> Tensor:
    """[B, Q, D]: whether a channel's last value up to `origins` [B, Q] had another verdict then than it has now."""
    assert batch.doubt is not None
    changed = (batch.doubt == _ON_ARRIVAL) | (batch.doubt == _STILL)
    marks = replace(as_measured(batch), values=changed.to(batch.values))
    return marks.last_values(origins, batch.values.new_zeros(batch.values.shape[-1])) > 0


def as_judged_at(batch: Batch, origins: Tensor) -> Batch:
    """The history, with the verdicts that stood at each series' entry of `origins` [B]."""
    assert batch.doubt is not None
    seen = as_measured(batch).mask & (batch.times <= origins[:, None])[..., None]
    last = seen & (seen.flip(1).cumsum(1).flip(1) == 1)
    return replace(batch, mask=torch.where(last, batch.doubt & _ON_ARRIVAL == 0, batch.mask)).history()
