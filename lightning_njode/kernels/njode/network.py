"""An `MLP` on up to GROUP inputs at once, forward and backward.

The forward pass fills a record for each input: the input itself, then each hidden unit's note. The
backward pass queues each layer's input and error until GROUP of them make one product for the
weights' gradient.
"""

from typing import NamedTuple

from lightning_njode.kernels.activations import note_of, tanh, value_and_slope
from lightning_njode.kernels.compiler import compiled, inlined
from lightning_njode.kernels.linear import add_product, add_scaled, assign, clear, padded
from lightning_njode.kernels.simd import LANES, Floats, load, prefetch, store, store_first

GROUP = 32


class Net(NamedTuple):
    """An MLP's sizes and its offsets, in floats, into the kernel's buffers.

    A layer takes (1 + padded inputs) x padded outputs floats: its bias, then its matrix. It lies at the
    same place in the gradient, and its transpose lies as far into the second half of the weights.
    """

    inputs: int
    width: int  # of the first layer's result, which is the output if there is no hidden layer
    depth: int
    outputs: int
    squashed: int  # leading inputs that pass through tanh
    activation: int
    dropout: float
    weights: int  # offset of the first layer
    transposed: int  # from a layer to its transpose
    record: int  # floats in a record
    queue: int  # offset of the queue, which starts with its length
    entry: int  # floats in an entry of the queue: inputs as in a record, then each layer's error


class Buffers(NamedTuple):
    """One thread's memory. The last three hold a row of `slot` floats for each input."""

    weights: Floats
    gradient: Floats
    queues: Floats
    seed: int
    slot: int
    drives: Floats  # what is added to the first layer, or its gradient
    outputs: Floats  # the network's results, or their gradient
    spare: Floats  # activations, or the gradient of the inputs


@inlined
def _sizes(net: Net, layer: int) -> tuple[int, int]:
    return net.width if layer else net.inputs, net.outputs if layer == net.depth else net.width


@compiled
def forward(net: Net, b: Buffers, records: Floats, count: int, counter: int) -> None:
    """From the inputs in `records` and `b.drives` to `b.outputs`. `counter` picks the dropout masks."""
    for n in range(count):
        for i in range(0, net.squashed, LANES):
            unit = records + (n * net.record + i)
            store_first(unit, net.squashed - i, tanh(load(unit)))
    x, x_row, at, w = records, net.record, padded(net.inputs), b.weights + net.weights
    for layer in range(net.depth + 1):
        inputs, outputs = _sizes(net, layer)
        columns = padded(outputs)
        z, z_row = (b.outputs, b.slot) if layer == net.depth else (records + at, net.record)
        for n in range(count):
            for i in range(0, columns, LANES):
                store(
                    z + (n * z_row + i),
                    load(w + i) if layer else load(w + i) + load(b.drives + (n * b.slot + i)),
                )
        add_product(z, z_row, x, x_row, 1, w + columns, columns, count, inputs, columns)
        for n in range(count if layer < net.depth else 0):
            for i in range(0, columns, LANES):
                unit = n * net.record + at + i
                prefetch(records + (unit + count * net.record))
                note = note_of(load(records + unit), net.activation, net.dropout, b.seed, counter + unit)
                store(records + unit, note)
                store(b.spare + (n * b.slot + i), value_and_slope(note, net.activation, net.dropout)[0])
        x, x_row, at, w = b.spare, b.slot, at + columns, w + (1 + padded(inputs)) * columns


@compiled
def backward(net: Net, b: Buffers, records: Floats, count: int) -> None:
    """From the gradient of `b.outputs` to those of the inputs, in `b.spare`, and of `b.drives`."""
    queue, width, start = b.queues + net.queue, padded(net.width), padded(net.inputs)
    entries = queue + (LANES + int(queue[0]) * net.entry)
    w = b.weights + (net.weights + net.transposed)
    for layer in range(net.depth):
        w = w + (1 + padded(_sizes(net, layer)[0])) * width
    delta = entries + (net.record + net.depth * width)
    for n in range(count):
        assign(delta + n * net.entry, b.outputs + n * b.slot, net.outputs)
    for layer in range(net.depth, -1, -1):
        inputs, outputs = _sizes(net, layer)
        for n in range(count):
            clear(b.spare + n * b.slot, inputs)
        add_product(b.spare, b.slot, delta, net.entry, 1, w, padded(inputs), count, outputs, padded(inputs))
        if not layer:
            break
        at, delta = start + (layer - 1) * width, delta + -width
        for n in range(count):
            for i in range(0, width, LANES):
                note = records + (n * net.record + at + i)
                prefetch(
                    note + -GROUP * net.record
                )  # processors do not foresee a tape that is read backwards
                value, slope = value_and_slope(load(note), net.activation, net.dropout)
                store(entries + (n * net.entry + at + i), value)
                store(delta + (n * net.entry + i), slope * load(b.spare + (n * b.slot + i)))
        w = w + -(1 + padded(_sizes(net, layer - 1)[0])) * width
    for n in range(count):
        record, error = records + n * net.record, b.spare + n * b.slot
        prefetch(record + -GROUP * net.record)
        assign(entries + n * net.entry, record, net.inputs)
        assign(b.drives + n * b.slot, delta + n * net.entry, net.width)
        for i in range(0, net.squashed, LANES):
            store_first(
                error + i, net.squashed - i, load(error + i) * (1.0 - load(record + i) * load(record + i))
            )
    queue[0] += count
    if queue[0] >= GROUP:
        flush(net, b)


@compiled
def flush(net: Net, b: Buffers) -> None:
    """Add the queued evaluations to the gradient."""
    queue, gradient = b.queues + net.queue, b.gradient + net.weights
    count, x, delta = int(queue[0]), queue + LANES, queue + (LANES + net.record)
    for layer in range(net.depth + 1):
        inputs, outputs = _sizes(net, layer)
        columns = padded(outputs)
        for n in range(count):
            add_scaled(gradient, delta + n * net.entry, 1.0, columns)
        add_product(gradient + columns, columns, x, 1, net.entry, delta, net.entry, inputs, count, columns)
        x, delta, gradient = x + padded(inputs), delta + columns, gradient + (1 + padded(inputs)) * columns
    queue[0] = 0.0
