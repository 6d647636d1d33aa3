"""Every oracle against Monte Carlo, and every scheme against its definition."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch import nn

from lightning_njode.datamodules import ControlDataModule, SyntheticDataModule
from lightning_njode.datamodules import synthetic as s
from lightning_njode.training.config_files import read_config

GRID = np.arange(101)[None] / 100
PARTIAL, NOISY = s.Scheme(extra_channels=0.0), s.Scheme(noise=0.5)


def shipped(config):
    """A bundled config's process and scheme."""
    given = read_config(config)["data"]["init_args"]
    parts = given["process"], given.get("scheme", {"class_path": "Scheme"})
    return tuple(getattr(s, part["class_path"].split(".")[-1])(**part.get("init_args", {})) for part in parts)


CASES = {
    config: shipped(config)
    for config in (
        "black_scholes/njode",
        "ornstein_uhlenbeck/njode",
        "heston/njode",
        "heston_no_feller/njode",
        "regime_switch/njode",
        "seasonal_drift/njode",
        "seasonal_drift/njode_4pi",
        "poisson/njode",
        "brownian_moments/njode",
        "fbm/pdnjode",
        "noisy_brownian/pdnjode",
        "noisy_brownian/pdnjode_correlated",
        "correlated_brownian/pdnjode",
        "filtering/pdnjode",
        "time_lag/pdnjode",
    )
} | {
    "mild_heston": (s.Heston(level=0.5, start=(1.0, 0.5)), s.Scheme()),
    "mild_heston_no_feller": (
        s.Heston(volatility=3.0, level=1.0, correlation=-0.5, start=(1.0, 0.5), channels=2),
        s.Scheme(),
    ),
    "off_the_grid": (s.BlackScholes(), s.PoissonTimes()),
    "gaussian_off_the_grid": (s.CorrelatedBrownian(), s.PoissonTimes(extra_channels=0.0)),
}


def generated(process, scheme, size=4000):
    data = SyntheticDataModule(process, scheme=scheme, train_size=10, val_size=1, test_size=size)
    return data.splits["test"][range(size)]


def assert_centred(samples):
    """`samples` is [paths, ...]. Paths are independent, and rows within one are not."""
    assert (samples.mean(0).abs() <= 4.5 * samples.std(0) / len(samples) ** 0.5 + 1e-6).all()


@pytest.mark.parametrize("name", CASES)
def test_surprises_are_orthogonal_to_the_past(name):
    """This property defines the conditional mean."""
    batch = generated(*CASES[name])
    truth, times = batch.truth, batch.times[:, 1:, None]
    surprise = ((batch.values - truth.before) * batch.mask)[:, 1:]
    if name.startswith("heston"):  # a weight from the past keeps the property, and tames the shipped tails
        surprise = surprise / (1 + truth.before[:, 1:].abs())
    last = batch.last_values(batch.times, torch.zeros(batch.values.shape[-1]))[:, :-1]
    known = [1, times, batch.times.diff()[..., None], truth.before[:, 1:].asinh(), last.flip(-1).asinh()]
    for feature in (*known, (last.cumsum(1) / 10).asinh()):
        assert_centred((surprise * feature).sum(1))
    if not CASES[name][1].noise:
        assert ((batch.values - truth.after) * batch.mask).abs().max() < 1e-4 * batch.values.abs().max()


@pytest.mark.parametrize("name", [name for name in CASES if "heston" not in name and "grid" not in name])
def test_the_variance_is_the_mean_squared_surprise(name):
    (process, scheme), rng = CASES[name], np.random.default_rng(1)
    paths = process.sample(GRID, 3000, rng)
    mask, times = scheme.mask(GRID, paths, rng), np.tile(GRID, (3000, 1))
    observed = s.Observed(
        times, (paths + scheme.noise * rng.normal(size=paths.shape)) * mask, mask, scheme.noise
    )
    mean, variance = process.condition(observed, times[:, 15::28])
    assert_centred(torch.tensor(paths[:, 15::28] - mean))
    assert_centred(torch.tensor((paths[:, 15::28] - mean) ** 2 - variance))


def test_heston_has_the_stated_volatility_and_correlation():
    paths = s.Heston(channels=2).sample(GRID, 2000, np.random.default_rng(0))
    returns, moves = np.diff(np.log(paths[..., 0])).ravel(), np.diff(paths[..., 1]).ravel()
    assert (returns.var(), moves.var()) == pytest.approx((4 / 100, 0.09 * 4 / 100), rel=0.03)
    assert np.corrcoef(returns, moves)[0, 1] == pytest.approx(0.5, abs=0.01)


def test_the_lagged_channel_repeats_the_first():
    paths = s.LaggedBrownian().sample(GRID, 5, np.random.default_rng(0))
    np.testing.assert_allclose(paths[:, 19:, 1], paths[:, :-19, 0], atol=1e-4)


def test_the_pendulum_follows_its_hamiltonian():
    def energy(x):
        upper, lower, p, q = x
        kinetic = (p**2 + 2 * q**2 - 2 * p * q * np.cos(upper - lower)) / (2 + 2 * np.sin(upper - lower) ** 2)
        return kinetic - 9.81 * (2 * np.cos(upper) + np.cos(lower))

    def field(_, x):
        slopes = energy(x[:, None] + 1e-20j * np.eye(4)).imag / 1e-20
        return np.r_[slopes[2:], -slopes[:2]]

    path = s.DoublePendulum().sample(2.5 * GRID, 1, np.random.default_rng(3))[0]
    expected = solve_ivp(field, (0, 2.5), path[0], t_eval=2.5 * GRID[0], rtol=1e-10, atol=1e-10).y.T
    np.testing.assert_allclose(path, expected, atol=2e-3)


def test_schemes():
    rng, paths = np.random.default_rng(0), np.full((3000, 101, 2), 5 / 2**0.5)
    assert s.Scheme().mask(GRID, paths, rng)[:, 1:].mean() == pytest.approx(0.1, abs=0.003)
    assert s.ValueDependent().mask(GRID, paths, rng)[:, 1:].mean() == pytest.approx(
        0.05 + 0.4 * np.tanh(0.5), abs=0.003
    )
    partial = PARTIAL.mask(GRID, paths, rng)
    assert partial[:, 0].all() and partial[:, 1:].sum(-1).max() == 1
    echo = s.Echo().mask(GRID, paths, rng)
    assert (echo[:, 19:, 1] == echo[:, :-19, 0]).all() and not echo[:, 1:19, 1].any()
    assert generated(s.PoissonProcess(), s.PoissonTimes(4.0)).mask[:, 1:].sum() / 4000 == pytest.approx(
        4, abs=0.1
    )


def test_the_test_scheme_is_separate_and_training_has_no_truth():
    hidden = s.Scheme(channel_probabilities=(1.0, 0.0))
    data = SyntheticDataModule(
        s.BrownianFiltering(), test_scheme=hidden, train_size=20, val_size=5, test_size=20
    )
    train, test = (data.splits[name][range(20)] for name in ("train", "test"))
    assert train.truth is None and train.mask[:, 1:, 1].any() and not test.mask[:, 1:, 1].any()


def test_a_markov_oracle_declines_noisy_observations():
    assert generated(s.BlackScholes(), NOISY, size=5).truth is None


class Reverting(nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def f(self, t, x):
        return -2 * (x - 4)

    def g(self, t, x):
        return torch.full_like(x, 0.3)


@pytest.mark.parametrize("scheme", [s.Scheme(), s.PoissonTimes()])
def test_a_torchsde_sde_samples_the_right_law(scheme):
    batch = generated(s.SDEProcess(Reverting(), start=[1.0], dt=0.002, method="euler"), scheme, size=500)
    mean, variance = s.OrnsteinUhlenbeck().moments(
        np.ones(batch.values.shape), batch.times[..., None].numpy()
    )
    scores = ((batch.values.numpy() - mean) / np.sqrt(variance + 1e-4))[
        batch.mask & (batch.times > 0.1)[..., None]
    ]
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.12)


@pytest.mark.parametrize(("dynamics", "published"), [("complex", 0.169), ("real", 0.218)])
def test_the_control_benchmark_has_its_known_floor(dynamics, published):
    data = ControlDataModule(dynamics, train_size=5, val_size=5)
    for name, feedback in (("test", -0.5), ("test_ood", 0.5)):
        batch = data.splits[name][range(1000)]
        assert data.baseline_scores(name)["kalman_mse"] == pytest.approx(published, abs=0.01)
        assert set(batch.mask.sum((1, 2)).tolist()) == {7, 8, 9}
        offsets = batch.control[:, 0] - feedback * batch.values[:, 0]
        assert (offsets.mean().item(), offsets.std().item()) == pytest.approx((0, 0.5), abs=0.05)


def test_the_control_benchmarks_variants():
    sizes = {"train_size": 30, "val_size": 1, "test_size": 30}
    sparse = ControlDataModule("imaginary", observations=(5, 20), train_observations=4, **sizes)
    train, test = (sparse.splits[name][range(30)].mask.sum((1, 2)) for name in ("train", "test"))
    assert (train == 4).all() and 5 <= test.min() < 8 and 17 < test.max() <= 20
    assert np.linalg.eigvals(sparse.matrix) == pytest.approx([3**0.5 * 1j, -(3**0.5) * 1j])

    data = ControlDataModule(feedback=0.8, confounded=True, regular=True, observations=(11, 11), **sizes)
    for name, feedback in (("test", -0.8), ("test_ood", 0.8)):
        batch = data.splits[name][range(30)]
        assert batch.times[0, batch.mask[0, :, 0]].tolist() == pytest.approx(range(11))
        # Within a time unit the control moves only with the true value, whose noise is known.
        moves = batch.control[:, 900:1000].diff(dim=1) / feedback
        assert moves.std().item() == pytest.approx(0.5 * 0.01**0.5, rel=0.1)
