"""From a table to a trained model, and from there to forecasts."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import DATA, flags, needs_data, quick_fit
from pandas.testing import assert_frame_equal

from examples.make_visits import make_visits
from lightning_njode import InputError, LastValue, Stream, forecast
from lightning_njode.cli import main
from lightning_njode.datamodules import TableDataModule

KEYS = {"id_column": "patient", "time_column": "date"}


def test_training_beats_the_baselines_with_fair_intervals(trained):
    results = trained.results
    assert results["test/mse"] < min(results["test/last_value_mse"], results["test/mean_mse"])
    assert 0.8 < results["test/coverage_90"] < 0.99


def test_scaling_comes_from_the_training_series_alone():
    table = make_visits(20)
    first = TableDataModule(table, **KEYS)
    ids = np.concatenate([first.splits[name].static["ids"] for name in ("val", "test")])
    held_out = first.table.ids["patient"][ids]
    table.loc[table["patient"].isin(held_out), "pressure"] *= 100
    assert TableDataModule(table, **KEYS).schema.channels == first.schema.channels


def test_units_do_not_matter(tmp_path):
    table = make_visits(30).assign(date=lambda t: (t["date"] - t["date"].min()).dt.days)
    rescaled = table.assign(date=table["date"] * 1e-3, pressure=table["pressure"] * 1e4 + 1e12)
    runs = [quick_fit("table/pdnjode", tmp_path, data=TableDataModule(t, **KEYS)) for t in (table, rescaled)]
    assert runs[1].results["test/relative_mse"] == pytest.approx(
        runs[0].results["test/relative_mse"], rel=1e-3
    )


def test_one_long_series_is_split_by_time_and_each_row_scored_once():
    data = TableDataModule(
        pd.DataFrame({"t": np.arange(1000.0), "x": np.arange(1000.0)}), time_column="t", window=30
    )
    scored = []
    for split in data.splits.values():
        targets = split[range(len(split))].scored()
        scored += targets.values[targets.mask].tolist()
        assert split.history.lengths.max() <= 30
    assert scored == list(range(1, 1000))


def test_one_very_long_series_does_not_inflate_the_batches():
    lengths = [5] * 300 + [5000]
    table = pd.DataFrame(
        {"id": np.repeat(np.arange(301), lengths), "t": np.concatenate([np.arange(n) for n in lengths])}
    )
    data = TableDataModule(
        table.assign(x=table["t"] % 7), id_column="id", time_column="t", window=10_000, split="time"
    )
    assert sum(batch.times.numel() for batch in data.train_dataloader()) < 2 * len(table)


def test_an_absurd_gap_is_refused_before_training(tmp_path):
    table = make_visits(30).assign(date=lambda t: np.arange(len(t), dtype=float))
    table.loc[len(table) - 1, "date"] = 1e9
    with pytest.raises(InputError, match="steps; the limit is"):
        quick_fit("table/njode", tmp_path, data=TableDataModule(table, **KEYS))
    assert not list(tmp_path.iterdir())


def test_roles_decide_what_is_fed_and_what_is_forecast(tmp_path):
    table = make_visits(30).assign(outcome=lambda t: t["pressure"] / 10)
    data = TableDataModule(
        table, **KEYS, input_columns="glucose", output_columns="outcome", log_columns="outcome"
    )
    model = quick_fit("table/pdnjode", tmp_path, {"model.objective.form": "squared"}, data).model
    result = forecast(model, table, horizon="3d")
    assert set(result["variable"]) == {"pressure", "outcome"}
    assert_frame_equal(forecast(model, table.assign(outcome=1.0), horizon="3d"), result)
    assert not forecast(model, table.assign(glucose=90), horizon="3d").equals(result)
    skewed = result[result["variable"] == "outcome"]
    assert (skewed["upper"] - skewed["mean"] > skewed["mean"] - skewed["lower"]).all()


def test_a_horizon_equals_its_queries_and_the_stream(trained):
    history = make_visits(3, seed=5)
    result = forecast(trained.folder / "best.ckpt", history, horizon="14d", step="7d")
    assert (
        list(result) == ["patient", "date", "variable", "mean", "std", "lower", "upper"] and len(result) == 12
    )
    assert result["date"].iloc[0] == history[history["patient"] == "p000"]["date"].max() + pd.Timedelta(
        days=7
    )
    assert_frame_equal(
        forecast(trained.model, history[::-1], result[["patient", "date"]].drop_duplicates()[::-1]), result
    )
    np.testing.assert_allclose(result["upper"] - result["mean"], 1.644854 * result["std"], rtol=1e-5)

    stream, own = Stream(trained.folder / "best.ckpt"), result[result["patient"] == "p000"]
    for row in history[history["patient"] == "p000"].itertuples():
        stream.update(row.date, {"pressure": row.pressure, "glucose": row.glucose})
    assert_frame_equal(stream.predict(own["date"].unique()), own.drop(columns="patient"), rtol=1e-5)
    with pytest.raises(InputError, match="not after the last update"):
        stream.update(row.date, {"pressure": 100})


def test_a_history_far_longer_than_any_in_training_stays_sane(trained):
    values = np.random.default_rng(0).normal(130, 4, 5000)
    history = pd.DataFrame(
        {"patient": "p", "date": pd.date_range("1930", periods=5000, freq="7D"), "pressure": values}
    )
    assert forecast(trained.model, history.assign(glucose=None), horizon="7d")["mean"][0] == pytest.approx(
        130, abs=8
    )


def test_the_command_writes_ids_as_text_and_draws(trained, tmp_path):
    history = make_visits(4).replace(
        {"patient": {"p000": "=1+1", "p001": "007", "p002": "NA", "p003": r"$\frac$"}}
    )
    history.to_csv(tmp_path / "history.csv", index=False)
    history.groupby("patient", as_index=False)["date"].max().to_csv(tmp_path / "queries.csv", index=False)
    files = [trained.folder / "best.ckpt", tmp_path / "history.csv", "--queries", tmp_path / "queries.csv"]
    main(["forecast", *map(str, files), "--out", str(tmp_path / "out.csv"), "--plot"])
    written = pd.read_csv(tmp_path / "out.csv", dtype=str, keep_default_na=False)
    assert set(written["patient"]) == {"'=1+1", "007", "NA", r"$\frac$"}
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"queries": pd.DataFrame({"patient": ["p000", "q"], "date": "2026-01-01"})},
            "row 1, column 'patient': the id 'q'",
        ),
        ({"queries": pd.DataFrame({"patient": ["p000"], "date": [3.5]})}, "trained on dates"),
        ({"queries": pd.DataFrame({"patient": ["p000"], "date": "2026-01-01T00:00Z"})}, "time zones"),
        ({"queries": pd.DataFrame({"patient": ["p000"], "date": "9026-01-01"})}, "steps; the limit is"),
        ({"horizon": 7}, "duration such as"),
        ({"horizon": "3m"}, "duration such as"),
        ({"horizon": "900d", "step": "1s"}, "Lengthen the step"),
        ({"horizon": "7d", "level": 90}, "between 0 and 1"),
        ({}, "either queries or a horizon"),
    ],
)
def test_bad_requests_are_named(trained, arguments, message):
    with pytest.raises(InputError, match=message):
        forecast(trained.model, make_visits(2), **arguments)


def test_a_horizon_is_always_reached_and_a_far_one_is_flagged(trained, caplog):
    history = make_visits(1)
    result = forecast(trained.model, history, horizon="10 days", step="1w")
    assert (result["date"] - history["date"].max()).dt.days.tolist() == [
        7,
        7,
        10,
        10,
    ] and "further ahead" not in caplog.text
    forecast(trained.model, history, horizon=pd.Timedelta(days=700))
    assert "further ahead" in caplog.text


def test_a_new_table_can_be_scored_whole(trained, tmp_path):
    make_visits(5, seed=9).to_csv(tmp_path / "new.csv", index=False)
    options = {
        "data.path": tmp_path / "new.csv",
        "data.split": "test",
        "trainer.default_root_dir": tmp_path / "runs",
    }
    main(["predict", f"--ckpt_path={trained.folder / 'best.ckpt'}", *flags(options)])
    assert pd.read_csv(next(tmp_path.glob("runs/*/predictions.csv")))["patient"].nunique() == 5
    with pytest.raises(InputError, match="split=test is for scoring"):
        quick_fit(str(trained.folder / "config.yaml"), tmp_path, options)


def test_a_model_without_a_table_reads_plain_columns():
    history = pd.DataFrame({"id": [5, 5], "time": [0, 1.5], "x0": [1.0, 2.0], "x1": [3.0, None]})
    result = forecast(LastValue(input_size=2), history, horizon=1)
    assert result.iloc[:, :4].to_numpy().tolist() == [[5, 2.5, "x0", 2.0], [5, 2.5, "x1", 3.0]]


@needs_data
@pytest.mark.parametrize(
    ("name", "options", "entries", "doses"),
    [
        (
            "pbcseq",
            {"id_column": "id", "time_column": "day", "value_columns": ["bili", "chol"]},
            [1945, 1124],
            0,
        ),
        (
            "AirQualityUCI",
            {"time_column": ["Date", "Time"], "value_columns": ["CO(GT)", "T"], "missing_values": -200},
            [7674, 8991],
            0,
        ),
        ("phenobarbital", {"id_column": "ID", "time_column": "TIME", "value_columns": "DV"}, [155], 589),
        (
            "warfarin",
            {"id_column": "id", "time_column": "time", "value_columns": "dv", "variable_column": "dvid"},
            [247, 232],
            32,
        ),
        (
            "remifentanil",
            {"id_column": "ID", "time_column": "Time", "value_columns": "conc", "control_columns": "Rate"},
            [1992],
            0,
        ),
    ],
)
def test_real_tables_load_through_options_alone(name, options, entries, doses):
    data = TableDataModule(DATA / "tables" / f"{name}.csv", **options)
    data.setup()
    columns = data.table.series.history.columns
    assert columns["mask"].sum(0).tolist() == entries
    assert columns.get("dose", torch.zeros(1)).count_nonzero() == doses
