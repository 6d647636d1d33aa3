"""The default model's `mean_loss`, compiled. It finds its gradient in the same pass. `c` holds the constants.

Shapes: M members, N pairs, D channels. A forecast's outputs are its change, two log scales, and the quantiles.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from lightning_njode.kernels.compiler import inlined
from lightning_njode.kernels.scalars import clamp, greater, lesser
from lightning_njode.kernels.threads import Launcher

Array = np.ndarray
_CHANGE, _LOG_SCALES, _QUANTILES = 0, 1, 3  # their places among the outputs


class _Job(NamedTuple):
    constants: Array  # [1] records
    outputs: Array  # [M, D, outputs, N]
    change: Array  # [N, D], that happened
    weights: Array  # [M, N, D]
    shares: Array  # [M], of each weighted value in the loss
    gradients: Array  # like the outputs
    losses: Array  # [M]


def mean_loss(outputs: Tensor, change: Tensor, weights: Tensor, constants: Array) -> Tensor:
    """It is differentiable with respect to the `outputs` alone."""
    return _Loss.apply(outputs, change, weights, constants)


class _Loss(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, outputs: Tensor, change: Tensor, weights: Tensor, constants: Array) -> Tensor:
        said, happened, weighed = (
            np.ascontiguousarray(x.detach().numpy(), np.float32) for x in (outputs, change, weights)
        )
        shares = 1 / (len(said) * np.count_nonzero(weighed, axis=(1, 2)).clip(1))
        job = _Job(constants, said, happened, weighed, shares, np.empty_like(said), np.zeros(len(said)))
        _launch(job, 1)
        ctx.save_for_backward(torch.from_numpy(job.gradients))
        return outputs.new_tensor(job.losses.sum())

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, error: Tensor) -> Any:
        return error * ctx.saved_tensors[0], None, None, None


def _score_all(job: _Job, _: int) -> int:
    c, (members, count, channels) = job.constants[0], job.weights.shape
    for m in range(members):
        share = job.shares[m]
        for d in range(channels):
            outputs, gradients = job.outputs[m, d], job.gradients[m, d]
            for n in range(count):
                job.losses[m] += _score(
                    c, outputs, gradients, n, job.change[n, d], job.weights[m, n, d], share
                )
    return 0


_launch = Launcher(_score_all)


@inlined
def _score(
    c: Any, outputs: Array, gradients: Array, n: int, change: float, weight: float, share: float
) -> float:
    """The pair `n`'s `share` of the loss. It fills in that pair's `gradients`."""
    error, scale = change - outputs[_CHANGE, n], 1.0
    if c.relative:
        log_scale = (outputs[_LOG_SCALES, n] + outputs[_LOG_SCALES + 1, n]) / 2
        scale = lesser(math.exp(log_scale) + c.least_scale, c.most_scale)
    pull = clamp(error / scale, -c.large_error, c.large_error)
    of_mean = pull * (error / scale - pull / 2)  # Huber's loss
    gradients[_CHANGE, n] = -share * weight * pull / scale

    factor, of_spread = share * math.sqrt(weight) / scale, 0.0
    for side in range(2):
        log_scale, outward = outputs[_LOG_SCALES + side, n], error if side else -error
        slope = c.scales_to_tail * math.exp(lesser(log_scale, c.largest_log_scale))
        end = slope * (1 + greater(log_scale - c.largest_log_scale, 0.0))
        of_spread += c.tail * end + greater(outward - end, 0.0)
        gradients[_LOG_SCALES + side, n] = factor * slope * (c.tail - (outward > end))
    for i in range(len(c.levels)):
        miss = error - outputs[_QUANTILES + i, n]
        slope = c.pulls[i] * (c.levels[i] - (miss < 0))
        of_spread += slope * miss
        gradients[_QUANTILES + i, n] = -factor * slope
    return share * weight * of_mean + factor * of_spread
