"""Activations and dropout on vectors.

The forward pass keeps one note for each unit, from which its value, slope and dropout all follow.
"""

import numpy as np

from lightning_njode.kernels.compiler import inlined
from lightning_njode.kernels.simd import Vector, as_power_of_two, uniform, where_less

CODES = {"tanh": 0, "silu": 1, "relu": 2}
_DROPPED = 3e38  # the note of a unit that dropout removed
_ROUNDER = np.float32(1.5 * 2**23 + 127)  # adding it rounds to an integer and applies the exponent's bias


@inlined
def _power_and_series(x: Vector) -> tuple[Vector, Vector]:
    """exp(x) = power * (1 + series) to float32 rounding, with x limited to +-30. NaN stays NaN."""
    x = where_less(30.0, x, 30.0, x)
    x = where_less(x, -30.0, -30.0, x)
    shifted = x * 1.4426950408889634 + _ROUNDER
    n = shifted - _ROUNDER
    r = x - n * 0.693359375 + n * 2.1219444005469057e-4  # log(2) in two parts; |r| <= log(2) / 2
    series = r + r * r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040))))))
    return as_power_of_two(shifted), series


@inlined
def exp(x: Vector) -> Vector:
    power, series = _power_and_series(x)
    return power * series + power


@inlined
def expm1(x: Vector) -> Vector:
    power, series = _power_and_series(x)
    return power * series + (power - 1.0)


@inlined
def tanh(x: Vector) -> Vector:
    grown = expm1(x + x)
    return grown / (grown + 2.0)


@inlined
def note_of(z: Vector, code: int, dropout: float, seed: int, counter: int) -> Vector:
    note = tanh(z) if code == 0 else z
    return where_less(uniform(seed, counter), dropout, _DROPPED, note) if dropout else note


@inlined
def value_and_slope(note: Vector, code: int, dropout: float) -> tuple[Vector, Vector]:
    if code == 0:
        value, slope = note, 1.0 - note * note
    elif code == 1:
        sigmoid = 1.0 / (expm1(0.0 - note) + 2.0)
        value = note * sigmoid
        slope = sigmoid + value * (1.0 - sigmoid)
    else:
        value, slope = where_less(note, 0.0, 0.0, note), where_less(0.0, note, 1.0, 0.0)
    if not dropout:
        return value, slope
    boost, limit = 1 / (1 - dropout), _DROPPED / 2
    return where_less(limit, note, 0.0, value * boost), where_less(limit, note, 0.0, slope * boost)
