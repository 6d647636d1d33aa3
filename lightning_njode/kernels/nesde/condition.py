"""Scoring and taking in the k channels that a row has `chosen`, at a cost of k S^2, with the gradient.

`p` points to a regime's parameters, and `g` to their gradients. `layout.Scratch` names the intermediate results.
"""

import math

from lightning_njode.kernels.compiler import compiled
from lightning_njode.kernels.nesde.algebra import (
    add,
    dot,
    product,
    put,
    solve_transposed,
    transpose,
    transposed_product,
)
from lightning_njode.kernels.nesde.layout import Layout, Scratch
from lightning_njode.kernels.simd import DOUBLE_LANES, Doubles, Integers, load_doubles, store

_LOG_2PI = math.log(2 * math.pi)


@compiled
def innovate(
    lay: Layout, p: Doubles, s: Scratch, moments: Doubles, values: Doubles, chosen: Integers, k: int
) -> None:
    """Compare the chosen `values` with their forecast. A covariance that is not positive gives NaN."""
    width, factor, surprise, levels = lay.width, s.factor, s.surprise, s.surprise + lay.width
    for a in range(k):
        put(s.readout + a * width, 1.0, p + (lay.at.readout + chosen[a] * width), width)
    product(s.cross, s.zeros, s.readout, moments, k, lay.size, width)
    for a in range(k):
        d, row = chosen[a], a * width
        level = levels[a] = dot(s.readout + row, moments + lay.mean, width)
        rest = values[d] - p[lay.at.asymptote + d] - level
        variance = dot(s.cross + row, s.readout + row, width) + p[lay.at.noise + d * width + d]
        variance += p[lay.at.relative_noise + d] * level * level
        for b in range(a):
            entry = dot(s.cross + row, s.readout + b * width, width) + p[lay.at.noise + d * width + chosen[b]]
            for c in range(b):
                entry -= factor[row + c] * factor[b * width + c]
            entry *= factor[b * width + b]
            factor[row + b] = entry
            variance -= entry * entry
            rest -= entry * surprise[b]
        reciprocal = factor[row + a] = 1 / math.sqrt(variance)
        surprise[a] = rest * reciprocal
        for j in range(0, width, DOUBLE_LANES):
            cross = load_doubles(s.cross + (row + j))
            for b in range(a):
                cross = cross - factor[row + b] * load_doubles(s.whitened + (b * width + j))
            store(s.whitened + (row + j), cross * reciprocal)


@compiled
def nll(lay: Layout, s: Scratch, k: int) -> float:
    squares, precision = k * _LOG_2PI, 1.0
    for a in range(k):
        squares += s.surprise[a] * s.surprise[a]
        precision *= s.factor[a * lay.width + a]
        if not 1e-100 < precision < 1e100:  # logarithms are slow, so they wait for the product to grow
            squares, precision = squares - 2 * math.log(precision), 1.0
    return squares / 2 - math.log(precision)


@compiled
def condition(lay: Layout, s: Scratch, before: Doubles, after: Doubles, k: int) -> None:
    """With W whitened and r the surprise, the covariance loses W^T W and the mean gains W^T r."""
    width = lay.width
    put(s.first, -1.0, s.whitened, k * width)
    transposed_product(after, before, s.first, s.whitened, lay.size, k, width)
    put(after + lay.mean, 1.0, before + lay.mean, width)
    for a in range(k):
        add(after + lay.mean, s.surprise[a], s.whitened + a * width, width)


@compiled
def innovate_back(
    lay: Layout,
    p: Doubles,
    g: Doubles,
    s: Scratch,
    moments: Doubles,
    error: Doubles,
    chosen: Integers,
    k: int,
    weight: float,
    conditioned: bool,
) -> None:
    """Add to `error` the gradient of `weight` times the NLL and, if `conditioned`, carry it back through that."""
    size, width, mean_error = lay.size, lay.width, error + lay.mean
    surprise, levels, innovation_error = s.surprise, s.surprise + width, s.surprise + 2 * width
    cross_error, whitened_error, variance_error = s.first, s.second, s.third

    # The gradients of H P, of the innovation and of its covariance, first in whitened coordinates.
    product(cross_error, s.zeros, s.whitened, error, k, size if conditioned else 0, width)
    for a in range(k):
        row = a * width
        innovation_error[a] = dot(s.whitened + row, mean_error, width) if conditioned else 0.0
        for b in range(a + 1):
            entry = dot(cross_error + row, s.whitened + b * width, width)
            entry -= (innovation_error[a] * surprise[b] + innovation_error[b] * surprise[a]) / 2
            entry += weight * ((a == b) - surprise[a] * surprise[b]) / 2
            whitened_error[row + b] = whitened_error[b * width + a] = entry
        if conditioned:
            put(cross_error + row, -2.0, cross_error + row, width)
            add(cross_error + row, surprise[a], mean_error, width)
    for a in range(k - 1, -1, -1):
        rest = innovation_error[a] + weight * surprise[a]
        for b in range(a + 1, k):
            rest -= s.factor[b * width + a] * innovation_error[b]
        innovation_error[a] = rest * s.factor[a * width + a]
    solve_transposed(s.factor, cross_error, k, width, width)
    solve_transposed(s.factor, whitened_error, k, k, width)
    transpose(variance_error, whitened_error, k, width)
    solve_transposed(s.factor, variance_error, k, k, width)

    readout_error = s.second
    product(cross_error, cross_error, variance_error, s.readout, k, k, width)
    product(readout_error, s.zeros, variance_error, s.cross, k, k, width)
    product(readout_error, readout_error, cross_error, moments, k, size, width)
    for a in range(k):
        d, row = chosen[a], a * width
        for b in range(k):
            g[lay.at.noise + d * width + chosen[b]] += variance_error[row + b]
        g[lay.at.relative_noise + d] += variance_error[row + a] * levels[a] * levels[a]
        g[lay.at.asymptote + d] -= innovation_error[a]
        level_error = (
            2 * variance_error[row + a] * p[lay.at.relative_noise + d] * levels[a] - innovation_error[a]
        )
        add(readout_error + row, level_error, moments + lay.mean, width)
        add(g + (lay.at.readout + d * width), 1.0, readout_error + row, width)
        add(mean_error, level_error, s.readout + row, width)

    # The symmetric part of H^T times the gradient of H P, as one product of depth 2 k.
    put(cross_error + k * width, 0.5, s.readout, k * width)
    put(s.readout + k * width, 1.0, cross_error, k * width)
    put(cross_error, 0.5, cross_error, k * width)
    transposed_product(error, error, s.readout, cross_error, size, 2 * k, width)


@compiled
def read(lay: Layout, p: Doubles, s: Scratch, moments: Doubles, mean: Doubles, variance: Doubles) -> None:
    """The forecast of every channel."""
    width, readout = lay.width, p + lay.at.readout
    product(s.cross, s.zeros, readout, moments, lay.channels, lay.size, width)
    for d in range(lay.channels):
        level = dot(readout + d * width, moments + lay.mean, width)
        noise = p[lay.at.noise + d * width + d] + p[lay.at.relative_noise + d] * level * level
        mean[d] = p[lay.at.asymptote + d] + level
        variance[d] = dot(s.cross + d * width, readout + d * width, width) + noise
