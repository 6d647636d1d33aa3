"""Keeps a forecast near the simple one, as far as that has been working on the series."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_njode.models.anchored.features.pairs import Pairs

# How many of the simple forecast's errors a forecast may depart from it, and the share by which that must lower the
# held-out error to be chosen.
_TOLERANCES = {1.0: 0.05, 1.5: 0.03, 2.5: 0.01, 4.0: 0.0, 8.0: 0.002, torch.inf: 0.01}
_FEW_VALUES = 30.0  # this over the square of the number of held-out values speaks for the stricter ones
SPREAD_ALLOWANCE = 1.5
NOVELTY = 0.35  # at which a forecast may depart by one error at most
MOST_WIDENING = 3.0
LARGE_JUMP = 4  # units


def bound(error: Tensor, tolerance: Tensor | float, novelty: Tensor, allowance: Tensor) -> Tensor:
    """How far a forecast may depart from the simple one, whose likely `error` is given.

    What was learnt counts for less in a history that is unlike those of training.
    """
    return error / (1 / tolerance + (novelty / NOVELTY) ** 2) + allowance


def kept_near(change: Tensor, naive: Tensor, bound: Tensor) -> Tensor:
    """`naive + d / sqrt(1 + (d / bound)^4)`: a small departure d is kept, and one far past the bound is dropped."""
    departure = change - naive
    return naive + departure / (1 + (departure / bound) ** 4).sqrt()


def narrowing(scale: Tensor, bound: Tensor) -> Tensor:
    """A factor for the errors' `scale`, since a forecast that is kept so near cannot err by much more."""
    return (1 + (scale / (SPREAD_ALLOWANCE * bound)) ** 4) ** -0.25


def widening(pairs: Pairs, novelty: Tensor, learnt: Tensor) -> Tensor:
    """A factor for the spread, [N, D]. A large pending jump doubles it, and so does a recent shift.

    Training has shown what follows those up to the sizes `learnt` [D, 2].
    """
    sizes = torch.stack([pairs.pending, pairs.recent_shift], -1).abs()
    unknown = ((sizes - learnt) / LARGE_JUMP).clamp(0, 1).sum(-1)
    return (1 + novelty + unknown).clamp(max=MOST_WIDENING)


def best_tolerance(error_with: Callable[[float], Tensor], values: int) -> float:
    """From the held-out squared error with each, on so many distinct `values`."""

    def handicapped(tolerance: float) -> float:
        laxness = 1 - 1 / tolerance
        return float(error_with(tolerance)) * (1 + _TOLERANCES[tolerance] + laxness * _FEW_VALUES / values**2)

    return min(_TOLERANCES, key=handicapped)
