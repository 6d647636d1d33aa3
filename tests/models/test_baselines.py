"""The papers' comparators. The contract test covers what they share with every model."""

import numpy as np
import pytest
import torch
from helpers import make_model, random_batch
from scipy.integrate import solve_ivp
from torch.distributions import Normal, kl_divergence

from lightning_njode import Batch, InputError, Schema
from lightning_njode.core import Variable
from lightning_njode.models import CRU, LSTM, ODERNN, DeepLOB, LatentODE
from lightning_njode.models.baselines.cru import Kalman
from lightning_njode.numerics import unpack


def trained(model, batch, steps, lr):
    optimizer = torch.optim.Adam(model.train().parameters(), lr)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        model.loss(batch).backward()
        optimizer.step()
        schedule.step()
    return model.eval()


def updated_kalman():
    torch.manual_seed(0)
    kalman = Kalman(observed=2, bases=3, bandwidth=1).double().requires_grad_(False)
    kalman.bases *= 10
    return kalman, kalman.update(kalman.prior(1), torch.tensor([[1.0, -2.0, 0.5, 0.3]]).double())


def test_crus_steps_follow_the_moment_equations():
    kalman, state = updated_kalman()
    drift, noise = state.held.view(4, 4).numpy(), np.diag(torch.nn.functional.softplus(kalman.raw_diffusion))

    def field(_, moments):
        covariance = moments[4:].reshape(4, 4)
        return np.r_[drift @ moments[:4], (drift @ covariance + covariance @ drift.T + noise).ravel()]

    def flat(state):
        return np.concatenate([part.flatten() for part in unpack(state.moving)])

    expected = solve_ivp(field, (0, 1), flat(state), rtol=1e-9, atol=1e-9).y[:, -1]
    for _ in range(100):
        state = state._replace(moving=kalman.predict(state, None, torch.full((1, 1), 0.01).double()))
    np.testing.assert_allclose(flat(state), expected, atol=2e-3)


def test_crus_update_is_kalmans_for_a_coordinate_and_its_memory():
    kalman, state = updated_kalman()
    state = state._replace(moving=kalman.predict(state, None, torch.full((1, 1), 0.3).double()))
    mean, covariance = (part[0] for part in unpack(state.moving))
    y, noise = torch.tensor([[0.3, 0.9], [0.2, 0.7]]).double()
    covariance = covariance * torch.eye(2).repeat(2, 2)
    gain = covariance[:, :2] @ (covariance[:2, :2] + noise.diag()).inverse()
    found = unpack(kalman.update(state, torch.cat([y, noise])[None]).moving)
    torch.testing.assert_close(found[0][0], mean + gain @ (y - mean[:2]))
    torch.testing.assert_close(found[1][0], covariance - gain @ covariance[:2])


def test_the_latent_ode_pays_for_its_divergence_from_the_prior():
    model, batch = make_model("latent_ode"), random_batch()
    model.posterior.forward = lambda hidden: torch.tensor([0.7] * 4 + [2.5] * 4).expand(len(hidden), -1)
    model.kl_weight = 0.0
    free = model.loss(batch)
    model.kl_weight = 2.0
    divergence = kl_divergence(Normal(0.7, np.log1p(np.exp(0.5))), Normal(0.0, 1.0))
    assert (model.loss(batch) - free).item() == pytest.approx(2 * divergence.item(), abs=1e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ODERNN(hidden_size=8, width=16, step_size=0.5),
        lambda: LatentODE(hidden_size=8, latent_size=4, width=16, step_size=0.5, kl_weight=1e-4),
        lambda: CRU(latent_size=2, bases=2, width=16, depth=1, step_size=0.5),
        lambda: LSTM(hidden_size=8, layers=1, width=16),
    ],
    ids=["ode_rnn", "latent_ode", "cru", "lstm"],
)
def test_a_comparator_learns_how_a_value_decays(make):
    torch.manual_seed(0)
    times = torch.rand(2, 64, 2).double().cumsum(-1)
    values = (torch.randn(2, 64, 1) * (-2 * (times - times[..., :1])).exp().float())[..., None]
    train, test = (
        Batch(t, x, torch.ones_like(x, dtype=torch.bool)) for t, x in zip(times, values, strict=True)
    )
    model = trained(make().bind(Schema.plain(1)), train, 140, 0.03)
    forecast = model.predict(
        Batch(test.times[:, :1], test.values[:, :1], test.mask[:, :1]), test.times[:, 1:]
    )
    later = test.values[:, 1:]
    assert ((forecast.mean - later) ** 2).mean() < 0.15 * (later**2).mean()


def test_deeplob_learns_from_the_books_last_rows():
    torch.manual_seed(0)
    names = ["mid", "bid_1", "ask_1", "bid_1_volume", "ask_1_volume"]
    values, label = 0.3 * torch.randn(36, 110, 5), torch.arange(36) % 3
    values[:, -10:, 3] += 2 * (label[:, None] - 1)
    times = torch.arange(110.0).double().expand(36, -1)
    batch = Batch(times, values, torch.ones_like(values, dtype=torch.bool), label=label)
    model = DeepLOB(filters=4, hidden_size=8, dropout=0.0).bind(Schema(tuple(map(Variable, names))))
    assert [names[column] for column in model.columns] == ["ask_1", "ask_1_volume", "bid_1", "bid_1_volume"]
    guesses = trained(model, batch[:24], 60, 0.02).classify(batch[24:]).argmax(1)
    assert (guesses == label[24:]).sum() >= 10


def test_deeplob_names_the_option_that_gives_it_volumes():
    with pytest.raises(InputError, match=r"--data\.volumes true"):
        DeepLOB().bind(Schema((Variable("ask_1"), Variable("bid_1"))))
