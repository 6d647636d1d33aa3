"""Forecasting one series as its observations arrive."""

import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lightning_njode.core import (
    Forecast,
    InputError,
    just_before,
    looks_like_code,
    measured,
    require,
)
from lightning_njode.datamodules.table import Readings, coded_dose, impossible, possible_range
from lightning_njode.inference.requests import (
    UNLIKE_TRAINING,
    check_outputs,
    loaded,
    with_rows,
    without_codes,
)
from lightning_njode.inference.streaming.history import Finding, History, Rows
from lightning_njode.inference.streaming.locking import Turns, in_turn
from lightning_njode.inference.streaming.outcomes import latest_classes, latest_risks
from lightning_njode.inference.streaming.pasts import Pasts
from lightning_njode.models.base import Forecaster
from lightning_njode.tables import Layout, RecordReader, Row, RowMerger, forecast_columns, labelled, scenarios

log = logging.getLogger(__name__)

_REPORTED = 5
_ROWS_AT_ONCE = 16  # which a model takes in at little more than the cost of one
_INPUTS = {"control": "controls", "dose": "doses", "context": "context", "known": "known"}
_ONLY = np.zeros(1, np.int64)  # the number of the series


class Stream:
    """`update` with each observation, and `predict` at any later time. The results equal `forecast`'s.

    For the bundled models an update costs the same however long the history is. A model that only has
    `predict` is given the whole history each time.

    Args:
        model: A model or a checkpoint.
        context: The series' context, by column name.

    Examples:
        >>> from lightning_njode import LastValue, Stream
        >>> stream = Stream(LastValue(input_size=1))  # or a checkpoint
        >>> stream.update(0, {"x0": 3.0})
        >>> stream.predict([1, 2])["mean"].round(2).tolist()
        [3.0, 3.0]
    """

    def __init__(self, model: Forecaster | str | Path, context: Mapping[str, Any] | None = None) -> None:
        self.model, self._turns = loaded(model), Turns()
        self._names, self._reader = self.model.schema.names, RecordReader(self.model.schema)
        facts = self._reader.values(context or {})
        self._context = {name: facts[name] for name in self._names["context"] if name in facts}
        self._layout, self._merger = Layout.of(self.model.schema), RowMerger()
        # A model of the user's may refuse a row, which must then fail its own update and no later one.
        self._pasts = Pasts(self.model, _ROWS_AT_ONCE if self.model._bundled else 1)
        self._ranges = [possible_range(self._layout, name) for name in self._names["channels"]]
        self._time, self._findings, self._last_reported, self._warned = -math.inf, 0, (-math.inf, ""), False

    @in_turn
    def update(self, time: Any, values: Mapping[str, Any], surprise: bool = False) -> dict[str, float] | None:
        """Feed in measurements, controls, doses, known values or context, by name. None and NaN are left out.

        With `surprise`, it returns each measurement's tail probability under the forecast made just before it.
        Times must increase, unless the model was trained with `total_per` or `repeats`. Then the rows are merged
        as its table's were.
        """
        values, sides = self._reader.limits(values)
        at, given = self._reader.time(time), self._reader.values(values)
        merger, rows = self._reader.merged(self._merger, Row(at, given, sides))
        for row in rows:
            self._require_possible(row.values)
        tails = self._tails(rows) if surprise else None
        findings = self._pasts.update(*self._addition(rows, merger.open_from))
        self._merger, self._time = merger, rows[-1].time
        for own in findings:
            self._report(own)
        return tails

    @in_turn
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
        quantiles, schema, history = check_outputs(level, quantiles), self.model.schema, self._pasts.history
        if not history.rows:
            history = history.extended(*self._addition([Row(min(seconds), {}, {})]))
        parts, series = [], _ONLY.repeat(len(seconds))
        for own in scenarios(series, np.array(seconds), planned := self._known(seconds, known or {})):
            asked = self._tensor([np.array(seconds)[own].tolist()])
            result = self._forecast(history, asked, None if planned is None else planned[own])
            wanted = schema.per_channel("scored", asked).bool().expand_as(result.mean)
            parts.append(
                forecast_columns(result, schema, asked.new_zeros(1), asked, wanted, level, quantiles)
            )
        rows = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        self._warn_if_unlike(history)
        offsets = {
            i: pd.DataFrame({"series": _ONLY, "time": -np.inf, "offset": history.latest_offsets(i)})
            for i in schema.dials
        }
        return labelled(
            rows, Readings(self._reader.label_rows, self._names["channels"], schema.dials, offsets)
        )

    @in_turn
    def classify(self) -> pd.DataFrame:
        """For a model of `table/classify`: `classify`'s result at the latest row, without ids."""
        return labelled(latest_classes(self._pasts, _ONLY), self._reader.label_rows)

    @in_turn
    def risk(self, *, horizon: Any = None, start: Any = None, step: Any = None) -> pd.DataFrame:
        """For a model of `table/risk`: `risk`'s result, without ids. `start` must not be before the last update."""
        rows = latest_risks(self._pasts, _ONLY, self._reader.clock, horizon, start, step)
        return labelled(rows, self._reader.label_rows)

    def _addition(self, rows: list[Row], open_from: float = math.inf) -> tuple[Rows, np.ndarray, np.ndarray]:
        """The arguments of `History.extended`. With `total_per` or `repeats`, the last row may yet be replaced."""
        given, channels = [row.values for row in rows], self._names["channels"]
        kept = self._pasts.history.rows
        if not kept or rows[0].time <= kept["times"][0]:  # the series' first row
            given[0] = self._context | given[0]
        times = np.array([row.time for row in rows])
        columns = {
            "series": np.zeros(len(rows), np.int64),
            "times": times,
            "values": _matrix(given, channels),
            "censored": np.array([[row.sides.get(name, 0) for name in channels] for row in rows], np.int8),
        }
        for column, group in _INPUTS.items():
            if self._names[group]:
                columns[column] = _matrix(given, self._names[group])
        return columns, times[:1], np.minimum(times[-1:], open_from)

    def _forecast(self, history: History, times: Tensor, known: np.ndarray | None = None) -> Forecast:
        """`history` may go beyond the stream's own. `known` is [Q, known], for the `times` [1, Q]."""
        data = history.series_set(_ONLY)
        if known is not None:
            data = with_rows(data, _ONLY.repeat(len(known)), times[0].cpu().numpy(), known)
        batch = data[[0]].to(self.model.device)
        self._pasts.catch_up()
        with self.model.evaluating():
            return self.model.schema.constrain(self._pasts.predict(batch, _ONLY, times), batch, times)

    def _tails(self, rows: list[Row]) -> dict[str, float]:
        last, history, channels = rows[-1], self._pasts.history, self.model.schema.channels
        planned = Row(
            last.time, {name: last.values[name] for name in self._names["known"] if name in last.values}, {}
        )
        before = history.extended(*self._addition([*rows[:-1], planned]))
        forecast = self._forecast(before, just_before(self._tensor([[last.time]])))
        after = history.extended(*self._addition(rows)).rows
        values = after["values"][-1] + (after["offsets"][-1] if "offsets" in after else 0)
        censored = self._tensor([[after["censored"][-1].tolist()]]) if last.sides else None
        tails = forecast.tail_probability(self._tensor([[values.tolist()]]), censored).flatten().tolist()
        return {
            own.name: tails[i] for i, own in enumerate(channels) if own.scored and own.name in last.values
        }

    def _known(self, seconds: list[float], known: Mapping[str, Any]) -> np.ndarray | None:
        columns = {name: _listed(value, len(seconds)) for name, value in known.items()}
        require(
            all(len(column) == len(seconds) for column in columns.values()),
            f"known needs one value for each of the {len(seconds)} times, or one for all.",
        )
        rows, holidays = [], self._reader.holidays(seconds)
        for i in range(len(seconds) if known or holidays else 0):
            given = self._reader.values({name: column[i] for name, column in columns.items()})
            require(set(given) <= set(self._names["known"]), f"known takes only {self._names['known']}.")
            rows.append(given | {name: float(column[i]) for name, column in holidays.items()})
        if not (rows and self._names["known"]):
            return None
        return without_codes(self.model.schema, _matrix(rows, self._names["known"]), "known")

    def _require_possible(self, given: dict[str, float]) -> None:
        schema = self.model.schema
        if schema.screen and schema.doses:
            doses = _matrix([given], self._names["doses"])
            for i in schema.screen.codes_in("dose", doses).nonzero()[1]:
                raise InputError(coded_dose(self._names["doses"][i], doses[0, i]))
        for channel, (least, most) in zip(schema.channels, self._ranges, strict=True):
            value = given.get(channel.name)
            if value is not None and not least <= value <= most:
                is_code = schema.screen and looks_like_code(np.array([value]))[0]
                require(is_code, impossible(self._layout, channel.name, value))
            if value is not None and channel.log and value <= 0:
                raise InputError(
                    f"{channel.name} is {value:g}, which has no logarithm. Correct it, or leave it out."
                )

    def _warn_if_unlike(self, history: History) -> None:
        data = history.series_set(_ONLY)
        for i, channel in enumerate(self.model.schema.channels):
            if not self._warned and channel.extent and len(channel.extent.unlike(*measured(data, i)[:3])):
                log.warning(f"The stream's latest values of {channel.name} have {UNLIKE_TRAINING}")
                self._warned = True

    def _report(self, found: Finding) -> None:
        """The first few codes and doubted values, and then the 10th, the 100th and so on."""
        if (found.time, found.variable) == self._last_reported:  # a row that is merged again
            return
        self._findings, self._last_reported = self._findings + 1, (found.time, found.variable)
        if self._findings <= _REPORTED or math.log10(self._findings).is_integer():
            stamp = self._reader.label_rows(_ONLY, np.array([found.time])).iloc[0, 0]
            log.warning(f"{found.described(stamp)}. That makes {self._findings:,} in this stream.")

    def _tensor(self, numbers: list[Any]) -> Tensor:
        return torch.tensor(numbers, dtype=torch.float64, device=self.model.device)


def _matrix(rows: list[dict[str, float]], names: list[str]) -> np.ndarray:
    return np.array([[row.get(name, math.nan) for name in names] for row in rows], float)


def _listed(value: Any, repeats: int = 1) -> list[Any]:
    return list(value) if pd.api.types.is_list_like(value) else [value] * repeats
