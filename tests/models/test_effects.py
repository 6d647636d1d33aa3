"""The default model learns effects of known columns that are curved, lagged or factors."""

import numpy as np
import pandas as pd
import torch
from helpers import quick_fit

from lightning_njode import Streams, forecast
from lightning_njode.datamodules import TableDataModule

ROWS, AHEAD, SIZES = 300, 10, np.geomspace(10, 10_000, 6)
ROLES = {"id_column": "id", "time_column": "t", "known_columns": "x", "horizon": AHEAD}


def factor(x, sizes):
    return sizes * np.exp(-1.5 * x)


def shut(x, sizes):
    return sizes * (x < 0.6)


def lagged(x, _):
    """Curved, and with no part from the row's own value."""
    earlier = pd.DataFrame(x.T).shift(1).fillna(0).ewm(alpha=0.3).mean().to_numpy().T
    return 100 + 300 * earlier**2


def table_of(response, seed=0):
    """With the column `truth`, which has no noise."""
    rng, (ids, t) = np.random.default_rng(seed), np.indices((len(SIZES), ROWS + AHEAD))
    x = rng.uniform(-1, 1, ids.shape)
    truth = response(x, SIZES[:, None])
    columns = {"id": ids, "t": t, "x": x, "y": truth * rng.normal(1, 0.03, ids.shape), "truth": truth}
    return pd.DataFrame({name: column.ravel() for name, column in columns.items()})


def fitted(table, root):
    data = TableDataModule(table[table["t"] < ROWS].drop(columns="truth"), **ROLES)
    return quick_fit("table/pdnjode", root, {"trainer.max_epochs": 2}, data).model


def forecasts(model, table):
    past, later = table[table["t"] < ROWS], table[table["t"] >= ROWS]
    return forecast(model, past.drop(columns="truth"), later[["id", "t", "x"]]).merge(later)


def test_a_factor_is_learnt_at_every_size_and_stays_positive(tmp_path):
    table = table_of(factor)
    table.loc[table["t"] == ROWS, ["x", "truth"]] = np.c_[np.full(len(SIZES), 1.3), factor(1.3, SIZES)]
    rows = forecasts(fitted(table, tmp_path), table)
    errors = (rows["mean"] / rows["truth"] - 1).abs()
    assert errors[rows["x"] < 1].max() < 0.05 and (rows["lower"] > 0).all()
    beyond = rows[rows["x"] > 1]  # any value in training
    assert (beyond["mean"] < factor(1, SIZES)).all() and (beyond["mean"] > beyond["truth"] / 2).all()


def test_a_factor_may_be_zero(tmp_path):
    table = table_of(shut).assign(x=lambda rows: 1.0 * (rows["x"] >= 0.6))
    rows = forecasts(fitted(table, tmp_path), table)
    assert ((rows["mean"] - rows["truth"]).abs() < 0.05 * SIZES[rows["id"]]).all()


def test_a_lagged_effect_follows_the_plan_in_forecasts_and_streams(tmp_path):
    table = table_of(lagged)
    model = fitted(table, tmp_path)
    rows = forecasts(model, table)
    assert (rows["mean"] - rows["truth"]).std() < 0.5 * rows["truth"].std()

    past = table[table["t"] < ROWS].drop(columns="truth")
    streams = Streams(model)
    streams.update(past[past["t"] < 250])
    streams.update(past[past["t"] >= 250])
    np.testing.assert_allclose(streams.forecast(rows[["id", "t", "x"]])["mean"], rows["mean"], rtol=1e-4)


def test_a_useless_column_moves_no_forecast(tmp_path):
    table = table_of(lambda x, sizes: sizes + 0 * x)
    model = fitted(table, tmp_path)
    low, high = (
        forecasts(model, table.assign(x=table["x"].where(table["t"] < ROWS, x)))["mean"] for x in (-1, 1)
    )
    np.testing.assert_allclose(low, high, rtol=0.02)


def test_only_the_last_network_learns_from_the_test_set(tmp_path):
    table = table_of(factor)
    changed = table.assign(y=table["y"] * np.where(table["t"] > 0.9 * ROWS, 2 + table["x"], 1))
    first, second = (fitted(own, tmp_path).stack.effects for own in (table, changed))
    assert torch.equal(first.strengths, second.strengths) and torch.equal(
        first.linear[:-1], second.linear[:-1]
    )
    assert not torch.equal(first.linear[-1], second.linear[-1])


def test_a_series_is_still_followed_where_the_factor_is_wrongly_small(tmp_path):
    """For its last 60 rows, each series sells a half of its usual amount on days that used to sell nothing."""
    table = table_of(shut).assign(x=lambda rows: 1.0 * (rows["x"] >= 0.6))
    model, late = fitted(table, tmp_path), table["t"] >= ROWS - 60
    table.loc[late, "x"], table.loc[late, "truth"] = 1.0, SIZES[table["id"][late]] / 2
    table.loc[late, "y"] = table["truth"] * np.random.default_rng(1).normal(1, 0.03, len(table))
    rows = forecasts(model, table)
    np.testing.assert_allclose(rows["mean"], rows["truth"], rtol=0.3)
