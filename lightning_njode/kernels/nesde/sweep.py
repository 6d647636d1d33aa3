"""A thread's series, each forward and then backward while its tape is still in the cache."""

from typing import NamedTuple

import numpy as np

from lightning_njode.kernels.compiler import compiled, inlined
from lightning_njode.kernels.nesde.algebra import add, clear, put
from lightning_njode.kernels.nesde.condition import condition, innovate, innovate_back, nll, read
from lightning_njode.kernels.nesde.layout import BLOCKS, Layout, PackedTimeline, Scratch
from lightning_njode.kernels.nesde.predict import enter, enter_back, predict, predict_back, step_back
from lightning_njode.kernels.simd import Doubles, Integers, address
from lightning_njode.kernels.threads import Launcher

SCORE, DIFFERENTIATE, FORECAST = range(3)


class Job(NamedTuple):
    layout: Layout
    rows: PackedTimeline
    task: int
    bounds: np.ndarray  # [threads + 1], the series of each thread
    parameters: np.ndarray  # [U, ...]
    gradients: np.ndarray  # [U, ...], or one for each thread if all series share one regime
    scratch: np.ndarray  # [threads, BLOCKS, two moments]
    chosen: np.ndarray  # [threads, at least D]
    tape: np.ndarray  # [threads, ...]: moments after each event, and then on arrival at each row
    nll: np.ndarray  # [B]
    ends: np.ndarray  # [B, moments], where a forecast starts, which becomes where it ends
    means: np.ndarray  # [N, D]
    variances: np.ndarray  # [N, D]


class Share(NamedTuple):
    """What one thread needs of a `Job`, as pointers."""

    series: int  # B
    parameters: Doubles
    gradients: Doubles  # of the first regime
    chosen: Integers
    tape: Doubles


@inlined
def _choose(chosen: Integers, mask: Integers, channels: int) -> int:
    count = 0
    for d in range(channels):
        chosen[count] = d
        count += mask[d]
    return count


@inlined
def _same(first: Integers, second: Integers, channels: int) -> bool:
    same = True
    for d in range(channels):
        same &= first[d] == second[d]
    return same


@inlined
def _entered(lay: Layout, p: Doubles, s: Scratch, before: Doubles, first: int) -> Doubles:
    if first:
        return p + lay.at.prior_covariance
    enter(lay, p, s, before)
    return s.entered


@compiled
def _forward(
    lay: Layout,
    rows: PackedTimeline,
    share: Share,
    s: Scratch,
    series: int,
    task: int,
    means: Doubles,
    variances: Doubles,
) -> float:
    """Starts from the moments at the head of the tape, and returns the series' NLL."""
    stretch, event, chosen, channels = series, rows.first_event[series], share.chosen, lay.channels
    stride = lay.slot if task == DIFFERENTIATE else 0
    state, before = share.tape, share.tape + (lay.slot + stride * (rows.first_event[series + 1] - event))
    p, loss = share.parameters + rows.regime[series] * lay.length, 0.0
    for row in range(rows.first_row[series], rows.first_row[series + 1]):
        values, scored, k = rows.values + row * channels, rows.scored + row * channels, 0
        predict(lay, p, state, before, rows.elapsed[row], rows.control + stretch * lay.controls)
        if task == FORECAST:
            read(lay, p, s, before, means + row * channels, variances + row * channels)
        else:
            k = _choose(chosen, scored, channels)
            innovate(lay, p, s, before, values, chosen, k)
            loss += nll(lay, s, k)
        if rows.event[row]:
            arrived, following, fed = before, share.series + event, rows.fed + event * channels
            changed = rows.regime[following] != rows.regime[stretch]
            if changed:
                p = share.parameters + rows.regime[following] * lay.length
                arrived = _entered(lay, p, s, before, rows.first[event])
            as_scored = task != FORECAST and not changed and _same(fed, scored, channels)
            if not as_scored:
                k = _choose(chosen, fed, channels)
                innovate(lay, p, s, arrived, values, chosen, k)
            state = state + stride
            condition(lay, s, arrived, state, k)
            for c in range(lay.doses):
                kick = p + (lay.at.kick + c * lay.width)
                add(state + lay.mean, rows.dose[event * lay.doses + c], kick, lay.width)
            stretch, event = following, event + 1
        before = before + stride
    return loss


@compiled
def _backward(lay: Layout, rows: PackedTimeline, share: Share, s: Scratch, series: int) -> None:
    """Undoes `_forward`, row by row. A row is `done` if its score's gradient went with its update's."""
    opening, event = rows.first_event[series], rows.first_event[series + 1]
    chosen, channels = share.chosen, lay.channels
    arrivals = share.tape + lay.slot * (1 + event - opening)
    clear(s.error, lay.moments)
    for row in range(rows.first_row[series + 1] - 1, rows.first_row[series] - 1, -1):
        event -= rows.event[row]
        stretch = share.series + event - 1 if event > opening else series
        values, scored = rows.values + row * channels, rows.scored + row * channels
        regime = rows.regime[stretch]
        before, error, done = arrivals + lay.slot * (row - rows.first_row[series]), s.error, False
        if rows.event[row]:
            following, fed = rows.regime[share.series + event], rows.fed + event * channels
            p, g = share.parameters + following * lay.length, share.gradients + following * lay.length
            for c in range(lay.doses):
                kick_error = g + (lay.at.kick + c * lay.width)
                add(kick_error, rows.dose[event * lay.doses + c], error + lay.mean, lay.width)
            arrived = before if following == regime else _entered(lay, p, s, before, rows.first[event])
            k, done = _choose(chosen, fed, channels), following == regime and _same(fed, scored, channels)
            if k:
                innovate(lay, p, s, arrived, values, chosen, k)
                innovate_back(lay, p, g, s, arrived, error, chosen, k, 1.0 if done else 0.0, np.bool_(True))
            if following != regime and rows.first[event]:
                add(g + lay.at.prior_covariance, 1.0, error, lay.moments)
                clear(error, lay.moments)
            elif following != regime:
                enter_back(lay, p, g, s, before)
        else:
            error = s.branch_error
            clear(error, lay.moments)
        p, g = share.parameters + regime * lay.length, share.gradients + regime * lay.length
        k = 0 if done else _choose(chosen, scored, channels)
        if k:
            innovate(lay, p, s, before, values, chosen, k)
            innovate_back(lay, p, g, s, before, error, chosen, k, 1.0, np.bool_(False))
        start, control = share.tape + lay.slot * (event - opening), rows.control + stretch * lay.controls
        predict_back(lay, p, g, s, start, before, error, 0.0 if rows.event[row] else 1.0)
        step_back(lay, g, s, before + lay.moments, rows.elapsed[row], control)
    g = share.gradients + rows.regime[series] * lay.length
    add(g + lay.at.prior_covariance, 1.0, s.error, lay.moments)


def _run_share(job: Job, thread: int) -> int:
    lay, r, task, bounds, parameters, gradients, scratch, chosen, tapes = job[:9]
    losses, ends, means, variances = job[9:]
    n, tape = 2 * lay.moments, address(tapes) + thread * tapes.shape[1]
    at = address(scratch) + thread * BLOCKS * n
    # fmt: off
    s = Scratch(
        at, at + n, at + 2 * n, at + 3 * n, at + 4 * n, at + 5 * n, at + 6 * n, at + 7 * n,
        at + 8 * n, at + 9 * n, at + 10 * n, at + 11 * n, at + 12 * n,
    )
    rows = PackedTimeline(
        address(r[0]), address(r[1]), address(r[2]), address(r[3]), address(r[4]), address(r[5]),
        address(r[6]), address(r[7]), address(r[8]), address(r[9]), address(r[10]),
    )
    # fmt: on
    own = address(gradients) + (thread * lay.length if len(parameters) == 1 else 0)
    share = Share(len(losses), address(parameters), own, address(chosen) + thread * chosen.shape[1], tape)
    for series in range(bounds[thread], bounds[thread + 1]):
        end = address(ends) + series * lay.moments
        prior = share.parameters + (rows.regime[series] * lay.length + lay.at.prior_covariance)
        put(tape, 1.0, end if task == FORECAST else prior, lay.moments)
        losses[series] = _forward(lay, rows, share, s, series, task, address(means), address(variances))
        if task == DIFFERENTIATE:
            _backward(lay, rows, share, s, series)
        elif task == FORECAST:
            put(end, 1.0, tape, lay.moments)
    return 0


launch = Launcher(_run_share)
