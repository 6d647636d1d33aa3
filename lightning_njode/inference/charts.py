"""Each measurement beside its one-step forecast, and its score on its series' control chart."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lightning_njode.core import Batch, Forecast, Schema, just_before
from lightning_njode.inference.requests import example_batch, require_finite
from lightning_njode.kernels import CHART, CHART_MEMORY
from lightning_njode.models.base import Forecaster, without_hindsight
from lightning_njode.tables import forecast_columns, number_columns

_VALUES_AT_ONCE = 50_000
_LARGEST_Z = 1e4
_CLEAR = 3.5  # standard deviations of an average


def charted(model: Forecaster) -> Forecaster | None:
    """The model whose forecasts a chart follows, if this one forecasts a distribution."""
    own = model._quick() or model
    if own.schema.outcome is not None:
        return None
    batch = example_batch(own.schema).to(own.device)
    with own.evaluating():
        return None if own.predict(batch, batch.times).variance is None else own


def result_columns(quantiles: list[float]) -> list[str]:
    """Those after `variable`."""
    return [*number_columns(quantiles), "observed", "tail_probability", "score", "alarm"]


def new_charts(series: int, schema: Schema) -> np.ndarray:
    """[series, D] records."""
    return np.zeros((series, len(schema.channels)), CHART)


def followed(
    batch: Batch,
    rows: Batch,
    predict: Callable[[Batch, Tensor], Forecast],
    schema: Schema,
    charts: np.ndarray,
    outputs: tuple[float, list[float]] | None,
) -> Iterator[pd.DataFrame]:
    """Moves the `charts` of `batch.ids` on through the measurements of `rows`, which are some of the batch's.

    It gives their results in parts, if `outputs` says with which level and quantiles.
    """
    from lightning_njode.kernels.alarms import chart  # which imports Numba

    assert batch.ids is not None
    count = max(_VALUES_AT_ONCE // (len(batch) * len(schema.channels)), 1)
    for part in (slice(first, first + count) for first in range(0, rows.times.shape[1], count)):
        at, values = rows.times[:, part].contiguous(), rows.values[:, part]
        wanted = rows.mask[:, part] & schema.per_channel("scored", rows.mask)
        censored = None if rows.censored is None else rows.censored[:, part]
        times = just_before(at)
        forecast = schema.constrain(predict(batch.history(), times), batch, times)
        forecast = without_hindsight(
            forecast, lambda seen, asked, _: predict(seen, asked), schema, batch, times, times
        )
        require_finite(forecast, wanted)

        low, high = (own[wanted].double().cpu() for own in forecast.scores_beyond(values, censored))
        series, _, channel = wanted.nonzero().cpu().T
        middle = torch.special.ndtri((torch.special.ndtr(low) + torch.special.ndtr(high)) / 2)
        z = torch.zeros_like(low).clamp(low, high).clamp(-_LARGEST_Z, _LARGEST_Z)
        observed, scores = values[wanted].double().cpu().numpy(), np.empty(len(z))
        places = (batch.ids.cpu()[series] * len(schema.channels) + channel).numpy()
        means = forecast.mean[wanted].double().cpu().numpy()
        chart.launch(
            chart.Job(charts.reshape(-1), places, observed, means, z.numpy(), middle.numpy(), scores), 1
        )
        if outputs is not None:
            tails = 2 * torch.special.ndtr(-z.abs()).numpy()
            columns = forecast_columns(forecast, schema, batch.ids, at, wanted, *outputs)
            yield pd.DataFrame(columns).assign(
                observed=observed, tail_probability=tails, score=scores, alarm=scores >= 1
            )


def health_of(charts: np.ndarray, schema: Schema) -> pd.DataFrame:
    """A row for each chart that has had a forecast, with the provisional column `series`."""
    series, channel = (charts["values"] > 1).nonzero()
    own = charts[series, channel]
    unfit = (np.abs(own["drift"]) > _CLEAR) | (own["noise"] > _CLEAR)
    shifted = (own["since_alarm"] > 1) & (own["since_alarm"] <= 2 * CHART_MEMORY) & (own["stayed"] > 0.5)
    return pd.DataFrame(
        {
            "series": series,
            "variable": np.array(schema.names["channels"], object)[channel],
            "bias": own["error"],
            "coverage": own["covered"],
            "mae": own["absolute_error"],
            "naive_mae": own["naive_error"],
            "drifted": unfit | shifted,
            "retrain": unfit,
        }
    )
