"""From a table of history to a table of forecasts."""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lightning_njode.callbacks import MOST_SERIES, last_measured, plot_forecasts, save_figure, spanning_times
from lightning_njode.core import Batch, Forecast, InputError, doubts, require
from lightning_njode.datamodules.table import Prepared
from lightning_njode.inference.partitioned import Job, run
from lightning_njode.inference.reconciling import reconciled
from lightning_njode.inference.requests import (
    Request,
    check_outputs,
    loaded,
    plot_file,
    question_of,
    require_finite,
)
from lightning_njode.models.base import Forecaster, without_hindsight
from lightning_njode.tables import (
    Format,
    forecast_columns,
    labelled,
    number_columns,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)

Predict = Callable[[Batch, Tensor], Forecast]  # as `Forecaster.predict`

_PLOTTED_ROWS = 100
_SERIES_AT_ONCE = 256
# Each value takes the default model some kilobytes, but each call goes through the history again.
_VALUES_AT_ONCE, _FEWEST_TIMES = 100_000, 32


def forecast(
    model: Forecaster | str | Path,
    history: Any,
    queries: Any = None,
    *,
    horizon: Any = None,
    step: Any = None,
    level: float = 0.9,
    quantiles: Sequence[float] | None = None,
    plot: str | Path | bool | None = None,
    format: Format | None = None,
    outliers_file: str | Path | None = None,
    out: str | Path | None = None,
) -> Any:
    """Forecast each query from its series' history up to and including the query's time.

    Args:
        model: A model or a checkpoint.
        history: A table with the columns of the training table, as a file or in memory. It may also be a
            folder or a pattern of files, or a Dask or Spark DataFrame. Later rows may plan controls and doses.
        queries: A table with the id and time columns, and any known columns.
        horizon: Instead, forecast this far beyond each series' last measurement. For dates, such as "7d",
            "3mo" or a pandas offset. Without it or queries, the result is the trained horizon, at the table's step.
        step: The spacing of those forecasts. The last is at the horizon, and by default it is the only one.
        level: The probability between `lower` and `upper`.
        quantiles: Each adds a column, such as `q0.1`.
        plot: Also draw the first few series to this file. True names it after the function, as in `forecast.png`.
        format: How the files are spelt, where it cannot be detected and differs from the training table.
        outliers_file: If the history has codes or doubted values, list them in this CSV file.
        out: Write the forecasts to this CSV or Parquet file as they come, and return a `Written`.

    Returns:
        A DataFrame of the id and time columns, then `variable`, `mean`, `std`, `lower` and `upper`, sorted by id
        and time. A Dask or Spark DataFrame gives one, in which only each series' rows are in order.

    Examples:
        >>> import pandas as pd
        >>> from lightning_njode import LastValue, forecast
        >>> from lightning_njode.datamodules import TableDataModule
        >>> table = pd.DataFrame({"day": range(40), "level": [float(day % 5) for day in range(40)]})
        >>> model = LastValue().bind(TableDataModule(table, time_column="day").schema)  # or a checkpoint
        >>> forecast(model, table, horizon=2, step=1)[["day", "variable", "mean"]].round(2)
           day variable  mean
        0   40    level   4.0
        1   41    level   4.0
    """
    quantiles, plot = check_outputs(level, quantiles), plot_file(plot, "forecast")
    model = loaded(model)
    horizon, step = question_of(model.schema, queries, horizon, step)
    if horizon is not None and step is None:
        log.info(
            "Without a step, only the end of the horizon is forecast. Give one for the times up to there."
        )
    question = {"horizon": horizon, "step": step, "level": level, "quantiles": quantiles, "format": format}
    compute = partial(_forecast, plots=[] if plot is None else [plot], **question)
    whole = all(re.fullmatch(r"\d+(\.0*)?", str(span)) for span in (horizon, step) if span is not None)
    job = Job(model, format, compute, partial(number_columns, quantiles), whole, queries)
    result = run(job, history, out=out, outliers_file=outliers_file, plot=plot)
    require(
        result is not None,
        f"{history if isinstance(history, str | Path) else 'The history'} has no rows of data.",
    )
    return result


def _forecast(
    model: Forecaster,
    history: Any,
    queries: Any,
    *,
    horizon: Any,
    step: Any,
    level: float,
    quantiles: list[float],
    format: Format | None,
    plots: list[str | Path],
) -> tuple[pd.DataFrame, Prepared]:
    """Of a history that fits in memory. It takes the plot out of `plots`, so that only the first part is drawn."""
    request = Request.read(model, history, queries, horizon, step, format)
    if step is not None:
        request.require_room(len(quantiles))
    result = forecast_table(request, level, quantiles, model.predict, _SERIES_AT_ONCE)
    if plots:
        with model.evaluating():
            save_figure(draw(request, level), plots.pop())
    return result, request.table


def forecast_table(
    request: Request, level: float, quantiles: list[float], predict: Predict, series_at_once: int
) -> pd.DataFrame:
    with request.model.evaluating(), _without_bookkeeping(request.model):
        parts = [
            part
            for scenario in (request, *request.others)
            for chosen in scenario.groups(series_at_once)
            for part in _parts(scenario, chosen, level, quantiles, predict)
        ]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if not request.table.layout.hierarchy:
        return labelled(columns, request.table.label_rows)
    rows = reconciled(pd.DataFrame(columns), request.table, request.model)
    return labelled(request.as_asked(rows), request.table.label_rows)


def _without_bookkeeping(model: Forecaster) -> AbstractContextManager[Any]:
    """Inference mode takes a tenth off a small forecast on a CPU, but would stop a model that differentiates."""
    suits = model._never_differentiates and model.device == torch.device("cpu")
    return torch.inference_mode() if suits else nullcontext()


def _parts(
    request: Request, chosen: Tensor, level: float, quantiles: list[float], predict: Predict
) -> Iterator[dict[str, np.ndarray]]:
    model, table = request.model, request.table
    batch, queries = table.series[chosen].to(model.device), request.wanted.take(chosen).padded()
    history = batch.history()
    count = max(_VALUES_AT_ONCE // (len(chosen) * len(model.schema.channels)), _FEWEST_TIMES)
    for times, real in zip(
        *(queries[name].to(model.device).split(count, 1) for name in ("times", "real")), strict=True
    ):
        try:
            result = model.schema.constrain(predict(history, times), batch, times)
            result = without_hindsight(result, model.predict_from, model.schema, batch, times, times)
        except InputError as error:
            raise InputError(f"{table.source}: {error}") from error
        entries = real[..., None] & model.schema.per_channel("scored", real)
        require_finite(result, entries)
        yield forecast_columns(
            result, model.schema, chosen.to(model.device), times, entries, level, quantiles
        )


def draw(request: Request, level: float, paths: pd.DataFrame | None = None) -> "Figure":
    """The recent past and the forecast of the first few series, and any sampled `paths`."""
    model, table, wanted = request.model, request.table, request.wanted
    chosen = wanted.lengths.nonzero()[:MOST_SERIES, 0]
    whole = table.series.take(chosen)
    skipped = (whole.history.lengths - _PLOTTED_ROWS).clamp(min=0)
    recent = replace(whole, history=whole.history.part(skipped, whole.history.lengths))
    batch, shown = whole[range(len(chosen))].history(), doubts.as_measured(recent[range(len(chosen))])
    asked = wanted.take(chosen).padded()["times"]
    times = spanning_times(shown, torch.maximum(asked[:, -1], shown.times[:, -1]))
    if model._slow:
        times = times.maximum(last_measured(batch)[:, None])
    batch, times = batch.to(model.device), times.to(model.device)
    result = model.schema.constrain(model.predict(batch, times), batch, times)
    return plot_forecasts(shown, times, result, model.schema, table.label_rows, level, paths)
