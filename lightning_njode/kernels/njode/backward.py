"""`forward` in reverse, popping its records. Every vector and signal here is a gradient."""

from lightning_njode.kernels.compiler import compiled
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
    SLOPE,
    START,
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
from lightning_njode.kernels.simd import LANES, address, load, store


@compiled
def sweep(m: Model, rows: PackedSchedule, io: Signals, g: Group) -> None:
    at = rows.first_record[g.first + g.size]
    for member in range(list_members(g, everyone(g))):
        g.counters[ROW, member] = rows.first_row[g.first + member + 1]
        g.counters[EVENT, member] = rows.first_event[g.first + member + 1]
        for which in (TRUNK, LAST, DRIVE):
            clear(vector(g, which, member), g.buffers.slot)
    for i in range(len(g.moves) - 1, -1, -1):
        if g.moves[i] & TO_ROW:
            at = _to_row(m, rows, io, g, g.moves[i], at)
        elif g.moves[i]:
            at = _step(m, rows, g, list_members(g, g.moves[i]), TRUNK, at)


@compiled
def _to_row(m: Model, rows: PackedSchedule, io: Signals, g: Group, move: int, at: int) -> int:
    count = list_members(g, move)
    for n in range(count):
        g.counters[ROW, g.counters[LISTED, n]] -= 1
        clear(vector(g, BRANCH, n), m.hidden)
        clear(vector(g, OUTPUT, n), m.readout.outputs)
    at = _arrive(m, rows, io, g, narrow(g, count, rows.event), at)
    for n in range(list_members(g, move)):
        add_scaled(vector(g, OUTPUT, n), address(io.before[counter(g, ROW, n)]), 1.0, m.readout.outputs)
    at = _read(m, g, count, BRANCH, at)
    at = _step(m, rows, g, narrow(g, count, rows.rest), BRANCH, at)
    for n in range(list_members(g, move)):
        add_scaled(vector(g, TRUNK, n), vector(g, BRANCH, n), 1.0, m.hidden)
    return at


@compiled
def _step(m: Model, rows: PackedSchedule, g: Group, count: int, state: int, at: int) -> int:
    """START is the gradient at the step's end, and SLOPE that of the next stage's input."""
    b, last_stage = g.buffers, len(m.stages) - 1
    for stage in range(last_stage, -1, -1):
        at -= count * m.field.record
        for n in range(count):
            dt = rows.rest[counter(g, ROW, n)] if state == BRANCH else m.step_size
            error = b.outputs + n * b.slot
            if 0 < stage == last_stage:
                assign_padded(vector(g, START, n), vector(g, state, n), m.hidden)
            end, factor = vector(g, START if last_stage else state, n), m.stages[stage, 1] * dt
            for i in range(0, m.hidden, LANES):
                store(error + i, factor * load(end + i))
            if stage < last_stage:
                add_scaled(error, vector(g, SLOPE, n), m.stages[stage + 1, 0] * dt, m.hidden)
        drives = network.backward(m.field, b, g.tape + at, count)
        for n in range(count):
            seen = b.spare + n * b.slot
            add_scaled(vector(g, LAST, n), seen, 1.0, m.channels)
            add_scaled(vector(g, state, n), seen + m.channels, 1.0, m.hidden)
            add_scaled(vector(g, DRIVE, n), drives + n * m.field.entry, 1.0, padded(m.field.width))
            if stage:
                assign_padded(vector(g, SLOPE, n), seen + m.channels, m.hidden)
    return at


@compiled
def _read(m: Model, g: Group, count: int, state: int, at: int) -> int:
    b, at = g.buffers, at - count * m.readout.record
    for n in range(count):
        assign_padded(b.outputs + n * b.slot, vector(g, OUTPUT, n), m.readout.outputs)
    network.backward(m.readout, b, g.tape + at, count)
    for n in range(count):
        add_scaled(vector(g, state, n), b.spare + n * b.slot, 1.0, m.hidden)
        add_scaled(vector(g, state, n), vector(g, OUTPUT, n), 1.0, m.channels * m.readout_residual)
    return at


@compiled
def _arrive(m: Model, rows: PackedSchedule, io: Signals, g: Group, count: int, at: int) -> int:
    b = g.buffers
    for n in range(count):
        member, last = g.counters[LISTED, n], vector(g, LAST, n)
        if g.counters[EVENT, member] == rows.first_event[g.first + member + 1]:
            add_scaled(vector(g, TRUNK, n), address(io.final[g.first + member]), 1.0, m.hidden)
            add_scaled(last, address(io.final[g.first + member]) + m.hidden, 1.0, m.channels)
        g.counters[EVENT, member] -= 1
        assign_padded(vector(g, OUTPUT, n), address(io.after[counter(g, EVENT, n)]), m.readout.outputs)
        if m.feed_output:
            add_scaled(vector(g, OUTPUT, n), last, 1.0, m.channels)
            clear(last, m.channels)
    at = _read(m, g, count, TRUNK, at) - count * m.jump.record
    for n in range(count):
        assign_padded(b.outputs + n * b.slot, vector(g, TRUNK, n), m.hidden)
    drives = network.backward(m.jump, b, g.tape + at, count)
    for n in range(count):
        event, last, seen = counter(g, EVENT, n), vector(g, LAST, n), b.spare + n * b.slot
        assign(address(io.jump_drive[event]), drives + n * m.jump.entry, m.jump.width)
        assign(address(io.field_drive[event]), vector(g, DRIVE, n), m.field.width)
        prefetch_row(io.jump_drive, event - 1)
        prefetch_row(io.field_drive, event - 1)
        add_scaled(last, seen, 1.0, m.channels)
        add_scaled(last, vector(g, TRUNK, n), 1.0, m.channels * m.jump_residual)
        add_scaled(vector(g, BRANCH, n), seen + m.channels, 1.0, m.hidden * m.recurrent)
        clear(vector(g, OUTPUT, n), m.readout.outputs)
        for i in range(m.channels * m.impute):
            vector(g, OUTPUT, n)[i] = rows.missing[event, i] * last[i]
        for which in (TRUNK, LAST, DRIVE):
            clear(vector(g, which, n), b.slot)
    return at
