"""What a model says of B series at Q times, for D channels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import torch
from torch import Tensor

from lightning_njode.core.errors import InputError, require
from lightning_njode.core.tensors import Tensors, constant
from lightning_njode.numerics import counts, distributions

_NODES = 96  # for integrals over the normal score

_NORMAL = NormalDist()


@dataclass
class Forecast(Tensors):
    """Marginal forecasts in the data's units.

    Each is a rising function of a standard normal variable: `from_normal`, whose inverse is `to_normal`. The function
    is a straight line unless `knots` bend it. After it come an exponential, limits and rounding, where they are
    given. The flags in tuples are [D], or empty if no channel is.

    Attributes:
        mean: [B, Q, D].
        variance: [B, Q, D]. Without it there is only the mean.
        log_normal: The channels whose function describes their logarithm.
        knots: [B, Q, D, K], the function's values at fixed levels. They take the place of the mean and variance.
        non_negative: [B, Q, D] bool, where there is a floor at zero.
        counts: The channels that are rounded to whole numbers from zero.
        negative_binomial: The counts whose distribution follows from the mean and variance instead.
        least: [B, Q, D], a lower limit, which takes the probability of all that lies beyond it.
        most: The same for an upper limit. It comes with `least`.

    Examples:
        >>> import torch
        >>> from lightning_njode import Forecast
        >>> normal = Forecast(mean=torch.tensor([[[10.0]]]), variance=torch.tensor([[[4.0]]]))
        >>> [round(end.item(), 2) for end in normal.interval(0.9)]
        [6.71, 13.29]
    """

    mean: Tensor
    variance: Tensor | None = None
    log_normal: tuple[bool, ...] = ()
    knots: Tensor | None = None
    non_negative: Tensor | None = None
    counts: tuple[bool, ...] = ()
    negative_binomial: tuple[bool, ...] = ()
    least: Tensor | None = None
    most: Tensor | None = None

    def from_normal(self, z: Tensor) -> Tensor:
        """The values that have the normal scores `z` [..., M]: [B, Q, D, M]. Normal draws give samples."""
        knots = self._knots()
        x = distributions.from_normal(knots, z.to(knots))
        if any(self.log_normal):
            x = torch.where(constant(self.log_normal, x, torch.bool)[:, None], x.exp(), x)
        if self.non_negative is not None:
            x = torch.where(self.non_negative[..., None], x.clamp(min=0), x)
        if any(self.counts):
            x = torch.where(constant(self.counts, x, torch.bool)[:, None], x.clamp(min=0).round(), x)
        for i, mean, variance in self._binomials():
            x[:, :, i] = counts.from_normal(mean, variance, z.expand_as(x)[:, :, i])
        if self.least is not None and self.most is not None:
            x = x.clamp(self.least[..., None], self.most[..., None])
        return x.to(self.mean)

    def to_normal(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest normal score that give `values`. They differ where a value has a probability."""
        (logged, floored, counted), knots = self._flags(), self._knots()

        def scores(x: Tensor) -> Tensor:
            x = torch.where(logged, x.clamp(min=0).log(), x) if any(self.log_normal) else x
            return distributions.to_normal(knots, x)[0]

        edges = (
            torch.where(counted, values.ceil() - 0.5, values),
            torch.where(counted, values.floor() + 0.5, values),
        )
        low = scores(edges[0])
        high = scores(edges[1]) if any(self.counts) else low.clone()
        for i, mean, variance in self._binomials():
            low[:, :, i], high[:, :, i] = (counts.to_normal(mean, variance, x[:, :, i]) for x in edges)
        bounded = floored | counted
        low = low.masked_fill(bounded & (values <= 0), -math.inf)
        high = high.masked_fill(bounded & (values < 0), -math.inf)
        if self.least is None or self.most is None:
            return low, high
        low = low.masked_fill(values <= self.least, -math.inf).masked_fill(values > self.most, math.inf)
        return low, high.masked_fill(values >= self.most, math.inf).masked_fill(
            values < self.least, -math.inf
        )

    def drawn_between(self, low: Tensor, high: Tensor) -> Tensor:
        """A draw of each entry, given that it lies from `low` to `high`."""
        z = distributions.score_between(self.to_normal(low)[0], self.to_normal(high)[1], torch.rand_like(low))
        return self.from_normal(z[..., None])[..., 0].to(low).clamp(low, high)

    def with_own_moments(self, where: Tensor) -> "Forecast":
        """The same distribution, with the mean and variance that it implies `where` [..., D] says."""
        assert self.variance is not None
        z, weights = _normal_nodes(self.mean, _NODES)
        values = self.from_normal(z).to(weights)
        mean = values @ weights
        variance = (values - mean[..., None]) ** 2 @ weights
        return replace(self, mean=mean.where(where, self.mean), variance=variance.where(where, self.variance))

    def with_knots(self) -> "Forecast":
        """The same distribution, which no longer depends on the mean and variance."""
        return self if self.variance is None else replace(self, knots=self._knots())

    def within(self, least: Tensor, most: Tensor) -> "Forecast":
        """With limits [B, Q, D]. The mean is only moved inside, since a model learns it from values that are."""
        mean = self.mean.clamp(least, most)
        if self.variance is None:
            return replace(self, mean=mean)
        limited = replace(self.with_knots(), least=least, most=most)
        # A negative binomial's variance is a parameter, so it stays.
        binomial = torch.tensor(self.negative_binomial or [False], device=mean.device)
        narrowed, variance = (least.isfinite() | most.isfinite()) & (least < most) & ~binomial, self.variance
        if narrowed.any():
            own = replace(limited, negative_binomial=()).with_own_moments(narrowed).variance
            assert own is not None
            variance = variance.minimum(own)
        return replace(limited, mean=mean, variance=variance.where(least < most, 0))

    def shifted(self, by: Tensor) -> "Forecast":
        """With `by` [B, 1, D] added, which must be zero for counts and on the log scale."""
        moved = {
            name: own + by for name in ("mean", "least", "most") if (own := getattr(self, name)) is not None
        }
        knots = None if self.knots is None else self.knots + by[..., None]
        floored = None if self.non_negative is None else self.non_negative & (by == 0)
        return replace(self, **moved, knots=knots, non_negative=floored)

    def log_centre(self) -> Tensor:
        """For a channel on the log scale, the larger of the logarithm's mean and median."""
        knots = self._knots()
        return distributions.moments(knots)[0].maximum(
            distributions.from_normal(knots, knots.new_zeros(1))[..., 0]
        )

    def quantiles(self, levels: Sequence[float]) -> Tensor:
        """The quantiles at `levels`, [B, Q, D, levels]."""
        require(
            all(0 < p < 1 for p in levels),
            f"quantiles must lie between 0 and 1, such as 0.9; got {list(levels)}.",
        )
        return self.from_normal(constant([_NORMAL.inv_cdf(p) for p in levels], self.mean, torch.float64))

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The ends of the central interval with probability `level`."""
        require(0 < level < 1, f"level must lie between 0 and 1, such as 0.9; got {level}.")
        lower, upper = self.quantiles([0.5 - level / 2, 0.5 + level / 2]).unbind(-1)
        return lower, upper

    def cdf(self, values: Tensor) -> Tensor:
        """The probability of each of `values` [B, Q, D] or less."""
        return torch.special.ndtr(self.to_normal(values)[1]).to(self.mean)

    def tail_probability(self, values: Tensor, censored: Tensor | None = None) -> Tensor:
        """Twice the probability of a value at least as far out on the same side, and at most 1."""
        low, high = self.scores_beyond(values, censored)
        return (2 * torch.special.ndtr(torch.minimum(high, -low))).clamp(max=1)

    def nll(self, values: Tensor, censored: Tensor | None = None) -> Tensor:
        """The negative log density of each entry, or its negative log probability if it has one.

        Counts do, and so do values on a limit, and those that are `censored` as in `Batch`. A value beyond a limit
        gets the density that it has without the limit.
        """
        logged, floored, counted = self._flags()
        z, slope = distributions.to_normal(self._knots(), torch.where(logged, values.log(), values))
        nll = (z**2 + math.log(2 * math.pi)) / 2 + (slope * torch.where(logged, values, 1)).log()
        if self._smooth and censored is None:
            return nll.to(self.mean)
        lumped = counted | (floored & (values == 0)) | (False if censored is None else censored != 0)
        if self.least is not None and self.most is not None:
            nll = replace(self, least=None, most=None).nll(values, censored).to(nll)
            lumped = (values == self.least) | (values == self.most)
        if not lumped.any():
            return nll.to(self.mean)
        return torch.where(
            lumped, -distributions.log_normal_mass(*self.scores_beyond(values, censored)), nll
        ).to(self.mean)

    def crps(self, values: Tensor) -> Tensor:
        """The continuous ranked probability score of each entry, E|X - x| - E|X - X'| / 2."""
        if not self._smooth or self._knots().shape[-1] > 2:
            z, weights = _normal_nodes(values, _NODES // 3)
            errors, levels = values[..., None] - self.from_normal(z), torch.special.ndtr(z)
            # Twice the mean pinball loss.
            return 2 * (errors.relu() @ (levels * weights) - errors.clamp(max=0) @ ((1 - levels) * weights))
        z, cdf, scale = self.to_normal(values)[1], torch.special.ndtr, self._knots().diff()[..., 0].to(values)
        signed = 2 * cdf(z) - 1
        normal = scale * (z * signed + (math.sqrt(2) * torch.exp(-(z**2) / 2) - 1) / math.sqrt(math.pi))
        mean = (self._knots()[..., 0].to(values) + scale**2 / 2).exp()
        log_normal = values * signed - 2 * mean * (cdf(z - scale) + cdf(scale / math.sqrt(2)) - 1)
        return torch.where(self._flags()[0], log_normal, normal).to(self.mean)

    @property
    def _smooth(self) -> bool:
        """Whether no single value has a probability."""
        return self.non_negative is None and self.least is None and not any(self.counts)

    def scores_beyond(self, values: Tensor, censored: Tensor | None) -> tuple[Tensor, Tensor]:
        """`to_normal`, where a value that is `censored` stands for all beyond it."""
        low, high = self.to_normal(values)
        if censored is None:
            return low, high
        return high.where(censored > 0, low).masked_fill(censored < 0, -math.inf), low.where(
            censored < 0, high
        ).masked_fill(censored > 0, math.inf)

    def _binomials(self) -> list[tuple[int, Tensor, Tensor]]:
        assert self.variance is not None
        return [
            (i, self.mean[:, :, i], self.variance[:, :, i])
            for i, flag in enumerate(self.negative_binomial)
            if flag
        ]

    def _flags(self) -> list[Tensor]:
        logged, counted = (
            torch.tensor(own or [False], device=self.mean.device) for own in (self.log_normal, self.counts)
        )
        return [logged, torch.zeros_like(logged) if self.non_negative is None else self.non_negative, counted]

    def _knots(self) -> Tensor:
        if self.knots is not None:
            return self.knots
        if self.variance is None:
            raise InputError("This forecast has no variance. Train the model with variance=True.")
        logged, spread = self._flags()[0], torch.log1p(self.variance / self.mean**2)
        location = torch.where(logged, self.mean.log() - spread / 2, self.mean).double()
        return torch.stack([location, location + torch.where(logged, spread, self.variance).sqrt()], -1)


def _normal_nodes(like: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Scores and weights that average a function of a standard normal variable."""
    z = torch.linspace(-4, 4, count, dtype=like.dtype, device=like.device)
    return z, (-(z**2) / 2).softmax(0)
