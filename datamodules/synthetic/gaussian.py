"""Centred Gaussian processes. A covariance function gives both the sampler and the exact oracle."""

from dataclasses import dataclass

import numpy as np

from lightning_njode.core import require
from lightning_njode.datamodules.synthetic.process import Moments, Observed, Process

_JITTER = 1e-12  # for values that are fixed, such as X(0), or that repeat an earlier one


class GaussianProcess(Process):
    """Write `covariance`. The oracle then covers partial and noisy observations too."""

    def covariance(self, s: np.ndarray, i: np.ndarray, t: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Between channel `i` at time `s` and channel `j` at time `t`, with broadcasting."""
        raise NotImplementedError

    def sample(self, times: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        t, channel = self._entries(times)
        factor = np.linalg.cholesky(self._between(t, channel, t, channel) + _JITTER * np.eye(t.shape[1]))
        draws = rng.normal(size=(len(times), count // len(times), t.shape[1]))
        return (draws @ factor.mT).reshape(count, -1, self.channels)

    def condition(self, observed: Observed, times: np.ndarray) -> Moments:
        """In time order, the Cholesky factor turns observations into independent innovations, so the
        conditional mean at any time is a sum over the innovations up to that time."""
        seen = observed.mask.reshape(len(times), -1)
        order = np.argsort(~seen, 1, kind="stable")[:, : seen.sum(1).max()]
        t, channel, x, seen = (
            np.take_along_axis(entries, order, 1)
            for entries in (*self._entries(observed.times), observed.values.reshape(seen.shape), seen)
        )
        among = self._between(t, channel, t, channel) * (seen[:, :, None] & seen[:, None])
        diagonal = np.where(seen, observed.noise**2 + _JITTER, 1)[..., None] * np.eye(t.shape[1])
        whiten = np.linalg.inv(np.linalg.cholesky(among + diagonal))
        query, asked = self._entries(times)
        loadings = whiten @ (self._between(t, channel, query, asked) * seen[..., None])
        loadings *= t[:, :, None] <= query[:, None]
        mean = (loadings * (whiten @ (x * seen)[..., None])).sum(1)
        variance = (self.covariance(query, asked, query, asked) - (loadings**2).sum(1)).clip(min=0)
        return Moments(mean.reshape(*times.shape, -1), variance.reshape(*times.shape, -1))

    def _entries(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The time and channel of each entry, [N, T * D]."""
        return times.repeat(self.channels, 1), np.tile(np.arange(self.channels), times.shape)

    def _between(self, s: np.ndarray, i: np.ndarray, t: np.ndarray, j: np.ndarray) -> np.ndarray:
        return self.covariance(s[:, :, None], i[:, :, None], t[:, None], j[:, None])


@dataclass
class FractionalBrownian(GaussianProcess):
    """Fractional Brownian motion. `hurst` = 0.5 is Brownian motion, and lower is rougher."""

    hurst: float = 0.05

    def __post_init__(self) -> None:
        require(0 < self.hurst < 1, f"hurst must lie between 0 and 1; got {self.hurst}.")

    def covariance(self, s: np.ndarray, i: np.ndarray, t: np.ndarray, j: np.ndarray) -> np.ndarray:
        power = 2 * self.hurst  # so small that a gap of one rounding error must count as none
        return (
            abs(s) ** power + abs(t) ** power - (abs(t - s) * ~np.isclose(s, t, 1e-14, 1e-300)) ** power
        ) / 2


@dataclass
class CorrelatedBrownian(GaussianProcess):
    """Two Brownian motions."""

    correlation: float = 0.9
    channels = 2

    def covariance(self, s: np.ndarray, i: np.ndarray, t: np.ndarray, j: np.ndarray) -> np.ndarray:
        return np.minimum(s, t) * np.where(i == j, 1, self.correlation)


@dataclass
class BrownianFiltering(GaussianProcess):
    """The measurement gain * X + W, then the signal X. X and W are independent Brownian motions."""

    gain: float = 1.0
    channels = 2

    def covariance(self, s: np.ndarray, i: np.ndarray, t: np.ndarray, j: np.ndarray) -> np.ndarray:
        return np.minimum(s, t) * np.array([[self.gain**2 + 1, self.gain], [self.gain, 1]])[i, j]


@dataclass
class LaggedBrownian(GaussianProcess):
    """A Brownian motion, and the same one `lag` later."""

    lag: float = 0.19
    channels = 2

    def covariance(self, s: np.ndarray, i: np.ndarray, t: np.ndarray, j: np.ndarray) -> np.ndarray:
        return np.minimum(s - self.lag * i, t - self.lag * j).clip(min=0)
