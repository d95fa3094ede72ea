"""A node with a threshold, given the ages of its senders. Under thresholds a sender's role is its age.

Let `Q(t)` be the chance that its neighbours have not activated it through the step `t`. It is spared in that step with
the chance `Q(t) / Q(t - 1)`. Over its steps those ratios cancel, so its edges' trials are all counted at the last:
when it is infected, when it starts by itself, or at the end. `last_at_risk` tells that step.
"""

from __future__ import annotations

import math

import numpy as np

from dmptorch.kernels.automata import arrivals
from dmptorch.kernels.automata.arrivals import EARLIER, NOW, OUTCOMES, SILENT, Workspace, chance_of_state, random
from dmptorch.kernels.automata.runs import end_of_run
from dmptorch.kernels.automata.tables import (
    ONSET,
    Layout,
    Process,
    Record,
    background,
    background_cell,
    hazard,
    spared_by,
    struck_by,
    try_cell,
)
from dmptorch.kernels.automata.tally import Tally, add, add_tries
from dmptorch.kernels.jit import helper, inlined

SPARED, STRUCK, STARTS = range(3)
"""What a node does in its last step at risk. If it starts by itself, its edges' outcomes in that step do not matter."""

_SMALL = 1e-200  # a product, below which further factors become logarithms

UNTRIED = 1.0, 0.0, 0.0
"""The `Outcomes` of an edge whose sender is inactive."""

Outcomes = tuple[float, float, float]
"""The chances of `SILENT`, `NOW` and `EARLIER`."""


@inlined
def last_at_risk(process: Process, ends: np.ndarray, i: int, end: int, history: np.ndarray) -> int:
    """That step of an item's path, or 0 if it is never at risk. `ends` are those of the runs."""
    step = end_of_run(ends, i, 1) if end > 1 and process.moves[history[i, 1]].fate == spared_by(0) else 1
    if step >= end:
        return end - 1
    move = process.moves[history[i, step]]
    return step if move.infection >= 0 or move.phase == ONSET else 0


@inlined
def ending_of(move: Record) -> int:
    return STARTS if move.phase == ONSET else STRUCK if move.infection >= 0 else SPARED


@inlined
def after_try(process: Process, item: Record, edge: int, step: int, age: int, before: Outcomes) -> Outcomes:
    """Those of a step in which an edge's sender has that age, from those of the step before."""
    silent, now, earlier = before
    chance = hazard(process, item, edge, step, try_cell(process, edge, step, 0, age))
    return silent * (1 - chance), silent * chance, earlier + now


@inlined
def outcomes_at(process: Process, item: Record, edge: int, step: int, age: int) -> Outcomes:
    """Likewise, from all its tries."""
    outcomes = UNTRIED
    for role in range(1, age + 1):
        outcomes = after_try(process, item, edge, step - age + role, role, outcomes)
    return outcomes


@inlined
def _set_outcomes(work: Workspace, place: int, column: int, outcomes: Outcomes) -> None:
    silent, now, earlier = outcomes
    work.outcomes[place * OUTCOMES + SILENT, column] = silent
    work.outcomes[place * OUTCOMES + NOW, column] = now
    work.outcomes[place * OUTCOMES + EARLIER, column] = earlier


@inlined
def _arrivals(
    process: Process, layout: Layout, work: Workspace, item: Record, step: int, history: np.ndarray, skips_idle: bool
) -> int:
    """`arrivals.forward` for a node that is inactive before the step. Returns the number of ports that it read."""
    place = 0
    for number in range(item.first_port, item.first_escape):
        port = layout.ports[number]
        age = process.moves[history[port.neighbour, step]].role
        if skips_idle and age == 0:
            continue
        _set_outcomes(work, place, 0, outcomes_at(process, item, port.incoming, step, age))
        place += 1
    work.forward[0, 0] = 1.0
    arrivals.forward(process.rule, process.arrival_states, work, place, 1)
    return place


@helper
def resistance(
    process: Process, layout: Layout, work: Workspace, item: Record, step: int, history: np.ndarray
) -> tuple[float, float]:
    """`Q(step)` and `Q(step - 1) - Q(step)`, up to a common factor."""
    ports, states = _arrivals(process, layout, work, item, step, history, True), process.arrival_states
    if ports == 0:
        return 1.0, 0.0
    resists = yields = 0.0
    for state in range(0, states, 2):
        resists += work.forward[ports * states + state, 0] * chance_of_state(process, item, state)
        yields += work.forward[ports * states + state + 1, 0] * chance_of_state(process, item, state + 1)
    return resists, yields


@inlined
def chances_given(process: Process, resists: float, yields: float, outside: float) -> tuple[float, float]:
    """That a node is spared and that it is struck, from its `resistance` and the chance of the background."""
    before = max(resists + yields, 1e-300)
    return resists * (1 - outside) / before, (yields + resists * outside) / before + process.leak


@helper
def find_fates(
    process: Process, layout: Layout, work: Workspace, fates: np.ndarray, item: Record, steps: int, history: np.ndarray
) -> None:
    """`chances_given` the `resistance` in each of the first `steps`, which are the columns of the workspace."""
    ports, states = item.first_escape - item.first_port, process.arrival_states
    for place in range(ports):
        port, outcomes = layout.ports[item.first_port + place], UNTRIED
        for step in range(steps):
            age = process.moves[history[port.neighbour, step]].role
            outcomes = after_try(process, item, port.incoming, step, age, outcomes) if age else outcomes
            _set_outcomes(work, place, step, outcomes)
    for step in range(steps):
        work.forward[0, step] = 1.0
    arrivals.forward(process.rule, states, work, ports, steps)
    arrivals.clear(work.accept, 0, 2, steps)
    for state in range(states):
        of_levels = chance_of_state(process, item, state)
        for step in range(steps):
            work.accept[state % 2, step] += work.forward[ports * states + state, step] * of_levels
    for step in range(1, steps):
        outside = background(process, item, step)
        chances = chances_given(process, work.accept[0, step], work.accept[1, step], outside)
        fates[spared_by(0), step], fates[struck_by(0), step] = chances


@inlined
def _accept(process: Process, work: Workspace, item: Record, step: int, ports: int, ending: int) -> float:
    """After `_arrivals`, fill in `work.accept` for a node with that ending. Returns its weight."""
    states, total = process.arrival_states, 0.0
    if_reached = 0.0 if ending == SPARED else 1.0
    otherwise = background(process, item, step) + process.leak if ending == STRUCK else 1.0
    for state in range(states):
        work.accept[state, 0] = (if_reached if state % 2 else otherwise) * chance_of_state(process, item, state)
        total += work.accept[state, 0] * work.forward[ports * states + state, 0]
    return total


@helper
def log_chance_of_ending(
    process: Process, layout: Layout, work: Workspace, i: int, step: int, history: np.ndarray
) -> float:
    """That an item's edges spared it until its last step at risk, and let it do then what it did."""
    item = layout.items[i]
    ports = _arrivals(process, layout, work, item, step, history, True)
    chance, logs = _accept(process, work, item, step, ports, ending_of(process.moves[history[i, step]])), 0.0
    for place in range(ports):
        if chance < _SMALL * work.scale[place]:
            logs -= math.log(work.scale[place])
        else:
            chance /= work.scale[place]
    return logs + math.log(max(chance, 1e-300))


@helper
def find_cavities(
    process: Process, layout: Layout, work: Workspace, item: Record, step: int, history: np.ndarray, ending: int
) -> None:
    """Of each port of a node in its last step at risk."""
    ports = _arrivals(process, layout, work, item, step, history, False)
    _accept(process, work, item, step, ports, ending)
    arrivals.backward(process.rule, process.arrival_states, work, ports, 1)


@inlined
def weigh_outcomes(work: Workspace, place: int, outcomes: Outcomes) -> float:
    """After `find_cavities`, the receiver's weight if its port `place` has those. It is at most 1."""
    silent, now, earlier = outcomes
    if_silent, if_now = work.cavity[place * OUTCOMES + SILENT, 0], work.cavity[place * OUTCOMES + NOW, 0]
    if_earlier = work.cavity[place * OUTCOMES + EARLIER, 0]
    return (silent * if_silent + now * if_now + earlier * if_earlier) / max(if_silent, if_now, if_earlier, 1e-300)


@inlined
def count_levels(process: Process, tally: Tally, item: Record, state: int, share: float) -> None:
    """The trials that the `chance_of_state` is made of."""
    first, resisted = item.first_cell + process.thresholds, state // 2
    for level in range(min(resisted + state % 2, process.levels - 1)):
        add(tally, first + level, share * (level == resisted), share * (level < resisted))


@helper
def count_arrivals(
    process: Process,
    layout: Layout,
    work: Workspace,
    tally: Tally,
    item: Record,
    step: int,
    history: np.ndarray,
    ending: int,
    share: float,
    draws: bool,
) -> tuple[float, int]:
    """All the trials of a node's edges, in its last step at risk. Returns as `count_exposure`."""
    activates = ending == STRUCK
    ports, states = _arrivals(process, layout, work, item, step, history, False), process.arrival_states
    outside, total = background(process, item, step), _accept(process, work, item, step, ports, ending)
    if not total > 0:
        return share, -1
    drawn = arrivals.draw_outcomes(process.rule, states, work, ports, 1)[1] if draws else -1
    untriggered = 0.0
    for state in range(states):
        work.accept[state, 0] /= total
        chance = 1.0 * (state == drawn) if draws else work.accept[state, 0] * work.forward[ports * states + state, 0]
        count_levels(process, tally, item, state, share * chance)
        untriggered += share * chance * (activates and state % 2 == 0)
    if not draws:
        arrivals.backward(process.rule, states, work, ports, 1)
    cell = background_cell(process, item.node, step)
    if activates and cell >= 0:
        add(tally, item.first_cell + cell, untriggered * outside / (outside + process.leak), 0.0)
    infector, arrived = -1, 0
    for place in range(ports):
        port = layout.ports[item.first_port + place]
        age = process.moves[history[port.neighbour, step]].role
        left, silent = share, 1.0
        arrival = random(work) * work.outcomes[place * OUTCOMES + EARLIER, 0] if draws else 0.0
        for role in range(1, age + 1):
            then = step - age + role
            cell = try_cell(process, port.incoming, then, 0, role)
            chance = hazard(process, item, port.incoming, then, cell)
            reached = share * silent * chance * work.cavity[place * OUTCOMES + (NOW if role == age else EARLIER), 0]
            if draws and role < age:  # the outcome says only that it was earlier
                arrival -= silent * chance
                reached = left * (reached > 0 and arrival < 0)
            left -= reached
            silent *= 1 - chance
            add_tries(process, tally, item, port.incoming, then, cell, reached, max(left, 0.0))
        if draws and drawn % 2 and work.cavity[place * OUTCOMES + NOW, 0] > 0:
            arrived += 1
            infector = port.incoming if random(work) * arrived < 1 else infector
    return untriggered * process.leak / (outside + process.leak), infector
