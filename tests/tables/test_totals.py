"""`total_per` and `repeats`, against pandas, and row by row against the whole table."""

from dataclasses import replace
from datetime import date

import case_tables
import hard_tables
import numpy as np
import pandas as pd
import pytest
from ledgers import bound
from table_views import frame_of, values

from lightning_njode import InputError, Stream, Streams, forecast
from lightning_njode.datamodules import Format
from lightning_njode.tables import RecordReader, Row, RowMerger, read_table


def receipts(start, days, count, zone=None, seed=0):
    rng = np.random.default_rng(seed)
    seconds = pd.to_timedelta(np.sort(rng.integers(days * 86_400, size=count)), "s")
    return pd.DataFrame({"t": pd.Timestamp(start, tz=zone) + seconds, "y": rng.integers(1, 9, count)})


def test_an_export_without_its_zero_days(load, model_of):
    whole = case_tables.intermittent()
    export = whole[whole["units"] > 0]
    table = load(export, "part", "date", total_per="1d")
    started = whole[whole.groupby("part")["units"].cumsum() > 0]
    assert values(table) == started.sort_values(["part", "date"])["units"].tolist()
    assert np.mean(values(table)) == pytest.approx(0.72, abs=0.02)
    assert set(forecast(model_of(table), export, horizon="1d")["date"]) == {pd.Timestamp("2025-02-04")}


@pytest.mark.parametrize("options", [{"total_per": "1d"}, {"repeats": "sum"}])
def test_receipts_are_summed(options, load, caplog):
    frame = case_tables.transactions()
    assert values(load(frame, None, "date", **options)) == pytest.approx(
        list(frame.groupby("date")["amount"].sum())
    )
    assert "WARNING" not in caplog.text


def test_closed_hours_are_zero(load):
    frame = case_tables.shop()
    assert values(load(frame, None, "time", total_per="1h")) == list(
        frame.resample("h", on="time")["visitors"].sum()
    )


@pytest.mark.parametrize(
    ("period", "rule", "zone", "days"),
    [
        ("15min", "15min", "Europe/Zurich", 4),
        ("1h", "h", "Europe/Zurich", 4),
        ("1h", "h", "Asia/Kolkata", 4),
        ("1d", "D", "Europe/Zurich", 200),
        ("1w", "W-MON", "America/New_York", 200),
        ("1mo", "MS", "Pacific/Auckland", 400),
        ("1q", "QS", None, 900),
    ],
)
def test_periods_follow_the_local_clocks(period, rule, zone, days, load):
    frame = receipts("2023-10-27", days, 500, zone)
    expected = frame.resample(rule, on="t", closed="left", label="left")["y"].sum()
    got = frame_of(load(frame, None, total_per=period))
    assert got["t"].tolist() == expected.index.tolist() and got["y"][1:-1].tolist() == expected[1:-1].tolist()


def test_a_later_table_keeps_the_days_of_trainings_zone(load, model_of):
    frame = receipts("2024-01-01", 9, 400, "Asia/Tokyo")
    model = model_of(load(frame, None, total_per="1d"))
    in_utc = frame.assign(t=frame["t"].dt.tz_convert("UTC"))
    pd.testing.assert_frame_equal(forecast(model, in_utc, horizon="1d"), forecast(model, frame, horizon="1d"))


def test_days_in_utc_are_pointed_out(file, load, caplog):
    load(file("t,y|1719792000,1"), None, total_per="1d", format=Format(time_format="%s"))
    assert "For local days, set format.time_zone" in caplog.text


def test_numbers_as_times(file, load):
    table = frame_of(load(file("t,y|0.1,1|0.3,2|0.3,4|0.6,8"), None, total_per=0.1))
    assert table["y"].tolist() == [1, 0, 6, 0, 0, 8] and table["t"].tolist() == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]


@pytest.mark.parametrize(
    ("freq", "last", "period", "complete"),
    [
        ("h", "2024-01-20 23:00", "1d", True),
        ("h", "2024-01-20 22:00", "1d", False),
        ("D", "2024-06-30", "1mo", True),
        ("D", "2024-05-30", "1mo", False),
        ("B", "2024-06-28", "1w", True),
        ("B", "2024-06-27", "1w", False),
        ("bh", "2024-01-19 16:00", "1d", True),
        ("W-SUN", "2024-06-30", "1w", True),
        ("MS", "2024-07-01", "1mo", True),
    ],
)
def test_an_incomplete_last_period_is_left_out(freq, last, period, complete, load, caplog):
    frame = pd.DataFrame({"t": pd.date_range("2024-01-01", last, freq=freq), "y": 1})
    total = sum(values(load(frame, None, total_per=period)))
    assert (total == len(frame)) == complete == ("is incomplete" not in caplog.text)


def test_a_short_history_is_judged_by_training_and_a_plan_is_no_sale(load, model_of):
    frame = pd.DataFrame({"t": pd.date_range("2024-01-01", periods=240, freq="h"), "y": 1.0, "offer": 0})
    model = model_of(load(frame, None, total_per="1d", known_columns="offer"))
    plan = pd.DataFrame({"t": [pd.Timestamp("2024-02-01")], "offer": 1})
    for history in (frame[:36], pd.concat([frame[:24], plan])):
        result = forecast(model, history, horizon="1d")
        assert result["t"].tolist() == [pd.Timestamp("2024-01-02")] and result["mean"][0] == pytest.approx(24)


def test_each_role_in_a_period(file, load):
    path = file("t,y,price,d|0,1,10,1|1,2,20,2|2,,5,|7,4,,")
    table = load(path, None, total_per=2, input_columns="price", dose_columns="d")
    assert frame_of(table).fillna(-1).to_numpy().tolist() == [[0, 3, 15], [2, -1, 5], [4, 0, -1], [6, 4, -1]]
    assert table.series.column("dose")[:, 0].tolist() == [3, 0, 0, 0]
    assert [table.source_row(stamp, 0) for stamp in range(4)] == [2, None, None, 5]
    long = load(file("t,item,y|1,a,1|2,b,2|3,a,3"), None, total_per=1, variable_column="item")
    assert frame_of(long).to_numpy().tolist() == [[1, 1, 0], [2, 0, 2], [3, 3, 0]]


@pytest.mark.parametrize(
    ("repeats", "merged", "side", "total"), [("mean", 3, 0, 13), ("sum", 6, -1, 16), ("last", 2, -1, 12)]
)
def test_repeats(repeats, merged, side, total, file, load, caplog):
    path = file("t,y|1,10|0,4|0,<2|0,")
    table = load(path, None, repeats=repeats)
    assert values(table) == [merged, 10] and table.series.column("censored")[0] == side
    assert values(load(path, None, repeats=repeats, total_per=2)) == [total] and "averaged" not in caplog.text


def test_repeated_directions_are_averaged_around_the_circle(file, load):
    layout = replace(load(path := file("t,y|0,350|0,30"), None).layout, angle_columns=["y"])
    assert values(read_table(path, layout)) == pytest.approx([10])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"total_per": "soon"}, "total_per must be a positive duration"),
        ({"total_per": "B"}, "plain duration"),
        ({"total_per": "1ms"}, "Lengthen it"),
        ({"total_per": "1d", "log_columns": "y"}, "0 has no logarithm"),
        ({"total_per": "1d", "nonmem": True}, "dosing records"),
        ({"repeats": "median"}, "repeats must be"),
    ],
)
def test_what_cannot_be_summed_is_refused(options, message, file, load):
    with pytest.raises(InputError, match=message):
        load(file("t,y|2024-01-01,1|2024-01-03,1"), None, **options)


@pytest.mark.parametrize(
    "options",
    [
        *({"repeats": repeats} for repeats in ("mean", "sum", "last")),
        *({"total_per": "1d", "repeats": repeats} for repeats in (None, "mean", "last")),
        {"total_per": "6h", "holidays": "CH-ZH"},
    ],
)
def test_rows_that_arrive_one_at_a_time_give_the_whole_tables_rows(options, load, model_of):
    rng, frame = np.random.default_rng(1), receipts("2024-03-25", 12, 50)
    frame["t"] = frame["t"].dt.floor("4h")
    frame["y"] = [f"<{y}" if y == 1 else str(y) for y in frame["y"]]
    frame["price"], frame["event"] = rng.random(50), rng.choice(["", "fair"], 50)
    frame = frame[frame["t"].dt.day != 30]
    roles = {"input_columns": "price", "known_columns": "event", "format": Format(time_zone="Europe/Zurich")}
    layout = (trained := load(frame, None, **roles, **options)).layout
    reader, merger, rows = RecordReader(model_of(trained).schema), RowMerger(), {}
    for count, record in enumerate(frame.to_dict("records"), 1):
        time, event = reader.time(record.pop("t")), record.pop("event") or "(empty)"
        given, sides = reader.limits(record | {"event": event})
        merger, ready = merger.add(Row(time, reader.values(given), sides), layout, trained.clock)
        rows |= {row.time: row for row in ready}
        if count % 9 == 0:
            whole = read_table(frame[:count], layout)
            expected = frame_of(whole).drop(columns="t")
            arrived = pd.DataFrame([row.values for row in rows.values()], columns=expected.columns)
            pd.testing.assert_frame_equal(arrived, expected, check_dtype=False)
            assert list(rows) == whole.series.column("times").tolist()
    censored = trained.series.column("censored")[:, 0].tolist()
    assert [row.sides.get("y", 0) for row in rows.values()] == censored and any(censored)


def test_cut_first_and_last_months_are_left_out(load, caplog):
    frame = pd.DataFrame({"t": pd.bdate_range("2021-01-28", "2025-01-29"), "y": 1})
    months = frame.resample("MS", on="t")["y"].sum()
    assert values(load(frame, None, total_per="1mo")) == months[1:-1].tolist()
    assert (
        "first period is incomplete" in caplog.text
        and "from 2025-01-01 00:00:00 is incomplete" in caplog.text
    )


@pytest.mark.parametrize("open_hours", [(0, 24), (9, 18)])
def test_a_complete_day_is_never_left_out_and_half_a_day_is(open_hours, load):
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=200)
    hours = pd.to_timedelta(rng.uniform(*open_hours, 6000), "h").round("s")
    frame = pd.DataFrame({"t": (days[rng.integers(200, size=6000)] + hours).sort_values(), "y": 1})
    layout = load(frame[frame["t"] < days[60]], None, total_per="1d").layout
    for night in days[60:]:
        assert sum(values(read_table(frame[frame["t"] < night], layout))) == (frame["t"] < night).sum()
    early = days[100] + pd.Timedelta(hours=np.interp(0.3, (0, 1), open_hours))
    assert sum(values(read_table(frame[frame["t"] < early], layout))) == (frame["t"] < days[100]).sum()


def test_a_shop_that_closes_sooner_than_the_others_keeps_its_days(load, caplog):
    frame = hard_tables.receipts()
    frame = frame[(frame["shop"] != "B") | (frame["time"].dt.hour.between(11, 14))]
    layout = load(frame, "shop", "time", total_per="1d").layout
    for history in (frame, frame[frame["shop"] == "B"]):
        assert sum(values(read_table(history, layout))) == pytest.approx(history["amount"].sum())
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(
    ("stop", "last"), [("2025-02-26", 25), ("2025-02-26 12:00", 25), ("2025-03-01 12:00", 28)]
)
def test_a_late_shop_is_forecast_from_its_own_rows_and_they_may_follow(stop, last, load, model_of, caplog):
    frame = hard_tables.receipts()
    late = (frame["shop"] == "B") & (frame["time"] >= stop)
    model = model_of(load(frame, "shop", "time", total_per="1d"))
    result = forecast(model, frame[~late], horizon="1d").set_index("shop")
    assert result["mean"].tolist() == pytest.approx([105] * 3, abs=3)
    assert result["time"]["B"] - pd.Timedelta("1D") == pd.Timestamp(2025, 2, last)
    assert "have stopped in B (" in caplog.text

    streams = Streams(model)
    for _, night in frame[~late].groupby(frame["time"].dt.date.clip(lower=date(2025, 2, 20))):
        streams.update(night)
    pd.testing.assert_frame_equal(streams.forecast(horizon="1d").set_index("shop"), result)
    streams.update(frame[late])
    pd.testing.assert_frame_equal(streams.forecast(horizon="1d"), forecast(model, frame, horizon="1d"))


def test_a_shop_s_usual_day_off_is_zero_and_a_longer_silence_is_not(load):
    frame = hard_tables.receipts()
    frame = frame[(frame["shop"] != "B") | (frame["time"].dt.day_of_week != 6)]
    layout = load(frame, "shop", "time", total_per="1d").layout
    until_sunday = frame[frame["time"] < "2025-02-24"]
    assert values(read_table(until_sunday[until_sunday["shop"] != "C"], layout))[-1] == 0
    late = frame[(frame["shop"] == "A") | ((frame["shop"] == "B") & (frame["time"] < "2025-02-24"))]
    assert values(read_table(late, layout))[-1] > 100


@pytest.mark.parametrize(
    "stamp", ["2052-02-03 10:00", "9999-12-31 10:00", "2026-02-03 10:00", "1970-01-01 00:00"]
)
def test_a_lone_row_far_from_all_others_is_refused(stamp, load, model_of):
    frame = hard_tables.receipts().astype({"time": "M8[s]"})
    model = model_of(load(frame, "shop", "time", total_per="1d"))
    streams = Streams(model)
    streams.update(frame[:-1])
    frame.loc[1799, "time"] = pd.Timestamp(stamp)
    for ask in (
        lambda: load(frame, "shop", "time", total_per="1d"),
        lambda: forecast(model, frame, horizon="1d"),
    ):
        with pytest.raises(InputError, match=f"row 1799, column 'time': '{stamp}:00' lies far beyond"):
            ask()
    with pytest.raises(InputError, match="lies far beyond"):
        streams.update(frame[-1:])


def test_a_stream_leaves_out_what_a_table_does(load, model_of):
    frame = pd.DataFrame({"t": pd.date_range("2024-01-01 15:00", "2024-01-14 05:00", freq="h"), "y": 1.0})
    model = bound(frame.rename(columns={"t": "time"}).assign(id=0), total_per="1d")
    stream = Stream(model)
    for count, time in enumerate(frame["t"], 1):
        stream.update(time, {"y": 1})
        if count % 11 == 0:
            history = frame[:count].rename(columns={"t": "time"}).assign(id=0)
            expected = forecast(model, history, pd.DataFrame({"id": 0, "time": [time]}))
            assert stream.predict(time)["mean"].item() == pytest.approx(expected["mean"].item())
    with pytest.raises(InputError, match="lies far beyond"):
        stream.update("2052-01-14", {"y": 1})
