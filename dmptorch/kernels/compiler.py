"""When and how Numba compiles the kernels, through its options, its configuration and its events."""

from __future__ import annotations

import gc
import hashlib
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import event

from dmptorch.data.waiting import waiting

_PACKAGE = Path(__file__).resolve().parents[1]
_IMPORT = re.compile(rb"^from dmptorch\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
_HELPER_OPTIMISATION = 1  # of LLVM's levels 0 to 3, the one under which the demo's kernels compile fastest

KERNELS: set[Callable[..., Any]] = set()
"""The Python functions of all kernels."""
HELPERS: set[Callable[..., Any]] = set()
"""Likewise of all helpers."""


def _imported_by(source: bytes) -> Iterator[Path]:
    """The files of this package that a module imports at its top level."""
    for module, names in _IMPORT.findall(source):
        place = _PACKAGE.joinpath(*module.decode().split("."))
        if not place.is_dir():
            yield place.with_suffix(".py")
            continue
        yield place / "__init__.py"
        for name in re.findall(r"\w+", names.decode()):
            yield place / f"{name}.py"


@cache
def _sources() -> dict[Path, bytes]:
    """The files in `kernels`, and all from which they can take a function, a constant or a type."""
    sources: dict[Path, bytes] = {}
    pending = list(_PACKAGE.glob("kernels/**/*.py"))
    while pending:
        path = pending.pop()
        if path not in sources and path.is_file():
            sources[path] = path.read_bytes()
            pending.extend(_imported_by(sources[path]))
    return sources


@cache
def source_digest() -> str:
    """A hash of all that decides the kernels' machine code, besides what Numba's cache is keyed on."""
    state = hashlib.sha256(f"{numba.__version__} {llvmlite.__version__} {np.__version__}".encode())
    for _, source in sorted(_sources().items()):
        state.update(source)
    return state.hexdigest()[:16]


def sources_are_unchanged() -> bool:
    """Whether `source_digest` still holds. Modules are imported lazily, so an upgrade may come between two of them."""
    if not _sources():  # as in a zipped or frozen package
        return False
    try:
        return all(path.read_bytes() == source for path, source in _sources().items())
    except OSError:
        return False


@contextmanager
def configured(**settings: Any) -> Iterator[None]:
    """Set entries of `numba.config` inside."""
    before = {name: getattr(numba.config, name) for name in settings}
    for name, value in settings.items():
        setattr(numba.config, name, value)
    try:
        yield
    finally:
        for name, value in before.items():
            setattr(numba.config, name, value)


@contextmanager
def _without_collection() -> Iterator[None]:
    """Collecting garbage would take a fifth of the time of compiling."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()


class _Compilations(event.Listener):
    """Settings that last while a kernel is compiled. Numba holds its lock meanwhile, so no other function sees them.

    Numba optimises each helper on its own, and again within each caller. Only the last pass, over the whole kernel,
    needs to be thorough.
    """

    def __init__(self) -> None:
        self.scopes: list[ExitStack] = []  # one for each compilation in progress, the innermost last
        self.optimisation: Any = None  # the user's level, while a kernel is compiled

    def on_start(self, compilation: event.Event) -> None:
        function = compilation.data["dispatcher"].py_func
        scope = ExitStack()
        self.scopes.append(scope)
        if self.optimisation is not None:
            level = _HELPER_OPTIMISATION if function in HELPERS else self.optimisation
            scope.enter_context(configured(OPT=min(level, self.optimisation)))
        elif function in KERNELS:
            self.optimisation = numba.config.OPT
            scope.callback(setattr, self, "optimisation", None)
            scope.enter_context(configured(DISABLE_JIT=False))
            scope.enter_context(_without_collection())
            name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
            scope.enter_context(waiting(f"compiling {name}, once for this installation", nests=True))

    def on_end(self, compilation: event.Event) -> None:
        self.scopes.pop().close()


event.register("numba:compile", _Compilations())
