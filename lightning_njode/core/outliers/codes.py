"""Codes for "no value": numbers such as -999, where they lie far from the data."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lightning_njode.core.outliers import windows

FAR = 2.5  # times the largest ordinary size, at least
_FEWEST_VALUES = 5  # that say how large a value can be
_FEWEST_REPEATS = 4  # that make a number one of the column's known codes
_LEAST_GAP = 10  # below the range. So -1 among small numbers is a measurement, however narrow they lie
_DEEP = -50  # no quantity that was never negative first turns so with a round number below this
_LONG = 9999  # from here on, a measurement hardly ever consists of nines by chance
_FILL_VALUE = 1e20  # netCDF and others fill with this or more

# Codes that hardly arise by chance, and those that are also ordinary numbers.
_NINES = [float("9" * whole + "." + "9" * part) for whole in range(3, 11) for part in range(4)]
_INTEGER_LIMITS = [-32768, -32767, 32767, 65535, 2**31 - 1, -(2**31), 2**32 - 1]
_RARE = [*_NINES, *(-x for x in _NINES), -99, -99.9, -99.99, *_INTEGER_LIMITS]
_REPEATED = [int(digit * size) for digit in "5678" for size in range(3, 7)] + [997, 998, 9997, 9998, 99, 99.9]
_ROUND = [-digit * 10**power for digit in (1, 2, 5, 9) for power in range(2, 7)] + [-1, -9]
_COMMON = [*_REPEATED, *(-x for x in _REPEATED), *_ROUND, -9.9, -9.99, -88, -77, -127, -128, 255]
_RARE_CODES, _CODES = (  # also as a file of 32-bit numbers holds them
    np.unique(np.r_[codes, np.array([x for x in codes if x % 1], np.float32)])
    for codes in (_RARE, _RARE + _COMMON)
)


@dataclass(frozen=True)
class Range:
    """Where a column's training values lie.

    Attributes:
        low: With `high`, the range of nearly all of them.
        ceiling: A size that their tail does not reach.
        signed: Whether some are negative.
        codes: The codes that the column is known to use.
        least: With `most`, the bounds that the user has given.
    """

    low: float
    high: float
    ceiling: float = math.inf
    signed: bool = False
    codes: tuple[float, ...] = ()
    least: float = -math.inf
    most: float = math.inf

    @classmethod
    def fit(cls, values: np.ndarray, owner: np.ndarray | None, least: float, most: float) -> "Range":
        """From `values` [N], which may hold codes. `owner` is as for `are_codes`."""
        code_like = looks_like_code(values)
        ordinary = values[~code_like] if not code_like.all() else np.zeros(1)
        low, high = np.quantile(ordinary, [0.01, 0.99], method="nearest").tolist()
        sizes, ceiling = np.abs(ordinary[ordinary != 0]), math.inf
        if len(ordinary) >= _FEWEST_VALUES and len(sizes):
            large, largest = np.quantile(sizes, [0.9, 0.99], method="higher").tolist()
            ceiling = largest * max(FAR, (largest / large) ** 1.5)  # the tail, carried on at its own pace
        found = cls(low, high, ceiling, bool((ordinary < 0).any()), (), least, most)
        deep = code_like & (values < min(FAR * ordinary.min(), _DEEP))  # whatever else strays below zero
        codes, counts = np.unique(values[deep | found.are_codes(values, owner)], return_counts=True)
        known = [
            float(code)
            for code, count in zip(codes, counts, strict=True)
            if count >= max(_FEWEST_REPEATS, (values == code).sum() / 2) and not low <= code <= high
        ]
        return replace(found, codes=tuple(known))

    def are_codes(self, values: np.ndarray, owner: np.ndarray | None = None) -> np.ndarray:
        """Of `values` [N]. Given their series `owner` [N], a series may also come near a code by its own steps."""
        coded = looks_like_code(values)
        if not coded.any():
            return coded
        suspects, others = np.flatnonzero(coded), np.flatnonzero(~coded)
        recent = np.full((len(suspects), 1), np.nan)
        if owner is not None:
            recent = windows.before(
                values[others], owner[others], others.searchsorted(suspects), owner[suspects]
            )
        x = values[suspects]
        possible = (x >= self.least) & (x <= self.most)
        vouched_for = possible & math.isfinite(self.most - self.least)
        coded[suspects] = ~possible | (~vouched_for & (np.isin(x, self.codes) | self._are_far(x, recent)))
        return coded

    def _are_far(self, x: np.ndarray, recent: np.ndarray) -> np.ndarray:
        """Whether each of `x` [M] lies far from this range and from its series' `recent` values [M, K]."""
        rare = _among(_RARE_CODES, x) | (np.abs(x) >= _FILL_VALUE)
        sizes = np.where(recent == 0, np.nan, np.abs(recent))
        small, usual, large = np.fmin.reduce(sizes, 1), windows.median(sizes), np.fmax.reduce(sizes, 1)
        own_floor, own_ceiling = small / np.fmax(FAR, usual / small), large * np.fmax(FAR, large / usual)
        above = x > np.fmax(self.ceiling, own_ceiling)

        low = np.fmin(self.low, np.fmin.reduce(recent, 1))
        width = np.fmax(self.high, np.fmax.reduce(recent, 1)) - low
        signed = self.signed | (low < 0)
        margin = np.where(signed & ~rare, 2, 0.5) * width  # a price can fall to a round number below zero
        below = (x < 0) & ((low - x > np.maximum(margin, _LEAST_GAP)) | (~signed & (x < _DEEP)))

        # Among series of many sizes, a code can lie well inside the column's range.
        misplaced = rare & (np.abs(x) >= _LONG) & ((np.abs(x) > own_ceiling) | (np.abs(x) < own_floor))
        return above | below | misplaced | (np.abs(x) >= max(_FILL_VALUE, FAR * self.high))


def looks_like_code(values: np.ndarray) -> np.ndarray:
    found, suspects = np.abs(values) >= _FILL_VALUE, np.flatnonzero(_HASHES_OF_CODES.take(_hashes(values)))
    if len(suspects):
        found[suspects] |= _among(_CODES, values[suspects])
    return found


def _among(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    return ordered.take(ordered.searchsorted(values), mode="clip") == values


def _hashes(values: np.ndarray) -> np.ndarray:
    """16 bits of each, by which a table rules out most values faster than a search can."""
    quarters = np.ascontiguousarray(values, np.float64).view(np.uint16)
    return quarters[2::4] ^ quarters[3::4]


_HASHES_OF_CODES = np.bincount(_hashes(_CODES), minlength=2**16) > 0
