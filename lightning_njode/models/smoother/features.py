"""What the network is told of a cell.

Shapes: M cells, sorted by channel, each with K neighbours in its own channel and P partners among the others.
A *driver* is anything that may explain why a cell differs from a neighbour: a partner, a season or a covariate.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_njode.core import Batch, Schema, SeriesSet, just_before
from lightning_njode.features import Covariates, Running, StepScale, harmonics, model_zero, usual_gap
from lightning_njode.models.smoother.neighbours import Cells, Neighbours
from lightning_njode.models.smoother.partners import choose_partners
from lightning_njode.models.smoother.seasons import Profiles

_SHORTEST, _LONGEST = 0.02, 500.0  # gaps that the network can tell apart, in usual gaps
_RESERVOIRS = (0.3, 30.0)  # the times over which doses and controls fade, in usual gaps
_LINEAR = 10.0  # units, beyond which a term is compressed
_RANK_PENALTY = 1.5  # on the logarithm of a neighbour's first weight, for each value that lies between
_ABSENT = -1e4  # the same for a neighbour that does not exist; finite, since all may be absent
_GAP_POWER = 0.25  # errors start out growing with the gap to this power, between noise and a random walk
_SIZE_RANGE = 3.0  # the typical size over half the least, from which on sizes differ
_CALM_STEP = 0.3  # units; added to a step under the logarithm


class Inputs(NamedTuple):
    """Differences are in the cell's `unit`."""

    channels: Tensor  # [M]
    line: Tensor  # [M] float64, in model units, like the next
    unit: Tensor
    own: Tensor  # [M, own features]
    partners: Tensor  # [M, P * features]
    row: Tensor  # [M, D * features], the state of all channels
    terms: Tensor  # [M, terms], of which a correction can be a weighted sum
    pairs: Tensor  # [M, K, pair features]
    offsets: Tensor  # [M, K], each neighbour less the line
    changes: Tensor  # [M, K, drivers], from each neighbour's time to the cell's
    closeness: Tensor  # [M, K], the logarithm of weights that give about the line
    log_scale: Tensor  # [M], a first guess of the error's size


class Statistics(nn.Module):
    """What the features take from the training set."""

    partners: Tensor  # [D, P]
    levels: Tensor  # [2, D], the least and the greatest value
    shortest: Tensor  # [], the shortest gap between rows, in usual gaps
    period: Tensor  # [2] int64, the bits of the first and last time, or zeros if the time is no input

    def __init__(self, schema: Schema, partners: int) -> None:
        super().__init__()
        size = len(schema.channels)
        self.step_scale = StepScale(schema)
        following = torch.arange(size)[:, None] + torch.arange(1, min(partners + 1, size))
        self.register_buffer("partners", following % size)
        self.register_buffer("levels", torch.tensor([[-3.0], [3.0]]).repeat(1, size))
        self.register_buffer("shortest", torch.tensor(_SHORTEST))
        self.register_buffer("period", torch.zeros(2, dtype=torch.int64))

    def fit(self, train: SeriesSet, sample: Batch, schema: Schema, by_time: bool) -> None:
        """Under a split `by_time`, later rows lie beyond every time that was trained on, so the time is no input."""
        self.step_scale.fit(train, schema)
        self.partners.copy_(choose_partners(sample, schema, self.partners.shape[1]))
        self.levels.copy_(
            torch.stack(schema.scale(sample, torch.float64).values.flatten(0, 1).aminmax(dim=0))
        )
        self.shortest.fill_(max(float(train.gaps().min()) / usual_gap(schema), _SHORTEST))
        if not by_time:  # as integers, since a model's dtype would round a date
            self.period.copy_(torch.stack(train.column("times").aminmax()).view(torch.int64))

    @property
    def proportional(self) -> Tensor:
        """The channels [D] whose steps grow with their size. Where sizes hardly differ, that can seem so by chance."""
        scale = self.step_scale
        return scale.proportional & (scale.typical_size > _SIZE_RANGE * scale.least_size)

    def unit(self, cells: Cells) -> Tensor:
        """The table's usual step, at the series' size where steps grow with it. Without a value, its deviation."""
        scale = self.step_scale
        return scale.at_size(cells.size).where(self.proportional, scale.step).where(cells.averaged > 0, 1)

    def level(self, x: Tensor) -> Tensor:
        return _tamed(x.clamp(self.levels[0], self.levels[1]).to(self.levels)) * ~self.step_scale.scale_free

    def time(self, times: Tensor) -> Tensor:
        first, last = self.period.view(torch.float64)
        return (4 * (times - first) / (last - first) - 2).clamp(-2, 2).where(last > first, 0)


class _Rows(NamedTuple):
    cells: Cells
    unit: Tensor  # [B, Q, D]
    profiles: Tensor  # [B, Q, D, profiles]
    covariates: Tensor  # [B, Q, covariates]


class Features:
    """Scans a batch once, and reads off the `Inputs` of any cells at `times` [B, Q].

    Args:
        neighbours: How many values on each side a cell is compared with.
    """

    def __init__(
        self, statistics: Statistics, schema: Schema, batch: Batch, times: Tensor, neighbours: int
    ) -> None:
        self.statistics, self.schema, self.times = statistics, schema, times
        self.ranks = torch.arange(neighbours, device=times.device)
        self.dtype, self.gap = statistics.levels.dtype, usual_gap(schema)
        scaled = schema.scale(batch, torch.float64)
        x, fed = scaled.values, batch.mask & schema.per_channel("fed", batch.mask)
        self.neighbours = Neighbours(batch.times, x, fed, model_zero(schema, x))
        cells = self.neighbours.cells(batch.times)
        deviations = _compressed((x - cells.mean) / statistics.unit(cells)) if schema.seasons else x
        self.profiles = Profiles(schema.seasons, batch.times, deviations, fed)
        self.covariates = Covariates(
            Running(None), scaled, (_RESERVOIRS[0] * self.gap, _RESERVOIRS[1] * self.gap)
        )
        self.sources = self._rows(batch.times, cells)
        self.asked = self.sources if times is batch.times else self._rows(times, self.neighbours.cells(times))
        self.context = self.covariates.context_at(times, times, batch.times[:, 0]).to(self.dtype)
        self.states, self.departures = self._describe(self.asked)

    def _rows(self, times: Tensor, cells: Cells) -> _Rows:
        # Just before, since a dose follows the values of its own row.
        planned = self.covariates.planned_at(just_before(times)).nan_to_num()
        cycles = harmonics(self.schema.seasons, times.flatten()).unflatten(0, times.shape)
        covariates = torch.cat([_compressed(planned), cycles, self.statistics.time(times)[..., None]], -1)
        profiles = self.profiles.at(times).to(self.dtype)
        return _Rows(cells, self.statistics.unit(cells), profiles, covariates.to(self.dtype))

    def _describe(self, rows: _Rows) -> tuple[Tensor, Tensor]:
        """Each channel's state [B, Q, D, 3], and how far its neighbours and its mean lie from it [B, Q, D, 3]."""
        cells, level = rows.cells, self.statistics.level
        states = level(cells.filled), level(cells.mean), cells.measured.to(self.dtype)
        departures = [
            ((other - cells.filled) / rows.unit).to(self.dtype)
            for other in (cells.earlier, cells.later, cells.mean)
        ]
        return torch.stack(states, -1), torch.stack(departures, -1)

    def of(self, channels: Tensor, series: Tensor, queries: Tensor) -> Inputs:
        """The cells [M], which are sorted by channel."""
        asked, size = self.asked, len(self.schema.channels)
        rows = series * self.times.shape[1] + queries
        cell = rows * size + channels
        line, unit = asked.cells.line.take(cell), asked.unit.take(cell)

        places, present = self._around(cell, series, channels)
        offsets = (self.neighbours.values.take(places) - line[:, None]) / unit[:, None]
        offsets = offsets.to(self.dtype) * present
        gaps = self.neighbours.times.take(places) - self.times.take(rows)[:, None]
        gaps = gaps.abs().where(present, torch.inf)
        clocks = self._clock(gaps)
        ranks = torch.cat([self.ranks.flip(0), self.ranks])
        closeness = (-(gaps / self.gap).log().to(clocks) - _RANK_PENALTY * ranks).where(present, _ABSENT)

        partners = self.statistics.partners[channels]
        partner_cells = rows[:, None] * size + partners
        sources = series[:, None] * self.sources.unit.shape[1] + self.neighbours.rows.take(places)
        changes, measured = self._changes(rows, channels, partners, sources)
        changes = changes * present[..., None]
        tamed, tamed_offsets = _tamed(changes), _tamed(offsets)
        distances = tamed[..., : partners.shape[1]].abs()
        singles = torch.stack([tamed_offsets, tamed_offsets.abs(), clocks], -1)

        states, departures = _pick(self.states, partner_cells), _pick(self.departures, partner_cells)
        ages = [self._clock(side.take(partner_cells)) for side in (asked.cells.since, asked.cells.until)]
        mean = _pick(self.departures, cell)[:, 2:]
        profiles, covariates = _pick(asked.profiles, cell), asked.covariates.flatten(0, 1)[rows]
        roughness, count = _roughness(offsets, present), asked.cells.averaged.take(cell).to(clocks)
        own = [
            *(tamed_offsets, clocks, _pick(self.states, cell)[:, :2], _tamed(mean), _tamed(profiles)),
            *(covariates, _tamed(self.context.flatten(0, 1)[rows])),
            torch.stack([roughness, (count + 1).rsqrt()], 1),
        ]
        nearest = gaps.amin(1).to(clocks) / self.gap
        return Inputs(
            channels=channels,
            line=line,
            unit=unit,
            own=torch.cat(own, 1),
            partners=torch.cat([states.flatten(1), _tamed(departures).flatten(1), *ages], 1),
            row=self.states.flatten(0, 1).flatten(1).index_select(0, rows),
            terms=_compressed(torch.cat([offsets, mean, profiles, departures.flatten(1)], 1)),
            pairs=torch.cat([singles, tamed, distances, measured], -1),
            offsets=offsets,
            changes=changes,
            closeness=closeness,
            log_scale=roughness + _GAP_POWER * nearest.nan_to_num(posinf=0).log1p(),
        )

    def _around(self, cell: Tensor, series: Tensor, channels: Tensor) -> tuple[Tensor, Tensor]:
        """The neighbours' places [M, K] in order of time, and which of them exist."""
        cells, neighbours = self.asked.cells, self.neighbours
        before, after = cells.before.take(cell)[:, None], cells.after.take(cell)[:, None]
        places = torch.cat([before - self.ranks.flip(0), after + self.ranks], 1)
        first, end = neighbours.first[series, :, channels], neighbours.end[series, :, channels]
        present = (places >= first) & (places < end)
        return places * present, present

    def _changes(
        self, rows: Tensor, channels: Tensor, partners: Tensor, sources: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The drivers' changes from the rows `sources` [M, K], and which partners were measured there [M, K, P]."""
        now, then, size = self.asked, self.sources, len(self.schema.channels)
        here, there = (
            (rows[:, None] * size + partners)[:, None],
            sources[..., None] * size + partners[:, None],
        )
        moved = (now.cells.filled.take(here) - then.cells.filled.take(there)) / now.unit.take(here)
        profiles = _pick(now.profiles, rows * size + channels)[:, None]
        profiles = profiles - _pick(then.profiles, sources * size + channels[:, None])
        covariates = now.covariates.flatten(0, 1)[rows, None] - then.covariates.flatten(0, 1)[sources]
        changes = torch.cat([_compressed(moved.to(self.dtype)), profiles, covariates], -1)
        return changes, then.cells.measured.take(there).to(self.dtype)

    def _clock(self, spans: Tensor) -> Tensor:
        return (spans.to(self.dtype) / self.gap).maximum(self.statistics.shortest).clamp(
            max=_LONGEST
        ).log() / 2 - 1


def _pick(features: Tensor, cells: Tensor) -> Tensor:
    """From `features` [B, Q, D, F], those of the flat positions `cells` [...]: [..., F]."""
    return features.flatten(0, 2).index_select(0, cells.flatten()).unflatten(0, cells.shape)


def _roughness(offsets: Tensor, present: Tensor) -> Tensor:
    """The mean logarithm of the steps between neighbours, drawn towards that of the usual step by one more."""
    both = present[:, 1:] & present[:, :-1]
    return ((offsets.diff().abs() + _CALM_STEP).log() * both).sum(1) / (both.sum(1) + 1)


def _tamed(x: Tensor) -> Tensor:
    """A network's input: x where that is small, and about its logarithm where it is large."""
    return x.abs().log1p().copysign(x)


def _compressed(x: Tensor) -> Tensor:
    """A term: x up to `_LINEAR`, so that linear relations stay exact, and one wild value has bounded influence."""
    inner = x.clamp(-_LINEAR, _LINEAR)
    return inner + _LINEAR * _tamed((x - inner) / _LINEAR)
