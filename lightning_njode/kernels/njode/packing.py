"""Where each of torch's parameters lies in the kernel's buffers."""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lightning_njode.kernels import linear
from lightning_njode.kernels.constants import CACHE_LINE
from lightning_njode.kernels.njode.network import GROUP
from lightning_njode.kernels.simd import LANES

padded = linear.padded.py_func


class Packing(NamedTuple):
    """For the flat list of every layer's weight and bias, with one zero appended."""

    sources: np.ndarray  # the entry that belongs at each place in the kernel's weights
    places: np.ndarray  # each entry's place in the kernel's gradient
    offsets: tuple[tuple[int, int, int, int, int], ...]  # the last five fields of each `Net`
    queue_size: int


@lru_cache(maxsize=16)
def pack(networks: tuple[tuple[int, ...], ...]) -> Packing:
    """`networks` holds each network's layer sizes, from its input to its output."""
    forward, backward, places, offsets = [], [], [], []
    source = place = queue = 0
    for sizes in networks:
        # The inputs are written in whole vectors, which may reach one beyond them.
        record = max(sum(map(padded, sizes[:-1])), padded(sizes[0]) + LANES)
        # An odd number of cache lines, or the entries would compete for a few sets of the cache.
        entry = (-(-(record + sum(map(padded, sizes[1:]))) // CACHE_LINE) | 1) * CACHE_LINE
        offsets.append((place, record, queue, entry))
        queue += CACHE_LINE + (GROUP + GROUP // 2) * entry
        for inputs, outputs in pairwise(sizes):
            weight = source + np.arange(outputs * inputs).reshape(outputs, inputs)
            bias = source + weight.size + np.arange(outputs)
            columns = padded(outputs)
            extent = (1 + padded(inputs)) * columns
            forward.append(_filled(np.concatenate([_filled(bias, columns), _rows(weight.T)]), extent))
            backward.append(_filled(_rows(weight), extent))
            slots = place + np.arange(extent).reshape(-1, columns)[: 1 + inputs, :outputs]
            places += [slots[1:].T.ravel(), slots[0]]
            source, place = source + weight.size + outputs, place + extent
    complete = tuple((start, place, *others) for start, *others in offsets)
    return Packing(np.concatenate(forward + backward), np.concatenate(places), complete, queue)  # type: ignore[arg-type]


def _filled(entries: np.ndarray, size: int) -> np.ndarray:
    return np.pad(entries, (0, size - len(entries)), constant_values=-1)


def _rows(matrix: np.ndarray) -> np.ndarray:
    return np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % LANES)), constant_values=-1).ravel()
