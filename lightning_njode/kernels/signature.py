"""The signatures of all prefixes of paths, in one pass. `numerics/signature.py` is their definition.

Shapes: B series, E segments in all, d coordinates, S terms.
"""

from typing import NamedTuple

import numpy as np
import torch

from lightning_njode.kernels.allocation import borrow
from lightning_njode.kernels.compiler import compiled
from lightning_njode.kernels.simd import Doubles, address
from lightning_njode.kernels.threads import Launcher

Array = np.ndarray
_TERMS_FOR_A_THREAD = 500_000


class _Job(NamedTuple):
    increments: Array  # [E, d]
    decays: Array  # [E]
    firsts: Array  # [B + 1], where each series' segments begin
    level: int
    terms: Array  # [E, S]
    sums: Array  # [B, S] float64, which start at zero and end as the whole paths' signatures
    scratch: Array  # [threads, S] float64


def prefix_signatures(
    increments: Array, decays: Array, firsts: Array, level: int, size: int
) -> tuple[Array, Array]:
    """In float32: the signature after each segment, and after each series' last."""
    terms, sums = borrow(len(increments) * size).reshape(-1, size), np.zeros((len(firsts) - 1, size))
    threads = max(min(torch.get_num_threads(), terms.size // _TERMS_FOR_A_THREAD), 1)
    _launch(_Job(increments, decays, firsts, level, terms, sums, np.empty((threads, size))), threads)
    return terms, sums.astype(np.float32)


def _extend_share(job: _Job, thread: int) -> int:
    for series in range(thread, len(job.sums), len(job.scratch)):
        sums = address(job.sums[series])
        for e in range(job.firsts[series], job.firsts[series + 1]):
            for k in range(job.level, 0, -1):  # downwards, since each level needs the lower ones as they were
                _extend_level(sums, k, job.increments[e], job.decays[e], address(job.scratch[thread]))
            terms = address(job.terms[e])
            for i in range(job.terms.shape[1]):
                terms[i] = sums[i]
    return 0


_launch = Launcher(_extend_share)


@compiled
def _extend_level(level: Doubles, k: int, v: Array, decay: float, gain: Doubles) -> None:
    """Chen's identity by Horner's scheme: g_0 = 1, and g_j = decay^j S_j + g_(j - 1) (x) v / (k - j + 1)."""
    step, d = address(v), len(v)
    gain[0], size, fade = 1.0, 1, 1.0
    for j in range(1, k + 1):
        target, fade = level if j == k else gain, fade * decay
        for a in range(size - 1, -1, -1):  # backwards, so that `gain` can grow in place
            factor, old, new = gain[a] / (k - j + 1), level + a * d, target + a * d
            for b in range(d):
                new[b] = fade * old[b] + factor * step[b]
        size *= d
        level = level + size
