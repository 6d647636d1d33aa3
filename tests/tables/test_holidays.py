"""Holidays from a calendar, and from a column that is empty on other days."""

from dataclasses import replace

import case_tables
import numpy as np
import pandas as pd
import pytest
import torch
from table_views import frame_of

from lightning_njode import InputError
from lightning_njode.datamodules import Format
from lightning_njode.tables import holidays_at, read_table


def marked(frame, word):
    """The times at which the one known input with `word` in its name is set."""
    (name,) = (name for name in frame if name.endswith(word) and not name.startswith("day "))
    return frame.iloc[:, 0][frame[name] > 0].astype(str).tolist()


def daily(start="2022-01-01", end="2023-12-31", freq="D"):
    return pd.DataFrame({"t": pd.date_range(start, end, freq=freq), "y": 1.0})


def test_moving_holidays_in_the_past_and_the_future(load):
    table = load(daily(), None, holidays="DE")
    assert marked(frame_of(table), "Easter Monday") == ["2022-04-18", "2023-04-10"]
    later = frame_of(read_table(daily("2038-01-01", "2038-12-31"), table.layout))
    assert marked(later, "Easter Monday") == ["2038-04-26"] and len(marked(later, "holiday in DE")) == 9


def test_a_region_adds_its_own(load):
    country, region = (frame_of(load(daily(), None, holidays=place)) for place in ("DE", "de-by"))
    assert "2023-01-06" in marked(region, "in de-by") and "2023-01-06" not in marked(country, "in DE")


def test_the_effect_of_christmas_is_found_without_its_column(load, model_of):
    table = load(case_tables.holidays().drop(columns="holiday"), None, "date", holidays="US")
    schema = model_of(table).schema
    days = pd.to_datetime(["2025-12-25", "2025-07-04", "2025-07-08"]).to_numpy("M8[s]").astype(float)
    known = torch.tensor(np.stack(list(holidays_at(table.layout, table.clock, days).values()), 1))
    christmas, other, ordinary = (schema.lift(known)[:, 0] * schema.channels[0].scale).tolist()
    assert christmas - ordinary == pytest.approx(-160, abs=25) and abs(other - ordinary) < 25


def test_a_holiday_is_a_local_day(load):
    frame = daily("2023-12-24", "2023-12-27", "6h").assign(t=lambda frame: frame["t"].dt.tz_localize("UTC"))
    table = load(frame, None, holidays="US", format=Format(time_zone="America/Los_Angeles"))
    assert [time[:13] for time in marked(frame_of(table), "Christmas Day")] == [
        f"2023-12-25 {hour:02}" for hour in (4, 10, 16, 22)
    ]


@pytest.mark.parametrize(
    ("frame", "options", "expected"),
    [
        (daily(freq="W-MON"), {}, ["2022-04-11", "2023-04-03"]),
        (daily("2023-01-01", "2024-12-01", "MS"), {}, ["2023-04-01", "2024-03-01"]),
        (daily(), {"total_per": "1w"}, ["2022-04-11", "2023-04-03"]),
    ],
)
def test_a_week_or_a_month_has_the_holidays_within_it(frame, options, expected, load):
    assert marked(frame_of(load(frame, None, holidays="DE", **options)), "Good Friday") == expected


def test_a_checkpoint_survives_the_renaming_of_a_holiday(load):
    layout = replace(load(daily(), None, holidays="US").layout, holiday_dates={"Turkey Day": "2022-11-24"})
    assert marked(frame_of(read_table(daily("2024-01-01", "2024-12-31"), layout)), "Turkey Day") == [
        "2024-11-28"
    ]


@pytest.mark.parametrize(
    ("place", "message"), [("XX", "no calendar"), ("Germany", "ISO 3166"), ("DE-XX", "It has BB, BE")]
)
def test_an_unknown_place_is_refused(place, message, load):
    with pytest.raises(InputError, match=message):
        load(daily(), None, holidays=place)


def test_holidays_need_dates(file, load):
    with pytest.raises(InputError, match="needs dates"):
        load(file("t,y|1,1"), None, holidays="US")


def test_an_empty_cell_of_a_known_text_column_is_a_category(file, load):
    frame = case_tables.holidays()
    table = load(frame, None, "date", known_columns="holiday")
    assert frame_of(table)["holiday=(empty)"].tolist() == frame["holiday"].isna().tolist()
    assert frame_of(read_table(frame[:5], table.layout))["holiday=Easter"].tolist() == [0] * 5
    mixed = frame_of(load(file("t,y,day,n|1,1,fair,|1,2,,|2,3,,4"), None, known_columns=["day", "n"]))
    assert mixed.iloc[:, 2:].fillna(-1).to_numpy().tolist() == [[1, 0, -1], [0, 1, 4]]
    stored = replace(table.layout, levels={"holiday": ["Christmas", "Easter"]})
    assert frame_of(read_table(frame[:5], stored))["holiday=Easter"].isna().all()


def test_the_days_beside_a_holiday_are_known_for_daily_rows_only(load):
    frame = frame_of(load(daily(), None, holidays="US"))
    for side, day in (("before", "2023-11-22"), ("after", "2023-11-24")):
        assert (
            frame.iloc[:, 0][frame[f"day {side} holiday in US=Thanksgiving Day"] > 0].astype(str).iloc[-1]
            == day
        )
    weekly = frame_of(load(daily(freq="W"), None, holidays="US"))
    assert not any(name.startswith("day ") for name in weekly)
