"""The rows of MIMIC-IV's official tables that a dosing study needs, read in chunks."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from lightning_njode.core import InputError, require

_CHUNK = 1_000_000  # rows


def table_path(root: Path, name: str) -> Path | None:
    return next((path for path in (root / f"{name}.csv.gz", root / f"{name}.csv") if path.is_file()), None)


def read_rows(
    root: Path, name: str, columns: list[str], keep: Callable[[pd.DataFrame], pd.Series] | None = None
) -> pd.DataFrame:
    """The `columns` of the rows that `keep` picks. Times become hours since 2100, and ids and amounts numbers."""
    path = table_path(root, name)
    require(path, f"{root} has no {name}.csv.gz. --data.path must be the folder that holds hosp/ and icu/.")
    text = {
        column: "str"
        for column in columns
        if column.endswith(("time", "uom", "_rx")) or column in ("drug", "route")
    }
    try:
        with pd.read_csv(path, usecols=columns, dtype=text, chunksize=_CHUNK) as chunks:
            rows = pd.concat([chunk if keep is None else chunk[keep(chunk)] for chunk in chunks])
        for column in columns:
            if column.endswith("time"):
                rows[column] = (
                    pd.to_datetime(rows[column], format="ISO8601") - pd.Timestamp("2100")
                ) / pd.Timedelta(hours=1)
            elif column not in text and column != "gender":
                rows[column] = pd.to_numeric(rows[column])
    except (ValueError, OSError, EOFError) as error:
        raise InputError(f"{path} cannot be read: {error}. Restore the publisher's file.") from error
    return rows
