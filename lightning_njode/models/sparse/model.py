"""PD-NJ-ODE that branches from many origins, and ends in a head for each channel."""

from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from lightning_njode.core import Batch, Schema, require, require_choice, require_positive
from lightning_njode.models.base import Memory, Sweep, Timeline, require_reachable, shares
from lightning_njode.models.njode.cell import Arrivals, Cell, Wiring
from lightning_njode.models.njode.model import PDNJODE
from lightning_njode.models.njode.objective import QUANTILE_WEIGHT
from lightning_njode.models.njode.options import Architecture, Inputs
from lightning_njode.models.sparse.head import Head
from lightning_njode.models.sparse.origins import Origins, last_events
from lightning_njode.numerics import Schedule, laws

_INPUTS = Inputs(squash=False, channel_times=True, averages=(2, 5, 30), volatility=True, clip=10)
_ARCHITECTURE = Architecture(jump_residual=False, readout_residual=False, readout_depth=0)
_MOMENT = 0.01  # in model time; added to a value's age under the logarithm


class SparsePDNJODE(PDNJODE):
    """For many series of many channels, of which a row measures few, as in hospital records.

    The signature and running summaries take the place of a recurrent state, so a forecast can branch from any event.
    A head for each channel turns the ODE's state into a change, and into coefficients on that channel's last value
    and averages. Errors are squared and weighed as the data set's score weighs them.

    Args:
        origins: Where training forecasts from.
        head_inputs: How many numbers the readout gives the heads.
        head_width: Units in each head's hidden layer.
        variance: True forecasts a normal distribution, `flexible` one of any shape, and False only a mean.
        inputs: What the networks are given. It must include `channel_times` and `averages`.
        architecture: Residual links, bounds and the readout's depth.
        step_size: The solver's step, in the model's time unit.
    """

    def __init__(
        self,
        *,
        origins: Origins = Origins(),
        head_inputs: int = 32,
        head_width: int = 32,
        variance: bool | Literal["flexible"] = "flexible",
        inputs: Inputs = _INPUTS,
        architecture: Architecture = _ARCHITECTURE,
        step_size: float = 0.25,
        **options: Any,
    ) -> None:
        super().__init__(
            variance=variance, inputs=inputs, architecture=architecture, step_size=step_size, **options
        )
        require_choice("variance", variance, (False, True, "flexible"))
        require_positive(head_inputs=head_inputs, head_width=head_width)
        require(
            inputs.channel_times and inputs.averages,
            "SparsePDNJODE needs inputs.channel_times and inputs.averages, such as [2, 5, 30].",
        )
        self.origins, self.head_inputs, self.head_width = origins, head_inputs, head_width

    def make_cell(self, wiring: Wiring, outputs: int) -> Cell:
        alone = replace(wiring, recurrent=False, impute=False, feed_output=False, readout_residual=False)
        return super().make_cell(alone, self.head_inputs)

    def build(self, schema: Schema) -> None:
        super().build(schema)
        spreads = {False: 0, True: 1, "flexible": 1 + len(laws.LEVELS)}[self.variance]
        summaries, levels = self.features.per_channel_size + 2, len(self.inputs.averages) + 1
        self.head = Head(len(schema.channels), self.head_inputs, summaries, levels, self.head_width, spreads)

    def loss(self, batch: Batch) -> Tensor:
        timeline, schema = self.training_timeline(batch), self.schema
        if self.training:
            rows, origins, leads = self.origins.draw(
                timeline, schema.horizon and schema.horizon / schema.time_unit
            )
        else:
            rows, origins, leads = last_events(timeline, timeline.scored.any(-1))
        arrivals, known = self.arrivals(timeline)
        scored = timeline.scored[rows]
        channels, pairs = scored.T.nonzero(as_tuple=True)
        state = self._branch_off(arrivals, origins, leads).index_select(0, pairs)
        summaries = known.per_channel[origins[pairs], :, channels]
        mean, std, quantiles = self._read(state, summaries, leads[pairs], scored.sum(0).tolist())
        errors = timeline.values[rows[pairs], channels] - mean
        costs = errors**2
        if std is not None:
            spread = std + errors.detach() ** 2 / std
            if quantiles is not None:
                spread = spread + QUANTILE_WEIGHT * laws.quantile_loss(quantiles, errors.detach())
            costs = costs + self.objective.variance_weight * spread
        weights = shares(scored.to(mean), timeline.series[rows], len(timeline), schema)
        return (weights[pairs, channels] * costs).sum()

    def _branch_off(self, arrivals: Arrivals, origins: Tensor, leads: Tensor) -> Tensor:
        """The readout at each lead after its origin. Each origin is a series of its own: an event, then queries."""
        if len(leads):
            require_reachable(float(leads.max()), self.step_size)
        used, owner = origins.unique_consecutive(return_inverse=True)
        queries = torch.arange(len(owner), device=owner.device) + owner + 1
        event = owner.new_ones(len(used) + len(owner), dtype=torch.bool).index_fill(0, queries, False)
        elapsed = leads.new_zeros(len(event)).index_copy(0, queries, leads)
        schedule = Schedule.of(len(used), event.cumsum(0) - 1, event, elapsed, self.step_size)
        chosen = Arrivals(*(part.index_select(0, used) for part in arrivals))
        return self.integrate(schedule, chosen).before.index_select(0, queries)

    def sweep(self, timeline: Timeline, memory: Memory | None = None) -> Sweep:
        outputs, known = self.run(timeline, memory)
        own, channels = known.per_channel, len(self.schema.channels)
        carried = memory["own"] if memory else own.new_zeros(len(timeline), *own.shape[1:])
        anchors, last = timeline.schedule(None).anchors()
        own, asked = torch.cat([carried, own]), timeline.queries.flatten()
        state, summaries = outputs.before[asked].repeat(channels, 1), own[anchors[asked]].permute(2, 0, 1)
        said = self._read(
            state, summaries.flatten(0, 1), timeline.elapsed[asked].repeat(channels), [len(asked)] * channels
        )

        def on_rows(entries: Tensor, prior: Tensor | float) -> Tensor:
            """[D * Q, ...] to [N, D, ...], with the training data's law before a series' first event."""
            laid_out = entries.unflatten(0, (channels, len(asked))).transpose(0, 1)
            started = timeline.started[asked].view(-1, *[1] * entries.ndim)
            rows = entries.new_zeros(len(anchors), *laid_out.shape[1:])
            return rows.index_put_((asked,), laid_out.where(started, prior))

        mean, std, quantiles = said
        memory = {"state": outputs.final, "summaries": known.carried, "own": own[last]}
        if quantiles is None:
            return Sweep(on_rows(mean, 0), None if std is None else on_rows(std**2, 1), memory)
        variance, normal = laws.moments(quantiles)[1], laws.bent(mean.new_zeros(len(laws.LEVELS)))
        return Sweep(on_rows(mean, 0), on_rows(variance, 1), memory, on_rows(quantiles, normal))

    def _read(
        self, state: Tensor, summaries: Tensor, leads: Tensor, counts: list[int]
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """`summaries` [M, ...] begin with the last value's age, that value, and its distances from the averages."""
        age, last, distances, _ = summaries.tensor_split([1, 2, 2 + len(self.inputs.averages)], 1)
        leads = leads[:, None].to(state)
        clocks = [(time + _MOMENT).log() / 2 + 1 for time in (leads, leads + age)]
        levels = torch.cat([last, last - distances], 1)
        return self.head(state, torch.cat([summaries.asinh(), *clocks], 1), levels, counts)
