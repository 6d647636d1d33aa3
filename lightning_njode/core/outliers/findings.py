"""The verdicts on a set of series, and the series with them applied."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
import torch

from lightning_njode.core import doubts
from lightning_njode.core.measured import Measured, measured
from lightning_njode.core.outliers.fitting import COVARIATES
from lightning_njode.core.outliers.screen import Screen
from lightning_njode.core.outliers.verdicts import BELIEVED, CODE, judge
from lightning_njode.core.outliers.windows import filled_forward, opens_series
from lightning_njode.core.series import SeriesSet

_ROWS_AT_ONCE = 250_000  # few enough for the cache, and enough to make each call's overhead small
_FIELDS = {"column": object, "row": int, "variable": int, "value": float, "on_arrival": int, "reason": int}


@dataclass(frozen=True)
class Findings:
    """An entry in `fields` for each value that is not believed, or was not when it arrived.

    They are the `column` of a `Batch` that holds the value, its `row` in the history and its `variable` within that
    column; the `value`; and the verdicts `on_arrival` and in the end, `reason`, as `judge` gives them.
    """

    fields: dict[str, np.ndarray]

    @classmethod
    def of(cls, parts: Sequence[Sequence[np.ndarray]] = ()) -> "Findings":
        """Each of the `parts` has all fields."""
        blank: list[np.ndarray] = [np.zeros(0, kind) for kind in _FIELDS.values()]
        joined = dict(zip(_FIELDS, map(np.concatenate, zip(blank, *parts, strict=True)), strict=True))
        order = np.lexsort((joined["variable"], joined["row"]))
        return cls({name: field[order] for name, field in joined.items()})

    def __bool__(self) -> bool:
        """Whether any value is not believed in the end."""
        return bool((self.fields["reason"] != BELIEVED).any())

    def listed(self) -> pd.DataFrame:
        """Those values."""
        chosen = self.fields["reason"] != BELIEVED
        return pd.DataFrame({name: field[chosen] for name, field in self.fields.items()})


def find_outliers(data: SeriesSet, screen: Screen | None) -> tuple[SeriesSet, Findings]:
    """A whole table's series without their codes and with their doubts marked, and what was found."""
    if screen is None:
        return data, Findings.of()
    data, parts = _without_coded_covariates(data, screen)
    inputs, of_values = _inputs(data, screen), []
    for block in _blocks(data):
        channels = [measured(block, i, exact=True) for i in range(len(screen.noise))]
        coded = [
            own.are_codes(x.values, x.series)
            for own, x in zip(screen.ranges["values"], channels, strict=True)
        ]
        verdicts = judge(screen, channels, coded, [_excused(own, inputs) for own in channels])
        for i, (own, (places, on_arrival, latest, *_)) in enumerate(zip(channels, verdicts, strict=True)):
            if (kept := (on_arrival != BELIEVED) | (latest != BELIEVED)).any():
                found = own.rows[places[kept]], i, own.values[places[kept]], on_arrival[kept], latest[kept]
                of_values.append(np.broadcast_arrays(np.array("values", object), *found))
    return _marked(data, Findings.of(of_values)) if of_values else data, Findings.of(parts + of_values)


def _marked(data: SeriesSet, found: Findings) -> SeriesSet:
    rows, channels, on_arrival, reason = (
        found.fields[name] for name in ("row", "variable", "on_arrival", "reason")
    )
    columns = {name: data.history.columns[name].numpy().copy() for name in ("values", "mask")}
    columns["mask"][rows, channels] = reason == BELIEVED
    columns["values"][rows[reason == CODE], channels[reason == CODE]] = 0
    if (reason != CODE).any():
        columns["doubt"] = np.zeros(columns["mask"].shape, np.int8)
        columns["doubt"][rows, channels] = doubts.flags(on_arrival > CODE, reason > CODE)
    marked = {name: torch.from_numpy(column) for name, column in columns.items()}
    return replace(data, history=replace(data.history, columns=data.history.columns | marked))


def _without_coded_covariates(
    data: SeriesSet, screen: Screen
) -> tuple[SeriesSet, list[tuple[np.ndarray, ...]]]:
    """A code is not known. So a control or a context that changes keeps the value that it had."""
    columns, static, parts = dict(data.history.columns), dict(data.static), []
    for name in filter(screen.ranges.__contains__, COVARIATES):
        holder = static if name in static else columns
        given = holder[name].numpy()
        if not (coded := screen.codes_in(name, given)).any():
            continue
        cleared = np.where(coded, np.nan, given)
        if holder is columns and name in ("control", "context"):
            owner = data.history.series().numpy()
            cleared = filled_forward(cleared, owner)
            coded &= opens_series(owner)[:, None] | (given != np.roll(given, 1, 0))  # where it was given
        holder[name] = torch.from_numpy(cleared)
        places, variables = coded.nonzero()
        rows = data.history.starts.numpy()[places] if holder is static else places
        parts.append(np.broadcast_arrays(np.array(name, object), rows, variables, given[coded], CODE, CODE))
    if not parts:
        return data, []
    return replace(data, history=replace(data.history, columns=columns), static=static), parts


def _blocks(data: SeriesSet) -> Iterator[SeriesSet]:
    """Runs of whole series."""
    if len(data.history.columns["times"]) <= _ROWS_AT_ONCE:
        yield data
        return
    _, firsts = np.unique(data.history.starts.numpy() // _ROWS_AT_ONCE, return_index=True)
    for first, end in pairwise([*firsts.tolist(), len(data)]):
        yield data.take(np.arange(first, end))


def _inputs(data: SeriesSet, screen: Screen) -> tuple[np.ndarray, np.ndarray] | None:
    """For each row, how many doses and changes of a control came before it, and whether it is known to be special."""
    if not (screen.controls or screen.usual or "dose" in data.history.columns):
        return None
    opens, columns = opens_series(data.history.series().numpy()), data.history.columns
    control, dose = (data.column(name).numpy() if name in columns else None for name in ("control", "dose"))
    acts = screen.acts(opens, control, dose)
    special = screen.is_special(data.column("known").numpy()) if screen.usual else np.zeros_like(acts)
    before = acts.cumsum() - acts
    return before - before[opens][opens.cumsum() - 1], special


def _excused(own: Measured, inputs: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray:
    """The values in a special row, and those with a dose or a change of a control since the value before."""
    if inputs is None:
        return np.zeros(len(own.rows), bool)
    acted, special = (by_row[own.rows] for by_row in inputs)
    return special | np.where(opens_series(own.series), acted > 0, np.diff(acted, prepend=0) > 0)
