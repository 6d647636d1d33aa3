"""The optimal filters of uncertain parameters, against a particle filter."""

import numpy as np
import pytest
from scipy.stats import norm

from lightning_njode.datamodules import SyntheticDataModule
from lightning_njode.datamodules.synthetic import Observed, UncertainBlackScholes, UncertainDrift

TIMES = np.array([[0.0, 0.1, 0.35, 0.4, 0.8, 0.8]])  # the last row is padding


@pytest.mark.parametrize("process", [UncertainDrift(), UncertainBlackScholes()], ids=["drift", "both"])
def test_the_moments_are_those_of_weighted_particles(process):
    rng, geometric = np.random.default_rng(0), process.channels == 3
    values, mask = process.sample(TIMES, 1, rng), np.ones((1, 6, process.channels), bool)
    mask[:, -1] = False
    said = process.condition(Observed(TIMES, values * mask, mask), np.array([[1.0]]))

    drift = rng.normal(0.05, 0.1, (400_000, 1))
    volatility = rng.uniform(0.05, 0.5, drift.shape) if geometric else np.full_like(drift, 0.2)
    path = np.log(values[0, :5, 0]) if geometric else values[0, :5, 0]
    rate, gaps = drift - geometric * volatility**2 / 2, np.diff(TIMES[0, :5])
    weights = norm.pdf(np.diff(path), rate * gaps, volatility * gaps**0.5).prod(1)
    end = path[-1] + rng.normal(rate * 0.2, volatility * 0.2**0.5)
    particles = np.hstack([np.exp(end) if geometric else end, drift, volatility])[:, : process.channels]
    mean = np.average(particles, 0, weights)
    np.testing.assert_allclose(said.mean[0, 0], mean, atol=2e-3)
    np.testing.assert_allclose(
        said.variance[0, 0], np.average((particles - mean) ** 2, 0, weights), rtol=0.03
    )


def test_the_parameters_are_forecast_and_never_fed_in():
    data = SyntheticDataModule(UncertainBlackScholes(), train_size=4, val_size=2, test_size=2)
    assert [(own.fed, own.scored) for own in data.schema.channels] == [
        (True, False),
        (False, True),
        (False, True),
    ]
