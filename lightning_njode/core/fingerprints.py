"""Recognising rows that a model was trained on, without keeping them.

A fingerprint holds the smallest hashes of a data set's rows. Those are an even sample of the rows, and any
other table yields the same sample of the rows that it shares.
"""

import base64

import numpy as np
import torch
from torch import Tensor

from lightning_njode.core.batch import Batch
from lightning_njode.core.series import SeriesSet

CHANCE_OVERLAP = 0.05  # separate tables can share this much, where values repeat
_KEPT = 8192
_RUN = 3  # rows in a hash: one row of small whole numbers would recur by chance
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def fingerprint(data: SeriesSet) -> str:
    hashes = _hashes(data.history.series(), *map(data.column, ("times", "values", "mask")))
    return _encoded(hashes[hashes > 0])


def union(*stored: str) -> str:
    """The fingerprint of all the rows that any of these was taken from."""
    hashes = np.frombuffer(b"".join(map(base64.b64decode, stored)), "<u8")
    return _encoded(hashes)


def _encoded(hashes: np.ndarray) -> str:
    """The smallest distinct ones. For millions, `np.unique` takes many times as long as this sort."""
    ordered = np.sort(hashes)
    distinct = np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])
    return base64.b64encode(distinct[:_KEPT].astype("<u8").tobytes()).decode()


def recognised(stored: str, batch: Batch, rows: Tensor) -> tuple[int, int]:
    """How many of the `rows` [B, L] the fingerprint has, and how many it would have if it had them all."""
    known, measured = np.frombuffer(base64.b64decode(stored), "<u8"), batch.mask.any(-1)
    if not len(known):
        return 0, 0
    columns = (column[measured].cpu() for column in (batch.times, batch.values, batch.mask))
    hashes = _hashes(measured.nonzero()[:, 0].cpu(), *columns)[rows[measured].cpu().numpy()]
    sampled = hashes[(hashes > 0) & ((hashes <= known[-1]) | (len(known) < _KEPT))]
    return int(np.isin(sampled, known).sum()), len(sampled)


def _hashes(series: Tensor, times: Tensor, values: Tensor, mask: Tensor) -> np.ndarray:
    """One for each measured row, from it and its predecessors, or zero where it has too few."""
    rows = np.flatnonzero(mask.numpy().any(-1))
    own = np.zeros(len(rows), np.uint64)
    for column in (times, *values.where(mask, torch.inf).T):
        own = _mixed(own, (column.double().numpy()[rows] + 0.0).view(np.uint64))
    owner, runs = series.numpy()[rows], np.zeros_like(own)
    for lag in range(_RUN):
        runs = _mixed(runs, np.roll(own, lag))
    return runs * ((np.arange(len(own)) >= _RUN - 1) & (owner == np.roll(owner, _RUN - 1)))


def _mixed(state: np.ndarray, bits: np.ndarray) -> np.ndarray:
    mixed = bits >> np.uint64(32)  # in place from here on, since a table may have millions of rows
    mixed ^= bits
    mixed ^= state
    mixed *= _MIXER
    mixed ^= mixed >> np.uint64(29)
    mixed *= _MIXER
    return mixed
