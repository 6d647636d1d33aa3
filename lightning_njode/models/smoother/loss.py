"""What hidden values teach the network."""

import torch
from torch import Tensor

from lightning_njode.core import Schema, Targets
from lightning_njode.models.smoother.features import Inputs
from lightning_njode.models.smoother.network import Estimate
from lightning_njode.numerics import distributions

_MEDIAN_WEIGHT = 0.5


def outcomes_of(
    targets: Targets, cells: Tensor, inputs: Inputs, estimate: Estimate, schema: Schema
) -> Tensor:
    """The values at the `cells` [M, (channel, series, query)], in each one's unit and from its line, [M].

    A count is spread evenly over the numbers that round to it. A censored value is drawn from the estimate beyond
    its limit, which on average gives the gradient of the probability of the bound.
    """
    (channels, series, queries), values = cells.T, targets.values.double()
    at = series, queries, channels

    def relative(x: Tensor) -> Tensor:
        center, scale = (schema.per_channel(name, x)[channels] for name in ("center", "scale"))
        x = x.clamp(min=0).log().where(schema.per_channel("log", targets.mask)[channels], x)
        return (((x - center) / scale - inputs.line) / inputs.unit).to(estimate.median)

    shares = torch.rand(len(channels), dtype=values.dtype, device="cpu").to(values.device)
    outcomes = relative(values[at] + (shares - 0.5) * schema.per_channel("count", values)[channels])
    if targets.censored is None:
        return outcomes
    knots = (estimate.median[:, None] + estimate.errors).detach()
    low, high = (relative(end[at]) for end in schema.bounds(values, targets.censored))
    least, most = (distributions.to_normal(knots, end)[0] for end in (low, high))
    scores = distributions.score_between(least, most, shares)
    drawn = distributions.from_normal(knots, scores[:, None])[:, 0].clamp(low, high)
    return drawn.where(targets.censored[at] != 0, outcomes)


def costs(errors: Tensor, quantiles: Tensor) -> Tensor:
    """|error| / 2 + the mean pinball loss, in each cell's unit."""
    return _MEDIAN_WEIGHT * errors.abs() + distributions.quantile_loss(quantiles, errors)
