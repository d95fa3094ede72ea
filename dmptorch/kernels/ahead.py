"""Compiling a kernel in a second process, while this one compiles others. Numba's cache carries it over.

Threads would not do, as Numba compiles under a global lock. If that process fails, this one compiles the kernel.
"""

from __future__ import annotations

import atexit
import os
import pickle
import subprocess
import sys
from contextlib import suppress
from typing import Any

import numba

from dmptorch.kernels.compiler import SourceCache

_PROGRAM = """
import gc, importlib, pickle, sys
gc.disable()
sys.path[:] = sys.argv[3:]
getattr(importlib.import_module(sys.argv[1]), sys.argv[2]).compile(pickle.load(sys.stdin.buffer))
"""
_started: dict[Any, subprocess.Popen[bytes]] = {}


def begin(kernel: Any, *arguments: Any) -> None:
    """Begin to compile a kernel for arguments of those types, unless it was compiled before or no core is free."""
    cache = kernel._cache  # noqa: SLF001
    if kernel in _started or kernel.overloads or not isinstance(cache, SourceCache) or not _can_start_process():
        return
    signature = tuple(map(numba.typeof, arguments))
    if cache.holds(signature):
        return
    command = [sys.executable, "-c", _PROGRAM, kernel.py_func.__module__, kernel.py_func.__name__, *map(str, sys.path)]
    with suppress(OSError):
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _started[kernel] = process
        atexit.register(_stop, process)
        assert process.stdin is not None
        with process.stdin:
            pickle.dump(signature, process.stdin)


def wait_for(kernel: Any) -> None:
    if kernel in _started:
        _started[kernel].wait()


def _can_start_process() -> bool:
    """In a frozen or embedding program, `sys.executable` is not Python."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return cores > 1 and os.path.basename(sys.executable or "").lower().startswith("python")


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.wait()
