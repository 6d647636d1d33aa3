"""`Cell`, one whole series at a time: forward while pushing records on a tape, backward popping them."""

import math
from typing import Any, NamedTuple

import numpy as np

from lightning_njode.models.njode.fast import network
from lightning_njode.models.njode.fast.linear import add_scaled, assign, clear
from lightning_njode.models.njode.fast.network import ONE, Net
from lightning_njode.models.njode.fast.simd import Floats, address, compiled

SLOTS = 9  # vectors in a thread's workspace


class Model(NamedTuple):
    field: Net
    jump: Net
    readout: Net
    channels: int
    hidden: int
    recurrent: bool
    impute: bool
    feed_output: bool
    jump_residual: bool
    readout_residual: bool
    stages: np.ndarray  # [stages, 2], as in `solvers.STAGES`
    decays: np.ndarray
    step_size: float
    slot: int  # floats in each vector of the workspace


class Rows(NamedTuple):
    """A `Schedule` and its `Arrivals`. The three `first_` arrays have B + 1 entries."""

    first_row: np.ndarray
    first_event: np.ndarray
    first_record: np.ndarray
    event: np.ndarray
    whole: np.ndarray
    rest: np.ndarray
    values: np.ndarray
    missing: np.ndarray


class Signals(NamedTuple):
    """The differentiable inputs and outputs, or else their gradients."""

    jump_drive: np.ndarray  # [E, ...]
    field_drive: np.ndarray  # [E, ...]
    before: np.ndarray  # [N, outputs]
    after: np.ndarray  # [E, outputs]
    final: np.ndarray  # [B, hidden + channels], the hidden state and the last observation


class Buffers(NamedTuple):
    """One thread's memory."""

    weights: Floats
    gradient: Floats
    tape: Floats
    queues: Floats
    spare: Floats  # the workspace's first slot; the others follow
    recording: int  # 0 keeps overwriting one record
    seed: int


@compiled
def _slots(m: Model, b: Buffers) -> Any:
    """The last four are scratch space: a network's output, the absent drive, and a step's two vectors."""
    at, n = b.spare, m.slot
    return at + n, at + 2 * n, at + 3 * n, at + 4 * n, at + 5 * n, at + 6 * n, at + 7 * n, at + 8 * n


@compiled
def _step(
    m: Model, b: Buffers, h: Floats, last: Floats, drive: Floats, elapsed: float, dt: float, at: int
) -> int:
    slope, _, start, _ = _slots(m, b)[4:]
    assign(start, h, m.hidden)
    for stage in range(len(m.stages)):
        reach, record = m.stages[stage, 0] * dt, b.tape + at * b.recording
        assign(record, last, m.channels)
        assign(record + m.channels, start, m.hidden)
        if stage:
            add_scaled(record + m.channels, slope, np.float32(reach), m.hidden)
        clock = record + (m.channels + m.hidden)
        clock[0] = elapsed + reach
        for i in range(len(m.decays)):
            clock[1 + i] = math.exp(-(elapsed + reach) / m.decays[i])
        network.forward(m.field, b.weights, record, drive, slope, b.spare, b.seed, at)
        add_scaled(h, slope, np.float32(m.stages[stage, 1] * dt), m.hidden)
        at += m.field.record
    return at


@compiled
def _step_back(m: Model, b: Buffers, h: Floats, last: Floats, drive: Floats, dt: float, at: int) -> int:
    """Here and below, a backward function's vectors are the gradients of its forward twin's."""
    slope, _, end, later = _slots(m, b)[4:]
    assign(end, h, m.hidden)
    for stage in range(len(m.stages) - 1, -1, -1):
        at -= m.field.record
        clear(slope, m.hidden)
        add_scaled(slope, end, np.float32(m.stages[stage, 1] * dt), m.hidden)
        if stage + 1 < len(m.stages):
            add_scaled(slope, later, np.float32(m.stages[stage + 1, 0] * dt), m.hidden)
        seen = network.backward(m.field, b, b.tape + at, slope, drive, at)
        add_scaled(last, seen, ONE, m.channels)
        add_scaled(h, seen + m.channels, ONE, m.hidden)
        assign(later, seen + m.channels, m.hidden)
    return at


@compiled
def _read(m: Model, b: Buffers, h: Floats, y: Floats, at: int) -> int:
    out, no_drive, _, _ = _slots(m, b)[4:]
    record = b.tape + at * b.recording
    assign(record, h, m.hidden)
    network.forward(m.readout, b.weights, record, no_drive, out, b.spare, b.seed, at)
    assign(y, out, m.readout.outputs)
    add_scaled(y, h, ONE, m.channels * m.readout_residual)
    return at + m.readout.record


@compiled
def _read_back(m: Model, b: Buffers, h: Floats, y: Floats, at: int) -> int:
    at -= m.readout.record
    add_scaled(h, network.backward(m.readout, b, b.tape + at, y, _slots(m, b)[5], at), ONE, m.hidden)
    add_scaled(h, y, ONE, m.channels * m.readout_residual)
    return at


@compiled
def forward(m: Model, rows: Rows, io: Signals, b: Buffers, series: int) -> None:
    trunk, branch, last, _, out = _slots(m, b)[:5]
    clear(trunk, m.hidden)
    clear(last, m.channels)
    at, event, taken = rows.first_record[series], rows.first_event[series], 0
    for row in range(rows.first_row[series], rows.first_row[series + 1]):
        whole, before = rows.whole[row], address(io.before[row])
        if whole or rows.rest[row]:
            drive = address(io.field_drive[event - 1])
            for k in range(taken, whole):
                at = _step(m, b, trunk, last, drive, k * m.step_size, m.step_size, at)
            assign(branch, trunk, m.hidden)
            if rows.rest[row]:
                at = _step(m, b, branch, last, drive, whole * m.step_size, rows.rest[row], at)
        else:
            assign(branch, trunk, m.hidden)
        at, taken = _read(m, b, branch, before, at), whole
        if not rows.event[row]:
            continue
        for i in range(m.channels):
            last[i] = rows.values[event, i] + (
                rows.missing[event, i] * before[i] if m.impute else np.float32(0)
            )
        record = b.tape + at * b.recording
        assign(record, last, m.channels)
        assign(record + m.channels, branch, m.hidden * m.recurrent)
        network.forward(m.jump, b.weights, record, address(io.jump_drive[event]), out, b.spare, b.seed, at)
        assign(trunk, out, m.hidden)
        add_scaled(trunk, last, ONE, m.channels * m.jump_residual)
        at = _read(m, b, trunk, address(io.after[event]), at + m.jump.record)
        assign(last, address(io.after[event]), m.channels * m.feed_output)
        assign(address(io.final[series]), trunk, m.hidden)
        assign(address(io.final[series]) + m.hidden, last, m.channels)
        event, taken = event + 1, 0


@compiled
def backward(m: Model, rows: Rows, io: Signals, b: Buffers, series: int) -> None:
    trunk, branch, last, y = _slots(m, b)[:4]
    clear(trunk, m.hidden)
    clear(last, m.channels)
    at, event, first = rows.first_record[series + 1], rows.first_event[series + 1], rows.first_row[series]
    for row in range(rows.first_row[series + 1] - 1, first - 1, -1):
        clear(branch, m.hidden)
        if rows.event[row]:
            if event == rows.first_event[series + 1]:
                add_scaled(trunk, address(io.final[series]), ONE, m.hidden)
                add_scaled(last, address(io.final[series]) + m.hidden, ONE, m.channels)
            event -= 1
            assign(y, address(io.after[event]), m.readout.outputs)
            if m.feed_output:
                add_scaled(y, last, ONE, m.channels)
                clear(last, m.channels)
            at = _read_back(m, b, trunk, y, at) - m.jump.record
            seen = network.backward(m.jump, b, b.tape + at, trunk, address(io.jump_drive[event]), at)
            add_scaled(last, seen, ONE, m.channels)
            add_scaled(last, trunk, ONE, m.channels * m.jump_residual)
            add_scaled(branch, seen + m.channels, ONE, m.hidden * m.recurrent)
            assign(y, address(io.before[row]), m.readout.outputs)
            for i in range(m.channels * m.impute):
                y[i] += rows.missing[event, i] * last[i]
            clear(trunk, m.hidden)
            clear(last, m.channels)
        else:
            assign(y, address(io.before[row]), m.readout.outputs)
        at = _read_back(m, b, branch, y, at)
        if rows.rest[row]:
            at = _step_back(m, b, branch, last, address(io.field_drive[event - 1]), rows.rest[row], at)
        add_scaled(trunk, branch, ONE, m.hidden)
        taken = 0 if row == first or rows.event[row - 1] else rows.whole[row - 1]
        for _ in range(taken, rows.whole[row]):
            at = _step_back(m, b, trunk, last, address(io.field_drive[event - 1]), m.step_size, at)
