"""What known columns, holidays and special days do to a series, as a small network has learnt it.

    value = zero + factor(x) * (adjusted - zero) + addend(x)

The effect is taken out of a series' history and put back into the forecast, as in a regression with time-series errors.
It is the network's output less its output at the usual covariates, so the seasons stay in the series.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_njode.core import Batch, Schema
from lightning_njode.features.config import EffectConfig
from lightning_njode.features.covariates import holiday_counts
from lightning_njode.features.harmonics import harmonics, orders_of
from lightning_njode.features.horizon import usual_gap
from lightning_njode.features.running import Running

LINKS = 2  # an addend, and the logarithm of a factor
_ROWS_AT_ONCE = 4096


class Weights(NamedTuple):
    """Of several networks, side by side."""

    first: Tensor  # [networks, inputs + 1, width]
    second: Tensor  # [networks, width + 1, width / 2]
    last: Tensor  # [networks, width / 2, LINKS * D]
    linear: Tensor  # [networks, inputs, LINKS * D]

    def __call__(self, x: Tensor, within: Tensor) -> Tensor:
        """[networks, N, LINKS * D]. Beyond the range of training, which `within` keeps to, it goes on in a line."""
        hidden = nn.functional.silu(within @ self.first[:, :-1] + self.first[:, -1:])
        hidden = nn.functional.silu(hidden @ self.second[:, :-1] + self.second[:, -1:])
        return hidden @ self.last + x @ self.linear


class EffectInputs:
    """The covariates at a time, their fading averages up to it, the seasons' phases and the context.

    Args:
        batch: In model units.
    """

    def __init__(self, running: Running, batch: Batch, schema: Schema, config: EffectConfig) -> None:
        self.batch, self.schema = batch, schema
        self.averaged = len(schema.known) - holiday_counts(schema)[0]
        self.spans = batch.times.new_tensor(config.spans) * usual_gap(schema)
        if not self.averaged:
            return
        assert batch.known is not None
        known = batch.known[..., : self.averaged]
        given = ~known.isnan()
        counts = given.any(-1)
        self.known_at = running.latest("known at", batch.times, counts, math.nan)
        kept = self._kept((batch.times - self.known_at[:, :-1]) * counts)
        terms = torch.stack([known.nan_to_num(), given.to(known)], 2)[..., None]
        terms = terms.expand(-1, -1, -1, -1, len(self.spans))
        self.totals = running.total("known", terms, kept[:, :, None].expand_as(terms))

    def at(self, times: Tensor, wanted: Tensor, context: Tensor) -> Tensor:
        """[N, inputs], for the `wanted` [B, Q] of `times`, which have the `context` [N, features]."""
        schema, later = self.schema, times[wanted]
        known = self.batch.known_at(times)[wanted].nan_to_num() if schema.known else context[:, :0]
        parts = [known]
        if schema.special_days is not None:
            parts.append(schema.special_days.at(later)[:, None])
        if self.averaged:
            earlier = torch.searchsorted(self.batch.times.contiguous(), times.contiguous())
            at = wanted.nonzero()[:, 0], earlier[wanted]
            total, weight = (self.totals[at] * self._kept(later - self.known_at[at])[:, None]).unbind(1)
            parts.append(((total + known[:, : self.averaged, None]) / (weight + 1)).flatten(1))
        return torch.cat([*parts, harmonics(schema.seasons, later), context], 1)

    def _kept(self, elapsed: Tensor) -> Tensor:
        return (-elapsed.nan_to_num()[..., None, None] / self.spans).exp()


class Effects(nn.Module):
    """Each network but the last holds out a fold, whose rows it adjusts in training. The last has learnt every row.

    Attributes:
        sources: For each input that comes from a covariate, which one that is. They are the first inputs.
    """

    strengths: Tensor  # [LINKS, D], all zero unless held-out rows have shown an effect
    optimism: (
        Tensor  # [D], held-out errors over in-sample ones. A history that was learnt looks so much calmer
    )
    cuts: Tensor  # the times between stretches, which the folds take in turn. NaN means folds of series
    scales: Tensor  # [inputs], zero for one that is not used
    ranges: Tensor  # [2, inputs], after scaling

    def __init__(self, schema: Schema, config: EffectConfig) -> None:
        super().__init__()
        self.config, channels = config, len(schema.channels)
        columns = len(schema.known) + (schema.special_days is not None)
        averaged = range(len(schema.known) - holiday_counts(schema)[0])
        self.sources = [*range(columns), *(column for column in averaged for _ in config.spans)]
        inputs = len(self.sources) + 2 * sum(map(orders_of, schema.seasons)) + len(schema.context)
        count, width, outputs = (config.folds + 1) * bool(columns), config.width, LINKS * channels
        shapes = (inputs + 1, width), (width + 1, width // 2), (width // 2, outputs), (inputs, outputs)
        for name, shape in zip(Weights._fields, shapes, strict=True):
            self.register_buffer(name, torch.zeros(count, *shape))
        self.register_buffer("strengths", torch.zeros(LINKS, channels))
        self.register_buffer("optimism", torch.ones(channels))
        self.register_buffer("cuts", torch.zeros(config.stretches - 1, dtype=torch.float64))
        self.register_buffer("scales", torch.zeros(inputs))
        self.register_buffer("ranges", torch.zeros(2, inputs))

    @property
    def in_use(self) -> bool:
        return bool(self.strengths.any())

    def folds_of(self, times: Tensor, ids: Tensor) -> Tensor:
        if self.cuts.isnan().any():
            return ids % self.config.folds
        return torch.searchsorted(self.cuts.to(times), times.contiguous()) % self.config.folds

    def forward(self, x: Tensor, networks: Tensor) -> tuple[Tensor, Tensor]:
        """The factor and the addend, [N, D] each, for the inputs `x` [N, inputs] by one of the `networks` [N] each."""
        effects = x.new_empty(len(x), *self.strengths.shape)
        for network in networks.unique().tolist():
            weights = Weights(*(self.get_buffer(name)[network, None].to(x) for name in Weights._fields))
            for rows in (networks == network).nonzero()[:, 0].split(_ROWS_AT_ONCE):
                given, usual = self.outputs(weights, x[rows] * self.scales, self.ranges)
                effects[rows] = (given - usual)[0].unflatten(-1, (LINKS, -1))
        addend, log_factor = (effects * self.strengths).unbind(1)
        offset, largest = self.config.offset, self.config.largest_log_factor
        factor = log_factor.clamp(max=largest).exp()
        # It was learnt as a factor on the value plus the offset. Without that it nears zero, as when a shop is shut.
        return (factor + offset * (factor - 1)).clamp(min=math.exp(-largest)), addend

    def outputs(self, weights: Weights, x: Tensor, ranges: Tensor) -> tuple[Tensor, Tensor]:
        """For the scaled inputs `x` [..., inputs], and for the same with the usual covariates."""
        within, others = (
            x.clamp(*ranges.to(x)),
            torch.arange(x.shape[-1], device=x.device) >= len(self.sources),
        )
        return weights(x, within), weights(x * others, within * others)
