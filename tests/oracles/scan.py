"""Every summary after every row, in torch."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_njode.features import Settings, soft_clip
from lightning_njode.features.scan import Adjustments
from lightning_njode.models.base import Memory
from tests.oracles.levels import Levels
from tests.oracles.naive import NaiveForecasts
from tests.oracles.regular import Regular
from tests.oracles.running import At, Running
from tests.oracles.seasons import Seasons, side_by_side

BASELINE_SPANS = (1, 4, 40)  # values, over which a season's or a covariate's past is averaged


class Rows(NamedTuple):
    """In model units and float64."""

    times: Tensor  # [B, L]
    values: Tensor  # [B, L, D], zero where not fed
    fed: Tensor  # [B, L, D]
    origins: Tensor  # [B, L]
    planned: Tensor  # [B, L, covariates], as the components see them
    every_covariate: Tensor  # the same with the late ones, which may explain a step too


class Scan:
    """Attributes are [B, 1 + L, ...]."""

    def __init__(self, settings: Settings, rows: Rows) -> None:
        self.settings, times = settings, rows.times
        running = Running(None)
        self.regular = Regular(running, settings, times, rows.values, rows.fed, rows.every_covariate)
        x, fed = self.regular.values, self.regular.believed
        measured = fed.any(-1)
        first = rows.origins & (running.total("origins", rows.origins.double())[:, :-1] == 0)
        self.start = running.latest("start", times, first, math.nan)
        self.origin = running.latest("origin", times, first | measured, math.nan)
        self.planned = running.latest("planned at origin", rows.planned, measured[..., None])
        timed = torch.cat([times[..., None], x.where(fed, math.nan)], -1)
        self._recent, self._recent_starts = running.recent("recent", timed, measured, settings.recent_rows)

        self.levels = Levels(running, settings, times, self.regular)
        self.seasons = Seasons(running, settings, self.levels, times, x, fed)
        self.naive = NaiveForecasts(running, settings, self.levels, times, x, fed)

        # What seasons and covariates were when each channel was measured: [B, 1 + L, D, columns, spans].
        # Before its first value a series reads as the table's mean, which may be of another size altogether.
        begun = self.levels.count[:, :-1] > 0
        seasonal = side_by_side(self.seasons.at_rows, x)
        self.past_seasons = running.averages("past seasons", seasonal, fed & begun, BASELINE_SPANS)
        planned = rows.planned[:, :, None].expand(-1, -1, fed.shape[-1], -1)
        self.past_covariates = running.averages("past covariates", planned, fed, BASELINE_SPANS)

        moves = (soft_clip(self.levels.relative_step, 3) / 3).where(fed, math.nan)
        self.signature, path = settings.path.scan(times, moves, settings.schema.time_unit, None)
        self._memory = {"running": running.kept | path["running"], "signature": path["signature"]}

    def adjustments_at(self, at: At) -> Adjustments:
        own = self.regular
        return Adjustments(*(x[at] for x in (own.raw, own.filled, own.own_jumps, own.gain, own.offset)))

    def end(self) -> tuple[Tensor, Tensor, Memory]:
        """Each series' start and last origin, [B] each, and the state as format 1 of saved streams had it."""
        return self.start[:, -1], self.origin[:, -1], self._memory

    def recent(self, at: At) -> Tensor:
        """The latest rows' times and values, [N, rows, 1 + D]."""
        offsets = torch.arange(self.settings.recent_rows, device=self._recent.device)
        return self._recent[at[0][:, None], self._recent_starts[at][:, None] + offsets]
