"""Tables that arrive one after another, read as if they were one.

Each series' rows from its last measurement on are held, and are merged again with the next table's. So `repeats`,
`total_per` and planned rows mean what they do in a single table.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lightning_njode.core import Schema, SeriesSet
from lightning_njode.tables.cells import TEXT, Cells
from lightning_njode.tables.clock import Clock
from lightning_njode.tables.layout import Format, Layout
from lightning_njode.tables.parsing.names import read_ids
from lightning_njode.tables.read import merged, read_rows
from lightning_njode.tables.series.activity import Activity
from lightning_njode.tables.series.keys import Keys
from lightning_njode.tables.series.parsed import Columns, Parsed, parsed
from lightning_njode.tables.series.repeats import Stamps
from lightning_njode.tables.series.strays import refuse_strays
from lightning_njode.tables.series.totals import Elsewhere
from lightning_njode.tables.table import Sources, Table

_SOURCE = "The streams"


@dataclass(frozen=True)
class Arrivals:
    """The S series are numbered in the order in which they first came.

    Attributes:
        names: The ids as text, with each one's number.
        held: The rows that `parsed` gives, with their `series` and `time`.
        since: [S], the time from which rows are held, or minus infinity.
        activity: Under `total_per`, that of the recent periods before those times.
        already_totals: Whether each amount so far was at the start of its period.
    """

    layout: Layout
    ids: pd.DataFrame = field(default_factory=pd.DataFrame)
    names: dict[tuple[str, ...], int] = field(default_factory=dict)
    clock: Clock | None = None
    held: Columns = field(default_factory=dict)
    since: np.ndarray = field(default_factory=lambda: np.zeros(0))
    activity: Activity = field(default_factory=Activity.empty)
    already_totals: bool = True

    @classmethod
    def restored(
        cls, layout: Layout, ids: pd.DataFrame, clock: dict[str, Any] | None, **state: Any
    ) -> "Arrivals":
        """`clock` has its dtype as text."""
        if clock is None:
            return cls(layout)
        ranks, _, names = read_ids(Cells(ids.reindex(range(len(state["since"]))), _SOURCE), layout.id_column)
        dtype = pd.api.types.pandas_dtype(clock["dtype"]) if clock["dtype"] else None
        numbers = {names[rank]: number for number, rank in enumerate(ranks.tolist())}
        return cls(
            layout, ids.reindex(range(len(ranks))), numbers, replace(Clock(**clock), dtype=dtype), **state
        )

    def added(self, table: Any, format: Format | None) -> tuple["Arrivals", Table, np.ndarray]:
        """The state after `table`, the series that it changes from their `since` on, and their numbers."""
        layout = self.layout.spelt(format)
        if layout.format.day_first is None and self.clock is not None:  # one day's rows may not show it
            layout = layout.spelt(Format(day_first=self.clock.day_first))
        variables, keys = read_rows(table, layout, "update", self.clock)
        grown = self._with_ids(keys)
        new = parsed(variables) | {"series": grown.numbers(keys.names)[keys.series], "time": keys.times}
        if layout.total_per:
            refuse_strays(variables, keys, np.append(self.activity.latest, self.held.get("time", [])))
        grown._require_new(new, variables.cells)

        # Periods without rows are 0 in every series, so under `total_per` each table changes them all.
        changed = np.bincount(new["series"], minlength=len(grown.since)).astype(bool) | bool(layout.total_per)
        held = self.held or {name: column[:0] for name, column in new.items()}
        again, numbers = changed[held["series"]], np.flatnonzero(changed)
        rows = {name: np.concatenate([held[name][again], column]) for name, column in new.items()}
        names, places = list(grown.names), (changed.cumsum() - 1)[rows["series"]]
        ids = grown.ids.iloc[numbers].reset_index(drop=True)
        keys = Keys(places, rows["time"], ids, [names[i] for i in numbers], np.arange(len(ids)), keys.clock)
        earlier = Elsewhere(self.already_totals, since=grown.since[numbers], earlier=self.activity)
        read, totals = merged(Parsed(rows, layout, variables.cells.source), keys, (), earlier)

        since, activity, data = grown.since.copy(), self.activity, read.series
        measured = data.history.columns["mask"].any(1).numpy()
        owners, times = numbers[data.history.series().numpy()], data.history.columns["times"].numpy()
        np.maximum.at(since, owners[measured], times[measured])
        if totals is not None:
            since = np.maximum(grown.since, np.minimum(since, totals.open_from))
            activity = totals.activity.only(totals.activity.start < since[totals.activity.series]).recent()
        kept = rows["time"] >= since[rows["series"]]
        held = {name: np.concatenate([held[name][~again], column[kept]]) for name, column in rows.items()}
        already = totals is None or totals.already_totals
        after = replace(
            grown, clock=keys.clock, held=held, since=since, activity=activity, already_totals=already
        )
        if grown is self and "order" in vars(self):
            vars(after)["order"] = self.order
        return after, read, numbers

    def numbers(self, names: list[tuple[str, ...]]) -> np.ndarray:
        """Of the series with these ids, or -1."""
        return np.array([self.names.get(name, -1) for name in names], np.int64)

    @cached_property
    def order(self) -> np.ndarray:
        """The series' numbers, sorted by id."""
        return read_ids(Cells(self.ids, _SOURCE), self.layout.id_column)[0].argsort()

    def table(self, data: SeriesSet, schema: Schema) -> Table:
        """The table whose series, in `order`, are `data`."""
        assert self.clock is not None
        names, nothing = list(self.names), np.zeros(0, np.int64)
        return Table(
            series=data,
            layout=self.layout.spelt(Format(day_first=self.clock.day_first)),
            source=_SOURCE,
            ids=self.ids.iloc[self.order].reset_index(drop=True),
            names=[names[i] for i in self.order.tolist()],
            clock=self.clock,
            context_names=schema.names["context"],
            known_names=schema.names["known"],
            people=np.arange(len(data)),
            starts=data.history.columns["times"][data.history.starts].numpy(),
            sources=Sources(pd.Index(nothing), nothing, {}),
        )

    def place(self, series: int, time: float) -> str:
        """The id and the time, for a message."""
        assert self.clock is not None
        return ", ".join(map(str, [*self.ids.iloc[series], self.clock.to_stamps(np.array([time]))[0]]))

    def _with_ids(self, keys: Keys) -> "Arrivals":
        new = np.flatnonzero(self.numbers(keys.names) < 0)
        if not len(new):
            return self
        names = self.names | {keys.names[own]: len(self.names) + i for i, own in enumerate(new.tolist())}
        ids = keys.ids.iloc[new].reset_index(drop=True)
        if self.names and ids.dtypes.equals(self.ids.dtypes):
            ids = pd.concat([self.ids, ids], ignore_index=True)
        elif self.names:  # as when a CSV file follows a DataFrame with numbers for ids
            ids = pd.DataFrame(list(names), columns=ids.columns, dtype=TEXT)
        return replace(self, ids=ids, names=names, since=np.append(self.since, np.full(len(new), -np.inf)))

    def _require_new(self, new: Columns, cells: Cells) -> None:
        layout, since = self.layout, self.since[new["series"]]
        column = cells.find(layout.time_column[0]) or " ".join(layout.time_column)
        if (early := new["time"] < since).any():
            last = self.place(new["series"][early][0], since[early][0])
            cure = "Leave out what was given before, or make the streams again from the whole history."
            cells.fail(column, early, f"{{}} is earlier than its series' last measurement, at {last}. {cure}")
        if not self.held or layout.repeats or layout.total_per:
            return
        # Only rows up to a series' latest held one can repeat one.
        latest = np.full(len(self.since), -np.inf)
        np.maximum.at(latest, self.held["series"], self.held["time"])
        if (new["time"] > latest[new["series"]]).all():
            return
        stamps = Stamps(*(np.concatenate([self.held[name], new[name]]) for name in ("series", "time")))
        earlier, later = np.split(stamps.of_row, [len(self.held["time"])])
        for kind, names in (("value", layout.channels or []), ("input", layout.dose_names)):
            for name in names:
                had, has = (~np.isnan(own[f"{kind}:{name}"]) for own in (self.held, new))
                if kind == "input":
                    had, has = had & (self.held[f"input:{name}"] != 0), has & (new[f"input:{name}"] != 0)
                problem = f"{name!r} at {{}} was in an earlier update. Give each value and each dose once."
                cells.refuse(column, has & np.isin(later, earlier[had]), problem)
