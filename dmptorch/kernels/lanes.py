"""Explicit SIMD for Numba kernels: a vector of float64 lanes, and raw pointers to arrays of them.

Numba's own vectoriser gives up on loops with gathers and running products. These vectors are LLVM vectors, which
become AVX-512, AVX2 or NEON instructions as the processor allows. A kernel takes a tuple, `WIDE` or `NARROW`, whose
length sets the width at compile time.

Pointers neither check bounds nor keep their array alive, so point only into arrays that the caller holds.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from dmptorch.kernels.jit import inlined

WIDTH = 8
WIDE = (0,) * WIDTH
NARROW = (0,)

Vec = Any  # a vector, inside a kernel
Pointer = Any

_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_ALIGNMENT = 64
_ONE_IN_BITS = 0x3FF << 52
_ROUNDER = (
    1.5 * 2.0**52 + 1023
)  # added to a number, it leaves that rounded, plus the bias of exponents, in the last bits


class _Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Vector({width})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(_DOUBLE, kind.width))


def _indices(values: list[int]) -> ir.Constant:
    return ir.Constant(ir.VectorType(_INT32, len(values)), values)


def _widen(context: Any, builder: Any, value: Any, kind: Any, width: int) -> Any:
    if isinstance(kind, _Vector):
        return value
    blank = ir.Constant(ir.VectorType(_DOUBLE, width), ir.Undefined)
    single = builder.insert_element(blank, context.cast(builder, value, kind, types.float64), _INT32(0))
    return builder.shuffle_vector(single, blank, _indices([0] * width))


def _binary(operations: list[Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    """Define operators between a vector and a vector or number."""

    def typer(context: Any) -> Callable[[Any, Any], Any]:
        return lambda left, right: next((kind for kind in (left, right) if isinstance(kind, _Vector)), None)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        width = signature.return_type.width
        left, right = (_widen(context, builder, *pair, width) for pair in zip(args, signature.args, strict=True))
        return emit(builder, left, right)

    for operation in operations:
        type_callable(operation)(typer)
        for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
            lower_builtin(operation, *kinds)(lower)


def _compare(symbol: str) -> Callable[[Any, Any, Any], Any]:
    """A comparison gives 1.0 or 0.0 in each lane."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        one, zero = (ir.Constant(a.type, [value] * a.type.count) for value in (1.0, 0.0))
        return builder.select(builder.fcmp_ordered(symbol, a, b), one, zero)

    return emit


def larger(left: Vec, right: Vec) -> Vec:
    """The lane-wise maximum; `right` where `left` is NaN."""


def smaller(left: Vec, right: Vec) -> Vec:
    """The lane-wise minimum; `right` where `left` is NaN."""


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


_FUSE = ("contract",)
_binary([operator.add, operator.iadd], lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_binary([operator.sub, operator.isub], lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_binary([operator.mul, operator.imul], lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_binary([operator.truediv], lambda builder, a, b: builder.fdiv(a, b))
_binary([operator.lt], _compare("<"))
_binary([operator.gt], _compare(">"))
_binary([operator.ge], _compare(">="))
_binary([operator.le], _compare("<="))
_binary([operator.eq], _compare("=="))
_binary([larger], _larger)
_binary([smaller], _smaller)


@intrinsic
def splat(typing: Any, value: Any, like: Any) -> Any:
    """`value` in every lane, as wide as `like`: a vector, a pointer to vectors or a width tuple."""
    width = len(like) if isinstance(like, types.BaseTuple) else getattr(like, "dtype", like).width
    return _Vector(width)(value, like), lambda context, builder, _, args: _widen(
        context, builder, args[0], value, width
    )


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    """A function from a vector to a number, which combines the lanes in pairs."""

    def reduce(typing: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value, width = args[0], vector.width
            while width > 1:
                width //= 2
                halves = (builder.shuffle_vector(value, value, _indices([*range(k, k + width)])) for k in (0, width))
                value = combine(builder, *halves)
            return builder.extract_element(value, _INT32(0))

        return types.float64(vector), emit

    return intrinsic(reduce)


total = _reduction(lambda builder, a, b: builder.fadd(a, b))
least = _reduction(_smaller)
most = _reduction(_larger)


@intrinsic
def if_less(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where `left < right`, and `otherwise` in the rest. Any of the four may be a number."""
    kinds = left, right, then, otherwise
    result = next(kind for kind in kinds if isinstance(kind, _Vector))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, one, two = (_widen(context, builder, *pair, result.width) for pair in zip(args, kinds, strict=True))
        return builder.select(builder.fcmp_ordered("<", a, b), one, two)

    return result(*kinds), emit


@intrinsic
def add_totals(typing: Any, pointer: Any, first: Any, second: Any) -> Any:
    """`pointer[0] += total(first)` and `pointer[1] += total(second)`, for little more than the price of one."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        width = first.width
        value = builder.shuffle_vector(args[1], args[2], _indices([k // 2 + k % 2 * width for k in range(2 * width)]))
        while width > 1:
            low, high = (builder.shuffle_vector(value, value, _indices([*range(k, k + width)])) for k in (0, width))
            value, width = builder.fadd(low, high), width // 2
        pair = builder.bitcast(args[0], value.type.as_pointer())
        builder.store(builder.fadd(builder.load(pair, align=8), value), pair, align=8)

    return types.void(pointer, first, second), emit


@intrinsic
def floor(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.floor.v{vector.width}f64"), args
        )

    return vector(vector), emit


@intrinsic
def _split(typing: Any, vector: Any) -> Any:
    """Positive normal numbers as `fraction * 2**exponent`, with the fraction in `[sqrt(1/2), sqrt(2))`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integers = ir.VectorType(_INT64, vector.width)
        root_half, mantissa = (ir.Constant(integers, [n] * vector.width) for n in (0x3FE6A09E667F3BCD, 52))
        bits = builder.bitcast(args[0], integers)
        exponent = builder.ashr(builder.sub(bits, root_half), mantissa)
        fraction = builder.bitcast(builder.sub(bits, builder.shl(exponent, mantissa)), args[0].type)
        return context.make_tuple(builder, signature.return_type, [fraction, builder.sitofp(exponent, args[0].type)])

    return types.UniTuple(vector, 2)(vector), emit


@inlined
def log(value: Vec) -> Vec:
    """The logarithm of positive normal numbers, to rounding error, by the series of `2 artanh`."""
    fraction, exponent = _split(value)
    ratio = (fraction - 1.0) / (fraction + 1.0)
    square = ratio * ratio
    series = splat(2 / 21, value)
    for odd in range(19, 0, -2):
        series = series * square + 2 / odd
    return series * ratio + exponent * 0.6931471805599453


@intrinsic
def _power_of_two(typing: Any, rounded: Any) -> Any:
    """`2 ** n`, from `n + _ROUNDER`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integers = ir.VectorType(_INT64, rounded.width)
        bits = builder.shl(builder.bitcast(args[0], integers), ir.Constant(integers, [52] * rounded.width))
        return builder.bitcast(bits, args[0].type)

    return rounded(rounded), emit


@inlined
def exp(value: Vec) -> Vec:
    """The exponential of numbers up to 700, to 13 digits, and at least `exp(-700)`: a power of two times a series."""
    value = larger(value, -700.0)
    rounded = value * 1.4426950408889634 + _ROUNDER
    rest = value - (rounded - _ROUNDER) * 0.6931471805599453
    coefficient = 1 / 39916800  # 1 / 11!
    series = splat(coefficient, value)
    for order in range(11, 0, -1):
        coefficient *= order
        series = series * rest + coefficient
    return series * _power_of_two(rounded)


@intrinsic
def address(typing: Any, array: Any) -> Any:
    """A pointer to the first item of a contiguous array."""
    if array.layout != "C":
        return None
    return (
        types.CPointer(array.dtype)(array),
        lambda context, builder, _, args: context.make_array(array)(context, builder, args[0]).data,
    )


@intrinsic
def vectors(typing: Any, pointer: Any, width: Any) -> Any:
    """A pointer to vectors, at the first aligned address of a float64 buffer; allow it `WIDTH` spare items."""
    result = types.CPointer(_Vector(len(width)))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = builder.add(builder.ptrtoint(args[0], _INT64), _INT64(_ALIGNMENT - 1))
        return builder.inttoptr(builder.and_(place, _INT64(-_ALIGNMENT)), context.get_value_type(result))

    return result(pointer, width), emit


@intrinsic
def scalars(typing: Any, pointer: Any) -> Any:
    """A pointer to vectors as one to their lanes: lane `k` of vector `j` is item `j * width + k`."""
    return (
        types.CPointer(types.float64)(pointer),
        lambda context, builder, _, args: builder.bitcast(args[0], _DOUBLE.as_pointer()),
    )


@intrinsic
def skip(typing: Any, pointer: Any, count: Any) -> Any:
    """The pointer `count` items further on."""
    return pointer(pointer, types.int64), lambda context, builder, _, args: builder.gep(args[0], [args[1]])


@intrinsic
def prefetch(typing: Any, pointer: Any, count: Any) -> Any:
    """Begin to load the item `count` further on into the cache. Any address is safe."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = builder.bitcast(builder.gep(args[0], [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [place, _INT32(0), _INT32(3), _INT32(1)])

    return types.void(pointer, types.int64), emit


@intrinsic
def gather(typing: Any, pointer: Any, stride: Any, width: Any) -> Any:
    """The vector of the float64 items `0, stride, 2 * stride, ...`, which need no alignment."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = cgutils.get_null_value(ir.VectorType(_DOUBLE, len(width)))
        for lane in range(len(width)):
            item = builder.load(builder.gep(args[0], [builder.mul(args[1], _INT64(lane))]))
            vector = builder.insert_element(vector, item, _INT32(lane))
        return vector

    return _Vector(len(width))(pointer, types.int64, width), emit


@intrinsic
def load(typing: Any, pointer: Any) -> Any:
    """The `WIDTH` float64 items from `pointer` on, which needs no alignment."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.bitcast(args[0], ir.VectorType(_DOUBLE, WIDTH).as_pointer()), align=8)

    return _Vector(WIDTH)(pointer), emit


@intrinsic
def store(typing: Any, pointer: Any, vector: Any) -> Any:
    """The reverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[1], builder.bitcast(args[0], args[1].type.as_pointer()), align=8)

    return types.void(pointer, vector), emit


@intrinsic
def fractions(typing: Any, first: Any, stride: Any, shifts: Any, factors: Any) -> Any:
    """Numbers in `[0, 1)` from the 64-bit integers `first + lane * stride`, which are hashed by three shifts with
    exclusive or, and two multiplications between those."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integers = ir.VectorType(_INT64, WIDTH)

        def wide(value: Any) -> Any:
            blank = ir.Constant(integers, ir.Undefined)
            return builder.shuffle_vector(builder.insert_element(blank, value, _INT32(0)), blank, _indices([0] * WIDTH))

        bits = builder.add(wide(args[0]), builder.mul(wide(args[1]), ir.Constant(integers, list(range(WIDTH)))))
        for step in range(3):
            bits = builder.xor(bits, builder.lshr(bits, wide(builder.extract_value(args[2], step))))
            bits = builder.mul(bits, wide(builder.extract_value(args[3], step))) if step < 2 else bits
        bits = builder.or_(builder.lshr(bits, wide(_INT64(12))), wide(_INT64(_ONE_IN_BITS)))
        floats = ir.VectorType(_DOUBLE, WIDTH)
        return builder.fsub(builder.bitcast(bits, floats), ir.Constant(floats, [1.0] * WIDTH))

    return _Vector(WIDTH)(first, stride, shifts, factors), emit


@inlined
def fill(pointer: Pointer, start: int, stop: int, value: float) -> None:
    vector = splat(value, pointer)
    for item in range(start, stop):
        pointer[item] = vector
