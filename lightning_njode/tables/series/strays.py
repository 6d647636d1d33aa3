"""A lone row far from all others, as a mistyped year makes. `total_per` would fill the time between with zeros."""

import numpy as np

from lightning_njode.core import DAY
from lightning_njode.tables.columns.variables import Variables
from lightning_njode.tables.series.calendar import Periods
from lightning_njode.tables.series.keys import Keys

_MOST_ROWS = 3  # that count as lone
_FEWEST_GAPS = 5  # between the other rows, to compare with
_FACTOR = 10  # on the longest of those
_LEAST_DAYS, _LEAST_PERIODS = 300, 100  # for dates, and for other times. A shorter gap may be a closed season
CURE = (
    "lies far beyond all other rows, and total_per would fill the time between with zeros. Correct the time. If it "
    "is right, add rows with 0 in between."
)


def with_amounts(variables: Variables, zeros: bool = True) -> np.ndarray:
    """The rows with an amount. Others may only plan an offer, and do not show that the table reaches so far."""
    counted = np.zeros(len(variables.cells), bool)
    for name in variables.layout.amounts:
        rows, values = variables.measured(name)
        counted[rows] |= ~np.isnan(values) & (zeros | (values != 0))
    return counted


def refuse_strays(variables: Variables, keys: Keys, earlier: np.ndarray | None = None) -> None:
    """`earlier` are the times of rows that have been taken before. A row of 0 may end a table at any time."""
    times = keys.times[with_amounts(variables)]
    low, high = usual_span(
        times if earlier is None else np.append(earlier, times), Periods.of(variables.layout, keys.clock)
    )
    if (stray := (keys.times < low) | (keys.times > high)).any():
        cells, columns = variables.cells, variables.layout.time_column
        column = cells.find(columns[0]) or " ".join(columns)
        cells.refuse(column, stray & with_amounts(variables, zeros=False), f"{{}} {CURE}")


def usual_span(times: np.ndarray, periods: Periods) -> tuple[float, float]:
    """The first and the last of the `times` that are no strays, or infinity on a side without any."""
    least = _LEAST_DAYS * DAY if periods.clock.dates else _LEAST_PERIODS * periods.length
    if len(times) <= _FEWEST_GAPS or np.ptp(times) < least:
        return -np.inf, np.inf
    times = np.sort(times)
    gaps, inner = np.diff(times), np.diff(times[_MOST_ROWS:-_MOST_ROWS])
    if np.count_nonzero(inner) < _FEWEST_GAPS:
        return -np.inf, np.inf
    far = np.flatnonzero(gaps > max(least, _FACTOR * inner.max()))
    early, late = far[far < _MOST_ROWS], far[far >= _MOST_ROWS]
    return times[early[-1] + 1] if len(early) else -np.inf, times[late[0]] if len(late) else np.inf
