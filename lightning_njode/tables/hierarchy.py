"""Totals over groups of series, as further series of a table.

Shapes: S series of the table's own, T totals.
"""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from scipy import sparse

from lightning_njode.core import Ragged, SeriesSet, doubts, latest_times, require, suggestion
from lightning_njode.tables.cells import TEXT
from lightning_njode.tables.layout import Layout
from lightning_njode.tables.table import Table

ALL = "(all)"
_SILENT_TIMES = 6  # of the table's last, without which a series has ended and is not merely late
_LEAST_COMPLETE = 0.5  # of a total's times

AnyTable = TypeVar("AnyTable", bound=Table)


def read_hierarchy(given: Any, layout: Layout) -> list[list[str]]:
    """Each total's id columns, in the order of `id_column`."""
    if not given:
        return []
    require(
        isinstance(given, list | tuple) and all(isinstance(kept, list | tuple) for kept in given),
        f'hierarchy lists totals, each as the id columns that it keeps, as in [[], ["state"]]; got {given!r}.',
    )
    ids = layout.id_column
    require(ids, "hierarchy sums several series. Set id_column.")
    for name in (str(name) for kept in given for name in kept):
        require(
            name in ids,
            f"hierarchy: {name!r} is no id column.{suggestion(name, ids)} They are {', '.join(ids)}.",
        )
    limited = [name for name, (least, most) in layout.bounds.items() if least or most is not None]
    others = [*layout.cumulative_columns, *layout.angle_columns, *limited, *layout.outcome_columns]
    require(
        not others,
        f"hierarchy sums amounts, and cannot go with meters, angles, bounds or outcomes: {', '.join(others)}.",
    )
    levels = dict.fromkeys(tuple(name for name in ids if name in map(str, kept)) for kept in given)
    return [list(kept) for kept in levels if len(kept) < len(ids)]


def groups_of(names: list[tuple[str, ...]], layout: Layout) -> tuple[list[tuple[str, ...]], sparse.csr_array]:
    """The totals' names, and their members [T, S] among the series with these `names`."""
    totals: dict[tuple[str, ...], int] = {}
    rows = [
        totals.setdefault(
            tuple(
                part if column in kept else ALL for column, part in zip(layout.id_column, name, strict=True)
            ),
            len(totals),
        )
        for kept in layout.hierarchy
        for name in names
    ]
    columns = np.tile(np.arange(len(names)), len(layout.hierarchy))
    return list(totals), sparse.csr_array((np.ones(len(rows)), (rows, columns)))


def members_in(table: Table) -> sparse.csr_array:
    """[T, S], of a table that has its totals."""
    return groups_of([name for name in table.names if ALL not in name], table.layout)[1]


def spans_of(data: SeriesSet) -> tuple[np.ndarray, np.ndarray]:
    """When each series begins to count, and when it ends, which for one that is still running is never."""
    data = doubts.series_as_measured(data)
    measured = data.column("mask").any(-1).numpy()
    times, series = data.column("times").numpy()[measured], data.history.series().numpy()[measured]
    first = np.full(len(data), np.inf)
    np.minimum.at(first, series, times)
    last, recent = latest_times(data, 1)[:, 0], np.unique(times)[-_SILENT_TIMES:].min(initial=np.inf)
    return first, np.where(last >= recent, np.inf, np.nan_to_num(last, nan=-np.inf))


def with_totals(table: AnyTable) -> AnyTable:
    """The totals follow the table's own series. One has a value only where all its running members have."""
    data, layout = table.series, table.layout
    require(
        not any(ALL in name for name in table.names),
        f"{table.source} has the id {ALL}, which stands for a total. Leave such rows out, since hierarchy sums them.",
    )
    require(
        len(table.ids.columns) == len(layout.id_column), "hierarchy cannot sum dosing records. Leave it out."
    )
    names, members = groups_of(table.names, layout)
    rows = _summed(table, members)
    count, added = len(data) + len(names), rows.pop("series")
    own = {name: data.column(name) for name in data.history.columns}
    columns = {
        name: torch.cat([column, torch.from_numpy(rows[name]).to(column)]) for name, column in own.items()
    }
    history = Ragged.of(np.r_[data.history.series().numpy(), len(data) + added], count, **columns)
    static = {}
    if "context" in data.static:
        context = data.static["context"]
        static["context"] = torch.cat(
            [context, torch.from_numpy(mean_over(members, context.numpy())).to(context)]
        )
    return replace(
        table,
        series=SeriesSet(history, static),
        ids=pd.DataFrame([*table.names, *names], columns=table.ids.columns, dtype=TEXT),
        names=[*table.names, *names],
        people=np.arange(count),
        starts=np.r_[table.starts, history.columns["times"][history.starts[len(data) :]].numpy()],
    )


def mean_over(members: sparse.csr_array, x: np.ndarray) -> np.ndarray:
    """Of each group's rows of `x`, without NaN. It is NaN where all are."""
    with np.errstate(invalid="ignore"):
        return (members @ np.nan_to_num(x)) / (members @ (~np.isnan(x)).astype(float))


def _summed(table: Table, members: sparse.csr_array) -> dict[str, np.ndarray]:
    """The totals' rows. Amounts and doses are summed, and all else is averaged."""
    data = table.series
    columns = {name: data.column(name).numpy() for name in data.history.columns}
    series = data.history.series().numpy()
    stamps, when = np.unique(columns["times"], return_inverse=True)
    # One entry for each of the table's rows and each total that it is in.
    total, row = members[:, series].nonzero()
    keys, target = np.unique(total.astype(np.int64) * len(stamps) + when[row], return_inverse=True)
    summing = sparse.csr_array((np.ones(len(row)), (target, row)))
    owner, times = keys // len(stamps), stamps[keys % len(stamps)]

    mask = doubts.series_as_measured(data).column("mask").numpy()
    counts, values = summing @ mask.astype(float), summing @ np.where(mask, columns["values"], 0)
    amounts = np.isin(table.layout.channels or [], table.layout.amounts)
    complete = (counts > 0) & ((counts == _running(data, members, stamps, keys)[:, None]) | ~amounts)
    whole, measured = (np.bincount(owner, own[:, amounts].any(1)) for own in (complete, counts > 0))
    require(
        (whole >= _LEAST_COMPLETE * measured).all(),
        f"{table.source}: hierarchy needs series that share their times, but at most times some have no value, so "
        "there is no total. If the values are amounts, set total_per. Otherwise fill the gaps, as with impute.",
    )
    rows = {name: np.zeros((len(keys), *column.shape[1:])) for name, column in columns.items()}
    for name in columns.keys() & {"known", "context", "control"}:
        held = (
            columns[name]
            if name == "known"
            else pd.DataFrame(columns[name]).groupby(series).ffill().to_numpy()
        )
        rows[name] = mean_over(summing, held)
    if "dose" in columns:
        rows["dose"] = summing @ columns["dose"]
    values = np.where(amounts, values, values / np.maximum(counts, 1))
    return rows | {"series": owner, "times": times, "values": values * complete, "mask": complete}


def _running(data: SeriesSet, members: sparse.csr_array, stamps: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """How many members have begun and not ended, for `keys` that are a total times the `stamps`, plus one of those."""
    first, last = spans_of(data)
    total, series = members[:, first < np.inf].nonzero()
    first, last, offset = first[first < np.inf], last[first < np.inf], total.astype(np.int64) * len(stamps)
    begun = np.sort(offset + np.searchsorted(stamps, first)[series])
    ended = np.sort(offset + np.searchsorted(stamps, last, side="right")[series])
    return np.searchsorted(begun, keys, side="right") - np.searchsorted(ended, keys, side="right")
