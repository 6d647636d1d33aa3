"""Float32 vectors and pointers for Numba.

LLVM's own vectoriser neither keeps a tile of sums in registers nor vectorises tanh, so the kernel
states its vectors explicitly. LLVM lowers them to whatever the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

_FEATURES = numba.config.CPU_FEATURES
LANES = (
    16 if "+avx512f" in (binding.get_host_cpu_features().flatten() if _FEATURES is None else _FEATURES) else 8
)

Floats = Any  # a pointer to float32; `pointer + n` lies n floats further on
Vector = Any  # LANES float32 values, with + - * / against vectors and numbers

_INT = ir.IntType(32)
_FLOATS, _INTS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(_INT, LANES)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile without reference counting, whose atomic operations would cost more than the arithmetic."""
    return numba.njit(_nrt=False, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)(
        function
    )


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="lightning_njode.Vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


_vector, _pointer = _VectorType(), types.CPointer(types.float32)


def _broadcast(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    return builder.shuffle_vector(builder.insert_element(empty, scalar, _INT(0)), empty, _INTS([0] * LANES))


def _vector_function(arity: int, emit: Callable[..., Any]) -> Any:
    """An intrinsic over `arity` vectors, any of which may be given as a number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = [
            value
            if kind == _vector
            else _broadcast(builder, context.cast(builder, value, kind, types.float32))
            for value, kind in zip(arguments, signature.args, strict=True)
        ]
        return emit(builder, *vectors)

    typers = {
        1: lambda _, a: (_vector(a), generate),
        2: lambda _, a, b: (_vector(a, b), generate),
        4: lambda _, a, b, c, d: (_vector(a, b, c, d), generate),
    }
    return intrinsic(typers[arity])


def _define(symbol: Any, instruction: str) -> None:
    # "contract" lets LLVM fuse a product into a sum, and changes nothing else.
    apply = _vector_function(2, lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))
    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if _vector in (a, b) else None)


for _name, _instruction in (
    ("add", "fadd"),
    ("iadd", "fadd"),
    ("sub", "fsub"),
    ("mul", "fmul"),
    ("truediv", "fdiv"),
):
    _define(getattr(operator, _name), _instruction)

splat = _vector_function(1, lambda builder, a: a)
# where_less(a, b, yes, no). A NaN compares false.
where_less = _vector_function(
    4, lambda builder, a, b, yes, no: builder.select(builder.fcmp_ordered("<", a, b), yes, no)
)
# Moves a float's lowest bits into the exponent.
_as_power_of_two = _vector_function(
    1,
    lambda builder, a: builder.bitcast(builder.shl(builder.bitcast(a, _INTS), _INTS([23] * LANES)), _FLOATS),
)


@intrinsic
def address(_: Any, array: Any) -> Any:
    """The first element of a contiguous float32 array, which the caller must keep alive."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return (_pointer(array), generate) if array.dtype == types.float32 and array.layout == "C" else None


@intrinsic
def _advance(_: Any, pointer: Any, count: Any) -> Any:
    return _pointer(_pointer, types.int64), lambda context, builder, signature, args: builder.gep(
        args[0], [args[1]]
    )


overload(operator.add)(lambda a, b: (lambda a, b: _advance(a, b)) if a == _pointer else None)


@intrinsic
def load(_: Any, pointer: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.bitcast(arguments[0], _FLOATS.as_pointer()), align=4)

    return _vector(_pointer), generate


@intrinsic
def store(_: Any, pointer: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[1], builder.bitcast(arguments[0], _FLOATS.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.none(_pointer, _vector), generate


@intrinsic
def lane_numbers(_: Any) -> Any:
    return _vector(), lambda *_: _FLOATS([float(lane) for lane in range(LANES)])


@intrinsic
def uniform(_: Any, seed: Any, counter: Any) -> Any:
    """Numbers in [0, 1) that depend only on `seed` and `counter + lane`, so that they can be drawn again."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        key, start = (_broadcast(builder, builder.trunc(value, _INT)) for value in arguments)
        bits = builder.add(start, _INTS(list(range(LANES))))
        for multiplier in (0x7FEB352D, 0x2C1B3C6D, 0x297A2D39):  # odd, so each round is a bijection
            bits = builder.mul(builder.xor(bits, key), _INTS([multiplier] * LANES))
            bits = builder.xor(bits, builder.lshr(bits, _INTS([15] * LANES)))
        top = builder.sitofp(builder.lshr(bits, _INTS([8] * LANES)), _FLOATS)
        return builder.fmul(top, _FLOATS([2.0**-24] * LANES))

    return _vector(types.int64, types.int64), generate


_ROUNDER = np.float32(1.5 * 2**23 + 127)  # adding it rounds to an integer and applies the exponent's bias


@compiled
def expm1(x: Vector) -> Vector:
    """exp(x) - 1 to float32 rounding, with x limited to +-30. NaN stays NaN."""
    x = where_less(x, -30.0, -30.0, where_less(30.0, x, 30.0, x))
    shifted = x * 1.4426950408889634 + _ROUNDER
    n = shifted - _ROUNDER
    r = x - n * 0.693359375 + n * 2.1219444005469057e-4  # log(2) in two parts; |r| <= log(2) / 2
    series = r + r * r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040))))))
    power = _as_power_of_two(shifted)
    return power * series + (power - 1.0)


@compiled
def tanh(x: Vector) -> Vector:
    grown = expm1(x + x)
    return grown / (grown + 2.0)
