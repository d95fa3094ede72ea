"""Drawing whole histories from settled messages, one item after another. On a tree the draws are exact."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dmptorch.kernels.courses.histories import Chances, history_at, log_cause, log_own
from dmptorch.kernels.courses.propagation import Messages, Sweeps, message_into, settle
from dmptorch.kernels.courses.tables import (
    Room,
    Table,
    multiply,
    own_weights,
    pair_before,
    parts_of,
    row_at,
    uncaused_by,
    vector,
)
from dmptorch.kernels.courses.tallies import LEAK
from dmptorch.kernels.courses.units import (
    INCOMING,
    NEIGHBOUR,
    OUTGOING,
    PORT,
    TWIN,
    Cells,
    Unit,
    Units,
    background_of,
    hazard_at,
    open_unit,
    ports_of,
)
from dmptorch.kernels.jit import helper, kernel
from dmptorch.kernels.lanes import Pointer, address, skip
from dmptorch.kernels.random import stream, uniform


@helper
def chance_between(unit: Unit, edge: int, sender: Pointer, step: int) -> float:
    """That an edge transmits in a step, given its sender's course."""
    is_trying = sender[1] < step <= min(sender[2], unit.end - 1)
    return hazard_at(unit, edge, step, step - sender[1]) if is_trying else 0.0


@helper
def _message_of_drawn(unit: Unit, table: Table, port: int, courses: Pointer, strikes: Pointer) -> Pointer:
    """The message into a port from a neighbour whose course is fixed, in scratch."""
    end, k = unit.end, unit.port[port * PORT + NEIGHBOUR]
    course, message = skip(courses, 3 * k), vector(table, 9)
    for place in range(4 * (end + 1)):
        message[place] = 0.0
    by_others = background_of(unit, k, course[0]) + LEAK if 0 < course[0] < end else 1.0
    low, high = ports_of(unit, k)
    for other in range(low, high):
        if other != unit.port[port * PORT + TWIN]:
            by_others += (1 - by_others) * strikes[other]
    silent, sent, caused, uncaused = parts_of(message, end)
    caused[course[0]], uncaused[course[0]] = by_others, 1 - by_others
    survival = by_others
    for step in range(course[0] + 1, end + 1):
        hazard = chance_between(unit, unit.port[port * PORT + INCOMING], course, step)
        sent[step] = survival * hazard
        survival *= 1 - hazard
        silent[step] = survival
    return message


@helper
def _choose(table: Table, weights: Pointer, draw: float, course: Pointer) -> tuple[int, float]:
    """Write a course that is drawn by `weights`, and return its place and its log chance."""
    whole = 0.0
    for place in range(table.size):
        whole += weights[place]
    left, chosen = draw * whole, 0
    for row in range(table.num_rows):
        t, s, first, last, shift = row_at(table, row)
        for e in range(first, last + 1):
            if weights[e + shift] > 0 or e + shift == 0:
                course[0], course[1], course[2], chosen = t, s, e, e + shift
                left -= weights[chosen]
                if left < 0:
                    return chosen, math.log(weights[chosen] / whole)
    return chosen, math.log(weights[chosen] / whole) if whole > 0 else 0.0


@helper
def _draw_item(
    unit: Unit, i: int, room: Room, messages: Pointer, courses: Pointer, strikes: Pointer, fraction: float
) -> float:
    """Returns the draw's log chance.

    `strikes` holds for each port of a drawn item the chance that its neighbour transmits at the item's time.
    """
    table = own_weights(unit, i, room)
    low, high = ports_of(unit, i)
    for port in range(low, high):
        message = message_into(unit, messages, port)
        if 0 <= unit.port[port * PORT + NEIGHBOUR] < i:
            message = _message_of_drawn(unit, table, port, courses, strikes)
        multiply(unit, table, port, port - low, message)
    course = skip(courses, 3 * i)
    course[0] = course[1] = course[2] = unit.end
    chosen, log_chance = _choose(table, pair_before(table, high - low), fraction, course)
    for port in range(low, high):
        ends = skip(unit.port, port * PORT)
        if 0 <= ends[NEIGHBOUR] < i:
            theirs = skip(courses, 3 * ends[NEIGHBOUR])
            strikes[port] = chance_between(unit, ends[INCOMING], theirs, course[0])
            strikes[ends[TWIN]] = chance_between(unit, ends[OUTGOING], course, theirs[0])
        else:
            sent = parts_of(message_into(unit, messages, port), unit.end)[1][course[0]]
            strikes[port] = sent / (sent + uncaused_by(table, port - low)[chosen]) if sent > 0 else 0.0
    return log_chance


@kernel
def draw(
    units: Units,
    cells: Cells,
    chance: np.ndarray,
    chances: Chances,
    chosen: np.ndarray,
    tries: np.ndarray,
    sweeps: Sweeps,
    state: Messages,
    room: Room,
    proposal: np.ndarray,
    strikes: np.ndarray,
    key: Any,
    histories: np.ndarray,
) -> None:
    """`settle` the `chosen` units, and fill their parts of `histories [count, items, 3]`.

    Each history is one of the unit's `tries`, taken in proportion to its true weight over its chance of being drawn.
    `proposal` and `strikes` are scratch.
    """
    courses = address(proposal)
    for number in chosen:
        history = history_at(courses, chances, units.cascade[number] * cells.stride)
        settle(units, cells, chance, number, sweeps, state, room)
        unit, random = open_unit(units, cells, chance, number), stream(key, number)
        for row in range(len(histories)):
            kept, log_total = skip(address(histories), 3 * (row * histories.shape[1] + units.ptr[number])), -math.inf
            for _ in range(tries[number]):
                log_weight = 0.0
                for i in range(unit.size):
                    random, fraction = uniform(random)
                    log_weight -= _draw_item(unit, i, room, address(state.values), courses, address(strikes), fraction)
                for i in range(unit.size if tries[number] > 1 else 0):
                    log_weight += log_own(unit, history, i, address(room.vectors)) + log_cause(unit, history, i)
                random, fraction = uniform(random)
                log_total = np.logaddexp(log_total, log_weight)
                if not math.log(1 - fraction) > log_weight - log_total:
                    for place in range(3 * unit.size):
                        kept[place] = courses[place]
