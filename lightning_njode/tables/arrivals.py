"""Tables that arrive one after another, read as if they were one.

Each series' latest rows are held, and are merged again with the next table's. So `repeats`, `total_per` and planned
rows mean what they do in a single table, and a late or corrected row can take its place among them.
"""

import logging
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lightning_njode.core import Schema, SeriesSet, latest_times
from lightning_njode.tables.cells import TEXT, Cells, NoRows
from lightning_njode.tables.clock import Clock
from lightning_njode.tables.layout import Format, Layout
from lightning_njode.tables.parsing.names import read_ids
from lightning_njode.tables.read import merged, read_rows
from lightning_njode.tables.series import corrections
from lightning_njode.tables.series.activity import Activity
from lightning_njode.tables.series.keys import Keys
from lightning_njode.tables.series.parsed import Columns, Parsed, parsed
from lightning_njode.tables.series.strays import refuse_strays
from lightning_njode.tables.series.totals import Elsewhere, Totals
from lightning_njode.tables.table import Sources, Table

log = logging.getLogger(__name__)

WINDOW = 14
_REMEMBERED = 1000  # tables
_SOURCE = "The streams"


@dataclass(frozen=True)
class Arrivals:
    """The S series are numbered in the order in which they first came.

    Attributes:
        names: The ids as text, with each one's number.
        held: The rows that `parsed` gives, with their `series` and `time`.
        since: [S], the time from which rows are held, or minus infinity.
        latest: [S], the time of each series' last measurement, or minus infinity.
        window: How many of a series' last measured times are held, at least.
        digests: Of the latest tables, by which one that is sent again is known.
        activity: Under `total_per`, that of the recent periods before those times.
        already_totals: Whether each amount so far was at the start of its period.
    """

    layout: Layout
    ids: pd.DataFrame = field(default_factory=pd.DataFrame)
    names: dict[tuple[str, ...], int] = field(default_factory=dict)
    clock: Clock | None = None
    held: Columns = field(default_factory=dict)
    since: np.ndarray = field(default_factory=lambda: np.zeros(0))
    latest: np.ndarray = field(default_factory=lambda: np.zeros(0))
    window: int = WINDOW
    digests: tuple[int, ...] = ()
    activity: Activity = field(default_factory=Activity.empty)
    already_totals: bool = True

    @classmethod
    def restored(
        cls, layout: Layout, ids: pd.DataFrame, clock: dict[str, Any] | None, **state: Any
    ) -> "Arrivals":
        """`clock` has its dtype as text."""
        if clock is None:
            return cls(layout, window=state["window"])
        ranks, _, names = read_ids(Cells(ids.reindex(range(len(state["since"]))), _SOURCE), layout.id_column)
        dtype = pd.api.types.pandas_dtype(clock["dtype"]) if clock["dtype"] else None
        numbers = {names[rank]: number for number, rank in enumerate(ranks.tolist())}
        return cls(
            layout, ids.reindex(range(len(ranks))), numbers, replace(Clock(**clock), dtype=dtype), **state
        )

    def added(self, table: Any, format: Format | None) -> tuple["Arrivals", Table, np.ndarray] | None:
        """The state after `table`, the series that it changes from their `since` on, and their numbers.

        None if it changes nothing, as it has no rows or has been sent before.
        """
        layout = self.layout.with_format(format)
        if layout.format.day_first is None and self.clock is not None:  # one day's rows may not show it
            layout = layout.with_format(Format(day_first=self.clock.day_first))
        try:
            variables, keys = read_rows(table, layout, "update", self.clock)
        except NoRows as nothing:
            log.info(f"{nothing} Nothing changes.")
            return None
        grown, source = self._with_ids(keys), variables.cells.source
        new = parsed(variables) | {"series": grown.numbers(keys.names)[keys.series], "time": keys.times}
        digest, early = corrections.digest_of(new), new["time"] < grown.since[new["series"]]
        if digest in self.digests and (early.any() or corrections.adds_up(layout)):
            log.warning(f"{source} has the same rows as an earlier update, so nothing changes.")
            return None
        if layout.total_per:
            refuse_strays(variables, keys, np.append(self.activity.latest, self.held.get("time", [])))
        grown._require_within_window(new, early, variables.cells)

        # Periods without rows are 0 in every series, so under `total_per` each table changes them all.
        changed = np.bincount(new["series"], minlength=len(grown.since)).astype(bool) | bool(layout.total_per)
        held = self.held or {name: column[:0] for name, column in new.items()}
        again, numbers = changed[held["series"]], np.flatnonzero(changed)
        earlier = corrections.without_replaced({name: held[name][again] for name in new}, new, layout, source)
        rows = {name: np.concatenate([earlier[name], column]) for name, column in new.items()}
        names, places = list(grown.names), (changed.cumsum() - 1)[rows["series"]]
        ids = grown.ids.iloc[numbers].reset_index(drop=True)
        keys = Keys(places, rows["time"], ids, [names[i] for i in numbers], np.arange(len(ids)), keys.clock)
        rest = Elsewhere(self.already_totals, since=grown.since[numbers], earlier=self.activity)
        read, totals = merged(Parsed(rows, layout, source), keys, (), rest)

        since, latest = grown._moved_on(read.series, numbers, new, totals)
        kept, activity = rows["time"] >= since[rows["series"]], self.activity
        if totals is not None:
            activity = totals.activity.only(totals.activity.start < since[totals.activity.series]).recent()
        after = replace(
            grown,
            clock=keys.clock,
            held={name: np.concatenate([held[name][~again], column[kept]]) for name, column in rows.items()},
            since=since,
            latest=latest,
            digests=(*self.digests, digest)[-_REMEMBERED:],
            activity=activity,
            already_totals=totals is None or totals.already_totals,
        )
        if grown is self and "order" in vars(self):
            vars(after)["order"] = self.order
        return after, read, numbers

    def _moved_on(
        self, data: SeriesSet, numbers: np.ndarray, new: Columns, totals: Totals | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """`since` and `latest`, after the `new` rows have made `data` of the series with these `numbers`."""
        since, latest = self.since.copy(), self.latest.copy()
        times = latest_times(data, self.window)
        measured = ~np.isnan(times[:, -1])
        latest[numbers[measured]] = times[measured, -1]
        # All of a series' newest table stays open too, unless that was its history. A correction moves nothing.
        first_new = np.full(len(since), np.inf)
        np.minimum.at(
            first_new, new["series"], new["time"] if totals is None else totals.starts[-len(new["time"]) :]
        )
        opens = np.minimum(times[:, 0], np.where(np.isfinite(self.latest), first_new, np.inf)[numbers])
        if totals is not None:
            opens = np.minimum(opens, totals.open_from)
        counts = np.bincount(
            data.history.series().numpy(), data.history.columns["mask"].any(1).numpy(), len(data)
        )
        moving = (latest > self.latest)[numbers] & (counts >= self.window)
        since[numbers[moving]] = np.maximum(since[numbers], opens)[moving]
        return since, latest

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
            layout=self.layout.with_format(Format(day_first=self.clock.day_first)),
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
        since, latest = (np.append(own, np.full(len(new), -np.inf)) for own in (self.since, self.latest))
        return replace(self, ids=ids, names=names, since=since, latest=latest)

    def _require_within_window(self, new: Columns, early: np.ndarray, cells: Cells) -> None:
        if early.any():
            series, time = new["series"][early][0], self.layout.time_column
            cells.fail(
                cells.find(time[0]) or " ".join(time),
                early,
                f"{{}} is earlier than the rows that can still be changed, which begin at "
                f"{self.place(series, self.since[series])}. Leave out what was given before, or make the streams again "
                "from the whole history, with a longer window.",
            )
