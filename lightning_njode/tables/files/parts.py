"""Rows that were gathered from several files or partitions, and messages that say where each came from."""

import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lightning_njode.core import InputError

NUMBER = "__njode_row__"  # the column that holds `row_numbers`

# A row's number is _BASE + _STRIDE * origin + row. No time or count in a message is so large.
_BASE, _STRIDE = 9 * 10**18, 10**10
_NUMBERS = re.compile(r"\b9[0-2]\d{17}\b")


@dataclass(frozen=True)
class Part:
    """Whole series from a larger table.

    Attributes:
        frame: With the column `NUMBER`.
        origins: The names of the files or partitions.
        spelling: Fields of `Cells` that the frame does not show, such as `separator`.
        rest: What `total_per` must know of the table's other rows.
    """

    frame: pd.DataFrame
    source: str
    origins: Sequence[str]
    spelling: Mapping[str, Any] = field(default_factory=dict)
    rest: Any = None

    def in_order(self) -> pd.DataFrame:
        """Indexed by the rows' numbers. Their order decides which of two rows is the later."""
        frame = self.frame.set_index(NUMBER).rename_axis(None)
        return frame if frame.index.is_monotonic_increasing else frame.sort_index()


def row_numbers(origin: Any, rows: np.ndarray) -> np.ndarray:
    """Numbers that sort as the `rows` do, within and between origins."""
    return _BASE + _STRIDE * np.asarray(origin, np.int64) + rows


def origin_of(number: int) -> int:
    return (number - _BASE) // _STRIDE


def row_name(number: int, origins: Sequence[str]) -> str:
    origin, row = divmod(number - _BASE, _STRIDE)
    return f"{row} of {origins[origin]}" if 0 <= origin < len(origins) else str(number)


@contextmanager
def naming_rows(table: Any) -> Iterator[None]:
    """If `table` is a `Part`, errors and notices name a row by its origin and its number there."""
    if not isinstance(table, Part):
        yield
        return

    def named(text: str) -> str:
        return _NUMBERS.sub(lambda number: row_name(int(number[0]), table.origins), text)

    def rewrite(record: logging.LogRecord) -> bool:
        record.msg = named(str(record.msg))
        return True

    try:
        with filtering_notices(rewrite):
            yield
    except InputError as error:
        raise InputError(named(str(error))) from None


@contextmanager
def filtering_notices(keep: Callable[[logging.LogRecord], bool]) -> Iterator[None]:
    """A filter only sees its own logger's records, so each of the library's gets it."""
    names = [name for name in list(logging.root.manager.loggerDict) if name.startswith("lightning_njode.")]
    for name in names:
        logging.getLogger(name).addFilter(keep)
    try:
        yield
    finally:
        for name in names:
            logging.getLogger(name).removeFilter(keep)
