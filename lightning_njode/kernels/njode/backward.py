"""`forward` in reverse, popping its records. Every vector and signal here is a gradient."""

from lightning_njode.kernels.compiler import compiled
from lightning_njode.kernels.linear import add_scaled, assign, clear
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
    TRUNK,
    Group,
    Model,
    PackedSchedule,
    Signals,
    counter,
    list_present,
    narrow,
    turns,
    vector,
)
from lightning_njode.kernels.simd import address


@compiled
def sweep(m: Model, rows: PackedSchedule, io: Signals, g: Group) -> None:
    at, slot = rows.first_record[g.first + g.size], g.buffers.slot
    for member in range(g.size):
        g.counters[EVENT, member] = rows.first_event[g.first + member + 1]
    for n in range(list_present(rows, g, 0)):
        for which in (TRUNK, LAST, DRIVE):
            clear(vector(g, which, n), slot)
    for turn in range(turns(rows, g) - 1, -1, -1):
        count, most = list_present(rows, g, turn), 0
        for n in range(count):
            clear(vector(g, BRANCH, n), m.hidden)
            clear(vector(g, OUTPUT, n), m.readout.outputs)
            most = max(most, rows.steps[counter(g, ROW, n)])
        at = _arrive(m, rows, io, g, narrow(g, count, rows.event, 0), at)
        for n in range(list_present(rows, g, turn)):
            add_scaled(vector(g, OUTPUT, n), address(io.before[counter(g, ROW, n)]), 1.0, m.readout.outputs)
        at = _read(m, g, count, BRANCH, at)
        at = _step(m, rows, g, narrow(g, count, rows.rest, 0), BRANCH, at)
        for n in range(list_present(rows, g, turn)):
            add_scaled(vector(g, TRUNK, n), vector(g, BRANCH, n), 1.0, m.hidden)
        for taken in range(most - 1, -1, -1):
            at = _step(m, rows, g, narrow(g, list_present(rows, g, turn), rows.steps, taken), TRUNK, at)


@compiled
def _step(m: Model, rows: PackedSchedule, g: Group, count: int, state: int, at: int) -> int:
    """START is the gradient at the step's end, and SLOPE that of the next stage's input."""
    b, last_stage = g.buffers, len(m.stages) - 1
    for stage in range(last_stage, -1, -1):
        at -= count * m.field.record
        for n in range(count):
            dt = rows.rest[counter(g, ROW, n)] if state == BRANCH else m.step_size
            error = b.outputs + n * b.slot
            if stage == last_stage:
                assign(vector(g, START, n), vector(g, state, n), m.hidden)
            clear(error, m.hidden)
            add_scaled(error, vector(g, START, n), m.stages[stage, 1] * dt, m.hidden)
            if stage < last_stage:
                add_scaled(error, vector(g, SLOPE, n), m.stages[stage + 1, 0] * dt, m.hidden)
        network.backward(m.field, b, g.tape + at, count)
        for n in range(count):
            seen = b.spare + n * b.slot
            add_scaled(vector(g, LAST, n), seen, 1.0, m.channels)
            add_scaled(vector(g, state, n), seen + m.channels, 1.0, m.hidden)
            add_scaled(vector(g, DRIVE, n), b.drives + n * b.slot, 1.0, m.field.width)
            if stage:
                assign(vector(g, SLOPE, n), seen + m.channels, m.hidden)
    return at


@compiled
def _read(m: Model, g: Group, count: int, state: int, at: int) -> int:
    b, at = g.buffers, at - count * m.readout.record
    for n in range(count):
        assign(b.outputs + n * b.slot, vector(g, OUTPUT, n), m.readout.outputs)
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
        assign(vector(g, OUTPUT, n), address(io.after[counter(g, EVENT, n)]), m.readout.outputs)
        if m.feed_output:
            add_scaled(vector(g, OUTPUT, n), last, 1.0, m.channels)
            clear(last, m.channels)
    at = _read(m, g, count, TRUNK, at) - count * m.jump.record
    for n in range(count):
        assign(b.outputs + n * b.slot, vector(g, TRUNK, n), m.hidden)
    network.backward(m.jump, b, g.tape + at, count)
    for n in range(count):
        event, last, seen = counter(g, EVENT, n), vector(g, LAST, n), b.spare + n * b.slot
        assign(address(io.jump_drive[event]), b.drives + n * b.slot, m.jump.width)
        assign(address(io.field_drive[event]), vector(g, DRIVE, n), m.field.width)
        add_scaled(last, seen, 1.0, m.channels)
        add_scaled(last, vector(g, TRUNK, n), 1.0, m.channels * m.jump_residual)
        add_scaled(vector(g, BRANCH, n), seen + m.channels, 1.0, m.hidden * m.recurrent)
        clear(vector(g, OUTPUT, n), m.readout.outputs)
        for i in range(m.channels * m.impute):
            vector(g, OUTPUT, n)[i] = rows.missing[event, i] * last[i]
        for which in (TRUNK, LAST, DRIVE):
            clear(vector(g, which, n), b.slot)
    return at
