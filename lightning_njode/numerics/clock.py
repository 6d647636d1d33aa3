"""Stepping through irregular rows with a clock per series.

A row is an event, at which the state jumps, or a query. From each event the state takes whole steps
of `step_size`, then one shorter step to reach a row. That last step is a branch for a query, so no
query changes the trajectory and no prediction depends on when the next event comes.

A state has two parts: `moving` changes with each step and `held` only at events.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

_SLACK = 1e-6  # in steps: 0.1 + 0.2 is three steps of 0.1, not three and a sliver
_LONGEST_BEAT = 8


class State(NamedTuple):
    moving: Tensor  # [N, S]
    held: Tensor  # [N, K]

    def take(self, index: Tensor) -> "State":
        return State(self.moving[index], self.held[index])


# (state, time since the event [N, 1], step [N, 1]) -> the moving part after the step
Step = Callable[[State, Tensor, Tensor], Tensor]
# (state on arrival, the events' inputs) -> the state after the events
Jump = Callable[[State, Tensor], State]
# (time since the event [..., 1], step [..., 1]) -> what a `Step` gets in place of that time
Timing = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Schedule:
    """The steps to each of N rows, which are ordered by series and then by time."""

    size: int  # B, the number of series
    series: Tensor  # [N]
    event: Tensor  # [N] bool
    whole: Tensor  # [N] int64, whole steps since the previous event
    rest: Tensor  # [N] float64, the shorter step after them, or zero
    step_size: float

    @classmethod
    def of(
        cls, size: int, series: Tensor, event: Tensor, elapsed: Tensor, step_size: float | None
    ) -> "Schedule":
        """With `step_size=None` each gap is one step."""
        if step_size is None:
            return cls(size, series, event, torch.zeros_like(series), elapsed, 0.0)
        whole = (elapsed / step_size + _SLACK).floor()
        rest = elapsed - whole * step_size
        return cls(size, series, event, whole.long(), rest * (rest > _SLACK * step_size), step_size)

    def anchors(self) -> tuple[Tensor, Tensor]:
        """The state that each row starts from [N], and each series' last [B].

        They index the B initial states followed by the states after each event.
        """
        counts = self.series.new_zeros(self.size).index_add(0, self.series, self.event.long())
        ends = counts.cumsum(0)
        passed = self.event.cumsum(0) - self.event.long()
        rows = torch.where(passed > (ends - counts)[self.series], self.size + passed - 1, self.series)
        own = torch.arange(self.size, device=ends.device)
        return rows, torch.where(counts > 0, self.size + ends - 1, own)


class Trajectory(NamedTuple):
    before: State  # [N], on arrival at each row
    after: State  # [E], after each event
    final: State  # [B], after each series' last event


def run_in_turn(
    schedule: Schedule,
    initial: State,
    step: Step,
    jump: Jump,
    inputs: Tensor,
    jump_cost: float = 0.0,
    timing: Timing = lambda elapsed, dt: elapsed,
) -> Trajectory:
    """At tick k every series takes its own k-th step, and those that arrive jump on `inputs` [E, I].

    If a call of `jump` costs `jump_cost` calls of `step`, series wait for each other where that saves work.
    They wait in steps of length zero, which must then change nothing. `timing` serves all ticks at once.
    """
    series, event, whole = schedule.series, schedule.event, schedule.whole
    events = event.nonzero()[:, 0]
    steps = (whole + (schedule.rest > 0)).clamp(min=1) * event
    ticks = _rounded_up(steps, _beat(schedule, steps, len(events), jump_cost)) if jump_cost else steps
    totals = series.new_zeros(schedule.size).index_add(0, series, ticks)
    start = ticks.cumsum(0) - ticks - (totals.cumsum(0) - totals)[series]  # when a row's gap opens
    end = start + torch.where(event, ticks, whole)
    arrival, arriving = end[events] - 1, series[events]
    elapsed, dt = _tick_tables(schedule, events, (start + steps)[events], end, initial.moving.dtype)

    order = arrival.argsort(stable=True)
    # For each tick: how many series arrive, and whether any row needs the state after it.
    ones = torch.ones_like(end)
    arrivals = end.new_zeros(len(dt)).index_add(0, arrival, ones[events])
    ending = end.new_zeros(len(dt) + 1).index_add(0, end, ones)[1:].clamp(max=1)
    counts, wanted = torch.stack([arrivals, ending]).tolist()
    state, visited, jumped = initial, [initial.moving], [initial]
    per_tick = timing(elapsed, dt), dt, wanted, arriving[order].split(counts), inputs[order].split(counts)
    for since, length, is_wanted, rows, given in zip(*per_tick, strict=False):
        state = State(step(state, since, length), state.held)
        if is_wanted:
            visited.append(state.moving)
        if len(rows):
            jumped.append(jump(State(*(part.index_select(0, rows) for part in state)), given))
            state = State(*(old.index_copy(0, rows, new) for old, new in zip(state, jumped[-1], strict=True)))

    by_row = torch.cat([torch.arange(schedule.size, device=order.device), schedule.size + order.argsort()])
    origins = State(*map(torch.cat, zip(*jumped, strict=True))).take(by_row)
    anchor, last = schedule.anchors()
    origin = origins.take(anchor)
    visit = torch.nn.functional.pad(ending.cumsum(0), (1, 0))[end]
    moving = torch.where((end > start)[:, None], torch.stack(visited)[visit, series], origin.moving)
    before = _branch(
        schedule, State(moving, origin.held), lambda at, since, dt: step(at, timing(since, dt), dt), ~event
    )
    return Trajectory(before, State(*(part[schedule.size :] for part in origins)), origins.take(last))


def run_side_by_side(schedule: Schedule, initial: State, step: Step, after: State) -> Trajectory:
    """When the states `after` [E] each event do not depend on the past, run all gaps at once."""
    origins = State(*map(torch.cat, zip(initial, after, strict=True)))
    anchor, last = schedule.anchors()
    needed = anchor.new_zeros(len(origins.moving)).scatter_reduce(0, anchor, schedule.whole, "amax")
    order = needed.argsort(descending=True, stable=True)  # longest first, so the active gaps are a prefix
    active = needed.bincount(minlength=1).flip(0).cumsum(0).flip(0)
    state = origins.take(order)
    visited = [state.moving]
    for tick, count in enumerate(active[1:].tolist()):
        state = State(visited[-1][:count], state.held[:count])
        dt = state.moving.new_full((count, 1), schedule.step_size)
        visited.append(step(state, tick * dt, dt))
    moving = torch.cat(visited)[(active.cumsum(0) - active)[schedule.whole] + order.argsort()[anchor]]
    before = _branch(schedule, State(moving, origins.held[anchor]), step, torch.ones_like(schedule.event))
    return Trajectory(before, after, origins.take(last))


def _beat(schedule: Schedule, steps: Tensor, events: int, jump_cost: float) -> Tensor:
    """The cheapest spacing of the ticks at which series may jump."""
    beats = torch.arange(1, _LONGEST_BEAT + 1, device=steps.device)
    padded = _rounded_up(steps[:, None], beats)
    ticks = steps.new_zeros(schedule.size, len(beats)).index_add(0, schedule.series, padded).amax(0)
    return (ticks + jump_cost * (ticks // beats).clamp(max=events)).argmin() + 1


def _rounded_up(steps: Tensor, beat: Tensor) -> Tensor:
    return steps + -steps % beat


def _tick_tables(
    schedule: Schedule, events: Tensor, reached: Tensor, end: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The time since the last event, and the step, of each series at each tick: [T, B, 1] each.

    The rows `events` are `reached` after so many ticks, and each row is left after `end` [N].
    """
    lengths = end.new_zeros(schedule.size).scatter_reduce(0, schedule.series, end, "amax")
    tick, arriving = torch.arange(int(lengths.max()), device=end.device)[:, None], schedule.series[events]

    def latest(ticks: Tensor) -> Tensor:
        marks = end.new_zeros(len(tick) + 1, schedule.size).index_put_((ticks, arriving), ticks)
        return marks[:-1].cummax(0).values

    opened = latest(end[events])
    elapsed = (tick - opened).double() * schedule.step_size
    dt = ((tick < lengths) & (latest(reached) <= opened)).double() * schedule.step_size
    last_step = torch.where(
        schedule.rest > 0, schedule.rest, (schedule.whole > 0).double() * schedule.step_size
    )
    dt[reached - 1, arriving] = last_step[events]
    return elapsed.to(dtype)[..., None], dt.to(dtype)[..., None]


def _branch(schedule: Schedule, state: State, step: Step, wanted: Tensor) -> State:
    """Take the shorter last step for the `wanted` rows that have one."""
    rows = (wanted & (schedule.rest > 0)).nonzero()[:, 0]
    if not len(rows):
        return state
    elapsed = schedule.whole[rows, None].double() * schedule.step_size
    moved = step(state.take(rows), elapsed.to(state.moving), schedule.rest[rows, None].to(state.moving))
    return State(state.moving.index_copy(0, rows, moved), state.held)
