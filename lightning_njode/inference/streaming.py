"""Forecasting one series as its observations arrive."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from lightning_njode.core import Batch, Forecast, just_before, require
from lightning_njode.inference.requests import check_outputs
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
        self._past: Any = None  # a filter's, before `_rows`
        self._after: Any = None  # and after them
        self._rows: list[Batch] = []  # the latest update or, for other models, all of them

    def update(self, time: Any, values: Mapping[str, Any], surprise: bool = False) -> dict[str, float] | None:
        """Feed in measurements, controls, doses, known values or context, by name. None and NaN are left out.

        With `surprise`, it returns each measurement's tail probability under the forecast made just before it.
        """
        values, sides = self._reader.limits(values)
        at, given = self._reader.time(time), self._reader.values(values)
        require(
            at > self._time,
            f"The time {time} is not after the last update's. Give each time's values together, in order.",
        )
        context = self._context | given
        row = self._row(at, given, context)
        if sides:
            row.censored = self._tensor([sides.get(name, 0) for name in self._names["channels"]])[
                None, None
            ].to(torch.int8)
            limits, row = (
                row,
                replace(row, values=self.model.schema.filled(row.values, row.censored), censored=None),
            )
        tails = self._tails(limits if sides else row) if surprise else None
        if isinstance(self.model, Filter):
            if row.context is not None and not given.keys().isdisjoint(self._names["context"]):
                row.context = row.context[:, None]  # a change of context is an event
            with self.model.evaluating():
                after = self.model.resume(row, row.times[:, :0], self._after)[1]
            self._past, self._after, self._rows = self._after, after, []
        self._rows.append(row)
        self._time, self._context = at, context
        return tails

    def _tails(self, row: Batch) -> dict[str, float]:
        blank = replace(self._row(float(row.times), {}, self._context), known=row.known)
        with self.model.evaluating():
            tails = self._forecast([blank], just_before(row.times)).tail_probability(row.values, row.censored)
        channels = zip(
            self.model.schema.channels, tails.flatten().tolist(), row.mask.flatten().tolist(), strict=True
        )
        return {channel.name: tail for channel, tail, measured in channels if measured and channel.scored}

    def predict(
        self,
        times: Any,
        level: float = 0.9,
        known: Mapping[str, Any] | None = None,
        quantiles: Sequence[float] | None = None,
    ) -> pd.DataFrame:
        """One time or several, none before the last update. The columns are `forecast`'s, without ids.

        `known` gives the known columns by name, each as one value or as one for each time.
        """
        seconds = [self._reader.time(time) for time in _listed(times)]
        require(
            seconds and min(seconds) >= self._time, "Give one or more times, none before the last update."
        )
        asked, schema = self._tensor(seconds)[None], self.model.schema
        with self.model.evaluating():
            result = self._forecast(self._planned(seconds, known or {}), asked)
        wanted = schema.per_channel("scored", asked).bool().expand_as(result.mean)
        rows = forecast_rows(
            result, schema, asked.new_zeros(1), asked, wanted, level, check_outputs(level, quantiles)
        )
        return labelled(rows, self._reader.label_rows)

    def _planned(self, seconds: list[float], known: Mapping[str, Any]) -> list[Batch]:
        """Rows without measurements: one for each time if anything is known of them, and else one in all."""
        columns = {name: _listed(value, len(seconds)) for name, value in known.items()}
        require(
            all(len(column) == len(seconds) for column in columns.values()),
            f"known needs one value for each of the {len(seconds)} times, or one for all.",
        )
        rows = []
        for i in sorted(range(len(seconds)), key=seconds.__getitem__)[: None if known else 1]:
            given = self._reader.values({name: column[i] for name, column in columns.items()})
            require(set(given) <= set(self._names["known"]), f"known takes only {self._names['known']}.")
            rows.append(self._row(seconds[i], given, self._context))
        return rows

    def _forecast(self, planned: list[Batch], times: Tensor) -> Forecast:
        rows = [*self._rows, *planned]
        names = [
            n
            for n in ("times", "values", "mask", "control", "dose", "known")
            if getattr(rows[0], n) is not None
        ]
        joined: dict[str, Any] = {name: torch.cat([getattr(row, name) for row in rows], 1) for name in names}
        if not isinstance(self.model, Filter):
            return self.model.predict(Batch(**joined, context=rows[-1].context), times)
        context = rows[0].context
        if context is not None and context.ndim == 3:
            context = context.expand(-1, len(rows), -1)
        return self.model.resume(Batch(**joined, context=context), times, self._past)[0]

    def _row(self, time: float, given: dict[str, float], context: dict[str, float]) -> Batch:
        def columns(group: str, source: dict[str, float]) -> Any:
            names = self._names[group]
            return self._tensor([source.get(name, math.nan) for name in names])[None, None] if names else None

        values, facts = columns("channels", given), columns("context", context)
        covariates = columns("controls", given), columns("doses", given), None if facts is None else facts[0]
        return Batch(
            self._tensor([time])[None], values, ~values.isnan(), *covariates, known=columns("known", given)
        )

    def _tensor(self, numbers: list[float]) -> Tensor:
        return torch.tensor(numbers, dtype=torch.float64, device=self.model.device)


def _listed(value: Any, repeats: int = 1) -> list[Any]:
    return list(value) if pd.api.types.is_list_like(value) else [value] * repeats
