"""Which other channels tell most about each one. A fixed number keeps a cell's cost free of the table's width."""

import torch
from torch import Tensor

from lightning_njode.core import Batch, Schema
from lightning_njode.features import model_zero
from lightning_njode.models.smoother.neighbours import Neighbours

_PRIOR_ROWS = 30  # a correlation from this many rows counts half
_LEVEL_WEIGHT = 0.5  # beside that of the steps


def choose_partners(batch: Batch, schema: Schema, count: int) -> Tensor:
    """[D, count], by the correlation of the channels' departures from the straight line, and of their levels."""
    x = schema.scale(batch, torch.float64).values
    cells = Neighbours(batch.times, x, batch.mask, model_zero(schema, x)).cells(batch.times)
    surprised = batch.mask & (cells.averaged > 1)
    steps = _correlations(x - cells.line, surprised, surprised)
    levels = _correlations(cells.filled, batch.mask, cells.averaged > 0)
    scores = (steps + _LEVEL_WEIGHT * levels).where(schema.per_channel("fed", batch.mask), -1)
    return scores.fill_diagonal_(-2).topk(count).indices


def _correlations(x: Tensor, own: Tensor, others: Tensor) -> Tensor:
    """|rank correlation| [D, D] between a channel's `own` entries of `x` and the `others` in their rows."""
    x, own, others = (part.flatten(0, 1) for part in (x, own, others))
    ordered = x.where(others, torch.inf).T.contiguous().sort().values
    ranks = sum(torch.searchsorted(ordered, x.T.contiguous(), right=right) for right in (False, True))
    centred = torch.as_tensor(ranks).T.to(x) / others.sum(0).clamp(min=1) - 1
    a, b, own, others = centred * own, centred * others, own.to(x), others.to(x)
    rows = own.T @ others
    norms = ((a.square().T @ others) * (own.T @ b.square())).sqrt().clamp(min=1e-12)
    return (a.T @ b).abs() / norms * rows / (rows + _PRIOR_ROWS)
