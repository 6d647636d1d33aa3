"""Runs the recurrence on several threads."""

from typing import NamedTuple

import numpy as np

from lightning_njode.kernels.njode import backward, forward, network
from lightning_njode.kernels.njode.layout import VECTORS, Group, Model, PackedSchedule, Signals
from lightning_njode.kernels.njode.network import GROUP, Buffers
from lightning_njode.kernels.simd import address
from lightning_njode.kernels.threads import Launcher


class Memory(NamedTuple):
    weights: np.ndarray
    tape: np.ndarray  # one for all threads when recording, else a group's records for each
    moves: np.ndarray  # empty unless recording
    gradients: np.ndarray  # [threads, ...], like the next three
    queues: np.ndarray
    workspaces: np.ndarray
    counters: np.ndarray
    bounds: np.ndarray  # [threads + 1], the series of each thread
    recording: int
    seed: int


def _run_share(job: tuple[Model, PackedSchedule, Signals, Memory, bool], thread: int) -> int:
    m, rows, io, memory, reverse = job
    space, rows_of = address(memory.workspaces[thread]), GROUP * memory.workspaces.shape[2]
    buffers = Buffers(
        address(memory.weights),
        address(memory.gradients[thread]),
        address(memory.queues[thread]),
        memory.seed,
        memory.workspaces.shape[2],
        space + (3 + VECTORS) * rows_of,
        space,
        space + rows_of,
        space + 2 * rows_of,
    )
    tape = address(memory.tape) + (
        0 if memory.recording else thread * (len(memory.tape) // len(memory.queues))
    )
    start, size = memory.bounds[thread], memory.bounds[thread + 1] - memory.bounds[thread]
    groups = -(-size // GROUP)
    for index in range(groups):
        first, end = start + size * index // groups, start + size * (index + 1) // groups
        counters, moves = memory.counters[thread], memory.moves[rows.first_move[first] : rows.first_move[end]]
        group = Group(
            first, end - first, tape, moves, memory.recording, space + 3 * rows_of, counters, buffers
        )
        if reverse:
            backward.sweep(m, rows, io, group)
        else:
            forward.sweep(m, rows, io, group)
    if reverse:
        for net in (m.field, m.jump, m.readout):
            network.flush(net, buffers)
    return 0


_launcher = Launcher(_run_share)


def launch(m: Model, rows: PackedSchedule, io: Signals, memory: Memory, reverse: bool) -> None:
    _launcher((m, rows, io, memory, reverse), len(memory.workspaces))
