"""The kernel's memory."""

import math
import weakref
from collections import deque

import numpy as np

# A step's tape, queues and signatures, and its two drives' gradients. Mapping fresh pages costs a tenth of a step.
_spares: deque[np.ndarray] = deque(maxlen=5)


def aligned(*shape: int, dtype: type = np.float32) -> np.ndarray:
    """Zeros that start on a cache line."""
    size = math.prod(shape)
    return _on_cache_line(np.zeros(size + 16, dtype), size).reshape(shape)


def borrow(size: int) -> np.ndarray:
    """Uninitialised floats, which are kept for reuse once nothing refers to the returned array or a view of it."""
    for _ in range(len(_spares)):
        try:
            block = _spares.popleft()
        except IndexError:  # another thread took it
            break
        if size + 16 <= len(block) <= 2 * size + 16:
            return _lend(block, size)
        _spares.append(block)
    return _lend(np.empty(size + size // 8 + 16, np.float32), size)


def _lend(block: np.ndarray, size: int) -> np.ndarray:
    # Through a memoryview, or NumPy would let a view of `lent` refer to the block, and `lent` would die too early.
    lent = np.asarray(memoryview(_on_cache_line(block, size)))  # type: ignore[arg-type]
    weakref.finalize(lent, _spares.append, block)
    return lent


def _on_cache_line(block: np.ndarray, size: int) -> np.ndarray:
    start = -block.ctypes.data % 64 // block.itemsize
    return block[start : start + size]
