"""All that the default model knows of a series' past, after each of its rows."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_njode.core import Batch, all_finite, just_after, just_before, require
from lightning_njode.features.covariates import Covariates, holiday_counts
from lightning_njode.features.effects import EffectInputs
from lightning_njode.features.horizon import usual_gap
from lightning_njode.features.pairs import Pairs, soft_clip
from lightning_njode.features.raw_rows import RawHistory
from lightning_njode.features.running import At, Running
from lightning_njode.features.scale import model_zero
from lightning_njode.features.settings import Settings


class Summaries:
    """Scans `batch` on the CPU, from `memory` or else from each series' start. `pairs` then reads off any origins."""

    def __init__(self, settings: Settings, batch: Batch, memory: dict[str, Any] | None = None) -> None:
        from lightning_njode.features.scan import Scan  # which imports Numba

        self.settings, schema, memory = settings, settings.schema, memory or {}
        self.batch = batch = schema.scale(batch.to("cpu"), torch.float64)
        require(
            all_finite(batch.values),
            "Batch.values holds NaN, infinity or, in a log channel, a value that is not positive, where the "
            "mask is true. Mask those entries.",
        )
        if not all(channel.fed for channel in schema.channels):
            fed = batch.mask & schema.per_channel("fed", batch.mask)
            batch = replace(batch, values=batch.values * fed, mask=fed)
        running = Running(memory.get("covariates"))
        self.covariates = covariates_of(running, settings, batch)
        self._effect_inputs: EffectInputs | None = None
        if settings.effects.in_use:
            self._effect_inputs = EffectInputs(running, batch, schema, settings.effects.config)
            below_zero = batch.mask & (batch.values < model_zero(schema, batch.values) - 1e-9)
            self._negatives = running.total("negatives", below_zero.double())
        self.fed = batch.mask
        self._scan = Scan(settings, self._rows(batch), memory.get("channels"))
        self._kept: dict[str, Any] = {"covariates": running.kept}
        self._path: Tensor | None = None
        if not settings.path.first_level_only:
            limit = settings.config.signature_limit
            moves = soft_clip(self._scan.steps(), limit) / limit
            self._path, self._kept["path"] = settings.path.scan(
                batch.times, moves, schema.time_unit, memory.get("path")
            )
        if settings.history_rows:
            running = Running(memory.get("history"))
            self._history = RawHistory(running, batch, schema, settings.history_rows)
            self._kept["history"] = running.kept

    def _rows(self, batch: Batch) -> dict[str, Tensor]:
        x, none = batch.values, batch.values[..., :0]
        rows = {"times": batch.times, "fed": batch.mask, "origins": batch.origins()}
        if not self.covariates.any_planned:
            return rows | {"values": x, "planned": none, "every_covariate": none}
        times, measured = just_before(batch.times), batch.mask.any(-1)
        every_covariate = self.covariates.planned_at(times)
        planned, factor, addend = self._without_late(every_covariate, batch.times)
        if self._effect_inputs is not None:
            own_factor, own_addend = self._effects(times, measured, self.covariates.context_before(measured))
            # A zero that was expected, as on a day when a shop is shut, says nothing of the level.
            zero = x[measured] <= model_zero(self.settings.schema, x) + 1e-9
            self.fed = rows["fed"] = self.fed.clone()
            self.fed[measured] &= ~(zero & (own_factor < self.settings.effects.config.small_factor))
            factor[measured] *= own_factor
            addend[measured] += own_addend
        x = x - addend
        x = x + (x - model_zero(self.settings.schema, x)) * (1 / factor - 1)
        covariates = {"planned": planned.nan_to_num(), "every_covariate": every_covariate.nan_to_num()}
        return rows | covariates | {"values": x * rows["fed"]}

    def end(self) -> tuple[Tensor, dict[str, Any]]:
        """Each series' last origin [B], and the memory that a later batch of the same series can go on from."""
        _, origin, state = self._scan.end()
        return origin, self._kept | {"channels": state}

    def _without_late(self, planned: Tensor, times: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The covariates that the components see, and the factor and the addend that the others give."""
        late = self.settings.late_covariates
        factor, addend = late(planned, self.settings.step_scale, times > self.settings.tested_after)
        return planned * ~late.late, factor, addend

    def _effects(self, times: Tensor, wanted: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        """The factor and the addend at the `wanted` of `times` [B, Q]. A training table's rows get held-out ones."""
        assert self._effect_inputs is not None
        settings, later = self.settings, times[wanted]
        networks = torch.full_like(later, settings.effects.config.folds, dtype=torch.long)
        if self.batch.ids is not None:
            folds = settings.effects.folds_of(later, self.batch.ids[wanted.nonzero()[:, 0]])
            networks = networks.where(just_after(later) > settings.tested_after, folds)
        return settings.effects(self._effect_inputs.at(times, wanted, context), networks)

    def pairs(self, times: Tensor, origins: Tensor, wanted: Tensor) -> Pairs:
        """The `wanted` [B, Q] pairs of the last origin up to `origins` [B, Q], and `times` [B, Q]."""
        settings, (times, origins, wanted) = self.settings, (x.cpu() for x in (times, origins, wanted))
        at, later = self.slots_at(origins, wanted), times[wanted]
        context = later.new_empty(len(later), 0)
        if self.covariates.context is not None:
            context = self.covariates.context_at(times, origins, self._scan.end()[0])[wanted]
        if not self.covariates.any_planned:
            pairs = self._scan.pairs(at, later, later.new_empty(len(later), 0))
        else:
            planned, factor, addend = self._without_late(self.covariates.planned_at(times)[wanted], later)
            pairs = self._scan.pairs(at, later, planned)
            unit = factor * pairs.unit
            if self._effect_inputs is not None:
                own_factor, own_addend = self._effects(times, wanted, context)
                unit = unit * own_factor.clamp(min=settings.effects.config.small_factor)
                factor, addend = factor * own_factor, addend + own_addend
                # The kernel has only seen the adjusted values, which an addend can take below zero.
                never_negative = settings.step_scale.non_negative & (self._negatives[at] == 0)
                pairs = replace(pairs, non_negative=never_negative)
            size = pairs.last - model_zero(settings.schema, pairs.last)
            pairs = replace(pairs, last=pairs.last + addend + size * (factor - 1), unit=unit)
        if self.covariates.acts:
            acted_at, actions = self.covariates.actions_at(times, wanted)
            leads = ((acted_at - pairs.times.origin[:, None]) / settings.horizon).nan_to_num()
            pairs = replace(pairs, actions=actions.float(), action_leads=leads.float())
        if self.covariates.context is not None:
            pairs = replace(pairs, context=soft_clip(context, settings.config.context_limit).float())
        if self._path is not None:
            pairs = replace(pairs, signature=self._path[at])
        if settings.history_rows:
            pairs = replace(pairs, history=self._history.at(at))
        return pairs

    def slots_at(self, times: Tensor, wanted: Tensor) -> At:
        """Where the summaries stand after the rows up to the `wanted` [B, Q] of `times` [B, Q]."""
        slots = torch.searchsorted(self.batch.times.contiguous(), times.contiguous(), right=True)
        return wanted.nonzero()[:, 0], slots[wanted]

    def jumps(self, times: Tensor, origins: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """For the same pairs, [N, D] each: how much of the change came in jumps, and the later row's own jump."""
        before = self._scan.adjustments_at(self.slots_at(origins, wanted))
        after = self._scan.adjustments_at(self.slots_at(just_after(times), wanted))
        shifted = after.filled + before.offset
        without_jumps = shifted + (before.gain - 1) * (shifted - model_zero(self.settings.schema, shifted))
        return after.raw - without_jumps, after.own_jump


def covariates_of(running: Running, settings: Settings, batch: Batch) -> Covariates:
    """Its reservoirs drain from faster than the rows resolve to slower than a forecast reaches."""
    gap = usual_gap(settings.schema)
    scales = gap / 2, max(4 * settings.horizon, 30 * gap)
    _, beside = holiday_counts(settings.schema)
    if beside and batch.known is not None:  # only `Effects` sees those days
        batch = replace(batch, known=batch.known[..., :-beside])
    return Covariates(running, batch, scales, settings.schema.special_days)
