"""Each variable's value in every row of a file, whether it is a column or a long table's variable."""

import numpy as np

from lightning_njode.core import require
from lightning_njode.tables.layout import Layout
from lightning_njode.tables.step2_cells import Cells, blank, normal
from lightning_njode.tables.step3_names import level_of, read_names
from lightning_njode.tables.step3_numbers import Numbers
from lightning_njode.tables.step4_roles import among, nonmem_columns, observation_rows, with_channels

_MOST_LEVELS = 200


class Variables:
    """`layout` is the given one, with its channels filled in if they were open."""

    def __init__(self, cells: Cells, layout: Layout) -> None:
        others = layout.other_columns
        numeric = [*layout.value_columns, *filter(cells.find, others)]
        numeric += nonmem_columns(cells) * bool(layout.nonmem) + layout.time_column * (
            len(layout.time_column) == 1
        )
        self.cells, self.numbers = (
            cells,
            Numbers(cells, numeric, layout.format.decimal, layout.missing_values),
        )
        self.observed = observation_rows(layout, cells, self.numbers)
        self.long: dict[str, int] = {}
        if layout.variable_column is None:
            self.layout = layout if layout.channels else with_channels(layout, layout.value_columns)
            return
        self.value = self.numbers(layout.value_columns[0], self.observed)
        self.variable, names = read_names(cells[layout.variable_column])
        self.long = {normal(name): code for code, name in enumerate(names)}
        require(
            len(self.long) == len(names),
            f"{cells.source}: some of {names} differ only in case. Spell each one way.",
        )
        given = ~np.isnan(self.value) & ~self.numbers.is_code(self.value)
        measured = [names[code] for code in np.unique(self.variable[given]) if code >= 0]
        self.layout = layout if layout.channels else with_channels(layout, measured)
        known = [*(self.layout.channels or ()), *others]
        stray = given & ~np.isin(
            self.variable, [code for name, code in self.long.items() if among(name, known)]
        )
        if stray.any():
            cells.fail(
                layout.variable_column, stray, f"{{}} is not one of {known}. Correct it, or remove the row."
            )

    def covariate(self, name: str) -> np.ndarray:
        """Zero is a rate, a dose or a flag here, even where it is the measurements' code for "no value"."""
        values = self._raw(name)
        return np.where(self.numbers.is_code(values) & (values != 0), np.nan, values)

    def measured(self, name: str) -> np.ndarray:
        layout, in_long = self.layout, normal(name) in self.long
        if self.long and not in_long and layout.levels is not None and not self.cells.find(name):
            return np.full(len(self.observed), np.nan)  # a later long table need not have every variable
        values = self._raw(name, None if among(name, layout.input_columns) else self.observed)
        values = np.where(self.numbers.is_code(values), np.nan, values)
        if among(name, layout.log_columns) and (values <= 0).any():
            cure = f"Correct it, list it in missing_values, or take {name!r} out of log_columns."
            self.cells.fail(
                layout.value_columns[0] if in_long else name, values <= 0, f"{{}} has no logarithm. {cure}"
            )
        return values

    def features(self, columns: list[str]) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
        """Context or known `columns` as numbers, with one for each level of a categorical column, and those levels."""
        features, levels = {}, {}
        for name in columns:
            if self._is_categorical(name):
                position, levels[name] = self._categories(name)
                for i, level in enumerate(levels[name]):
                    features[f"{name}={level}"] = np.where(position < 0, np.nan, position == i)
            else:
                features[name] = self.covariate(name)
        return features, levels

    def _raw(self, name: str, rows: np.ndarray | None = None) -> np.ndarray:
        if normal(name) in self.long:
            return np.where(self.variable == self.long[normal(name)], self.value, np.nan)
        return self.numbers(name, rows)

    def _is_categorical(self, name: str) -> bool:
        """A little text among many numbers is a mistake, which gets reported, and not a category."""
        if self.layout.levels is not None:
            return name in self.layout.levels
        if among(name, self.layout.categorical_columns):
            return True
        if normal(name) in self.long:
            return False
        column = self.cells[name]
        return bool(
            column.dtype.kind == "b" or 2 * self.numbers.attempt(name)[1].sum() > (~blank(column)).sum()
        )

    def _categories(self, name: str) -> tuple[np.ndarray, list[str]]:
        """Each row's position among the levels, or -1, and the levels. `None` is a level, as in "no drug"."""
        column, number = self.cells[name], self.numbers.attempt(name)[0]
        text = column.astype("str")
        absent = (self.numbers.missing(text) & (text.str.lower() != "none")) | (
            self.numbers.is_code(number) & (number != 0)
        )
        codes, names = read_names(column.mask(absent))
        levels = names if self.layout.levels is None else self.layout.levels[name]
        require(
            len(levels) <= _MOST_LEVELS,
            f"{self.cells.source}: {name!r} has {len(names):,} categories. Merge them to {_MOST_LEVELS} or fewer.",
        )
        found = [level_of(own, levels) for own in names]
        position = np.array([-2 if level is None else levels.index(level) for level in found] + [-1])[codes]
        if (position == -2).any():
            self.cells.fail(
                name, position == -2, f"{{}} is not one of {levels}. Correct it, or leave it empty."
            )
        return position, levels
