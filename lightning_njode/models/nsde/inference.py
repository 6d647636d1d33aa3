"""The five ways to carry a distribution through the SDE. Each keeps it as one vector for each series."""

from typing import Literal

import torch
from torch import Tensor

from lightning_njode.models.nsde.dynamics import Increments, TorchSDE
from lightning_njode.numerics import SDE, cubature, gaussian, ode_step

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
        if self.method in ("cubature", "linearised"):
            linearised = self.method == "linearised"
            moments = gaussian.unpack(carried)
            return gaussian.pack(
                *cubature.matched_euler_step(sde, *moments, dt, linearised=linearised, kappa=self.kappa)
            )

        def rates(moments: Tensor, _: Tensor) -> Tensor:
            if self.method == "ode_cubature":
                return gaussian.pack(*cubature.cubature_rates(sde, *gaussian.unpack(moments), self.kappa))
            return gaussian.pack(*cubature.linearised_rates(sde, *gaussian.unpack(moments)))

        carried = ode_step(rates, carried, elapsed, dt, "rk4")
        gaussian.cholesky(gaussian.unpack(carried.detach())[1])  # nothing else keeps this one positive
        return carried


class Particles:
    """Sampled paths, stepped by torchsde.

    Unless `fresh`, a step's noise depends only on how many steps have passed since the last event. A
    forecast is then repeatable, and independent of batch mates and other queries.
    """

    def __init__(self, count: int, size: int, step_size: float, full: bool, fresh: bool) -> None:
        self.shape, self.step_size, self.full, self.fresh = (count, size), step_size, full, fresh

    def lift(self, mean: Tensor, covariance: Tensor) -> Tensor:
        noise = self._noise(mean.new_zeros(len(mean)))
        return (mean[:, None] + noise @ gaussian.cholesky(covariance).mT).flatten(1)

    def moments(self, carried: Tensor) -> tuple[Tensor, Tensor]:
        points = carried.unflatten(1, self.shape)
        spread = points - points.mean(1, keepdim=True)
        return points.mean(1), spread.mT @ spread / (self.shape[0] - 1)

    def step(self, sde: SDE, carried: Tensor, elapsed: Tensor, dt: Tensor) -> Tensor:
        import torchsde

        draws = self._noise(1 + (elapsed[:, 0] / self.step_size).round()).flatten(0, 1)
        noise = Increments(draws.shape, lambda: draws)
        start, unit = carried.reshape(-1, self.shape[1]), carried.new_tensor([0, 1])
        return torchsde.sdeint(TorchSDE(sde, dt, self.full), start, unit, noise, "euler", dt=1)[-1].view_as(
            carried
        )

    def _noise(self, steps: Tensor) -> Tensor:
        """Standard normals, [N, particles, S]."""
        if self.fresh or not len(steps):
            return torch.randn(len(steps), *self.shape, dtype=steps.dtype, device=steps.device)
        distinct, position = steps.long().unique(return_inverse=True)
        generators = (torch.Generator().manual_seed(step) for step in distinct.tolist())
        draws = torch.stack(
            [torch.randn(self.shape, generator=generator, device="cpu") for generator in generators]
        )
        return (draws - draws.mean(1, keepdim=True)).to(steps)[position]
