"""The base of models that carry a state from one event to the next, which all bundled ones do."""

from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from lightning_njode.core import Batch, Forecast, Schema
from lightning_njode.models.base.forecaster import Forecaster
from lightning_njode.models.base.timeline import Position, Timeline, build_timeline, require_reachable
from lightning_njode.models.base.withholding import Withholding

Memory = dict[str, Any]  # what a filter needs of the past; its size does not grow


@dataclass(frozen=True)
class Sweep:
    """What a filter says on arrival at each row, before that row is fed in. In model units."""

    mean: Tensor  # [N, D]
    variance: Tensor | None  # [N, D]
    memory: Memory  # after each series' last event


class Filter(Forecaster):
    """A subclass writes `sweep` and `loss`, and gains `predict` and streaming at a constant cost.

    Args:
        withholding: Observations to score but not feed in during training.
    """

    step_size: float | None = None

    def __init__(self, *, withholding: Withholding = Withholding(), **options: Any) -> None:
        super().__init__(**options)
        self.withholding = withholding

    def sweep(self, timeline: Timeline, memory: Memory | None = None) -> Sweep:
        """Go through the rows, from `memory` or else from the start of each series."""
        raise NotImplementedError

    def check_data(self, schema: Schema) -> None:
        require_reachable(schema.longest_gap / self.schema.time_unit, self.step_size)

    def timeline(self, batch: Batch, **options: Any) -> Timeline:
        """The batch in model units. `build_timeline` documents the options."""
        return build_timeline(batch, self.schema, cast(torch.dtype, self.dtype), **options)

    def training_timeline(self, batch: Batch) -> Timeline:
        return self.timeline(batch, withheld=self.withholding.draw(batch) if self.training else None)

    def predict(self, batch: Batch, times: Tensor) -> Forecast:
        return self.resume(batch, times)[0]

    def resume(
        self, batch: Batch, times: Tensor, past: tuple[Position, Memory] | None = None
    ) -> tuple[Forecast, tuple[Position, Memory]]:
        """`predict` for rows that follow `past`. Also returns the past that includes them."""
        start, memory = past or (None, None)
        if times.ndim == 1:
            times = times.expand(len(batch), -1)
        timeline = self.timeline(batch, queries=times, start=start)
        with torch.autocast(self.device.type, enabled=False):
            sweep = self.sweep(timeline, memory)
        variance = None if sweep.variance is None else sweep.variance[timeline.queries]
        forecast = self.schema.restore(Forecast(sweep.mean[timeline.queries], variance), batch.values.dtype)
        return forecast, (timeline.end, sweep.memory)
