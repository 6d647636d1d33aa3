"""Seasonal memory: for each phase of a cycle, what a series did there.

A whole profile for every row would be large. So the measurements are sorted by bin instead, and one scan gives the
state of a bin after each of its own measurements.
"""

import torch
from torch import Tensor, nn

from lightning_njode.core import Season
from lightning_njode.features import At, Running
from lightning_njode.numerics import accumulate, latest_with_key


class Bins:
    """Sorts the `entries` [E, width] of what is `given` [B, L, D] by bin, after the states that were carried in.

    An entry begins with its time, and ends with a weight that is positive.
    """

    def __init__(
        self, running: Running, name: str, season: Season, times: Tensor, given: Tensor, entries: Tensor
    ) -> None:
        self.season, self.channels, self._running, self._name = season, given.shape[-1], running, name
        series, rows, channels = given.nonzero(as_tuple=True)
        keys = (series * self.channels + channels) * season.bins + season.bin(times)[series, rows]
        entries, slots = torch.cat([times[series, rows, None], entries], -1), rows + 1
        self._shape = given.shape
        if name in running.carried:
            carried = running.carried[name].flatten(0, 1)
            used = (carried[:, -1] > 0).nonzero()[:, 0]
            keys, entries = torch.cat([used, keys]), torch.cat([carried[used], entries])
            slots = torch.cat([torch.zeros_like(used), slots])
        self.keys, order = keys.sort(stable=True)
        self.slots = slots[order]
        self.when, self.entries = entries[order].tensor_split([1], -1)
        self.first = self.keys != nn.functional.pad(self.keys, (1, 0), value=-1)[:-1]  # in its bin
        self.gaps = (self.when - self.when.roll(1, 0)).masked_fill(self.first[:, None], torch.inf)

    def keep(self, states: Tensor) -> None:
        """Carry on each bin's last of `states` [E, width]."""
        (series, _, channels), last = self._shape, self.first.roll(-1)
        kept = states.new_zeros(series * channels * self.season.bins, 1 + states.shape[-1])
        kept[self.keys[last]] = torch.cat([self.when, states], -1)[last]
        self._running.kept[self._name] = kept.unflatten(0, (series, -1))

    def around(self, at: At, times: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The latest entries [..., D] in the bins before and after `times`, or -1, and the second's share.

        The share is flat around a bin's centre and linear in between, so a reading is continuous in time.
        """
        (series, slots), bins = at, self.season.bins
        position = self.season.phase(times)[..., None] * bins
        below, share = position.floor().long(), (1.5 * position.frac() - 0.25).clamp(0, 1)
        profiles = series[..., None] * self.channels + torch.arange(self.channels, device=series.device)
        before, after = (
            latest_with_key(self.keys, self.slots, profiles * bins + (below + i) % bins, slots[..., None])
            for i in (0, 1)
        )
        return before, after, share

    def read(self, states: Tensor, at: At, times: Tensor) -> Tensor:
        """`states` [E, width] at the phase of `times`: [..., D, width]. An empty bin reads as zeros."""
        before, after, share = self.around(at, times)
        padded = nn.functional.pad(states, (0, 0, 0, 1))
        return padded[before].lerp(padded[after], share[..., None])


class Profile:
    """Fading sums of `values` [B, L, D, V] where `given` [B, L, D]. Each of the V fades over its number of `cycles`."""

    def __init__(
        self,
        running: Running,
        season: Season,
        cycles: tuple[float, ...],
        times: Tensor,
        values: Tensor,
        given: Tensor,
    ) -> None:
        entries = torch.cat([values[given], torch.ones_like(values[given])], -1)
        self.bins = bins = Bins(
            running, f"profile {season.period} {season.bins}", season, times, given, entries
        )
        decay = (-bins.gaps / (season.period * times.new_tensor(cycles * 2))).exp()
        self.sums = accumulate(bins.entries[None], entries.new_zeros(1, entries.shape[-1]), decay[None])[0]
        bins.keep(self.sums)

    def read(self, at: At, times: Tensor) -> tuple[Tensor, Tensor]:
        """The totals and weights, [..., D, V] each, at the phase of `times`, as they stood `at` some slots."""
        totals, weights = self.bins.read(self.sums, at, times).chunk(2, -1)
        return totals, weights
