"""Processes whose parameters are drawn for each path, and are to be filtered from it (Heiss and others, 2024).

The first channel is the path, which is the input. The others are its parameters, which are the outputs.
"""

from dataclasses import dataclass

import numpy as np

from lightning_njode.core import require, require_positive
from lightning_njode.datamodules.synthetic.process import Moments, Observed, Process, last_rows

_NODES = 64  # of the quadrature over the volatility


@dataclass
class UncertainDrift(Process):
    """dX = m dt + volatility dW from X = 0, with a normal drift m. Its conditional moments are the Kalman filter's."""

    drift_mean: float = 0.05
    drift_std: float = 0.1
    volatility: float = 0.2
    channels = 2
    outputs = (1,)

    def __post_init__(self) -> None:
        require_positive(drift_std=self.drift_std, volatility=self.volatility)

    def sample(self, times: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        drift = rng.normal(self.drift_mean, self.drift_std, (count, 1))
        path = drift * times + self.volatility * _brownian(times, count, rng)
        return np.stack(np.broadcast_arrays(path, drift), -1)

    def condition(self, observed: Observed, times: np.ndarray) -> Moments | None:
        if observed.noise or (observed.mask.any(-1) != observed.mask[..., 0]).any():
            return None
        row = last_rows(observed, observed.mask[..., 0], times)
        x, age = (np.take_along_axis(own, row, 1) for own in (observed.values[..., 0], observed.times))
        variance = 1 / (self.drift_std**-2 + age / self.volatility**2)
        drift = variance * (self.drift_mean / self.drift_std**2 + x / self.volatility**2)
        ahead = times - age
        return Moments(
            np.stack([x + drift * ahead, drift], -1),
            np.stack([self.volatility**2 * ahead + variance * ahead**2, variance], -1),
        )


@dataclass
class UncertainBlackScholes(Process):
    """dX = m X dt + s X dW from X = 1, with a normal drift m and a volatility s that is uniform in `volatilities`.

    Given s, the drift's posterior is normal. So one quadrature over s gives what a particle filter tends to.
    """

    drift_mean: float = 0.05
    drift_std: float = 0.1
    volatilities: tuple[float, float] = (0.05, 0.5)
    channels = 3
    outputs = (1, 2)

    def __post_init__(self) -> None:
        require_positive(drift_std=self.drift_std)
        low, high = self.volatilities
        require(0 < low < high, f"volatilities must be a positive range; got {self.volatilities}.")

    def sample(self, times: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        drift = rng.normal(self.drift_mean, self.drift_std, (count, 1))
        volatility = rng.uniform(*self.volatilities, (count, 1))
        path = np.exp((drift - volatility**2 / 2) * times + volatility * _brownian(times, count, rng))
        return np.stack(np.broadcast_arrays(path, drift, volatility), -1)

    def condition(self, observed: Observed, times: np.ndarray) -> Moments | None:
        if observed.noise or (observed.mask.any(-1) != observed.mask[..., 0]).any():
            return None
        row = last_rows(observed, observed.mask[..., 0], times)
        prices, age = (np.take_along_axis(own, row, 1) for own in (observed.values[..., 0], observed.times))
        weights, drift, variance, s = self._posterior(observed)
        weights, drift, variance = (
            np.take_along_axis(own, row[..., None], 1) for own in (weights, drift, variance)
        )
        ahead = (times - age)[..., None]
        price = prices[..., None] * np.exp(drift * ahead + variance * ahead**2 / 2)
        # Each channel's mean and variance at each node, and then the law of total variance.
        given = (price, price**2 * np.expm1(s**2 * ahead + variance * ahead**2)), (drift, variance), (s, 0)
        means = np.stack([(weights * mean).sum(-1) for mean, _ in given], -1)
        squares = np.stack([(weights * (mean**2 + spread)).sum(-1) for mean, spread in given], -1)
        return Moments(means, (squares - means**2).clip(0))

    def _posterior(self, observed: Observed) -> tuple[np.ndarray, ...]:
        """After each row, the nodes' weights and the drift's mean and variance at each, [N, L, nodes]; and s."""
        nodes, prior = np.polynomial.legendre.leggauss(_NODES)
        s = np.interp(nodes, (-1, 1), self.volatilities)
        logs = np.log(np.where(observed.mask[..., 0], observed.values[..., 0], 1))
        gaps = np.diff(observed.times, prepend=0)
        rates = np.divide(np.diff(logs, prepend=0) ** 2, gaps, out=np.zeros_like(gaps), where=gaps > 0)
        count, squares, age, x = (
            own[..., None] for own in ((gaps > 0).cumsum(1), rates.cumsum(1), observed.times, logs)
        )
        # The log price has the drift m - s^2 / 2, which is integrated out.
        centre = self.drift_mean - s**2 / 2
        variance = 1 / (self.drift_std**-2 + age / s**2)
        mean = variance * (centre / self.drift_std**2 + x / s**2)
        exponent = mean**2 / variance - (centre / self.drift_std) ** 2 - squares / s**2
        evidence = (exponent + np.log(variance)) / 2 - count * np.log(s)
        weights = prior * np.exp(evidence - evidence.max(-1, keepdims=True))
        return weights / weights.sum(-1, keepdims=True), mean + s**2 / 2, variance, s


def _brownian(times: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    gaps = np.diff(times, prepend=0)
    return (np.sqrt(gaps) * rng.normal(size=(count, times.shape[1]))).cumsum(1)
