"""The control charts of streams. Like the model's pasts, they have taken in the settled rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lightning_njode.core import Batch, Forecast, doubts, just_before
from lightning_njode.inference.charts import followed, new_charts
from lightning_njode.inference.requests import in_batches
from lightning_njode.inference.streaming.history import History
from lightning_njode.inference.streaming.pasts import Pasts
from lightning_njode.models.base import Filter, Forecaster

_SERIES_AT_ONCE = 512


def charts_until(
    model: Forecaster,
    pasts: Pasts,
    history: History,
    charts: np.ndarray,
    until: np.ndarray,
    outputs: tuple[float, list[float]] | None = None,
) -> tuple[np.ndarray, list[pd.DataFrame]]:
    """A copy of the `charts` that has gone on through the rows before `until` [S], and their results if asked for."""
    charts = np.concatenate([charts, new_charts(len(until) - len(charts), model.schema)])
    done, (series, times) = (
        pasts.settled.until[: len(until)],
        (history.rows[name] for name in ("series", "times")),
    )
    counts = np.bincount(series[(times >= done[series]) & (times < until[series])], minlength=len(until))
    moving = counts.nonzero()[0]
    parts: list[pd.DataFrame] = []
    if not len(moving):
        return charts, []
    data = history.series_set(moving, history.with_doubts)

    def predict(batch: Batch, asked: Tensor) -> Forecast:
        if not isinstance(model, Filter):
            return model.predict(batch, asked)
        assert batch.ids is not None
        groups = list(pasts.resumable(batch, batch.ids.cpu().numpy(), ahead=False))
        forecasts = [model.resume(rows, asked[places], past)[0] for places, rows, past in groups]
        return Forecast.joined(forecasts)[torch.cat([places for places, *_ in groups]).argsort()]

    with model.evaluating():
        for chosen in in_batches(counts[moving], _SERIES_AT_ONCE):
            numbers = moving[chosen]
            batch = replace(data[chosen], ids=torch.from_numpy(numbers)).to(model.device)
            ends = (just_before(torch.from_numpy(own[numbers])).to(model.device) for own in (done, until))
            parts += followed(
                batch, doubts.as_measured(batch).between(*ends), predict, model.schema, charts, outputs
            )
    return charts, parts
