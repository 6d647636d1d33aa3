"""Vectors and pointers for Numba, of float32 unless a name says doubles.

LLVM's own vectoriser neither keeps a tile of sums in registers nor vectorises tanh, so the kernel
states its vectors explicitly. LLVM lowers them to whatever the processor has.
"""

import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_FEATURES = numba.config.CPU_FEATURES
_AVX512 = "+avx512f" in (binding.get_host_cpu_features().flatten() if _FEATURES is None else _FEATURES)
LANES, REGISTERS = (16, 32) if _AVX512 else (8, 16)  # a vector is one register
DOUBLE_LANES = LANES // 2
SORTED = 10  # doubles that can be sorted in registers

Floats = Any  # a pointer to float32; `pointer + n` lies n floats further on
Doubles = Any  # the same for float64
Integers = Any  # and for int64 or uint8
Vector = Any  # floats or doubles, with + - * / against vectors and numbers


class _VectorType(types.Type):
    def __init__(self, lanes: int, element: Any = types.float32) -> None:
        super().__init__(name=f"lightning_njode.Vector{lanes}x{element}")
        self.lanes, self.element = lanes, element

    @property
    def lowered(self) -> Any:
        return ir.VectorType(ir.FloatType() if self.element == types.float32 else ir.DoubleType(), self.lanes)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, kind.lowered)


_INT = ir.IntType(32)
_FLOATS, _INTS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(_INT, LANES)
_LONGS = ir.VectorType(ir.IntType(64), DOUBLE_LANES)
_vector, _pointer, _index = _VectorType(LANES), types.CPointer(types.float32), types.int64
_doubles = _VectorType(DOUBLE_LANES, types.float64)


def broadcast(builder: Any, scalar: Any, lanes: int = LANES) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INT, lanes)([0] * lanes))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _emitting(signature: Any, emit: Callable[..., Any]) -> Any:
    """What an intrinsic returns: its signature, and code made by `emit(builder, *arguments)`."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        result = emit(builder, *arguments)
        return context.get_dummy_value() if signature.return_type == types.none else result

    return signature, generate


def _elementwise(emit: Callable[..., Any], *kinds: Any) -> Any:
    """The same for a function of vectors, any of which may be given as a number."""
    result = next((kind for kind in kinds if isinstance(kind, _VectorType)), _vector)

    def widen(builder: Any, *values: Any) -> Any:
        vectors = (
            v if isinstance(v.type, ir.VectorType) else broadcast(builder, v, result.lanes) for v in values
        )
        return emit(builder, *vectors)

    return _emitting(result(*(kind if kind == result else result.element for kind in kinds)), widen)


def _define(symbol: Any, instruction: str) -> None:
    """An `overload` would be shorter, but compiles a function for each pair of types."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b, flags=["contract"])  # lets a product fuse into a sum

    def result_type(a: Any, b: Any) -> Any:
        return _elementwise(emit, a, b)[0] if _VectorType in (type(a), type(b)) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _elementwise(emit, *signature.args)[1](context, builder, signature, arguments)

    type_callable(symbol)(lambda _: result_type)
    for kinds in ((_VectorType, _VectorType), (_VectorType, types.Float), (types.Float, _VectorType)):
        lower_builtin(symbol, *kinds)(generate)


for _pair in {
    operator.add: "fadd",
    operator.sub: "fsub",
    operator.mul: "fmul",
    operator.truediv: "fdiv",
}.items():
    _define(*_pair)


@intrinsic
def splat(_: Any, number: Any) -> Any:
    return _elementwise(lambda builder, a: a, number)


@intrinsic
def where_less(_: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    """A NaN compares false."""
    return _elementwise(
        lambda ir_, a, b, yes, no: ir_.select(ir_.fcmp_ordered("<", a, b), yes, no), a, b, yes, no
    )


@intrinsic
def as_power_of_two(_: Any, x: Any) -> Any:
    """Moves a float's lowest bits into the exponent."""
    return _elementwise(
        lambda ir_, x: ir_.bitcast(ir_.shl(ir_.bitcast(x, _INTS), _INTS([23] * LANES)), _FLOATS), x
    )


@intrinsic
def square_root(_: Any, x: Any) -> Any:
    name = f"llvm.sqrt.v{DOUBLE_LANES}f64"
    return _emitting(_doubles(_doubles), lambda builder, x: _call(builder, name, x.type, x))


@intrinsic
def mantissa(_: Any, x: Any) -> Any:
    """Of positive doubles, from 1 up to 2."""
    fraction, one = _LONGS([2**52 - 1] * DOUBLE_LANES), _LONGS([1023 << 52] * DOUBLE_LANES)

    def emit(builder: Any, x: Any) -> Any:
        return builder.bitcast(builder.or_(builder.and_(builder.bitcast(x, _LONGS), fraction), one), x.type)

    return _emitting(_doubles(_doubles), emit)


@intrinsic
def exponent(_: Any, x: Any) -> Any:
    """The power of 2 that goes with the `mantissa`."""

    def emit(builder: Any, x: Any) -> Any:
        biased = builder.lshr(builder.bitcast(x, _LONGS), _LONGS([52] * DOUBLE_LANES))
        narrow = builder.trunc(biased, ir.VectorType(_INT, DOUBLE_LANES))
        return builder.fsub(builder.sitofp(narrow, x.type), x.type([1023.0] * DOUBLE_LANES))

    return _emitting(_doubles(_doubles), emit)


@intrinsic
def floats_at(_: Any, number: Any) -> Any:
    """A pointer from an address such as `Tensor.data_ptr` gives."""
    return _emitting(_pointer(_index), lambda builder, at: builder.inttoptr(at, ir.FloatType().as_pointer()))


@intrinsic
def address(_: Any, array: Any) -> Any:
    """The first element of a contiguous array, which the caller must keep alive."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return (types.CPointer(array.dtype)(array), generate) if array.layout == "C" else None


@type_callable(operator.add)
def _type_advance(_: Any) -> Any:
    return lambda at, count: at(at, _index) if isinstance(at, types.CPointer) else None


@lower_builtin(operator.add, types.CPointer, types.Integer)
def _advance(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(arguments[0], [arguments[1]])


def _loader(vector: _VectorType) -> Any:
    kind, signature = vector.lowered.as_pointer(), vector(types.CPointer(vector.element))
    return intrinsic(
        lambda _, at: _emitting(signature, lambda ir_, at: ir_.load(ir_.bitcast(at, kind), align=4))
    )


load = _loader(_vector)
load_doubles, load_double_panel = _loader(_doubles), _loader(_VectorType(2 * DOUBLE_LANES, types.float64))


@intrinsic
def load_like(_: Any, field: Any, pointer: Any) -> Any:
    """As many doubles as a record's `field` holds, which the compiler knows."""
    vector = _VectorType(field.nitems, types.float64)
    kind = vector.lowered.as_pointer()
    return _emitting(vector(field, pointer), lambda ir_, _, at: ir_.load(ir_.bitcast(at, kind), align=8))


@intrinsic
def store(_: Any, pointer: Any, vector: Any) -> Any:
    def emit(builder: Any, at: Any, vector: Any) -> None:
        builder.store(vector, builder.bitcast(at, vector.type.as_pointer()), align=4)

    return _emitting(types.none(types.CPointer(vector.element), vector), emit)


@intrinsic
def zero_doubles(_: Any) -> Any:
    return _emitting(_doubles(), lambda builder: _doubles.lowered([0.0] * DOUBLE_LANES))


def _exchanged(builder: Any, vector: Any, distance: int) -> Any:
    lanes = vector.type.count
    return builder.shuffle_vector(
        vector, vector, ir.VectorType(_INT, lanes)([i ^ distance for i in range(lanes)])
    )


@intrinsic
def swapped(_: Any, vector: Any) -> Any:
    """Lanes 0 and 1 change places, as do 2 and 3, and so on."""
    return _emitting(vector(vector), lambda builder, x: _exchanged(builder, x, 1))


@intrinsic
def total(_: Any, vector: Any) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        for power in reversed(range(vector.lanes.bit_length() - 1)):
            x = builder.fadd(x, _exchanged(builder, x, 2**power))
        return builder.extract_element(x, _INT(0))

    return _emitting(vector.element(vector), emit)


def _halved(builder: Any, a: Any, b: Any, groups: int) -> Any:
    """Each of the two holds so many `groups` of lanes. The result holds all of them, each folded to half its size."""
    size = a.type.count // groups
    low = [start + i for start in range(0, 2 * a.type.count, size) for i in range(size // 2)]
    halves = (ir.VectorType(_INT, len(low))([i + shift for i in low]) for shift in (0, size // 2))
    return builder.fadd(*(builder.shuffle_vector(a, b, half) for half in halves))


@intrinsic
def add_totals(_: Any, pointer: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Adds each vector's `total` to one of four consecutive floats, in a third of the operations."""

    def emit(builder: Any, at: Any, a: Any, b: Any, c: Any, d: Any) -> None:
        x = _halved(builder, _halved(builder, a, b, 1), _halved(builder, c, d, 1), 2)
        for power in reversed(range((LANES // 4).bit_length() - 1)):
            x = builder.fadd(x, _exchanged(builder, x, 2**power))
        sums = builder.shuffle_vector(x, x, ir.VectorType(_INT, 4)(list(range(0, LANES, LANES // 4))))
        place = builder.bitcast(at, sums.type.as_pointer())
        builder.store(builder.fadd(builder.load(place, align=4), sums), place, align=4)

    return _emitting(types.none(_pointer, *[_vector] * 4), emit)


def _first_lanes(builder: Any, count: Any) -> Any:
    return builder.icmp_signed("<", _INTS(list(range(LANES))), broadcast(builder, builder.trunc(count, _INT)))


def _masked(builder: Any, at: Any, count: Any) -> tuple[Any, Any, Any]:
    return builder.bitcast(at, _FLOATS.as_pointer()), _INT(4), _first_lanes(builder, count)


@intrinsic
def load_first(_: Any, pointer: Any, count: Any) -> Any:
    """Reads at most `count` floats. The other lanes are zero."""

    def emit(builder: Any, at: Any, count: Any) -> Any:
        name = f"llvm.masked.load.v{LANES}f32.p0"
        return _call(builder, name, _FLOATS, *_masked(builder, at, count), _FLOATS([0.0] * LANES))

    return _emitting(_vector(_pointer, _index), emit)


@intrinsic
def where_first(_: Any, count: Any, yes: Any, no: Any) -> Any:
    """`yes` in the first `count` lanes."""
    return _emitting(
        _vector(_index, _vector, _vector),
        lambda ir_, count, yes, no: ir_.select(_first_lanes(ir_, count), yes, no),
    )


@intrinsic
def store_first(_: Any, pointer: Any, count: Any, vector: Any) -> Any:
    def emit(builder: Any, at: Any, count: Any, vector: Any) -> None:
        _call(
            builder, f"llvm.masked.store.v{LANES}f32.p0", ir.VoidType(), vector, *_masked(builder, at, count)
        )

    return _emitting(types.none(_pointer, _index, _vector), emit)


@intrinsic
def prefetch(_: Any, pointer: Any) -> Any:
    """Ask for a cache line early. An address outside any buffer is harmless."""

    def emit(builder: Any, at: Any) -> None:
        byte = builder.bitcast(at, ir.IntType(8).as_pointer())
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), byte, _INT(0), _INT(2), _INT(1))

    return _emitting(types.none(_pointer), emit)


@intrinsic
def random_bits(_: Any, seed: Any, counter: Any) -> Any:
    """A hash of `seed` and `counter + lane`. The vector only holds these bits, and is no use for arithmetic."""

    def emit(builder: Any, *arguments: Any) -> Any:
        key, start = (broadcast(builder, builder.trunc(value, _INT)) for value in arguments)
        bits = builder.add(start, _INTS(list(range(LANES))))
        for multiplier in (0x7FEB352D, 0x2C1B3C6D, 0x297A2D39):  # odd, so each round is a bijection
            bits = builder.mul(builder.xor(bits, key), _INTS([multiplier] * LANES))
            bits = builder.xor(bits, builder.lshr(bits, _INTS([15] * LANES)))
        return builder.bitcast(bits, _FLOATS)

    return _emitting(_vector(_index, _index), emit)


@intrinsic
def next_bits(_: Any, vector: Any) -> Any:
    """A step of Marsaglia's xorshift generator in each lane, for a third of the hash's cost."""

    def emit(builder: Any, x: Any) -> Any:
        bits = builder.bitcast(x, _INTS)
        for shift, places in ((builder.shl, 13), (builder.lshr, 17), (builder.shl, 5)):
            bits = builder.xor(bits, shift(bits, _INTS([places] * LANES)))
        return builder.bitcast(bits, _FLOATS)

    return _elementwise(emit, vector)


@intrinsic
def as_integers(_: Any, bits: Any) -> Any:
    """The values of those bits as signed integers."""
    return _elementwise(lambda ir_, x: ir_.sitofp(ir_.bitcast(x, _INTS), _FLOATS), bits)


@intrinsic
def sort(_: Any, pointer: Any, count: Any) -> Any:
    """The first `count` of `SORTED` doubles, in place; the others become infinite. It has no branch to mispredict."""

    def emit(builder: Any, at: Any, count: Any) -> None:
        places = [builder.gep(at, [_INT(i)]) for i in range(SORTED)]
        given = [builder.icmp_signed("<", count.type(i), count) for i in range(SORTED)]
        infinity = ir.DoubleType()(math.inf)
        x = [
            builder.select(own, builder.load(place), infinity)
            for own, place in zip(given, places, strict=True)
        ]
        for i, j in _merge_exchanges(SORTED):
            low = builder.select(builder.fcmp_ordered("<", x[i], x[j]), x[i], x[j])
            high = builder.select(builder.fcmp_ordered(">", x[i], x[j]), x[i], x[j])
            x[i], x[j] = low, high
        for number, place in zip(x, places, strict=True):
            builder.store(number, place)

    return _emitting(types.none(types.CPointer(types.float64), _index), emit)


def _merge_exchanges(size: int) -> Iterator[tuple[int, int]]:
    """The pairs that Batcher's odd-even merge sort compares."""
    for level in range((size - 1).bit_length()):
        run = 2**level
        for distance in (run >> shift for shift in range(level + 1)):
            for i in range(distance % run, size - distance):
                in_turn = (i - distance % run) // distance % 2 == 0
                if in_turn and i // (2 * run) == (i + distance) // (2 * run):
                    yield i, i + distance
