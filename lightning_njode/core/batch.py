"""`Batch`: the series that a model is given, and the values that it is scored on.

Shapes: B series, L rows, Q query times, D channels.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from lightning_njode.core.errors import InputError
from lightning_njode.core.tensors import Tensors
from lightning_njode.numerics import forward_fill

# The columns of a batch that have one entry for each row, and what they are padded with.
PADDING = {
    "values": 0,
    "mask": False,
    "control": math.nan,
    "dose": 0,
    "context": math.nan,
    "known": math.nan,
    "censored": 0,
    "doubt": 0,
}
_ORIGINS_PER_TARGET = 4
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass
class Targets(Tensors):
    """Values to forecast, which are never fed to a model."""

    times: Tensor  # [B, Q] float64
    values: Tensor  # [B, Q, D]
    mask: Tensor  # [B, Q, D]
    origins: Tensor | None = None  # [B, Q] float64, after which no measurement may be used
    censored: Tensor | None = None  # [B, Q, D], as in `Batch`

    @property
    def exact(self) -> Tensor:
        """The mask without the censored values."""
        return self.mask if self.censored is None else self.mask & (self.censored == 0)

    @property
    def measured_until(self) -> Tensor:
        return self.times if self.origins is None else self.origins


@dataclass
class Truth(Tensors):
    """The exact conditional mean of a synthetic process. Only callbacks read it."""

    times: Tensor  # [B, Q] float64
    mean: Tensor  # [B, Q, D]
    before: Tensor  # [B, L, D], at each row of the batch, without that row's observation
    after: Tensor  # [B, L, D], with it
    variance: Tensor | None = None  # [B, Q, D]


@dataclass
class Batch(Tensors):
    """Series in the data's own units. A row with an all-false mask is padding or carries a control.

    `control` and a time-varying `context` hold from their row on, and NaN means "unchanged", so pad
    them with NaN. A `dose` takes effect just after its row's observation; pad it with zero. What is
    `known` ahead acts on its own row alone, and NaN means that it is not given. Controls, doses and `known` are
    planned, so a forecast may use them after its origin. Context is not.

    Attributes:
        times: [B, L] float64, non-decreasing, for B series of L rows.
        values: [B, L, D], for D channels.
        mask: [B, L, D] bool, true where a value was measured.
        control: [B, L, controls].
        dose: [B, L, doses].
        context: [B, features] or, if it changes, [B, L, features].
        label: [B] int64, each series' class, or its kind of event from 1 with 0 for none. -1 is not known.
        ids: [B] int64, positions in the data set.
        targets: Values to score, which are never fed in.
        truth: The exact conditional mean of a synthetic process.
        known: [B, L, known].
        scored_after: [B] float64. Rows up to this time are fed in and not scored.
        censored: [B, L, D] int8: -1 or 1 where the value is a limit that it lies below or above.
        event_time: [B] float64, when the event happened or follow-up ended.
        doubt: [B, L, D] int8, not zero where a table's value is or was doubted. The mask leaves out those that
            still are, but they are scored.

    Examples:
        >>> import torch
        >>> from lightning_njode import Batch
        >>> times = torch.tensor([[0.0, 0.4, 1.0]], dtype=torch.float64)
        >>> values = torch.tensor([[[1.0], [2.0], [0.0]]])
        >>> batch = Batch(times, values, mask=torch.tensor([[[True], [True], [False]]]))
        >>> batch.last_values(times, default=torch.zeros(1)).flatten().tolist()
        [1.0, 2.0, 2.0]
    """

    times: Tensor
    values: Tensor
    mask: Tensor
    control: Tensor | None = None
    dose: Tensor | None = None
    context: Tensor | None = None
    label: Tensor | None = None
    ids: Tensor | None = None
    targets: Targets | None = None
    truth: Truth | None = None
    known: Tensor | None = None
    scored_after: Tensor | None = None
    censored: Tensor | None = None
    event_time: Tensor | None = None
    doubt: Tensor | None = None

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
        for name, tensor in (("control", self.control), ("dose", self.dose), ("known", self.known)):
            if tensor is not None and tensor.shape[:-1] != rows:
                raise InputError(f"Batch.{name} must be [B, L, size]; got {list(tensor.shape)}.")

    def __len__(self) -> int:
        return len(self.times)

    def history(self) -> "Batch":
        """What a model may see when it forecasts."""
        return replace(self.without_doubted(), label=None, event_time=None, targets=None, truth=None)

    def without_doubted(self) -> "Batch":
        """With no trace of the doubted values."""
        return (
            self if self.doubt is None else replace(self, values=self.values.where(self.mask, 0), doubt=None)
        )

    def as_of(self, origins: Tensor) -> "Batch":
        """What is known at `origins` [B]. Of the later rows only the plan is: controls, doses and `known`."""
        later = self.times > origins[:, None]
        return replace(self.without_context(later), mask=self.mask & ~later[..., None])

    def without_context(self, rows: Tensor) -> "Batch":
        """With no news of the context in `rows` [B, L] or [B, 1]."""
        if self.context is None or self.context.ndim == 2:
            return self
        return replace(self, context=self.context.masked_fill(rows[..., None], math.nan))

    def last_values(self, times: Tensor, default: Tensor) -> Tensor:
        """Each channel's latest observation at or before `times` [B, Q], or `default` [D]: [B, Q, D]."""
        default = default.expand(len(self), -1)
        filled = torch.cat([default[:, None], forward_fill(self.values, self.mask, default)], 1)
        rows = torch.searchsorted(self.times.contiguous(), times.contiguous(), right=True)
        return filled.take_along_dim(rows[..., None], 1)

    def known_at(self, times: Tensor) -> Tensor:
        """What is known of `times` [B, Q], or of the rows that they are `just_before`: [B, Q, known]."""
        assert self.known is not None
        rows = torch.searchsorted(self.times.contiguous(), times.contiguous())
        found = nn.functional.pad(self.times, (0, 1), value=math.inf).gather(1, rows)
        known = nn.functional.pad(self.known, (0, 0, 0, 1)).take_along_dim(rows[..., None], 1)
        return known.where((just_before(found) <= times)[..., None], math.nan)

    def between(self, after: Tensor, until: Tensor) -> "Batch":
        """The rows later than `after` [B] and up to `until` [B], of a batch that has rows."""
        first, end = torch.searchsorted(self.times.contiguous(), torch.stack([after, until], 1), right=True).T
        rows = first[:, None] + torch.arange(max(int((end - first).max()), 1), device=first.device)
        real, rows = rows < end[:, None], rows.minimum(end[:, None] - 1).clamp(min=0)
        columns: dict[str, Any] = {
            name: column.take_along_dim(rows[..., None], 1).where(real[..., None], padding)
            for name, padding in PADDING.items()
            if (column := getattr(self, name)) is not None and column.ndim == 3
        }
        return replace(self.history(), times=self.times.gather(1, rows), **columns)

    def scored(self) -> Targets:
        """The targets or, without any, each observation after a series' first row, one step ahead.

        One step ahead is a query at the last float64 before the observation's time.
        """
        if self.targets is not None:
            return self.targets
        start = self.starts() if self.scored_after is None else self.starts().maximum(self.scored_after)
        return Targets(
            just_before(self.times),
            self.values,
            self.mask & (self.times > start[:, None])[..., None],
            None,
            self.censored,
        )

    def ahead(self, horizon: float, origins: Tensor | None = None) -> Targets:
        """The scored observations within `horizon` after each of the rows `origins` [B, L] bool.

        By default the origins are so spaced that an observation is forecast from about four of them.
        """
        scored = self.scored().mask
        wanted = scored.any(-1)
        passed = wanted.cumsum(1)
        limits = horizon_end(self.times, horizon)
        first, end = (
            passed.gather(1, torch.searchsorted(self.times.contiguous(), until.contiguous(), right=True) - 1)
            for until in (self.times, limits)
        )
        if origins is None:
            candidates = self.origins()
            spread = (candidates.cumsum(1).double() * _GOLDEN).frac()  # even, and in step with no season
            origins = candidates & (spread * (end - first) < _ORIGINS_PER_TARGET)
        totals = ((end - first) * origins).cumsum(1)
        slots = torch.arange(max(int(totals[:, -1].max()), 1), device=totals.device).expand(len(self), -1)
        real, last = slots < totals[:, -1:], self.times.shape[1] - 1
        source = torch.searchsorted(totals, slots.contiguous(), right=True).clamp(max=last)
        rank = end.gather(1, source) - (totals.gather(1, source) - slots)
        rows = torch.searchsorted(passed, rank, right=True).clamp(max=last)
        values, mask = (column.take_along_dim(rows[..., None], 1) for column in (self.values, scored))
        times, starts = just_before(self.times.gather(1, rows)), self.times.gather(1, source)
        final = self.times[:, -1:]
        censored = None if self.censored is None else self.censored.take_along_dim(rows[..., None], 1)
        return Targets(
            times.where(real, final), values, mask & real[..., None], starts.where(real, final), censored
        )

    def starts(self) -> Tensor:
        """The time of each series' first measurement, control or dose, [B]."""
        informative = self.mask.any(-1)
        if self.control is not None:
            informative = informative | ~self.control.isnan().all(-1)
        if self.dose is not None:
            informative = informative | self.dose.nan_to_num().ne(0).any(-1)
        return nn.functional.pad(self.times.masked_fill(~informative, math.inf), (0, 1), value=math.inf).amin(
            1
        )

    def origins(self) -> Tensor:
        """The rows that a forecast can start from, [B, L]: each measured one, and a series' first."""
        measured = self.mask.any(-1)
        if measured.is_cpu and measured[:, :1].all():  # elsewhere, asking would wait for the device
            return measured
        first = self.times == self.starts()[:, None]
        return measured | (first & (first.cumsum(1) == 1) & ~(first & measured).any(1, True))


def just_before(times: Tensor) -> Tensor:
    return times.nextafter(torch.full_like(times, -math.inf))


def just_after(times: Tensor) -> Tensor:
    return times.nextafter(torch.full_like(times, math.inf))


def horizon_end(origins: Any, horizon: float) -> Any:
    """The latest time within the horizon, allowing for rounding: 0.1 + 0.2 is within 0.3."""
    return origins + horizon * (1 + 1e-9)
