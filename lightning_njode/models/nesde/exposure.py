"""Telling drug levels from other measurements, by how they follow the doses and controls."""

from collections.abc import Iterator

import torch
from torch import Tensor

from lightning_njode.core import Batch, Schema, SeriesSet
from lightning_njode.numerics import accumulate, forward_fill, previous

_MOST_SERIES, _MOST_ROWS = 200, 500
_RATES = torch.logspace(-2, 2, 13, dtype=torch.float64, device="cpu")  # per unit of model time
_BASELINE_GAIN = 1.3  # a baseline that cuts the squared error by this factor is taken to be real


def find_drug_levels(train: SeriesSet, schema: Schema) -> list[str]:
    """The channels that, within a series, are in proportion to the exposure to some drug.

    That must fit them better than a constant does, and nearly as well as it does on top of a baseline.
    """
    batch = train[range(0, len(train), -(-len(train) // _MOST_SERIES))]
    values, mask, found = batch.values[:, :_MOST_ROWS].double(), batch.mask[:, :_MOST_ROWS], []
    for exposures in _exposures(batch, schema.time_unit):
        for channel, y, seen in zip(schema.channels, values.unbind(-1), mask.unbind(-1), strict=True):
            if not channel.log and _is_proportional(y.where(seen, 0), seen.double(), exposures):
                found.append(channel.name)
    return [name for name in schema.names["channels"] if name in found]


def _exposures(batch: Batch, time_unit: float) -> Iterator[Tensor]:
    """For each drug, the amount on arrival at each row, [B, L, curves], for many rates of removal and uptake."""
    times = batch.times[:, :_MOST_ROWS] / time_unit
    decay = (-_RATES * times.diff(dim=1, prepend=times[:, :1])[..., None]).exp()
    none, (slow, fast) = torch.zeros_like(times[:, 0]), torch.triu_indices(len(_RATES), len(_RATES), 1)
    for drugs, held in ((batch.dose, False), (batch.control, True)):
        for given in () if drugs is None else drugs[:, :_MOST_ROWS].double().unbind(-1):
            if not (given < 0).any():
                amount = forward_fill(given, ~given.isnan(), none) if held else given.nan_to_num()
                added = previous(amount, none)[..., None] * ((1 - decay) / _RATES if held else decay)
                amounts = accumulate(added, torch.zeros_like(added[:, 0]), decay)
                yield torch.cat([amounts, amounts[..., slow] - amounts[..., fast]], -1)


def _is_proportional(y: Tensor, seen: Tensor, exposures: Tensor) -> bool:
    """`y` [B, L] is zero where it was not `seen`. Each series has a factor of its own, and all share a baseline."""
    curves = torch.nn.functional.normalize(exposures * seen[..., None], dim=1)
    left, flat = (x[..., None] - curves * (x[:, None] @ curves) for x in (y, seen))
    plain, overlap = left.square().sum((0, 1)), (left * flat).sum((0, 1)).clamp(min=0)
    with_baseline = plain - overlap**2 / flat.square().sum((0, 1)).clamp(min=1e-12)
    constant = ((y - y.sum(1, True) / seen.sum(1, True).clamp(min=1)) ** 2 * seen).sum()
    positive = y.min() > -0.05 * y.max()  # but for an assay's noise
    return bool(positive and plain.min() < min(constant, _BASELINE_GAIN * with_baseline.min()))
