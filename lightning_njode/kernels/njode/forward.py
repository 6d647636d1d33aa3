"""`Cell` for a group of series, pushing a record on the tape for each evaluation of a network.

`at` is the position on the tape. Each function works on the `count` listed series and returns the new one.
"""

import math

from lightning_njode.kernels.compiler import compiled, inlined
from lightning_njode.kernels.linear import add_scaled, assign, assign_padded, clear, padded
from lightning_njode.kernels.njode import network
from lightning_njode.kernels.njode.layout import (
    BRANCH,
    DRIVE,
    EVENT,
    LAST,
    LISTED,
    OUTPUT,
    ROW,
    START,
    TAKEN,
    TO_ROW,
    TRUNK,
    Group,
    Model,
    PackedSchedule,
    Signals,
    counter,
    everyone,
    list_members,
    narrow,
    prefetch_row,
    vector,
)
from lightning_njode.kernels.simd import address

_WAITING = 12  # series at their rows, which are enough to move. They fill tiles of either height


@compiled
def sweep(m: Model, rows: PackedSchedule, io: Signals, g: Group) -> None:
    """Each series goes at its own pace, so that a long gap in one does not leave the others idle."""
    at, made = rows.first_record[g.first], 0
    for member in range(list_members(g, everyone(g))):
        g.counters[ROW, member] = rows.first_row[g.first + member]
        g.counters[EVENT, member] = rows.first_event[g.first + member]
        g.counters[TAKEN, member] = 0
        clear(vector(g, TRUNK, member), m.hidden)
    while True:
        move = _next_move(rows, g)
        if not move:
            return
        if g.recording:
            g.moves[made] = move
            made += 1
        if move & TO_ROW:
            at = _to_row(m, rows, io, g, move, at)
            for n in range(list_members(g, move)):
                g.counters[ROW, g.counters[LISTED, n]] += 1
                g.counters[TAKEN, g.counters[LISTED, n]] = 0
        else:
            count = list_members(g, move)
            at = _step(m, rows, g, count, TRUNK, at)
            for n in range(count):
                g.counters[TAKEN, g.counters[LISTED, n]] += 1


@inlined
def _next_move(rows: PackedSchedule, g: Group) -> int:
    """0 when all are through."""
    stepping = waiting = steps = waits = 0
    for member in range(g.size):
        row = g.counters[ROW, member]
        if row < rows.first_row[g.first + member + 1]:
            there = int(g.counters[TAKEN, member] >= rows.steps[row])
            waiting, waits = waiting | there << member, waits + there
            stepping, steps = stepping | (1 - there) << member, steps + 1 - there
    if waits > 0 and waits >= min(steps, _WAITING):
        return _in_whole_tiles(waiting, waits) | TO_ROW
    return _in_whole_tiles(stepping, steps)


@inlined
def _in_whole_tiles(members: int, count: int) -> int:
    """Those who would leave a product's last tile partly empty wait for a later move."""
    for _ in range(count % _WAITING if count > _WAITING else 0):
        members &= members - 1
    return members


@compiled
def _to_row(m: Model, rows: PackedSchedule, io: Signals, g: Group, move: int, at: int) -> int:
    count = list_members(g, move)
    for n in range(count):
        assign_padded(vector(g, BRANCH, n), vector(g, TRUNK, n), m.hidden)
    at = _step(m, rows, g, narrow(g, count, rows.rest), BRANCH, at)
    at = _read(m, g, list_members(g, move), BRANCH, at)
    for n in range(count):
        assign(address(io.before[counter(g, ROW, n)]), vector(g, OUTPUT, n), m.readout.outputs)
    return _arrive(m, rows, io, g, narrow(g, count, rows.event), at)


@compiled
def _step(m: Model, rows: PackedSchedule, g: Group, count: int, state: int, at: int) -> int:
    """A whole step of the trunk, or the branch's shorter one."""
    b = g.buffers
    for stage in range(len(m.stages)):
        records = g.tape + at * g.recording
        for n in range(count):
            row, record = counter(g, ROW, n), records + n * m.field.record
            reach = m.stages[stage, 0] * (rows.rest[row] if state == BRANCH else m.step_size)
            elapsed = reach + m.step_size * (rows.whole[row] - rows.steps[row] + counter(g, TAKEN, n))
            assign_padded(record, vector(g, LAST, n), m.channels)
            assign_padded(record + m.channels, vector(g, START if stage else state, n), m.hidden)
            if stage:
                add_scaled(record + m.channels, b.outputs + n * b.slot, reach, m.hidden)
            elif len(m.stages) > 1:
                assign_padded(vector(g, START, n), vector(g, state, n), m.hidden)
            record[m.channels + m.hidden] = elapsed
            for i in range(len(m.decays)):
                record[m.channels + m.hidden + 1 + i] = math.exp(-elapsed / m.decays[i])
            assign_padded(b.drives + n * b.slot, vector(g, DRIVE, n), padded(m.field.width))
        network.forward(m.field, b, records, count, at, True)
        for n in range(count):
            dt = rows.rest[counter(g, ROW, n)] if state == BRANCH else m.step_size
            add_scaled(vector(g, state, n), b.outputs + n * b.slot, m.stages[stage, 1] * dt, padded(m.hidden))
        at += count * m.field.record
    return at


@compiled
def _read(m: Model, g: Group, count: int, state: int, at: int) -> int:
    b, records = g.buffers, g.tape + at * g.recording
    for n in range(count):
        assign_padded(records + n * m.readout.record, vector(g, state, n), m.hidden)
    network.forward(m.readout, b, records, count, at, False)
    for n in range(count):
        assign_padded(vector(g, OUTPUT, n), b.outputs + n * b.slot, m.readout.outputs)
        add_scaled(vector(g, OUTPUT, n), vector(g, state, n), 1.0, m.channels * m.readout_residual)
    return at + count * m.readout.record


@compiled
def _arrive(m: Model, rows: PackedSchedule, io: Signals, g: Group, count: int, at: int) -> int:
    b, records = g.buffers, g.tape + at * g.recording
    for n in range(count):
        event, last, record = counter(g, EVENT, n), vector(g, LAST, n), records + n * m.jump.record
        assign_padded(last, address(rows.values[event]), m.channels)
        for i in range(m.channels * m.impute):
            last[i] += rows.missing[event, i] * vector(g, OUTPUT, n)[i]
        assign_padded(record, last, m.channels)
        assign_padded(record + m.channels, vector(g, BRANCH, n), m.hidden * m.recurrent)
        network.set_drive(m.jump, b, b.drives + n * b.slot, address(io.jump_drive[event]))
        network.set_drive(m.field, b, vector(g, DRIVE, n), address(io.field_drive[event]))
        prefetch_row(io.jump_drive, event + 1)
        prefetch_row(io.field_drive, event + 1)
    network.forward(m.jump, b, records, count, at, True)
    for n in range(count):
        assign_padded(vector(g, TRUNK, n), b.outputs + n * b.slot, m.hidden)
        add_scaled(vector(g, TRUNK, n), vector(g, LAST, n), 1.0, m.channels * m.jump_residual)
    at = _read(m, g, count, TRUNK, at + count * m.jump.record)
    for n in range(count):
        member = g.counters[LISTED, n]
        assign(address(io.after[counter(g, EVENT, n)]), vector(g, OUTPUT, n), m.readout.outputs)
        assign_padded(vector(g, LAST, n), vector(g, OUTPUT, n), m.channels * m.feed_output)
        assign(address(io.final[g.first + member]), vector(g, TRUNK, n), m.hidden)
        assign(address(io.final[g.first + member]) + m.hidden, vector(g, LAST, n), m.channels)
        g.counters[EVENT, member] += 1
    return at
