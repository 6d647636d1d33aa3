"""Short random pieces of series, over which a Gaussian is a fair description."""

import torch
from torch import Tensor

from lightning_njode.core import Batch
from lightning_njode.numerics import forward_fill


def random_snippets(batch: Batch, rows: int) -> Batch:
    """Pieces of `rows` rows, about as many as would cover each series once."""
    length = batch.times.shape[1]
    if length <= rows:
        return batch
    position = torch.arange(length, device=batch.times.device)
    used = (batch.mask.any(-1) * (position + 1)).amax(1)
    series = torch.arange(len(batch), device=used.device).repeat_interleave(
        (used / rows).ceil().long().clamp(min=1)
    )
    starts = torch.rand(len(series), device=used.device) * (used[series] - rows + 1).clamp(min=1)
    index = series[:, None], starts.long()[:, None] + position[:rows]

    def held(signal: Tensor | None) -> Tensor | None:
        if signal is None or signal.ndim == 2:
            return None if signal is None else signal[series]
        return forward_fill(signal, ~signal.isnan(), signal[:, 0])[index]

    dose = None if batch.dose is None else batch.dose[index]
    return Batch(
        batch.times[index],
        batch.values[index],
        batch.mask[index],
        held(batch.control),
        dose,
        held(batch.context),
        known=None if batch.known is None else batch.known[index],
        scored_after=None if batch.scored_after is None else batch.scored_after[series],
    )
