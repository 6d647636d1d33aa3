"""What the features depend on besides a series' rows."""

from dataclasses import dataclass

import torch

from lightning_njode.core import Schema
from lightning_njode.models.anchored.features.late_covariates import LateCovariates
from lightning_njode.models.anchored.features.scale import StepScale
from lightning_njode.models.anchored.horizon import usual_gap
from lightning_njode.models.njode.features import Features

_LONGEST_CYCLE = 24  # values


@dataclass(frozen=True)
class Settings:
    schema: Schema
    step_scale: StepScale
    late_covariates: LateCovariates
    tested_after: float  # up to this time, they leave out what they have learnt from the test set
    signature: Features
    horizon: float
    recent_rows: int  # the latest, which are kept as they are
    dtype: torch.dtype
    robust: bool  # False for a model of checkpoint format 2, which believes every step and every cycle
    compiled: bool = False  # whether the kernel may stand in for torch, which needs a first-level `signature`

    def at_least_a_cycle(self, values: float, cycles: int = 1) -> float:
        """The span of an average that should not swing with the shortest season, as a night's values would make it."""
        if not (self.robust and self.schema.seasons):
            return values
        return max(
            values, cycles * min(self.schema.seasons[0].period / usual_gap(self.schema), _LONGEST_CYCLE)
        )
