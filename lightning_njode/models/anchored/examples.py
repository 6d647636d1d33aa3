"""Every row as an origin: the pairs that an anchored model trains on, with what happened."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_njode.core import Batch, Schema, SeriesSet, Targets, Tensors, just_after
from lightning_njode.models.anchored.network import Inputs
from lightning_njode.models.anchored.pairs import Pairs
from lightning_njode.models.anchored.summaries import Summaries

_MOST_PAIRS = 100_000
_MOST_TERMS = 30_000_000  # in all pairs together
_MOST_ROWS = 400_000  # that are scanned for them
_CHUNK = 25_000  # rows that are scanned at once, and as many again that lead in


@dataclass
class Outcomes(Tensors):
    """What followed N pairs' origins."""

    change: Tensor  # [N, D], in each pair's unit; zero where nothing was measured
    mask: Tensor  # [N, D]


@dataclass
class Lesson(Tensors):
    """A training batch."""

    inputs: Inputs
    outcomes: Outcomes
    learns: Tensor  # [N, members] bool

    def __len__(self) -> int:
        return len(self.learns)


@dataclass(frozen=True)
class Examples:
    """A data set of pairs. An epoch is `steps` random batches."""

    lesson: Lesson
    batch_size: int
    steps: int

    def __len__(self) -> int:
        return len(self.lesson)

    def __getitem__(self, positions: Sequence[int]) -> Lesson:
        return self.lesson[torch.tensor(positions)]


def outcomes_of(summaries: Summaries, targets: Targets, wanted: Tensor) -> tuple[Pairs, Outcomes]:
    pairs, schema = summaries.pairs(targets.times, targets.measured_until, wanted), summaries.setting.schema
    mask = targets.mask[wanted] & schema.per_channel("scored", targets.mask)
    measured = Batch(targets.times[wanted][None], targets.values[wanted][None].double(), mask[None])
    values = Schema(schema.channels).scale(measured, torch.float64).values[0]
    change = (values - pairs.last) / pairs.unit
    return pairs, Outcomes((change * mask).to(pairs.lead), mask)


def collect(
    data: SeriesSet, summarise: Callable[[Batch], Summaries], horizon: float, terms: int, one_step: bool
) -> tuple[Pairs, Outcomes, Tensor, Tensor]:
    """The pairs within `horizon` and their outcomes, in a random order, and their series' ids and later times.

    `terms` is the size of one pair. Where there are too many pairs for the memory, they are a sample. For `one_step`
    ahead, most are from one measurement to the next.
    """
    generator, parts = torch.Generator().manual_seed(0), []
    windows = data.in_windows(_CHUNK, _CHUNK)
    windows = windows.take(torch.randperm(len(windows), generator=generator))
    lengths = windows.history.lengths
    windows = windows.take((lengths.cumsum(0) - lengths < _MOST_ROWS).nonzero()[:, 0])
    per_row = min(_MOST_PAIRS, _MOST_TERMS / terms) / windows.history.lengths.sum()
    for batch in _chunks(windows):
        room = int(per_row * batch.mask.any(-1).sum()) + 1
        targets = batch.ahead(horizon, _thinned(batch, horizon, 20 * room, generator))
        wanted = targets.mask.any(-1)
        if one_step:
            nearest = targets.measured_until.diff(prepend=targets.times[:, :1] * torch.nan) != 0
            wanted &= nearest | (
                torch.rand(wanted.shape, generator=generator) < 0.3 * (wanted & nearest).sum() / wanted.sum()
            )
        wanted &= torch.rand(wanted.shape, generator=generator) < room / wanted.sum()
        assert batch.ids is not None
        summaries = summarise(batch)
        device = summaries.batch.times.device
        pairs, outcomes = outcomes_of(summaries, targets.to(device), wanted.to(device))
        parts.append(
            (
                pairs.to("cpu"),
                outcomes.to("cpu"),
                batch.ids[wanted.nonzero()[:, 0]],
                just_after(targets.times[wanted]),
            )
        )
    pairs, outcomes, ids, times = zip(*parts, strict=True)  # type: ignore[assignment]
    order = torch.randperm(sum(map(len, ids)), generator=generator)
    return _joined(pairs)[order], _joined(outcomes)[order], torch.cat(ids)[order], torch.cat(times)[order]


def _chunks(data: SeriesSet) -> Iterator[Batch]:
    """Batches of series of similar length."""
    lengths, order = data.history.lengths.sort(descending=True, stable=True)
    while len(order):
        count = min(max(2 * _CHUNK // int(lengths[0]), 1), int((2 * lengths + 8 >= lengths[0]).sum()))
        yield data[order[:count]]
        lengths, order = lengths[count:], order[count:]


def _thinned(batch: Batch, horizon: float, most: int, generator: torch.Generator) -> Tensor:
    """The origins, or so few of them that they have about `most` pairs."""
    origins = batch.origins()
    passed = origins.cumsum(1)
    ends = torch.searchsorted(batch.times, batch.times + horizon, right=True) - 1
    pairs = ((passed.gather(1, ends) - passed) * origins).sum()
    return origins & (torch.rand(origins.shape, generator=generator) < most / pairs)


def _joined(parts: Sequence[Tensors]) -> Tensors:
    return type(parts[0])(
        **{name: torch.cat([getattr(part, name) for part in parts]) for name in vars(parts[0])}
    )
