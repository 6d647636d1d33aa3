"""A pretrained model, alone and as a component. The contract tests cover both too."""

import importlib.util
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import TINY, needs_weights, python, quick_fit

from lightning_njode import Batch, Forecaster, InputError, Schema, Streams, backtest, forecast, sample
from lightning_njode.datamodules import TableDataModule
from lightning_njode.models import Chronos, Prediction
from lightning_njode.models.anchored.components.pretrained import Pretrained
from lightning_njode.models.pretrained import hub, zero_shot
from lightning_njode.models.pretrained.evidence import drawn_towards
from lightning_njode.models.pretrained.grid import step_of
from lightning_njode.models.pretrained.origins import from_few_origins, validation_batch
from lightning_njode.numerics.distributions import SCORES

pytestmark = [pytest.mark.xdist_group("pretrained"), pytest.mark.usefixtures("unrendered")]
KEYS = {"id_column": "id", "time_column": "time"}
LEVELS = [0.1, 0.5, 0.9]


def months(series=6, rows=90, seed=0):
    rng, t = np.random.default_rng(seed), np.arange(rows)
    y = 10 ** rng.uniform(1, 3, (series, 1)) * (
        2 + np.sin(t * np.pi / 6) + 0.1 * rng.normal(size=(series, rows))
    )
    times = np.tile(pd.date_range("2010-01-01", periods=rows, freq="MS"), series)
    return pd.DataFrame({"id": np.arange(series).repeat(rows), "time": times, "y": y.ravel()})


def fitted(config, root, table, name=TINY, **roles):
    needs_weights()
    return quick_fit(config, root, {"model.pretrained": name}, TableDataModule(table, **KEYS, **roles))


@pytest.fixture(scope="module", params=["table/chronos", "table/best"])
def run(request, tmp_path_factory):
    run = fitted(request.param, tmp_path_factory.mktemp("runs"), months(), horizon="12mo")
    if request.param == "table/best":
        run.model.components["pretrained"].share.fill_(0.5)
    return run


def package(name):
    from chronos import BaseChronosPipeline

    return BaseChronosPipeline.from_pretrained(name)


def test_months_with_a_gap_get_the_packages_own_quantiles():
    needs_weights()
    table = months(2).drop(index=[40, 41, 85])
    model = Chronos(pretrained=TINY).bind(TableDataModule(table, **KEYS, horizon="12mo").schema)
    model.zero_shot.step.fill_(step_of(TableDataModule(table, **KEYS).splits["train"]))
    found = forecast(model, table, quantiles=LEVELS).query("id == 0")[[f"q{p}" for p in LEVELS]]
    line = torch.tensor(table["y"].reindex(range(90)).to_numpy(), dtype=torch.float32)
    np.testing.assert_allclose(found, package(TINY).predict_quantiles([line], 12, LEVELS)[0][0], rtol=1e-3)


@pytest.mark.slow
def test_chronos_2_gets_the_channels_and_the_plan():
    needs_weights("amazon/chronos-2")
    rng = np.random.default_rng(0)
    offer = (rng.random(208) < 0.3).astype(float)
    table = pd.DataFrame(
        {"id": 0, "time": range(208), "offer": offer, "a": 50 + 30 * offer + rng.normal(size=208)}
    )
    table["b"] = table["a"] / 2 + rng.normal(size=208)
    past, plan = table[:200], table[200:]
    model = Chronos().bind(TableDataModule(past, **KEYS, known_columns="offer", horizon=8).schema)
    found = (
        forecast(model, past, plan[["id", "time", "offer"]], quantiles=[0.5])["q0.5"].to_numpy().reshape(8, 2)
    )
    given = {
        "target": past[["a", "b"]].to_numpy().T,
        "past_covariates": {"offer": offer[:200]},
        "future_covariates": {"offer": offer[200:]},
    }
    np.testing.assert_allclose(
        found.T, package("amazon/chronos-2").predict_quantiles([given], 8, [0.5])[0][0][..., 0], rtol=1e-3
    )
    assert np.abs(found[:, 0] - plan["a"]).max() < 6


@pytest.mark.slow
def test_two_values_give_chronos_2_no_absurd_mean():
    needs_weights("amazon/chronos-2")
    history = pd.DataFrame({"id": "a", "time": [0, 1, 2], "x0": [2.0, 2, 5]})
    assert forecast(Chronos(input_size=1), history, horizon=0.3)["mean"].item() < 12


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (pd.date_range("2020-01-31", periods=60, freq="ME"), pytest.approx(30.44 * 86400, rel=0.01)),
        (pd.bdate_range("2020-01-01", periods=200), 86400),
        (np.flatnonzero(np.random.default_rng(0).random(600) < 0.3) * 0.5, 0.5),
        (60 * np.arange(200) + np.random.default_rng(0).normal(0, 2, 200), pytest.approx(60, rel=0.01)),
        (np.random.default_rng(0).exponential(size=200).cumsum(), None),
    ],
)
def test_the_grid_is_the_one_that_the_rows_lie_on_or_near(times, step):
    table = pd.DataFrame({"time": times, "y": np.sin(np.arange(len(times)))})
    assert step_of(TableDataModule(table, time_column="time").splits["train"]) == step


@pytest.mark.slow
def test_without_a_grid_it_is_left_out_and_fit_says_so(tmp_path, capsys):
    table = months(3).assign(time=np.random.default_rng(0).exponential(size=270).cumsum())
    model = fitted("table/best", tmp_path, table, horizon=5).model
    assert not model.component_weights["pretrained"].any()
    assert "is left out, since the rows lie on no regular grid" in capsys.readouterr().out


def test_a_share_follows_many_origins_and_stays_even_for_few():
    candidates, generator = torch.linspace(-0.5, 1.5, 21), torch.Generator().manual_seed(0)
    losses = (candidates - 0.9 - torch.randn(2000, 1, generator=generator)) ** 2
    assert drawn_towards(0.5, 0.15, candidates, losses, torch.arange(2000)) == pytest.approx(0.85, abs=0.08)
    assert drawn_towards(0.5, 0.15, candidates, losses[:4], torch.arange(4)) == pytest.approx(0.5, abs=0.1)


def test_the_mix_lies_halfway_between_the_two(tmp_path):
    table = months(rows=300)
    model, found = fitted("table/best", tmp_path, table, horizon="12mo").model, []
    for share in (0, 0.5, 1):
        model.components["pretrained"].share.fill_(share)
        found.append(forecast(model, table, quantiles=LEVELS).filter(like="q0").to_numpy())
    np.testing.assert_allclose(found[1], (found[0] + found[2]) / 2, rtol=1e-4)
    alone = Chronos(pretrained=TINY).bind(model.schema)
    np.testing.assert_allclose(
        found[2], forecast(alone, table, quantiles=LEVELS).filter(like="q0"), rtol=2e-3
    )


def test_streams_folders_and_backtests_equal_forecast(run, tmp_path):
    table, numbers = months(seed=1), ["mean", "lower", "upper"]
    early = table[table["time"] < "2016-07-01"]
    expected = forecast(run.model, early)[numbers]
    streams = Streams(run.model)
    streams.update(early[early["time"] < "2015"])
    streams.save(tmp_path / "state")
    streams = Streams.load(tmp_path / "state")
    streams.update(early[early["time"] >= "2015"])
    (tmp_path / "parts").mkdir()
    for name, own in early.groupby("id"):
        own.to_parquet(tmp_path / f"parts/{name}.parquet")
    past = backtest(run.model, table, start="2016-06-01", origins=1)
    for found in (streams.forecast(), forecast(run.model, tmp_path / "parts"), past):
        np.testing.assert_allclose(found[numbers], expected, rtol=1e-3)
    np.testing.assert_allclose(
        forecast(run.model, early[early["id"] == 5])[numbers], expected[-12:], rtol=1e-4
    )


def test_sampled_paths_have_the_forecasts_quantiles(run):
    table = months(2)
    medians = sample(run.model, table, count=400).groupby(["id", "time"])["value"].median()
    np.testing.assert_allclose(medians, forecast(run.model, table, quantiles=[0.5])["q0.5"], rtol=0.01)


def test_a_fit_learns_how_the_errors_go_together(run):
    assert run.model.dependence["series"] == 6


def test_counts_and_bounds_hold(tmp_path):
    table = months().assign(n=np.random.default_rng(0).poisson(0.7, 540))
    table["y"] = table["y"].clip(upper=300)
    roles = {"count_columns": "n", "bounds": {"y": [0, 300]}, "horizon": "3mo"}
    rows = forecast(fitted("table/chronos", tmp_path, table, **roles).model, table).set_index("variable")
    assert rows.loc["y", "upper"].max() == 300
    assert (rows.loc["n", ["lower", "upper"]] % 1 == 0).all(axis=None) and (rows["lower"] >= 0).all()


def test_a_checkpoint_holds_the_revision_and_not_the_weights(run, monkeypatch):
    path, table = run.folder / "best.ckpt", months(1, seed=2)
    model = Forecaster.load_from_checkpoint(path)
    if "best" in path.parent.name:
        model.components["pretrained"].share.fill_(0.5)
    (zero_shot,) = (own for own in model.modules() if hasattr(own, "revision"))
    assert bytes(zero_shot.revision.tolist()).decode() == hub.revision_of(TINY)
    assert sum(own.numel() for own in model.state_dict().values()) < 2_000_000  # of 9 million
    zero_shot.revision[:] = ord("0")
    with pytest.raises(InputError, match=r"at its revision 0{40} .* copy the model's files to a folder"):
        forecast(model, table)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install .lightning-njode\[pretrained\]"):
        forecast(model, table)


def test_a_folder_whose_weights_have_changed_is_refused(tmp_path):
    needs_weights()
    folder = shutil.copytree(hub._downloaded(TINY, None), tmp_path / "weights")
    run = fitted("table/chronos", tmp_path, months(), folder, horizon="3mo")
    with (folder / "config.json").open("a") as config:
        config.write("\n")
    hub.pipeline_of.cache_clear()
    with pytest.raises(InputError, match="does not hold the pretrained weights"):
        forecast(run.folder / "best.ckpt", months(1, seed=3))


@pytest.mark.slow
def test_once_fetched_it_needs_no_network(run, tmp_path, monkeypatch):
    months(1).to_csv(tmp_path / "history.csv", index=False)
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    python(
        "-m", "lightning_njode", "forecast", run.folder / "best.ckpt", "history.csv", "--plot", cwd=tmp_path
    )
    assert len(pd.read_csv(tmp_path / "forecast.csv")) == 12


def test_bfloat16_gives_nearly_the_same(monkeypatch):
    needs_weights()
    table, found = months(1, seed=4), []
    model = Chronos(pretrained=TINY).bind(TableDataModule(table, **KEYS, horizon="6mo").schema)
    for precision in (torch.bfloat16, torch.float32):
        monkeypatch.setattr(hub, "precision", lambda device, own=precision: own)
        monkeypatch.setattr(zero_shot, "_answers", type(zero_shot._answers)())
        hub.pipeline_of.cache_clear()
        found.append(forecast(model, table))
    assert 0 < ((found[0]["mean"] - found[1]["mean"]).abs() / found[1]["std"]).max() < 0.2


@pytest.mark.slow
def test_chronos_2_is_told_of_the_special_days():
    needs_weights("amazon/chronos-2")
    days = pd.date_range("2019-01-01", "2024-06-30")
    closed = (days.month == 7) & (days.day == 4) | (days.month == 12) & (days.day == 25)
    y = 100 - 60 * closed + np.random.default_rng(0).normal(0, 3, len(days))
    table = pd.DataFrame({"id": 0, "time": days, "y": y})
    data = TableDataModule(table, **KEYS, horizon="7d")
    means = forecast(Chronos().bind(data.schema), table)["mean"].to_numpy()
    assert means[3] < 70 and (np.delete(means, 3) > 90).all()


def test_a_model_that_is_far_worse_on_twenty_origins_is_left_out():
    needs_weights()
    component, happened = Pretrained(TINY), torch.randn(400, 1, generator=torch.Generator().manual_seed(0))
    component.build(Schema.plain(1), 1)
    right, shares = torch.tensor(SCORES).expand(400, 1, -1), []
    for error in (0.1, 1.6):
        own = Prediction(error * happened.roll(1), quantiles=right)
        others = right + 0.1 * happened.roll(2)[..., None]
        component.weigh(own, others, happened, torch.ones(400, 1, dtype=torch.bool), torch.arange(400) % 20)
        shares.append(float(component.share))
    assert shares == pytest.approx([0.5, 0], abs=0.14)


def test_windows_of_one_series_share_the_sample_of_origins():
    times = torch.arange(6000, dtype=torch.float64).view(20, 300)
    batch = Batch(
        times, torch.ones(20, 300, 1), torch.ones(20, 300, 1, dtype=torch.bool), ids=torch.zeros(20).long()
    )
    targets = from_few_origins(batch, batch.ahead(24), Schema.plain(1))
    asked = targets.origins[targets.mask[..., 0]].unique()
    assert len(asked) >= 8 and (asked % 300 / 16 + 3).sum() <= 2500


def test_calibration_leaves_right_intervals_as_wide_as_they_are(monkeypatch):
    """The stand-in gives the true quantiles of white noise, one step ahead."""
    table = pd.DataFrame({"id": np.arange(200).repeat(30), "time": np.tile(np.arange(30), 200)})
    data = TableDataModule(table.assign(y=np.random.default_rng(0).normal(size=6000)), **KEYS, horizon=1)
    model = Chronos(pretrained=TINY).bind(data.schema)
    monkeypatch.setattr(
        model, "_knots", lambda _, times: torch.tensor(SCORES).double().expand(times.numel(), 1, -1)
    )
    model._calibrate(validation_batch(data.splits))
    assert float(model.log_width) == pytest.approx(0, abs=0.05)
