"""A table's cells before they are interpreted, and the errors that point at one."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lightning_njode.core import InputError, require, suggestion

MISSING = ("na", "n/a", "#n/a", "nan", "null", "none", "<na>", ".", "..", "...", "\u2026", ":")
# Text that Arrow holds and whose comparisons give plain booleans, which pandas 2.2 spells in its own way.
TEXT = (
    pd.StringDtype("pyarrow_numpy")
    if pd.__version__.startswith("2.2.")
    else pd.StringDtype("pyarrow", na_value=np.nan)
)


def normal(name: object) -> str:
    """Names match whatever their case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).replace("_", " ").casefold().split())


def among(name: str, names: Iterable[str]) -> bool:
    return normal(name) in map(normal, names)


def column_name(label: object) -> str:
    """The levels of a two-level column are joined: `("y", "mean")` is `y_mean`."""
    parts = label if isinstance(label, tuple) else (label,)
    return "_".join(filter(None, (str(part).strip() for part in parts)))


def listing(names: Iterable[object], most: int = 30) -> str:
    shown = [str(name)[:40] for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


@dataclass(frozen=True)
class Cells:
    """Columns by header. Text is trimmed and never null, and the index holds the row numbers that a user sees."""

    frame: pd.DataFrame
    source: str
    separator: str | None = None
    stacked: tuple[str, ...] = ()  # the time and value columns made from one column per date

    def __len__(self) -> int:
        return len(self.frame)

    def find(self, name: str) -> str | None:
        if list(self.frame).count(name) == 1:
            return name
        matches = [header for header in self.frame if normal(header) == normal(name)]
        require(
            len(matches) < 2, f"{self.source} has {len(matches)} columns named {name!r}. Rename all but one."
        )
        return matches[0] if matches else None

    def __getitem__(self, name: str) -> pd.Series:
        return self.frame[self.require(name)]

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
        if np.any(wrong):
            self.fail(column, wrong, problem)

    def only(self, rows: np.ndarray) -> "Cells":
        require(rows.any(), f"{self.source} has no rows of data.")
        return self if rows.all() else replace(self, frame=self.frame[rows])

    def without_blank_rows(self) -> "Cells":
        filled = np.zeros(len(self), bool)
        for _, column in self.frame.items():
            filled |= ~blank(column)
        return self.only(filled)


def blank(column: pd.Series) -> np.ndarray:
    return (column == "" if is_text(column) else column.isna()).to_numpy(bool)


def is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.StringDtype)


def as_text(column: pd.Series) -> pd.Series:
    return column.astype(TEXT).fillna("")


def spells(text: pd.Series, pattern: str) -> np.ndarray:
    """Which cells match `pattern` as a whole."""
    return np.array(pc.match_substring_regex(pa.array(text), f"^(?:{pattern})$"), dtype=bool)


def no_column(
    source: str, name: str, headers: list[str], cure: str = "Add it, or correct the name."
) -> InputError:
    hint = ' A list is written as "[first, second]".' if "," in name else suggestion(name, headers)
    return InputError(f"{source} has no column {name!r}.{hint} Its columns are {listing(headers)}. {cure}")
