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
from lightning_njode.inference.charts import charted, health_of, new_charts, result_columns
from lightning_njode.inference.forecasting import forecast_table
from lightning_njode.inference.requests import Request, check_outputs, loaded, queries_of, question_of
from lightning_njode.inference.streaming import storage
from lightning_njode.inference.streaming.history import Finding, History, Rows
from lightning_njode.inference.streaming.locking import Turns, in_turn
from lightning_njode.inference.streaming.outcomes import latest_classes, latest_risks
from lightning_njode.inference.streaming.pasts import SERIES_AT_ONCE, Pasts
from lightning_njode.inference.streaming.watching import charts_until
from lightning_njode.models.base import Filter, Forecaster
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
        alarms: Follow each value's one-step forecast, for `surprise` and `health`. Without, updates are quicker.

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

    def __init__(self, model: Forecaster | str | Path, *, window: int = WINDOW, alarms: bool = True) -> None:
        require(
            isinstance(window, int) and window > 0, f"window must be a whole number from 1; got {window!r}."
        )
        self.model, self._turns = loaded(model), Turns()
        self._pasts, self._arrivals = Pasts(self.model), Arrivals(Layout.of(self.model.schema), window=window)
        require(
            not self._arrivals.layout.nonmem,
            "Streams cannot follow dosing records, whose rows imply further doses. Use forecast, or a Stream.",
        )
        require(
            not self._arrivals.layout.hierarchy,
            "Streams cannot follow a hierarchy, whose totals need all series at once. Use forecast and anomalies.",
        )
        # A slow model alone would take hours over a history.
        self._watched = charted(self.model) if alarms and self.model._quick() is not None else None
        self._charts = new_charts(0, self.model.schema)

    @in_turn
    def update(
        self, table: Any, *, surprise: bool = False, format: Format | None = None
    ) -> pd.DataFrame | None:
        """Take in new rows. If one is refused, none is taken, and the state is as it was.

        Args:
            table: A table with the columns of the training table, as a file or in memory. A new id starts a series.
                Within the `window`, a value replaces an earlier one for its id and time. A table without rows, or
                one that was sent before, changes nothing.
            surprise: Return the rows that `anomalies` would give for the new and the corrected values.
            format: How the file is spelt, where it cannot be detected and differs from the training table.
        """
        if surprise:
            self._require_watched()
        if (added := self._arrivals.added(table, format)) is None:
            return self._news([], None) if surprise else None
        arrivals, read, series = added
        require_possible(read, self.model.schema.screen)
        since = np.full(len(arrivals.since), np.inf)
        since[series] = np.append(self._arrivals.since, np.full(len(since), -np.inf))[series]
        before, charts, results = self._pasts.history, self._charts, []

        def look(history: History) -> None:
            nonlocal charts, results
            if self._watched is None:
                return
            given = self._watched, self._pasts, history, self._charts
            if surprise:
                changed = np.where(since < np.inf, np.inf, -np.inf)
                results = charts_until(*given, changed, (0.9, []))[1]
            if isinstance(self.model, Filter):
                charts = charts_until(*given, history.settled)[0]

        try:
            findings = self._pasts.update(_rows(read, series), since, arrivals.since, look)
        except InputError as error:
            raise InputError(f"{read.source}: {error}") from error
        self._arrivals, self._charts = arrivals, charts
        if findings:
            self._report(read.source, findings)
        return self._news(results, before) if surprise else None

    @in_turn
    def health(self) -> pd.DataFrame:
        """How each series' one-step forecasts have done over about its last 32 values.

        Returns:
            The id columns and `variable`. Then the `bias`, which is positive for forecasts that are too high, the
            `coverage` of the 90 % interval, the `mae`, and that of the last value, `naive_mae`. `retrain` marks a
            series whose errors are clearly one-sided or larger than forecast. `drifted` marks those, and any whose
            level has stayed away since a recent alarm. The marked ones come first.
        """
        model, table, history = self._require_watched(), self._table(), self._pasts.history
        charts = charts_until(model, self._pasts, history, self._charts, np.full(len(history.final), np.inf))[
            0
        ]
        rows = health_of(charts[self._arrivals.order], model.schema)
        ids = table.ids.iloc[rows.pop("series")].reset_index(drop=True)
        rows = ids.rename(columns={name: f"{name}_key" for name in rows}).join(rows)
        if unfit := int(rows["retrain"].sum()):
            log.warning(
                f"The model no longer fits {unfit:,} of {len(rows):,} series. Train it again on recent rows."
            )
        return rows.sort_values(["retrain", "drifted"], ascending=False, kind="stable", ignore_index=True)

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
        horizon, step = question_of(self.model.schema, queries, horizon, step)
        table, order = self._table(), self._arrivals.order
        if (
            queries is None
        ):  # the horizon counts from the last measurement, even if that is a code or is doubted
            asked = queries_of(
                replace(table, series=history.series_set(order, history.as_sent)), None, horizon, step, format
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
        storage.save(path, self._pasts, self._arrivals, None if self._watched is None else self._charts)

    @classmethod
    def load(cls, path: str | Path, **arguments: Any) -> Self:
        """Read what `save` wrote. Nothing in the file is run.

        Args:
            path: A path or a URL.
            **arguments: Those of the model's constructor that a checkpoint cannot hold, such as your own networks.
        """
        pasts, arrivals, charts = storage.load(path, arguments)
        streams = cls(pasts.model, alarms=charts is not None)
        streams._pasts, streams._arrivals = pasts, arrivals
        streams._charts = streams._charts if charts is None else charts
        return streams

    def _require_watched(self) -> Forecaster:
        require(
            self._watched,
            "These streams follow no alarms. They need alarms=True, and a quick model that forecasts a distribution, "
            "such as table/auto or table/best.",
        )
        assert self._watched is not None
        return self._watched

    def _news(self, results: list[pd.DataFrame], before: History | None) -> pd.DataFrame:
        """Those of the `results` whose value was not there `before`."""
        schema = self.model.schema
        if not results:
            keys = [*self._arrivals.layout.id_column, " ".join(self._arrivals.layout.time_column), "variable"]
            return pd.DataFrame(columns=[*keys, *result_columns([])]).astype({"alarm": bool})
        rows = pd.concat(results, ignore_index=True)
        if before is not None and before.rows:
            values = before.with_doubts["values"]
            row, channel = (~np.isnan(before.rows["values"])).nonzero()
            names = np.array(schema.names["channels"], object)[channel]
            old = [before.rows["series"][row], before.rows["times"][row], names, values[row, channel]]
            rows = rows[
                ~pd.MultiIndex.from_frame(rows[["series", "at", "variable", "observed"]]).isin(
                    pd.MultiIndex.from_arrays(old)
                )
            ]
        order = self._arrivals.order
        rows = rows.assign(series=order.argsort()[rows["series"]])
        return labelled(rows, self._prepared(self._table(), order).label_rows)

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
