"""Runs a program for each network and each block of samples, on several threads.

Shapes: M networks, N samples.
"""

from typing import Annotated, NamedTuple

import numpy as np

from lightning_njode.kernels.compiler import compiled
from lightning_njode.kernels.declared import Floats1D, Floats2D, Floats3D, Longs1D, Longs2D
from lightning_njode.kernels.feedforward.operations import Block, backward, forward
from lightning_njode.kernels.feedforward.program import OPERATION
from lightning_njode.kernels.linear import assign, clear, padded
from lightning_njode.kernels.simd import LANES, Floats, Integers, address
from lightning_njode.kernels.threads import Launcher

NOISE_VALUES = 2**13  # which stay in the nearest cache, and reach 3.8 standard deviations


class Job(NamedTuple):
    """The workspace begins with the switch, the inputs and the outputs."""

    operations: Annotated[np.ndarray, OPERATION, 1]
    constants: Floats1D
    origins: Longs2D  # [M, tensors], as in `Block`
    switches: Floats1D  # [M]
    own: Floats3D  # [M, some, K], the first inputs
    places: Longs1D  # [N], of each sample among the K
    inputs: Floats2D  # [inputs, N], the others
    noise: Floats1D  # [NOISE_VALUES], equally likely
    outputs: Floats3D  # [M, outputs, N] or, backward, their gradients
    values: Floats3D  # [workspaces, rows, stride]: one for each thread or, if `recording`, each task
    errors: Floats3D  # [threads, rows, stride]
    gradients: Floats2D  # [M, parameters]
    bounds: Longs1D  # [threads + 1], of the tasks. A task is a block of one network
    noisy: int  # how many of the first inputs get noise
    seed: int
    width: int  # of a block
    recording: bool
    reverse: bool


def _run_tasks(job: Job, thread: int) -> int:
    samples = job.inputs.shape[1]
    blocks = -(-samples // job.width)
    for task in range(job.bounds[thread], job.bounds[thread + 1]):
        network, first = task // blocks, task % blocks * job.width
        if not job.recording:  # so that a block's inputs stay in the cache for all networks
            network, first = task % len(job.switches), task // len(job.switches) * job.width
        count = min(job.width, samples - first)
        block = Block(
            address(job.values[task if job.recording else thread]),
            address(job.errors[thread]),
            address(job.origins[network]),
            address(job.gradients[network]),
            address(job.constants),
            padded(count),
            job.values.shape[2],
        )
        if job.reverse:
            _backward(job, block, network, first, count)
        else:
            _forward(job, block, network, first, count)
    return 0


launch = Launcher(_run_tasks, Job)


@compiled
def _forward(job: Job, block: Block, network: int, first: int, count: int) -> None:
    for i in range(block.width):
        block.values[i] = job.switches[network]
    unshared = job.own.shape[1]
    for i in range(unshared + len(job.inputs)):
        row = block.values + (1 + i) * block.stride
        clear(row + (count & -LANES), count % LANES)
        if i < unshared:
            _gather(row, address(job.own[network, i]), address(job.places) + first, count)
        else:
            assign(row, address(job.inputs) + ((i - unshared) * len(job.places) + first), count)
        if i < job.noisy:
            _add_noise(row, count, job, (network * job.noisy + i) * len(job.places) + first)
    for i in range(len(job.operations)):
        forward(job.operations[i], block)
    for i in range(job.outputs.shape[1]):
        assign(address(job.outputs[network, i]) + first, _output(job, block.values, i), count)


@compiled
def _gather(row: Floats, source: Floats, places: Integers, count: int) -> None:
    for i in range(count):
        row[i] = source[places[i]]


@compiled
def _add_noise(row: Floats, count: int, job: Job, place: int) -> None:
    """SplitMix64 of the seed and the `place` in the batch picks four values at a time."""
    noise = address(job.noise)
    for sample in range(0, count, 4):
        bits = np.uint64(job.seed + place + sample) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
        for i in range(4):
            row[sample + i] += noise[bits >> np.uint64(16 * i) & np.uint64(NOISE_VALUES - 1)]


@compiled
def _backward(job: Job, block: Block, network: int, first: int, count: int) -> None:
    """The samples that fill up the last vector have no error, and so add nothing."""
    clear(block.errors, job.errors[0].size)
    for i in range(job.outputs.shape[1]):
        assign(_output(job, block.errors, i), address(job.outputs[network, i]) + first, count)
    for i in range(len(job.operations) - 1, -1, -1):
        backward(job.operations[i], block)


@compiled
def _output(job: Job, workspace: Floats, i: int) -> Floats:
    return workspace + (1 + job.own.shape[1] + len(job.inputs) + i) * job.values.shape[2]
