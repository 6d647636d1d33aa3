"""The cells of delimited text."""

import csv
import io
import logging
import re
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from lightning_njode.core import InputError, require
from lightning_njode.tables.cells import TEXT, Cells, NoRows, among, looks_numeric, require_rows
from lightning_njode.tables.files.headers import TITLE_ROWS, Expected, header_names, under_header

log = logging.getLogger(__name__)

_SEPARATORS = ",;\t| "
FENCE = re.compile(rb"(?m)^(?:```|~~~)\w*[ \t]*(?=\r|$)")


class _Header(NamedTuple):
    skipped: int  # lines above it
    end: int  # in bytes
    separator: str
    names: list[str]
    top: list[list[str]]  # its cells, after those of the lines above it


def from_text(text: bytes, expected: Expected, source: str, rows_before: int = 0) -> Cells:
    """`rows_before` is added to the rows' numbers, if the text is a later piece of a file."""
    if not text or text.isspace():
        raise NoRows(f"{source} is empty.")
    header = find_header(text, expected, source)
    if FENCE.search(text, 0, header.end):
        log.info(f"{source}: the Markdown fence around the table is skipped.")
        closing = FENCE.search(text, header.end)
        text = text[: closing.start()] if closing and not FENCE.search(text, closing.end()) else text
    start, separator, names = header.end, header.separator, [str(i) for i in range(len(header.names))]
    if separator == " ":
        text, start = re.sub(rb"(?m)^ | (?=\r|$)", b"", re.sub(rb"[ \t]+", b" ", text[start:])), 0
    require_rows(len(text) > start, source)
    try:
        if text.count(b'"', start) % 2 or (
            separator != " " and text.find(f'{separator} "'.encode(), start) >= 0
        ):
            raise pa.ArrowInvalid("quotes that only the slower reader handles")
        body = arrow_csv.read_csv(
            pa.py_buffer(text)[start:],
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=True, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        ).to_pandas(types_mapper=lambda _: TEXT)
    except pa.ArrowInvalid:
        body = _read_uneven(text[start:].decode(), header, header.skipped + rows_before + 2, source)
    body = pd.DataFrame({name: column.str.strip() for name, column in body.items()})
    joined, levels = header_names(header.top, body, expected, source)
    body.index += rows_before
    return replace(under_header(body.iloc[levels:], joined, header.skipped, source), separator=separator)


def find_header(text: bytes, expected: Expected, source: str) -> _Header:
    lines = text[:1_000_000].splitlines(keepends=True)
    # Comments and empty lines at the top may be any number, and the last of them may be the header.
    first = next((i for i, line in enumerate(lines) if line.strip() and not line.startswith(b"#")), 0)
    lines = lines[: first + TITLE_ROWS]
    decoded, candidates = [line[:100_000].decode(errors="replace") for line in lines], []
    spaced = [" ".join(line.removeprefix("# ").split()) for line in decoded]
    for number, separator in product(range(max(first - TITLE_ROWS, 0), len(lines)), _SEPARATORS):
        following = spaced[number : number + 1] if separator == " " else decoded[number : number + 10]
        reader = csv.reader(following, delimiter=separator, skipinitialspace=True)
        with suppress(csv.Error):
            row = next(reader)  # a quoted name may span lines
            end = sum(map(len, lines[: number + reader.line_num]))
            keys, named = expected.fit(row)
            # Prose has spaces too, so they only count as the separator if nothing else will do.
            rank = keys, named > 1 and separator != " ", separator != " " or number == 0, named, len(row)
            candidates.append((rank, _Header(number, end, separator, expected.names(row), [row])))
    require(candidates, f"{source} is not a text table. Give a CSV, TSV, Excel or Parquet file.")
    best = max(candidates, key=lambda candidate: candidate[0])[1]
    if expected.lacking(best.names) and not expected.fit(best.names)[0]:
        require(
            sum(not re.search(r"[^\W\d]{2}", name) and looks_numeric(name) for name in best.names)
            <= len(best.names) / 2,
            f"{source} is no table with a header, since no row names the columns. Convert it to one, with a row for "
            "each id and time.",
        )
    expected.check(best.names, source)
    above = (spaced if best.separator == " " else decoded)[max(best.skipped - TITLE_ROWS, 0) : best.skipped]
    with suppress(csv.Error):
        rows = [next(csv.reader([line], delimiter=best.separator, skipinitialspace=True)) for line in above]
        return best._replace(top=rows + best.top)
    return best


def _read_uneven(body: str, header: _Header, first: int, source: str) -> pd.DataFrame:
    """Spreadsheets leave out trailing empty cells, so short rows are filled. Long rows are an error."""
    separator, width = header.separator, len(header.names)
    dosing = any(among(name, header.names) for name in ("AMT", "EVID", "MDV"))
    remark = re.compile(r"[#@;]|C$|C\s" if dosing else r"#$|#\s")
    rows, short, remarks = [], [], 0
    reader = csv.reader(
        io.StringIO(body, newline=""), delimiter=separator, skipinitialspace=True, strict=True
    )
    try:
        for number, row in enumerate(reader, first):
            if row and len(row) != width and remark.match(row[0]):
                row, remarks = [], remarks + 1
            if "".join(row[width:]).strip() or (separator == " " and 0 < len(row) < width):
                cure = (
                    "Write . in empty cells, and put quotes around cells with spaces."
                    if separator == " "
                    else f"Put quotes around cells that contain {separator!r}."
                )
                raise InputError(
                    f"{source}, row {number}: {len(row)} cells under a header of {width}. {cure}"
                )
            if len(row) < width and "".join(row).strip():
                short.append(number)
            rows.append(row[:width] + [""] * (width - len(row)))
    except csv.Error as error:
        raise InputError(
            f"{source}, row {first + len(rows)}: {error}. Close or double the quotation mark."
        ) from error
    if remarks:
        log.info(f"{source}: {remarks:,} lines are comments, and are left out.")
    if short:
        log.warning(
            f"{source}: {len(short)} rows, from row {short[0]}, end early. Their last cells count as empty."
        )
    return pd.DataFrame(rows, dtype=TEXT)
