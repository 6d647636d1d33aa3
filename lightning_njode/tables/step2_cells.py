"""A table's cells before they are interpreted, from a DataFrame, Parquet or delimited text."""

import csv
import io
import logging
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from lightning_njode.core import InputError, require, suggestion
from lightning_njode.tables.step1_text import read_bytes, to_utf8

log = logging.getLogger(__name__)

_SEPARATORS = ",;\t|"
_TITLE_ROWS = 100


def normal(name: object) -> str:
    """Names match whatever their case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("_", " ").casefold().split())


@dataclass(frozen=True)
class Cells:
    """Columns by header. Text is trimmed, and the index holds the row numbers that a user would see."""

    frame: pd.DataFrame
    source: str
    separator: str | None = None

    def find(self, name: str) -> str | None:
        if list(self.frame).count(name) == 1:
            return name
        matches = [header for header in self.frame if normal(header) == normal(name)]
        require(
            len(matches) < 2, f"{self.source} has {len(matches)} columns named {name!r}. Rename all but one."
        )
        return matches[0] if matches else None

    def __getitem__(self, name: str) -> pd.Series:
        header = self.find(name)
        if header is None:
            raise _no_column(self.source, name, list(self.frame))
        return self.frame[header]

    def fail(self, column: str, wrong: Any, problem: str) -> NoReturn:
        """Refuse the first row for which `wrong` is true. `{}` in `problem` stands for the cell."""
        rows = np.flatnonzero(wrong)
        cell = self[column].iloc[rows[0]]
        more = f" {len(rows) - 1:,} more rows are like it." if len(rows) > 1 else ""
        place = f"{self.source}, row {self.frame.index[rows[0]]}, column {column!r}"
        raise InputError(f"{place}: {problem.replace('{}', repr(str(cell)[:60]))}{more}")

    def without_blank_rows(self) -> "Cells":
        filled = np.zeros(len(self.frame), bool)
        for _, column in self.frame.items():
            filled |= ~blank(column)
        require(filled.any(), f"{self.source} has no rows of data.")
        return self if filled.all() else replace(self, frame=self.frame[filled])


def blank(column: pd.Series) -> np.ndarray:
    return (column.isna() | (column == "") if is_text(column) else column.isna()).to_numpy(bool)


def is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.StringDtype)


def read_cells(table: Any, keys: Sequence[str], encoding: str | None, role: str = "DataFrame") -> Cells:
    """`keys` are columns that the header must have, which tells it from title rows."""
    if isinstance(table, pd.DataFrame):
        return _from_frame(table, f"The {role}")
    require(isinstance(table, str | Path), f"A table is a path or a DataFrame; got {type(table).__name__}.")
    source, raw = str(table), read_bytes(Path(table).expanduser())
    if raw.startswith(b"PAR1") and not raw[4:5].isalnum():
        try:
            return _from_frame(pd.read_parquet(pa.BufferReader(raw)), source)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{source} is not a whole Parquet file ({error}). Export it again.") from error
    return _from_text(to_utf8(raw, encoding, source), keys, source)


def _from_frame(frame: pd.DataFrame, source: str) -> Cells:
    """Rows are numbered by position from 0, as `iloc` takes them."""
    named = [name for name in frame.index.names if name is not None and name not in frame]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    columns = []
    for _, column in frame.items():
        column = (
            column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column
        ).infer_objects()
        textual = column.dtype == object or pd.api.types.is_string_dtype(column)
        columns.append(column.astype("str").str.strip() if textual else column)
    require(columns, f"{source} has no columns.")
    return Cells(
        pd.concat(columns, axis=1).rename(columns=lambda name: str(name).strip()), source
    ).without_blank_rows()


def _from_text(text: bytes, keys: Sequence[str], source: str) -> Cells:
    require(text.strip(), f"{source} is empty.")
    skipped, start, separator, header = _find_header(text, keys, source)
    body, names = pa.py_buffer(text)[start:], [str(i) for i in range(len(header))]
    require(len(body), f"{source} has no rows of data.")
    try:
        if text.count(b'"', start) % 2 or text.find(f'{separator} "'.encode(), start) >= 0:
            raise pa.ArrowInvalid("quotes that only the slower reader handles")
        frame = arrow_csv.read_csv(
            body,
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=True, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        ).to_pandas()
    except pa.ArrowInvalid:
        frame = _read_uneven(text[start:].decode(), separator, len(header), skipped + 2, source)
    frame = pd.DataFrame({name: column.str.strip() for name, column in frame.items()})
    frame.index += skipped + 2
    frame.columns = [name.strip() or f"column {i + 1}" for i, name in enumerate(header)]
    used = [bool(name.strip()) or not blank(frame.iloc[:, i]).all() for i, name in enumerate(header)]
    return Cells(frame.loc[:, used], source, separator).without_blank_rows()


class _Header(NamedTuple):
    skipped: int  # lines above it
    end: int  # in bytes
    separator: str
    names: list[str]


def _find_header(text: bytes, keys: Sequence[str], source: str) -> _Header:
    lines, wanted = text[:1_000_000].splitlines(keepends=True)[:_TITLE_ROWS], {normal(key) for key in keys}
    decoded, candidates = [line[:100_000].decode(errors="replace") for line in lines], []
    for number, separator in product(range(len(lines)), _SEPARATORS):
        reader = csv.reader(decoded[number : number + 10], delimiter=separator, skipinitialspace=True)
        with suppress(csv.Error):
            names = [
                re.sub(r"\s*[\r\n]\s*", " ", name) for name in next(reader)
            ]  # a quoted name may span lines
            candidates.append(
                _Header(number, sum(map(len, lines[: number + reader.line_num])), separator, names)
            )
    require(candidates, f"{source} is not a text table. Give a CSV, TSV or Parquet file.")
    # The most key columns win, then the most named cells, and then the earliest line.
    best = max(candidates, key=lambda c: (len(wanted & set(map(normal, c.names))), sum(map(bool, c.names))))
    for key in keys:
        if normal(key) not in map(normal, best.names):
            raise _no_column(source, key, [name.strip() for name in best.names if name.strip()])
    if best.skipped:
        log.info(f"{source}: the header is in row {best.skipped + 1}; the rows above it are skipped.")
    return best


def _read_uneven(body: str, separator: str, width: int, first: int, source: str) -> pd.DataFrame:
    """Spreadsheets leave out trailing empty cells, so short rows are filled. Long rows are an error."""
    rows, short = [], []
    reader = csv.reader(
        io.StringIO(body, newline=""), delimiter=separator, skipinitialspace=True, strict=True
    )
    try:
        for number, row in enumerate(reader, first):
            require(
                not "".join(row[width:]).strip(),
                f"{source}, row {number}: {len(row)} cells under a header of {width}. Put quotes around cells "
                f"that contain {separator!r}.",
            )
            if len(row) < width and "".join(row).strip():
                short.append(number)
            rows.append(row[:width] + [""] * (width - len(row)))
    except csv.Error as error:
        raise InputError(
            f"{source}, row {first + len(rows)}: {error}. Close or double the quotation mark."
        ) from error
    if short:
        log.warning(
            f"{source}: {len(short)} rows, from row {short[0]}, end early. Their last cells count as empty."
        )
    return pd.DataFrame(rows, dtype="str")


def _no_column(source: str, name: str, headers: list[str]) -> InputError:
    listed = ", ".join(header[:40] for header in headers[:30])
    hint = ' A list is written as "[first, second]".' if "," in name else suggestion(name, headers)
    return InputError(
        f"{source} has no column {name!r}.{hint} Its columns are {listed}. Add it, or correct the name."
    )
