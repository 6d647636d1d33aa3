"""The rows of MIMIC-IV's official tables that a dosing study needs, read in chunks and then cached."""

import hashlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from lightning_njode.core import InputError, require
from lightning_njode.datamodules.base import Arrays, cached

EPOCH, HOUR = pd.Timestamp("2100"), pd.Timedelta(hours=1)
_CHUNK = 1_000_000  # rows
_TEXT = (
    "amountuom",
    "rateuom",
    "ordercategoryname",
    "drug",
    "route",
    "dose_val_rx",
    "dose_unit_rx",
    "gender",
)


def table_path(root: Path, name: str) -> Path | None:
    return next((path for path in (root / f"{name}.csv.gz", root / f"{name}.csv") if path.is_file()), None)


def read_rows(root: Path, name: str, columns: list[str], **wanted: Collection[Any]) -> pd.DataFrame:
    """The `columns` of the rows that have a `wanted` value in each column named so.

    Times become hours since `EPOCH`, and text becomes lower case.
    """
    path = table_path(root, name)
    require(path, f"{root} has no {name}.csv.gz. --data.path must be the folder that holds hosp/ and icu/.")
    assert path is not None
    request = repr((columns, {column: sorted(values) for column, values in wanted.items()}))
    key = f"mimic-1-{hashlib.sha256(request.encode()).hexdigest()[:12]}"
    return pd.DataFrame(cached(key, [path], lambda: _parse(path, columns, wanted)))


def _parse(path: Path, columns: list[str], wanted: dict[str, Collection[Any]]) -> Arrays:
    text, parts = {column: "str" for column in columns if column in _TEXT or column.endswith("time")}, []
    try:
        with pd.read_csv(path, usecols=columns, dtype=text, chunksize=_CHUNK) as chunks:
            for chunk in chunks:
                for column, values in wanted.items():
                    chunk = chunk[
                        (chunk[column].str.lower() if column in _TEXT else chunk[column]).isin(values)
                    ]
                parts.append(chunk)
        rows = pd.concat(parts)
        return {column: _converted(rows[column]) for column in columns}
    except (ValueError, OSError, EOFError) as error:
        raise InputError(f"{path} cannot be read: {error}. Restore the publisher's file.") from error


def _converted(column: pd.Series) -> Any:
    if column.name in _TEXT:
        return column.fillna("").str.lower().to_numpy(object).astype(str)
    if str(column.name).endswith("time"):
        return ((pd.to_datetime(column, format="ISO8601") - EPOCH) / HOUR).to_numpy()
    return pd.to_numeric(column).to_numpy()
