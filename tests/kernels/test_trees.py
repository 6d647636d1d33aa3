"""Growing and walking trees, against scikit-learn and a plain walk."""

import numpy as np
import pytest
from sklearn.ensemble import ExtraTreesRegressor

from lightning_njode.kernels import NODES, trees

TREES, LEAST_LEAF, DEPTH = 10, 16, 24


def examples(count, seed):
    x = np.random.default_rng(seed).normal(size=(count, 7)).astype(np.float32)
    return x, np.where(x[:, 0] > 0.5, 2 * x[:, 1], np.abs(x[:, 2]))


def grown(x, y, weights=None, depth=DEPTH, least_leaf=LEAST_LEAF):
    result = trees.Trees(*(np.zeros((TREES, NODES), kind) for kind in ("i4", "f4")))
    weights = np.ones(len(y), "f4") if weights is None else weights.astype("f4")
    samples, rules = np.tile(np.arange(len(y)), (TREES, 1)), trees.Rules(float(least_leaf), depth, 0.5)
    trees.grow(result, x, np.tile(y.astype("f4"), (TREES, 1)), weights, samples, rules, 0)
    return result


def forecasts(forest, x, chosen=range(TREES)):
    return trees.mean_forecast(forest, x, np.array(chosen))


def test_the_trees_are_as_accurate_as_scikit_learns():
    (x, y), (later, truth) = examples(4000, 0), examples(2000, 1)
    y = y + np.random.default_rng(2).normal(size=len(y))
    peer = ExtraTreesRegressor(TREES, min_samples_leaf=LEAST_LEAF, max_features=0.5, random_state=0).fit(x, y)
    ours, theirs = (
        np.mean((said - truth) ** 2) for said in (forecasts(grown(x, y), later), peer.predict(later))
    )
    assert ours < 1.15 * theirs < truth.var() / 2


@pytest.mark.parametrize(
    ("depth", "least_leaf", "most_leaves"), [(DEPTH, 16, 125), (DEPTH, 0.1, NODES // 2), (2, 16, 4)]
)
def test_a_leaf_is_the_weighted_mean_of_enough_samples(depth, least_leaf, most_leaves):
    x, y = examples(2000, 0)
    weights = np.random.default_rng(1).choice([0, 0.5, 2.5], len(y))
    leaves, leaf = np.unique(forecasts(grown(x, y, weights, depth, least_leaf), x, [3]), return_inverse=True)
    sizes = np.bincount(leaf, weights)
    assert most_leaves / 2 <= len(leaves) <= most_leaves and sizes.min() >= least_leaf
    np.testing.assert_allclose(leaves, np.bincount(leaf, weights * y) / sizes, atol=1e-5)


def test_rounding_errors_are_not_cut():
    x, y = examples(500, 0)
    assert not grown(1e-6 * x, y).links.any()


def test_a_plain_walk_ends_at_the_same_leaves():
    forest, later, chosen = grown(*examples(3000, 0)), examples(101, 1)[0], [0, 4, 9]

    def leaf(tree, x, node=0):
        column, child = divmod(forest.links[tree, node], NODES)
        number = forest.numbers[tree, node]
        return leaf(tree, x, child + (x[column] >= number)) if child else number

    expected = np.array([np.mean([leaf(tree, x) for tree in chosen]) for x in later])
    assert expected.std() > 0.3
    np.testing.assert_allclose(forecasts(forest, later, chosen), expected, atol=1e-5)


def test_a_walk_through_damaged_trees_ends_at_one_of_their_numbers():
    links = np.random.default_rng(0).integers(-(2**31), 2**31, (1, NODES), np.int32)
    numbers = np.arange(NODES, dtype="f4")[None] / NODES
    assert np.isin(forecasts(trees.Trees(links, numbers), examples(50, 0)[0], [0]), numbers).all()
