"""Cells as numbers."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from lightning_njode.tables.step2_cells import Cells, blank, is_text

MISSING = ("na", "n/a", "#n/a", "nan", "null", "none", "<na>", ".")
_PLAIN = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_SIGN = "[-+\u2212]?"
_SPACERS = " '\u00a0\u2009\u202f\u2019"


def _grouped(marks: str) -> str:
    """A whole number with one of `marks` between its thousands."""
    return rf"{_SIGN}[1-9][0-9]{{0,2}}(?:[{marks}][0-9]{{3}})+"


def numeric_codes(missing: Sequence[str]) -> np.ndarray:
    """The missing-value codes that are numbers, also as a float32 column would hold them."""
    codes = pd.to_numeric(pd.Series([code.replace(",", ".") for code in missing]), errors="coerce").dropna()
    with np.errstate(over="ignore"):
        return np.r_[codes.to_numpy(float), codes.to_numpy(np.float32)]


class Numbers:
    """Reads the `columns` of one file, which share a decimal mark."""

    def __init__(
        self, cells: Cells, columns: Sequence[str], decimal: str | None, missing: Sequence[str]
    ) -> None:
        self.cells, self._numeric_codes = cells, numeric_codes(missing)
        self._words = [
            *MISSING,
            *(code.strip().lower() for code in missing if not len(numeric_codes([code]))),
        ]
        self.decimal = decimal or self._detect_decimal([name for name in columns if is_text(cells[name])])

    def __call__(self, name: str, rows: np.ndarray | None = None) -> np.ndarray:
        """Float64, with NaN where a cell is empty or outside `rows`. Numeric codes are left to `is_code`."""
        values, unreadable = self.attempt(name)
        if rows is not None:
            values, unreadable = np.where(rows, values, np.nan), unreadable & rows
        if unreadable.any():
            cure = (
                "Correct it, list it in missing_values, or give the column another role, such as id_column."
            )
            self.cells.fail(
                name, unreadable, f"{{}} is not a number with the decimal mark {self.decimal!r}. {cure}"
            )
        if (huge := (abs(values) > 1e150) & ~self.is_code(values)).any():
            self.cells.fail(
                name,
                huge,
                "{} is infinite or too large. Correct it, or list it in missing_values.",
            )
        return values

    def attempt(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The values, and which cells are neither numbers nor words for "missing"."""
        column = self.cells[name]
        if not pd.api.types.is_numeric_dtype(column):
            return self._parse(column.astype("str"))
        return column.to_numpy(float, na_value=np.nan), np.zeros(len(column), bool)

    def is_code(self, values: np.ndarray) -> np.ndarray:
        return np.isin(values, self._numeric_codes)

    def missing(self, text: pd.Series) -> np.ndarray:
        return blank(text) | text.str.lower().isin(self._words).to_numpy()

    def _parse(self, text: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        if self.decimal == ".":
            try:
                return _cast(text.mask(blank(text))), np.zeros(len(text), bool)
            except pa.ArrowInvalid:
                pass  # the slower route below finds out why
        absent, other = self.missing(text), ",."[self.decimal == ","]
        grouped = text.str.fullmatch(rf"{_grouped(other + _SPACERS)}(?:[{self.decimal}][0-9]*)?")
        text = text.mask(grouped, text.str.replace(f"[{other}{_SPACERS}]", "", regex=True))
        stray = text.str.contains(other, regex=False)
        text = text.str.replace("\u2212", "-").str.replace(self.decimal, ".", regex=False)
        valid = (text.str.fullmatch(rf"{_PLAIN}|(?i:[+-]?inf(?:inity)?)") & ~stray).to_numpy(bool) & ~absent
        return _cast(text.where(valid)), ~valid & ~absent

    def _detect_decimal(self, names: list[str]) -> str:
        """The mark that more cells can only be read with. 1,234 and 1.234 decide nothing."""
        if self.cells.separator != ";" and not any(
            self.cells[n].str.contains(",", regex=False).any() for n in names
        ):
            return "."
        votes, doubtful = dict.fromkeys(".,", 0), None
        for name in names:
            for mark, other in (".,", ",."):
                column = self.cells[name]
                marked = column.str.fullmatch(
                    rf"{_SIGN}[0-9{other}{_SPACERS}]*[{mark}][0-9]+(?:[eE][+-]?[0-9]+)?"
                )
                either = column.str.fullmatch(_grouped(re.escape(mark)))
                votes[mark] += int((marked & ~either).sum())
                if doubtful is None and (marked & either).any():
                    doubtful = name, marked & either
        if doubtful is not None and not any(votes.values()):
            self.cells.fail(
                *doubtful, "{} could hold decimals or thousands. Set format.decimal to '.' or ','."
            )
        return max(votes, key=votes.__getitem__)


def _cast(text: pd.Series) -> np.ndarray:
    return pa.array(text).cast(pa.float64()).to_numpy(zero_copy_only=False)
