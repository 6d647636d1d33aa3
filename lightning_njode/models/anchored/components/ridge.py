"""The linear component: ridge regression, with coefficients that change smoothly with the lead."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_njode.models.anchored.components.mean_curve import MeanCurve
from lightning_njode.models.anchored.components.regressors import lead_shapes, regressors
from lightning_njode.models.anchored.features.pairs import Pairs
from lightning_njode.models.anchored.training.folds import Folds

_NEIGHBOURS = 6  # other channels whose terms a channel is given
_MOST_PAIRS = 25_000
_LEAST_SCALE = 0.1  # so that a regressor that hardly varies in training is not blown up
# A pair weighs 1 / (lead + this), in horizons, or long leads' errors would drown what short ones show.
_NEAR = 0.05
_PENALTIES = torch.logspace(-0.5, 5, 12, dtype=torch.float64)
_TOLERANCE = 0.02  # a fit whose held-out error is this much larger counts 1 / e as much
_HUBER = 1.25  # mean absolute errors, beyond which a pair weighs less
_CENTRES = ("simple", "level 1000")  # forecasts that a penalty may draw towards, beside the last value
_RECENCY = 5.0  # on a shared calendar, the latest pair counts this many times the earliest
_FREEDOM_COST = 2.0  # as in Akaike's criterion


class _Fits(NamedTuple):
    coefficients: Tensor  # [columns, candidates]
    freedom: Tensor  # [candidates], the effective number of parameters


class Ridge(nn.Module):
    """One regression for each channel and member, solved exactly. Until it is fitted it forecasts no change."""

    comparable: Tensor
    neighbours: Tensor  # [D, few]
    scales: Tensor  # [D, regressors]
    coefficients: Tensor  # [D, regressors * shapes, members]

    def __init__(self, example: Pairs, members: int, dates: bool) -> None:
        super().__init__()
        channels, self.dates = example.last.shape[-1], dates
        self.mean_curve = MeanCurve(channels)
        self.register_buffer("comparable", torch.tensor(False))
        neighbours = min(channels - 1, _NEIGHBOURS)
        self.register_buffer("neighbours", torch.zeros(channels, neighbours, dtype=torch.long))
        columns, _ = self._regressors(example, 0)
        self.register_buffer("scales", torch.zeros(channels, columns.shape[-1]))
        self.register_buffer(
            "coefficients", torch.zeros(channels, self._design(example, 0).shape[-1], members)
        )

    def forward(self, pairs: Pairs) -> Tensor:
        """The change, [members, N, D]."""
        return torch.stack([(self._design(pairs, i) @ own).T for i, own in enumerate(self.coefficients)], -1)

    def first_member(self, pairs: Pairs) -> Tensor:
        """Its change, [N, D]."""
        return torch.cat([self(pairs[i : i + _MOST_PAIRS])[0] for i in range(0, len(pairs), _MOST_PAIRS)])

    def fit(self, pairs: Pairs, change: Tensor, weights: Tensor, folds: Folds, comparable: bool) -> None:
        """`weights` [N, D] are zero where nothing was measured. What members share comes from the training set."""
        training, mask = folds.training, weights > 0
        self.comparable.fill_(comparable)
        self.mean_curve.place_knots(pairs, training)
        moves = pairs.past_terms.one("level 4")[training]
        likeness = moves.T.corrcoef().nan_to_num().abs().view(len(self.scales), -1)
        self.neighbours[:] = likeness.fill_diagonal_(-1).topk(self.neighbours.shape[1]).indices
        for channel in mask[training].any(0).nonzero()[:, 0].tolist():
            rows = mask[:, channel].nonzero()[:_MOST_PAIRS, 0]
            self._fit_channel(
                channel, pairs[rows], change[rows, channel], weights[rows, channel], folds[rows]
            )

    def _fit_channel(self, channel: int, pairs: Pairs, change: Tensor, weights: Tensor, folds: Folds) -> None:
        training, among = pairs[folds.training], weights[folds.training]
        self.mean_curve.fit(training, change[folds.training], channel)
        columns, priors = self._regressors(training, channel)
        self.scales[channel] = priors / (among @ columns.square() / among.sum()).sqrt().clamp(
            min=_LEAST_SCALE
        )
        design, units = self._design(pairs, channel), self.error_weights(pairs)[:, channel]
        root = weights.sqrt()
        importance = 1 / (pairs.lead + _NEAR)
        if not self.comparable:
            importance = importance * _RECENCY ** _ranks(pairs.times.later).to(importance)
        centres = self._centres(training, channel)
        # Among many candidates some win by chance, the more so the freer they are and the fewer pairs judge them.
        # Comparable series are cross-validated, so every pair does.
        cost = 0.0 if self.comparable else _FREEDOM_COST / max(int(folds.checks.sum()), 1)
        x, y = design * root[:, None], change * root
        self.coefficients[channel] = solve(x, y, folds, units, importance, centres, cost)

    def _centres(self, pairs: Pairs, channel: int) -> Tensor:
        """The coefficients [columns, centres] that give the last value, and each of `_CENTRES` that is a term."""
        own_terms = pairs.past_terms.names + pairs.ahead_terms.names  # which are the first regressors
        columns = [own_terms.index(name) for name in _CENTRES if name in own_terms]
        regressors = self.scales.shape[1]
        centres = self.scales.new_zeros(
            regressors, self.coefficients.shape[1] // regressors, 1 + len(columns)
        )
        for centre, column in enumerate(columns, 1):
            centres[column, 0, centre] = 1 / self.scales[channel, column]
        return centres.flatten(0, 1)

    def error_weights(self, pairs: Pairs) -> Tensor:
        """For squared errors in each pair's own unit, [N, D]. Among comparable series, large ones count for more."""
        return (1 / pairs.table_step).clamp(0.2, 5).where(self.comparable, 1)

    def _design(self, pairs: Pairs, channel: int) -> Tensor:
        columns, _ = self._regressors(pairs, channel)
        shapes = lead_shapes(pairs, channel, self.comparable)
        return ((columns * self.scales[channel])[:, :, None] * shapes[:, None]).flatten(1)

    def _regressors(self, pairs: Pairs, channel: int) -> tuple[Tensor, Tensor]:
        """The columns [N, regressors] and their priors [regressors]."""
        neighbours = self.neighbours[channel]
        groups = regressors(pairs, channel, neighbours, self.mean_curve, self.comparable, self.dates).values()
        priors = [group.prior * group.columns.new_ones(group.columns.shape[1]) for group in groups]
        return torch.cat([group.columns for group in groups], 1), torch.cat(priors)


def _ranks(times: Tensor) -> Tensor:
    """The share of `times` that lie before each."""
    return torch.searchsorted(times.sort().values, times.contiguous()) / len(times)


def solve(
    x: Tensor, y: Tensor, folds: Folds, units: Tensor, importance: Tensor, centres: Tensor, cost: float
) -> Tensor:
    """Each member's coefficients, [columns, members]: an average over candidates, by their held-out error.

    The penalties draw towards one of the coefficients `centres` [columns, centres]. Each effective parameter
    adds the share `cost` to that error.
    """
    used = x.ne(0).any(0)
    coefficients, x = x.new_zeros(len(used), folds.learns.shape[1]), x[:, used]
    centres = centres[used]
    distinct, which = folds.learns.unique(dim=1, return_inverse=True)
    weighted = bool(units.ne(1).any())
    fits = [
        _candidates(x[rows], y[rows], units[rows] if weighted else None, importance[rows], centres)
        for rows in distinct.T
    ]
    by_member = [fits[i].coefficients for i in which.tolist()]
    errors = [
        units[checks] @ (x[checks] @ fit - y[checks, None]) ** 2
        for fit, checks in zip(by_member, folds.checks.T, strict=True)
    ]
    error = torch.stack(errors).sum(0) * (1 + cost * fits[int(which[0])].freedom)
    shares = ((1 - error / error.min()).nan_to_num() / _TOLERANCE).softmax(0)
    coefficients[used] = torch.stack([fit @ shares for fit in by_member], 1)
    return coefficients


def _candidates(x: Tensor, y: Tensor, units: Tensor | None, importance: Tensor, centres: Tensor) -> _Fits:
    """Fits that count errors in each pair's own unit, the same with Huber's weights, and in the table's `units`."""
    plain = _for_each_penalty(x, y, importance, centres)
    errors = (y - x @ plain.coefficients[:, len(_PENALTIES) // 2]).abs()
    huber = (_HUBER * errors.mean() / errors).nan_to_num(1).clamp(max=1)
    fits = [plain, _for_each_penalty(x, y, huber * importance, centres)]
    if units is not None:
        fits.append(_for_each_penalty(x, y, units**2 * importance, centres))
    return _Fits(*(torch.cat(field, -1) for field in zip(*fits, strict=True)))


def _for_each_penalty(x: Tensor, y: Tensor, weight: Tensor, centres: Tensor) -> _Fits:
    """A candidate for each centre and each penalty."""
    weighted = x * (weight / weight.mean())[:, None]
    values, vectors = torch.linalg.eigh((weighted.T @ x).double())
    moments = vectors.T @ (weighted.T @ (y[:, None] - x @ centres)).double()
    values = values.clamp(min=0)[:, None]
    penalised = values + _PENALTIES.to(values)  # [columns, penalties]
    shrunk = moments[..., None] / penalised[:, None]
    coefficients = (vectors @ shrunk.flatten(1)).to(x) + centres.repeat_interleave(len(_PENALTIES), 1)
    return _Fits(coefficients, (values / penalised).sum(0).repeat(centres.shape[1]).to(x))
