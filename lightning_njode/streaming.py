"""Forecasting one series as its observations arrive."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lightning_njode.batch import Batch, Forecast
from lightning_njode.datamodules.table.cells import normal
from lightning_njode.datamodules.table.identity import level_of
from lightning_njode.datamodules.table.layout import Layout
from lightning_njode.datamodules.table.numeric import numeric_codes
from lightning_njode.datamodules.table.stamps import Clock
from lightning_njode.errors import InputError, require, suggestion
from lightning_njode.frames import forecast_rows, labelled
from lightning_njode.models.base import Forecaster
from lightning_njode.models.filter import Filter


class Stream:
    """`update` with each observation, and `predict` at any later time. The results equal `forecast`'s.

    For the bundled models an update costs the same however long the history is. A model that only has
    `predict` is given the whole history each time.

    Args:
        model: A model or a checkpoint.
        context: The series' context, by column name.
    """

    def __init__(self, model: Forecaster | str | Path, context: Mapping[str, Any] | None = None) -> None:
        self.model = model if isinstance(model, Forecaster) else Forecaster.load_from_checkpoint(model)
        self._names, self._layout = self.model.schema.names, Layout.of(self.model.schema)
        self._codes = numeric_codes(self._layout.missing_values)
        self._context = self._encoded(context or {})
        self._time, self._zone = -math.inf, self._layout.format.time_zone
        self._past: Any = None
        self._rows: list[Batch] = []

    def update(self, time: Any, values: Mapping[str, Any]) -> None:
        """Feed in measurements, controls, doses or new context, by name. None and NaN mean "not given"."""
        at, given = self._seconds(time), self._encoded(values)
        require(
            at > self._time,
            f"The time {time} is not after the last update's. Give each time's values together, in order.",
        )
        context = self._context | given
        row = self._row(at, given, context)
        if isinstance(self.model, Filter):
            if row.context is not None and not given.keys().isdisjoint(self._names["context"]):
                row.context = row.context[:, None]  # a change of context is an event
            with self.model.evaluating():
                self._past = self.model.resume(row, row.times[:, :0], self._past)[1]
        else:
            self._rows.append(row)
        self._time, self._context = at, context

    def predict(self, times: Any, level: float = 0.9) -> pd.DataFrame:
        """One time or several, none before the last update. The columns are `forecast`'s, without ids."""
        seconds = [self._seconds(time) for time in (times if pd.api.types.is_list_like(times) else [times])]
        require(
            seconds and min(seconds) >= self._time, "Give one or more times, none before the last update."
        )
        asked, schema = self._tensor(seconds)[None], self.model.schema
        with self.model.evaluating():
            result = self._forecast(self._row(min(seconds), {}, self._context), asked)
        wanted = schema.per_channel("scored", asked).bool().expand_as(result.mean)
        rows = forecast_rows(result, schema, asked.new_zeros(1), asked, wanted, level)
        clock, name = Clock(bool(self._layout.dates), self._zone), " ".join(self._layout.time_column)
        return labelled(rows, lambda _, at: pd.DataFrame({name: clock.to_stamps(at)}))

    def _forecast(self, blank: Batch, times: Tensor) -> Forecast:
        if isinstance(self.model, Filter):
            return self.model.resume(blank, times, self._past)[0]
        rows = [*self._rows, blank]
        names = [
            name
            for name in ("times", "values", "mask", "control", "dose")
            if getattr(blank, name) is not None
        ]
        joined: dict[str, Any] = {name: torch.cat([getattr(row, name) for row in rows], 1) for name in names}
        return self.model.predict(Batch(**joined, context=blank.context), times)

    def _row(self, time: float, given: dict[str, float], context: dict[str, float]) -> Batch:
        def columns(group: str, source: dict[str, float]) -> Any:
            names = self._names[group]
            return self._tensor([source.get(name, math.nan) for name in names])[None, None] if names else None

        values, known = columns("channels", given), columns("context", context)
        covariates = columns("controls", given), columns("doses", given), None if known is None else known[0]
        return Batch(self._tensor([time])[None], values, ~values.isnan(), *covariates)

    def _encoded(self, values: Mapping[str, Any]) -> dict[str, float]:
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

    def _seconds(self, time: Any) -> float:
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

    def _tensor(self, numbers: list[float]) -> Tensor:
        return torch.tensor(numbers, dtype=torch.float64, device=self.model.device)


def _finite(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number; got {value!r}.")
    return number
