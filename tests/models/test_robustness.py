"""Seeded properties of the default model. The screen for wrong values is off, so the model alone must cope."""

import numpy as np
import pandas as pd
import pytest
from helpers import quick_fit

from lightning_njode import Stream, forecast
from lightning_njode.datamodules import TableDataModule

ROWS, WEEK = 90, np.array([0.9, 0.85, 0.9, 1.0, 1.15, 1.35, 0.85])


def table_of(sizes, seed):
    rng, rows = np.random.default_rng(seed), np.arange(ROWS)
    values = [size * WEEK[rows % 7] * np.exp(rng.normal(0, 0.01, ROWS).cumsum()) for size in sizes]
    y = np.concatenate(values) * rng.normal(1, 0.04, len(sizes) * ROWS)
    return pd.DataFrame({"id": np.arange(len(sizes)).repeat(ROWS), "t": np.tile(rows, len(sizes)), "y": y})


def fitted(table, root):
    data = TableDataModule(table, id_column="id", time_column="t", horizon=7, seasons=7, outliers="keep")
    return quick_fit("table/pdnjode", root, {"trainer.max_epochs": 3}, data).model


@pytest.fixture(scope="module")
def alike(tmp_path_factory):
    return fitted(table_of(np.linspace(80, 120, 6), 0), tmp_path_factory.mktemp("alike"))


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    return fitted(table_of(np.logspace(0, 6, 8), 0), tmp_path_factory.mktemp("wide"))


@pytest.fixture(params=["alike", "wide"])
def model(request):
    return request.getfixturevalue(request.param)


def ahead(model, table, column="mean"):
    return forecast(model, table, horizon=7, step=1)[column].to_numpy().reshape(-1, 7)


def width(model, table):
    return (ahead(model, table, "upper") - ahead(model, table, "lower")).mean(1)


@pytest.mark.parametrize("size", [1e3, -1e6, 1e12])
def test_one_value_has_bounded_influence(model, size):
    clean = table_of([100] * 40, 1)
    rows = np.r_[0, 1, ROWS - 1, ROWS - 2, np.random.default_rng(2).integers(ROWS, size=36)]
    spoilt = clean.assign(y=clean["y"] + size * (clean["t"] == rows[clean["id"]]))
    np.testing.assert_allclose(ahead(model, spoilt), ahead(model, clean), rtol=0.1)
    assert (width(model, spoilt) < 3.5 * width(model, clean)).all()


def test_a_series_is_forecast_at_its_own_size(wide):
    table = table_of([100] * 20, 3)
    factors = 10 ** np.random.default_rng(4).uniform(-4, 7, 20)
    scaled = table.assign(y=table["y"] * factors[table["id"]])
    for column in ("mean", "lower", "upper"):
        np.testing.assert_allclose(
            ahead(wide, scaled, column), factors[:, None] * ahead(wide, table, column), rtol=1e-4
        )


@pytest.mark.parametrize("factor", [0.02, 30])
def test_a_lasting_change_is_followed_within_three_rows(wide, factor):
    table = table_of([100] * 20, 5)
    since = np.r_[3, np.random.default_rng(6).integers(3, 60, 19)]
    changed = table.assign(y=table["y"] * np.where(table["t"] >= ROWS - since[table["id"]], factor, 1))
    found, expected = ahead(wide, changed), factor * ahead(wide, table)
    np.testing.assert_allclose(found[1:], expected[1:], rtol=0.15 if factor < 1 else 0.2)
    # Three rows cannot show whether a rise has grown the week's swing too.
    np.testing.assert_allclose(found[0], expected[0], rtol=0.15 if factor < 1 else 0.45)


def test_a_rise_from_a_trough_does_not_multiply_the_peaks(wide):
    """The week's low is a fiftieth of its high, and 400 is added from such a low on."""
    table = table_of([100] * 5, 9)
    table["y"] *= np.array([0.02, 0.02, 0.1, 0.4, 1, 0.4, 0.1])[table["t"] % 7]
    raised = table.assign(y=table["y"] + 400 * (table["t"] >= 78))
    assert ahead(wide, raised).max() < 1.5 * raised["y"].max()


def test_a_history_unlike_training_widens_the_interval(alike):
    table = table_of([100] * 10, 7)
    pending = table.assign(y=table["y"] + 500 * (table["t"] == ROWS - 1))
    ramp = table.assign(y=table["y"] + 4 * (table["t"] - ROWS + 20).clip(0))
    for odd in (pending, ramp):
        assert (width(alike, odd) > 1.5 * width(alike, table)).all()


def test_a_stream_equals_the_forecast_through_trouble(model):
    table = table_of([100], 8)[:45]
    table["y"] *= np.select([table["t"] == 12, table["t"].between(20, 24), table["t"] > 33], [40, 9, 0.05], 1)
    stream = Stream(model)
    for row in table.itertuples():
        stream.update(row.t, {"y": row.y})
        if row.t in (12, 13, 21, 25, 34, 44):
            whole = forecast(model, table[: row.t + 1], horizon=7, step=1).drop(columns="id")
            pd.testing.assert_frame_equal(stream.predict(whole["t"]), whole, rtol=1e-4)


@pytest.mark.parametrize("stays", [False, True])
def test_a_pending_jump_is_forecast_as_far_as_such_jumps_have_stayed(stays, tmp_path):
    rng = np.random.default_rng(0)
    jumps = 15 * rng.choice([-1, 0, 1], (12, ROWS), p=[0.01, 0.98, 0.01])
    y = rng.normal(size=jumps.shape).cumsum(1) + (jumps.cumsum(1) if stays else jumps)
    model = fitted(table_of([1] * 12, 0).assign(y=y.ravel()), tmp_path)
    calm = table_of([1] * 10, 0).assign(y=rng.normal(size=(10, ROWS)).cumsum(1).ravel())
    usual, huge = (
        np.mean(ahead(model, calm.assign(y=calm["y"] + size * (calm["t"] == ROWS - 1))) - ahead(model, calm))
        for size in (15, 1e6)
    )
    assert usual == pytest.approx(15 * stays, abs=4) and abs(huge) < 4


def test_a_wrong_context_counts_as_the_nearest_that_training_saw(tmp_path):
    table = (
        table_of(np.linspace(80, 120, 12), 0).query("t < 20").assign(area=lambda rows: rows["id"] % 3 + 0.5)
    )
    data = TableDataModule(table, id_column="id", time_column="t", context_columns="area", horizon=7)
    model = quick_fit("table/pdnjode", tmp_path, {"trainer.max_epochs": 1}, data).model
    smallest, wrong, largest = (ahead(model, table.assign(area=area)) for area in (0.5, -437, 2.5))
    np.testing.assert_allclose(wrong, smallest, rtol=1e-6)
    assert not np.allclose(smallest, largest, rtol=1e-4)


def test_in_a_short_series_one_spike_does_not_hide_the_next(wide):
    table = table_of([100] * 5, 5)
    short = table[table["t"] >= ROWS - 10]
    spoilt = short.assign(y=short["y"] * np.where(short["t"].isin([ROWS - 4, ROWS - 1]), 10, 1))
    np.testing.assert_allclose(ahead(wide, spoilt), ahead(wide, short), rtol=0.5)
