"""Fourier terms of the seasons."""

import math

import torch
from torch import Tensor

from lightning_njode.core import Season

_MOST_ORDERS = 4


def orders_of(season: Season) -> int:
    return min(_MOST_ORDERS, season.bins // 2)


def harmonics(seasons: tuple[Season, ...], times: Tensor) -> Tensor:
    """The sines and then the cosines at `times` [N], [N, harmonics]."""
    parts = [times.new_zeros(len(times), 0)]
    for season in seasons:
        orders = torch.arange(1, orders_of(season) + 1, device=times.device)
        parts.append(2 * math.pi * orders * season.phase(times)[:, None])
    angles = torch.cat(parts, -1)
    return torch.cat([angles.sin(), angles.cos()], -1)
