"""Tables and questions that could get a confident wrong answer, or a refusal that they do not deserve."""

from pathlib import Path

import hard_tables
import numpy as np
import pandas as pd
import pyreadstat
import pytest
import torch
from helpers import ROOT, quick_fit
from ledgers import bound, panel
from pandas.testing import assert_frame_equal

from lightning_njode import (
    PDNJODE,
    Forecaster,
    InputError,
    LastValue,
    Stream,
    Streams,
    backtest,
    forecast,
    risk,
    sample,
)
from lightning_njode.datamodules import TableDataModule
from lightning_njode.models import AnchoredEnsemble, AnchoredPDNJODE
from lightning_njode.tables import read_table

pytestmark = pytest.mark.usefixtures("unrendered")
CASES, STORED = ROOT / "tests/tables/cases", ROOT / "tests/stored"
EVENTS = {"id_column": "id", "time_column": "day", "event_column": "status", "event_time_column": "end"}


def read(source, **options):
    return read_table(source, TableDataModule(source, **options).layout)


def test_each_of_two_plans_for_one_time_gets_its_own_forecast():
    table = panel(12).assign(price=lambda t: 2 + t.index % 3 / 2)
    model = bound(table, known_columns="price")
    plans = pd.DataFrame({"id": [5, 0, 5, 5], "time": "2024-03-11", "price": [3, 3, 2, 2.5]})
    alone = pd.concat([forecast(model, table, plans[i : i + 1]) for i in (1, 0, 2, 3)], ignore_index=True)
    assert alone["mean"].nunique() == 4
    streams, stream = Streams(model), Stream(model)
    streams.update(table)
    assert_frame_equal(forecast(model, table, plans), alone)
    assert_frame_equal(streams.forecast(plans), alone)
    for row in table[table["id"] == 5].itertuples():
        stream.update(row.time, {"y": row.y, "price": row.price})
    np.testing.assert_allclose(
        stream.predict(["2024-03-11"] * 3, known={"price": [3, 2, 2.5]})["mean"], alone["mean"][1:]
    )
    with pytest.raises(InputError, match="follows one plan"):
        sample(model, table, plans)


def risk_model(tmp_path, table, **options):
    return quick_fit(
        "table/risk", tmp_path, {"trainer.max_epochs": 6}, TableDataModule(table, id_column="id", **options)
    ).model


@pytest.mark.slow
def test_age_as_the_time_axis(tmp_path):
    roles = {"time_column": "age", "event_column": "died", "event_time_column": "exit_age"}
    model = risk_model(tmp_path, hard_tables.late_entry(), **roles, horizon=5)
    ages = np.array([52.0, 62, 72, 82])
    risks = risk(model, pd.DataFrame({"id": range(4), "age": ages, "pressure": 130}))["probability"]
    np.testing.assert_allclose(
        risks, -np.expm1(-0.2 * np.exp(0.1 * (ages - 65)) * np.expm1(0.5)), rtol=0.25, atol=0.01
    )


@pytest.mark.slow
def test_facts_on_undated_rows(tmp_path):
    roles = {
        "time_column": "day",
        "event_column": "died",
        "event_time_column": "end",
        "context_columns": "smoker",
    }
    table = hard_tables.registry()
    model = risk_model(tmp_path, table, **roles, horizon=180)
    risks = (
        risk(model, table, start=0)
        .merge(table.dropna(subset="smoker"), on="id")
        .groupby("smoker")["probability"]
        .mean()
    )
    np.testing.assert_allclose(risks[["yes", "no"]], -np.expm1(-180 * np.array([0.004, 0.0005])), atol=0.07)


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("as_text", [False, True])
def test_an_undated_row_gives_context_and_outcome_as_a_dated_one_does(long, as_text, tmp_path, caplog):
    table = hard_tables.registry(40).groupby("id").head(2)
    table[["died", "end"]] = table.groupby("id")[["died", "end"]].bfill()
    expected = table.assign(smoker=table.groupby("id")["smoker"].ffill()).dropna()
    table.loc[table["day"].notna(), ["died", "end"]] = None
    roles = {"id_column": "id", "time_column": "day", "event_column": "died", "event_time_column": "end"}
    if long:
        table, expected = (
            own.assign(test=own["marker"].map(lambda _: "crp", na_action="ignore"))
            for own in (table, expected)
        )
        roles |= {"variable_column": "test", "value_columns": "marker"}
    table[::-1].to_csv(tmp_path / "registry.csv", index=False)
    ours, theirs = (
        read(own, **roles, context_columns="smoker").series
        for own in (tmp_path / "registry.csv" if as_text else table, expected)
    )
    torch.testing.assert_close((ours.static, ours.history.columns), (theirs.static, theirs.history.columns))
    assert "skipped" not in caplog.text


@pytest.mark.slow
def test_event_times_on_a_grid(tmp_path):
    table, roles = (
        hard_tables.churn(),
        {"time_column": "month", "event_column": "churned", "event_time_column": "last_month"},
    )
    model = risk_model(tmp_path, table, **roles, horizon=3)
    risks = risk(model, table, start=4, step=1).groupby("month")["probability"].mean()
    np.testing.assert_allclose(risks, 1 - 0.9 ** np.arange(1, 4), atol=0.025)


def test_events_without_anyone_censored_are_refused():
    table = hard_tables.cohort().drop(columns="level")
    table.loc[table["status"] == 0, ["status", "end"]] = np.nan
    with pytest.raises(
        InputError, match=r"every series with an outcome had an event.* Give each 0 in 'status'"
    ):
        read(table, **EVENTS)


def test_censored_names_the_code_for_no_event(caplog):
    usual, inverted = (
        hard_tables.cohort(),
        hard_tables.cohort(codes=(1, 0)).rename(columns={"status": "CNSR"}),
    )
    roles = EVENTS | {"event_column": "CNSR"}
    assert (
        read(inverted, **roles, censored=1)
        .series.static["label"]
        .equal(read(usual, **EVENTS).series.static["label"])
    )
    assert "set censored" not in caplog.text
    read(inverted, **roles)
    assert "'CNSR' suggests that 1 does. If so, set censored to 1" in caplog.text
    with pytest.raises(InputError, match="is never 2"):
        read(inverted, **roles, censored=2)


def test_risk_leaves_out_those_who_have_had_their_event_and_warns_of_other_units(caplog):
    model, pumps = STORED / "format3/risk/last.ckpt", pd.read_csv(STORED / "format3/risk/history.csv")
    failed = pumps[(pumps["failure"] != "0") & (pumps["last_day"] <= 200)]["pump"]
    assert len(failed) and set(risk(model, pumps, start=200)["pump"]) == set(pumps["pump"]) - set(failed)
    assert set(risk(model, pumps.drop(columns=["failure", "last_day"]), start=200)["pump"]) == set(
        pumps["pump"]
    )
    assert "Check the units" not in caplog.text
    risk(model, pumps.assign(pressure=100 * pumps["pressure"]))
    assert "pressure of 0" in caplog.text and "Check the units" in caplog.text


@pytest.mark.parametrize(
    ("times", "christmas"),
    [
        (pd.date_range("2023-01-01", periods=60, freq="W"), "2023-12-31"),
        (pd.date_range("2023-01-01", periods=60, freq="W-FRI"), "2023-12-29"),
        (pd.date_range("2023-01-01", periods=60, freq="W-MON"), "2023-12-25"),
        (pd.date_range("2023-01-01", periods=14, freq="ME"), "2023-12-31"),
        (pd.date_range("2023-01-01", periods=14, freq="MS"), "2023-12-01"),
        (pd.date_range("2023-01-01", periods=6, freq="QE"), "2023-12-31"),
        (pd.period_range("2023-01-01", periods=60, freq="W-SAT"), "2023-12-24"),
    ],
)
def test_a_holiday_falls_on_the_row_whose_period_holds_it(times, christmas):
    table = read(pd.DataFrame({"time": times, "y": 1.0}), time_column="time", holidays="US")
    column = table.series.column("known")[:, table.known_names.index("holiday in US=Christmas Day")]
    assert pd.to_datetime(table.series.column("times")[column > 0].numpy(), unit="s").tolist() == [
        pd.Timestamp(christmas)
    ]


def test_a_country_s_regions_are_named_and_its_other_days_are_still_found(caplog):
    days = pd.date_range("2015-01-01", "2024-12-31")
    mondays = days.isin(
        [pd.Timestamp(year, 1, 1) + pd.offsets.Easter() + pd.Timedelta("1D") for year in range(2015, 2025)]
    )
    table = pd.DataFrame(
        {"time": days, "y": np.random.default_rng(0).normal(100, 3, len(days)) - 40 * mondays}
    )
    assert (
        "Easter Monday"
        in TableDataModule(table, time_column="time", holidays="GB").schema.special_days.effects
    )
    assert "GB-ENG" in caplog.text and "does not cover" not in caplog.text
    read(
        table.assign(time=days.as_unit("s") + pd.DateOffset(years=200)), time_column="time", holidays="GB-ENG"
    )
    assert "does not cover 2215" in caplog.text


def test_months_as_decimal_years_have_their_season():
    months = np.arange(144)
    table = pd.DataFrame(
        {"time": (1949 + months / 12).round(3), "y": 100 + months + 30 * np.sin(months * np.pi / 6)}
    )
    assert [(own.period, own.bins) for own in TableDataModule(table, time_column="time").schema.seasons] == [
        (1, 12)
    ]
    assert not TableDataModule(table.assign(time=1800 + months), time_column="time").schema.seasons


def test_a_failed_formula_as_a_dose_in_an_old_workbook_is_refused():
    with pytest.raises(InputError, match="row 3, column 'dose': '#REF!'"):
        read(CASES / "failed_dose.xls", id_column="id", time_column="t", dose_columns="dose")


@pytest.mark.parametrize("bound_before", [False, True])
def test_a_state_dict_holds_all_that_forecasts_depend_on(bound_before, tmp_path):
    trained = Forecaster.load_from_checkpoint(STORED / "format3/auto/last.ckpt")
    torch.save(torch.nn.ModuleDict({"inner": trained}).state_dict(), tmp_path / "weights.pt")
    own, table = (
        torch.nn.ModuleDict({"inner": AnchoredEnsemble(**trained.hparams)}).eval(),
        pd.read_csv(STORED / "visits.csv"),
    )
    if bound_before:
        other = TableDataModule(
            table.assign(pressure=table["pressure"] * 3),
            **{
                name: trained.schema.table[name]
                for name in ("id_column", "time_column", "context_columns", "dose_columns")
            },
        )
        own["inner"].bind(other.schema)
    own.load_state_dict(torch.load(tmp_path / "weights.pt"))
    assert own["inner"].schema == trained.schema
    assert_frame_equal(*(forecast(model, table, horizon="5d") for model in (own["inner"], trained)))


def test_a_state_dict_brings_its_scaling_to_a_model_of_the_same_size():
    table = panel(12).assign(time=lambda t: t.index % 70)
    trained, fresh = bound(table, PDNJODE).eval(), PDNJODE(input_size=1).eval()
    fresh.load_state_dict(trained.state_dict())
    assert_frame_equal(*(forecast(model, table, horizon=1) for model in (fresh, trained)))


def test_sampling_below_the_training_step_is_refused_unless_the_model_is_an_sde():
    table = panel(12)
    with pytest.raises(InputError, match=r"6h apart, but the training rows were at least 1d apart"):
        sample(bound(table, AnchoredPDNJODE), table, horizon="1d", step="6h")
    assert len(sample(bound(table, LastValue), table, horizon="1d", step="6h", count=1)) == 48


def test_a_period_counts_as_its_start():
    table = read(CASES / "spans.csv", time_column="Period (CET)")
    assert table.clock.to_stamps(table.series.column("times").numpy()).equals(
        pd.date_range("2023-02-14", periods=4, freq="h")
    )


@pytest.mark.parametrize("newest_first", [False, True])
def test_a_change_of_the_clocks(newest_first):
    rows = pd.read_csv(CASES / "clock_change.csv")
    source = (
        pd.concat([rows.assign(id=1), rows.assign(id=2)])[::-1]
        if newest_first
        else CASES / "clock_change.csv"
    )
    table = read(
        source,
        id_column="id" if newest_first else None,
        time_column="time",
        format={"time_zone": "Europe/Berlin"},
    )
    first = table.series[[0]]
    assert first.values.flatten().tolist() == [40, 42, 30, 31, 35, 33] and first.mask.all()
    assert table.clock.to_stamps(first.times[0, 3:5].numpy()).strftime("%H%z").tolist() == [
        "02+0200",
        "02+0100",
    ]


def test_a_format_may_be_a_dictionary_and_a_plot_true(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = panel(12)
    model, asked = (
        bound(table, LastValue),
        {"horizon": "1d", "plot": True, "format": {"time_zone": "Asia/Tokyo"}},
    )
    for ask in (forecast, sample, backtest):
        assert str(ask(model, table, **asked)["time"].dt.tz) == "Asia/Tokyo"
        assert Path(f"{ask.__name__}.png").exists()
    with pytest.raises(InputError, match=r"format has no 'timezone'\. Did you mean 'time_zone'"):
        forecast(model, table, horizon="1d", format={"timezone": "UTC"})


@pytest.mark.parametrize("options", [{}, {"value_columns": "Time"}])
def test_an_exact_name_wins(options, tmp_path):
    table = panel(12).rename(columns={"y": "Time"})
    model = bound(table, **options)
    table.to_csv(tmp_path / "a.csv", index=False)
    expected = forecast(bound(panel(12)), panel(12), horizon="1d")["mean"]
    for source in (table, tmp_path):
        np.testing.assert_allclose(forecast(model, source, horizon="1d")["mean"], expected)


def test_a_new_id_that_is_context_too_is_a_new_series():
    table = panel(4).assign(id=lambda t: "s" + t["id"].astype(str))
    model = bound(table, LastValue, context_columns="id")
    assert forecast(model, table, pd.DataFrame({"id": ["new"], "time": "2024-03-11"}))["id"].tolist() == [
        "new"
    ]
    assert forecast(model, table[:9].assign(id="new"), horizon="1d")["mean"].item() == pytest.approx(
        table["y"][8]
    )


@pytest.mark.parametrize("kind", ["xport", "dta", "sav"])
def test_the_files_of_sas_stata_and_spss(kind, tmp_path):
    table = panel(12).assign(y=lambda t: t["y"].mask(t.index == 4))
    getattr(pyreadstat, f"write_{kind}")(table, tmp_path / "table")
    model = bound(table)
    assert_frame_equal(
        *(forecast(model, own, horizon="1d") for own in (tmp_path / "table", table)), check_dtype=False
    )


@pytest.mark.parametrize(
    "content",
    [
        b"@problemName ArrowHead\n@univariate true\n@data\n-1.9,-1.8,-1.7:0\n",
        "# Caf\xe9s\n@attribute series_name string\n@data\nT1:1979-01-01 00-00-00:25092,24271\n".encode(
            "cp1252"
        ),
        b"USC00011084192601TMAX-9999     139  6  150  6\nUSC00011084192601TMIN-9999      39  6   50  6\n",
        b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\x81\x8d" + bytes(range(256)) * 9 + b"\0",
    ],
)
def test_a_file_that_is_no_table_is_called_so(content, tmp_path):
    (tmp_path / "data").write_bytes(content)
    with pytest.raises(InputError, match="is no table"):
        read(tmp_path / "data", id_column="id", time_column="time")


@pytest.mark.parametrize(
    "ask, options",
    [
        (forecast, {"horizon": "1000d", "step": "1min"}),
        (forecast, {"horizon": "100d", "step": "1min", "quantiles": np.arange(1, 100) / 100}),
        (sample, {"horizon": "100d", "step": "1d", "count": 10_000}),
    ],
)
def test_a_result_that_would_not_fit_in_memory_is_refused(ask, options):
    table = panel(12)
    with pytest.raises(InputError, match=r"asks for [\d,]+ rows; the limit is"):
        ask(bound(table, LastValue), table, **options)


def test_so_is_one_of_risks():
    with pytest.raises(InputError, match=r"the limit is 10,000,000\. Lengthen the step"):
        risk(STORED / "format3/risk/last.ckpt", STORED / "format3/risk/history.csv", horizon=90, step=1e-5)
