"""The trees: a forest of extremely randomised ones for each channel, on the networks' features.

Every tree learns what the regression has left of the change, and every other one also the regression's own forecast,
as far as that is ordinary. Changes are counted in usual errors. `kernels/trees.py` grows, stores and walks the trees.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_njode.kernels import NODES
from lightning_njode.models.anchored.components.base import (
    Component,
    ComponentInputs,
    Prediction,
    TrainingPairs,
)
from lightning_njode.models.anchored.config import ForestConfig
from lightning_njode.models.anchored.inputs.standardiser import PAIRS_AT_ONCE, NetworkInputs
from lightning_njode.models.stacking.folds import Folds


@dataclass
class _Examples:
    """One channel's."""

    rows: Tensor  # [N], among all pairs
    columns: Tensor  # [F], their places among the `_features`
    x: Tensor  # [N, F]. The last column is for a member's regression
    change: Tensor  # [N]
    ridges: Tensor  # [members, N]
    weights: Tensor  # [N]
    folds: Folds


class Forest(Component):
    """A channel that has not `grown` forecasts no change. A forest that is not `wanted` has no trees."""

    expected_share = 0.35
    _title = "a forest of trees"
    grown: Tensor  # [D] bool
    links: Tensor  # [D, trees, nodes], like the next
    numbers: Tensor

    def __init__(
        self, channels: int, members: int, wanted: bool, config: ForestConfig, most_pairs: int
    ) -> None:
        super().__init__()
        self.members, self.wanted, self.config, self.most_pairs = members, wanted, config, most_pairs
        shape = channels, members * config.own_trees + config.final_trees if wanted else 0, NODES
        self.register_buffer("grown", torch.zeros(channels, dtype=torch.bool))
        self.register_buffer("links", torch.zeros(shape, dtype=torch.int32))
        self.register_buffer("numbers", torch.zeros(shape))

    def own_trees(self, *members: int) -> list[int]:
        return [
            self.config.own_trees * member + i for member in members for i in range(self.config.own_trees)
        ]

    @property
    def final_trees(self) -> list[int]:
        return list(range(self.config.own_trees * self.members, self.links.shape[1]))

    def predict(self, inputs: ComponentInputs) -> Prediction:
        ridge, usual = inputs.changes["ridge"], inputs.features.usual_errors
        change, channels = torch.zeros_like(ridge), [i for i in inputs.channels if self.grown[i]]
        trees = self.final_trees if len(inputs.members) == self.members else self.own_trees(*inputs.members)
        for first in range(0, len(ridge) if channels else 0, PAIRS_AT_ONCE):
            rows = slice(first, first + PAIRS_AT_ONCE)
            x = _features(inputs.features[rows], ridge[rows] / usual[rows])
            for channel in channels:
                change[rows, channel] = self._walk(x, channel, trees)
        return Prediction(change * usual)

    def _walk(self, x: Tensor, channel: int, chosen: list[int]) -> Tensor:
        """The change [N] by the `chosen` trees' mean, half of which have learnt the regression's ordinary part."""
        from lightning_njode.kernels import trees  # which imports Numba

        own, ridge = (
            trees.Trees(self.links.numpy()[channel], self.numbers.numpy()[channel]),
            x[:, channel - len(self.grown)],
        )
        mean = torch.from_numpy(trees.mean_forecast(own, x.numpy(), np.array(chosen)))
        return ridge - self._ordinary(ridge) / 2 + mean

    def _ordinary(self, ridge: Tensor) -> Tensor:
        return ridge.clamp(-self.config.ordinary, self.config.ordinary)

    def fit(self, data: TrainingPairs) -> None:
        """Each member's trees learn from its own pairs and its own regression."""
        self.grown.fill_(False)
        if not self.wanted:
            return
        data = data[: self.most_pairs]
        features, preparation = data.inputs.features, data.inputs.preparation
        usual, weights = features.usual_errors, data.weights * preparation.error_weights(data.inputs.pairs)
        ridges = torch.stack([data.change_from("ridge", member) for member in range(self.members)]) / usual
        x = _features(features, ridges[0])
        for channel, measured in enumerate((weights > 0).T):
            if (measured & data.folds.training).sum() < self.config.fewest_pairs:
                continue
            rows = measured.nonzero()[:, 0]
            columns = self._columns(preparation.standardiser.own_columns, channel, x.shape[1])
            own = _Examples(
                rows=rows,
                columns=columns,
                x=x.index_select(0, rows).index_select(1, columns),
                change=data.change[rows, channel] / usual[rows, channel],
                ridges=ridges[:, rows, channel],
                weights=weights[rows, channel],
                folds=data.folds[rows],
            )
            self.grown[channel] = self._grow_channel(channel, own, None if data.modes.small else x)

    def _columns(self, own: Tensor, channel: int, count: int) -> Tensor:
        """The channel's `own` features, those that all share, and as many of the others' as there is room for."""
        priority = torch.ones(count - len(own))
        priority[own.flatten()], priority[own[channel]] = 2, 0
        chosen = priority.argsort(stable=True)[: self.config.most_columns]
        return torch.cat([chosen, torch.tensor([len(priority) + channel])])

    def _grow_channel(self, channel: int, own: _Examples, trial: Tensor | None) -> bool:
        """Each member that holds a fold out has its own trees. With all pairs' features, the first are a `trial`."""
        last = self.members - 1
        plan = [(i, self.own_trees(i)) for i in range(last) if not own.folds.learns[:, i].all()]
        (member, places), *others = [*plan, (last, self.final_trees)]
        self._grow(channel, member, places, own)
        if trial is not None and not self._passes_trial(channel, places, trial, own):
            return False
        for member, places in others:
            self._grow(channel, member, places, own)
        return True

    def _grow(self, channel: int, member: int, places: list[int], own: _Examples) -> None:
        from lightning_njode.kernels import trees  # which imports Numba

        config, ridge, rows = (
            self.config,
            own.ridges[member],
            own.folds.learns[:, member].nonzero()[:, 0].numpy(),
        )
        own.x[:, -1], left = ridge, (own.change - ridge).clamp(-config.large_error, config.large_error)
        y = torch.stack([self._ordinary(ridge) + left, left])[torch.arange(len(places)) % 2]
        rng, seed = np.random.default_rng([channel, member]), channel * len(own.ridges) + member
        samples = np.stack([rng.permutation(rows)[: config.pairs_for_a_tree] for _ in places])
        weights = own.weights / own.weights[own.folds.training].mean()
        grown = trees.Trees(*(np.zeros((len(places), NODES), kind) for kind in (np.int32, np.float32)))
        x, targets, weighed = (np.ascontiguousarray(part.numpy()) for part in (own.x, y, weights))
        rules = trees.Rules(config.least_leaf, config.depth, config.column_share)
        trees.grow(grown, x, targets, weighed, samples, rules, seed)
        links, numbers = map(torch.from_numpy, grown)
        among_all = own.columns[links // NODES] * NODES + links % NODES
        self.links[channel, places] = among_all.where(links > 0, 0).to(links)
        self.numbers[channel, places] = numbers

    def _passes_trial(self, channel: int, places: list[int], x: Tensor, own: _Examples) -> bool:
        checked = own.folds.checks[:, 0]
        ridge, change = own.ridges[0, checked], own.change[checked]
        with_trees = ridge.lerp(self._walk(x[own.rows[checked]], channel, places), self.config.trial_share)
        before, after = (own.weights[checked] @ (change - forecast).abs() for forecast in (ridge, with_trees))
        return bool(after < (1 - self.config.least_gain) * before)


def _features(inputs: NetworkInputs, ridge: Tensor) -> Tensor:
    """[N, columns]. The last D are the regression's changes."""
    return torch.cat([inputs.level, inputs.origin, inputs.later, ridge], 1)
