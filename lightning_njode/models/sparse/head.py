"""A small network for each channel, evaluated only at the entries that are asked for."""

import torch
from torch import Tensor, nn

from lightning_njode.numerics import laws

_SMALLEST_STD = 1e-3
_TERM_GAIN = 0.3


class ChannelLinear(nn.Module):
    """Weights that all channels share, plus each one's own. Weight decay thus leaves a rare channel like the others."""

    def __init__(self, channels: int, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        self.shared = nn.Parameter(gain * torch.randn(inputs, outputs) / inputs**0.5)
        self.own = nn.Parameter(torch.zeros(channels, inputs, outputs))
        self.shared_bias = nn.Parameter(torch.zeros(outputs))
        self.own_bias = nn.Parameter(torch.zeros(channels, outputs))

    def forward(self, x: Tensor, counts: list[int]) -> Tensor:
        """`x` [M, inputs] is sorted by channel, and `counts` says how many entries each has."""
        layers = zip(self.shared_bias + self.own_bias, x.split(counts), self.shared + self.own, strict=True)
        return torch.cat([torch.addmm(*layer) for layer in layers])


class Head(nn.Module):
    """From the state and a channel's own summaries to coefficients on its levels, and to the law of the error."""

    def __init__(
        self, channels: int, state: int, summaries: int, levels: int, width: int, spreads: int
    ) -> None:
        super().__init__()
        self.hidden = ChannelLinear(channels, state + summaries, width)
        self.output = ChannelLinear(channels, width, 1 + levels + spreads, gain=0.1)

    def forward(
        self, state: Tensor, summaries: Tensor, levels: Tensor, counts: list[int]
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The mean [M] and, as far as they are wanted, the error's deviation [M] and quantiles [M, levels]."""
        hidden = nn.functional.silu(self.hidden(torch.cat([state, summaries], 1), counts))
        count = levels.shape[1]
        change, weights, std, bends = self.output(hidden, counts).tensor_split([1, 1 + count, 2 + count], 1)
        mean = change[:, 0] + ((1 / count + _TERM_GAIN * weights) * levels).sum(1)
        if not std.shape[1]:
            return mean, None, None
        std = nn.functional.softplus(std) + _SMALLEST_STD
        return mean, std[:, 0], std.detach() * laws.bent(bends) if bends.shape[1] else None
