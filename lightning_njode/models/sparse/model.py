"""PD-NJ-ODE that branches from many origins, and ends in a head for each channel."""

from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from lightning_njode.core import Batch, Schema, require, require_choice, require_positive
from lightning_njode.models.base import Memory, Sweep, Timeline, freedom_of, require_reachable, shares
from lightning_njode.models.njode.cell import Arrivals, Cell, Wiring
from lightning_njode.models.njode.model import PDNJODE
from lightning_njode.models.njode.objective import QUANTILE_WEIGHT
from lightning_njode.models.njode.options import Architecture, Inputs
from lightning_njode.models.sparse.head import Entries, Head
from lightning_njode.models.sparse.origins import Origins, last_events
from lightning_njode.models.sparse.summaries import Summaries, summarise
from lightning_njode.numerics import Schedule, distributions

_INPUTS = Inputs(squash=False, channel_times=True, averages=(10,), clip=10)
_ARCHITECTURE = Architecture(jump_residual=False, readout_residual=False, readout_depth=0)
_CALM = 0.05  # added to the deviation that a squared error is divided by


class SparsePDNJODE(PDNJODE):
    """For many series of many channels, of which a row measures few, as in hospital records.

    The signature and running summaries take the place of a recurrent state, so a forecast can branch from any event.
    A head for each channel turns the ODE's state into a change, and into coefficients on that channel's last value
    and averages.

    Args:
        origins: Where training forecasts from.
        head_inputs: How many numbers the readout gives the heads.
        head_width: Units in each head's two hidden layers.
        sharing: A channel with far fewer training values than this keeps to its own past, and to the
            weights that all heads share.
        variance: True forecasts a normal distribution, `flexible` one of any shape, and False only a mean.
        recurrent: Must be False.
        inputs: What the field and the jump network are given.
        architecture: Residual links, bounds and the readout's depth.
        step_size: The solver's step, in the model's time unit.
    """

    def __init__(
        self,
        *,
        origins: Origins = Origins(),
        head_inputs: int = 32,
        head_width: int = 32,
        sharing: float = 5000,
        variance: bool | Literal["flexible"] = "flexible",
        recurrent: bool = False,
        inputs: Inputs = _INPUTS,
        architecture: Architecture = _ARCHITECTURE,
        step_size: float = 0.25,
        **options: Any,
    ) -> None:
        require(
            not recurrent,
            "SparsePDNJODE cannot be recurrent. Use PDNJODE, as --config physionet/pdnjode_recurrent does.",
        )
        options |= {"inputs": inputs, "architecture": architecture, "step_size": step_size}
        super().__init__(variance=variance, recurrent=False, **options)
        require_choice("variance", variance, (False, True, "flexible"))
        require_positive(head_inputs=head_inputs, head_width=head_width, sharing=sharing)
        self.origins, self.head_inputs, self.head_width = origins, head_inputs, head_width
        self.sharing = sharing

    def make_cell(self, wiring: Wiring, outputs: int) -> Cell:
        alone = replace(wiring, impute=False, feed_output=False, readout_residual=False)
        return super().make_cell(alone, self.head_inputs)

    def build(self, schema: Schema) -> None:
        super().build(schema)
        spreads = {False: 0, True: 1, "flexible": 1 + len(distributions.LEVELS)}[self.variance]
        self.head = Head(freedom_of(schema, self.sharing), self.head_inputs, self.head_width, spreads)

    def loss(self, batch: Batch) -> Tensor:
        timeline, schema = self.training_timeline(batch), self.schema
        if self.training:
            rows, origins, leads = self.origins.draw(
                timeline, schema.horizon and schema.horizon / schema.time_unit
            )
        else:
            rows, origins, leads = last_events(timeline, timeline.scored.any(-1))
        scored, (used, owner) = timeline.scored[rows], origins.unique_consecutive(return_inverse=True)
        channels, pairs = scored.T.nonzero(as_tuple=True)
        state = self._branch_off(timeline, used, owner, leads).index_select(0, pairs)
        summaries = self._summaries(timeline, None).at(len(timeline) + used)
        entries = Entries(channels, owner[pairs], leads[pairs], scored.sum(0).tolist())
        mean, std, quantiles = self.head(state, summaries, entries)
        errors = timeline.values[rows[pairs], channels] - mean
        costs = errors**2
        if std is not None:
            spread = std + errors.detach() ** 2 / std
            if quantiles is not None:
                spread = spread + QUANTILE_WEIGHT * distributions.quantile_loss(quantiles, errors.detach())
            # A weight that depends on the past alone keeps the conditional mean, and noisy cases then drown less.
            costs = costs / (std.detach() + _CALM) + self.objective.variance_weight * spread
        weights = _evened(shares(scored.to(mean), timeline.series[rows], len(timeline), schema))
        return (weights[pairs, channels] * costs).sum()

    def _branch_off(self, timeline: Timeline, used: Tensor, owner: Tensor, leads: Tensor) -> Tensor:
        """The readout at each lead after its `owner` among the `used` events.

        Each of those is a series of its own: an event, then queries.
        """
        if len(leads):
            require_reachable(float(leads.max()), self.step_size)
        queries = torch.arange(len(owner), device=owner.device) + owner + 1
        event = owner.new_ones(len(used) + len(owner), dtype=torch.bool).index_fill(0, queries, False)
        elapsed = leads.new_zeros(len(event)).index_copy(0, queries, leads)
        schedule = Schedule.of(len(used), event.cumsum(0) - 1, event, elapsed, self.step_size)
        chosen = Arrivals(*(part.index_select(0, used) for part in self.arrivals(timeline)[0]))
        return self.integrate(schedule, chosen).before.index_select(0, queries)

    def sweep(self, timeline: Timeline, memory: Memory | None = None) -> Sweep:
        outputs, known = self.run(timeline, memory)
        summaries, channels = self._summaries(timeline, memory), len(self.schema.channels)
        anchors, asked = timeline.schedule(None).anchors()[0], timeline.queries.flatten()
        used, owner = anchors[asked].unique(return_inverse=True)
        entries = Entries(
            torch.arange(channels, device=asked.device).repeat_interleave(len(asked)),
            owner.repeat(channels),
            timeline.elapsed[asked].repeat(channels),
            [len(asked)] * channels,
        )
        mean, std, quantiles = self.head(
            outputs.before[asked].repeat(channels, 1), summaries.at(used), entries
        )

        def on_rows(said: Tensor, prior: Tensor | float) -> Tensor:
            """[D * Q, ...] to [N, D, ...], with the training data's distribution before a series' first event."""
            laid_out = said.unflatten(0, (channels, len(asked))).transpose(0, 1)
            started = timeline.started[asked].view(-1, *[1] * said.ndim)
            rows = said.new_zeros(len(anchors), *laid_out.shape[1:])
            return rows.index_put_((asked,), laid_out.where(started, prior))

        memory = {"state": outputs.final, "summaries": known.carried, "own": summaries.carried}
        if quantiles is None:
            return Sweep(on_rows(mean, 0), None if std is None else on_rows(std**2, 1), memory)
        variance, normal = (
            distributions.moments(quantiles)[1],
            distributions.quantiles_from_slopes(mean.new_zeros(len(distributions.LEVELS))),
        )
        return Sweep(on_rows(mean, 0), on_rows(variance, 1), memory, on_rows(quantiles, normal))

    def _summaries(self, timeline: Timeline, memory: Memory | None) -> Summaries:
        return summarise(timeline.events, self._fed_values(timeline), memory["own"] if memory else None)


def _evened(weights: Tensor) -> Tensor:
    """`weights` [N, D], moved halfway towards counting every channel's values alike.

    Each channel's best forecast stays the same, and the shared layers do not learn a rare channel's values by heart.
    """
    typical = weights.sum(0) / weights.count_nonzero(0).clamp(min=1)
    evened = weights / typical.sqrt().clamp(min=1e-12)
    return evened / evened.sum().clamp(min=1e-12)
