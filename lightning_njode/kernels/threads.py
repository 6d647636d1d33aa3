"""Runs a kernel on several threads. The functions compiled here are the ones that Numba caches on disk."""

import os
import threading
from collections.abc import Callable, Hashable
from typing import Any

import numba
import numpy as np
import torch
from numba.core.types.function_type import CompileResultWAP

from lightning_njode.kernels.caching import cache_name, cached

_one_at_a_time = threading.Lock()  # Numba's fallback thread pool aborts when entered twice
_forked = False


def _after_fork() -> None:
    """OpenMP's threads are gone in a forked child, which would hang or be killed if it asked for them."""
    global _one_at_a_time, _forked
    _one_at_a_time, _forked = threading.Lock(), True
    torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


class Launcher:
    """Compiles `kernel`, a function of a job and a thread's number, for the type of its first job."""

    def __init__(self, kernel: Callable[..., int]) -> None:
        self.kernel = kernel
        self.alone: Any = None
        self.together: Any = None
        self._variants: dict[Hashable, Launcher] = {}

    def variant(self, key: Hashable) -> "Launcher":
        """One of its own for each `key`, for a kernel whose records differ in type between models."""
        return self._variants.setdefault(key, Launcher(self.kernel))

    def __call__(self, job: tuple[Any, ...], shares: int) -> None:
        """Numba's OpenMP threads are torch's own, so the two never compete for a core."""
        threads = torch.get_num_threads()
        with _one_at_a_time:
            if self.alone is None:
                self.signature = numba.int64(numba.typeof(job), numba.int64)
                self.alone = cached(self.kernel, cache_name(self.kernel), self.signature)
            if shares == 1 or _forked:
                for share in range(shares):
                    self.alone(job, share)
            else:
                self._in_parallel(job, shares, threads)
            if torch.get_num_threads() != threads:  # starting Numba's pool resets OpenMP's setting
                torch.set_num_threads(threads)

    def _in_parallel(self, job: tuple[Any, ...], shares: int, threads: int) -> None:
        """The parallel loop takes the kernel as a pointer. Linking it in would compile it three times over."""
        if self.together is None:
            kinds = (numba.types.FunctionType(self.signature), *self.signature.args)
            self.pointer = CompileResultWAP(self.alone.overloads[self.signature.args])
            self.together = cached(_parallel_loop(), cache_name(self.kernel), kinds, parallel=True)
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
        self.together(self.pointer, job, shares)


def _parallel_loop() -> Callable[..., None]:
    def run_shares(share: Any, job: tuple[Any, ...], shares: int) -> None:
        jobs = [job]  # Numba passes a list into a parallel loop, but not a nested tuple
        for thread in numba.prange(shares):
            share(jobs[0], np.int64(thread))

    return run_shares
