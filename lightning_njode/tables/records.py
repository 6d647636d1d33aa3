"""Times and values that are given one record at a time, read as the training table's were."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from lightning_njode.core import InputError, Schema, require, suggestion
from lightning_njode.tables.cells import among, normal
from lightning_njode.tables.clock import HOUR, Clock, zone_name
from lightning_njode.tables.layout import EMPTY, Layout
from lightning_njode.tables.parsing.censoring import LEAVE_OUT
from lightning_njode.tables.parsing.names import level_of
from lightning_njode.tables.parsing.numbers import numeric_codes
from lightning_njode.tables.parsing.periods import read_periods
from lightning_njode.tables.parsing.serials import SERIAL_FORMATS, UNIX, serial_stamps
from lightning_njode.tables.parsing.times import CLOCK_TIME, clock_seconds
from lightning_njode.tables.series.arriving import Row, RowMerger
from lightning_njode.tables.series.holidays import holidays_at


class RecordReader:
    """Reads the records of one series, with the `clock` of a table if they go with one."""

    def __init__(self, schema: Schema, clock: Clock | None = None) -> None:
        self._names, self._layout = schema.names, Layout.of(schema)
        self._codes, self._started = set(numeric_codes(self._layout.missing_values)), False
        self._known = [*(self._layout.levels or ()), *(name for own in self._names.values() for name in own)]
        self._clock = clock or Clock(
            bool(self._layout.dates), self._layout.format.time_zone, unit=self._layout.unit
        )

    @property
    def clock(self) -> Clock:
        return self._clock

    def label_rows(self, series: np.ndarray, times: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame({" ".join(self._layout.time_column): self._clock.to_stamps(times)})

    def values(self, values: Mapping[str, Any]) -> dict[str, float]:
        """Numbers by variable name, with a category spread over its levels."""
        if not hasattr(values, "items"):
            raise InputError(f"Give values by name, such as {{{self._names['channels'][0]!r}: 1.5}}.")
        levels = self._layout.levels or {}
        encoded: dict[str, float] = {}
        for spelt, value in values.items():
            name = spelt if spelt in self._known else self._name_like(spelt)
            missing = pd.isna(value) or (
                isinstance(value, str) and value in ("", *self._layout.missing_values)
            )
            if missing and EMPTY not in levels.get(name, ()):
                continue
            if name in levels:
                level = EMPTY if missing else level_of(value, levels[name])
                if level is None and among(name, self._layout.id_column):  # a new series
                    continue
                require(level is not None, f"{name} must be one of {levels[name]}; got {value!r}.")
                encoded |= {f"{name}={option}": float(option == level) for option in levels[name]}
                continue
            number = _finite(name, value)
            if number not in self._codes or (number == 0 and name not in self._names["channels"]):
                encoded[name] = number
        return encoded

    def _name_like(self, spelt: str) -> str:
        known = self._known
        name = next((own for own in known if normal(own) == normal(spelt)), "")
        require(name, f"The model has no variable {spelt!r}.{suggestion(str(spelt), known)} It has {known}.")
        return name

    def limits(self, values: Mapping[str, Any]) -> tuple[Mapping[str, Any], dict[str, float]]:
        """`values` with the likes of <0.05 as their limits, and by variable the side that each lies on."""
        if (words := self._layout.format.censored) and hasattr(values, "items"):
            limits = {normal(word): limit for word, limit in words.items()}
            values = {
                name: limits.get(normal(value), value) if among(name, self._names["channels"]) else value
                for name, value in values.items()
            }
        marked = {
            name: mark
            for name, value in (values.items() if hasattr(values, "items") else ())
            if isinstance(value, str) and (mark := re.fullmatch(r" *([<>≤≥])=?(.*)", value))
        }
        if not marked:
            return values, {}
        if LEAVE_OUT in self._layout.missing_values:
            return {name: value for name, value in values.items() if name not in marked}, {}
        sides = self.values({name: -1 if mark[1] in "<≤" else 1 for name, mark in marked.items()})
        require(
            set(sides) <= set(self._names["channels"]),
            f"Only measurements can be censored; got {list(sides)}.",
        )
        return dict(values) | {name: mark[2] for name, mark in marked.items()}, sides

    def merged(self, merger: RowMerger, row: Row) -> tuple[RowMerger, list[Row]]:
        """As `RowMerger.add`."""
        return merger.add(row, self._layout, self._clock)

    def holidays(self, times: list[float]) -> dict[str, np.ndarray]:
        """By known variable. Empty without the option."""
        return holidays_at(self._layout, self._clock, np.array(times))

    def time(self, time: Any) -> float:
        """The first time decides the zone and the type in which times come back."""
        number, clock = self._date(time) if self._layout.dates else self._number(time)
        if not self._started:
            self._clock, self._started = clock, True
        elif self._clock.zone is None and clock.zone is not None:
            self._clock = replace(self._clock, zone=clock.zone)
        return number

    def _number(self, time: Any) -> tuple[float, Clock]:
        unit = self._clock.unit
        if isinstance(time, timedelta | np.timedelta64):
            return pd.Timedelta(time).total_seconds() / (unit or 1), Clock(
                unit=unit, dtype=np.dtype("m8[us]")
            )
        if isinstance(time, str) and re.fullmatch(CLOCK_TIME, time):
            return float(clock_seconds(pd.Series([time]))[0]) / (unit or HOUR), self._clock
        whole = isinstance(time, int | np.integer)
        return _finite("The time", time), Clock(unit=unit, dtype=np.dtype(np.int64) if whole else None)

    def _date(self, time: Any) -> tuple[float, Clock]:
        stamp, dtype, pattern = pd.NaT, None, self._layout.format.time_format
        if pattern in SERIAL_FORMATS and re.fullmatch(r"-?\d+(\.\d*)?(e\+?\d+)?", str(time)):
            time, zone = pd.Timestamp(serial_stamps(np.array([float(time)]), pattern)[0]), self._clock.zone
            if pattern == UNIX and (zone := zone or self._layout.zone):
                time = time.tz_localize("UTC").tz_convert(zone)
        if isinstance(time, pd.Timestamp):
            stamp = time
        elif isinstance(time, pd.Period):
            stamp, dtype = time.start_time, pd.PeriodDtype(time.freq)
        elif isinstance(time, str) and not np.isnat(start := read_periods(pd.Series([time]))[0][0]):
            stamp = pd.Timestamp(start)
        elif not isinstance(time, float | int | np.number):
            with suppress(ValueError, TypeError):
                stamp = pd.to_datetime(time, format="ISO8601")
        if not isinstance(stamp, pd.Timestamp):
            raise InputError(
                f"The model was trained on dates. Give a datetime or ISO 8601 text; got {time!r}."
            )
        trained = None if self._layout.zone == "UTC" else self._layout.zone
        own = zone_name(stamp.tz)
        zone = self._clock.zone or ((trained or own) if isinstance(time, str) else (own or trained))
        placed = stamp.tz_localize(zone, ambiguous="NaT", nonexistent="NaT") if zone and not own else stamp
        if placed is pd.NaT:
            raise InputError(f"{time} falls in a change of the clocks. Add its offset, such as +01:00.")
        return placed.timestamp(), Clock(True, zone, dtype=dtype)


def _finite(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number; got {value!r}.")
    return number
