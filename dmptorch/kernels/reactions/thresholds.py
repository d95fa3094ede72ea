"""What passes along an edge if nodes never stop: whether the sender reached the receiver, and when.

A table then has one course for each time. A cavity weighs a node's courses and the outcomes of one edge into it.
"""

from __future__ import annotations

from dmptorch.kernels.courses import tallies
from dmptorch.kernels.courses.tallies import Tally
from dmptorch.kernels.courses.units import Unit, hazard_at
from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.lanes import Pointer
from dmptorch.kernels.reactions.rules import EARLIER, NOW, SILENT
from dmptorch.kernels.reactions.tables import Space, Table, vector


@inlined
def is_steady(unit: Unit) -> bool:
    return unit.cells.rows * unit.cells.ages == 1 and not unit.has_calendar


@inlined
def _hazard(unit: Unit, edge: int, step: int, age: int) -> float:
    if step >= unit.end or edge < 0:
        return 0.0
    return unit.chance[edge] if is_steady(unit) else hazard_at(unit, edge, step, age)


@helper
def receive(
    unit: Unit, mine: Table, theirs: Table, cavity: Pointer, incoming: int, outgoing: int, out: Pointer
) -> None:
    """Add the neighbour's message to `out [OUTCOMES, courses]`. Only the earlier node's edge can have done anything."""
    size, other = mine.size, theirs.size
    for sent in range(theirs.earliest, min(theirs.latest, mine.latest) + 1):
        silent, earlier = cavity[SILENT * other + sent - theirs.earliest], 0.0
        if sent >= mine.earliest:
            out[SILENT * size + sent - mine.earliest] += silent
        for t in range(sent + 1, mine.latest + 1 if silent > 0 else 0):
            hazard = _hazard(unit, incoming, t, t - sent)
            now, silent = silent * hazard, silent * (1 - hazard)
            if t >= mine.earliest:
                out[SILENT * size + t - mine.earliest] += silent
                out[NOW * size + t - mine.earliest] += now
                out[EARLIER * size + t - mine.earliest] += earlier
            earlier += now
    for sent in range(mine.earliest, min(mine.latest, theirs.latest - 1) + 1):
        silent, earlier, weight = 1.0, 0.0, 0.0
        for t in range(sent + 1 if outgoing >= 0 else max(sent + 1, theirs.earliest), theirs.latest + 1):
            hazard = _hazard(unit, outgoing, t, t - sent)
            now, silent = silent * hazard, silent * (1 - hazard)
            place = t - theirs.earliest
            if place >= 0:
                weight += silent * cavity[SILENT * other + place] + now * cavity[NOW * other + place]
                weight += earlier * cavity[EARLIER * other + place]
            earlier += now
        out[SILENT * size + sent - mine.earliest] += weight


@helper
def count(
    unit: Unit,
    space: Space,
    tally: Tally,
    mine: Table,
    own: Pointer,
    theirs: Table,
    cavity: Pointer,
    edge: int,
    scale: float,
) -> None:
    """The expected trials of the edge into a node, from the two cavities. `scale` makes their weights chances."""
    size, successes, failures = mine.size, 0.0, 0.0
    untried = vector(space, 0)  # by step, the weight that the edge has not transmitted before it
    for sent in range(theirs.earliest, min(theirs.latest, mine.latest - 1) + 1):
        untried[sent + 1] = scale * cavity[SILENT * theirs.size + sent - theirs.earliest]
        last = min(mine.latest, unit.end - 1)
        for t in range(sent + 1, last + 1):
            untried[t + 1] = untried[t] * (1 - _hazard(unit, edge, t, t - sent))
        is_open = mine.latest == unit.end
        after_failure = own[SILENT * size + size - 1] if is_open else 0.0  # the weight of all that can follow
        after_success = own[EARLIER * size + size - 1] if is_open else 0.0
        for t in range(last, sent, -1):
            place, hazard = t - mine.earliest, _hazard(unit, edge, t, t - sent)
            transmits = hazard * (after_success + (own[NOW * size + place] if place >= 0 else 0.0))
            fails = (1 - hazard) * (after_failure + (own[SILENT * size + place] if place >= 0 else 0.0))
            if is_steady(unit):
                successes, failures = successes + untried[t] * transmits, failures + untried[t] * fails
            else:
                tallies.add_step(unit, tally, edge, t, t - sent, untried[t] * transmits, untried[t] * fails)
            after_failure = transmits + fails
            after_success += own[EARLIER * size + place] if place >= 0 else 0.0
    if successes + failures > 0:
        tallies.add(tally, unit.first_cell + edge, successes, failures)


@inlined
def step_forwards(states: int, size: int, before: Pointer, message: Pointer, after: Pointer) -> float:
    """All the moves of `for_thresholds` past one port. Returns the sum of the new weights."""
    whole = 0.0
    for course in range(size):
        silent, now, earlier = message[course], message[NOW * size + course], message[EARLIER * size + course]
        waiting_below = active_below = 0.0
        for level in range(states // 2):
            place = 2 * level * size + course
            waiting, active = before[place], before[place + size]
            after[place] = waiting * silent + waiting_below * (now + earlier)
            after[place + size] = active * (silent + now) + waiting * now + active_below * earlier
            whole += after[place] + after[place + size]
            waiting_below, active_below = waiting, active
    return whole


@inlined
def step_backwards(
    states: int, size: int, before: Pointer, message: Pointer, later: Pointer, out: Pointer, cavity: Pointer
) -> float:
    """The transpose of `step_forwards`, in the weights and in the message."""
    whole = 0.0
    for course in range(size):
        silent, now, earlier = message[course], message[NOW * size + course], message[EARLIER * size + course]
        waiting_above = active_above = if_silent = if_now = if_earlier = 0.0
        for level in range(states // 2 - 1, -1, -1):
            place = 2 * level * size + course
            waiting, active, was_waiting, was_active = (
                later[place],
                later[place + size],
                before[place],
                before[place + size],
            )
            out[place] = silent * waiting + (now + earlier) * waiting_above + now * active
            out[place + size] = (silent + now) * active + earlier * active_above
            whole += out[place] + out[place + size]
            if_silent += was_waiting * waiting + was_active * active
            if_now += was_waiting * (waiting_above + active) + was_active * active
            if_earlier += was_waiting * waiting_above + was_active * active_above
            waiting_above, active_above = waiting, active
        cavity[course], cavity[NOW * size + course] = if_silent, if_now
        cavity[EARLIER * size + course], cavity[3 * size + course] = if_earlier, 0.0
    return whole


@helper
def outcomes_given(unit: Unit, edge: int, sent: int, t: int, out: Pointer) -> None:
    """The chances of the four outcomes, if both times are known."""
    silent, now, earlier = 1.0, 0.0, 0.0
    for step in range(sent + 1, t + 1):
        hazard = _hazard(unit, edge, step, step - sent)
        silent, now, earlier = silent * (1 - hazard), silent * hazard, earlier + now
    out[SILENT], out[NOW], out[EARLIER], out[3] = silent, now, earlier, 0.0
