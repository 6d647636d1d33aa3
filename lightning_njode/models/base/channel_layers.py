"""Layers for many channels, each of which has weights of its own beside those that all share."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from lightning_njode.core import Schema

_MESSAGE = 8  # numbers that a channel tells the others in each round
_ROUNDS = 2
HEARD = _ROUNDS * _MESSAGE


def freedom_of(schema: Schema, sharing: float) -> Tensor:
    """[D], from 0 to 1. A channel with far fewer training values than `sharing` keeps to the shared weights."""
    return torch.tensor(
        [1.0 if own.size is None else own.size / (own.size + sharing) for own in schema.channels]
    )


class ChannelLinear(nn.Module):
    """Weights that all channels share, plus each one's own, which learn at its `freedom` [D] times the usual pace."""

    freedom: Tensor

    def __init__(self, freedom: Tensor, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        self.register_buffer("freedom", freedom[:, None, None].clone())
        self.shared = nn.Parameter(gain * torch.randn(inputs, outputs) / inputs**0.5)
        self.own = nn.Parameter(torch.zeros(len(freedom), inputs, outputs))
        self.shared_bias = nn.Parameter(torch.zeros(outputs))
        self.own_bias = nn.Parameter(torch.zeros(len(freedom) * outputs))  # flat, and so without weight decay

    def forward(self, x: Tensor, counts: list[int] | None = None) -> Tensor:
        """`x` is [D, rows, inputs], or else [M, inputs] with `counts` entries of one channel after another."""
        weights = self.shared + self.freedom * self.own
        biases = self.shared_bias + self.own_bias.view(len(weights), -1)
        if counts is None:
            return torch.baddbmm(biases[:, None], x, weights)
        return torch.cat(
            [torch.addmm(*layer) for layer in zip(biases, x.split(counts), weights, strict=True)]
        )


class Exchange(nn.Module):
    """Each channel tells the others a few numbers, and hears its own weighted sum of theirs."""

    def __init__(self, freedom: Tensor, inputs: int) -> None:
        super().__init__()
        self.message = ChannelLinear(freedom, inputs, _MESSAGE)
        self.listening = nn.Linear(len(freedom), len(freedom), bias=False)

    def forward(self, known: Tensor) -> Tensor:
        """`known` [D, origins, inputs], followed by what was heard."""
        heard = torch.tensordot(self.listening.weight, silu(self.message(known)), 1)
        return torch.cat([known, self.message.freedom * heard], -1)


def exchanges(freedom: Tensor, inputs: int) -> nn.Sequential:
    """They add `HEARD` numbers to each channel's `inputs`."""
    return nn.Sequential(*(Exchange(freedom, inputs + i * _MESSAGE) for i in range(_ROUNDS)))
