"""NJ-ODE's own features, the signature first of all, of a series whose steps are in its own unit."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_njode.models.anchored.features.pairs import soft_clip
from lightning_njode.models.anchored.features.running import Running
from lightning_njode.models.anchored.features.settings import Settings
from lightning_njode.models.base import Events, Memory
from lightning_njode.models.njode.features import Features

STEP_LIMIT = 3  # expected steps, which count as a move of 1


@dataclass(frozen=True)
class OriginFeatures(Features):
    """Tells `make_cell` that the jump is given all the features of an origin, and the field none."""

    origin_size: int = 0

    @property
    def field_size(self) -> int:
        return 0

    @property
    def jump_size(self) -> int:
        return self.origin_size

    @property
    def first_level_only(self) -> bool:
        """Whether they are the signature's first level and nothing else, which is all that the kernel keeps."""
        others = self.inputs.age or self.inputs.channel_times or self.inputs.averages
        return self.level == 1 and not others and self.signature.backend != "iisignature"

    def from_first_level(self, terms: np.ndarray) -> np.ndarray:
        """`terms` [N, 1 + D] are of the time and of every channel."""
        chosen = terms[:, [0, *(1 + i for i in self._path_channels)]]
        return np.arcsinh(chosen) if self.signature.compress else chosen


def scan_signature(
    running: Running, settings: Settings, times: Tensor, steps: Tensor, fed: Tensor, carried: Memory | None
) -> tuple[Tensor, Memory]:
    """The features [B, 1 + L, features] from the relative `steps` [B, L, D], and what to carry on."""
    measured = fed.any(-1)
    position = running.total("position", soft_clip(steps, STEP_LIMIT) / STEP_LIMIT)[:, 1:]
    gap = (times - running.latest("measured", times, measured, math.nan)[:, :-1])[measured]
    values = (position * fed)[measured].to(settings.dtype)
    counts, none = measured.sum(1, keepdim=True), values[:, :0]
    slots = torch.arange(max(int(counts.max()), 1), device=fed.device) < counts
    elapsed = gap.nan_to_num() / settings.schema.time_unit
    series = measured.nonzero()[:, 0]
    events = Events(series, elapsed, gap.isnan(), values, fed[measured], none, none, none, slots)
    known = settings.signature(events, values, carried)
    rows = known.field.new_zeros(*measured.shape, known.field.shape[-1]).index_put((measured,), known.field)
    return running.latest("signature", rows, measured[..., None]), known.carried
