"""Functions of one float64 at a time, for the kernels that stand in for many small torch operations."""

import math

from lightning_njode.kernels.compiler import inlined

# Below the first, asinh(x) is x to nine digits. Above the second, the 1 under its root is lost.
TINY, HUGE = 5e-5, 1e8


@inlined
def lesser(a: float, b: float) -> float:
    """`min` in one instruction. A NaN is passed on only from `a`."""
    return b if b < a else a


@inlined
def greater(a: float, b: float) -> float:
    return b if b > a else a


@inlined
def clamp(x: float, least: float, most: float) -> float:
    return lesser(greater(x, least), most)


@inlined
def or_else(x: float, default: float) -> float:
    return default if math.isnan(x) else x


@inlined
def asinh(x: float) -> float:
    """A third of the cost of the C library's, which goes through log1p."""
    size = abs(x)
    if size < TINY:
        return x
    root = size if size > HUGE else math.sqrt(size * size + 1)
    return math.copysign(math.log(size + root), x)


@inlined
def soft_clip(x: float, limit: float) -> float:
    return limit * asinh(x / limit)
