"""From a table of history to a table of forecasts."""

import logging
import math
import re
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from lightning_njode.datamodules.sampler import LengthBatches
from lightning_njode.datamodules.series import Ragged
from lightning_njode.datamodules.table.cells import read_cells
from lightning_njode.datamodules.table.layout import Format, Layout
from lightning_njode.datamodules.table.numeric import Numbers
from lightning_njode.datamodules.table.parsing import Keys, Table, read_table
from lightning_njode.errors import InputError, NumericalError, require
from lightning_njode.frames import forecast_rows, labelled
from lightning_njode.models.base import Forecaster
from lightning_njode.plotting import MOST_SERIES, plot_forecasts, save_figure, spanning_times

log = logging.getLogger(__name__)

_MOST_QUERIES = 20_000_000
_PLOTTED_ROWS = 100
_SECONDS = {"ms": 1e-3, "s": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hour": 3600}
_SECONDS |= {"d": 86_400, "day": 86_400, "w": 604_800, "week": 604_800}


def forecast(
    model: Forecaster | str | Path,
    history: pd.DataFrame | str | Path,
    queries: pd.DataFrame | str | Path | None = None,
    *,
    horizon: Any = None,
    step: Any = None,
    level: float = 0.9,
    plot: str | Path | None = None,
    format: Format | None = None,
) -> pd.DataFrame:
    """Forecast each query from its series' history up to and including the query's time.

    Args:
        model: A model or a checkpoint.
        history: A table with the columns of the training table. Later rows may plan controls and doses.
        queries: A table with the id and time columns.
        horizon: Instead, forecast this far beyond each series' last measurement. For dates, such as "7d".
        step: The spacing of those forecasts. The last is at the horizon, and by default it is the only one.
        level: The probability between `lower` and `upper`.
        plot: Also draw the first few series to this file.
        format: How the files are spelt, where it cannot be detected and differs from the training table.

    Returns:
        The id and time columns, then `variable`, `mean`, `std`, `lower` and `upper`, sorted by id and time.
    """
    require((queries is None) != (horizon is None), "Give either queries or a horizon.")
    require(step is None or horizon is not None, "A step only goes with a horizon.")
    require(0 < level < 1, f"level must lie between 0 and 1, such as 0.9; got {level}.")
    require(
        plot is None or Path(plot).suffix in (".png", ".pdf", ".svg"),
        f"{plot}: a plot ends in .png, .pdf or .svg.",
    )
    if not isinstance(model, Forecaster):
        model = Forecaster.load_from_checkpoint(model)
    layout = Layout.of(model.schema)
    given: dict[str, Any] = {
        name: value for name, value in vars(format or Format()).items() if value is not None
    }
    layout = replace(layout, format=replace(layout.format, **given))
    table = read_table(history, layout, "history")
    if queries is None:
        series, times = _ahead(table, horizon, horizon if step is None else step)
    else:
        series, times = _asked(
            table,
            queries,
            replace(layout, format=replace(table.layout.format, decimal=layout.format.decimal)),
        )
    order = np.lexsort((times, series))
    wanted = Ragged.of(series[order], len(table.series), times=times[order], real=np.ones(len(order), bool))
    with model.evaluating():
        rows = _predict(model, table, wanted, level)
        if plot is not None:
            _draw(model, table, wanted, level, plot)
    history_rows = table.series.history
    ends = history_rows.columns["times"][history_rows.starts + history_rows.lengths - 1].numpy()
    if model.schema.longest_gap and (far := int((times - ends[series] > model.schema.longest_gap).sum())):
        log.warning(
            f"{far:,} times lie further ahead than the longest gap in the training data. Trust them less."
        )
    return labelled(rows, table.label_rows)


def _asked(table: Table, queries: Any, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    cells = read_cells(queries, [*layout.id_column, *layout.time_column], layout.format.encoding, "queries")
    decimal = layout.format.decimal or ("." if layout.dates else None)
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
    return series, keys.times


def _ahead(table: Table, horizon: Any, step: Any) -> tuple[np.ndarray, np.ndarray]:
    horizon, step = (
        _span(name, value, table.clock.dates) for name, value in (("horizon", horizon), ("step", step))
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
    return np.arange(len(data)).repeat(len(offsets)), (last[:, None] + offsets).ravel()


def _span(name: str, value: Any, dates: bool) -> float:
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


def _predict(model: Forecaster, table: Table, wanted: Ragged, level: float) -> pd.DataFrame:
    asked = wanted.lengths.nonzero()[:, 0]
    lengths = (table.series.history.lengths + wanted.lengths)[asked].numpy()
    parts = []
    for positions in LengthBatches(lengths, 256, training=False, grouped=True, seed=0, rank=0, devices=1):
        chosen = asked[positions]
        queries = {name: column.to(model.device) for name, column in wanted.take(chosen).padded().items()}
        try:
            result = model.predict(table.series[chosen].to(model.device), queries["times"])
        except InputError as error:
            raise InputError(f"{table.source}: {error}") from error
        entries = queries["real"][..., None] & model.schema.per_channel("scored", queries["real"])
        if not result.mean[entries].isfinite().all():
            raise NumericalError(
                "A forecast is not finite. Its horizon or history is far outside the training data's."
            )
        parts.append(
            forecast_rows(result, model.schema, chosen.to(model.device), queries["times"], entries, level)
        )
    return pd.concat(parts)


def _draw(model: Forecaster, table: Table, wanted: Ragged, level: float, path: str | Path) -> None:
    chosen = wanted.lengths.nonzero()[:MOST_SERIES, 0]
    whole = table.series.take(chosen)
    skipped = (whole.history.lengths - _PLOTTED_ROWS).clamp(min=0)
    recent = replace(whole, history=whole.history.part(skipped, whole.history.lengths))
    batch, shown = whole[range(len(chosen))], recent[range(len(chosen))]
    times = spanning_times(
        shown, torch.maximum(wanted.take(chosen).padded()["times"][:, -1], shown.times[:, -1])
    )
    result = model.predict(batch.to(model.device), times.to(model.device))
    figure = plot_forecasts(shown, times, result, model.schema, table.label_rows, level)
    save_figure(figure, path)
