"""Event times that are only known to a month, a day or a visit.

A hazard in continuous time cannot have all its events at whole steps. One that is recorded at a step happened at some
time since the step before, so training draws that time. The risk up to each whole step is then right.
"""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_njode.core import CENSORED, UNKNOWN, SeriesSet

_TIED = 2  # series for each distinct time, from which on the times are taken to be rounded


def with_events_spread(data: SeriesSet) -> SeriesSet:
    label, ends = data.static["label"], data.static["event_time"]
    starts, known = data.history.columns["times"][data.history.starts], label != UNKNOWN
    happened = known & (label != CENSORED) & (ends > starts)
    step = max(_step_of(ends[happened]), _step_of((ends - starts)[happened]))
    if not step:
        return data
    shares = torch.rand(len(data), generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    spread = ends - shares * (ends - starts).clamp(max=step)
    return replace(data, static=data.static | {"event_time": spread.where(happened, ends)})


def _step_of(times: Tensor) -> float:
    """That of the grid on which they lie, or zero."""
    gaps = times.sort().values.diff()
    gaps = gaps[gaps > 1e-9 * times.abs().max()] if len(gaps) else gaps
    return float(gaps.min()) if 0 < _TIED * len(gaps) < len(times) else 0.0
