"""What a DataModule tells a model about its data. A checkpoint stores it as plain values."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import torch
from torch import Tensor

from lightning_njode.core.batch import Batch
from lightning_njode.core.constraints import constrain
from lightning_njode.core.errors import InputError
from lightning_njode.core.forecast import Forecast
from lightning_njode.core.outcome import Outcome
from lightning_njode.core.outliers import Screen
from lightning_njode.core.readings import TURN, Angle, Meter
from lightning_njode.core.seasons import Season
from lightning_njode.core.special_days import SpecialDays
from lightning_njode.core.tensors import constant
from lightning_njode.core.variable import Variable

Averaging = Literal["entry", "series", "cell", "channel"]
_GROUPS = ("channels", "controls", "doses", "context", "known")


@dataclass(frozen=True)
class Schema:
    """Names, roles and scaling of a data set, fitted on its training part.

    Attributes:
        channels: What is measured.
        controls: Rates that hold from their row until they change.
        doses: Amounts that are given at an instant.
        context: Facts about a series, with a variable for each level of a category.
        time_unit: The span of data time that a model counts as 1. Step sizes are in this unit.
        partial: Whether a row may observe some channels and not others.
        averaging: How the data set's protocol averages errors: pooled over entries, within each series
            first, within each (series, channel) cell first with empty cells as zero, or within each channel first.
        longest_gap: The longest time between rows, so that a model can refuse it before training.
        table: How to read further tables like the training one.
        known: What is known ahead, and acts on its own row.
        lifts: The change of each channel for a unit of each known variable, in model units, by least squares.
        horizon: How far ahead the user will ask, in the data's unit. None means one step.
        seasons: The cycles that the data resolves and spans, shortest first.
        learnt_from: A fingerprint of the training rows.
        screen: What tells codes and doubted values. None believes every value.
        outcome: The classes or the kinds of event, if the series have any.
        special_days: The days that stand out in every year.
        horizons_to_split: How many the series of a table had to share, for the default split to be by time.
            With 0, sharing their dates was enough.
        shortest_gap: The time between measurements that nineteen in twenty reach, or 0 if that is not known.
    """

    channels: tuple[Variable, ...]
    controls: tuple[Variable, ...] = ()
    doses: tuple[Variable, ...] = ()
    context: tuple[Variable, ...] = ()
    time_unit: float = 1.0
    partial: bool = True
    averaging: Averaging = "entry"
    longest_gap: float = 0.0
    table: dict[str, Any] = field(default_factory=dict)
    known: tuple[Variable, ...] = ()
    lifts: tuple[tuple[float, ...], ...] = ()  # [known, D]
    horizon: float | None = None
    seasons: tuple[Season, ...] = ()
    learnt_from: str = field(default="", repr=False)
    screen: Screen | None = field(default=None, repr=False)
    outcome: Outcome | None = None
    special_days: SpecialDays | None = field(default=None, repr=False)
    horizons_to_split: int = field(default=6, repr=False)
    shortest_gap: float = field(default=0.0, repr=False)

    @classmethod
    def plain(cls, channels: int, controls: int = 0, doses: int = 0, context: int = 0) -> "Schema":
        """Unscaled variables named x0, x1, ...; u0, ...; d0, ...; and c0, ...."""
        counts = zip("xudc", (channels, controls, doses, context), strict=True)
        x, u, d, c = (tuple(Variable(f"{letter}{i}") for i in range(n)) for letter, n in counts)
        return cls(x, u, d, c, partial=channels > 1)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Schema":
        stored = {name: value if name == "table" else _with_tuples(value) for name, value in stored.items()}
        variables: dict[str, Any] = {
            group: tuple(Variable.from_dict(v) for v in stored.get(group, ())) for group in _GROUPS
        }
        variables["seasons"] = tuple(Season(**season) for season in stored.get("seasons", ()))
        variables["screen"] = stored.get("screen") and Screen.from_dict(stored["screen"])
        variables["outcome"] = stored.get("outcome") and Outcome(**stored["outcome"])
        variables["special_days"] = stored.get("special_days") and SpecialDays(**stored["special_days"])
        return cls(**stored | variables)

    @property
    def names(self) -> dict[str, list[str]]:
        return {group: [variable.name for variable in getattr(self, group)] for group in _GROUPS}

    @property
    def covariate_size(self) -> int:
        return len(self.controls) + len(self.doses) + len(self.context)

    @property
    def dates(self) -> bool:
        """Whether times are seconds since 1970."""
        return bool(self.table.get("dates"))

    @property
    def dials(self) -> dict[int, Meter | Angle]:
        """The meters and angles, by channel."""
        return {
            i: dial for i, channel in enumerate(self.channels) if (dial := channel.meter or channel.angle)
        }

    def per_channel(self, attribute: str, like: Tensor) -> Tensor:
        """One attribute of every channel, [D], on the device and in the dtype of `like`."""
        return constant([getattr(channel, attribute) for channel in self.channels], like)

    def scale(self, batch: Batch, dtype: torch.dtype) -> Batch:
        """The history in model units, `filled`, and with zero under a false mask. Times are left as they are."""
        values = _scale("values", self.filled(batch.values, batch.censored), self.channels, batch.mask).to(
            dtype
        )
        groups = {"control": self.controls, "dose": self.doses, "context": self.context, "known": self.known}
        covariates: dict[str, Any] = {
            name: _scale(name, getattr(batch, name), variables).to(dtype)
            for name, variables in groups.items()
            if variables or getattr(batch, name) is not None
        }
        return replace(batch.history(), values=values, censored=None, **covariates)

    def bounds(self, values: Tensor, censored: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the most that each of `values` [..., D] can be."""
        positive = (self.per_channel("skewed", values) + self.per_channel("log", values) > 0) & (values > 0)
        least = torch.where(positive, 1e-6 * values, -torch.inf)
        return least.where(censored < 0, values), values.masked_fill(censored > 0, torch.inf)

    def filled(self, values: Tensor, censored: Tensor | None) -> Tensor:
        """What models are fed: in place of each limit, the mean of the channel's values that lie beyond it."""
        if censored is None:
            return values
        mean, std = constant([v.marginal or (v.center, v.scale) for v in self.channels], values).unbind(-1)
        logged = constant([v.skewed or v.log for v in self.channels], values, torch.bool) & (values > 0)
        z = (torch.where(logged, values.log(), values) - mean) / std * censored
        shifted = z - censored * std
        tail = torch.special.log_ndtr(-z)
        normal = mean + censored * std * (-(z**2) / 2 - tail).exp() / math.sqrt(2 * math.pi)
        log_normal = (mean + std**2 / 2 + torch.special.log_ndtr(-shifted) - tail).exp()
        return torch.where(logged, log_normal, normal).where(censored != 0, values)

    def lift(self, known: Tensor) -> Tensor:
        """What the values `known` [..., known], in the data's units, add to each channel in model units."""
        lifts = constant(self.lifts or [[0] * len(self.channels)] * len(self.known), known)
        return _scale("known", known, self.known).nan_to_num() @ lifts

    def restore(self, forecast: Forecast, dtype: torch.dtype) -> Forecast:
        """A forecast in model units, taken back to the data's."""
        mean = forecast.mean.to(dtype)
        scale = self.per_channel("scale", mean)
        mean = mean * scale + self.per_channel("center", mean)
        variance = None if forecast.variance is None else forecast.variance.to(dtype) * scale**2
        flags, counted = self.flags("log"), self.flags("count")
        logged = constant(flags or [False], mean, torch.bool)
        if flags:
            spread = torch.zeros_like(mean) if variance is None else variance * logged
            mean = torch.where(logged, (mean * logged + spread / 2).exp(), mean)
            variance = None if variance is None else torch.where(logged, mean**2 * spread.expm1(), variance)
        if counted:
            counts = constant(counted, mean, torch.bool)
            mean = torch.where(counts, mean.maximum(1e-2 * self.per_channel("mean", mean)), mean)
            variance = None if variance is None else torch.where(counts, variance.maximum(mean), variance)
        if forecast.knots is None:
            return Forecast(mean, variance, flags, counts=counted, negative_binomial=counted)
        knots = forecast.knots.to(dtype) * scale[:, None] + self.per_channel("center", mean)[:, None]
        bent = Forecast(mean, variance, flags, knots, counts=counted, negative_binomial=counted)
        return bent.with_own_moments(logged) if flags else bent

    def constrain(
        self, forecast: Forecast, batch: Batch, times: Tensor, origins: Tensor | None = None
    ) -> Forecast:
        """A model's forecast of `times` [B, Q], held to what the data allows.

        Values stay within their bounds, a meter does not fall, a channel is zero at the times at which it always
        is, and a mean on the log scale is not left to the far tail. Of `batch`, the rows up to `origins` [B, Q]
        count, and by default those up to `times`.
        """
        return constrain(
            self.channels, self.seasons, forecast, batch, times, times if origins is None else origins
        )

    def difference(self, a: Tensor, b: Tensor) -> Tensor:
        """`a - b` for values [..., D]. Angles differ by the shorter way round."""
        angles = [channel.angle is not None for channel in self.channels]
        if not any(angles):
            return a - b
        return a - b - TURN * ((a - b) / TURN).round() * constant(angles, a)

    def flags(self, attribute: str) -> tuple[bool, ...]:
        """One attribute of every channel as `Forecast` takes it: empty if it is false of all."""
        flags = tuple(getattr(channel, attribute) for channel in self.channels)
        return flags * any(flags)


def _scale(
    name: str, x: Tensor | None, variables: tuple[Variable, ...], mask: Tensor | None = None
) -> Tensor:
    if x is None or x.shape[-1] != len(variables):
        raise InputError(
            f"The model expects {len(variables)} columns in Batch.{name} ({[v.name for v in variables]}), "
            f"but got {0 if x is None else x.shape[-1]}. Give it data like its training data."
        )
    if mask is not None:
        x = torch.where(mask, x, 1)
    if any(variable.log for variable in variables):
        logged = constant([variable.log for variable in variables], x, torch.bool)
        x = torch.where(logged, torch.where(logged, x, 1).log(), x)
    x = (x - constant([v.center for v in variables], x)) / constant([v.scale for v in variables], x)
    return x if mask is None else torch.where(mask, x, 0)


def _with_tuples(stored: Any) -> Any:
    """JSON has only lists."""
    if isinstance(stored, dict):
        return {name: _with_tuples(value) for name, value in stored.items()}
    return tuple(map(_with_tuples, stored)) if isinstance(stored, list | tuple) else stored
