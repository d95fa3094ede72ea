"""Passing arrays between compiled functions without counting references.

Numba counts references with an atomic operation for each array in each call. In an inner loop, and above all on several
threads, that costs many times the arithmetic.
"""

from __future__ import annotations

from typing import Any

from numba import types
from numba.extending import intrinsic, models, register_model


class _Borrowed(types.Array):
    """An array that a caller keeps alive. Indexing and bounds checks work as for any other."""


@register_model(_Borrowed)
class _BorrowedModel(models.StructModel):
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


def _as_borrowed(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        return _Borrowed(kind.dtype, kind.ndim, kind.layout, name=f"borrowed({kind})")
    if isinstance(kind, types.BaseNamedTuple):
        return types.BaseTuple.from_types([_as_borrowed(member) for member in kind], kind.instance_class)
    return kind


@intrinsic
def borrowed(typing: Any, value: Any) -> Any:
    """An argument of a kernel, which is an array or a named tuple of them. It must not outlive the kernel's call."""
    return _as_borrowed(value)(value), lambda context, builder, signature, arguments: arguments[0]
