"""Belief propagation. Each port keeps its node's cavity, from which the neighbour computes the message."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dmptorch.kernels.courses import tallies
from dmptorch.kernels.courses.propagation import Sweeps
from dmptorch.kernels.courses.tallies import CULPRIT, UNCAUSED, UNSETTLED, VALUE, Tally
from dmptorch.kernels.courses.units import (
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
from dmptorch.kernels.jit import helper, inlined, kernel, summing
from dmptorch.kernels.lanes import WIDE, Pointer, address, skip, splat
from dmptorch.kernels.random import stream
from dmptorch.kernels.reactions import nodes
from dmptorch.kernels.reactions.rules import OUTCOMES, Reaction, Rule, open_rule
from dmptorch.kernels.reactions.tables import (
    VECTORS,
    Room,
    Space,
    Table,
    course_at,
    fixed_course,
    list_courses,
    open_room,
    own_weights,
    single,
    table_of,
    vector,
)
from dmptorch.kernels.sums import Sums, add_products, point_to

_DAMPING = 0.4  # the share of the old cavity that a damped sweep keeps


@inlined
def _cavity_at(unit: Unit, space: Space, i: int, port: int) -> Pointer:
    place = port - ports_of(unit, i)[0]
    return skip(space.cavities, space.tables[3 * i + 2] + place * OUTCOMES * space.tables[3 * i])


@inlined
def _behind(unit: Unit, space: Space, port: int) -> tuple[Table, Pointer, int]:
    """The neighbour's table and cavity, and the edge to it if that matters."""
    ends = skip(unit.port, port * PORT)
    if ends[NEIGHBOUR] < 0:
        sent, stop = fixed_course(unit, ends[TWIN])
        return single(sent, stop), nodes.indifferent(space), -1
    return table_of(unit, space, ends[NEIGHBOUR]), _cavity_at(unit, space, ends[NEIGHBOUR], ends[TWIN]), ends[OUTGOING]


@helper
def _believe(unit: Unit, rule: Reaction, space: Space, i: int) -> tuple[float, float]:
    """Take in all of an item's messages. Returns the sum of its weights, and the logarithm of their scale."""
    table = table_of(unit, space, i)
    low, high = ports_of(unit, i)
    for port in range(low, high):
        theirs, cavity, outgoing = _behind(unit, space, port)
        message = skip(space.messages, (port - low) * OUTCOMES * table.size)
        nodes.receive(unit, rule, space, table, theirs, cavity, unit.port[port * PORT + INCOMING], outgoing, message)
    scale = nodes.forwards(rule, table.size, high - low, own_weights(space, i), space.messages, space.forward)
    last = skip(space.forward, (high - low) * rule.states * table.size)
    return nodes.accept(unit, rule, i, table, last, skip(last, rule.states * table.size)), scale


@inlined
def _next_cavity(rule: Reaction, space: Space, size: int, degree: int, place: int) -> tuple[Pointer, Pointer]:
    """The new cavity of the port number `place`, in scratch, and its message. Ports must come last to first."""
    width, turn = rule.states * size, (degree - 1 - place) % 2
    later, earlier = skip(space.forward, (degree + 1 + turn) * width), skip(space.forward, (degree + 2 - turn) * width)
    message, cavity = skip(space.messages, place * OUTCOMES * size), skip(space.messages, degree * OUTCOMES * size)
    nodes.backwards(rule, size, skip(space.forward, place * width), message, later, earlier, cavity)
    return cavity, message


@summing
def _replace(old: Pointer, new: Pointer, message: Pointer, count: int, damping: float) -> float:
    """Put the `new` cavity in place of the `old`, and return how far that moves the belief."""
    of_old, of_new = nodes.overlap(old, message, count), nodes.overlap(new, message, count)
    change, top = 1.0, 0.0
    if of_old > 1e-290 and of_new > 1e-290:
        change, of_old, of_new = 0.0, 1 / of_old, 1 / of_new
        for place in range(count):
            before, after = old[place] * of_old, new[place] * of_new
            change += abs(after - before) * message[place]
            new[place] = after + damping * (before - after)
    for place in range(count):
        top = max(top, new[place])
    scale = 1 / max(top, 1e-300)
    for place in range(count if top > 0 else 0):
        old[place] = new[place] * scale
    return change


@helper
def _settle(unit: Unit, rule: Reaction, space: Space, sweeps: Sweeps) -> bool:
    """Sweep from the leaves to the first item and back, and end at it. On a tree, one sweep is enough."""
    list_courses(unit, space, OUTCOMES)
    inner = 0
    for i in range(unit.size):
        size, own = space.tables[3 * i], own_weights(space, i)
        low, high = ports_of(unit, i)
        for port in range(low, high):
            if unit.port[port * PORT + NEIGHBOUR] >= 0:
                inner += 1
                for outcome in range(OUTCOMES):
                    for course in range(size):
                        _cavity_at(unit, space, i, port)[outcome * size + course] = own[course]
    is_tree = inner == 2 * (unit.size - 1)
    for sweep in range(1 if is_tree else sweeps.last):
        is_settled = sweep > 1
        for turn in range(unit.size - is_tree):
            i = turn if sweep % 2 else unit.size - 1 - turn
            if sweep > 1 and space.pending[i] <= sweeps.tolerance:
                continue
            space.pending[i], is_settled = 0.0, False
            _believe(unit, rule, space, i)
            size, damping = space.tables[3 * i], _DAMPING if sweep >= sweeps.damped_from else 0.0
            low, high = ports_of(unit, i)
            for port in range(high - 1, low - 1, -1):
                new, message = _next_cavity(rule, space, size, high - low, port - low)
                j = unit.port[port * PORT + NEIGHBOUR]
                if j >= 0:
                    change = _replace(_cavity_at(unit, space, i, port), new, message, OUTCOMES * size, damping)
                    space.pending[j] += change
                    space.pending[i] += change * damping
        if is_settled:
            return True
    return is_tree


@kernel
def conclude(
    units: Units,
    cells: Cells,
    rules: Rule,
    chance: np.ndarray,
    chosen: np.ndarray,
    weights: np.ndarray,
    sweeps: Sweeps,
    room: Room,
    counting: bool,
    sums: Sums,
    changes: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    """Settle each `chosen` unit, and add what its messages say in one more sweep. `changes` may be empty."""
    pointers, space = point_to(sums), open_room(room)
    times = changes.shape[3] if changes.size else 0
    for number in chosen:
        unit, found = open_unit(units, cells, chance, number), skip(address(outcomes), number * tallies.OUTCOMES)
        rule, tally = (
            open_rule(rules, unit, vector(space, VECTORS - 1)),
            Tally(pointers, weights[units.cascade[number]]),
        )
        found[UNSETTLED] = not _settle(unit, rule, space, sweeps)
        for i in range(unit.size):
            table = table_of(unit, space, i)
            low, high = ports_of(unit, i)
            whole, scale = _believe(unit, rule, space, i)
            if not whole > 0:
                found[VALUE] = -math.inf
                if table.size == 0 or found[CULPRIT] < 0:
                    found[CULPRIT] = unit.item[i * ITEM + NODE]
                continue
            found[VALUE] += scale + math.log(whole) - tallies.log_never_struck(unit, i)
            last = skip(space.forward, (high - low) * rule.states * table.size)
            final, own = (
                skip(last, rule.states * table.size),
                tallies.changes_of(changes, units.cascade[number], unit, i),
            )
            found[UNCAUSED] += nodes.count_own(unit, rule, tally, i, table, last, final, 1 / whole, own, times)
            for port in range(high - 1, low - 1, -1):
                new, message = _next_cavity(rule, space, table.size, high - low, port - low)
                j, count = unit.port[port * PORT + NEIGHBOUR], OUTCOMES * table.size
                if 0 <= j < i:  # with the two cavities that the two items' own terms were computed from
                    pair = nodes.overlap(_cavity_at(unit, space, i, port), message, count)
                    found[VALUE] -= math.log(pair) if pair > 0 else math.inf
                elif j > i:
                    _replace(_cavity_at(unit, space, i, port), new, message, count, 0.0)
                theirs, cavity, outgoing = _behind(unit, space, port)
                incoming = unit.port[port * PORT + INCOMING] if counting else -1
                nodes.count_edge(unit, rule, space, tally, table, new, message, theirs, cavity, incoming, outgoing, 1.0)
        add_products(pointers, splat(tally.weight / len(WIDE), WIDE))


@kernel
def draw(
    units: Units,
    cells: Cells,
    rules: Rule,
    chance: np.ndarray,
    chosen: np.ndarray,
    sweeps: Sweeps,
    room: Room,
    key: Any,
    histories: np.ndarray,
) -> None:
    """Fill `histories [count, items, 3]`. Each item in turn draws its course and its edges' outcomes, which its
    cavities then hold for certain. On a tree these are exact draws."""
    space = open_room(room)
    for number in chosen:
        unit, random = open_unit(units, cells, chance, number), stream(key, number)
        rule = open_rule(rules, unit, vector(space, VECTORS - 1))
        _settle(unit, rule, space, sweeps)
        held = space.tables[3 * unit.size + 2]
        for row in range(len(histories)):
            for place in range(held):
                space.cavities[place + held * (row == 0)] = space.cavities[place + held * (row > 0)]
            courses = skip(address(histories), 3 * (row * histories.shape[1] + units.ptr[number]))
            for i in range(unit.size):
                table, whole = table_of(unit, space, i), _believe(unit, rule, space, i)[0]
                size, width = table.size, rule.states * table.size
                low, high = ports_of(unit, i)
                last = skip(space.forward, (high - low) * width)
                random, place = nodes.draw_final(last, skip(last, width), width, whole, random)
                state, course = place // max(size, 1), place % max(size, 1)
                if not whole > 0:  # a loop led astray, and Gibbs sampling must mend that
                    for place in range(size):
                        course = place if own_weights(space, i)[place] > 0 else course
                t, e = course_at(table, course, unit.end)
                courses[3 * i], courses[3 * i + 1], courses[3 * i + 2] = t, t, e
                for port in range(high - 1, low - 1 if size else high, -1):
                    before = skip(space.forward, (port - low) * width + course)
                    message = skip(space.messages, (port - low) * OUTCOMES * size + course)
                    random, state, outcome = nodes.draw_move(rule, size, before, message, state, random)
                    for place in range(OUTCOMES * size):
                        _cavity_at(unit, space, i, port)[place] = place == outcome * size + course
