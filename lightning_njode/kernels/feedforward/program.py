"""A network as a list of operations on the rows of a workspace.

A row holds one feature of many samples. So every operation is vectorised over the samples, whatever the layers' sizes,
and reads the weights as torch lays them out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from lightning_njode.kernels.activations import CODES

FILL, LINEAR, MULTIPLY, ACTIVATE, EXP = range(5)
OPERATION = np.dtype(
    [
        ("kind", "i8"),
        ("target", "i8"),  # its first row
        ("size", "i8"),  # the target's rows
        ("source", "i8"),
        ("source_size", "i8"),
        ("source_learns", "i8"),  # whether a gradient flows back to it
        ("factor", "i8"),  # the second source of MULTIPLY
        ("factor_size", "i8"),
        ("factor_learns", "i8"),
        ("parameter", "i8"),  # which one holds the weights
        ("weights", "i8"),  # their place among the parameters or, if `fixed`, among the constants
        ("stride", "i8"),  # between the weights of two target rows
        ("fixed", "i8"),
        ("activation", "i8"),
        ("least", "f8"),  # of the argument of EXP, like the next
        ("most", "f8"),
    ]
)


@dataclass(frozen=True)
class Block:
    """Consecutive rows of the workspace."""

    first: int
    size: int
    learns: bool

    def split(self, *sizes: int) -> list["Block"]:
        assert sum(sizes) == self.size
        return [Block(self.first + sum(sizes[:i]), size, self.learns) for i, size in enumerate(sizes)]

    def chunks(self, count: int) -> list["Block"]:
        return self.split(*[self.size // count] * count)

    def detach(self) -> "Block":
        return replace(self, learns=False)


class Program:
    """Each method appends operations. Nothing may be added to rows once they have been read.

    Args:
        parameters: Those of one network, in the order in which `run` is given them.

    Attributes:
        places: Where each parameter begins, if they all lie end to end.
        switch: A row that holds a number of each network's own.
        inputs: The rows that `run` fills.
        outputs: The rows that it returns. They are zero at first.
    """

    def __init__(self, parameters: Sequence[Tensor], inputs: int, outputs: int) -> None:
        self._numbers = {id(parameter): i for i, parameter in enumerate(parameters)}
        self.sizes = [parameter.numel() for parameter in parameters]
        self.places = np.cumsum([0, *self.sizes[:-1]])
        self.parameter_count = sum(self.sizes)
        self._operations: list[dict[str, float]] = []
        self._constants: list[float] = []
        self.height = 0
        self.switch, self.inputs = self._new(1, learns=False), self._new(inputs, learns=False)
        self.outputs = self.zeros(outputs)

    @cached_property
    def operations(self) -> np.ndarray:
        names = OPERATION.names or ()
        return np.array([tuple(own.get(name, 0) for name in names) for own in self._operations], OPERATION)

    @cached_property
    def constants(self) -> np.ndarray:
        return np.array(self._constants, np.float32)

    @property
    def multiply_adds(self) -> int:
        """In the matrix products for one sample."""
        products = self.operations[self.operations["kind"] == LINEAR]
        return int(products["size"] @ products["source_size"])

    def filled(self, values: Tensor | np.ndarray) -> Block:
        """A row for each of `values`, which is a parameter or an array of constants."""
        target = self._new(len(values), learns=isinstance(values, Tensor))
        self._append(FILL, target, None, **self._locate(values))
        return target

    def zeros(self, size: int) -> Block:
        """To add to."""
        return replace(self.filled(np.zeros(size)), learns=True)

    def add_linear(self, target: Block, weights: Tensor | np.ndarray, *sources: Block) -> Block:
        """`target += weights @ sources`, with the sources one below the other."""
        assert weights.shape == (target.size, sum(source.size for source in sources))
        place = self._locate(weights)
        for source in sources:
            self._append(LINEAR, target, source, stride=weights.shape[1], **place)
            place["weights"] += source.size
        return target

    def add_product(self, target: Block, source: Block, factor: Block) -> Block:
        """`target += source * factor`. A `factor` of one row is broadcast."""
        assert source.size == target.size and factor.size in (1, target.size)
        other = {"factor": factor.first, "factor_size": factor.size, "factor_learns": factor.learns}
        self._append(MULTIPLY, target, source, **other)
        return target

    def product(self, source: Block, factor: Block) -> Block:
        target = self.add_product(self.zeros(source.size), source, factor)
        return replace(target, learns=source.learns or factor.learns)

    def activated(self, source: Block, activation: str) -> Block:
        target = self._new(source.size, source.learns)
        self._append(ACTIVATE, target, source, activation=CODES[activation])
        return target

    def exp(self, source: Block, least: float = -math.inf, most: float = math.inf) -> Block:
        """Of `source`, clamped."""
        target = self._new(source.size, source.learns)
        self._append(EXP, target, source, least=least, most=most)
        return target

    def _new(self, size: int, learns: bool) -> Block:
        self.height += size
        return Block(self.height - size, size, learns)

    def _locate(self, weights: Tensor | np.ndarray) -> dict[str, int]:
        if isinstance(weights, Tensor):
            number = self._numbers[id(weights)]
            return {"parameter": number, "weights": int(self.places[number])}
        self._constants += weights.ravel().tolist()
        return {"weights": len(self._constants) - weights.size, "fixed": True}

    def _append(self, kind: int, target: Block, source: Block | None, /, **fields: float) -> None:
        if source is not None:
            fields |= {"source": source.first, "source_size": source.size, "source_learns": source.learns}
        self._operations.append({"kind": kind, "target": target.first, "size": target.size} | fields)
