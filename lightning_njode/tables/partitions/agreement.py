"""A folder's files are one table, so they must agree in their columns, decimal mark and order of day and month."""

import logging
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from lightning_njode.core import InputError, require
from lightning_njode.tables.cells import Cells, among, header_of, is_text, listing, normal
from lightning_njode.tables.files.parts import NUMBER
from lightning_njode.tables.layout import Layout
from lightning_njode.tables.parsing.dates import day_order
from lightning_njode.tables.parsing.numbers import decimal_votes

log = logging.getLogger(__name__)

_SAMPLE = 2000  # rows of a piece that are looked at


class Columns:
    """Those of the pieces so far, under one name and one type each."""

    def __init__(self, layout: Layout) -> None:
        self.schema, self._layout, self._first = pa.schema([]), layout, ""
        self.numbers_as_text: list[
            str
        ] = []  # the files whose typed numbers share a column with another's text

    def add(self, piece: pa.Table, name: str) -> pa.Table:
        """The piece of the file `name`, with its headers spelt as the first file's."""
        renamed = {header_of(own, piece.column_names, name): own for own in self.schema.names}
        piece = piece.rename_columns(
            [own if own in self.schema.names else renamed.get(own, own) for own in piece.column_names]
        )
        if self._first:
            self._require_same(piece.column_names, name)
        fields = {own.name: own for own in self.schema}
        for own in piece.schema:
            fields[own.name] = self._unified(fields.get(own.name, own), own, name)
        self.schema, self._first = pa.schema(fields.values()), self._first or name
        return piece

    def joined(self, pieces: list[pa.Table]) -> pa.Table:
        """Where one file has text and another has numbers or dates, all are text."""
        alike = [piece.cast(pa.schema(map(self._common, piece.schema))) for piece in pieces]
        return pa.concat_tables(alike, promote_options="permissive")

    def _common(self, own: pa.Field) -> pa.Field:
        common = self.schema.field(own.name) if own.name in self.schema.names else own
        return common if common.type == pa.large_string() else own

    def _require_same(self, names: list[str], name: str) -> None:
        layout, known = self._layout, self.schema.names
        if not all(among(time, names) for time in layout.time_column):  # each date may have a column
            return
        for column in sorted(set(names) ^ set(known)):
            if not layout.value_columns or among(column, layout.named_columns):
                lacking, having, headers = (
                    (self._first, name, known) if column in names else (name, self._first, names)
                )
                raise InputError(
                    f"{lacking} has no column {column!r}, but {having} has. Its columns are "
                    f"{listing(own for own in headers if own != NUMBER)}. Give all files the same columns, though "
                    "some may be empty."
                )

    def _unified(self, earlier: pa.Field, own: pa.Field, name: str) -> pa.Field:
        try:
            return pa.unify_schemas(
                [pa.schema([earlier]), pa.schema([own])], promote_options="permissive"
            ).field(0)
        except pa.ArrowException as error:
            typed = [
                kind for kind in (earlier.type, own.type) if kind not in (pa.string(), pa.large_string())
            ]
            require(len(typed) == 1, f"{name} differs from the files before it ({error}). Export all alike.")
            if pa.types.is_floating(typed[0]):
                self.numbers_as_text.append(name if typed[0] == own.type else self._first)
            return pa.field(own.name, pa.large_string())


@dataclass
class Spellings:
    """What the text files so far have shown. Each dictionary holds, for each choice, the first file that shows it.

    A file that leaves a choice open takes the others', unless something in it speaks against that.
    """

    layout: Layout
    of_cells: dict[str, Any] = field(default_factory=dict)  # the fields of `Cells` that pieces do not carry
    marks: dict[str, tuple[str, str | None]] = field(default_factory=dict)  # with that file's separator
    open_marks: dict[str | None, str] = field(default_factory=dict)  # by separator
    orders: dict[bool | None, str] = field(default_factory=dict)  # whether the day is first
    open_orders: dict[bool | None, str] = field(
        default_factory=dict
    )  # by the order in which the dates lie closer

    def add(self, cells: Cells) -> None:
        layout, name = self.layout, cells.source
        hidden = cells.errors_hidden or self.of_cells.get("errors_hidden", False)
        self.of_cells = {"separator": cells.separator, "skipped": cells.skipped, "errors_hidden": hidden}
        sample = Cells(cells.frame[:: len(cells) // _SAMPLE + 1], name, cells.separator, typed=cells.typed)
        keys = {*map(normal, layout.id_column + layout.time_column)}
        used = [own for own in sample.headers if not layout.value_columns or among(own, layout.named_columns)]
        if layout.format.decimal is None:
            self._add_mark(sample, [own for own in used if normal(own) not in keys and is_text(sample[own])])
        time = cells.find(layout.time_column[0])
        if not time or not is_text(cells[time]) or layout.format.time_format:
            return
        if layout.format.day_first is None and (found := day_order(sample[time])) is not None:
            order, shown = found
            (self.orders if shown else self.open_orders).setdefault(order, name)

    def merge(self, other: "Spellings") -> None:
        for name in ("of_cells", "marks", "open_marks", "orders", "open_orders"):
            setattr(self, name, getattr(other, name) | getattr(self, name))

    def settled(self, numbers_as_text: list[str]) -> dict[str, Any]:
        """The fields of `Cells` for any part of the folder."""
        marks = {mark: name for mark, (name, _) in self.marks.items()}
        if numbers_as_text and "," in (self.layout.format.decimal, *marks):
            marks = {",": "its other files", ".": numbers_as_text[0]} | marks
        if len(marks) > 1:
            (mark, first), (other, name) = marks.items()
            raise InputError(
                f"{name} has the decimal mark {other!r}, but {first} has {mark!r}. Export all alike."
            )
        for separator, name in self.open_marks.items():
            for mark, (first, theirs) in self.marks.items():
                require(
                    separator == theirs or (separator != ";" and mark == "."),
                    f"{name} is spelt unlike {first}, and its numbers such as 1.880 could hold decimals or thousands. "
                    "Export all alike, or set format.decimal.",
                )
        if ";" in self.open_marks:  # such a file is refused on its own, unless another settles the mark
            self.of_cells["separator"] = ";"
        return self.of_cells | {"decimal": next(iter(marks), None), "day_first": self._day_first()}

    def _add_mark(self, sample: Cells, columns: list[str]) -> None:
        votes, doubtful = decimal_votes(sample, columns)
        if any(votes.values()):
            self.marks.setdefault(max(votes, key=votes.__getitem__), (sample.source, sample.separator))
        elif doubtful is not None:
            self.open_marks.setdefault(sample.separator, sample.source)

    def _day_first(self) -> bool | None:
        if not self.orders:
            return None
        order, first = next(iter(self.orders.items()))
        said = f"{first} has the {'day' if order else 'month'} first"
        if (other := self.orders.get(not order) or self.open_orders.get(not order)) is not None:
            raise InputError(
                f"{other} seems to have the {'month' if order else 'day'} first, but {said}. Export all alike. If they "
                "are, set format.day_first."
            )
        for name in list(self.open_orders.values())[:1]:
            log.warning(
                f"The dates of {name} could have the day or the month first, and {said}. So all are read so."
            )
        return order
