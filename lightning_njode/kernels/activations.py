"""Activations and dropout on vectors.

The forward pass keeps one note for each unit, from which its value, slope and dropout all follow.
"""

import numpy as np

from lightning_njode.kernels.compiler import inlined
from lightning_njode.kernels.simd import Vector, as_integers, as_power_of_two, where_less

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
    """A rational function, fitted for the least relative error up to 9. In float32 that is 3e-7. NaN stays NaN."""
    x = where_less(9.0, x, 9.0, x)
    x = where_less(x, -9.0, -9.0, x)
    z = x * x
    above = 1.0 + z * (0.133839804 + z * (0.00349899624 + z * (2.06612653e-5 + z * 1.34198259e-8)))
    below = 1.0 + z * (0.467173019 + z * (0.025890207 + z * (0.000329103864 + z * 7.80473096e-7)))
    return x * above / below


@inlined
def note_of(z: Vector, code: int) -> Vector:
    return tanh(z) if code == 0 else z


@inlined
def dropped_out(note: Vector, dropout: float, bits: Vector) -> Vector:
    """`bits` are random. Choosing between the note and a constant would compile to a slow masked store."""
    return note + where_less(as_integers(bits), (2 * dropout - 1) * 2.0**31, _DROPPED, 0.0)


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
