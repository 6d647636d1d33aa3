"""ODE-RNN (Rubanova, Chen and Duvenaud, 2019)."""

from typing import Any

import torch
from torch import Tensor, nn

from lightning_njode.core import Schema, require_choice, require_positive
from lightning_njode.models.base import MLP, Memory, Sweep, Timeline, check_layout, in_loop
from lightning_njode.models.baselines.comparator import Comparator, everything_in
from lightning_njode.numerics import STAGES, Solver, State, Trajectory, ode_step, run_in_turn


class Flow(nn.Module):
    """A neural ODE that does not know the time. What is held is the covariates' share of its first layer."""

    def __init__(self, size: int, covariates: int, width: int, depth: int, solver: Solver) -> None:
        super().__init__()
        self.field, self.solver = MLP(size, size, width, depth, "tanh", known=covariates, gain=0.3), solver

    def forward(self, state: State, elapsed: Tensor, dt: Tensor) -> Tensor:
        return ode_step(lambda x, _: self.field(x, state.held), state.moving, elapsed, dt, self.solver)


class Recurrence(nn.Module):
    def __init__(self, schema: Schema, hidden: int, width: int, depth: int, solver: Solver) -> None:
        super().__init__()
        self.flow = Flow(hidden, schema.covariate_size, width, depth, solver)
        self.gru = nn.GRUCell(2 * len(schema.channels) + schema.covariate_size, hidden)
        # The update gates start nearly shut, so that a value outlasts the many rows that do not measure it.
        self.gru.bias_hh.data[hidden : 2 * hidden] = torch.linspace(0, 4, hidden)

    def forward(self, timeline: Timeline, step_size: float | None, initial: State | None) -> Trajectory:
        events, field = timeline.events, self.flow.field
        if initial is None:
            sizes = self.gru.hidden_size, field.drive_size
            initial = State(*(events.values.new_zeros(len(timeline), size) for size in sizes))
        inputs = torch.cat([everything_in(events), field.prepare(events.covariates)], -1)
        with in_loop(self, inputs.device):
            return run_in_turn(timeline.schedule(step_size), initial, self.flow, self.jump, inputs, 1.0)

    def jump(self, state: State, given: Tensor) -> State:
        seen, drive = given.tensor_split([self.gru.input_size], -1)
        return State(self.gru(seen, state.moving), drive)


class ODERNN(Comparator):
    """A hidden state that follows a neural ODE between observations, and that a GRU updates. It has no variance.

    Args:
        hidden_size: The size of the hidden state.
        width: Units in each hidden layer of the field and the readout.
        depth: Hidden layers in the field.
        solver: The ODE solver.
        step_size: The solver's step, in the model's time unit.
    """

    def __init__(
        self,
        *,
        hidden_size: int = 32,
        width: int = 50,
        depth: int = 1,
        solver: Solver = "euler",
        step_size: float = 0.05,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        check_layout(width, depth, "tanh")
        require_choice("solver", solver, STAGES)
        require_positive(hidden_size=hidden_size, step_size=step_size)
        self.hidden_size, self.width, self.depth = hidden_size, width, depth
        self.solver, self.step_size = solver, step_size

    def build(self, schema: Schema) -> None:
        self.recurrence = Recurrence(schema, self.hidden_size, self.width, self.depth, self.solver)
        self.readout = self.make_readout(len(schema.channels))

    def make_readout(self, channels: int) -> MLP:
        return MLP(self.hidden_size, channels, self.width, 1, "tanh")

    def sweep(self, timeline: Timeline, memory: Memory | None = None) -> Sweep:
        path = self.recurrence(timeline, self.step_size, memory["state"] if memory else None)
        return Sweep(self.readout(path.before.moving), None, {"state": path.final})
