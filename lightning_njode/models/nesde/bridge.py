"""The filter by the compiled kernel: the change to the eigenbasis and back is all that stays in torch."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from lightning_njode.kernels import nesde as kernel
from lightning_njode.models.base import Timeline
from lightning_njode.models.nesde.hypernetwork import Dynamics
from lightning_njode.models.nesde.problem import Problem
from lightning_njode.numerics import gaussian


def summed_nll(problem: Problem, timeline: Timeline, dynamics: Dynamics) -> Tensor:
    system, _, _ = _in_eigenbasis(problem, dynamics, len(timeline))
    return kernel.summed_nll(system, _rows(problem, timeline))


def forecasts(problem: Problem, timeline: Timeline, dynamics: Dynamics, last: Tensor) -> tuple[Tensor, ...]:
    """The channels' means and variances, [N, D], and the final moments, which are in the regimes `last` [B]."""
    series, asymptote = len(timeline), problem.personal.asymptote
    system, basis, inverse = _in_eigenbasis(problem, dynamics, series)
    opening, (mean, covariance) = problem.regime[:series], gaussian.unpack(problem.opening_moments(series))
    start = _mapped(inverse[opening], mean - asymptote[opening], covariance)
    means, variances, *end = kernel.forecasts(system, _rows(problem, timeline), *start)
    mean, covariance = _mapped(basis[last], *end)
    return means, variances, gaussian.pack(mean + asymptote[last], gaussian.symmetric(covariance))


def _in_eigenbasis(problem: Problem, dynamics: Dynamics, series: int) -> tuple[kernel.System, Tensor, Tensor]:
    """Also the real eigenbasis [U, S, S], in the kernel's order, and its inverse."""
    personal, (rates, frequencies, basis, diffusion) = problem.personal, dynamics
    channels, size, pairs = problem.values.shape[-1], basis.shape[-1], frequencies.shape[-1]
    order, diagonalise, spread_out = _constants(size, pairs)
    basis = basis.index_select(-1, order)
    inverse = torch.linalg.inv_ex(basis)[0]

    # A is diagonal in complex coordinates, where solving for G and for A^-1 B is a division.
    values = torch.cat([rates, frequencies], -1).to(spread_out) @ spread_out
    rotation = diagonalise @ inverse.to(diagonalise)
    source = rotation @ diffusion.to(rotation) @ rotation.mH / (values[:, :, None] + values.conj()[:, None])
    push, kick = problem.control_map, problem.dose_map
    if push.numel():
        push = ((push.to(rotation) @ rotation.mT / values[:, None]) @ diagonalise.conj()).real
    if kick.numel():
        kick = kick @ inverse.mT

    change = shift = basis.new_zeros(1, 0, size)
    if len(basis) > series:
        earlier = problem.predecessor
        change = inverse @ basis[earlier]
        shift = (personal.asymptote[earlier] - personal.asymptote)[:, None] @ inverse.mT
    prior = _mapped(inverse, personal.prior_mean - personal.asymptote, personal.prior_covariance)
    spread = problem.spread or (*basis.new_zeros(2, channels), basis.new_ones(1))
    system = kernel.System(
        rates[:, None],
        frequencies[:, None],
        basis[:, :channels],
        personal.asymptote[:, None, :channels],
        personal.noise,
        (diagonalise.mH @ source @ diagonalise).real,
        push,
        kick,
        prior[1],
        prior[0][:, None],
        change,
        shift,
        *(part[None, None] for part in spread),
    )
    return system, basis, inverse


def _mapped(matrix: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    return (matrix @ mean[..., None])[..., 0], matrix @ covariance @ matrix.mT


@cache
def _constants(size: int, pairs: int) -> tuple[Tensor, Tensor, Tensor]:
    """The order that puts each pair's two columns side by side, the unitary matrix that then makes A diagonal,
    and the map from the rates and frequencies to that diagonal."""
    order, unitary, spread_out = np.arange(size), np.eye(size, dtype=complex), np.zeros((size, size), complex)
    spread_out[pairs : size - pairs, 2 * pairs :] = np.eye(size - 2 * pairs)
    for k in range(pairs):
        both = slice(2 * k, 2 * k + 2)
        order[both], unitary[both, both] = (k, pairs + k), np.array([[1, -1j], [1, 1j]]) / 2**0.5
        spread_out[k, both], spread_out[size - pairs + k, both] = 1, (1j, -1j)
    with torch.inference_mode(False):  # or a first use in validation would bar them from training
        return torch.from_numpy(order), torch.from_numpy(unitary), torch.from_numpy(spread_out)


def _rows(problem: Problem, timeline: Timeline) -> kernel.PackedTimeline:
    events, bounds = timeline.events, np.arange(len(timeline) + 1)
    columns = (timeline.event, timeline.elapsed, problem.values, timeline.scored, events.mask, events.first)
    covariates = (events.dose.double(), problem.control, problem.regime)
    arrays = (column.detach().contiguous().numpy() for column in (*columns, *covariates))
    return kernel.PackedTimeline(
        *(np.searchsorted(series.numpy(), bounds) for series in (timeline.series, events.series)),
        *(array.view(np.uint8) if array.dtype == bool else array for array in arrays),
    )
