"""Horizons, steps and seasons: lengths of time that may follow the calendar."""

import math
import re
import warnings
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset
from pandas.tseries.offsets import BaseOffset

from lightning_njode.core import DAY, MONTH, YEAR, Schema, require
from lightning_njode.tables.clock import HOUR, Clock

_FIXED = {"us": 1e-6, "ms": 1e-3, "s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60}
_FIXED |= {"h": HOUR, "hr": HOUR, "hour": HOUR}
_DAYS = {"d": 1, "day": 1, "w": 7, "wk": 7, "week": 7}
_MONTHS = {"mo": 1, "month": 1, "q": 3, "quarter": 3, "y": 12, "yr": 12, "year": 12}
_ALIASES = {"M": "mo", "A": "y", "T": "min"}  # pandas' older ones
_MOST_YEARS = 10_000
_ANCHORED = ("MS", "QS", "YS")  # and not plurals


@dataclass(frozen=True)
class Span:
    """One of these is set. All but `fixed`, which is in the table's unit, follow the zone's clocks."""

    fixed: float = 0.0
    days: float = 0.0
    months: int = 0
    offset: Any = None  # any other of pandas' offsets

    @classmethod
    def read(cls, name: str, value: Any, clock: Clock) -> "Span":
        try:
            span = _for_clock(value, clock)
            valid = span.months < 12 * _MOST_YEARS and 0 < span.longest < (
                _MOST_YEARS * YEAR if clock.dates else math.inf
            )
        except (TypeError, ValueError, LookupError, OverflowError):
            valid = False
        kind = "number in the time column's unit, since that holds numbers"
        if clock.dates or clock.unit:
            kind = f"duration such as 7d, in ms, s, min, h, d{', w, mo, q or y' if clock.dates else ' or w'}"
        require(valid, f"{name} must be a positive {kind}; got {value!r}.")
        return span

    @property
    def longest(self) -> float:
        """In the table's unit, leaving changes of the clocks aside."""
        if not self.months and self.offset is None:
            return self.fixed or self.days * DAY
        origins = np.datetime64("2000-01-01", "us") + np.arange(4 * 366) * np.timedelta64(1, "D")
        lengths = (self._on_wall(origins, np.array([1]), np.False_)[:, 0] - origins) / np.timedelta64(1, "s")
        return float(lengths.max()) if lengths.min() > 0 else math.nan

    def after(
        self, origins: np.ndarray, counts: np.ndarray, clock: Clock, month_ends: Any = False
    ) -> np.ndarray:
        """[origins, counts]: each count of spans after each origin. Months keep `month_ends` [origins] there."""
        if self.fixed:
            return origins[:, None] + self.fixed * counts
        return clock.from_wall(self._on_wall(clock.to_wall(origins), counts, np.asarray(month_ends)))

    def _on_wall(self, wall: np.ndarray, counts: np.ndarray, month_ends: Any) -> np.ndarray:
        if self.days:
            return wall[:, None] + np.round(self.days * DAY * 1e6 * counts).astype("m8[us]")
        if self.months:
            date, month = wall.astype("M8[D]")[:, None], wall.astype("M8[M]")[:, None]
            target = month + self.months * counts
            last = (target + 1).astype("M8[D]") - 1
            same_day = np.minimum(target.astype("M8[D]") + (date - month), last)
            return np.where(month_ends[..., None], last, same_day) + (wall[:, None] - date)
        distinct, place = np.unique(wall, return_inverse=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
            moved = [pd.DatetimeIndex(distinct) + self.offset * int(count) for count in counts]
        return np.stack([stamps.as_unit("us").to_numpy() for stamps in moved], 1)[place]


def read_span(name: str, value: Any, dates: bool | Clock) -> float:
    """A length of time in the table's unit, which for dates is the second. Months are as long as they can be.

    Given a table's clock, it also reads `2h` for elapsed times, and `3y` for numbers that are years.
    """
    return Span.read(name, value, dates if isinstance(dates, Clock) else Clock(dates)).longest


def usual_spans(schema: Schema) -> tuple[Any, Any]:
    """The training table's horizon and step, as a user would give them."""
    horizon = schema.horizon or 0
    step = min(schema.table.get("step") or schema.shortest_gap or horizon, horizon)
    if not schema.dates:
        return horizon, step
    if round(step / MONTH) and abs(step / MONTH - round(step / MONTH)) < 0.1 and step != 28 * DAY:
        return f"{max(round(horizon / MONTH), 1)}mo", f"{round(step / MONTH)}mo"
    spans = [
        f"{span / DAY:.0f}d" if span % DAY == 0 else pd.Timedelta(seconds=span) for span in (horizon, step)
    ]
    return spans[0], spans[1]


def _for_clock(value: Any, clock: Clock) -> Span:
    if clock.dates:
        return _duration(value)
    if not isinstance(value, timedelta | np.timedelta64 | BaseOffset) and not re.search(
        r"(?i)[a-z]\s*$", str(value)
    ):
        return Span(float(value))
    span = _duration(value)
    if clock.unit:
        return Span((span.fixed or span.days * DAY) / clock.unit)
    return Span(span.months / 12 * clock.years)


def _duration(value: Any) -> Span:
    if isinstance(value, timedelta | np.timedelta64):
        return Span(pd.Timedelta(value).total_seconds())
    if isinstance(value, BaseOffset):
        return _of_offset(value)
    if not isinstance(value, str):
        raise TypeError(value)
    # pandas alone would read 3m as minutes or months, and 7 as nanoseconds.
    simple = re.fullmatch(r"([0-9.]*) *([A-Za-z]+)", value.strip())
    if simple and simple[2] not in _ANCHORED:
        amount, unit = float(simple[1] or 1), _ALIASES.get(simple[2], simple[2]).lower()
        unit = unit if unit in _FIXED else unit.removesuffix("s")
        if unit in _FIXED:
            return Span(amount * _FIXED[unit])
        if unit in _DAYS:
            return Span(days=amount * _DAYS[unit])
        if unit in _MONTHS and (amount * _MONTHS[unit]).is_integer():
            return Span(months=int(amount * _MONTHS[unit]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about aliases that are going out of use
        return Span() if re.search(r"m\b", value) else _of_offset(to_offset(value))


def _of_offset(offset: Any) -> Span:
    if isinstance(offset, pd.offsets.Day):
        return Span(days=offset.n)
    if isinstance(offset, pd.offsets.Tick):
        return Span(offset.nanos / 1e9)
    parts = offset.kwds
    if type(offset) is pd.DateOffset and parts and set(parts) <= {"months", "years"}:
        return Span(months=offset.n * (12 * parts.get("years", 0) + parts.get("months", 0)))
    return Span(offset=offset)
