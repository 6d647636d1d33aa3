"""The times that a table's series are to be forecast at."""

import math
import re
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lightning_njode.core import require
from lightning_njode.tables.layout import Format, Layout
from lightning_njode.tables.step2_cells import Cells, read_cells
from lightning_njode.tables.step3_numbers import Numbers
from lightning_njode.tables.step5_variables import Variables
from lightning_njode.tables.step6_series import Keys, Table

_MOST_QUERIES = 20_000_000
_SECONDS = {"ms": 1e-3, "s": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hour": 3600}
_SECONDS |= {"d": 86_400, "day": 86_400, "w": 604_800, "week": 604_800}


class Queries(NamedTuple):
    series: np.ndarray  # [N], positions in the table
    times: np.ndarray  # [N]
    known: np.ndarray | None = None  # [N, known], NaN where a query does not say


def read_queries(table: Table, queries: Any, decimal: Any = None) -> Queries:
    """The series and time of each row of `queries`, which is spelt as `table` was but for `decimal`."""
    layout = table.layout
    cells = read_cells(queries, [*layout.id_column, *layout.time_column], layout.format.encoding, "queries")
    decimal = decimal or ("." if layout.dates else None)
    keys = Keys.read(cells, layout, Numbers(cells, layout.time_column, decimal, []))
    if (keys.clock.zone is None) != (table.clock.zone is None):
        problem = "only one of the history and the queries has time zones. Add them, or set format.time_zone."
        cells.fail(layout.time_column[0], keys.times == keys.times[0], problem)
    position = {name: i for i, name in enumerate(table.names)}
    series = np.array([position.get(name, -1) for name in keys.names])[keys.series]
    if (series < 0).any():
        cells.fail(
            layout.id_column[0],
            series < 0,
            f"the id {{}} is not in {table.source}. Add its history, or remove the row.",
        )
    return Queries(series, keys.times, _known_in(cells, table, decimal))


def _known_in(cells: Cells, table: Table, decimal: Any) -> np.ndarray | None:
    given = [name for name in table.layout.known_columns if cells.find(name)]
    if not given:
        return None
    only_known = Layout(
        time_column=[],
        known_columns=given,
        missing_values=table.layout.missing_values,
        format=Format(decimal=decimal),
        channels=table.layout.channels,
        levels=table.layout.levels,
    )
    features, absent = Variables(cells, only_known).features(given)[0], np.full(len(cells.frame), np.nan)
    return np.stack([features.get(name, absent) for name in table.known_names], 1)


def queries_ahead(table: Table, horizon: Any, step: Any) -> Queries:
    """The series and time of each step up to the horizon, from each series' last measurement."""
    horizon, step = (
        read_span(name, value, table.clock.dates) for name, value in (("horizon", horizon), ("step", step))
    )
    data, count = table.series, horizon / step + 1e-9
    require(count >= 1, "The step is longer than the horizon. Shorten it.")
    require(
        count * len(data) <= _MOST_QUERIES,
        f"This horizon and step ask for {count * len(data):,.0f} times; "
        f"the limit is {_MOST_QUERIES:,}. Lengthen the step.",
    )
    times, measured = data.column("times"), data.column("mask").any(-1)
    series = data.history.series()
    last = times[data.history.starts].scatter_reduce(0, series[measured], times[measured], "amax").numpy()
    offsets = np.minimum(step * np.arange(1, math.ceil(count - 2e-9) + 1), horizon)
    return Queries(np.arange(len(data)).repeat(len(offsets)), (last[:, None] + offsets).ravel())


def read_span(name: str, value: Any, dates: bool) -> float:
    """A length of time in the table's unit, which for dates is the second."""
    try:
        if not dates:
            span = float(value)
        elif isinstance(value, str):  # pandas alone would read 3m as minutes, and 7 as nanoseconds
            amount, unit = re.findall(r"^([0-9.]+) *([a-z]+)$", value.strip().lower())[0]
            span = float(amount) * _SECONDS[unit if unit in _SECONDS else unit.removesuffix("s")]
        else:
            span = (
                pd.Timedelta(value).total_seconds()
                if isinstance(value, timedelta | np.timedelta64)
                else math.nan
            )
    except (TypeError, ValueError, LookupError):
        span = math.nan
    kind = "duration such as 7d, in ms, s, min, h, d or w" if dates else "number in the time column's unit"
    require(0 < span < math.inf, f"{name} must be a positive {kind}; got {value!r}.")
    return span
