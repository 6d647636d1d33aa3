"""The linear component: ridge regression, with coefficients that change smoothly with the lead.

`kernels/preparation/ridge.py` has its regressors, but for those of age, and `ridge_solver.py` chooses the penalty.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from lightning_njode.features import Pairs, Sizes, soft_clip
from lightning_njode.kernels import constants_of
from lightning_njode.models.anchored.components.base import (
    Component,
    ComponentInputs,
    Prediction,
    TrainingPairs,
)
from lightning_njode.models.anchored.components.ridge_solver import solve
from lightning_njode.models.anchored.config import Config, InputConfig, RidgeConfig
from lightning_njode.models.anchored.inputs.preparation import Preparation, arrays_of

_AGAINST_CURVE = 4  # regressors


class Ridge(Component):
    """One regression for each channel and member, solved exactly. Until it is fitted it forecasts no change."""

    _title = "the ridge regression"
    neighbours: Tensor  # [D, few]
    scales: Tensor  # [D, regressors]
    coefficients: Tensor  # [D, regressors * shapes, members]

    def __init__(self, sizes: Sizes, members: int, config: Config) -> None:
        from lightning_njode.kernels.preparation import LEAD_SHAPES, regressor_counts  # which imports Numba

        super().__init__()
        self.config, pieces = config.ridge, config.inputs.curve_pieces // 2
        self.most_pairs = config.pairs.fitted
        neighbours = min(sizes.channels - 1, config.ridge.neighbours)
        self.counts = regressor_counts(sizes, neighbours, len(config.ridge.shared_terms))
        self.counts |= {"ageing": 2 * pieces + _AGAINST_CURVE, "age": 2 * pieces}
        regressors = sum(self.counts.values())
        self.register_buffer("neighbours", torch.zeros(sizes.channels, neighbours, dtype=torch.long))
        self.register_buffer("scales", torch.zeros(sizes.channels, regressors))
        self.register_buffer("coefficients", torch.zeros(sizes.channels, regressors * LEAD_SHAPES, members))

    def predict(self, inputs: ComponentInputs) -> Prediction:
        members, terms = inputs.members, inputs.pairs.ahead_terms
        if len(members) == self.coefficients.shape[-1] and inputs.preparation.comparable:
            members = members[-1:]  # the fit to every row gains nothing from the others
        change, by_covariates, _ = self._run(
            inputs.pairs, inputs.preparation, range(len(self.scales)), members
        )
        explained = by_covariates.abs()
        if "longer season" in terms.names:  # of which the simple forecasts know nothing either
            explained += terms.named("longer season").abs().sum(-1)
        return Prediction(change, explained)

    def fit(self, data: TrainingPairs) -> None:
        """What the members share comes from the training set."""
        pairs, training, mask = data.inputs.pairs, data.folds.training, data.weights > 0
        moves = pairs.past_terms.one(self.config.likeness_term)[training]
        likeness = moves.T.corrcoef().nan_to_num().abs().view(len(self.scales), -1)
        self.neighbours[:] = likeness.fill_diagonal_(-1).topk(self.neighbours.shape[1]).indices
        for channel in mask[training].any(0).nonzero()[:, 0].tolist():
            self._fit_channel(channel, data, mask[:, channel].nonzero()[: self.most_pairs, 0])

    def _fit_channel(self, channel: int, data: TrainingPairs, rows: Tensor) -> None:
        config, preparation, comparable = self.config, data.inputs.preparation, data.modes.comparable
        pairs, folds, weights = data.inputs.pairs[rows], data.folds[rows], data.weights[rows, channel]
        design = self._run(pairs, preparation, range(channel, channel + 1), [0], design=True)[2]
        columns, shapes = design.tensor_split([self.scales.shape[1]], 1)
        among = weights[folds.training]
        sizes = (among @ columns[folds.training].square() / among.sum()).sqrt()
        self.scales[channel] = self._priors(comparable) / sizes.clamp(min=config.least_scale)
        x, root = ((columns * self.scales[channel])[:, :, None] * shapes[:, None]).flatten(1), weights.sqrt()

        importance, cost = 1 / (pairs.lead + config.near_lead), 0.0
        if not comparable:
            importance = importance * config.recency ** _ranks(pairs.times.later).to(importance)
            # Among many candidates some win by chance, the more so the freer they are and the fewer pairs judge them.
            # Comparable series are cross-validated, so every pair does.
            cost = config.freedom_cost / max(int(folds.checks.sum()), 1)
        units, centres = preparation.error_weights(pairs)[:, channel], self._centres(pairs, channel)
        y = data.change[rows, channel] * root
        self.coefficients[channel] = solve(
            x * root[:, None], y, folds, units, importance, centres, cost, config
        )

    def _priors(self, comparable: bool) -> Tensor:
        """Where series are `comparable`, their level, their age and the time count."""
        other = self.config.other_prior
        priors = {"terms": 1.0, "constant": 1.0, "neighbour_levels": other**2, "ageing": 0.0, "age": 0.0}
        priors |= dict.fromkeys(("growth", "phase_change"), self.config.change_prior)
        if comparable:
            priors |= {"level": 1.0, "neighbour_levels": other, "ageing": 1.0, "age": other}
        return torch.cat(
            [torch.full((count,), priors.get(name, other)) for name, count in self.counts.items()]
        )

    def _centres(self, pairs: Pairs, channel: int) -> Tensor:
        """The coefficients [columns, centres] that give the last value, and each other centre that is a term."""
        own_terms = pairs.past_terms.names + pairs.ahead_terms.names  # which are the first regressors
        columns = [own_terms.index(name) for name in self.config.centres if name in own_terms]
        regressors = self.scales.shape[1]
        centres = self.scales.new_zeros(
            regressors, self.coefficients.shape[1] // regressors, 1 + len(columns)
        )
        for centre, column in enumerate(columns, 1):
            centres[column, 0, centre] = 1 / self.scales[channel, column]
        return centres.flatten(0, 1)

    def _run(
        self,
        pairs: Pairs,
        preparation: Preparation,
        channels: range,
        members: list[int],
        design: bool = False,
    ) -> list[Tensor]:
        """The `members`' mean change and its part from covariates, [N, D] each, and a single channel's `design`."""
        from lightning_njode.kernels import preparation as kernel  # which imports Numba

        comparable, scales = bool(preparation.comparable), self.scales.numpy()
        coefficients = (
            self.coefficients.numpy()[..., members].mean(-1).reshape(*scales.shape, -1) * scales[..., None]
        )
        of_age = np.empty((len(pairs), len(channels), 0), np.float32)
        if comparable:
            of_age = self._of_age(pairs, preparation, slice(channels.start, channels.stop)).numpy()
        results = [np.zeros(pairs.last.shape, np.float32) for _ in range(2)]
        results.append(
            np.zeros((len(pairs) if design else 0, scales.shape[1] + kernel.LEAD_SHAPES), np.float32)
        )
        names = pairs.past_terms.names, pairs.ahead_terms.names
        regression = kernel.Regression(
            _constants(self.config, preparation.config, *names, comparable),
            kernel.Limited(*arrays_of(pairs, kernel.Limited._fields)),
            *arrays_of(pairs, ("volatility", "harmonics", "channel_lead", "count")),
            *map(np.ascontiguousarray, (of_age, self.neighbours.numpy(), coefficients, channels)),
            *results,
        )
        kernel.regress(regression)
        return list(map(torch.from_numpy, results))

    def _of_age(self, pairs: Pairs, preparation: Preparation, channels: slice) -> Tensor:
        """[N, channels, regressors]. Those against the mean curve are how it moves, how far the series is from it,
        their product, and how it has moved.
        """
        curve, step = (
            preparation.mean_curve,
            pairs.table_step[:, channels, None].clamp(max=self.config.most_factor),
        )
        age_knots, time_knots = curve.knots[:, ::2]
        age, later_age = curve.ramps(pairs.ages.stacked(), age_knots).float().chunk(2, 1)
        passed = curve.ramps(pairs.times.stacked(), time_knots).diff(dim=1).float()
        if preparation.dates:  # which never come again
            passed = torch.zeros_like(passed)
        ages = torch.stack([pairs.ages.origin, pairs.ages.later, pairs.ages.origin / 2], 1)
        now, later, earlier = curve(ages)[..., channels].unbind(1)
        off = pairs.level[:, channels] - now
        against = torch.stack([later - now, off, (later - now) * soft_clip(off, 1), earlier - now], -1)
        against = soft_clip(against / pairs.level_unit[:, channels, None], self.config.curve_limit).float()
        groups = later_age - age, (later_age - age) * step, against, age, passed
        return torch.cat([group.expand(-1, step.shape[1], -1) for group in groups], -1)


def _ranks(times: Tensor) -> Tensor:
    """The share of `times` that lie before each."""
    return torch.searchsorted(times.sort().values, times.contiguous()) / len(times)


@cache
def _constants(
    config: RidgeConfig, inputs: InputConfig, past: tuple[str, ...], ahead: tuple[str, ...], comparable: bool
) -> np.ndarray:
    first = (past + ahead).index("covariate") if "covariate" in ahead else 0
    return constants_of(
        config,
        **{name: getattr(inputs, name) for name in ("near_decay", "level_term_limit", "least_size")},
        shared_columns=np.flatnonzero([name in config.shared_terms for name in past]),
        covariate_terms=(first, first + ahead.count("covariate")),
        comparable=comparable,
    )
