"""Telling a table's header from its titles and notes, and headers that are dates."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lightning_njode.tables.cells import MISSING, Cells, among, as_text, blank, is_text, no_column, normal

log = logging.getLogger(__name__)

TITLE_ROWS = 100
_YEAR = r"(?:1[5-9]|2[01])\d\d"
_WORD = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*|[qmwhs]\d\d?"
_DATED = re.compile(
    rf"(?:x|yr|fy|y)?({_YEAR}(?:\d\d|\d{{4}}|[-/. ]?(?:{_WORD})|[-/.]\d\d?(?:[-/.]\d\d?(?:[ t][\d:+-]+)?)?)?"
    rf"|(?:\d\d?[-/. ])?(?:{_WORD}|\d\d?)[-/. ]{_YEAR}|\d\d?[-/.](?:{_WORD}|\d\d?)[-/.]\d\d|(?:{_WORD})-\d\d)"
    r"(?: \[yr\d+\]|/\d{4}-\d\d-\d\d)?",
    re.IGNORECASE,
)
_PROSE = re.compile(r"[^\W\d]{3}:|[^\W\d]{3}\W+[^\W\d]{2}")


@dataclass(frozen=True)
class Expected:
    """The columns that a header must have. The time may also be one joined column, or a column for each date."""

    keys: Sequence[str]
    time: Sequence[str] = ()

    def lacking(self, names: Sequence[str]) -> list[str]:
        timed = among(" ".join(self.time), names) or (len(self.time) == 1 and bool(_dates_among(names)))
        return [key for key in (*self.keys, *(() if timed else self.time)) if not among(key, names)]

    def check(self, names: Sequence[str], source: str) -> None:
        if lacking := self.lacking(names):
            raise no_column(source, lacking[0], list(names))

    def fit(self, row: Sequence[str]) -> tuple[int, int]:
        """The row that is most like a header has the most of these columns, and then the most names."""
        names = set(map(normal, self.names(row)))
        wanted = {*self.keys, *self.time, " ".join(self.time)} - {""}
        return sum(normal(key) in names for key in wanted), sum(bool(cell.strip()) for cell in row)

    def names(self, row: Sequence[str]) -> list[str]:
        """A header's cells on one line each, and without the `#` that some programs put before the first."""
        names = [
            re.sub(r"\s*[\r\n]\s*", " ", cell).strip() or f"column {i + 1}" for i, cell in enumerate(row)
        ]
        if names and among(bare := names[0].lstrip("#@ "), [*self.keys, *self.time]):
            names[0] = bare
        return names


def under_header(body: pd.DataFrame, names: list[str], skipped: int, source: str) -> Cells:
    """The rows of a sheet or text file, of which `skipped` came before the header."""
    if skipped:
        log.info(f"{source}: the header is in row {skipped + 1}; the rows above it are skipped.")
    body = body.set_axis(names, axis=1).set_axis(body.index + skipped + 2)
    used = [name != f"column {i + 1}" or not blank(body.iloc[:, i]).all() for i, name in enumerate(names)]
    return _without_notes(Cells(body.loc[:, used], source).without_blank_rows())


def _without_notes(cells: Cells) -> Cells:
    """Notes under a table are prose, alone in the first column."""
    last = cells.frame.tail(TITLE_ROWS)
    if last.shape[1] < 2 or not is_text(last.iloc[:, 0]):
        return cells
    alone = np.all([blank(column) for _, column in last.iloc[:, 1:].items()], 0)
    trailing = np.logical_and.accumulate(alone[::-1])[::-1]
    notes = [row for row, text in last.iloc[trailing, 0].items() if _PROSE.search(text)]
    if not notes:
        return cells
    log.info(f"{cells.source}: the notes from row {notes[0]} on are skipped.")
    return cells.only(cells.frame.index < notes[0])


def with_dates_stacked(cells: Cells, time: str, value: str) -> Cells:
    """Turn a table with a column for each date into one with the columns `time` and `value`."""
    dates = _dates_among(list(cells.frame))
    wide = [cells[header] for header in dates]
    textual = any(map(is_text, wide))
    values = pd.concat(list(map(as_text, wide)) if textual else wide, ignore_index=True)
    if textual and any(
        "\\" in name for name in cells.frame
    ):  # Eurostat's `geo\time`, whose values carry flags
        values = values.str.replace(r" [a-z]{1,3}$", "", regex=True)
    given = np.flatnonzero(~(values.str.lower().isin(["", *MISSING]) if textual else values.isna()))
    column, row = np.divmod(given, len(cells))
    frame = cells.frame.drop(columns=[*dates, *filter(None, [cells.find(value)])]).iloc[row]
    stamps = as_text(pd.Series(list(dates.values()))).array[column]
    log.info(f"{cells.source}: {len(dates):,} columns are dates, so they become {time!r} and {value!r}.")
    frame = frame.assign(**{time: stamps, value: values.array[given]})
    return replace(cells, frame=frame, stacked=(time, value)).without_blank_rows()


def _dates_among(names: Sequence[str]) -> dict[str, str]:
    """The date in each header that is one, if at least two are."""
    dates = {name: found[1] for name in names if (found := _DATED.fullmatch(name))}
    return dates if len(dates) > 1 else {}
