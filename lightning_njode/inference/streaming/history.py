"""The rows that streams keep. Shapes: S series, N rows, D channels.

A row is *final* once it cannot be replaced, and *settled* once no verdict on it or before it can be reversed. The
model then takes it in for good, and it is only kept while the screen or `Schema.constrain` may look back at it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from lightning_njode.core import PADDING, RECENT, Measured, Ragged, Schema, SeriesSet, doubts, outliers
from lightning_njode.core.outliers import BELIEVED, CODE, filled_forward, later_ones, opens_series

# In order of series and time: `series` and `times` [N]; `values` [N, D], which is NaN where nothing was measured, and
# `censored`; and whichever of `control`, `dose`, `context` and `known` the model has, as in `Batch`.
Rows = dict[str, np.ndarray]

_SLACK = 16  # rows that each series may gain before the needless ones are dropped


class Finding(NamedTuple):
    """A code or a doubted value."""

    series: int
    time: float
    variable: str
    value: float
    reason: int  # a position in `REASONS`

    def described(self, place: object) -> str:
        fate = "counts as missing" if self.reason == CODE else "is doubted"
        return f"{self.variable} = {self.value:g} at {place} ({outliers.REASONS[self.reason]}) {fate}"


@dataclass(frozen=True)
class History:
    """It is never changed in place, so an update that fails leaves no trace.

    Attributes:
        rows: With controls and context filled forward, and these further columns. `reasons` [N, D] holds the
            verdicts, and `doubted_at_first` [N, D] those on arrival. `jumped` [N, D] marks the values that can bear
            out a later year's, and `excused` [N, D] those whose jump an input explains. `acted_at` [N] is the time of
            the latest such input. `offsets` [N, D] makes meters and angles continuous.
        final: [S], the time before which rows are final.
        settled: [S], likewise.
        thinned: How many rows there were when the needless ones were last dropped.
    """

    schema: Schema
    rows: Rows
    final: np.ndarray
    settled: np.ndarray
    thinned: int = 0

    @classmethod
    def empty(cls, schema: Schema) -> "History":
        return cls(schema, {}, np.zeros(0), np.zeros(0))

    def extended(self, new: Rows, since: np.ndarray, final: np.ndarray) -> "History":
        """With `new` in place of the rows from `since` [S] on. S may have grown."""
        new = without_coded_covariates(self.schema, new)[0]
        rows, fresh = self._joined(new | self._blank_columns(new), since)
        settled = padded_to(self.settled, len(final), -np.inf)
        for name in ("control", "context"):
            if name in rows:
                rows[name] = filled_forward(rows[name], rows["series"])
        if "excused" in rows:
            _excuse(self.schema, rows, fresh)
        earliest_open = _judge(self.schema, rows, settled, final)
        if "offsets" in rows:
            _shift(self.schema, rows, fresh)
        return History(self.schema, rows, final, np.minimum(earliest_open, final), self.thinned)

    def without_needless(self) -> "History":
        """Dropping rows costs more than keeping a few, so it only happens now and then."""
        if len(self.rows["times"]) <= self.thinned + _SLACK * len(self.final):
            return self
        needed = _needed(self.schema, self.rows, self.rows["times"] < self.settled[self.rows["series"]])
        rows = {name: column[needed] for name, column in self.rows.items()}
        return History(self.schema, rows, self.final, self.settled, len(rows["times"]))

    def findings(self, since: np.ndarray) -> set[Finding]:
        """Those among the measurements from the times `since` on, which may be of fewer series."""
        if not self.rows or not len((wrong := (self.rows["reasons"] != BELIEVED).nonzero())[0]):
            return set()
        series, times = self.rows["series"][wrong[0]], self.rows["times"][wrong[0]]
        names = np.array(self.schema.names["channels"], object)[wrong[1]]
        fields = series, times, names, self.rows["values"][wrong], self.rows["reasons"][wrong]
        late = times >= padded_to(since, len(self.final), -np.inf)[series]
        return set(map(Finding, *(field[late].tolist() for field in fields)))

    @cached_property
    def believed(self) -> Rows:
        """The columns of a `Batch`, with values as the model sees them."""
        rows = self.rows
        mask = _believed(rows)
        values = rows["values"] + rows["offsets"] if "offsets" in rows else rows["values"]
        columns = {name: column for name, column in rows.items() if name in PADDING}
        if not np.count_nonzero(columns["censored"]):
            del columns["censored"]
        return columns | {"times": rows["times"], "values": np.where(mask, values, 0), "mask": mask}

    @cached_property
    def context_changes(self) -> bool:
        """If not, the model is given the context as a fact about each series, as `forecast` gives it."""
        if "context" not in self.rows:
            return False
        context, within = self.rows["context"], self.rows["series"][1:] == self.rows["series"][:-1]
        return bool(((context[1:] != context[:-1]) & ~np.isnan(context[1:]))[within].any())

    @property
    def as_sent(self) -> Rows:
        """With a mask that covers codes and doubted values too."""
        return self.believed | {"mask": ~np.isnan(self.rows["values"])}

    @property
    def with_doubts(self) -> Rows:
        """As the screen gives a table: doubted values are masked, but there, and `doubt` marks them."""
        doubted = self.rows["reasons"] > CODE
        flags = doubts.flags(self.rows["doubted_at_first"], doubted).astype(np.int8)
        return self.believed | {
            "values": np.where(doubted, self.rows["values"], self.believed["values"]),
            "doubt": flags,
        }

    def series_set(self, order: np.ndarray, columns: Rows | None = None) -> SeriesSet:
        """The series in this `order`, with the `believed` columns or others like them."""
        columns = self.believed if columns is None else columns
        lengths = torch.from_numpy(np.bincount(self.rows["series"], minlength=len(self.final)))
        chosen = Ragged({}, lengths.cumsum(0) - lengths, lengths).take(torch.from_numpy(order))
        rows, static = chosen.rows().numpy(), {}
        if "context" in columns and not self.context_changes:
            columns = dict(columns)
            static["context"] = torch.from_numpy(columns.pop("context")[chosen.starts.numpy()])
        columns = {name: column[rows] for name, column in columns.items()}
        return SeriesSet(Ragged.of(chosen.series(), len(order), **columns), static)

    def latest_offsets(self, channel: int) -> np.ndarray:
        """[S], what is added to a meter's or an angle's readings now."""
        offsets, believed = np.zeros(len(self.final)), _believed(self.rows)[:, channel]
        last = believed & (later_ones(believed, self.rows["series"]) == 0)
        offsets[self.rows["series"][last]] = self.rows["offsets"][last, channel]
        return offsets

    def _blank_columns(self, new: Rows) -> Rows:
        shape, screen = new["values"].shape, self.schema.screen
        columns: Rows = {"reasons": np.full(shape, BELIEVED, np.int8), "jumped": np.zeros(shape, bool)}
        columns["doubted_at_first"] = np.zeros(shape, bool)
        if screen is not None and (self.schema.doses or screen.controls or screen.usual):
            columns |= {"excused": np.zeros(shape, bool), "acted_at": np.full(shape[0], np.nan)}
        if self.schema.dials:
            columns["offsets"] = np.zeros(shape)
        return columns

    def _joined(self, new: Rows, since: np.ndarray) -> tuple[Rows, np.ndarray]:
        """Copies of the columns, and which rows are the new ones."""
        old = self.rows or {name: column[:0] for name, column in new.items()}
        if np.count_nonzero(replaced := old["times"] >= since[old["series"]]):
            old = {name: column[~replaced] for name, column in old.items()}
        rows = {name: np.concatenate([old[name], column]) for name, column in new.items()}
        if len(since) > 1 and len(old["times"]):
            order = rows["series"].argsort(kind="stable")
            rows = {name: column[order] for name, column in rows.items()}
        return rows, rows["times"] >= since[rows["series"]]


def without_coded_covariates(schema: Schema, rows: Rows) -> tuple[Rows, list[Finding]]:
    """New rows with NaN for each code among their covariates, and those codes."""
    found: list[Finding] = []
    for column, group in (("control", "controls"), ("context", "context"), ("known", "known")):
        if schema.screen and column in rows and (coded := schema.screen.codes_in(column, rows[column])).any():
            for row, i in zip(*coded.nonzero(), strict=True):
                place = int(rows["series"][row]), float(rows["times"][row])
                found.append(Finding(*place, schema.names[group][i], float(rows[column][row, i]), CODE))
            rows = rows | {column: np.where(coded, np.nan, rows[column])}
    return rows, found


def padded_to(array: np.ndarray, size: int, filling: float) -> np.ndarray:
    """With entries for the series that are new."""
    return array if len(array) == size else np.append(array, np.full(size - len(array), filling, array.dtype))


def _believed(rows: Rows) -> np.ndarray:
    return (rows["reasons"] == BELIEVED) & ~np.isnan(rows["values"])


def _exact(rows: Rows) -> np.ndarray:
    """The values that the screen sees, [N, D]."""
    return (rows["censored"] == 0) & ~np.isnan(rows["values"])


def _excuse(schema: Schema, rows: Rows, fresh: np.ndarray) -> None:
    """A `fresh` value is excused in a special row, or by an input since the channel's previous value."""
    screen, series, times = schema.screen, rows["series"], rows["times"]
    assert screen is not None
    opens = opens_series(series)
    acts = fresh & screen.acts(opens, rows.get("control"), rows.get("dose"))
    rows["acted_at"] = filled_forward(np.where(acts, times, rows["acted_at"])[:, None], series)[:, 0]
    measured_at = filled_forward(np.where(_exact(rows), times[:, None], np.nan), series)
    waiting = np.zeros_like(rows["excused"])
    waiting[1:] = rows["acted_at"][:-1, None] >= np.nan_to_num(measured_at[:-1], nan=-np.inf)
    special = screen.is_special(rows["known"]) if screen.usual else np.zeros_like(opens)
    rows["excused"][fresh] = ((waiting & ~opens[:, None]) | special[:, None])[fresh]


def _judge(schema: Schema, rows: Rows, settled: np.ndarray, final: np.ndarray) -> np.ndarray:
    """Renews the verdicts that are not settled. Returns the time of each series' first reversible one, [S]."""
    earliest = np.full(len(final), np.inf)
    if (screen := schema.screen) is None:
        return earliest
    series, times, reasons = rows["series"], rows["times"], rows["reasons"]
    unsettled = times >= settled[series]
    channels, coded, excused = [], [], []
    for i, (exact, limits) in enumerate(zip(_exact(rows).T, screen.ranges["values"], strict=True)):
        own = exact.nonzero()[0]
        channels.append(channel := Measured(rows["values"][own, i], times[own], series[own], own))
        coded.append(
            np.where(
                unsettled[own], limits.are_codes(channel.values, channel.series), reasons[own, i] == CODE
            )
        )
        excused.append(rows["excused"][own, i] if "excused" in rows else np.zeros(len(own), bool))
    reasons[unsettled], rows["jumped"][unsettled] = BELIEVED, False
    rows["doubted_at_first"][unsettled] = False
    for i, verdicts in enumerate(outliers.judge(screen, channels, coded, excused, unsettled, rows["jumped"])):
        if not len(verdicts.places):
            continue
        judged, settling = channels[i].rows[verdicts.places], channels[i].rows[verdicts.settled_by]
        reasons[judged, i], rows["jumped"][judged, i] = verdicts.latest, verdicts.jumped
        rows["doubted_at_first"][judged, i] = verdicts.on_arrival > CODE
        # A value that may yet be replaced settles nothing for good.
        reversible = judged[(verdicts.settled_by < 0) | (times[settling] >= final[series[settling]])]
        np.minimum.at(earliest, series[reversible], times[reversible])
    return earliest


def _shift(schema: Schema, rows: Rows, fresh: np.ndarray) -> None:
    """The offsets of `fresh` readings go on from that of the last reading before them."""
    for channel, dial in schema.dials.items():
        believed = _believed(rows)[:, channel]
        earlier = believed & ~fresh
        last = earlier & (later_ones(earlier, rows["series"]) == 0)
        own = np.flatnonzero(last | (believed & fresh))
        series = rows["series"][own]
        offsets = dial.offsets(rows["values"][own, channel], rows["times"][own], series)
        carried = np.where(last[own], rows["offsets"][own, channel] - offsets, 0)
        rows["offsets"][own, channel] = offsets + np.bincount(series, carried)[series]


def _needed(schema: Schema, rows: Rows, settled: np.ndarray) -> np.ndarray:
    """The rows that are not `settled`, and the settled ones that something may look back at."""
    series, exact, believed = rows["series"], _exact(rows), _believed(rows)

    def latest(kind: Any, count: int) -> np.ndarray:
        return kind & settled & (later_ones(kind & settled, series) < count)

    # The last row holds the controls and the context. Two measurements tell whether a series keeps to month ends.
    needed = ~settled | latest(settled, 1) | latest(~np.isnan(rows["values"]).all(1), 2)
    for i, channel in enumerate(schema.channels):
        needed |= latest(believed[:, i], RECENT)
        if schema.screen and len(own := np.flatnonzero(exact[:, i] & settled)):
            values = Measured(rows["values"][own, i], rows["times"][own], series[own], own)
            needed[own] |= outliers.still_needed(values, rows["reasons"][own, i], rows["jumped"][own, i])
        for season, idle in zip(schema.seasons, channel.idle, strict=False):
            bins = season.bin(torch.from_numpy(rows["times"])).numpy()
            own = np.flatnonzero(believed[:, i] & settled & np.isin(bins, idle))[::-1]
            needed[own[np.unique(series[own] * season.bins + bins[own], return_index=True)[1]]] = True
    return needed
