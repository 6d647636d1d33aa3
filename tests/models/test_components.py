"""A component of the user's own, and the stored config."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT, python, quick_fit
from pandas.testing import assert_frame_equal

from examples.own_component import Theta
from lightning_njode import Forecaster, InputError, Schema, Stream, Streams, backtest, forecast, sample
from lightning_njode.datamodules import TableDataModule
from lightning_njode.models import AnchoredEnsemble, AnchoredPDNJODE, Component

pytestmark = pytest.mark.usefixtures("unrendered")
ROLES = {"id_column": "id", "time_column": "t", "horizon": 2}
LAG = 13


def table_of(values):
    ids, times = np.indices(values.shape)
    return pd.DataFrame({"id": ids.ravel(), "t": times.ravel(), "y": values.ravel()})


def echoes(seed, series=30):
    """Each value is about the one `LAG` rows before it, which no summary holds."""
    rng = np.random.default_rng(seed)
    return table_of(50 + 10 * np.tile(rng.normal(size=(series, LAG)), 5) + rng.normal(size=(series, 5 * LAG)))


class Echo(Component):
    history = LAG

    def predict(self, inputs):
        times, values = inputs.history(LAG)
        found = times.isclose((inputs.pairs.times.later - LAG)[:, None])
        return inputs.prediction(values.where(found[..., None], torch.nan).nanmean(1))


class Noise(Component):
    def predict(self, inputs):
        return inputs.prediction(50 + 30 * (1000 * inputs.pairs.last).sin())


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    extra = [Theta(20)]
    extra += [{"class_path": f"{__name__}.{name}"} for name in ("Echo", "Noise")]
    options = {"model.members": 3, "model.extra_components": extra, "model.tuning": {"forest.final_trees": 8}}
    return quick_fit(
        "table/auto", tmp_path_factory.mktemp("runs"), options, TableDataModule(echoes(0), **ROLES)
    )


def test_held_out_errors_weigh_it(run):
    weights = {name: own.item() for name, own in run.model.component_weights.items()}
    assert list(weights) == ["networks", "ridge", "kalman", "forest", "theta", "echo", "noise"]
    assert weights["echo"] > 0.5 and weights["noise"] < 0.05
    assert "for echo" in run.model._choices()
    rows = backtest(run.model, echoes(1), start=3 * LAG)
    assert (rows["mean"] - rows["observed"]).std() < 6  # a series' own deviation is 10


def with_weight_for_theta(model):
    model.component_weights["theta"].fill_(0.5)
    return model


def test_it_is_stored_with_its_arguments_and_its_fit(run):
    model = Forecaster.load_from_checkpoint(run.folder / "best.ckpt")
    assert model.components["theta"].history == 20 and model.components["theta"].rates.max() < 0.3
    assert_frame_equal(*(forecast(own, echoes(1), horizon=2) for own in (model, run.model)))


def test_backtests_and_streams_equal_its_forecasts(run, tmp_path):
    model, table = (
        with_weight_for_theta(Forecaster.load_from_checkpoint(run.folder / "best.ckpt")),
        echoes(1, 3),
    )
    table = table.drop(index=[50, 120])
    early, columns = table[table["t"] <= 60], ["mean", "std", "upper"]
    expected = forecast(model, early, horizon=2, step=1)[columns]
    assert not np.allclose(expected, forecast(run.model, early, horizon=2, step=1)[columns], rtol=1e-3)
    assert_frame_equal(
        backtest(model, table, start=60).query("origin == 60")[columns].reset_index(drop=True), expected
    )

    streams, stream = Streams(model, window=2), Stream(model)
    for _, rows in early.groupby(early["t"] // 7):
        streams.update(rows)
        streams.save(tmp_path / "streams.pt")
        streams = Streams.load(tmp_path / "streams.pt")
    assert_frame_equal(streams.forecast(horizon=2, step=1)[columns], expected, rtol=1e-4)
    for row in early[early["id"] == 0].itertuples():
        stream.update(row.t, {"y": row.y})
    assert_frame_equal(stream.predict([61, 62])[columns], expected[:2], rtol=1e-4)
    paths = sample(model, early, horizon=2, step=1, count=400).groupby(["id", "t"])["value"].mean()
    np.testing.assert_allclose(paths, expected["mean"], atol=1)


def test_theta_is_the_smoothed_level_plus_half_the_trend():
    """On a line, smoothing lags by (1 - rate) / rate steps, of which Theta makes up half."""
    table = table_of(100 + 2.0 * np.arange(90)[None].repeat(3, 0))
    model = AnchoredPDNJODE(extra_components=[Theta(60)], width=4, tuning={"feedback.rows": 0}).bind(
        TableDataModule(table, **ROLES).schema
    )
    for name, weight in model.component_weights.items():
        weight.fill_(name == "theta")
    lag = 0.7 / 0.3
    expected = [278 - 2 * lag + (lag + lead) for lead in (1, 2)]
    assert forecast(model, table, horizon=2, step=1)["mean"][:2].tolist() == pytest.approx(expected, abs=1e-2)


def test_the_history_is_in_the_datas_units_and_ends_at_the_origin():
    class Watching(Component):
        history = 4

        def predict(self, inputs):
            seen.append(inputs.history(4))
            return inputs.prediction(torch.full_like(inputs.pairs.last, -1))  # which no logarithm takes

    table, seen = echoes(0, 4), []
    model = AnchoredPDNJODE(extra_components=[Watching()]).bind(
        TableDataModule(table, **ROLES, log_columns="y").schema
    )
    model.component_weights["watching"].fill_(1)
    assert forecast(model, table[:3], pd.DataFrame({"id": [0], "t": [1.5]}))["mean"].notna().all()
    times, values = seen[0]
    np.testing.assert_allclose(times[0], [np.nan, np.nan, 0, 1])
    np.testing.assert_allclose(values[0, :, 0], [np.nan, np.nan, *table["y"][:2]], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"extra_components": [Theta(), Theta()]}, "Two components are called 'theta'"),
        ({"extra_components": [Theta]}, "instances of Component"),
        ({"tuning": {"forest.final_tree": 3}}, "no constant 'forest.final_tree'.*final_trees"),
        ({"tuning": {"forest.final_trees": 2.5}}, "must be of the kind of 60"),
        ({"tuning": {"summaries.omitted": ["level 4"]}}, "needs the summary 'level 4'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        AnchoredEnsemble(**options).bind(Schema.plain(1))


def test_a_checkpoint_keeps_its_constants_and_goes_without_a_later_summary(tmp_path):
    tuning = {"summaries.omitted": ["previous step"], "summaries.jump_threshold": 0.5}
    options = {"model.tuning": tuning, "model.width": 4}
    run = quick_fit("table/pdnjode", tmp_path, options, TableDataModule(echoes(0, 6), **ROLES))
    checkpoint = torch.load(run.folder / "best.ckpt")
    stored = checkpoint[
        "lightning_njode"
    ]  # as if these had been the defaults, and that summary had not existed
    stored["arguments"]["tuning"], stored["config"]["summaries.omitted"] = None, ()
    stored["summaries"].remove("previous step")
    torch.save(checkpoint, tmp_path / "earlier.ckpt")
    expected = forecast(run.model, echoes(1), horizon=2)
    assert_frame_equal(forecast(tmp_path / "earlier.ckpt", echoes(1), horizon=2), expected)
    retuned = Forecaster.load_from_checkpoint(
        tmp_path / "earlier.ckpt", tuning={"summaries.jump_threshold": 3.5}
    )
    assert not forecast(retuned, echoes(1), horizon=2).equals(expected)


def test_a_checkpoint_imports_no_component(run, tmp_path):
    checkpoint = torch.load(run.folder / "best.ckpt")
    checkpoint["lightning_njode"]["arguments"]["extra_components"][0]["rebuild"]["class_path"] = (
        "elsewhere.Theta"
    )
    torch.save(checkpoint, tmp_path / "other.ckpt")
    with pytest.raises(InputError, match=r"needs the class elsewhere\.Theta\. Import it"):
        Forecaster.load_from_checkpoint(tmp_path / "other.ckpt")


@pytest.mark.slow
def test_the_commands_take_it(tmp_path):
    echoes(0, 6).to_csv(table := tmp_path / "table.csv", index=False)
    data = [f"--data.{name}={value}" for name, value in (ROLES | {"path": table}).items()]
    own = ["--model.extra_components+=examples.own_component.Theta", "--model.tuning.forest.final_trees=8"]
    trainer = [f"--trainer.default_root_dir={tmp_path}", "--trainer.max_epochs=1"]
    python("-m", "lightning_njode", "fit", "--config=table/pdnjode", *own, *data, *trainer, cwd=ROOT)
    (best,) = tmp_path.glob("*/best.ckpt")
    asking = ["forecast", best, table, "--horizon=2", f"--out={tmp_path / 'out.csv'}"]
    python("-m", "lightning_njode", *asking, "--import=examples.own_component", cwd=ROOT)
    assert len(pd.read_csv(tmp_path / "out.csv")) == 6
    assert Forecaster.load_from_checkpoint(best).config.forest.final_trees == 8
