"""One operation `op` of a program on a block of samples, forward or backward."""

from typing import Any, NamedTuple

from lightning_njode.kernels.activations import exp, note_of, value_and_slope
from lightning_njode.kernels.compiler import compiled
from lightning_njode.kernels.feedforward.program import ACTIVATE, FILL, LINEAR, MULTIPLY
from lightning_njode.kernels.linear import add_dot_products, add_product
from lightning_njode.kernels.simd import (
    LANES,
    Floats,
    Integers,
    floats_at,
    load,
    splat,
    store,
    total,
    where_less,
)


class Block(NamedTuple):
    values: Floats  # the workspace
    errors: Floats  # the gradient of each of its numbers
    origins: Integers  # for each parameter, the address from which an operation's `weights` count
    gradients: Floats  # of the parameters, end to end
    constants: Floats
    width: int  # the samples, in whole vectors
    stride: int  # between two rows


@compiled
def forward(op: Any, block: Block) -> None:
    width, stride = block.width, block.stride
    weights = _weights(op, block)
    target, source = block.values + op.target * stride, block.values + op.source * stride
    if op.kind == LINEAR:
        add_product(target, stride, weights, op.stride, 1, source, stride, op.size, op.source_size, width)
        return
    for row in range(op.size):
        y, x = target + row * stride, source + row * stride
        if op.kind == FILL:
            value = splat(weights[row])
            for i in range(0, width, LANES):
                store(y + i, value)
        elif op.kind == MULTIPLY:
            _add_elementwise(y, x, block.values + _factor_row(op, row) * stride, width)
        elif op.kind == ACTIVATE:
            _activate(y, x, op.activation, width)
        else:
            for i in range(0, width, LANES):
                raised = where_less(load(x + i), op.least, op.least, load(x + i))
                store(y + i, exp(where_less(op.most, raised, op.most, raised)))


@compiled
def backward(op: Any, block: Block) -> None:
    """Adds to the gradients of all that `op` read."""
    width, stride = block.width, block.stride
    if op.kind == LINEAR:
        _linear_backward(op, block)
        return
    for row in range(op.size):
        target, source = (op.target + row) * stride, (op.source + row) * stride
        dy, x, dx = block.errors + target, block.values + source, block.errors + source
        if op.kind == FILL:
            if not op.fixed:
                block.gradients[op.weights + row] += _sum(dy, width)
        elif op.kind == MULTIPLY:
            factor = _factor_row(op, row) * stride
            if op.source_learns:
                _add_elementwise(dx, dy, block.values + factor, width)
            if op.factor_learns:
                _add_elementwise(block.errors + factor, dy, x, width)
        elif op.source_learns and op.kind == ACTIVATE:
            for i in range(0, width, LANES):
                _, slope = value_and_slope(note_of(load(x + i), op.activation), op.activation, 0.0)
                store(dx + i, load(dx + i) + load(dy + i) * slope)
        elif op.source_learns:
            for i in range(0, width, LANES):
                slope = where_less(load(x + i), op.least, 0.0, load(block.values + (target + i)))
                store(dx + i, load(dx + i) + load(dy + i) * where_less(op.most, load(x + i), 0.0, slope))


@compiled
def _linear_backward(op: Any, block: Block) -> None:
    width, stride = block.width, block.stride
    dy, x = block.errors + op.target * stride, block.values + op.source * stride
    if not op.fixed:
        gradients = block.gradients + op.weights
        add_dot_products(gradients, op.stride, dy, x, stride, op.size, op.source_size, width)
    if op.source_learns:
        weights, dx = _weights(op, block), block.errors + op.source * stride
        add_product(dx, stride, weights, 1, op.stride, dy, stride, op.source_size, op.size, width)


@compiled
def _weights(op: Any, block: Block) -> Floats:
    return (block.constants if op.fixed else floats_at(block.origins[op.parameter])) + op.weights


@compiled
def _activate(y: Floats, x: Floats, activation: int, width: int) -> None:
    for i in range(0, width, LANES):
        value, _ = value_and_slope(note_of(load(x + i), activation), activation, 0.0)
        store(y + i, value)


@compiled
def _factor_row(op: Any, row: int) -> int:
    return op.factor + (row if op.factor_size > 1 else 0)


@compiled
def _add_elementwise(y: Floats, a: Floats, b: Floats, width: int) -> None:
    for i in range(0, width, LANES):
        store(y + i, load(y + i) + load(a + i) * load(b + i))


@compiled
def _sum(x: Floats, width: int) -> float:
    sums = splat(0.0)
    for i in range(0, width, LANES):
        sums = sums + load(x + i)
    return total(sums)
