"""How large a channel's steps are at a given level, and what else is measured once on the training series."""

import torch
from torch import Tensor, nn

from lightning_njode.core import Schema, SeriesSet

_STRETCH = 24  # measurements that count as one sample of a level and its steps


class Units(nn.Module):
    """A step at the distance `size` from zero is about `step * (size / typical_size) ** power`, in model units.

    So a series that is a thousand times smaller than the others gets a fitting unit from its first value on.
    """

    step: Tensor  # [D], like the next four
    power: Tensor
    typical_size: Tensor
    least_size: Tensor
    non_negative: Tensor

    def __init__(self, schema: Schema) -> None:
        super().__init__()
        starts = {"step": 1.0, "power": 0.0, "typical_size": 1.0, "least_size": 1.0}
        for name, value in starts.items():
            self.register_buffer(name, torch.full((len(schema.channels),), value))
        self.register_buffer("non_negative", torch.zeros(len(schema.channels), dtype=torch.bool))

    def of_size(self, size: Tensor) -> Tensor:
        """`size` is [..., D]. A series that has only been zero has not shown its size."""
        size = size.maximum(self.least_size).where(size > 1e-9 * self.least_size, self.typical_size)
        return self.step * (size / self.typical_size) ** self.power

    def fit(self, data: SeriesSet, schema: Schema) -> None:
        owner, values, mask = data.history.series(), data.column("values"), data.column("mask")
        for i, channel in enumerate(schema.channels):
            raw, series = values[mask[:, i], i].double(), owner[mask[:, i]]
            x = (raw.log() if channel.log else raw) / channel.scale
            within = series.diff() == 0
            self.non_negative[i] = bool(len(raw)) and not channel.log and bool((raw >= 0).all())
            stretch = (
                series[1:] + torch.arange(len(within)) // _STRETCH * (len(x) > 4 * _STRETCH * len(data))
            )[within]
            counts = stretch.bincount()
            squares, sizes = (
                stretch.bincount(part[within]) / counts for part in (x.diff() ** 2, x[1:].abs())
            )
            moving = (counts > 0) & (squares > 1e-20) & (sizes > 0)
            if not moving.any():
                self.step[i] = 1e-3
                continue
            steps, sizes = squares[moving].log() / 2, sizes[moving].log()
            spread = sizes - sizes.mean()
            power = ((spread * steps).sum() / (spread.square().sum() + 0.05)).clamp(0, 1) * (not channel.log)
            self.power[i], self.step[i] = (
                power,
                (steps.mean() + (steps - power * spread).var(correction=0) / 2).exp(),
            )
            self.typical_size[i], self.least_size[i] = sizes.mean().exp(), sizes.min().exp() / 2
