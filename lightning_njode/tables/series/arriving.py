"""`repeats`, `total_per` and `holidays` for rows that arrive one at a time, with the results of a whole table."""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from lightning_njode.core import InputError, require
from lightning_njode.tables.clock import Clock
from lightning_njode.tables.layout import EMPTY, Layout
from lightning_njode.tables.rhythm import Rhythm
from lightning_njode.tables.series.activity import Activity
from lightning_njode.tables.series.calendar import Periods
from lightning_njode.tables.series.holidays import holidays_at
from lightning_njode.tables.series.repeats import Rule, rule_for
from lightning_njode.tables.series.strays import CURE, usual_span

_MOST_EMPTY_PERIODS = 100_000  # a longer gap is a wrong time, and would take minutes to fill


class Row(NamedTuple):
    time: float
    values: dict[str, float]  # by the schema's names
    sides: dict[str, float]  # -1 or 1 for the measurements that are censored


class _Running(NamedTuple):
    """As much of several values as any rule needs."""

    size: int = 0
    total: float = 0.0
    east: float = 0.0  # the sum of the sines, as if the values were degrees
    north: float = 0.0
    below: int = 0  # how many are censored, on each side
    above: int = 0
    last: float = 0.0
    last_side: float = 0.0

    def plus(self, value: float, side: float) -> "_Running":
        turn = cmath.rect(1, math.radians(value))
        sums = self.total + value, self.east + turn.imag, self.north + turn.real
        return _Running(self.size + 1, *sums, self.below + (side < 0), self.above + (side > 0), value, side)

    def result(self, rule: Rule) -> tuple[float, float]:
        """The value and its side, as `repeats.merge` gives them."""
        if rule == "last" or self.size == 1:
            return self.last, self.last_side
        if rule == "sum":
            return self.total, bool(self.above) - bool(self.below)
        direction = math.degrees(math.atan2(self.east, self.north)) % 360
        side = math.trunc((self.above - self.below) / self.size)
        return direction if rule == "direction" else self.total / self.size, side


@dataclass(frozen=True)
class RowMerger:
    """The rows of one series' latest time or, with `total_per`, its latest period. Its size does not grow."""

    start: float = -math.inf  # of the period
    end: float = -math.inf
    latest: float = -math.inf  # the time of the last row
    counted: float = -math.inf  # that of the latest row with an amount
    first: float = math.inf  # that of the period's first
    stamps: int = 0  # how many times in the period have one
    activity: Activity = field(default_factory=Activity.empty)  # of the recent periods before it
    opening: tuple[Row, ...] = ()  # the earlier periods, until the verdict on the first one stands
    already_totals: bool = True  # each such row has been at the start of its period
    earlier: Mapping[str, _Running] = field(default_factory=dict)  # the period's measurements before `latest`
    current: Mapping[str, _Running] = field(default_factory=dict)  # those at `latest`
    others: Mapping[str, float] = field(default_factory=dict)  # doses, controls, context and known values

    @property
    def open_from(self) -> float:
        """The earliest time whose row can still be replaced, if that is before the last."""
        return (
            math.inf
            if self.already_totals or len(self.activity.series) + bool(self.stamps) > 2
            else -math.inf
        )

    def add(self, row: Row, layout: Layout, clock: Clock) -> tuple["RowMerger", list[Row]]:
        """The merger after `row`, and the rows to feed a model, in order.

        They replace those that were returned before, from the first one's time on. A period has no measurements
        while it is incomplete.
        """
        if layout.total_per is not None:
            merger, rows = self._add_to_period(row, layout, Periods.of(layout, clock))
        elif row.time < self.latest or (row.time == self.latest and not layout.repeats):
            raise InputError(
                "The time is not after the last update's. Give each time's values together, in order."
            )
        elif layout.repeats:
            merger = (self if row.time == self.latest else RowMerger(start=row.time))._with(row, layout)
            rows = [merger._row(layout)]
        else:
            merger, rows = RowMerger(latest=row.time), [row._replace(values=dict(row.values))]
        holidays = holidays_at(layout, clock, np.array([own.time for own in rows])) if layout.holidays else {}
        for i, own in enumerate(rows):
            own.values.update({name: float(column[i]) for name, column in holidays.items()})
        return merger, rows

    def _add_to_period(self, row: Row, layout: Layout, periods: Periods) -> tuple["RowMerger", list[Row]]:
        require(
            row.time >= (self.latest if layout.repeats in ("mean", "last") else self.start),
            "The time is before the last update's. Give the rows in order.",
        )
        merger, rows, rhythm = self, list(self.opening), periods.rhythm(layout)
        activity, counts = self._activity(periods, rhythm), not row.values.keys().isdisjoint(layout.amounts)
        if row.time >= self.end:
            started = math.isfinite(self.start)
            if any(row.values.get(name) for name in layout.amounts):
                last = usual_span(np.append(activity.latest, row.time), periods)[1]
                require(row.time <= last, f"The time {CURE}")
            edges = periods.edges(self.start if started else row.time, row.time).tolist()
            require(
                len(edges) < _MOST_EMPTY_PERIODS,
                f"The time is {len(edges) - 2:,} periods after the last update's. Correct it, or start a new stream.",
            )
            rows += [self._row(layout)] if started else []
            if math.isfinite(self.counted):
                rows += [Row(start, dict.fromkeys(layout.amounts, 0.0), {}) for start in edges[1:-2]]
            merger = RowMerger(edges[-2], edges[-1], self.latest, self.counted, activity=activity.recent())
        merger = replace(merger._with(row, layout), already_totals=self.already_totals)
        if counts:
            merger = merger._counting(row.time)
        activity, current = merger._activity(periods, rhythm), Row(merger.start, dict(merger.others), {})
        cutting = len(activity.series) > 0 and not merger.already_totals
        if merger.stamps and not (cutting and activity.recent().last_is_cut(rhythm)[0]):
            current = merger._row(layout)
        merger = replace(merger, opening=tuple(rows) if cutting and len(activity.series) <= 2 else ())
        if cutting and rows and rows[0].time <= activity.start[0] and activity.first_is_cut(rhythm)[0]:
            rows = [_without_values(own, layout) if own.time == activity.start[0] else own for own in rows]
        return merger, [*rows, current]

    def _counting(self, time: float) -> "RowMerger":
        """With an amount at this time of the period."""
        return replace(
            self,
            counted=max(self.counted, time),
            first=min(self.first, time),
            stamps=self.stamps + (time != self.counted),
            already_totals=self.already_totals and time == self.start,
        )

    def _activity(self, periods: Periods, rhythm: Rhythm) -> Activity:
        """With the present period's."""
        if not self.stamps:
            return self.activity
        bounds = np.array([[self.start], [self.first], [self.counted], [self.end]])
        own = Activity.spanning(
            np.zeros(1, np.int64), np.array([float(self.stamps)]), bounds, periods, rhythm
        )
        return Activity.joined([self.activity, own])

    def _with(self, row: Row, layout: Layout) -> "RowMerger":
        earlier, current, others = self.earlier, dict(self.current), dict(self.others)
        summed = layout.total_per is not None and layout.repeats not in ("mean", "last")
        if summed or row.time != self.latest:
            earlier, current = self._whole_period(layout), {}
        # An empty cell does not take back the category that another row of this time has named.
        named = [
            name.removesuffix(EMPTY) for name in others if name.endswith(f"={EMPTY}") and not others[name]
        ]
        blank = tuple(column for column in named if row.values.get(column + EMPTY))
        for name, value in row.values.items():
            if name in (layout.channels or ()):
                current[name] = current.get(name, _Running()).plus(value, row.sides.get(name, 0))
            elif name in layout.dose_names:
                others[name] = others.get(name, 0) + value
            elif not name.startswith(blank):
                others[name] = value
        return replace(self, latest=row.time, earlier=earlier, current=current, others=others)

    def _whole_period(self, layout: Layout) -> dict[str, _Running]:
        whole = dict(self.earlier)
        for name, running in self.current.items():
            whole[name] = whole.get(name, _Running()).plus(*running.result(rule_for(layout, name)))
        return whole

    def _row(self, layout: Layout) -> Row:
        values, sides = dict(self.others), {}
        if layout.total_per and layout.variable_column and math.isfinite(self.counted):
            values |= dict.fromkeys(
                layout.amounts, 0.0
            )  # a long table's variable may have no rows of its own
        for name, running in self._whole_period(layout).items():
            values[name], side = running.result(rule_for(layout, name, over_period=True))
            if side:
                sides[name] = side
        return Row(self.start, values, sides)


def _without_values(row: Row, layout: Layout) -> Row:
    others = {name: value for name, value in row.values.items() if name not in (layout.channels or ())}
    return Row(row.time, others, {})
