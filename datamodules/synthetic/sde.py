"""Any torchsde SDE as a process, and the two that the neural SDE paper uses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lightning_njode.core import require
from lightning_njode.datamodules.synthetic.process import Process


class SDEProcess(Process):
    """Paths of a torchsde SDE. Its conditional mean is unknown, so there is no evaluation metric.

    Args:
        sde: A module with `f`, `g`, `noise_type` and `sde_type`, which takes float64 states.
        start: The state at time 0.
        dt: The solver's step.
        method: A torchsde method. By default, torchsde chooses.
    """

    def __init__(
        self, sde: nn.Module, start: Sequence[float], dt: float = 1e-3, method: str | None = None
    ) -> None:
        self.sde, self.start, self.dt, self.method = sde, start, dt, method
        self.channels = len(start)

    def sample(self, times: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.sample_from(np.tile(np.array(self.start, float), (count, 1)), times, rng)

    def sample_from(self, start: np.ndarray, times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Paths that pass through `start` [N, D] at the first of `times`."""
        import torchsde

        sde: Any = self.sde
        require(
            all(hasattr(sde, name) for name in ("f", "g", "noise_type", "sde_type")),
            f"{type(sde).__name__} is not a torchsde SDE: it needs f, g, noise_type and sde_type.",
        )
        # Off-grid times are moved to the solver's nearest step, which bounds the number of outputs.
        stamps, where = np.unique(
            times if len(times) == 1 else np.round(times / self.dt) * self.dt, return_inverse=True
        )
        state, ts = torch.from_numpy(start), torch.from_numpy(stamps)
        noise = torchsde.BrownianInterval(
            t0=ts[0],
            t1=ts[-1],
            size=(len(state), sde.g(ts[0], state).shape[-1]),
            dtype=state.dtype,
            entropy=int(rng.integers(2**31)),
            dt=self.dt,
            levy_area_approximation="space-time" if self.method in (None, "srk") else "none",
        )
        with torch.no_grad():
            paths = torchsde.sdeint(sde, state, ts, bm=noise, dt=self.dt, method=self.method).numpy()
        return paths[where.reshape(times.shape), np.arange(len(state))[:, None]]


class LotkaVolterra(nn.Module):
    """Prey and predators under correlated additive noise."""

    noise_type, sde_type = "additive", "stratonovich"  # the same as Ito, for additive noise

    def f(self, t: Tensor, x: Tensor) -> Tensor:
        meetings = x[:, 0] * x[:, 1]
        return torch.stack([2 * x[:, 0] - meetings, meetings - 4 * x[:, 1]], 1)

    def g(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.linalg.cholesky(x.new_tensor([[0.05, 0.03], [0.03, 0.09]])).expand(len(x), 2, 2)


class Bimodal(nn.Module):
    """dx = tanh(x) (1 - x tanh(x)) dt + noise dW, which has a mode on each side of zero."""

    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, noise: float = 2.0) -> None:
        super().__init__()
        self.noise = noise

    def f(self, t: Tensor, x: Tensor) -> Tensor:
        return x.tanh() * (1 - x * x.tanh())

    def g(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.full_like(x, self.noise)
