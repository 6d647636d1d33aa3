"""Processes that jump."""

from dataclasses import dataclass

import numpy as np

from lightning_njode.datamodules.synthetic.process import MarkovProcess, Moments


@dataclass
class PoissonProcess(MarkovProcess):
    """The number of events so far, at a constant `rate`."""

    rate: float = 3.0
    start = (0.0,)

    def step(self, x: np.ndarray, s: np.ndarray, t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return x + rng.poisson(self.rate * (t - s))

    def expect(self, x: np.ndarray, s: np.ndarray, t: np.ndarray) -> Moments:
        return Moments(x + self.rate * (t - s), self.rate * (t - s))
