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

    def part(self, name: str) -> "Running":
        """For summaries whose names need only differ among themselves."""
        part = Running(self.carried.get(name))
        self.kept[name] = part.kept
        return part

    def latest(self, name: str, values: Tensor, given: Tensor, default: float = 0.0) -> Tensor:
        """The last of `values` [B, L, ...] that was `given`."""
        start = self._start(name, values, default)
        return self._keep(name, start, forward_fill(values, given, start))

    def total(self, name: str, terms: Tensor, decay: Tensor | None = None) -> Tensor:
        """The sum of `terms` [B, L, ...], which shrinks by `decay` before each is added."""
        start = self._start(name, terms, 0.0)
        return self._keep(name, start, accumulate(terms, start, decay))

    def averages(
        self,
        name: str,
        values: Tensor,
        given: Tensor,
        counts: tuple[float, ...],
        restart: Tensor | None = None,
    ) -> Tensor:
        """Averages of `values` [B, L, D, V] over about the last n that were `given` [B, L, D], for each n.

        The result is [B, 1 + L, D, V, counts], and zero before the first value. A `restart` [B, L, D] forgets all.
        """
        weight = given[..., None, None].to(values)
        with_ones = torch.cat([values, values.new_ones(*given.shape, 1)], -1)
        terms = (with_ones[..., None] * weight).expand(-1, -1, -1, -1, len(counts))
        decay = 1 - weight / values.new_tensor(counts)
        sums = self.total(name, terms, decay if restart is None else decay * ~restart[..., None, None])
        totals, weights = sums.split([values.shape[-1], 1], -2)
        return totals / weights.clamp(min=1)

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

    def largest(self, name: str, values: Tensor, given: Tensor, count: int, ranks: int) -> Tensor:
        """The `ranks` largest of the last `count` `values` [B, L, D] that were `given`: [B, 1 + L, D, ranks]."""
        carried = self.carried.get(name, values.new_zeros(len(values), count, values.shape[-1]))
        order = given.byte().argsort(dim=1, descending=True, stable=True)
        packed = torch.cat([carried, values.gather(1, order)], 1)
        starts = torch.nn.functional.pad(given.cumsum(1), (0, 0, 1, 0))
        self.kept[name] = packed.gather(
            1, starts[:, -1:] + torch.arange(count, device=values.device)[:, None]
        )
        return packed.unfold(1, count, 1).topk(ranks).values.take_along_dim(starts[..., None], 1)

    def least_since(self, name: str, shares: Tensor, given: Tensor, restart: Tensor) -> Tensor:
        """The least of `shares` [B, L, D], from 0 to 1, that were `given` at or after the latest `restart`."""
        start = self._start(name, shares, 1.0)
        # Each restart lowers what follows below all that came before.
        lowered = 2 * restart.cumsum(1)
        least = (shares.where(given, 1) - lowered).cummin(1).values.minimum(start[:, None])
        return self._keep(name, start, least + lowered)

    def _start(self, name: str, like: Tensor, default: float) -> Tensor:
        return self.carried.get(name, like.new_full((len(like), *like.shape[2:]), default))

    def _keep(self, name: str, start: Tensor, rows: Tensor) -> Tensor:
        summary = torch.cat([start[:, None], rows], 1)
        self.kept[name] = summary[:, -1].clone()
        return summary


def before_rows(times: Tensor) -> At:
    """The slots [B, L] that hold what was known before each row."""
    series, slots = torch.meshgrid(
        *(torch.arange(n, device=times.device) for n in times.shape), indexing="ij"
    )
    return series, slots
