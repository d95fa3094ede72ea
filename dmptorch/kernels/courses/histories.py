"""The weight of one whole history of a unit, in logarithms, and the trials that it holds.

A pressure is `-log(1 - chance)`. The history is `courses[3 * i:3 * i + 3]` for each item `i`.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dmptorch.data.observations.lab_tests import EXPOSED, INFECTIOUS, RECOVERED, SUSCEPTIBLE
from dmptorch.kernels.courses.units import (
    INCOMING,
    ITEM,
    NEIGHBOUR,
    NODE,
    OUTGOING,
    PORT,
    Unit,
    background_cell,
    edge_cell,
    entry,
    fill_looks,
    ports_of,
    recovery_cell,
    steps_in_row,
    tries_at,
)
from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.lanes import Pointer, address, skip
from dmptorch.kernels.random import uniform

_LOG_LEAK = -230.0  # of an activation without a cause, so that a chain can start from an impossible history


class Chances(NamedTuple):
    values: np.ndarray  # [3, cells]: each chance, its pressure and its logarithm
    sourceless: float  # as in `Dynamics`


class History(NamedTuple):
    courses: Pointer
    pressure: Pointer  # of each cell
    log_chance: Pointer


@helper
def history_at(courses: Pointer, chances: Chances, first_cell: int) -> History:
    """With the chances of the cascade whose cells begin there."""
    size = chances.values.shape[1]
    pressure = skip(address(chances.values), size + first_cell)
    return History(courses, pressure, skip(pressure, size))


@inlined
def log_struck(pressure: float) -> float:
    return math.log(-math.expm1(-pressure)) if pressure > 0 else _LOG_LEAK


@inlined
def edge_pressure(unit: Unit, history: History, edge: int, step: int, age: int) -> float:
    return history.pressure[edge_cell(unit, edge, step, age)] * tries_at(unit, edge, step)


@inlined
def outside_pressure(unit: Unit, history: History, i: int, step: int) -> float:
    return history.pressure[background_cell(unit, i, step)] if unit.cells.background >= 0 else 0.0


@inlined
def time_behind(unit: Unit, history: History, port: int) -> int:
    """When the neighbour behind a port activates."""
    j = unit.port[port * PORT + NEIGHBOUR]
    return unit.end if j < 0 else history.courses[3 * j]


@inlined
def age_behind(unit: Unit, history: History, port: int, step: int) -> int:
    """The age of the neighbour behind a port if it tries through it in a step before the end, and otherwise 0."""
    k = unit.port[port * PORT + NEIGHBOUR]
    if k < 0 or unit.port[port * PORT + INCOMING] < 0:
        return 0
    onset = history.courses[3 * k + 1]
    return step - onset if onset < step <= history.courses[3 * k + 2] else 0


@helper
def pressure_on(unit: Unit, history: History, i: int, step: int, without: int) -> float:
    """From the background and through all of an item's ports but one."""
    whole = outside_pressure(unit, history, i, step)
    low, high = ports_of(unit, i)
    for port in range(low, high):
        age = age_behind(unit, history, port, step)
        if port != without and age:
            whole += edge_pressure(unit, history, unit.port[port * PORT + INCOMING], step, age)
    return whole


@helper
def log_own(unit: Unit, history: History, i: int, looks: Pointer) -> float:
    """Of an item's evidence, its durations and its failed tries."""
    cells, end, course = unit.cells, unit.end, skip(history.courses, 3 * i)
    t, s, e = course[0], course[1], course[2]
    fill_looks(unit, i, True, looks)
    value = math.log(entry(unit, i, t))
    for row in range(1, min(cells.background_rows, t - 1) + 1):
        value -= steps_in_row(unit, row, t - 1) * outside_pressure(unit, history, i, row)
    for step in range(end):
        state = SUSCEPTIBLE if step < t else EXPOSED if step < s else INFECTIOUS if step < e else RECOVERED
        value += looks[4 * step + state]
        if t < step <= s:
            cell = cells.latent + step - t - 1
            value += history.log_chance[cell] if step == s else -history.pressure[cell]
        elif s < step <= e and cells.recovery >= 0:
            cell = recovery_cell(unit, i, step - s)
            value += history.log_chance[cell] if step == e else -history.pressure[cell]
    low, high = ports_of(unit, i)
    for port in range(low, high):
        edge = unit.port[port * PORT + OUTGOING]
        if edge >= 0:
            for step in range(s + 1, min(e + 1, time_behind(unit, history, port))):
                value -= edge_pressure(unit, history, edge, step, step - s)
    return value


@helper
def log_cause(unit: Unit, history: History, i: int) -> float:
    """That some try succeeds at an item's time, if it needs one."""
    t = history.courses[3 * i]
    return log_struck(pressure_on(unit, history, i, t, -1)) if 0 < t < unit.end else 0.0


@helper
def _try(pressure: float, left: float, random: Any, counts: Pointer, weight: float) -> tuple[Any, float]:
    """Draw and count one try at an activation. `left` is the pressure still to come, or infinite after a success."""
    if pressure == 0:
        counts[1] += weight
        return random, left
    random, fraction = uniform(random)
    succeeds = left <= pressure * (1 + 1e-9) or fraction * -math.expm1(-left) < -math.expm1(-pressure)
    counts[0 if succeeds else 1] += weight
    return random, math.inf if succeeds else left - pressure


@helper
def count_item(unit: Unit, history: History, i: int, random: Any, counts: Pointer, weight: float) -> tuple[Any, bool]:
    """Add an item's trials to `counts [cells, 2]`, with drawn causes. Also returns whether it lacks any."""
    cells, end, node, course = unit.cells, unit.end, unit.item[i * ITEM + NODE], skip(history.courses, 3 * i)
    t, s, e = course[0], course[1], course[2]
    low, high = ports_of(unit, i)
    if cells.source >= 0 and t == 0:
        counts[2 * (cells.source + node)] += weight
        counts[2 * (cells.source + node) + 1] -= weight
    for row in range(min(max(t, 1), max(cells.background_rows, 1)), min(cells.background_rows, end - 1) + 1):
        spared = steps_in_row(unit, row, end - 1) - max(t - row, 0)  # the steps from its time on, which it lacks
        counts[2 * background_cell(unit, i, row) + 1] -= weight * spared
    for step in range(t + 1, min(s + 1, end)):
        counts[2 * (cells.latent + step - t - 1) + (step < s)] += weight
    for step in range(s + 1, min(e + 1, end) if cells.recovery >= 0 else 0):
        counts[2 * recovery_cell(unit, i, step - s) + (step < e)] += weight
    for port in range(low, high):
        edge = unit.port[port * PORT + OUTGOING]
        if edge >= 0:
            for step in range(s + 1, min(e + 1, time_behind(unit, history, port))):
                counts[2 * edge_cell(unit, edge, step, step - s) + 1] += weight * tries_at(unit, edge, step)
    if not 0 < t < end:
        return random, False
    whole = left = pressure_on(unit, history, i, t, -1)
    if cells.background >= 0:
        cell = background_cell(unit, i, t)
        random, left = _try(history.pressure[cell], left, random, skip(counts, 2 * cell), weight)
    for port in range(low, high):
        age = age_behind(unit, history, port, t)
        if age:
            edge = unit.port[port * PORT + INCOMING]
            cell, tries = edge_cell(unit, edge, t, age), tries_at(unit, edge, t)
            together = max(tries, 1) if cells.by_step else 1
            for _ in range(tries // together):
                random, left = _try(history.pressure[cell] * together, left, random, skip(counts, 2 * cell), weight)
    return random, whole == 0
