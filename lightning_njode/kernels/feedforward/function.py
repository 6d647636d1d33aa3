"""The kernel as a torch autograd function.

Shapes: M networks, N samples.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor
from torch.autograd.function import once_differentiable

from lightning_njode.kernels.allocation import borrow
from lightning_njode.kernels.constants import CACHE_LINE
from lightning_njode.kernels.feedforward.launch import NOISE_VALUES, Job, launch
from lightning_njode.kernels.feedforward.program import Program

# Samples in a block. A narrow one stays in the cache, and a wide one has fewer sums across lanes in its gradients.
_WIDTH, _RECORDED_WIDTH = 64, 128
_WORK_FOR_A_THREAD = 500  # samples of one network
_FLOAT_BYTES = 4
_NO_WORKSPACES = np.empty((0, 0, 0), np.float32)


class Inputs(NamedTuple):
    """The arrays are contiguous, and in float32 but for the places."""

    switches: np.ndarray  # [M]
    own: np.ndarray  # [M, some, K], each network's first inputs
    places: np.ndarray  # [N], of each sample among the K
    shared: np.ndarray  # [inputs, N], the others
    noisy: int  # how many of the first inputs get normal noise, seeded by torch's generator
    noise: float  # its standard deviation


def run(program: Program, parameters: Sequence[Tensor], inputs: Inputs) -> Tensor:
    """The outputs [M, outputs, N], which are differentiable with respect to the `parameters` alone.

    Those are of one network after another, or one tensor that holds them all, in float32 on the CPU.
    """
    if not all(map(Tensor.is_contiguous, parameters)):
        parameters = [own.contiguous() for own in parameters]
    if torch.is_grad_enabled() and any(parameter.requires_grad for parameter in parameters):
        return _Networks.apply(program, inputs, *parameters)
    return torch.from_numpy(_forward(program, parameters, inputs, recording=False).outputs)


class _Networks(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, program: Program, inputs: Inputs, *parameters: Tensor) -> Tensor:
        job = _forward(program, parameters, inputs, recording=True)
        # Saved as a tensor, so that autograd frees it after the backward pass.
        ctx.save_for_backward(torch.from_numpy(job.values), *parameters)
        ctx.job, ctx.program = job._replace(values=_NO_WORKSPACES), program
        return torch.from_numpy(job.outputs)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, errors: Tensor) -> Any:
        job, (workspaces, *parameters) = ctx.job, ctx.saved_tensors
        parameters = [own.contiguous() for own in parameters]  # a hook on saved tensors may have moved them
        networks, values = len(job.switches), workspaces.numpy()
        threads = min(len(job.bounds) - 1, networks)
        job = job._replace(
            outputs=errors.contiguous().numpy(),
            origins=_origins(ctx.program, parameters, networks),
            values=values,
            errors=_workspaces(threads, *values.shape[1:]),
            gradients=np.zeros((networks, ctx.program.parameter_count), np.float32),
            bounds=_bounds(networks, threads) * (len(values) // networks),  # no two threads share a network
            reverse=True,
        )
        launch(job, threads)
        flat, gradients = job.gradients.ravel(), []
        for shape in (own.shape for own in parameters):
            gradients.append(torch.from_numpy(flat[: shape.numel()].reshape(shape)))
            flat = flat[shape.numel() :]
        return None, None, *gradients


def _forward(program: Program, parameters: Sequence[Tensor], inputs: Inputs, recording: bool) -> Job:
    networks, samples = len(inputs.switches), len(inputs.places)
    width = _RECORDED_WIDTH if recording else _WIDTH
    tasks = networks * math.ceil(samples / width)
    threads = max(min(torch.get_num_threads(), networks * samples // _WORK_FOR_A_THREAD), 1)
    job = Job(
        operations=program.operations,
        constants=program.constants,
        origins=_origins(program, parameters, networks),
        switches=inputs.switches,
        inputs=inputs.shared,
        own=inputs.own,
        places=inputs.places,
        noise=_normal_quantiles(inputs.noise),
        outputs=np.empty((networks, program.outputs.size, samples), np.float32),
        # Without a cache line between them, the rows would compete for the same sets of the cache.
        values=_workspaces(tasks if recording else threads, program.height, width + CACHE_LINE),
        errors=np.empty((threads, 0, 0), np.float32),
        gradients=np.empty((networks, 0), np.float32),
        bounds=_bounds(tasks, threads),
        noisy=inputs.noisy,
        seed=int(torch.randint(2**62, (), device="cpu")) if inputs.noisy else 0,
        width=width,
        recording=recording,
        reverse=False,
    )
    launch(job, threads)
    return job


def _origins(program: Program, parameters: Sequence[Tensor], networks: int) -> np.ndarray:
    """The kernel reads the weights where they lie, since a copy would cost more than a small forecast's products."""
    sizes, addresses = list(map(Tensor.numel, parameters)), np.array(list(map(Tensor.data_ptr, parameters)))
    if sizes == [networks * program.parameter_count]:
        firsts = addresses + _FLOAT_BYTES * program.parameter_count * np.arange(networks)
        return firsts[:, None].repeat(len(program.sizes), 1)
    if sizes != program.sizes * networks:
        raise ValueError("The networks' parameters differ in size from those that the program was made for.")
    return addresses.reshape(networks, -1) - _FLOAT_BYTES * program.places


@lru_cache(maxsize=4)
def _normal_quantiles(std: float) -> np.ndarray:
    return (std * ndtri((np.arange(NOISE_VALUES) + 0.5) / NOISE_VALUES)).astype(np.float32)


def _bounds(count: int, threads: int) -> np.ndarray:
    return np.arange(threads + 1) * count // threads


def _workspaces(*shape: int) -> np.ndarray:
    return borrow(math.prod(shape)).reshape(shape)
