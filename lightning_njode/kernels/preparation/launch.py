"""Goes through the pairs, on several threads."""

from typing import NamedTuple

import numpy as np
import torch

from lightning_njode.kernels.declared import Doubles2D, Longs1D
from lightning_njode.kernels.preparation.arrays import Array, Constants, Fitted, Given, Limited, Results
from lightning_njode.kernels.preparation.inputs import standardise
from lightning_njode.kernels.preparation.limits import limit, limit_context
from lightning_njode.kernels.threads import Launcher

_VALUES_FOR_A_THREAD = 1000
_CACHE_LINE = 8  # numbers between two threads' scratch


class _Job(NamedTuple):
    constants: Constants
    limited: Limited
    given: Given
    fitted: Fitted
    results: Results
    bounds: Longs1D  # [threads + 1], of the pairs
    scratch: Doubles2D  # [threads, numbers]


def prepare(constants: Constants, limited: Limited, given: Given, fitted: Fitted, results: Results) -> None:
    """Changes `limited` and fills in `results`."""
    bounds, scratch = divided(limited.last.shape, results.features.shape[1])
    launch(_Job(constants, limited, given, fitted, results, bounds, scratch), len(scratch))


def divided(shape: tuple[int, ...], numbers: int) -> tuple[Array, Array]:
    """For pairs and channels of this `shape`: where each thread's pairs begin, and room for its `numbers`."""
    pairs, channels = shape
    shares = max(min(torch.get_num_threads(), pairs * channels // _VALUES_FOR_A_THREAD), 1)
    return np.arange(shares + 1) * pairs // shares, np.empty((shares, numbers + _CACHE_LINE))


def _prepare_share(job: _Job, thread: int) -> int:
    c, x, channels = job.constants, job.scratch[thread], job.limited.last.shape[1]
    own, given, fitted, results = job.limited, job.given, job.fitted, job.results
    for n in range(job.bounds[thread], job.bounds[thread + 1]):
        limit_context(own, fitted, n)
        for d in range(channels):
            limit(own, given, fitted, c, n, d, results)
        standardise(own, given, fitted, c, n, results, x)
    return 0


launch = Launcher(_prepare_share, _Job)
