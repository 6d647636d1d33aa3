"""An `MLP` on up to GROUP inputs at once, forward and backward.

The forward pass fills a record for each input: the input itself, then each hidden unit's note. The
backward pass queues each layer's input and error until enough of them make one product for the
weights' gradient.
"""

from typing import NamedTuple

from lightning_njode.kernels.activations import dropped_out, tanh, value_and_slope
from lightning_njode.kernels.compiler import compiled, inlined
from lightning_njode.kernels.constants import CACHE_LINE
from lightning_njode.kernels.linear import add_product, add_scaled, assign_padded, padded, product
from lightning_njode.kernels.simd import (
    LANES,
    Floats,
    load,
    next_bits,
    prefetch,
    random_bits,
    splat,
    store,
    where_first,
)

GROUP = 56  # a bit for each fits an integer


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
    zeros: Floats  # one row
    drives: Floats  # what the first layer's sums start from
    outputs: Floats  # the network's results, or their gradient
    spare: Floats  # activations, or the gradient of the inputs


@inlined
def _sizes(net: Net, layer: int) -> tuple[int, int]:
    return net.width if layer else net.inputs, net.outputs if layer == net.depth else net.width


@inlined
def set_drive(net: Net, b: Buffers, target: Floats, drive: Floats) -> None:
    """With the first layer's bias."""
    assign_padded(target, drive, net.width)
    add_scaled(target, b.weights + net.weights, 1.0, padded(net.width))


@compiled
def forward(net: Net, b: Buffers, records: Floats, count: int, counter: int, driven: bool) -> None:
    """From the inputs in `records` to `b.outputs`. `counter` picks the dropout masks.

    If it is `driven`, `b.drives` take the place of the first layer's bias.
    """
    for n in range(count):
        for i in range(0, net.squashed, LANES):
            unit = records + (n * net.record + i)
            # Without the sum, LLVM would make a masked store of this.
            store(unit, where_first(net.squashed - i, tanh(load(unit)), load(unit) + 0.0))
    x, x_row, at, w = records, net.record, padded(net.inputs), b.weights + net.weights
    for layer in range(net.depth + 1):
        inputs, outputs = _sizes(net, layer)
        columns = padded(outputs)
        z, z_row = (b.outputs, b.slot) if layer == net.depth else (records + at, net.record)
        start, start_row = (b.drives, b.slot) if driven and not layer else (w, 0)
        product(z, z_row, start, start_row, x, x_row, 1, w + columns, columns, count, inputs, columns)
        if layer < net.depth:
            if net.activation == 0 and net.dropout:  # the published networks get loops without branches
                _activate(net, b, records + at, count, counter + at, 0)
            else:
                _activate(net, b, records + at, count, counter + at, net.activation)
        x, x_row, at, w = b.spare, b.slot, at + columns, w + (1 + padded(inputs)) * columns


@inlined
def _activate(net: Net, b: Buffers, units: Floats, count: int, counter: int, activation: int) -> None:
    """Turns a layer's sums into notes, and puts their values in `b.spare`."""
    for n in range(count if activation == 0 else 0):  # apart, so that the processor can overlap many units
        for i in range(n * net.record, n * net.record + net.width, LANES):
            store(units + i, tanh(load(units + i)))
    bits, others = random_bits(b.seed, 2 * counter), random_bits(b.seed, 2 * counter + LANES)
    for n in range(count):
        for i in range(0, net.width, LANES):
            unit = units + (n * net.record + i)
            prefetch(unit + GROUP * net.record)
            note = load(unit)
            if net.dropout:
                # Two generators in turn, so that neither is waited for.
                bits, others = others, next_bits(bits)
                note = dropped_out(note, net.dropout, bits)
                store(unit, note)
            store(b.spare + (n * b.slot + i), value_and_slope(note, activation, net.dropout)[0])


@compiled
def backward(net: Net, b: Buffers, records: Floats, count: int) -> Floats:
    """From the gradient of `b.outputs` to that of the inputs, in `b.spare`.

    Returns that of the drives, which lie `net.entry` apart and last until the next call.
    """
    queue, width, start = b.queues + net.queue, padded(net.width), padded(net.inputs)
    entries = queue + (CACHE_LINE + int(queue[0]) * net.entry)
    w = b.weights + (net.weights + net.transposed)
    for layer in range(net.depth):
        w = w + (1 + padded(_sizes(net, layer)[0])) * width
    delta = entries + (net.record + net.depth * width)
    for n in range(count):
        assign_padded(delta + n * net.entry, b.outputs + n * b.slot, net.outputs)
    for layer in range(net.depth, -1, -1):
        inputs, outputs = _sizes(net, layer)
        columns = padded(inputs)
        product(b.spare, b.slot, b.zeros, 0, delta, net.entry, 1, w, columns, count, outputs, columns)
        if not layer:
            break
        at, delta = start + (layer - 1) * width, delta + -width
        if net.activation == 0 and net.dropout:  # as in `forward`
            _pass_back(net, b, records + at, entries + at, delta, count, 0)
        else:
            _pass_back(net, b, records + at, entries + at, delta, count, net.activation)
        w = w + -(1 + padded(_sizes(net, layer - 1)[0])) * width
    for n in range(count):
        record, error = records + n * net.record, b.spare + n * b.slot
        prefetch(record + -GROUP * net.record)
        assign_padded(entries + n * net.entry, record, start)
        for i in range(0, net.squashed, LANES):
            slope = where_first(net.squashed - i, 1.0 - load(record + i) * load(record + i), splat(1.0))
            store(error + i, load(error + i) * slope)
    queue[0] += count
    if queue[0] >= GROUP // 2:
        flush(net, b)
    return delta


@inlined
def _pass_back(
    net: Net, b: Buffers, notes: Floats, values: Floats, delta: Floats, count: int, activation: int
) -> None:
    """Queues a layer's values, and its errors, which follow from the values' gradient in `b.spare`."""
    for n in range(count):
        for i in range(0, net.width, LANES):
            note = notes + (n * net.record + i)
            prefetch(note + -GROUP * net.record)  # processors do not foresee a tape that is read backwards
            value, slope = value_and_slope(load(note), activation, net.dropout)
            store(values + (n * net.entry + i), value)
            store(delta + (n * net.entry + i), slope * load(b.spare + (n * b.slot + i)))


@compiled
def flush(net: Net, b: Buffers) -> None:
    """Add the queued evaluations to the gradient."""
    queue, gradient = b.queues + net.queue, b.gradient + net.weights
    count, x, delta = int(queue[0]), queue + CACHE_LINE, queue + (CACHE_LINE + net.record)
    for layer in range(net.depth + 1):
        inputs, outputs = _sizes(net, layer)
        columns = padded(outputs)
        for i in range(0, columns, LANES):
            sums = load(gradient + i)
            for n in range(count):
                sums = sums + load(delta + (n * net.entry + i))
            store(gradient + i, sums)
        add_product(gradient + columns, columns, x, 1, net.entry, delta, net.entry, inputs, count, columns)
        x, delta, gradient = x + padded(inputs), delta + columns, gradient + (1 + padded(inputs)) * columns
    queue[0] = 0.0
