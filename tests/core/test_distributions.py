"""Bent, floored, counted and censored forecasts, against scipy and Monte Carlo."""

import numpy as np
import pytest
import torch
from scipy import stats

from lightning_njode import Forecast, Schema
from lightning_njode.core import Variable
from lightning_njode.numerics import distributions


def one(*values):
    return torch.tensor(values, dtype=torch.float64).view(1, -1, 1)


def like(exact, size):
    knots = torch.tensor(exact.ppf(distributions.LEVELS)).expand(1, size, 1, -1)
    return Forecast(*distributions.moments(knots), knots=knots)


def test_knots_describe_a_skewed_distribution():
    exact, x = stats.gamma(3), one(1.0, 2.5, 7.0)
    ours = like(exact, 3)
    np.testing.assert_allclose([ours.mean[0, 0, 0], ours.variance[0, 0, 0]], exact.stats(), rtol=0.01)
    np.testing.assert_allclose(ours.cdf(x), exact.cdf(x), atol=0.005)
    np.testing.assert_allclose(ours.nll(x), -exact.logpdf(x), atol=0.12)
    draws = exact.rvs((2, 200_000), random_state=0)
    crps = np.abs(draws[0] - x.numpy()[0]).mean(1) - np.abs(draws[0] - draws[1]).mean() / 2
    np.testing.assert_allclose(ours.crps(x).flatten(), crps, rtol=0.02)


def test_bent_quantiles_never_cross_and_their_loss_is_least_at_the_truth():
    raw = 5 * torch.randn(100, len(distributions.LEVELS), generator=torch.Generator().manual_seed(0)).double()
    assert (distributions.quantiles_from_slopes(raw).diff() > 0).all()
    x, true = (
        torch.tensor(stats.expon.ppf((np.arange(5000) + 0.5) / 5000)),
        torch.tensor(stats.expon.ppf(distributions.LEVELS)),
    )
    knots = true.clone().requires_grad_()
    distributions.quantile_loss(knots, x).mean().backward()
    assert knots.grad.abs().max() < 2e-4


@pytest.mark.parametrize(("variance", "exact"), [(1.0, stats.poisson(2)), (6.0, stats.nbinom(1, 1 / 3))])
def test_counts_follow_scipy(variance, exact):
    x = one(0, 1, 7)
    ours = Forecast(2 + 0 * x, variance + 0 * x, counts=(True,), negative_binomial=(True,))
    np.testing.assert_allclose(ours.nll(x), -exact.logpmf(x), rtol=1e-4)
    assert ours.quantiles([0.05, 0.6, 0.95])[0, 0, 0].tolist() == exact.ppf([0.05, 0.6, 0.95]).tolist()
    np.testing.assert_allclose(
        ours.tail_probability(x), np.minimum(2 * np.minimum(exact.cdf(x), exact.sf(x - 1)), 1), rtol=1e-4
    )


def test_a_floor_and_a_limit_take_the_probability_beyond_them():
    x, exact = one(0, 1, 1), stats.norm(0.5, 2)
    ours = Forecast(0.5 + 0 * x, 4 + 0 * x, non_negative=x > -1)
    np.testing.assert_allclose(
        ours.nll(x, one(0, -1, 1)).flatten(), -np.log([exact.cdf(0), exact.cdf(1), exact.sf(1)])
    )
    assert ours.interval()[0].eq(0).all()
    torch.manual_seed(0)
    many = torch.zeros(1, 20_000, 1, dtype=torch.float64)
    draws = Forecast(many + 0.5, many + 4).drawn_between(many + 9, many + torch.inf)
    assert draws.mean().item() == pytest.approx(stats.truncnorm(4.25, np.inf, 0.5, 2).mean(), abs=0.01)


@pytest.mark.parametrize(
    ("skewed", "exact"), [(False, stats.norm(1, 0.5)), (True, stats.lognorm(0.5, scale=np.e))]
)
def test_a_censored_value_is_fed_as_the_mean_beyond_its_limit(skewed, exact):
    schema = Schema((Variable("x", marginal=(1.0, 0.5), skewed=skewed),))
    expected = [exact.expect(ub=1.5, conditional=True), 1.5, exact.expect(lb=1.5, conditional=True)]
    np.testing.assert_allclose(
        schema.filled(one(1.5, 1.5, 1.5), one(-1, 0, 1)).flatten(), expected, rtol=1e-6
    )
