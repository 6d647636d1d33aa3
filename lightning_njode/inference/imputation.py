"""From a table with gaps to what was in them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lightning_njode.callbacks import MOST_SERIES, plot_gaps, save_figure
from lightning_njode.core import (
    InputError,
    NumericalError,
    measured,
    measured_at,
    require,
    within_measurements,
)
from lightning_njode.datamodules.table import Prepared
from lightning_njode.inference.completing import drawn_values
from lightning_njode.inference.requests import (
    Request,
    as_measured,
    check_outputs,
    loaded,
    model_and_table,
    plot_file,
    with_rows,
)
from lightning_njode.models.base import Forecaster
from lightning_njode.tables import (
    Blanks,
    Format,
    Layout,
    Queries,
    forecast_rows,
    grid_through,
    labelled,
    rows_with_gaps,
)

_SERIES_AT_ONCE = 128
_CELLS_AT_ONCE = 200_000  # each takes a few kilobytes while it is worked out


def impute(
    model: Forecaster | str | Path,
    table: Any,
    queries: Any = None,
    *,
    step: Any = None,
    filled: bool = False,
    draws: int | None = None,
    seed: int = 0,
    level: float = 0.9,
    quantiles: Sequence[float] | None = None,
    plot: str | Path | bool | None = None,
    format: Format | None = None,
    outliers_file: str | Path | None = None,
) -> pd.DataFrame:
    """Estimate each empty cell, or each query, from the rows on both sides and from the other channels.

    A query for a measured value gets that value, however odd it is. Only a code for no value counts as an empty cell.

    Args:
        model: One that `table/impute` or `table/nesde` trained, or its checkpoint.
        table: A table with the columns of the training table, as a file or in memory.
        queries: A table with the id and time columns, and any known columns. By default the empty cells.
        step: Instead, times this far apart, from each series' first row to its last. For dates, such as "1h".
        filled: Return the table in its own shape, with the mean in each empty cell, the median of a count, or the
            likelier of yes and no. Context is filled too. A further column `<name>_filled` marks those cells.
        draws: With `filled`, return so many tables instead, one under another and with a column `draw`. Their values
            are drawn jointly over time and channels, for an analysis that is pooled over them.
        seed: The same seed gives the same draws.
        level: The probability between `lower` and `upper`.
        quantiles: Each adds a column, such as `q0.1`.
        plot: Also draw the band through the gaps of a few series to this file.
        format: How the files are spelt, where it cannot be detected and differs from the training table.
        outliers_file: If the table has codes or doubted values, list them in this CSV file.

    Returns:
        The id and time columns, then `variable`, `mean`, `std`, `lower` and `upper`, sorted by id and time.

    Examples:
        >>> import pandas as pd
        >>> from lightning_njode import NESDE, impute
        >>> table = pd.DataFrame({"id": "a", "time": [0.0, 0.4, 1.0], "x0": [1.0, None, 2.0]})
        >>> impute(NESDE(input_size=1), table)[["time", "variable"]]  # not yet trained
           time variable
        0   0.4       x0
        >>> impute(NESDE(input_size=1), table, filled=True)["x0_filled"].tolist()
        [False, True, False]
    """
    quantiles, plot = check_outputs(level, quantiles), plot_file(plot, "impute")
    require(queries is None or step is None, "Give either queries or a step.")
    require(
        not filled or (queries is None and step is None and not quantiles),
        "filled gives one value for each empty cell. Leave it out to ask for queries, a step or quantiles.",
    )
    require(
        draws is None or (filled and isinstance(draws, int) and draws > 0 and seed >= 0),
        f"draws is a positive whole number of completed tables, and goes with filled=True; got {draws!r}.",
    )
    model, blanks, by_cell = _smoother(model), None, queries is None and step is None
    if queries is not None:
        request = Request.read(model, table, queries, None, None, format, outliers_file)
        request.require_one_plan("impute")
        request = replace(request, table=as_measured(request.table))
    else:
        read = as_measured(model_and_table(model, table, format, "table", outliers_file)[1])
        # Only where dates are columns does a row give several records, and there an empty cell gives none.
        if filled or (by_cell and read.sources.numbers.has_duplicates):
            names = [channel.name for channel in model.schema.channels if channel.scored]
            blanks = Blanks.read(table, Layout.of(model.schema).with_format(format), read, names)
            times = blanks.places.drop_duplicates(["series", "at"])
            asked = Queries(read, times["series"].to_numpy(), times["at"].to_numpy())
        elif by_cell:
            asked = rows_with_gaps(read, np.array([channel.scored for channel in model.schema.channels]))
        else:
            asked = grid_through(read, step)
        request = Request.planned(model, read, asked)
    if step is not None:
        request.require_room(len(quantiles))
    with model.evaluating():
        if plot is not None:
            save_figure(_draw(request, level), plot)
        if blanks is not None and draws:
            return _completed_tables(request, table, blanks, draws, seed)
        parts = _estimates(request, by_cell and not filled, level, [0.5] if filled else quantiles)
        rows = _as_read(pd.concat(parts, ignore_index=True), request.table)
    if blanks is not None and filled:
        return blanks.filled(table, _best_values(rows, blanks, model))
    return labelled(rows, request.table.readings.label)


def _smoother(given: Forecaster | str | Path) -> Forecaster:
    model = loaded(given)
    require(
        hasattr(model, "smooth"),
        f"{'The model' if model is given else given} ({type(model).__name__}) reads only earlier rows, so it cannot "
        "fill gaps. Train one with --config table/impute, or with table/nesde for drug levels. To go on from "
        "earlier rows alone, use forecast with queries.",
    )
    return model


def _estimates(
    request: Request, only_gaps: bool, level: float, quantiles: list[float]
) -> Iterator[pd.DataFrame]:
    model: Any = request.model
    schema, device = model.schema, model.device
    # A table without gaps still gets the result's columns, from a series of which nothing is asked.
    groups = request.groups(_SERIES_AT_ONCE) if request.wanted.lengths.any() else [torch.tensor([0])]
    for chosen in groups:
        batch, queries = request.table.series[chosen].to(device), request.wanted.take(chosen).padded()
        count = max(_CELLS_AT_ONCE // (len(chosen) * len(schema.channels)), 1)
        for times, real in zip(
            *(queries[name].to(device).split(count, 1) for name in ("times", "real")), strict=True
        ):
            entries = real[..., None] & schema.per_channel("scored", real)
            unmeasured = entries & ~measured_at(batch, times)
            entries = unmeasured if only_gaps else entries
            needed = (
                unmeasured if batch.censored is None else entries
            )  # a limit is measured, its value is not
            try:
                result = within_measurements(model.smooth(batch, times, needed), batch, times, schema)
            except InputError as error:
                raise InputError(f"{request.table.source}: {error}") from error
            if not result.mean[entries].isfinite().all():
                raise NumericalError("An estimate is not finite. The table is far outside the training data.")
            yield forecast_rows(result, schema, chosen.to(device), times, entries, level, quantiles)


def _completed_tables(request: Request, table: Any, blanks: Blanks, draws: int, seed: int) -> pd.DataFrame:
    require(
        not blanks.cells.find("draw"),
        f"{blanks.cells.source} already has a column 'draw'. Rename or remove it.",
    )
    places, generator = blanks.places, np.random.default_rng(seed)
    values = np.zeros((draws, 0))
    if len(places):
        data = with_rows(request.table.series, places["series"].to_numpy(), places["at"].to_numpy())
        rows = drawn_values(request.model, data, request.wanted.lengths.nonzero()[:, 0], draws, seed)
        rows = places.reset_index(names="place").merge(
            _as_read(rows, request.table), on=["series", "at", "variable"]
        )
        values = rows.pivot(index="draw", columns="place", values="mean").to_numpy()
    return pd.concat(
        [blanks.filled(table, own, generator).assign(draw=i) for i, own in enumerate(values)],
        ignore_index=True,
    )


def _as_read(rows: pd.DataFrame, table: Prepared) -> pd.DataFrame:
    """Meters and angles as the table gives them. Before a meter's first reading, it is read as it stood then."""
    if not table.readings.dials:
        return rows
    origins = rows["at"].to_numpy().copy()
    for channel in table.readings.dials:
        own, chosen = (
            measured(table.series, channel),
            (rows["variable"] == table.readings.names[channel]).to_numpy(),
        )
        firsts = pd.Series(own.times).groupby(own.series).first().reindex(rows["series"][chosen])
        origins[chosen] = np.fmax(origins[chosen], firsts.to_numpy())
    return table.readings.as_read(rows.assign(origin=origins)).drop(columns="origin")


def _best_values(rows: pd.DataFrame, blanks: Blanks, model: Forecaster) -> np.ndarray:
    """For each of the `blanks`. A row whose time another row has measured gets that row's value."""
    counts = [channel.name for channel in model.schema.channels if channel.count or channel.binary]
    rows = rows.assign(best=rows["mean"].mask(rows["variable"].isin(counts), rows["q0.5"]))
    flags = rows["variable"].isin([channel.name for channel in model.schema.channels if channel.binary])
    rows["best"] = rows["best"].mask(flags, 1.0 * (rows["best"] > 0.5))
    return blanks.places.merge(rows, "left", ["series", "at", "variable"])["best"].to_numpy()


def _draw(request: Request, level: float) -> Any:
    """The series of which most is asked."""
    chosen: Tensor = request.wanted.lengths.argsort(descending=True, stable=True)[:MOST_SERIES].sort().values
    batch = request.table.series[chosen].to(request.model.device)
    return plot_gaps(request.model, batch, request.table.label_rows, level)
