"""A model: the last value, fading towards the mean at a learnt rate."""

import torch
from torch import Tensor, nn

from lightning_njode import Batch, Forecast, Forecaster, Schema


class FadingLastValue(Forecaster):
    def build(self, schema: Schema) -> None:
        self.log_rate = nn.Parameter(torch.zeros(len(schema.channels)))

    def predict(self, batch: Batch, times: Tensor) -> Forecast:
        scaled = self.schema.scale(batch, self.dtype)
        zeros = torch.zeros_like(self.log_rate)
        stamps = Batch(batch.times, batch.times[..., None].expand_as(batch.values), batch.mask)
        elapsed = (times[..., None] - stamps.last_values(times, zeros.double())).clamp(min=0)
        fade = torch.exp(-self.log_rate.exp() * (elapsed / self.schema.time_unit).to(zeros))
        return self.schema.restore(Forecast(scaled.last_values(times, zeros) * fade), batch.values.dtype)

    def loss(self, batch: Batch) -> Tensor:
        targets = batch.scored()
        errors = (self.predict(batch, targets.times).mean - targets.values)[targets.mask]
        return errors.square().sum() / max(len(errors), 1)
