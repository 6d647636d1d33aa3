"""The times that a table's series are to be forecast at."""

import logging
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lightning_njode.core import latest_times, require
from lightning_njode.tables.cells import Cells, listing
from lightning_njode.tables.clock import Clock
from lightning_njode.tables.columns.variables import Variables
from lightning_njode.tables.files.headers import Expected
from lightning_njode.tables.files.parts import NUMBER, Part
from lightning_njode.tables.files.sources import Reading, read_cells
from lightning_njode.tables.layout import Layout
from lightning_njode.tables.newcomers import with_new_series
from lightning_njode.tables.parsing.numbers import Numbers
from lightning_njode.tables.parsing.spans import Span
from lightning_njode.tables.partitions.folders import Folder
from lightning_njode.tables.partitions.paths import is_folder
from lightning_njode.tables.read import Table
from lightning_njode.tables.series.holidays import holidays_at
from lightning_njode.tables.series.keys import Keys
from lightning_njode.tables.series.repeats import Stamps

log = logging.getLogger(__name__)

# Of a result whose size the library works out. So many rows, with so many quantiles, take up to 4 GB.
MOST_ROWS, _QUANTILES = 10_000_000, 3


class Queries(NamedTuple):
    table: Table  # with any series that only the queries have
    series: np.ndarray  # [N], positions in the table
    times: np.ndarray  # [N]
    known: np.ndarray | None = None  # [N, known], NaN where a query does not say

    def scenarios(self) -> list["Queries"]:
        parts = scenarios(self.series, self.times, self.known)
        return [
            Queries(
                self.table, self.series[own], self.times[own], None if self.known is None else self.known[own]
            )
            for own in parts
        ]


def scenarios(series: np.ndarray, times: np.ndarray, known: np.ndarray | None) -> list[Any]:
    """Indices of queries, within each of which no series is asked about one time with two plans, as at two prices."""
    if known is None or len(Stamps(series, times)) == len(times):
        return [slice(None)]
    keys = pd.DataFrame({"series": series, "time": times})
    if keys.duplicated().equals(keys.join(pd.DataFrame(known)).duplicated()):
        return [slice(None)]
    turn = keys.groupby(["series", "time"]).cumcount().to_numpy()
    return [turn == own for own in range(turn.max() + 1)]


def read_queries(table: Table, queries: Any, decimal: Any = None) -> Queries:
    """The series and time of each row of `queries`, which is spelt as `table` was but for `decimal`."""
    layout = table.layout
    cells = _cells(queries, layout)
    times = list(filter(cells.find, [" ".join(layout.time_column)])) or layout.time_column
    keys = Keys.read(
        Numbers(cells, times, decimal or ("." if layout.dates else None), []), layout, table.clock
    )
    if (keys.clock.zone is None) != (table.clock.zone is None):
        problem = "only one of the history and the queries has time zones. Add them, or set format.time_zone."
        cells.fail(times[0], keys.times == keys.times[0], problem)
    table = _with_new_ids(table, cells, keys, decimal)
    position = {name: i for i, name in enumerate(table.names)}
    series = np.array([position[name] for name in keys.names])[keys.series]
    if len(position) < len(table.names):
        series = _in_occasions(table, cells, series, keys.times)
    known = _features(cells, layout.known_columns, layout, decimal)
    return Queries(table, series, keys.times, known_at(table, keys.times, known))


def query_part(queries: Any, layout: Layout) -> Part:
    """The queries with their rows' numbers, so that they can be dealt out."""
    cells = _cells(queries, layout)
    spelling = {name: getattr(cells, name) for name in ("separator", "decimal", "day_first")}
    return Part(cells.frame.assign(**{NUMBER: cells.frame.index}), cells.source, (), spelling)


def _cells(queries: Any, layout: Layout) -> Cells:
    if is_folder(queries):
        queries = Folder(queries, layout, every_column=True).whole()
    expected = Expected(layout.id_column, layout.time_column)
    return read_cells(
        queries, Reading(expected, layout.format.encoding, zone=layout.local_zone, role="queries")
    )


def _with_new_ids(table: Table, cells: Cells, keys: Keys, decimal: Any) -> Table:
    """An id without a history is a new series, whose context is the first that its queries give."""
    old = set(table.names)
    new = np.flatnonzero([name not in old for name in keys.names])
    if not len(new):
        return table
    given = _features(cells, table.layout.context_columns, table.layout, decimal)
    context = pd.DataFrame(given, index=range(len(cells))).reindex(columns=table.context_names)
    context = context.groupby(keys.series).first().iloc[new].to_numpy(float)
    names = [keys.names[i] for i in new]
    advice = f" Give their {', '.join(table.layout.context_columns)} in the queries." * bool(
        np.isnan(context).any()
    )
    log.warning(
        f"{cells.source}: these ids are not in {table.source}, and are forecast as new series: "
        f"{listing(map(' '.join, names), 10)}.{advice}"
    )
    return with_new_series(table, keys.ids.iloc[new], names, keys.starts()[new], context)


def _in_occasions(table: Table, cells: Cells, latest: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The occasion that a query names, or else the last of its id that has begun by its time."""
    column = table.ids.columns[-1]
    counts = table.ids[column].to_numpy()[latest]
    if cells.find(column):
        number = Numbers(cells, [column], ".", [])(column)
        wrong = ~((number >= 1) & (number <= counts) & (number % 1 == 0))
        cells.refuse(column, wrong, f"{table.source} has no occasion {{}} of this id. Count them from 1.")
        return latest - counts + number.astype(np.int64)
    series = latest.copy()
    while (early := (table.starts[series] > times) & (series > latest - counts + 1)).any():
        series -= early
    ends = table.series.column("times").numpy()[table.series.history.lengths.cumsum(0).numpy() - 1]
    if (doubtful := (series > latest - counts + 1) & (times < ends[series - 1])).any():
        log.warning(
            f"{cells.source}: {doubtful.sum():,} times fit several occasions of their id, and are taken for the "
            f"last. To choose, add the column {column!r}."
        )
    return series


def _features(cells: Cells, columns: list[str], layout: Layout, decimal: Any) -> dict[str, np.ndarray]:
    """Those of the known or context `columns` that the queries have, as numbers."""
    given = [name for name in columns if cells.find(name)]
    if not given:
        return {}
    numbers = Numbers(cells, given, decimal, layout.missing_values)
    wide = Layout([], layout.id_column, channels=layout.channels, levels=layout.levels)
    return Variables(numbers, wide, np.ones(len(cells), bool)).features(given)[0]


def known_at(table: Table, times: np.ndarray, given: dict[str, np.ndarray]) -> np.ndarray | None:
    features = given | holidays_at(table.layout, table.clock, times)
    if not features:
        return None
    return np.stack([features.get(name, np.full(len(times), np.nan)) for name in table.known_names], 1)


def queries_ahead(table: Table, horizon: Any, step: Any) -> Queries:
    """The series and time of each step up to the horizon, from each series' last measurement."""
    series, times = steps_ahead(*_origins(table), horizon, step, table.clock, len(table.layout.amounts))
    return Queries(table, series, times, known_at(table, times, {}))


def steps_ahead(
    origins: np.ndarray, month_ends: np.ndarray, horizon: Any, step: Any, clock: Clock, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The position among `origins`, and the time, of each step up to the horizon. Each gives `width` rows."""
    horizon, step = Span.read("horizon", horizon, clock), Span.read("step", step, clock)
    count = horizon.longest / step.longest + 1e-9
    require(count >= 1, "The step is longer than the horizon. Shorten it.")
    ends, count = horizon.after(origins, np.ones(1, int), clock, month_ends), int(count) + 1
    while True:  # calendar steps differ in length, so the longest may not take as many as it needs
        require_room(
            (count - 1) * len(origins) * width, "Lengthen the step, or ask about fewer series at a time."
        )
        times = step.after(origins, np.arange(1, count + 1), clock, month_ends)
        early = times < ends - np.maximum(2e-9 * step.longest, 2 * np.spacing(abs(ends)))
        if not early[:, -1].any():
            break
        count += count // 4 + 1
    series, position = np.nonzero(np.arange(count) <= early.sum(1)[:, None])
    return series, np.where(early, times, ends)[series, position]


def require_room(rows: int, cure: str, quantiles: int = 0) -> None:
    others = 8  # columns
    most = MOST_ROWS * (others + _QUANTILES) // (others + max(quantiles, _QUANTILES))
    require(rows <= most, f"This asks for {rows:,} rows; the limit is {most:,}. {cure}")


def _origins(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Each series' last measurement, and whether that and the one before it are on the last day of a month."""
    data = table.series
    latest = latest_times(data, 2).T
    pairs = np.where(np.isnan(latest), table.starts, latest)
    if not table.clock.dates:
        return pairs[1], np.zeros(len(data), bool)
    days = table.clock.to_wall(pairs.ravel()).astype("M8[D]")
    month_ends = days.astype("M8[M]") != (days + 1).astype("M8[M]")
    return pairs[1], month_ends.reshape(2, -1).all(0)
