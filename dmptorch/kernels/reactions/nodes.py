"""One item's pass along its ports: forwards for the weights of its courses, and backwards for its cavities."""

from __future__ import annotations

import math
from typing import Any

from dmptorch.kernels.courses import tallies
from dmptorch.kernels.courses.tallies import Tally
from dmptorch.kernels.courses.units import Unit
from dmptorch.kernels.jit import helper, inlined, summing
from dmptorch.kernels.lanes import Pointer, skip
from dmptorch.kernels.random import uniform
from dmptorch.kernels.reactions import rumours, thresholds
from dmptorch.kernels.reactions.rules import OUTCOMES, SILENT, Reaction, accepts, count_state
from dmptorch.kernels.reactions.tables import Space, Table, count_waiting, first_end, single, vector

_RANGE = 1e30  # outside which weights are scaled back to 1


@inlined
def outcomes_given(unit: Unit, rule: Reaction, edge: int, sent: int, stop: int, t: int, e: int, out: Pointer) -> None:
    if rule.stifling >= 0:
        rumours.outcomes_given(unit, rule, edge, sent, stop, t, e, out)
    else:
        thresholds.outcomes_given(unit, edge, sent, t, out)


@helper
def receive(
    unit: Unit,
    rule: Reaction,
    space: Space,
    mine: Table,
    theirs: Table,
    cavity: Pointer,
    incoming: int,
    outgoing: int,
    out: Pointer,
) -> None:
    """The message `[OUTCOMES, courses]` from a neighbour with that cavity."""
    if mine.size == 1 == theirs.size and mine.earliest == mine.latest and theirs.earliest == theirs.latest:
        t, e, sent, stop = mine.earliest, mine.last, theirs.earliest, theirs.last
        weight = cavity[SILENT]
        if outgoing >= 0:
            outcomes_given(unit, rule, outgoing, t, e, sent, stop, out)
            weight = out[0] * cavity[0] + out[1] * cavity[1] + out[2] * cavity[2] + out[3] * cavity[3]
        outcomes_given(unit, rule, incoming, sent, stop, t, e, out)
        for outcome in range(OUTCOMES):
            out[outcome] *= weight
        return
    for place in range(OUTCOMES * mine.size):
        out[place] = 0.0
    if rule.stifling >= 0:
        rumours.receive(unit, rule, space, mine, theirs, cavity, incoming, outgoing, rumours.PLAIN, out)
    else:
        thresholds.receive(unit, mine, theirs, cavity, incoming, outgoing, out)


@inlined
def indifferent(space: Space) -> Pointer:
    """The cavity of a neighbour with one course, on which this node has no effect."""
    cavity = vector(space, 14)
    cavity[0], cavity[1], cavity[2], cavity[3] = 1.0, 0.0, 0.0, 0.0
    return cavity


@inlined
def receive_fixed(
    unit: Unit, rule: Reaction, space: Space, mine: Table, sent: int, stop: int, edge: int, out: Pointer
) -> None:
    receive(unit, rule, space, mine, single(sent, stop), indifferent(space), edge, -1, out)


@inlined
def _rescale(weights: Pointer, count: int, whole: float) -> float:
    """Of weights whose sum is `whole`. Returns the logarithm of what they were divided by."""
    if whole == 0 or 1 / _RANGE < whole < _RANGE:
        return 0.0
    for place in range(count):
        weights[place] /= whole
    return math.log(whole)


@helper
def forwards(rule: Reaction, size: int, degree: int, own: Pointer, messages: Pointer, forward: Pointer) -> float:
    """The `[states, courses]` weights before each port, and after the last. Returns the logarithm of their scale."""
    width, scale = rule.states * size, 0.0
    for place in range(width):
        forward[place] = own[place] if place < size else 0.0
    for port in range(degree):
        before, after = skip(forward, port * width), skip(forward, (port + 1) * width)
        message = skip(messages, port * OUTCOMES * size)
        if rule.stifling >= 0:
            whole = rumours.step_forwards(size, before, message, after)
        else:
            whole = thresholds.step_forwards(rule.states, size, before, message, after)
        scale += _rescale(after, width, whole)
    return scale


@helper
def accept(unit: Unit, rule: Reaction, i: int, table: Table, last: Pointer, out: Pointer) -> float:
    """Write the `[states, courses]` weights of the final states to `out`, and return their sum with the `last` ones."""
    place, whole = 0, 0.0
    for t in range(table.earliest, table.latest + 1):
        for e in range(first_end(table, t, unit.end), table.last + 1):
            for state in range(rule.states):
                out[state * table.size + place] = weight = accepts(unit, rule, i, t, e, state)
                whole += weight * last[state * table.size + place]
            place += 1
    return whole


@inlined
def backwards(
    rule: Reaction, size: int, before: Pointer, message: Pointer, later: Pointer, earlier: Pointer, cavity: Pointer
) -> None:
    """Past one port: from the weights of all `later` than it, to its cavity and to those with it."""
    if rule.stifling >= 0:
        rumours.step_backwards(size, before, later, cavity)
        whole = rumours.step_backwards(size, message, later, earlier)
    else:
        whole = thresholds.step_backwards(rule.states, size, before, message, later, earlier, cavity)
    _rescale(earlier, rule.states * size, whole)


@summing
def overlap(one: Pointer, two: Pointer, count: int) -> float:
    whole = 0.0
    for place in range(count):
        whole += one[place] * two[place]
    return whole


@helper
def count_own(
    unit: Unit,
    rule: Reaction,
    tally: Tally,
    i: int,
    table: Table,
    last: Pointer,
    final: Pointer,
    scale: float,
    changes: Pointer,
    times: int,
) -> float:
    """An item's own trials, and with `times` its changes. Returns the share that only a leak explains."""
    place, leaks = 0, 0.0
    for t in range(table.earliest, table.latest + 1):
        of_time = 0.0
        for e in range(first_end(table, t, unit.end), table.last + 1):
            for state in range(rule.states):
                share = scale * last[state * table.size + place] * final[state * table.size + place]
                if share > 0:
                    leaks += count_state(unit, rule, tally, i, t, e, state, share)
                    of_time += share
                    if times and e < unit.end:
                        changes[tallies.RECOVERY * times + e] += share
            place += 1
        count_time(unit, tally, i, t, of_time)
        if times and t < unit.end:
            changes[tallies.ACTIVATION * times + t] += of_time
            changes[tallies.ONSET * times + t] += of_time
    return leaks


@inlined
def count_time(unit: Unit, tally: Tally, i: int, t: int, share: float) -> None:
    """The trials of being a source and the background's failures, relative to those of a quiet cascade."""
    if share > 0 and (unit.cells.background >= 0 or unit.cells.source >= 0):
        count_waiting(unit, tally, i, t, share)
        tallies.add_start(unit, tally, i, 1.0 if t == 0 else 0.0, share)


@helper
def count_edge(
    unit: Unit,
    rule: Reaction,
    space: Space,
    tally: Tally,
    mine: Table,
    own: Pointer,
    message: Pointer,
    theirs: Table,
    cavity: Pointer,
    incoming: int,
    outgoing: int,
    share: float,
) -> None:
    """That `share` of the expected trials of the edge into a node, whose cavity there is `own`."""
    if incoming < 0 or theirs.earliest >= min(mine.last if rule.stifling >= 0 else mine.latest, unit.end - 1):
        return
    whole = overlap(own, message, OUTCOMES * mine.size)
    if whole > 0 and rule.stifling >= 0:
        rumours.count(unit, rule, space, tally, mine, own, message, theirs, cavity, incoming, outgoing, share / whole)
    elif whole > 0:
        thresholds.count(unit, space, tally, mine, own, theirs, cavity, incoming, share / whole)


@helper
def draw_final(last: Pointer, final: Pointer, count: int, whole: float, random: Any) -> tuple[Any, int]:
    """A place among the `[states, courses]`, in proportion to the product of the two weights."""
    random, fraction = uniform(random)
    left, chosen = fraction * whole, 0
    for place in range(count):
        if last[place] * final[place] > 0:
            chosen, left = place, left - last[place] * final[place]
            if left < 0:
                break
    return random, chosen


@helper
def draw_move(
    rule: Reaction, size: int, before: Pointer, message: Pointer, state: int, random: Any
) -> tuple[Any, int, int]:
    """The state before a port and its outcome, given the `state` after it. The pointers are to one course's entries."""
    whole, earlier, chosen = 0.0, state, SILENT
    for move in range(rule.num_moves):
        if rule.moves[3 * move + 2] == state:
            one, outcome = rule.moves[3 * move], rule.moves[3 * move + 1]
            weight = before[one * size] * message[outcome * size]
            if weight > 0:
                whole += weight
                random, fraction = uniform(random)
                if fraction * whole <= weight:
                    earlier, chosen = one, outcome
    return random, earlier, chosen
