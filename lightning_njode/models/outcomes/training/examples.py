"""A data set's series at their landmarks, and the values that they went on to have."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from lightning_njode.core import Batch, Ragged, SeriesSet, Tensors
from lightning_njode.models.outcomes.summaries import Summaries, Summary
from lightning_njode.models.outcomes.training.landmarks import Landmarks

_CELLS_IN_BATCH = 200_000  # rows times channels: such a batch's summaries stay near the processor's cache
_FORECAST_REACH = 0.5  # usual durations

Read = TypeVar("Read", bound=Tensors)


@dataclass
class Later(Tensors):
    """Each channel's last value up to a random time after the landmark, which the networks learn to forecast."""

    scores: Tensor  # [N, D]
    nearness: Tensor  # [N, D], from 1 just after the landmark towards 0
    measured: Tensor  # [N, D] bool, after the landmark


def in_batches(data: SeriesSet) -> Iterator[Tensor]:
    """The positions of series of similar length."""
    lengths, order = data.history.lengths.sort(descending=True, stable=True)
    rows, done = _CELLS_IN_BATCH // data.history.columns["mask"].shape[1], 0
    while done < len(order):
        size = max(rows // max(int(lengths[done]), 1), 1)
        yield order[done : done + size]
        done += size


def read_each(
    data: SeriesSet, landmarks: Landmarks, read: Callable[[Batch, Tensor, Tensor], Read], device: torch.device
) -> Read:
    """In the order of `landmarks`. `read` takes a batch, times [B, Q] on the `device`, and which are wanted."""
    numbers = torch.arange(len(landmarks.times)) + 1
    asked = Ragged.of(landmarks.series, len(data), times=landmarks.times, number=numbers)
    having, parts, read_numbers = asked.lengths.nonzero()[:, 0], [], []
    for places in in_batches(data.take(having)):
        padded = asked.take(having[places]).padded()
        wanted = padded["number"] > 0
        parts.append(read(data[having[places]], padded["times"].to(device), wanted.to(device)))
        read_numbers.append(padded["number"][wanted])
    return parts[0].joined(parts)[torch.cat(read_numbers).argsort()]


@dataclass
class _Example(Tensors):
    summary: Summary
    later: Later


def read_at(
    data: SeriesSet, landmarks: Landmarks, summarise: Callable[[Batch], Summaries], device: torch.device
) -> tuple[Summary, Later]:
    generator = torch.Generator().manual_seed(0)

    def read(batch: Batch, times: Tensor, wanted: Tensor) -> _Example:
        scanned = summarise(batch)
        leads = _FORECAST_REACH * scanned.duration * torch.rand(times.shape, generator=generator).to(times)
        return _Example(
            scanned.at(times, wanted), _later(scanned, times, times + leads + scanned.gap, wanted)
        )

    found = read_each(data, landmarks, read, device)
    return found.summary, found.later


def _later(scanned: Summaries, times: Tensor, until: Tensor, wanted: Tensor) -> Later:
    at = scanned.slots_at(until, wanted)
    leads = (scanned.measured_at[at] - times[wanted][:, None]).nan_to_num().clamp(min=0)
    nearness = 1 / (1 + leads / math.sqrt(scanned.gap * scanned.duration))
    return Later(scanned.last[at], nearness.to(scanned.last), leads > 0)
