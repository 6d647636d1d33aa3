"""From a change in a pair's own unit to a forecast in the data's."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from lightning_njode.core import Forecast, Schema
from lightning_njode.models.anchored.pairs import Pairs
from lightning_njode.numerics import counts, laws

_KNEE = 0.1  # in standard deviations: how near zero a mean starts to bend away from it
_DISPERSIONS = (0.0, *torch.logspace(-4, 1, 21).tolist())


class Output(nn.Module):
    """A count is negative binomial, with the variance mean + `dispersion` * mean^2, or else rounded like any value."""

    dispersion: Tensor  # [D], negative for rounding

    def __init__(self, schema: Schema) -> None:
        super().__init__()
        self.register_buffer("dispersion", torch.full((len(schema.channels),), -1.0))

    def forward(self, pairs: Pairs, change: Tensor, errors: Tensor | None, schema: Schema) -> Forecast:
        """`change` is [N, D], and the quantiles of its error [N, D, levels]. The result is [N, 1, D]."""
        forecast = _rounded(pairs, change, errors, schema)
        if forecast.variance is None or not forecast.counts:
            return forecast
        chosen = self.dispersion >= 0
        forecast = forecast.with_own_moments(schema.per_channel("count", chosen) & ~chosen)
        assert forecast.variance is not None
        variance = torch.where(chosen, forecast.mean + self.dispersion * forecast.mean**2, forecast.variance)
        return replace(forecast, variance=variance, negative_binomial=tuple(chosen.tolist()))

    def fit(
        self, pairs: Pairs, change: Tensor, errors: Tensor, happened: Tensor, mask: Tensor, schema: Schema
    ) -> None:
        """Choose by the held-out likelihood of the changes that `happened`."""
        forecast, values = (
            _rounded(pairs, change, errors, schema),
            _in_data_units(pairs, happened, schema).round().clamp(min=0),
        )
        rounded = forecast.nll(values[:, None])[:, 0]
        for i in (i for i, channel in enumerate(schema.channels) if channel.count):
            mean, x = forecast.mean[mask[:, i], 0, i], values[mask[:, i], i]
            losses = torch.stack(
                [-counts.law(mean, mean + a * mean**2).log_prob(x).sum() for a in _DISPERSIONS]
            )
            self.dispersion[i] = (
                _DISPERSIONS[int(losses.argmin())] if losses.min() <= rounded[mask[:, i], i].sum() else -1
            )


def _in_data_units(pairs: Pairs, change: Tensor, schema: Schema) -> Tensor:
    """Or in their logarithms, for a log channel."""
    scale, center = (schema.per_channel(name, pairs.last) for name in ("scale", "center"))
    return (pairs.last + pairs.unit * change) * scale + center


def _rounded(pairs: Pairs, change: Tensor, errors: Tensor | None, schema: Schema) -> Forecast:
    unit, logged = (
        pairs.unit * schema.per_channel("scale", pairs.unit),
        schema.per_channel("log", pairs.floored),
    )
    middle = _in_data_units(pairs, change, schema)
    knee = _KNEE * unit * (1 if errors is None else laws.moments(errors)[1].sqrt().clamp(min=1e-6))
    mean = torch.where(pairs.floored, knee * nn.functional.softplus(middle / knee), middle)
    if errors is None:
        return Forecast(torch.where(logged, mean.exp(), mean)[:, None])
    beyond = pairs.lead.clamp(min=1).sqrt()[:, None]  # past the horizon, spread as a random walk does
    knots = middle[..., None] + (unit * beyond)[..., None] * errors
    forecast = Forecast(
        mean, laws.moments(knots)[1], schema.flags("log"), knots, pairs.floored, schema.flags("count")
    )
    forecast = forecast.map(lambda tensor: tensor[:, None])
    return forecast.with_own_moments(logged) if forecast.log_normal else forecast
