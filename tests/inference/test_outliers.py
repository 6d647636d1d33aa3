"""Codes and doubted values, from the table to the forecast."""

import case_tables
import numpy as np
import pandas as pd
import pytest
from helpers import quick_fit
from lightning import Trainer

from lightning_njode import Forecast, Forecaster, InputError, LastValue, Stream, backtest, forecast
from lightning_njode.datamodules import TableDataModule


class Total(Forecaster):
    """The sum of the values so far, which shows every verdict."""

    def predict(self, batch, times):
        earlier = (batch.times[:, None] <= times[..., None]).double()
        return Forecast(earlier @ batch.values.where(batch.mask, 0))


def bound(table, model=LastValue, **options):
    return model().bind(TableDataModule(table, time_column="time", **options).schema)


def troubled(seed, rows=60):
    """Near 15, with codes, slips, runs of zeros and lasting jumps. The first value may be wrong too."""
    rng = np.random.default_rng(seed)
    values = 15 + rng.normal(size=rows)
    values[rng.integers(rows // 2, rows) :] *= 10
    values *= rng.choice([1, 10, 0.1, 0], rows, p=[0.88, 0.04, 0.04, 0.04])
    values[0] *= [1, 10, 3][seed % 3]
    values[rng.integers(rows) :][: rng.integers(2, 7)] = 0
    values[rng.integers(rows) :][: rng.integers(1, 20)] = rng.choice([-999, 99999, -1])
    return pd.DataFrame({"time": pd.date_range("2024-06-01", periods=rows, freq="h"), "temp": values})


@pytest.mark.parametrize("model", [Total, LastValue])
@pytest.mark.parametrize("seed", range(3))
def test_a_stream_and_past_queries_see_what_a_forecast_from_that_row_sees(seed, model):
    model, history = bound(case_tables.sensor(), model), troubled(seed)
    cuts = pd.concat([history[: row + 1].assign(cut=row) for row in range(len(history))])
    panel = bound(case_tables.sensor().assign(cut=0), type(model), id_column="cut")
    expected = forecast(panel, cuts, horizon="1min")["mean"]

    stream, streamed = Stream(model), []
    for time, value in history.itertuples(index=False):
        stream.update(time, {"temp": value})
        streamed.append(stream.predict(time)["mean"].item())
    np.testing.assert_allclose(streamed, expected, atol=1e-4)
    np.testing.assert_allclose(forecast(model, history, history[["time"]])["mean"], expected, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_backtest_sees_what_a_forecast_from_its_origin_sees(seed):
    model, history = bound(case_tables.sensor(), Total), troubled(seed)
    rows = backtest(model, history, horizon="3h", origins=None).drop_duplicates("origin")
    cuts = pd.concat(
        [history[history["time"] <= origin].assign(cut=i) for i, origin in enumerate(rows["origin"])]
    )
    panel = bound(case_tables.sensor().assign(cut=0), Total, id_column="cut")
    np.testing.assert_allclose(rows["mean"], forecast(panel, cuts, horizon="1min")["mean"])


@pytest.mark.parametrize("seed", range(3))
def test_a_stream_agrees_with_gaps_inputs_and_several_channels(seed):
    rng = np.random.default_rng(seed)

    def with_inputs(table, other):
        rare = (rng.random((3, len(table))) < 0.1).astype(float)
        other = other.where(rng.random(len(table)) < 0.4)
        return table.assign(other=other, dose=rare[0], rate=rare[1].cumsum() % 2, event=rare[2])

    roles = {"dose_columns": "dose", "control_columns": "rate", "known_columns": "event"}
    model = bound(with_inputs(case_tables.sensor(), case_tables.sensor()["temp"]), Total, **roles)
    history = with_inputs(troubled(seed, 120), troubled(seed + 4, 120)["temp"])
    stream, streamed = Stream(model), []
    for row in history.to_dict("records"):
        stream.update(time := row.pop("time"), row)
        streamed += stream.predict(time)["mean"].tolist()
    np.testing.assert_allclose(streamed, forecast(model, history, history[["time"]])["mean"], atol=1e-6)


@pytest.mark.parametrize("back", [1, 24, 72])
def test_a_code_in_a_history_is_named_listed_and_unused(back, caplog, tmp_path):
    history = case_tables.sensor()
    model, row = bound(history, Total), len(history) - back
    clean = history["temp"].drop(row).sum()
    history.loc[row, "temp"] = -999
    result = forecast(model, history, horizon="1h", outliers_file=tmp_path / "wrong.csv")
    assert result["mean"].item() == pytest.approx(clean)
    assert result["time"].item() == history["time"].max() + pd.Timedelta("1h")
    assert f"temp = -999 at {history['time'][row]} (row {row}," in caplog.text
    listed = pd.read_csv(tmp_path / "wrong.csv", parse_dates=["time"])
    assert listed[["time", "value", "row"]].to_numpy().tolist() == [[history["time"][row], -999, row]]


def test_training_on_codes_equals_naming_them_which_the_log_suggests(caplog):
    table = case_tables.sensor(0.01)
    found, named, kept = (
        TableDataModule(table, time_column="time", **options).schema
        for options in ({}, {"missing_values": -999}, {"outliers": "keep"})
    )
    assert (found.channels, found.seasons) == (named.channels, named.seasons)
    assert "9 values are codes" in caplog.text and "missing_values to [-999]" in caplog.text
    assert kept.screen is None and kept.channels[0].scale > 50
    with pytest.raises(InputError, match="outliers"):
        TableDataModule(table, time_column="time", outliers="drop")


def test_a_run_lists_its_outliers_and_its_checkpoint_screens(tmp_path):
    table = case_tables.sensor(0.02)[:300]
    table.to_csv(tmp_path / "sensor.csv", index=False)
    options = {"data.path": tmp_path / "sensor.csv", "data.time_column": "time"}
    run = quick_fit("table/gru_ode_bayes", tmp_path, options)
    assert len(pd.read_csv(run.folder / "outliers.csv")) == (table["temp"] == -999).sum() > 0
    assert Forecaster.load_from_checkpoint(run.folder / "best.ckpt").schema.screen == run.model.schema.screen


def test_a_bare_trainer_leaves_the_working_folder_s_files_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = TableDataModule(case_tables.sensor(0.02)[:300], time_column="time")
    Trainer(logger=False, enable_progress_bar=False).predict(LastValue(), datamodule=data)
    assert list(tmp_path.rglob("*.csv")) == [tmp_path / "lightning_logs/outliers.csv"]


@pytest.mark.parametrize("level", [0.0, 1.5, 150.0])
def test_a_lasting_change_is_believed_within_three_rows(level):
    history = case_tables.sensor()
    model = bound(history)
    history.loc[len(history) - 3 :, "temp"] = level
    assert forecast(model, history, horizon="1h")["mean"].item() == pytest.approx(level, abs=1e-4)
