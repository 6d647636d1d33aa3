"""The PD-NJ-ODE paper's comparison model, which has no ODE."""

from typing import Any

import torch
from torch import Tensor

from lightning_njode.core import Batch, Schema
from lightning_njode.models.base import MLP, Activation, Filter, Memory, Sweep, Timeline, check_layout
from lightning_njode.models.njode.features import Features
from lightning_njode.models.njode.objective import Loss
from lightning_njode.models.njode.options import Inputs, Objective, Signature


class DirectNJ(Filter):
    """One network from the signature, the last observation and the time since it to the conditional mean.

    Args:
        signature_level: The level at which the signature is cut off.
        width: Units in each hidden layer.
        depth: Hidden layers.
        activation: The nonlinearity.
        dropout: The dropout rate after each hidden layer.
        objective: The loss.
    """

    def __init__(
        self,
        *,
        signature_level: int = 2,
        width: int = 100,
        depth: int = 2,
        activation: Activation = "tanh",
        dropout: float = 0.0,
        objective: Objective = Objective(form="equivalent"),
        **options: Any,
    ) -> None:
        super().__init__(**options)
        check_layout(width, depth, activation, dropout)
        self.signature_level, self.layout, self.objective = (
            signature_level,
            (width, depth, activation, dropout),
            objective,
        )

    def build(self, schema: Schema) -> None:
        channels = len(schema.channels)
        self.features = Features(Inputs(), Signature(), self.signature_level, False, schema)
        self.network = MLP(1, channels, *self.layout, known=channels + self.features.field_size, gain=0.1)

    def loss(self, batch: Batch) -> Tensor:
        timeline = self.training_timeline(batch)
        before, after, _ = self._run(timeline, {})
        at_once = self._read(after, after.new_zeros(len(after), 1))
        return Loss(self.objective, timeline, self.schema).of_mean(
            before, timeline.at_events(before, at_once)
        )

    def sweep(self, timeline: Timeline, memory: Memory | None = None) -> Sweep:
        before, _, kept = self._run(timeline, memory or {})
        return Sweep(before * timeline.started[:, None], None, kept)

    def _run(self, timeline: Timeline, memory: Memory) -> tuple[Tensor, Tensor, Memory]:
        """The mean at each row, and each event's summary: the last values and the network's drive."""
        known = self.features(timeline.events, timeline.events.values, memory.get("summaries"))
        after = torch.cat([known.last, self.network.prepare(known.last, *known.field)], -1)
        summaries = torch.cat([memory.get("summary", after.new_zeros(len(timeline), after.shape[-1])), after])
        anchor, final = timeline.schedule(None).anchors()
        before = self._read(summaries[anchor], timeline.elapsed[:, None].to(after))
        return before, after, {"summaries": known.carried, "summary": summaries[final]}

    def _read(self, summary: Tensor, elapsed: Tensor) -> Tensor:
        last, drive = summary.tensor_split([len(self.schema.channels)], -1)
        return last + self.network(elapsed, drive)
