"""Rows under the header that are no records: units, widths, totals, repeated headers, and rows without a time."""

import logging
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lightning_njode.tables.cells import (
    MISSING,
    Cells,
    among,
    as_text,
    blank,
    is_text,
    listing,
    looks_numeric,
    spells,
)
from lightning_njode.tables.dosing import filled
from lightning_njode.tables.files.facts import UndatedFacts
from lightning_njode.tables.layout import Layout

log = logging.getLogger(__name__)

_MOST_UNIT_ROWS = 3
_WIDTH = r"\d+[sdn]"  # of a column in the RDB format
_TIME_UNIT = re.compile(rf"(?i)\D*|{_WIDTH}|\D*(?:utc|gmt) ?[+-][\d:]+\D*|\D+ since .*|iso ?8601")
_TOTAL = r"(?i)(?:.* )?(?:sub-?)?(?:totals?|totale|totaal|sum|summe|gesamt|gesamtergebnis|average)(?:[ :].*)?"


def without_labels(cells: Cells, time: Sequence[str]) -> Cells:
    """Without the rows that describe or sum up the others, which their `time` cells give away."""
    time = list(filter(None, map(cells.find, time)))
    if not time or (_all_typed(cells, time) and not _sums_the_times(cells, time[0])):
        return cells
    units = np.arange(len(cells)) < _unit_rows(cells, time)
    totals, headers = np.zeros_like(units), np.zeros_like(units)
    for name in time:
        rows = np.flatnonzero(_is_wordy(cells[name]) & ~units)
        text = as_text(cells[name].iloc[rows])
        totals[rows] |= spells(text, _TOTAL)
        headers[rows] |= (text == name).to_numpy(bool)
        untimed = rows[blank(text)]
        for _, column in cells.frame.iloc[untimed, :3].items():
            totals[untimed] |= spells(as_text(column), _TOTAL)
    totals[-1] |= _sums_the_times(cells, time[0])
    for row in np.flatnonzero(headers[:-1]) + 1:  # files that were joined bring their units too
        units[row] = _describes(cells, time, int(row)) and not headers[row]
    for kind, what in (
        (units, "hold units or widths"),
        (totals, "are totals"),
        (headers, "repeat the header"),
    ):
        if kind.any():
            log.info(f"{cells.source}: {_counted(cells, kind)} {what}, and are skipped.")
    return cells.only(~(units | totals | headers))


def without_undated(cells: Cells, layout: Layout) -> Cells:
    """Without the rows that have no time, unless that would lose a dose or a control, or half of the table.

    Those that give a series' context or outcome stay, with nothing else in them, and are marked as `facts`.
    """
    undated, time = np.zeros(len(cells), bool), list(filter(None, map(cells.find, layout.time_column)))
    if _all_typed(cells, time):
        return cells
    for name in time:
        rows = np.flatnonzero(_is_wordy(cells[name]))
        undated[rows] |= as_text(cells[name].iloc[rows]).str.lower().isin(["", "nat", *MISSING]).to_numpy()
    if not undated.any():
        return cells
    facts = UndatedFacts(cells, layout, undated)
    if 2 * (undated & ~facts.nothing_else).sum() >= len(cells) or undated.all():
        return cells  # as when only a day's first row has its date
    acting, lost = layout.dose_columns + layout.control_columns, np.zeros(undated.sum(), bool)
    for name in filter(cells.find, acting + ["EVID", "RATE"] * bool(layout.nonmem)):
        stops = among(name, layout.control_columns) & spells(as_text(cells[name][undated]), r"0(?:[.,]0*)?")
        lost |= filled(cells[name][undated], layout) | stops
    if layout.variable_column:
        lost |= np.array([among(name, acting) for name in cells[layout.variable_column][undated]])
    if lost.any():
        undated[undated] = lost
        problem = "the time is empty, and the row has a dose or a control. Fill it in, or remove the row."
        cells.fail(layout.time_column[-1], undated, problem)
    if (skipped := undated & ~(facts.kept & facts.nothing_else)).any():
        but = ", but for their context and outcomes" if (skipped & facts.kept).any() else ""
        log.warning(f"{cells.source}: {_counted(cells, skipped)} have no time, and are skipped{but}.")
    return facts.placed(time).only(~undated | facts.kept)


def _all_typed(cells: Cells, time: list[str]) -> bool:
    """Whether every time is a number or a date already, which no label is."""
    return not any(is_text(column) or blank(column).any() for column in map(cells.__getitem__, time))


def _sums_the_times(cells: Cells, time: str) -> bool:
    """Whether the last row is a total of all columns, the time's too, and not a series that is called Total."""
    if len(cells) < 3 or not re.fullmatch(_TOTAL, str(cells.frame.iat[-1, 0])):
        return False
    times = pd.to_numeric(as_text(cells[time]).str.replace(",", ".").astype(object), errors="coerce")
    return bool(np.isclose(times.iloc[:-1].sum(), times.iloc[-1]) and times.iloc[-1] > times.iloc[:-1].max())


def _unit_rows(cells: Cells, time: list[str]) -> int:
    """How many of the first rows describe the columns. A row of data has to follow them."""
    for row in range(min(_MOST_UNIT_ROWS + 1, len(cells))):
        if not _describes(cells, time, row):
            return row
    return 0


def _describes(cells: Cells, time: list[str], row: int) -> bool:
    """Whether the row holds neither a time nor a number. The unit of a pure number may be 1."""
    text = {name: "" if pd.isna(cell) else str(cell) for name, cell in cells.frame.iloc[row].items()}
    if not all(_TIME_UNIT.fullmatch(text[name]) for name in time):
        return False
    numbers = [cell for cell in text.values() if looks_numeric(cell)]
    words = [
        cell for name, cell in text.items() if name not in time and cell.lower() not in ("", "1", *MISSING)
    ]
    return not numbers or (set(numbers) == {"1"} and len(words) > len(numbers) and all(text[n] for n in time))


def _is_wordy(column: pd.Series) -> np.ndarray:
    """Which cells are empty, or do not both start and end with a digit. It spares most times a slower search."""
    if not is_text(column):
        return blank(column)
    text = pa.array(column).cast(pa.large_binary())
    wordy = np.zeros(len(column), bool)
    for end in (pc.binary_slice(text, 0, 1), pc.binary_slice(text, -1)):
        wordy |= np.asarray(pc.or_(pc.less(end, b"0"), pc.greater(end, b"9")))
    return wordy


def _counted(cells: Cells, rows: np.ndarray) -> str:
    return f"{rows.sum():,} rows ({listing(cells.frame.index[rows].unique(), 5)})"
