"""The eigen-SDE solver and the filter against matrix exponentials and a textbook Kalman filter."""

import numpy as np
import pytest
import torch
from helpers import random_batch
from scipy import linalg, stats
from torch.autograd import gradcheck

from lightning_njode import NESDE, Schema
from lightning_njode.numerics import gaussian
from lightning_njode.numerics.eigen_sde import Spectrum, propagate

SPECTRA = {
    "real": ([-0.3, -1.1, -2.0], []),
    "mixed": ([-0.75, 0.2], [1.98]),
    "complex": ([-0.75, -0.1], [1.98, 0.4]),
    "zero": ([0.0, 1e-13, -1e-7], []),
    "nearly equal": ([-1.0, -1.0 - 1e-11, -1.0], []),
    "nearly real": ([-0.5, -0.5], [1e-9]),
    "undamped": ([0.0], [1.7]),
}


def system(name):
    """A spectrum, the same matrix built from real blocks, and a forcing, noise, mean and covariance."""
    rng, (rates, frequencies) = np.random.default_rng(0), SPECTRA[name]
    pairs, size = len(frequencies), len(rates) + len(frequencies)
    basis = np.eye(size) + 0.4 * rng.normal(size=(size, size))
    blocks = np.diag(rates[:pairs] + rates)
    for k, frequency in enumerate(frequencies):
        blocks[k, pairs + k], blocks[pairs + k, k] = frequency, -frequency
    roots = rng.normal(size=(2, size, size))
    others = rng.normal(size=size), roots[0] @ roots[0].T, rng.normal(size=size), roots[1] @ roots[1].T
    raw = [torch.tensor(np.array(part, float)) for part in (rates, frequencies, basis)]
    return raw, basis @ blocks @ np.linalg.inv(basis), others


def by_matrix_exponential(a, forcing, noise, mean, covariance, dt):
    size = len(a)
    affine = linalg.expm(np.block([[a, forcing[:, None]], [np.zeros((1, size + 1))]]) * dt)
    blocks = linalg.expm(np.block([[-a, noise], [0 * a, a.T]]) * dt)
    step = affine[:size, :size]
    return step @ mean + affine[:size, size], step @ covariance @ step.T + step @ blocks[:size, size:]


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("dt", [0.0, 1e-6, 0.3, 4.0])
def test_the_solver_matches_the_matrix_exponential(name, dt):
    raw, a, others = system(name)
    ours = propagate(Spectrum.from_real(*raw), *map(torch.tensor, (*others, np.array([dt]))))
    for got, expected in zip(ours, by_matrix_exponential(a, *others, dt), strict=True):
        np.testing.assert_allclose(got, expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("name", ["real", "complex"])
def test_a_very_long_gap_reaches_the_stationary_law(name):
    raw, a, others = system(name)
    mean, covariance = propagate(Spectrum.from_real(*raw), *map(torch.tensor, (*others, np.array([1e12]))))
    np.testing.assert_allclose(mean, -np.linalg.solve(a, others[0]), atol=1e-8)
    np.testing.assert_allclose(covariance, linalg.solve_continuous_lyapunov(a, -others[1]), atol=1e-8)


@pytest.mark.parametrize("name", SPECTRA)
def test_gradients_of_the_solver_and_the_update(name):
    raw, _, others = system(name)
    mask, x = torch.tensor([True, False]), torch.tensor([0.3, 0.0], dtype=torch.float64)

    def advance(rates, frequencies, basis, forcing, noise, mean, covariance, dt):
        moments = propagate(
            Spectrum.from_real(rates, frequencies, basis), forcing, noise, mean, covariance, dt
        )
        return gaussian.condition(*moments, x, mask, 0.1 * torch.eye(2, dtype=torch.float64))

    inputs = [*raw, *map(torch.tensor, (*others, np.array([0.7])))]
    assert gradcheck(advance, [tensor.requires_grad_(tensor.numel() > 0) for tensor in inputs])


@pytest.mark.parametrize("refresh", [None, 0.04])
def test_the_model_with_true_parameters_is_the_kalman_filter(refresh):
    (rates, frequencies, basis), a, (asymptote, diffusion, prior_mean, prior) = system("mixed")
    noise, control_map = np.array([[0.2, 0.05], [0.05, 0.1]]), np.array([[0.0, 1.0, -0.5], [0.0, 0.3, 2.0]])
    model = (
        NESDE(state_size=3, complex_pairs=1, stable=False, refresh=refresh)
        .bind(Schema.plain(2, 1, 1))
        .double()
    )

    def raw_factor(covariance):
        factor = np.linalg.cholesky(covariance)
        return np.tril(factor, -1) + np.diag(np.log(np.diag(factor)))

    def flat(*parts):
        return torch.tensor(np.concatenate([np.ravel(part) for part in parts]))

    floored = raw_factor(noise - 1e-8 * np.eye(2))
    model.hypernetwork.personal.base.data = flat(prior_mean, raw_factor(prior), asymptote, floored, 0.0)
    model.hypernetwork.dynamics.base.data = flat(rates, frequencies.log(), basis, raw_factor(diffusion))
    model.control_map.data = torch.tensor(control_map)
    batch = random_batch(series=1, rows=12, channels=2)
    batch.context, batch.values, batch.mask[0, 0] = None, batch.values.double(), True
    predicted = model.predict(batch, batch.scored().times).map(torch.Tensor.detach)

    mean, covariance, control, nll = prior_mean, prior, 0.0, 0.0
    for row, gap in enumerate(np.diff(batch.times[0], prepend=batch.times[0, 0])):
        forcing = control * control_map[0] - a @ asymptote
        mean, covariance = by_matrix_exponential(a, forcing, diffusion, mean, covariance, gap)
        np.testing.assert_allclose(predicted.mean[0, row], mean[:2], atol=1e-8, rtol=0)
        np.testing.assert_allclose(
            predicted.variance[0, row], np.diag(covariance[:2, :2] + noise), atol=1e-8, rtol=0
        )
        if (seen := batch.mask[0, row].numpy()).any():
            pick, x = np.eye(3)[:2][seen], batch.values[0, row].numpy()[seen]
            innovation = pick @ covariance @ pick.T + noise[seen][:, seen]
            nll -= stats.multivariate_normal(pick @ mean, innovation).logpdf(x)
            gain = covariance @ pick.T @ np.linalg.inv(innovation)
            mean, covariance = mean + gain @ (x - pick @ mean), covariance - gain @ pick @ covariance
        mean = mean + batch.dose[0, row].item() * control_map[1]
        control = control if batch.control[0, row].isnan() else batch.control[0, row].item()
    assert model.loss(batch).item() == pytest.approx(nll / batch.mask.sum().item(), abs=1e-8)
    np.testing.assert_allclose(
        np.sort_complex(model.spectrum(batch)[0]), np.sort_complex(np.linalg.eigvals(a)), atol=1e-8
    )


def test_noiseless_updates_keep_the_covariance_positive():
    raw, _, others = system("complex")
    forcing, noise, mean, covariance = map(torch.tensor, others)
    generator = torch.Generator().manual_seed(0)
    for _ in range(300):
        dt, mask = (
            10 ** (-8 * torch.rand(1, generator=generator).double()),
            torch.rand(3, generator=generator) < 0.5,
        )
        mean, covariance = propagate(Spectrum.from_real(*raw), forcing, noise, mean, covariance, dt)
        mean, covariance = gaussian.condition(mean, covariance, mean[:3], mask, 1e-14 * torch.eye(3).double())
        assert torch.linalg.eigvalsh(covariance).min() > -1e-15


def test_a_masked_control_acts_only_through_the_latent_state():
    torch.manual_seed(0)
    model = NESDE(state_size=2, control_mask=(False, True)).bind(Schema.plain(1, 1, 1, 2))
    batch = random_batch(channels=1, rows=1)
    batch.mask[:], batch.dose[:], times = True, 0, batch.times + torch.tensor([0.0, 0.3])
    undosed = model.predict(batch, times).mean
    batch.dose[:] = 5
    dosed = model.predict(batch, times).mean
    assert torch.equal(dosed[:, 0], undosed[:, 0]) and (dosed[:, 1] != undosed[:, 1]).all()
    assert (model.spectrum(batch).real < 0).all()
