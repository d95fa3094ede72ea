"""A history as runs: the steps in which an item keeps its role and its fate, and so looks the same to its neighbours.

A move's fate says whether the node was exposed in it, and was then struck or spared.

The table `ends [rows, steps]` holds the step after the run that each step lies in. Reading a neighbour then costs its
few runs, and not all its steps. The rows are a power of 2, and items share them in turn, so one cascade's must fit.
"""

from __future__ import annotations

import numpy as np

from dmptorch.kernels.automata.tables import Layout, Process
from dmptorch.kernels.jit import helper, inlined


def blank_ends(items: int, steps: int) -> np.ndarray:
    """For cascades of up to so many items."""
    return np.empty((1 << max(items - 1, 0).bit_length(), steps), dtype=np.int32)


@inlined
def end_of_run(ends: np.ndarray, i: int, step: int) -> int:
    return ends[i & (len(ends) - 1), step]


@helper
def mark_runs(process: Process, ends: np.ndarray, i: int, steps: int, history: np.ndarray) -> None:
    """Of an item's first `steps`, after its path has changed."""
    row, end, role, fate = i & (len(ends) - 1), steps, 0, 0
    for step in range(steps - 1, -1, -1):
        move = process.moves[history[i, step]]
        end = step + 1 if (move.role != role) | (move.fate != fate) else end
        ends[row, step], role, fate = end, move.role, move.fate


@helper
def mark_component(process: Process, layout: Layout, ends: np.ndarray, component: int, history: np.ndarray) -> None:
    """Those of its items, and of their senders in other components."""
    for i in range(layout.ptr[component], layout.ptr[component + 1]):
        item = layout.items[i]
        mark_runs(process, ends, i, item.end, history)
        for number in range(item.first_port, item.first_escape):
            if layout.ports[number].twin < 0:
                mark_runs(process, ends, layout.ports[number].neighbour, item.end, history)
