"""From the history up to each event to a Gaussian over the SDE's state, given as a mean and a variance."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_njode.core import Schema
from lightning_njode.models.base import MLP, Activation, Events, Memory, Timeline
from lightning_njode.models.baselines.gru_ode_bayes import GRUODE
from lightning_njode.numerics import accumulate, forward_fill

_SMALLEST_VARIANCE = 1e-6
_SPANS = (1, 4, 30)  # the numbers of values that a channel's running averages reach back over


class Encoding(NamedTuple):
    mean: Tensor  # [E, S]
    variance: Tensor  # [E, S]
    anchors: Tensor  # [E, A], which the decoder reads until the next event
    memory: Memory


class FrameEncoder(nn.Module):
    """A network on the last few observations. The anchors are the last of them, and the state that they give."""

    def __init__(
        self,
        schema: Schema,
        size: int,
        frames: int,
        jitter: float,
        width: int,
        depth: int,
        activation: Activation,
    ) -> None:
        super().__init__()
        self.frames, self.jitter = frames, jitter
        inputs = frames * len(schema.channels) + schema.covariate_size
        self.network = MLP(inputs, 2 * size, width, depth, activation)

    def forward(self, timeline: Timeline, memory: Memory) -> Encoding:
        events = timeline.events
        recent, kept = _recent_frames(events, self.frames, memory.get("frames"))
        mean, raw = self.network(torch.cat([recent, events.covariates], -1)).chunk(2, -1)
        anchors = torch.cat([recent[:, -events.values.shape[-1] :], mean], -1)
        if self.training and self.jitter:
            sizes = (timeline.values.square().sum(0) / timeline.values.ne(0).sum(0).clamp(min=1)).sqrt()
            offsets = (self.jitter * sizes * torch.randn_like(events.values)).repeat(1, self.frames)
            mean, raw = self.network(torch.cat([recent + offsets, events.covariates], -1)).chunk(2, -1)
        return Encoding(mean, _variance(raw - 4), anchors, {"frames": kept})


class RecurrentEncoder(nn.Module):
    """GRU-ODE-Bayes, for partial observations. The state's first coordinates start near the last values."""

    def __init__(self, schema: Schema, size: int, width: int, step_size: float) -> None:
        super().__init__()
        self.recurrence = GRUODE(schema, width, width, 0.0, "euler", step_size, 0.5 / step_size)
        self.head = MLP(width, 2 * size, width, 1, "silu", gain=0.3)
        self.persistence = nn.Parameter(torch.full((len(schema.channels),), 0.8))

    def forward(self, timeline: Timeline, memory: Memory) -> Encoding:
        path = self.recurrence(timeline, memory.get("hidden"))
        last, kept = _recent_frames(timeline.events, 1, memory.get("frames"))
        mean, raw = self.head(path.after.moving).chunk(2, -1)
        mean = mean + nn.functional.pad(self.persistence * last, (0, mean.shape[-1] - last.shape[-1]))
        return Encoding(mean, _variance(raw - 2), mean[:, :0], {"frames": kept, "hidden": path.final})


class SummaryEncoder(nn.Module):
    """A network on each channel's running averages, without a loop over the rows.

    The anchors are those averages and the network's own guess of each channel, [D, `ANCHORS`] flattened.
    """

    ANCHORS = len(_SPANS) + 1

    def __init__(self, schema: Schema, size: int, width: int, depth: int, activation: Activation) -> None:
        super().__init__()
        self.sizes = [size, size, len(schema.channels)]
        inputs = (len(_SPANS) + 1) * len(schema.channels) + schema.covariate_size
        self.network = MLP(inputs, sum(self.sizes), width, depth, activation, gain=0.1)

    def forward(self, timeline: Timeline, memory: Memory) -> Encoding:
        events = timeline.events
        values, mask = events.padded(events.values), events.padded(events.mask).to(events.values)
        terms = torch.stack([values, mask], -1)[..., None].expand(-1, -1, -1, -1, len(_SPANS))
        decay = torch.stack([1 - mask / span for span in _SPANS], -1)[..., None, :]
        sums = accumulate(terms, memory.get("sums", torch.zeros_like(terms[:, 0])), decay)
        totals, counts = sums[events.slots].unbind(-2)  # [E, D, spans] each
        averages = totals / counts.clamp(min=1)
        seen = torch.cat([averages.asinh().flatten(1), counts[..., -1].log1p() / 2, events.covariates], -1)
        mean, raw, guess = self.network(seen).split(self.sizes, -1)
        anchors = torch.cat([averages, guess[..., None]], -1).flatten(1)
        return Encoding(mean, _variance(raw - 2), anchors, {"sums": sums[:, -1].clone()})


def _variance(raw: Tensor) -> Tensor:
    return nn.functional.softplus(raw) + _SMALLEST_VARIANCE


def _recent_frames(events: Events, count: int, earlier: Tensor | None) -> tuple[Tensor, Tensor]:
    """The last `count` forward-filled rows at each event, [E, count * D], and at the end, [B, count, D]."""
    values = events.padded(events.values)
    if earlier is None:
        earlier = values.new_zeros(len(values), count, values.shape[-1])
    filled = torch.cat([earlier, forward_fill(values, events.padded(events.mask), earlier[:, -1])], 1)
    windows = filled.unfold(1, count, 1).mT  # [B, 1 + most events, count, D]
    own = torch.arange(len(values), device=values.device)
    return windows[:, 1:][events.slots].flatten(1), windows[own, events.slots.sum(1)]
