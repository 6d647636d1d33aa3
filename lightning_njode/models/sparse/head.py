"""A small network for each channel, evaluated only at the entries that are asked for."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu, softplus

from lightning_njode.models.base import HEARD, ChannelLinear, exchanges
from lightning_njode.models.sparse.summaries import LEVELS, SUMMARIES, clock
from lightning_njode.numerics import distributions

_SMALLEST_STD = 1e-3
_TERM_GAIN = 0.3


class Entries(NamedTuple):
    """The M values that are asked for, sorted by channel."""

    channels: Tensor  # [M]
    origins: Tensor  # [M], which of the given summaries each is forecast from
    leads: Tensor  # [M], the time since that origin
    counts: list[int]  # for each channel


class Head(nn.Module):
    """Gives coefficients on a channel's earlier levels, and the distribution of the error.

    It sees the ODE's state, the channel's own summaries, and what it has heard from the other channels. A rare
    channel gets little of the first and the last, by which it would tell its few training series apart.
    """

    def __init__(self, freedom: Tensor, state: int, width: int, spreads: int) -> None:
        super().__init__()
        self.exchanges = exchanges(freedom, SUMMARIES)
        self.first = ChannelLinear(freedom, state + SUMMARIES + HEARD + 2, width)
        self.second = ChannelLinear(freedom, width, width)
        self.output = ChannelLinear(freedom, width, 1 + LEVELS + spreads, gain=0.1)

    def forward(
        self, state: Tensor, summaries: Tensor, entries: Entries
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The mean [M] and, as far as they are wanted, the error's deviation [M] and quantiles [M, levels].

        `state` is [M, state], and `summaries` are [origins, D, SUMMARIES].
        """
        channels, origins, leads, counts = entries
        own = summaries.flatten(0, 1).index_select(0, origins * len(counts) + channels)
        known = self.exchanges(_tamed(summaries).transpose(0, 1)).flatten(0, 1)
        known = known.index_select(0, channels * len(summaries) + origins)
        state, leads = self.first.freedom[channels, 0] * state, leads[:, None].to(state)
        clocks = clock(torch.cat([leads, leads + own[:, -1:]], 1))
        hidden = silu(self.first(torch.cat([state, known, clocks], 1), counts))
        hidden = hidden + silu(self.second(hidden, counts))
        change, weights, std, bends = self.output(hidden, counts).tensor_split([1, 1 + LEVELS, 2 + LEVELS], 1)
        levels = torch.cat([own[:, :1], own[:, :1] - own[:, 1:LEVELS]], 1)
        mean = change[:, 0] + ((1 / LEVELS + _TERM_GAIN * weights) * levels).sum(1)
        if not std.shape[1]:
            return mean, None, None
        std = softplus(std) + _SMALLEST_STD
        return (
            mean,
            std[:, 0],
            std.detach() * distributions.quantiles_from_slopes(bends) if bends.shape[1] else None,
        )


def _tamed(summaries: Tensor) -> Tensor:
    """Close to the summary where that is small, and to its root where it is large."""
    return summaries * (1 + summaries.abs()).rsqrt()
