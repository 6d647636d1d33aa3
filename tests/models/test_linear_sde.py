"""The closed forms behind the default model's Gaussian process, against the same SDE in real coordinates."""

import numpy as np
import pytest
import torch
from helpers import random_batch
from scipy.linalg import expm, solve_continuous_lyapunov
from torch.testing import assert_close

from lightning_njode.features import Covariates, Running
from lightning_njode.models.anchored.components.linear_sde import LinearSDE

MODES, CHANNELS = 3, 2


@pytest.fixture
def sde():
    rng = np.random.default_rng(0)
    shapes = [(2, MODES), (2, MODES, CHANNELS), (CHANNELS,), (2, MODES, 2 * MODES), (2, MODES, 2)]
    return LinearSDE(*(torch.tensor(0.6 * rng.normal(size=shape)) for shape in shapes))


def in_real_coordinates(sde):
    """The drift and the readout of the state (Re z, Im z)."""
    decay, turn = np.diag(sde.rates[0].exp()), np.diag(sde.rates[1])
    return np.block([[-decay, -turn], [turn, -decay]]), np.vstack([sde.loadings[0], -sde.loadings[1]]).T


def test_the_covariance_solves_lyapunovs_equation(sde):
    drift, readout = in_real_coordinates(sde)
    diffusion = np.sqrt(-2 * np.diag(drift))[:, None] * (np.eye(2 * MODES) + np.vstack(sde.coupling.numpy()))
    stationary, times = solve_continuous_lyapunov(drift, -diffusion @ diffusion.T), [-2.0, -0.7, 0.0, 1.3]

    def between(s, t):
        return readout @ expm(drift * (s - t)) @ stationary @ readout.T if s >= t else between(t, s).T

    noise = np.diag(np.tile(sde.log_noise.exp() ** 2, len(times)))
    expected = np.block([[between(s, t) for t in times] for s in times]) + noise
    np.testing.assert_allclose(sde.covariance(torch.tensor([times]).double())[0], expected, atol=2e-3)


def test_the_response_is_that_to_a_step_of_the_control_and_to_a_dose(sde):
    drift, readout = in_real_coordinates(sde)
    of_control, of_dose = np.vstack(sde.gains.numpy()).T
    times, acted_at = np.array([-1.0, 0.5, 1.0, 2.5]), np.array([0.0, 1.0])
    expected = [
        readout @ (2 * (expm(drift * t) - np.eye(2 * MODES)) @ of_control * (t > 0))
        + readout @ (5 * expm(drift * (t - 1)) @ of_dose * (t > 1))
        for t in times
    ]
    lags, actions = torch.tensor(times[:, None] - acted_at), torch.tensor([[2.0, 0], [0, 5]]).double()
    np.testing.assert_allclose(sde.response(lags[None], actions[None], 1)[0], expected, atol=1e-9)


def test_actions_are_the_steps_and_doses_so_far():
    batch = random_batch(series=1).map(lambda x: x.double() if x.is_floating_point() else x)
    batch.control[:], batch.dose[:] = torch.nan, 0
    batch.control[0, 1], batch.dose[0, 2], batch.control[0, 3], batch.dose[0, 4] = 2.0, 5.0, 0.5, 7.0
    asked = batch.times[:, 3:5].mean(1, keepdim=True)
    times, actions = Covariates(Running(None), batch, (0.1, 3.0)).actions_at(asked, asked.isfinite())
    assert_close(times[0, -3:], batch.times[0, 1:4])
    assert actions[0, -3:].tolist() == [[2, 0], [0, 5], [-1.5, 0]] and not actions[0, :-3].any()
