"""What the networks are given: a pair's features, standardised."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from lightning_njode.core import Tensors
from lightning_njode.models.anchored.features.pairs import Pairs, soft_clip
from lightning_njode.models.anchored.features.scale import STD_PER_MEAN_ERROR

_LEAST_SCALE = 0.3  # so that an input that hardly varies in training is not blown up
_LEAST_VARIANCE = 0.03  # likewise for a direction among the terms
_UNFITTED_RANGE = 10.0
_WIDEST = 30.0  # standard deviations of a channel
SHORTEST_LEAD = 0.005  # horizons
AIMLESS = 20.0  # units, an error of the simple forecasts beyond which its size does not matter
NEAR_DECAY = 6  # exp(-6 * lead) tells the first sixth of the horizon from the rest
LEVEL_LIMIT, LEVEL_TERM_LIMIT, COVARIATE_LIMIT, RECENT_LIMIT = 2, 8, 3, 3  # of `soft_clip`
LEAST_SIZE = 0.05  # of the usual one, added before the logarithm


@dataclass
class NetworkInputs(Tensors):
    level: Tensor  # [N, 3 D], each channel's last value, size and unit, which not every member is told
    origin: Tensor  # [N, features], the rest of what is known at the origin
    later: Tensor  # [N, features], what is known of the later time
    level_term: Tensor  # [N, D, 1]
    terms: Tensor  # [N, D, terms]
    base: Tensor  # [N, D], the change that an untrained network forecasts, in usual errors
    usual_errors: Tensor  # [N, D], at this lead, in the pair's own unit
    recent: Tensor  # [N, rows, D], NaN where not measured
    gaps: Tensor  # [N, rows + 1], before each recent row and then up to the later time
    standing: Tensor | None = None  # [N, D, 3], for a head for each channel: see `Standardiser.standing`

    def about_rows(self) -> Tensor:
        """What each recent row measured, and the gap before it: [N, rows, D + 1]."""
        return torch.cat([~self.recent.isnan(), self.gaps[:, :-1, None].sqrt()], -1)


class Standardiser(nn.Module):
    """Makes `NetworkInputs`. The features are clamped to the range that training saw, and the terms are not."""

    timed: Tensor  # whether the age and the time are inputs
    ranges: Tensor  # [4, features]: the centre, the scale, the lowest and the highest
    term_scales: Tensor  # [D, 1 + terms]
    whitening: Tensor  # [D, terms, terms]
    growth: Tensor  # [2, D]: the usual error at the horizon, and the power of the lead that it grows with

    def __init__(self, example: Pairs, dates: bool, rows: int, robust: bool, by_channel: bool) -> None:
        super().__init__()
        self.dates, self.rows, self.robust, self.by_channel = dates, rows, robust, by_channel
        self.register_buffer("timed", torch.tensor(False))
        self.sizes = {name: group.shape[-1] for name, group in self._features(example).items()}
        self.columns = self._columns(example)
        unfitted = torch.tensor([0.0, 1.0, -_UNFITTED_RANGE, _UNFITTED_RANGE])
        self.register_buffer("ranges", unfitted[:, None].repeat(1, sum(self.sizes.values())))
        self.register_buffer("term_scales", torch.ones(_terms(example).shape[1:]))
        channels, terms = self.term_scales[:, 1:].shape
        self.register_buffer("whitening", torch.eye(terms).repeat(channels, 1, 1))
        self.register_buffer("growth", torch.tensor([[1.0], [0.0]]).repeat(1, channels))

    @property
    def origin_size(self) -> int:
        return self.sizes["level"] + self.sizes["origin"]

    @property
    def later_size(self) -> int:
        return self.sizes["later"] + self.sizes["clock"]

    def fit(self, pairs: Pairs, errors: Tensor, mask: Tensor, timed: bool) -> None:
        """`errors` and `mask` are those of the first of `pairs`."""
        self.timed.fill_(timed)
        columns = []
        for name, x in self._features(pairs).items():
            least = 1e-12 if name == "clock" else _LEAST_SCALE  # ages and times are in the data's unit
            columns.append(
                torch.stack([x.mean(0), x.std(0, correction=0).clamp(min=least), x.amin(0), x.amax(0)])
            )
        self.ranges[:] = torch.cat(columns, 1)
        self.term_scales[:] = _terms(pairs).square().mean(0).sqrt().clamp(min=_LEAST_SCALE)
        self._fit_growth(_log_leads(pairs)[: len(errors)], errors.abs() * mask, mask)

    def fit_whitening(self, pairs: Pairs) -> None:
        """Make the terms uncorrelated. Many are nearly alike, and gradient steps are slow to tell those apart."""
        terms = (_terms(pairs) / self.term_scales)[..., 1:].double()
        variances, axes = torch.linalg.eigh(torch.einsum("ndi,ndj->dij", terms, terms) / len(terms))
        gains = (variances + _LEAST_VARIANCE).rsqrt()
        self.whitening[:] = axes * gains[:, None] @ axes.mT

    def whitened(self, terms: Tensor) -> Tensor:
        """Of scaled terms [N, D, terms]."""
        return terms if self.by_channel else (terms.transpose(0, 1) @ self.whitening).transpose(0, 1)

    def withhold(self, pairs: Pairs, *names: str) -> None:
        """From now on, the terms ahead and the volatilities that have these `names` are zero."""
        pair = pairs[:1]
        pair = replace(  # the NaNs show where they end up
            pair,
            ahead_terms=pair.ahead_terms.filled(torch.nan, *names),
            volatility=pair.volatility.filled(torch.nan, *names),
        )
        self.term_scales[_terms(pair)[0].isnan()] = torch.inf
        columns = torch.cat(list(self._features(pair).values()), 1)[0].isnan()
        self.ranges[:, columns] = self.ranges.new_tensor([0, 1, 0, 0])[:, None]

    def _fit_growth(self, leads: Tensor, errors: Tensor, mask: Tensor) -> None:
        """Regress the errors' logarithms on the leads'. A tenth of the mean error keeps exact hits finite."""
        counts = mask.sum(0).clamp(min=1)
        sizes = (errors + 0.1 * errors.sum(0) / counts + 1e-6).log()
        centred = (leads - (leads * mask).sum(0) / counts) * mask
        power = ((centred * sizes).sum(0) / (centred.square().sum(0) + 1)).clamp(0, 1)
        usual = STD_PER_MEAN_ERROR * (errors / (power * leads).exp()).sum(0) / counts
        self.growth[:] = torch.stack([usual.clamp(min=1e-3), power])

    def forward(self, pairs: Pairs) -> NetworkInputs:
        centre, scale, lowest, highest = self.ranges
        x = torch.cat(list(self._features(pairs).values()), 1)
        x = ((x.clamp(lowest, highest) - centre) / scale).to(pairs.lead)
        level, origin, later = x.split([self.sizes["level"], self.sizes["origin"], self.later_size], 1)
        level_term, terms = (_terms(pairs) / self.term_scales).tensor_split([1], -1)
        times = torch.cat([-pairs.recent_ago[:, -self.rows :], pairs.lead[:, None]], 1)
        at_horizon, power = self.growth
        usual_errors = at_horizon * (power * _log_leads(pairs)).exp()
        return NetworkInputs(
            level=level,
            origin=origin,
            later=later,
            level_term=level_term,
            terms=self.whitened(terms),
            base=pairs.ahead_terms.named("simple").sum(-1) / usual_errors,
            usual_errors=usual_errors,
            recent=soft_clip(pairs.recent[:, -self.rows :], RECENT_LIMIT),
            gaps=times.diff(prepend=times[:, :1]).clamp(0, 1),
            standing=self.standing(pairs),
        )

    def standing(self, pairs: Pairs) -> Tensor | None:
        """The last value with its shifts, a pending jump, and the unit, all in the channel's standard deviations.

        Where no component may see a level, they are those of a series whose unit is 1 and whose value is the mean.
        """
        if not self.by_channel:
            return None
        seen = pairs.level != 0
        unit = pairs.unit.where(seen, 1).clamp(1 / _WIDEST, _WIDEST)
        standing = torch.stack([pairs.last * seen, pairs.pending * unit, unit], -1)
        return standing.clamp(-_WIDEST, _WIDEST).to(pairs.lead)

    def _columns(self, example: Pairs) -> tuple[Tensor, Tensor]:
        """Among all features, each channel's own [D, features], and the others of the later time."""
        own, later, first = [], [], 0
        for name, parts in self._parts(example).items():
            for part in parts:
                columns = first + torch.arange(part.numel()).view(part.shape[1:])
                first += part.numel()
                if part.ndim == 3:
                    own.append(columns)
                elif name != "origin":
                    later.append(columns)
        return torch.cat(own, 1), torch.cat(later)

    def _features(self, pairs: Pairs) -> dict[str, Tensor]:
        """[N, features] each, in float64."""
        groups = self._parts(pairs).items()
        return {name: torch.cat([x.flatten(1).double() for x in parts], 1) for name, parts in groups}

    def _parts(self, pairs: Pairs) -> dict[str, list[Tensor]]:
        """Each is [N, features], or [N, D, features] if every channel has its own."""
        lead = pairs.lead.clamp(max=1)[:, None]
        levels = soft_clip(pairs.level, LEVEL_LIMIT), log_size(pairs.size), pairs.table_step.log()
        trust = pairs.naive_error.clamp(max=AIMLESS).log(), pairs.new_pattern
        return {
            "level": [x[..., None] for x in levels],
            "origin": [
                pairs.past_terms.values.asinh(),
                pairs.volatility.values,
                pairs.sampling.values,
                pairs.signature,
                pairs.harmonics.origin,
                pairs.context,
            ],
            "later": [
                pairs.ahead_terms.values.asinh(),
                pairs.harmonics.later,
                soft_clip(pairs.covariates.later, COVARIATE_LIMIT),
                lead,
                lead.sqrt(),
                (-NEAR_DECAY * lead).exp(),
                *[x[..., None] for x in trust] * self.robust,
            ],
            "clock": [
                pairs.ages.stacked() * self.timed,
                pairs.times.stacked() * self.timed * (not self.dates),
            ],
        }


def log_size(size: Tensor) -> Tensor:
    """Finite at zero."""
    return (size + LEAST_SIZE).log()


def level_term(pairs: Pairs) -> Tensor:
    """The last value's distance from the table's mean, [N, D]."""
    return soft_clip(pairs.level * pairs.table_step, LEVEL_TERM_LIMIT).to(pairs.lead)


def _terms(pairs: Pairs) -> Tensor:
    return torch.cat([level_term(pairs)[..., None], pairs.past_terms.values, pairs.ahead_terms.values], -1)


def _log_leads(pairs: Pairs) -> Tensor:
    return pairs.channel_lead.clamp(SHORTEST_LEAD, 1).log()
