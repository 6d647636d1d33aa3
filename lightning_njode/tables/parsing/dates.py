"""Text as dates."""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from lightning_njode.core import InputError
from lightning_njode.tables.cells import TEXT, spells
from lightning_njode.tables.clock import zone_name
from lightning_njode.tables.parsing.periods import MONTHS, by_pattern, read_periods

ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d.*)?"
_DATE = r"^(\d{1,4})([./-]) ?(\d{1,2})[./-] ?(\d{1,4})\.?(?:[T, ]+(.*))?$"
_ZONE = r"(?i).*\d[:.]\d\d(?:[.,]\d+)? ?(?:[ap]m ?)?(?:z|utc|gmt|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?)"
_MONTH = f"(?i).*(?:{'|'.join(MONTHS)}).*"
_LONGEST_PERIOD = len("September, 2019")

Refusal = Callable[[Any, str], None]  # which cells are wrong, and why


class Dates(NamedTuple):
    stamps: np.ndarray  # datetime64, in UTC where `zoned`, and NaT where a cell is no date
    zoned: np.ndarray
    zone: str | None = None  # of those
    day_first: bool | None = None


def plain_iso(text: pd.Series) -> Dates | None:
    """The quick way, for a column that is all ISO 8601 without offsets."""
    if spells(text.head(100), ISO).all():
        with suppress(pa.ArrowInvalid):
            return Dates(np.asarray(pa.array(text).cast(pa.timestamp("us"))), np.zeros(len(text), bool))
    return None


def read_dates(text: pd.Series, pattern: str | None, day_first: bool | None, refuse: Refusal) -> Dates:
    if pattern:
        try:
            stamps = by_pattern(text, pattern)
        except (ValueError, re.error) as error:
            raise InputError(f"format.time_format is not a strftime pattern: {error}") from error
        if stamps.notna().any() or not spells(text, ISO).all():  # ISO dates are always understood
            return _dates(text, _naive(stamps), np.full(len(text), "%z" in pattern.lower()), day_first)
    found = np.full(len(text), "NaT", "M8[us]")
    brief = (text.str.len() <= _LONGEST_PERIOD).to_numpy(bool) & ~spells(text, f"{ISO}|{_DATE}")
    if brief.any():
        kinds = np.full(len(text), -1)
        found[brief], kinds[brief] = read_periods(text[brief])
        if (kinds >= 0).any():
            mixed = spells(text, r"\d{4}") | ((kinds >= 0) & (kinds != kinds[kinds >= 0][-1]))
            refuse(mixed, "{} is another kind of period than later rows have. Keep the rows of one kind.")
    if not spells(text, ISO).all():
        text, day_first = _year_first(text, day_first, refuse)
    iso, day_end = spells(text, ISO), spells(text, r"\d{4}-\d\d-\d\d[T ]24(?::?00){0,2}")
    text = text.mask(day_end, text.str.slice(0, 10))
    found[iso] = _naive(pd.to_datetime(text[iso], format="ISO8601", errors="coerce", utc=True))
    # Slower, for month names and twelve-hour clocks. Without a year, pandas would make one up.
    whole = iso | (spells(text, _MONTH) & spells(text, r".*(?:\d{4}|\d[- ]?[A-Za-z]{3}[- ]?\d\d).*"))
    if (retry := np.isnat(found) & whole).any():
        tidy = text[retry].str.replace(r"(?i) ?(?:utc|gmt)([+-])", r" \1", regex=True)  # dateutil flips these
        tidy = tidy.str.replace(r"^(\d\d[A-Za-z]{3}\d+):", r"\1 ", regex=True)  # SAS's 01JAN2020:08:30:00
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found[retry] = _naive(pd.to_datetime(tidy, format="mixed", errors="coerce", utc=True))
    found[day_end] += np.timedelta64(1, "D")
    return _dates(text, found, spells(text, _ZONE), day_first)


def _naive(stamps: pd.Series) -> np.ndarray:
    return stamps.dt.tz_convert(None).to_numpy().astype("M8[us]")


def _dates(text: pd.Series, stamps: np.ndarray, zoned: np.ndarray, day_first: bool | None) -> Dates:
    """One offset throughout is the table's zone. Several do not name one."""
    if not zoned.any():
        return Dates(stamps, zoned, None, day_first)
    offset = re.search(r"[+-]\d\d:?\d\d$", text[zoned].iloc[0])
    if offset and text[zoned].str.endswith(offset[0]).all() and not np.isnat(stamps[zoned][0]):
        return Dates(stamps, zoned, zone_name(pd.Timestamp(f"2000-01-01 00:00{offset[0]}").tz), day_first)
    return Dates(stamps, zoned, "UTC", day_first)


def _year_first(text: pd.Series, day_first: bool | None, refuse: Refusal) -> tuple[pd.Series, bool | None]:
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
            refuse(numeric, "{} could have the year first or last. Set format.time_format, such as %y-%m-%d.")
        days, months = int((year_last & (a > 12)).sum()), int((year_last & (b > 12)).sum())
        unsure = year_last & (mark != ".") & (a != b)  # dates with dots put the day first everywhere
        if not days and not months:
            refuse(unsure, "{} could have the day or the month first. Set format.day_first to true or false.")
        day_first = days >= months if days or months or (mark == ".").any() else None
    year = last.mask(
        last.str.len() < 3, (last.astype(int) + np.where(last.astype(int) < 69, 2000, 1900)).astype(TEXT)
    )
    day, month = (first, middle) if day_first else (middle, first)
    parts = year.where(year_last, first), month.where(year_last, middle), day.where(year_last, last)
    clock = clock.str.replace(r"^(\d\d?)\.(\d\d)\.(\d\d)", r"\1:\2:\3", regex=True)
    clock = clock.str.replace(r"^(\d\d?)\.(\d\d)", r"\1:\2", regex=True).str.replace(
        r"^(\d:)", r"0\1", regex=True
    )
    iso = parts[0] + "-" + parts[1].str.zfill(2) + "-" + parts[2].str.zfill(2) + " " + clock
    return iso.str.strip().where(numeric, text), day_first


def day_order(text: pd.Series) -> tuple[bool | None, bool] | None:
    """Whether the day comes first in dates such as 03/04/2024, and whether some day above 12 shows it.

    If none does, the order is that in which the dates lie closer together, if either. None if the order cannot matter.
    """
    found = (
        text.drop_duplicates()
        .astype(object)
        .str.extract(r"^(\d\d?)([./-]) ?(\d\d?)[./-] ?(\d{2,4})\b")
        .dropna()
    )
    first, second, year = (found[i].to_numpy(int) for i in (0, 2, 3))
    days, months = (first > 12).sum(), (second > 12).sum()
    if days or months:
        return bool(days >= months), True
    if (found[1] == ".").all() or (first == second).all():  # dates with dots put the day first everywhere
        return None
    spans = [np.ptp(372 * year + 31 * month + day) for day, month in ((first, second), (second, first))]
    return (None if spans[0] == spans[1] else bool(spans[0] < spans[1])), False
