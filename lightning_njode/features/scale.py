"""How large a channel's steps are at a given level, as measured once on the training series."""

import math

import torch
from torch import Tensor, nn

from lightning_njode.core import Schema, SeriesSet
from lightning_njode.features.config import ScaleConfig

_STEP_OF_CONSTANT = 1e-3


class StepScale(nn.Module):
    """A step at the distance `size` from zero is about `step * (size / typical_size) ** power`, in model units.

    So a series that is a thousand times smaller than the others gets a fitting unit from its first value on.
    """

    step: Tensor  # [D], like the rest
    power: Tensor
    typical_size: Tensor
    least_size: Tensor
    prior_steps: Tensor  # how many of a series' own steps the table's are worth
    large_step: Tensor  # in usual steps
    non_negative: Tensor
    proportional: Tensor  # steps grow with the size more than not, down to the smallest series
    scale_free: Tensor  # sizes vary so widely that no forecast may depend on a series' size, but for its unit

    def __init__(self, schema: Schema, config: ScaleConfig = ScaleConfig()) -> None:
        super().__init__()
        self.config = config
        starts = {
            "step": 1.0,
            "power": 0.0,
            "typical_size": 1.0,
            "least_size": 1.0,
            "prior_steps": self.config.most_prior_steps,
            "large_step": 2.0,
            "non_negative": False,
            "proportional": False,
            "scale_free": False,
        }
        for name, value in starts.items():
            self.register_buffer(name, torch.full((len(schema.channels),), value))

    def at_size(self, size: Tensor) -> Tensor:
        """`size` is [..., D]. A series that has only been zero has not shown its size."""
        shown = size > 1e-9 * self.least_size
        size = size.maximum(self.least_size * ~self.proportional).where(shown, self.typical_size)
        return self.step * (size / self.typical_size) ** self.power

    def fit(self, data: SeriesSet, schema: Schema) -> None:
        owner, values, mask = data.history.series(), data.column("values"), data.column("mask")
        if "censored" in data.history.columns:
            values = schema.filled(values, data.column("censored"))
        for i, channel in enumerate(schema.channels):
            raw, series = values[mask[:, i], i].double(), owner[mask[:, i]]
            self.non_negative[i] = bool(len(raw)) and not channel.log and bool((raw >= 0).all())
            x = (raw.log() if channel.log else raw) / channel.scale
            self._fit_channel(i, x, series, channel.log, long=len(x) > self.config.long_series * len(data))
            if len(raw):
                wide = _range_of_sizes(raw, series) > math.log(self.config.wide_range)
                self.scale_free[i] = wide and (
                    channel.log or bool(self.power[i] > self.config.proportional_power)
                )
        self.power[self.scale_free & (self.power > 0)] = 1
        self.proportional[:] = self.non_negative & (
            self.power > self.config.proportional_power
        ) | self.scale_free & (self.power > 0)

    def _fit_channel(self, i: int, x: Tensor, series: Tensor, logged: bool, long: bool) -> None:
        """Regress the logarithm of the steps on that of the sizes, without the samples that a jump has spoilt."""
        steps, sizes = _log_steps_and_sizes(x, series, self.config.stretch if long else None)
        if not len(steps):
            self.step[i] = _STEP_OF_CONSTANT
            return
        usual = _on_line(steps, sizes, self.config.odd_sample)
        steps, sizes = steps[usual], sizes[usual]
        centred = sizes - sizes.mean()
        power = steps.new_zeros(()) if logged else _slope(centred, steps, self.config)
        variance = (steps - power * centred).var(correction=0)
        self.power[i], self.step[i] = power, (steps.mean() + variance / 2).exp()
        self.typical_size[i], self.least_size[i] = sizes.mean().exp(), sizes.min().exp() / 2
        # The degrees of freedom of an inverse gamma distribution whose logarithm varies as much.
        self.prior_steps[i] = (1 / variance).clamp(1, self.config.most_prior_steps)
        step, typical, least = (
            own[i].to(x.device) for own in (self.step, self.typical_size, self.least_size)
        )
        relative = x.diff().abs() / (step * (x[:-1].abs().clamp(min=least) / typical) ** power)
        moves = relative[(series.diff() == 0) & (relative > 0)]
        self.large_step[i] = moves.kthvalue(math.ceil(self.config.large_step * len(moves))).values


def model_zero(schema: Schema, like: Tensor) -> Tensor:
    """The data's zero in model units, [D]."""
    return -schema.per_channel("center", like) / schema.per_channel("scale", like)


def _log_steps_and_sizes(x: Tensor, series: Tensor, length: int | None) -> tuple[Tensor, Tensor]:
    """The root mean square step and the mean size in each series that moves or in each stretch of that `length`."""
    within = series.diff() == 0
    stretch = (series[1:] if length is None else series[1:] + torch.arange(len(within)) // length)[within]
    counts = stretch.bincount()
    squares = stretch.bincount(x.diff()[within] ** 2) / counts
    sizes = stretch.bincount(x[1:][within].abs()) / counts
    moving = (counts > 0) & (squares > 1e-20 * sizes.clamp(max=1) ** 2) & (sizes > 0)
    return squares[moving].log() / 2, sizes[moving].log()


def _slope(centred: Tensor, y: Tensor, config: ScaleConfig) -> Tensor:
    slope = ((centred * y).sum() / (centred.square().sum() + config.power_penalty)).clamp(0, 1)
    return slope.round().where((slope - slope.round()).abs() < config.power_rounding, slope)


def _on_line(steps: Tensor, sizes: Tensor, limit: float) -> Tensor:
    """Which samples lie near the line, of any slope from 0 to 1, that has the least median deviation."""
    residuals = steps - torch.linspace(0, 1, 11).to(steps)[:, None] * sizes
    deviations = (residuals - residuals.median(1, keepdim=True).values).abs()
    spread, best = deviations.quantile(0.5, 1).min(0)
    return deviations[best] <= (limit * spread).clamp(min=math.log(3))


def _range_of_sizes(values: Tensor, series: Tensor) -> float:
    """The logarithm of a large series' size over a small one's. A size is a geometric mean, which no spike moves."""
    owner, logs = series[values != 0], values[values != 0].abs().log()
    sizes = (owner.bincount(logs) / owner.bincount())[owner.unique()]
    if not len(sizes):
        return 0.0
    small, large = sizes.quantile(sizes.new_tensor([0.025, 0.975]), interpolation="nearest")
    return float(large - small)
