"""A table that has been read: its series, and what is needed to label results as the table was."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lightning_njode.core import Ragged, SeriesSet
from lightning_njode.tables.cells import taken
from lightning_njode.tables.clock import Clock
from lightning_njode.tables.files.parts import row_name
from lightning_njode.tables.layout import Layout


@dataclass(frozen=True)
class Sources:
    """The rows that the measurements come from."""

    numbers: pd.Index  # of each row, as messages count them
    stamps: np.ndarray  # of each row
    measuring: dict[str, np.ndarray]  # by channel, an index of the rows that have a value
    origins: Sequence[str] = ()  # as in `Cells`

    def name(self, number: int | None) -> str:
        """What messages call the row with this number."""
        return "None" if number is None else row_name(number, self.origins)


@dataclass(frozen=True)
class Table:
    """A parsed table. Its layout is settled, and its series are sorted by id."""

    series: SeriesSet
    layout: Layout
    source: str
    ids: pd.DataFrame  # with a further column if dosing records give an id several series
    names: list[tuple[str, ...]]  # each series' id as text, without that column
    clock: Clock
    context_names: list[str]  # `column` or, for each category, `column=level`
    known_names: list[str]  # likewise
    people: np.ndarray  # the same number for the occasions of one person
    starts: np.ndarray  # the time of each series' first row in the file, which a run-in comes before
    sources: Sources

    @property
    def control_names(self) -> list[str]:
        return self.layout.control_names

    @property
    def dose_names(self) -> list[str]:
        return self.layout.dose_names + self.layout.event_names

    @property
    def variable_names(self) -> dict[str, list[str]]:
        """By column of a `Batch`."""
        return {
            "values": self.layout.channels or [],
            "control": self.control_names,
            "dose": self.dose_names,
            "context": self.context_names,
            "known": self.known_names,
        }

    def label_rows(self, series: np.ndarray, times: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(self.label_columns(series, times), copy=False)

    def label_columns(self, series: np.ndarray, times: np.ndarray) -> dict[str, Any]:
        name = " ".join(self.layout.time_column)
        ids = {
            f"{own}_key" if own == name else own: taken(column, series) for own, column in self.ids.items()
        }
        return ids | {name: self.clock.to_stamps(times)}

    def source_row(self, stamp: int, channel: int) -> int | None:
        """The number of the first row that gave the value at `series.history.columns["values"][stamp, channel]`."""
        sources = self.sources
        rows = np.arange(len(sources.stamps))[sources.measuring[(self.layout.channels or [])[channel]]]
        rows = rows[sources.stamps[rows] == stamp]
        return int(sources.numbers[rows[0]]) if len(rows) else None

    def until(self, time: float) -> "Table":
        """As it stood then: without later rows, or the series that begin later."""
        data = self.series
        kept, series = (data.column("times") <= time).numpy(), data.history.series().numpy()
        begun, numbers = np.unique(series[kept], return_inverse=True)
        history = Ragged.of(
            numbers, len(begun), **{name: data.column(name)[kept] for name in data.history.columns}
        )
        static = {name: column[begun] for name, column in data.static.items() if name != "ids"}
        stamps = np.where(kept, kept.cumsum() - 1, -1)[self.sources.stamps]
        return replace(
            self,
            series=SeriesSet(history, static),
            ids=self.ids.iloc[begun].reset_index(drop=True),
            names=[self.names[i] for i in begun],
            people=np.unique(self.people[begun], return_inverse=True)[1],
            starts=self.starts[begun],
            sources=replace(self.sources, stamps=stamps),
        )

    def without(self, channels: list[str]) -> "Table":
        names, history = self.layout.channels or [], self.series.history
        kept = [i for i, name in enumerate(names) if name not in channels]
        columns = history.columns | {
            name: history.columns[name][:, kept]
            for name in ("values", "mask", "censored")
            if name in history.columns
        }
        series = replace(self.series, history=replace(history, columns=columns))
        return replace(self, series=series, layout=replace(self.layout, channels=[names[i] for i in kept]))
