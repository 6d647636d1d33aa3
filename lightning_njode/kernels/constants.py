"""Constants that kernels share with their definitions. It does not import Numba."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

NODES = 1024  # in a tree, at most


def records_of(rows: Sequence[Mapping[str, Any]], like: Mapping[str, Any]) -> np.ndarray:
    """For a kernel to read by name. Integers and truth values become int64, and the rest float64, as in `like`."""
    kinds = {name: np.asarray(value) for name, value in like.items()}
    fields = [(name, "f8" if x.dtype.kind == "f" else "i8", x.shape) for name, x in kinds.items()]
    return np.array([tuple(row[name] for name in like) for row in rows], np.dtype(fields, align=True))
