"""The kernel's linear algebra. A matrix's rows are padded to whole vectors."""

from typing import Any

from lightning_njode.kernels.compiler import compiled, inlined
from lightning_njode.kernels.simd import (
    LANES,
    PANEL,
    Floats,
    Vector,
    add_totals,
    load,
    load_first,
    load_panel,
    splat,
    store,
    store_first,
    total,
)


@inlined
def padded(size: int) -> int:
    return (size + LANES - 1) & -LANES


@inlined
def assign(target: Floats, source: Floats, size: int) -> None:
    whole = size & -LANES  # a masked store is many times slower on some processors
    for i in range(0, whole, LANES):
        store(target + i, load(source + i))
    if whole < size:
        store_first(target + whole, size - whole, load_first(source + whole, size - whole))


@inlined
def add_scaled(target: Floats, source: Floats, factor: float, size: int) -> None:
    for i in range(0, size, LANES):
        store_first(
            target + i, size - i, load_first(target + i, size - i) + factor * load_first(source + i, size - i)
        )


@inlined
def clear(target: Floats, size: int) -> None:
    """Zero the padding too."""
    for i in range(0, size, LANES):
        store(target + i, splat(0.0))


def _tile(read: Any) -> Any:
    """Four rows of a product, as wide as what `read` loads, with the sums held in registers."""

    @inlined
    def tile(
        y: Floats,
        y_row: int,
        x: Floats,
        x_row: int,
        x_step: int,
        w: Floats,
        w_step: int,
        rows: int,
        depth: int,
    ) -> None:
        # With fewer than four rows the last one is computed repeatedly, to the same result.
        i1, i2, i3 = min(1, rows - 1), min(2, rows - 1), min(3, rows - 1)
        a0, a1, a2, a3 = read(y), read(y + i1 * y_row), read(y + i2 * y_row), read(y + i3 * y_row)
        x1, x2, x3 = x + i1 * x_row, x + i2 * x_row, x + i3 * x_row
        for k in range(depth):
            row, at = read(w + k * w_step), k * x_step
            a0, a1, a2, a3 = a0 + x[at] * row, a1 + x1[at] * row, a2 + x2[at] * row, a3 + x3[at] * row
        store(y, a0)
        store(y + i1 * y_row, a1)
        store(y + i2 * y_row, a2)
        store(y + i3 * y_row, a3)

    return tile


_panel_tile, _vector_tile = _tile(load_panel), _tile(load)


@compiled
def add_product(
    y: Floats,
    y_row: int,
    x: Floats,
    x_row: int,
    x_step: int,
    w: Floats,
    w_step: int,
    rows: int,
    depth: int,
    columns: int,
) -> None:
    """y[i, j] += sum over k of x[i, k] * w[k, j]. `_row` is the stride of i, and `_step` that of k."""
    wide = columns & -PANEL
    for j in range(0, wide, PANEL):
        for i in range(0, rows, 4):
            _panel_tile(
                y + (i * y_row + j), y_row, x + i * x_row, x_row, x_step, w + j, w_step, rows - i, depth
            )
    for j in range(wide, columns, LANES):
        for i in range(0, rows, 4):
            _vector_tile(
                y + (i * y_row + j), y_row, x + i * x_row, x_row, x_step, w + j, w_step, rows - i, depth
            )


@compiled
def add_dot_products(
    y: Floats, y_row: int, a: Floats, b: Floats, stride: int, rows: int, columns: int, depth: int
) -> None:
    """y[i, j] += sum over k of a[i, k] * b[j, k], in tiles of 2 by 4. Only `a` and `b` are padded."""
    for j in range(0, columns, 4):
        width, b0 = min(4, columns - j), b + j * stride
        b1, b2, b3 = (
            b0 + min(1, width - 1) * stride,
            b0 + min(2, width - 1) * stride,
            b0 + (width - 1) * stride,
        )
        for i in range(0, rows, 2):
            a0, a1 = a + i * stride, a + min(i + 1, rows - 1) * stride
            u0 = u1 = u2 = u3 = l0 = l1 = l2 = l3 = splat(0.0)
            for k in range(0, depth, LANES):
                x0, x1, x2, x3 = load(b0 + k), load(b1 + k), load(b2 + k), load(b3 + k)
                upper, lower = load(a0 + k), load(a1 + k)
                u0, u1, u2, u3 = u0 + x0 * upper, u1 + x1 * upper, u2 + x2 * upper, u3 + x3 * upper
                l0, l1, l2, l3 = l0 + x0 * lower, l1 + x1 * lower, l2 + x2 * lower, l3 + x3 * lower
            _add_first_totals(y + (i * y_row + j), width, u0, u1, u2, u3)
            if i + 1 < rows:
                _add_first_totals(y + ((i + 1) * y_row + j), width, l0, l1, l2, l3)


@inlined
def _add_first_totals(y: Floats, count: int, s0: Vector, s1: Vector, s2: Vector, s3: Vector) -> None:
    if count == 4:
        add_totals(y, s0, s1, s2, s3)
        return
    y[0] += total(s0)
    if count > 1:
        y[1] += total(s1)
    if count > 2:
        y[2] += total(s2)
