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
_binary([larger], lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_binary([smaller], lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def splat(typing: Any, value: Any, like: Any) -> Any:
    """`value` in every lane, as wide as `like`: a vector, a pointer to vectors or a width tuple."""
    width = len(like) if isinstance(like, types.BaseTuple) else getattr(like, "dtype", like).width
    return _Vector(width)(value, like), lambda context, builder, _, args: _widen(
        context, builder, args[0], value, width
    )


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, width = args[0], vector.width
        while width > 1:
            width //= 2
            low, high = (builder.shuffle_vector(value, value, _indices([*range(k, k + width)])) for k in (0, width))
            value = builder.fadd(low, high)
        return builder.extract_element(value, _INT32(0))

    return types.float64(vector), emit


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


@inlined
def exp(value: Vec) -> Vec:
    """The exponential of numbers up to 0, to nine digits: that of a 1,024th by its series, squared ten times."""
    small = larger(value, -700.0) / 1024.0
    series = splat(1.0, value)
    for order in range(13, 0, -1):
        series = series * small * (1.0 / order) + 1.0
    for _ in range(10):
        series *= series
    return series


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


@inlined
def fill(pointer: Pointer, start: int, stop: int, value: float) -> None:
    vector = splat(value, pointer)
    for item in range(start, stop):
        pointer[item] = vector
