"""How much each variable matters to a model's forecasts."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from lightning_njode.core import CHANCE_OVERLAP, Batch, Schema, SeriesSet, recognised, require
from lightning_njode.datamodules import SeriesDataModule
from lightning_njode.inference.backtesting import Origins
from lightning_njode.inference.explaining.drivers import drivers_of
from lightning_njode.inference.outcomes.importance import outcome_importance
from lightning_njode.inference.requests import in_batches, loaded, model_and_table
from lightning_njode.inference.variables import places_by_column
from lightning_njode.models import AnchoredPDNJODE
from lightning_njode.models.base import Forecaster
from lightning_njode.tables import Format

log = logging.getLogger(__name__)

_MOST_SERIES, _ORIGINS, _ORIGINS_IF_SLOW = 200, 600, 30


def importance(model: Forecaster | str | Path, data: Any, *, format: Format | None = None) -> pd.DataFrame:
    """How much a model's loss rises when one variable is shuffled.

    For a forecaster that is the share by which the absolute error up to the horizon rises. A channel's history, a known
    column, a control or a dose is shuffled over time, and a context between series.
    For `table/classify` and `table/risk` it is the rise of the log loss, when each series gets another's history of the
    variable. Two variables that say the same can both seem to matter little, and none is shown to be a cause.

    Args:
        model: A model or a checkpoint.
        data: The DataModule of training, whose test set is then answered by the members that have not seen it. Or a
            table of other rows, with any outcomes.
        format: How that table is spelt, where it cannot be detected and differs from the training table.

    Returns:
        `variable`, its `importance` and the `standard_error` of that, the most important first.
    """
    model = loaded(model)
    if model.schema.outcome is not None:
        return outcome_importance(model, data, format)
    if not isinstance(data, SeriesDataModule):
        return shuffled_importance(model, model_and_table(model, data, format, "table")[1].series)
    model.bind(data.schema)
    if isinstance(model, AnchoredPDNJODE):
        model = model.with_members(model.members_for(data.schema))
    return shuffled_importance(model, data.splits["test"], warn=not isinstance(model, AnchoredPDNJODE))


def shuffled_importance(
    model: Forecaster, data: SeriesSet, earliest: float = -np.inf, warn: bool = True
) -> pd.DataFrame:
    """From the origins since the `earliest` time."""
    schema, generator = model.schema, torch.Generator().manual_seed(0)
    origins = _ORIGINS_IF_SLOW if model._slow else _ORIGINS
    data = data.take(torch.randperm(len(data), generator=generator)[: min(_MOST_SERIES, origins)])
    variables, losses, learnt = _variables(schema), [], np.zeros(2, int)
    reach = schema.horizon or schema.longest_gap
    for chosen in in_batches(data.history.lengths, 64):
        batch = data[chosen].to(model.device)
        first = earliest if batch.scored_after is None else float(batch.scored_after.min())
        targets = batch.ahead(reach, Origins(first, -(-origins // len(data))).of(batch, reach))
        learnt += recognised(schema.learnt_from, batch, batch.times > first)
        wanted = targets.exact & schema.per_channel("scored", targets.mask)
        given = [batch, *(_shuffled(batch, field, places, generator) for field, places in variables.values())]
        with model.evaluating():
            errors = [
                schema.difference(model.forecast_of(own, targets).mean, targets.values)[wanted]
                for own in given
            ]
        series, query, channel = wanted.nonzero(as_tuple=True)
        keys = [torch.as_tensor(chosen).to(series)[series], targets.measured_until[series, query], channel]
        losses.append(
            pd.DataFrame(torch.stack(errors, 1).abs().cpu().numpy(), [key.cpu().numpy() for key in keys])
        )
    each = pd.concat(losses)
    require(len(each), "Importance needs values to forecast within the horizon. Give a longer table.")
    if warn and learnt[0] > CHANCE_OVERLAP * learnt[1]:
        log.warning(
            f"The model has learnt from about {100 * learnt[0] / learnt[1]:.0f} % of these rows, which makes noise "
            "look important. Give other rows, or the DataModule of training."
        )
    # Each channel counts alike. The targets of one origin err together, so origins are the samples.
    usual = each[0].groupby(level=2).transform("mean")
    by_origin = each.div(usual.where(usual > 0), axis=0).groupby(level=[0, 1]).sum()
    rises = by_origin.drop(columns=0).sub(by_origin[0], axis=0) / by_origin[0].mean()
    table = pd.DataFrame(
        {"variable": list(variables), "importance": rises.mean(), "standard_error": rises.sem()}
    )
    return table.sort_values("importance", ascending=False, ignore_index=True)


def _variables(schema: Schema) -> dict[str, tuple[str, list[int]]]:
    """By name, a field of the batch and the places in it."""
    channels = {own.name: ("values", [i]) for i, own in enumerate(schema.channels) if own.fed}
    planned = {
        own.name: ("known" if own.field == "special" else own.field, own.places)
        for own in drivers_of(schema)
        if own.places
    }
    context = {name: ("context", places) for name, places in places_by_column(schema.context, schema).items()}
    return channels | planned | context


def _shuffled(batch: Batch, field: str, places: list[int], generator: torch.Generator) -> Batch:
    column: Any = getattr(batch, field).clone()
    own = column[..., places]
    if column.ndim == 2:
        column[:, places] = own[torch.randperm(len(batch), generator=generator)]
        return replace(batch, **{field: column})
    given = batch.mask[..., places[0]] if field == "values" else ~own.isnan().any(-1)
    if field == "dose":  # whose padding is zero
        given = batch.times.diff(prepend=batch.times[:, :1] - 1) > 0
    order = torch.rand(int(given.sum()), generator=generator, dtype=torch.float64).to(own.device)
    if field != "context":
        order += given.nonzero()[:, 0]
    own[given] = own[given][order.argsort()]
    column[..., places] = own
    return replace(batch, **{field: column})
