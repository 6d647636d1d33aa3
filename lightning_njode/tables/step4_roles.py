"""Settling which column plays which role, including NONMEM's conventions."""

import logging
import re
from dataclasses import replace

import numpy as np

from lightning_njode.core import require, suggestion
from lightning_njode.tables.layout import Layout
from lightning_njode.tables.step2_cells import Cells, blank, normal
from lightning_njode.tables.step3_numbers import Numbers

log = logging.getLogger(__name__)

_NONMEM = ("EVID", "MDV", "AMT", "RATE", "ADDL", "II", "SS", "CMT")
_EXCLUSIVE = (
    "id_column",
    "time_column",
    "value_columns",
    "input_columns",
    "control_columns",
    "dose_columns",
    "known_columns",
    "context_columns",
)


def with_roles_settled(layout: Layout, cells: Cells) -> Layout:
    """Fill in what the options leave open, for a training table."""
    if layout.nonmem is None:
        layout = replace(layout, nonmem=any(cells.find(name) for name in ("EVID", "MDV")))
    amount = cells.find("AMT")
    if layout.nonmem and amount and not among(amount, layout.dose_columns):
        controls = [name for name in layout.control_columns if not among(name, [amount])]
        layout = replace(layout, control_columns=controls, dose_columns=[*layout.dose_columns, amount])
    context = [
        name
        for name in layout.categorical_columns
        if not among(name, layout.context_columns + layout.known_columns)
    ]
    layout = replace(layout, context_columns=[*layout.context_columns, *context])
    named = [name for role in _EXCLUSIVE for name in getattr(layout, role)]
    for position, name in enumerate(named):
        require(not among(name, named[:position]), f"The column {name!r} is named twice. Give it one role.")
    taken = [*named, *filter(None, [layout.variable_column]), *_NONMEM * bool(layout.nonmem)]
    spare = [
        name for name, column in cells.frame.items() if not among(name, taken) and not blank(column).all()
    ]
    if not layout.value_columns:  # a column without a header is most often an index that pandas wrote
        headed = [name for name in spare if not re.fullmatch(r"column \d+|Unnamed: \d+", name)]
        require(headed, f"{cells.source} has no column left to forecast. Set value_columns.")
        layout = replace(layout, value_columns=headed)
    if unused := [name for name in spare if name not in layout.value_columns]:
        log.info(f"{cells.source}: these columns have no role and are not used: {', '.join(unused)}.")
    require(
        layout.variable_column is None or len(layout.value_columns) == 1,
        f"With variable_column, value_columns must name one column; got {layout.value_columns}.",
    )
    return layout


def with_channels(layout: Layout, measured: list[str]) -> Layout:
    """`measured` are the value columns, or the variables of a long table that have values."""
    others = layout.other_columns
    channels = [name for name in measured if not among(name, others)]
    require(channels, "The table has no value to forecast. Check value_columns and the other roles.")
    channels += layout.input_columns
    for option in ("log_columns", "output_columns"):
        for name in getattr(layout, option):
            require(
                among(name, channels),
                f"{option}: {name!r} is not among {channels}.{suggestion(name, channels)}",
            )
    return replace(layout, channels=channels)


def nonmem_columns(cells: Cells) -> list[str]:
    return [name for name in _NONMEM[:-1] if cells.find(name)]


def observation_rows(layout: Layout, cells: Cells, numbers: Numbers) -> np.ndarray:
    """False for NONMEM's dose rows and other rows whose value is only a placeholder."""
    if not layout.nonmem:
        return np.ones(len(cells.frame), bool)
    zeros = np.zeros(len(cells.frame))
    flags = dict.fromkeys(_NONMEM, zeros) | {
        name: np.nan_to_num(numbers(name)) for name in nonmem_columns(cells)
    }
    unsupported = {
        "EVID": (flags["EVID"] > 2, "resets are not supported. Give each occasion its own id."),
        "ADDL": (flags["ADDL"] != 0, "implied doses are not supported. Give each dose its own row."),
        "SS": (flags["SS"] != 0, "steady-state doses are not supported. Give each dose its own row."),
        "RATE": (
            flags["RATE"] != 0,
            "give an infusion as a held rate in control_columns, with a row where it ends.",
        ),
    }
    for name, (wrong, problem) in unsupported.items():
        if wrong.any() and not among(name, layout.control_columns):
            cells.fail(name, wrong, problem)
    observed = (flags["EVID"] == 0) & (flags["MDV"] == 0) & (flags["AMT"] == 0)
    log.info(
        f"{cells.source}: NONMEM layout, so the values in {(~observed).sum():,} dose or MDV rows are not observations."
    )
    return observed


def among(name: str, names: list[str]) -> bool:
    return normal(name) in map(normal, names)
