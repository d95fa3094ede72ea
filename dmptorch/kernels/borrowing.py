"""Arrays and named tuples of them that are cheap to index, and to pass between compiled functions.

Numba would count references with an atomic operation for each array in each call, copy seven words for it, and test
every index for a negative sign. In an inner loop that costs several times the arithmetic.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite.binding import create_target_data
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model

_ALIGNMENT = 8  # bytes, as a tuple holds an address


class _BorrowedArray(types.Array):
    """An array that a caller keeps alive. Its indices must not be negative."""

    def __init__(self, plain: types.Array) -> None:
        super().__init__(plain.dtype, plain.ndim, plain.layout, name=f"borrowed({plain})")

    def copy(self, *changes: Any, **named_changes: Any) -> types.Array:
        return self.plain.copy(*changes, **named_changes)

    @property
    def plain(self) -> types.Array:
        return types.Array(self.dtype, self.ndim, self.layout)


@register_model(_BorrowedArray)
class _ArrayModel(models.StructModel):
    """The fields of an array, with a plain pointer in place of the counted one."""

    def __init__(self, manager: Any, kind: Any) -> None:
        extents = types.UniTuple(types.intp, kind.ndim)
        fields = {
            "meminfo": types.voidptr,
            "parent": types.pyobject,
            "nitems": types.intp,
            "itemsize": types.intp,
            "data": types.CPointer(kind.dtype),
            "shape": extents,
            "strides": extents,
        }
        super().__init__(manager, kind, list(fields.items()))


def _unsigned(context: Any, builder: Any, kind: Any, index: Any) -> tuple[Any, Any]:
    """The type and the value of an index, with each of its integers unsigned."""
    if isinstance(kind, types.Integer):
        return types.uintp, context.cast(builder, index, kind, types.intp)
    if not isinstance(kind, types.BaseTuple):
        return kind, index
    parts = [
        _unsigned(context, builder, *pair) for pair in zip(kind, cgutils.unpack_tuple(builder, index), strict=True)
    ]
    kinds, values = zip(*parts, strict=True)
    return types.Tuple(kinds), context.make_tuple(builder, types.Tuple(kinds), values)


def _without_signs(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's own indexing, which tests no sign if it is given unsigned integers."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (array_kind, index_kind, *other_kinds), (array, index, *others) = signature.args, arguments
        index_kind, index = _unsigned(context, builder, index_kind, index)
        plain = signature.return_type(array_kind.plain, index_kind, *other_kinds)
        return context.get_function(operation, plain)(builder, (array, index, *others))

    return lower


for _index in (types.Integer, types.BaseTuple):
    lower_builtin(operator.getitem, _BorrowedArray, _index)(_without_signs(operator.getitem))
    lower_builtin(operator.setitem, _BorrowedArray, _index, types.Any)(_without_signs(operator.setitem))


class _BorrowedTuple(types.NamedTuple):
    """A named tuple of which the kernel's stack holds a copy."""

    def __init__(self, plain: types.BaseNamedTuple) -> None:
        super().__init__([_borrowed_type(member) for member in plain], plain.instance_class)
        self.name = f"borrowed({plain})"


@register_model(_BorrowedTuple)
class _TupleModel(models.StructModel):
    """The members, and the address of that copy. A call passes only the address, and the callee loads what it uses."""

    def __init__(self, manager: Any, kind: Any) -> None:
        members = [(f"member_{number}", member) for number, member in enumerate(kind)]
        super().__init__(manager, kind, [*members, ("address", types.voidptr)])

    def get_argument_type(self) -> Any:
        return cgutils.voidptr_t

    def as_argument(self, builder: Any, value: Any) -> Any:
        return self.get(builder, value, "address")

    def from_argument(self, builder: Any, address: Any) -> Any:
        layout = self.get_value_type()
        address.add_attribute("noalias")  # nothing writes there, so loads can be moved out of loops
        address.attributes.dereferenceable = layout.get_abi_size(create_target_data(builder.module.data_layout))
        address.attributes.align = _ALIGNMENT
        value = builder.load(builder.bitcast(address, layout.as_pointer()))
        return self.set(builder, value, address, "address")


def _borrowed_type(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        return _BorrowedArray(kind)
    return _BorrowedTuple(kind) if isinstance(kind, types.BaseNamedTuple) else kind


def _borrow(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """The value as one of the borrowed type `kind`."""
    if not isinstance(kind, _BorrowedTuple):
        return value
    members = [
        _borrow(context, builder, *pair) for pair in zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
    ]
    address = cgutils.alloca_once(builder, context.get_value_type(kind))
    members.append(builder.bitcast(address, cgutils.voidptr_t))
    held = cgutils.make_anonymous_struct(builder, members, context.get_value_type(kind))
    builder.store(held, address)
    return held


@intrinsic
def borrowed(typing: Any, value: Any) -> Any:
    """An argument of a kernel, which is an array or a named tuple of them. It must not outlive the caller's frame."""
    kind = _borrowed_type(value)
    return kind(value), lambda context, builder, signature, arguments: _borrow(context, builder, kind, arguments[0])
