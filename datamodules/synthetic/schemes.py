"""Observation schemes: when a process is seen, which channels, and how precisely."""

from typing import Any

import numpy as np

from lightning_njode.core import require


class Scheme:
    """Each grid point is observed with some probability. Time 0 is always observed in full.

    Subclasses change the candidate `times`, the `rows` that are kept, or the whole `mask`.

    Args:
        probability: That a grid point is observed.
        channel_probabilities: That each channel is seen at an observation time. By default all are.
        extra_channels: Instead, see 1 + Poisson(extra_channels) channels, picked at random.
        noise: The standard deviation of Gaussian measurement noise.
    """

    def __init__(
        self,
        probability: float = 0.1,
        *,
        channel_probabilities: tuple[float, ...] | None = None,
        extra_channels: float | None = None,
        noise: float = 0.0,
    ) -> None:
        chances = (probability, *(channel_probabilities or ()))
        require(
            all(0 <= p <= 1 for p in chances), f"A scheme's probabilities must lie in [0, 1]; got {chances}."
        )
        require(noise >= 0, f"noise must not be negative; got {noise}.")
        self.probability, self.noise = probability, noise
        self.channel_probabilities, self.extra_channels = channel_probabilities, extra_channels

    def times(self, grid: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Candidate times, [count, T] or [1, T], which start at 0."""
        return grid[None]

    def rows(self, times: np.ndarray, paths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Which candidates are observed, [N, T]."""
        return rng.random(paths.shape[:2]) < self.probability

    def mask(self, times: np.ndarray, paths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        mask = np.repeat(self.rows(times, paths, rng)[..., None], paths.shape[-1], -1)
        if self.channel_probabilities is not None:
            require(
                len(self.channel_probabilities) == paths.shape[-1],
                f"channel_probabilities needs one entry for each of the process's {paths.shape[-1]} channels.",
            )
            mask &= rng.random(paths.shape) < self.channel_probabilities
        if self.extra_channels is not None:
            ranks = rng.random(paths.shape).argsort(-1)
            mask &= ranks <= rng.poisson(self.extra_channels, (*paths.shape[:2], 1))
        mask[:, 0] = True
        return mask


class PoissonTimes(Scheme):
    """Observations off the grid, at a constant `rate`."""

    def __init__(self, rate: float = 10.0, **options: Any) -> None:
        super().__init__(1.0, **options)
        self.rate = rate

    def times(self, grid: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        counts = rng.poisson(self.rate * grid[-1], (count, 1))
        times = rng.uniform(0, grid[-1], (count, counts.max())) * (np.arange(counts.max()) < counts)
        times = np.where(times > 0, times, times.max(1, keepdims=True, initial=0))  # padding repeats the last
        return np.sort(np.pad(times, ((0, 0), (1, 0))), 1)

    def rows(self, times: np.ndarray, paths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.diff(times, prepend=-1) > 0


class ValueDependent(Scheme):
    """A grid point is observed with `probability` + `gain` * tanh(|x| / `scale`)."""

    def __init__(
        self, probability: float = 0.05, gain: float = 0.4, scale: float = 10.0, **options: Any
    ) -> None:
        super().__init__(probability, **options)
        self.gain, self.scale = gain, scale

    def rows(self, times: np.ndarray, paths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        chance = self.probability + self.gain * np.tanh(np.linalg.norm(paths, axis=-1) / self.scale)
        return rng.random(chance.shape) < chance


class Echo(Scheme):
    """The first channel is observed at random, and the second `lag_steps` grid points after each time.

    With the probability `early`, the second is also observed one grid point after.
    """

    def __init__(self, probability: float = 0.1, lag_steps: int = 19, early: float = 0.0) -> None:
        super().__init__(probability)
        self.lag_steps, self.early = lag_steps, early

    def mask(self, times: np.ndarray, paths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        mask = super().mask(times, paths, rng)
        leader = mask[..., 0]
        mask[:, 1:, 1] = leader[:, :-1] & (rng.random(leader[:, 1:].shape) < self.early)
        mask[:, self.lag_steps :, 1] |= leader[:, : -self.lag_steps]
        return mask
