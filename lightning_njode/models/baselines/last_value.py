"""The trivial baseline."""

from typing import Any

import torch
from torch import Tensor, nn

from lightning_njode.core import Batch, Forecast, Schema, tensors
from lightning_njode.models.base import Filter, Memory, Past, Sweep, Timeline
from lightning_njode.numerics import forward_fill, marginal_nll


class LastValue(Filter):
    """Each channel's last observation, or its training mean if there is none.

    Training fits only the variance, that of a random walk seen through noise. With nothing to size,
    the model also works on a batch straight away.
    """

    _noise_follows_time = True

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.log_variances = nn.Parameter(torch.tensor([-2.0, 0.0]))  # of the noise, and per unit of time

    def loss(self, batch: Batch) -> Tensor:
        timeline = self._ready_for(batch).training_timeline(batch)
        sweep, scored = self.sweep(timeline), timeline.scored & timeline.started[:, None]
        assert sweep.variance is not None
        return marginal_nll(timeline.values, scored, sweep.mean, sweep.variance).sum() / scored.sum().clamp(
            min=1
        )

    def resume(self, batch: Batch, times: Tensor, past: Past | None = None) -> tuple[Forecast, Past]:
        self._ready_for(batch)
        return super().resume(batch, times, past)

    def sweep(self, timeline: Timeline, memory: Memory | None = None) -> Sweep:
        events, channels = timeline.events, self.schema.channels
        default = [
            0 if channel.log else (channel.mean - channel.center) / channel.scale for channel in channels
        ]
        start = (
            memory["last"] if memory else tensors.constant(default, events.values).expand(len(timeline), -1)
        )
        filled = forward_fill(events.padded(events.values), events.padded(events.mask), start)
        mean = timeline.from_last_event(start, events.flat(filled))
        noise, rate = self.log_variances.exp()
        variance = torch.where(timeline.started, noise + rate * timeline.elapsed.to(mean), 1)
        return Sweep(mean, variance[:, None].expand_as(mean), {"last": filled[:, -1]})

    def _ready_for(self, batch: Batch) -> "LastValue":
        if self._schema is None:
            parts = (batch.values, batch.control, batch.dose, batch.context)
            self.bind(Schema.plain(*(0 if part is None else part.shape[-1] for part in parts)))
        return self
