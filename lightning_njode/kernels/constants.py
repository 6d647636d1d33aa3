"""Constants that kernels share with their callers. It does not import Numba."""

from collections.abc import Mapping, Sequence
from typing import Any, get_type_hints

import numpy as np

CACHE_LINE = 16  # floats
NODES = 1024  # in a tree, at most
STD_PER_MEAN_ERROR = 1.25  # of a normal distribution


def records_of(rows: Sequence[Mapping[str, Any]], like: Mapping[str, Any]) -> np.ndarray:
    """For a kernel to read by name. Integers and truth values become int64, and the rest float64, as in `like`."""
    kinds = {name: np.asarray(value) for name, value in like.items()}
    fields = [(name, "f8" if x.dtype.kind == "f" else "i8", x.shape) for name, x in kinds.items()]
    return np.array([tuple(row[name] for name in like) for row in rows], np.dtype(fields, align=True))


def constants_of(config: Any, **others: Any) -> np.ndarray:
    """One record with the `others`, and with those fields of a dataclass that hold numbers."""
    own = {name: x for name, x in vars(config).items() if np.size(x) and np.asarray(x).dtype.kind in "bif"}
    return records_of([own | others], like=own | others)


def named_constants(kind: Any, config: Any, **others: Any) -> Any:
    """The named tuple `kind`, from the `others` and from those fields of a dataclass that have its names."""
    given = vars(config) | others
    return kind(*(number(given[name]) for name, number in get_type_hints(kind).items()))
