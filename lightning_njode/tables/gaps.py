"""The gaps of a table, and the table with them filled."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lightning_njode.core import require
from lightning_njode.tables.cells import Cells, as_text, column_name, is_text
from lightning_njode.tables.columns.flags import words_of
from lightning_njode.tables.columns.variables import read_variables
from lightning_njode.tables.columns.wide import with_dates_stacked
from lightning_njode.tables.donors import donors_of
from lightning_njode.tables.layout import Layout
from lightning_njode.tables.parsing.numbers import Numbers
from lightning_njode.tables.parsing.spans import Span
from lightning_njode.tables.queries import Queries, known_at, read_queries, require_room
from lightning_njode.tables.read import cells_of, records_of
from lightning_njode.tables.table import Table


def rows_with_gaps(table: Table, channels: np.ndarray) -> Queries:
    """The times of the table's own rows at which one of the `channels` [D] bool has no value."""
    data = table.series
    empty = (~data.column("mask").numpy() & channels).any(1)
    if table.layout.total_per is None:  # not the doses that a record only implies
        empty &= np.bincount(table.sources.stamps, minlength=len(empty)) > 0
    return Queries(table, data.history.series().numpy()[empty], data.column("times").numpy()[empty])


def grid_through(table: Table, step: Any) -> Queries:
    """Times `step` apart, from each series' first row to its last."""
    clock, first = table.clock, table.starts
    span = Span.read("step", step, clock)
    last = table.series.column("times").numpy()[table.series.history.lengths.cumsum(0).numpy() - 1]
    count = (
        int(1.25 * (last - first).max() / span.longest) + 2
    )  # calendar steps can be shorter than the longest
    require_room(count * len(first) * len(table.layout.amounts), "Lengthen the step.")
    month_ends = np.zeros(len(first), bool)
    if clock.dates:
        month_ends = pd.DatetimeIndex(clock.to_wall(first)).is_month_end
        month_ends &= pd.DatetimeIndex(clock.to_wall(last)).is_month_end
    times = np.c_[first, span.after(first, np.arange(1, count), clock, month_ends)]
    series, position = np.nonzero(times <= last[:, None] + 1e-9 * span.longest)
    times = _snapped(table, series, times[series, position], 1e-9 * span.longest)
    return Queries(table, series, times, known_at(table, times, {}))


def _snapped(table: Table, series: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
    """Three steps of 0.1 are the row at 0.3, whatever the rounding."""
    stamps = table.series.column("times").numpy()
    rows = pd.DataFrame({"series": table.series.history.series().numpy(), "at": stamps, "row": stamps})
    asked = pd.DataFrame({"series": series, "at": times}).sort_values("at")
    found = pd.merge_asof(
        asked, rows.sort_values("at"), on="at", by="series", direction="nearest", tolerance=tolerance
    )
    return found["row"].fillna(found["at"]).to_numpy()[np.argsort(asked.index)]


@dataclass(frozen=True)
class Blanks:
    """The cells of a user's table that have no value, or a code for none.

    Attributes:
        places: For each, its `row` and `column` among the `cells`, and its `series`, time `at` and `variable`.
        columns: The headers of all value columns that are filled.
        table: As it was read.
    """

    cells: Cells
    numbers: Numbers
    places: pd.DataFrame
    columns: list[str]
    table: Table

    @classmethod
    def read(cls, source: Any, layout: Layout, table: Table, channels: list[str]) -> "Blanks":
        """`table` is `source`, as read with `layout` and then screened."""
        require(
            layout.total_per is None,
            "With total_per, the table's rows are not the periods that the model fills. Leave out `filled`.",
        )
        cells = cells_of(source, layout, "table", every_column=True)
        variables = read_variables(*records_of(cells, layout))
        data, sources, parts = table.series, table.sources, []
        owners, times, believed = (
            part.numpy() for part in (data.history.series(), *map(data.column, ("times", "mask")))
        )
        for name in channels:
            column, rows = variables.place(name)
            values, given = variables.numbers.attempt(column)[0], np.zeros(len(sources.stamps), bool)
            given[sources.measuring[name]] = True
            wrong = given & ~believed[sources.stamps, (layout.channels or []).index(name)]
            empty = ~given & (np.isnan(values) | variables.numbers.is_code(values))
            chosen = np.arange(len(given))[rows]
            chosen = chosen[((wrong | empty) & ~sources.numbers.isin(variables.cells.facts))[chosen]]
            stamps, header = sources.stamps[chosen], variables.cells.require(column)
            place = {
                "row": sources.numbers[chosen],
                "column": header,
                "series": owners[stamps],
                "at": times[stamps],
            }
            parts.append(pd.DataFrame(place).assign(variable=name))
        places, numbers = pd.concat(parts, ignore_index=True), variables.numbers
        columns = list(dict.fromkeys(variables.cells.require(variables.place(name)[0]) for name in channels))
        if variables.cells.stacked:
            places, columns = _under_dates(cells, variables.cells, table, channels)
        return cls(
            cells, Numbers(cells, columns, numbers.decimal, layout.missing_values), places, columns, table
        )

    def filled(
        self, source: Any, values: np.ndarray, generator: np.random.Generator | None = None
    ) -> pd.DataFrame:
        """The table with `values` in the `places`, and a column `<name>_filled` for each that marks them.

        The context is filled too, and with a `generator` at random.
        """
        layout = self.table.layout
        if in_pandas := isinstance(source, pd.Series | pd.DataFrame):
            frame = (
                source.copy()
                if isinstance(source, pd.DataFrame)
                else source.to_frame(source.name or self.columns[0])
            )
            rows = self.cells.frame.index.to_numpy()
        else:
            frame, rows = self._parsed(layout), np.arange(len(self.cells))
        marks = {}
        for header in self.columns:
            require(
                not self.cells.find(f"{header}_filled"),
                f"{self.cells.source} already has a column '{header}_filled'. Rename or remove it.",
            )
            own = (self.places["column"] == header).to_numpy()
            chosen = rows[self.cells.frame.index.get_indexer(self.places["row"][own])]
            position = list(map(column_name, frame.columns)).index(header)
            column = frame.iloc[:, position] if in_pandas else self._as_numbers(header)
            if own.any():
                kind = float if pd.api.types.is_numeric_dtype(column) and column.dtype.kind != "b" else object
                column = column.to_numpy(kind, copy=True, na_value=np.nan)
                column[chosen] = self._spelt(header, column, rows, values[own])
            frame.isetitem(position, getattr(column, "array", column))
            marks[f"{header}_filled"] = np.bincount(chosen, minlength=len(frame)) > 0
        for header, (chosen, donors) in self._context_cells(generator).items():
            position = list(map(column_name, frame.columns)).index(header)
            taken = np.arange(len(frame))
            taken[rows[chosen]] = rows[donors]
            frame.isetitem(position, frame.iloc[:, position].array.take(taken))
            marks[f"{header}_filled"] = taken != np.arange(len(frame))
        return pd.concat([frame, pd.DataFrame(marks, index=frame.index)], axis=1)

    def _spelt(self, header: str, column: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """In a column of yes and no, as its own cells are."""
        cells = self.cells[header].astype(str)
        words = words_of(as_text(self.cells[header]), self.table.layout)
        spelling = {float(number): column[rows[(cells == word).argmax()]] for word, number in words.items()}
        return np.array([spelling.get(value, value) for value in values], object) if spelling else values

    def _context_cells(
        self, generator: np.random.Generator | None
    ) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each context column that has empty cells: their places among the `cells`, and those that they copy."""
        layout, found = self.table.layout, {}
        places = self.cells.frame.index.get_indexer(self.table.sources.numbers)
        for name in layout.context_columns:
            if (header := self.cells.find(name)) and not self.cells.find(f"{header}_filled"):
                numbers, text = (
                    Numbers(self.cells, [header], ".", layout.missing_values),
                    as_text(self.cells[header]),
                )
                number = numbers.attempt(header)[0]
                empty = (numbers.missing(text) & (text.str.lower() != "none").to_numpy()) | (
                    numbers.is_code(number) & (number != 0)
                )
                donors = donors_of(self.table, name, empty[places], generator)
                if (chosen := empty[places] & (donors >= 0)).any():
                    found[header] = places[chosen], places[donors[chosen]]
        return found

    def _parsed(self, layout: Layout) -> pd.DataFrame:
        """A file's cells, with numbers in the columns that the model reads as such. Ids and the rest stay text."""
        frame = self.cells.frame.reset_index(drop=True)
        numeric = [name for name in layout.other_columns if name not in (layout.levels or ())]
        for header in filter(None, map(self.cells.find, numeric + layout.time_column * (not layout.dates))):
            column = self._as_numbers(header)
            whole = is_text(frame[header]) and frame[header].str.fullmatch(r"-?\d{1,15}").all()
            frame[header] = (column.astype(np.int64) if whole else column).array
        return frame

    def _as_numbers(self, header: str) -> pd.Series:
        """Limits such as `<0.5`, and other text, stay as they are."""
        column = self.cells[header]
        if not is_text(column):
            return column
        (values, text), sides = self.numbers.attempt(header), self.numbers.sides(header)
        kept = text if sides is None else text | (sides != 0)
        return pd.Series(np.where(kept, column.to_numpy(object), values) if kept.any() else values)


def _under_dates(
    cells: Cells, stacked: Cells, table: Table, channels: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """The places and columns of a table with a column for each date, whose empty cells have no row in `table`.

    With each such cell holding its column's position, stacking them again tells where each one lies.
    """
    layout, headers = table.layout, list(cells.frame)
    dated = [name for name in headers if not stacked.find(name)]
    numbered = cells.frame.loc[stacked.frame.index.unique()].assign(
        **{name: headers.index(name) for name in dated}
    )
    records = with_dates_stacked(replace(cells, frame=numbered), layout.time_column[0], layout.value_columns)
    _, series, times, _ = read_queries(table, records.frame.reset_index(drop=True))
    data, parts = table.series, []
    stamps = pd.MultiIndex.from_arrays([data.history.series().numpy(), data.column("times").numpy()])
    found = stamps.get_indexer(pd.MultiIndex.from_arrays([series, times]))
    for name in filter(records.find, channels):
        measured = data.column("mask").numpy()[found, (layout.channels or []).index(name)] & (found >= 0)
        empty = ~measured & records[name].notna().to_numpy()
        columns = np.array(headers, object)[records[name][empty].to_numpy(int)]
        place = {
            "row": records.frame.index[empty],
            "column": columns,
            "series": series[empty],
            "at": times[empty],
        }
        parts.append(pd.DataFrame(place).assign(variable=name))
    require(
        parts, f"{cells.source} has a column for each date and a row for each variable. Give queries instead."
    )
    return pd.concat(parts, ignore_index=True), dated
