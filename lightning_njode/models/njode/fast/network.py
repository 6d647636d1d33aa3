"""One evaluation of an `MLP`, forward and backward.

The forward pass writes a record: the input, then each hidden layer before its activation. The
backward pass recomputes activations and dropout from it, which is cheaper than storing them, and
queues each layer's input and error until BLOCK of them make one product for the weights' gradient.
"""

from typing import Any, NamedTuple

import numpy as np

from lightning_njode.models.njode.fast import linear
from lightning_njode.models.njode.fast.linear import add_product, padded
from lightning_njode.models.njode.fast.simd import (
    LANES,
    Floats,
    Vector,
    compiled,
    expm1,
    lane_numbers,
    load,
    splat,
    store,
    tanh,
    uniform,
    where_less,
)

ACTIVATION_CODES = {"tanh": 0, "silu": 1, "relu": 2}
BLOCK = 48
ONE = np.float32(1)


class Net(NamedTuple):
    """An MLP's sizes and its offsets, in floats, into the kernel's buffers.

    Each layer has a bias and its matrix in the weights, its transpose as far again into their second
    half, and a gradient of the same extent: (1 + padded inputs) x padded outputs.
    """

    inputs: int
    width: int
    depth: int
    outputs: int
    squashed: int  # leading inputs that pass through tanh
    activation: int
    dropout: float
    weights: int  # offset of the first layer
    transposed: int  # from a layer to its transpose
    record: int  # floats in a record
    queue: int  # offset of the queue, which starts with its length
    entry: int  # floats in an entry of the queue


@compiled
def layer_sizes(net: Net, layer: int) -> tuple[int, int]:
    return net.width if layer else net.inputs, net.outputs if layer == net.depth else net.width


@compiled
def _activate(net: Net, z: Vector, seed: int, counter: int) -> tuple[Vector, Vector]:
    """The activation after dropout, and its derivative."""
    if net.activation == 0:
        value = tanh(z)
        slope = 1.0 - value * value
    elif net.activation == 1:
        sigmoid = 1.0 / (expm1(0.0 - z) + 2.0)
        value = z * sigmoid
        slope = sigmoid + value * (1.0 - sigmoid)
    else:
        value, slope = where_less(z, 0.0, 0.0, z), where_less(0.0, z, 1.0, 0.0)
    if net.dropout:
        keep = where_less(uniform(seed, counter), net.dropout, 0.0, 1 / (1 - net.dropout))
        return value * keep, slope * keep
    return value, slope


@compiled
def forward(
    net: Net,
    weights: Floats,
    record: Floats,
    drive: Floats,
    out: Floats,
    spare: Floats,
    seed: int,
    counter: int,
) -> None:
    """Evaluate the input at the start of `record` into `out`. `counter` identifies the dropout masks."""
    for i in range(0, net.squashed, LANES):
        raw = load(record + i)
        store(record + i, where_less(lane_numbers(), net.squashed - i, tanh(raw), raw))
    x, at, w = record, padded(net.inputs), weights + net.weights
    for layer in range(net.depth + 1):
        rows, size = layer_sizes(net, layer)
        columns = padded(size)
        z = out if layer == net.depth else record + at
        for i in range(0, columns, LANES):
            store(z + i, load(w + i) if layer else load(w + i) + load(drive + i))
        add_product(z, x, rows, w + columns, columns)
        if layer < net.depth:
            for i in range(0, columns, LANES):
                store(spare + i, _activate(net, load(z + i), seed, counter + at + i)[0])
        x, at, w = spare, at + columns, w + (1 + padded(rows)) * columns


@compiled
def backward(
    net: Net, buffers: Any, record: Floats, error: Floats, drive_error: Floats, counter: int
) -> Floats:
    """Propagate `error` to the input and add it to `drive_error`. The result lasts until the next call."""
    queue, back = buffers.queues + net.queue, buffers.spare
    entry = queue + (LANES + int(queue[0]) * net.entry)  # inputs as in a record, then the layers' errors
    width, start = padded(net.width), padded(net.inputs)
    w = buffers.weights + (net.weights + net.transposed)
    for layer in range(net.depth):
        w = w + (1 + padded(layer_sizes(net, layer)[0])) * width
    linear.assign(entry, record, net.inputs)
    delta = entry + (net.record + net.depth * width)
    linear.assign(delta, error, net.outputs)
    for layer in range(net.depth, -1, -1):
        size, rows = layer_sizes(net, layer)
        for i in range(0, size, LANES):
            store(back + i, splat(0.0))
        add_product(back, delta, rows, w, padded(size))
        if layer:
            at, delta = start + (layer - 1) * width, delta + -width
            for i in range(0, width, LANES):
                value, slope = _activate(net, load(record + (at + i)), buffers.seed, counter + at + i)
                store(entry + (at + i), value)
                store(delta + i, slope * load(back + i))
            w = w + -(1 + padded(layer_sizes(net, layer - 1)[0])) * width
    linear.add_scaled(drive_error, delta, ONE, layer_sizes(net, 0)[1])
    for i in range(net.squashed):
        back[i] *= ONE - record[i] * record[i]
    queue[0] += ONE
    if queue[0] == BLOCK:
        flush(net, buffers)
    return back


@compiled
def flush(net: Net, buffers: Any) -> None:
    """Add the queued evaluations to the gradient."""
    queue, gradient = buffers.queues + net.queue, buffers.gradient + net.weights
    count, x, delta = int(queue[0]), queue + LANES, queue + (LANES + net.record)
    for layer in range(net.depth + 1):
        rows, size = layer_sizes(net, layer)
        columns = padded(size)
        for entry in range(count):
            for i in range(0, columns, LANES):
                store(gradient + i, load(gradient + i) + load(delta + (entry * net.entry + i)))
        linear.add_outer_products(gradient + columns, x, rows, delta, columns, count, net.entry)
        x, delta, gradient = x + padded(rows), delta + columns, gradient + (1 + padded(rows)) * columns
    queue[0] = 0.0
