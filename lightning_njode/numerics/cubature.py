"""Moments of a nonlinear SDE under a Gaussian assumption.

Shapes: N distributions over a state of size S. An `SDE` maps points [N, P, S] to the drift [N, P, S] and
the diffusion, which is diagonal [N, P, S] or full [N, P, S, S].
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_njode.numerics.gaussian import cholesky, positive_or, symmetric
from lightning_njode.numerics.solvers import STAGES

SDE = Callable[[Tensor], tuple[Tensor, Tensor]]


class Rates(NamedTuple):
    """The mean changes at the rate `drift`, and the covariance at `cross + cross.mT + noise`."""

    drift: Tensor  # [N, S]
    cross: Tensor  # [N, S, S], the covariance of the drift with the state
    noise: Tensor  # [N, S, S]


def sigma_points(mean: Tensor, covariance: Tensor, kappa: float = 0.0) -> tuple[Tensor, Tensor]:
    """The unscented transform's 2 S + 1 points, with the mean first, and their weights [2 S + 1, 1].

    One parameter serves as the paper's lambda and kappa, since the weights only sum to one if they are equal.
    """
    size = mean.shape[-1]
    spokes = (size + kappa) ** 0.5 * cholesky(covariance).mT
    weights = torch.cat([mean.new_full((1, 1), kappa), mean.new_full((2 * size, 1), 0.5)]) / (size + kappa)
    return mean[:, None] + torch.cat([torch.zeros_like(mean[:, None]), spokes, -spokes], 1), weights


def matched_euler_step(
    sde: SDE, mean: Tensor, covariance: Tensor, dt: Tensor, *, linearised: bool, kappa: float = 0.0
) -> tuple[Tensor, Tensor]:
    """The moments after an Euler-Maruyama step of `dt` [N, 1]. The mean is by cubature, or `linearised`.

    The covariance is a weighted sum of outer products, so it stays positive semi-definite.
    """
    points, weights = sigma_points(mean, covariance, kappa)
    drift, diffusion = sde(points)
    moved = points + drift * dt[..., None]
    mean = moved[:, 0] if linearised else (weights * moved).sum(1)
    spread = moved - mean[:, None]
    return mean, symmetric((weights * spread).mT @ spread + _noise(diffusion, weights) * dt[..., None])


def moment_ode_step(
    rates: Callable[[Tensor, Tensor], Rates], mean: Tensor, covariance: Tensor, dt: Tensor
) -> tuple[Tensor, Tensor]:
    """A step of RK4 on the moments' ODE.

    RK4 can overshoot a small variance. Where a stage or the result is not positive definite, its place is taken
    by Euler's step of the SDE as linearised at the start, F P F^T + Q h, which always is.
    """
    first = rates(mean, covariance)
    whitened = torch.linalg.solve_triangular(cholesky(covariance), first.cross.mT, upper=False)
    curvature = whitened.mT @ whitened
    opening = drift, change = first.drift, _change(first)

    def after(share: float, drift: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        h = share * dt[..., None]
        euler = covariance + h * (opening[1] + h * curvature)
        return mean + h[..., 0] * drift, positive_or(covariance + h * change, euler)

    (_, weight), *later = STAGES["rk4"]
    total = [weight * slope for slope in opening]
    for reach, weight in later:
        stage = rates(*after(reach, drift, change))
        drift, change = stage.drift, _change(stage)
        total = [total[0] + weight * drift, total[1] + weight * change]
    return after(1.0, *total)


def cubature_rates(sde: SDE, mean: Tensor, covariance: Tensor, kappa: float = 0.0) -> Rates:
    """By cubature."""
    points, weights = sigma_points(mean, covariance, kappa)
    drift, diffusion = sde(points)
    cross = (weights * drift).mT @ (points - mean[:, None])
    return Rates((weights * drift).sum(1), cross, _noise(diffusion, weights))


def linearised_rates(sde: SDE, mean: Tensor, covariance: Tensor) -> Rates:
    """With the drift linearised at the mean."""
    size = mean.shape[-1]
    # One copy of the mean for each output, so that a single backward pass gives the whole Jacobian.
    (drift, pull_back, diffusion) = torch.func.vjp(sde, mean[:, None].repeat(1, size, 1), has_aux=True)  # type: ignore[misc]
    (jacobian,) = pull_back(torch.eye(size, dtype=mean.dtype, device=mean.device).expand_as(drift))
    return Rates(drift[:, 0], jacobian @ covariance, _noise(diffusion[:, :1], mean.new_ones(1, 1)))


def _change(rates: Rates) -> Tensor:
    return rates.cross + rates.cross.mT + rates.noise


def _noise(diffusion: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean of L L^T over the points."""
    if diffusion.ndim == 3:
        return torch.diag_embed((weights * diffusion**2).sum(1))
    return torch.einsum("p,npik,npjk->nij", weights[:, 0], diffusion, diffusion)
