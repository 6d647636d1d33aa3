"""The NJ-ODE recurrence in torch. This is the definition; `fast` computes the same on a CPU."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_njode.models.base import MLP, Concatenating, in_loop
from lightning_njode.numerics import (
    STAGES,
    Schedule,
    Solver,
    State,
    Trajectory,
    ode_step,
    run_in_turn,
    run_side_by_side,
)


@dataclass(frozen=True)
class Wiring:
    """NJ-ODE's options, resolved for one data set."""

    channels: int
    hidden_size: int
    solver: Solver
    recurrent: bool
    squash: bool
    squash_jump: bool
    impute: bool
    feed_output: bool
    jump_residual: bool
    readout_residual: bool
    decays: tuple[float, ...]
    bound: float | None


class Arrivals(NamedTuple):
    """What the E events bring."""

    values: Tensor  # [E, D], zero where unobserved
    missing: Tensor  # [E, D], one where a prediction should stand in
    jump_drive: Tensor
    field_drive: Tensor


class Outputs(NamedTuple):
    before: Tensor  # [N, outputs], on arrival at each row
    after: Tensor  # [E, outputs], after each event
    final: State  # [B]; `moving` is the hidden state


class Cell(nn.Module):
    """The hidden state moves; the last observation and the field's drive are held.

    Args:
        wiring: The sizes, and what each network is given.
        field: The network that gives the hidden state's rate of change between events.
        jump: The network that gives the hidden state after an event.
        readout: The network from the hidden state to the outputs.
    """

    def __init__(
        self,
        wiring: Wiring,
        field: MLP | Concatenating,
        jump: MLP | Concatenating,
        readout: MLP | Concatenating,
    ) -> None:
        super().__init__()
        self.wiring, self.field, self.jump, self.readout = wiring, field, jump, readout

    def forward(self, schedule: Schedule, arrivals: Arrivals, initial: State | None = None) -> Outputs:
        path = self.trajectory(schedule, arrivals, initial)
        return Outputs(self.read(path.before.moving), self.read(path.after.moving), path.final)

    def trajectory(self, schedule: Schedule, arrivals: Arrivals, initial: State | None = None) -> Trajectory:
        """The states, before they are read out."""
        wiring = self.wiring
        held_size = wiring.channels + self.field.drive_size
        sizes = (wiring.hidden_size, held_size)
        if initial is None:
            initial = State(*(arrivals.values.new_zeros(schedule.size, size) for size in sizes))
        imputing = wiring.impute and bool(arrivals.missing.any())
        with in_loop(self, arrivals.values.device):
            if wiring.recurrent or imputing:
                return self._in_turn(schedule, arrivals, initial, imputing)
            return run_side_by_side(schedule, initial, self.step, self.arrive(None, arrivals))

    def _in_turn(self, schedule: Schedule, arrivals: Arrivals, initial: State, imputing: bool) -> Trajectory:
        """Takes short cuts, unless a subclass's own `step` or `arrive` might notice."""
        stock = all(
            getattr(getattr(self, name), "__func__", None) is vars(Cell)[name] for name in ("step", "arrive")
        )
        widths, inputs = [part.shape[-1] for part in arrivals], torch.cat(arrivals, -1)
        arrive = self._jump if stock and not imputing else self.arrive

        def jump(state: State, given: Tensor) -> State:
            return arrive(state.moving, Arrivals(*given.split(widths, -1)))

        if not stock:
            return run_in_turn(schedule, initial, self.step, jump, inputs)
        networks = 1 + imputing + self.wiring.feed_output  # in a jump; a step has one for each stage
        jump_cost = networks / len(STAGES[self.wiring.solver])
        return run_in_turn(schedule, initial, self._step, jump, inputs, jump_cost, self._clocks)

    def step(self, state: State, elapsed: Tensor, dt: Tensor) -> Tensor:
        return self._step(state, self._clocks(elapsed, dt), dt)

    def _clocks(self, elapsed: Tensor, dt: Tensor) -> Tensor:
        """What the field is told of the time, for one of the solver's stages after another."""
        times = [elapsed + reach * dt if reach else elapsed for reach, _ in STAGES[self.wiring.solver]]
        decays = self.wiring.decays
        return torch.cat(
            [part for time in times for part in (time, *((time / -s).exp() for s in decays))], -1
        )

    def _step(self, state: State, clocks: Tensor, dt: Tensor) -> Tensor:
        wiring, stages = self.wiring, len(STAGES[self.wiring.solver])
        last, drive = state.held.split([wiring.channels, state.held.shape[-1] - wiring.channels], -1)
        clock = iter(clocks.chunk(stages, -1) if stages > 1 else [clocks])

        def field(hidden: Tensor, _: Tensor) -> Tensor:
            seen = _squash(torch.cat([last, hidden], -1), wiring.squash)
            return self._bounded(self.field(torch.cat([seen, next(clock)], -1), drive))

        return ode_step(field, state.moving, dt, dt, wiring.solver)  # the field ignores the solver's time

    def arrive(self, hidden: Tensor | None, arrivals: Arrivals) -> State:
        """Jump. `hidden` is None where neither recurrence nor imputation needs it."""
        if self.wiring.impute and hidden is not None:
            predicted = self.read(hidden)[:, : self.wiring.channels]
            arrivals = arrivals._replace(values=arrivals.values + arrivals.missing * predicted)
        return self._jump(hidden, arrivals)

    def _jump(self, hidden: Tensor | None, arrivals: Arrivals) -> State:
        wiring, x = self.wiring, arrivals.values
        seen = torch.cat([x, hidden], -1) if wiring.recurrent and hidden is not None else x
        hidden = self._bounded(self.jump(_squash(seen, wiring.squash_jump), arrivals.jump_drive))
        if wiring.jump_residual:
            hidden = hidden + nn.functional.pad(x, (0, wiring.hidden_size - wiring.channels))
        last = self.read(hidden)[:, : wiring.channels] if wiring.feed_output else x
        return State(hidden, torch.cat([last, arrivals.field_drive], -1))

    def read(self, hidden: Tensor) -> Tensor:
        wiring = self.wiring
        output = self.readout(_squash(hidden, wiring.squash))
        if not wiring.readout_residual:
            return output
        return output + nn.functional.pad(
            hidden[:, : wiring.channels], (0, output.shape[-1] - wiring.channels)
        )

    def _bounded(self, x: Tensor) -> Tensor:
        bound = self.wiring.bound
        return x if bound is None else x * (bound / x.norm(dim=-1, keepdim=True).clamp(min=bound))


def _squash(x: Tensor, wanted: bool) -> Tensor:
    return x.tanh() if wanted else x
