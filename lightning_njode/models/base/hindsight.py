"""Forecasts from past origins, with the verdicts on doubted values that stood at each."""

from collections.abc import Callable

from torch import Tensor

from lightning_njode.core import Batch, Forecast, Schema, doubts


def without_hindsight(
    forecast: Forecast,
    predict_from: Callable[[Batch, Tensor, Tensor], Forecast],
    schema: Schema,
    batch: Batch,
    times: Tensor,
    origins: Tensor,
) -> Forecast:
    """`forecast` of `times` [B, Q], made again wherever a value after its origin has overturned a verdict."""
    if batch.doubt is None or not (overturned := doubts.overturned(batch, origins).any(-1)).any():
        return forecast
    forecast = forecast.map(Tensor.clone)
    for series in overturned.any(1).nonzero()[:, 0].tolist():
        for origin in origins[series, overturned[series]].unique():
            own = origins[series] == origin
            seen = doubts.as_judged_at(batch[[series]], origin[None])
            asked = times[series, own][None], origins[series, own][None]
            again = schema.constrain(predict_from(seen, *asked), seen, *asked)
            for name, tensor in vars(again).items():
                if isinstance(tensor, Tensor):
                    getattr(forecast, name)[series, own] = tensor[0]
    return forecast
