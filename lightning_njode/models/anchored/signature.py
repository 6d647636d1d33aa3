"""NJ-ODE's own features, the signature first of all, of a series whose steps are in its own unit."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_njode.features import Running
from lightning_njode.models.base import Events
from lightning_njode.models.njode.features import Features


@dataclass(frozen=True)
class OriginFeatures(Features):
    """The summaries' `PathFeatures`. It tells `make_cell` that only the jump is given an origin's features."""

    origin_size: int = 0

    @property
    def field_size(self) -> int:
        return 0

    @property
    def jump_size(self) -> int:
        return self.origin_size

    @property
    def size(self) -> int:
        return super().field_size

    @property
    def memory(self) -> float:
        return self.signature.memory or math.inf

    @property
    def first_level_only(self) -> bool:
        others = self.inputs.age or self.inputs.channel_times or self.inputs.averages
        return self.level == 1 and not others and self.signature.backend != "iisignature"

    def from_first_level(self, terms: np.ndarray) -> np.ndarray:
        chosen = terms[:, [0, *(1 + i for i in self._path_channels)]]
        return np.arcsinh(chosen) if self.signature.compress else chosen

    def scan(self, times: Tensor, moves: Tensor, time_unit: float, carried: Any) -> tuple[Tensor, Any]:
        running, fed = Running(carried and carried["running"]), ~moves.isnan()
        measured, position = fed.any(-1), running.total("position", moves.nan_to_num())[:, 1:]
        gap = (times - running.latest("measured", times, measured, math.nan)[:, :-1])[measured]
        values = (position * fed)[measured].float()
        counts, none = measured.sum(1, keepdim=True), values[:, :0]
        slots = torch.arange(max(int(counts.max()), 1), device=fed.device) < counts
        series, elapsed = measured.nonzero()[:, 0], gap.nan_to_num() / time_unit
        events = Events(series, elapsed, gap.isnan(), values, fed[measured], none, none, none, slots)
        known = self(events, values, carried and carried["signature"])
        terms = torch.cat(known.field, -1)
        rows = terms.new_zeros(*measured.shape, self.size).index_put((measured,), terms)
        features = running.latest("signature", rows, measured[..., None])
        return features, {"running": running.kept, "signature": known.carried}
