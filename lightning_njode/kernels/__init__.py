"""All Numba code: vector primitives, and a folder or a file for each kernel, which is that kernel's door.

Each kernel has a definition in torch, in `models`, and property tests hold the two together.
"""

from lightning_njode.kernels.constants import NODES, records_of

__all__ = ["NODES", "records_of"]
