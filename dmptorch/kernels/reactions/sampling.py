"""Gibbs sampling of courses, and the sum over all histories of a small unit."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dmptorch.kernels.courses import tallies
from dmptorch.kernels.courses.gibbs import UNEXPLAINED
from dmptorch.kernels.courses.tallies import CULPRIT, UNCAUSED, VALUE, Tally
from dmptorch.kernels.courses.units import (
    EARLIEST,
    INCOMING,
    ITEM,
    NEIGHBOUR,
    NODE,
    OUTGOING,
    PORT,
    TWIN,
    Cells,
    Unit,
    Units,
    open_unit,
    ports_of,
)
from dmptorch.kernels.jit import helper, inlined, kernel
from dmptorch.kernels.lanes import WIDE, Pointer, address, skip, splat
from dmptorch.kernels.random import stream, uniform
from dmptorch.kernels.reactions import histories, nodes
from dmptorch.kernels.reactions.rules import OUTCOMES, Reaction, Rule, open_rule
from dmptorch.kernels.reactions.tables import (
    VECTORS,
    Room,
    Space,
    course_at,
    first_end,
    list_courses,
    open_room,
    own_weights,
    single,
    table_of,
    vector,
)
from dmptorch.kernels.sums import Sums, add_products, point_to

_NEGLIGIBLE = -35.0  # the logarithm of a history's share, below which its trials are not counted


@inlined
def _set(courses: Pointer, i: int, t: int, e: int) -> None:
    courses[3 * i], courses[3 * i + 1], courses[3 * i + 2] = t, t, e


@helper
def _redraw(
    unit: Unit,
    rule: Reaction,
    space: Space,
    courses: Pointer,
    i: int,
    source_gain: float,
    random: Any,
    changes: Pointer,
    times: int,
) -> Any:
    """`source_gain` multiplies the weight of time 0. With `times`, the chances are added to `changes`."""
    table, end = table_of(unit, space, i), unit.end
    size, width = table.size, rule.states * table.size
    low, high = ports_of(unit, i)
    for port in range(low, high):
        ends, message = skip(unit.port, port * PORT), skip(space.messages, (port - low) * OUTCOMES * size)
        sent, stop = histories.course_behind(unit, courses, port)
        cavity, outgoing = nodes.indifferent(space), ends[OUTGOING] if ends[NEIGHBOUR] >= 0 else -1
        if outgoing >= 0:
            degree = unit.port_ptr[ends[NEIGHBOUR] + 1] - unit.port_ptr[ends[NEIGHBOUR]] - 1
            histories.weigh(unit, rule, space, courses, ends[NEIGHBOUR], ends[TWIN], space.cavities, space.forward)
            last, cavity = skip(space.forward, degree * rule.states), histories.spare_cavity(space)
            nodes.backwards(rule, 1, last, space.cavities, skip(last, rule.states), skip(last, 2 * rule.states), cavity)
            top = max(max(cavity[0], cavity[1]), max(cavity[2], cavity[3]))
            for outcome in range(OUTCOMES):
                cavity[outcome] = cavity[outcome] / top if top > 0 else 1.0
        nodes.receive(unit, rule, space, table, single(sent, stop), cavity, ends[INCOMING], outgoing, message)
    nodes.forwards(rule, size, high - low, own_weights(space, i), space.messages, space.forward)
    last = skip(space.forward, (high - low) * width)
    for course in range(max(table.last - first_end(table, 0, end) + 1, 0) if table.earliest == 0 else 0):
        for state in range(rule.states):
            last[state * size + course] *= source_gain
    final = skip(last, width)
    whole = nodes.accept(unit, rule, i, table, last, final)
    if not whole > 0:
        return random
    place = 0
    for t in range(table.earliest, min(table.latest, end - 1) + 1 if times else 0):
        for e in range(first_end(table, t, end), table.last + 1):
            for state in range(rule.states):
                share = last[state * size + place] * final[state * size + place] / whole
                changes[tallies.ACTIVATION * times + t] += share
                changes[tallies.ONSET * times + t] += share
                changes[tallies.RECOVERY * times + min(e, end - 1)] += share * (e < end)
            place += 1
    random, place = nodes.draw_final(last, final, width, whole, random)
    t, e = course_at(table, place % size, end)
    _set(courses, i, t, e)
    return random


@helper
def _log_around(unit: Unit, rule: Reaction, space: Space, courses: Pointer, one: int, two: int) -> float:
    """Of all the factors that two neighbours' courses enter. `space.pending` marks those that have been counted."""
    value = 0.0
    for is_clearing in (False, True):
        for centre in (one, two):
            low, high = ports_of(unit, centre)
            for port in range(low, high):
                j = unit.port[port * PORT + NEIGHBOUR]
                if j >= 0:
                    if not (space.pending[j] or is_clearing):
                        value += histories.log_weight(unit, rule, space, courses, j)
                    space.pending[j] = not is_clearing
    return value


@helper
def _move_source(unit: Unit, rule: Reaction, space: Space, courses: Pointer, i: int, random: Any) -> Any:
    """Offer a source and a later neighbour each other's courses. One at a time, they could hardly change places."""
    low, high = ports_of(unit, i)
    for port in range(low, high):
        j = unit.port[port * PORT + NEIGHBOUR]
        if j < i or unit.item[j * ITEM + EARLIEST] or (courses[3 * i] == 0) == (courses[3 * j] == 0):
            continue
        random, fraction = uniform(random)
        if fraction * max(high - low, unit.port_ptr[j + 1] - unit.port_ptr[j]) < 1:
            before = _log_around(unit, rule, space, courses, i, j)
            t, e, sent, stop = courses[3 * i], courses[3 * i + 2], courses[3 * j], courses[3 * j + 2]
            _set(courses, i, sent, stop)
            _set(courses, j, t, e)
            random, fraction = uniform(random)
            if not math.log(1 - fraction) < _log_around(unit, rule, space, courses, i, j) - before:
                _set(courses, i, t, e)
                _set(courses, j, sent, stop)
    return random


@kernel
def sample(
    units: Units,
    cells: Cells,
    rules: Rule,
    chance: np.ndarray,
    sourceless: float,
    chosen: np.ndarray,
    weights: np.ndarray,
    history: np.ndarray,
    sources: np.ndarray,
    sweeps: int,
    key: Any,
    room: Room,
    sums: Sums,
    changes: np.ndarray,
    uncaused: np.ndarray,
    causes: np.ndarray,
) -> None:
    """Move the `history [items, 3]` of the `chosen` units on, and count drawn trials after each sweep, or once if none.

    `sources` counts those of each cascade, and follows. `causes [items]` gets the edge that activated each.
    """
    pointers, space = point_to(sums), open_room(room)
    times = changes.shape[3] if changes.size else 0
    for number in chosen:
        unit, cascade, random = open_unit(units, cells, chance, number), units.cascade[number], stream(key, number)
        rule, courses = (
            open_rule(rules, unit, vector(space, VECTORS - 1)),
            skip(address(history), 3 * units.ptr[number]),
        )
        tally = Tally(pointers, weights[cascade] / max(sweeps, 1))
        list_courses(unit, space, OUTCOMES)
        for i in range(unit.size):
            space.pending[i] = 0.0
        for _ in range(max(sweeps, 1)):
            for i in range(unit.size if sweeps else 0):
                if space.tables[3 * i] > 1 or times:
                    sources[cascade] -= courses[3 * i] == 0
                    gain = 1.0 if sources[cascade] else 1 / max(sourceless, 1e-60)
                    own = tallies.changes_of(changes, cascade, unit, i)
                    random = _redraw(unit, rule, space, courses, i, gain, random, own, times)
                    sources[cascade] += courses[3 * i] == 0
                    if unit.item[i * ITEM + EARLIEST] == 0:
                        random = _move_source(unit, rule, space, courses, i, random)
            uncaused[number] = 0.0
            for i in range(unit.size):
                random, cause = histories.count_drawn(unit, rule, space, tally, courses, i, random)
                causes[units.ptr[number] + i] = cause
                uncaused[number] += cause == UNEXPLAINED


@helper
def _visit(unit: Unit, rule: Reaction, space: Space, courses: Pointer, places: Pointer, is_first: bool) -> float:
    """Go on to the next history, as an odometer does. Returns its log weight, or NaN after the last.

    `space.pending` keeps each item's term, and only those beside a changed course are computed again.
    """
    changed = 0
    while changed < unit.size:
        places[changed] = 0 if is_first else (places[changed] + 1) % space.tables[3 * changed]
        t, e = course_at(table_of(unit, space, changed), places[changed], unit.end)
        _set(courses, changed, t, e)
        changed += 1
        if places[changed - 1]:
            break
    if not (is_first or places[changed - 1]):
        return math.nan
    value = 0.0
    for i in range(unit.size):
        is_stale = is_first or (i < changed and space.tables[3 * i] > 1)
        low, high = ports_of(unit, i)
        for port in range(low, high):
            j = unit.port[port * PORT + NEIGHBOUR]
            is_stale |= 0 <= j < changed and space.tables[3 * j] > 1
        if is_stale:
            space.pending[i] = histories.log_weight(unit, rule, space, courses, i)
        value += space.pending[i]
    return value


@kernel
def enumerate_all(
    units: Units,
    cells: Cells,
    rules: Rule,
    chance: np.ndarray,
    chosen: np.ndarray,
    weights: np.ndarray,
    room: Room,
    scratch: np.ndarray,
    sums: Sums,
    changes: np.ndarray,
    outcomes: np.ndarray,
    key: Any,
    drawn: np.ndarray,
) -> None:
    """Sum over the histories of each `chosen` unit. `drawn [count, items, 3]` gets exact draws, and may be empty."""
    pointers, space = point_to(sums), open_room(room)
    times, courses = changes.shape[3] if changes.size else 0, address(scratch)
    for number in chosen:
        unit, found = open_unit(units, cells, chance, number), skip(address(outcomes), number * tallies.OUTCOMES)
        rule, tally = (
            open_rule(rules, unit, vector(space, VECTORS - 1)),
            Tally(pointers, weights[units.cascade[number]]),
        )
        places, random = skip(courses, 3 * unit.size), stream(key, number)
        list_courses(unit, space, OUTCOMES)
        for i in range(unit.size):
            if space.tables[3 * i] == 0:
                found[VALUE], found[CULPRIT] = -math.inf, unit.item[i * ITEM + NODE]
        top, whole = -math.inf, 0.0
        value = _visit(unit, rule, space, courses, places, True) if found[VALUE] == 0 else math.nan
        while not math.isnan(value):
            if value > -math.inf:
                top, whole = max(top, value), whole * math.exp(min(top - value, 0.0)) + math.exp(min(value - top, 0.0))
            value = _visit(unit, rule, space, courses, places, False)
        found[VALUE] = total = top + math.log(whole)
        so_far, value = 0.0, _visit(unit, rule, space, courses, places, True) if whole > 0 else math.nan
        while not math.isnan(value):
            if value - total > _NEGLIGIBLE:
                share = math.exp(value - total)
                so_far += share
                for i in range(unit.size):
                    own = tallies.changes_of(changes, units.cascade[number], unit, i)
                    found[UNCAUSED] += histories.count_expected(unit, rule, space, tally, courses, i, share, own, times)
                for row in range(len(drawn)):
                    random, fraction = uniform(random)
                    for place in range(3 * unit.size if fraction * so_far <= share else 0):
                        address(drawn)[3 * (row * drawn.shape[1] + units.ptr[number]) + place] = courses[place]
            value = _visit(unit, rule, space, courses, places, False)
        for i in range(unit.size):
            found[VALUE] -= tallies.log_never_struck(unit, i)
        add_products(pointers, splat(tally.weight / len(WIDE), WIDE))
