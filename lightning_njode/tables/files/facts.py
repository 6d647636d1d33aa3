"""Facts about a series on a row without a time, as a registry's export has one for each person."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lightning_njode.tables.cells import MISSING, Cells, among, as_text, blank, is_text
from lightning_njode.tables.layout import Layout
from lightning_njode.tables.parsing.names import read_ids


class UndatedFacts:
    """Of the rows that are `undated`.

    Attributes:
        kept: Those with a context or an outcome, in a series that has a dated row too.
        nothing_else: Those with a context or an outcome, and no measurement.
    """

    def __init__(self, cells: Cells, layout: Layout, undated: np.ndarray) -> None:
        self._cells, self._layout = cells, layout
        keys = [cells.find(name) for name in layout.id_column + layout.time_column]
        named = map(cells.find, layout.context_columns + layout.outcome_columns)
        self._columns = [name for name in named if name and name not in keys]
        self._as_variable = np.zeros(len(cells), bool)  # in a long table, the rows of a context variable
        if layout.variable_column:
            names = cells[layout.variable_column][undated]
            self._as_variable[undated] = [among(name, layout.context_columns) for name in names]
        given = undated & (self._filled(self._columns) | self._as_variable) & (not layout.nonmem)
        measured = self._filled(
            [name for name in layout.value_columns + layout.input_columns if cells.find(name)]
        )
        self.nothing_else = given & (~measured | self._as_variable)

        self._donors = np.full(len(cells), -1)  # for each row, a dated one of its series
        if given.any():
            rows = np.flatnonzero(~undated | (given & self._filled(layout.id_column, every=True)))
            series = read_ids(replace(cells, frame=cells.frame.iloc[rows]), layout.id_column)[0]
            dated = pd.Series(np.where(undated[rows], -1, rows))
            self._donors[rows] = dated.groupby(series).transform("max")
        self.kept = given & (self._donors >= 0)

    def placed(self, time: list[str]) -> Cells:
        """The `kept` rows borrow a time that can be read. `Keys` then moves them to their series' start."""
        cells, layout, columns = self._cells, self._layout, {}
        if not self.kept.any():
            return cells
        staying = {*self._columns, *map(cells.find, layout.id_column + layout.context_columns)}
        of_variable = {cells.find(name) for name in (layout.variable_column, *layout.value_columns) if name}
        for name in filter(None, map(cells.find, layout.named_columns)):
            if name not in staying and name != cells.find(layout.variable_column or ""):
                cleared = self.kept & ~(self._as_variable & (name in of_variable))
                columns[name] = (
                    cells[name].mask(cleared, "") if is_text(cells[name]) else cells[name].mask(cleared)
                )
        sources = np.where(self.kept, self._donors, np.arange(len(cells)))
        columns |= {name: cells[name].array.take(sources) for name in time}
        return replace(
            cells, frame=cells.frame.assign(**columns), facts=cells.frame.index[self.kept].tolist()
        )

    def _filled(self, names: list[str], every: bool = False) -> np.ndarray:
        filled = np.zeros((len(names), len(self._cells)), bool)
        for row, column in zip(filled, map(self._cells.__getitem__, names), strict=True):
            row[:] = ~blank(column)
            if is_text(column) and not every:
                row &= ~as_text(column).str.lower().isin(set(MISSING) - {"none"}).to_numpy()
        return filled.sum(0) >= (len(names) if every else 1)
