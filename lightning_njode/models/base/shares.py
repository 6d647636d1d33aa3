"""Weights that make a squared error in model units proportional to the data set's score."""

from torch import Tensor

from lightning_njode.core import Schema


def shares(entries: Tensor, series: Tensor, size: int, schema: Schema) -> Tensor:
    """What each of `entries` [N, D] counts for in the data set's score. The rows belong to `size` `series` [N]."""
    units = schema.per_channel("scale", entries) ** 2 * schema.per_channel("scored", entries)
    weights = entries * units / units.mean()
    if schema.averaging == "entry":
        return weights / entries.sum().clamp(min=1)
    if schema.averaging == "channel":
        return weights / (len(units) * entries.sum(0).clamp(min=1))
    counts = entries.new_zeros(size, len(units)).index_add(0, series, entries)
    counts = counts.sum(-1, keepdim=True) if schema.averaging == "series" else counts
    return weights / (counts.numel() * counts.clamp(min=1)[series])
