"""Dividing a table's series into training, validation and test sets."""

from dataclasses import replace

import numpy as np
import torch

from lightning_njode.core import SeriesSet, require
from lightning_njode.datamodules.base import Splits


def split_by_series(
    data: SeriesSet, val: float, test: float, seed: int, groups: np.ndarray | None = None
) -> Splits:
    """Series with the same number in `groups` stay together."""
    groups = np.arange(len(data)) if groups is None else groups
    count = groups.max() + 1
    tested, validated = (max(round(fraction * count), 1) for fraction in (test, val))
    require(
        tested + validated < count,
        f"{count} series are too few to split into training, validation and test sets. Set split to time.",
    )
    parts = np.split(np.random.default_rng(seed).permutation(count), [tested, tested + validated])[::-1]
    members = (np.flatnonzero(np.isin(groups, part)) for part in parts)
    return dict(zip(("train", "val", "test"), map(data.take, members), strict=True))


def split_by_time(data: SeriesSet, val: float, test: float) -> Splits:
    """Cut all series at the same two times. A later part starts from the last row before it, unscored."""
    times, history = data.column("times").numpy(), data.history
    series = history.series().numpy()
    cuts = np.quantile(times, [1 - val - test, 1 - test], method="lower")
    ends = [torch.from_numpy(np.bincount(series[times <= cut], minlength=len(data))) for cut in cuts]
    edges, splits = [torch.zeros_like(ends[0]), *ends, history.lengths], {}
    for name, start, end in zip(("train", "val", "test"), edges, edges[1:], strict=False):
        part = replace(data, history=history.part((start - 1).clamp(min=0), end))
        splits[name] = part.take((end > start).nonzero()[:, 0])
    return splits
