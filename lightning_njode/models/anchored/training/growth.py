"""Growing the `Forest`, once the regression is fitted. Errors are counted in usual ones."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_njode.kernels import NODES
from lightning_njode.models.anchored.components.blend import Components
from lightning_njode.models.anchored.components.forest import DEPTH, Forest, features, ordinary
from lightning_njode.models.anchored.components.inputs import NetworkInputs
from lightning_njode.models.anchored.features.pairs import Pairs
from lightning_njode.models.anchored.training.folds import Folds
from lightning_njode.models.anchored.training.loss import LARGE_ERROR, PairBatch

_MOST_PAIRS, _PAIRS_FOR_A_TREE = 25_000, 8000
_LEAST_LEAF = 16.0  # pairs
_SHARE_OF_COLUMNS = 0.3
_MOST_COLUMNS = 160
_FEWEST_PAIRS = 200  # in the training set
# A large table's networks learn what trees would, and forecast sooner. So there the first member's trees are a trial:
# at this share they must lower the regression's validation error by that much.
_TRIAL_SHARE, _LEAST_GAIN = 0.4, 0.003


@dataclass
class _Examples:
    """One channel's."""

    rows: Tensor  # [N], among all pairs
    columns: Tensor  # [F], their places among the `features`
    x: Tensor  # [N, F]. The last column is for a member's regression
    change: Tensor  # [N]
    ridges: Tensor  # [members, N]
    weights: Tensor  # [N]
    folds: Folds


def grow_forest(components: Components, pairs: Pairs, batch: PairBatch, folds: Folds, small: bool) -> None:
    """Each member's trees learn from its own pairs and its own regression."""
    components.forest.grown.fill_(False)
    if not components.forest.wanted:
        return
    pairs, batch, folds = pairs[:_MOST_PAIRS], batch[:_MOST_PAIRS], folds[:_MOST_PAIRS]
    usual, weights = batch.inputs.usual_errors, batch.weights * components.ridge.error_weights(pairs)
    x, ridges = features(batch.inputs, torch.zeros_like(usual)), components.ridge(pairs) / usual
    for channel, measured in enumerate((weights > 0).T):
        if (measured & folds.training).sum() < _FEWEST_PAIRS:
            continue
        rows, columns = measured.nonzero()[:, 0], _columns(components, channel, x.shape[1])
        own = _Examples(
            rows=rows,
            columns=columns,
            x=x.index_select(0, rows).index_select(1, columns),
            change=batch.change[rows, channel] / usual[rows, channel],
            ridges=ridges[:, rows, channel],
            weights=weights[rows, channel],
            folds=folds[rows],
        )
        _grow_channel(components, channel, own, None if small else batch.inputs)


def _grow_channel(components: Components, channel: int, own: _Examples, trial: NetworkInputs | None) -> None:
    """Each member that holds something out has trees of its own, unless it is the only one."""
    forest = components.forest
    last = forest.members - 1
    plan = [(i, forest.own_trees(i)) for i in range(last) if not own.folds.learns[:, i].all()]
    first, *others = [*plan, (last, forest.final_trees)]
    _grow(forest, channel, *first, own)
    forest.grown[channel] = True
    if trial is not None and not _passes_trial(components, channel, trial, own):
        forest.grown[channel] = False
        return
    for member, places in others:
        _grow(forest, channel, member, places, own)


def _columns(components: Components, channel: int, count: int) -> Tensor:
    """The channel's own features, those that all share, and as many of the other channels' as there is room for."""
    own, _ = components.standardiser.columns
    priority = torch.ones(count - len(own))
    priority[own.flatten()], priority[own[channel]] = 2, 0
    chosen = priority.argsort(stable=True)[:_MOST_COLUMNS]
    return torch.cat([chosen, torch.tensor([len(priority) + channel])])


def _grow(forest: Forest, channel: int, member: int, places: list[int], own: _Examples) -> None:
    from lightning_njode.kernels import trees  # which imports Numba

    ridge, rows = own.ridges[member], own.folds.learns[:, member].nonzero()[:, 0].numpy()
    own.x[:, -1], left = ridge, (own.change - ridge).clamp(-LARGE_ERROR, LARGE_ERROR)
    y = torch.stack([ordinary(ridge) + left, left]).repeat(len(places) // 2, 1)
    rng, seed = np.random.default_rng([channel, member]), channel * len(own.ridges) + member
    samples = np.stack([rng.permutation(rows)[:_PAIRS_FOR_A_TREE] for _ in places])
    weights = own.weights / own.weights[own.folds.training].mean()
    grown = trees.Trees(*(np.zeros((len(places), NODES), kind) for kind in (np.int32, np.float32)))
    x, targets, weighed = (np.ascontiguousarray(part.numpy(), np.float32) for part in (own.x, y, weights))
    trees.grow(grown, x, targets, weighed, samples, trees.Rules(_LEAST_LEAF, DEPTH, _SHARE_OF_COLUMNS), seed)
    links, numbers = map(torch.from_numpy, grown)
    among_all = own.columns[links // NODES] * NODES + links % NODES
    forest.links[channel, places] = among_all.where(links > 0, 0).to(links)
    forest.numbers[channel, places] = numbers.to(forest.numbers)


def _passes_trial(components: Components, channel: int, inputs: NetworkInputs, own: _Examples) -> bool:
    checked = own.folds.checks[:, 0]
    inputs, ridge, change = inputs[own.rows[checked]], own.ridges[0, checked], own.change[checked]
    usual = inputs.usual_errors
    said = components.forest(inputs, ridge[:, None] * usual, [0], [channel], components.may_compile(usual))
    with_trees = ridge.lerp((said / usual)[:, channel], _TRIAL_SHARE)
    before, after = (own.weights[checked] @ (change - forecast).abs() for forecast in (ridge, with_trees))
    return bool(after < (1 - _LEAST_GAIN) * before)
