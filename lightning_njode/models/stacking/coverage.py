"""Weighing two estimates and widening their interval, from held-out errors that come one batch at a time."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from lightning_njode.numerics import distributions

Cost = Callable[[Tensor, Tensor], Tensor]  # of errors, given the quantiles that were forecast for them

_COVERAGE = 0.9
_LOWER, _UPPER = distributions.LEVELS.index(0.05), distributions.LEVELS.index(0.95)
_SHARES = (0.0, 1.0, 11)  # of the second estimate, that are tried
_WIDENINGS = (-2.0, 2.0, 201)  # likewise, as powers of 2
_PRIOR_VALUES = 200  # held-out ones, at which a channel's own errors count as much as all channels'
_PRIOR_TOTAL = 30  # and at which those count as much as no widening


class CoverageCalibration(nn.Module):
    """Chooses, for each channel and from held-out values, how far the median moves towards a second estimate.

    Then it widens the errors until the central 90 % interval holds 90 % of those values.
    """

    share: Tensor  # [D], like the next
    widening: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.register_buffer("share", torch.zeros(channels))
        self.register_buffer("widening", torch.ones(channels))

    def forward(
        self, channels: Tensor, median: Tensor, errors: Tensor, second: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The `median` [M] and the quantiles of its `errors` [M, levels], calibrated."""
        return median.lerp(second, self.share[channels]), errors * self.widening[channels, None]

    def no_evidence(self) -> Tensor:
        """[D, shares, 1 + widenings], which adds up over batches and devices."""
        return self.widening.new_zeros(len(self.widening), _SHARES[-1], 1 + _WIDENINGS[-1])

    def evidence(
        self, channels: Tensor, median: Tensor, errors: Tensor, second: Tensor, outcomes: Tensor, cost: Cost
    ) -> Tensor:
        """For each share, the summed `cost` of the `outcomes` [M], and how many need each widening to be covered."""
        shares, quantiles = self._tried(_SHARES), errors[:, None]
        errors = outcomes[:, None] - median[:, None].lerp(second[:, None], shares)
        needed = errors / quantiles[..., _LOWER].where(errors < 0, quantiles[..., _UPPER])
        bins = torch.bucketize(needed.log2(), self._tried(_WIDENINGS)[:-1])
        at, evidence = (channels[:, None], torch.arange(len(shares), device=bins.device)), self.no_evidence()
        evidence.index_put_((*at, torch.zeros_like(bins)), cost(errors, quantiles), accumulate=True)
        return evidence.index_put_((*at, 1 + bins), torch.ones_like(needed), accumulate=True)

    def fit(self, evidence: Tensor) -> None:
        totals, counts = evidence[..., 0], evidence[..., 1:]
        sizes = counts[:, 0].sum(1)
        # Relative costs, so that no channel's unit dominates.
        relative = sizes[:, None] * totals / totals[:, :1].clamp(min=1e-12)
        best = (relative + _PRIOR_VALUES * relative.sum(0) / sizes.sum().clamp(min=1)).argmin(1)
        self.share.copy_(self._tried(_SHARES)[best])
        counts = counts[torch.arange(len(best), device=best.device), best]
        pooled = self._exponents(counts.sum(0, keepdim=True)) * sizes.sum() / (sizes.sum() + _PRIOR_TOTAL)
        self.widening.copy_(pooled.lerp(self._exponents(counts), sizes / (sizes + _PRIOR_VALUES)).exp2())

    def _exponents(self, counts: Tensor) -> Tensor:
        """The least that covers enough of each row of `counts` [rows, widenings]."""
        return self._tried(_WIDENINGS)[(counts.cumsum(1) < _COVERAGE * counts.sum(1, keepdim=True)).sum(1)]

    def _tried(self, grid: tuple[float, float, int]) -> Tensor:
        return torch.linspace(*grid, device=self.share.device).to(self.share)
