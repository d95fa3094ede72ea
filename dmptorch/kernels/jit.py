"""Compiling kernels, and running them on several threads."""

from __future__ import annotations

import ctypes
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
import torch
from numba.extending import register_jitable
from threadpoolctl import ThreadpoolController

from dmptorch.kernels import compiler

Task = TypeVar("Task")
Answer = TypeVar("Answer")

_MAX_SHARES = 16  # each has sums of its own to add up, so more would cost more than they balance
_OMP_PAUSE_SOFT = 1  # from omp.h
_FLAGS_FIELD = 6  # of /proc/self/stat, after the program's name
_FORKED_WITHOUT_EXEC = 0x40  # from Linux's sched.h
_WORKER = "dmptorch-worker"
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, caching it on disk where a folder is writable.

    Numba checks a cached function against its own file alone, and writes new code over old files. It names those files
    after the function's qualified name. So with the digest in that name, other sources never share a file.
    """
    compiler.KERNELS.add(function)
    function.__qualname__ += f"_{compiler.source_digest()}"
    with compiler.configured(DISABLE_JIT=False):  # Python cannot run the kernels' vector instructions
        try:
            return numba.njit(function, cache=compiler.sources_are_unchanged(), **_OPTIONS)
        except RuntimeError:  # no folder is writable
            return numba.njit(function, **_OPTIONS)


def helper(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Let kernels call a function. Unlike `njit`, this does not compile it again for each constant argument."""
    compiler.HELPERS.add(function)
    return register_jitable(**_OPTIONS, **options)(function)


def summing(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """A `helper` that may reorder its sums and maxima, so that they run in vectors. It must never meet a NaN."""
    return helper(function, fastmath={"reassoc", "contract", "nsz", "nnan"}, **options)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `helper` that is copied into each caller, where constant arguments simplify it."""
    return helper(function, forceinline=True)


def shares(count: int, cost_each: float, smallest: float = 20_000) -> list[tuple[int, int]]:
    """Cut `0..count` into runs that each cost at least `smallest`, which repays handing one to a thread.

    The cuts ignore the number of threads, so sums over the runs are the same on any machine.
    """
    pieces = int(min(count, _MAX_SHARES, count * cost_each / smallest))
    if pieces <= 1:
        return [(0, count)]
    cuts = np.linspace(0, count, pieces + 1).astype(int).tolist()
    return list(zip(cuts[:-1], cuts[1:], strict=True))  # noqa: RUF007


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process too, because a forked child inherits the pool but not its threads."""
    openmp = ThreadpoolController().select(user_api="openmp")
    return ThreadPoolExecutor(threads, _WORKER, _use_one_core, (openmp,))


def _use_one_core(openmp: ThreadpoolController) -> None:
    """Keep torch's ops in a worker from starting threads of their own. OpenMP holds that limit for each thread."""
    torch.get_num_threads()  # a thread's first call sets the limit, so it must come before ours
    openmp.limit(limits=1)


@cache
def _openmp_pause() -> Callable[[int], int] | None:
    try:
        return ctypes.CDLL(None).omp_pause_resource_all
    except (AttributeError, OSError, TypeError):
        return None


def _is_forked() -> bool:
    """Whether this process is a copy of another. It may have been copied before this module was imported."""
    try:
        flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[_FLAGS_FIELD])
    except (OSError, ValueError, IndexError):
        return True  # where that cannot be told, not pausing only costs time
    return bool(flags & _FORKED_WITHOUT_EXEC)


def _rest_torch_threads() -> None:
    """After a parallel op, torch's OpenMP workers spin for many milliseconds on the cores that we are about to use.

    A soft pause ends that. It keeps all settings, and the next op wakes them. In a forked child it would wait for
    ever, for workers that only the parent has.
    """
    if not _is_forked() and (pause := _openmp_pause()) is not None:
        pause(_OMP_PAUSE_SOFT)


@cache
def _blas() -> ThreadpoolController:
    import_module("scipy.linalg")  # which loads a copy of its own
    return ThreadpoolController().select(internal_api="openblas")


def one_blas_thread() -> AbstractContextManager[Any]:
    """Keep NumPy and SciPy on one thread inside. After each small product their workers would spin on our cores."""
    return _blas().limit(limits=1)


def usable_threads() -> int:
    """As many as torch uses. A worker has only itself, since it must not wait for its own pool."""
    return 1 if threading.current_thread().name.startswith(_WORKER) else torch.get_num_threads()


def in_threads(work: Callable[[Task], Answer], tasks: Iterable[Task]) -> Iterator[Answer]:
    """`map`, on as many threads as torch uses, holding only a few answers at a time.

    Numba's own `parallel=True` would reset torch's thread count and break forked DataLoader workers.
    """
    tasks = list(tasks)
    threads = usable_threads() if len(tasks) > 1 else 1
    return map(work, tasks) if threads == 1 else _in_pool(work, tasks, threads)


def _in_pool(work: Callable[[Task], Answer], tasks: list[Task], threads: int) -> Iterator[Answer]:
    _rest_torch_threads()
    pool = _pool(threads, os.getpid())
    running: deque[Future[Answer]] = deque()
    try:
        for task in tasks:
            running.append(pool.submit(work, task))
            if len(running) > 3 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        for future in running:
            future.cancel()
