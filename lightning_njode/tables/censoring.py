"""Values that are only known to lie beyond a limit. They are refused, unless they are to be left out."""

import logging

import numpy as np
import pandas as pd

from lightning_njode.tables.cells import Cells, spells

log = logging.getLogger(__name__)

LEAVE_OUT = "censored"  # in missing_values
FLAGS = ("CENS", "BLQ", "BQL")  # columns of dosing records


def is_censored(text: pd.Series) -> np.ndarray:
    return spells(
        text, r"(?:[<>]=?|[≤≥]) *[-+]?[0-9.,]*[0-9](?:[eE][-+]?[0-9]+)?|(?i:<? *(?:blq|bql|l?loq|lod))"
    )


def settle_censored(cells: Cells, column: str, censored: np.ndarray, leave_out: bool) -> None:
    """Every censored value comes through here. If this returns, the caller leaves them out."""
    if not leave_out:
        cure = f"To leave such values out, which biases forecasts near the limit, add {LEAVE_OUT} to missing_values."
        cells.refuse(column, censored, f"{{}} marks a censored value, which cannot be modelled. {cure}")
    elif censored.any():
        log.info(f"{cells.source}: {censored.sum():,} values that {column!r} marks as censored are left out.")
