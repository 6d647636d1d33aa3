"""Running summaries of padded rows, which can be carried from one batch of rows to the next.

A summary is [B, 1 + L, ...]. Slot 0 holds what was carried in, and slot i the state after the i-th row. Rows that
bring nothing change no summary, so the last slot is what is carried out.
"""

from typing import Any

import torch
from torch import Tensor

from lightning_njode.numerics import accumulate, forward_fill

At = tuple[Tensor, Tensor]  # series and slots, which index a summary


class Running:
    def __init__(self, carried: dict[str, Any] | None) -> None:
        self.carried = carried or {}
        self.kept: dict[str, Any] = {}

    def latest(self, name: str, values: Tensor, given: Tensor, default: float = 0.0) -> Tensor:
        """The last of `values` [B, L, ...] that was `given`."""
        start = self._start(name, values, default)
        return self._keep(name, start, forward_fill(values, given, start))

    def total(self, name: str, terms: Tensor, decay: Tensor | None = None) -> Tensor:
        """The sum of `terms` [B, L, ...], which shrinks by `decay` before each is added."""
        start = self._start(name, terms, 0.0)
        return self._keep(name, start, accumulate(terms, start, decay))

    def recent(self, name: str, rows: Tensor, given: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The `given` [B, L] of `rows` [B, L, V], after the `count` that were carried in, which are NaN at first.

        Also returns how many have been given up to each slot, which is where that slot's last `count` begin.
        """
        carried = self.carried.get(name, rows.new_full((len(rows), count, rows.shape[-1]), torch.nan))
        order = given.byte().argsort(dim=1, descending=True, stable=True)
        packed = torch.cat([carried, rows.take_along_dim(order[..., None], 1)], 1)
        starts = torch.nn.functional.pad(given.cumsum(1), (1, 0))
        self.kept[name] = packed.take_along_dim(
            starts[:, -1:, None] + torch.arange(count, device=rows.device)[:, None], 1
        )
        return packed, starts

    def _start(self, name: str, like: Tensor, default: float) -> Tensor:
        return self.carried.get(name, like.new_full((len(like), *like.shape[2:]), default))

    def _keep(self, name: str, start: Tensor, rows: Tensor) -> Tensor:
        summary = torch.cat([start[:, None], rows], 1)
        self.kept[name] = summary[:, -1].clone()
        return summary
