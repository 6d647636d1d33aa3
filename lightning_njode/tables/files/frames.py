"""The cells of a table in memory: pandas, polars, or anything else that speaks Arrow."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from lightning_njode.core import require
from lightning_njode.tables.cells import Cells, among, as_text, column_name, fractions_in, listing, no_column
from lightning_njode.tables.files.headers import Expected

log = logging.getLogger(__name__)

_TIMED = pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex


def time_index_name(table: Any) -> str | None:
    """The time column of a Series, or of a DataFrame that is indexed by time."""
    if not isinstance(table, pd.Series | pd.DataFrame) or (level := _time_level(table)) is None:
        return None
    return str(table.index.names[level] or "time")


def from_frame(table: Any, expected: Expected, source: str, numbered: bool = False) -> Cells:
    """Rows are numbered by position from 0, as `iloc` takes them, unless the index has them `numbered`."""
    if numbered:
        cells = from_frame(table.reset_index(drop=True), expected, source)
        return replace(cells, frame=cells.frame.set_axis(table.index[cells.frame.index]))
    if not isinstance(table, pd.Series | pd.DataFrame):
        table = _from_arrow(table)
    if (plain := _as_they_are(table, source)) is not None:
        expected.check(plain.headers, source)
        return plain.without_blank_rows()
    indexes, level = list(table.index.names), _time_level(table)
    frame = table.to_frame(table.name or expected.value) if isinstance(table, pd.Series) else table
    names = [column_name(label) for label in frame.columns]
    if level is not None and indexes[level] is None and len(expected.time) == 1:
        indexes[level] = None if among(expected.time[0], names) else expected.time[0]
    columns = [
        pd.Series(frame.index.get_level_values(i), name=column_name(name))
        for i, name in enumerate(indexes)
        if name is not None and column_name(name) not in names
    ]
    columns += [column for _, column in frame.set_axis(names, axis=1).reset_index(drop=True).items()]
    columns = _without_binary(list(map(_in_numpy, columns)), expected, source)
    require(columns, f"{source} has no columns.")
    typed = {
        str(column.name): fractions_in(column)
        for column in columns
        if column.dtype == object and _mixed(column)
    }
    cells = Cells(pd.concat(map(_plain, columns), axis=1), source, typed=typed)
    if None in indexes and not isinstance(frame.index, pd.RangeIndex):
        for name in expected.lacking(list(cells.frame)):
            cure = "Add it or correct the name. If it is the index, name that with `rename_axis`."
            raise no_column(source, name, list(cells.frame), cure)
    expected.check(list(cells.frame), source)
    return cells.without_blank_rows()


def _as_they_are(table: pd.Series | pd.DataFrame, source: str) -> Cells | None:
    """Its cells, if they are numbers and times under tidy names, and it has no index to speak of."""
    if isinstance(table, pd.Series) or not isinstance(table.index, pd.RangeIndex):
        return None
    if isinstance(table.columns, pd.MultiIndex) or (table.index.name, table.columns.name) != (None, None):
        return None
    cells = Cells(table.reset_index(drop=True), source)
    names = cells.headers
    tidy = all(isinstance(name, str) and name == column_name(name) for name in names)
    if not (tidy and len(set(names)) == len(names) > 0):
        return None
    dtypes = (cells[name].dtype for name in names)
    return cells if all(isinstance(dtype, np.dtype) and dtype.kind in "biufmM" for dtype in dtypes) else None


def _time_level(table: pd.Series | pd.DataFrame) -> int | None:
    index = table.index
    timed = [i for i, level in enumerate(getattr(index, "levels", [index])) if isinstance(level, _TIMED)]
    return timed[0] if timed else index.nlevels - 1 if isinstance(table, pd.Series) else None


def _from_arrow(table: Any) -> pd.DataFrame:
    if hasattr(table, "collect_schema") and hasattr(table, "collect"):  # a lazy polars frame
        table = table.collect()
    require(
        hasattr(table, "__arrow_c_stream__") and not hasattr(table, "dtype") and not hasattr(table, "type"),
        f"A table is a path, a pandas or polars DataFrame, a pandas Series or an Arrow table; got "
        f"{type(table).__name__}. Make one with pandas.DataFrame, with names for its columns.",
    )
    return pa.table(table.to_arrow() if hasattr(table, "to_arrow") else table).to_pandas(date_as_object=False)


def _in_numpy(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.ArrowDtype):
        column = pa.array(column).to_pandas(date_as_object=False).rename(column.name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    return column.infer_objects() if column.dtype == object else column


def _mixed(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) not in ("string", "bytes", "date", "boolean", "empty")


def _without_binary(columns: list[pd.Series], expected: Expected, source: str) -> list[pd.Series]:
    """Bytes are text if they are UTF-8. Other bytes are spelt in hexadecimal if an option names their column."""
    kept, binary = [], []
    for column in columns:
        if column.dtype == object and pd.api.types.infer_dtype(column) == "bytes":
            try:
                column = column.map(bytes.decode, na_action="ignore")
            except UnicodeDecodeError:
                if not among(str(column.name), [*expected.keys, *expected.time, *expected.named]):
                    binary.append(column.name)
                    continue
                column = column.map(bytes.hex, na_action="ignore")
        kept.append(column)
    if binary:
        log.info(f"{source}: these columns hold binary data and are not used: {listing(binary)}.")
    return kept


def _plain(column: pd.Series) -> pd.Series:
    """Numbers, booleans, times or text."""
    textual = column.dtype == object or pd.api.types.is_string_dtype(column)
    return as_text(column).str.strip() if textual else column
