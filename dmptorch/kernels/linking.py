"""Calling one kernel from another by its address. A plain call would compile the callee again, inside the caller."""

from __future__ import annotations

from typing import Any

import numba
from numba.core import cgutils, types
from numba.extending import intrinsic


def address_of(kernel: Any, *arguments: Any) -> int:
    """Of the machine code of a kernel that returns nothing, for arguments of those types. It is compiled if need be."""
    signature = tuple(map(numba.typeof, arguments))
    if signature not in kernel.overloads:
        kernel._compile_for_args(*arguments)  # noqa: SLF001
    compiled = kernel.overloads[signature]
    assert compiled.signature.return_type == types.none
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@intrinsic
def call_at(typing: Any, address: Any, arguments: Any) -> Any:
    """Call that code with a tuple of `arguments`. Nothing checks that their types are those given to `address_of`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convention, kinds = context.call_conv, tuple(arguments)
        function = builder.inttoptr(args[0], convention.get_function_type(types.none, kinds).as_pointer())
        values = cgutils.unpack_tuple(builder, args[1])
        status, _ = convention.call_function(builder, function, types.none, kinds, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(address, arguments), emit
