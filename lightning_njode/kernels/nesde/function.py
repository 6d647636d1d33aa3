"""The kernel as torch functions."""

from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from lightning_njode.kernels.allocation import aligned
from lightning_njode.kernels.nesde.layout import BLOCKS, Layout, PackedTimeline, System
from lightning_njode.kernels.nesde.sweep import DIFFERENTIATE, FORECAST, SCORE, Job, launch
from lightning_njode.kernels.simd import DOUBLE_LANES


def summed_nll(system: System, rows: PackedTimeline) -> Tensor:
    """The negative log likelihood of the scored values, with each series starting from its prior."""
    differentiate = torch.is_grad_enabled() and any(part.requires_grad for part in system)
    return _SummedNLL.apply(rows, DIFFERENTIATE if differentiate else SCORE, *system)


def forecasts(system: System, rows: PackedTimeline, mean: Tensor, covariance: Tensor) -> tuple[Tensor, ...]:
    """Each row's means and variances [N, D], and the moments after each series' last event. No gradients."""
    job, size = _job(system, rows, FORECAST), mean.shape[-1]
    ends = torch.from_numpy(job.ends).unflatten(1, (-1, job.layout.width))[..., :size]
    ends[:, :size], ends[:, -1] = covariance, mean
    launch(job, len(job.scratch))
    return torch.from_numpy(job.means), torch.from_numpy(job.variances), ends[:, -1], ends[:, :size]


class _SummedNLL(torch.autograd.Function):
    """The result is one number, so the forward pass can find its gradient and keep no tape."""

    @staticmethod
    def forward(ctx: Any, rows: PackedTimeline, task: int, *parts: Tensor) -> Tensor:
        job = _job(System(*parts), rows, task)
        launch(job, len(job.scratch))
        gradients = job.gradients.sum(0, keepdims=True) if len(job.parameters) == 1 else job.gradients
        ctx.saved = gradients, job.layout, [part.shape for part in parts]
        return torch.from_numpy(job.nll).sum()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, error: Tensor) -> Any:
        gradients, layout, shapes = ctx.saved
        views = _views(gradients * error.item(), layout, shapes)
        wanted = ctx.needs_input_grad[2:]  # autograd sums over the regimes that share a part
        return None, None, *(torch.from_numpy(v) if w else None for v, w in zip(views, wanted, strict=True))


def _job(system: System, rows: PackedTimeline, task: int) -> Job:
    layout = _layout(system)
    parameters = _zeros(max(part.shape[0] for part in system), layout.length)
    for view, part in zip(_views(parameters, layout, [part.shape for part in system]), system, strict=True):
        view[:] = part.detach().numpy()
    series, count = len(rows.first_row) - 1, len(rows.event)
    threads = min(torch.get_num_threads(), series)
    bounds = np.searchsorted(rows.first_row, np.arange(threads + 1) * count / threads)
    bounds[-1] = series
    recording, forecasting = task == DIFFERENTIATE, task == FORECAST
    slots = 1 + int(np.diff(rows.first_row + rows.first_event).max()) if recording else 2
    return Job(
        layout,
        rows,
        task,
        bounds,
        parameters,
        gradients=_zeros(recording * (threads if len(parameters) == 1 else len(parameters)), layout.length),
        scratch=_zeros(threads, BLOCKS, 2 * layout.moments),
        chosen=np.zeros((threads, layout.channels + 16), np.int64),  # the spare ones keep the threads apart
        tape=_zeros(threads, slots * layout.slot),
        nll=np.zeros(series),
        ends=_zeros(forecasting * series, layout.moments),
        means=np.empty((forecasting * count, layout.channels)),
        variances=np.empty((forecasting * count, layout.channels)),
    )


def _layout(system: System) -> Layout:
    _, channels, size = system.readout.shape
    width, even = -(-size // DOUBLE_LANES) * DOUBLE_LANES, size + size % 2
    heights = System(*(part.shape[1] for part in system))._replace(source=even, prior_covariance=even)
    *starts, length = accumulate((height * width for height in heights), initial=0)
    counts = (system.frequencies.shape[2], channels, system.push.shape[1], system.kick.shape[1])
    return Layout(
        System(*starts), size, *counts, length, width, even * width, (even + 1) * width, (even + 4) * width
    )


def _views(flat: np.ndarray, layout: Layout, shapes: list[torch.Size]) -> list[np.ndarray]:
    """Each part of a `System` within `flat` [U, length]."""
    table, starts = flat.reshape(len(flat), -1, layout.width), (at // layout.width for at in layout.at)
    return [table[:, at : at + rows, :columns] for at, (_, rows, columns) in zip(starts, shapes, strict=True)]


def _zeros(*shape: int) -> np.ndarray:
    return aligned(*shape, dtype=np.float64)
