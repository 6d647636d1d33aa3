"""`Batch` and `Forecast`: the only things that cross between data, models and callbacks.

Shapes: B series, L rows, Q query times, D channels.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from lightning_njode.core.errors import InputError, require
from lightning_njode.numerics import forward_fill


class _Tensors:
    """A dataclass whose tensors all have the series as their first dimension."""

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        changed: dict[str, Any] = {
            name: value.map(function) if isinstance(value, _Tensors) else function(value)
            for name, value in vars(self).items()
            if isinstance(value, Tensor | _Tensors)
        }
        return type(self)(**vars(self) | changed)

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Self:
        return self.map(lambda tensor: tensor.to(device, non_blocking=non_blocking))

    def __getitem__(self, series: slice | Tensor | list[int]) -> Self:
        return self.map(lambda tensor: tensor[series])


@dataclass
class Targets(_Tensors):
    """Values to forecast, which are never fed to a model."""

    times: Tensor  # [B, Q] float64
    values: Tensor  # [B, Q, D]
    mask: Tensor  # [B, Q, D]


@dataclass
class Truth(_Tensors):
    """The exact conditional mean of a synthetic process. Only callbacks read it."""

    times: Tensor  # [B, Q] float64
    mean: Tensor  # [B, Q, D]
    before: Tensor  # [B, L, D], at each row of the batch, without that row's observation
    after: Tensor  # [B, L, D], with it
    variance: Tensor | None = None  # [B, Q, D]


@dataclass
class Batch(_Tensors):
    """Series in the data's own units. A row with an all-false mask is padding or carries a control.

    `control` and a time-varying `context` hold from their row on, and NaN means "unchanged", so pad
    them with NaN. A `dose` takes effect just after its row's observation; pad it with zero.
    """

    times: Tensor  # [B, L] float64, non-decreasing
    values: Tensor  # [B, L, D]
    mask: Tensor  # [B, L, D] bool
    control: Tensor | None = None  # [B, L, controls]
    dose: Tensor | None = None  # [B, L, doses]
    context: Tensor | None = None  # [B, features] or [B, L, features]
    label: Tensor | None = None  # [B] int64
    ids: Tensor | None = None  # [B] int64, positions in the data set
    targets: Targets | None = None
    truth: Truth | None = None

    def __post_init__(self) -> None:
        if self.times.dtype != torch.float64 or self.mask.dtype != torch.bool:
            raise InputError(
                f"Batch needs float64 times and a bool mask; got {self.times.dtype} and {self.mask.dtype}. "
                "Make the times in float64: converting float32 cannot restore their digits."
            )
        rows = self.times.shape
        if self.values.ndim != 3 or self.values.shape != self.mask.shape or self.values.shape[:2] != rows:
            raise InputError(
                "Batch needs times [B, L], values [B, L, D] and mask [B, L, D]; got "
                f"{list(rows)}, {list(self.values.shape)} and {list(self.mask.shape)}."
            )
        for name, tensor in (("control", self.control), ("dose", self.dose)):
            if tensor is not None and tensor.shape[:-1] != rows:
                raise InputError(f"Batch.{name} must be [B, L, size]; got {list(tensor.shape)}.")

    def __len__(self) -> int:
        return len(self.times)

    def history(self) -> "Batch":
        """What a model may see when it forecasts."""
        return replace(self, label=None, targets=None, truth=None)

    def last_values(self, times: Tensor, default: Tensor) -> Tensor:
        """Each channel's latest observation at or before `times` [B, Q], or `default` [D]: [B, Q, D]."""
        default = default.expand(len(self), -1)
        filled = torch.cat([default[:, None], forward_fill(self.values, self.mask, default)], 1)
        rows = torch.searchsorted(self.times.contiguous(), times.contiguous(), right=True)
        return filled.take_along_dim(rows[..., None], 1)

    def scored(self) -> Targets:
        """The targets or, without any, each observation after a series' first row, one step ahead.

        One step ahead is a query at the last float64 before the observation's time.
        """
        if self.targets is not None:
            return self.targets
        informative = self.mask.any(-1)
        if self.control is not None:
            informative = informative | ~self.control.isnan().all(-1)
        if self.dose is not None:
            informative = informative | self.dose.nan_to_num().ne(0).any(-1)
        start = self.times.masked_fill(~informative, math.inf).amin(1, keepdim=True)
        earlier = self.times.nextafter(self.times.new_tensor(-math.inf))
        return Targets(earlier, self.values, self.mask & (self.times > start)[..., None])


@dataclass
class Forecast(_Tensors):
    """Marginal forecasts in the data's units: normal, or log-normal in the channels flagged so."""

    mean: Tensor  # [B, Q, D]
    variance: Tensor | None = None  # [B, Q, D]
    log_normal: tuple[bool, ...] = ()  # [D], or empty if no channel is

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The ends of the central interval with probability `level`."""
        require(0 < level < 1, f"level must lie between 0 and 1, such as 0.9; got {level}.")
        logged, location, scale = self._normal()
        reach = scale * torch.special.ndtri(scale.new_tensor(0.5 + level / 2))
        lower, upper = (torch.where(logged, end.exp(), end) for end in (location - reach, location + reach))
        return lower, upper

    def cdf(self, values: Tensor) -> Tensor:
        return torch.special.ndtr(self._standardise(values))

    def nll(self, values: Tensor) -> Tensor:
        """The negative log density of each entry."""
        logged, _, scale = self._normal()
        stretch = scale * torch.where(logged, values, 1)
        return (self._standardise(values) ** 2 + math.log(2 * math.pi)) / 2 + stretch.log()

    def crps(self, values: Tensor) -> Tensor:
        """The continuous ranked probability score of each entry, E|X - x| - E|X - X'| / 2."""
        logged, _, scale = self._normal()
        z, cdf = self._standardise(values), torch.special.ndtr
        signed = 2 * cdf(z) - 1
        normal = scale * (z * signed + (math.sqrt(2) * torch.exp(-(z**2) / 2) - 1) / math.sqrt(math.pi))
        log_normal = values * signed - 2 * self.mean * (cdf(z - scale) + cdf(scale / math.sqrt(2)) - 1)
        return torch.where(logged, log_normal, normal)

    def _standardise(self, values: Tensor) -> Tensor:
        logged, location, scale = self._normal()
        return (torch.where(logged, values.log(), values) - location) / scale

    def _normal(self) -> tuple[Tensor, Tensor, Tensor]:
        """Which channels are log-normal, and the location and scale of the underlying normal."""
        if self.variance is None:
            raise InputError("This forecast has no variance. Train the model with variance=True.")
        logged = torch.tensor(self.log_normal or False, device=self.mean.device)
        spread = torch.log1p(self.variance / self.mean**2)
        location = torch.where(logged, self.mean.log() - spread / 2, self.mean)
        return logged, location, torch.where(logged, spread, self.variance).sqrt()
