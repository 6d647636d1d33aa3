"""The cells of one sheet of an Excel or OpenDocument workbook."""

import io
import logging
from dataclasses import replace
from datetime import date, timedelta
from itertools import product
from typing import Any
from xml.etree.ElementTree import ParseError
from zipfile import BadZipFile

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook
from xlrd import XLRDError

from lightning_njode.core import InputError, require
from lightning_njode.tables.cells import TEXT, Cells, fractions_in, is_text, listing, normal, require_rows
from lightning_njode.tables.files.headers import TITLE_ROWS, Expected, header_names, under_header
from lightning_njode.tables.files.sheet_xml import Place, unreported
from lightning_njode.tables.files.skipping import Skipping

log = logging.getLogger(__name__)


def from_workbook(
    raw: bytes, expected: Expected, sheet: str | int | None, skipping: Skipping, source: str, cure: str
) -> Cells:
    """Without `sheet`, the only one that has the expected columns. `cure` says how to choose among several."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = book.sheet_names if sheet is None else [_named(book.sheet_names, sheet, source)]
        sheets = {name: book.get_sheet_by_name(name) for name in names}
    except CalamineError as error:
        raise InputError(f"{source} cannot be read ({error}). Save it again, without a password.") from error
    headers = {}
    for name, content in sheets.items():
        if content.height:
            candidates = enumerate(_top(content, skipping))
            headers[name] = max(candidates, key=lambda numbered: expected.fit(numbered[1]), default=(0, []))
    require_rows(headers, source)
    fitting = [name for name, (_, row) in headers.items() if not expected.lacking(expected.names(row))]
    require(len(fitting) < 2, f"{source} has several sheets with these columns: {listing(fitting)}. {cure}")
    name = fitting[0] if fitting else max(headers, key=lambda name: expected.fit(headers[name][1]))
    source, (skipped, row) = f"{source}, sheet {name!r}", headers[name]
    expected.check(expected.names(row), source)
    rows = sheets[name].to_python(skip_empty_area=False)
    try:
        hidden = unreported(raw, name)
    except (ParseError, BadZipFile, LookupError, ValueError, StopIteration, XLRDError) as error:
        raise InputError(f"{source} cannot be read ({error}). Save it again.") from error
    _put_errors(rows, hidden.errors, source)
    left_out = skipping.among(rows, source) if skipping else {}
    copies = _fill_merged(rows, sheets[name].merged_cell_ranges or hidden.merged, skipped)
    for number in left_out:
        rows[int(number) - 1] = [""] * len(rows[0])
    require_rows(rows[skipped + 1 :], source)
    top = [list(map(_text, row)) for row in rows[: skipped + 1]]
    columns = list(zip(*rows[skipped + 1 :], strict=True))
    body = pd.DataFrame(dict(enumerate(map(_column, columns))))
    titles, levels = header_names(top, body, expected, source)
    return replace(
        under_header(body.iloc[levels:], titles, skipped, source),
        typed={titles[i]: _typed(column) for i, column in enumerate(columns) if is_text(body[i])},
        merged={titles[i]: numbers for i, numbers in copies.items()},
        skipped=left_out,
        errors_hidden=not hidden.complete,
    )


def _top(sheet: CalamineSheet, skipping: Skipping) -> list[list[str]]:
    """The rows that may be the header."""
    first = skipping.rows if isinstance(skipping.rows, int) else 0
    listed = () if isinstance(skipping.rows, int) else skipping.rows or ()
    rows = sheet.to_python(skip_empty_area=False, nrows=first + TITLE_ROWS)
    return [[] if i <= first or i in listed else list(map(_text, row)) for i, row in enumerate(rows, 1)]


def _put_errors(rows: list[list[Any]], errors: dict[Place, str], source: str) -> None:
    """As the text that a CSV file would hold. The sheet grows if formulas without a value lie beyond its values."""
    if not errors:
        return
    height, width = (max(place[axis] for place in errors) + 1 for axis in (0, 1))
    width = max(width, len(rows[0]))
    rows += [[] for _ in range(height - len(rows))]
    for row in rows:
        row += [""] * (width - len(row))
    for (i, j), text in errors.items():
        rows[i][j] = text
    if absent := sum(text == "#N/A" for text in errors.values()):
        log.info(f"{source}: {absent:,} cells hold #N/A, and count as empty.")


def _fill_merged(
    rows: list[list[Any]], ranges: list[tuple[Place, Place]], header: int
) -> dict[int, list[int]]:
    """Copy each merged cell under the header to all its places, and return their row numbers by column.

    Text is only copied downwards, since text that spans columns is a note or a label.
    """
    copies: dict[int, list[int]] = {}
    for (top, left), (bottom, right) in ranges:
        if not (header < top < len(rows) and left < len(rows[0])):
            continue
        value = rows[top][left]
        columns = range(left, min(left if isinstance(value, str) else right, len(rows[0]) - 1) + 1)
        for i, j in product(range(top, min(bottom + 1, len(rows))), columns):
            if (i, j) != (top, left):
                rows[i][j] = value
                copies.setdefault(j, []).append(i + 1)
    return copies


def _typed(cells: tuple[Any, ...]) -> frozenset[str]:
    return fractions_in(cells) | {str(cell) for cell in cells if type(cell) is date}


def _named(names: list[str], sheet: str | int, source: str) -> str:
    known = {str(i): name for i, name in enumerate(names, 1)} | {normal(name): name for name in names}
    require(
        normal(sheet) in known,
        f"{source} has no sheet {sheet!r}. Set format.sheet to one of {listing(names)}.",
    )
    return known[normal(sheet)]


def _column(cells: tuple[Any, ...]) -> pd.Series:
    if all(type(cell) in (int, float) or cell == "" for cell in cells):
        numbers = pd.Series([np.nan if cell == "" else cell for cell in cells], dtype=float)
        return (
            numbers.astype("Int64")
            if (numbers.fillna(0).abs() % 1 == 0).all() and numbers.abs().max() < 2**53
            else numbers
        )
    return pd.Series(map(_text, cells), dtype=TEXT)


def _text(cell: Any) -> str:
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()
