"""Growing extremely randomised regression trees (Geurts, Ernst and Wehenkel, 2006), and walking them.

Each node has a number and a link, which is `column * NODES + child`, and the root is the first. A sample goes to the
child, or to the node after that if its column is at least the number. A leaf's link is 0, and its number the forecast.
Shapes: T trees, N samples, F columns.
"""

from typing import Annotated, NamedTuple

import numpy as np
import torch

from lightning_njode.kernels.compiler import compiled, inlined
from lightning_njode.kernels.constants import CACHE_LINE, NODES
from lightning_njode.kernels.declared import Floats1D, Floats2D, Floats3D, Longs1D, Longs2D, Longs3D
from lightning_njode.kernels.scalars import greater, lesser
from lightning_njode.kernels.simd import address, prefetch
from lightning_njode.kernels.threads import Launcher

Array = np.ndarray

_LEAST_RANGE = 1e-3  # of a column in a node, so that no cut falls among rounding errors
_AHEAD = 4  # rows that are fetched before they are needed
_ROWS_FOR_RANGES = 128  # of a node, which are in a random order
_WALKS_FOR_A_THREAD = 20_000
_SIDE_BY_SIDE = 16  # samples, whose walks hide each other's waits for memory


class Trees(NamedTuple):
    links: Annotated[Array, np.int32, 2]  # [T, NODES]
    numbers: Floats2D  # [T, NODES]


class Rules(NamedTuple):
    least_leaf: float  # a weight
    most_depth: int
    share: float  # of the columns, from which a split is chosen


class _Growth(NamedTuple):
    trees: Trees
    x: Floats2D  # [N, F]
    y: Floats2D  # [T, N]
    weights: Floats1D  # [N]
    samples: Longs2D  # [T, some], that each tree learns from. Growing reorders them
    rules: Rules
    seed: int
    threads: int
    spans: Longs3D  # [threads, NODES, 2]
    scratch: Floats3D  # [threads, rows, F]
    states: Annotated[Array, np.uint64, 2]  # [threads, numbers], of which the first is the random generator's


class _Walk(NamedTuple):
    trees: Trees
    x: Floats2D  # [N, F]
    chosen: Longs1D  # [some] trees
    means: Floats1D  # [N]
    threads: int
    nodes: Annotated[Array, np.uint64, 2]  # [threads, numbers]


def grow(trees: Trees, x: Array, y: Array, weights: Array, samples: Array, rules: Rules, seed: int) -> None:
    """Fills in `trees`. A split is the best of one random cut in each of some random columns."""
    threads = min(torch.get_num_threads(), len(samples))
    spans, states = np.empty((threads, NODES, 2), np.int64), np.empty((threads, CACHE_LINE), np.uint64)
    # The spare rows keep the threads apart.
    scratch = np.empty((threads, 4 + CACHE_LINE, x.shape[1]), np.float32)
    launch_growth(
        _Growth(trees, x, y, weights, samples, rules, seed, threads, spans, scratch, states), threads
    )


def mean_forecast(trees: Trees, x: Array, chosen: Array) -> Array:
    threads = max(min(torch.get_num_threads(), len(x) * len(chosen) // _WALKS_FOR_A_THREAD), 1)
    nodes = np.empty((threads, _SIDE_BY_SIDE + CACHE_LINE), np.uint64)
    job = _Walk(trees, x, chosen, np.zeros(len(x), np.float32), threads, nodes)
    launch_walk(job, threads)
    return job.means


def _grow_share(job: _Growth, thread: int) -> int:
    spans, scratch, state = job.spans[thread], job.scratch[thread], job.states[thread]
    for tree in range(thread, len(job.samples), job.threads):
        state[0] = job.seed * len(job.samples) + tree
        _grow_tree(job, tree, spans, scratch, state)
    return 0


def _walk_share(job: _Walk, thread: int) -> int:
    start, end = (len(job.x) * thread // job.threads, len(job.x) * (thread + 1) // job.threads)
    nodes = job.nodes[thread]
    for tree in job.chosen:
        for first in range(start, end, _SIDE_BY_SIDE):
            last = min(first + _SIDE_BY_SIDE, end)
            _find_leaves(job.trees, tree, job.x[first:last], nodes)
            for n in range(first, last):
                job.means[n] += job.trees.numbers[tree, nodes[n - first]] / len(job.chosen)
    return 0


launch_growth, launch_walk = Launcher(_grow_share, _Growth), Launcher(_walk_share, _Walk)


@inlined
def _find_leaves(trees: Trees, tree: int, x: Array, nodes: Array) -> None:
    """It stays within the arrays, and ends, even if a damaged checkpoint has filled them."""
    links, numbers = trees.links[tree], trees.numbers[tree]
    size, last_node, last_column = np.uint64(NODES), np.uint64(NODES - 1), np.uint64(x.shape[1] - 1)
    for n in range(len(x)):
        nodes[n] = 0
    for _ in range(NODES):
        moving = False
        for n in range(len(x)):
            node = nodes[n]
            link = np.uint64(links[node])
            beyond = x[n, min(link // size, last_column)] >= numbers[node]
            nodes[n] = min(link % size + np.uint64(beyond), last_node) if link else node
            moving |= link != 0
        if not moving:
            break


@compiled
def _grow_tree(job: _Growth, tree: int, spans: Array, scratch: Array, state: Array) -> None:
    """Level by level. `spans` holds where each node's samples begin and end."""
    links, numbers = job.trees.links[tree], job.trees.numbers[tree]
    y, node, count, depth, level_end = job.y[tree], 0, 1, 0, 1
    spans[0, 0], spans[0, 1] = 0, job.samples.shape[1]
    while node < count:
        if node == level_end:
            depth, level_end = depth + 1, count
        start, end = spans[node, 0], spans[node, 1]
        rows, weight, total = job.samples[tree, start:end], 0.0, 0.0
        for row in rows:
            weight, total = weight + job.weights[row], total + job.weights[row] * y[row]
        mean, column = total / weight if weight > 0 else 0.0, -1
        if weight >= 2 * job.rules.least_leaf and count + 2 <= NODES and depth < job.rules.most_depth:
            _draw_cuts(job.x, rows[:_ROWS_FOR_RANGES], scratch, state)
            column = _best_cut(job, y, rows, weight, mean, scratch, state)
        if column < 0:
            links[node], numbers[node] = 0, mean
        else:
            links[node], numbers[node] = column * NODES + count, scratch[0, column]
            middle = start + _partition(job.x, rows, column, numbers[node])
            spans[count, 0], spans[count, 1] = start, middle
            spans[count + 1, 0], spans[count + 1, 1] = middle, end
            count += 2
        node += 1


@inlined
def _draw_cuts(x: Array, rows: Array, scratch: Array, state: Array) -> None:
    """Into `scratch[0]`, evenly within each column's range."""
    low, high = scratch[0], scratch[1]
    for f in range(len(low)):
        low[f] = high[f] = x[rows[0], f]
    for row in rows:
        own = x[row]
        for f in range(len(low)):
            low[f], high[f] = lesser(low[f], own[f]), greater(high[f], own[f])
    for f in range(len(low)):
        width = high[f] - low[f]
        low[f] = low[f] + _uniform(state) * width if width > _LEAST_RANGE else -np.inf


@inlined
def _best_cut(
    job: _Growth, y: Array, rows: Array, weight: float, mean: float, scratch: Array, state: Array
) -> int:
    """Its column, or -1. Summing all columns at once costs less than picking out those that are eligible."""
    cuts, weights, totals, nothing = scratch[0], scratch[2], scratch[3], np.float32(0)
    for f in range(len(cuts)):
        weights[f] = totals[f] = 0
    for i, row in enumerate(rows):
        coming = address(job.x[rows[min(i + _AHEAD, len(rows) - 1)]])
        for f in range(0, len(cuts), CACHE_LINE):
            prefetch(coming + f)
        own, w, excess = job.x[row], job.weights[row], np.float32(job.weights[row] * (y[row] - mean))
        for f in range(len(cuts)):
            below = own[f] < cuts[f]
            weights[f] += w if below else nothing
            totals[f] += excess if below else nothing
    best, column = (False, 0.0), -1
    for f in range(len(cuts)):
        if lesser(weights[f], weight - weights[f]) >= job.rules.least_leaf:
            merit = _uniform(state) < job.rules.share, totals[f] ** 2 / (weights[f] * (weight - weights[f]))
            if merit > best:  # so another column serves only if no eligible one can be cut
                best, column = merit, f
    return column


@inlined
def _partition(x: Array, rows: Array, column: int, cut: float) -> int:
    """Move those below the `cut` to the front, and return their number."""
    below = 0
    for i in range(len(rows)):
        row = rows[i]
        rows[i], rows[below] = rows[below], row
        below += x[row, column] < cut
    return below


@inlined
def _uniform(state: Array) -> float:
    """SplitMix64."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = (state[0] ^ state[0] >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits >> np.uint64(11)) * 2.0**-53
