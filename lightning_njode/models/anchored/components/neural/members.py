"""Runs the members' networks: all at once by the kernel, for the usual architecture on a CPU, or else in turn."""

from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn

from lightning_njode.models.anchored.components.neural.network import Network, NetworkOutputs
from lightning_njode.models.anchored.inputs.standardiser import NetworkInputs
from lightning_njode.models.base import inventory_of, plain_autograd, unhooked
from lightning_njode.models.njode import fast

_KIND = attrgetter("dtype", "is_cpu")


def run_members(networks: Sequence[Any], inputs: NetworkInputs) -> NetworkOutputs:
    """Each field is [members, N, ...]."""
    if (parameters := kernel_parameters(networks, inputs)) is not None:
        from lightning_njode.models.anchored.components.neural import compiled  # which imports Numba

        return compiled.named(compiled.run(networks, parameters, inputs))
    return NetworkOutputs(*map(torch.stack, zip(*(network(inputs) for network in networks), strict=True)))


def mean_of_members(networks: Sequence[Any], inputs: NetworkInputs) -> NetworkOutputs:
    """Each field is [N, ...]."""
    if torch.is_grad_enabled() or (parameters := kernel_parameters(networks, inputs)) is None:
        return NetworkOutputs(*(field.mean(0) for field in run_members(networks, inputs)))
    from lightning_njode.models.anchored.components.neural import compiled  # which imports Numba

    return compiled.named(torch.from_numpy(compiled.run(networks, parameters, inputs).numpy().mean(0)))


def kernel_parameters(networks: Sequence[Any], inputs: NetworkInputs) -> list[Tensor] | None:
    """`stock_parameters`, or None if the kernel cannot run the networks."""
    parameters = stock_parameters(networks)
    return parameters if parameters is not None and _suits_kernel(networks[0], parameters, inputs) else None


def stock_parameters(networks: Iterable[nn.Module]) -> list[Tensor] | None:
    """Those of one network after another, or None if the networks are not the bundled ones."""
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
