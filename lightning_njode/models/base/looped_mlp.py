"""A feed-forward network that a loop calls many times, in a third of autograd's operations.

Autograd would work out the weights' gradient at each call, and add those up. Here a call's backward pass only
hands the gradient on and records it, and each layer's own gradient is one matrix product after the loop.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.nn.modules import module as torch_modules

from lightning_njode.models.base.layers import HOOKS

ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "tanh": torch.tanh,
    "silu": nn.functional.silu,
    "relu": torch.relu,
}
# (the gradient of an activation's result, its argument, its result) -> the gradient of its argument
_BACKWARD: dict[str, Callable[[Tensor, Tensor, Tensor], Tensor]] = {
    "tanh": lambda gradient, _, result: torch.ops.aten.tanh_backward(gradient, result),
    "silu": lambda gradient, argument, _: torch.ops.aten.silu_backward(gradient, argument),
    "relu": lambda gradient, _, result: torch.ops.aten.threshold_backward(gradient, result, 0),
}
_hooks_of = attrgetter(*HOOKS)

# For each call, each layer's input and the gradient of its output.
Tape = list[tuple[Sequence[Tensor], Sequence[Tensor]]]


def plain_autograd(device: torch.device) -> bool:
    """Whether nothing is at work that a hand-written backward pass would bypass."""
    return not (
        torch.compiler.is_compiling()
        or torch.is_autocast_enabled(device.type)
        or torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
        or any(getattr(torch_modules, f"_global{hooks}") for hooks in HOOKS)
    )


def unhooked(module: nn.Module) -> bool:
    return not any(_hooks_of(module)) and "forward" not in vars(module)


class LoopedMLP:
    """`MLP.forward` for the length of one loop."""

    def __init__(self, layers: Sequence[Any], activation: str, dropout: float) -> None:
        self.activation, self.dropout = activation, dropout
        self.parameters = [parameter for layer in layers for parameter in (layer.weight, layer.bias)]
        self.transposed = [(layer.weight.detach().T, layer.bias.detach()) for layer in layers]
        self.tape: Tape = []
        self.token = _WeightGradients.apply(self.tape, *self.parameters)

    def __call__(self, x: Tensor, drive: Tensor | None) -> Tensor:
        return _LoopedCall.apply(self, self.token, x, drive, *self.parameters)


class _WeightGradients(torch.autograd.Function):
    """Every call depends on its result, an empty token, so its backward pass comes after all of theirs."""

    @staticmethod
    def forward(ctx: Any, tape: Tape, *parameters: Tensor) -> Tensor:
        ctx.tape, ctx.count = tape, len(parameters)
        return parameters[0].new_empty(0)

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor | None, ...]:
        if not ctx.tape:
            return (None,) * (1 + ctx.count)
        inputs, gradients = (map(torch.cat, zip(*side, strict=True)) for side in zip(*ctx.tape, strict=True))
        ctx.tape.clear()
        pairs = ((gradient.T @ x, gradient.sum(0)) for x, gradient in zip(inputs, gradients, strict=True))
        return None, *(gradient for pair in pairs for gradient in pair)


class _LoopedCall(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, network: LoopedMLP, token: Tensor, x: Tensor, drive: Tensor | None, *parameters: Tensor
    ) -> Tensor:
        (weight, bias), *others = network.transposed
        output, hidden = torch.addmm(bias, x, weight), []
        if drive is not None:
            output += drive
        for weight, bias in others:
            active = ACTIVATIONS[network.activation](output)
            dropped, mask = (
                torch.native_dropout(active, network.dropout, True) if network.dropout else (active, None)
            )
            hidden += [output, active, dropped, mask]
            output = torch.addmm(bias, dropped, weight)
        ctx.network = network
        ctx.save_for_backward(x, drive, *parameters, *hidden)
        return output

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        network, (x, drive, *saved) = ctx.network, ctx.saved_tensors
        parameters, hidden = saved[: len(network.parameters)], saved[len(network.parameters) :]
        if torch.is_grad_enabled():  # `create_graph=True`
            return (
                None,
                None,
                *_differentiable_backward(network, x, drive, parameters, hidden[3::4], gradient),
            )
        gradients = [gradient]
        for layer in range(len(hidden) // 4, 0, -1):
            argument, active, _, mask = hidden[4 * layer - 4 : 4 * layer]
            gradient = gradient @ parameters[2 * layer]
            if mask is not None:
                gradient = torch.ops.aten.native_dropout_backward(gradient, mask, 1 / (1 - network.dropout))
            gradient = _BACKWARD[network.activation](gradient, argument, active)
            gradients.insert(0, gradient)
        node = network.token.grad_fn
        if node is not None and torch._C._will_engine_execute_node(node):  # or the tape would never be read
            network.tape.append(([x, *hidden[2::4]], gradients))
        to_x = gradient @ parameters[0] if ctx.needs_input_grad[2] else None
        return None, None, to_x, None if drive is None else gradient, *[None] * len(parameters)


def _differentiable_backward(
    network: LoopedMLP, x: Tensor, drive: Any, parameters: list[Tensor], masks: list[Any], gradient: Tensor
) -> list[Tensor | None]:
    """A call's gradients in a form that can be differentiated again."""
    # Views, so that autograd stops here and does not go on through earlier calls.
    given: list[Any] = [None if part is None else part.view_as(part) for part in (x, drive, *parameters)]
    x, drive, *parameters = given
    output = nn.functional.linear(x, *parameters[:2]) + (0 if drive is None else drive)
    for weight, bias, mask in zip(parameters[2::2], parameters[3::2], masks, strict=True):
        active = ACTIVATIONS[network.activation](output)
        dropped = active if mask is None else active * mask / (1 - network.dropout)
        output = nn.functional.linear(dropped, weight, bias)
    wanted = [part is not None and part.requires_grad for part in given]
    found = iter(torch.autograd.grad(output, list(compress(given, wanted)), gradient, create_graph=True))
    return [next(found) if is_wanted else None for is_wanted in wanted]
