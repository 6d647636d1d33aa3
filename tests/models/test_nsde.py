"""Moment matching against closed forms and Monte Carlo."""

import math

import numpy as np
import pytest
import torch
from helpers import make_model, random_batch
from scipy import linalg
from torch.testing import assert_close

from lightning_njode import NumericalError, Schema
from lightning_njode.models.nsde.dynamics import Dynamics
from lightning_njode.models.nsde.inference import Moments, Particles
from lightning_njode.models.nsde.snippets import random_snippets
from lightning_njode.numerics.cubature import matched_euler_step

A, L = (torch.tensor(m, dtype=torch.float64) for m in ([[-0.5, -2], [2, -1]], [[0.5, 0], [0.2, 0.3]]))
START = (
    torch.tensor([[1.0, -0.5]], dtype=torch.float64),
    torch.tensor([[[0.02, 0.01], [0.01, 0.03]]]).double(),
)


def linear(points):
    return points @ A.T, L.expand(*points.shape, 2)


def nonlinear(points):
    return torch.stack(
        [points[..., 1], -points[..., 0].sin() - points[..., 1] / 2], -1
    ), 0.15 + points.tanh() / 20


def advance(carrier, sde, steps, horizon=1.0):
    carried, dt = carrier.lift(*START), torch.full((1, 1), horizon / steps, dtype=torch.float64)
    for k in range(steps):
        carried = carrier.step(sde, carried, k * dt, dt)
    return [moment[0] for moment in carrier.moments(carried)]


def continuous_moments():
    step, stationary = linalg.expm(A.numpy()), linalg.solve_continuous_lyapunov(A.numpy(), -(L @ L.T).numpy())
    return step @ START[0][0].numpy(), stationary + step @ (START[1][0].numpy() - stationary) @ step.T


@pytest.mark.parametrize("method", ["cubature", "linearised"])
@pytest.mark.parametrize("kappa", [0.0, 1.5])
def test_a_linear_sde_gives_the_exact_euler_moments(method, kappa):
    mean, covariance, step = START[0][0], START[1][0], torch.eye(2) + A / 50
    for _ in range(50):
        mean, covariance = step @ mean, step @ covariance @ step.T + L @ L.T / 50
    assert_close(advance(Moments(method, kappa), linear, 50), [mean, covariance], atol=1e-8, rtol=0)


@pytest.mark.parametrize(("method", "order"), [("cubature", 1), ("ode_cubature", 4), ("ode_linearised", 4)])
def test_convergence_to_the_continuous_moments(method, order):
    coarse, fine = (advance(Moments(method, 0.0), linear, steps) for steps in (64, 128))
    for exact, first, second in zip(continuous_moments(), coarse, fine, strict=True):
        ratio = np.linalg.norm(first.numpy() - exact) / np.linalg.norm(second.numpy() - exact)
        assert math.log2(ratio) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(
    "method", ["cubature", "linearised", "ode_cubature", "ode_linearised", "monte_carlo"]
)
def test_a_nonlinear_sde_agrees_with_monte_carlo(method):
    torch.manual_seed(0)
    x = torch.distributions.MultivariateNormal(START[0][0], START[1][0]).sample((40_000,))
    for _ in range(100):
        drift, diffusion = nonlinear(x)
        x = x + drift / 100 + diffusion * torch.randn_like(x) / 10
    carrier = Particles(20_000, 2, 0.01, False, False) if method == "monte_carlo" else Moments(method, 0.0)
    mean, covariance = advance(carrier, nonlinear, 100)
    assert_close(mean, x.mean(0), atol=0.012, rtol=0)
    assert_close(covariance, x.T.cov(), atol=0.002, rtol=0)


@pytest.mark.parametrize("seed", range(4))
def test_covariances_stay_positive_over_a_thousand_steps(seed):
    torch.manual_seed(seed)
    dynamics = Dynamics(4, 0, 16, 2, "tanh", full=seed % 2 == 0).requires_grad_(False)
    for parameter in dynamics.parameters():
        parameter *= 4
    mean, covariance = torch.randn(5, 4).double(), 1e-4 * torch.eye(4).double().expand(5, 4, 4)
    for dt in torch.rand(1000, 5, 1).double() / 2:
        mean, covariance = matched_euler_step(
            dynamics.given(torch.zeros(5, 0)), mean, covariance, dt, linearised=seed > 1
        )
        assert torch.linalg.eigvalsh(covariance).min() >= 0


@pytest.mark.parametrize("method", ["ode_cubature", "ode_linearised"])
def test_a_covariance_that_breaks_down_stops_with_a_message(method):
    with pytest.raises(NumericalError, match="step_size"):
        advance(Moments(method, 0.0), linear, 3, horizon=9.0)


@pytest.mark.parametrize("name", ["nsde", "nsde_latent"])
def test_sampled_paths_have_the_forecasts_mean(name):
    model, batch = make_model(name, Schema.plain(3)), random_batch(series=2, covariates=False)
    batch.mask[:, -1], offsets = True, torch.tensor([0.14, 0.35], dtype=torch.float64)
    paths, forecast = model.sample(batch, offsets, 4000), model.predict(batch, batch.times[:, -1:] + offsets)
    assert paths.shape == (4000, 2, 2, 3)
    assert_close(paths.mean(0), forecast.mean, atol=0.02, rtol=0)
    if name == "nsde":  # which has no observation noise
        assert_close(paths.var(0), forecast.variance, atol=0, rtol=0.1)


def test_long_paths_follow_the_seed():
    model, batch = make_model("nsde", Schema.plain(3)), random_batch(series=1, covariates=False)
    offsets = 0.07 * torch.arange(1, 151, dtype=torch.float64)  # whole steps, up to rounding
    first, repeat, other = (torch.manual_seed(seed) and model.sample(batch, offsets, 2) for seed in (1, 1, 2))
    assert torch.equal(first, repeat) and not torch.equal(first, other)


def test_snippets_are_consecutive_rows_that_keep_their_control():
    batch = random_batch(series=1, rows=30)
    batch.mask[:], batch.control[:] = True, torch.nan
    batch.control[0, 0] = 7
    snippets = random_snippets(batch, 5)
    assert snippets.times.shape == (6, 5) and (snippets.control == 7).all()
    assert (torch.searchsorted(batch.times[0], snippets.times).diff() == 1).all()
