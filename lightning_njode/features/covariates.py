"""What acts on a series from outside: controls, doses, known columns, special days and context."""

import math

import torch
from torch import Tensor

from lightning_njode.core import Batch, Schema, SpecialDays, just_before
from lightning_njode.features.running import At, Running

_TIME_SCALES = 5
_ACTIONS = 20  # the latest changes of a control and doses, which are kept as they were


def planned_size(schema: Schema) -> int:
    """How many numbers `Covariates.planned_at` gives, without special days."""
    return (
        _TIME_SCALES * (len(schema.controls) + len(schema.doses)) + len(schema.controls) + len(schema.known)
    )


def holiday_counts(schema: Schema) -> tuple[int, int]:
    """How many of the last known columns come from `holidays`, and how many of those are the days beside them."""
    days = 1 + len(schema.table.get("holiday_dates", ())) if schema.table.get("holidays") else 0
    beside = 2 * days if schema.table.get("beside_holidays") else 0
    return days + beside, beside


class Covariates:
    """Controls and doses fill reservoirs that drain at several rates, whose levels are continuous but for doses.

    So a control that changes at t acts from t on, and any linear response is nearly a sum of levels.

    Args:
        batch: In model units.
        scales: The shortest and the longest time over which a reservoir drains.
    """

    def __init__(
        self,
        running: Running,
        batch: Batch,
        scales: tuple[float, float],
        special_days: SpecialDays | None = None,
    ) -> None:
        self.batch, self.special_days, none = batch, special_days, batch.values[..., :0]
        control, dose = (none if column is None else column for column in (batch.control, batch.dose))
        self.control, self.context = none.new_zeros(len(none), 1, 0), None
        self.acts = control.shape[-1] + dose.shape[-1] > 0
        any_known = batch.known is not None and batch.known.shape[-1] > 0
        self.any_planned = self.acts or any_known or special_days is not None
        if self.acts:
            self._fill_reservoirs(running, control, dose.nan_to_num(), scales)
        if batch.context is not None:
            varying = batch.context.ndim == 3
            context = batch.context if varying else batch.context[:, None].expand(-1, none.shape[1], -1)
            self.context = running.latest("context", context, ~context.isnan(), math.nan)
            self.static = torch.zeros_like(self.context[:, 0]) if varying else batch.context.nan_to_num()

    def _fill_reservoirs(
        self, running: Running, control: Tensor, dose: Tensor, scales: tuple[float, float]
    ) -> None:
        times, (shortest, longest) = self.batch.times, map(math.log10, scales)
        self.scales = torch.logspace(shortest, longest, _TIME_SCALES, device=dose.device).to(dose)
        self.control = running.latest("control", control, ~control.isnan())
        acts = (self.control[:, 1:] != self.control[:, :-1]).any(-1) | dose.ne(0).any(-1)
        self.acted_at = running.latest("acted at", times, acts, math.nan)
        actions = torch.cat([times[..., None], self.control[:, 1:], dose], -1)
        self._actions, self._action_starts = running.recent("actions", actions, acts, _ACTIONS)
        kept = self._kept((times - self.acted_at[:, :-1]) * acts)
        inflow = self.control[:, :-1, :, None] * (1 - kept)
        added = torch.cat([inflow, dose[..., None].expand(-1, -1, -1, _TIME_SCALES)], -2)
        self.reservoirs = running.total("reservoirs", added, kept.expand_as(added))

    def planned_at(self, times: Tensor) -> Tensor:
        """Reservoirs, controls, known values and special days at `times` [B, Q]: [B, Q, C]. Not known is NaN."""
        parts = self._acting_at(times) if self.acts else [self.control.new_zeros(*times.shape, 0)]
        if self.batch.known is not None:
            parts.append(self.batch.known_at(times))
        if self.special_days is not None:
            parts.append(self.special_days.at(times)[..., None])
        return torch.cat(parts, -1)

    def _acting_at(self, times: Tensor) -> list[Tensor]:
        at = self._place(times)
        kept, control = self._kept(times - self.acted_at[at]), self.control[at]
        inflow = torch.nn.functional.pad(control, (0, self.reservoirs.shape[-2] - control.shape[-1]))
        reservoirs = self.reservoirs[at] * kept + inflow[..., None] * (1 - kept)
        return [reservoirs.flatten(-2), self.control[self._place(just_before(times))]]

    def actions_at(self, times: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """The latest actions up to the `wanted` [B, Q] of `times`, from the oldest on.

        Returns their times [N, actions], and the controls' steps followed by the doses, [N, actions, columns].
        Where there were fewer, the time is NaN and the rest zero. The oldest step is from zero.
        """
        series, slots = (index[wanted] for index in self._place(times))
        offsets = torch.arange(_ACTIONS, device=times.device)
        actions = self._actions[series[:, None], self._action_starts[series, slots][:, None] + offsets]
        control, dose = actions[..., 1:].nan_to_num().tensor_split([self.control.shape[-1]], -1)
        steps = control.diff(dim=1, prepend=torch.zeros_like(control[:, :1]))
        return actions[..., 0], torch.cat([steps, dose], -1)

    def context_at(self, times: Tensor, origins: Tensor, starts: Tensor) -> Tensor:
        """The context that held up to `times` [B, Q], or that the series had at its start, `starts` [B].

        Context is not planned, so a change after `origins` [B, Q] is not seen.
        """
        if self.context is None:
            return times[..., None][..., :0]
        until = torch.where(times == starts[:, None], times, just_before(times))
        series, slots = self._place(until.minimum(origins))
        context = self.context[series, slots]
        return context.where(~context.isnan(), self.static[series])

    def context_before(self, rows: Tensor) -> Tensor:
        """[N, features], as it was before each of the batch's `rows` [B, L], or as a first one gives it."""
        if self.context is None:
            return self.control.new_zeros(int(rows.sum()), 0)
        before, after = self.context[:, :-1][rows], self.context[:, 1:][rows]
        return before.where(~before.isnan(), after).nan_to_num()

    def _place(self, times: Tensor) -> At:
        slots = torch.searchsorted(self.batch.times.contiguous(), times.contiguous(), right=True)
        return torch.arange(len(times), device=times.device)[:, None].expand_as(times), slots

    def _kept(self, elapsed: Tensor) -> Tensor:
        return (-elapsed.nan_to_num()[..., None, None] / self.scales).exp()
