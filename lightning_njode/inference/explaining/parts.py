"""A forecast as a sum of parts."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lightning_njode.callbacks import last_measured, save_figure
from lightning_njode.core import Batch, Schema
from lightning_njode.inference.explaining import seasons
from lightning_njode.inference.explaining.drawing import plot_parts
from lightning_njode.inference.explaining.drivers import Driver, drivers_of, effects, mean_of, without
from lightning_njode.inference.forecasting import forecast_table
from lightning_njode.inference.outcomes.explaining import explain_outcome
from lightning_njode.inference.requests import Request, loaded, plot_file, with_rows
from lightning_njode.models.base import Forecaster
from lightning_njode.tables import Format, labelled

_SERIES_AT_ONCE = 32
_LEVEL, _RECONCILIATION = "level", "reconciliation"


def explain(
    model: Forecaster | str | Path,
    history: Any,
    queries: Any = None,
    *,
    horizon: Any = None,
    step: Any = None,
    plot: str | Path | bool | None = None,
    format: Format | None = None,
    outliers_file: str | Path | None = None,
) -> pd.DataFrame:
    """Split each mean of `forecast` into the level, each season, holidays, and each known, control or dose column.

    A column's part is what its plan adds from the last measurement on: against zero for a flag, a control or a dose,
    against the commonest level for a category, and against the training mean for any other number. It is what the
    model has learnt, and need not be a cause. For a model of `table/risk` or `table/classify`, the parts are those of
    each variable in each series' latest probability.

    Args:
        model: A model or a checkpoint.
        history: A table with the columns of the training table, as a file or in memory.
        queries: A table with the id and time columns, and any known columns.
        horizon: Instead, explain this far beyond each series' last measurement.
        step: The spacing of those times.
        plot: Also draw the parts of the first few series to this file.
        format: How the files are spelt, where it cannot be detected and differs from the training table.
        outliers_file: If the history has codes or doubted values, list them in this CSV file.

    Returns:
        The id and time columns, then `variable`, `part` and `contribution`, which add up to the mean.

    Examples:
        >>> import pandas as pd
        >>> from lightning_njode import LastValue, explain
        >>> from lightning_njode.datamodules import TableDataModule
        >>> table = pd.DataFrame({"day": range(400), "offer": [0, 0, 1, 0] * 100, "sales": [5.0, 5, 8, 5] * 100})
        >>> model = LastValue().bind(TableDataModule(table, time_column="day", known_columns="offer").schema)
        >>> explain(model, table, pd.DataFrame({"day": [400], "offer": [1]})).round(1)
           day variable   part  contribution
        0  400    sales  level           5.0
        1  400    sales  offer           3.0
    """
    plot, model = plot_file(plot, "explain"), loaded(model)
    if model.schema.outcome is not None:
        return explain_outcome(model, history, queries, horizon, plot, format, outliers_file)
    request = Request.read(model, history, queries, horizon, step, format, outliers_file)
    drivers, table = drivers_of(model.schema), request.table
    names = [seasons.name_of(season, model.schema.dates) for season in model.schema.seasons]
    taken = {_LEVEL, _RECONCILIATION, *names}
    names += [f"{own.name} (column)" if own.name in taken else own.name for own in drivers]
    with model.evaluating():
        parts = [
            _rows(scenario, chosen, drivers)
            for scenario in (request, *request.others)
            for chosen in scenario.groups(_SERIES_AT_ONCE)
        ]
    rows = labelled(request.as_asked(pd.concat(parts)), table.label_rows)
    keys, mean = rows.iloc[:, : list(rows).index("mean")], rows["mean"].to_numpy()
    numbers = rows.iloc[:, list(rows).index("mean") + 1 :].to_numpy()
    names, numbers = [_LEVEL, *names], np.column_stack([mean - numbers.sum(1), numbers])
    if table.layout.hierarchy:
        reconciled = forecast_table(request, 0.9, [], model.predict, _SERIES_AT_ONCE)["mean"].to_numpy()
        names, numbers = [*names, _RECONCILIATION], np.column_stack([numbers, reconciled - mean])
    keys = keys.rename(columns={"part": "part_key", "contribution": "contribution_key"})
    result = keys.loc[keys.index.repeat(len(names))].reset_index(drop=True)
    result = result.assign(part=np.tile(np.array(names, object), len(keys)), contribution=numbers.ravel())
    if plot is not None:
        save_figure(plot_parts(result), plot)
    return result


def _rows(request: Request, chosen: Tensor, drivers: list[Driver]) -> pd.DataFrame:
    """The provisional columns, `mean`, and a column for each season and driver."""
    model, asked = request.model, request.wanted.take(chosen).padded()
    batch, times = request.table.series[chosen].to(model.device), asked["times"]
    origins = last_measured(batch)
    mean, parts = effects(model, batch, times.to(model.device), origins, drivers)
    if model.schema.seasons:
        levels = _levels(request, chosen, origins.cpu(), times, drivers)
        steps = torch.cat([(mean - parts.sum(-1))[..., None], levels], -1)
        for i in range(1, steps.shape[-1]):  # a season that a series has not shown has no part
            steps[..., i] = steps[..., i].where(~steps[..., i].isnan(), steps[..., i - 1])
        parts = torch.cat([-steps.diff(), parts], -1)
    wanted = asked["real"][..., None] & model.schema.per_channel("scored", asked["real"])
    series, query, channel = wanted.nonzero(as_tuple=True)
    columns = {
        "series": chosen[series].numpy(),
        "at": times[series, query].numpy(),
        "variable": np.array(model.schema.names["channels"], object)[channel.numpy()],
        "mean": mean[wanted].numpy(),
    }
    return pd.DataFrame(columns | {f"part {i}": own for i, own in enumerate(parts[wanted].numpy().T)})


def _levels(
    request: Request, chosen: Tensor, origins: Tensor, times: Tensor, drivers: list[Driver]
) -> Tensor:
    """[B, Q, D, seasons]: the forecast without any driver, averaged over each season."""
    model, schema = request.model, request.model.schema
    leads = seasons.path_leads(
        schema.seasons, max(float((times - origins[:, None]).max()), schema.horizon or 0)
    )
    step, ahead = leads[0], origins[:, None] + torch.from_numpy(leads)
    data = request.table.series.take(chosen)
    data = with_rows(data, np.arange(len(chosen)).repeat(len(leads)), ahead.flatten().numpy())
    batch = data[range(len(chosen))]
    bare_model, bare = without(model, batch.to(model.device), origins.to(model.device), drivers)
    paths = mean_of(bare_model, bare, ahead.to(model.device)).numpy()

    values, longest = _without_known(schema, batch, drivers).numpy(), 1.5 * schema.seasons[-1].period
    levels = np.full((*times.shape, len(schema.channels), len(schema.seasons)), np.nan)
    for series, channel in np.ndindex(len(batch), len(schema.channels)):
        seen = batch.mask[series, :, channel].numpy()
        ago = (batch.times[series] - origins[series]).numpy()[seen]
        count = math.floor(min(-ago.min(), longest) / step + 0.25) + 1 if len(ago) else 0
        past = np.interp(step * np.arange(1 - count, 1), ago, values[series, seen, channel]) if count else ago
        places = ((times[series] - origins[series]) / step).numpy()
        levels[series, :, channel] = seasons.averages(schema.seasons, past, paths[series, :, channel], places)
    return torch.from_numpy(levels)


def _without_known(schema: Schema, batch: Batch, drivers: list[Driver]) -> Tensor:
    """The measured values, less the known columns' linear effects, which would otherwise pass for a long season."""
    if batch.known is None:
        return batch.values.double()
    reference = batch.known.clone()
    for driver in drivers:
        if driver.field in ("known", "special"):
            reference[..., driver.places] = reference.new_tensor(driver.reference)
    effect = (schema.lift(batch.known) - schema.lift(reference)) * schema.per_channel("scale", reference)
    return torch.where(
        schema.per_channel("log", batch.mask), batch.values / effect.exp(), batch.values - effect
    )
