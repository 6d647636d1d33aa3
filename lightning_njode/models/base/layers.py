"""A module's layers and parameters, without the walk that torch takes through them each time it is asked."""

from collections.abc import Iterable
from itertools import chain, repeat
from operator import contains, is_
from typing import Any

from torch import nn

HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


class Inventory:
    """What lies within a module. A part that is used twice is listed twice.

    It watches the dictionaries that torch keeps them in, and so knows when it is out of date.
    """

    def __init__(self, module: nn.Module) -> None:
        owners = [layer for _, layer in module.named_modules(remove_duplicate=False)]
        self.layers = owners[1:]
        self.parameters = [own for _, own in module.named_parameters(remove_duplicate=False)]
        self.kinds = set(map(type, self.layers))
        self._children = module._modules
        self._views: list[Iterable[Any]] = [own._parameters.values() for own in owners if own._parameters]
        self._views += [own._modules.values() for own in owners if type(own) is not nn.Linear]
        self._contents = list(chain.from_iterable(self._views))
        self._hooks = [getattr(layer, name) for layer in self.layers for name in HOOKS]
        self._attributes: list[Any] = list(map(vars, self.layers))

    def describes(self, module: nn.Module) -> bool:
        contents = list(chain.from_iterable(self._views))
        return (
            module._modules is self._children
            and len(contents) == len(self._contents)
            and all(map(is_, contents, self._contents))
        )

    def any_hooked(self) -> bool:
        return any(self._hooks) or any(map(contains, self._attributes, repeat("forward")))

    def any_training(self) -> bool:
        return any(map(dict.get, self._attributes, repeat("training")))

    def __reduce__(self) -> Any:
        """A copy of the module makes its own."""
        return type(None), ()


def inventory_of(module: nn.Module) -> Inventory:
    known = vars(module).get("_inventory")
    if known is None or not known.describes(module):
        known = vars(module)["_inventory"] = Inventory(module)
    return known
