"""Runs the recurrence on several threads. The functions here are the ones that Numba caches on disk."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from numba.core.types.function_type import CompileResultWAP

from lightning_njode.kernels.caching import cached, sources_checksum
from lightning_njode.kernels.njode import backward, forward, network
from lightning_njode.kernels.njode.layout import Group, Model, Rows, Signals
from lightning_njode.kernels.njode.network import GROUP, Buffers
from lightning_njode.kernels.simd import address


class Memory(NamedTuple):
    weights: np.ndarray
    tape: np.ndarray  # one for all threads when recording, else a group's records for each
    gradients: np.ndarray  # [threads, ...], like the next three
    queues: np.ndarray
    workspaces: np.ndarray
    counters: np.ndarray
    bounds: np.ndarray  # [threads + 1], the series of each thread
    recording: int
    seed: int


def _entry_point() -> Callable[..., int]:
    sources = sources_checksum()

    def run_share(m: Model, rows: Rows, io: Signals, memory: Memory, reverse: bool, thread: int) -> int:
        space, rows_of = address(memory.workspaces[thread]), GROUP * memory.workspaces.shape[2]
        buffers = Buffers(
            address(memory.weights),
            address(memory.gradients[thread]),
            address(memory.queues[thread]),
            memory.seed,
            memory.workspaces.shape[2],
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
            counters = memory.counters[thread]
            group = Group(first, end - first, tape, memory.recording, space + 3 * rows_of, counters, buffers)
            if reverse:
                backward.sweep(m, rows, io, group)
            else:
                forward.sweep(m, rows, io, group)
        if reverse:
            for net in (m.field, m.jump, m.readout):
                network.flush(net, buffers)
        return sources

    return run_share


def _run_shares(share: Any, m: Model, rows: Rows, io: Signals, memory: Memory, reverse: bool) -> None:
    jobs = [(m, rows, io, memory)]  # Numba passes a list into a parallel loop, but not a nested tuple
    for thread in numba.prange(len(memory.workspaces)):
        job = jobs[0]
        share(job[0], job[1], job[2], job[3], reverse, np.int64(thread))


_compiled: list[Any] = []
_one_at_a_time = threading.Lock()  # Numba's fallback thread pool aborts when entered twice


def launch(m: Model, rows: Rows, io: Signals, memory: Memory, reverse: bool) -> None:
    """Numba's OpenMP threads are torch's own, so the two never compete for a core.

    The parallel loop takes the kernel as a pointer. Linking it in would compile it three times over.
    """
    arguments, threads = (m, rows, io, memory, reverse), torch.get_num_threads()
    with _one_at_a_time:
        if not _compiled:
            kinds = [numba.typeof(argument) for argument in arguments]
            share = numba.int64(*kinds, numba.int64)
            alone = cached(_entry_point(), share)
            together = cached(_run_shares, (numba.types.FunctionType(share), *kinds), parallel=True)
            _compiled.extend([alone, together, CompileResultWAP(alone.overloads[share.args])])
        run_share, run_shares, pointer = _compiled
        if len(memory.workspaces) == 1:
            run_share(*arguments, 0)
        else:
            numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
            run_shares(pointer, *arguments)
        if torch.get_num_threads() != threads:  # starting Numba's pool resets OpenMP's setting
            torch.set_num_threads(threads)
