"""`Streams` against `forecast` on all the rows so far."""

import logging
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import make_model
from ledgers import Ledger, WholeHistory, bound, panel, spoilt
from pandas.testing import assert_frame_equal

from lightning_njode import InputError, LastValue, Schema, Stream, Streams, forecast
from lightning_njode.tables import WINDOW

slow = pytest.mark.slow


def assert_follows(model, table, tables=12, through=None, seed=0, **question):
    """Cuts each series at its own times, and compares after every update."""
    rng, streams, question = np.random.default_rng(seed), Streams(model), question or {"horizon": "2d"}
    share = table.groupby("id")["time"].rank(method="min", pct=True)
    part = (
        share ** table["id"].map({own: rng.uniform(0.6, 1.6) for own in table["id"].unique()}) * tables
    ) // 1
    part = part + (table["id"] == table["id"].iloc[-1]) * 2  # this one starts late
    if model.schema.table["total_per"]:  # which takes the rows of all series in order
        part = table["time"].rank(method="min", pct=True) * tables // 1
    for number in np.unique(part):
        streams.update(table[part == number])
        if through is not None and number % 3 == 1:
            streams.save(through)
            streams = Streams.load(through)
        assert_frame_equal(streams.forecast(**question), forecast(model, table[part <= number], **question))
    return streams


@pytest.mark.parametrize(
    ("seed", "model"),
    [(0, Ledger), pytest.param(1, Ledger, marks=slow), pytest.param(2, WholeHistory, marks=slow)],
)
def test_wrong_values_and_inputs(seed, model, tmp_path):
    rng = np.random.default_rng(seed)

    def with_inputs(table):
        rare = (rng.random((4, len(table))) < 0.05).astype(float)
        inputs = {"dose": rare[0], "rate": rare[1].cumsum() % 2, "event": rare[2], "size": rare[3].cumsum()}
        return table.assign(z=table["y"].to_numpy()[::-1] * 2, **inputs)

    roles = {"dose_columns": "dose", "control_columns": "rate", "known_columns": "event"}
    model = bound(with_inputs(panel(12)), model, context_columns="size", **roles)
    table = with_inputs(panel(5, 110, seed))
    table = table.assign(y=spoilt(table["y"].to_numpy(), rng), z=spoilt(table["z"].to_numpy(), rng))
    table.loc[table.index % 110 == 0, "y"] = [15, 150, 1.5, 0, -999]
    table["rate"] = table["rate"].where(table["rate"].diff() != 0)
    assert_follows(model, table, 16, tmp_path / "streams.pt", seed, horizon="2d", step="1d")


@slow
def test_a_row_at_a_time_equals_each_cut_of_the_history():
    """Many series, so that one `forecast` covers every cut, and the rows that are kept get thinned many times."""
    model, table = bound(panel(12)), panel(30, 90, 3)
    rng = np.random.default_rng(3)
    table["y"] = np.concatenate([spoilt(part, rng) for part in np.split(table["y"].to_numpy(), 30)])
    table = table.dropna()
    streams, results = Streams(model), []
    for time, rows in table.groupby("time"):
        streams.update(rows)
        if time.day % 3 == 0:
            results.append(streams.forecast(rows[["id", "time"]]))
    result = pd.concat(results).sort_values(["id", "time"], ignore_index=True)
    assert_frame_equal(result, forecast(model, table, result[["id", "time"]]))


@pytest.mark.parametrize("length", [500, 520])
def test_the_longest_outage(length):
    model, table = bound(panel(12)), panel(1, 560)
    table.loc[30 : 29 + length, "y"] = 0
    streams = Streams(model)
    for part in np.split(table.index, [20, 31, 100, 300, 520, 529, 530, 531, 540]):
        streams.update(table.loc[part])
        assert_frame_equal(
            streams.forecast(horizon="1d"), forecast(model, table[: part[-1] + 1], horizon="1d")
        )


@slow
def test_meters_angles_limits_and_idle_days(tmp_path):
    def readings(table):
        rng = np.random.default_rng(0)
        meter = table["y"].cumsum() % 400 + 1
        sales = table["y"].where(table["time"].dt.dayofweek != 6, 0)
        level = table["y"].round(2).astype(str).where(table["y"] > 14, "<14")
        return table.assign(
            y=level, meter=meter, sales=sales, wind=rng.normal(40, 60, len(table)).cumsum() % 360
        )

    model = bound(readings(panel(12)), cumulative_columns="meter", angle_columns="wind")
    assert model.schema.channels[2].idle
    table = readings(panel())
    table.loc[[20, 100], ["meter", "wind"]] = -999
    table.loc[13, "sales"] = 14.0  # one shop opens on a Sunday, and has no value on any later one
    table.loc[range(20, 70, 7), "sales"] = np.nan
    assert_follows(model, table, 8, tmp_path / "streams.pt", horizon="7d", step="1d")


@pytest.mark.parametrize(
    "options",
    [{"total_per": "1d", "holidays": "US"}, {"total_per": "2d", "repeats": "mean"}, {"repeats": "sum"}],
)
@pytest.mark.parametrize("long", [False, pytest.param(True, marks=slow)])
def test_rows_that_are_merged_may_span_updates(options, long, tmp_path):
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2024-06-20") + pd.to_timedelta(np.sort(rng.integers(0, 120, 300)) * 6, "h")
    table = pd.DataFrame({"id": rng.choice(list("abcd"), 300, p=[0.5, 0.3, 0.15, 0.05]), "time": times})
    table = table.assign(y=rng.uniform(10, 20, 300), kind=rng.choice(["tea", "cake"], 300))
    roles = {"variable_column": "kind", "value_columns": "y"} if long else {"value_columns": "y"}
    model = bound(table, split="time", **roles, **options)
    streams = Streams(model)
    for part in np.split(table.index, [25, 26, 27, 30, 71, 72, 150, 290]):
        streams.update(table.loc[part])
        streams.save(tmp_path / "streams.pt")
        streams = Streams.load(tmp_path / "streams.pt")
        assert_frame_equal(
            streams.forecast(horizon="2d"), forecast(model, table[: part[-1] + 1], horizon="2d")
        )


def test_plans_queries_and_new_ids():
    table = panel(12).assign(offer=lambda t: t.index % 9 == 0, dose=0.0, size=lambda t: t["id"] * 0.1)
    model = bound(table, known_columns="offer", dose_columns="dose", context_columns="size")
    last = table["time"].max()
    plan = table[table["time"] == last].assign(time=last + pd.Timedelta("3D"), y=np.nan, dose=2.0, offer=True)
    actual = table[table["time"] == last].assign(time=last + pd.Timedelta("1D"))
    queries = pd.DataFrame(
        {"id": [5, 5, 7, 0], "time": last + pd.to_timedelta([3, 4, 2, 1], "D"), "size": 3.0}
    )
    queries["offer"] = [None, True, False, True]
    streams = Streams(model)
    for part in (table, plan, actual):
        streams.update(part)
    assert_frame_equal(streams.forecast(queries), forecast(model, pd.concat([table, plan, actual]), queries))
    streams.update(plan)  # whose doses do not count twice
    assert_frame_equal(streams.forecast(queries), forecast(model, pd.concat([table, plan, actual]), queries))
    with pytest.raises(InputError, match="query at 5, 2024-03-10 00:00:00 is earlier"):
        streams.forecast(queries.assign(time=last))


@pytest.mark.parametrize(
    "name",
    [
        name if name == "lstm" else pytest.param(name, marks=slow)
        for name in ("anchored", "lstm", "pdnjode_rich", "sparse", "nesde", "cru", "nsde_latent", "direct")
    ],
)
def test_the_bundled_models_go_on_from_a_file(name, tmp_path):
    rng, model = np.random.default_rng(0), make_model(name, Schema.plain(2, 1, 1, 1))
    table = pd.DataFrame(rng.uniform(0.1, 1, (18, 4)), columns=["x0", "x1", "u0", "d0"])
    table = table.assign(id=np.tile([3, 1, 2], 6), time=np.arange(18) / 20, c0=lambda t: t["id"] / 3)
    table.loc[[4, 9], "x0"] = np.nan
    streams = Streams(model)
    streams.update(table[:8].query("id != 2"))
    streams.save(tmp_path / "streams.pt")
    streams = Streams.load(tmp_path / "streams.pt")
    streams.update(pd.concat([table[:8].query("id == 2"), table[8:15]]))
    streams.update(table[15:17])
    assert_frame_equal(streams.forecast(horizon=0.2), forecast(model, table[:17], horizon=0.2), atol=1e-4)


def test_the_work_does_not_grow_with_the_history_though_a_verdict_stays_open():
    table = panel(12).assign(z=lambda t: t["y"])
    model, table = bound(table), panel(1, 400).assign(z=np.nan)
    streams, stream = Streams(model), Stream(model)
    for time, value in zip(table["time"], table["y"], strict=True):
        stream.update(time, {"y": value})
    assert len(stream._pasts.history.rows["times"]) < 30

    table.loc[[0, 100, 399], "z"] = [15, 150, 150]  # the second is set aside until the third comes
    for rows in (table[:390], table[390:394], table[394:396]):
        Ledger.rows_seen = 0
        streams.update(rows)
        streams.forecast(horizon="1d")
    assert Ledger.rows_seen < 10 + WINDOW
    streams.update(table[396:])
    assert_frame_equal(streams.forecast(horizon="1d"), forecast(model, table, horizon="1d"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": "many"}, "row 2, column 'y': 'many' is not a number"),
        ({"y": 140}, "row 2, at 5, 2024-03-10 00:00:00: y is 140, but bounds allows"),
        ({"time": pd.Timestamp("2024-02-01")}, "row 2, column 'time': .* earlier than .* 5, 2024-02-25"),
        ({"id": None}, "the id is empty"),
        ({"dose": 1e100}, "row 2, .* dose is 1e\\+100, which is a code"),
    ],
)
def test_a_bad_row_loses_nothing(change, message):
    table = panel().assign(dose=lambda t: t.index % 2)
    model = bound(table, bounds={"y": [0, 100]}, dose_columns="dose")
    streams, today = Streams(model), table["time"] == table["time"].max()
    streams.update(table[~today])
    bad = pd.concat([table[today], table[today][:1].assign(id=99)], ignore_index=True).astype(object)
    bad.loc[2, list(change)] = list(change.values())
    with pytest.raises(InputError, match=message):
        streams.update(bad)
    streams.update(table[today])
    assert_frame_equal(streams.forecast(horizon="1d"), forecast(model, table, horizon="1d"))


def test_a_gap_that_the_model_cannot_cross_is_refused_on_arrival():
    streams = Streams(make_model("ode_rnn", Schema.plain(1)))
    streams.update(pd.DataFrame({"id": 0, "time": [0.0, 0.1], "x0": 1.0}))
    with pytest.raises(InputError, match="The update: A gap"):
        streams.update(pd.DataFrame({"id": 0, "time": [1e9], "x0": 1.0}))
    streams.update(pd.DataFrame({"id": 0, "time": [0.2], "x0": 1.0}))
    assert streams.forecast(horizon=0.1)["time"].item() == pytest.approx(0.3)


def test_files_follow_frames_and_a_wrong_value_is_named_once(tmp_path, caplog):
    model, table = bound(panel(12)), panel(2, 44)
    table.loc[40, "y"] = -999
    streams, days = Streams(model), table["time"].unique()
    streams.update(table[(table["time"] < days[40]) & (table["id"] == 5)])
    later = table[(table["time"] >= days[40]) | (table["id"] == 0)]
    spelling = {"sep": ";", "decimal": ",", "date_format": "%d/%m/%Y", "index": False}
    with caplog.at_level(logging.WARNING):
        for rows in (
            later[later["time"] <= days[40]],
            later[later["time"] == days[41]],
        ):  # 11/02 is ambiguous
            rows.to_csv(tmp_path / "rows.csv", **spelling)
            streams.update(tmp_path / "rows.csv")
    assert caplog.text.count("y = -999 at 5, 2024-02-10 00:00:00 (code for no value)") == 1
    expected = forecast(model, table[table["time"] <= days[41]].astype({"id": str}), horizon="1d")
    assert_frame_equal(streams.forecast(horizon="1d"), expected, check_dtype=False)


def test_a_failed_save_keeps_the_old_file_and_foreign_files_are_refused(tmp_path, monkeypatch):
    table, path = panel(), tmp_path / "streams.pt"
    streams = Streams(bound(table))
    streams.save(path)
    streams = Streams.load(path)
    with pytest.raises(InputError, match="no series yet"):
        streams.forecast(horizon="1d")
    streams.update(table)
    streams.save(path)
    streams.save("memory://nightly/streams.pt")
    with monkeypatch.context() as patched, pytest.raises(ZeroDivisionError):
        patched.setattr("os.fsync", lambda _: 1 / 0)
        streams.save(path)
    for place in (path, "memory://nightly/streams.pt"):
        assert_frame_equal(Streams.load(place).forecast(horizon="1d"), streams.forecast(horizon="1d"))

    content = torch.load(path)
    for other, message in (
        (content | {"code": replace}, "holds code"),
        (content["model"], "not written by Streams.save"),
        (content | {"lightning_njode.streams": 99}, "format 99"),
        (content | {"past": {"[1]['total']": torch.zeros(4, 7)}}, "cannot go on from"),
    ):
        torch.save(other, path)
        with pytest.raises(InputError, match=message):
            Streams.load(path)


def test_a_bundled_model_takes_in_many_of_a_streams_rows_at_once(monkeypatch):
    model, table = bound(panel(12), LastValue), panel(1, 203)
    table["y"] = spoilt(table["y"].to_numpy(), np.random.default_rng(0))
    resume, stream = Mock(wraps=model.resume), Stream(model)
    monkeypatch.setattr(model, "resume", resume)
    for time, value in zip(table["time"], table["y"], strict=True):
        stream.update(time, {"y": value})
    assert 5 < resume.call_count < 15
    assert len(stream._pasts.history.rows["times"]) < 80

    expected = forecast(model, table, horizon="1d").drop(columns="id")
    assert_frame_equal(stream.predict(expected["time"]), expected, check_dtype=False)
