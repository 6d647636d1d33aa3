"""All that an anchored model knows of a series' past, after each of its rows."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from lightning_njode.core import Batch, all_finite, just_after, just_before, require
from lightning_njode.models.anchored.features.covariates import Covariates
from lightning_njode.models.anchored.features.pairs import Pairs, soft_clip
from lightning_njode.models.anchored.features.reading import read_pairs
from lightning_njode.models.anchored.features.running import At, Running
from lightning_njode.models.anchored.features.scale import model_zero
from lightning_njode.models.anchored.features.scan import Rows, Scan
from lightning_njode.models.anchored.features.settings import Settings
from lightning_njode.models.anchored.horizon import usual_gap
from lightning_njode.models.base import Memory, Past, Position

if TYPE_CHECKING:
    from lightning_njode.models.anchored.features.compiled import CompiledScan

_CONTEXT_LIMIT = 3  # standard deviations


class Summaries:
    """Scans `batch` once, from `memory` or else from each series' start. `pairs` then reads off any origins."""

    def __init__(self, settings: Settings, batch: Batch, memory: Memory | None = None) -> None:
        self.settings, schema = settings, settings.schema
        self.batch = batch = schema.scale(batch.to(settings.step_scale.step.device), torch.float64)
        require(
            all_finite(batch.values),
            "Batch.values holds NaN, infinity or, in a log channel, a value that is not positive, where the "
            "mask is true. Mask those entries.",
        )
        running = Running(memory and memory["covariates"])
        self.covariates, self._covariates_kept = covariates_of(running, settings, batch), running.kept
        self._scan = _scan_of(settings, self._rows(), memory and memory["channels"])

    def _rows(self) -> Rows:
        batch, schema = self.batch, self.settings.schema
        if not all(channel.fed for channel in schema.channels):
            fed = batch.mask & schema.per_channel("fed", batch.mask)
            batch = replace(batch, values=batch.values * fed, mask=fed)
        x, fed, origins = batch.values, batch.mask, batch.origins()
        if not self.covariates.any_planned:
            none = x[..., :0]
            return Rows(batch.times, x, fed, origins, none, none)
        every_covariate = self.covariates.planned_at(just_before(batch.times))
        planned, factor, addend = self._without_late(every_covariate, batch.times)
        x = x - addend + (x - model_zero(schema, x)) * (1 / factor - 1)
        return Rows(batch.times, x * fed, fed, origins, planned.nan_to_num(), every_covariate.nan_to_num())

    def past(self) -> Past:
        """What a later batch of the same series can go on from."""
        _, origin, memory = self._scan.end()
        position = Position(origin, self.covariates.control[:, -1])
        return position, {"covariates": self._covariates_kept, "channels": memory}

    def _without_late(self, planned: Tensor, times: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The covariates that the components see, and the factor and the addend that the others give."""
        late = self.settings.late_covariates
        factor, addend = late(planned, self.settings.step_scale, times > self.settings.tested_after)
        return planned * ~late.late, factor, addend

    def pairs(self, times: Tensor, origins: Tensor, wanted: Tensor) -> Pairs:
        """The `wanted` [B, Q] pairs of the last origin up to `origins` [B, Q], and `times` [B, Q]."""
        at, later = self.slots_at(origins, wanted), times[wanted]
        if not self.covariates.any_planned:
            pairs = self._read(at, later, later.new_empty(len(later), 0))
        else:
            planned, factor, addend = self._without_late(self.covariates.planned_at(times)[wanted], later)
            pairs = self._read(at, later, planned)
            size = pairs.last - model_zero(self.settings.schema, pairs.last)
            pairs = replace(pairs, last=pairs.last + addend + size * (factor - 1), unit=factor * pairs.unit)
        if self.covariates.acts:
            acted_at, actions = self.covariates.actions_at(times, wanted)
            leads = ((acted_at - pairs.times.origin[:, None]) / self.settings.horizon).nan_to_num()
            pairs = replace(pairs, actions=actions.to(pairs.lead), action_leads=leads.to(pairs.lead))
        if self.covariates.context is not None:
            context = self.covariates.context_at(times, origins, self._scan.end()[0])[wanted]
            pairs = replace(pairs, context=soft_clip(context, _CONTEXT_LIMIT).to(self.settings.dtype))
        return pairs

    def _read(self, at: At, later: Tensor, planned: Tensor) -> Pairs:
        if isinstance(self._scan, Scan):
            return read_pairs(self._scan, at, later, planned)
        return self._scan.pairs(at, later, planned)

    def slots_at(self, times: Tensor, wanted: Tensor) -> At:
        """Where the summaries stand after the rows up to the `wanted` [B, Q] of `times` [B, Q]."""
        slots = torch.searchsorted(self.batch.times.contiguous(), times.contiguous(), right=True)
        return wanted.nonzero()[:, 0], slots[wanted]

    def jumps(self, times: Tensor, origins: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """For the same pairs, [N, D] each: how much of the change came in jumps, and the later row's own jump."""
        before = self._scan.regular_at(self.slots_at(origins, wanted))
        after = self._scan.regular_at(self.slots_at(just_after(times), wanted))
        shifted = after.filled + before.offset
        without_jumps = shifted + (before.gain - 1) * (shifted - model_zero(self.settings.schema, shifted))
        return after.raw - without_jumps, after.own_jump


def example_pair(settings: Settings) -> Pairs:
    """One pair, from which the layers take their sizes."""
    schema = settings.schema
    groups = {
        "control": schema.controls,
        "dose": schema.doses,
        "context": schema.context,
        "known": schema.known,
    }
    covariates: dict[str, Any] = {
        name: torch.zeros(1, 1, len(group)) for name, group in groups.items() if group
    }
    values = torch.ones(1, 1, len(schema.channels))
    batch = Batch(torch.zeros(1, 1).double(), values, values.bool(), **covariates)
    summaries = Summaries(replace(settings, compiled=False), batch)
    times = summaries.batch.times
    return summaries.pairs(times, times, times == 0)


def covariates_of(running: Running, settings: Settings, batch: Batch) -> Covariates:
    """Its reservoirs drain from faster than the rows resolve to slower than a forecast reaches."""
    gap = usual_gap(settings.schema)
    scales = gap / 2, max(4 * settings.horizon, 30 * gap)
    return Covariates(running, batch, scales, settings.schema.special_days)


def _scan_of(settings: Settings, rows: Rows, memory: Memory | None) -> "Scan | CompiledScan":
    """A series goes on with whichever of the two began it."""
    on_cpu = rows.times.is_cpu and type(rows.times) is Tensor and settings.dtype.itemsize >= 4
    if not (settings.compiled and on_cpu if memory is None else "running" not in memory):
        return Scan(settings, rows, memory)
    from lightning_njode.models.anchored.features.compiled import CompiledScan  # which imports Numba

    return CompiledScan(settings, rows, memory)
