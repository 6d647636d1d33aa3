"""The periods of `total_per`. They follow the local calendar, so any two tables get the same ones."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lightning_njode.core import DAY, MONTH, require
from lightning_njode.tables.clock import HOUR, Clock, in_seconds
from lightning_njode.tables.layout import Layout
from lightning_njode.tables.parsing.spans import Span
from lightning_njode.tables.rhythm import Rhythm
from lightning_njode.tables.series.repeats import Stamps

MOST_PERIODS = 20_000_000
_FIRST_MONDAY = 4 * DAY  # 1970 began on a Thursday
_WINTER_2020 = 1_577_836_800.0  # any instant will do to align periods of up to an hour with a zone's clocks


@dataclass(frozen=True)
class Periods:
    """Weeks start on Monday. Other periods are whole multiples of `span` from 0, or from the start of 1970."""

    span: Span
    clock: Clock

    @classmethod
    def of(cls, layout: Layout, clock: Clock) -> "Periods":
        years = clock.years or not layout.training  # training has settled whether the numbers are years
        span = Span.read("total_per", layout.total_per, replace(clock, years=years))
        require(
            span.offset is None,
            f"total_per must be a plain duration, such as 1h, 1d, 1w or 1mo; got {layout.total_per!r}.",
        )
        return cls(span, clock)

    def edges(self, first: float, last: float) -> np.ndarray:
        """The starts of the periods from the one that holds `first` to the one after that which holds `last`."""
        size = self.span.fixed or self.span.days * DAY
        count = (last - first) / (size or 28 * DAY * self.span.months)
        require(count < MOST_PERIODS, f"total_per gives {count:,.0f} periods. Lengthen it.")
        if not self.clock.dates:
            edges = np.round(_multiples(first, last, size), 12)
        elif 0 < size <= HOUR:  # these keep their length when the clocks change
            offset = self.on_wall(np.array([_WINTER_2020]))[0] - _WINTER_2020
            edges = np.round((_multiples(first + offset, last + offset, size) - offset) * 1e6) / 1e6
        else:
            edges = np.unique(self.clock.from_wall(self._wall_edges(first, last, size)))
        low, high = np.searchsorted(edges, [first, last], side="right")
        return edges[low - 1 : high + 1]

    @property
    def length(self) -> float:
        """Of an ordinary period."""
        return self.span.fixed or self.span.days * DAY or self.span.months * MONTH

    def rhythm(self, layout: Layout, training: Stamps | None = None) -> Rhythm:
        """That of the `training` table, if it is at hand, and otherwise the one that the layout has kept."""
        if training is not None:
            return Rhythm.fit(self.on_wall(training.times), training.series, self.length, self.clock.dates)
        return layout.rhythm or Rhythm(self.length)

    def on_wall(self, times: np.ndarray) -> np.ndarray:
        return in_seconds(self.clock.to_wall(times)) if self.clock.dates else times

    def _wall_edges(self, first: float, last: float, size: float) -> np.ndarray:
        ends = self.clock.to_wall(np.array([first, last]))
        if self.span.months:
            low, high = ends.astype("M8[M]").astype(np.int64)
            return _multiples(low, high, self.span.months).astype("M8[M]").astype("M8[us]")
        origin = _FIRST_MONDAY if size % (7 * DAY) == 0 else 0
        low, high = in_seconds(ends) - origin
        return np.round((_multiples(low, high, size) + origin) * 1e6).astype(np.int64).view("M8[us]")


def _multiples(low: float, high: float, size: float) -> np.ndarray:
    """From below `low` to above `high`, with some to spare for rounding and for changes of the clocks."""
    return np.arange(math.floor(low / size) - 2, math.floor(high / size) + 4) * size
