"""What tables and streams share: that the model is of the right kind, the times that are asked, and the answers."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from lightning_njode.core import DAY, Batch, InputError, Ragged, SeriesSet, horizon_end, spoken_span
from lightning_njode.inference.requests import in_batches, loaded
from lightning_njode.inference.variables import column_of
from lightning_njode.models import OutcomeModel
from lightning_njode.models.base import Forecaster
from lightning_njode.tables import RECORD, Clock, probability_rows, steps_ahead

log = logging.getLogger(__name__)

SERIES_IN_BATCH = 64
_OPTIONS = {"classify": "label_column", "risk": "event_column"}
_TIMES_AT_ONCE = 200_000
_CLOCK_CHANGE = 3600


def outcome_model(model: Forecaster | str | Path, *tasks: str) -> OutcomeModel:
    """Loads a checkpoint, and refuses a model that does none of the `tasks`."""
    model = loaded(model)
    if isinstance(model, OutcomeModel) and model.task in tasks:
        return model
    cure = ", or ".join(f"table/{task} with {_OPTIONS[task]}" for task in tasks)
    asked = model.task if isinstance(model, OutcomeModel) else "forecast"
    raise InputError(
        f"This {type(model).__name__} is to be asked with {asked}. For this question, train {cure}."
    )


def variables_by_column(model: OutcomeModel) -> dict[str, list[str]]:
    """The model's variables, by the user's column that they come from."""
    columns: dict[str, list[str]] = {}
    for name in filter(None, dict.fromkeys(model.parts.standardiser.variables)):
        if name != RECORD:
            columns.setdefault(column_of(name, model.schema), []).append(name)
    return columns


def times_ahead(model: OutcomeModel, starts: np.ndarray, horizon: Any, step: Any, clock: Clock) -> np.ndarray:
    """[N, T]. A series that has fewer calendar steps than another ends in NaN."""
    trained = model.schema.horizon
    assert trained is not None and model.schema.outcome is not None
    if horizon is None:
        horizon = pd.Timedelta(seconds=trained * (clock.unit or 1)) if clock.dates or clock.unit else trained
    series, times = steps_ahead(
        starts,
        np.zeros(len(starts), bool),
        horizon,
        horizon if step is None else step,
        clock,
        len(model.schema.outcome.names),
    )
    reach = trained + _CLOCK_CHANGE * bool(clock.zone and trained >= DAY)
    if (times > horizon_end(starts[series], reach)).any():
        log.warning(
            f"The horizon is longer than the {spoken_span(trained, clock.dates)} that training was for. Trust the "
            "later risks less, or train with a longer horizon."
        )
    counts = np.bincount(series)
    padded = np.full((len(starts), counts.max()), np.nan)
    padded[np.arange(counts.max()) < counts[:, None]] = times
    return padded


def first_and_last(data: SeriesSet) -> tuple[np.ndarray, np.ndarray]:
    """The times of each series' first and last row."""
    history, times = data.history, data.history.columns["times"]
    return times[history.starts].numpy(), times[history.starts + history.lengths - 1].numpy()


def answer_rows(
    model: OutcomeModel,
    data: SeriesSet,
    ask: Callable[[Batch, Tensor, Tensor], Tensor],
    series: np.ndarray,
    starts: np.ndarray,
    until: np.ndarray,
) -> pd.DataFrame:
    """For N questions: each of a `series` [N], from its rows up to `starts` [N], about the times `until` [N, T].

    `ask` is like the model's `with_intervals`.
    """
    order, outcome, parts = np.argsort(series, kind="stable"), model.schema.outcome, []
    assert outcome is not None
    columns = {"times": starts[order], "until": until[order], "real": np.ones(len(order), bool)}
    wanted = Ragged.of(series[order], len(data), **columns)
    asked, sizes = wanted.lengths.nonzero()[:, 0], data.history.lengths + wanted.lengths * until.shape[1]
    for positions in in_batches(sizes[asked], SERIES_IN_BATCH):
        chosen = asked[positions]
        times, later, real = wanted.take(chosen).padded().values()
        batch, count = data[chosen], max(_TIMES_AT_ONCE // times.numel(), 1)
        for some in later.split(count, -1):
            with model.evaluating():
                answers = ask(batch, times, (some - times[..., None]).clamp(min=0)).cpu()
            own = real[..., None] & ~some.isnan()
            probability, lower, upper = answers[own].unbind(-1)
            rows = probability_rows(outcome, chosen[own.nonzero()[:, 0]], some[own], probability)
            parts.append(rows.assign(lower=lower.flatten().numpy(), upper=upper.flatten().numpy()))
    return pd.concat(parts)
