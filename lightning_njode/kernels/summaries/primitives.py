"""What the recurrences share: averages, the bins around a phase, and medians."""

from typing import Any

import numpy as np

from lightning_njode.kernels.compiler import inlined
from lightning_njode.kernels.scalars import clamp
from lightning_njode.kernels.simd import Doubles, Vector, address, load_like, store

Record = Any
Array = Any


@inlined
def whole(field: Array) -> Vector:
    """A record's field as one vector."""
    return load_like(field, address(field))


@inlined
def weigh(weights: Doubles, rates: Array) -> Vector:
    """Count one more value in averages over about the last 1 / `rates`. Returns its share in each."""
    before = load_like(rates, weights)
    after = before + 1.0 - before * whole(rates)
    store(weights, after)
    return 1.0 / after


@inlined
def take_in(means: Doubles, rates: Array, shares: Vector, x: float) -> None:
    """There is a mean for each of the `rates`. A share of 1 leaves no trace of a huge one."""
    store(means, load_like(rates, means) * (1.0 - shares) + x * shares)


@inlined
def average(means: Array, weights: Array, rates: Array, x: float) -> None:
    take_in(address(means), rates, weigh(address(weights), rates), x)


@inlined
def around(phase: float, bins: int) -> tuple[int, int, float]:
    """The bins before and after `phase`, and the second's share."""
    position = phase * bins
    below = int(position)
    share = clamp(1.5 * (position - below) - 0.25, 0.0, 1.0)
    before = below if below < bins else 0
    return before, (before + 1 if before + 1 < bins else 0), share


@inlined
def bin_of(phase: float, bins: int) -> int:
    nearest = int(np.rint(phase * bins))
    return nearest if nearest < bins else 0


@inlined
def count_in_cycle(cell: Record, time: float, period: float) -> None:
    """Count a value in a bin. It is the first of a new cycle if `cell.size` is then 1."""
    if cell.size == 0 or time - cell.when > period / 2:
        cell.size = 0
        cell.cycles += 1
    cell.size += 1
    cell.when = time


@inlined
def add_to_cycle(means: Array, size: float, x: float) -> None:
    """`means` are by cycle, the latest first, and `x` is the `size`-th value of the latest."""
    if size > 1:
        means[0] += (x - means[0]) / size
        return
    for i in range(len(means) - 1, 0, -1):
        means[i] = means[i - 1]
    means[0] = x


@inlined
def median(ordered: Array, count: int) -> float:
    return (ordered[(count - 1) // 2] + ordered[count // 2]) / 2
