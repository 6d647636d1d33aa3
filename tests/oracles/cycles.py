"""The means of the last few cycles in each bin of a season."""

import torch
from torch import Tensor

from lightning_njode.core import Season
from lightning_njode.models.smoother.profiles import Bins
from lightning_njode.numerics import accumulate
from tests.oracles.running import Running


class Cycles:
    """The mean of `values` [B, L, D] in each bin, in each of the last `count` cycles that had a value there.

    Attributes:
        means: [E, count], after each entry of `bins`. The latest comes first, and NaN fills up.
        sizes: [E], the number of values in the latest.
    """

    def __init__(
        self,
        running: Running,
        name: str,
        season: Season,
        count: int,
        times: Tensor,
        values: Tensor,
        given: Tensor,
    ) -> None:
        new = values[given][:, None]
        entries = torch.cat([new, new.new_full((len(new), count - 1), torch.nan), torch.ones_like(new)], -1)
        self.bins = bins = Bins(
            running, f"{name} {season.period} {season.bins}", season, times, given, entries
        )
        means, sizes = bins.entries.tensor_split([count], -1)
        opens = bins.gaps > season.period / 2
        terms = torch.cat([means[:, :1] * sizes, sizes], -1)
        sums = accumulate(terms[None], terms.new_zeros(1, 2), (~opens).to(terms).expand_as(terms)[None])[0]
        total, self.sizes = sums.unbind(-1)
        latest = total / self.sizes

        # An earlier cycle is one of this scan, or else one that came with the bin's first entry.
        cycle, lags = opens[:, 0].cumsum(0) - 1, torch.arange(1, count, device=new.device)
        first = bins.first.nonzero()[:, 0][bins.first.cumsum(0) - 1]
        beyond = lags - (cycle - cycle[first])[:, None]
        scanned = latest[opens[:, 0].roll(-1)][(cycle[:, None] - lags).clamp(min=0)]
        earlier = scanned.where(beyond <= 0, means[first[:, None], beyond.clamp(min=0)])
        self.means = torch.cat([latest[:, None], earlier], -1)
        bins.keep(torch.cat([self.means, self.sizes[:, None]], -1))


def median(x: Tensor) -> Tensor:
    """Over the last dimension, without its NaNs. Of an even number it is the mean of the middle two."""
    return (x.nanmedian(-1).values - (-x).nanmedian(-1).values) / 2
