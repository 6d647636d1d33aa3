"""Times and values that are given one record at a time, read as the training table's were."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lightning_njode.core import InputError, Schema, require, suggestion
from lightning_njode.tables.layout import Layout
from lightning_njode.tables.step2_cells import normal
from lightning_njode.tables.step3_names import level_of
from lightning_njode.tables.step3_numbers import numeric_codes
from lightning_njode.tables.step3_times import Clock


class RecordReader:
    """Reads the records of one series."""

    def __init__(self, schema: Schema) -> None:
        self._names, self._layout = schema.names, Layout.of(schema)
        self._codes, self._zone = numeric_codes(self._layout.missing_values), self._layout.format.time_zone

    def label_rows(self, series: np.ndarray, times: np.ndarray) -> pd.DataFrame:
        clock = Clock(bool(self._layout.dates), self._zone)
        return pd.DataFrame({" ".join(self._layout.time_column): clock.to_stamps(times)})

    def values(self, values: Mapping[str, Any]) -> dict[str, float]:
        """Numbers by variable name, with a category spread over its levels."""
        require(
            hasattr(values, "items"), f"Give values by name, such as {{{self._names['channels'][0]!r}: 1.5}}."
        )
        levels = self._layout.levels or {}
        encoded: dict[str, float] = {}
        known = [*levels, *(name for names in self._names.values() for name in names)]
        for spelt, value in values.items():
            name = (
                spelt if spelt in known else next((own for own in known if normal(own) == normal(spelt)), "")
            )
            require(
                name, f"The model has no variable {spelt!r}.{suggestion(str(spelt), known)} It has {known}."
            )
            if pd.isna(value) or (isinstance(value, str) and value in self._layout.missing_values):
                continue
            if name in levels:
                level = level_of(value, levels[name])
                require(level is not None, f"{name} must be one of {levels[name]}; got {value!r}.")
                encoded |= {f"{name}={option}": float(option == level) for option in levels[name]}
                continue
            number = _finite(name, value)
            if number not in self._codes or (number == 0 and name not in self._names["channels"]):
                encoded[name] = number
        return encoded

    def time(self, time: Any) -> float:
        if not self._layout.dates:
            return _finite("The time", time)
        try:
            stamp = (
                pd.NaT
                if isinstance(time, float | int | np.number)
                else pd.to_datetime(time, format="ISO8601")
            )
        except (ValueError, TypeError):
            stamp = pd.NaT
        require(
            stamp is not pd.NaT,
            f"The model was trained on dates. Give a datetime or ISO 8601 text; got {time!r}.",
        )
        if stamp.tz is None:
            return stamp.tz_localize(self._zone or "UTC").timestamp()
        self._zone = self._zone or "UTC"
        return stamp.timestamp()


def _finite(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number; got {value!r}.")
    return number
