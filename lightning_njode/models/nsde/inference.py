"""The five ways to carry a distribution through the SDE. Each keeps it as one vector for each series."""

from functools import partial
from typing import Literal

import torch
from torch import Tensor

from lightning_njode.numerics import SDE, cubature, gaussian

Method = Literal["cubature", "linearised", "ode_cubature", "ode_linearised", "monte_carlo"]


class Moments:
    """The mean and covariance, by moment matching on the Euler-Maruyama step or by RK4 on their ODE."""

    def __init__(self, method: Method, kappa: float) -> None:
        self.method, self.kappa = method, kappa

    def lift(self, mean: Tensor, covariance: Tensor) -> Tensor:
        return gaussian.pack(mean, covariance)

    def moments(self, carried: Tensor) -> tuple[Tensor, Tensor]:
        return gaussian.unpack(carried)

    def step(self, sde: SDE, carried: Tensor, elapsed: Tensor, dt: Tensor) -> Tensor:
        moments = gaussian.unpack(carried)
        if self.method == "ode_cubature":
            moments = cubature.moment_ode_step(
                partial(cubature.cubature_rates, sde, kappa=self.kappa), *moments, dt
            )
        elif self.method == "ode_linearised":
            moments = cubature.moment_ode_step(partial(cubature.linearised_rates, sde), *moments, dt)
        else:
            linearised = self.method == "linearised"
            moments = cubature.matched_euler_step(sde, *moments, dt, linearised=linearised, kappa=self.kappa)
        return gaussian.pack(*moments)


class Particles:
    """Sampled paths, stepped by Euler-Maruyama.

    With `draws` [steps, particles, S], a step's noise depends only on how many steps have passed since the last
    event. A forecast is then repeatable, and independent of batch mates and other queries.
    """

    def __init__(self, count: int, size: int, step_size: float, draws: Tensor | None = None) -> None:
        self.shape, self.step_size, self.draws = (count, size), step_size, draws

    def repeatable(self, steps: int, like: Tensor) -> "Particles":
        """With fixed noise for gaps of up to that many whole `steps`."""
        generators = (torch.Generator().manual_seed(step) for step in range(steps + 2))
        draws = torch.stack([torch.randn(self.shape, generator=each, device="cpu") for each in generators])
        return Particles(*self.shape, self.step_size, (draws - draws.mean(1, keepdim=True)).to(like))

    def lift(self, mean: Tensor, covariance: Tensor) -> Tensor:
        noise = self._noise(mean.new_zeros(len(mean)))
        return (mean[:, None] + noise @ gaussian.cholesky(covariance).mT).flatten(1)

    def moments(self, carried: Tensor) -> tuple[Tensor, Tensor]:
        points = carried.unflatten(1, self.shape)
        spread = points - points.mean(1, keepdim=True)
        return points.mean(1), spread.mT @ spread / (self.shape[0] - 1)

    def step(self, sde: SDE, carried: Tensor, elapsed: Tensor, dt: Tensor) -> Tensor:
        points, noise = (
            carried.unflatten(1, self.shape),
            self._noise(1 + (elapsed[:, 0] / self.step_size).round()),
        )
        drift, diffusion = sde(points)
        shock = diffusion * noise if diffusion.ndim == 3 else (diffusion @ noise[..., None])[..., 0]
        return (points + drift * dt[..., None] + shock * dt[..., None].sqrt()).flatten(1)

    def _noise(self, steps: Tensor) -> Tensor:
        """Standard normals, [N, particles, S]."""
        if self.draws is None:
            return torch.randn(len(steps), *self.shape, dtype=steps.dtype, device=steps.device)
        return self.draws[steps.long().clamp(max=len(self.draws) - 1)]  # a finished series idles past the end
