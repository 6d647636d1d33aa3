"""Keeping compiled kernels on disk."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba


def cached(function: Callable[..., Any], signature: Any, **options: bool) -> Any:
    try:
        return numba.njit(signature, cache=True, nogil=True, **options)(function)
    except RuntimeError:  # nowhere to write a cache
        return numba.njit(signature, nogil=True, **options)(function)


def sources_checksum() -> int:
    """For a cached function's closure: Numba hashes that, but only notices edits to the function's own file."""
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))))
