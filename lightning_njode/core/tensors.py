"""Dataclasses of tensors that move and are indexed as one."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor


class Tensors:
    """A dataclass whose tensors all have the series as their first dimension."""

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        changed: dict[str, Any] = {
            name: value.map(function) if isinstance(value, Tensors) else function(value)
            for name, value in vars(self).items()
            if isinstance(value, Tensor | Tensors)
        }
        return type(self)(**vars(self) | changed)

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Self:
        return self.map(lambda tensor: tensor.to(device, non_blocking=non_blocking))

    def __getitem__(self, series: slice | Tensor | list[int]) -> Self:
        return self.map(lambda tensor: tensor[series])
