"""From a change in a pair's own unit to a forecast in the data's."""

import torch
from torch import Tensor, nn

from lightning_njode.core import Forecast, Schema
from lightning_njode.models.anchored.pairs import Pairs
from lightning_njode.numerics import laws

_KNEE = 0.03  # in a pair's unit: how near zero a mean starts to bend away from it


def forecast_from(pairs: Pairs, change: Tensor, errors: Tensor | None, schema: Schema) -> Forecast:
    """`change` is [N, D], and the quantiles of its error [N, D, levels]. The result is [N, 1, D]."""
    scale, center, logged = (schema.per_channel(name, pairs.last) for name in ("scale", "center", "log"))
    unit, logged = pairs.unit * scale, logged.bool()
    middle = pairs.last * scale + center + unit * change
    middle = torch.where(
        pairs.floored, _KNEE * unit * nn.functional.softplus(middle / (_KNEE * unit)), middle
    )
    if errors is None:
        return Forecast(torch.where(logged, middle.exp(), middle)[:, None])
    beyond = pairs.lead.clamp(min=1).sqrt()[:, None]  # past the horizon, spread as a random walk does
    knots = middle[..., None] + (unit * beyond)[..., None] * errors
    flags, variance = tuple(channel.log for channel in schema.channels), laws.moments(knots)[1]
    forecast = Forecast(
        middle[:, None], variance[:, None], flags * any(flags), knots[:, None], pairs.floored[:, None]
    )
    return forecast.with_own_moments(logged) if any(flags) else forecast
