"""`Cell` for a group of series, pushing a record on the tape for each evaluation of a network.

`at` is the position on the tape. Each function works on the `count` listed series and returns the new one.
"""

import math

import numpy as np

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
    at = rows.first_record[g.first]
    for member in range(g.size):
        g.counters[EVENT, member] = rows.first_event[g.first + member]
    for n in range(list_present(rows, g, 0)):
        clear(vector(g, TRUNK, n), m.hidden)
    for turn in range(turns(rows, g)):
        taken, count = np.int64(0), narrow(g, list_present(rows, g, turn), rows.steps, 0)
        while count:
            at = _step(m, rows, g, count, taken, at)
            taken += 1
            count = narrow(g, count, rows.steps, taken)
        count = list_present(rows, g, turn)
        for n in range(count):
            assign(vector(g, BRANCH, n), vector(g, TRUNK, n), m.hidden)
        at = _step(m, rows, g, narrow(g, count, rows.rest, 0), np.int64(-1), at)
        at = _read(m, g, list_present(rows, g, turn), BRANCH, at)
        for n in range(count):
            assign(address(io.before[counter(g, ROW, n)]), vector(g, OUTPUT, n), m.readout.outputs)
        at = _arrive(m, rows, io, g, narrow(g, count, rows.event, 0), at)


@compiled
def _step(m: Model, rows: PackedSchedule, g: Group, count: int, taken: int, at: int) -> int:
    """A whole step of the trunk after `taken` others, or with -1 the branch's shorter step."""
    b, state = g.buffers, BRANCH if taken < 0 else TRUNK
    for stage in range(len(m.stages)):
        records = g.tape + at * g.recording
        for n in range(count):
            row, record = counter(g, ROW, n), records + n * m.field.record
            reach = m.stages[stage, 0] * (rows.rest[row] if taken < 0 else m.step_size)
            elapsed = reach + m.step_size * (rows.whole[row] + (0 if taken < 0 else taken - rows.steps[row]))
            assign(record, vector(g, LAST, n), m.channels)
            assign(record + m.channels, vector(g, START if stage else state, n), m.hidden)
            if stage:
                add_scaled(record + m.channels, b.outputs + n * b.slot, reach, m.hidden)
            elif len(m.stages) > 1:
                assign(vector(g, START, n), vector(g, state, n), m.hidden)
            record[m.channels + m.hidden] = elapsed
            for i in range(len(m.decays)):
                record[m.channels + m.hidden + 1 + i] = math.exp(-elapsed / m.decays[i])
            assign(b.drives + n * b.slot, vector(g, DRIVE, n), m.field.width)
        network.forward(m.field, b, records, count, at)
        for n in range(count):
            dt = rows.rest[counter(g, ROW, n)] if taken < 0 else m.step_size
            add_scaled(vector(g, state, n), b.outputs + n * b.slot, m.stages[stage, 1] * dt, m.hidden)
        at += count * m.field.record
    return at


@compiled
def _read(m: Model, g: Group, count: int, state: int, at: int) -> int:
    b, records = g.buffers, g.tape + at * g.recording
    for n in range(count):
        assign(records + n * m.readout.record, vector(g, state, n), m.hidden)
        clear(b.drives + n * b.slot, m.readout.width)
    network.forward(m.readout, b, records, count, at)
    for n in range(count):
        assign(vector(g, OUTPUT, n), b.outputs + n * b.slot, m.readout.outputs)
        add_scaled(vector(g, OUTPUT, n), vector(g, state, n), 1.0, m.channels * m.readout_residual)
    return at + count * m.readout.record


@compiled
def _arrive(m: Model, rows: PackedSchedule, io: Signals, g: Group, count: int, at: int) -> int:
    b, records = g.buffers, g.tape + at * g.recording
    for n in range(count):
        event, last, record = counter(g, EVENT, n), vector(g, LAST, n), records + n * m.jump.record
        assign(last, address(rows.values[event]), m.channels)
        for i in range(m.channels * m.impute):
            last[i] += rows.missing[event, i] * vector(g, OUTPUT, n)[i]
        assign(record, last, m.channels)
        assign(record + m.channels, vector(g, BRANCH, n), m.hidden * m.recurrent)
        assign(b.drives + n * b.slot, address(io.jump_drive[event]), m.jump.width)
        assign(vector(g, DRIVE, n), address(io.field_drive[event]), m.field.width)
    network.forward(m.jump, b, records, count, at)
    for n in range(count):
        assign(vector(g, TRUNK, n), b.outputs + n * b.slot, m.hidden)
        add_scaled(vector(g, TRUNK, n), vector(g, LAST, n), 1.0, m.channels * m.jump_residual)
    at = _read(m, g, count, TRUNK, at + count * m.jump.record)
    for n in range(count):
        member = g.counters[LISTED, n]
        assign(address(io.after[counter(g, EVENT, n)]), vector(g, OUTPUT, n), m.readout.outputs)
        assign(vector(g, LAST, n), vector(g, OUTPUT, n), m.channels * m.feed_output)
        assign(address(io.final[g.first + member]), vector(g, TRUNK, n), m.hidden)
        assign(address(io.final[g.first + member]) + m.hidden, vector(g, LAST, n), m.channels)
        g.counters[EVENT, member] += 1
    return at
