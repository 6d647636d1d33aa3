"""The values of a set of series that cannot be right, and what was known of them at each time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lightning_njode.core.batch import Batch
from lightning_njode.core.measured import Measured, measured
from lightning_njode.core.outliers import rules
from lightning_njode.core.outliers.fitting import fit_limits
from lightning_njode.core.outliers.screen import Limits, Screen, changes
from lightning_njode.core.outliers.suspects import all_plain
from lightning_njode.core.series import SeriesSet

_USUAL_SHARE = 0.5  # an input only explains a jump if it is at rest in more of the rows than this
_ROWS_AT_ONCE = 2**15  # whose arrays then stay in the processor's cache
_COLUMNS = {
    "row": int,
    "series": int,
    "time": float,
    "channel": int,
    "value": float,
    "reason": int,
    "at_once": bool,
    "wrong": bool,
    "settled": float,
}


@dataclass(frozen=True)
class Findings:
    """An entry in `columns` for each value that is wrong, or seemed so when it arrived.

    They are the value's `row` in the history, its `series`, `time`, `channel` and `value`; the `reason`,
    a position in `REASONS`; whether it seemed wrong `at_once`; whether it is `wrong`; and when that was `settled`.
    """

    columns: dict[str, np.ndarray]

    @property
    def any_wrong(self) -> bool:
        return bool(self.columns["wrong"].any())

    @property
    def wrong(self) -> pd.DataFrame:
        return self._frame(self.columns["wrong"])

    def removed_from(self, data: SeriesSet) -> SeriesSet:
        """The series that these were found in, with the wrong values masked."""
        if not self.any_wrong:
            return data
        rows, channels = (
            torch.tensor(self.columns[name][self.columns["wrong"]]) for name in ("row", "channel")
        )
        columns = {name: data.history.columns[name].clone() for name in ("values", "mask")}
        for column in columns.values():
            column[rows, channels] = 0
        return replace(data, history=replace(data.history, columns=data.history.columns | columns))

    @property
    def any_reversed(self) -> bool:
        """Whether a later row has changed the verdict on any value."""
        return bool(np.count_nonzero(self._is_reversed))

    @property
    def _is_reversed(self) -> np.ndarray:
        return self.columns["at_once"] != self.columns["wrong"]

    def unsettled(self, batch: Batch, cuts: Tensor) -> Tensor:
        """Which of `cuts` [B, Q] fall between a value's arrival and the reversal of the verdict on it."""
        between = torch.zeros_like(cuts, dtype=torch.bool)
        for place, found in self._reversed(batch):
            between[place] |= (cuts[place] >= found.time) & (cuts[place] < found.settled)
        return between

    def as_of(self, batch: Batch, cut: Tensor) -> Batch:
        """A batch of the screened series, with the verdicts that stood at each series' `cut` [B]."""
        values, mask = batch.values.clone(), batch.mask.clone()
        for place, found in self._reversed(batch):
            if found.time <= cut[place] < found.settled:
                entry = place, int(torch.searchsorted(batch.times[place], found.time)), found.channel
                values[entry], mask[entry] = (0, False) if found.at_once else (found.value, True)
        return replace(batch, values=values, mask=mask)

    def _reversed(self, batch: Batch) -> Iterator[tuple[int, Any]]:
        assert batch.ids is not None
        if self.any_reversed:
            places = {series: place for place, series in enumerate(batch.ids.tolist())}
            chosen = self._is_reversed & np.isin(self.columns["series"], list(places))
            for found in self._frame(chosen).itertuples():
                yield places[found.series], found

    def _frame(self, chosen: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame({name: column[chosen] for name, column in self.columns.items()})


def fit_screen(train: SeriesSet) -> Screen:
    """What the training series allow, and which of their inputs can explain a jump."""
    limits = tuple(fit_limits(values, owner) for values, _, owner, _ in _channels(train))
    controls: tuple[int, ...] = ()
    if "control" in train.history.columns:
        at_rest = ~changes(train.column("control").numpy(), _opens(train))
        controls = tuple(np.flatnonzero(at_rest.mean(0) > _USUAL_SHARE).tolist())
    usual = []
    for column in train.column("known").T if "known" in train.history.columns else ():
        middle = column.nanmedian()
        usual.append(
            float(middle) if (column[~column.isnan()] == middle).double().mean() > _USUAL_SHARE else None
        )
    return Screen(limits, controls, tuple(usual))


def find_outliers(data: SeriesSet, screen: Screen | None) -> Findings:
    """`data` is a whole table's, whose series hold all rows in order."""
    parts: list[Any] = []
    inputs = None if screen is None else _inputs(data, screen)
    for channel, limits in enumerate(screen.limits if screen else ()):
        if limits is None:
            continue
        for first, block in _blocks(data):
            own = measured(block, channel, exact=True)
            if not all_plain(own.values, own.series, limits):
                parts += _found(own._replace(series=first + own.series), channel, limits, inputs)
    if not parts:
        return Findings({name: np.zeros(0, kind) for name, kind in _COLUMNS.items()})
    joined = dict(zip(_COLUMNS, map(np.concatenate, zip(*parts, strict=True)), strict=True))
    order = np.lexsort((joined["channel"], joined["row"]))
    return Findings({name: column[order] for name, column in joined.items()})


def _blocks(data: SeriesSet) -> Iterator[tuple[int, SeriesSet]]:
    """Runs of whole series, each with the position of its first."""
    if len(data.history.columns["times"]) <= _ROWS_AT_ONCE:
        yield 0, data
        return
    _, firsts = np.unique(data.history.starts.numpy() // _ROWS_AT_ONCE, return_index=True)
    for first, end in pairwise([*firsts.tolist(), len(data)]):
        yield first, data.take(np.arange(first, end))


def _found(
    measurements: Measured, channel: int, limits: Limits, inputs: tuple[np.ndarray, np.ndarray] | None
) -> Iterator[Sequence[np.ndarray]]:
    """The `_COLUMNS` for each reason."""
    values, times, owner, rows = measurements
    excused = np.zeros(len(rows), bool)
    if inputs:
        acted, special = (own[rows] for own in inputs)
        opens = np.diff(owner, prepend=-1) > 0
        excused = special | np.where(opens, acted > 0, np.diff(acted, prepend=0) > 0)
    coded = rules.codes(values, owner, limits)
    for reason, (judged, verdicts) in enumerate(rules.stages(values, owner, excused, limits, coded)):
        found = np.flatnonzero(verdicts.at_once | verdicts.finally_)
        own, settling = judged[found], judged.take(verdicts.settled[found], mode="clip")
        yield np.broadcast_arrays(
            *(rows[own], owner[own], times[own], channel, values[own], reason),
            *(verdicts.at_once[found], verdicts.finally_[found], times[settling]),
        )


def _channels(data: SeriesSet) -> Iterator[Measured]:
    return (measured(data, channel, exact=True) for channel in range(data.history.columns["mask"].shape[1]))


def _inputs(data: SeriesSet, screen: Screen) -> tuple[np.ndarray, np.ndarray] | None:
    """For each row, how many doses and changes of a control came before it, and whether it is known to be special."""
    if not (screen.controls or screen.usual or "dose" in data.history.columns):
        return None
    opens, columns = _opens(data), data.history.columns
    control, dose = (data.column(name).numpy() if name in columns else None for name in ("control", "dose"))
    acts = screen.acts(opens, control, dose)
    special = screen.is_special(data.column("known").numpy()) if screen.usual else np.zeros_like(acts)
    before = acts.cumsum() - acts
    return before - before[opens][opens.cumsum() - 1], special


def _opens(data: SeriesSet) -> np.ndarray:
    return np.diff(data.history.series().numpy(), prepend=-1) > 0
