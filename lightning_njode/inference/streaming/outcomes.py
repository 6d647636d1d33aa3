"""The probabilities of classes and events from a stream's state. `order` holds the numbers of the series."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lightning_njode.core import Batch, SeriesSet, require
from lightning_njode.inference.outcomes.questions import (
    answer_rows,
    first_and_last,
    outcome_model,
    times_ahead,
)
from lightning_njode.inference.streaming.pasts import Pasts
from lightning_njode.models import OutcomeModel
from lightning_njode.tables import Clock, RecordReader


def latest_classes(pasts: Pasts, order: np.ndarray) -> pd.DataFrame:
    model = outcome_model(pasts.model, "classify")
    data, latest = _kept_rows(pasts, order)
    return _answers(model, pasts, order, data, latest, latest[:, None])


def latest_risks(
    pasts: Pasts, order: np.ndarray, clock: Clock, horizon: Any, start: Any, step: Any
) -> pd.DataFrame:
    model = outcome_model(pasts.model, "risk")
    data, latest = _kept_rows(pasts, order)
    starts = latest if start is None else np.full(len(latest), RecordReader(model.schema, clock).time(start))
    require(
        (starts >= latest).all(),
        f"The start, {start}, is before a row that has been taken in. Give a later one, or call risk with the history.",
    )
    return _answers(model, pasts, order, data, starts, times_ahead(model, starts, horizon, step, clock))


def _kept_rows(pasts: Pasts, order: np.ndarray) -> tuple[SeriesSet, np.ndarray]:
    """And the time of each series' last."""
    require(pasts.history.rows, "There is no row yet. Call update first.")
    data = pasts.history.series_set(order)
    return data, first_and_last(data)[1]


def _answers(
    model: OutcomeModel,
    pasts: Pasts,
    order: np.ndarray,
    data: SeriesSet,
    starts: np.ndarray,
    until: np.ndarray,
) -> pd.DataFrame:
    def resumed(batch: Batch, times: Tensor, leads: Tensor) -> Tensor:
        assert batch.ids is not None
        groups = list(pasts.resumable(batch, order[batch.ids.numpy()]))
        answers = [
            model.with_intervals(rows, times[own], leads[own], past, 0.9).cpu() for own, rows, past in groups
        ]
        return torch.cat(answers)[torch.cat([own for own, _, _ in groups]).argsort()]

    pasts.catch_up()
    return answer_rows(model, data, resumed, np.arange(len(data)), starts, until)
