"""Alarms, from a table and from streams."""

import numpy as np
import pandas as pd
import pytest
from helpers import quick_fit

from lightning_njode import InputError, Streams, anomalies, forecast
from lightning_njode.datamodules import TableDataModule
from lightning_njode.kernels import CHART
from lightning_njode.kernels.alarms import chart

pytestmark = [pytest.mark.xdist_group("anomalies"), pytest.mark.usefixtures("unrendered")]
ROWS, BEGINS = 400, 300


def ordinary(series=8, seed=0):
    """At irregular times."""
    rng = np.random.default_rng(seed)
    t = rng.uniform(0.3, 1.7, (series, ROWS)).cumsum(1).round(2)
    y = 100 + 10 * np.sin(2 * np.pi * t / 24) + rng.normal(0, 2, t.shape)
    return pd.DataFrame({"id": np.arange(series).repeat(ROWS), "t": t.ravel(), "y": y.ravel()})


def troubled():
    """A spike, a drop, a drift, more noise, a dead sensor, and a series that goes on as ever."""
    table = ordinary(6, 1)
    y, since = table["y"].to_numpy().reshape(6, ROWS).copy(), np.arange(ROWS - BEGINS)
    y[0, BEGINS] += 25
    y[1, BEGINS:] *= 0.3
    y[2, BEGINS:] += 0.4 * since
    y[3, BEGINS:] += np.random.default_rng(2).normal(0, 6, len(since))
    y[4, BEGINS : BEGINS + 4] = 0
    return table.assign(y=y.ravel())


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    data = TableDataModule(ordinary(), id_column="id", time_column="t", horizon=6, seasons=24)
    return quick_fit("table/auto", tmp_path_factory.mktemp("runs"), {"trainer.max_epochs": 3}, data).model


def test_each_episode_has_one_prompt_alarm(model):
    rows = anomalies(model, troubled())
    alarms = rows.assign(row=rows.groupby("id").cumcount() - BEGINS).query("alarm")
    assert alarms["id"].tolist() == [0, 1, 2, 3, 4]
    assert (alarms["row"] >= 0).all() and (alarms["row"] <= [0, 0, 40, 15, 0]).all()


def test_ordinary_values_raise_under_one_alarm_in_2000(model):
    assert anomalies(model, ordinary(60, 3))["alarm"].mean() < 1 / 2000


@pytest.mark.parametrize("kept", [0, 0.9, 1])
def test_nor_do_those_of_a_calibrated_autoregression_or_random_walk(kept):
    z = np.random.default_rng(0).normal(size=(300, 600))
    x = z.copy()
    for t in range(1, 600):
        x[:, t] += kept * x[:, t - 1]
    scores = np.empty(z.size)
    given = (own.ravel() for own in (x, x - z, z, z))
    chart.launch(chart.Job(np.zeros(300, CHART), np.arange(300).repeat(600), *given, scores), 1)
    assert 0 < (scores >= 1).mean() < 1 / 2000


def test_one_outage_does_not_hide_a_later_and_smaller_one(model):
    table = ordinary(1, 4)
    table.loc[[150, 300], "y"] -= [80, 20]
    assert anomalies(model, table).query("alarm").index.tolist() == [150, 300]


def test_each_row_is_judged_from_earlier_rows_only(model):
    table = troubled().query("id == 4").reset_index(drop=True)
    whole = anomalies(model, table)
    for row in (BEGINS, BEGINS + 1, BEGINS + 4):
        pd.testing.assert_frame_equal(anomalies(model, table[: row + 1]), whole[: row + 1], rtol=1e-4)
        alone = forecast(model, table[:row], table.loc[[row], ["id", "t"]])
        assert whole.loc[row, "mean"] == pytest.approx(alone["mean"].item(), rel=1e-4)


def test_streams_give_the_same_rows_across_a_save(model, tmp_path):
    table, streams = troubled(), Streams(model)
    place, parts = table.groupby("id").cumcount(), []
    streams.update(table[place < BEGINS - 2])
    for first, end in [
        *((row, row + 1) for row in range(BEGINS - 2, BEGINS + 6)),
        (BEGINS + 6, 350),
        (350, ROWS),
    ]:
        parts.append(streams.update(table[(place >= first) & (place < end)], surprise=True))
        streams.save(tmp_path / "state")
        streams = Streams.load(tmp_path / "state")
    found = pd.concat(parts).sort_values(["id", "t"], ignore_index=True)
    expected = anomalies(model, table)[place >= BEGINS - 2].reset_index(drop=True)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-3, atol=1e-4)

    assert streams.update(table[place >= 390], surprise=True).empty
    corrected = streams.update(table[-1:].assign(y=160.0), surprise=True)
    assert corrected[["id", "observed", "alarm"]].to_numpy().tolist() == [[5, 160, True]]


def test_health_names_the_series_that_have_drifted(model):
    table, streams = troubled(), Streams(model)
    streams.update(table[table.groupby("id").cumcount() < BEGINS + 40])
    health = streams.health().set_index("id").sort_index()
    assert health["drifted"].tolist() == [False, True, True, True, False, False]
    assert health.loc[2, "bias"] < 0 and health.loc[3, "coverage"] < 0.8 < health.loc[5, "coverage"]
    assert health.loc[5, "mae"] == pytest.approx(2 * 0.8, rel=0.3) and health.loc[5, "naive_mae"] > 2


def test_streams_without_alarms_say_so(model):
    with pytest.raises(InputError, match="alarms=True"):
        Streams(model, alarms=False).update(ordinary(1), surprise=True)
