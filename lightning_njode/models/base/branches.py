"""Forecasts that see a series as it was up to a cut, and an altered form of it from there on."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from lightning_njode.core import Batch, Forecast, just_before
from lightning_njode.numerics import forward_fill, previous

# (each series' cut [B], the times that are asked from it [B, Q]) -> their forecast
Branch = Callable[[Tensor, Tensor], Forecast]


def by_cut(
    branch: Branch, times: Tensor, cuts: Tensor, wanted: Tensor, into: Forecast | None = None
) -> Forecast:
    """Fill the `wanted` [B, Q] forecasts in, with one call of `branch` for each cut, earliest first."""
    for cut, places, real in _turns(cuts, wanted):
        part = branch(cut, times.gather(1, places).where(real, cut[:, None]))
        if into is None:
            into = part.map(lambda tensor: tensor[:, :1].repeat_interleave(times.shape[1], 1))
        at = real.nonzero(as_tuple=True)
        for name, tensor in vars(part).items():
            if isinstance(tensor, Tensor):
                getattr(into, name)[at[0], places[at]] = tensor[at]
    assert into is not None
    return into


def _turns(cuts: Tensor, wanted: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Each series' next cut [B], the places of its queries [B, most], and which of those are real.

    A series that has no more cuts repeats its last.
    """
    ordered, order = cuts.where(wanted, math.inf).sort(dim=1, stable=True)
    start, totals = order.new_zeros(len(order), 1), wanted.sum(1, keepdim=True)
    cut = cuts.amin(1, keepdim=True)
    while (left := start < totals).any():
        cut = ordered.gather(1, start.clamp(max=order.shape[1] - 1)).where(left, cut)
        end = torch.searchsorted(ordered, cut, right=True).where(left, start)
        slots = start + torch.arange(int((end - start).max()), device=start.device)
        yield cut[:, 0], order.gather(1, slots.clamp(max=order.shape[1] - 1)), slots < end
        start = end


def unmeasured_after(batch: Batch, cut: Tensor) -> Batch:
    return replace(batch, mask=batch.mask & (batch.times <= cut[:, None])[..., None])


def unchanged(batch: Batch, begun: Tensor) -> Batch:
    """Without changes of the controls or, in series that have `begun` [B], of the context."""
    control = None if batch.control is None else torch.full_like(batch.control, math.nan)
    varying = batch.context is not None and batch.context.ndim == 3
    context = batch.context.masked_fill(begun[:, None, None], math.nan) if varying else batch.context  # type: ignore[union-attr]
    return replace(batch, control=control, context=context)


def clear_of_changes(batch: Batch, times: Tensor) -> tuple[Tensor, Tensor]:
    """A control or context that changes at t must not move the forecast at t.

    Returns `times` [B, Q], moved to just before such a change, and where they could not be moved, because a
    measurement or a dose at the same time does count.
    """
    held = [column for column in (batch.control, batch.context) if column is not None and column.ndim == 3]
    if not held or not batch.times.shape[1]:
        return times, torch.zeros_like(times, dtype=torch.bool)
    signals = torch.cat(held, -1)
    unknown = torch.full_like(signals[:, 0], math.nan)
    changes = ~signals.isnan() & (
        signals != previous(forward_fill(signals, ~signals.isnan(), unknown), unknown)
    )
    counts = (
        batch.mask.any(-1)
        if batch.dose is None
        else batch.mask.any(-1) | batch.dose.nan_to_num().ne(0).any(-1)
    )
    rows = [
        torch.searchsorted(batch.times.contiguous(), times.contiguous(), right=side) for side in (False, True)
    ]

    def at_times(flags: Tensor) -> Tensor:
        passed = torch.nn.functional.pad(flags.cumsum(1), (1, 0))
        return passed.gather(1, rows[1]) > passed.gather(1, rows[0])

    changed, counted = at_times(changes.any(-1)), at_times(counts)
    return just_before(times).where(changed & ~counted, times), changed & counted
