"""The networks' inputs for the pair `n`."""

import math
from typing import Any, NamedTuple

from lightning_njode.kernels.compiler import inlined
from lightning_njode.kernels.logarithms import soft_clip_all
from lightning_njode.kernels.preparation.arrays import Array, Constants, Fitted, Given, Limited, Results
from lightning_njode.kernels.scalars import clamp, lesser, soft_clip
from lightning_njode.kernels.simd import address


class Block(NamedTuple):
    """Neighbouring features. If they are `by_channel`, each channel in turn has one of each name."""

    part: str  # level, origin, later or clock
    names: tuple[str, ...]
    by_channel: bool


def feature_layout(sizes: Any, reliability: bool) -> list[Block]:
    """As `_features` writes them."""
    return [
        *(Block("level", (name,), True) for name in ("level", "size", "table step")),
        *(Block("origin", sizes.names[field], True) for field in ("past_terms", "volatility", "sampling")),
        Block("origin", ("shared",) * (sizes.signature + sizes.harmonics + sizes.context), False),
        Block("later", sizes.names["ahead_terms"], True),
        Block("later", ("shared",) * (sizes.harmonics + sizes.covariates) + ("lead",) * 3, False),
        *(Block("later", (name,), True) for name in ("simple error", "new pattern") if reliability),
        Block("clock", ("age", "age", "time", "time"), False),
    ]


@inlined
def standardise(
    own: Limited, given: Given, fitted: Fitted, c: Constants, n: int, results: Results, x: Array
) -> None:
    """`x` is room for the features in float64."""
    _features(own, given, c, n, x)
    if len(results.raw_features):
        put(results.raw_features[n], 0, x[: results.raw_features.shape[1]])
    ranges = fitted.feature_ranges
    for i in range(ranges.shape[1]):
        results.features[n, i] = (clamp(x[i], ranges[2, i], ranges[3, i]) - ranges[0, i]) / ranges[1, i]

    rows = results.recent.shape[1]
    skipped = given.recent.shape[1] - rows
    for d in range(own.last.shape[1]):
        terms, scales = results.terms[n, d], fitted.term_scales[d]
        terms[0] = soft_clip(own.level[n, d] * own.table_step[n, d], c.level_term_limit)
        put(terms, put(terms, 1, own.past_terms[n, d]), own.ahead_terms[n, d])
        for i in range(len(terms)):
            terms[i] /= scales[i]
        usual = (
            fitted.growth[0, d] * clamp(given.channel_lead[n, d], c.shortest_lead, 1.0) ** fitted.growth[1, d]
        )
        simple = own.ahead_terms[n, d, c.simple_term] if c.simple_term >= 0 else 0.0
        results.usual_errors[n, d], results.base[n, d] = usual, simple / usual
        for i in range(rows):
            results.recent[n, i, d] = soft_clip(given.recent[n, skipped + i, d], c.recent_limit)
    ago = given.recent_ago[n, skipped:]
    results.gaps[n, 0] = 0
    for i in range(rows):
        results.gaps[n, 1 + i] = clamp(ago[i] + (given.lead[n] if i == rows - 1 else -ago[i + 1]), 0.0, 1.0)


@inlined
def put(x: Array, place: int, values: Array) -> int:
    """Returns the place after them."""
    target = address(x) + place  # an index that might be negative would keep the loop from being vectorised
    for i in range(len(values)):
        target[i] = values[i]
    return place + len(values)


@inlined
def put_clipped(x: Array, place: int, values: Array, limit: float) -> int:
    for i in range(len(values)):
        x[place + i] = soft_clip(values[i], limit)
    return place + len(values)


@inlined
def _features(own: Limited, given: Given, c: Constants, n: int, x: Array) -> None:
    channels = own.last.shape[1]
    place = put_clipped(x, 0, own.level[n], c.level_limit)
    for d in range(channels):
        x[place + d] = math.log(own.size[n, d] + c.least_size)
        x[place + channels + d] = math.log(own.table_step[n, d])
    place = _put_compressed(x, place + 2 * channels, own.past_terms[n])
    for columns in (given.volatility, given.sampling):
        for d in range(channels):
            place = put(x, place, columns[n, d])
    for values in (given.signature[n], given.harmonics[n, 0], own.context[n]):
        place = put(x, place, values)

    place = _put_compressed(x, place, own.ahead_terms[n])
    place = put(x, place, given.harmonics[n, 1])
    place = put_clipped(x, place, given.covariates[n, 1], c.covariate_limit)
    lead = lesser(given.lead[n], 1.0)
    x[place], x[place + 1], x[place + 2] = lead, math.sqrt(lead), math.exp(-c.near_decay * lead)
    place += 3
    if c.reliability:
        for d in range(channels):
            x[place + d] = math.log(lesser(given.naive_error[n, d], c.largest_simple_error))
        place = put(x, place + channels, given.new_pattern[n])
    for end in range(2):
        x[place + end] = given.ages[n, end] * c.timed
        x[place + 2 + end] = given.times[n, end] * c.timed * (1 - c.dates)


@inlined
def _put_compressed(x: Array, place: int, terms: Array) -> int:
    source, target = address(terms), address(x) + place
    for i in range(terms.size):
        target[i] = source[i]
    soft_clip_all(target, terms.size, 1.0)
    return place + terms.size
