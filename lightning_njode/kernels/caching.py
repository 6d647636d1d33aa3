"""Keeping compiled kernels on disk."""

import gc
import logging
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

log = logging.getLogger(__name__)


@cache
def announce() -> None:
    """Once in a process. It is a warning, since Python shows nothing less where logging is not set up."""
    log.warning("Compiling for this machine, which can take half a minute. Later runs use the cache.")


class _Notice(event.Listener):
    """Numba calls it for each function that it compiles, and not for a kernel that is in the cache."""

    def __init__(self, on_compile: Callable[[], None] | None) -> None:
        self.on_compile, self.given = on_compile, False

    def on_start(self, _: event.Event) -> None:
        if not self.given:
            announce()
            if self.on_compile:
                self.on_compile()
        self.given = True

    def on_end(self, _: event.Event) -> None:
        pass


def cached(
    function: Any, name: str, signature: Any, on_compile: Callable[[], None] | None = None, **options: bool
) -> Any:
    """`name` goes into that of its files in the cache."""
    function.__qualname__ = name
    with _collector_paused():
        try:
            with event.install_listener("numba:compile", _Notice(on_compile)):
                return numba.njit(signature, cache=True, nogil=True, **options)(function)
        except RuntimeError:  # nowhere to write a cache, so no other process could help
            announce()
            return numba.njit(signature, nogil=True, **options)(function)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Or a tenth of the compiler's time goes into visiting torch's and Lightning's objects again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def cache_name(kernel: Callable[..., Any]) -> str:
    """Numba only notices edits to a function's own file, and fails on an old entry that names a lost class."""
    return f"{kernel.__name__}_{sources_checksum(kernel.__code__.co_filename):08x}"


def sources_checksum(file: str) -> int:
    """It covers the folder of that file, and the primitives that all kernels share."""
    paths = sorted([*Path(file).parent.glob("*.py"), *Path(__file__).parent.glob("*.py")])
    return zlib.crc32(b"".join(path.read_bytes() for path in paths))
