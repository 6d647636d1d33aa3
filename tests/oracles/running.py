"""The recurrences that only the oracle needs."""

import torch
from torch import Tensor

from lightning_njode import features
from lightning_njode.features import At


class Running(features.Running):
    def part(self, name: str) -> "Running":
        """For summaries whose names need only differ among themselves."""
        part = Running(self.carried.get(name))
        self.kept[name] = part.kept
        return part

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


def before_rows(times: Tensor) -> At:
    """The slots [B, L] that hold what was known before each row."""
    series, slots = torch.meshgrid(
        *(torch.arange(n, device=times.device) for n in times.shape), indexing="ij"
    )
    return series, slots


def columns_of(parts) -> features.Columns:
    """Each part is a name, and a tensor [N, D] or [N, D, columns]."""
    blocks = [(name, part if part.ndim == 3 else part[..., None]) for name, part in parts]
    names = tuple(name for name, block in blocks for _ in range(block.shape[-1]))
    return features.Columns(torch.cat([block for _, block in blocks], -1), names)


def at_least_a_cycle(settings, values: float, cycles: int = 1) -> float:
    seasons = settings.schema.seasons
    return (
        max(values, cycles * min(seasons[0].period / features.usual_gap(settings.schema), 24))
        if seasons
        else values
    )
