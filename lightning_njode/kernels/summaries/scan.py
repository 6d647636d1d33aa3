"""Goes through each series' rows, and reads off the features wherever a pair has its origin."""

import math
from typing import NamedTuple

import numpy as np
import torch

from lightning_njode.kernels.compiler import compiled, inlined
from lightning_njode.kernels.helper import helper
from lightning_njode.kernels.scalars import asinh, or_else
from lightning_njode.kernels.simd import address
from lightning_njode.kernels.summaries.adjusted import adjust, begin_adjusting, leniency, set_large_steps
from lightning_njode.kernels.summaries.arrays import Answers, Observations, Queries, State, Tables
from lightning_njode.kernels.summaries.jumps import Row
from lightning_njode.kernels.summaries.levels import set_expected_step, update_levels, update_size
from lightning_njode.kernels.summaries.naive import (
    forecast_season,
    track_drifts_and_means,
    track_season,
    update_season,
)
from lightning_njode.kernels.summaries.primitives import (
    Array,
    Record,
    average,
    bin_of,
    count_in_cycle,
    take_in,
    weigh,
)
from lightning_njode.kernels.summaries.reading import Channel, Query, Terms, read_channel
from lightning_njode.kernels.summaries.records import LASTING, READINGS, unknown_decays
from lightning_njode.kernels.summaries.seasons import fade, read_profile, update_level, update_profile
from lightning_njode.kernels.threads import Launcher

_VALUES_FOR_A_THREAD = 2000
_SCRATCH = 64  # numbers for each thread to sort in: at least `SORTED`, and whole cache lines


class _Job(NamedTuple):
    tables: Tables
    rows: Observations
    state: State
    queries: Queries
    answers: Answers
    bounds: Array  # [threads + 1], of the series
    scratch: Array  # [threads, numbers]
    decays: Array  # [threads, profiles] records


def scan(tables: Tables, rows: Observations, state: State, queries: Queries, answers: Answers) -> None:
    """Changes `state` and fills in `answers`."""
    count = len(rows.times)
    shares = max(min(torch.get_num_threads(), count, rows.values.size // _VALUES_FOR_A_THREAD), 1)
    bounds = np.arange(shares + 1) * count // shares
    scratch, decays = np.empty((shares, _SCRATCH)), unknown_decays(shares, len(tables.profiles))
    launch = _launcher.variant(tuple(array.dtype for array in (tables.constants, *state)))
    launch(_Job(tables, rows, state, queries, answers, bounds, scratch, decays), shares)


def _scan_share(job: _Job, thread: int) -> int:
    for b in range(job.bounds[thread], job.bounds[thread + 1]):
        _scan_series(job, b, job.scratch[thread], job.decays[thread])
    return 0


_launcher = Launcher(_scan_share, on_compile=helper.start)


@compiled
def _scan_series(job: _Job, b: int, scratch: Array, decays: Array) -> None:
    tables, rows, state, queries, answers = job.tables, job.rows, job.state, job.queries, job.answers
    c, series, signature = tables.constants[0], state.series[b], state.signature[b]
    if not series.begun:
        _begin(tables, state, b)
    for d in range(len(tables.scales)):  # these follow from the rest, so a stored state need not have them
        set_large_steps(state.channels[b, d], state.jumps[b, d], tables.scales[d], c)
        set_expected_step(state.channels[b, d], tables.scales[d], c)
    query, length = queries.firsts[b], rows.times.shape[1]
    for slot in range(length + 1):
        while query < queries.firsts[b + 1] and queries.slots[query] == slot:
            _answer_adjusted(state.channels[b], answers.adjusted[:, queries.places[query]])
            if len(answers.recent):
                _answer(tables, state, queries, answers, b, query, scratch)
            query += 1
        if slot == length:
            break
        time, measured = rows.times[b, slot], False
        row = Row(time, rows.phases[b, slot], tables.seasons, scratch)
        for d in range(len(tables.scales)):
            s, scale, covariates = state.channels[b, d], tables.scales[d], state.covariates[b, d]
            s.own_jump = 0
            if not rows.fed[b, slot, d]:
                continue
            lenient = leniency(s, covariates, c, time, rows.every_covariate[b, slot])
            jumps, cells, x = state.jumps[b, d], state.step_bins[b, d], rows.values[b, slot, d]
            accepted, confirmed, s.own_jump = adjust(s, jumps, cells, scale, c, row, x, lenient)
            if not accepted:
                set_expected_step(s, scale, c)
                continue
            if not measured:
                _open_row(series, state.recent[b], signature, c, time)
                measured = True
            profiles, bins = state.profiles[b, d], state.value_bins[b, d]
            step = _update(s, profiles, bins, tables.profiles, decays, scale, c, row, confirmed)
            _update_covariates(covariates, c, rows.planned[b, slot])
            state.recent[b, -1, 1 + d] = s.last
            signature[2 + d] += asinh(step / c.signature_limit)
            if len(answers.steps):
                answers.steps[b, slot, d] = step
        if rows.origins[b, slot] and math.isnan(series.start):
            series.start = series.origin = time
        if measured:
            series.origin = time
            _copy(rows.planned[b, slot], state.planned[b])


@compiled
def _begin(tables: Tables, state: State, b: int) -> None:
    series = state.series[b]
    series.begun, series.start, series.origin, state.signature[b, 0] = 1, math.nan, math.nan, math.nan
    series.decay = 1
    for i in range(state.recent.shape[1]):
        for k in range(state.recent.shape[2]):
            state.recent[b, i, k] = math.nan
    for d in range(len(tables.scales)):
        s = state.channels[b, d]
        s.measured_at = math.nan
        begin_adjusting(s, state.jumps[b, d])


@inlined
def _open_row(series: Record, recent: Array, signature: Array, c: Record, time: float) -> None:
    """Make room for a row with a accepted value, and let the signature fade up to it."""
    numbers, width = address(recent), recent.shape[1]
    for i in range(recent.size - width):
        numbers[i] = numbers[i + width]
    for k in range(recent.shape[1]):
        recent[-1, k] = math.nan
    gap = 0.0 if math.isnan(signature[0]) else (time - signature[0]) / c.time_unit
    if gap != series.gap:  # most gaps are like the one before
        series.gap, series.decay = gap, math.exp(-gap / c.signature_memory)
    for k in range(1, len(signature)):
        signature[k] *= series.decay
    recent[-1, 0] = signature[0] = time
    signature[1] += gap


@inlined
def _update(
    s: Record,
    profiles: Array,
    cells: Array,
    seasons: Array,
    decays: Array,
    scale: Record,
    c: Record,
    row: Row,
    confirmed: bool,
) -> float:
    """The accepted value `s.filled`. Returns its step, in expected steps."""
    x, step_before = s.filled, s.expected_step
    gap = row.time - s.measured_at if s.count > 0 else 0.0
    update_size(s, scale, c, confirmed)
    set_expected_step(s, scale, c)
    if s.count > 1:
        track_drifts_and_means(s, c, x, gap)
    remainder, explained = x, 0.0
    for i in range(len(seasons)):
        p, season = profiles[i], seasons[i]
        phase = row.phases[season.index]
        read_profile(p, cells, season, c, phase, step_before)
        if s.count >= c.warm_up:
            shares = weigh(address(p.past_weights), c.baseline_rates)
            for reading in range(READINGS):
                take_in(address(p.past[reading]), c.baseline_rates, shares, p.reading[reading])
        if season.finest:
            remainder, explained = remainder - explained, p.reading[LASTING]
            forecast_season(p, cells, season, s, scale, c, (row.time, phase), row.scratch)
            track_season(p, c, x - s.last, 1 / s.expected_step)

        own = season.first + bin_of(phase, season.bins)
        f = decays[i]
        fade(f, season, c, gap, row.time - cells[own].when if cells[own].size else math.inf)
        count_in_cycle(cells[own], row.time, season.period)
        update_level(p, f.level, x)
        update_profile(
            cells[own], c, f.totals, (remainder - p.level) / s.expected_step, remainder, row.scratch
        )
        if season.finest:
            update_season(p, cells, own, season, phase, f.mean, x)
    return update_levels(s, c, row.time, x)


@inlined
def _update_covariates(covariates: Array, c: Record, planned: Array) -> None:
    for i in range(len(planned)):
        average(covariates[i].past, covariates[i].past_weights, c.baseline_rates, planned[i])


@inlined
def _answer_adjusted(channels: Array, adjusted: Array) -> None:
    for d in range(len(channels)):
        s = channels[d]
        for i, number in enumerate((s.raw, s.filled, s.own_jump, s.gain, s.shift)):
            adjusted[i, d] = number


@inlined
def _answer(
    tables: Tables, state: State, queries: Queries, answers: Answers, b: int, query: int, scratch: Array
) -> None:
    c, n, later = tables.constants[0], queries.places[query], queries.times[query]
    series, recent = state.series[b], state.recent[b]
    again = query > queries.firsts[b] and queries.slots[query] == queries.slots[query - 1]
    pair = Query(or_else(series.origin, later), later, queries.planned[query])
    answers.times[0, n], answers.times[1, n] = or_else(series.start, later), pair.origin
    _copy(state.planned[b], answers.planned[n])
    _copy(state.signature[b, 1:], answers.signature[n])
    for i in range(len(recent)):
        answers.recent_ago[n, i] = or_else((pair.origin - recent[i, 0]) / c.horizon, 0.0)
    for d in range(len(tables.scales)):
        s, scale, cells = state.channels[b, d], tables.scales[d], state.value_bins[b, d]
        for i in range(len(tables.profiles)):
            p, season = state.profiles[b, d, i], tables.profiles[i]
            phase = queries.phases[query, season.index]
            read_profile(p, cells, season, c, phase, s.expected_step)
            if season.finest:
                forecast_season(p, cells, season, s, scale, c, (later, phase), scratch)
        own = Channel(s, scale, state.profiles[b, d], tables.profiles, state.covariates[b, d])
        past, ahead = answers.past_terms[n, d], answers.ahead_terms[n, d]
        terms = Terms(past, ahead, answers.volatility[n, d], answers.sampling[n, d])
        if again:
            _copy(answers.past_terms[queries.places[query - 1], d], terms.past)
            _copy(answers.volatility[queries.places[query - 1], d], terms.volatility)
            _copy(answers.sampling[queries.places[query - 1], d], terms.sampling)
        numbers, unit = read_channel(own, c, pair, terms, again)
        for i, number in enumerate(numbers):
            answers.numbers[i, n, d] = number
        for i in range(len(recent)):
            answers.recent[n, i, d] = (recent[i, 1 + d] - s.last) / unit


@inlined
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]
