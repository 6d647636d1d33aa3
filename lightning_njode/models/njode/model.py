"""NJ-ODE (Herrera, Krach and Teichmann, 2021) and PD-NJ-ODE (Krach, Nübel and Teichmann, 2022)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor, nn

from lightning_njode.core import Batch, Schema, require, require_choice, require_positive
from lightning_njode.models.base import (
    Activation,
    Filter,
    Memory,
    Sweep,
    Timeline,
)
from lightning_njode.models.njode import fast
from lightning_njode.models.njode.cell import Arrivals, Outputs
from lightning_njode.models.njode.cell_maker import CellMaker
from lightning_njode.models.njode.features import Features, Known
from lightning_njode.models.njode.objective import Loss
from lightning_njode.models.njode.options import Architecture, Inputs, Objective, Signature
from lightning_njode.numerics import Schedule, Solver, State, distributions

_SMALLEST_STD = 1e-4


class NJODE(CellMaker, Filter):
    """A hidden state that follows a neural ODE between observations and jumps at each one.

    With the defaults it is the published model.

    Args:
        hidden_size: The size of the hidden state. By default 10, or twice the channels if there are more.
        width: Units in each hidden layer of the field, jump and readout networks.
        depth: Hidden layers in each network.
        activation: The networks' nonlinearity.
        dropout: The dropout rate after each hidden layer.
        solver: The ODE solver.
        step_size: The solver's step, in the model's time unit.
        masked: Give the mask to the jump network. By default, when the data is partly observed.
        variance: True adds a positive output that is fitted to the squared error. `moments` forecasts
            each channel's square too, and subtracts the squared mean. `flexible` adds quantiles to what True
            does, for values that are skewed, have heavy tails or have several modes.
        recurrent: Give the hidden state to the jump network.
        inputs: What else the networks are given.
        architecture: Residual links, bounds and the readout's depth.
        objective: The loss.
        network: Makes your own networks, as `network(role, inputs, outputs)` for the roles `field`,
            `jump` and `readout`. A checkpoint cannot hold it, so pass it again when loading.
        fast: Use the compiled CPU kernel wherever it computes the same as torch.

    Examples:
        >>> import pandas as pd
        >>> from lightning_njode import NJODE, forecast
        >>> history = pd.DataFrame({"id": "a", "time": [0.0, 0.4], "x0": [1.0, 2.0]})
        >>> forecast(NJODE(input_size=1, fast=False), history, horizon=0.5)["time"].tolist()  # not yet trained
        [0.9]
    """

    signature_level = 0
    signature = Signature()

    def __init__(
        self,
        *,
        hidden_size: int | None = None,
        width: int = 50,
        depth: int = 2,
        activation: Activation = "tanh",
        dropout: float = 0.0,
        solver: Solver = "euler",
        step_size: float = 0.01,
        masked: bool | None = None,
        variance: bool | Literal["moments", "flexible"] = False,
        recurrent: bool = False,
        inputs: Inputs = Inputs(),
        architecture: Architecture = Architecture(),
        objective: Objective = Objective(),
        network: Callable[[str, int, int], nn.Module] | None = None,
        fast: bool = True,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        require_positive(step_size=step_size)
        require_choice("variance", variance, (False, True, "moments", "flexible"))
        self.hidden_size, self.width, self.depth = hidden_size, width, depth
        self.activation, self.dropout, self.solver, self.step_size = activation, dropout, solver, step_size
        self.masked, self.variance, self.recurrent = masked, variance, recurrent
        self.inputs, self.architecture, self.objective = inputs, architecture, objective
        self.network, self.fast = network, fast
        self._check_cell_options()

    def build(self, schema: Schema) -> None:
        wiring = self._wiring(len(self._modelled.channels))
        # With `input_size` the layers exist before the data does, so the choice must not depend on it.
        partial = schema.partial if self.input_size is None else self.input_size > 1
        masked = partial if self.masked is None else self.masked
        self.features = Features(self.inputs, self.signature, self.signature_level, masked, self._modelled)
        per_channel = {True: 2, "flexible": 2 + len(distributions.LEVELS)}.get(self.variance, 1)
        self.cell = self.make_cell(wiring, outputs=wiring.channels * per_channel)

    def check_data(self, schema: Schema) -> None:
        super().check_data(schema)
        require(
            self.masked is not False or not schema.partial,
            "The data is partly observed, but model.masked is false. Set it to true, or leave it out.",
        )

    def loss(self, batch: Batch) -> Tensor:
        timeline = self.training_timeline(batch)
        return self.loss_from(timeline, self.run(timeline)[0])

    def loss_from(self, timeline: Timeline, outputs: Outputs) -> Tensor:
        loss, channels = Loss(self.objective, timeline, self._modelled), timeline.values.shape[-1]
        before, after = outputs.before, timeline.at_events(outputs.before, outputs.after)
        means = before[:, :channels], after[:, :channels]
        if self.variance in (False, "moments"):
            return loss.of_mean(*means)
        stds = (_std(side[:, channels : 2 * channels]) for side in (before, after))
        spread = loss.of_deviation(*means, *stds)
        if self.variance == "flexible":
            spread = spread + loss.of_quantiles(means[0], _error_quantiles(before, channels))
        return loss.of_mean(*means) + self.objective.variance_weight * spread

    def loss_of(self, batch: Batch, before: Tensor, after: Tensor) -> Tensor | None:
        if self.variance or batch.targets is not None:
            return None
        timeline, *given = (
            self.timeline(replace(batch, values=values)) for values in (batch.values, before, after)
        )
        return Loss(self.objective, timeline, self.schema).of_mean(*(side.values for side in given))

    def sweep(self, timeline: Timeline, memory: Memory | None = None) -> Sweep:
        outputs, known = self.run(timeline, memory)
        started = timeline.started[:, None]
        mean, extra = outputs.before.tensor_split([len(self.schema.channels)], -1)
        variance, knots = None, None
        if self.variance == "flexible":
            knots = _error_quantiles(outputs.before, mean.shape[-1])
            knots = knots.where(
                started[..., None], distributions.quantiles_from_slopes(torch.zeros_like(knots[:1, :1]))
            )
            variance = distributions.moments(knots)[1]
        elif self.variance:  # before any event, forecast the training data's mean and variance
            variance = (
                _std(extra) ** 2 if self.variance is True else (extra - mean**2).clamp(min=_SMALLEST_STD**2)
            )
            variance = torch.where(started, variance, 1)
        return Sweep(mean * started, variance, {"state": outputs.final, "summaries": known.carried}, knots)

    def encode(self, batch: Batch) -> Tensor:
        timeline = self.timeline(batch, queries=batch.times)
        path = self.cell.trajectory(timeline.schedule(self.step_size), self.arrivals(timeline)[0])
        return path.before.moving[timeline.queries]

    def run(self, timeline: Timeline, memory: Memory | None = None) -> tuple[Outputs, Known]:
        """The recurrence itself."""
        arrivals, known = self.arrivals(timeline, memory)
        return self.integrate(
            timeline.schedule(self.step_size), arrivals, memory["state"] if memory else None
        ), known

    def arrivals(self, timeline: Timeline, memory: Memory | None = None) -> tuple[Arrivals, Known]:
        events, values, cell = timeline.events, self._fed_values(timeline), self.cell
        known = self.features(events, values, memory["summaries"] if memory else None, self.fast)
        missing = (~events.mask & ~events.first[:, None]).to(values)
        return Arrivals(
            values, missing, cell.jump.prepare(*known.jump), cell.field.prepare(*known.field)
        ), known

    def _fed_values(self, timeline: Timeline) -> Tensor:
        values, clip = timeline.events.values, self.inputs.clip
        return values if clip is None else values.clamp(-clip, clip)

    def integrate(self, schedule: Schedule, arrivals: Arrivals, initial: State | None = None) -> Outputs:
        """By the fast path where it applies."""
        if self.fast and initial is None and fast.applies(self.cell, arrivals):
            return fast.run(self.cell, schedule, arrivals)
        return self.cell(schedule, arrivals, initial)

    @property
    def _has_kernel(self) -> bool:
        return self.fast and self.network is None

    @property
    def _modelled(self) -> Schema:
        """The schema with, for the route by moments, each channel's square as a further channel."""
        channels = self.schema.channels
        return replace(self.schema, channels=channels * 2) if self.variance == "moments" else self.schema

    def timeline(self, batch: Batch, **options: Any) -> Timeline:
        timeline = super().timeline(batch, **options)
        if self.variance != "moments":
            return timeline
        events = timeline.events
        events = replace(events, values=_and_square(events.values), mask=events.mask.repeat(1, 2))
        scored = timeline.scored.repeat(1, 2)
        return replace(timeline, values=_and_square(timeline.values), scored=scored, events=events)


class PDNJODE(NJODE):
    """NJ-ODE that also sees the signature of the path so far and, by default, its own hidden state.

    Args:
        signature_level: The level at which the signature is cut off. Zero leaves it out.
        signature: How the signature is computed.
        recurrent: Give the hidden state to the jump network.
        objective: The loss.

    Examples:
        >>> import pandas as pd
        >>> from lightning_njode import PDNJODE, forecast
        >>> history = pd.DataFrame({"id": "a", "time": [0.0, 0.4], "x0": [1.0, 2.0]})
        >>> forecast(PDNJODE(input_size=1, fast=False), history, horizon=0.5)["time"].tolist()  # not yet trained
        [0.9]
    """

    def __init__(
        self,
        *,
        signature_level: int = 2,
        signature: Signature = Signature(),
        recurrent: bool = True,
        objective: Objective = Objective(form="equivalent"),
        **options: Any,
    ) -> None:
        super().__init__(recurrent=recurrent, objective=objective, **options)
        require(signature_level >= 0, f"signature_level must not be negative; got {signature_level}.")
        self.signature_level, self.signature = signature_level, signature


def _std(raw: Tensor) -> Tensor:
    return nn.functional.softplus(raw) + _SMALLEST_STD


def _error_quantiles(outputs: Tensor, channels: int) -> Tensor:
    """[N, D, levels]. The outputs are the means, the deviations and then each channel's bends."""
    _, std, bends = outputs.tensor_split([channels, 2 * channels], -1)
    return _std(std).detach()[..., None] * distributions.quantiles_from_slopes(
        bends.unflatten(-1, (channels, -1))
    )


def _and_square(x: Tensor) -> Tensor:
    return torch.cat([x, x**2], -1)
