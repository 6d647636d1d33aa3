"""A pair is an origin and a later time. It is what the default model is trained on and asked about.

Shapes: N pairs, D channels.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_njode.core import Tensors
from lightning_njode.features.raw_rows import RawRows


@dataclass
class Columns(Tensors):
    """Features of each channel, side by side and found by name. Several may share a name."""

    values: Tensor  # [N, D, len(names)]
    names: tuple[str, ...]

    def named(self, *names: str) -> Tensor:
        """[N, D, columns], in the order in which they are stored."""
        return self.values[..., self.positions(*names)]

    def positions(self, *names: str) -> list[int]:
        return [i for i, name in enumerate(self.names) if name in names]

    def without(self, *names: str) -> "Columns":
        if not names:
            return self
        kept = tuple(name for name in self.names if name not in names)
        return Columns(self.named(*kept), kept)

    def one(self, name: str) -> Tensor:
        """[N, D]."""
        return self.values[..., self.names.index(name)]


@dataclass
class Ends(Tensors):
    """The same feature at both ends of each pair."""

    origin: Tensor
    later: Tensor

    def stacked(self) -> Tensor:
        """[N, 2, ...]."""
        return torch.stack([self.origin, self.later], 1)


@dataclass
class Pairs(Tensors):
    """A forecast is `last + unit * change`. The terms are in that unit, so a change can be a weighted sum of them.

    All fields are on the CPU, and float32 unless they say otherwise.
    """

    last: Tensor  # [N, D] float64, in model units
    unit: Tensor  # [N, D] float64, in model units
    level: Tensor  # [N, D] float64, the last value less the series' shifts; zero if the channel is scale-free
    level_unit: Tensor  # [N, D] float64, the unit on the scale of `level`
    count: Tensor  # [N, D], of the values so far
    pending: Tensor  # [N, D], a jump that no value has confirmed yet, in the unit, like the next three
    recent_shift: Tensor
    naive: Tensor  # the change that the simple forecasts give
    naive_error: Tensor  # their likely error
    new_pattern: Tensor  # [N, D], how much better the last cycle has been forecasting than the last ten
    non_negative: Tensor  # [N, D] bool: neither the training table nor this series has been negative
    lead: Tensor  # [N], from the origin to the later time, in horizons
    channel_lead: Tensor  # [N, D], the same from each channel's last value
    past_terms: Columns  # averages minus the last value, steps and slopes
    ahead_terms: Columns  # how seasons and covariates differ at the later time from the past
    volatility: Columns  # logarithms of the sizes of the steps, and of the simple forecasts' errors
    sampling: Columns  # how many values there have been, and how far apart
    recent: Tensor  # [N, rows, D], the latest rows minus the last value, in the unit; NaN where not measured
    recent_ago: Tensor  # [N, rows], from each of them to the origin, in horizons
    size: Tensor  # [N, D], the last value's distance from zero, as a multiple of the table's usual one
    table_step: Tensor  # [N, D], the table's usual step, in the unit
    signature: Tensor  # [N, features], with NJ-ODE's other optional inputs
    harmonics: Ends  # [N, harmonics], of the seasons
    ages: Ends  # [N] float64, since the series' start
    times: Ends  # [N] float64
    covariates: Ends  # [N, covariates], the planned ones
    actions: Tensor  # [N, actions, controls + doses], the latest steps of the controls, and doses
    action_leads: Tensor  # [N, actions], from the origin to each of them, in horizons
    context: Tensor  # [N, features], at the origin
    history: RawRows | None = None  # if a component has asked for it

    def __len__(self) -> int:
        return len(self.lead)


def soft_clip(x: Tensor, limit: float) -> Tensor:
    """`limit * asinh(x / limit)`: `x` up to about `limit`, and its logarithm beyond."""
    return limit * (x / limit).asinh()
