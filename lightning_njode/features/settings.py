"""What the features depend on besides a series' rows, and how many of each kind there are."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from lightning_njode.core import Schema
from lightning_njode.features.config import SummaryConfig
from lightning_njode.features.covariates import holiday_counts, planned_size
from lightning_njode.features.effects import Effects
from lightning_njode.features.harmonics import orders_of
from lightning_njode.features.late_covariates import LateCovariates
from lightning_njode.features.scale import StepScale
from lightning_njode.features.tables import season_tables


class PathFeatures(Protocol):
    """Features of the path of a series' steps. The kernel keeps the first level of its signature, and no more."""

    @property
    def memory(self) -> float: ...

    @property
    def first_level_only(self) -> bool: ...

    def from_first_level(self, terms: np.ndarray) -> np.ndarray:
        """[N, size], from `terms` [N, 1 + D] of the time and of every channel."""

    def scan(self, times: Tensor, moves: Tensor, time_unit: float, carried: Any) -> tuple[Tensor, Any]:
        """[B, 1 + L, size] from the `moves` [B, L, D], which are NaN without a value, and what to carry on."""


class Sizes(NamedTuple):
    """Of the fields of `Pairs`."""

    channels: int
    names: dict[str, tuple[str, ...]]  # of each of the `Columns`
    signature: int
    harmonics: int
    covariates: int
    context: int

    @classmethod
    def of(cls, schema: Schema, config: SummaryConfig, signature: int) -> "Sizes":
        from lightning_njode.kernels.summaries import column_names  # which imports Numba

        covariates = planned_size(schema) - holiday_counts(schema)[1] + (schema.special_days is not None)
        forecasts = tuple(season_tables(config, tuple(schema.seasons))[1]["forecasts"].tolist())
        names = {
            field: tuple(name for name in own if name not in config.omitted)
            for field, own in column_names(config, forecasts, covariates).items()
        }
        harmonics = 2 * sum(map(orders_of, schema.seasons))
        return cls(len(schema.channels), names, signature, harmonics, covariates, len(schema.context))


@dataclass(frozen=True)
class Settings:
    schema: Schema
    config: SummaryConfig
    step_scale: StepScale
    late_covariates: LateCovariates
    effects: Effects
    path: PathFeatures
    horizon: float
    recent_rows: int  # the latest of the adjusted series, which are kept
    history_rows: int = 0  # likewise as they were measured
    tested_after: float = -math.inf  # up to this time, covariates' effects owe nothing to the test set


def summary_names(config: SummaryConfig) -> list[str]:
    """All that this release knows, whatever a table's seasons and covariates."""
    from lightning_njode.kernels.summaries import column_names  # which imports Numba

    return sorted({name for own in column_names(config, (3, 3), 1).values() for name in own})
