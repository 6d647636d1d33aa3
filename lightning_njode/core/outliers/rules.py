"""Rules that find the values of one channel that cannot be right.

Each takes values [N] in order of series and time, with the series `owner` [N] of each. A value is only wrong if
it has an explanation: it is a code for "no value", a dead sensor's zero, or a slipped decimal point.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lightning_njode.core.outliers import windows
from lightning_njode.core.outliers.screen import Limits

REASONS = ("code for no value", "stray zero", "slipped decimal point")
LONGEST_OUTAGE = 500  # zeros in a row; a longer run is believed
_PENDING_ZEROS = 2  # while a run lasts, its later zeros are believed: the shop may have closed
_DECADE = math.log(10)
LEAST_RATIO = 2.5  # beyond the recent values, for a slip
_LEAST_JUMP = math.log(LEAST_RATIO)
_LEAST_SLIP = math.log(5.5)  # from the nearest value
DEEP = -50  # no quantity that was never negative first turns so with a round number below this
SMALL_COUNT = 12  # below it, chance alone makes zeros and large ratios
# The least and the most that a step counts for, as a log ratio, when a slip is undone.
_TOLERANCES = (0.07, 0.5)
_MOST_PLACES = 3  # that a decimal point slips by

# Codes that hardly arise by chance, and those that are also ordinary numbers.
_NINES = [float("9" * whole + "." + "9" * part) for whole in range(3, 11) for part in range(4)]
_RARE = [
    *_NINES,
    *(-x for x in _NINES),
    -99.9,
    -99.99,
    -32768,
    -32767,
    32767,
    65535,
    2**31 - 1,
    -(2**31),
    2**32 - 1,
]
_REPEATED = [int(digit * size) for digit in "5678" for size in range(3, 7)] + [997, 998, 9997, 9998, 99, 99.9]
_ROUND = [-digit * 10**power for digit in (1, 2, 5, 9) for power in range(2, 7)] + [-1, -9]
_COMMON = [*_REPEATED, *(-x for x in _REPEATED), *_ROUND, -9.9, -9.99, -88, -77, -127, -128, 255]
_RARE_CODES, _CODES = (  # also as a file of 32-bit numbers holds them
    np.unique(np.r_[codes, np.array([x for x in codes if x % 1], np.float32)])
    for codes in (_RARE, _RARE + _COMMON)
)
_FILL_VALUE = 1e20  # netCDF and others fill with this or more


class Verdicts(NamedTuple):
    """Whether each value is wrong, as it seems on arrival and once the value at `settled` has arrived."""

    at_once: np.ndarray  # [N] bool
    finally_: np.ndarray  # [N] bool, which is `at_once` if that value has not arrived
    settled: np.ndarray  # [N], a position that only counts where the two differ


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


def stages(
    values: np.ndarray, owner: np.ndarray, excused: np.ndarray, limits: Limits, coded: np.ndarray
) -> Iterator[tuple[np.ndarray, Verdicts]]:
    """For each of `REASONS`, the positions that its rule sees and its verdicts on them. `codes` gives `coded`."""
    everything = np.arange(len(values))
    yield everything, Verdicts(coded, coded, np.zeros(len(values), np.int64))
    for rule, seen in ((zeros, ~coded), (slips, ~coded & (values != 0))):
        own = slice(None) if seen.all() else seen
        yield everything[own], rule(values[own], owner[own], excused[own], limits)


def codes(values: np.ndarray, owner: np.ndarray, limits: Limits) -> np.ndarray:
    """Numbers such as -999 that lie far from the series' latest other values. Later values change nothing."""
    wrong = looks_like_code(values)
    if not wrong.any():
        return wrong
    suspects, others = np.flatnonzero(wrong), np.flatnonzero(~wrong)
    x = values[suspects]
    recent = windows.before(values[others], owner[others], np.searchsorted(others, suspects), owner[suspects])
    low, high = windows.inner_range(recent)
    alone = np.isnan(low)
    rare = _among(_RARE_CODES, x) | (np.abs(x) >= _FILL_VALUE)

    # How far it lies outside the channel's range, and outside the series' own.
    outside = np.maximum(limits.low - x, x - limits.high)
    away = np.maximum(np.fmin(low, recent[:, 0]) - x, x - np.fmax(high, recent[:, 0]))
    size = np.maximum(np.abs(low), np.abs(high))
    far = alone | (away > np.maximum(2 * (high - low), size * min(limits.step, 0.5)))
    margin = max(limits.high - limits.low, abs(limits.high) / 2)
    stray = far & (outside > margin) & (rare | (np.abs(x) > limits.ceiling))

    # A quantity may turn negative for the first time, but by steps of its usual size.
    abrupt = (x < DEEP) | (
        np.where(alone, outside, away) > np.fmax(3 * windows.typical_step(recent), 3 * limits.whole)
    )
    negative = (x < 0) & ~(recent < 0).any(1) & abrupt & (not limits.signed)

    # Among series of many sizes, a code can lie well inside the channel's range.
    factor = math.exp(min(max(_LEAST_JUMP, 2 * limits.step), _DECADE))
    other_size = (np.abs(x) > factor * size) | ((x < low / factor) & (low > 0))
    misplaced = other_size & ((np.abs(x) >= 9999) | (outside > 0))
    misplaced |= far & ((np.abs(x) >= 99999) | (x < -900))
    known = np.isin(x, limits.codes) | (x < limits.least) | (x > limits.most)
    wrong[suspects] = known | stray | negative | (rare & misplaced)
    return wrong


def zeros(values: np.ndarray, owner: np.ndarray, excused: np.ndarray, limits: Limits) -> Verdicts:
    """Zeros in a series that was well away from zero. A run of them is settled by the value that ends it."""
    verdicts = _all_believed(len(values))
    places = np.flatnonzero(values == 0)
    if limits.zeros or not len(places):
        return verdicts
    opens = np.r_[True, (np.diff(places) > 1) | (np.diff(owner[places]) != 0)]
    run, starts, ends = opens.cumsum() - 1, places[opens], places[np.r_[opens[1:], True]] + 1
    recent = windows.before(values, owner, starts, owner[starts])
    level = np.minimum(np.abs(windows.median(recent)), 1.5 * np.abs(recent[:, 0]))
    steady = level > np.fmax(2.5 * windows.typical_step(recent), SMALL_COUNT * limits.whole)
    steady &= ((recent == 0).sum(1) < 2) & ~((recent > 0).any(1) & (recent < 0).any(1))
    narrow = limits.floor > 0.02 * max(abs(limits.low), abs(limits.high)) and limits.low * limits.high > 0
    dead = np.where(np.isnan(level), narrow, steady) & ~excused[starts]

    ended = windows.same_series(owner, starts, ends) & (ends - starts <= LONGEST_OUTAGE)
    pending = places - starts[run] < _PENDING_ZEROS
    verdicts.at_once[places] = dead[run] & pending
    verdicts.finally_[places] = dead[run] & (pending | ended[run])
    verdicts.settled[places] = ends[run]
    return verdicts if limits.revisable else verdicts._replace(finally_=verdicts.at_once)


class Jumps(NamedTuple):
    """Values that lie far from the values before them."""

    places: np.ndarray
    up: np.ndarray
    step: np.ndarray  # the log ratio to the nearest of them
    gap: np.ndarray  # the log ratio to the nearer end of their range
    sudden: np.ndarray  # far by the standard of the channel's steps and of the series' spread
    extreme: np.ndarray  # beyond the channel's floor or ceiling, unlike the values before
    misfit: np.ndarray  # how far out of line it stays when the decimal point is moved, in steps

    def wrong(self, limits: Limits) -> np.ndarray:
        usual = (self.step < _LEAST_SLIP) | (self.gap <= np.where(self.up, limits.rise, limits.fall))
        return (self.extreme & (self.misfit < 2)) | (self.sudden & ~usual & (self.misfit < 1.5))


def slips(values: np.ndarray, owner: np.ndarray, excused: np.ndarray, limits: Limits) -> Verdicts:
    """Slipped decimal points among `values`, which hold no zeros. A level that the next value keeps is believed."""
    verdicts = _all_believed(len(values))
    if not len(values):
        return verdicts
    found = jumps(values, owner, limits)
    places = found.places[found.wrong(limits) & ~excused[found.places]]
    # Of two values alone either may be wrong, and believing the larger can do more harm.
    second = ~windows.same_series(owner, places, places - 2)
    verdicts.at_once[places] = ~second | (np.abs(values[places]) > np.abs(values[places - 1]))
    followed = windows.same_series(owner, places, places + 1)
    verdicts.finally_[places] = np.where(followed, returns(values, places), verdicts.at_once[places])
    verdicts.settled[places] = places + 1

    # A series' first value is compared with the channel, and then with the two values after it.
    firsts = np.flatnonzero(np.append(True, owner[1:] != owner[:-1]))
    firsts = firsts[~excused[firsts]]
    size, (least, most) = np.abs(values[firsts]), sorted((abs(limits.low), abs(limits.high)))
    room = math.exp(min(limits.spread, 100))  # the more series differ, the further out a new one may lie
    too_large, too_small = size > limits.ceiling * room, size < limits.floor / room
    lone = (too_large & (size < 10 * most)) | (too_small & (size > least / 10))
    verdicts.at_once[firsts] = verdicts.finally_[firsts] = lone
    firsts = firsts[windows.same_series(owner, firsts, firsts + 2)]
    verdicts.finally_[firsts], verdicts.settled[firsts] = False, firsts + 2
    firsts = firsts[
        np.abs(np.log(np.abs(values[firsts + 1] / values[firsts]))) > _LEAST_JUMP / 2
    ]  # the rest stand
    later = _compare(firsts, values[firsts], values[firsts[:, None] + [1, 2]], limits)
    backwards = replace(limits, rise=limits.fall, fall=limits.rise)
    steep = later.gap < 2 * np.abs(np.log(np.abs(values[firsts + 2] / values[firsts + 1])))
    verdicts.finally_[firsts] = later.wrong(backwards) & ~excused[firsts + 1] & (later.extreme | ~steep)
    return verdicts if limits.revisable else verdicts._replace(finally_=verdicts.at_once)


def jumps(values: np.ndarray, owner: np.ndarray, limits: Limits) -> Jumps:
    """Where `limits` believe all sudden rises or falls, only the extreme ones."""
    ratios, least = values[1:] / values[:-1], math.exp(_LEAST_JUMP)
    rises, falls = ratios > least, (ratios < 1 / least) & (ratios > 0)
    if limits.rise == math.inf:
        rises &= np.abs(values[1:]) > limits.ceiling
    if limits.fall == math.inf:
        falls &= np.abs(values[1:]) < limits.floor
    places = 1 + np.flatnonzero(rises | falls)
    places = places[owner[places] == owner[places - 1]]
    return _compare(places, values[places], windows.before(values, owner, places, owner[places]), limits)


def returns(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Whether the value after each of `places` is nearer to the one before it than to its own."""
    before, own, after = (np.log(np.abs(values.take(places + i, mode="clip"))) for i in (-1, 0, 1))
    return np.abs(after - before) < np.abs(after - own)


def _compare(places: np.ndarray, x: np.ndarray, neighbours: np.ndarray, limits: Limits) -> Jumps:
    """`neighbours` [N, K] are nearest first. All distances are between logarithms."""
    if not len(places):
        return Jumps(places, places > 0, x, x, places > 0, places > 0, x)
    crosses = (neighbours * x[:, None] < 0).any(1)
    size, logs = np.log(np.abs(x)), np.log(np.abs(neighbours))
    nearest, (low, high) = logs[:, 0], windows.inner_range(logs)
    low, high = np.minimum(low, nearest), np.maximum(high, nearest)
    up, gap = size > nearest, np.maximum(size - high, low - size)
    small = limits.whole & (np.maximum(np.abs(x), np.exp(low)) < 2 * SMALL_COUNT)
    far = (gap > _LEAST_JUMP) & ~small & ~crosses
    step = np.maximum(limits.step, 3 * limits.whole / np.sqrt(np.minimum(np.abs(x), np.exp(high))))
    count = (~np.isnan(logs)).sum(1)
    trust = count / (count + 4)  # in the series' own spread, against the channel's
    sudden = far & (gap > np.maximum(trust * 0.7 * (high - low) + (1 - trust) * 2 * step, step))
    extreme = far & np.where(
        up,
        (np.abs(x) > limits.ceiling) & (np.exp(high) <= limits.ceiling),
        (np.abs(x) < limits.floor) & (np.exp(low) >= limits.floor),
    )
    moved = size[:, None] - np.where(up, _DECADE, -_DECADE)[:, None] * np.arange(1, _MOST_PLACES + 1)
    tolerance = np.clip(np.fmax(step, 3 * windows.typical_step(logs)), *_TOLERANCES)
    misfit = np.maximum(low[:, None] - moved, moved - high[:, None]).min(1) / tolerance
    return Jumps(places, up, np.abs(size - nearest), gap, sudden, extreme, misfit)


def _all_believed(count: int) -> Verdicts:
    return Verdicts(np.zeros(count, bool), np.zeros(count, bool), np.zeros(count, np.int64))
