"""Settling which column plays which role."""

import logging
import re
from dataclasses import replace

from lightning_njode.core import require, suggestion
from lightning_njode.tables.cells import Cells, among, blank, listing, normal
from lightning_njode.tables.dosing import RESERVED, with_dosing_roles
from lightning_njode.tables.layout import Layout

log = logging.getLogger(__name__)

# No column has two roles of one group. So an id may be part of the time, and either may be context.
_CHANGING = ("value_columns", "input_columns", "control_columns", "dose_columns")
_EXCLUSIVE = (
    (*_CHANGING, "id_column"),
    (*_CHANGING, "time_column"),
    (*_CHANGING, "known_columns", "context_columns", "outcome_columns"),
    ("id_column", "outcome_columns"),
    ("time_column", "outcome_columns"),
)


def with_roles_settled(layout: Layout, cells: Cells) -> Layout:
    """Fill in what the options leave open, for a training table."""
    if layout.nonmem:
        layout = with_dosing_roles(layout, cells)
    context = [
        name
        for name in layout.categorical_columns
        if not among(name, layout.context_columns + layout.known_columns)
    ]
    layout = replace(layout, context_columns=[*layout.context_columns, *context])
    taken = [*filter(None, [layout.variable_column]), *RESERVED * bool(layout.nonmem)]
    keys = {cells.find(name) for name in layout.id_column + layout.time_column}
    for roles in _EXCLUSIVE:
        named = [name for role in roles for name in getattr(layout, role)]
        # A time `t` and a temperature `T` are two columns. Among variables, options could not tell them apart.
        meant = [
            ("key", own) if (own := cells.find(name)) in keys - {None} else ("", normal(name))
            for name in named
        ]
        for i, name in enumerate(named):
            require(meant[i] not in meant[:i], f"The column {name!r} is named twice. Give it one role.")
        taken += named
    headers = {cells.find(name) for name in taken}
    spare = [name for name, column in cells.frame.items() if name not in headers and not blank(column).all()]
    if not layout.value_columns:  # a column without a header is most often an index that pandas or R wrote
        headed = [name for name in spare if not re.fullmatch(r"column \d+|Unnamed: \d+|rownames", name)]
        require(headed, f"{cells.source} has no column left to forecast. Set value_columns.")
        layout = replace(layout, value_columns=headed)
    if unused := [name for name in spare if name not in layout.value_columns]:
        log.info(f"{cells.source}: these columns have no role and are not used: {listing(unused)}.")
    if any(among(name, ["AMT"]) for name in spare):
        log.warning(f"{cells.source}: AMT is not taken for a dose. If it is one, name it in dose_columns.")
    require(
        layout.variable_column is None or len(layout.value_columns) == 1,
        f"With variable_column, value_columns must name the one column that holds the numbers; got "
        f"{layout.value_columns}. To choose what to forecast, use the option `variables`.",
    )
    return layout


def with_channels(layout: Layout, measured: list[str]) -> Layout:
    """`measured` are the variables that have values."""
    others = layout.other_columns
    channels = [name for name in measured if not among(name, others)]
    require(channels, "The table has no value to forecast. Check value_columns and the other roles.")
    channels += layout.input_columns
    for option in ("log_columns", "count_columns", "output_columns"):
        for name in getattr(layout, option):
            require(
                among(name, channels),
                f"{option}: {name!r} is not among {listing(channels)}.{suggestion(name, channels)}",
            )
    for name in layout.count_columns:
        require(
            not among(name, layout.log_columns),
            f"{name!r} is in both count_columns and log_columns. Choose one.",
        )
    return replace(layout, channels=channels)
