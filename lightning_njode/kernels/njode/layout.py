"""What the kernel is given, and how a thread's workspace is laid out."""

from typing import NamedTuple

import numpy as np

from lightning_njode.kernels.compiler import inlined
from lightning_njode.kernels.constants import CACHE_LINE
from lightning_njode.kernels.njode.network import GROUP, Buffers, Net
from lightning_njode.kernels.simd import Floats, address, prefetch

# Each series in a group has these vectors. The backward pass keeps their gradients in the same places.
TRUNK, BRANCH, LAST, DRIVE, OUTPUT, START, SLOPE = range(VECTORS := 7)
WORKSPACE_ROWS = (3 + VECTORS) * GROUP + 1
# And these integers. LISTED holds the members of the group that take part in the current operation.
# TAKEN counts the whole steps towards the ROW.
LISTED, ROW, EVENT, TAKEN = range(COUNTERS := 4)
# A move is a whole step or, with this bit, the rest of the way to a row. Its other bits are the members that make it.
TO_ROW = 1 << GROUP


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
    """A `Schedule` and its `Arrivals`. The `first_` arrays have B + 1 entries."""

    first_row: np.ndarray
    first_event: np.ndarray
    first_record: np.ndarray
    first_move: np.ndarray  # as if each series moved alone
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
    """Up to GROUP consecutive series, which share the matrix products."""

    first: int
    size: int
    tape: Floats
    moves: np.ndarray  # in their order, and then zeros
    recording: int  # 0 keeps overwriting the start of the tape, and lists no moves
    vectors: Floats
    counters: np.ndarray  # [COUNTERS, GROUP]
    buffers: Buffers


@inlined
def vector(g: Group, which: int, n: int) -> Floats:
    """A vector of the n-th listed series."""
    return g.vectors + (address(g.counters[LISTED])[n] * VECTORS + which) * g.buffers.slot


@inlined
def counter(g: Group, which: int, n: int) -> int:
    return address(g.counters[which])[address(g.counters[LISTED])[n]]


@inlined
def everyone(g: Group) -> int:
    return (1 << g.size) - 1


@inlined
def list_members(g: Group, move: int) -> int:
    """List those that make the `move`, and return how many there are."""
    count = 0
    for member in range(g.size):
        g.counters[LISTED, count] = member
        count += move >> member & 1
    return count


@inlined
def narrow(g: Group, count: int, column: np.ndarray) -> int:
    """Keep those of the `count` listed series whose row is positive in `column`."""
    kept = 0
    for n in range(count):
        passes = column[counter(g, ROW, n)] > 0
        g.counters[LISTED, kept] = g.counters[LISTED, n]
        kept += passes
    return kept


@inlined
def prefetch_row(signal: np.ndarray, row: int) -> None:
    """A group has more series than the processor can follow by itself."""
    for i in range(0, signal.shape[1], CACHE_LINE):
        prefetch(address(signal) + (row * signal.shape[1] + i))
