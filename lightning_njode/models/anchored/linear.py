"""The linear path to the output: coefficients on a pair's terms that change smoothly with the lead."""

import torch
from torch import Tensor, nn

from lightning_njode.models.anchored.folds import Folds
from lightning_njode.models.anchored.pairs import Pairs, softly

_NEIGHBOURS = 6  # other channels whose terms a channel is given
_RAMPS = 6
_MOST_PAIRS = 25_000
_PENALTIES = torch.logspace(-0.5, 5, 12, dtype=torch.float64)
_TOLERANCE = 0.02  # a fit whose held-out error is this much larger counts 1 / e as much


class LinearPath(nn.Module):
    """Ridge regression for each channel and member, solved exactly. Until it is fitted it forecasts no change.

    Where series are `comparable`, as patients in a trial are, their level, their age and the time are terms too.
    """

    comparable: Tensor
    neighbours: Tensor  # [D, few]
    knots: Tensor  # [2, ramps + 1], of the ages and the times
    course: Tensor  # [D, ramps + 1], each channel's usual value by age
    scales: Tensor  # [D, terms]
    coefficients: Tensor  # [D, terms * shapes, members]

    def __init__(self, example: Pairs, members: int, dates: bool) -> None:
        super().__init__()
        channels, self.dates = example.last.shape[-1], dates
        self.register_buffer("comparable", torch.tensor(False))
        self.register_buffer(
            "neighbours", torch.zeros(channels, min(channels - 1, _NEIGHBOURS), dtype=torch.long)
        )
        self.register_buffer("knots", torch.zeros(2, _RAMPS + 1))
        self.register_buffer("course", torch.zeros(channels, _RAMPS + 1))
        terms = self._terms(example, 0)[0].shape[-1]
        self.register_buffer("scales", torch.zeros(channels, terms))
        self.register_buffer(
            "coefficients", torch.zeros(channels, self._design(example, 0).shape[-1], members)
        )

    def forward(self, pairs: Pairs) -> Tensor:
        """The change, [members, N, D]."""
        return torch.stack([(self._design(pairs, i) @ own).T for i, own in enumerate(self.coefficients)], -1)

    def fit(self, pairs: Pairs, change: Tensor, mask: Tensor, folds: Folds, comparable: bool) -> None:
        """Whatever members share is taken from the first one's pairs, which hold no validation or test value."""
        first = folds.learns[:, 0]
        self.comparable.fill_(comparable)
        shares = torch.linspace(0, 1, _RAMPS + 1).to(pairs.ages)
        self.knots[:] = torch.stack(
            [both[first].flatten().quantile(shares) for both in (pairs.ages, pairs.times)]
        )
        likeness = pairs.past_terms[first, :, 1].T.corrcoef().nan_to_num().abs().view(len(self.course), -1)
        self.neighbours[:] = likeness.fill_diagonal_(-1).topk(self.neighbours.shape[1]).indices
        for channel in mask[first].any(0).nonzero()[:, 0].tolist():
            rows = mask[:, channel].nonzero()[:_MOST_PAIRS, 0]
            own, y, among = pairs[rows], change[rows, channel], first[rows]
            self._fit_course(own[among], y[among], channel)
            terms, weights = self._terms(own[among], channel)
            self.scales[channel] = weights / terms.square().mean(0).sqrt().clamp(min=0.1)
            relative_unit = (
                (1 / own.shared_unit[:, channel]).clamp(0.2, 5) if comparable else torch.ones_like(y)
            )
            own_folds = Folds(*(part[rows] for part in folds))
            self.coefficients[channel] = _ridge(self._design(own, channel), y, own_folds, relative_unit)

    def _fit_course(self, pairs: Pairs, change: Tensor, channel: int) -> None:
        last = pairs.last[:, channel]
        x, y = (
            self._age_basis(pairs.ages).flatten(0, 1),
            torch.stack([last, last + pairs.unit[:, channel] * change], 1),
        )
        self.course[channel] = torch.linalg.solve(x.T @ x + torch.eye(x.shape[1]).to(x), x.T @ y.flatten())

    def _design(self, pairs: Pairs, channel: int) -> Tensor:
        lead = pairs.own_lead[:, channel].clamp(max=2)
        newness = (pairs.sampling[:, channel, 0].clamp(max=1) - 0.3) * self.comparable
        shapes = torch.stack([torch.ones_like(lead), 2 * lead - 1, (-6 * lead).exp() - 0.2, newness], -1)
        return (
            (self._terms(pairs, channel)[0] * self.scales[channel])[:, :, None] * shapes[:, None]
        ).flatten(1)

    def _terms(self, pairs: Pairs, channel: int) -> tuple[Tensor, Tensor]:
        """The terms [N, terms], and how large a coefficient each is expected to need."""
        shared, size = pairs.shared_unit[:, channel, None], pairs.size[:, channel, None]
        last, others, on = pairs.last[:, channel, None], self.neighbours[channel], self.comparable.to(shared)
        ages, times = (
            _ramps(both, knots[::2])
            for both, knots in zip((pairs.ages, pairs.times), self.knots, strict=True)
        )
        ageing, level = ages[:, 1] - ages[:, 0], 0.3 + 0.7 * on
        groups: list[tuple[Tensor, Tensor | float]] = [
            (
                torch.cat(
                    [pairs.past_terms[:, channel], pairs.ahead_terms[:, channel], torch.ones_like(size)], 1
                ),
                1.0,
            ),
            (pairs.waves[:, 1] - pairs.waves[:, 0], 0.5),
            (pairs.waves[:, 1], 0.25),
            (softly(pairs.past_terms[:, others][..., [0, 1, 3, 4]].flatten(1), 3), 0.3),
            (torch.cat([(size * shared).clamp(max=20), shared.clamp(max=5)], 1), 0.6),
            (pairs.volatility[:, channel], 0.2),
            (torch.cat([pairs.context, pairs.context * shared.clamp(max=10)], 1), 0.3),
            (torch.cat([softly(last * shared, 8), (size + 0.05).log()], 1), level),
            (softly(pairs.last[:, others], 3), 0.3 * level),
            (torch.cat([ageing, ageing * shared.clamp(max=10), self._against_course(pairs, channel)], 1), on),
            (torch.cat([ages[:, 0], (times[:, 1] - times[:, 0]) * (not self.dates)], 1), 0.3 * on),
        ]
        weights = torch.cat([weight * size.new_ones(terms.shape[1]) for terms, weight in groups])
        return torch.cat([terms.to(size) for terms, _ in groups], 1), weights

    def _against_course(self, pairs: Pairs, channel: int) -> Tensor:
        """How the usual course moves, how far the series is from it, their product, and how it has moved."""
        ages = torch.cat([pairs.ages, pairs.ages[:, :1] / 2], 1)
        now, later, earlier = (self._age_basis(ages) @ self.course[channel].to(ages)).unbind(1)
        off = pairs.last[:, channel] - now
        terms = torch.stack([later - now, off, (later - now) * softly(off, 1), earlier - now], 1)
        return softly(terms / pairs.unit[:, channel, None], 8)

    def _age_basis(self, ages: Tensor) -> Tensor:
        return nn.functional.pad(_ramps(ages, self.knots[0]), (0, 1), value=1)


def _ramps(x: Tensor, knots: Tensor) -> Tensor:
    """Functions that each rise from 0 to 1 between two knots. The last rises on, ever more slowly."""
    ramps = ((x[..., None] - knots[:-1]) / knots.diff()).nan_to_num(0, 0, 0).clamp(min=0)
    return torch.where(
        knots[1:] == knots[-1], ramps.clamp(max=1) + softly((ramps - 1).relu(), 2), ramps.clamp(max=1)
    )


def _ridge(x: Tensor, y: Tensor, folds: Folds, relative_unit: Tensor) -> Tensor:
    """Each member's coefficients, [terms, members]: an average over penalties and weightings, by held-out error.

    The weightings count errors in each pair's own unit, the same but with large ones tamed, and in a shared unit.
    """
    used = x.ne(0).any(0)
    coefficients, x = x.new_zeros(len(used), folds.learns.shape[1]), x[:, used]
    weightings = [torch.ones_like(y), None, *[relative_unit**2] * bool(relative_unit.ne(1).any())]
    distinct, member = folds.learns.unique(dim=1, return_inverse=True)
    fits = []
    for learns in distinct.T:
        own, paths = x[learns], []
        for weight in weightings:
            if weight is None:  # Huber's weights, from the errors of a middling penalty
                errors = (y[learns] - own @ paths[0][:, len(_PENALTIES) // 2]).abs()
                paths.append(
                    _path(own, y[learns], (1.25 * errors.mean() / errors).nan_to_num(1).clamp(max=1))
                )
            else:
                paths.append(_path(own, y[learns], weight[learns]))
        fits.append(torch.cat(paths, 1))
    error = sum(
        relative_unit[checks] @ (x[checks] @ fits[own] - y[checks, None]) ** 2
        for own, checks in zip(member.tolist(), folds.checks.T, strict=True)
    )
    assert isinstance(error, Tensor)
    shares = ((1 - error / error.min()).nan_to_num() / _TOLERANCE).softmax(0)
    coefficients[used] = torch.stack([fits[own] @ shares for own in member.tolist()], 1)
    return coefficients


def _path(x: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """The coefficients for each penalty, [terms, penalties]."""
    weighted = x * (weight / weight.mean())[:, None]
    values, vectors = torch.linalg.eigh((weighted.T @ x).double())
    moments = vectors.T @ (weighted.T @ y).double()
    return (vectors @ (moments[:, None] / (values.clamp(min=0)[:, None] + _PENALTIES.to(values)))).to(x)
