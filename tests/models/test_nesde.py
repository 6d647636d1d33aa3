"""The eigen-SDE solver and the filter against matrix exponentials and a textbook Kalman filter."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import quick_fit, random_batch
from scipy import linalg, signal, stats
from torch.autograd import gradcheck

from lightning_njode import NESDE, Forecaster, InputError, Schema, forecast
from lightning_njode.datamodules import TableDataModule
from lightning_njode.models.nesde.exposure import find_drug_levels
from lightning_njode.numerics import Spectrum, discretise, gaussian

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


def propagate(spectrum, forcing, diffusion, mean, covariance, dt):
    transition, offset, noise = discretise(spectrum, forcing, diffusion, dt)
    return transition @ mean + offset, gaussian.symmetric(transition @ covariance @ transition.T + noise)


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


def dosed_table(series=40):
    """A drug level, an effect on top of a baseline, and a vital sign that the drug leaves alone."""
    rng, rows = np.random.default_rng(0), []
    for patient in range(series):
        time = level = 0.0
        volume, pulse = rng.lognormal(0, 0.3), rng.normal(70, 5)
        for visit in range(12):
            dose, noise = 10.0 * (visit % 4 == 0), rng.lognormal(0, 0.05, 3)
            rows.append([patient, time, dose, *(noise * [level, 10 + level, pulse])])
            gap = rng.uniform(1, 3)
            time, level = time + gap, (level + dose / volume) * np.exp(-gap / 8)
    return pd.DataFrame(rows, columns=["id", "time", "dose", "level", "effect", "pulse"])


def dosed_data(table, **options):
    return TableDataModule(table, id_column="id", time_column="time", **{"dose_columns": "dose"} | options)


def test_only_what_follows_the_doses_from_zero_is_a_drug_level():
    data = dosed_data(dosed_table())
    assert find_drug_levels(data.splits["train"], data.schema) == ["level"]


def test_a_level_under_an_infusion_is_found_too():
    rates = np.random.default_rng(0).choice([0.0, 1.0, 3.0], (20, 15))
    levels = signal.lfilter([0, 1 - np.exp(-0.3)], [1, -np.exp(-0.3)], rates)
    ids, times = np.indices(rates.shape)
    columns = {"id": ids, "time": times, "rate": rates, "level": levels, "effect": 5 + levels}
    table = pd.DataFrame({name: column.ravel() for name, column in columns.items()})
    data = dosed_data(table, dose_columns=None, control_columns="rate")
    assert find_drug_levels(data.splits["train"], data.schema) == ["level"]


def test_by_default_a_drug_level_stays_positive_and_washes_out(tmp_path):
    table = dosed_table().drop(columns="effect")
    run = quick_fit("table/nesde", tmp_path, {"trainer.max_epochs": 3}, dosed_data(table))
    model = Forecaster.load_from_checkpoint(run.folder / "best.ckpt")
    history = table[table["id"] == 0].assign(level=lambda rows: rows["level"].where(rows.index < 11, -20))
    said = forecast(
        model, history, pd.DataFrame({"id": 0, "time": history["time"].max() + np.geomspace(1e-3, 1e4, 30)})
    )
    level, pulse = (said["mean"][said["variable"] == name] for name in ("level", "pulse"))
    assert level.min() >= 0 and level.iloc[-1] < 1e-3 and 60 < pulse.iloc[-1] < 80


def test_the_noise_of_a_level_is_in_proportion_to_it():
    model, batch = (
        NESDE(drug_levels=("x0",)).bind(Schema.plain(1, 0, 1)),
        random_batch(series=1, rows=1, channels=1),
    )
    model.control_map.data[:] = 1
    batch.control = batch.context = None
    batch.mask[:], forecasts = False, []
    for dose in (1e3, 2e3):
        batch.dose[:] = dose
        forecasts.append(model.predict(batch, batch.times + 0.01))
    assert (forecasts[1].variance / forecasts[0].variance).item() == pytest.approx(4, rel=1e-3)


def test_the_default_finds_an_oscillation(tmp_path):
    rng = np.random.default_rng(0)
    times = rng.exponential(size=(80, 20)).cumsum(1)
    wave = np.sin(0.9 * times + rng.uniform(0, 7, (80, 1))) + 0.1 * rng.normal(size=times.shape)
    table = pd.DataFrame({"id": np.arange(80).repeat(20), "time": times.ravel(), "x": wave.ravel()})
    run = quick_fit("table/nesde", tmp_path, {"trainer.max_epochs": 20}, dosed_data(table, dose_columns=None))
    frequencies = run.model.spectrum(random_batch(series=1, channels=1, covariates=False)).imag
    assert (frequencies - 0.9).abs().min() < 0.02 and run.results["test/mse"] < 0.1 * run.results[
        "test/last_value_mse"
    ]


def test_clipping_limits_what_an_outlier_can_do():
    model, batch = NESDE(clip=3.0).bind(Schema.plain(3)), random_batch(covariates=False)
    batch.mask[0, 2], losses = True, []
    for value in (2.0, 3.0, 1e6):
        batch.values[0, 2] = value
        losses.append(model.loss(batch).item())
    assert losses[0] < losses[1] == losses[2]


@pytest.mark.parametrize(
    ("options", "channels", "message"),
    [
        ({}, 400, "402 coordinates for 400 channels.*table/nsde"),
        ({"drug_levels": ("x11",)}, 2, "'x11' is not a channel.*Did you mean 'x1'"),
        ({"drug_levels": "x0"}, 2, "a list of channels"),
    ],
)
def test_what_cannot_be_trained_is_refused(options, channels, message):
    with pytest.raises(InputError, match=message):
        NESDE(**options).bind(Schema.plain(channels, 0, 1))
