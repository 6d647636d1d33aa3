"""Finding steps that are far larger than a series' own. `j` is the detector's record, and `cells` are its bins.

A step beyond the threshold is a leap. A leap is a jump, unless it recurs with a season or returns to where the series
lately was. A value that jumps is pending: it counts as not measured. If the next value returns, it was a spike and is
forgotten. If the next value stays, the level has shifted, and the summaries go on as if the whole past had shifted too.
"""

import math
from typing import NamedTuple

import numpy as np

from lightning_njode.kernels.compiler import compiled, inlined
from lightning_njode.kernels.scalars import clamp, greater, lesser
from lightning_njode.kernels.simd import address, sort
from lightning_njode.kernels.summaries.primitives import (
    Array,
    Record,
    add_to_cycle,
    around,
    bin_of,
    count_in_cycle,
    median,
)

RANK = 4  # A large step is the fourth largest of the window, which one spike's two steps hardly move
Largest = tuple[float, float, float, float]  # of the window's steps, falling


class Row(NamedTuple):
    """What all channels of a row share."""

    time: float
    phases: Array  # [seasons]
    seasons: Array  # records
    scratch: Array  # to sort in


@inlined
def begin_jumps(j: Record) -> None:
    j.last = math.nan
    j.leapt_at = j.jumped_at = j.ended_at = -math.inf


@compiled
def detect(
    j: Record, cells: Array, c: Record, row: Row, x: float, leniency: float, ordinary: bool
) -> tuple[bool, bool, bool]:
    """Returns whether `x` is accepted, whether it jumped, and whether it confirms a jump.

    Only an `ordinary` step counts towards the size of a large one.
    """
    j.values += 1
    last = 0.0 if math.isnan(j.last) else j.last
    step = 0.0 if math.isnan(j.last) else x - last
    limit = c.jump_threshold * j.large_step * leniency
    far = abs(step) > limit
    opens = returns = jumped = False
    if far and not _recurs(cells, c, row, abs(step)):
        quiet = j.values - j.leapt_at
        lands = quiet <= c.episode_length and abs(x - j.before_leaps) <= lesser(abs(step) / 2, limit)
        opens, returns = quiet > c.burst_length, lands and j.landed == 0
        j.leapt_at, j.landed, jumped = j.values, lands, not returns
        if opens:
            j.before_leaps = last + clamp(_usual_step(cells, row), -limit, limit)
        if opens and jumped:
            j.before_episode, j.usual = j.before_leaps, _earlier_median(j, row) - j.before_leaps
    if not far and len(row.seasons):
        season = row.seasons[0]
        _remember(cells[bin_of(row.phases[0], season.bins)], row.time, season.period, step)

    if jumped:
        j.size, j.noise, j.jumped_at, j.share = x - j.before_episode, j.large_step, j.values, 1.0
    if j.values - j.jumped_at <= c.episode_length:
        _move(j, c, x, opens and jumped, returns)
    accepted = not jumped or step * j.jump > 0
    confirmed = accepted and (j.jump != 0) != returns
    j.last, j.jump = x, step * jumped
    j.earlier[np.uint64(j.values) % np.uint64(len(j.earlier))] = x
    if accepted:
        j.shift = j.total
    if ordinary and step != 0:  # zeros say nothing of a large step, as the sales between idle days show
        _keep_largest(j, abs(step))
    return accepted, jumped, confirmed


@inlined
def needs_prior(j: Record, c: Record) -> bool:
    return j.moves < c.jump_prior_steps


@inlined
def set_large_step(j: Record, c: Record, prior: float) -> None:
    ranks = len(j.largest)
    own = j.largest[lesser(int(j.moves) * ranks // len(j.window), ranks - 1)]
    j.large_step = greater(own, prior * (1 - j.moves / c.jump_prior_steps))


@compiled
def _move(j: Record, c: Record, x: float, opens: bool, returns: bool) -> None:
    """Take a jump back as the series returns, at once or as a flood does.

    What has been taken back stays so, or the total would follow the noise and the season, and cancel them.
    """
    share, home = 0.0, clamp(j.usual, lesser(j.size, 0.0), greater(j.size, 0.0))
    if j.size != home and not returns:
        noise = clamp(j.noise / abs(j.size - home), c.dead_zone[0], c.dead_zone[1])
        position = (x - j.before_episode - home) / (j.size - home)
        share = clamp((position - noise) / (1 - 2 * noise), 0.0, j.share)
    if j.jumped_at > j.ended_at and (share != j.share or j.jumped_at == j.values):
        j.total += j.size * share - (0.0 if opens else j.standing)
        j.standing = j.size * share
    j.share = share
    if share == 0:
        j.ended_at = j.values


@compiled
def _earlier_median(j: Record, row: Row) -> float:
    count = len(j.earlier)
    if j.values <= count:
        return j.before_leaps
    for i in range(count):
        row.scratch[i] = j.earlier[i]
    sort(address(row.scratch), count)
    return median(row.scratch, count)


@inlined
def _keep_largest(j: Record, size: float) -> None:
    """`largest` falls, and is only worked out anew when one of its steps leaves the window."""
    window, largest = j.window, j.largest
    place = int(j.moves) % len(window)
    gone, window[place] = window[place], size
    j.moves += 1
    if gone < largest[3]:
        top = _offered((largest[0], largest[1], largest[2], largest[3]), size)
    else:
        top = (0.0, 0.0, 0.0, 0.0)
        for i in range(len(window)):
            top = _offered(top, window[i])
    largest[0], largest[1], largest[2], largest[3] = top


@inlined
def _offered(top: Largest, x: float) -> Largest:
    """As a tuple they stay in registers."""
    first, second, third, fourth = top
    return greater(first, x), clamp(x, second, first), clamp(x, third, second), clamp(x, fourth, third)


@compiled
def _recurs(cells: Array, c: Record, row: Row, leap: float) -> bool:
    """Whether an earlier cycle leapt at least half as far at this phase, as sales do each Christmas. Remembers it."""
    seen = 0.0
    for i in range(len(row.seasons)):
        season = row.seasons[i]
        before, after, _ = around(row.phases[i], season.leap_bins)
        for own in (before, after):
            cell = cells[season.first_leap + own]
            age = (row.time - cell.when) / season.period
            if age < c.recurrence_cycles:
                seen = greater(seen, cell.means[0 if age > 0.5 else 1])
        own = bin_of(row.phases[i], season.leap_bins)
        _remember(cells[season.first_leap + own], row.time, season.period, leap)
    return 2 * seen > leap


@inlined
def _remember(cell: Record, time: float, period: float, step: float) -> None:
    count_in_cycle(cell, time, period)
    add_to_cycle(cell.means, cell.size, step)


@compiled
def _usual_step(cells: Array, row: Row) -> float:
    if not len(row.seasons):
        return 0.0
    before, after, share = around(row.phases[0], row.seasons[0].bins)
    usual = 0.0
    for own, weight in ((before, 1 - share), (after, share)):
        means = cells[own].means
        count = lesser(int(cells[own].cycles), len(means))
        for i in range(len(means)):
            row.scratch[i] = means[i]
        sort(address(row.scratch), count)
        if count:
            usual += weight * median(row.scratch, count)
    return usual
