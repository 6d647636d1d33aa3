"""What each channel's head knows of that channel's own past. The work follows the values, not rows times channels."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_njode.core import tensors
from lightning_njode.models.base import Events
from lightning_njode.numerics import accumulate

_AVERAGES = (2, 5, 12, 30)  # in values
_RECENT_STEPS = 4
_MOMENT = 0.01  # in model time; added to a span under the logarithm
_LONG_AGO = 2.0
_SHARPNESS = 2.0  # of the soft maximum and minimum

# The summaries begin with the last value, and its distances from the value before it, from the first one and from the
# averages. They end with the last value's age.
LEVELS = 3 + len(_AVERAGES)
SUMMARIES = LEVELS + 9
_SUMS = len(_AVERAGES) + 5


class Summaries(NamedTuple):
    """An anchor is one of the B series' starts or, after those, one of the E events. An entry is a start or a value."""

    entries: Tensor  # [R, SUMMARIES - 2]
    times: Tensor  # [R] float64
    latest: Tensor  # [B + E, D], each channel's last entry at each anchor
    now: Tensor  # [B + E] float64
    carried: dict[str, Tensor]  # what is needed to go on after each series' last event

    def at(self, anchors: Tensor) -> Tensor:
        """[anchors, D, SUMMARIES]."""
        latest = self.latest[anchors]
        age = (self.now[anchors, None] - self.times[latest]).to(self.entries)[..., None]
        entries = self.entries.index_select(0, latest.flatten()).unflatten(0, latest.shape)
        return torch.cat([entries, clock(age), age], -1)


def summarise(events: Events, values: Tensor, carried: dict[str, Tensor] | None) -> Summaries:
    """All values lie in one sequence, by series, channel and time. Each channel's run opens with what is carried."""
    carried = carried or _nothing_yet(values, len(events.slots))
    carried = carried | {"last": carried["entries"][..., 0], "step": carried["entries"][..., 1]}
    now = torch.cat([carried["now"][:, None], events.padded(events.gap)], 1).cumsum(1)  # [B, 1 + most events]
    present = torch.nn.functional.pad(events.padded(events.mask).mT, (1, 0), value=True)
    series, channel, column = present.nonzero(as_tuple=True)
    latest = (present.flatten().cumsum(0) - 1).view_as(present)
    starts, ends = latest[..., 0], latest[..., -1]

    def opened(name: str, entries: Tensor) -> Tensor:
        return entries.index_put((starts,), carried[name])

    times = opened("times", now[series, column])
    x = opened("last", events.padded(values)[series, column - 1, channel])
    rank = torch.arange(len(x), device=x.device) - starts[series, channel]
    counts = carried["counts"][series, channel] + rank
    step = opened("step", (x - x.roll(1)) * (counts > 1))

    growth = (_SHARPNESS * x).clamp(-40, 40).exp()
    terms = [*[x] * len(_AVERAGES), step.abs(), step.abs(), growth, 1 / growth, x * (counts == 1)]
    fading = 1 - 1 / tensors.constant((*_AVERAGES, _RECENT_STEPS, *[torch.inf] * 4), x)
    decay = fading * (column > 0)[:, None]
    sums = accumulate(opened("sums", torch.stack(terms, 1))[None], x.new_zeros(1, _SUMS), decay[None])[0]
    totals, lately, travelled, high, low, first = sums.split([len(_AVERAGES), 1, 1, 1, 1, 1], 1)

    last, number, steps = x[:, None], counts[:, None].clamp(min=1), (counts[:, None] - 1).clamp(min=1)
    levels = last, step[:, None], last - first, last - totals / _weight(fading[: len(_AVERAGES)], number)
    volatilities = travelled / steps, lately / _weight(fading[len(_AVERAGES)], steps)
    extremes = (high / number).log() / _SHARPNESS - last, (low / number).log() / _SHARPNESS + last
    others = step + step.roll(1), (counts + 1).rsqrt(), clock((times - times.roll(1)).to(x))
    entries = opened("entries", torch.cat([*levels, *volatilities, *extremes, torch.stack(others, 1)], 1))

    kept = {"times": times, "counts": counts, "sums": sums, "entries": entries}
    return Summaries(
        entries,
        times,
        torch.cat([starts, events.flat(latest[..., 1:].mT)]),
        torch.cat([now[:, 0], events.flat(now[:, 1:])]),
        {name: part[ends] for name, part in kept.items()} | {"now": now[:, -1]},
    )


def clock(span: Tensor) -> Tensor:
    """A span of time as a network's input. Minutes differ from hours as much as hours do from days."""
    return (span.clamp(0, _LONG_AGO) + _MOMENT).log() / 2 + 1


def _weight(fading: Tensor, count: Tensor) -> Tensor:
    """The total weight of `count` terms in a fading sum."""
    return (1 - fading**count) / (1 - fading)


def _nothing_yet(values: Tensor, series: int) -> dict[str, Tensor]:
    zeros = values.new_zeros(series, values.shape[1])
    return {
        "now": zeros[:, 0].double(),
        "times": zeros.double() - _LONG_AGO,
        "counts": zeros,
        "sums": zeros.new_zeros(*zeros.shape, _SUMS),
        "entries": zeros.new_zeros(*zeros.shape, SUMMARIES - 2),
    }
