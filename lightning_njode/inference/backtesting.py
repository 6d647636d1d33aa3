"""Forecasts from many past origins, beside what happened."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lightning_njode.callbacks import naive_forecasts, save_figure
from lightning_njode.core import (
    CHANCE_OVERLAP,
    Batch,
    Forecast,
    InputError,
    Schema,
    SeriesSet,
    Targets,
    doubts,
    horizon_end,
    just_after,
    recognised,
    require,
    require_choice,
)
from lightning_njode.datamodules.table import Prepared
from lightning_njode.inference.partitioned import Job, Written, run
from lightning_njode.inference.reconciling import reconciled
from lightning_njode.inference.requests import (
    check_outputs,
    example_batch,
    in_batches,
    loaded,
    plot_file,
    require_finite,
    screened,
)
from lightning_njode.inference.summaries import Sums, plot_summary
from lightning_njode.models.base import Forecaster
from lightning_njode.tables import (
    Format,
    Layout,
    RecordReader,
    forecast_rows,
    labelled,
    number_columns,
    read_span,
    read_table,
)

log = logging.getLogger(__name__)


class Backtest(pd.DataFrame):
    """A backtest's rows, as a DataFrame that can also sum itself up."""

    @property
    def _constructor(self) -> type["Backtest"]:
        return Backtest

    def summary(self, by: Literal["horizon", "series"] = "horizon") -> pd.DataFrame:
        """For each variable: the number of values, each forecast's RMSE, and the intervals' coverage.

        Then come the model's `mae`, its `wape`, which is that over the values' mean size, and its `bias`, which is
        positive if it forecasts too much.

        Args:
            by: `horizon` pools the series. Where the leads are many, a row is for those up to its `horizon` and
                beyond the previous row's. `series` pools the leads, and adds `relative_rmse`: the model's RMSE over
                that of the better naive forecast. The worst series come first.
        """
        sums = Sums(by, self.attrs.get("angles", []))
        sums.add(self)
        return sums.summary()


@dataclass(frozen=True)
class WrittenBacktest(Written):
    """A backtest that went to a file. It has `path` and `rows`, and can still sum itself up."""

    _sums: dict[str, Sums] = field(repr=False)

    def summary(self, by: Literal["horizon", "series"] = "horizon") -> pd.DataFrame:
        """As `Backtest.summary`."""
        require_choice("by", by, self._sums)
        return self._sums[by].summary()


def backtest(
    model: Forecaster | str | Path,
    table: Any,
    *,
    horizon: Any = None,
    start: Any = None,
    origins: int | None = 50,
    refits: int = 0,
    level: float = 0.9,
    quantiles: Sequence[float] | None = None,
    plot: str | Path | bool | None = None,
    format: Format | None = None,
    outliers_file: str | Path | None = None,
    out: str | Path | None = None,
) -> Any:
    """Forecast a table's values from earlier rows. Controls, doses and known columns count as planned.

    Measurements and context from after an origin do not reach its forecasts. If the model has
    learnt from the values that are forecast, a warning says so.

    Args:
        model: A model or a checkpoint.
        table: A table with the columns of the training table, in any of the forms that `forecast` takes.
        horizon: How far to forecast from each origin. By default, as far as the model was trained to.
        start: The earliest origin, such as the last time in the training table.
        origins: The most origins in a series, spread evenly over its rows. None is every row.
        refits: How often to train again, with the model's stored settings: at the start, and then at even shares of the
            later times, each on the rows up to there. The start is then by default the middle of the table's times.
        level: The probability between `lower` and `upper`.
        quantiles: Each adds a column, such as `q0.1`.
        plot: Also draw the summary to this file.
        format: How the file is spelt, where it cannot be detected and differs from the training table.
        outliers_file: If the table has codes or doubted values, list them in this CSV file.
        out: Write the rows to this CSV or Parquet file as they come, and return a `WrittenBacktest`.

    Returns:
        A `Backtest`, or a Dask or Spark DataFrame for one. It has `forecast`'s columns, and `origin`, `lead`,
        `observed`, `last_value`, `seasonal_naive` if the model knows a season, and `tail_probability`, which is
        small for a surprising value.

    Examples:
        >>> import pandas as pd
        >>> from lightning_njode import LastValue, backtest
        >>> from lightning_njode.datamodules import TableDataModule
        >>> table = pd.DataFrame({"day": range(40), "level": [float(day % 5) for day in range(40)]})
        >>> model = LastValue().bind(TableDataModule(table, time_column="day", horizon=2).schema)
        >>> backtest(model, table, start=30).summary()[["horizon", "values", "rmse"]]
         horizon  values  rmse
           1.000       9 1.633
           2.000       8 2.291
    """
    quantiles, plot = check_outputs(level, quantiles), plot_file(plot, "backtest")
    require(origins is None or origins > 0, f"origins must be positive; got {origins}.")
    require(
        isinstance(refits, int) and refits >= 0, f"refits must be a whole number from zero; got {refits!r}."
    )
    model = loaded(model)
    require(horizon is not None or model.schema.horizon, "The model was trained without a horizon. Give one.")
    question = {
        "horizon": horizon,
        "start": start,
        "origins": origins,
        "refits": refits,
        "level": level,
        "quantiles": quantiles,
    }
    compute = partial(_backtest, format=format, **question)
    job = Job(model, format, compute, partial(_numbers, model, quantiles), at_once=bool(refits))
    angles = [channel.name for channel in model.schema.channels if channel.angle]
    sums: dict[str, Sums] = {"horizon": Sums("horizon", angles), "series": Sums("series", angles)}

    def watch(rows: pd.DataFrame) -> None:
        for own in sums.values() if out is not None else ():
            own.add(rows)

    result = run(job, table, out=out, outliers_file=outliers_file, plot=plot, watch=watch)
    require(
        result is not None,
        f"{table if isinstance(table, str | Path) else 'The table'} has no value within the horizon of an origin. "
        "Lengthen the horizon, or start earlier.",
    )
    if isinstance(result, Written):
        result = WrittenBacktest(result.path, result.rows, sums)
    elif isinstance(result, pd.DataFrame):
        result = Backtest(result)
        result.attrs["angles"] = angles
    if plot is not None:
        save_figure(plot_summary(result.summary(), level), plot)
    return result


def _numbers(model: Forecaster, quantiles: list[float]) -> list[str]:
    """The columns after `variable`."""
    batch = example_batch(model.schema).to(model.device)
    with model.evaluating():
        spread = model.predict(batch, batch.times).variance is not None
    optional = {"seasonal_naive": bool(model.schema.seasons), "tail_probability": spread}
    own = ["origin", "lead", "observed", "censored", "last_value", *filter(optional.get, optional)]
    return number_columns(quantiles) + own


def _backtest(
    model: Forecaster,
    table: Any,
    _: None,
    *,
    horizon: Any,
    start: Any,
    origins: int | None,
    refits: int,
    level: float,
    quantiles: list[float],
    format: Format | None,
) -> tuple[pd.DataFrame | None, Prepared]:
    """Of a table that fits in memory."""
    raw = read_table(table, Layout.of(model.schema).with_format(format), "table")
    read = screened(raw, model.schema, None).with_totals()
    reach = model.schema.horizon if horizon is None else read_span("horizon", horizon, read.clock)
    assert reach is not None
    times = measured_times(read.series)
    earliest = -np.inf if start is None else RecordReader(model.schema, read.clock).time(start)
    if refits and start is None:
        earliest = times[len(times) // 2]
    candidates, parts = times[times >= earliest][:-1], []
    if read.layout.hierarchy and origins is not None:  # whose series need the same origins
        candidates = np.array([own[0] for own in np.array_split(candidates, origins) if len(own)])
    cuts = [own[0] for own in np.array_split(candidates, refits) if len(own)] if refits else [earliest]
    for first, end in pairwise([*cuts, np.inf]):
        own, seen = model, read
        if refits:
            from lightning_njode.training import refitted  # which other backtests need not wait for

            log.info(f"Training again on the rows up to {read.clock.to_stamps(np.array([first]))[0]}.")
            own = refitted(model, raw.until(first))
            seen = screened(raw, own.schema, None).with_totals()
        choice = Origins(earliest, origins, first, end, candidates if read.layout.hierarchy else None)
        parts.append(_forecasts(own, seen, reach, choice, level, quantiles))
    if not parts or (rows := pd.concat(parts)).empty:
        return None, read
    if read.layout.hierarchy:
        rows = reconciled(rows, read, model)
    rows["lead"] = read.clock.to_durations((rows["at"] - rows["origin"]).to_numpy())
    return labelled(rows, read.label_rows), read


def measured_times(data: SeriesSet) -> np.ndarray:
    return np.unique(data.column("times")[data.column("mask").any(-1)].numpy())


class Origins(NamedTuple):
    """Between `first` and `end`: of the `most` in a series from the `earliest` time on, or of the `shared` times."""

    earliest: float
    most: int | None
    first: float = -np.inf
    end: float = np.inf
    shared: np.ndarray | None = None

    def of(self, batch: Batch, horizon: float) -> Tensor:
        """[B, L], among the rows with a measurement within the horizon after them."""
        passed = batch.mask.any(-1).cumsum(1)
        ends = torch.searchsorted(batch.times, horizon_end(batch.times, horizon), right=True) - 1
        chosen = batch.origins() & (batch.times >= self.earliest) & (passed.gather(1, ends) > passed)
        if self.shared is not None:
            chosen &= torch.isin(batch.times, batch.times.new_tensor(self.shared))
        elif self.most is not None:
            rank, total = chosen.cumsum(1), chosen.sum(1, keepdim=True).clamp(min=1)
            chosen &= (rank - 1) * self.most // total > (rank - 2) * self.most // total
        return chosen & (batch.times >= self.first) & (batch.times < self.end)


def _forecasts(
    model: Forecaster, read: Prepared, reach: float, origins: Origins, level: float, quantiles: list[float]
) -> pd.DataFrame:
    parts, learnt = [], np.zeros(2, int)
    with model.evaluating():
        for chosen in in_batches(read.series.history.lengths, 64):
            screened = read.series[chosen].to(model.device)
            batch = doubts.as_measured(screened)
            targets = batch.ahead(reach, origins.of(batch, reach))
            try:
                forecast = model.forecast_of(screened, targets)
                parts.append(_rows(forecast, model.schema, batch, targets, level, quantiles))
            except InputError as error:
                raise InputError(f"{read.source}: {error}") from error
            learnt += recognised(model.schema.learnt_from, screened, batch.times > origins.first)
    if learnt[0] > CHANCE_OVERLAP * learnt[1]:
        log.warning(
            f"About {100 * learnt[0] / learnt[1]:.0f} % of these rows are the model's own training rows, so the "
            "backtest flatters it. Start where the training rows end, or set refits."
        )
    return pd.concat(parts)


def _rows(
    forecast: Forecast, schema: Schema, batch: Batch, targets: Targets, level: float, quantiles: list[float]
) -> pd.DataFrame:
    wanted = targets.mask & schema.per_channel("scored", targets.mask)
    require_finite(forecast, wanted)
    origins = targets.measured_until[..., None].expand_as(wanted)
    columns = {
        "origin": origins,
        "lead": origins,
        "observed": targets.values,
        "censored": targets.censored,
        **naive_forecasts(batch, targets, schema),
    }
    if forecast.variance is not None:
        columns["tail_probability"] = forecast.tail_probability(targets.values, targets.censored)
    assert batch.ids is not None
    rows = forecast_rows(forecast, schema, batch.ids, just_after(targets.times), wanted, level, quantiles)
    return rows.assign(
        **{name: column[wanted].cpu().numpy() for name, column in columns.items() if column is not None}
    )
