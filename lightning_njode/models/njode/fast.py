"""When the compiled CPU kernel may stand in for `Cell`."""

import torch
from torch import nn

from lightning_njode.models.base import MLP, Inventory, inventory_of, plain_autograd, unhooked
from lightning_njode.models.njode.cell import Arrivals, Cell, Outputs
from lightning_njode.numerics import Schedule

_METHODS = {"step", "arrive", "read", "_bounded"}


def applies(cell: Cell, arrivals: Arrivals) -> bool:
    """Whether the kernel computes what `cell` would. Anything that it cannot vouch for says no."""
    within = inventory_of(cell)
    tensors = [*arrivals, *within.parameters]
    return (
        len(arrivals.values) > 0
        and cell.wiring.bound is None
        and all(tensor.dtype == torch.float32 and tensor.is_cpu for tensor in tensors)
        and not arrivals.values.requires_grad
        and plain_autograd(arrivals.values.device)
        and all(
            type(network) is MLP and _is_even(network) for network in (cell.field, cell.jump, cell.readout)
        )
        and unhooked(cell)
        and is_stock(cell)
        and are_stock(within)
    )


def run(cell: Cell, schedule: Schedule, arrivals: Arrivals) -> Outputs:
    """`cell(schedule, arrivals)`."""
    from lightning_njode.models.njode import bridge  # other models and GPUs need not import Numba

    return bridge.run(cell, schedule, arrivals)


def is_stock(cell: nn.Module) -> bool:
    return type(cell) is Cell and _METHODS.isdisjoint(vars(cell))


def are_stock(within: Inventory) -> bool:
    """Whether no subclass or hook has changed what any of its layers computes."""
    return within.kinds <= {Cell, MLP, nn.ModuleList, nn.Linear} and not within.any_hooked()


def _is_even(network: MLP) -> bool:
    """Linear layers with biases and one hidden width, as `MLP` makes them."""
    layers = [layer for layer in network.layers if isinstance(layer, nn.Linear) and layer.bias is not None]
    return len(layers) == len(network.layers) and len({layer.out_features for layer in layers[:-1]}) <= 1
