"""Each variable's signed part in a series' probability, as Shapley values against the average series of training."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lightning_njode.callbacks import MOST_SERIES, new_figure, save_figure
from lightning_njode.core import Batch, require
from lightning_njode.inference.outcomes.asking import at_risk
from lightning_njode.inference.outcomes.questions import (
    SERIES_IN_BATCH,
    first_and_last,
    outcome_model,
    times_ahead,
    variables_by_column,
)
from lightning_njode.inference.requests import model_and_table
from lightning_njode.models import OutcomeModel
from lightning_njode.models.base import Forecaster
from lightning_njode.tables import Format, labelled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ORDERS = 4  # of the variables, each of which is also taken backwards
_BASE, _CLOCK = "(average series)", "(time so far)"
_MOST_DRAWN = 10


def explain_outcome(
    given: Forecaster,
    history: Any,
    queries: Any,
    horizon: Any,
    plot: str | Path | None,
    format: Format | None,
    outliers_file: str | Path | None,
) -> pd.DataFrame:
    """`queries` give each series' start, for events."""
    model = outcome_model(given, "classify", "risk")
    assert model.schema.outcome is not None
    if model.task == "risk":
        table, series, starts = at_risk(model, history, queries, format, outliers_file)
        until = times_ahead(model, starts, horizon, None, table.clock)[:, 0]
    else:
        require(
            queries is None and horizon is None, "A class is explained at its last row. Cut the table there."
        )
        table = model_and_table(model, history, format, "table", outliers_file)[1]
        series, starts = np.arange(len(table.series)), first_and_last(table.series)[1]
        until = starts
    groups: dict[str, list[Any]] = {**variables_by_column(model), _CLOCK: [None]}
    with model.evaluating():
        parts = [
            _shapley(
                model,
                table.series[series[own].tolist()],
                starts[own],
                (until - starts)[own],
                list(groups.values()),
            )
            for own in np.array_split(np.arange(len(series)), -(-len(series) // SERIES_IN_BATCH))
        ]
    values = torch.cat(parts).cpu().numpy()
    row, kind, part = np.indices(values.shape).reshape(3, -1)
    columns = {
        "series": series[row],
        "at": until[row],
        "variable": np.array(model.schema.outcome.values)[kind],
        "part": np.array([_BASE, *groups], object)[part],
        "contribution": values.ravel(),
    }
    result = labelled(columns, table.readings.label)
    if plot is not None:
        save_figure(_plot(result), plot)
    return result


def _shapley(
    model: OutcomeModel, batch: Batch, starts: np.ndarray, leads: np.ndarray, groups: list[list[Any]]
) -> Tensor:
    """[N, K, 1 + groups]: the average series' probability, and what each group of variables adds to it."""
    parts, schema = model.parts, model.schema
    times, ahead = (torch.from_numpy(own[:, None]).to(model.device) for own in (starts, leads))
    inputs = parts.inputs(parts.scan(schema, batch), times, torch.ones_like(times, dtype=torch.bool))
    average = inputs.map(torch.zeros_like)

    def probability(left_out: np.ndarray) -> Tensor:
        own = parts.swapped(inputs, average, [name for i in left_out for name in groups[i]], schema)
        return parts.likelihood.probabilities(parts(own, [None])[0], ahead / (schema.horizon or 1.0))[:, 0]

    rng, rises = np.random.default_rng(0), []
    for forwards in (rng.permutation(len(groups)) for _ in range(_ORDERS)):
        for order in (forwards, forwards[::-1]):
            steps = torch.stack([probability(order[count:]) for count in range(len(order) + 1)], -1)
            rises.append(torch.cat([steps[..., :1], steps.diff()[..., order.argsort()]], -1))
    return torch.stack(rises).mean(0)


def _plot(rows: pd.DataFrame) -> "Figure":
    """The largest parts of the first few series' likeliest outcome."""
    *ids, _, _, _, _ = rows.columns
    shown = [
        own for own, _ in zip(rows.groupby(ids, sort=False, observed=True), range(MOST_SERIES), strict=False)
    ]
    figure, axes = new_figure(len(shown), wide=True)
    for (keys, own), (axis,) in zip(shown, axes, strict=True):
        totals = own.groupby("variable")["contribution"].sum()
        parts = own[(own["variable"] == totals.idxmax()) & (own["part"] != _BASE)].set_index("part")[
            "contribution"
        ]
        parts = parts.iloc[parts.abs().argsort()[-_MOST_DRAWN:]]
        axis.barh(range(len(parts)), parts, color=np.where(parts > 0, "C3", "C0"))
        axis.set_yticks(range(len(parts)), parts.index, parse_math=False)
        title = ", ".join(f"{name} {key}" for name, key in zip(ids, keys, strict=True))
        axis.set_title(
            f"{title}: {totals.idxmax()} has {totals.max():.2f}", parse_math=False, fontsize="medium"
        )
    axes[-1, 0].set_xlabel("added to the probability of an average series")
    return figure
