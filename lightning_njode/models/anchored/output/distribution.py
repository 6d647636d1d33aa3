"""From a change in a pair's own unit to a forecast in the data's."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from lightning_njode.core import Forecast, Schema
from lightning_njode.features import Pairs
from lightning_njode.numerics import counts, distributions

_DISPERSIONS = (0.0, *torch.logspace(-4, 1, 21).tolist())
_ROUNDED = -1.0


class Distribution(nn.Module):
    """A count is negative binomial, with the variance mean + `dispersion` * mean^2, or else rounded like any value."""

    dispersion: Tensor  # [D], or `_ROUNDED`

    def __init__(self, schema: Schema, knee: float) -> None:
        super().__init__()
        self.knee = knee
        self.register_buffer("dispersion", torch.full((len(schema.channels),), _ROUNDED))

    def forward(self, pairs: Pairs, change: Tensor, errors: Tensor | None, schema: Schema) -> Forecast:
        """`change` is [N, D], and the quantiles of its error [N, D, levels]. The result is [N, 1, D]."""
        forecast = _from_quantiles(pairs, change, errors, schema, self.knee)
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
        forecast = _from_quantiles(pairs, change, errors, schema, self.knee)
        values = _in_data_units(pairs, happened, schema).round().clamp(min=0)
        means, if_rounded = forecast.mean.squeeze(1), forecast.nll(values[:, None]).squeeze(1)
        for i in (i for i, channel in enumerate(schema.channels) if channel.count):
            mean, x = means[mask[:, i], i], values[mask[:, i], i]
            losses = torch.stack(
                [-counts.distribution(mean, mean + a * mean**2).log_prob(x).sum() for a in _DISPERSIONS]
            )
            better = losses.min() <= if_rounded[mask[:, i], i].sum()
            self.dispersion[i] = _DISPERSIONS[int(losses.argmin())] if better else _ROUNDED


def _in_data_units(pairs: Pairs, change: Tensor, schema: Schema) -> Tensor:
    """Or in their logarithms, for a log channel."""
    scale, center = (schema.per_channel(name, pairs.last) for name in ("scale", "center"))
    return (pairs.last + pairs.unit * change) * scale + center


def _from_quantiles(
    pairs: Pairs, change: Tensor, errors: Tensor | None, schema: Schema, bend: float
) -> Forecast:
    unit = pairs.unit * schema.per_channel("scale", pairs.unit)
    logged = schema.per_channel("log", pairs.non_negative)
    middle = _in_data_units(pairs, change, schema)
    spread = torch.ones_like(change) if errors is None else distributions.moments(errors)[1].sqrt()
    knee = bend * unit * spread.clamp(min=1e-6)
    mean = torch.where(pairs.non_negative, knee * nn.functional.softplus(middle / knee), middle)
    if errors is None:
        return Forecast(torch.where(logged, mean.exp(), mean)[:, None])
    unit = unit * pairs.lead.clamp(min=1).sqrt()[:, None]  # past the horizon, spread as a random walk does
    knots, variance = middle[..., None] + unit[..., None] * errors, (unit * spread) ** 2
    forecast = Forecast(mean, variance, schema.flags("log"), knots, pairs.non_negative, schema.flags("count"))
    forecast = forecast.map(lambda tensor: tensor[:, None])
    return forecast.with_own_moments(logged) if forecast.log_normal else forecast
