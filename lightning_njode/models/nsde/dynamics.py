"""The drift and diffusion networks, which every kind of inference shares."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from lightning_njode.models.base import MLP, Activation
from lightning_njode.numerics import SDE

_SMALLEST_DIFFUSION = 1e-4


class Dynamics(nn.Module):
    """dx = f(x, covariates) dt + L(x, covariates) dW, where L is diagonal or lower triangular."""

    def __init__(
        self, size: int, covariates: int, width: int, depth: int, activation: Activation, full: bool
    ) -> None:
        super().__init__()
        self.size, self.full = size, full
        self.drift = MLP(size + covariates, size, width, depth, activation, gain=0.3)
        self.diffusion = MLP(
            size + covariates, size * size if full else size, max(width // 2, 1), 1, "tanh", gain=0.1
        )

    def given(self, covariates: Tensor) -> SDE:
        """The SDE for `covariates` [N, C]. Its results have the dtype of its points."""

        def sde(points: Tensor) -> tuple[Tensor, Tensor]:
            seen = torch.cat([points.to(covariates), covariates[:, None].expand(-1, points.shape[1], -1)], -1)
            raw = self.diffusion(seen)
            if self.full:
                raw = raw.unflatten(-1, (self.size, self.size))
                raw = raw.tril(-1) + torch.diag_embed(_positive(raw.diagonal(dim1=-2, dim2=-1)))
            return self.drift(seen).to(points), (raw if self.full else _positive(raw)).to(points)

        return sde


def _positive(raw: Tensor) -> Tensor:
    return nn.functional.softplus(raw - 1) + _SMALLEST_DIFFUSION


class TorchSDE:
    """An `SDE` for `series` distributions as torchsde takes it, with the points flattened."""

    sde_type = "ito"

    def __init__(self, sde: SDE, series: int, full: bool) -> None:
        self.sde, self.series, self.noise_type = sde, series, "general" if full else "diagonal"

    def f_and_g(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        drift, diffusion = self.sde(y.unflatten(0, (self.series, -1)))
        return drift.flatten(0, 1), diffusion.flatten(0, 1)


class Increments:
    """A Brownian motion for torchsde that is read once, forwards. `draw` gives standard normals.

    torchsde's own motion can be read in any order, for which it builds a tree as fine as the shortest
    step. A step that is only a rounding error then exhausts the memory.
    """

    levy_area_approximation = "none"

    def __init__(self, shape: torch.Size, draw: Callable[[], Tensor]) -> None:
        self.shape, self.draw = shape, draw

    def __call__(self, start: Tensor, end: Tensor) -> Tensor:
        return self.draw() * (end - start) ** 0.5
