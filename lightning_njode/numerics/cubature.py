"""Moments of a nonlinear SDE under a Gaussian assumption.

Shapes: N distributions over a state of size S. An `SDE` maps points [N, P, S] to the drift [N, P, S] and
the diffusion, which is diagonal [N, P, S] or full [N, P, S, S].
"""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_njode.numerics.gaussian import cholesky, symmetric

SDE = Callable[[Tensor], tuple[Tensor, Tensor]]


def sigma_points(mean: Tensor, covariance: Tensor, kappa: float = 0.0) -> tuple[Tensor, Tensor]:
    """The unscented transform's 2 S + 1 points, with the mean first, and their weights [2 S + 1, 1].

    One parameter serves as the paper's lambda and kappa, since the weights only sum to one if they are equal.
    """
    size = mean.shape[-1]
    spokes = (size + kappa) ** 0.5 * cholesky(covariance).mT
    weights = mean.new_tensor([kappa] + [0.5] * (2 * size))[:, None] / (size + kappa)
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


def cubature_rates(sde: SDE, mean: Tensor, covariance: Tensor, kappa: float = 0.0) -> tuple[Tensor, Tensor]:
    """The time derivatives of both moments, by cubature."""
    points, weights = sigma_points(mean, covariance, kappa)
    drift, diffusion = sde(points)
    cross = (weights * drift).mT @ (points - mean[:, None])
    return (weights * drift).sum(1), cross + cross.mT + _noise(diffusion, weights)


def linearised_rates(sde: SDE, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The time derivatives of both moments, with the drift linearised at the mean."""
    size = mean.shape[-1]
    # One copy of the mean for each output, so that a single backward pass gives the whole Jacobian.
    (drift, pull_back, diffusion) = torch.func.vjp(sde, mean[:, None].repeat(1, size, 1), has_aux=True)  # type: ignore[misc]
    (jacobian,) = pull_back(torch.eye(size, dtype=mean.dtype, device=mean.device).expand_as(drift))
    cross = jacobian @ covariance
    return drift[:, 0], cross + cross.mT + _noise(diffusion[:, :1], mean.new_ones(1, 1))


def _noise(diffusion: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean of L L^T over the points."""
    if diffusion.ndim == 3:
        return torch.diag_embed((weights * diffusion**2).sum(1))
    return torch.einsum("p,npik,npjk->nij", weights[:, 0], diffusion, diffusion)
