"""Writing out the doses that records imply: additional ones, run-ins to steady state, and the ends of infusions."""

from typing import NamedTuple

import numpy as np

from lightning_njode.tables.cells import Cells
from lightning_njode.tables.dosing.events import Events
from lightning_njode.tables.dosing.occasions import Occasions

MOST_DOSES = 10_000_000
_INFUSION_INTERVAL = 24  # a constant infusion has none of its own, and its run-in needs one


class Inputs(NamedTuple):
    """Boluses, or changes of the rate of infusion."""

    series: np.ndarray
    times: np.ndarray
    route: np.ndarray
    size: np.ndarray


def write_out(
    cells: Cells, events: Events, occasions: Occasions, run_in: int, hour: float
) -> tuple[Inputs, Inputs]:
    """The boluses and the changes of rate. `hour` is the unit of II and DUR, in the unit of the times."""
    rows = np.flatnonzero(events.dosed)
    copies, generation = _repeated(occasions.heirs[occasions.series[rows]] + 1)
    rows = rows[copies]
    series = occasions.series[rows] + generation
    earlier = run_in * ((events.steady[rows] > 0) & (events.interval[rows] > 0))
    counts = earlier + 1 + events.repeats[rows]
    if counts.sum() > max(MOST_DOSES, len(rows)):
        problem = (
            f"the file implies {counts.sum():,} doses; the limit is {MOST_DOSES:,}. Lower ADDL or run_in."
        )
        cells.fail("II", np.arange(len(cells)) == rows[counts.argmax()], problem)
    copies, number = _repeated(counts)
    rows, series, number = rows[copies], series[copies], number - earlier[copies]
    times = _later(occasions.times[rows], number * events.interval[rows] * hour)
    due = (number <= 0) | (times < _rounded(occasions.ends[series]))
    rows, series, times = rows[due], series[due], times[due]

    infused = events.rate[rows] != 0
    boluses = Inputs(*(part[~infused] for part in (series, times, events.route[rows], events.amount[rows])))
    rows, series, starts = rows[infused], series[infused], times[infused]
    ends = _later(starts, events.duration[rows] * hour)
    starts = _later(starts, -run_in * _INFUSION_INTERVAL * hour * (events.duration[rows] == 0))
    ends = np.where(np.isinf(ends), ends, ends.clip(starts, np.maximum(starts, occasions.ends[series])))
    edges = (np.tile(series, 2), np.r_[starts, ends], np.tile(events.route[rows], 2))
    finite = np.isfinite(edges[1])
    return boluses, Inputs(*(part[finite] for part in (*edges, np.r_[events.rate[rows], -events.rate[rows]])))


def _repeated(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each position as often as its count, and the numbers of those copies from 0."""
    positions = np.arange(len(counts)).repeat(counts)
    return positions, np.arange(len(positions)) - (counts.cumsum() - counts)[positions]


def _later(times: np.ndarray, by: np.ndarray) -> np.ndarray:
    return np.where(by == 0, times, _rounded(times + by))


def _rounded(times: np.ndarray) -> np.ndarray:
    """As a person would write them, so that 0.1 + 0.2 meets a row at 0.3."""
    return np.where(abs(times) < 1e5, times.round(9), times.round(4))
