"""Cells as names: of series, of variables and of categories."""

import unicodedata

import numpy as np
import pandas as pd

from lightning_njode.tables.cells import Cells, frame_of, is_text, may_contain, taken

WHOLE_WITH_FRACTION = r"^(0|-?[1-9][0-9]*)\.0$"


def read_names(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each cell's position among the sorted distinct names, or -1 if it is empty.

    Text stays as it is, so `007` and `NA` are names. The numbers 7 and 7.0 are the name `7`.
    """
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu" and len(column):
        codes, distinct = _in_order(column.to_numpy())
        if distinct[0] >= 0:
            return codes, list(map(str, distinct.tolist()))
    codes, distinct = pd.factorize(column)
    names = [_name(value) for value in distinct.tolist()]
    ordered = sorted(
        set(names) - {""}, key=lambda name: (not name.isdigit(), len(name) * name.isdigit(), name)
    )
    position = {name: i for i, name in enumerate(ordered)}
    return np.array([position.get(name, -1) for name in names] + [-1])[codes], ordered


def _in_order(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each one's position among the sorted distinct numbers, and those. Most ids come in runs, which are read once."""
    firsts = _run_starts(numbers)
    distinct = numbers[firsts]
    if (distinct[1:] <= distinct[:-1]).any():
        return pd.factorize(numbers, sort=True)
    return np.arange(len(firsts)).repeat(np.append(firsts[1:], len(numbers)) - firsts), distinct


def _run_starts(numbers: np.ndarray) -> np.ndarray:
    return np.append(True, numbers[1:] != numbers[:-1]).nonzero()[0]


def read_ids(cells: Cells, names: list[str]) -> tuple[np.ndarray, pd.DataFrame, list[tuple[str, ...]]]:
    """Each row's series, each series' id cells as they were given, and the same as comparable text."""
    series = np.zeros(len(cells), np.int64)
    columns: list[tuple[np.ndarray, list[str]]] = []
    spelt_ids = {name: _without_zero_fraction(cells[name]) for name in names}
    for name in names:
        codes, distinct = read_names(spelt_ids[name])
        cells.refuse(name, codes < 0, "the id is empty. Fill it in, or remove the row.")
        if is_text(cells[name]) and any(own.startswith(("#", "=", "Err:")) for own in distinct):
            cells.refuse_errors(name)
        series = pd.factorize(series * len(distinct) + codes, sort=True)[0] if columns else codes
        columns.append((codes, distinct))
    ends = np.append(_run_starts(series)[1:], len(series)) - 1
    rows = np.zeros(series[ends].max() + 1, np.int64)
    rows[series[ends]] = ends
    given = {name: taken(spelt_ids[name], rows) for name in names}
    given |= {name: pd.Series(given[name]).astype(str) for name in names if is_text(cells[name])}
    spelt = [np.array(distinct, object)[codes[rows]] for codes, distinct in columns]
    return series, frame_of(given, len(rows)), list(zip(*spelt, strict=True)) or [()]


def _without_zero_fraction(ids: pd.Series) -> pd.Series:
    """pandas writes the id 101 as 101.0 in any file in which the column once had an empty cell."""
    if not (is_text(ids) and may_contain(ids, ".")):
        return ids
    return ids.str.replace(WHOLE_WITH_FRACTION, r"\1", regex=True)


def level_of(value: object, levels: list[str]) -> str | None:
    """The level that `value` spells, exactly or else in another case."""
    name = _name(value).strip()
    return (
        name
        if name in levels
        else next((level for level in levels if level.casefold() == name.casefold()), None)
    )


def _name(value: object) -> str:
    whole = isinstance(value, float) and value.is_integer()
    return unicodedata.normalize("NFC", str(int(value) if whole else value))  # type: ignore[call-overload]
