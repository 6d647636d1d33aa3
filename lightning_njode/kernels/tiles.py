"""A tile of a matrix product, with all its sums held in registers.

It is written in LLVM's own language, which lets the number of sums follow the processor.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lightning_njode.kernels.simd import LANES, REGISTERS, broadcast

# The sums, a row of `w` and a number of `x` have to fit the registers.
WIDEST = 4 if REGISTERS == 32 else 3  # vectors
ROWS, NARROW_ROWS = 4, 6  # of a tile that is so wide, and of one with one or two vectors
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_POINTER, _INDEX = types.CPointer(types.float32), types.int64


def tile_of(height: int, vectors: int) -> Any:
    """`product` for up to `height` rows, and for columns that fill so many `vectors`."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> None:
        y, y_row, start, start_row, x, x_row, x_step, w, w_step, rows, depth = arguments

        def advanced(pointer: Any, count: Any, stride: Any) -> Any:
            return builder.gep(pointer, [builder.mul(count, stride)])

        def vectors_at(pointer: Any) -> list[Any]:
            places = (builder.gep(pointer, [rows.type(i * LANES)]) for i in range(vectors))
            return [builder.bitcast(place, _VECTOR.as_pointer()) for place in places]

        # With fewer rows the last one is computed repeatedly, to the same result.
        last = builder.sub(rows, rows.type(1))
        own = [
            builder.select(builder.icmp_signed("<", i, last), i, last) for i in map(rows.type, range(height))
        ]
        factors = [advanced(x, i, x_row) for i in own]
        starts = [vectors_at(advanced(start, i, start_row)) for i in own]
        sums = [
            [cgutils.alloca_once_value(builder, builder.load(at, align=4)) for at in row] for row in starts
        ]
        with cgutils.for_range(builder, depth) as loop:
            weights = [builder.load(at, align=4) for at in vectors_at(advanced(w, loop.index, w_step))]
            for source, row in zip(factors, sums, strict=True):
                factor = broadcast(builder, builder.load(advanced(source, loop.index, x_step)))
                for weight, total in zip(weights, row, strict=True):
                    product = builder.fmul(factor, weight, flags=["contract"])
                    builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        for row, i in zip(sums, own, strict=True):
            for total, at in zip(row, vectors_at(advanced(y, i, y_row)), strict=True):
                builder.store(builder.load(total), at, align=4)

    signature = types.none(
        _POINTER, _INDEX, _POINTER, _INDEX, _POINTER, _INDEX, _INDEX, _POINTER, _INDEX, _INDEX, _INDEX
    )
    return intrinsic(
        lambda _, y, y_row, start, start_row, x, x_row, x_step, w, w_step, rows, depth: (signature, emit)
    )
