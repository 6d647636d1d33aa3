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
from lightning_njode.kernels.declared import numba_type
from lightning_njode.kernels.helper import helper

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
    """Compiles and runs `kernel`, a function of a job and a thread's number.

    Args:
        kernel: It allocates nothing, since it is compiled without reference counting.
        job: The class of its jobs, if the annotations there give their type. Otherwise the first job does.
        on_compile: Is called if the kernel is not in the cache.
    """

    def __init__(
        self,
        kernel: Callable[..., int],
        job: type | None = None,
        on_compile: Callable[[], None] | None = None,
    ) -> None:
        self.kernel, self.job, self.on_compile = kernel, job, on_compile
        self.alone: Any = None
        self.together: Any = None
        self._variants: dict[Hashable, Launcher] = {}

    def variant(self, key: Hashable) -> "Launcher":
        """One of its own for each `key`, for a kernel whose records differ in type between models."""
        return self._variants.setdefault(key, Launcher(self.kernel, on_compile=self.on_compile))

    def __call__(self, job: tuple[Any, ...], shares: int) -> None:
        """Numba's OpenMP threads are torch's own, so the two never compete for a core."""
        threads = torch.get_num_threads()
        with _one_at_a_time:
            if self.alone is None:
                self.compile(job)
            if shares == 1 or _forked:
                for share in range(shares):
                    self.alone(job, share)
            else:
                if self.together is None:
                    self.compile_parallel()
                numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
                self.together(self.pointer, job, shares)
            if torch.get_num_threads() != threads:  # starting Numba's pool resets OpenMP's setting
                torch.set_num_threads(threads)

    def compile(self, job: tuple[Any, ...] | None = None) -> None:
        if self.job:
            helper.wait_for(self.kernel.__name__)
        self.signature = numba.int64(numba_type(self.job) if self.job else numba.typeof(job), numba.int64)
        self.alone = cached(self.kernel, cache_name(self.kernel), self.signature, self.on_compile, _nrt=False)

    def compile_parallel(self) -> None:
        """The parallel loop takes the kernel as a pointer. Linking it in would compile it three times over."""
        kinds = (numba.types.FunctionType(self.signature), *self.signature.args)
        self.pointer = CompileResultWAP(self.alone.overloads[self.signature.args])
        self.together = cached(_parallel_loop(), cache_name(self.kernel), kinds, parallel=True)


def _parallel_loop() -> Callable[..., None]:
    def run_shares(share: Any, job: tuple[Any, ...], shares: int) -> None:
        jobs = [job]  # Numba passes a list into a parallel loop, but not a nested tuple
        for thread in numba.prange(shares):
            share(jobs[0], np.int64(thread))

    return run_shares
