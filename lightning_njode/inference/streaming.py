"""Forecasting one series as its observations arrive."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from lightning_njode.core import Batch, Forecast, require
from lightning_njode.models.base import Filter, Forecaster
from lightning_njode.tables import RecordReader, forecast_rows, labelled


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
        self._names, self._reader = self.model.schema.names, RecordReader(self.model.schema)
        self._context = self._reader.values(context or {})
        self._time = -math.inf
        self._past: Any = None
        self._rows: list[Batch] = []

    def update(self, time: Any, values: Mapping[str, Any]) -> None:
        """Feed in measurements, controls, doses or new context, by name. None and NaN mean "not given"."""
        at, given = self._reader.time(time), self._reader.values(values)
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
        seconds = [
            self._reader.time(time) for time in (times if pd.api.types.is_list_like(times) else [times])
        ]
        require(
            seconds and min(seconds) >= self._time, "Give one or more times, none before the last update."
        )
        asked, schema = self._tensor(seconds)[None], self.model.schema
        with self.model.evaluating():
            result = self._forecast(self._row(min(seconds), {}, self._context), asked)
        wanted = schema.per_channel("scored", asked).bool().expand_as(result.mean)
        rows = forecast_rows(result, schema, asked.new_zeros(1), asked, wanted, level)
        return labelled(rows, self._reader.label_rows)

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

    def _tensor(self, numbers: list[float]) -> Tensor:
        return torch.tensor(numbers, dtype=torch.float64, device=self.model.device)
