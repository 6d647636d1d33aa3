"""The default model's own recent errors correct its forecasts."""

import copy

import numpy as np
import pandas as pd
import pytest
from helpers import quick_fit

from lightning_njode import Streams, backtest, forecast
from lightning_njode.datamodules import TableDataModule

ROWS, SERIES, WEEK = 200, 20, np.array([-20, -10, 0, 5, 10, 25, -10])


def truth(t):
    return 100 + WEEK[t % 7]


def table_of(seed, change=lambda signal, noise, t: signal + noise):
    """Independent noise, so the model learns to trust a series' long past. `change` applies to the last three weeks."""
    ids, t = (x.ravel() for x in np.indices((SERIES, ROWS)))
    noise = np.random.default_rng(seed).normal(0, 4, len(t))
    y = np.where(t < ROWS - 21, truth(t) + noise, change(truth(t), noise, t))
    return pd.DataFrame({"id": ids, "t": t, "y": y})


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """With feedback, and without."""
    data = TableDataModule(table_of(0), id_column="id", time_column="t", horizon=7, seasons=7)
    model = quick_fit("table/pdnjode", tmp_path_factory.mktemp("run"), {"trainer.max_epochs": 3}, data).model
    without = copy.deepcopy(model)
    without.config = model.config.updated({"feedback.rows": 0})
    return model, without


def errors(models, change):
    results = (forecast(model, table_of(1, change), horizon=7, step=1) for model in models)
    return [(rows["mean"] - change(truth(rows["t"]), 0, rows["t"])).abs().mean() for rows in results]


@pytest.mark.parametrize(
    "change",
    [lambda signal, noise, t: signal - 25 + noise, lambda signal, noise, t: truth(t + 3) + noise],
    ids=["level", "pattern"],
)
def test_a_lasting_change_is_followed(models, change):
    own, without = errors(models, change)
    assert own < 0.7 * without and own < 6


def test_an_unchanged_series_loses_next_to_nothing(models):
    own, without = errors(models, lambda signal, noise, t: signal + noise)
    assert own < without + 0.1  # beside a noise of 4


@pytest.mark.parametrize(("factor", "least", "most"), [(3, 1.03, 2), (0.1, 0.5, 0.97)])
def test_the_interval_follows_the_errors(models, factor, least, most):
    table = table_of(2, lambda signal, noise, t: signal + factor * noise)
    own, without = (forecast(model, table, horizon=1)["std"].mean() for model in models)
    assert least < own / without < most


def test_streams_and_backtests_equal_the_forecast(models):
    model, table = models[0], table_of(3, lambda signal, noise, t: signal - 25 + noise).query("id < 3")
    table = table[np.random.default_rng(0).random(len(table)) < 0.8]
    streams = Streams(model)
    streams.update(table[table["t"] < 150])
    for _, rows in table[table["t"].between(150, 192)].groupby(table["t"] // 5):
        streams.update(rows)
    expected = forecast(model, table[table["t"] <= 192], horizon=7, step=1)
    pd.testing.assert_frame_equal(streams.forecast(horizon=7, step=1), expected, rtol=1e-4)
    tested = backtest(model, table, start=185)
    origin = tested["origin"].max()
    rows = tested[tested["origin"] == origin]
    direct = forecast(model, table[table["t"] <= origin], rows[["id", "t"]])
    np.testing.assert_allclose(rows[["mean", "std"]], direct[["mean", "std"]], rtol=1e-4)
