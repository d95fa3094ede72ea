"""The weight of one whole history of a unit, and the trials that it holds.

The history is `courses[3 * i:3 * i + 3]` for each item `i`: its time twice, and then its stop.
"""

from __future__ import annotations

import math
from typing import Any

from dmptorch.kernels.courses import tallies
from dmptorch.kernels.courses.gibbs import UNEXPLAINED, UNPROMPTED
from dmptorch.kernels.courses.tallies import Tally
from dmptorch.kernels.courses.units import (
    INCOMING,
    NEIGHBOUR,
    PORT,
    TWIN,
    Unit,
    edge_cell,
    hazard_at,
    ports_of,
    tries_at,
)
from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.lanes import Pointer, skip
from dmptorch.kernels.random import uniform
from dmptorch.kernels.reactions import nodes, rumours, thresholds
from dmptorch.kernels.reactions.rules import (
    EARLIER,
    IS_TRIGGERED,
    MEANING,
    NOW,
    OUTCOMES,
    STIFLES,
    Reaction,
    count_state,
)
from dmptorch.kernels.reactions.tables import Space, fixed_course, own_weights, place_of, single, table_of, vector


@inlined
def course_behind(unit: Unit, courses: Pointer, port: int) -> tuple[int, int]:
    j = unit.port[port * PORT + NEIGHBOUR]
    return fixed_course(unit, unit.port[port * PORT + TWIN]) if j < 0 else (courses[3 * j], courses[3 * j + 2])


@helper
def weigh(
    unit: Unit,
    rule: Reaction,
    space: Space,
    courses: Pointer,
    i: int,
    without: int,
    messages: Pointer,
    forward: Pointer,
) -> tuple[float, float]:
    """An item's pass along its ports, but for the one `without`, under the history and without its own evidence.

    Returns the sum of its weights, and the logarithm of their scale.
    """
    t, e, degree = courses[3 * i], courses[3 * i + 2], 0
    low, high = ports_of(unit, i)
    for port in range(low, high):
        if port != without:
            sent, stop = course_behind(unit, courses, port)
            out = skip(messages, OUTCOMES * degree)
            nodes.outcomes_given(unit, rule, unit.port[port * PORT + INCOMING], sent, stop, t, e, out)
            degree += 1
    scale = nodes.forwards(rule, 1, degree, nodes.indifferent(space), messages, forward)
    last = skip(forward, degree * rule.states)
    return nodes.accept(unit, rule, i, single(t, e), last, skip(last, rule.states)), scale


@helper
def log_weight(unit: Unit, rule: Reaction, space: Space, courses: Pointer, i: int) -> float:
    """Of an item's evidence and of its course, given those of its neighbours."""
    place = place_of(table_of(unit, space, i), courses[3 * i], courses[3 * i + 2], unit.end)
    if place < 0 or own_weights(space, i)[place] == 0:
        return -math.inf
    whole, scale = weigh(unit, rule, space, courses, i, -1, space.messages, space.forward)
    return math.log(own_weights(space, i)[place]) + math.log(whole) + scale


@helper
def count_expected(
    unit: Unit,
    rule: Reaction,
    space: Space,
    tally: Tally,
    courses: Pointer,
    i: int,
    share: float,
    changes: Pointer,
    times: int,
) -> float:
    """That `share` of an item's expected trials under the history. Returns the part that only a leak explains."""
    table, states = single(courses[3 * i], courses[3 * i + 2]), rule.states
    low, high = ports_of(unit, i)
    whole, _ = weigh(unit, rule, space, courses, i, -1, space.messages, space.forward)
    later = skip(space.forward, (high - low + 1) * states)
    earlier, own = skip(later, states), skip(space.messages, OUTCOMES * (high - low))
    leaks = nodes.count_own(unit, rule, tally, i, table, skip(later, -states), later, share / whole, changes, times)
    for port in range(high - 1, low - 1, -1):
        message = skip(space.messages, OUTCOMES * (port - low))
        nodes.backwards(rule, 1, skip(space.forward, (port - low) * states), message, later, earlier, own)
        later, earlier = earlier, later
        sent, stop = course_behind(unit, courses, port)
        edge, cavity = unit.port[port * PORT + INCOMING], nodes.indifferent(space)
        nodes.count_edge(unit, rule, space, tally, table, own, message, single(sent, stop), cavity, edge, -1, share)
    return leaks


@helper
def count_drawn(
    unit: Unit, rule: Reaction, space: Space, tally: Tally, courses: Pointer, i: int, random: Any
) -> tuple[Any, int]:
    """Draw what each edge into an item did, and add those trials. Also returns the edge that activated it, if any."""
    t, e = courses[3 * i], courses[3 * i + 2]
    low, high = ports_of(unit, i)
    whole, _ = weigh(unit, rule, space, courses, i, -1, space.messages, space.forward)
    nodes.count_time(unit, tally, i, t, 1.0)
    if not whole > 0:
        return random, UNEXPLAINED
    last = skip(space.forward, (high - low) * rule.states)
    random, state = nodes.draw_final(last, skip(last, rule.states), rule.states, whole, random)
    leaks, is_triggered = (
        count_state(unit, rule, tally, i, t, e, state, 1.0),
        rule.meaning[state * MEANING + IS_TRIGGERED],
    )
    cause, arrivals = UNPROMPTED, 0
    for port in range(high - 1, low - 1, -1):
        edge = unit.port[port * PORT + INCOMING]
        before, message = skip(space.forward, (port - low) * rule.states), skip(space.messages, OUTCOMES * (port - low))
        if message[1] + message[2] + message[3] == 0 and message[0] == 1:
            outcome = 0
        else:
            random, state, outcome = nodes.draw_move(rule, 1, before, message, state, random)
        sent, stop = course_behind(unit, courses, port)
        if edge >= 0 and rule.stifling >= 0:
            tells, stifles = rumours.failures_given(unit.end, sent, stop, t, e)
            tallies.add(tally, unit.first_cell + edge, float(outcome & NOW), float(tells - (outcome & NOW)))
            tallies.add(
                tally,
                unit.first_cell + rule.stifling,
                1.0 * (outcome >= STIFLES),
                float(stifles - (outcome >= STIFLES)),
            )
        elif edge >= 0 and sent < t:
            random = _count_arrival(unit, tally, edge, sent, t, outcome, message[EARLIER], random)
        if is_triggered and outcome & NOW:
            random, fraction = uniform(random)
            arrivals += 1
            cause = edge if fraction * arrivals < 1 else cause
    return random, UNEXPLAINED if leaks else cause


@helper
def _count_arrival(
    unit: Unit, tally: Tally, edge: int, sent: int, t: int, outcome: int, earlier: float, random: Any
) -> Any:
    """The tries of an edge up to its first success. `earlier` is the chance of that outcome."""
    random, fraction = uniform(random)
    left, untried, arrival = fraction * earlier, 1.0, t if outcome == NOW else -1
    for step in range(sent + 1, min(t, unit.end) if outcome == EARLIER else 0):
        hazard = hazard_at(unit, edge, step, step - sent)
        if hazard > 0 and left >= 0:
            arrival, left, untried = step, left - untried * hazard, untried * (1 - hazard)
    last = min(t, unit.end - 1) if arrival < 0 else arrival
    if thresholds.is_steady(unit):
        tallies.add(tally, unit.first_cell + edge, 1.0 * (arrival >= 0), float(last - sent - (arrival >= 0)))
        return random
    for step in range(sent + 1, last + 1):
        cell, tries = edge_cell(unit, edge, step, step - sent), tries_at(unit, edge, step)
        failures = min(tries, 1) if unit.cells.by_step else tries
        if step == arrival:
            random, fraction = uniform(random)
            needed = math.log1p(-fraction * hazard_at(unit, edge, step, step - sent)) / math.log1p(
                -min(unit.chance[cell], 1 - 1e-16)
            )
            failures = min(int(needed), failures - 1)
        tallies.add(tally, unit.first_cell + cell, 1.0 * (step == arrival), float(failures))
    return random


@inlined
def spare_cavity(space: Space) -> Pointer:
    return vector(space, 13)
