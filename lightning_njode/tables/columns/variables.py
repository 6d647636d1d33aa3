"""Each variable's values, whether it is a column, a long table's variable or an endpoint of dosing records."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from lightning_njode.core import require
from lightning_njode.tables.cells import Cells, among, as_text, is_text, normal, spells
from lightning_njode.tables.columns.flags import with_flags_as_numbers
from lightning_njode.tables.columns.long import rows_by_variable, with_variables_chosen
from lightning_njode.tables.columns.roles import with_channels
from lightning_njode.tables.dosing import RESERVED, Events, bolus_only_observations, read_events
from lightning_njode.tables.dosing.columns import filled, reserved
from lightning_njode.tables.layout import EMPTY, Layout
from lightning_njode.tables.parsing.censoring import FLAGS
from lightning_njode.tables.parsing.names import level_of, read_names
from lightning_njode.tables.parsing.numbers import Numbers

MOST_LEVELS = 200
_TEXT_CURE = "Name it in context_columns, or choose what to forecast with value_columns."
_DOTTED_MONTH = r"\d\d?\.\d{4}|\d{4}\.\d\d?"  # says nothing of the decimal mark


def read_variables(cells: Cells, layout: Layout) -> "Variables":
    """The variables of a table whose roles are settled, in the rows that hold any."""
    cells = with_flags_as_numbers(cells, layout)
    numeric = [*layout.other_columns, *RESERVED * bool(layout.nonmem)]
    time = layout.time_column[0]
    if (
        len(layout.time_column) == 1
        and is_text(cells[time])
        and not spells(cells[time][:100], _DOTTED_MONTH).all()
    ):
        numeric.append(time)
    columns = [*layout.value_columns, *filter(cells.find, numeric)]
    numbers = Numbers(cells, columns, layout.format.decimal, layout.missing_values)
    if layout.format.censored:
        numbers = numbers.with_limits(layout.format.censored, layout.value_columns + layout.input_columns)
    observed, events = np.ones(len(cells), bool), None
    if layout.dosing:
        events = read_events(layout, numbers)
        observed, layout = events.observed, replace(layout, dosing=events.dosing)
    elif layout.nonmem:
        observed = bolus_only_observations(layout, numbers)
    variables = Variables(numbers, layout, observed, events)
    used = variables.rows_in_use()
    require(
        used.any(),
        f"{cells.source} has none of the model's variables in {layout.variable_column!r}. Add some.",
    )
    return variables.only(used)


class Variables:
    """`layout` is the given one, with its channels filled in if they were open.

    A variable that has only some rows is kept as those rows, so memory follows the number of values.
    """

    def __init__(
        self, numbers: Numbers, layout: Layout, observed: np.ndarray, events: Events | None = None
    ) -> None:
        self.cells, self.numbers, self.observed = numbers.cells, numbers, observed
        self._sides: dict[str, np.ndarray | None] = {}  # by column
        self._measured: dict[str, tuple[Any, np.ndarray]] = {}  # kept only for `total_per`, which looks twice
        self.training, self.events = layout.training, events
        self._parts: dict[str, tuple[str, np.ndarray]] = {}  # by normal name: the column, and the rows
        if layout.variable_column is not None:
            if self.training:
                layout = with_variables_chosen(layout, self.cells, numbers, observed)
            rows = rows_by_variable(layout, self.cells, observed, report=not self.training)
            self._parts = {name: (layout.value_columns[0], own) for name, own in rows.items()}
        elif events is not None and len(events.dosing.endpoints) > 1:
            layout = self._split_by_endpoint(layout, events)
        elif self.training:
            layout = with_channels(layout, layout.value_columns)
        self.layout = layout

    def rows_in_use(self) -> np.ndarray:
        """In a long table, the rows of variables with a role, and those with a control, dose or known value."""
        layout = self.layout
        used = np.full(len(self.cells), layout.variable_column is None or bool(layout.nonmem))
        if not used.all():
            for _, rows in self._parts.values():
                used[rows] = True
            for name in (
                *layout.input_columns,
                *layout.control_columns,
                *layout.dose_columns,
                *layout.known_columns,
            ):
                if normal(name) not in self._parts and self.cells.find(name):
                    used |= ~self.numbers.missing(as_text(self.cells[name]))
            used |= self.cells.frame.index.isin(self.cells.facts)
        return used

    def only(self, rows: np.ndarray) -> "Variables":
        if rows.all():
            return self
        kept = copy(self)
        kept.numbers, kept.observed, position = (
            self.numbers.only(rows),
            self.observed[rows],
            rows.cumsum() - 1,
        )
        kept.cells, kept._sides = kept.numbers.cells, {}
        kept._parts = {name: (column, position[own]) for name, (column, own) in self._parts.items()}
        return kept

    def measured(self, name: str) -> tuple[Any, np.ndarray]:
        """The rows that may measure `name`, as an index, and their values or NaN."""
        if name in self._measured:
            return self._measured[name]
        layout, (column, rows) = self.layout, self.place(name)
        if isinstance(rows, slice):
            values = self.numbers(
                column,
                None if among(name, layout.input_columns) else self.observed,
                _TEXT_CURE,
                measured=True,
            )
        else:
            values = self._measured_parts[column][rows]
        if (coded := self.numbers.is_code(values)).any():
            values = np.where(coded, np.nan, values)
        if among(name, layout.log_columns) and (values <= 0).any():
            cure = f"Correct it, list it in missing_values, or take {name!r} out of log_columns."
            self.cells.fail(column, self._spread(rows, values) <= 0, f"{{}} has no logarithm. {cure}")
        if among(name, layout.count_columns) and (wrong := (values < 0) | (values % 1 > 0)).any():
            cure = f"Correct it, list it in missing_values, or take {name!r} out of count_columns."
            self.cells.fail(
                column, self._spread(rows, wrong) == 1, f"{{}} is not a whole number from zero. {cure}"
            )
        if layout.total_per is not None:
            self._measured[name] = rows, values
        return rows, values

    def sides(self, name: str) -> np.ndarray | None:
        """For the rows of `measured`: -1 or 1 where the value is a limit that it lies below or above."""
        column, rows = self.place(name)
        if column not in self._sides:
            sides = self.numbers.sides(column)
            for flag in (
                reserved(self.layout, self.cells, FLAGS)
                if self.layout.dosing and not self.numbers.drops_censored
                else ()
            ):
                flagged = filled(self.cells[flag], self.layout) * np.where(
                    self.numbers.attempt(flag)[0] < 0, 1, -1
                )
                sides = flagged if sides is None else np.where(flagged, flagged, sides)
            self._sides[column] = sides
        sides = self._sides[column]
        return None if sides is None else sides[rows]

    def covariate(self, name: str) -> np.ndarray:
        """Zero is a rate, a dose or a flag here, even where it is the measurements' code for "no value"."""
        numbers, column, rows = self._source(name)
        values = numbers(column)
        return self._spread(rows, np.where(numbers.is_code(values) & (values != 0), np.nan, values))

    def features(self, columns: list[str]) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
        """Context or known `columns` as numbers, with one for each level of a categorical column, and those levels."""
        features, levels = {}, {}
        for name in columns:
            numbers, column, rows = self._source(name)
            if self._is_categorical(name, numbers, column):
                position, levels[name] = self._categories(name, numbers, column)
                for i, level in enumerate(levels[name]):
                    features[f"{name}={level}"] = self._spread(
                        rows, np.where(position < 0, np.nan, position == i)
                    )
            else:
                features[name] = self.covariate(name)
        return features, levels

    def _split_by_endpoint(self, layout: Layout, events: Events) -> Layout:
        """Each value column becomes a channel for each endpoint, and options that name it name them all."""
        dosing = events.dosing
        channels = {
            column: [dosing.channel(column, endpoint) for endpoint in dosing.endpoints]
            for column in layout.value_columns
        }
        for column, names in channels.items():
            for i, name in enumerate(names):
                self._parts[normal(name)] = column, np.flatnonzero(events.endpoint == i)
        if not self.training:
            return layout
        parts = {normal(column): names for column, names in channels.items()}
        options: dict[str, Any] = {
            option: [part for name in getattr(layout, option) for part in parts.get(normal(name), [name])]
            for option in ("log_columns", "count_columns", "output_columns")
        }
        return with_channels(
            replace(layout, **options), [name for names in channels.values() for name in names]
        )

    @cached_property
    def _measured_parts(self) -> dict[str, np.ndarray]:
        """The channels that share a column are read together, so that one message covers all its stray words."""
        wanted = {column: np.zeros(len(self.cells), bool) for column in self.layout.value_columns}
        for column, rows in map(self.place, self.layout.channels or ()):
            if not isinstance(rows, slice):
                wanted[column][rows] = True
        cure = "" if self.layout.variable_column else _TEXT_CURE
        return {column: self.numbers(column, rows, cure, measured=True) for column, rows in wanted.items()}

    def place(self, name: str) -> tuple[str, Any]:
        """The column that holds `name`, and its rows there."""
        if normal(name) in self._parts:
            return self._parts[normal(name)]
        if self.layout.variable_column and not self.training and not self.cells.find(name):
            return self.layout.value_columns[0], np.arange(0)  # a later table need not have every variable
        return name, slice(None)

    def _source(self, name: str) -> tuple[Numbers, str, Any]:
        """A reader of just the rows that hold `name`, and its `place`."""
        column, rows = self.place(name)
        return self.numbers if isinstance(rows, slice) else self.numbers.only(rows, column), column, rows

    def _spread(self, rows: Any, values: np.ndarray) -> np.ndarray:
        spread = np.full(len(self.cells), np.nan)
        spread[rows] = values
        return spread

    def _is_categorical(self, name: str, numbers: Numbers, column: str) -> bool:
        """A little text among many numbers is a mistake, which gets reported, and not a category."""
        if self.layout.levels is not None:
            return name in self.layout.levels
        if among(name, self.layout.categorical_columns) or numbers.cells[column].dtype.kind == "b":
            return True
        values, text = numbers.attempt(column)
        return bool(text.sum() > (~np.isnan(values)).sum())

    def _categories(self, name: str, numbers: Numbers, column: str) -> tuple[np.ndarray, list[str]]:
        """Each row's position among the levels, or -1, and the levels. `None` is a level, as in "no drug"."""
        cells, (number, words) = numbers.cells, numbers.attempt(column)
        cells.refuse_errors(column)
        text = as_text(cells[column])
        absent = (numbers.missing(text) & (text.str.lower() != "none").to_numpy()) | (
            numbers.is_code(number) & (number != 0)
        )
        codes, names = read_names(
            cells[column].astype(object).mask(absent) if absent.any() else cells[column]
        )
        levels = names if self.layout.levels is None else self.layout.levels[name]
        # In a known column of names, such as holidays, an empty cell means that none applies.
        if self.layout.levels is None and among(name, self.layout.known_columns) and EMPTY not in levels:
            named = (words & ~spells(text, "(?i)true|false")).any()
            levels = [*levels, EMPTY] if named and absent.any() else levels
        require(
            len(levels) <= MOST_LEVELS,
            f"{cells.source}: {name!r} has {len(names):,} categories. Merge them to {MOST_LEVELS} or fewer.",
        )
        found = [level_of(own, levels) for own in names]
        unknown = (
            -1 if among(name, self.layout.id_column) else -2
        )  # a new id is a new series, of no known level
        places = [unknown if level is None else levels.index(level) for level in found]
        position = np.array([*places, levels.index(EMPTY) if EMPTY in levels else -1])[codes]
        cells.refuse(column, position == -2, f"{{}} is not one of {levels}. Correct it, or leave it empty.")
        return position, levels
