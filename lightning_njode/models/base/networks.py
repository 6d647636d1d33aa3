"""Feed-forward networks whose inputs come in two parts.

`known` inputs depend on the data alone, so their share of the first layer is one matrix product
before any loop. `prepare` computes it and `forward` takes it as the `drive`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor, nn

from lightning_njode.core import require, require_choice, require_positive
from lightning_njode.models.base.looped_mlp import ACTIVATIONS, LoopedMLP, plain_autograd, unhooked

Activation = Literal["tanh", "silu", "relu"]

_in_loop: ContextVar[dict[nn.Module, LoopedMLP] | None] = ContextVar("in_loop", default=None)


def check_layout(width: int, depth: int, activation: str, dropout: float = 0.0) -> None:
    require_positive(width=width)
    require(depth >= 0, f"depth must not be negative; got {depth}.")
    require_choice("activation", activation, ACTIVATIONS)
    require(0 <= dropout < 1, f"dropout must be at least 0 and below 1; got {dropout}.")


class MLP(nn.Module):
    """`depth` hidden layers of `width` units. `gain` scales the initial weights of the last layer."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        width: int,
        depth: int,
        activation: Activation,
        dropout: float = 0.0,
        *,
        known: int = 0,
        gain: float = 1.0,
    ) -> None:
        super().__init__()
        sizes = [inputs, *[width] * depth, outputs]
        self.activation, self.dropout, self.drive_size = activation, dropout, sizes[1]
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(sizes))
        self.known = nn.Linear(known, sizes[1], bias=False) if known else None
        for index, layer in enumerate(self.layers):
            assert isinstance(layer, nn.Linear)
            fans = layer.in_features + layer.out_features + (0 if index else known)
            bound = (6 / fans) ** 0.5 * (gain if index == depth else 1)  # Glorot
            nn.init.uniform_(layer.weight, -bound, bound)
            nn.init.zeros_(layer.bias)
            if self.known is not None and not index:
                nn.init.uniform_(self.known.weight, -bound, bound)

    def prepare(self, *parts: Tensor) -> Tensor:
        """The `known` inputs may come in several parts, [N, some] each."""
        if self.known is None:
            return parts[0].new_zeros(len(parts[0]), self.drive_size)
        sizes = [part.shape[-1] for part in parts]
        stock = type(self.known) is nn.Linear and self.known.bias is None and unhooked(self.known)
        plain = stock and plain_autograd(parts[0].device)
        if plain and sum(sizes) == 1:  # which a matrix product is slow at
            return torch.cat(parts, -1) * self.known.weight[:, 0]
        if len(parts) == 1 or not plain or sum(sizes) < len(parts) * self.drive_size:
            return self.known(torch.cat(parts, -1) if len(parts) > 1 else parts[0])
        # Adding up the parts' products moves fewer numbers than joining the parts would.
        weights = self.known.weight.split(sizes, 1)
        products = [part @ own.T for part, own in zip(parts, weights, strict=True) if part.shape[-1]]
        return sum(products[1:], products[0])

    def forward(self, x: Tensor, drive: Tensor | None = None) -> Tensor:
        rows = x.ndim == 2 and (drive is None or drive.shape == (len(x), self.drive_size))
        if rows and not torch.compiler.is_compiling() and self in (looped := _in_loop.get() or {}):
            return looped[self](x, drive)
        first, *others = self.layers
        x = first(x) if drive is None else first(x) + drive
        for layer in others:
            x = layer(nn.functional.dropout(ACTIVATIONS[self.activation](x), self.dropout, self.training))
        return x


@contextmanager
def in_loop(module: nn.Module, device: torch.device) -> Iterator[None]:
    """Within the block, the `MLP`s in `module` are cheap to call many times. Their results do not change."""
    if not (torch.is_grad_enabled() and plain_autograd(device)):
        yield
        return
    looped: dict[nn.Module, LoopedMLP] = {
        network: LoopedMLP(list(network.layers), network.activation, network.dropout * network.training)
        for network in module.modules()
        if isinstance(network, MLP)
        and all(
            type(layer) is nn.Linear and layer.bias is not None and unhooked(layer)
            for layer in network.layers
        )
    }
    token = _in_loop.set(looped)
    try:
        yield
    finally:
        _in_loop.reset(token)


class Concatenating(nn.Module):
    """Gives a user's network, which takes all its inputs at once, the interface of `MLP`."""

    def __init__(self, network: nn.Module, known: int) -> None:
        super().__init__()
        self.network, self.drive_size = network, known

    def prepare(self, *parts: Tensor) -> Tensor:
        return torch.cat(parts, -1)

    def forward(self, x: Tensor, drive: Tensor | None = None) -> Tensor:
        return self.network(x if drive is None else torch.cat([x, drive], -1))
