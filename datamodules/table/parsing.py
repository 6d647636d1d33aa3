"""From a table to series: one row for each id and time, with a column for each variable."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from lightning_njode.datamodules.series import Ragged, SeriesSet
from lightning_njode.datamodules.table.cells import Cells, blank, normal, read_cells
from lightning_njode.datamodules.table.identity import read_ids, read_names
from lightning_njode.datamodules.table.layout import Layout
from lightning_njode.datamodules.table.numeric import Numbers
from lightning_njode.datamodules.table.roles import (
    among,
    nonmem_columns,
    observation_rows,
    with_roles_settled,
)
from lightning_njode.datamodules.table.stamps import Clock, read_times
from lightning_njode.errors import require

log = logging.getLogger(__name__)

_MOST_LEVELS = 200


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

    def label_rows(self, series: np.ndarray, times: np.ndarray) -> pd.DataFrame:
        ids = self.ids.iloc[series].reset_index(drop=True)
        return ids.assign(**{" ".join(self.layout.time_column): self.clock.to_stamps(times)})


def read_table(table: Any, layout: Layout, role: str = "DataFrame") -> Table:
    """Repeated stamps: measurements are averaged, doses add up, and the last control or context holds."""
    cells = read_cells(table, [*layout.id_column, *layout.time_column], layout.format.encoding, role)
    if layout.channels is None:
        layout = with_roles_settled(layout, cells)
    variables = _Variables(cells, layout)
    keys = Keys.read(cells, layout, variables.numbers)
    stamps = _Stamps(keys.series, keys.times)

    assert layout.channels is not None
    values = np.stack([stamps.mean(variables.measured(name)) for name in layout.channels], 1)
    if stamps.repeats:
        log.warning(
            f"{cells.source}: {stamps.repeats:,} measurements share an id and a time with another, and are averaged."
        )
    mask = ~np.isnan(values)
    columns = {"times": stamps.times, "values": np.nan_to_num(values, copy=False), "mask": mask}
    if layout.control_columns:
        columns["control"] = np.stack(
            [stamps.held(variables.get(name)) for name in layout.control_columns], 1
        )
    if layout.dose_columns:
        columns["dose"] = np.stack([stamps.total(variables.get(name)) for name in layout.dose_columns], 1)
    features, levels = variables.context()
    static = {}
    if features:
        context = pd.DataFrame({name: stamps.held(feature) for name, feature in features.items()})
        by_series = context.groupby(stamps.series)
        varying = context.columns[(by_series.max() > by_series.min()).any()].tolist()
        if varying:
            log.info(
                f"{cells.source}: {varying[0]!r} changes within a series, so context holds from its row on."
            )
            columns["context"] = context.to_numpy()
        else:
            static["context"] = torch.tensor(by_series.first().to_numpy())
    spelling = replace(layout.format, day_first=keys.clock.day_first, decimal=None)
    layout = replace(layout, levels=levels, dates=keys.clock.dates, format=spelling)
    series = SeriesSet(Ragged.of(stamps.series, len(keys.ids), **columns), static)
    return Table(series, layout, cells.source, keys.ids, keys.names, keys.clock, list(features))


class _Variables:
    """Each variable's value in every row of the file, whether it is a column or a long table's variable."""

    def __init__(self, cells: Cells, layout: Layout) -> None:
        self.cells, self.layout = cells, layout
        others = [
            *layout.input_columns,
            *layout.control_columns,
            *layout.dose_columns,
            *layout.context_columns,
        ]
        numeric = [
            *layout.value_columns,
            *filter(cells.find, others),
            *nonmem_columns(cells) * bool(layout.nonmem),
        ]
        numeric += layout.time_column * (len(layout.time_column) == 1)
        self.numbers = Numbers(cells, numeric, layout.format.decimal, layout.missing_values)
        self.observed = observation_rows(layout, cells, self.numbers)
        self.long: dict[str, int] = {}
        if layout.variable_column is not None:
            self.value = self.numbers(layout.value_columns[0], self.observed)
            self.variable, names = read_names(cells[layout.variable_column])
            self.long = {normal(name): code for code, name in enumerate(names)}
            require(
                len(self.long) == len(names),
                f"{cells.source}: some of {names} differ only in case. Spell each one way.",
            )
            known = [
                code for name, code in self.long.items() if among(name, [*(layout.channels or ()), *others])
            ]
            stray = ~np.isin(self.variable, known) & ~np.isnan(self.value)
            if stray.any():
                cells.fail(
                    layout.variable_column,
                    stray,
                    f"{{}} is not one of {layout.channels}. Correct it, or remove the row.",
                )

    def get(self, name: str, rows: np.ndarray | None = None) -> np.ndarray:
        if normal(name) in self.long:
            return np.where(self.variable == self.long[normal(name)], self.value, np.nan)
        return self.numbers(name, rows)

    def measured(self, name: str) -> np.ndarray:
        layout, in_long = self.layout, normal(name) in self.long
        if (
            layout.variable_column is not None
            and not in_long
            and layout.levels is not None
            and not self.cells.find(name)
        ):
            return np.full(len(self.observed), np.nan)  # a later long table need not have every variable
        values = self.get(name, None if among(name, layout.input_columns) else self.observed)
        if among(name, layout.log_columns) and (values <= 0).any():
            cure = f"Correct it, list it in missing_values, or take {name!r} out of log_columns."
            self.cells.fail(
                layout.value_columns[0] if in_long else name, values <= 0, f"{{}} has no logarithm. {cure}"
            )
        return values

    def context(self) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
        """The features, with one for each level of a categorical column, and those levels."""
        features, levels = {}, {}
        for name in self.layout.context_columns:
            if not self._is_categorical(name):
                features[name] = self.get(name)
                continue
            column = self.cells[name]
            codes, names = read_names(column.mask(column.astype("str").str.lower().isin(self.numbers.codes)))
            levels[name] = names if self.layout.levels is None else self.layout.levels[name]
            require(
                len(levels[name]) <= _MOST_LEVELS,
                f"{self.cells.source}: {name!r} has {len(names):,} categories. Merge them to {_MOST_LEVELS} or fewer.",
            )
            known = {level.casefold(): i for i, level in enumerate(levels[name])} | {
                level: i for i, level in enumerate(levels[name])
            }
            position = np.array([known.get(n, known.get(n.casefold(), -2)) for n in names] + [-1])[codes]
            if (position == -2).any():
                self.cells.fail(
                    name, position == -2, f"{{}} is not one of {levels[name]}. Correct it, or leave it empty."
                )
            for i, level in enumerate(levels[name]):
                features[f"{name}={level}"] = np.where(position < 0, np.nan, position == i)
        return features, levels

    def _is_categorical(self, name: str) -> bool:
        """A little text among many numbers is a mistake, which `get` reports, and not a category."""
        if self.layout.levels is not None:
            return name in self.layout.levels
        if among(name, self.layout.categorical_columns):
            return True
        if normal(name) in self.long:
            return False
        return bool(
            self.cells[name].dtype.kind == "b"
            or 2 * self.numbers.attempt(name)[1].sum() > (~blank(self.cells[name])).sum()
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

    def held(self, values: np.ndarray) -> np.ndarray:
        """Filled forward within each series, so that a window can start at any row."""
        return pd.Series(values).groupby(self.of_row).last().groupby(self.series).ffill().to_numpy()
