"""The model that fills gaps: what it may read, what it must not, and what it learns."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import gradients, quick_fit, random_batch
from strict_device import strict_device
from torch.testing import assert_close

from lightning_njode import Batch, Schema, impute
from lightning_njode.core import Season, Targets, straight_line
from lightning_njode.datamodules import TableDataModule
from lightning_njode.models import AnchoredSmoother
from lightning_njode.models.smoother.features import Features
from lightning_njode.models.smoother.hiding import draw_hidden
from lightning_njode.models.smoother.loss import costs
from lightning_njode.models.smoother.neighbours import Neighbours
from lightning_njode.models.smoother.network import Estimate
from lightning_njode.models.smoother.partners import choose_partners
from lightning_njode.models.smoother.seasons import Profiles
from lightning_njode.models.stacking.coverage import CoverageCalibration
from lightning_njode.numerics import distributions

QUERIES = torch.linspace(-0.1, 1.5, 9, dtype=torch.float64).expand(4, -1)
pytestmark = pytest.mark.usefixtures("unrendered")


@pytest.fixture
def model():
    torch.manual_seed(0)
    schema = replace(Schema.plain(3, 1, 1, 2), seasons=(Season(0.5, 4),))
    model = AnchoredSmoother(width=8, neighbours=2).bind(schema).eval()
    model.calibration.share.fill_(0.5)
    return model


def same(first, second):
    assert_close(first.knots, second.knots, atol=2e-5, rtol=1e-4)


def test_both_straight_lines_are_numpys():
    batch = random_batch()
    batch.mask[0, :, 1] = False
    cells = Neighbours(batch.times, batch.values.double(), batch.mask, torch.zeros(3)).cells(QUERIES)
    for line in (cells.filled, straight_line(batch, QUERIES, torch.zeros(3))):
        for series, channel in np.ndindex(4, 3):
            seen = batch.mask[series, :, channel]
            known = batch.times[series, seen], batch.values[series, seen, channel]
            expected = np.interp(QUERIES[series], *known) if seen.any() else 0
            np.testing.assert_allclose(line[series, :, channel], expected, atol=1e-6)


def test_a_profile_reads_earlier_and_later_cycles_but_not_the_cell():
    times, values = torch.arange(20.0).double()[None], torch.zeros(1, 20, 1).double()
    values[0, 9] = 1
    profile = Profiles((Season(4.0, 4),), times, values, torch.ones(1, 20, 1, dtype=torch.bool)).at(times)
    assert (profile[0, :, 0, 0] > 0).nonzero().flatten().tolist() == [1, 5, 13, 17]
    assert_close(profile[0, 5], profile[0, 13])


def test_it_reads_both_sides_and_the_other_channels(model):
    batch = random_batch()
    batch.mask[:], batch.mask[:, 3, 0] = True, False
    times = batch.times[:, 3:4]
    before = model.smooth(batch, times).mean[:, 0, 0]
    for row, channel in ((2, 0), (4, 0), (3, 1)):
        changed = replace(batch, values=batch.values.clone())
        changed.values[:, row, channel] += 1
        assert (model.smooth(changed, times).mean[:, 0, 0] != before).all()


def test_other_series_other_queries_and_empty_rows_change_nothing(model):
    batch = random_batch()
    batch.mask[:, 2], batch.control[:, 2], batch.dose[:, 2] = False, torch.nan, 0
    whole = model.smooth(batch, QUERIES)
    shorter = batch.map(lambda part: part[:, [0, 1, 3, 4, 5, 6]] if part.shape[1:2] == (7,) else part)
    same(model.smooth(shorter[[1]], QUERIES[[1], 2:5]), whole.map(lambda part: part[[1], 2:5]))


def test_validation_cannot_read_the_values_that_it_scores(model, monkeypatch):
    batch = random_batch(rows=12)
    monkeypatch.setattr("lightning_njode.models.smoother.model._MOST_DRAWS", 1)
    first = model.validation_step(batch, 0)
    hidden = first["targets"].mask
    second = model.validation_step(replace(batch, values=batch.values + 100 * hidden), 0)
    assert hidden.any() and torch.equal(second["targets"].mask, hidden)
    same(first["forecast"], second["forecast"])
    assert second["loss"] > 10 * first["loss"]
    same(model.predict_step(replace(batch, values=batch.values + 100 * hidden), 0), first["forecast"])


def test_each_draw_is_scored_without_its_own_values(model):
    batch = random_batch(rows=12)
    outputs = model.validation_step(batch, 0)
    draws = outputs["targets"].mask.split(12, 1)
    assert len(draws) > 1 and not torch.equal(draws[0], draws[-1])
    alone = model.smooth(replace(batch, mask=batch.mask & ~draws[-1]), batch.times)
    assert_close(outputs["forecast"].mean[:, -12:][draws[-1]], alone.mean[draws[-1]])


def test_training_cannot_read_them_either(model):
    batch, shown = random_batch(rows=12), []
    model.network.register_forward_hook(lambda _, inputs, estimate: shown.append(estimate.median))
    torch.manual_seed(1)
    hidden = draw_hidden(batch.mask, batch.mask)
    for values in (batch.values, batch.values + 100 * hidden):
        torch.manual_seed(1)
        model.loss(replace(batch, values=values))
    assert len(shown[0]) and torch.equal(*shown)


def test_a_data_sets_own_targets_are_scored_from_the_whole_history(model):
    batch = random_batch()
    batch.targets = Targets(QUERIES, torch.zeros(4, 9, 3), torch.ones(4, 9, 3, dtype=torch.bool))
    same(model.validation_step(batch, 0)["forecast"], model.smooth(batch, QUERIES))


def test_hiding_has_all_densities_and_long_outages_and_spares_the_lead_in():
    torch.manual_seed(0)
    mask = torch.ones(400, 120, 4, dtype=torch.bool)
    scored = mask & (torch.arange(120) >= 20)[:, None]
    hidden = draw_hidden(mask, scored)
    shares = hidden.sum((1, 2)) / 400
    assert not hidden[:, :20].any() and shares.min() > 0 and (shares < 0.1).any() and (shares > 0.85).any()
    outages = hidden.unfold(1, 20, 1).all(-1)[shares < 0.4]
    assert (outages.sum(-1) == 1).any() and outages.all(-1).any()


def test_kriging_conditions_its_own_joint_normal_on_the_values_around_the_cell(model):
    batch = random_batch(series=1, rows=5)
    batch.mask[:], batch.mask[0, 2, 0], batch.mask[0, :, 2] = True, False, False
    features = Features(model.statistics, model.schema, batch, batch.times, 2)
    kriged = model.kriging(features, *torch.tensor([[0], [0], [2]]))

    rows, channels = (
        np.r_[part, extra] for part, extra in zip(batch.mask[0].nonzero().T, (2, 0), strict=True)
    )
    times = batch.times[0].numpy()[rows] / features.gap
    lags, joint = times[:, None] - times, 0.301**2 * np.eye(len(rows))
    loadings = 4 * model.kriging.loadings.detach().view(3, 4, 2, 2).numpy()
    for c, (scale, frequency) in enumerate(zip((0.7, 3, 10, 100), (0.5, 0.4, 0.1, 0.001), strict=True)):
        shared = loadings[:, c, 0] + 1j * loadings[:, c, 1]
        between = min(scale, 1) * (shared @ shared.conj().T + np.exp(-2) * np.eye(3))
        joint = (
            joint + (between[channels][:, channels] * np.exp(1j * frequency * lags - abs(lags) / scale)).real
        )
    weights = np.linalg.solve(joint[:-1, :-1], joint[:-1, -1])
    assert kriged.mean.item() == pytest.approx(weights @ batch.values[batch.mask].numpy(), abs=1e-5)
    assert kriged.std.item() ** 2 == pytest.approx(joint[-1, -1] - weights @ joint[:-1, -1], abs=1e-5)


def test_partners_are_the_channels_that_move_together():
    noise = torch.randn(1, 200, 4, generator=torch.Generator().manual_seed(0))
    values = noise + 2 * torch.stack(
        [noise[..., 3], -noise[..., 2], 0 * noise[..., 0], 0 * noise[..., 0]], -1
    )
    batch = Batch(torch.arange(200.0).double()[None], values, torch.ones(1, 200, 4, dtype=torch.bool))
    assert choose_partners(batch, Schema.plain(4), 1).flatten().tolist() == [3, 2, 1, 0]


def test_calibration_finds_each_channels_share_and_factor():
    channels, calibration = torch.arange(20_000) % 2, CoverageCalibration(2)
    outcomes = (
        torch.randn(20_000, generator=torch.Generator().manual_seed(0)) * torch.tensor([0.7, 1.5])[channels]
    )
    estimate = Estimate(torch.zeros(20_000), torch.tensor(distributions.SCORES).expand(20_000, -1))
    misses = torch.randn(20_000, generator=torch.Generator().manual_seed(1))
    kriged = torch.where(channels == 0, 3 * misses, 0)  # the process is right in the second channel alone
    estimate = estimate._replace(median=3 * misses - kriged)
    calibration.fit(calibration.evidence(channels, *estimate, kriged, outcomes, costs))
    assert calibration.share.tolist() == [0, 1]
    assert calibration.widening.tolist() == pytest.approx([0.7, 1.5], rel=0.04)


def test_another_device_gives_the_cpus_gradients_and_estimates(model):
    batch = random_batch(series=2, rows=5)
    torch.manual_seed(0)
    expected = gradients(model, batch), model.validation_step(batch, 0)["forecast"].mean
    with strict_device() as device:
        torch.manual_seed(0)
        found = {key: g.cpu() for key, g in gradients(model.to(device), batch.to(device)).items()}
        mean = model.validation_step(batch.to(device), 0)["forecast"].mean.cpu()
    assert_close((found, mean), expected, atol=1e-5, rtol=1e-4)


def filled_and_true(table, column, hidden, tmp_path, epochs=5, **roles):
    gappy = table.assign(**{column: table[column].mask(hidden)})
    options = {"trainer.max_epochs": epochs, "model.cells": 384, "model.width": 32}
    model = quick_fit(
        "table/impute", tmp_path, options, TableDataModule(gappy, time_column="t", **roles)
    ).model
    return impute(model, gappy).query("variable == @column").reset_index(), table[column][hidden].to_numpy()


@pytest.mark.slow
def test_it_learns_a_season_a_known_column_and_another_channel_through_outages(tmp_path):
    rng, t = np.random.default_rng(0), np.arange(1500)
    offer, other = rng.random(1500) < 0.3, rng.normal(size=1500)
    y = 1.5 * np.sin(np.pi * t / 6) + 2 * offer + other + 0.2 * rng.normal(size=1500)
    table = pd.DataFrame({"t": t, "offer": 1.0 * offer, "other": other, "y": y})
    # The spread is learnt later than the mean, and is too wide until then.
    rows, truth = filled_and_true(table, "y", t % 97 < 15, tmp_path, 15, seasons=12, known_columns="offer")
    assert np.sqrt(np.mean((rows["mean"] - truth) ** 2)) < 0.5  # without any one of the three, 0.9 or more
    assert 0.8 < np.mean((rows["lower"] < truth) & (truth < rows["upper"])) < 0.98


@pytest.mark.slow
def test_it_learns_doses_in_series_of_all_sizes(tmp_path):
    rng = np.random.default_rng(0)
    doses, level = 1.0 * (rng.random((100, 30)) < 0.2), np.zeros((100, 30))
    for t in range(1, 30):
        level[:, t] = 0.6 * (level[:, t - 1] + doses[:, t - 1])
    sizes, hidden = np.logspace(-2, 3, 100).repeat(30), rng.random(3000) < 0.2
    y = sizes * (1 + level.ravel() + 0.02 * rng.normal(size=3000))
    table = pd.DataFrame(
        {"id": np.arange(3000) // 30, "t": np.arange(3000) % 30, "dose": doses.ravel(), "y": y}
    )
    rows, truth = filled_and_true(table, "y", hidden, tmp_path, id_column="id", dose_columns="dose")
    line = (
        table["y"]
        .mask(hidden)
        .groupby(table["id"])
        .transform(lambda own: own.interpolate(limit_direction="both"))
    )
    for part in (sizes[hidden] < 0.1, sizes[hidden] > 100):
        assert abs(rows["mean"] / truth - 1)[part].mean() < 0.5 * abs(line[hidden] / truth - 1)[part].mean()


@pytest.mark.slow
def test_censored_values_count_as_bounds(tmp_path):
    rng = np.random.default_rng(0)
    other = rng.normal(size=1500)
    y, hidden = other + 0.5 * rng.normal(size=1500), rng.random(1500) < 0.2
    table = pd.DataFrame(
        {"t": range(1500), "other": other, "y": np.where(y < 0, "<0", y.round(3).astype(str))}
    )
    rows, _ = filled_and_true(table, "y", hidden, tmp_path)
    near = abs(other[hidden] - 0.3) < 0.3
    assert (rows["lower"] - other[hidden])[near].mean() == pytest.approx(-1.645 * 0.5, abs=0.25)
