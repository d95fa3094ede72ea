"""Turning a posterior over courses into expected trials of each cell."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.kernels.courses.units import (
    ITEM,
    NODE,
    Unit,
    background_cell,
    background_of,
    edge_cell,
    in_tries,
    steps_in_row,
    tries_at,
)
from dmptorch.kernels.jit import helper
from dmptorch.kernels.lanes import WIDE, WIDTH, Pointer, address, skip, splat
from dmptorch.kernels.sums import SumPointers, add_counts

LEAK = 1e-100
"""The chance of an activation without a cause. It keeps the messages of an impossible cascade finite."""
VALUE, UNSETTLED, UNCAUSED, CULPRIT = range(OUTCOMES := 4)
"""What is found of each unit: its log-likelihood, whether its messages still moved, the activations that only the
leak explains, and a node whose own evidence is impossible, or -1."""
ACTIVATION, ONSET, RECOVERY = range(3)
"""The changes of state, along the third axis of `changes [cascades, N, 3, T]`."""


class Tally(NamedTuple):
    sums: SumPointers
    weight: float


@helper
def add(tally: Tally, cell: int, successes: float, failures: float) -> None:
    """`Sums` add up lanes, so each lane gets an equal part of the weight."""
    add_counts(tally.sums, cell, splat(successes, WIDE), splat(failures, WIDE), splat(tally.weight / WIDTH, WIDE))


@helper
def add_step(unit: Unit, tally: Tally, edge: int, step: int, age: int, successes: float, failures: float) -> None:
    """From the steps in which an edge transmitted and did not, to its single tries."""
    if edge < 0 or successes + failures == 0:
        return
    cell = edge_cell(unit, edge, step, age)
    tries = tries_at(unit, edge, step)
    if tries != 1 and not unit.cells.by_step:
        in_success = tries * unit.chance[cell] / in_tries(unit.chance[cell], tries) if successes > 0 else 0.0
        successes, failures = successes * in_success, failures * tries + successes * (tries - in_success)
    add(tally, unit.first_cell + cell, successes, failures)


@helper
def add_start(unit: Unit, tally: Tally, i: int, source: float, share: float) -> None:
    """That `share` of an item's start. Its failures, and the background's, count relative to `never_struck`."""
    for row in range(1, min(unit.cells.background_rows, unit.end - 1) + 1):
        cell = unit.first_cell + background_cell(unit, i, row)
        tally.sums.counts[2 * cell + 1] -= tally.weight * share * steps_in_row(unit, row, unit.end - 1)
    if unit.cells.source >= 0:
        cell = unit.first_cell + unit.cells.source + unit.item[i * ITEM + NODE]
        add(tally, cell, share * source, share * (1 - source))
        tally.sums.counts[2 * cell + 1] -= tally.weight * share


@helper
def log_never_struck(unit: Unit, i: int) -> float:
    """What `never_struck` has counted for an item."""
    value = 0.0
    for row in range(1, min(unit.cells.background_rows, unit.end - 1) + 1):
        value += steps_in_row(unit, row, unit.end - 1) * np.log1p(-background_of(unit, i, row))
    if unit.cells.source >= 0:
        value += np.log1p(-unit.chance[unit.cells.source + unit.item[i * ITEM + NODE]])
    return value


@helper
def changes_of(changes: np.ndarray, cascade: int, unit: Unit, i: int) -> Pointer:
    """To the `[3, T]` chances of an item's changes of state."""
    _, nodes, kinds, times = changes.shape
    return skip(address(changes), (cascade * nodes + unit.item[i * ITEM + NODE]) * kinds * times)
