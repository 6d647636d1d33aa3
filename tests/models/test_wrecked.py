"""Tables that can wreck a forecast, with the bundled configs as they ship."""

import case_tables
import hard_tables
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, needs_data

from lightning_njode import backtest, fit, forecast
from lightning_njode.datamodules import TableDataModule

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unrendered")]
AUTO, ONE = "table/auto", "table/pdnjode"


@pytest.fixture
def fitted(tmp_path):
    def fitted(config, table, **options):
        settings = {"trainer.default_root_dir": tmp_path, "trainer.enable_progress_bar": False}
        return fit(config, TableDataModule(table, **options), settings | {"trainer.accelerator": "cpu"}).model

    return fitted


def rmse(result, values):
    return np.sqrt(np.mean((result["mean"].to_numpy() - np.asarray(values)) ** 2))


def next_day(model, history):
    return forecast(model, history, horizon="24h", step="1h")


def test_series_of_every_size(fitted):
    table = case_tables.sizes()
    held = table.groupby("id").cumcount(ascending=False) < 6
    model = fitted(AUTO, table[~held], id_column="id", time_column="year", horizon=6)
    rows = forecast(model, table[~held], table.loc[held, ["id", "year"]]).merge(table)
    assert rows["id"][(rows["mean"] / rows["y"] - 1).abs() > 0.5].nunique() <= 2


def test_a_code_or_a_shift_in_a_sensors_history(fitted, caplog):
    table = case_tables.sensor()
    model = fitted(AUTO, table[table["time"] < "2024-04-12"], time_column="time", horizon="24h")
    past = table[table["time"] < "2024-04-15"]
    happened = table["temp"][len(past) :][:24]
    clean = rmse(next_day(model, past), happened)
    for back in (1, 24, 72):
        row = len(past) - back
        assert (
            rmse(next_day(model, past.assign(temp=past["temp"].mask(past.index == row, -999))), happened)
            < 1.1 * clean
        )
        assert str(past["time"][row].date()) in caplog.records[-1].message
    shifted = past.assign(temp=past["temp"] + 100 * (past.index >= len(past) - 72))
    assert rmse(next_day(model, shifted), happened + 100) < 3


def test_codes_in_training_are_as_if_they_had_been_named(fitted, caplog):
    table, options = case_tables.sensor(0.01), {"time_column": "time", "horizon": "24h"}
    found = next_day(fitted(ONE, table, **options), table)
    assert "missing_values" in caplog.text
    named = next_day(fitted(ONE, table, missing_values=-999, **options), table)
    assert rmse(found, named["mean"]) < 0.3


def test_last_years_odd_weeks_do_not_return(fitted):
    table = case_tables.panic()[["date", "sales"]]
    past = table[table["date"] < "2021-03-01"]
    result = forecast(
        fitted(AUTO, past, time_column="date", horizon="42d"), past, horizon="42d", step="1d", quantiles=[0.5]
    )
    assert result["q0.5"][result["date"].between("2021-03-09", "2021-03-29")].mean() == pytest.approx(
        208, rel=0.1
    )


def test_a_collapse_that_is_over(fitted):
    table = case_tables.arrivals()
    model = fitted(AUTO, table[:-12], time_column="month", horizon="12mo")
    result = forecast(model, table[:-12], horizon="12mo", step="1mo")
    assert rmse(result, table["arrivals"][-12:]) <= 60 and (result["lower"] > 0).all()


@pytest.mark.parametrize(("config", "in_training", "in_history"), [(AUTO, 500, 500), (ONE, None, 1100)])
def test_a_meter_that_is_reset(fitted, config, in_training, in_history):
    training, table = case_tables.meter(reset=in_training), case_tables.meter(reset=in_history)
    model = fitted(config, training[training["time"] < "2024-04-12"], time_column="time", horizon="24h")
    assert rmse(next_day(model, table[:-24]), table["kwh"][-24:]) < 3


def test_the_mean_of_a_river_on_the_log_scale(fitted):
    table = case_tables.gaugings(1)
    result = forecast(
        fitted(AUTO, table, time_column="time", log_columns="flow", horizon="60d"), table, horizon="60d"
    )
    assert result["mean"].item() == pytest.approx(700, rel=0.3)


def test_the_mean_of_independent_log_normal_values(fitted):
    months = pd.date_range("2001-01-01", periods=140, freq="MS")
    table = pd.DataFrame({"t": months, "y": np.random.default_rng(0).lognormal(5.5, 1, 140)})
    result = forecast(
        fitted(AUTO, table, time_column="t", log_columns="y", horizon="2mo"), table, horizon="2mo"
    )
    assert result["mean"].item() == pytest.approx(403, rel=0.25)


def test_eight_rows_on_a_line(fitted):
    table = case_tables.yearly()
    (row,) = forecast(fitted(ONE, table, time_column="year", horizon=3), table, horizon=3).itertuples()
    assert row.lower < 200 < row.upper and row.mean == pytest.approx(200, abs=12)


@pytest.mark.parametrize("config", [AUTO, ONE])
def test_an_offer_that_began_late(fitted, config):
    table, days = case_tables.new_offer(), pd.DataFrame({"date": pd.date_range("2025-01-01", periods=7)})
    model = fitted(config, table, time_column="date", known_columns="offer", horizon="14d")
    means = [forecast(model, table, days.assign(offer=offer))["mean"].mean() for offer in (0, 1)]
    assert means == pytest.approx([200, 300], rel=0.1)


def test_a_new_store_takes_its_level_from_its_context(fitted):
    table = case_tables.stores(days=120)
    roles = {"id_column": "store", "time_column": "date", "known_columns": "offer", "context_columns": "size"}
    model = fitted(ONE, table, horizon="14d", **roles)
    new = {"store": "new", "size": "large", "offer": 0}
    week = pd.DataFrame({"date": pd.date_range("2024-04-29", periods=7)} | new)
    saturday = pd.DataFrame({"date": [pd.Timestamp("2024-04-27")], "sales": 1080.0} | new)
    for history in (table, pd.concat([table, saturday])):
        np.testing.assert_allclose(forecast(model, history, week)["mean"], 800 * case_tables.WEEK, rtol=0.2)


def test_a_roof_is_forecast_as_well_as_by_each_hours_mean(fitted):
    table = case_tables.solar()
    past = table[: 24 * 56]
    rows = backtest(fitted(AUTO, past, time_column="time", horizon="24h"), table, start=past["time"].max())
    assert rmse(rows, rows["observed"]) <= 0.82
    assert (rows["upper"][~rows["time"].dt.hour.between(6, 18)] < 0.01).all()


def test_the_unit_and_the_spelling_of_time_do_not_change_the_accuracy(fitted):
    """Without the Kalman component, the MSE is 0.226."""
    training, tested = hard_tables.oscillators(), hard_tables.oscillators(seed=5)
    last = tested.groupby("id").cumcount(ascending=False) == 0
    happened = tested[last].melt("id", ["a", "b"]).dropna()
    for time in (lambda rows: rows["day"], lambda rows: 1e6 + 1440 * rows["day"], lambda rows: rows["date"]):
        own, other = (rows[["id", "a", "b"]].assign(t=time(rows)) for rows in (training, tested))
        model = fitted(AUTO, own, id_column="id", time_column="t")
        rows = forecast(model, other[~last], other.loc[last, ["id", "t"]]).merge(happened)
        assert rmse(rows, rows["value"]) ** 2 <= 0.195


@pytest.mark.parametrize("holidays", ["US", None])
def test_black_friday(fitted, holidays):
    past = hard_tables.shops().query("date < '2025-11-15'")
    model = fitted(AUTO, past, id_column="shop", time_column="date", holidays=holidays, horizon="14d")
    days = pd.DataFrame({"shop": "s0", "date": pd.date_range("2025-11-27", periods=3)})
    assert forecast(model, past, days)["mean"].tolist() == pytest.approx([100, 920, 135], rel=0.1)


def test_a_new_department_is_forecast_at_its_own_size(fitted):
    table = hard_tables.departments()
    model = fitted(AUTO, table, id_column="department", time_column="week", horizon="26w")
    rows = forecast(model, table, horizon="26w", step="1w").query("department == 60")
    assert rows["mean"].between(4, 20).all() and rows["upper"].between(20, 200).all()


@needs_data
def test_orange_juice_still_sells_at_its_highest_price(fitted):
    table = pd.read_csv(DATA / "covariates/orange_juice.csv.gz", parse_dates=["time"]).query("store < 30")
    table, known = table.drop(columns=["store", "brand"]), ["price", "rival_price", "deal", "feat"]
    model = fitted(AUTO, table, id_column="id", time_column="time", known_columns=known, horizon="8w")
    dearest = table.loc[table.groupby("id")["price"].idxmax()]
    queries = dearest[["id", *known]].assign(time=table["time"].max() + pd.Timedelta("7D"))
    rows = forecast(model, table, queries).merge(dearest[["id", "sales"]])
    ratios = rows["mean"] / rows["sales"]
    assert ratios.min() > 0.1 and 0.7 < ratios.median() < 1.4
