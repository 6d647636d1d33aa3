"""Each series' class, or its event and the time of that. They are kept apart from all that a model is fed."""

import logging
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from lightning_njode.core import CENSORED, UNKNOWN, InputError, require
from lightning_njode.tables.cells import Cells, as_text, listing, normal, spells
from lightning_njode.tables.layout import Layout
from lightning_njode.tables.parsing.names import level_of, read_names
from lightning_njode.tables.parsing.numbers import Numbers
from lightning_njode.tables.parsing.times import read_times
from lightning_njode.tables.series.keys import Keys
from lightning_njode.tables.series.repeats import with_times
from lightning_njode.tables.table import Table

log = logging.getLogger(__name__)

_MOST_NAMES = 100
_NO_EVENT = ("0", "false")
_CENSORING_NAME = r"cnsr|(?:is )?cens(?:or(?:ed|ing)?)?"


def with_outcomes(table: Table, cells: Cells, keys: Keys) -> Table:
    """With `label` and `event_time` among the series' static columns, if the layout names their columns."""
    layout = table.layout
    if layout.label_column is not None:
        label, names = _classes(cells, keys, layout)
        static = {"label": torch.tensor(label)}
    elif layout.event_column is not None:
        kinds, names = _kinds(cells, layout)
        statuses = _statuses(cells, keys, layout, kinds)
        layout = replace(layout, outcome_names=names, recurring=_recurs(cells, keys, layout, statuses))
        label, times = statuses.at_the_end()
        if layout.recurring:
            table = _with_events_as_doses(table, statuses, len(names))
        elif table.layout.outcome_names is None:
            _check_censoring(cells.source, layout, label, names)
        static = {"label": torch.tensor(label), "event_time": torch.tensor(times)}
    else:
        return table
    series = replace(table.series, static=table.series.static | static)
    return replace(table, series=series, layout=replace(layout, outcome_names=names))


def _classes(cells: Cells, keys: Keys, layout: Layout) -> tuple[np.ndarray, list[str]]:
    column = str(layout.label_column)
    codes, own = _names(cells, column, layout)
    cure = (
        "A series has one label: correct it, or give each episode its own id. For something that happens "
        "at a time, use event_column."
    )
    of_series = _of_series(cells, column, keys, np.where(codes < 0, np.nan, codes), cure)
    names = layout.outcome_names or own
    require(
        len(names) > 1,
        f"{cells.source}: {column!r} has {f'the single class {names[0]!r}' if names else 'no label'}. Give series of "
        "at least two classes. An empty cell means that the label is not known, and is no class.",
    )
    return _positions(cells, column, codes, own, names)[_as_codes(of_series)], names


def _kinds(cells: Cells, layout: Layout) -> tuple[np.ndarray, list[str]]:
    """Each row's kind of event, as in `Batch.label`, and the kinds' names."""
    column = str(layout.event_column)
    codes, own = _names(cells, column, layout)
    ends = _without_event(own, layout)
    names = layout.outcome_names or [name for name in own if name not in ends]
    none = layout.censored or "0"
    require(
        names,
        f"{cells.source}: {column!r} has no event, only {none} or empty cells. Give series in which one happened.",
    )
    spelt = [none if name in ends else name for name in own]
    return _positions(cells, column, codes, spelt, [none, *names])[codes], names


class _Statuses(NamedTuple):
    """What was the case at some times of each series: an event, or none so far. In order of series and time."""

    series_count: int
    series: np.ndarray
    times: np.ndarray
    kinds: np.ndarray

    def at_the_end(self) -> tuple[np.ndarray, np.ndarray]:
        """Each series' last kind and time. Without any they are UNKNOWN and NaN."""
        label, times = np.full(self.series_count, UNKNOWN), np.full(self.series_count, np.nan)
        label[self.series], times[self.series] = self.kinds, self.times
        return label, times


def _statuses(cells: Cells, keys: Keys, layout: Layout, kinds: np.ndarray) -> _Statuses:
    """A table gives one status for each series, on any of its rows, or one for each row: at its stop, or its time."""
    column, count = str(layout.event_column), len(keys.ids)
    own = layout.event_time_column is None
    times = keys.times if own else _times(cells, keys, layout, str(layout.event_time_column))
    rows = pd.DataFrame({"series": keys.series, "start": keys.times, "time": times, "kind": kinds})
    varies = rows.replace({"kind": {UNKNOWN: np.nan}}).groupby("series")[["time", "kind"]].nunique().max() > 1
    if varies["time"] and not own:
        _require_intervals(cells, layout, rows)
    elif own and not (varies["kind"] or layout.recurring or (rows["kind"] == UNKNOWN).any()):
        rows["time"] = rows.groupby("series")["start"].transform(
            "max"
        )  # the series' outcome, on all its rows
    elif not own:
        rows["time"] = _ends(cells, keys, layout, times, kinds)[keys.series]
    given = rows[rows["kind"] != UNKNOWN]
    # Rows that say 0 up to the one with the event may all carry its time.
    events = given[given["kind"] != CENSORED].reindex(rows.index)
    first = events.groupby(["series", "time"])["kind"].transform("first").reindex(rows.index)
    cure = "Give each series one event at a time: its kind, or 0 if there was none."
    cells.refuse(
        column,
        events["kind"].notna() & (events["kind"] != first),
        f"{{}} differs from an earlier row of its series. {cure}",
    )
    if (
        own and not given.empty
    ):  # a series without a flag has had no event, where others have only their events flagged
        ends = rows.groupby("series", as_index=False)["time"].max().assign(kind=CENSORED)
        flags_only = not (given["kind"] == CENSORED).any()
        given = pd.concat([given, ends if flags_only else ends[ends["series"].isin(given["series"])]])
    found = given.groupby(["series", "time"], as_index=False)["kind"].max()
    return _Statuses(count, *(found[name].to_numpy() for name in ("series", "time", "kind")))


def _require_intervals(cells: Cells, layout: Layout, rows: pd.DataFrame) -> None:
    """Each row's stop lies between its own start and the next one."""
    starts = rows[["series", "start"]].drop_duplicates().sort_values(["series", "start"])
    following = rows.merge(starts.assign(next=starts.groupby("series")["start"].shift(-1)), "left")["next"]
    cells.refuse(
        str(layout.event_time_column),
        (rows["time"] < rows["start"]) | (rows["time"] > following + 1e-9 * following.abs()),
        "{} differs from an earlier row of its series, and is no stop between this row's time and the next. Give the "
        "moment of the event, and not the time that is left until it.",
    )
    cells.refuse(
        str(layout.event_time_column),
        rows["time"].isna() & (rows["kind"] > CENSORED),
        "the event has no time. Give the stop of its row.",
    )


def _recurs(cells: Cells, keys: Keys, layout: Layout, statuses: _Statuses) -> bool:
    """Whether a series goes on after an event. A model that has seen none do so cannot take such a table."""
    goes_on = (statuses.kinds[:-1] > CENSORED) & (np.diff(statuses.series) == 0)
    if not goes_on.any() or layout.recurring:
        return layout.recurring
    ends = statuses.kinds[1:][goes_on] == CENSORED
    staying = layout.event_time_column is None and not ends.any()
    cells.refuse(
        str(layout.event_column),
        np.isin(keys.series, statuses.series[:-1][goes_on]) & (staying or layout.outcome_names is not None),
        "this series has rows after its event. Remove them, and flag only the row at which it happened.",
    )
    return True


def _with_events_as_doses(table: Table, statuses: _Statuses, kinds: int) -> Table:
    """Each event gets a row, and a dose of 1 in the column of its kind. A model so learns from the earlier ones."""
    happened = statuses.kinds > CENSORED
    data, places, added = with_times(table.series, statuses.series[happened], statuses.times[happened])
    columns = data.history.columns
    events = torch.zeros(len(columns["times"]), kinds, dtype=torch.float64)
    events[added, statuses.kinds[happened] - 1] = 1
    doses = torch.cat([columns["dose"], events], 1) if "dose" in columns else events
    series = replace(data, history=replace(data.history, columns=columns | {"dose": doses}))
    return replace(table, series=series, sources=replace(table.sources, stamps=places[table.sources.stamps]))


def _without_event(names: list[str], layout: Layout) -> list[str]:
    codes = _NO_EVENT if layout.censored is None else (layout.censored.casefold(),)
    return [name for name in names if name.casefold() in codes]


def _check_censoring(source: str, layout: Layout, label: np.ndarray, names: list[str]) -> None:
    """For a training table. Any of these would give confident risks that are wrong."""
    column = layout.event_column
    if layout.censored is None and re.fullmatch(_CENSORING_NAME, normal(column)):
        log.warning(
            f"{source}: 0 is taken to mean no event, but the name {column!r} suggests that 1 does. If so, set censored "
            "to 1. If not, set it to 0."
        )
    if (label == CENSORED).any():
        return
    require(
        layout.censored is None,
        f"{source}: {column!r} is never {layout.censored}. Set censored to one of {listing(names)}.",
    )
    require(
        not (label == UNKNOWN).any(),
        f"{source}: every series with an outcome had an event, and {(label == UNKNOWN).sum():,} have none given. "
        f"If those had no event, the risks would be far too high. Give each 0 in {column!r}, and the end of its "
        f"follow-up in {layout.event_time_column or layout.time_column[0]!r}.",
    )
    if len(names) > 1:
        log.warning(
            f"{source}: {column!r} is never 0, so each of {listing(names)} is a kind of event. If one means that "
            "follow-up ended without an event, name it with the option censored."
        )


def recorded_events(cells: Cells, keys: Keys, layout: Layout) -> np.ndarray:
    """The time of each series' event, if a history happens to have the layout's columns for it, and else infinity."""
    first = np.full(len(keys.ids), np.inf)
    if not all(map(cells.find, layout.outcome_columns)):
        return first
    codes, own = _names(cells, str(layout.event_column), layout)
    happened = np.isin(codes, [i for i, name in enumerate(own) if name not in _without_event(own, layout)])
    if layout.event_time_column is None:  # the last flag, which may stand on all rows
        last = pd.Series(keys.times[happened]).groupby(keys.series[happened]).max()
        first[last.index] = last
        return first
    try:
        times = _times(cells, keys, layout, layout.event_time_column)
    except InputError as error:  # a history need not have these columns, so they may hold anything
        log.warning(f"{error} Until then, no series counts as having had its event.")
        return first
    ended = np.isin(keys.series, keys.series[happened]) & ~np.isnan(times) & (happened | (codes < 0))
    np.minimum.at(first, keys.series[ended], times[ended])
    return first


def _times(cells: Cells, keys: Keys, layout: Layout, column: str) -> np.ndarray:
    """For each row, on the clock of the rows, or NaN."""
    given = ~_numbers(cells, column, layout).missing(as_text(cells[column]))
    times = np.full(len(cells), np.nan)
    if given.any():
        filled = cells.only(given)
        spelling = replace(layout.format, time_format=None) if len(layout.time_column) > 1 else layout.format
        times[given], clock = read_times(
            filled, [column], _numbers(filled, column, layout), spelling, keys.clock
        )
        if (clock.dates, clock.zone is None) != (keys.clock.dates, keys.clock.zone is None):
            cure = "Give the moment of the event in the same way, and not the time that is left until it."
            cells.fail(column, given, f"{{}} is not spelt as the times of the rows are. {cure}")
    return times


def _ends(cells: Cells, keys: Keys, layout: Layout, times: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """The one of the `times` that each series gives. It is NaN where its event is not known."""
    column, event_column = str(layout.event_time_column), str(layout.event_column)
    ends, label = (
        pd.Series(times).groupby(keys.series).first().to_numpy(),
        pd.Series(kinds).groupby(keys.series).max().to_numpy(),
    )
    known, timed = (label != UNKNOWN)[keys.series], ~np.isnan(ends)[keys.series]
    cells.refuse(
        column,
        known & ~timed,
        "the series has no time. Give that of its event, or of the end of its follow-up.",
    )
    cells.refuse(
        event_column,
        timed & ~known,
        "the series has a time but no event. Write 0 if follow-up ended without one.",
    )
    late = keys.times > ends[keys.series]
    if late.any():
        ended = "the end of follow-up" if label[keys.series[late][0]] == CENSORED else "the event"
        cure = "Remove the later rows, or correct the time, which counts from the same zero as those of the rows."
        cells.fail(column, late, f"this row comes after {ended} of its series. {cure}")
    return ends


def _numbers(cells: Cells, column: str, layout: Layout) -> Numbers:
    return Numbers(cells, [column], layout.format.decimal, layout.missing_values)


def _names(cells: Cells, column: str, layout: Layout) -> tuple[np.ndarray, list[str]]:
    """Each row's position among the column's names, or -1, and those names. `None` is one, as in "no fault"."""
    cells.refuse_errors(column)
    numbers, text = Numbers(cells, [column], ".", layout.missing_values), as_text(cells[column])
    values = numbers.attempt(column)[0]
    absent = numbers.missing(text) & (text.str.lower() != "none").to_numpy()
    absent |= numbers.is_code(values) & (values != 0)
    # pandas writes 1.0 for 1 in a column with an empty cell.
    whole = spells(text[~absent], r"-?(?:0|[1-9]\d*)(?:\.0+)?").all()
    codes, names = read_names((pd.Series(values) if whole else text).mask(absent))
    require(
        len(names) <= _MOST_NAMES,
        f"{cells.source}: {column!r} has {len(names):,} different values. Merge them to {_MOST_NAMES} or fewer.",
    )
    return codes, names


def _of_series(cells: Cells, column: str, keys: Keys, values: np.ndarray, cure: str) -> np.ndarray:
    """Each series' one value among those of its rows, which are NaN where empty."""
    first = pd.Series(values).groupby(keys.series).first().reindex(range(len(keys.ids))).to_numpy()
    changed = ~np.isnan(values) & (values != first[keys.series])
    cells.refuse(column, changed, f"{{}} differs from an earlier row of its series. {cure}")
    return first


def _as_codes(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, nan=-1).astype(np.int64)


def _positions(cells: Cells, column: str, codes: np.ndarray, own: list[str], names: list[str]) -> np.ndarray:
    """Where each of the table's `own` names stands among a model's `names`, and then UNKNOWN for the code -1."""
    found = [level_of(name, names) for name in own]
    strange = [code for code, name in enumerate(found) if name is None]
    problem = f"{{}} is not one of the model's {listing(names)}. Correct it, or leave it empty."
    cells.refuse(column, np.isin(codes, strange), problem)
    return np.array([*(names.index(str(name)) for name in found), UNKNOWN])
