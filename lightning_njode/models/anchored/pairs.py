"""A pair is an origin and a later time. It is what an anchored model is trained on and asked about."""

from dataclasses import dataclass

from torch import Tensor

from lightning_njode.core import Tensors


@dataclass
class Pairs(Tensors):
    """N pairs. A forecast is `last + unit * change`, and the terms are in that unit, so they can simply be added."""

    last: Tensor  # [N, D] float64, in model units, like the next
    unit: Tensor
    floored: Tensor  # [N, D] bool, the channel has never been negative
    lead: Tensor  # [N], in horizons
    own_lead: Tensor  # [N, D], since each channel's last value
    past_terms: Tensor  # [N, D, terms]: averages minus the last value, steps and slopes
    ahead_terms: Tensor  # [N, D, terms]: how seasons and drivers differ at the later time from the past
    recent_values: Tensor  # [N, rows, D], the latest rows minus the last value; NaN where not measured
    recent_gaps: Tensor  # [N, rows], before each of them, in horizons
    volatility: Tensor  # [N, D, 4], logarithms
    sampling: Tensor  # [N, D, 4]: 1 / the number of values, then logarithms of the last one's age and of gaps
    size: Tensor  # [N, D], the last value's distance from zero, as a multiple of the usual one
    shared_unit: Tensor  # [N, D], the table's usual step in this unit
    path: Tensor  # [N, features], the signature and NJ-ODE's other optional inputs
    waves: Tensor  # [N, 2, harmonics], at the origin and at the later time, like the next two
    ages: Tensor  # [N, 2] float64, since the series' start
    times: Tensor  # [N, 2] float64
    drivers: Tensor  # [N, drivers], at the later time
    context: Tensor  # [N, features]

    def __len__(self) -> int:
        return len(self.lead)


def softly(x: Tensor, limit: float) -> Tensor:
    """`x` up to about `limit`, and its logarithm beyond."""
    return limit * (x / limit).asinh()
