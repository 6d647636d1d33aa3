"""What the kernel is given, and how a thread's workspace is laid out."""

from typing import NamedTuple

import numpy as np

from lightning_njode.kernels.compiler import compiled, inlined
from lightning_njode.kernels.njode.network import GROUP, Buffers, Net
from lightning_njode.kernels.simd import Floats

# Each series in a group has these vectors. The backward pass keeps their gradients in the same places.
# They are NumPy integers because Numba compiles a function anew for each plain one.
TRUNK, BRANCH, LAST, DRIVE, OUTPUT, START, SLOPE = np.arange(VECTORS := 7)
WORKSPACE_ROWS = (3 + VECTORS) * GROUP
# And these integers. LISTED holds the members of the group that take part in the current operation.
LISTED, ROW, EVENT = np.arange(COUNTERS := 3)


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


class PackedSchedule(NamedTuple):
    """A `Schedule` and its `Arrivals`. The three `first_` arrays have B + 1 entries."""

    first_row: np.ndarray
    first_event: np.ndarray
    first_record: np.ndarray
    event: np.ndarray
    whole: np.ndarray
    steps: np.ndarray  # the whole steps that the previous row has not taken already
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


class Group(NamedTuple):
    """Up to GROUP consecutive series, which go through their rows together."""

    first: int
    size: int
    tape: Floats
    recording: int  # 0 keeps overwriting the start of the tape
    vectors: Floats
    counters: np.ndarray  # [COUNTERS, GROUP]
    buffers: Buffers


@inlined
def vector(g: Group, which: int, n: int) -> Floats:
    """A vector of the n-th listed series."""
    return g.vectors + (which * GROUP + g.counters[LISTED, n]) * g.buffers.slot


@inlined
def counter(g: Group, which: int, n: int) -> int:
    return g.counters[which, g.counters[LISTED, n]]


@compiled
def turns(rows: PackedSchedule, g: Group) -> int:
    """The most rows that any series has."""
    most = 0
    for series in range(g.first, g.first + g.size):
        most = max(most, rows.first_row[series + 1] - rows.first_row[series])
    return most


@inlined
def list_present(rows: PackedSchedule, g: Group, turn: int) -> int:
    """List the series that have a row number `turn`, and return how many there are."""
    count = 0
    for member in range(g.size):
        g.counters[ROW, member] = row = rows.first_row[g.first + member] + turn
        g.counters[LISTED, count] = member
        count += row < rows.first_row[g.first + member + 1]
    return count


@inlined
def narrow(g: Group, count: int, column: np.ndarray, above: float) -> int:
    """Keep those of the `count` listed series whose row has `column > above`."""
    kept = 0
    for n in range(count):
        passes = column[counter(g, ROW, n)] > above
        g.counters[LISTED, kept] = g.counters[LISTED, n]
        kept += passes
    return kept
