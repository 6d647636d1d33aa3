"""The series and the time of each row."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lightning_njode.tables.cells import Cells, is_text, spells
from lightning_njode.tables.clock import HOUR, Clock
from lightning_njode.tables.dosing import (
    Events,
    Inputs,
    Occasions,
    divide,
    hours_before,
    with_dates_spelt_out,
    write_out,
)
from lightning_njode.tables.layout import Layout
from lightning_njode.tables.parsing.names import read_ids
from lightning_njode.tables.parsing.numbers import Numbers
from lightning_njode.tables.parsing.serials import UNIX
from lightning_njode.tables.parsing.times import digits_below_microseconds, read_times

log = logging.getLogger(__name__)

_CLOSEST = 1e-5  # seconds. Rounding to microseconds would change a shorter gap by over a tenth


@dataclass(frozen=True)
class Keys:
    series: np.ndarray  # of each row
    times: np.ndarray  # of each row
    ids: pd.DataFrame  # each series' id cells
    names: list[tuple[str, ...]]  # the same as text
    people: np.ndarray  # of each series
    clock: Clock

    @classmethod
    def read(cls, numbers: Numbers, layout: Layout, like: Clock | None) -> "Keys":
        """Several time columns may also come as the one column that a forecast joins them into."""
        cells, columns, spelling = numbers.cells, layout.time_column, layout.format
        if not all(map(cells.find, columns)):
            columns = [" ".join(columns)]
        spelt_out = with_dates_spelt_out(cells, columns, layout) if layout.dosing else cells
        apart = [*layout.id_column, *filter(None, [layout.variable_column])]
        times, clock = read_times(spelt_out, columns, numbers, spelling, like, apart)
        if layout.dosing and (days := layout.dosing.day_column) and cells.find(days):
            times = times + hours_before(numbers, days)
        if like is not None and like.dates != clock.dates:
            cure = "Give dates, or set format.time_format." if like.dates else "Give numbers."
            problem = f"the model was trained on {'dates' if like.dates else 'numbers'}, unlike {{}}. {cure}"
            cells.fail(columns[0], times == times[0], problem)
        series, ids, names = read_ids(cells, layout.id_column)
        keys = cls(series, times, ids, names, np.arange(len(ids)), clock)
        if not cells.facts:
            return keys
        return replace(
            keys, times=np.where(cells.frame.index.isin(cells.facts), keys.starts()[series], times)
        )

    def check(self, cells: Cells, layout: Layout) -> None:
        """Refuse stamps that are too close to keep apart, and warn of a doubtful zone and of ids that may be one."""
        time = cells.find(layout.time_column[-1])
        digits = digits_below_microseconds(cells[time]) if time else None
        if digits is not None and not (layout.repeats or layout.total_per):
            order = np.lexsort((self.times, self.series))
            close = (np.diff(self.series[order]) == 0) & (np.diff(self.times[order]) < _CLOSEST)
            wrong = np.zeros(len(cells), bool)
            wrong[order[1:]] = close & (np.diff(digits[order]) != 0)
            cells.refuse(
                str(time),
                wrong,
                "{} is too close to another time for the resolution of dates, which is a microsecond. Give the "
                "times as numbers from the first, or set repeats to merge those in one microsecond.",
            )
        by_day = layout.training and (layout.total_per or layout.holidays)
        in_utc = self.clock.zone == "UTC" or layout.format.time_format == UNIX
        if by_day and in_utc and layout.format.time_zone is None:
            log.warning(
                f"{cells.source}: days start at midnight in UTC. For local days, set format.time_zone."
            )
        if any(is_text(cells[name]) for name in layout.id_column):
            spellings: dict[str, str] = {}
            for name in map(", ".join, self.names):
                if (other := spellings.setdefault(" ".join(name.casefold().split()), name)) != name:
                    log.warning(
                        f"{cells.source}: ids such as {other!r} and {name!r} differ only in case or spacing, and "
                        "are separate series. If they are one, spell them one way."
                    )
                    break

    def with_regimen(
        self, cells: Cells, layout: Layout, events: Events | None
    ) -> tuple["Keys", tuple[Inputs, ...]]:
        """The keys by occasion, and the boluses and changes of rate that dosing records imply."""
        if events is None:
            return self, ()
        occasions = divide(self.series, self.times, events)
        time = layout.time_column[0]
        if len(layout.time_column) == 1 and is_text(cells[time]) and self.clock.unit:
            back = np.r_[False, (np.diff(occasions.series) == 0) & (np.diff(self.times) < 0)]
            cure = "Count on past midnight, as in 31:00, or add a column with the day to time_column."
            cells.refuse(
                time, back & spells(cells[time], r"\d\d?:.*"), f"{{}} is earlier than the row before. {cure}"
            )
        hour = HOUR if self.clock.dates else HOUR / (self.clock.unit or HOUR)
        return self._by_occasion(occasions, cells), write_out(cells, events, occasions, layout.run_in, hour)

    def _by_occasion(self, occasions: Occasions, cells: Cells) -> "Keys":
        """If an id has several series, a further id column numbers them from 1."""
        owners, ids = occasions.ids, self.ids.iloc[occasions.ids].reset_index(drop=True)
        if len(owners) > len(self.ids):
            name = "occasion"
            while cells.find(name):
                name = f"sub{name}"
            ids[name] = np.arange(len(owners)) - np.searchsorted(owners, owners) + 1
            log.info(
                f"{cells.source}: {len(self.ids):,} ids are {occasions.people[-1] + 1:,} people and, after resets, "
                f"{len(owners):,} series. The column {name!r} numbers those of each id."
            )
        names = [self.names[owner] for owner in owners]
        return replace(
            self,
            series=occasions.series,
            times=occasions.times,
            ids=ids,
            names=names,
            people=occasions.people,
        )

    def starts(self) -> np.ndarray:
        """The time of each series' first row in the file."""
        starts = np.full(len(self.ids), np.inf)
        np.minimum.at(starts, self.series, self.times)
        return starts
