"""Annotations from which a job's Numba type follows, so that its kernel can be compiled before there is a job.

The digit is the number of dimensions. All arrays are contiguous.
"""

from typing import Annotated, Any, get_args, get_origin, get_type_hints

import numba
import numpy as np

Floats0D = Annotated[np.ndarray, np.float32, 0]
Floats1D = Annotated[np.ndarray, np.float32, 1]
Floats2D = Annotated[np.ndarray, np.float32, 2]
Floats3D = Annotated[np.ndarray, np.float32, 3]
Doubles2D = Annotated[np.ndarray, np.float64, 2]
Longs1D = Annotated[np.ndarray, np.int64, 1]
Longs2D = Annotated[np.ndarray, np.int64, 2]
Longs3D = Annotated[np.ndarray, np.int64, 3]
Flags2D = Annotated[np.ndarray, np.bool_, 2]


def numba_type(annotation: Any) -> Any:
    """Of an annotated array, a kind of number, or a named tuple of those."""
    if get_origin(annotation) is Annotated:
        _, dtype, dimensions = get_args(annotation)
        return numba.types.Array(numba.from_dtype(np.dtype(dtype)), dimensions, "C")
    if annotation in (bool, int, float):
        return numba.typeof(annotation())
    fields = get_type_hints(annotation, include_extras=True).values()
    return numba.types.BaseTuple.from_types([numba_type(field) for field in fields], annotation)
