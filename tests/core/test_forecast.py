"""A forecast's scores, against scipy."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from lightning_njode import Forecast


@pytest.mark.parametrize(
    "law", [stats.norm(-1, 2), stats.lognorm(0.7, scale=3)], ids=["normal", "log-normal"]
)
def test_forecast_scores_match_scipy(law):
    mean, variance, x = (
        torch.tensor([[[value]]], dtype=torch.float64) for value in (law.mean(), law.var(), 1.5)
    )
    forecast = Forecast(mean, variance, (law.dist.name == "lognorm",))
    below = integrate.quad(lambda y: law.cdf(y) ** 2, law.support()[0], 1.5)[0]
    assert forecast.crps(x).item() == pytest.approx(
        below + integrate.quad(lambda y: law.sf(y) ** 2, 1.5, np.inf)[0]
    )
    assert forecast.nll(x).item() == pytest.approx(-law.logpdf(1.5))
    assert [end.item() for end in forecast.interval(0.8)] == pytest.approx(law.interval(0.8))
