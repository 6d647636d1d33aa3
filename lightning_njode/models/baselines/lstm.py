"""The LSTM for irregular times that NESDE's paper compares with (Belogolovsky et al., appendix F.2)."""

from typing import Any

import torch
from torch import Tensor, nn

from lightning_njode.core import Schema, require_positive
from lightning_njode.models.base import MLP, Memory, Sweep, Timeline, check_layout
from lightning_njode.models.baselines.comparator import Comparator
from lightning_njode.numerics import State, run_in_turn

_EMBEDDED = 16  # features of the context


class LSTM(Comparator):
    """One step for each gap, told the last values, the controls, the context and the gap's length.

    Its own forecast stands in for what an event does not measure. It has no variance.

    Args:
        hidden_size: The size of each layer's state.
        layers: Recurrent layers.
        width: Units in the hidden layers of the readout and of the context's embedding.
        dropout: The dropout rate between recurrent layers.
    """

    def __init__(
        self, *, hidden_size: int = 32, layers: int = 2, width: int = 32, dropout: float = 0.2, **options: Any
    ) -> None:
        super().__init__(**options)
        check_layout(width, 1, "tanh", dropout)
        require_positive(hidden_size=hidden_size, layers=layers)
        self.hidden_size, self.layers, self.width, self.dropout = hidden_size, layers, width, dropout

    def build(self, schema: Schema) -> None:
        channels, context = len(schema.channels), len(schema.context)
        self.embedding = MLP(context, _EMBEDDED, self.width, 2, "relu") if context else None
        self.held_size = channels + len(schema.controls) + len(schema.doses) + _EMBEDDED * bool(context)
        sizes = [self.held_size + 1, *[self.hidden_size] * (self.layers - 1)]
        self.cells = nn.ModuleList(nn.LSTMCell(size, self.hidden_size) for size in sizes)
        self.readout = MLP(self.hidden_size, channels, self.width, 1, "tanh")

    def sweep(self, timeline: Timeline, memory: Memory | None = None) -> Sweep:
        events, sizes = timeline.events, (2 * self.layers * self.hidden_size, self.held_size)
        initial = (
            memory["state"] if memory else State(*(events.values.new_zeros(len(timeline), n) for n in sizes))
        )
        context = events.context if self.embedding is None else self.embedding(events.context).tanh()
        gap = events.gap[:, None].to(context)
        inputs = torch.cat([gap, events.values, events.mask, events.control, events.dose, context], -1)
        path = run_in_turn(
            timeline.schedule(None), initial, lambda state, *_: state.moving, self._jump, inputs
        )
        return Sweep(
            self._step(path.before, timeline.elapsed[:, None].to(gap))[1], None, {"state": path.final}
        )

    def _jump(self, state: State, given: Tensor) -> State:
        channels = len(self.schema.channels)
        gap, values, mask, covariates = given.tensor_split([1, 1 + channels, 1 + 2 * channels], -1)
        moved, forecast = self._step(state, gap)
        return State(moved, torch.cat([forecast.lerp(values, mask), covariates], -1))

    def _step(self, state: State, gap: Tensor) -> tuple[Tensor, Tensor]:
        """The layers' new states, and the forecast at the end of the gap."""
        x, old, new = torch.cat([state.held, gap], -1), state.moving.split(self.hidden_size, -1), []
        for layer, cell in enumerate(self.cells):
            x = nn.functional.dropout(x, self.dropout, self.training and layer > 0)
            x, kept = cell(x, old[2 * layer : 2 * layer + 2])
            new += [x, kept]
        return torch.cat(new, -1), self.readout(x)
