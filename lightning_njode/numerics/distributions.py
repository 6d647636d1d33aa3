"""Distributions as rising functions of a standard normal variable Z.

The function is piecewise linear through `knots` [..., K], which are the quantiles at `LEVELS`, and it carries on
straight beyond the outer two. That is enough for skew, heavy tails and several modes, and quantiles cannot cross.
Two knots are the values at Z = 0 and Z = 1, and make a normal distribution.
"""

import math
from functools import cache
from statistics import NormalDist

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

_LOWER = (0.001, 0.01, 0.025, 0.05, 0.1, 0.2, 0.3, 0.4)
LEVELS = (*_LOWER, 0.5, *(1 - level for level in reversed(_LOWER)))
SCORES = tuple(map(NormalDist().inv_cdf, LEVELS))
LOG_SLOPES = (-10, 6)  # the least and the most log slope that `quantiles_from_slopes` gives a piece


def from_normal(knots: Tensor, z: Tensor) -> Tensor:
    """The values at the normal scores `z` [..., M]."""
    scores = _scores(knots)
    piece = torch.bucketize(z.contiguous(), scores[1:-1])
    pieces, slopes = piece.expand(*knots.shape[:-1], -1), knots.diff() / scores.diff()
    return knots.gather(-1, pieces).addcmul(slopes.gather(-1, pieces), z - scores[piece])


def to_normal(knots: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The normal score of `x` [...], and the function's slope there."""
    scores = _scores(knots)
    # Counting in bytes saves a copy of eight times the size.
    piece = (knots[..., 1:-1] <= x[..., None]).sum(-1, keepdim=True, dtype=torch.uint8).long()
    start, end, piece = knots.gather(-1, piece)[..., 0], knots.gather(-1, piece + 1)[..., 0], piece[..., 0]
    slope = ((end - start) / scores.diff()[piece]).clamp(min=torch.finfo(knots.dtype).tiny)
    return scores[piece] + (x - start) / slope, slope


def moments(knots: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance, exactly."""
    middle, rises = knots[..., knots.shape[-1] // 2], knots.diff()
    means, covariances = (torch.from_numpy(own).to(knots) for own in moments_of_rises(knots.shape[-1]))
    return middle + rises @ means, ((rises @ covariances) * rises).sum(-1).clamp(min=0)


@cache
def moments_of_rises(knots: int) -> tuple[np.ndarray, np.ndarray]:
    """The function is the middle knot plus each piece's rise times a ramp in Z. These are the ramps' moments."""
    scores = np.array(SCORES if knots > 2 else (0.0, 1.0))
    inner, pieces = scores[1:-1], np.arange(knots - 1)
    density = np.exp(-(inner**2) / 2) / math.sqrt(2 * math.pi)
    # The integrals of 1, z and z^2 against the normal density, over each piece.
    mass = np.diff(ndtr(inner), prepend=0, append=1)
    first, second = -np.diff(np.pad(density, 1)), mass - np.diff(np.pad(inner * density, 1))
    # Ramp i is start[i, j] + slope[i, j] * z on piece j.
    slope = np.diag(1 / np.diff(scores))
    start = (pieces[:, None] < pieces) * 1.0 - (pieces < knots // 2)[:, None] - slope * scores[:-1]
    means, cross = start @ mass + slope @ first, start * first @ slope
    return means, start * mass @ start.T + cross + cross.T + slope * second @ slope - np.outer(means, means)


def log_normal_mass(low: Tensor, high: Tensor) -> Tensor:
    """log P(low < Z < high), accurate in both tails. Either end may be infinite."""
    flip = low + high > 0
    low, high = torch.where(flip, -high, low), torch.where(flip, -low, high)
    upper = torch.special.log_ndtr(high.clamp(-1e4, 1e4))
    return upper + torch.log(
        -torch.expm1((torch.special.log_ndtr(low.clamp(-2e4, 1e4)) - upper).clamp(max=-1e-12))
    )


def _scores(knots: Tensor) -> Tensor:
    return knots.new_tensor(SCORES if knots.shape[-1] > 2 else (0.0, 1.0))


def quantiles_from_slopes(raw: Tensor) -> Tensor:
    """Any numbers [..., levels] as rising knots. Zeros give the standard normal's."""
    middle = len(LEVELS) // 2
    rises = (
        _scores(raw).diff()
        * torch.cat([raw[..., :middle], raw[..., middle + 1 :]], -1).clamp(*LOG_SLOPES).exp()
    )
    heights = torch.nn.functional.pad(rises.cumsum(-1), (1, 0))
    return heights - heights[..., middle, None] + raw[..., middle, None]


def quantile_loss(knots: Tensor, x: Tensor) -> Tensor:
    """The pinball losses of `x` [...], which are least at the true quantiles. Each level has about the same pull."""
    misses = x[..., None] - knots
    scores = _scores(misses)
    pulls = pulls_at(scores)
    return misses @ (torch.special.ndtr(scores) * pulls) + misses.neg().relu() @ pulls


def pulls_at(scores: Tensor) -> Tensor:
    """The weights in `quantile_loss`."""
    return (scores**2 / 4).exp() / len(scores)


def score_between(low: Tensor, high: Tensor, share: Tensor) -> Tensor:
    """The quantile `share` of Z, given that it lies between `low` and `high`."""
    flip = low + high > 0
    start, end = (
        torch.special.ndtr(z.double()) for z in (torch.where(flip, -high, low), torch.where(flip, -low, high))
    )
    z = torch.special.ndtri(start + share * (end - start)).to(low)
    return torch.where(flip, -z, z).clamp(-40, 40).clamp(low, high)
