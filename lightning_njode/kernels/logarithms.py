"""The logarithm and its relatives on vectors of doubles, to about twelve digits."""

import math

from lightning_njode.kernels.compiler import inlined
from lightning_njode.kernels.scalars import HUGE, TINY, soft_clip
from lightning_njode.kernels.simd import (
    DOUBLE_LANES,
    Doubles,
    Vector,
    exponent,
    load_doubles,
    mantissa,
    square_root,
    store,
    where_less,
)


@inlined
def log(x: Vector) -> Vector:
    """Of positive numbers. With m near 1 and s = (m - 1) / (m + 1), log(m) = 2 (s + s^3 / 3 + s^5 / 5 + ...)."""
    m, power = mantissa(x), exponent(x)
    power = where_less(m, math.sqrt(2), power, power + 1.0)
    m = where_less(m, math.sqrt(2), m, 0.5 * m)
    s = (m - 1.0) / (m + 1.0)
    z = s * s
    series = 1.0 + z * (1 / 3 + z * (1 / 5 + z * (1 / 7 + z * (1 / 9 + z * (1 / 11 + z * (1 / 13))))))
    return where_less(x, math.inf, 2.0 * s * series + math.log(2) * power, x)


@inlined
def asinh(x: Vector) -> Vector:
    size = where_less(x, 0.0, 0.0 - x, x)
    root = where_less(HUGE, size, size, square_root(size * size + 1.0))
    result = where_less(size, TINY, size, log(size + root))
    return where_less(x, 0.0, 0.0 - result, result)


@inlined
def soft_clip_all(x: Doubles, count: int, limit: float) -> None:
    """In place. Where the numbers do not fill whole vectors, the last two overlap."""
    if count < DOUBLE_LANES:
        for i in range(count):
            x[i] = soft_clip(x[i], limit)
        return
    end, inverse = x + (count - DOUBLE_LANES), 1 / limit
    last = limit * asinh(load_doubles(end) * inverse)
    for i in range(0, count - DOUBLE_LANES, DOUBLE_LANES):
        store(x + i, limit * asinh(load_doubles(x + i) * inverse))
    store(end, last)
