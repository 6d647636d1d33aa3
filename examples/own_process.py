"""A process: Brownian motion with drift. `expect` gives it an evaluation metric."""

from dataclasses import dataclass

import numpy as np

from lightning_njode.datamodules.synthetic import MarkovProcess, Moments


@dataclass
class DriftingBrownian(MarkovProcess):
    drift: float = 1.0
    start = (0.0,)

    def step(self, x: np.ndarray, s: np.ndarray, t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return x + self.drift * (t - s) + np.sqrt(t - s) * rng.normal(size=x.shape)

    def expect(self, x: np.ndarray, s: np.ndarray, t: np.ndarray) -> Moments:
        return Moments(mean=x + self.drift * (t - s), variance=t - s)
