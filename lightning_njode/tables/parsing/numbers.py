"""Cells as numbers."""

import logging
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lightning_njode.tables.cells import ERROR, MISSING, Cells, as_text, blank, is_text, may_contain, spells
from lightning_njode.tables.parsing.amounts import signs_in, without_signs
from lightning_njode.tables.parsing.censoring import (
    CENSORED_WORDS_CURE,
    LEAVE_OUT,
    is_censored,
    settle_unbounded,
    sides_of,
)

log = logging.getLogger(__name__)

_ANY_TEXT, _MOST_LISTED = "any text", 8
_BEYOND = r"(?i)high|low|hi|lo|nd|n\.d\.|trace|over|under"
_PLAIN = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_HUGE = 1e150  # whose square is still finite
_SIGN = "[-+\u2212]?"
_SPACERS = " '\u00a0\u2009\u202f\u2019"


def _grouped(marks: str) -> str:
    """A whole number with one of `marks` between its thousands."""
    return rf"{_SIGN}[1-9][0-9]{{0,2}}(?:[{marks}][0-9]{{3}})+"


def numeric_codes(missing: Sequence[str]) -> np.ndarray:
    """The missing-value codes that are numbers, also as a float32 column would hold them."""
    if not missing:
        return np.zeros(0)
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
        self._signs_checked: set[str] = set()
        self.decimal = (
            decimal
            or cells.decimal
            or self._detect_decimal([name for name in columns if is_text(cells[name])])
        )

    def __call__(
        self, name: str, rows: np.ndarray | None = None, role_cure: str = "", measured: bool = False
    ) -> np.ndarray:
        """Float64, with NaN where a cell is empty or outside `rows`. Numeric codes are left to `is_code`.

        `role_cure` is the advice for a column that holds more text than numbers.
        """
        values, unreadable = self.attempt(name)
        if rows is not None and not rows.all():
            values, unreadable = np.where(rows, values, np.nan), unreadable & rows
        if unreadable.any():
            values = self._with_text_settled(name, values, unreadable, role_cure, measured)
        huge = (values > _HUGE) | (values < -_HUGE)
        if huge.any():
            problem = "{} is infinite or too large. Correct it, or list it in missing_values."
            self.cells.refuse(name, huge & ~self.is_code(values), problem)
        return values

    def attempt(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The values, and which cells are neither numbers nor words for "missing"."""
        column = self.cells[name]
        if pd.api.types.is_numeric_dtype(column):
            plain = isinstance(column.dtype, np.dtype)
            values = column.to_numpy(float) if plain else column.to_numpy(float, na_value=np.nan)
            return values, np.zeros(len(column), bool)
        text = as_text(column)
        if self.decimal == ".":
            with suppress(pa.ArrowInvalid):  # the slower route below finds out why
                return _cast(text, ~blank(text)), np.zeros(len(text), bool)
        codes, distinct = pd.factorize(text)
        text = as_text(pd.Series(distinct))
        values, unreadable = self._parse(self._bare(name, text))
        self._warn_of_mixed_signs(name, text[~np.isnan(values)])
        return values[codes], unreadable[codes]

    def sides(self, name: str) -> np.ndarray | None:
        """Which side of its limit each cell lies on, or None if the column has no such cell."""
        column = self.cells[name]
        if pd.api.types.is_numeric_dtype(column) or self.drops_censored:
            return None
        text = as_text(column)
        return sides_of(text) if may_contain(text, "<>≤≥") else None

    def only(self, rows: np.ndarray, column: str | None = None) -> "Numbers":
        """A reader of some rows, or of one `column` in them, with the decimal mark of the whole file."""
        frame, part = self.cells.frame, copy(self)
        if column is not None:
            frame = frame[[self.cells.require(column), *self.cells.stacked[:1]]]
        part.cells = replace(self.cells, frame=frame.iloc[rows])
        return part

    def with_limits(self, words: Mapping[str, str], columns: Sequence[str]) -> "Numbers":
        """A reader in whose `columns` each of the `words` is spelt as its limit, such as <40."""
        limits = {word.strip().lower(): limit.replace(".", self.decimal) for word, limit in words.items()}
        spelt, changed = copy(self), {}
        for name in filter(None, map(self.cells.find, columns)):
            if is_text(column := self.cells[name]):
                changed[name] = as_text(column.str.lower().map(limits).astype(object).fillna(column))
        spelt.cells = replace(self.cells, frame=self.cells.frame.assign(**changed))
        return spelt

    def is_code(self, values: np.ndarray) -> np.ndarray:
        return (
            np.isin(values, self._numeric_codes) if len(self._numeric_codes) else np.zeros(values.shape, bool)
        )

    def missing(self, text: pd.Series) -> np.ndarray:
        return blank(text) | text.str.lower().isin(self._words).to_numpy()

    @property
    def drops_censored(self) -> bool:
        return LEAVE_OUT in self._words

    def _bare(self, name: str, text: pd.Series) -> pd.Series:
        """Without currency signs, and with the file's decimal mark in the cells that the source held as numbers."""
        if self.decimal == "," and (typed := _typed(self.cells, name, text)).any():
            text = text.mask(typed, text.str.replace(".", ",", regex=False))
        return without_signs(text)

    def _warn_of_mixed_signs(self, name: str, numbers: pd.Series) -> None:
        if name not in self._signs_checked and len(signs := signs_in(numbers)) > 1:
            log.warning(f"{self.cells.source}: {name!r} mixes {' and '.join(signs)}. No number is converted.")
        self._signs_checked.add(name)

    def _with_text_settled(
        self, name: str, values: np.ndarray, text: np.ndarray, role_cure: str, measured: bool
    ) -> np.ndarray:
        """True and False are 1 and 0. Other `text` is refused, unless `missing_values` covers it."""
        words, values = as_text(self.cells[name][text]), values.copy()
        values[text] = np.select([spells(words, f"(?i){word}") for word in ("false", "true")], [0, 1], np.nan)
        censored = np.zeros_like(text)
        censored[text] = is_censored(words)
        errors = np.zeros_like(text)
        errors[text] = spells(words, ERROR)
        if not measured or (np.isnan(values) & ~censored).all():
            self.cells.refuse_errors(name, errors & (_ANY_TEXT not in self._words))
        if errors.any():
            log.warning(
                f"{self.cells.source}: {errors.sum():,} cells of {name!r}, from row "
                f"{self.cells.frame.index[errors][0]}, hold errors such as {words[errors[text]].iloc[0]!r}, "
                "and are left out."
            )
        wrong = text & ~censored & ~errors & np.isnan(values)
        if role_cure and wrong.sum() > (~np.isnan(values) | censored).sum():
            self.cells.fail(name, wrong, f"{{}} is text, and cannot be forecast. {role_cure}")
        if wrong.any() and _ANY_TEXT not in self._words:
            distinct = words[wrong[text]].unique().tolist()
            cure = f"list {distinct} in missing_values"
            if len(distinct) > _MOST_LISTED:
                cure = f"add {_ANY_TEXT!r} to missing_values, to leave out all cells that are not numbers"
            if measured and spells(words[wrong[text]], _BEYOND).any():
                cure += f". If such words stand for values beyond a limit, {CENSORED_WORDS_CURE}"
            problem = f"{{}} is not a number with the decimal mark {self.decimal!r}. Correct it, or {cure}."
            self.cells.fail(name, wrong, problem)
        if wrong.any():
            log.info(f"{self.cells.source}: {wrong.sum():,} cells of {name!r} are text, and are left out.")
        if measured and not self.drops_censored:
            limits = words[censored[text]].str.replace("^[<>≤≥]=? *", "", regex=True)
            values[censored] = self._parse(limits)[0]
        settle_unbounded(self.cells, name, censored & np.isnan(values), self.drops_censored)
        return values

    def _parse(self, text: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        absent, other = self.missing(text), ",."[self.decimal == ","]
        grouped = spells(text, rf"{_grouped(other + _SPACERS)}(?:[{self.decimal}][0-9]*)?")
        text = text.mask(grouped, text.str.replace(f"[{other}{_SPACERS}]", "", regex=True))
        stray = text.str.contains(other, regex=False).to_numpy(bool)
        text = text.str.replace("\u2212", "-").str.replace(self.decimal, ".", regex=False)
        valid = spells(text, rf"{_PLAIN}|(?i:[+-]?inf(?:inity)?)") & ~stray & ~absent
        return _cast(text, valid), ~valid & ~absent

    def _detect_decimal(self, names: list[str]) -> str:
        """The mark that more cells can only be read with. 1,234 and 1.234 decide nothing."""
        if self.cells.separator != ";" and not any(may_contain(self.cells[n], ",") for n in names):
            return "."
        votes, doubtful = decimal_votes(self.cells, names)
        if doubtful is not None and not any(votes.values()):
            self.cells.fail(
                *doubtful, "{} could hold decimals or thousands. Set format.decimal to '.' or ','."
            )
        return max(votes, key=votes.__getitem__)


def decimal_votes(cells: Cells, names: list[str]) -> tuple[dict[str, int], tuple[str, np.ndarray] | None]:
    """How many cells can only be read with each decimal mark, and the first column's that could be with either."""
    votes, doubtful = dict.fromkeys(".,", 0), None
    for name in names:
        column = without_signs(cells[name].mask(_typed(cells, name, cells[name]), ""))
        for mark, other in (".,", ",."):
            marked = spells(column, rf"{_SIGN}[0-9{other}{_SPACERS}]*[{mark}][0-9]+(?:[eE][+-]?[0-9]+)?")
            either = spells(column, _grouped(re.escape(mark)))
            votes[mark] += int((marked & ~either).sum())
            if doubtful is None and (marked & either).any():
                doubtful = name, marked & either
    return votes, doubtful


def _typed(cells: Cells, name: str, text: pd.Series) -> np.ndarray:
    return text.isin(cells.typed.get(cells.require(name), ())).to_numpy(bool)


def _cast(text: pd.Series, given: np.ndarray) -> np.ndarray:
    return np.asarray(pc.if_else(given, pa.array(text), None).cast(pa.float64()))
