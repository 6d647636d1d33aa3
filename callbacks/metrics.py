"""Metrics as sums and counts, so that they add up exactly over batches and devices."""

import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_njode.core import Averaging


def sum_and_count(errors: Tensor, mask: Tensor, averaging: Averaging = "entry") -> tuple[Tensor, Tensor]:
    """The numerator and denominator of the mean of `errors` [B, Q, D] under `mask`. See `Schema`.

    Averaging by channel gives them for each, [D].
    """
    totals, counts = torch.where(mask, errors, 0).double().sum(1), mask.sum(1)
    if averaging == "entry":
        return totals.sum(), counts.sum()
    if averaging == "channel":
        return totals.sum(0), counts.sum(0)
    if averaging == "series":
        return (totals.sum(1) / counts.sum(1).clamp(min=1)).sum(), counts.any(1).sum()
    return (totals / counts.clamp(min=1)).sum(), counts.new_tensor(counts.numel())


class Ratios(Metric):
    """`size` ratios of sums."""

    totals: Tensor
    counts: Tensor
    full_state_update = False

    def __init__(self, size: int = 1) -> None:
        super().__init__()
        for name in ("totals", "counts"):
            self.add_state(name, torch.zeros(size, dtype=torch.float64, device="cpu"), dist_reduce_fx="sum")

    def update(self, totals: Tensor | float, counts: Tensor | float) -> None:
        self.totals += totals
        self.counts += counts

    def compute(self) -> Tensor:
        """The ratios, and then their denominators: [2, size]."""
        return torch.stack([self.totals / self.counts, self.counts])
