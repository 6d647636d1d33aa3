"""All Numba code: vector primitives, and a folder or a file for each kernel.

A kernel through which gradients flow has a counterpart in torch, in `models`, for other devices and architectures. Any
other is the only implementation of its stage. Property tests hold each to that counterpart, or to `tests/oracles`.
"""

from lightning_njode.kernels.alarms import CHART, CHART_MEMORY
from lightning_njode.kernels.constants import (
    NODES,
    STD_PER_MEAN_ERROR,
    constants_of,
    named_constants,
    records_of,
)

__all__ = [
    "CHART",
    "CHART_MEMORY",
    "NODES",
    "STD_PER_MEAN_ERROR",
    "constants_of",
    "named_constants",
    "records_of",
]
