"""Moment matching against closed forms and Monte Carlo."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import make_model, random_batch
from scipy import linalg
from torch.testing import assert_close

from lightning_njode import DeterministicNSDE, NumericalError, Schema
from lightning_njode.models.nsde.dynamics import Dynamics
from lightning_njode.models.nsde.inference import Moments, Particles
from lightning_njode.models.nsde.snippets import random_snippets, snippet_rows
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
    carrier = (
        Particles(20_000, 2, 0.01).repeatable(100, START[0])
        if method == "monte_carlo"
        else Moments(method, 0.0)
    )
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
@pytest.mark.parametrize("seed", range(3))
def test_the_moment_odes_stay_positive_with_full_diffusion(method, seed):
    torch.manual_seed(seed)
    dynamics = Dynamics(3, 0, 16, 1, "tanh", full=True).requires_grad_(False)
    for parameter in dynamics.drift.parameters():
        parameter *= 4
    carrier, sde = Moments(method, 0.0), dynamics.given(torch.zeros(20, 0))
    carried = carrier.lift(torch.randn(20, 3).double(), 1e-4 * torch.eye(3).double().expand(20, 3, 3))
    for dt in torch.rand(15, 20, 1).double():
        carried = carrier.step(sde, carried, dt, dt)
        assert torch.linalg.eigvalsh(carrier.moments(carried)[1]).min() > 0


def test_a_breakdown_stops_a_forecast():
    model, batch = make_model("nsde"), random_batch()
    model.dynamics.drift.layers[-1].weight.data[0] = torch.inf
    with pytest.raises(NumericalError, match="Lower"):
        model.predict(batch, batch.times)


def test_auto_anchors_many_channels_to_their_own_running_averages():
    assert DeterministicNSDE(input_size=3, form="auto").form == "augmented"
    model, batch = (
        DeterministicNSDE(input_size=30, form="auto"),
        random_batch(series=1, channels=30, covariates=False),
    )
    assert model.dynamics.size == 6
    model.decoder.loadings.data[:] = 0
    for anchor, span in enumerate((1, 4, 30)):
        model.decoder.shares.data[:] = torch.eye(4)[anchor].repeat(30)
        observed = pd.DataFrame(batch.values[0].where(batch.mask[0], torch.nan).numpy())
        expected = observed.ewm(alpha=1 / span, ignore_na=True).mean().iloc[-1].fillna(0)
        np.testing.assert_allclose(
            model.predict(batch, batch.times[:, -1:] + 1).mean[0, 0].detach(), expected, atol=1e-5
        )


@pytest.mark.parametrize(
    "options", [{"form": "anchored"}, {"form": "latent", "persistent": True, "jitter": 1.0}]
)
def test_a_form_with_anchors_resumes_and_samples_as_it_forecasts(options):
    torch.manual_seed(0)
    model, batch = DeterministicNSDE(width=8, **options).bind(Schema.plain(3, 1, 1, 2)).eval(), random_batch()
    batch.mask[:, -1], cut, offsets = True, batch.times[:, 3], torch.tensor([0.1, 0.3], dtype=torch.float64)
    times = batch.times[:, -1:] + offsets
    whole, past = model.predict(batch, times), model.resume(batch.between(cut - 9, cut), times[:, :0])[1]
    assert_close(model.resume(batch.between(cut, cut + 9), times, past)[0].mean, whole.mean)
    assert_close(model.sample(batch, offsets, 2000).mean(0), whole.mean, atol=0.02, rtol=0)


def test_jitter_acts_in_training_alone_and_full_persistence_starts_at_the_last_frame():
    torch.manual_seed(0)
    model = DeterministicNSDE(input_size=3, form="latent", persistent=True, jitter=1.0)
    model.decoder.persistence.data[:] = 1
    batch = random_batch(covariates=False)
    batch.mask[:] = True
    assert model.loss(batch) != model.loss(batch) and model.eval().loss(batch) == model.loss(batch)
    assert_close(model.predict(batch, batch.times).mean, batch.values, atol=0.01, rtol=0)


def test_clipping_limits_what_an_outlier_can_do():
    model, batch = DeterministicNSDE(input_size=3, form="anchored", clip=0.5), random_batch(covariates=False)
    clipped = replace(batch, values=batch.values.clamp(-0.5, 0.5))
    assert model.loss(batch) == model.loss(clipped) != model.loss(replace(batch, values=clipped.values / 2))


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


def test_snippets_grow_geometrically_to_their_full_length():
    def rows(step, first=10):
        return snippet_rows(
            first, 90, SimpleNamespace(training=True, estimated_stepping_batches=100, global_step=step)
        )

    assert [rows(step) for step in (0, 35, 70, 99)] == [10, 30, 90, 90] and rows(0, first=None) == 90
    with pytest.raises(ValueError, match="first_snippet"):
        DeterministicNSDE(first_snippet=20, snippet=10)


def test_snippets_are_consecutive_rows_that_keep_their_control():
    batch = random_batch(series=1, rows=30)
    batch.mask[:], batch.control[:] = True, torch.nan
    batch.control[0, 0] = 7
    snippets = random_snippets(batch, 5)
    assert snippets.times.shape == (6, 5) and (snippets.control == 7).all()
    assert (torch.searchsorted(batch.times[0], snippets.times).diff() == 1).all()


def test_a_gate_learns_only_from_long_pieces_and_can_drop_a_miss(monkeypatch):
    torch.manual_seed(0)
    model = DeterministicNSDE(input_size=3, form="latent", persistent="gated", frames=1, snippet=6)
    batch, last = random_batch(covariates=False), model.decoder.gate.layers[-1]
    batch.mask[:] = True
    for length, learns in ((3, False), (6, True)):
        monkeypatch.setattr("lightning_njode.models.nsde.model.snippet_rows", lambda *_, rows=length: rows)
        assert torch.autograd.grad(model.loss(batch), last.bias)[0].any() == learns
    last.bias.data[:3] = -model.decoder.persistence.data
    points, anchors = torch.randn(4, 2, 6), torch.randn(4, 9)
    assert_close(model.decoder.decode(points, anchors), model.decoder(points))
