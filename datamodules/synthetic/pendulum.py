"""A chaotic but deterministic system."""

from dataclasses import dataclass

import numpy as np

from lightning_njode.datamodules.synthetic.process import Moments, Observed, Process

_STEP = 0.005  # of RK4


@dataclass
class DoublePendulum(Process):
    """Two angles and two momenta, for unit masses and lengths. It starts straight and at rest, near the top.

    Args:
        spread: The standard deviation of the starting angle around pi.
    """

    gravity: float = 9.81
    spread: float = 0.2
    channels = 4

    def sample(self, times: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.follow(rng.normal(np.pi, self.spread, (count, 1)) * [1, 1, 0, 0], times)

    def condition(self, observed: Observed, times: np.ndarray) -> Moments | None:
        if observed.noise or not observed.mask[:, 0].all():
            return None
        return Moments(self.follow(observed.values[:, 0], times))

    def follow(self, start: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The states at sorted `times`, from `start` [N, 4] at time 0."""
        x, states = start.T, []
        for gap in np.diff(times, prepend=0).T:
            steps = int(np.ceil(gap.max() / _STEP - 1e-6))
            for _ in range(steps):
                dt = gap / steps
                k1 = self._field(x)
                k2 = self._field(x + dt / 2 * k1)
                k3 = self._field(x + dt / 2 * k2)
                x = x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + self._field(x + dt * k3))
            states.append(x.T)
        return np.stack(states, 1)

    def _field(self, x: np.ndarray) -> np.ndarray:
        upper, lower, p, q = x
        sin, cos = np.sin(upper - lower), np.cos(upper - lower)
        upper_rate, lower_rate = (p - q * cos) / (1 + sin**2), (2 * q - p * cos) / (1 + sin**2)
        coupling = upper_rate * lower_rate * sin
        torques = -2 * self.gravity * np.sin(upper) - coupling, -self.gravity * np.sin(lower) + coupling
        return np.stack([upper_rate, lower_rate, *torques])
