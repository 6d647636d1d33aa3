"""The kernel's linear algebra. Rows are padded to whole vectors."""

from lightning_njode.models.njode.fast.simd import LANES, Floats, compiled, load, splat, store

PANEL = 4 * LANES


@compiled
def padded(size: int) -> int:
    return (size + LANES - 1) // LANES * LANES


@compiled
def assign(target: Floats, source: Floats, size: int) -> None:
    for i in range(size):
        target[i] = source[i]


@compiled
def clear(target: Floats, size: int) -> None:
    for i in range(size):
        target[i] = 0.0


@compiled
def add_scaled(target: Floats, source: Floats, factor: float, size: int) -> None:
    for i in range(size):
        target[i] += factor * source[i]


@compiled
def add_product(y: Floats, x: Floats, rows: int, matrix: Floats, columns: int) -> None:
    """y += x @ matrix, for a matrix stored as panels of PANEL columns and then strips of LANES.

    Several independent sums hide the latency of the multiply-adds.
    """
    wide = columns // PANEL * PANEL
    for j in range(0, wide, PANEL):
        out, w = y + j, matrix + j * rows
        a0, a1, a2, a3 = load(out), load(out + LANES), load(out + 2 * LANES), load(out + 3 * LANES)
        b0 = b1 = b2 = b3 = splat(0.0)
        for k in range(0, rows - 1, 2):
            u, v, row = splat(x[k]), splat(x[k + 1]), w + k * PANEL
            a0, a1 = a0 + u * load(row), a1 + u * load(row + LANES)
            a2, a3 = a2 + u * load(row + 2 * LANES), a3 + u * load(row + 3 * LANES)
            b0, b1 = b0 + v * load(row + 4 * LANES), b1 + v * load(row + 5 * LANES)
            b2, b3 = b2 + v * load(row + 6 * LANES), b3 + v * load(row + 7 * LANES)
        if rows % 2:
            u, row = splat(x[rows - 1]), w + (rows - 1) * PANEL
            a0, a1 = a0 + u * load(row), a1 + u * load(row + LANES)
            a2, a3 = a2 + u * load(row + 2 * LANES), a3 + u * load(row + 3 * LANES)
        store(out, a0 + b0)
        store(out + LANES, a1 + b1)
        store(out + 2 * LANES, a2 + b2)
        store(out + 3 * LANES, a3 + b3)
    for j in range(wide, columns, LANES):
        w, a0 = matrix + j * rows, load(y + j)
        a1 = a2 = a3 = splat(0.0)
        for k in range(0, rows - 3, 4):
            row = w + k * LANES
            a0, a1 = a0 + x[k] * load(row), a1 + x[k + 1] * load(row + LANES)
            a2, a3 = a2 + x[k + 2] * load(row + 2 * LANES), a3 + x[k + 3] * load(row + 3 * LANES)
        for k in range(rows // 4 * 4, rows):
            a0 = a0 + x[k] * load(w + k * LANES)
        store(y + j, (a0 + a1) + (a2 + a3))


@compiled
def add_outer_products(
    matrix: Floats, xs: Floats, rows: int, ys: Floats, columns: int, count: int, stride: int
) -> None:
    """matrix += xs.T @ ys, over `count` pairs that lie `stride` apart.

    `matrix` is row-major, with room for its rows to be rounded up to four. A tile of four rows by two
    vectors stays in registers.
    """
    for k in range(0, rows, 4):
        for j in range(0, columns, 2 * LANES):
            second = LANES if j + LANES < columns else 0
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
            for pair in range(count):
                x, y = xs + (pair * stride + k), ys + (pair * stride + j)
                u, v = load(y), load(y + second)
                a0, a1, a2, a3 = a0 + x[0] * u, a1 + x[1] * u, a2 + x[2] * u, a3 + x[3] * u
                b0, b1, b2, b3 = b0 + x[0] * v, b1 + x[1] * v, b2 + x[2] * v, b3 + x[3] * v
            out = matrix + (k * columns + j)
            for a, b in ((a0, b0), (a1, b1), (a2, b2), (a3, b3)):
                store(out, load(out) + a)
                if second:
                    store(out + LANES, load(out + LANES) + b)
                out = out + columns
