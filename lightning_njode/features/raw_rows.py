"""A series' rows as they were measured, for forecasters that need more than summaries.

Shapes: N origins, D channels, K known columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from lightning_njode.core import Batch, Schema, Tensors
from lightning_njode.features.covariates import holiday_counts
from lightning_njode.features.running import At, Running


@dataclass
class RawRows(Tensors):
    """All origins share the two arrays, since their histories overlap. Values are in model units."""

    ends: Tensor  # [N], the place in `rows` after the last one up to each origin
    plan_starts: Tensor  # [N], the place in `plans` of the first row after that one
    rows: np.ndarray  # [R, 1 + D + K]: the time, the values and what was known. NaN pads each series' start
    plans: np.ndarray  # [P, 1 + K]: the time and what is known. A row of NaN ends each series

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        ends, plan_starts, rows, plans = [], [], 0, 0
        for part in parts:
            ends.append(part.ends + rows)
            plan_starts.append(part.plan_starts + plans)
            rows, plans = rows + len(part.rows), plans + len(part.plans)
        arrays = (np.concatenate([getattr(part, name) for part in parts]) for name in ("rows", "plans"))
        return cls(torch.cat(ends), torch.cat(plan_starts), *arrays)

    @property
    def channels(self) -> int:
        return self.rows.shape[1] - self.plans.shape[1]

    def latest(self, count: int) -> Tensor:
        """The time and the values, [N, count, 1 + D], from the oldest on."""
        places = self.ends.numpy()[:, None] + np.arange(-count, 0)
        return torch.from_numpy(self.rows[places, : 1 + self.channels])

    def any_below(self, limits: Tensor, count: int) -> Tensor:
        """[N, D], whether one of the last `count` values is below its channel's limit."""
        below = torch.from_numpy(self.rows[:, 1 : 1 + self.channels]) < limits
        passed = torch.nn.functional.pad(below.cumsum(0), (0, 0, 1, 0))
        return passed[self.ends] > passed[self.ends - count]


class RawHistory:
    """Keeps the last `count` measured rows of a `batch` in model units, in `running`."""

    def __init__(self, running: Running, batch: Batch, schema: Schema, count: int) -> None:
        times, self._count = batch.times[..., None], count
        known = times[..., :0] if batch.known is None else batch.known[..., : raw_known(schema)]
        rows = torch.cat([times, batch.values.where(batch.mask, torch.nan), known], -1)
        self._rows, self._starts = running.recent("rows", rows, batch.mask.any(-1), count)
        measured = batch.mask.any(-1) * torch.arange(1, times.shape[1] + 1, device=times.device)
        self._plan_starts = torch.nn.functional.pad(measured, (1, 0)).cummax(1).values
        self._plans = torch.nn.functional.pad(torch.cat([times, known], -1), (0, 0, 0, 1), value=torch.nan)

    def at(self, at: At) -> RawRows:
        series, _ = at
        ends = series * self._rows.shape[1] + self._starts[at] + self._count
        plan_starts = series * self._plans.shape[1] + self._plan_starts[at]
        return RawRows(ends, plan_starts, self._rows.flatten(0, 1).numpy(), self._plans.flatten(0, 1).numpy())


def raw_known(schema: Schema) -> int:
    """How many of the known columns are kept: the user's own, and of the holidays' only the one for any holiday."""
    holidays, _ = holiday_counts(schema)
    return len(schema.known) - max(holidays - 1, 0)
