"""The kernel's linear algebra. A matrix's rows are padded to whole vectors."""

from lightning_njode.kernels.compiler import compiled, inlined
from lightning_njode.kernels.simd import (
    LANES,
    Floats,
    Vector,
    add_totals,
    load,
    load_first,
    splat,
    store,
    store_first,
    total,
)
from lightning_njode.kernels.tiles import NARROW_ROWS, ROWS, WIDEST, tile_of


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
def assign_padded(target: Floats, source: Floats, size: int) -> None:
    """Fills the last vector up with zeros."""
    whole = size & -LANES
    for i in range(0, whole, LANES):
        store(target + i, load(source + i))
    if whole < size:
        store(target + whole, load_first(source + whole, size - whole))


@inlined
def add_scaled(target: Floats, source: Floats, factor: float, size: int) -> None:
    """The `target` is padded."""
    whole = size & -LANES
    for i in range(0, whole, LANES):
        store(target + i, load(target + i) + factor * load(source + i))
    if whole < size:
        store(target + whole, load(target + whole) + factor * load_first(source + whole, size - whole))


@inlined
def clear(target: Floats, size: int) -> None:
    """Zero the padding too."""
    for i in range(0, size, LANES):
        store(target + i, splat(0.0))


_wide_tile, _narrow_tile, _single_tile = (
    tile_of(ROWS, WIDEST),
    tile_of(NARROW_ROWS, 2),
    tile_of(NARROW_ROWS, 1),
)


@inlined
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
    product(y, y_row, y, y_row, x, x_row, x_step, w, w_step, rows, depth, columns)


@compiled
def product(
    y: Floats,
    y_row: int,
    start: Floats,
    start_row: int,
    x: Floats,
    x_row: int,
    x_step: int,
    w: Floats,
    w_step: int,
    rows: int,
    depth: int,
    columns: int,
) -> None:
    """y[i, j] = start[i, j] + sum over k of x[i, k] * w[k, j]. `_row` is the stride of i, and `_step` that of k.

    The `columns` fill whole vectors.
    """
    j = 0
    while j < columns:
        left = (columns - j) // LANES
        # A single vector has too few sums to hide the latency, so four are split in halves rather than three and one.
        vectors = WIDEST if left >= WIDEST and (left, WIDEST) != (4, 3) else min(left, 2)
        for i in range(0, rows, ROWS if vectors == WIDEST else NARROW_ROWS):
            own, first, factors = y + (i * y_row + j), start + (i * start_row + j), x + i * x_row
            if vectors == WIDEST:
                _wide_tile(
                    own, y_row, first, start_row, factors, x_row, x_step, w + j, w_step, rows - i, depth
                )
            elif vectors == 2:
                _narrow_tile(
                    own, y_row, first, start_row, factors, x_row, x_step, w + j, w_step, rows - i, depth
                )
            else:
                _single_tile(
                    own, y_row, first, start_row, factors, x_row, x_step, w + j, w_step, rows - i, depth
                )
        j += vectors * LANES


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
