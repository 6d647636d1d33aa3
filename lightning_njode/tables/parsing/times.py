"""Cells as times: numbers as they are, dates as seconds since 1970, and clock times as hours."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from lightning_njode.core import InputError
from lightning_njode.tables.cells import Cells, as_text, blank, is_text, normal, spells
from lightning_njode.tables.clock import HOUR, Clock, in_seconds, zone_name
from lightning_njode.tables.layout import Format
from lightning_njode.tables.parsing.clock_changes import in_utc
from lightning_njode.tables.parsing.dates import Dates, plain_iso, read_dates
from lightning_njode.tables.parsing.numbers import Numbers
from lightning_njode.tables.parsing.periods import as_packed, patterns_that_fit
from lightning_njode.tables.parsing.serials import SERIAL_FORMATS, UNIX, serial_stamps

CLOCK_TIME = r"\d+:[0-5]\d(?::[0-5]\d(?:\.\d+)?)?"
_FINE = r"^(?:.*(?::\d\d|\d{10})[.,]\d{6}(\d{1,3}).*|\d{16}(\d{3}))$"
# A start and an end, of which the first at least is a whole date. The start stands for the period.
_PERIOD = r"^(\d{1,4}[./-]\d\d?[./-]\d{1,4}(?:[T ][\d:]+(?:Z|[+-]\d\d:?\d\d)?)?)(?: +(?:\W|to) +|/)\d.*$"
_TIMEDELTA = r"-?\d+ days?(?:,? \+?\d+:\d\d:[\d.]+)?"
_PART_NAMES = {
    "%Y": "year|yr|yyyy|jahr|annee|année|año|anno",
    "%q": "quarter|qtr|q|quartal|trimestre",
    "%m": "month|mon|mo|mnth|mth|monat|mois|mes",
    "%E": "epiweek|epi week|mmwr week",
    "%V": "week|wk|isoweek|iso week|week of year|woche|kw",
    "%j": "doy|yday|dayofyear|day of year",
    "%d": "day|dy|tag|jour",
    "%H": "hour|hr",
    "%M": "minute|min",
    "%S": "second|sec",
}


def read_times(
    cells: Cells,
    names: list[str],
    numbers: Numbers,
    spelling: Format,
    like: Clock | None = None,
    apart: Sequence[str] = (),
) -> tuple[np.ndarray, Clock]:
    """`like` is the clock of the table that this one goes with. It settles what this one leaves open.

    `apart` are the columns that tell rows of one time apart, such as the id.
    """
    on_clock = partial(_on_clock, cells, names, apart, spelling, like)
    for name in names:
        cells.refuse(name, blank(cells[name]), "the time is empty. Fill it in, or remove the row.")
    column, pattern, single = cells[names[0]], spelling.time_format, len(names) == 1
    if single and (column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)):
        return on_clock(*_typed_dates(column))
    if pattern in SERIAL_FORMATS:
        if single and (dates := _serial_dates(cells, names[0], numbers, spelling, like)):
            return on_clock(dates, None)
        pattern, spelling = None, replace(spelling, time_format=None)  # such as a forecast's own dates
    if single and pattern is None and is_text(column) and (dates := plain_iso(column)):
        return on_clock(dates, None)
    if (elapsed := _elapsed(cells, names, pattern)) is not None:
        unit = (like and like.unit) or (HOUR if elapsed[1] is None else 1.0)
        return elapsed[0] / unit, Clock(unit=unit, dtype=elapsed[1])
    if single and pattern in (None, "number"):
        values, unreadable = numbers.attempt(names[0])
        periods = unreadable.any() and spells(as_text(column[unreadable]), r"\d{4}[- ]?[A-Za-z]+ ?\d*").all()
        if pattern or (unreadable.mean() < 0.5 and not periods):
            return _numbers(
                cells, names[0], values, ask=pattern is None and (like is None or like.dates), like=like
            )
    return on_clock(_spelt_dates(cells, names, spelling), None)


def clock_seconds(text: pd.Series) -> np.ndarray:
    """Of cells such as `8:30` and `48:00:15`."""
    codes, distinct = pd.factorize(text)
    seconds = [
        sum(float(part) * 60 ** (2 - i) for i, part in enumerate(cell.split(":"))) for cell in distinct
    ]
    return np.array(seconds)[codes]


def digits_below_microseconds(column: pd.Series) -> np.ndarray | None:
    """What a column's stamps say beyond the microseconds that are kept, or None if they say nothing."""
    if column.dtype.kind == "M" and column.array.unit == "ns":
        digits = column.dt.nanosecond.to_numpy()
    elif column.dtype.kind in "iu" and column.max() > 2**53:  # nanoseconds since 1970
        digits = column.to_numpy(np.uint64 if column.dtype.kind == "u" else np.int64) % 1000
    elif is_text(column) and spells(column.head(100), _FINE).any():
        digits = pd.factorize(
            column.str.replace(_FINE, r"\1\2", regex=True).where(spells(column, _FINE), "")
        )[0]
    else:
        return None
    return digits.astype(np.int64) if digits.any() else None


def _serial_dates(
    cells: Cells, name: str, numbers: Numbers, spelling: Format, like: Clock | None
) -> Dates | None:
    """None if the column holds no numbers. Unix times come back in the zone that is known, and else without one."""
    values, unreadable = numbers.attempt(name)
    if unreadable.all():
        return None
    unix = spelling.time_format == UNIX
    stamps = serial_stamps(values, str(spelling.time_format))
    kind = "Unix time in the unit of the other rows" if unix else "serial date of Excel's"
    cells.refuse(name, np.isnat(stamps), f"{{}} is no {kind}. Correct it, or change format.time_format.")
    zone = (spelling.time_zone or (like.zone if like else None)) if unix else None
    return Dates(stamps, np.full(len(stamps), bool(zone)), zone)


def _typed_dates(column: pd.Series) -> tuple[Dates, Any]:
    if isinstance(column.dtype, np.dtype):  # so without a zone
        return Dates(column.to_numpy(), np.zeros(len(column), bool), None), column.dtype
    periods = isinstance(column.dtype, pd.PeriodDtype)
    stamps = column.dt.start_time if periods else column
    zone = zone_name(stamps.dt.tz)
    naive = (stamps.dt.tz_convert(None) if zone else stamps).to_numpy()
    return Dates(naive, np.full(len(column), bool(zone)), zone), column.dtype if periods else naive.dtype


def _elapsed(cells: Cells, names: list[str], pattern: str | None) -> tuple[np.ndarray, Any] | None:
    """The seconds and the type of timedeltas, or of clock times that may follow the number of a day."""
    last = cells[names[-1]]
    if len(names) == 1 and last.dtype.kind == "m":
        return last.dt.total_seconds().to_numpy(), last.dtype
    if pattern or len(names) > 2 or not is_text(last):
        return None
    if len(names) == 1 and spells(last.head(1), _TIMEDELTA)[0] and spells(last, _TIMEDELTA).all():
        return pd.to_timedelta(last).dt.total_seconds().to_numpy(), np.dtype("m8[us]")
    day = _digits(cells[names[0]]) if len(names) == 2 else None
    if not spells(last.head(100), CLOCK_TIME).any() or (
        day is not None and not spells(day, r"-?\d{1,3}").all()
    ):
        return None
    on_clock = spells(last, CLOCK_TIME)  # NONMEM takes plain hours among them
    if not on_clock.all() and not spells(last[~on_clock], r"\d+(?:\.\d*)?").all():
        cure = "Write it as hours and minutes from 0:00, or set format.time_format."
        cells.fail(names[-1], ~spells(last, rf"{CLOCK_TIME}|[\d.]+"), f"{{}} is no clock time. {cure}")
    return clock_seconds(last) + (0 if day is None else 24 * HOUR * day.astype(int).to_numpy()), None


def _numbers(
    cells: Cells, name: str, values: np.ndarray, ask: bool, like: Clock | None
) -> tuple[np.ndarray, Clock]:
    cells.refuse(name, ~np.isfinite(values), "{} is not a finite number, as the other times are. Correct it.")
    if ask and (patterns := patterns_that_fit(values)):
        problem = (
            f"{{}} could be a date or a number. Set format.time_format to {', '.join(patterns)} or number."
        )
        cells.fail(name, values == values[0], problem)
    column = cells[name]
    whole = column.dtype.kind in "iu" or (is_text(column) and spells(column, r"-?\d+").all())
    years = bool(values.min() >= 1000 and values.max() < 2300)
    return values, Clock(
        unit=like.unit if like else None, years=years, dtype=np.dtype(np.int64) if whole else None
    )


def _spelt_dates(cells: Cells, names: list[str], spelling: Format) -> Dates:
    """Each distinct stamp is read once."""
    pattern = spelling.time_format
    if len(names) == 1:
        codes, distinct = pd.factorize(cells[names[0]])
        text = as_text(pd.Series(distinct))
        if spells(text.head(1), _PERIOD)[0]:
            text = text.str.replace(_PERIOD, r"\1", regex=True)
        if pattern and re.fullmatch(r"(%\w)+(\.%\w)?", pattern) and spells(text, r"\d+(?:\.\d+)?").all():
            text = as_packed(text.astype(float).to_numpy(), pattern)
    else:
        joined, pattern = _joined(cells, names, pattern)
        codes, distinct = pd.factorize(joined)
        text = as_text(pd.Series(distinct))

    def refuse(wrong: Any, problem: str) -> None:
        if np.any(wrong):
            rows = np.asarray(wrong)[codes]
            cells.fail(names[0], rows, problem.replace("{}", repr(text.iloc[codes[rows.argmax()]][:60])))

    if not pattern and len(names) == 1 and spells(text, r"\d{4}[-/. ][1-4]").all() and len(text) > 1:
        options = " or ".join(repr(f"%Y{text.iloc[0][4]}%{part}") for part in "qm")
        refuse(
            np.ones(len(text), bool),
            f"{{}} could be a quarter or a month. Set format.time_format to {options}.",
        )
    dates = read_dates(
        text, pattern, cells.day_first if spelling.day_first is None else spelling.day_first, refuse
    )
    cure = "Correct it, or set format.time_format to its pattern, such as '%d.%m.%Y %H:%M' or %b-%y."
    if len(names) == 2 and not pattern and spells(text, r"\d{4} \d{1,3}").all():
        cure = (
            "Set format.time_format to '%Y %m' for months, '%Y %q' quarters, '%G %V' weeks or '%Y %j' days."
        )
        refuse(np.ones(len(text), bool), f"{{}} is a year and a number of something. {cure}")
    if pattern and "%V" in pattern and spells(text[np.isnat(dates.stamps)], r".*53\D*").any():
        cure = f"For the CDC's weeks, set format.time_format to {pattern.replace('%V', '%E')!r}."
    refuse(np.isnat(dates.stamps), f"{{}} cannot be read as a date, or its time of day is wrong. {cure}")
    return dates._replace(stamps=dates.stamps[codes], zoned=dates.zoned[codes])


def _joined(cells: Cells, names: list[str], pattern: str | None) -> tuple[pd.Series, str | None]:
    """The columns as one text, and its pattern if their headers say what their numbers are.

    Otherwise a year and two or more numbers are year, month, day, hour, minute and second.
    """
    parts, joints = [_digits(cells[name]) for name in names], [" "] * len(names)
    named = [next((d for d, own in _PART_NAMES.items() if re.fullmatch(own, normal(n))), "") for n in names]
    if not pattern and all(named) and "%Y" in named and all(spells(part, r"\d+").all() for part in parts):
        pattern = " ".join(named)
        if "%m" not in named:
            pattern = pattern.replace("%d", "%u" if "%V" in named else "%j")
        if spells(parts[named.index("%Y")], r"\d\d").all():
            pattern = pattern.replace("%Y", "%y")
    elif len(parts) >= 3 and spells(parts[0], r"\d{4}").all():
        parts, joints = [part.str.zfill(2) for part in parts], [*"-- ::", *joints]
    elif len(parts) == 2 and not spells(parts[0], r"\d{4}").all():  # a date, and an hour or 930 for 9:30
        packed = spells(parts[1], r"\d{3,4}").any()
        parts[1] = parts[1].mask(spells(parts[1], r"\d+"), parts[1].str.zfill(4 if packed else 2))
    text = parts[0]
    for joint, part in zip(joints, parts[1:], strict=False):
        text = text + joint + part
    return text, pattern


def _digits(column: pd.Series) -> pd.Series:
    """Text, in which 3.0 is 3, a timedelta a time of day, and a midnight only its date."""
    if column.dtype.kind == "m":
        return as_text((pd.Timestamp(0) + column).dt.strftime("%H:%M:%S"))
    text = as_text(column.astype(str) if column.dtype.kind == "M" else column)
    return text.str.replace(r"^(\d+)\.0$|^(\d{4}-\d\d-\d\d) 00:00:00$", r"\1\2", regex=True)


def _on_clock(
    cells: Cells,
    names: list[str],
    apart: Sequence[str],
    spelling: Format,
    like: Clock | None,
    dates: Dates,
    dtype: Any,
) -> tuple[np.ndarray, Clock]:
    """Stamps without an offset are in `format.time_zone`, or else in the zone of the table that they go with."""
    if spelling.time_zone is not None:
        try:
            ZoneInfo(spelling.time_zone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise InputError(
                f"format.time_zone {spelling.time_zone!r} is unknown. Use a name like Europe/Zurich."
            ) from None
    name, stamps, zoned = names[0], dates.stamps, dates.zoned
    local = spelling.time_zone or (like.zone if like and like.zone != "UTC" else None)
    if local and not zoned.all():
        stamps = np.where(zoned, stamps, in_utc(stamps, local, cells, names, apart))
        cure = "Add its offset, such as +01:00. If these clocks never change, set format.time_zone to UTC."
        cells.refuse(name, np.isnat(stamps), f"{{}} falls in a change of the clocks. {cure}")
    elif zoned.any():
        cells.refuse(
            name, ~zoned, "{} has no time zone, but other rows do. Add one, or set format.time_zone."
        )
    own = dates.zone if dtype is not None else None  # an offset in text says less than a zone's name
    clock = Clock(True, spelling.time_zone or own or local or dates.zone, dtype=dtype)
    day_first = spelling.day_first if dates.day_first is None else dates.day_first
    return in_seconds(stamps), replace(clock, day_first=day_first)
