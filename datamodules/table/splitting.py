"""Dividing a table's series into training, validation and test sets."""

from dataclasses import replace

import numpy as np
import torch

from lightning_njode.core import SeriesSet, require
from lightning_njode.datamodules.base import Splits

_LONG = 50_000  # rows of one series that are scored at once, and as many that lead in
_VALIDATED_ROWS = 10_000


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
    """Cut all series at the same two times. A later part keeps all earlier rows, which only lead in."""
    times, history = data.column("times").numpy(), data.history
    series = history.series().numpy()
    cuts = np.quantile(times[data.column("mask").any(-1).numpy()], [1 - val - test, 1 - test], method="lower")
    ends = [torch.from_numpy(np.bincount(series[times <= cut], minlength=len(data))) for cut in cuts]
    edges, splits = [torch.zeros_like(ends[0]), *ends, history.lengths], {}
    for name, start, end, cut in zip(("train", "val", "test"), edges, edges[1:], (None, *cuts), strict=False):
        lead_in = {} if cut is None else {"scored_after": torch.full((len(data),), cut, dtype=torch.float64)}
        part = replace(data, history=history.part(edges[0], end), static=data.static | lead_in)
        splits[name] = part.take((end > start).nonzero()[:, 0])
    return splits


def in_windows(data: SeriesSet, name: str, rows: int, whole: bool, seed: int) -> SeriesSet:
    """The set `name` in windows of `rows` rows. The test set, like a forecast, gets the whole history.

    So does the validation set if the model reads `whole` series cheaply, but a large one is then sampled.
    """
    if name == "train" or (name == "val" and not whole):
        return data.in_windows(rows, rows)
    windows = data.in_windows(_LONG, _LONG)
    if name != "val":
        return windows
    order = torch.from_numpy(np.random.default_rng(seed).permutation(len(windows)))
    lengths = windows.history.lengths[order]
    return windows.take(order[lengths.cumsum(0) - lengths < _VALIDATED_ROWS].sort().values)
