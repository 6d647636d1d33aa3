"""Cells as times: numbers as they are, and dates as seconds since 1970."""

import warnings
from dataclasses import dataclass
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from lightning_njode.core import InputError
from lightning_njode.tables.layout import Format
from lightning_njode.tables.step2_cells import Cells, blank, is_text
from lightning_njode.tables.step3_numbers import Numbers

_EPOCH = pd.Timestamp(0, unit="s", tz="UTC")
_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d.*)?"
_DATE = r"^(\d{1,4})([./-]) ?(\d{1,2})[./-] ?(\d{1,4})\.?(?:[T, ]+(.*))?$"
_ZONE = r"(?i)\d[:.]\d\d(?:[.,]\d+)? ?(?:[ap]m ?)?(?:z|utc|gmt|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?)$"
_DIGITS_ONLY = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_MONTH = r"(?i)jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"


@dataclass(frozen=True)
class Clock:
    """What a table's times are."""

    dates: bool = False
    zone: str | None = None
    day_first: bool | None = None  # as given, or as the table showed

    def to_stamps(self, seconds: np.ndarray) -> Any:
        if not self.dates:
            return seconds
        stamps = pd.to_datetime(np.round(seconds * 1e6).astype(np.int64), unit="us")
        return stamps.tz_localize("UTC").tz_convert(self.zone) if self.zone else stamps


def read_times(
    cells: Cells, names: list[str], numbers: Numbers, spelling: Format
) -> tuple[np.ndarray, Clock]:
    for name in names:
        if blank(cells[name]).any():
            cells.fail(name, blank(cells[name]), "the time is empty. Fill it in, or remove the row.")
    column, pattern = cells[names[0]], spelling.time_format
    if len(names) == 1 and column.dtype.kind == "m":
        return column.dt.total_seconds().to_numpy(), Clock()
    if len(names) == 1 and column.dtype.kind == "M":
        zone = None if column.dt.tz is None else "UTC"
        stamps = column if zone else column.dt.tz_localize("UTC")
        return _in_seconds(
            cells, names[0], stamps, np.full(len(column), bool(zone)), spelling, spelling.day_first
        )
    if len(names) == 1 and pattern in (None, "number"):
        values, unreadable = numbers.attempt(names[0]) if not _looks_iso(column) else (None, None)
        if values is not None and unreadable is not None and (pattern or unreadable.mean() < 0.5):
            return _checked_numbers(cells, names[0], values, guessed=pattern is None), Clock()
    return _read_dates(cells, names, spelling)


def _looks_iso(column: pd.Series) -> bool:
    return is_text(column) and bool(column.head(100).str.fullmatch(_ISO).all())


def _checked_numbers(cells: Cells, name: str, values: np.ndarray, guessed: bool) -> np.ndarray:
    if not np.isfinite(values).all():
        cells.fail(
            name, ~np.isfinite(values), "{} is not a finite number, as the other times are. Correct it."
        )
    pattern = _DIGITS_ONLY.get(len(f"{values.min():.0f}")) if guessed and not (values % 1).any() else None
    if pattern and f"{values.min():.0f}"[:2] in ("19", "20") and values.max() < 2 * values.min():
        text = pd.Series(np.unique(values).astype(np.int64)).astype("str")
        if pd.to_datetime(text, format=pattern, errors="coerce").notna().all():
            problem = f"{{}} could be a date or a number. Set format.time_format to {pattern} or number."
            cells.fail(name, values == values[0], problem)
    return values


def _read_dates(cells: Cells, names: list[str], spelling: Format) -> tuple[np.ndarray, Clock]:
    text, day_first = _joined(cells, names), spelling.day_first
    if spelling.time_format:
        try:
            stamps = pd.to_datetime(text, format=spelling.time_format, errors="coerce", utc=True)
        except ValueError as error:
            raise InputError(f"format.time_format is not a strftime pattern: {error}") from error
        if stamps.notna().any() or not text.str.fullmatch(_ISO).all():  # ISO dates are always understood
            zoned = np.full(len(text), "%z" in spelling.time_format.lower())
            return _in_seconds(cells, names[0], stamps, zoned, spelling, day_first)
    if not text.str.fullmatch(_ISO).all():
        text, day_first = _year_first(cells, names[0], text, day_first)
    stamps = pd.to_datetime(text.where(text.str.fullmatch(_ISO)), format="ISO8601", errors="coerce", utc=True)
    # Slower, for month names and twelve-hour clocks. Without a year, pandas would make one up.
    whole = text.str.match(r"\d{4}-\d\d-\d\d") | (
        text.str.contains(_MONTH) & text.str.contains(r"\d{4}|\d-\w{3}-\d\d")
    )
    if (retry := stamps.isna() & whole).any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            offsets = text[retry].str.replace(
                r"(?i) ?(?:utc|gmt)(?=[+-])", " ", regex=True
            )  # dateutil flips these
            stamps = stamps.dt.as_unit("us")
            stamps[retry] = pd.to_datetime(offsets, format="mixed", errors="coerce", utc=True).dt.as_unit(
                "us"
            )
    return _in_seconds(cells, names[0], stamps, text.str.contains(_ZONE).to_numpy(bool), spelling, day_first)


def _joined(cells: Cells, names: list[str]) -> pd.Series:
    """The columns as one text. Three or more whole numbers are year, month, day, hour, minute and second."""
    parts = [
        cells[name].astype("str").str.replace(r"^(\d+)\.0$", r"\1", regex=True)
        if len(names) > 1
        else cells[name].astype("str")
        for name in names
    ]
    joints = [" "] * len(parts)
    if len(parts) >= 3 and parts[0].str.fullmatch(r"\d{4}").all():
        parts, joints = [part.str.zfill(2) for part in parts], [*"-- ::", *joints]
    elif len(parts) == 2:
        parts[1] = parts[1].mask(
            parts[1].str.fullmatch(r"\d\d?"), parts[1].str.zfill(2)
        )  # a date and an hour
    text = parts[0]
    for joint, part in zip(joints, parts[1:], strict=False):
        text = text + joint + part
    return text


def _year_first(
    cells: Cells, name: str, text: pd.Series, day_first: bool | None
) -> tuple[pd.Series, bool | None]:
    """Rewrite numeric dates as ISO ones, in the order that the column as a whole shows."""
    text = text.str.replace(r"\s+", " ", regex=True).str.replace("[\u00a0\u202f]", " ", regex=True)
    numeric = text.str.match(_DATE)
    first, mark, middle, last, clock = (
        text.str.replace(_DATE, rf"\{i}", regex=True).where(numeric, "0") for i in range(1, 6)
    )
    year_last = numeric & (first.str.len() < 3)
    a, b = first.astype(int), middle.astype(int)
    if day_first is None and year_last.any():
        if (numeric & (mark == "-") & (first.str.len() == 2) & (last.str.len() == 2) & (b <= 12)).all():
            cells.fail(
                name,
                numeric,
                "{} could have the year first or last. Set format.time_format, such as %y-%m-%d.",
            )
        days, months = int((year_last & (a > 12)).sum()), int((year_last & (b > 12)).sum())
        unsure = year_last & (mark != ".") & (a != b)  # dates with dots put the day first everywhere
        if not days and not months and unsure.any():
            cells.fail(
                name,
                unsure,
                "{} could have the day or the month first. Set format.day_first to true or false.",
            )
        day_first = days >= months if days or months or (mark == ".").any() else None
    year = last.mask(
        last.str.len() < 3, (last.astype(int) + np.where(last.astype(int) < 69, 2000, 1900)).astype("str")
    )
    day, month = (first, middle) if day_first else (middle, first)
    parts = year.where(year_last, first), month.where(year_last, middle), day.where(year_last, last)
    clock = clock.str.replace(r"^(\d\d?)\.(\d\d)\.(\d\d)", r"\1:\2:\3", regex=True)
    clock = clock.str.replace(r"^(\d\d?)\.(\d\d)", r"\1:\2", regex=True).str.replace(
        r"^(\d:)", r"0\1", regex=True
    )
    iso = parts[0] + "-" + parts[1].str.zfill(2) + "-" + parts[2].str.zfill(2) + " " + clock
    return iso.str.strip().where(numeric, text), day_first


def _in_seconds(
    cells: Cells, name: str, stamps: pd.Series, zoned: np.ndarray, spelling: Format, day_first: bool | None
) -> tuple[np.ndarray, Clock]:
    """`stamps` are in UTC; those that are not `zoned` were taken to be so."""
    if stamps.isna().any():
        cure = "Correct it, or set format.time_format or format.day_first."
        cells.fail(name, stamps.isna(), f"{{}} cannot be read as a date, or its time of day is wrong. {cure}")
    if spelling.time_zone is not None:
        try:
            zone = ZoneInfo(spelling.time_zone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise InputError(
                f"format.time_zone {spelling.time_zone!r} is unknown. Use a name like Europe/Zurich."
            ) from None
        local = stamps.dt.tz_convert(None).dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        stamps = stamps.dt.tz_convert("UTC").where(zoned, local.dt.tz_convert("UTC"))
        if stamps.isna().any():
            cells.fail(
                name, stamps.isna(), "{} falls in a change of the clocks. Add its offset, such as +01:00."
            )
    elif zoned.any() and not zoned.all():
        cells.fail(name, ~zoned, "{} has no time zone, but other rows do. Add one, or set format.time_zone.")
    seconds = (stamps - _EPOCH).to_numpy() / np.timedelta64(1, "s")
    return seconds, Clock(True, spelling.time_zone or ("UTC" if zoned.any() else None), day_first)
