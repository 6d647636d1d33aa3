"""`impute`, as a function and a command, and the guards between smoothers and forecasts."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import quick_fit
from torch.testing import assert_close

from lightning_njode import NESDE, InputError, LastValue, Stream, backtest, forecast, impute, sample
from lightning_njode.cli import main
from lightning_njode.datamodules import TableDataModule
from lightning_njode.models import AnchoredSmoother
from lightning_njode.training import run_command
from lightning_njode.training.verdict import report_verdict

pytestmark = pytest.mark.usefixtures("unrendered")
SMALL = {
    "model.width": 8,
    "model.cells": 64,
    "model.optimization.method": "adam",
    "trainer.limit_train_batches": 3,
}


def untrained(table, kind=AnchoredSmoother, **roles):
    """A smoother starts near the straight line, and the table's meanings are dealt with outside it."""
    torch.manual_seed(0)
    data = TableDataModule(table, **{"time_column": "t"} | roles)
    model = kind().bind(data.schema)
    if kind is AnchoredSmoother:
        sample = model.training_examples(data.splits).sample()
        model.statistics.fit(data.splits["train"], sample, data.schema, by_time=True)
    return model


@pytest.fixture
def table():
    t = np.arange(40)
    frame = pd.DataFrame({"t": t, "a": (10 + np.sin(t / 3)).round(3), "b": 50.0 + t, "note": "x"})
    frame.loc[[5, 6, 20], "a"], frame.loc[[6, 39], "b"] = np.nan, np.nan
    return frame


@pytest.fixture(params=[AnchoredSmoother, NESDE])
def model(request, table):
    return untrained(table, request.param, value_columns=["a", "b"])


@pytest.fixture(scope="module")
def run(visits, tmp_path_factory):
    return quick_fit("table/impute", tmp_path_factory.mktemp("runs"), visits | SMALL)


def test_it_gives_each_empty_cell_with_the_columns_of_a_forecast(model, table):
    rows = impute(model, table, quantiles=[0.5])
    assert list(rows) == ["t", "variable", "mean", "std", "lower", "upper", "q0.5"]
    assert list(zip(rows["t"], rows["variable"], strict=True)) == [
        (5, "a"),
        (6, "a"),
        (6, "b"),
        (20, "a"),
        (39, "b"),
    ]
    assert (rows["lower"] < rows["q0.5"]).all() and (rows["q0.5"] < rows["upper"]).all()
    complete = impute(model, table.dropna(), quantiles=[0.5])
    assert complete.empty and list(complete) == list(rows)
    assert not impute(model, table.dropna(), filled=True)[["a_filled", "b_filled"]].any(axis=None)


def test_a_query_for_a_measured_value_gets_that_value(model, table):
    rows = impute(model, table, pd.DataFrame({"t": [5, 7, 7.5, -3, 50]})).set_index(["t", "variable"])
    for cell in ((5, "b"), (7, "a"), (7, "b")):
        value = table.loc[cell]
        assert rows.loc[cell].tolist() == [value, 0, value, value]
    assert (rows["std"] > 0).sum() == 7
    assert rows.loc[(5, "a"), "mean"] == pytest.approx(impute(model, table)["mean"][0])


def test_the_filled_table_keeps_its_shape_and_its_measurements(model, table):
    shuffled = table.sample(frac=1, random_state=0).rename(index=lambda i: f"row {i}")
    kept, filled = shuffled.copy(), impute(model, shuffled, filled=True)
    assert list(filled) == [*table, "a_filled", "b_filled"] and shuffled.equals(kept)
    assert filled["a_filled"].equals(shuffled["a"].isna()) and filled["b_filled"].equals(shuffled["b"].isna())
    assert filled[list(table)].mask(shuffled.isna()).equals(shuffled)
    expected = impute(model, table).set_index(["t", "variable"])["mean"]
    assert filled.loc["row 6", ["a", "b"]].tolist() == pytest.approx(expected[6].tolist())


def test_a_step_gives_the_rows_that_a_logger_never_wrote(table):
    tenths = table.assign(t=table["t"] / 10).drop(index=[10, 11])[["t", "b"]]
    rows = impute(untrained(tenths), tenths, step=0.1)
    assert rows["t"].tolist() == pytest.approx(table["t"] / 10)
    assert np.flatnonzero(rows["std"]).tolist() == [6, 10, 11, 39]


def test_a_file_keeps_its_text_limits_and_slips_and_loses_its_codes(tmp_path):
    y = [f"{20 + np.sin(t):.2f}".replace(".", ",") for t in range(80)]
    y[3], y[9], y[12], y[30], y[40] = "", "-200", "<19", "-9999", "207,5"
    (path := tmp_path / "y.csv").write_text("t;y;code\n" + "".join(f"{t};{v};007\n" for t, v in enumerate(y)))
    model = untrained(path, value_columns="y", missing_values=-200)
    filled = impute(model, path, filled=True, outliers_file=tmp_path / "wrong.csv")
    assert np.flatnonzero(filled["y_filled"]).tolist() == [3, 9, 30] == impute(model, path)["t"].tolist()
    assert filled["y"][[3, 9, 30]].between(18, 22).all() and filled["y"][[1, 12, 40]].tolist() == [
        20.84,
        "<19",
        207.5,
    ]
    assert set(filled["code"]) == {"007"} and pd.read_csv(tmp_path / "wrong.csv")["value"].tolist() == [
        -9999,
        207.5,
    ]
    assert filled["t"].tolist() == list(range(80))
    assert impute(model, path, pd.DataFrame({"t": [40]}))["mean"].item() == pytest.approx(207.5)
    assert impute(model, path, pd.DataFrame({"t": [12]}))["upper"].item() <= 19


def test_a_long_table_and_one_with_a_column_for_each_date_are_filled_in_place(table):
    long = table.melt("t", ["a", "b"])
    filled = impute(untrained(long, variable_column="variable", value_columns="value"), long, filled=True)
    assert filled["value_filled"].equals(long["value"].isna())
    assert filled["value"][[20, 46]].tolist() == pytest.approx([10.37, 56], abs=1)

    wide = pd.DataFrame(100.0 * np.arange(1, 7)[:, None] + np.arange(12), columns=map(str, range(2000, 2012)))
    truth, wide = wide, wide.mask(np.eye(6, 12, 3, bool)).assign(place=list("uvwxyz"))
    model = untrained(wide, id_column="place", time_column="year")
    filled = impute(model, wide, filled=True)
    np.testing.assert_allclose(filled[list(truth)], truth, atol=1)
    assert (filled.filter(like="_filled").to_numpy() == np.eye(6, 12, 3)).all()
    assert impute(model, wide)["year"].tolist() == list(range(2003, 2009))


def test_bounds_counts_meters_and_angles_hold():
    t, rng = np.arange(120), np.random.default_rng(0)
    meter = 1000 + rng.exponential(size=120).cumsum()
    columns = {"share": np.minimum(99 + 3 * rng.normal(size=120), 100), "count": rng.poisson(2, 120)}
    truth = pd.DataFrame(
        columns | {"meter": np.where(t < 60, meter, meter - meter[59]), "wind": (7.0 * t + 3) % 360}
    )
    gappy = truth.mask(np.isin(t, [0, 30, 51, 90])[:, None].repeat(4, 1)).assign(t=t)
    roles = {"count_columns": "count", "cumulative_columns": "meter", "angle_columns": "wind"}
    model = untrained(gappy, bounds={"share": [0, 100]}, **roles)
    rows = impute(model, gappy).set_index(["variable", "t"]).sort_index()
    assert (rows.loc["share", "upper"] == 100).any() and (rows.loc["share", "upper"] <= 100).all()
    assert (rows.loc["count", ["lower", "upper"]] % 1 == 0).all(axis=None)
    assert (impute(model, gappy, filled=True)["count"] % 1 == 0).all()
    for at in (30, 90):
        lower, upper = rows.loc[("meter", at), ["lower", "upper"]]
        assert truth["meter"][at - 1] - 1e-9 <= lower < upper <= truth["meter"][at + 1] + 1e-9
    assert 990 < rows.loc[("meter", 0), "mean"] <= truth["meter"][1]
    assert abs((rows.loc[("wind", 51), "mean"] + 180) % 360 - 180) < 10  # between 353 and 7


def test_zero_is_a_floor_until_a_series_goes_below_it():
    table = pd.DataFrame({"t": range(60), "y": np.arange(60.0) % 7 * 3})
    model, gap = untrained(table, outliers="keep"), pd.DataFrame({"t": [0, 1, 2], "y": [0.1, None, 0.1]})
    assert impute(model, gap)["lower"].item() == 0
    assert impute(model, gap.assign(y=gap["y"] - 9))["mean"].item() == pytest.approx(-8.9, abs=3)


def test_dosing_records_are_filled_only_where_a_level_is_missing():
    rows = "".join(
        f"{i},0,100,0,1,1,12,2\n{i},2,0,{5 + i},0,0,0,0\n{i},13,0,.,0,1,0,0\n{i},30,0,{2 + i},0,0,0,0\n"
        for i in range(8)
    )
    records = pd.read_csv(io.StringIO("ID,TIME,AMT,DV,EVID,MDV,II,ADDL\n" + rows), na_values=".")
    model = untrained(records, NESDE, id_column="ID", time_column="TIME", value_columns="DV")
    assert set(impute(model, records)["TIME"]) == {0, 13}  # and not the doses at 12 and 24
    assert impute(model, records, filled=True)["DV_filled"].equals(records["TIME"] == 13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": 1, "queries": pd.DataFrame({"t": [1]})}, "either queries or a step"),
        ({"step": 1, "filled": True}, "Leave it out"),
        ({"step": 1e-9}, "Lengthen the step"),
        ({"level": 90}, "between 0 and 1"),
    ],
)
def test_bad_options_name_the_cure(table, options, message):
    with pytest.raises(InputError, match=message):
        impute(untrained(table, value_columns="a"), table, **options)


def test_a_mark_never_replaces_a_column(model, table):
    with pytest.raises(InputError, match="already has a column 'a_filled'"):
        impute(model, table.assign(a_filled=1), filled=True)


def test_a_forecaster_is_refused_with_the_cure(table):
    with pytest.raises(InputError, match=r"LastValue.*--config table/impute"):
        impute(untrained(table, LastValue, value_columns="a"), table)


def streamed(model, table, horizon):
    stream = Stream(model)
    stream.update(0, {"a": table["a"][0]})
    return stream.predict([horizon])


@pytest.mark.parametrize("use", [forecast, sample, backtest, streamed])
def test_a_smoother_never_forecasts(table, use):
    model = untrained(table, value_columns="a")
    with pytest.raises(InputError, match="Use impute"):
        use(model, table, horizon=2)


def test_fit_scores_the_hidden_values_beside_the_line(run, visits, tmp_path, monkeypatch):
    monkeypatch.setattr("lightning_njode.models.smoother.model._MOST_DRAWS", 1)  # the one that predict lists
    options = [f"--ckpt_path={run.folder / 'best.ckpt'}", f"--trainer.default_root_dir={tmp_path}"]
    written, results = run_command(["predict", *options]), run_command(["test", *options]).results
    assert results["test/line_mse"] != run.results["test/line_mse"]
    rows = pd.read_csv(written.folder / "predictions.csv", parse_dates=["date"])
    table = pd.read_csv(visits["data.path"], parse_dates=["date"]).set_index(["patient", "date"])
    for row in rows.itertuples():
        assert table.loc[(row.patient, row.date), row.variable] == row.observed
        table.loc[(row.patient, row.date), row.variable] = np.nan
    again = rows.merge(impute(run.model, table), on=["patient", "date", "variable"])
    assert len(again) == len(rows) > 10
    assert results["test/mse"] == pytest.approx(((again["mean_y"] - again["observed"]) ** 2).mean(), rel=1e-4)

    line = table.groupby("patient").transform(
        lambda own: own.droplevel(0).interpolate("time", limit_direction="both").array
    )
    line = line.fillna({channel.name: channel.mean for channel in run.model.schema.channels})
    errors = [line.loc[(row.patient, row.date), row.variable] - row.observed for row in rows.itertuples()]
    assert results["test/line_mse"] == pytest.approx(np.mean(np.square(errors)))
    assert (run.folder / "gaps.png").exists() and not (run.folder / "forecasts.png").exists()


def test_the_verdict_compares_with_the_line_and_warns_of_a_loss(run, capsys, caplog):
    report_verdict(run.results | {"test/line_relative_mse": 1.44}, run.model.schema, None)
    assert "1.20 times that of the straight line" in capsys.readouterr().out
    assert "loses to the straight line" in caplog.text


def test_the_command_writes_estimates_or_the_filled_table(run, visits, tmp_path):
    given, out = [str(run.folder / "best.ckpt"), str(visits["data.path"])], tmp_path / "out.csv"
    table = pd.read_csv(visits["data.path"])
    main(["impute", *given, "--out", str(out), "--plot"])
    assert pd.read_csv(out)["mean"].tolist() == pytest.approx(impute(run.model, table)["mean"].tolist())
    assert out.with_suffix(".png").exists()
    main(["impute", *given, "--out", str(out), "--filled"])
    filled = pd.read_csv(out)
    assert filled.notna().all(axis=None) and filled[list(table)].mask(table.isna()).astype(
        table.dtypes
    ).equals(table)


@pytest.mark.slow
def test_a_run_resumes_in_mid_epoch_to_the_same_weights(visits, tmp_path):
    job = visits | SMALL | {"trainer.max_epochs": 3, "model.optimization.schedule": "constant"}
    job |= {"model.optimization.method": "soap", "trainer.limit_test_batches": 0}
    whole = quick_fit("table/impute", tmp_path / "whole", job)
    stopped = quick_fit("table/impute", tmp_path / "stopped", job | {"trainer.max_steps": 4})
    resumed = run_command(["fit", f"--ckpt_path={stopped.folder / 'last.ckpt'}", "--trainer.max_steps=-1"])
    assert_close(*(torch.load(each.folder / "last.ckpt")["state_dict"] for each in (resumed, whole)))
