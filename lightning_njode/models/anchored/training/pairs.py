"""Every row as an origin: the pairs that the default model trains on, with what happened."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_njode.core import Batch, Schema, SeriesSet, Targets, Tensors, just_after
from lightning_njode.features import Pairs, Settings, Summaries
from lightning_njode.models.anchored.config import PairConfig

_CHUNK = 25_000  # rows that are scanned at once, and as many again that lead in


@dataclass
class Outcomes(Tensors):
    """What followed N pairs' origins, in each pair's unit."""

    change: Tensor  # [N, D], zero where nothing was measured
    mask: Tensor  # [N, D]
    least: Tensor  # [N, D], that the change can be; it differs from the most if the value is censored
    most: Tensor
    jumps: Tensor  # [N, D], the part of the change that came in jumps
    own_jump: Tensor  # [N, D], the jump at the later row itself

    def without(self, jump: Tensor) -> "Outcomes":
        """As if a `jump` [N, D] had not happened."""
        jump = jump * self.mask
        names = ("change", "least", "most", "jumps")
        return replace(self, **{name: getattr(self, name) - jump for name in names})


@dataclass
class Collected(Tensors):
    pairs: Pairs
    outcomes: Outcomes
    ids: Tensor  # [N], of the series
    times: Tensor  # [N], of the later rows


def outcomes_of(summaries: Summaries, targets: Targets, wanted: Tensor) -> tuple[Pairs, Outcomes]:
    pairs, schema = summaries.pairs(targets.times, targets.measured_until, wanted), summaries.settings.schema
    mask = targets.mask[wanted] & schema.per_channel("scored", targets.mask)
    values = targets.values[wanted].double()
    censored = torch.zeros_like(values) if targets.censored is None else targets.censored[wanted]

    def as_change(x: Tensor) -> Tensor:
        rows = Batch(pairs.times.later[None], x[None], mask[None])
        scaled = Schema(schema.channels).scale(rows, torch.float64).values[0]
        return ((scaled - pairs.last) / pairs.unit).where(mask, 0).to(pairs.lead)

    least, most = map(as_change, schema.bounds(values, censored))
    jumps, own_jump = summaries.jumps(targets.times, targets.measured_until, wanted)
    jumps, own_jump = ((x / pairs.unit).where(mask, 0).to(pairs.lead) for x in (jumps, own_jump))
    return pairs, Outcomes(as_change(schema.filled(values, censored)), mask, least, most, jumps, own_jump)


def collect(data: SeriesSet, settings: Settings, config: PairConfig, seed: int = 0) -> Collected:
    """The pairs within the horizon and their outcomes, in a random order.

    Where there are too many for the memory, they are a sample. Without a horizon, most are from one measurement
    to the next.
    """
    horizon, one_step = settings.horizon, settings.schema.horizon is None
    generator, parts = torch.Generator().manual_seed(seed), []
    batches = list(chunks(data, generator, config.most_rows))
    rows = sum(int(batch.mask.any(-1).sum()) for batch in batches)
    per_row = min(config.most_pairs, config.most_numbers / _numbers_in_pair(settings, batches[0])) / max(
        rows, 1
    )
    for batch in batches:
        room = int(per_row * batch.mask.any(-1).sum()) + 1
        targets = batch.ahead(horizon, _thinned(batch, horizon, config.candidates * room, generator))
        wanted = _sampled(targets, room, one_step, generator, config)
        pairs, outcomes = outcomes_of(Summaries(settings, batch), targets, wanted)
        assert batch.ids is not None
        ids, times = batch.ids[wanted.nonzero()[:, 0]], just_after(targets.times[wanted])
        parts.append(Collected(pairs, outcomes, ids, times))
    collected = Collected.joined(parts)
    return collected[torch.randperm(len(collected.ids), generator=generator)]


def _numbers_in_pair(settings: Settings, batch: Batch) -> int:
    times = batch.times[:1, :1]
    return _numbers_in(Summaries(settings, batch[:1]).pairs(times, times, times.isfinite()))


def _numbers_in(tensors: Tensors) -> int:
    fields = [field for field in vars(tensors).values() if isinstance(field, Tensor | Tensors)]
    return sum(_numbers_in(field) if isinstance(field, Tensors) else field.numel() for field in fields)


def chunks(data: SeriesSet, generator: torch.Generator, most_rows: int) -> Iterator[Batch]:
    """Batches of series of similar length. A large table gives a sample of its series, or of their stretches."""
    data = data.in_windows(_CHUNK, _CHUNK)
    data = data.take(torch.randperm(len(data), generator=generator))
    lengths = data.history.lengths
    data = data.take((lengths.cumsum(0) - lengths < most_rows).nonzero()[:, 0])
    lengths, order = data.history.lengths.sort(descending=True, stable=True)
    while len(order):
        similar = int((2 * lengths + 8 >= lengths[0]).sum())
        count = min(max(2 * _CHUNK // int(lengths[0]), 1), similar)
        yield data[order[:count]]
        lengths, order = lengths[count:], order[count:]


def _thinned(batch: Batch, horizon: float, most: int, generator: torch.Generator) -> Tensor:
    """The origins, or so few of them that they have about `most` pairs."""
    origins = batch.origins()
    passed = origins.cumsum(1)
    ends = torch.searchsorted(batch.times, batch.times + horizon, right=True) - 1
    pairs = ((passed.gather(1, ends) - passed) * origins).sum()
    return origins & (torch.rand(origins.shape, generator=generator) < most / pairs)


def _sampled(
    targets: Targets, room: int, one_step: bool, generator: torch.Generator, config: PairConfig
) -> Tensor:
    """About `room` of the targets, [B, Q]."""
    wanted = targets.mask.any(-1)
    nearest = targets.measured_until.diff(prepend=targets.times[:, :1] * torch.nan) != 0
    chances = torch.ones(wanted.shape)
    if one_step:
        share = config.longer_leads * (wanted & nearest).sum() / wanted.sum()
        wanted &= nearest | (torch.rand(wanted.shape, generator=generator) < share)
    elif wanted.any():
        origin = nearest.flatten().cumsum(0)[wanted.flatten()]
        chances += (
            nearest * config.nearest_weight * (origin.bincount().max() - config.many_leads).clamp(min=0)
        )
    return wanted & (torch.rand(wanted.shape, generator=generator) < chances * (room / chances[wanted].sum()))
