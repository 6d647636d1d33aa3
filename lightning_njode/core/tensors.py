"""Dataclasses of tensors that move and are indexed as one."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor


class Tensors:
    """A dataclass whose tensors all have the series as their first dimension."""

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        fields = dict(vars(self))
        for name, value in fields.items():
            if isinstance(value, Tensor):
                fields[name] = function(value)
            elif isinstance(value, Tensors):
                fields[name] = value.map(function)
        return type(self)(**fields)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The series of all `parts`. A field that holds no tensor is taken from the first."""
        fields = dict(vars(parts[0]))
        for name, first in fields.items():
            pieces = [getattr(part, name) for part in parts]
            if isinstance(first, Tensors):
                fields[name] = first.joined(pieces)
            elif isinstance(first, Tensor):
                fields[name] = torch.cat(pieces)
        return cls(**fields)

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Self:
        """Pinned tensors never block, although Lightning only asks that of bare ones."""
        return self.map(lambda tensor: tensor.to(device, non_blocking=non_blocking or tensor.is_pinned()))

    def pin_memory(self) -> Self:
        """What a DataLoader with `pin_memory=True` calls. An expanded tensor cannot be pinned as it is."""
        return self.map(lambda tensor: tensor.contiguous().pin_memory())

    def __getitem__(self, series: slice | Tensor | list[int]) -> Self:
        if isinstance(series, Tensor) and _are_positions(series):  # `index_select` takes half the time
            return self.map(lambda x: x.index_select(0, series) if _is_on_host(x) else x[series])
        return self.map(lambda tensor: tensor[series])


def _is_on_host(x: Tensor) -> bool:
    return type(x) is Tensor and x.is_cpu


def _are_positions(index: Tensor) -> bool:
    return _is_on_host(index) and index.ndim == 1 and index.dtype is torch.long and not (index < 0).any()


def constant(values: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """`like.new_tensor(values)`, but without waiting for the device to finish its work."""
    on_host = torch.tensor(values, dtype=dtype or like.dtype, device="cpu")
    return on_host if _is_on_host(like) else on_host.to(like.device, non_blocking=True)


def all_finite(x: Tensor) -> bool:
    """A finite sum says so in one pass, where `isfinite` takes four."""
    return math.isfinite(x.detach().sum().item()) or bool(x.isfinite().all())
