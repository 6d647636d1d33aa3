"""What a series did at the same phase of earlier cycles."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_njode.core import Season
from lightning_njode.features import Settings
from lightning_njode.models.smoother.profiles import Profile
from tests.oracles.cycles import Cycles, median
from tests.oracles.levels import Levels
from tests.oracles.running import At, Running, before_rows

_COARSE_BINS = 14
CYCLES = {"recent": 1.5, "lasting": 8.0, "value": 2.0}  # over which each field of a `Reading` fades
# A phase that has seldom been seen reads as no deviation, and as the level. These are the weights of those priors.
DEVIATION_PRIOR = 0.3
VALUE_PRIOR = 0.05
COMPARED_CYCLES = 9
LEEWAY = 1.5  # median absolute deviations between cycles, beyond the second most extreme


class Reading(NamedTuple):
    """What one profile says of a phase, [..., D] each, in model units."""

    recent: Tensor  # the deviation from the level over a cycle
    lasting: Tensor  # the same, from more cycles
    value: Tensor
    median: Tensor | None = None  # of the last cycles' deviations


class _Memory(NamedTuple):
    profile: Profile
    level: Tensor  # [B, 1 + L, D]
    agreement: tuple[Cycles, Tensor]  # and what `_agreement` makes of them


class Seasons:
    """A profile or two for each season, of what the shorter seasons left of the values `x` [B, L, D].

    A deviation that one cycle shows and the others do not is cut back to what at least two of them show.
    """

    def __init__(
        self, running: Running, settings: Settings, levels: Levels, times: Tensor, x: Tensor, fed: Tensor
    ) -> None:
        self.expected_step = levels.expected_step
        self.memories: list[_Memory] = []
        self.at_rows: list[Reading] = []  # [B, L, D], just before each row
        remainder = x
        for season in settings.schema.seasons:
            level = _level_over_cycle(running, season, x, fed, levels.gap)
            deviation = (remainder - level[:, 1:]) / self.expected_step[:, 1:]
            remembered = torch.stack([deviation, deviation, remainder], -1)
            readings = []
            for resolution in resolutions(season):
                profile = Profile(running, resolution, tuple(CYCLES.values()), times, remembered, fed)
                cycles = Cycles(running, "deviations", resolution, COMPARED_CYCLES, times, deviation, fed)
                self.memories.append(_Memory(profile, level, (cycles, _agreement(cycles.means))))
                readings.append(self._read(self.memories[-1], before_rows(times), times))
            self.at_rows += readings
            remainder = remainder - readings[0].lasting
        self.periods = [memory.profile.bins.season.period for memory in self.memories]

    def at(self, at: At, times: Tensor) -> list[Reading]:
        return [self._read(memory, at, times) for memory in self.memories]

    def longer(self, readings: list[Reading]) -> list[Tensor]:
        """For each season but the shortest, the lasting deviation in its finest profile."""
        by_period: dict[float, Tensor] = {}
        for period, reading in zip(self.periods, readings, strict=True):
            by_period.setdefault(period, reading.lasting)
        return list(by_period.values())[1:]

    def _read(self, memory: _Memory, at: At, times: Tensor) -> Reading:
        totals, weights = (Reading(*part.unbind(-1)) for part in memory.profile.read(at, times))
        step = self.expected_step[at]
        recent = totals.recent / (weights.recent + DEVIATION_PRIOR)
        lasting = totals.lasting / (weights.lasting + DEVIATION_PRIOR)
        value = (totals.value + VALUE_PRIOR * memory.level[at]) / (weights.value + VALUE_PRIOR)
        cycles, states = memory.agreement
        *sums, weight = cycles.bins.read(states, at, times).unbind(-1)
        least, middle, most = (total / weight.clamp(min=1e-9) for total in sums)
        least, most = least.clamp(max=0), most.clamp(min=0)  # the priors shrink towards zero
        excess = recent - recent.clamp(least, most)
        return Reading(
            recent=(recent - excess) * step,
            lasting=lasting.clamp(least, most) * step,
            value=value - excess * step,
            median=middle * weights.lasting / (weights.lasting + DEVIATION_PRIOR) * step,
        )


def _agreement(means: Tensor) -> Tensor:
    """From the cycles' `means` [E, cycles]: the least that is believed, the median, the most, and a weight of 1.

    One cycle alone is believed. Between two, no deviation at all has the casting vote.
    """
    two = (~means.isnan()).sum(-1, keepdim=True) == 2
    ordered = torch.cat([means, torch.zeros_like(means[:, :1]).where(two, torch.nan)], -1).sort().values
    count = (~ordered.isnan()).sum(-1, keepdim=True)
    inner = (count > 1).long()
    low, high = ordered.gather(1, inner), ordered.gather(1, count - 1 - inner)
    middle = median(ordered)[:, None]
    noise = (ordered - middle).abs().nanmedian(-1, keepdim=True).values
    return torch.cat([low - LEEWAY * noise, middle, high + LEEWAY * noise, torch.ones_like(low)], -1)


def side_by_side(readings: list[Reading], like: Tensor) -> Tensor:
    """All fields of all `readings`, [..., D, fields]."""
    fields = [field[..., None] for reading in readings for field in reading if field is not None]
    return torch.cat([like[..., None][..., :0], *fields], -1)


def _level_over_cycle(running: Running, season: Season, x: Tensor, fed: Tensor, gap: Tensor) -> Tensor:
    """[B, 1 + L, D]."""
    terms = torch.stack([x, fed.double()], -1)
    decay = (-gap / season.period).exp()[..., None].expand_as(terms)
    total, weight = running.total(f"level {season.period}", terms, decay).unbind(-1)
    return total / weight.clamp(min=1)


def resolutions(season: Season) -> list[Season]:
    """Fine bins find a holiday or a rush hour, and coarse ones fill up sooner."""
    return [season, replace(season, bins=_COARSE_BINS)] if season.bins > 1.5 * _COARSE_BINS else [season]
