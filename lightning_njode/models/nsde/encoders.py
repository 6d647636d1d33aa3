"""From the history up to each event to a Gaussian over the SDE's state, given as a mean and a variance."""

import torch
from torch import Tensor, nn

from lightning_njode.core import Schema
from lightning_njode.models.base import MLP, Activation, Events, Memory, Timeline
from lightning_njode.models.baselines.gru_ode_bayes import GRUODE
from lightning_njode.numerics import forward_fill

_SMALLEST_VARIANCE = 1e-6


class FrameEncoder(nn.Module):
    """A network on the last few observations."""

    def __init__(
        self, schema: Schema, size: int, frames: int, width: int, depth: int, activation: Activation
    ) -> None:
        super().__init__()
        self.frames = frames
        inputs = frames * len(schema.channels) + schema.covariate_size
        self.network = MLP(inputs, 2 * size, width, depth, activation)

    def forward(self, timeline: Timeline, memory: Memory) -> tuple[Tensor, Tensor, Memory]:
        recent, kept = _recent_frames(timeline.events, self.frames, memory.get("frames"))
        mean, raw = self.network(torch.cat([recent, timeline.events.covariates], -1)).chunk(2, -1)
        return mean, _variance(raw - 4), {"frames": kept}


class RecurrentEncoder(nn.Module):
    """GRU-ODE-Bayes, for partial observations. The state's first coordinates start near the last values."""

    def __init__(self, schema: Schema, size: int, width: int, step_size: float) -> None:
        super().__init__()
        self.recurrence = GRUODE(schema, width, width, 0.0, "euler", step_size, 0.5 / step_size)
        self.head = MLP(width, 2 * size, width, 1, "silu", gain=0.3)
        self.persistence = nn.Parameter(torch.full((len(schema.channels),), 0.8))

    def forward(self, timeline: Timeline, memory: Memory) -> tuple[Tensor, Tensor, Memory]:
        path = self.recurrence(timeline, memory.get("hidden"))
        last, kept = _recent_frames(timeline.events, 1, memory.get("frames"))
        mean, raw = self.head(path.after.moving).chunk(2, -1)
        mean = mean + nn.functional.pad(self.persistence * last, (0, mean.shape[-1] - last.shape[-1]))
        return mean, _variance(raw - 2), {"frames": kept, "hidden": path.final}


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
