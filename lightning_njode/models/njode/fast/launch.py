"""Runs the recurrence on several threads. This is the one function that Numba caches on disk."""

import hashlib
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import torch

from lightning_njode.models.njode.fast import network, recurrence
from lightning_njode.models.njode.fast.recurrence import Buffers, Model, Rows, Signals
from lightning_njode.models.njode.fast.simd import address, compiled


class Memory(NamedTuple):
    weights: np.ndarray
    tape: np.ndarray  # one for all threads when recording, else a record for each
    gradients: np.ndarray  # [threads, ...], like the next two
    queues: np.ndarray
    workspaces: np.ndarray
    bounds: np.ndarray  # [threads + 1], the series of each thread
    recording: int
    seed: int


@compiled
def _run_share(m: Model, rows: Rows, io: Signals, memory: Memory, backward: bool, thread: int) -> None:
    own_record = 0 if memory.recording else thread * (len(memory.tape) // len(memory.workspaces))
    buffers = Buffers(
        address(memory.weights),
        address(memory.gradients[thread]),
        address(memory.tape) + own_record,
        address(memory.queues[thread]),
        address(memory.workspaces[thread]),
        memory.recording,
        memory.seed,
    )
    for series in range(memory.bounds[thread], memory.bounds[thread + 1]):
        if backward:
            recurrence.backward(m, rows, io, buffers, series)
        else:
            recurrence.forward(m, rows, io, buffers, series)
    if backward:
        for net in (m.field, m.jump, m.readout):
            network.flush(net, buffers)


def _entry_point() -> Callable[..., None]:
    # Numba only notices edits to the cached function's own file, but it does hash the closure.
    sources = hashlib.sha256(
        b"".join(p.read_bytes() for p in sorted(Path(__file__).parent.glob("*.py")))
    ).hexdigest()

    def run(m: Model, rows: Rows, io: Signals, memory: Memory, backward: bool) -> str:
        # Numba cannot pass nested tuples into a parallel loop, but it can pass a list of them.
        jobs = [(m, rows, io, memory)]
        if len(memory.workspaces) == 1:
            _run_share(m, rows, io, memory, backward, 0)
        else:
            for thread in numba.prange(len(memory.workspaces)):
                job = jobs[0]
                _run_share(job[0], job[1], job[2], job[3], backward, np.int64(thread))
        return sources

    try:
        return numba.njit(parallel=True, cache=True, nogil=True)(run)
    except RuntimeError:  # nowhere to write a cache
        return numba.njit(parallel=True, nogil=True)(run)


_run: Any = _entry_point()
_one_at_a_time = threading.Lock()  # Numba's fallback thread pool aborts when entered twice


def launch(m: Model, rows: Rows, io: Signals, memory: Memory, backward: bool) -> None:
    with _one_at_a_time:
        threads = torch.get_num_threads()
        numba.set_num_threads(min(len(memory.workspaces), numba.config.NUMBA_NUM_THREADS))
        _run(m, rows, io, memory, backward)
        if torch.get_num_threads() != threads:  # Numba and torch share OpenMP's setting
            torch.set_num_threads(threads)
