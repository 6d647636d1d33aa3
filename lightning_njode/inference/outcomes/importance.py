"""How much each variable matters to a model's probabilities."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lightning_njode.core import CHANCE_OVERLAP, Schema, SeriesSet, recognised, require
from lightning_njode.datamodules import SeriesDataModule
from lightning_njode.inference.outcomes.questions import SERIES_IN_BATCH, outcome_model, variables_by_column
from lightning_njode.inference.requests import in_batches, screened
from lightning_njode.models import OutcomeModel
from lightning_njode.models.base import Forecaster
from lightning_njode.tables import Format, Layout, read_table

log = logging.getLogger(__name__)

_SHUFFLED_ROWS, _FEWEST_SHUFFLES, _MOST_SHUFFLES = 5000, 2, 10


def outcome_importance(model: Forecaster, data: Any, format: Format | None) -> pd.DataFrame:
    """Series are asked where they are scored: classes at the last row, and events at a few ages."""
    model = outcome_model(model, "classify", "risk")
    own = isinstance(data, SeriesDataModule)
    if own:
        model.bind(data.schema).check_data(data.schema)
    series = data.splits["test"] if own else _read(model.schema, data, format)
    members = model.members_for(data.schema) if own else None
    if members is None:
        _warn_if_seen(model.schema, series)
    with model.evaluating():
        return _shuffled(model, series, members)


def _read(schema: Schema, table: Any, format: Format | None) -> SeriesSet:
    assert schema.outcome is not None
    options = ("event_column", "event_time_column") if schema.outcome.events else ("label_column",)
    columns: dict[str, Any] = dict(zip(options, schema.outcome.columns, strict=False))
    read = read_table(table, replace(Layout.of(schema).with_format(format), **columns), "table")
    return screened(read, schema, outliers_file=None).series


def _warn_if_seen(schema: Schema, series: SeriesSet) -> None:
    batches = (series[chosen] for chosen in in_batches(series.history.lengths, SERIES_IN_BATCH))
    known, sampled = np.sum([recognised(schema.learnt_from, b, b.mask.any(-1)) for b in batches], 0)
    if known > CHANCE_OVERLAP * sampled:
        log.warning(
            f"The model has learnt from about {100 * known / sampled:.0f} % of these rows, which makes noise look "
            "important. Give other series, or the DataModule of training."
        )


def _shuffled(model: OutcomeModel, series: SeriesSet, members: slice | None) -> pd.DataFrame:
    parts, batches = model.parts, in_batches(series.history.lengths, SERIES_IN_BATCH)
    pieces = [parts.scored_landmarks(model.schema, series[chosen]) for chosen in batches]
    asked = pieces[0].joined(pieces)
    owners, owner = asked.ids.unique(return_inverse=True)
    require(len(owners) > 1, "Importance needs several series with an outcome. Give a table that has them.")
    observed = parts.likelihood.observed(asked.label, asked.remaining / (model.schema.horizon or 1.0))

    def losses(inputs: Any) -> Tensor:
        """Each series' share of the mean over the landmarks, times the number of series."""
        each = parts.likelihood.loss(parts(inputs, [members])[0], observed).double()
        return each.new_zeros(len(owners)).index_add(0, owner, each) * len(owners) / len(each)

    count = min(max(_SHUFFLED_ROWS // len(owner), _FEWEST_SHUFFLES), _MOST_SHUFFLES)
    shuffles, before = [_shuffle(asked.landmark, seed) for seed in range(count)], losses(asked.inputs)
    rows = []
    for variable, names in variables_by_column(model).items():
        after = [
            losses(parts.swapped(asked.inputs, asked.inputs[own], names, model.schema)) for own in shuffles
        ]
        rises = torch.stack(after).mean(0) - before
        rows.append((variable, float(rises.mean()), float(rises.std()) / len(rises) ** 0.5))
    table = pd.DataFrame(rows, columns=["variable", "importance", "standard_error"])
    return table.sort_values("importance", ascending=False, ignore_index=True)


def _shuffle(groups: Tensor, seed: int) -> Tensor:
    """For each landmark, another one of the same age."""
    mixed = torch.randperm(len(groups), generator=torch.Generator().manual_seed(seed)).to(groups.device)
    partners = torch.empty_like(mixed)
    partners[groups.argsort(stable=True)] = mixed[groups[mixed].argsort(stable=True)]
    return partners
