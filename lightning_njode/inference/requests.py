"""What `forecast`, `sample` and `backtest` are asked, read and checked before any work is done."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lightning_njode.core import (
    DAY,
    RECENT,
    Batch,
    Forecast,
    NumericalError,
    Ragged,
    Schema,
    SeriesSet,
    all_finite,
    doubts,
    horizon_end,
    latest_times,
    measured,
    require,
    require_apart,
    spoken_span,
)
from lightning_njode.datamodules.base import LengthBatches
from lightning_njode.datamodules.table import Prepared, prepared
from lightning_njode.inference.reconciling import for_every_series, from_the_last_origin
from lightning_njode.models.base import Forecaster
from lightning_njode.tables import (
    Format,
    Layout,
    Queries,
    Table,
    queries_ahead,
    read_queries,
    read_table,
    require_room,
    usual_spans,
    with_times,
)

log = logging.getLogger(__name__)

UNLIKE_TRAINING = (
    "a level or steps far beyond any in training, so trust the answer less. "
    "Check the units, or train on such data."
)
_NAMED_SERIES = 10


@dataclass(frozen=True)
class Request:
    model: Forecaster
    table: Prepared
    wanted: Ragged  # for each series, the columns `times`, in order, and `real`, which padding makes false
    others: tuple["Request", ...] = ()  # which ask about the same times again, with other known values
    asked: Queries | None = None  # by the user, where a hierarchy needs more

    @classmethod
    def read(
        cls,
        model: Forecaster | str | Path,
        history: Any,
        queries: Any,
        horizon: Any,
        step: Any,
        format: Format | None,
        outliers_file: str | Path | None = None,
    ) -> "Request":
        model = loaded(model)
        horizon, step = question_of(model.schema, queries, horizon, step)
        require_apart("outliers_file", outliers_file, history, queries)
        # The horizon counts from the last measurement, even if that is a code or is doubted.
        model, read = _model_and_rows(model, history, format, "history")
        if not read.layout.hierarchy:
            asked = queries_of(read, queries, horizon, step, format)
            return cls.of(model, screened(asked.table, model.schema, outliers_file), asked)
        table = screened(read, model.schema, outliers_file).with_totals()
        asked = queries_of(table, queries, horizon, step, format)
        require(
            len(asked.table.series) == len(table.series),
            f"The queries have an id that is neither in {read.source} nor one of its totals. Correct it, or give that "
            "series a row.",
        )
        if queries is None:
            return cls.of(model, table, from_the_last_origin(asked))
        return replace(cls.of(model, table, for_every_series(asked)), asked=asked)

    def as_asked(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Of rows with the provisional columns `series` and `at`."""
        if self.asked is None:
            return rows
        return pd.DataFrame({"series": self.asked.series, "at": self.asked.times}).merge(rows)

    def require_room(self, quantiles: int) -> None:
        rows = int(self.wanted.columns["real"].sum()) * len(self.model.schema.channels)
        require_room(rows, "Ask for fewer quantiles, or lengthen the step.", quantiles)

    @classmethod
    def of(cls, model: Forecaster, table: Prepared, asked: Queries) -> "Request":
        """`table` is that of `asked`, as the model gets it."""
        first, *others = (cls.planned(model, table, own) for own in asked.scenarios())
        _warn_if_far(model.schema, asked.table, asked.series, asked.times)
        warn_if_unlike(model.schema, table, asked.series)
        first._warn_if_unknown()
        return replace(first, others=tuple(others))

    @classmethod
    def planned(cls, model: Forecaster, table: Prepared, asked: Queries) -> "Request":
        """Of one scenario, and without any warning."""
        _, series, times, known = asked
        if known is not None:
            known = without_codes(model.schema, known, "The queries")
            table = replace(table, series=with_rows(table.series, series, times, known))
        order, real = np.lexsort((times, series)), np.ones(len(times), bool)
        return cls(model, table, Ragged.of(series[order], len(table.series), times=times[order], real=real))

    def require_one_plan(self, function: str) -> None:
        require(
            not self.others,
            f"The queries give one id and time different known values, but {function} follows one plan. Call it once "
            "for each.",
        )

    def groups(self, size: int) -> Iterator[Tensor]:
        """The positions of the series that are asked about, in batches."""
        asked = self.wanted.lengths.nonzero()[:, 0]
        if len(asked) == 1:
            yield asked
            return
        for positions in in_batches((self.table.series.history.lengths + self.wanted.lengths)[asked], size):
            yield asked[positions]

    def unplanned(self) -> int:
        """How many of the times lack a known value."""
        unknown = 0
        for chosen in self.groups(256) if self.table.known_names else ():
            asked = self.wanted.take(chosen).padded()
            unknown += int(
                (self.table.series[chosen].known_at(asked["times"]).isnan().any(-1) & asked["real"]).sum()
            )
        return unknown

    def _warn_if_unknown(self) -> None:
        if unknown := self.unplanned():
            log.warning(
                f"{unknown:,} times lack a value of {', '.join(self.table.layout.known_columns)}, and get the usual "
                "one. Give it in the queries, or in later rows of the history."
            )


def loaded(model: Forecaster | str | Path) -> Forecaster:
    return model if isinstance(model, Forecaster) else Forecaster.load_from_checkpoint(model)


def example_batch(schema: Schema) -> Batch:
    """One row of one series, to see what a model gives."""
    times = torch.zeros(1, 1, dtype=torch.float64)
    groups = {"control": schema.controls, "dose": schema.doses, "known": schema.known}
    inputs: dict[str, Any] = {name: times.new_zeros(1, 1, len(own)) for name, own in groups.items() if own}
    context = times.new_zeros(1, len(schema.context)) if schema.context else None
    values = times.new_ones(1, 1, len(schema.channels))
    return Batch(times, values, values.bool(), context=context, **inputs)


def question_of(schema: Schema, queries: Any, horizon: Any, step: Any) -> tuple[Any, Any]:
    """The horizon and the step. If nothing is asked, they are those of training."""
    require(queries is None or horizon is None, "Give either queries or a horizon, and not both.")
    require(queries is None or step is None, "A step only goes with a horizon.")
    if queries is not None or horizon is not None:
        return horizon, step
    require(schema.horizon, "The model was trained without a horizon. Give either queries or a horizon.")
    trained, usual = usual_spans(schema)
    return trained, usual if step is None else step


def queries_of(table: Table, queries: Any, horizon: Any, step: Any, format: Format | None) -> Queries:
    if queries is None:
        return queries_ahead(table, horizon, horizon if step is None else step)
    return read_queries(table, queries, Format.of(format).decimal)


def in_batches(lengths: Tensor | np.ndarray, size: int) -> LengthBatches:
    return LengthBatches(np.asarray(lengths), size, training=False, grouped=True, seed=0, rank=0, devices=1)


def plot_file(plot: str | Path | bool | None, name: str) -> str | Path | None:
    """Where to draw. True stands for a file with the `name` of the function, in the working folder."""
    if isinstance(plot, bool | None):
        return f"{name}.png" if plot else None
    require(Path(plot).suffix in (".png", ".pdf", ".svg"), f"{plot}: a plot ends in .png, .pdf or .svg.")
    return plot


def check_outputs(level: float = 0.9, quantiles: Sequence[float] | float | None = None) -> list[float]:
    """Returns the quantiles as a list."""
    require(0 < level < 1, f"level must lie between 0 and 1, such as 0.9; got {level}.")
    listed = [] if quantiles is None else np.ravel(quantiles).tolist()
    require(
        all(isinstance(p, float) and 0 < p < 1 for p in listed),
        f"quantiles must be numbers between 0 and 1, such as [0.1, 0.5]; got {quantiles}.",
    )
    return listed


def require_finite(forecast: Forecast, entries: Tensor) -> None:
    if not all_finite(forecast.mean) and not all_finite(forecast.mean[entries]):
        raise NumericalError(
            "A forecast is not finite. Its horizon or history is far outside the training data's."
        )


def model_and_table(
    model: Forecaster | str | Path,
    table: Any,
    format: Format | None,
    role: str,
    outliers_file: str | Path | None = None,
) -> tuple[Forecaster, Prepared]:
    """Load the model if it is a checkpoint, and read `table` as its training table was read."""
    require_apart("outliers_file", outliers_file, table)
    model, read = _model_and_rows(model, table, format, role)
    return model, screened(read, model.schema, outliers_file)


def _model_and_rows(
    model: Forecaster | str | Path, table: Any, format: Format | None, role: str
) -> tuple[Forecaster, Table]:
    model = loaded(model)
    return model, read_table(table, Layout.of(model.schema).with_format(format), role)


def screened(table: Table, schema: Schema, outliers_file: str | Path | None) -> Prepared:
    result = prepared(table, schema.screen).with_dials(schema.dials)
    result.write_outliers(outliers_file)
    return result


def without_codes(schema: Schema, known: np.ndarray, source: str) -> np.ndarray:
    """Of planned values [N, known]."""
    if schema.screen is None or not (coded := schema.screen.codes_in("known", known)).any():
        return known
    name = schema.names["known"][coded.nonzero()[1][0]]
    log.warning(
        f"{source}: {coded.sum():,} values are codes far from the data, and count as not known. The first is "
        f"{name} = {known[coded][0]:g}."
    )
    return np.where(coded, np.nan, known)


def as_measured(table: Prepared) -> Prepared:
    """For any use but a forecast."""
    return replace(table, series=doubts.series_as_measured(table.series))


def with_rows(
    data: SeriesSet, series: np.ndarray, times: np.ndarray, known: np.ndarray | None = None
) -> SeriesSet:
    """Give each query a row. Its `known` values replace the history's for the same time."""
    data, _, places = with_times(data, series, times)
    if known is not None:
        given, column = torch.tensor(known), data.history.columns["known"]
        column[places] = given.where(~given.isnan(), column[places])
    return data


def warn_if_unlike(schema: Schema, table: Table, asked: np.ndarray) -> None:
    found = [
        (series, channel.name)
        for i, channel in enumerate(schema.channels)
        if channel.extent is not None
        and len(unlike := channel.extent.unlike(*measured(table.series, i, latest=RECENT)[:3]))
        for series in np.intersect1d(unlike, asked)
    ]
    if found:
        named = [
            " of ".join(filter(None, (name, ", ".join(table.names[series]))))
            for series, name in sorted(found)
        ]
        more = f" and {len(found) - _NAMED_SERIES:,} more" * (len(found) > _NAMED_SERIES)
        log.warning(
            f"{table.source}: the latest values of {'; '.join(named[:_NAMED_SERIES])}{more} have {UNLIKE_TRAINING}"
        )


def _warn_if_far(schema: Schema, table: Table, series: np.ndarray, times: np.ndarray) -> None:
    history, latest = table.series.history, latest_times(table.series, 1)[:, 0]
    latest = np.where(np.isnan(latest), history.columns["times"].numpy()[history.starts.numpy()], latest)
    reach = schema.horizon or schema.longest_gap
    long_day = 3600 * bool(table.clock.zone and reach >= DAY)  # when the clocks go back
    if reach and (far := int((times > horizon_end(latest, reach + long_day)[series]).sum())):
        log.warning(
            f"{far:,} times lie further ahead than the {spoken_span(reach, schema.dates)} that training covered. "
            "Trust them less, or train with a longer horizon."
        )
