"""From forecasts of pairs back to a batch's series and times."""

import torch
from torch import Tensor

from lightning_njode.core import Forecast, Schema, Targets


def forecast_targets(targets: Targets) -> Tensor:
    """The targets [B, Q] with a value, and each series' first, so that padding has one to repeat."""
    return targets.mask.any(-1) | (torch.arange(targets.times.shape[1], device=targets.times.device) == 0)


def laid_out(forecast: Forecast, wanted: Tensor, dtype: torch.dtype) -> Forecast:
    """From [N, 1, ...] for the `wanted` [B, Q] to [B, Q, ...], on its device. Any other repeats the one before it."""
    if len(forecast.mean) != wanted.numel():
        forecast = forecast[wanted.cpu().flatten().cumsum(0) - 1]

    def reshaped(x: Tensor) -> Tensor:
        return x.reshape(*wanted.shape, *x.shape[2:]).to(
            wanted.device, dtype if x.is_floating_point() else x.dtype
        )

    return forecast.map(reshaped)


def error_in_units(forecast: Forecast, targets: Targets, unit: Tensor, schema: Schema) -> Tensor:
    """The mean squared error, with the `unit` [N, D] of each of the `forecast_targets`."""
    wanted, unit = forecast_targets(targets), unit.to(targets.times.device)
    errors = (forecast.mean - targets.values)[wanted] / (unit * schema.per_channel("scale", unit))
    scored = targets.mask[wanted] & schema.per_channel("scored", wanted)
    return errors.where(scored, 0).square().sum() / scored.sum().clamp(min=1)
