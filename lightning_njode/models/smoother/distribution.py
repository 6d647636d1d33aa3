"""From the network's quantiles to a distribution in the data's units."""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_njode.core import Forecast, Schema
from lightning_njode.numerics import distributions


def in_data_units(knots: Tensor, schema: Schema, non_negative: Tensor, dtype: torch.dtype) -> Forecast:
    """From the quantiles [B, Q, D, levels] in model units. Counts are rounded. `non_negative` is [B, 1, D]."""
    forecast = schema.restore(Forecast(*distributions.moments(knots), knots=knots), dtype)
    floored = non_negative.expand_as(forecast.mean)
    mean = forecast.mean.clamp(min=0).where(floored, forecast.mean)
    forecast = replace(forecast, mean=mean, non_negative=floored, negative_binomial=())
    if not forecast.counts:
        return forecast
    forecast, binary = (
        forecast.with_own_moments(schema.per_channel("count", floored)),
        schema.per_channel("binary", floored),
    )
    assert forecast.variance is not None
    chance = 1 - forecast.cdf(torch.zeros_like(mean))
    return replace(
        forecast,
        mean=chance.where(binary, forecast.mean),
        variance=(chance * (1 - chance)).where(binary, forecast.variance),
    )
