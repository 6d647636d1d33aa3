"""A table's cells before they are interpreted, and the errors that point at one."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property, lru_cache
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lightning_njode.core import InputError, require, suggestion

MISSING = ("na", "n/a", "#n/a", "nan", "null", "none", "<na>", ".", "..", "...", "\u2026", ":")
NO_VALUE = "(no stored value)"  # follows a workbook's formula that was saved without its result
# What a spreadsheet shows where a formula failed.
ERROR = rf"#(?:REF!|DIV/0!|VALUE!|NAME\?|NUM!|NULL!|SPILL!|CALC!|ERROR!)|Err:\d+|=.* {re.escape(NO_VALUE)}"
# Text that Arrow holds and whose comparisons give plain booleans, which pandas 2.2 spells in its own way.
TEXT = (
    pd.StringDtype("pyarrow_numpy")
    if pd.__version__.startswith("2.2.")
    else pd.StringDtype("pyarrow", na_value=np.nan)
)


class NoRows(InputError):
    """A table without rows of data. In a folder or a nightly update, that is a quiet day and no fault."""


def normal(name: object) -> str:
    """Names match whatever their case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("_", " ").casefold().split())


def among(name: str, names: Iterable[str]) -> bool:
    return normal(name) in map(normal, names)


def header_of(name: str, headers: Sequence[str], source: str) -> str | None:
    """The header that `name` means. An exact one wins over those that differ in case or spacing."""
    if headers.count(name) == 1:
        return name
    matches = [header for header in headers if normal(header) == normal(name)]
    require(len(matches) < 2, f"{source} has {len(matches)} columns named {name!r}. Rename all but one.")
    return matches[0] if matches else None


def require_rows(present: object, source: str) -> None:
    if not present:
        raise NoRows(f"{source} has no rows of data.")


def column_name(label: object) -> str:
    """The levels of a two-level column are joined: `("y", "mean")` is `y_mean`."""
    parts = label if isinstance(label, tuple) else (label,)
    return "_".join(filter(None, (str(part).strip() for part in parts)))


def listing(names: Iterable[object], most: int = 30) -> str:
    shown = [str(name)[:40] for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


@dataclass(frozen=True)
class Cells:
    """Columns by header. Text is trimmed and never null, and the index holds the row numbers that a user sees.

    Attributes:
        stacked: The time and value columns that were made from one column for each date.
        typed: By text column, the cells that the source held as numbers or dates, whatever the text's spelling.
        merged: By column, the rows that only repeat the merged cell above or beside them.
        skipped: The checksums of the rows that `format.skip_rows` left out, by row number.
        origins: The files or partitions that the rows of a `Part` come from.
        decimal: With `day_first`, what a folder's files have shown, which these rows alone may not.
        errors_hidden: Whether the file's format gives a failed formula as an empty cell.
        facts: The numbers of the rows that had no time, and only give their series' context or outcome.
    """

    frame: pd.DataFrame
    source: str
    separator: str | None = None
    stacked: tuple[str, ...] = ()
    typed: Mapping[str, frozenset[str]] = field(default_factory=dict)
    merged: Mapping[str, list[int]] = field(default_factory=dict)
    skipped: Mapping[str, int] = field(default_factory=dict)
    origins: Sequence[str] = ()
    decimal: str | None = None
    day_first: bool | None = None
    errors_hidden: bool = False
    facts: Sequence[int] = ()

    def __len__(self) -> int:
        return len(self.frame)

    def find(self, name: str) -> str | None:
        return header_of(name, self.headers, self.source)

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self._columns:
            self._columns[name] = self.frame[self.require(name)]
        return self._columns[name]

    @cached_property
    def _columns(self) -> dict[str, pd.Series]:
        """pandas makes a column anew each time, which adds up for a small table."""
        return {}

    @cached_property
    def headers(self) -> list[str]:
        return list(self.frame.columns.array)

    def require(self, name: str) -> str:
        header = self.find(name)
        if header is None:
            raise no_column(self.source, name, list(self.frame))
        return header

    def fail(self, column: str, wrong: Any, problem: str) -> NoReturn:
        """Refuse the first row for which `wrong` is true. `{}` in `problem` stands for the cell."""
        rows = np.flatnonzero(wrong)
        cell = self[column].iloc[rows[0]]
        if column in self.stacked:
            column = self[self.stacked[0]].iloc[rows[0]]
        more = f" {len(rows) - 1:,} more rows are like it." if len(rows) > 1 else ""
        place = f"{self.source}, row {self.frame.index[rows[0]]}, column {column!r}"
        raise InputError(f"{place}: {problem.replace('{}', repr(str(cell)[:60]))}{more}")

    def refuse(self, column: str, wrong: Any, problem: str) -> None:
        """`fail`, if any row is wrong."""
        if np.count_nonzero(wrong):
            self.fail(column, wrong, problem)

    def refuse_errors(self, column: str, rows: Any = True) -> None:
        """`fail`, if one of the `rows` holds a spreadsheet's error."""
        if is_text(self[column]) and may_contain(self[column], "#=:"):
            cure = "Correct the formula and save the workbook in a spreadsheet program, or clear the cell."
            self.refuse(
                column, spells(self[column], ERROR) & rows, f"{{}} is a formula without a result. {cure}"
            )

    def unmerged(self, columns: Iterable[str]) -> "Cells":
        """With a merged cell in its first row only, for `columns` of amounts, which must count once."""
        cleared = {}
        for name in filter(self.merged.__contains__, filter(None, map(self.find, columns))):
            copies = self.frame.index.isin(self.merged[name])
            cleared[name] = self[name].mask(copies, "") if is_text(self[name]) else self[name].mask(copies)
        return replace(self, frame=self.frame.assign(**cleared)) if cleared else self

    def only(self, rows: np.ndarray) -> "Cells":
        require_rows(rows.any(), self.source)
        return self if rows.all() else replace(self, frame=self.frame[rows])

    def without_blank_rows(self) -> "Cells":
        filled = np.zeros(len(self), bool)
        for place, name in enumerate(self.headers):
            filled |= ~blank(self[name] if self.headers.count(name) == 1 else self.frame.iloc[:, place])
            if filled.all():
                break
        return self.only(filled)


def frame_of(columns: Mapping[str, Any], rows: int, copy: bool = False) -> pd.DataFrame:
    """`pd.DataFrame(columns)` for arrays. Making a header takes pandas as long as all else, so headers are kept."""
    frame = pd.DataFrame(dict(enumerate(columns.values())), pd.RangeIndex(rows), copy=copy)
    frame.columns = _header(*columns).view()
    return frame


def taken(column: pd.Series, rows: np.ndarray) -> Any:
    """As an array of the same type. Plain numbers are spared pandas' wrapper."""
    plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf"
    return np.asarray(column.values)[rows] if plain else column.array.take(rows)


@lru_cache(maxsize=16)
def _header(*names: str) -> pd.Index:
    return pd.Index(names)


def blank(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":
        return np.zeros(len(column), bool)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fmM":
        return np.isnan(np.asarray(column.values))
    return np.asarray(column.array == "" if is_text(column) else column.array.isna(), bool)


def is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.StringDtype)


def as_text(column: pd.Series) -> pd.Series:
    return column.astype(TEXT).fillna("")


def looks_numeric(cell: str) -> bool:
    """Whether it has digits and no letters, as numbers and most dates do."""
    return bool(re.fullmatch(r"[\W_]*\d[\W\d]*(?:[eE][-+]?\d+)?", cell))


def fractions_in(cells: Iterable[Any]) -> frozenset[str]:
    """As text, those of a mixed column's cells that are numbers with a decimal point."""
    spelt = (str(cell) for cell in cells if isinstance(cell, float | np.floating | Decimal))
    return frozenset(text for text in spelt if "." in text)


def may_contain(text: Any, characters: str) -> bool:
    """False only if no cell has any of the `characters`. It scans Arrow's bytes, far faster than cell by cell."""
    array = pa.array(text) if isinstance(text, pd.Series) else text
    for chunk in getattr(array, "chunks", [array]):
        raw = b"" if (data := chunk.buffers()[2]) is None else data.to_pybytes()
        if any(character.encode() in raw for character in characters):
            return True
    return False


def spells(text: pd.Series, pattern: str) -> np.ndarray:
    """Which cells match `pattern` as a whole."""
    return np.array(pc.match_substring_regex(pa.array(text), f"^(?:{pattern})$"), dtype=bool)


def no_column(
    source: str, name: str, headers: list[str], cure: str = "Add it, or correct the name."
) -> InputError:
    hint = ' A list is written as "[first, second]".' if "," in name else suggestion(name, headers)
    return InputError(f"{source} has no column {name!r}.{hint} Its columns are {listing(headers)}. {cure}")
