"""What follows a landmark: the series' one outcome or, where events recur, its next."""

import torch
from torch import Tensor

from lightning_njode.core import CENSORED, UNKNOWN, Batch, Outcome


def next_outcomes(outcome: Outcome, batch: Batch, times: Tensor) -> tuple[Tensor, Tensor]:
    """For landmarks at `times` [B, Q]: the label, and when that event came or follow-up ended, which classes lack."""
    label = (
        times.new_full(times.shape, UNKNOWN, dtype=torch.long)
        if batch.label is None
        else batch.label[:, None]
    )
    ends = times if batch.event_time is None else batch.event_time[:, None]
    if not outcome.recurring:
        return label.expand_as(times), ends.expand_as(times)
    assert batch.dose is not None
    marks, kinds = (batch.dose[..., -len(outcome.names) :] > 0).max(-1)
    passed = torch.nn.functional.pad(marks.cumsum(1), (1, 0))
    earlier = passed.gather(1, torch.searchsorted(batch.times.contiguous(), times.contiguous(), right=True))
    comes = earlier < passed[:, -1:]
    rows = (torch.searchsorted(passed, earlier + 1) - 1).clamp(max=marks.shape[1] - 1)
    label = (kinds.gather(1, rows) + 1).where(comes, label.clamp(max=CENSORED))
    return label, batch.times.gather(1, rows).where(comes, ends)
