"""Forecasts for a series that has no value yet, or less than a cycle of them, from the other series.

The model is `value = level(context) + effects(phase, covariates) + noise`, in logarithms if the channel is positive.
"""

import torch
from torch import Tensor, nn

from lightning_njode.core import Schema
from lightning_njode.features import Pairs, Settings, Sizes, model_zero
from lightning_njode.kernels import STD_PER_MEAN_ERROR
from lightning_njode.models.anchored.config import OutputConfig
from lightning_njode.models.stacking.calibration import DEFAULT_SHAPE

_PENALTIES = torch.logspace(-2, 3, 6, dtype=torch.float64)


class ColdStart(nn.Module):
    shares: Tensor  # [2, D], of this forecast without a value, and just after the first
    logged: Tensor  # [D] bool
    level: Tensor  # [D, context + 1]
    effects: Tensor  # [D, harmonics + covariates]
    spreads: Tensor  # [3, D]: of the noise, of the level, and of a forecast from the last value

    def __init__(self, sizes: Sizes, config: OutputConfig) -> None:
        super().__init__()
        self.config, channels = config, sizes.channels
        self.register_buffer("shares", torch.zeros(2, channels))
        self.register_buffer("logged", torch.zeros(channels, dtype=torch.bool))
        self.register_buffer("level", torch.zeros(channels, sizes.context + 1))
        self.register_buffer("effects", torch.zeros(channels, sizes.harmonics + sizes.covariates))
        self.register_buffer("spreads", torch.ones(3, channels))

    def fit(
        self, pairs: Pairs, change: Tensor, mask: Tensor, ids: Tensor, settings: Settings, comparable: bool
    ) -> None:
        """Comparable series are often young in training, so the other components know that case."""
        schema, scale = settings.schema, settings.step_scale
        values, zero = pairs.last + pairs.unit * change, model_zero(schema, pairs.last)
        positive = (values > zero) & (pairs.last > zero)
        # Among series of all sizes, a few returns or zeros do not make effects additive.
        by_size = scale.scale_free & scale.proportional & (2 * (positive & mask).sum(0) > mask.sum(0))
        self.logged[:] = by_size | (positive | ~mask).all(0) & pairs.non_negative.all(0)
        mask = mask & (positive | ~self.logged)
        later, last = self._link(values, zero), self._link(pairs.last, zero)
        self.shares.zero_()
        for i in range(len(self.logged)):
            rows = mask[:, i]
            if len(ids[rows].unique()) < self.config.fewest_series:
                continue
            self._fit_channel(i, pairs[rows], later[rows, i], ids[rows].unique(return_inverse=True)[1])
            unmeasured = rows & (pairs.count[:, i] == 0)
            at_origin, at_later = (x[rows & ~unmeasured] @ self.effects[i].double() for x in _inputs(pairs))
            errors = (later - last)[rows & ~unmeasured, i] - (at_later - at_origin)
            self.spreads[2, i] = STD_PER_MEAN_ERROR * errors.abs().mean().nan_to_num(1) + 1e-6
            self.shares[0, i] = (1 - unmeasured.sum() / self.config.enough_pairs).clamp(min=0)
            # An effect that is added would not suit series of different sizes.
            alike = (
                bool(self.logged[i])
                or schema.channels[i].log
                or not (scale.non_negative[i] or scale.scale_free[i])
            )
            self.shares[1, i] = bool(schema.seasons) and not comparable and alike

    def _fit_channel(self, i: int, pairs: Pairs, y: Tensor, series: Tensor) -> None:
        """The effects from within the series, and then the level from their means."""

        def means(x: Tensor) -> Tensor:
            return (
                x.new_zeros(int(series.max()) + 1, x.shape[1]).index_add(0, series, x)
                / series.bincount()[:, None]
            )

        _, x = _inputs(pairs)
        within = x - means(x)[series]
        effects = torch.linalg.solve(within.T @ within + torch.eye(x.shape[1]).to(x), within.T @ y)
        rest = (y - x @ effects)[:, None]
        level, spread = _leave_one_out_ridge(means(_context(pairs)), means(rest)[:, 0])
        self.effects[i], self.level[i] = effects, level
        self.spreads[0, i] = (rest - means(rest)[series]).square().mean().sqrt() + 1e-6
        self.spreads[1, i] = spread.clamp(min=self.config.least_spread * self.logged[i])

    def forward(self, pairs: Pairs, change: Tensor, errors: Tensor, schema: Schema) -> tuple[Tensor, Tensor]:
        """The `change` [N, D] and the quantiles of its `errors` [N, D, levels], moved towards this forecast."""
        period = schema.seasons[0].period if schema.seasons else 1.0
        if pairs.count.all() and float(pairs.ages.origin.min()) >= period:
            return change, errors
        measured, zero = pairs.count > 0, model_zero(schema, pairs.last)
        youth = (1 - pairs.ages.origin[:, None] / period).clamp(min=0).to(change)
        positive = (pairs.last > zero) | ~self.logged
        share = torch.where(measured, self.shares[1] * youth * positive, self.shares[0])
        if not share.any():
            return change, errors

        at_origin, at_later = (x @ self.effects.T.double() for x in _inputs(pairs))
        noise, between, from_last = self.spreads.double()
        level = torch.where(
            measured, self._link(pairs.last, zero) - at_origin, _context(pairs) @ self.level.T.double()
        )
        # A series whose last step was far larger than the others' may still be finding its level.
        before = pairs.last - pairs.unit * pairs.past_terms.one("step")
        step = (self._link(pairs.last, zero) - self._link(before, zero)).where(
            (before > zero) | ~self.logged, 0
        )
        unsettled = (step**2 - from_last**2).relu() * (1 + pairs.lead[:, None])
        spread = torch.where(measured, (from_last**2 + unsettled).sqrt(), noise.hypot(between))
        middle = (level + at_later)[..., None]
        quantiles = middle + spread[..., None] * middle.new_tensor([0, *DEFAULT_SHAPE])
        values = torch.where(self.logged[:, None], quantiles.exp() + zero[:, None], quantiles)
        own, knots = (
            ((values - pairs.last[..., None]) / pairs.unit[..., None]).to(change).tensor_split([1], -1)
        )
        used = (share > 0)[..., None]
        blended = errors.lerp(knots - own, share[..., None]).where(used, errors)
        return change.lerp(own.squeeze(-1), share).where(share > 0, change), blended

    def _link(self, values: Tensor, zero: Tensor) -> Tensor:
        return torch.where(self.logged, (values - zero).clamp(min=1e-300).log(), values)


def _inputs(pairs: Pairs) -> tuple[Tensor, Tensor]:
    """At the origin and at the later time."""
    origin, later = torch.cat([pairs.harmonics.stacked(), pairs.covariates.stacked()], -1).double().unbind(1)
    return origin, later


def _context(pairs: Pairs) -> Tensor:
    return nn.functional.pad(pairs.context.double(), (0, 1), value=1)


def _leave_one_out_ridge(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients of the best penalty, and its root mean square error. The last column is not penalised."""
    penalised = torch.diag(nn.functional.pad(x.new_ones(x.shape[1] - 1), (0, 1)))
    solvers = torch.linalg.solve(
        x.T @ x + _PENALTIES[:, None, None] * penalised, x.T.expand(len(_PENALTIES), -1, -1)
    )
    coefficients, leverage = solvers @ y, (x * solvers.mT).sum(-1)
    error, best = ((y - coefficients @ x.T) / (1 - leverage)).square().mean(1).min(0)
    return coefficients[best], error.sqrt()
