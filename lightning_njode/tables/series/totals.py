"""Amounts per period, for `total_per`: the rows of a period add up, and a period without rows is 0.

A period that the table cuts short has no total, and neither have those since a steady series fell silent.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lightning_njode.core import require
from lightning_njode.tables.cells import among, listing
from lightning_njode.tables.columns.variables import Variables
from lightning_njode.tables.layout import Layout
from lightning_njode.tables.rhythm import Rhythm
from lightning_njode.tables.series.activity import Activity
from lightning_njode.tables.series.calendar import MOST_PERIODS, Periods
from lightning_njode.tables.series.keys import Keys
from lightning_njode.tables.series.repeats import Merged, Stamps, merge, rule_for
from lightning_njode.tables.series.strays import refuse_strays, with_amounts

log = logging.getLogger(__name__)

_NAMED = 10  # series in a message


@dataclass(frozen=True)
class Grid:
    """Each series' periods that have a total."""

    series: np.ndarray
    times: np.ndarray


@dataclass(frozen=True)
class Elsewhere:
    """What is known of the rows that are not at hand, if a table comes in parts.

    Attributes:
        already_totals: Whether each of their amounts is at the start of its period.
        whole: The pooled activity of the whole table, if other parts hold other series.
        since: For each series whose earlier rows are gone, the time from which they are at hand, or minus infinity.
        earlier: The activity before those times.
    """

    already_totals: bool = True
    whole: Activity | None = None
    since: np.ndarray | None = None
    earlier: Activity = field(default_factory=Activity.empty)

    @classmethod
    def of(cls, variables: Variables, keys: Keys) -> "Elsewhere":
        """These rows, as the other parts see them."""
        layout, counted = variables.layout, with_amounts(variables)
        if not counted.any():
            return cls()
        refuse_strays(variables, keys)
        periods, stamps = Periods.of(layout, keys.clock), Stamps(keys.series[counted], keys.times[counted])
        edges = periods.edges(stamps.times.min(), stamps.times.max())
        activity = Activity.of(stamps.series, stamps.times, edges, periods, periods.rhythm(layout))
        return cls(bool(np.isin(stamps.times, edges).all()), activity.pooled())

    @classmethod
    def joined(cls, parts: Sequence["Elsewhere"]) -> "Elsewhere":
        whole = Activity.joined([part.whole for part in parts if part.whole is not None]).pooled()
        return cls(all(part.already_totals for part in parts), whole)


@dataclass(frozen=True)
class Totals:
    """Arrays are by series, but for `starts`."""

    layout: Layout
    exact: Keys  # with the rows' own times
    starts: np.ndarray  # of each row's period
    grid: Grid
    begin: np.ndarray  # of the first period with a total
    end: np.ndarray  # of the last
    open_from: np.ndarray  # the time from which later rows can change the totals, if before the last of them
    activity: Activity
    rhythm: Rhythm
    already_totals: bool  # each amount is at the start of its period
    shared_stamps: bool  # as in `Layout`

    @classmethod
    def plan(cls, variables: Variables, keys: Keys, rest: Elsewhere | None = None) -> "Totals":
        layout, source, rest = variables.layout, variables.cells.source, rest or Elsewhere()
        _require_amounts(layout)
        periods, counted, count = Periods.of(layout, keys.clock), with_amounts(variables), len(keys.ids)
        if rest.whole is None and rest.since is None:  # parts and updates have been looked at as they came
            refuse_strays(variables, keys)
        since = np.full(count, -np.inf) if rest.since is None else rest.since
        begun, stamps = np.isfinite(since), Stamps(keys.series[counted], keys.times[counted])
        reach = np.concatenate([keys.times, since[begun], (rest.whole or rest.earlier).start])
        edges = periods.edges(reach.min(), reach.max())
        starts = edges[edges.searchsorted(keys.times, "right") - 1]
        already_totals = rest.already_totals and bool((keys.times == starts)[counted].all())
        rhythm = periods.rhythm(layout, stamps if variables.training else None)
        activity = Activity.of(stamps.series, stamps.times, edges, periods, rhythm)
        activity = Activity.joined([rest.earlier, activity])

        first, stop, open_from = np.zeros(count, int), np.zeros(count, int), np.full(count, np.inf)
        if len(activity.series):
            judge = _Judge(source, keys, edges, periods, None if already_totals else rhythm)
            recent, (firsts, lasts) = activity.recent(), activity.ends
            active, steady = activity.series[firsts], recent.are_steady()
            stop[active] = judge.stops(recent, steady, rest.whole or recent.pooled(), rhythm)
            first[active] = judge.firsts(activity, begun[active])
            open_from[active[steady]] = activity.start[lasts[steady]]
            if not already_totals:  # the verdict on a first period stands once there is a third
                open_from[active[(lasts - firsts < 2) & ~begun[active]]] = -np.inf
        first[begun] = edges.searchsorted(since[begun])
        shared = _share_stamps(variables, stamps, counted) if variables.training else layout.shared_stamps
        grid = _grid(np.minimum(first, stop), stop, edges, source)
        return cls(
            layout,
            keys,
            starts,
            grid,
            edges[first],
            edges[stop],
            open_from,
            activity,
            rhythm,
            already_totals,
            shared,
        )

    def of(self, name: str, rows: np.ndarray | slice, measured: Merged, stamps: Stamps) -> Merged:
        """A channel in each complete period, from the values that are `measured` in its `rows`.

        A period whose rows all leave the channel empty has no value. Inputs are averaged, and never filled in.
        """
        amount = name in self.layout.amounts
        places = stamps.of_row
        if self.layout.repeats in ("mean", "last"):  # rows of one time are one reading, and count once
            exact = Stamps(self.exact.series, self.exact.times)
            measured = merge(measured.at(exact.of_row), rule_for(self.layout, name))
            places = np.empty(len(exact), np.int64)
            places[exact.of_row] = stamps.of_row
        merged = merge(measured.at(places), rule_for(self.layout, name, over_period=True))
        times, series = stamps.times[merged.places], stamps.series[merged.places]
        merged = merged.only((times >= self.begin[series]) & (times < self.end[series]))
        if not amount:
            return merged
        without_rows = np.zeros(len(stamps), bool)
        without_rows[stamps.of_extra[0]] = True
        without_rows[stamps.of_row[rows]] = False
        merged = merged.with_zeros(np.flatnonzero(without_rows))
        require(
            not among(name, self.layout.log_columns) or (merged.values > 0).all(),
            f"Some periods have no rows of {name!r}, and 0 has no logarithm. Take it out of log_columns, or "
            "lengthen total_per.",
        )
        return merged


@dataclass(frozen=True)
class _Judge:
    """Finds and names the periods that get no total. Without `cutting`, the rows are totals already."""

    source: str
    keys: Keys
    edges: np.ndarray
    periods: Periods
    cutting: Rhythm | None

    def firsts(self, activity: Activity, begun: np.ndarray) -> np.ndarray:
        """Each series' first period with a total, as a position among the edges."""
        firsts = activity.ends[0]
        cut = activity.first_is_cut(self.cutting) & ~begun if self.cutting else np.zeros_like(begun)
        self._warn(activity.only(firsts[cut]), "the first period is incomplete, and is left out, in {}.")
        return self.edges.searchsorted(activity.start[firsts]) + cut

    def stops(self, recent: Activity, steady: np.ndarray, whole: Activity, rhythm: Rhythm) -> np.ndarray:
        """The period after each series' last with a total."""
        stop = int(self.edges.searchsorted(whole.start[-1])) + 1
        if self.cutting and whole.last_is_cut(rhythm)[0]:
            stop -= 1
            start, last = self.keys.clock.to_stamps(np.array([whole.start[-1], whole.latest[-1]]))
            log.warning(
                f"{self.source}: the period from {start} is incomplete, as its rows end at {last}, so it is left "
                "out. If it is complete, add a row with 0 just before its end."
            )
        lasts = recent.ends[1]
        own = self.edges.searchsorted(recent.start[lasts]) + 1
        silent = steady & recent.are_silent(rhythm.before(self.periods.on_wall(self.edges[[stop]]))[0])
        cut = np.zeros_like(silent)
        if self.cutting:  # a series that is shut for the weekend has not been cut short
            cut = steady & recent.last_is_cut(rhythm) & (silent | (own == stop))
        self._warn(
            recent.only(lasts[silent | cut]),
            "rows that usually come in every period have stopped in {}. Such a series is late or closed, so it is "
            "forecast from its own last whole period. If it has truly had nothing since, add a row with 0.",
        )
        return np.where(silent | cut, own - cut, stop)

    def _warn(self, found: Activity, message: str) -> None:
        if len(found.series):
            stamps = self.keys.clock.to_stamps(found.start[:_NAMED])
            names = [" ".join(self.keys.names[series]) or "the table" for series in found.series[:_NAMED]]
            named = ", ".join(
                f"{listing([name])} ({stamp})" for name, stamp in zip(names, stamps, strict=True)
            )
            if len(found.series) > _NAMED:
                named += f" and {len(found.series) - _NAMED:,} more"
            log.warning(f"{self.source}: {message.format(named)}")


def _share_stamps(variables: Variables, stamps: Stamps, counted: np.ndarray) -> bool:
    """Whether any amount has two values for one series and time. `stamps` are those of the `counted` rows."""
    places = np.full(len(counted), -1)
    places[counted] = stamps.of_row
    given = (
        places[rows][~np.isnan(values)] for rows, values in map(variables.measured, variables.layout.amounts)
    )
    return any(np.bincount(own).max(initial=0) > 1 for own in given)


def _require_amounts(layout: Layout) -> None:
    require(not layout.nonmem, "total_per cannot sum dosing records. Leave it out, or set nonmem to false.")
    for option in ("cumulative_columns", "angle_columns"):
        for name in getattr(layout, option):
            require(
                not among(name, layout.amounts),
                f"total_per sums amounts, but {name!r} is in {option}. Leave one of the two options out.",
            )


def _grid(first: np.ndarray, stop: np.ndarray, edges: np.ndarray, source: str) -> Grid:
    """From each series' `first` period up to before its `stop`."""
    counts = stop - first
    require(
        counts.sum() < MOST_PERIODS,
        f"{source}: total_per gives {counts.sum():,} periods in all; the limit is {MOST_PERIODS:,}. Lengthen it.",
    )
    series = np.arange(len(first)).repeat(counts)
    within = np.arange(len(series)) - (counts.cumsum() - counts)[series]
    return Grid(series, edges[first[series] + within])
