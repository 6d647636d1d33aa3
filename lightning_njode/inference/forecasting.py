"""From a table of history to a table of forecasts."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from lightning_njode.callbacks import MOST_SERIES, plot_forecasts, save_figure, spanning_times
from lightning_njode.core import (
    DAY,
    PADDING,
    InputError,
    NumericalError,
    Ragged,
    Schema,
    SeriesSet,
    horizon_end,
    require,
    spoken_span,
)
from lightning_njode.datamodules.base import LengthBatches
from lightning_njode.models.base import Forecaster
from lightning_njode.tables import (
    Format,
    Layout,
    Table,
    forecast_rows,
    labelled,
    queries_ahead,
    read_queries,
    read_table,
)

log = logging.getLogger(__name__)

_PLOTTED_ROWS = 100


def forecast(
    model: Forecaster | str | Path,
    history: Any,
    queries: Any = None,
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
        history: A table with the columns of the training table, as a file or in memory. Later rows may plan
            controls and doses.
        queries: A table with the id and time columns, and any known columns.
        horizon: Instead, forecast this far beyond each series' last measurement. For dates, such as "7d",
            "3mo" or a pandas offset.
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
    model, table = model_and_table(model, history, format, "history")
    if queries is None:
        series, times, known = queries_ahead(table, horizon, horizon if step is None else step)
    else:
        series, times, known = read_queries(table, queries, (format or Format()).decimal)
    if known is not None:
        table = replace(table, series=_with_known(table.series, series, times, known))
    order = np.lexsort((times, series))
    wanted = Ragged.of(series[order], len(table.series), times=times[order], real=np.ones(len(order), bool))
    with model.evaluating():
        rows = _predict(model, table, wanted, level)
        if plot is not None:
            _draw(model, table, wanted, level, plot)
    _warn_if_far(model.schema, table, series, times)
    return labelled(rows, table.label_rows)


def model_and_table(
    model: Forecaster | str | Path, table: Any, format: Format | None, role: str
) -> tuple[Forecaster, Table]:
    """Load the model if it is a checkpoint, and read `table` as its training table was read."""
    if not isinstance(model, Forecaster):
        model = Forecaster.load_from_checkpoint(model)
    return model, read_table(table, Layout.of(model.schema).spelt(format), role)


def _with_known(data: SeriesSet, series: np.ndarray, times: np.ndarray, known: np.ndarray) -> SeriesSet:
    """Give each query a row with its known values, which replace the history's for the same time."""
    count = len(data.history.rows())
    stamps = (
        torch.cat([data.history.series(), torch.tensor(series)]),
        torch.cat([data.column("times"), torch.tensor(times)]),
    )
    distinct, place = np.unique(np.rec.fromarrays([part.numpy() for part in stamps]), return_inverse=True)
    columns = {"times": torch.tensor(distinct["f1"].copy())}
    for name, padding in PADDING.items():
        if name in data.history.columns:
            old = data.column(name)
            columns[name] = old.new_full((len(distinct), old.shape[1]), padding)
            columns[name][place[:count]] = old
    given = torch.tensor(known)
    columns["known"][place[count:]] = given.where(~given.isnan(), columns["known"][place[count:]])
    return replace(data, history=Ragged.of(distinct["f0"].copy(), len(data), **columns))


def _warn_if_far(schema: Schema, table: Table, series: np.ndarray, times: np.ndarray) -> None:
    data = table.series
    owners, stamps, measured = data.history.series(), data.column("times"), data.column("mask").any(-1)
    latest = stamps[owners.diff(prepend=owners.new_tensor([-1])) > 0].scatter_reduce(
        0, owners[measured], stamps[measured], "amax"
    )
    reach = schema.horizon or schema.longest_gap
    long_day = 3600 * bool(table.clock.zone and reach >= DAY)  # when the clocks go back
    if reach and (far := int((times > horizon_end(latest, reach + long_day).numpy()[series]).sum())):
        log.warning(
            f"{far:,} times lie further ahead than the {spoken_span(reach, schema.dates)} that training covered. "
            "Trust them less, or train with a longer horizon."
        )


def _predict(model: Forecaster, table: Table, wanted: Ragged, level: float) -> pd.DataFrame:
    asked = wanted.lengths.nonzero()[:, 0]
    lengths = (table.series.history.lengths + wanted.lengths)[asked].numpy()
    parts, unknown = [], 0
    for positions in LengthBatches(lengths, 256, training=False, grouped=True, seed=0, rank=0, devices=1):
        chosen = asked[positions]
        queries = {name: column.to(model.device) for name, column in wanted.take(chosen).padded().items()}
        batch = table.series[chosen].to(model.device)
        if batch.known is not None:
            unknown += int((batch.known_at(queries["times"]).isnan().any(-1) & queries["real"]).sum())
        try:
            result = model.predict(batch, queries["times"])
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
    if unknown:
        log.warning(
            f"{unknown:,} times lack a value of {', '.join(table.layout.known_columns)}, and get the usual one. "
            "Give it in the queries, or in later rows of the history."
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
