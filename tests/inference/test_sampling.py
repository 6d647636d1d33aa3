"""Sampled futures, against the forecast and against a random walk's known dependence."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import make_model

from examples.make_visits import make_visits
from lightning_njode import Forecast, Forecaster, InputError, LastValue, Schema, forecast, sample
from lightning_njode.cli import main
from lightning_njode.datamodules import TableDataModule

HISTORY = pd.DataFrame({"id": ["a", "a", "b"], "time": [0, 1, 0.5], "x0": [1.0, 2, -1], "x1": [0.0, 1, 3]})


class OwnWalk(Forecaster):
    def predict(self, batch, times):
        seen = batch.times.where(batch.mask.any(-1), -torch.inf)[:, None]
        since = times - seen.where(seen <= times[..., None], -torch.inf).amax(-1)
        return Forecast(batch.last_values(times, batch.values[0, 0]), since[..., None].expand(-1, -1, 2))


@pytest.mark.parametrize("kind", [LastValue, OwnWalk])
def test_a_random_walk_has_independent_steps_that_are_correlated_between_channels(kind):
    model = kind(input_size=2)
    model.correlation = [[1, -0.6], [-0.6, 1]]
    if kind is LastValue:
        model.log_variances.data[0] = -20
    paths = sample(model, HISTORY, horizon=12, step=2, count=2000)
    assert list(paths) == ["id", "time", "variable", "path", "value"]
    steps = paths.pivot_table("value", ["id", "path", "time"], "variable").groupby(["id", "path"]).diff()
    np.testing.assert_allclose(steps.cov(), [[2, -1.2], [-1.2, 2]], atol=0.1)
    assert abs(steps["x0"].autocorr()) < 0.03


def test_a_slight_pull_in_each_forecast_does_not_add_up_to_rougher_paths():
    class Pulled(OwnWalk):
        def predict(self, batch, times):
            walk = super().predict(batch, times)
            return Forecast(0.97 * walk.mean, walk.variance)

    history = pd.DataFrame({"id": "a", "time": [0], "x0": 0.0, "x1": 0.0})
    paths = sample(Pulled(input_size=2), history, horizon=50, step=1, count=500)
    values = paths.pivot_table("value", "time", ["path", "variable"]).to_numpy()
    assert values[-1].var() == pytest.approx(50, rel=0.03)
    assert np.diff(values[-10:], axis=0).std() == pytest.approx(1, abs=0.1)


def test_long_paths_keep_the_size_of_their_steps():
    history = pd.DataFrame({"id": "a", "time": [0], "x0": 0.0, "x1": 0.0})
    paths = sample(OwnWalk(input_size=2), history, horizon=120, step=1, count=200)
    values = paths.pivot_table("value", "time", ["path", "variable"]).to_numpy()
    assert np.diff(values[-40:], axis=0).std() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("name", ["njode_flexible", "nesde", "gru_ode_bayes", "nsde", "anchored"])
def test_marginals_are_the_forecasts_under_a_plan(name):
    model = make_model(name, Schema.plain(2, 1, 1))
    plan = pd.DataFrame({"id": ["a", "a"], "time": [1.1, 1.25], "u0": [3, None], "d0": [None, 4]})
    history = pd.concat([HISTORY, plan])
    queries = pd.DataFrame({"id": ["a", "a", "a", "b"], "time": [1.1, 1.25, 1.4, 0.7]})
    paths = sample(model, history, queries, count=200).merge(
        forecast(model, history, queries, quantiles=[0.25, 0.9])
    )
    below = paths.assign(low=paths["value"] < paths["q0.25"], high=paths["value"] < paths["q0.9"])
    shares = below.groupby(["id", "time", "variable"])[["low", "high"]].mean()
    np.testing.assert_allclose(shares, np.tile([0.25, 0.9], (8, 1)), atol=0.006)


def test_the_command_follows_its_seed_and_draws(trained, tmp_path):
    assert 0.05 < trained.model.correlation[0][1] < 0.9  # both channels follow one hidden state
    make_visits(2).to_csv(tmp_path / "history.csv", index=False)
    files = [
        str(trained.folder / "best.ckpt"),
        str(tmp_path / "history.csv"),
        "--horizon=14d",
        "--step=7d",
        "--count=5",
    ]
    for name, options in {"a": ["--plot"], "b": [], "c": ["--seed=1"]}.items():
        main(["sample", *files, f"--out={tmp_path}/{name}.csv", *options])
    a, b, c = ((tmp_path / f"{name}.csv").read_text() for name in "abc")
    assert a == b != c and a.count("\n") == 1 + 2 * 2 * 2 * 5 and (tmp_path / "a.png").is_file()


def test_samples_keep_to_their_bounds():
    table = pd.DataFrame({"t": range(60), "percent": [60.0, 99.0] * 30})
    model = LastValue().bind(TableDataModule(table, time_column="t", bounds={"percent": [0, 100]}).schema)
    values = sample(model, table, horizon=3, step=1)["value"]
    assert values.max() == 100 and values.min() < 90


def test_what_cannot_be_sampled_is_named():
    with pytest.raises(InputError, match="no variance"):
        sample(make_model("njode", Schema.plain(2)), HISTORY, horizon=1)
    with pytest.raises(InputError, match="Ask for later times"):
        sample(LastValue(input_size=2), HISTORY, HISTORY[["id", "time"]])
