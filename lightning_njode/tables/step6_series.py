"""From a table to series: one row for each id and time, with a column for each variable."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from lightning_njode.core import Ragged, SeriesSet
from lightning_njode.tables.layout import Layout
from lightning_njode.tables.step2_cells import Cells, read_cells
from lightning_njode.tables.step3_names import read_ids
from lightning_njode.tables.step3_numbers import Numbers
from lightning_njode.tables.step3_times import Clock, read_times
from lightning_njode.tables.step4_roles import (
    with_roles_settled,
)
from lightning_njode.tables.step5_variables import Variables

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Keys:
    """The id and time of each row of a table."""

    cells: Cells
    layout: Layout
    series: np.ndarray
    times: np.ndarray
    ids: pd.DataFrame  # each series' id cells
    names: list[tuple[str, ...]]  # the same as text
    clock: Clock

    @classmethod
    def read(cls, cells: Cells, layout: Layout, numbers: Numbers) -> "Keys":
        times, clock = read_times(cells, layout.time_column, numbers, layout.format)
        if layout.dates not in (None, clock.dates):
            kind = "dates" if layout.dates else "numbers"
            cells.fail(
                layout.time_column[0],
                times == times[0],
                f"the model was trained on {kind}, unlike {{}}. Give {kind}.",
            )
        series, ids, names = read_ids(cells, layout.id_column)
        return cls(cells, layout, series, times, ids, names, clock)


@dataclass(frozen=True)
class Table:
    """A parsed table. Its layout is settled, and its series are sorted by id."""

    series: SeriesSet
    layout: Layout
    source: str
    ids: pd.DataFrame
    names: list[tuple[str, ...]]
    clock: Clock
    context_names: list[str]  # `column` or, for each category, `column=level`
    known_names: list[str]  # likewise

    @property
    def control_names(self) -> list[str]:
        return self.layout.control_columns

    @property
    def dose_names(self) -> list[str]:
        return self.layout.dose_columns

    def label_rows(self, series: np.ndarray, times: np.ndarray) -> pd.DataFrame:
        ids = self.ids.iloc[series].reset_index(drop=True)
        return ids.assign(**{" ".join(self.layout.time_column): self.clock.to_stamps(times)})


def read_table(table: Any, layout: Layout, role: str = "DataFrame") -> Table:
    """Repeated stamps: measurements are averaged, doses add up, and the last control or context holds."""
    cells = read_cells(table, [*layout.id_column, *layout.time_column], layout.format.encoding, role)
    if layout.channels is None:
        layout = with_roles_settled(layout, cells)
    variables = Variables(cells, layout)
    layout = variables.layout
    keys = Keys.read(cells, layout, variables.numbers)
    stamps = _Stamps(keys.series, keys.times)

    assert layout.channels is not None
    values = np.stack([stamps.mean(variables.measured(name)) for name in layout.channels], 1)
    if stamps.repeats:
        log.warning(
            f"{cells.source}: {stamps.repeats:,} measurements share an id and a time with another, "
            f"and are averaged.{'' if layout.id_column else ' If the table holds several series, set id_column.'}"
        )
    mask = ~np.isnan(values)
    columns = {"times": stamps.times, "values": np.nan_to_num(values, copy=False), "mask": mask}
    if layout.control_columns:
        columns["control"] = np.stack(
            [stamps.held(variables.covariate(name)) for name in layout.control_columns], 1
        )
    if layout.dose_columns:
        columns["dose"] = np.stack(
            [stamps.total(variables.covariate(name)) for name in layout.dose_columns], 1
        )
    known_ahead, known_levels = variables.features(layout.known_columns)
    if known_ahead:
        columns["known"] = np.stack([stamps.last(feature) for feature in known_ahead.values()], 1)
    features, levels = variables.features(layout.context_columns)
    static = {}
    if features:
        context = pd.DataFrame({name: stamps.held(feature) for name, feature in features.items()})
        by_series = context.groupby(stamps.series)
        # A value that is first given in a later row must not reach back to the series' start.
        known = by_series.count()
        changes = (by_series.max() > by_series.min()) | ((known > 0) & known.lt(by_series.size(), axis=0))
        if changes.any(axis=None):
            name = changes.any().idxmax()
            log.info(
                f"{cells.source}: {name!r} changes or starts late in a series, so it holds from its row on."
            )
            columns["context"] = context.to_numpy()
        else:
            static["context"] = torch.tensor(by_series.first().to_numpy())
    spelling = replace(layout.format, day_first=keys.clock.day_first, decimal=None)
    layout = replace(layout, levels=levels | known_levels, dates=keys.clock.dates, format=spelling)
    series = SeriesSet(Ragged.of(stamps.series, len(keys.ids), **columns), static)
    return Table(
        series, layout, cells.source, keys.ids, keys.names, keys.clock, list(features), list(known_ahead)
    )


class _Stamps:
    """The distinct (series, time) pairs in order, and ways to merge a file's rows into them."""

    def __init__(self, series: np.ndarray, times: np.ndarray) -> None:
        order = np.lexsort((times, series))
        new = np.r_[True, (np.diff(series[order]) != 0) | (np.diff(times[order]) != 0)]
        self.series, self.times, self.repeats = series[order][new], times[order][new], 0
        self.of_row = np.empty(len(order), np.int64)
        self.of_row[order] = new.cumsum() - 1

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_row, np.nan_to_num(values), len(self.times))

    def mean(self, values: np.ndarray) -> np.ndarray:
        counts = self.total(~np.isnan(values))
        self.repeats += int(counts[counts > 1].sum())
        return self.total(values) / np.where(counts, counts, np.nan)

    def last(self, values: np.ndarray) -> np.ndarray:
        return pd.Series(values).groupby(self.of_row).last().to_numpy()

    def held(self, values: np.ndarray) -> np.ndarray:
        """Filled forward within each series, so that a window can start at any row."""
        return pd.Series(self.last(values)).groupby(self.series).ffill().to_numpy()
