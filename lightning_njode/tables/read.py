"""From a table to series. Start here: `read_table` takes the steps in order, and each has a folder."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lightning_njode.core import require
from lightning_njode.tables import dosing
from lightning_njode.tables.cells import Cells, among
from lightning_njode.tables.clock import Clock
from lightning_njode.tables.columns.roles import with_roles_settled
from lightning_njode.tables.columns.subjects import with_implied_columns, with_implied_roles
from lightning_njode.tables.columns.variables import Variables, read_variables
from lightning_njode.tables.columns.wide import with_dates_stacked
from lightning_njode.tables.dosing import Inputs
from lightning_njode.tables.files.parts import Part, naming_rows
from lightning_njode.tables.files.rows import without_undated
from lightning_njode.tables.files.sources import Reading, read_cells
from lightning_njode.tables.hints import log_hints
from lightning_njode.tables.layout import Layout
from lightning_njode.tables.partitions.folders import Folder
from lightning_njode.tables.partitions.paths import is_folder
from lightning_njode.tables.series.assembly import assemble
from lightning_njode.tables.series.keys import Keys
from lightning_njode.tables.series.outcomes import recorded_events, with_outcomes
from lightning_njode.tables.series.repeats import Stamps
from lightning_njode.tables.series.totals import Elsewhere, Totals
from lightning_njode.tables.table import Table


def read_table(table: Any, layout: Layout, role: str = "DataFrame") -> Table:
    """Read a file or a table in memory.

    Args:
        table: A file, a folder or a pattern, which is read whole; a pandas, polars or Arrow table; or a `Part`.
        layout: The user's options, for a training table. For a later one, the layout that training settled.
        role: What messages call a table in memory.
    """
    with naming_rows(table):
        variables, keys = read_rows(table, layout, role)
        # 4. dosing/: the occasions and the further doses that dosing records imply.
        keys, regimen = keys.with_regimen(variables.cells, variables.layout, variables.events)
        result, _ = merged(variables, keys, regimen, table.rest if isinstance(table, Part) else None)
        # 7. series/outcomes.py: what becomes of each series.
        result = with_outcomes(result, variables.cells, keys)
        # 8. hints.py: what the rows seem to mean that no option has said.
        if layout.training:
            log_hints(result)
    return result


def read_with_events(table: Any, layout: Layout, columns: Sequence[str]) -> tuple[Table, np.ndarray]:
    """A history, and when each series had its event as far as the `columns` of its kind and time are there to say."""
    if layout.recurring:  # so that no series has ended
        read = read_table(table, layout, "history")
        return read, np.full(len(read.series), np.inf)
    naming = replace(layout, **dict(zip(("event_column", "event_time_column"), columns, strict=False)))  # type: ignore[arg-type]
    variables, keys = read_rows(table, naming, "history")
    keys, regimen = keys.with_regimen(variables.cells, variables.layout, variables.events)
    return merged(variables, keys, regimen)[0], recorded_events(variables.cells, keys, naming)


def read_rows(table: Any, layout: Layout, role: str, like: Clock | None = None) -> tuple[Variables, Keys]:
    """The steps that look at one row at a time. `like` is the clock of a table that this one continues."""
    # 1. files/: the cells under the header.
    cells = cells_of(table, layout, role)
    # 2. columns/: a row for each record, a role for each column, and each variable's values.
    cells, layout = records_of(cells, layout)
    variables = read_variables(cells, layout)
    # 3. series/keys.py: each row's series and time.
    keys = Keys.read(variables.numbers, variables.layout, like or layout.clock)
    keys.check(variables.cells, layout)
    return variables, keys


def end_of(part: Part, layout: Layout) -> Elsewhere:
    """What the table's other parts must know of this one, under `total_per`."""
    with naming_rows(part):
        return Elsewhere.of(*read_rows(part, layout, "table"))


def merged(
    variables: Variables, keys: Keys, regimen: tuple[Inputs, ...], rest: Elsewhere | None = None
) -> tuple[Table, Totals | None]:
    """The steps that make series of the rows."""
    # 5. series/repeats.py and totals.py: one stamp for the rows that share a series and a time, or a period.
    totals = None if variables.layout.total_per is None else Totals.plan(variables, keys, rest)
    if totals is None:
        stamps = Stamps(keys.series, keys.times, *regimen)
    else:
        keys = replace(keys, times=totals.starts)
        stamps = Stamps(keys.series, keys.times, totals.grid)
    # 6. series/assembly.py: each variable at each stamp.
    return assemble(variables, keys, stamps, regimen, totals), totals


def cells_of(table: Any, layout: Layout, role: str, every_column: bool = False) -> Cells:
    """Of a folder, only the columns that have a role are read, unless `every_column` is asked for."""
    whole = Folder(table, layout, every_column).whole() if is_folder(table) else table
    cells, spelling = read_cells(whole, Reading.of(layout, role)), layout.format
    require(
        cells.skipped or not (spelling.skip_rows and layout.training),
        f"{cells.source}: format.skip_rows is for delimited text and workbooks. Leave it out, and remove the rows.",
    )
    return cells


def records_of(cells: Cells, layout: Layout) -> tuple[Cells, Layout]:
    """The cells with a row for each record, and the layout with its roles settled."""
    if layout.training:
        layout = with_implied_roles(layout, cells)
    cells = with_implied_columns(cells, layout)
    if len(layout.time_column) == 1:
        cells = with_dates_stacked(cells, layout.time_column[0], layout.value_columns)
        free = [name for name in cells.stacked[1:] if not among(name, layout.other_columns)]
        layout = replace(layout, value_columns=layout.value_columns or free)
    if layout.nonmem is None:
        layout = replace(layout, nonmem=dosing.is_dosing(layout, cells))
    if layout.dosing or (layout.nonmem and layout.training):
        cells = dosing.without_comments(cells, layout)
    if layout.training:
        layout = with_roles_settled(layout, cells)
    else:  # outputs are never fed in, so a history need not have them
        absent = [
            name
            for name in layout.value_columns
            if among(name, layout.output_columns) and not cells.find(name)
        ]
        if absent:
            cells = replace(cells, frame=cells.frame.assign(**dict.fromkeys(absent, np.nan)))
    require(
        not (cells.errors_hidden and (layout.dose_columns or layout.control_columns)),
        f"{cells.source}: an .xlsb workbook gives a failed formula as an empty cell, which would lose a dose or a "
        "control. Save it as .xlsx.",
    )
    return without_undated(cells.unmerged(layout.summed_columns), layout), layout
