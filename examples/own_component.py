"""The Theta method (Assimakopoulos and Nikolopoulos, 2000) as one more forecaster inside the default model.

njode fit --config table/auto --model.extra_components+=examples.own_component.Theta --data.path sales.csv ...
"""

import torch
from torch import Tensor

from lightning_njode import Schema
from lightning_njode.models import Component, ComponentInputs, Prediction, TrainingPairs

RATES = (0.05, 0.15, 0.3, 0.5, 0.8)  # of the smoothing, for each usual gap


class Theta(Component):
    """Exponential smoothing, plus half the slope of the least-squares line, on a series' last `rows`."""

    expected_share = 0.2  # of the forecast, until held-out errors say otherwise
    rates: Tensor  # [members, channels]

    def __init__(self, rows: int = 40) -> None:
        super().__init__()
        self.history = rows

    def build(self, schema: Schema, members: int) -> None:
        self.register_buffer("rates", torch.full((members, len(schema.channels)), RATES[2]))

    def fit(self, data: TrainingPairs) -> None:
        data = data[:5000]  # which come in a random order
        changes = torch.stack([self.forecast(data.inputs, torch.tensor(rate)).change for rate in RATES])
        errors = (changes - data.change).abs() * data.weights  # [rates, pairs, channels]
        for member, own in enumerate(data.folds.learns.T):  # each must keep to its own pairs
            self.rates[member] = torch.tensor(RATES)[errors[:, own].sum(1).argmin(0)]

    def predict(self, inputs: ComponentInputs) -> Prediction:
        return self.forecast(inputs, self.rates[inputs.members].mean(0))

    def forecast(self, inputs: ComponentInputs, rate: Tensor) -> Prediction:
        times, values = inputs.history(self.history)  # [pairs, rows] and [pairs, rows, channels]
        ago = (inputs.pairs.times.later[:, None] - times) / inputs.usual_gap
        ago = ago[..., None].where(~values.isnan(), torch.nan)

        centred = ago - ago.nanmean(1, keepdim=True)
        slope = (-(centred * values).nansum(1) / centred.square().nansum(1)).nan_to_num()
        weights = (ago * torch.log1p(-rate)).nan_to_num(-torch.inf).softmax(1)
        moved_on = values + slope[:, None] / 2 * ago
        return inputs.prediction((weights * moved_on.nan_to_num()).sum(1))
