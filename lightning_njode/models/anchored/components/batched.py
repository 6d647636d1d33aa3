"""All members' networks as one computation. `Network.forward` is the definition, and a test holds the two together.

On a CPU, `compiled.py` takes over for the usual architecture. Shapes: M members, N pairs.
"""

import math
from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import Any, cast

import torch
from torch import Tensor, nn

from lightning_njode.models.anchored.components.inputs import NetworkInputs
from lightning_njode.models.anchored.components.neural import Network, NetworkOutputs, from_head
from lightning_njode.models.base import ACTIVATIONS, MLP, inventory_of, plain_autograd, unhooked
from lightning_njode.models.njode import fast
from lightning_njode.models.njode.cell import Arrivals, Cell
from lightning_njode.numerics import State

_KIND = attrgetter("dtype", "is_cpu")


def run_members(networks: Sequence[Any], inputs: NetworkInputs) -> NetworkOutputs:
    """Each field is [M, N, ...]."""
    if (parameters := kernel_parameters(networks, inputs)) is not None:
        from lightning_njode.models.anchored.components import compiled  # which imports Numba

        return compiled.named(compiled.run(networks, parameters, inputs))
    if stock_parameters(networks) is not None:
        return _batched(networks, inputs)
    return NetworkOutputs(*map(torch.stack, zip(*(network(inputs) for network in networks), strict=True)))


def mean_of_members(networks: Sequence[Any], inputs: NetworkInputs) -> NetworkOutputs:
    """Each field is [N, ...]."""
    if torch.is_grad_enabled() or (parameters := kernel_parameters(networks, inputs)) is None:
        return NetworkOutputs(*(field.mean(0) for field in run_members(networks, inputs)))
    from lightning_njode.models.anchored.components import compiled  # which imports Numba

    return compiled.named(torch.from_numpy(compiled.run(networks, parameters, inputs).numpy().mean(0)))


def kernel_parameters(networks: Sequence[Any], inputs: NetworkInputs) -> list[Tensor] | None:
    """`stock_parameters`, or None if the kernel cannot run the networks."""
    parameters = stock_parameters(networks)
    return parameters if parameters is not None and _suits_kernel(networks[0], parameters, inputs) else None


def stock_parameters(networks: Iterable[nn.Module]) -> list[Tensor] | None:
    """Those of one network after another, or None if the networks cannot run as one."""
    parameters: list[Tensor] = []
    for network in networks:
        if type(network) is not Network or not unhooked(network) or not network.compiled:
            return None
        cell, within = network.cell, inventory_of(network)
        if cell.wiring.recurrent or not fast.is_stock(cell) or not fast.are_stock(within):
            return None
        parameters += within.parameters
    return parameters


def _suits_kernel(network: Network, parameters: list[Tensor], inputs: NetworkInputs) -> bool:
    """Anything that the kernel cannot vouch for says no."""
    wiring, given = network.cell.wiring, [x for x in vars(inputs).values() if x is not None]
    layers = (network.cell.field, network.cell.jump, network.cell.readout, network.head)
    options = (wiring.squash, wiring.squash_jump, wiring.jump_residual, wiring.decays, wiring.bound)
    return (
        len(inputs.base) > 0
        and tuple(network._modules) == ("cell", "head", "row", "mix", "unmix")
        and wiring.solver == "euler"
        and not any(options)
        and not any(own.training and own.dropout for own in layers)
        and set(map(_KIND, parameters + given)) == {(torch.float32, True)}
        and all(type(own) is Tensor and not own.requires_grad for own in given)
        and plain_autograd(inputs.base.device)
    )


class _Linear:
    """The members' layers, from [M, N, inputs] to [M, N, outputs]."""

    def __init__(self, layers: Sequence[Any]) -> None:
        self.weight = torch.stack([layer.weight for layer in layers]).mT
        self.bias = None if layers[0].bias is None else torch.stack([layer.bias for layer in layers])[:, None]

    def __call__(self, x: Tensor) -> Tensor:
        return x @ self.weight if self.bias is None else torch.baddbmm(self.bias, x, self.weight)


class _MLP:
    """The members' `MLP`s, with the interface of one."""

    def __init__(self, networks: Sequence[Any]) -> None:
        self.like: MLP = networks[0]
        self.layers = [_Linear(layers) for layers in zip(*(own.layers for own in networks), strict=True)]
        self.known = None if self.like.known is None else _Linear([own.known for own in networks])

    def prepare(self, known: Tensor) -> Tensor:
        return known if self.known is None else self.known(known)

    def __call__(self, x: Tensor, drive: Tensor | None = None) -> Tensor:
        first, *others = self.layers
        x = first(x) if drive is None or self.known is None else first(x) + drive
        for layer in others:
            x = ACTIVATIONS[self.like.activation](x)
            x = layer(nn.functional.dropout(x, self.like.dropout, self.like.training))
        return x


def _batched(networks: Sequence[Network], inputs: NetworkInputs) -> NetworkOutputs:
    def each(name: str) -> list[Any]:
        return [network.get_submodule(name) for network in networks]

    first, members = networks[0], len(networks)
    told = torch.stack([network.levels for network in networks])[:, None, None]
    known = torch.cat([inputs.level, inputs.origin, inputs.later], 1).expand(members, -1, -1)
    if first.training and first.noise:
        known = known.add(torch.randn(known.shape, dtype=known.dtype, device=known.device), alpha=first.noise)
    levels = inputs.level.shape[1]
    known = known * (told | (torch.arange(known.shape[-1], device=known.device) >= levels))
    terms = torch.cat([inputs.level_term, inputs.terms], -1)
    terms = terms * (told[..., None] | (torch.arange(terms.shape[-1], device=known.device) > 0))

    field, jump, readout = (_MLP(each(f"cell.{name}")) for name in ("field", "jump", "readout"))
    cell = Cell(first.cell.wiring, *cast(list[MLP], [field, jump, readout]))
    about_row = inputs.about_rows()[:, 0].expand(members, -1, -1)
    drive = jump.prepare(known[..., : levels + inputs.origin.shape[1]]) + _Linear(each("row"))(about_row)
    values = inputs.recent[:, 0].nan_to_num().expand(members, -1, -1)
    state = cell.arrive(None, Arrivals(values, values, drive, values[..., :0]))
    hidden = _solved(cell, state, inputs.gaps[:, 1:].expand(members, -1, -1), first.step_size)

    head = _MLP(each("head"))
    outputs = head(cell.read(hidden), head.prepare(known))
    return from_head(outputs, terms, inputs.base, _Linear(each("mix")), _Linear(each("unmix")))


def _solved(cell: Cell, state: State, lead: Tensor, step_size: float) -> Tensor:
    """The hidden state after `lead`, which is at most one horizon. A step of length zero changes nothing."""
    for step in range(math.ceil(1 / step_size)):
        elapsed = step * step_size
        moved = cell.step(state, torch.full_like(lead, elapsed), (lead - elapsed).clamp(0, step_size))
        state = State(moved, state.held)
    return state.moving
