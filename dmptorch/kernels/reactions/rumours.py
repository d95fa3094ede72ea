"""What passes along an edge if spreaders stop each other: who told whom, and who stifled whom.

Two nodes with the times `t1 <= t2` both spread in the steps from `t2 + 1` to the first of their stops. In each of
those, either may stifle the other. Running sums over the stops make a message cost `O(T)` for each pair of times.
"""

from __future__ import annotations

from dmptorch.kernels.courses import tallies
from dmptorch.kernels.courses.tallies import Tally
from dmptorch.kernels.courses.units import Unit
from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.lanes import Pointer, skip
from dmptorch.kernels.reactions.rules import NOW, OUTCOMES, SILENT, STIFLES, Reaction
from dmptorch.kernels.reactions.tables import Space, Table, first_end, vector

PLAIN, BY_FAILED_TRIES, BY_FAILED_STIFLES = range(3)
"""A message, or the same with each history weighted by a number of failures of the edge into the node."""


@helper
def _fill_weights(
    unit: Unit, rule: Reaction, space: Space, incoming: int, outgoing: int, kind: int, longest: int
) -> None:
    """By the number of steps. The vectors 0 to 3: not told, and told in the last, for the edge in and the edge out.

    The vectors 4 and 5: neither was stifled before the last, and in it this node is spared, or stifled.
    """
    into, out_of = unit.chance[incoming] if incoming >= 0 else 0.0, unit.chance[outgoing] if outgoing >= 0 else 0.0
    sigma = rule.sigma if incoming >= 0 else 0.0
    both_last = (1 - sigma) * (1 - rule.sigma if outgoing >= 0 else 1.0)
    untold = untold_by_me = calm = 1.0
    for steps in range(longest + 1):
        tries, stifles = (steps, 1) if kind == BY_FAILED_TRIES else (1, steps) if kind == BY_FAILED_STIFLES else (1, 1)
        vector(space, 0)[steps] = untold * tries
        vector(space, 1)[steps + 1] = untold * into * tries
        vector(space, 2)[steps] = untold_by_me * (kind != BY_FAILED_TRIES)
        vector(space, 3)[steps + 1] = untold_by_me * out_of * (kind != BY_FAILED_TRIES)
        vector(space, 4)[steps + 1] = calm * (1 - sigma) * (steps + 1 if kind == BY_FAILED_STIFLES else 1)
        vector(space, 5)[steps + 1] = calm * sigma * stifles
        untold, untold_by_me, calm = untold * (1 - into), untold_by_me * (1 - out_of), calm * both_last
    vector(space, 1)[0] = vector(space, 3)[0] = 0.0
    vector(space, 4)[0] = kind != BY_FAILED_STIFLES


@helper
def _by_last_step(
    theirs: Table, cavity: Pointer, t: int, end: int, sigma: float, ending: Pointer, spreading: Pointer
) -> float:
    """From the cavity of one of the neighbour's times and one outcome of telling, to its weights in each later step.

    They are those of spreading in it for the last time, and of spreading in it, each with this node's try at stifling.
    Returns the weight of all its courses without such tries.
    """
    first, later = first_end(theirs, t, end), 0.0
    stifled = skip(cavity, STIFLES * theirs.size)
    outlasts = cavity[end - first] if theirs.last == end else 0.0
    for step in range(end - 1, t, -1):
        is_listed = first <= step <= theirs.last
        own = (cavity[step - first] if is_listed else 0.0) + (outlasts if step == end - 1 else 0.0)
        ending[step] = (1 - sigma) * own + (sigma * stifled[step - first] if is_listed else 0.0)
        spreading[step] = ending[step] + (1 - sigma) * later
        later += own
    return later if t < end - 1 else outlasts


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
    kind: int,
    out: Pointer,
) -> None:
    """Add the neighbour's message to `out [OUTCOMES, courses]`."""
    end, size = unit.end, mine.size
    _fill_weights(unit, rule, space, incoming, outgoing, kind, end - min(mine.earliest, theirs.earliest))
    untold, told, untold_by_me, told_by_me = vector(space, 0), vector(space, 1), vector(space, 2), vector(space, 3)
    spared, stifled = vector(space, 4), vector(space, 5)
    ending, spreading, ending_if_told, spreading_if_told = (
        vector(space, 6),
        vector(space, 7),
        vector(space, 8),
        vector(space, 9),
    )
    sigma = rule.sigma if outgoing >= 0 else 0.0
    for sent in range(theirs.earliest, theirs.latest + 1):
        their_first = first_end(theirs, sent, end)
        if their_first > theirs.last:
            continue
        whole = _by_last_step(theirs, cavity, sent, end, sigma, ending, spreading)
        whole_if_told = 0.0
        if mine.earliest < sent < end:
            whole_if_told = _by_last_step(
                theirs, skip(cavity, NOW * theirs.size), sent, end, sigma, ending_if_told, spreading_if_told
            )
        row, gone, next_end = out, 0.0, their_first  # `gone` is the weight that it stopped before t, without telling
        for t in range(mine.earliest, mine.latest + 1):
            first = first_end(mine, t, end)
            if t < sent:
                _as_the_earlier(
                    space, row, size, t, first, mine.last, sent, end, whole, whole_if_told, untold_by_me, told_by_me
                )
            else:
                silent, now = gone, 0.0
                while next_end <= theirs.last and min(next_end, end - 1) <= t:
                    last_try, weight = max(min(next_end, end - 1), sent), cavity[next_end - their_first]
                    silent += weight * untold[last_try - sent]
                    now += weight * told[t - sent] if last_try == t else 0.0
                    next_end += 1
                gone, passed = silent, 0.0
                for e in range(t + 1 if t < end - 1 else end, mine.last + 1):
                    step = min(e, end - 1)
                    calm = stifles = 0.0
                    if step > t:
                        passed += spared[e - 1 - t] * ending[e - 1] if t + 1 < e < end else 0.0
                        calm, stifles = spared[step - t] * spreading[step] + passed, stifled[step - t] * spreading[step]
                    if e >= first:
                        own, now_if_met = untold[t - sent], told[t - sent]
                        row[SILENT * size + e - first] += own * calm + spared[0] * silent
                        row[NOW * size + e - first] += now_if_met * calm + spared[0] * now
                        row[(SILENT + STIFLES) * size + e - first] += own * stifles
                        row[(NOW + STIFLES) * size + e - first] += now_if_met * stifles
            row = skip(row, max(mine.last - first + 1, 0))
        cavity = skip(cavity, theirs.last - their_first + 1)


@inlined
def _as_the_earlier(
    space: Space,
    row: Pointer,
    size: int,
    t: int,
    first: int,
    last: int,
    later: int,
    end: int,
    whole: float,
    whole_if_told: float,
    untold: Pointer,
    told: Pointer,
) -> None:
    """The part of `receive` for one of this node's times, and a `later` one of its neighbour."""
    spared, stifled = vector(space, 4), vector(space, 5)
    passed = 0.0
    for e in range(min(t + 1, end), last + 1):
        step = min(e, end - 1)
        if step <= later:
            calm = untold[step - t] * whole + (told[step - t] * whole_if_told if step == later else 0.0)
            calm, stifles = calm * spared[0], 0.0
        else:
            silent, now = untold[later - t], told[later - t]
            if later + 1 < e < end:
                passed += spared[e - 1 - later] * (silent * vector(space, 6)[e - 1] + now * vector(space, 8)[e - 1])
            spreading = silent * vector(space, 7)[step] + now * vector(space, 9)[step]
            calm, stifles = spared[step - later] * spreading + passed, stifled[step - later] * spreading
        if e >= first:
            row[SILENT * size + e - first] += calm
            row[(SILENT + STIFLES) * size + e - first] += stifles


@helper
def count(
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
    scale: float,
) -> None:
    """The expected tries of the edge into a node, to tell it and to stifle it. The `message` is overwritten."""
    size, told, stifled = mine.size, 0.0, 0.0
    for place in range(size):
        both = own[(NOW + STIFLES) * size + place] * message[(NOW + STIFLES) * size + place]
        told += both + own[NOW * size + place] * message[NOW * size + place]
        stifled += both + own[STIFLES * size + place] * message[STIFLES * size + place]
    for kind in range(BY_FAILED_TRIES, BY_FAILED_STIFLES + 1):
        for place in range(OUTCOMES * size):
            message[place] = 0.0
        if kind == BY_FAILED_STIFLES or theirs.earliest < mine.latest:
            receive(unit, rule, space, mine, theirs, cavity, incoming, outgoing, kind, message)
        failures = 0.0
        for place in range(OUTCOMES * size):
            failures += own[place] * message[place]
        cell, successes = (incoming, told) if kind == BY_FAILED_TRIES else (rule.stifling, stifled)
        if successes + failures > 0:
            tallies.add(tally, unit.first_cell + cell, scale * successes, scale * failures)


@inlined
def _four(weights: Pointer, size: int, course: int) -> tuple[float, float, float, float]:
    """Those of neither, of being told, of being stifled, and of both."""
    return weights[course], weights[size + course], weights[2 * size + course], weights[3 * size + course]


@inlined
def step_forwards(size: int, before: Pointer, message: Pointer, after: Pointer) -> float:
    """All the moves of `for_stifling` past one port. Returns the sum of the new weights."""
    whole = 0.0
    for course in range(size):
        neither, told, stifled, both = _four(before, size, course)
        silent, tells, stifles, does_both = _four(message, size, course)
        anything = silent + tells + stifles + does_both
        after[course] = neither * silent
        after[size + course] = told * (silent + tells) + neither * tells
        after[2 * size + course] = stifled * (silent + stifles) + neither * stifles
        completed = neither * does_both + told * (stifles + does_both) + stifled * (tells + does_both)
        after[3 * size + course] = both * anything + completed
        whole += (neither + told + stifled + both) * anything
    return whole


@inlined
def step_backwards(size: int, known: Pointer, later: Pointer, out: Pointer) -> float:
    """The transpose of `step_forwards`. That is symmetric in its two factors, of which one is `known`."""
    whole = 0.0
    for course in range(size):
        neither, told, stifled, both = _four(later, size, course)
        silent, tells, stifles, does_both = _four(known, size, course)
        out[course] = silent * neither + tells * told + stifles * stifled + does_both * both
        out[size + course] = (silent + tells) * told + (stifles + does_both) * both
        out[2 * size + course] = (silent + stifles) * stifled + (tells + does_both) * both
        out[3 * size + course] = (silent + tells + stifles + does_both) * both
        whole += out[course] + out[size + course] + out[2 * size + course] + out[3 * size + course]
    return whole


@inlined
def failures_given(end: int, sent: int, stop: int, t: int, e: int) -> tuple[int, int]:
    """An edge's tries to tell and to stifle, if both courses are known."""
    last = min(stop, end - 1)
    return max(min(last, t) - sent, 0), max(min(last, e) - max(sent, t), 0)


@helper
def outcomes_given(unit: Unit, rule: Reaction, edge: int, sent: int, stop: int, t: int, e: int, out: Pointer) -> None:
    """The chances of the four outcomes, if both courses are known."""
    tells, stifles = failures_given(unit.end, sent, stop, t, e) if edge >= 0 else (0, 0)
    silent, now, spared, stifled = 1.0, 0.0, 1.0, 0.0
    for _ in range(tells):
        silent, now = silent * (1 - unit.chance[edge]), silent * unit.chance[edge]
    for _ in range(stifles):
        spared, stifled = spared * (1 - rule.sigma), spared * rule.sigma
    now, stifled = now * (sent + tells == t), stifled * (max(sent, t) + stifles == e)
    out[SILENT], out[NOW] = silent * spared, now * spared
    out[SILENT + STIFLES], out[NOW + STIFLES] = silent * stifled, now * stifled
