"""A channel's features for one pair, from its state `s` at the origin. `unit` is the pair's."""

import math
from typing import Any, NamedTuple

from lightning_njode.kernels.compiler import inlined
from lightning_njode.kernels.logarithms import soft_clip_all
from lightning_njode.kernels.scalars import clamp, greater, or_else
from lightning_njode.kernels.simd import address
from lightning_njode.kernels.summaries.adjusted import restored
from lightning_njode.kernels.summaries.levels import (
    own_scale_of,
    past_term_names,
    past_terms,
    sampling,
    sampling_names,
    volatility,
    volatility_names,
)
from lightning_njode.kernels.summaries.primitives import Array, Record
from lightning_njode.kernels.summaries.records import FORECASTS, LASTING, READINGS, VALUE
from lightning_njode.kernels.summaries.simple import mix_forecasts, relative_errors

# The fields of `Pairs` that hold one number for each channel, in the order in which `read_channel` gives them.
NUMBERS = (
    "last",
    "unit",
    "level",
    "level_unit",
    "count",
    "pending",
    "recent_shift",
    "naive",
    "naive_error",
    "new_pattern",
    "channel_lead",
    "size",
    "table_step",
    "non_negative",
)


class Query(NamedTuple):
    origin: float
    later: float
    planned: Array  # [C], at the later time; NaN where not known


class Channel(NamedTuple):
    """Its profiles have been read at the later time."""

    state: Record
    scale: Record
    profiles: Array  # [P]
    resolutions: Array  # [P], of the profiles
    covariates: Array  # [C]


class Terms(NamedTuple):
    """One channel's part of each of the `Columns` of `Pairs`."""

    past: Array
    ahead: Array
    volatility: Array
    sampling: Array


def column_names(config: Any, forecasts: tuple[int, ...], covariates: int) -> dict[str, tuple[str, ...]]:
    """Of the `Columns` of `Pairs`, as `read_channel` fills them. `forecasts` counts each profile's simple ones."""
    spans, profiles, seasons = len(config.baseline_spans), len(forecasts), sum(map(bool, forecasts))
    ahead = (["season"] * (READINGS - 1) * spans + ["season median"] * spans) * profiles
    counts = {
        "seasonal value": profiles,
        "longer season": max(seasons - 1, 0),
        "covariate": covariates * (spans + 1),
        "simple": 1,
        "seasonal simple": sum(forecasts),
        "seasonal difference": forecasts.count(FORECASTS) * (len(config.difference_spans) + 1),
        "pending": 1,
        "shift": 1,
    }
    for name, count in counts.items():
        ahead += [name] * count
    compared = len(config.drift_spans) - 1 + len(config.mean_spans) + sum(forecasts)
    return {
        "past_terms": tuple(past_term_names(config)),
        "ahead_terms": tuple(ahead),
        "volatility": tuple(volatility_names(config) + ["relative error"] * compared),
        "sampling": tuple(sampling_names(config)),
    }


@inlined
def read_channel(
    own: Channel, c: Record, pair: Query, terms: Terms, again: bool
) -> tuple[tuple[float, ...], float]:
    """Fills in `terms` but, if the origin is pair `again`, only those ahead.

    Returns the `NUMBERS`, and the unit of the adjusted series.
    """
    s, scale = own.state, own.scale
    own_scale = own_scale_of(s, scale, c)
    unit = s.expected_step * own_scale if s.count > 0 else greater(scale.step, 1.0)
    level_unit = scale.step * own_scale if scale.scale_free else s.first_gain * unit
    table_step, last = scale.step / level_unit, restored(s.last, s.gain, s.shift, scale.zero)
    pending, shift = s.pending / (s.gain * unit), s.recent_shift / (s.gain * unit)
    lead = pair.later - s.measured_at
    simple, error, new_pattern = mix_forecasts(s, own.profiles, own.resolutions, c, or_else(lead, 0.0), unit)

    if not again:
        past_terms(s, c, unit, terms.past)
        place = volatility(s, c, own_scale, terms.volatility)
        relative_errors(s, own.profiles, own.resolutions, c, terms.volatility[place:])
        sampling(s, c, pair.origin, terms.sampling)
    place = _seasonal_terms(own, c, unit, terms.ahead)
    place += _covariate_terms(own, c, pair.planned, table_step, s.last + simple * unit, terms.ahead[place:])
    place += _simple_terms(own, simple, unit, terms.ahead[place:])
    soft_clip_all(address(terms.ahead), place, c.ahead_limit)
    terms.ahead[place] = c.jump_limit * math.tanh(pending / c.jump_limit) if pending else 0.0
    terms.ahead[place + 1] = c.jump_limit * math.tanh(shift / c.jump_limit) if shift else 0.0
    numbers = (
        last,
        s.gain * unit,
        0.0 if scale.scale_free else restored(s.last, s.first_gain, s.first_offset, scale.zero),
        level_unit,
        s.count,
        pending,
        shift,
        simple,
        error,
        new_pattern,
        or_else(lead / c.horizon, 1.0),
        1.0 if scale.scale_free else abs(last - scale.zero) / scale.typical_size,
        table_step,
        1.0 if scale.non_negative and s.negatives == 0 else 0.0,
    )
    return numbers, unit


@inlined
def _seasonal_terms(own: Channel, c: Record, unit: float, terms: Array) -> int:
    """Returns their number, like the next two."""
    s, profiles, place = own.state, own.profiles, 0
    for i in range(len(profiles)):
        for reading in range(READINGS):
            now, past = profiles[i].reading[reading], profiles[i].past[reading]
            for span in range(len(past)):
                terms[place] = (now - past[span]) / unit if s.count > c.warm_up else 0.0
                place += 1
    for i in range(len(profiles)):
        terms[place] = (profiles[i].reading[VALUE] - s.last) / unit
        place += 1
    for i in range(1, len(profiles)):
        if own.resolutions[i].finest:
            terms[place] = profiles[i].reading[LASTING] / unit
            place += 1
    return place


@inlined
def _covariate_terms(
    own: Channel, c: Record, planned: Array, table_step: float, simple: float, terms: Array
) -> int:
    """An effect of the same size in every series, and then one in proportion to the `simple` forecast."""
    scale, spans = own.scale, len(c.baseline_rates)
    usual, ratio = own.state.levels[c.baseline_level] - scale.zero, 1.0
    if scale.non_negative and usual > 0:
        ratio = clamp((simple - scale.zero) / usual, c.effect_ratios[0], c.effect_ratios[1])
    for i in range(len(planned)):
        past = own.covariates[i].past
        for span in range(spans):
            terms[i * spans + span] = or_else(planned[i] - past[span], 0.0) * table_step
        terms[len(planned) * spans + i] = or_else(planned[i] - past[c.longest_baseline], 0.0) * ratio
    return len(planned) * (spans + 1)


@inlined
def _simple_terms(own: Channel, simple: float, unit: float, terms: Array) -> int:
    terms[0], place = simple, 1
    for i in range(len(own.profiles)):
        for forecast in range(own.resolutions[i].forecasts):
            terms[place] = own.profiles[i].changes[forecast] / unit
            place += 1
    for i in range(len(own.profiles)):
        p = own.profiles[i]
        if own.resolutions[i].forecasts == FORECASTS:
            for span in range(len(p.differences)):
                terms[place + span] = p.differences[span] / unit
            terms[place + len(p.differences)] = p.difference / unit
            place += len(p.differences) + 1
    return place
