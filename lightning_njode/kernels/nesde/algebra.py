"""Linear algebra on doubles. Every matrix has rows of `width`, which is a whole number of vectors."""

from typing import Any

import numpy as np

from lightning_njode.kernels.compiler import compiled, inlined
from lightning_njode.kernels.simd import (
    DOUBLE_LANES,
    Doubles,
    load_double_panel,
    load_doubles,
    store,
    total,
    zero_doubles,
)


@inlined
def dot(x: Doubles, y: Doubles, length: int) -> float:
    sums = zero_doubles()
    for j in range(0, length, DOUBLE_LANES):
        sums = sums + load_doubles(x + j) * load_doubles(y + j)
    return total(sums)


@inlined
def put(target: Doubles, factor: float, source: Doubles, length: int) -> None:
    for j in range(0, length, DOUBLE_LANES):
        store(target + j, factor * load_doubles(source + j))


@inlined
def add(target: Doubles, factor: float, source: Doubles, length: int) -> None:
    for j in range(0, length, DOUBLE_LANES):
        store(target + j, load_doubles(target + j) + factor * load_doubles(source + j))


@inlined
def clear(target: Doubles, length: int) -> None:
    for j in range(0, length, DOUBLE_LANES):
        store(target + j, zero_doubles())


@inlined
def transpose(target: Doubles, source: Doubles, size: int, width: int) -> None:
    for i in range(size):
        for j in range(size):
            target[i * width + j] = source[j * width + i]


def _strip(read: Any) -> Any:
    """The columns of a product that `read` loads, four rows at a time, with the sums held in registers."""

    @inlined
    def strip(
        y: Doubles,
        base: Doubles,
        x: Doubles,
        x_row: int,
        x_step: int,
        w: Doubles,
        rows: int,
        depth: int,
        width: int,
    ) -> None:
        for i in range(0, rows, 4):
            # Past the last row, that row is computed again, to the same result.
            i1, i2, i3 = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
            a, b = read(base + i * width), read(base + i1 * width)
            c, d = read(base + i2 * width), read(base + i3 * width)
            for k in range(depth):
                row, at = read(w + k * width), x + k * x_step
                a, b = a + at[i * x_row] * row, b + at[i1 * x_row] * row
                c, d = c + at[i2 * x_row] * row, d + at[i3 * x_row] * row
            store(y + i * width, a)
            store(y + i1 * width, b)
            store(y + i2 * width, c)
            store(y + i3 * width, d)

    return strip


_wide_strip, _narrow_strip = _strip(load_double_panel), _strip(load_doubles)


@compiled
def _product(
    y: Doubles,
    base: Doubles,
    x: Doubles,
    x_row: int,
    x_step: int,
    w: Doubles,
    rows: int,
    depth: int,
    width: int,
) -> None:
    """y[i, j] = base[i, j] + sum over k of x[i, k] * w[k, j]. In x, i has the stride `x_row` and k has `x_step`."""
    wide = width & -(2 * DOUBLE_LANES)
    for j in range(0, wide, 2 * DOUBLE_LANES):
        _wide_strip(y + j, base + j, x, x_row, x_step, w + j, rows, depth, width)
    if wide < width:
        _narrow_strip(y + wide, base + wide, x, x_row, x_step, w + wide, rows, depth, width)


@inlined
def product(y: Doubles, base: Doubles, x: Doubles, w: Doubles, rows: int, depth: int, width: int) -> None:
    """y = base + x w. The casts keep Numba from compiling a copy for each constant."""
    _product(y, base, x, width, np.int64(1), w, np.int64(rows), np.int64(depth), width)


@inlined
def transposed_product(
    y: Doubles, base: Doubles, x: Doubles, w: Doubles, rows: int, depth: int, width: int
) -> None:
    """y = base + x^T w."""
    _product(y, base, x, np.int64(1), width, w, np.int64(rows), np.int64(depth), width)


@compiled
def solve_transposed(factor: Doubles, x: Doubles, rows: int, columns: int, width: int) -> None:
    """x = L^-T x, where `factor` is L with the reciprocals of its diagonal."""
    for a in range(rows - 1, -1, -1):
        for j in range(0, columns, DOUBLE_LANES):
            rest = load_doubles(x + (a * width + j))
            for b in range(a + 1, rows):
                rest = rest - factor[b * width + a] * load_doubles(x + (b * width + j))
            store(x + (a * width + j), rest * factor[a * width + a])
