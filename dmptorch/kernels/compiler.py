"""What Numba's public options do not offer: a cache that follows all the source, and helpers that compile once."""

from __future__ import annotations

import gc
import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import caching, codegen, compiler

from dmptorch.data.waiting import waiting

_PACKAGE = Path(__file__).resolve().parents[1]
_ARGUMENTS = "data/events.py", "data/wiring.py"  # they define tuples that kernels take
_TESTED_NUMBA = 0, 68  # the release whose internals `_LinkOnlyLibrary` was tried on


@cache
def _source_digest() -> str:
    paths = [*sorted(_PACKAGE.glob("kernels/**/*.py")), *(_PACKAGE / name for name in _ARGUMENTS)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths if path.exists())).hexdigest()


class SourceCache(caching.FunctionCache):
    """Numba's own cache is valid until the kernel's file changes. This one also ends with any file that it may call."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), _source_digest()
        self._cache_file = caching.IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)

    def holds(self, signature: tuple[Any, ...]) -> bool:
        return any(key[0] == signature for key in self._cache_file._load_index())  # noqa: SLF001


class _LinkOnlyLibrary(codegen.JITCodeLibrary):
    """Code that is only ever linked into a kernel, which optimises it and turns it into machine code.

    Numba would do both for each helper too, and again for each helper that calls it.
    """

    def add_ir_module(self, module: Any) -> None:
        """Forbid unrolling loops of unknown length. Ours are short, so it would only add code and branches."""
        rolled = ir.MDValue(module, [], name=str(len(module.metadata)))
        rolled.operands = rolled, module.add_metadata(["llvm.loop.unroll.runtime.disable"])
        for function in module.functions:
            for block in function.blocks:
                if isinstance(block.terminator, ir.Branch):
                    block.terminator.set_metadata("llvm.loop", rolled)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        """Only those that count references, which must be pruned early. The kernel's own passes do for the rest."""
        module.data_layout = self._codegen._data_layout  # noqa: SLF001
        if any(function.name == "NRT_decref" for function in module.functions):
            super()._optimize_functions(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Give the engine only the variables in which Numba stores a function's environment."""
        module = self._final_module
        self._finalize_dynamic_globals()
        names = [variable.name for variable in module.global_variables if "NumbaEnv" in variable.name]
        stub = llvm.parse_assembly("\n".join(f'@"{name}" = common global ptr null' for name in names))
        stub.triple, stub.data_layout = module.triple, module.data_layout
        self._codegen._add_module(stub)  # noqa: SLF001
        self._codegen._engine.finalize_object()  # noqa: SLF001
        self._finalized = True


class HelperCompiler(compiler.Compiler):
    """The pipeline of a function that only kernels call."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if numba.version_info.short == _TESTED_NUMBA:
            self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), "helper")


@contextmanager
def always_compiled() -> Iterator[None]:
    """Kernels use vector instructions that Python cannot run, so `NUMBA_DISABLE_JIT` does not apply to them."""
    disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, False
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = disabled


@contextmanager
def compiling(name: str) -> Iterator[None]:
    """Around the loading or compiling of a kernel. Collecting garbage meanwhile would take a fifth of the time."""
    collects = gc.isenabled()
    gc.disable()
    try:
        with always_compiled(), waiting(f"compiling {name}, once for this installation", nests=True):
            yield
    finally:
        if collects:
            gc.enable()
