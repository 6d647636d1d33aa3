"""A batch and its queries as one sequence of rows per series, ready for a filter to sweep."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_njode.core import Batch, InputError, Schema, Targets, all_finite, require
from lightning_njode.numerics import Schedule, forward_fill, previous

MAX_STEPS = 100_000  # per gap


def require_reachable(gap: float, step_size: float | None) -> None:
    if step_size is not None and not gap / step_size <= MAX_STEPS:
        raise InputError(
            f"A gap between rows, or up to a query, needs {gap / step_size:,.0f} steps; the limit is "
            f"{MAX_STEPS:,}. Check the times and their unit, or raise step_size (now {step_size:g})."
        )


class Position(NamedTuple):
    """Where each series stands after its latest event. NaN means that there has been none."""

    time: Tensor  # [B] float64, in the data's unit
    held: Tensor  # [B, controls + context]


@dataclass(frozen=True)
class Events:
    """The E rows that tell a model something new, in model units."""

    series: Tensor  # [E]
    gap: Tensor  # [E] float64, since the previous event
    first: Tensor  # [E] bool, no event came before
    values: Tensor  # [E, D], zero where not fed
    mask: Tensor  # [E, D]
    control: Tensor  # [E, controls], from this event on
    dose: Tensor  # [E, doses]
    context: Tensor  # [E, features]
    slots: Tensor  # [B, most events in a series] bool

    @property
    def covariates(self) -> Tensor:
        return torch.cat([self.control, self.dose, self.context], -1)

    def padded(self, flat: Tensor) -> Tensor:
        """[E, ...] to [B, most events, ...], zero after a series' last event."""
        empty = flat.new_zeros(self.slots.numel(), *flat.shape[1:])
        return empty.index_copy(0, self._places, flat).unflatten(0, self.slots.shape)

    def flat(self, padded: Tensor) -> Tensor:
        """The inverse of `padded`."""
        return _picked(padded, self._places)

    @cached_property
    def _places(self) -> Tensor:
        """Found once, because each use of a mask as an index waits for the device."""
        return _places_of(self.slots)


def _places_of(mask: Tensor) -> Tensor:
    return mask.flatten().nonzero()[:, 0]


def _picked(padded: Tensor, places: Tensor) -> Tensor:
    """Rows of [B, L, ...] by their places among all B * L, which is quicker than by two indices."""
    return padded.flatten(0, 1).index_select(0, places)


@dataclass(frozen=True)
class Timeline:
    """The N rows that are events or queries, ordered by series and then by time. Padding is gone."""

    series: Tensor  # [N]
    event: Tensor  # [N] bool
    started: Tensor  # [N] bool, an event came before
    elapsed: Tensor  # [N] float64, since that event, in model time
    values: Tensor  # [N, D]
    scored: Tensor  # [N, D] bool, the entries that a loss may use
    events: Events
    context: Tensor  # [B, features], what is known before any event
    queries: Tensor  # [B, Q], the row of each query
    end: Position

    def __len__(self) -> int:
        return len(self.context)

    def schedule(self, step_size: float | None) -> Schedule:
        if step_size is not None and len(self.elapsed):
            require_reachable(self.elapsed.max().item(), step_size)
        return Schedule.of(len(self), self.series, self.event, self.elapsed, step_size)

    def at_events(self, rows: Tensor, events: Tensor) -> Tensor:
        """`rows` [N, ...] with `events` [E, ...] put in at the events."""
        return rows.index_put((self.event,), events)

    def from_last_event(self, initial: Tensor, events: Tensor) -> Tensor:
        """For each row, `events` [E, ...] at the event before it, or else `initial` [B, ...]."""
        return torch.cat([initial, events])[self.schedule(None).anchors()[0]]

    def per_series(self, rows: Tensor) -> Tensor:
        """Sums of `rows` [N, ...] within each series, [B, ...]."""
        return rows.new_zeros(len(self), *rows.shape[1:]).index_add(0, self.series, rows)


def build_timeline(
    batch: Batch,
    schema: Schema,
    dtype: torch.dtype,
    *,
    queries: Tensor | None = None,
    withheld: Tensor | None = None,
    start: Position | None = None,
) -> Timeline:
    """Scale `batch` and merge in `queries` [B, Q] or else its targets, which are scored but not fed.

    The observations of the `withheld` [B, L] rows are treated like targets, and their context waits for the
    next observation that is fed in. `start` continues an earlier timeline.
    """
    check_times(batch.times, queries)
    scaled = schema.scale(batch if withheld is None else _delay_context(batch, withheld), dtype)
    if batch.known is not None:  # a filter models what is left without the known variables' effect
        scaled.values = scaled.values - (schema.lift(batch.known) * batch.mask).to(dtype)
    rows = _rows(scaled, schema, withheld)
    length = batch.times.shape[1]
    if queries is not None:
        blank = batch.mask.new_zeros(*queries.shape, len(schema.channels))
        rows = _merge(rows, _target_rows(Targets(queries, blank.to(batch.values), blank), schema, rows), True)
    elif batch.targets is not None:
        rows = _merge(rows, _target_rows(batch.targets, schema, rows), False)
    require(
        all_finite(rows.values),
        "Batch.values holds NaN, infinity or, in a log channel, a value that is not positive, where the "
        "mask is true. Mask those entries.",
    )

    static = rows.values.new_zeros(len(batch), len(schema.context))
    if scaled.context is not None and scaled.context.ndim == 2:
        static = scaled.context.nan_to_num()
    if start is None:
        unknown = rows.held.new_full((len(batch), rows.held.shape[-1]), math.nan)
        start = Position(rows.times.new_full((len(batch),), math.nan), unknown)
    held, event = rows.held, rows.observed.any(-1)
    if held.shape[-1]:
        held = forward_fill(rows.held, ~rows.held.isnan(), start.held)
        event = event | (~rows.held.isnan() & (rows.held != previous(held, start.held))).any(-1)
    if rows.dose.shape[-1]:
        event = event | rows.dose.ne(0).any(-1)
    latest = forward_fill(rows.times, event, start.time)
    elapsed = (rows.times - previous(latest, start.time)) / schema.time_unit
    started, elapsed = ~elapsed.isnan(), elapsed.nan_to_num()

    kept = event | rows.scored.any(-1) | rows.is_query
    at, on = _places_of(kept), _places_of(event)
    width = max(kept.shape[1], 1)
    control, context = _picked(held, on).split([len(schema.controls), len(schema.context)], -1)
    counts, series = event.sum(1), on // width
    events = Events(
        series=series,
        gap=_picked(elapsed, on),
        first=~_picked(started, on),
        values=_picked(rows.values * rows.observed, on),
        mask=_picked(rows.observed, on),
        control=control.nan_to_num(),
        dose=_picked(rows.dose, on),
        context=torch.where(context.isnan(), static[series], context),
        slots=torch.arange(max(int(counts.max()), 1), device=counts.device) < counts[:, None],
    )
    end = start
    if latest.shape[1]:  # context that was given for the whole series is what a later change replaces
        given = torch.cat(
            [held[:, -1, : len(schema.controls)], static.where(~latest[:, -1:].isnan(), math.nan)], -1
        )
        end = Position(latest[:, -1], given.where(held[:, -1].isnan(), held[:, -1]))
    row_of = (kept.flatten().cumsum(0) - 1).view_as(kept)
    return Timeline(
        series=at // width,
        event=_picked(event, at),
        started=_picked(started, at),
        elapsed=_picked(elapsed, at),
        values=_picked(rows.values, at),
        scored=_picked(rows.scored, at),
        events=events,
        context=static,
        queries=row_of.gather(1, rows.source.argsort(1)[:, length:]),
        end=end,
    )


class _Rows(NamedTuple):
    """Padded rows, [B, L, ...]."""

    times: Tensor
    values: Tensor
    observed: Tensor  # the entries that are fed in
    scored: Tensor
    held: Tensor  # controls, then time-varying context; NaN where unchanged
    dose: Tensor
    is_query: Tensor
    source: Tensor  # each row's position before merging


def check_times(times: Tensor, queries: Tensor | None) -> None:
    require(len(times), "The batch holds no series.")
    require(
        all_finite(times) and (times.shape[1] < 2 or times.diff(dim=1).min().item() >= 0),
        "Batch.times must be finite and non-decreasing. Sort each series, and pad by repeating its last time.",
    )
    if queries is not None:
        require(
            queries.dtype == torch.float64 and queries.ndim == 2 and len(queries) == len(times),
            f"Query times must be float64 [{len(times)}, Q]; got {queries.dtype} {list(queries.shape)}.",
        )
        require(all_finite(queries), "Query times must be finite.")


def _delay_context(batch: Batch, withheld: Tensor) -> Batch:
    """Context is measured, not planned: a weight that is taken at a withheld visit would give that visit away."""
    if batch.context is None or batch.context.ndim == 2:
        return batch
    measured = batch.mask.any(-1)
    hidden = withheld | forward_fill(withheld, measured, torch.zeros_like(withheld[:, 0]))
    latest = forward_fill(batch.context, ~batch.context.isnan(), batch.context[:, 0])
    return replace(batch, context=latest.where(measured[..., None], batch.context)).without_context(hidden)


def _rows(batch: Batch, schema: Schema, withheld: Tensor | None) -> _Rows:
    """`batch` is already in model units."""
    fed = batch.mask & schema.per_channel("fed", batch.mask)
    none = batch.values[..., :0]
    context = batch.context
    if context is None or context.ndim == 2:
        context = none.new_full((*batch.times.shape, len(schema.context)), math.nan)
    scored = batch.mask & schema.per_channel("scored", batch.mask)
    if batch.scored_after is not None:
        scored = scored & (batch.times > batch.scored_after[:, None])[..., None]
    return _Rows(
        times=batch.times,
        values=batch.values,
        observed=fed if withheld is None else fed & ~withheld[..., None],
        scored=scored,
        held=torch.cat([none if batch.control is None else batch.control, context], -1),
        dose=none if batch.dose is None else batch.dose.nan_to_num(),
        is_query=torch.zeros_like(batch.times, dtype=torch.bool),
        source=torch.arange(batch.times.shape[1], device=fed.device).expand_as(batch.times),
    )


def _target_rows(targets: Targets, schema: Schema, like: _Rows) -> _Rows:
    channels_only = replace(schema, controls=(), doses=(), context=(), known=())
    scaled = channels_only.scale(
        Batch(targets.times, targets.values, targets.mask, censored=targets.censored), like.values.dtype
    )
    rows = _rows(scaled, channels_only, None)
    shape = targets.times.shape
    return rows._replace(
        observed=torch.zeros_like(rows.observed),
        held=like.held.new_full((*shape, like.held.shape[-1]), math.nan),
        dose=like.dose.new_zeros(*shape, like.dose.shape[-1]),
        source=rows.source + like.times.shape[1],
    )


def _merge(rows: _Rows, extra: _Rows, is_query: bool) -> _Rows:
    """Sort by time. The sort is stable, so a query follows an observation with the same time."""
    extra = extra._replace(is_query=extra.is_query | is_query)
    joined = [torch.cat(pair, 1) for pair in zip(rows, extra, strict=True)]
    order = joined[0].argsort(dim=1, stable=True)
    series = torch.arange(len(order), device=order.device)[:, None]
    return _Rows(*(part[series, order] for part in joined))
