"""All that an anchored model knows of a series' past, after each of its rows."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_njode.core import Batch, Schema, Season, just_before, require
from lightning_njode.models.anchored.drivers import Drivers
from lightning_njode.models.anchored.pairs import Pairs, softly
from lightning_njode.models.anchored.rings import Ring
from lightning_njode.models.anchored.running import Running
from lightning_njode.models.anchored.units import Units
from lightning_njode.models.base import Events, Memory
from lightning_njode.models.njode.features import Features

# Averages are over about this many of a channel's latest values.
_LEVELS = (2, 4, 12, 40, 1000)
_STEPS = (1, 3, 10, 40)
_COMPANIONS = (1, 4, 40)
_PRIOR_STEPS = 12  # a series' own steps weigh as much as the table's once there are this many
_HARMONICS = 4
_COARSE_BINS = 14
_CYCLES = (
    1.5,
    8.0,
    2.0,
)  # over which a ring forgets the deviation from the level, twice, and the value itself


@dataclass(frozen=True)
class Setting:
    """What summaries depend on besides the rows."""

    schema: Schema
    units: Units
    features: Features
    horizon: float
    rows: int  # the latest, which are kept as they are
    dtype: torch.dtype

    @property
    def gap(self) -> float:
        """The usual time between rows."""
        return self.schema.time_unit / 10


class Summaries:
    """Scans `batch` once, from `memory` or else from each series' start. `pairs` then reads off any origins."""

    def __init__(self, setting: Setting, batch: Batch, memory: Memory | None = None) -> None:
        self.setting, schema, running = setting, setting.schema, Running(memory and memory["running"])
        self.batch = batch = schema.scale(batch, torch.float64)
        require(
            batch.values.isfinite().all(),
            "Batch.values holds NaN, infinity or, in a log channel, a value that is not positive, where the "
            "mask is true. Mask those entries.",
        )
        self.zero = -schema.per_channel("center", batch.values) / schema.per_channel("scale", batch.values)
        fed = batch.mask & schema.per_channel("fed", batch.mask)
        origins = replace(batch, mask=fed).origins()
        first = origins & (running.total("origins", origins.double())[:, :-1] == 0)
        self.start = running.latest("start", batch.times, first, math.nan)
        self.origin = running.latest("origin", batch.times, first | fed.any(-1), math.nan)
        self._scan_levels(running, batch.values * fed, fed)
        rows = torch.cat([batch.times[..., None], batch.values.where(fed, math.nan)], -1)
        self.recent, self.recent_starts = running.recent("recent", rows, fed.any(-1), setting.rows)
        self.drivers = Drivers(running, batch, (setting.gap / 2, max(4 * setting.horizon, 30 * setting.gap)))
        seasonal = self._scan_seasons(running, fed)
        driven = (
            self.drivers.at(just_before(batch.times))
            .nan_to_num()[:, :, None]
            .expand(-1, -1, fed.shape[-1], -1)
        )
        # What seasons and drivers were when each channel was measured, to set beside the averages of its values.
        self.companions = running.averages("companions", torch.cat([seasonal, driven], -1), fed, _COMPANIONS)
        self.memory = {
            "running": running.kept,
            "path": self._scan_path(running, fed, memory and memory["path"]),
        }

    def _scan_levels(self, running: Running, x: Tensor, fed: Tensor) -> None:
        times = self.batch.times[..., None].expand_as(x)
        self.last, self.seen = running.latest("last", x, fed), running.latest("seen", times, fed, math.nan)
        self.count = running.total("count", fed.double())
        self.negatives = running.total("negatives", (fed & (x < self.zero - 1e-9)).double())
        self.levels, sizes = running.averages(
            "levels", torch.stack([x, (x - self.zero).abs()], -1), fed, _LEVELS
        ).unbind(-2)
        self.expected_step = self.setting.units.of_size(sizes[..., 1])
        moved = fed & (self.count[:, :-1] > 0)
        step, self.gaps = (x - self.last[:, :-1]) * moved, (times - self.seen[:, :-1]).nan_to_num() * moved
        self.relative_step = step / self.expected_step[:, 1:]
        about_steps = torch.stack([step, self.gaps, self.relative_step**2, self.relative_step.abs()], -1)
        self.steps = running.averages("steps", about_steps, moved, _STEPS)
        self.step_before = running.latest("step before", self.steps[:, :-1, :, 0, 0], moved)

    def _scan_seasons(self, running: Running, fed: Tensor) -> Tensor:
        """Each cycle remembers what the shorter ones left. Returns what they expected of each row, [B, L, D, readings]."""
        times, left = self.batch.times, self.batch.values * fed
        rows = torch.meshgrid(*(torch.arange(size, device=fed.device) for size in times.shape), indexing="ij")
        self.rings: list[tuple[Ring, Tensor]] = []
        readings = [left[..., None][..., :0]]
        for season in self.setting.schema.seasons:
            terms, decay = (
                torch.stack([self.batch.values * fed, fed.double()], -1),
                (-self.gaps / season.period).exp(),
            )
            total, weight = running.total(
                f"level {season.period}", terms, decay[..., None].expand_as(terms)
            ).unbind(-1)
            level = total / weight.clamp(min=1)
            deviation = (left - level[:, 1:]) / self.expected_step[:, 1:]
            for resolution in _resolutions(season):
                self.rings.append(
                    (
                        Ring(
                            running,
                            resolution,
                            _CYCLES,
                            times,
                            torch.stack([deviation, deviation, left], -1),
                            fed,
                        ),
                        level,
                    )
                )
                readings.append(self._read(*self.rings[-1], rows[0], rows[1], times))
            left = left - readings[-len(_resolutions(season))][..., 1]
        return torch.cat(readings, -1)

    def _read(self, ring: Ring, level: Tensor, series: Tensor, slots: Tensor, times: Tensor) -> Tensor:
        """A phase that has seldom been seen reads as no deviation, and as the level."""
        totals, weights = ring.read(series, slots, times)
        deviations = totals[..., :2] / (weights[..., :2] + 0.3) * self.expected_step[series, slots][..., None]
        value = (totals[..., 2] + 0.05 * level[series, slots]) / (weights[..., 2] + 0.05)
        return torch.cat([deviations, value[..., None]], -1)

    def _scan_path(self, running: Running, fed: Tensor, carried: Memory | None) -> Memory:
        """NJ-ODE's own features, of the path whose steps are those of the series in its own unit."""
        measured, dtype = fed.any(-1), self.setting.dtype
        position = running.total("position", softly(self.relative_step, 3) / 3)[:, 1:]
        gap = (self.batch.times - running.latest("measured", self.batch.times, measured, math.nan)[:, :-1])[
            measured
        ]
        counts, none = measured.sum(1, keepdim=True), position[measured][:, :0].to(dtype)
        slots = torch.arange(max(int(counts.max()), 1), device=fed.device) < counts
        values = (position * fed)[measured].to(dtype)
        elapsed = gap.nan_to_num() / self.setting.schema.time_unit
        events = Events(
            measured.nonzero()[:, 0], elapsed, gap.isnan(), values, fed[measured], none, none, none, slots
        )
        known = self.setting.features(events, values, carried)
        rows = known.field.new_zeros(*measured.shape, known.field.shape[-1]).index_put(
            (measured,), known.field
        )
        self.path = running.latest("path", rows, measured[..., None])
        return known.carried

    def pairs(self, times: Tensor, origins: Tensor, wanted: Tensor) -> Pairs:
        """The `wanted` [B, Q] pairs of the last origin up to `origins` [B, Q], and `times` [B, Q]."""
        setting, series = self.setting, wanted.nonzero()[:, 0]
        at = (
            series,
            torch.searchsorted(self.batch.times.contiguous(), origins.contiguous(), right=True)[wanted],
        )
        last, count, steps, later = self.last[at], self.count[at], self.steps[at], times[wanted]
        begun = ~self.origin[at].isnan()
        origin, start = self.origin[at].where(begun, later), self.start[at].where(begun, later)
        evidence = (count - 1).clamp(0, _STEPS[-1])
        own_scale = ((steps[..., 2, -1] * evidence + _PRIOR_STEPS) / (evidence + _PRIOR_STEPS)).sqrt()
        unit = (self.expected_step[at] * own_scale).where(count > 0, setting.units.step.clamp(min=1))
        slopes = steps[..., 0, :] / (steps[..., 1, :] / setting.gap + 0.2)
        past = [self.levels[at] - last[..., None], steps[..., 0, :1], self.step_before[at][..., None], slopes]
        recent = (steps[..., 3, :3] / own_scale[..., None] + 0.1).log() * (count > 1)[..., None]
        waits = torch.cat(
            [(origin[:, None] - self.seen[at]).nan_to_num(10 * setting.gap)[..., None], steps[..., 1, :2]], -1
        )
        drivers, both = self.drivers.at(times)[wanted], torch.stack([origin, later], -1)
        shared_unit = setting.units.step / unit
        recent_rows = self.recent[
            series[:, None], self.recent_starts[at][:, None] + torch.arange(setting.rows, device=last.device)
        ]
        narrow = {
            "recent_values": softly((recent_rows[..., 1:] - last[:, None]) / unit[:, None], 3),
            "recent_gaps": (
                recent_rows[..., 0].diff(prepend=recent_rows[:, :1, 0]) / setting.horizon
            ).nan_to_num(),
            "lead": (later - origin) / setting.horizon,
            "own_lead": ((later[:, None] - self.seen[at]) / setting.horizon).nan_to_num(1.0),
            "past_terms": softly(torch.cat(past, -1) / unit[..., None], 8),
            "ahead_terms": softly(self._ahead_terms(at, later, drivers, unit, shared_unit), 24),
            "volatility": torch.cat([recent, own_scale.log()[..., None]], -1),
            "sampling": torch.cat([1 / count.clamp(min=0.5)[..., None], (waits / setting.gap).log1p()], -1),
            "size": (last - self.zero).abs() / setting.units.typical_size,
            "shared_unit": shared_unit,
            "path": self.path[at],
            "waves": _waves(setting.schema.seasons, both),
            "drivers": drivers.nan_to_num(),
            "context": softly(self.drivers.context_at(times, self.start[:, -1])[wanted], 3),
        }
        return Pairs(
            last=last,
            unit=unit,
            floored=setting.units.non_negative & (self.negatives[at] == 0),
            ages=both - start[:, None],
            times=both,
            **{name: tensor.to(setting.dtype) for name, tensor in narrow.items()},
        )

    def _ahead_terms(
        self, at: tuple[Tensor, Tensor], times: Tensor, drivers: Tensor, unit: Tensor, shared_unit: Tensor
    ) -> Tensor:
        unit, companions = unit[..., None], self.companions[at]
        seasonal = torch.cat([unit[..., :0], *(self._read(*ring, *at, times) for ring in self.rings)], -1)
        were_seasonal, were_driven = companions.tensor_split([seasonal.shape[-1]], -2)
        driven = (drivers[:, None, :, None] - were_driven).nan_to_num()
        parts = [
            (seasonal[..., None] - were_seasonal).flatten(-2) / unit,
            (seasonal[..., 2::3] - self.last[at][..., None]) / unit,
            driven.flatten(-2) * shared_unit[..., None],  # an effect of the same size in every series
            driven[..., -1],  # and one in proportion to the series
        ]
        return torch.cat(parts, -1)


def _resolutions(season: Season) -> list[Season]:
    """Fine bins find a holiday or a rush hour, and coarse ones fill up sooner."""
    return [season, replace(season, bins=_COARSE_BINS)] if season.bins > 1.5 * _COARSE_BINS else [season]


def _waves(seasons: tuple[Season, ...], times: Tensor) -> Tensor:
    angles = [times[..., None][..., :0]]
    for season in seasons:
        orders = torch.arange(1, min(_HARMONICS, season.bins // 2) + 1, device=times.device)
        angles.append(2 * math.pi * orders * season.phase(times)[..., None])
    return torch.cat([torch.cat(angles, -1).sin(), torch.cat(angles, -1).cos()], -1)
