"""Forecasting many series as tables of their new rows arrive."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from torch import Tensor

from lightning_njode.core import Batch, Findings, Forecast, InputError, require
from lightning_njode.datamodules.table import Prepared, Readings, require_possible
from lightning_njode.inference.forecasting import forecast_table
from lightning_njode.inference.requests import Request, check_outputs, check_question, loaded, queries_of
from lightning_njode.inference.streaming import storage
from lightning_njode.inference.streaming.history import Finding, Rows
from lightning_njode.inference.streaming.locking import Turns, in_turn
from lightning_njode.inference.streaming.outcomes import latest_classes, latest_risks
from lightning_njode.inference.streaming.pasts import SERIES_AT_ONCE, Pasts
from lightning_njode.models.base import Forecaster
from lightning_njode.tables import WINDOW, Arrivals, Format, Layout, Table, labelled

log = logging.getLogger(__name__)

_NAMED = 5  # values that the log names


class Streams:
    """The state of many series. `update` it with new rows, and `forecast` as if from all rows so far.

    For the bundled models, neither costs more as the history grows. Threads may share it.

    Args:
        model: A model or a checkpoint.
        window: How many of each series' last measured times stay open to late and corrected rows. So do all the rows
            of its latest update.

    Examples:
        >>> import pandas as pd
        >>> from lightning_njode import LastValue, Streams
        >>> streams = Streams(LastValue(input_size=1))  # or a checkpoint
        >>> streams.update(pd.DataFrame({"id": ["a", "b"], "time": 0, "x0": [3.0, 7.0]}))
        >>> streams.update(pd.DataFrame({"id": ["b"], "time": 1, "x0": [8.0]}))
        >>> streams.forecast(horizon=1)[["id", "time", "mean"]].round(2)
          id  time  mean
        0  a     1   3.0
        1  b     2   8.0
    """

    def __init__(self, model: Forecaster | str | Path, *, window: int = WINDOW) -> None:
        require(
            isinstance(window, int) and window > 0, f"window must be a whole number from 1; got {window!r}."
        )
        self.model, self._turns = loaded(model), Turns()
        self._pasts, self._arrivals = Pasts(self.model), Arrivals(Layout.of(self.model.schema), window=window)
        require(
            not self._arrivals.layout.nonmem,
            "Streams cannot follow dosing records, whose rows imply further doses. Use forecast, or a Stream.",
        )

    @in_turn
    def update(self, table: Any, *, format: Format | None = None) -> None:
        """Take in new rows. If one is refused, none is taken, and the state is as it was.

        Args:
            table: A table with the columns of the training table, as a file or in memory. A new id starts a series.
                Within the `window`, a value replaces an earlier one for its id and time. A table without rows, or
                one that was sent before, changes nothing.
            format: How the file is spelt, where it cannot be detected and differs from the training table.
        """
        if (added := self._arrivals.added(table, format)) is None:
            return
        arrivals, read, series = added
        require_possible(read, self.model.schema.screen)
        since = np.full(len(arrivals.since), np.inf)
        since[series] = np.append(self._arrivals.since, np.full(len(since), -np.inf))[series]
        try:
            findings = self._pasts.update(_rows(read, series), since, arrivals.since)
        except InputError as error:
            raise InputError(f"{read.source}: {error}") from error
        self._arrivals = arrivals
        if findings:
            self._report(read.source, findings)

    @in_turn
    def forecast(
        self,
        queries: Any = None,
        *,
        horizon: Any = None,
        step: Any = None,
        level: float = 0.9,
        quantiles: Sequence[float] | None = None,
        format: Format | None = None,
    ) -> pd.DataFrame:
        """The arguments and the result are `forecast`'s. No query may be earlier than its series' last measurement."""
        quantiles, history = check_outputs(level, quantiles), self._pasts.history
        check_question(queries, horizon, step)
        table, order = self._table(), self._arrivals.order
        if (
            queries is None
        ):  # the horizon counts from the last measurement, even if that is a code or is doubted
            asked = queries_of(
                replace(table, series=history.series_set(order, False)), None, horizon, step, format
            )
        else:
            asked = queries_of(table, queries, None, None, format)
            table, order = asked.table, self._arrivals.numbers(asked.table.names)
            self._require_later(table, order[asked.series], asked.series, asked.times)

        def predict(batch: Batch, times: Tensor) -> Forecast:
            assert batch.ids is not None
            return self._pasts.predict(batch, order[batch.ids.cpu().numpy()], times)

        self._pasts.catch_up()
        request = Request.of(self.model, self._prepared(table, order), asked)
        return forecast_table(request, level, quantiles, predict, SERIES_AT_ONCE)

    @in_turn
    def classify(self) -> pd.DataFrame:
        """For a model of `table/classify`: `classify`'s result at each series' latest row."""
        return labelled(latest_classes(self._pasts, self._arrivals.order), self._table().label_rows)

    @in_turn
    def risk(self, *, horizon: Any = None, start: Any = None, step: Any = None) -> pd.DataFrame:
        """For a model of `table/risk`: `risk`'s result. `start` must not be before any series' latest row."""
        table = self._table()
        rows = latest_risks(self._pasts, self._arrivals.order, table.clock, horizon, start, step)
        return labelled(rows, table.label_rows)

    @in_turn
    def save(self, path: str | Path) -> None:
        """Write the model and the state to one file, at a path or a URL. A crash leaves the file as it was."""
        storage.save(path, self._pasts, self._arrivals)

    @classmethod
    def load(cls, path: str | Path, **arguments: Any) -> Self:
        """Read what `save` wrote. Nothing in the file is run.

        Args:
            path: A path or a URL.
            **arguments: Those of the model's constructor that a checkpoint cannot hold, such as your own networks.
        """
        pasts, arrivals = storage.load(path, arguments)
        streams = cls(pasts.model)
        streams._pasts, streams._arrivals = pasts, arrivals
        return streams

    def _table(self) -> Table:
        """The rows that are kept."""
        history = self._pasts.history
        require(history.rows, "These streams have no series yet. Call update with a table first.")
        return self._arrivals.table(history.series_set(self._arrivals.order), self.model.schema)

    def _prepared(self, table: Table, order: np.ndarray) -> Prepared:
        """`order` gives the number of each of the table's series, or -1 for one that only the queries have."""
        schema, places = self.model.schema, np.flatnonzero(order >= 0)
        offsets = {}
        for channel in schema.dials:
            latest = self._pasts.history.latest_offsets(channel)[order[places]]
            offsets[channel] = pd.DataFrame({"series": places, "time": -np.inf, "offset": latest})
        readings = Readings(table.label_rows, schema.names["channels"], schema.dials, offsets)
        return Prepared(**vars(table), findings=Findings.of(), readings=readings)

    def _require_later(
        self, table: Table, numbers: np.ndarray, series: np.ndarray, times: np.ndarray
    ) -> None:
        early = np.flatnonzero((numbers >= 0) & (times < self._arrivals.latest[numbers]))[:1]
        if len(early):
            place = ", ".join(map(str, table.label_rows(series[early], times[early]).iloc[0]))
            raise InputError(
                f"The query at {place} is earlier than its series' last measurement. Ask for later times, or call "
                "forecast with the history."
            )

    def _report(self, source: str, findings: list[Finding]) -> None:
        named = [own.described(self._arrivals.place(own.series, own.time)) for own in findings[:_NAMED]]
        if len(findings) > _NAMED:
            named.append(f"and there are {len(findings) - _NAMED:,} more codes or doubted values")
        log.warning(f"{source}: {'; '.join(named)}.")


def _rows(table: Table, numbers: np.ndarray) -> Rows:
    """`numbers` are those of the table's series, in rising order."""
    data = table.series
    rows = {name: column.numpy() for name, column in data.history.columns.items()}
    series, mask = data.history.series().numpy(), rows.pop("mask")
    if "context" in data.static:
        rows["context"] = data.static["context"].numpy()[series]
    rows.setdefault("censored", np.zeros(mask.shape, np.int8))
    return rows | {"series": numbers[series], "values": np.where(mask, rows["values"], np.nan)}
