"""Backtests, against forecasts from a history that is cut by hand."""

import case_tables
import numpy as np
import pandas as pd
import pytest

from examples.make_sales import make_sales
from examples.make_visits import make_visits
from lightning_njode import InputError, LastValue, Stream, backtest, forecast
from lightning_njode.cli import main
from lightning_njode.datamodules import TableDataModule

KEYS = ["patient", "date", "variable"]


def test_each_row_is_the_forecast_from_its_origin(trained, caplog):
    table = make_visits(3, seed=4)
    rows = backtest(trained.model, table, horizon="20d", origins=4, quantiles=[0.3])
    assert (rows.groupby("patient")["origin"].nunique() == 4).all() and "own training rows" not in caplog.text
    assert (rows["lead"] == rows["date"] - rows["origin"]).all() and rows["lead"].max() <= pd.Timedelta("20D")
    truth = table.melt(KEYS[:2]).dropna()
    assert (rows.merge(truth, "left", KEYS).eval("observed == value")).all()
    for (patient, origin), own in rows.groupby(["patient", "origin"]):
        past = table[(table["patient"] == patient) & (table["date"] <= origin)]
        alone = own[KEYS].merge(
            forecast(trained.model, past, own[KEYS[:2]].drop_duplicates(), quantiles=[0.3])
        )
        np.testing.assert_allclose(
            own[["mean", "upper", "q0.3"]], alone[["mean", "upper", "q0.3"]], rtol=1e-5
        )
        assert (own.loc[own["variable"] == "pressure", "last_value"] == past["pressure"].iloc[-1]).all()


def test_the_baselines_and_the_summary_are_right():
    table = make_sales(stores=2, days=120).drop(columns="offer")
    schema = TableDataModule(table, id_column="store", time_column="date", horizon="7d").schema
    rows = backtest(LastValue().bind(schema), table, start="2025-04-01", origins=None)
    assert rows["origin"].min() == pd.Timestamp("2025-04-01")
    week_ago = rows.merge(table.assign(date=table["date"] + pd.Timedelta("7D")))
    assert len(week_ago) > 200 and (week_ago["seasonal_naive"] == week_ago["sales"]).all()
    own, summary = rows[rows["lead"] == pd.Timedelta("3D")], rows.summary().set_index("horizon").loc["3D"]
    assert summary["values"] == len(own) and summary["rmse"] == pytest.approx(summary["last_value_rmse"])
    assert summary["seasonal_naive_rmse"] == pytest.approx(
        np.sqrt(own.eval("(seasonal_naive - observed) ** 2").mean())
    )
    assert summary["coverage"] == pytest.approx((own["tail_probability"] >= 0.1).mean())


@pytest.mark.parametrize("name", ["sales", "net sales in the store, in thousands of euros"])
def test_a_printed_summary_hides_no_column(name, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    table = make_sales(stores=2, days=120).drop(columns="offer").rename(columns={"sales": name})
    schema = TableDataModule(table, id_column="store", time_column="date", horizon="14d").schema
    summary = backtest(LastValue().bind(schema), table, origins=5).summary()
    header, *lines = str(summary).splitlines()
    assert header.split() == list(summary) and len(lines) == 14
    place = list(summary).index("rmse") - summary.shape[1]
    assert [float(line.split()[place]) for line in lines] == pytest.approx(summary["rmse"].tolist(), rel=1e-3)
    assert name != "sales" or len(header) <= 100


def test_the_seasonal_naive_forecast_stops_at_the_origin():
    table = make_sales(stores=1, days=120).drop(columns="offer")
    schema = TableDataModule(table, id_column="store", time_column="date", horizon="14d").schema
    rows = backtest(LastValue().bind(schema), table, start="2025-02-01", origins=5)
    assert rows["lead"].max() > pd.Timedelta("7D")
    for row in rows.itertuples():
        past = table[(table["date"] <= row.origin) & (table["date"].dt.day_of_week == row.date.day_of_week)]
        assert row.seasonal_naive == past["sales"].iloc[-1]


def test_a_jump_that_later_rows_confirm_is_not_believed_early():
    table = case_tables.sensor()
    model = LastValue().bind(TableDataModule(table, time_column="time").schema)
    table = table[:60].assign(temp=lambda rows: rows["temp"].where(rows.index < 50, 10 * rows["temp"]))
    rows = backtest(model, table, horizon="1h", start=table["time"][49], origins=None)
    alone = [forecast(model, table[table["time"] <= t], horizon="1h")["mean"].item() for t in rows["origin"]]
    np.testing.assert_allclose(rows["mean"], alone, rtol=1e-5)
    assert alone[1] < 100 < alone[-1]


def test_errors_of_angles_go_the_short_way_round():
    table = pd.DataFrame({"t": range(60), "direction": [355.0, 5.0] * 30})
    schema = TableDataModule(table, time_column="t", angle_columns="direction", horizon=1).schema
    rows = backtest(LastValue().bind(schema), table)
    for summary in (rows.summary(), rows[rows["t"] > 30].summary(by="series")):
        np.testing.assert_allclose(summary[["rmse", "last_value_rmse"]], 10, rtol=1e-4)


def test_an_odd_value_is_as_surprising_in_a_stream(trained):
    table = make_visits(1, seed=4).drop(columns="glucose")
    table.loc[5, "pressure"] += 60
    rows = backtest(trained.model, table.assign(glucose=None), horizon="90d", origins=None).drop_duplicates(
        "date", keep="last"
    )
    stream = Stream(trained.model)
    tails = [
        stream.update(row.date, {"pressure": row.pressure}, surprise=True)["pressure"]
        for row in table.itertuples()
    ]
    np.testing.assert_allclose(tails[1:], rows["tail_probability"], atol=1e-4)
    assert tails[5] < 1e-3 and np.median(tails) > 0.05


def test_the_command_writes_rows_a_summary_and_a_plot_and_knows_training_rows(
    trained, visits, tmp_path, caplog
):
    files = [str(trained.folder / "best.ckpt"), str(visits["data.path"])]
    main(
        [
            "backtest",
            *files,
            "--horizon=14d",
            "--quantiles",
            "[0.1, 0.5]",
            "--plot",
            f"--out={tmp_path}/b.csv",
        ]
    )
    assert {"q0.1", "q0.5", "tail_probability"} < set(pd.read_csv(tmp_path / "b.csv"))
    assert pd.read_csv(tmp_path / "b_summary.csv")["values"].sum() == len(pd.read_csv(tmp_path / "b.csv"))
    assert (tmp_path / "b.png").read_bytes().startswith(b"\x89PNG") and "own training rows" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "without a horizon"),
        ({"horizon": "1h"}, "Lengthen the horizon"),
        ({"horizon": "9d", "quantiles": [50]}, "between 0 and 1"),
    ],
)
def test_bad_requests_are_named(trained, arguments, message):
    with pytest.raises(InputError, match=message):
        backtest(trained.model, make_visits(2), **arguments)
