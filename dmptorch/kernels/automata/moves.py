"""The chance of a node's move given its senders' states, and the trials that the move holds.

Each try of the infection `j` on a node, with the chance `h`, adds `-log(1 - h)` to its hazard `H_j`. With `H` the sum
of those, the node is spared with the chance `exp(-H)`, and otherwise takes the infection `j` with the chance `H_j / H`.
"""

from __future__ import annotations

import math

import numpy as np

from dmptorch.kernels.automata import thresholds
from dmptorch.kernels.automata.arrivals import Workspace, random
from dmptorch.kernels.automata.tables import (
    Layout,
    Process,
    Record,
    arcs_in_step,
    arcs_of,
    background,
    background_cell,
    chance_of_trials,
    first_arc_of,
    hazard,
    is_steady,
    try_cell,
)
from dmptorch.kernels.automata.tally import Tally, add, add_tries
from dmptorch.kernels.automata.thresholds import SPARED, STRUCK
from dmptorch.kernels.jit import helper, inlined

_UNKNOWN = -1.0
_SUREST = 1 - 2.0**-53  # the largest chance whose hazard is finite


@helper
def _weigh_escapes(process: Process, layout: Layout, work: Workspace, item: Record, step: int, role: int) -> None:
    """Fill in a role's row of `work.of_roles` for a step."""
    state, total, product = process.states[0], 0.0, 1.0
    for port in range(item.first_escape, item.last_port):
        edge = layout.ports[port].outgoing
        for infection in range(state.first_infection, state.last_infection):
            product *= 1 - hazard(process, item, edge, step, try_cell(process, edge, step, infection, role))
        if 0 < product < 1e-200:
            total, product = total + math.log(product), 1.0
    work.of_roles[role, 0] = product * math.exp(total) if total else product
    work.of_roles[role, 1] = total + math.log(product) if product > 0 else -math.inf


@helper
def _times_escapes(
    process: Process, layout: Layout, work: Workspace, item: Record, steps: tuple[int, int], out: np.ndarray, shift: int
) -> float:
    """As `weigh_arcs`, for the tries on nodes that never activate. Each step's likeliest role gets the factor 1."""
    log_scale, escapes = 0.0, work.of_roles
    escapes[0, 0], escapes[0, 1] = 1.0, 0.0
    first = max(steps[0], 1)
    for step in range(first, steps[1]):
        for role in range(1, 1 if step > first and is_steady(process, step - 1) else len(escapes)):
            escapes[role, 0] = _UNKNOWN
        log_top, (low, high) = -math.inf, arcs_in_step(layout, item, step)
        for number in range(low, high):
            role = process.moves[layout.arcs[number].move].role
            if escapes[role, 0] == _UNKNOWN:
                _weigh_escapes(process, layout, work, item, step, role)
            log_top = max(log_top, escapes[role, 1])
        log_top = log_top if log_top > -math.inf else 0.0
        for number in range(low, high):
            role = process.moves[layout.arcs[number].move].role
            if log_top == 0:
                out[shift + number] *= escapes[role, 0]
            elif escapes[role, 1] != log_top:
                out[shift + number] *= math.exp(escapes[role, 1] - log_top)
        log_scale += log_top
    return log_scale


@helper
def weigh_arcs(
    process: Process,
    layout: Layout,
    work: Workspace,
    item: Record,
    steps: tuple[int, int],
    out: np.ndarray,
    offset: int,
) -> float:
    """`out[offset:]`: for each arc in a range of steps, all of its weight that other items have no part in.

    That is its evidence, its own trials, and the failure of its tries on nodes that never activate. At a hub those
    failures would underflow, so they are scaled in each step. Returns the logarithm of what all paths lose by that.
    """
    first, last = first_arc_of(layout, item, steps[0]), first_arc_of(layout, item, steps[1])
    are_few = len(process.moves) < last - first
    for number in range(len(process.moves) if are_few else last - first):
        move = number if are_few else layout.arcs[first + number].move
        work.of_moves[move] = chance_of_trials(process, process.moves[move], item.first_cell, item.node)
    for number in range(first, last):
        out[offset - first + number] = layout.arcs[number].weight * work.of_moves[layout.arcs[number].move]
    return (
        _times_escapes(process, layout, work, item, steps, out, offset - first)
        if item.first_escape < item.last_port
        else 0.0
    )


@inlined
def alone(
    process: Process, layout: Layout, item: Record, step: int, infection: int, history: np.ndarray, without: int = -1
) -> tuple[float, float]:
    """The chances that no try of one infection succeeds, and that some try does. The port `without` does not try."""
    struck = background(process, item, step) if infection == process.background_infection else 0.0
    spared = 1 - struck
    for number in range(item.first_port, item.first_escape):
        port = layout.ports[number]
        role = process.moves[history[port.neighbour, step]].role * (number != without)
        chance = hazard(process, item, port.incoming, step, try_cell(process, port.incoming, step, infection, role))
        struck += spared * chance
        spared *= 1 - chance
    return spared, struck


@inlined
def _hazard_of(chance: float) -> float:
    return -math.log1p(-min(chance, _SUREST))


@inlined
def exposure(
    process: Process, layout: Layout, work: Workspace, item: Record, step: int, state: Record, history: np.ndarray
) -> float:
    """The chance that a node in a state is spared. That of each of the state's infections goes into `work.struck`."""
    first, last = state.first_infection, state.last_infection
    if process.levels > 1:
        resists, yields = thresholds.resistance(process, layout, work, item, step, history)
        outside = background(process, item, step)
        spared, work.struck[first] = thresholds.chances_given(process, resists, yields, outside)
        return spared
    spared = 1.0
    for infection in range(first, last):
        own, struck = alone(process, layout, item, step, infection, history)
        spared *= own
        work.struck[infection] = struck + process.leak
    if last - first > 1:
        share_among_rivals(work, first, last)
    return spared


@helper
def share_among_rivals(work: Workspace, first: int, last: int) -> None:
    """From the chance that each would have alone, in `work.struck`, to that which it has beside the others."""
    whole = 0.0
    for infection in range(first, last):
        work.struck[infection] = _hazard_of(work.struck[infection])
        whole += work.struck[infection]
    for infection in range(first, last):
        work.struck[infection] *= -math.expm1(-whole) / whole


@inlined
def chance_given_exposure(work: Workspace, move: Record, spared: float) -> float:
    """After `exposure`."""
    if move.infection >= 0:
        return work.struck[move.infection]
    return spared if move.is_exposed else 1.0


@inlined
def count_move(
    process: Process, layout: Layout, tally: Tally, item: Record, step: int, move: Record, share: float
) -> None:
    """What `weigh_arcs` weighs."""
    for number in range(move.first_trial, move.last_trial):
        trial = process.trials[number]
        cell = item.first_cell + trial.cell + trial.stride * item.node
        add(tally, cell, share * trial.succeeds, share * (1 - trial.succeeds))
    for port in range(item.first_escape, item.last_port if move.role else 0):
        edge = layout.ports[port].outgoing
        for infection in range(process.states[0].first_infection, process.states[0].last_infection):
            add_tries(process, tally, item, edge, step, try_cell(process, edge, step, infection, move.role), 0.0, share)


@inlined
def count_state(process: Process, tally: Tally, item: Record, step: int, move: Record, share: float) -> None:
    """That to which a move leads."""
    tally.states[item.cascade, item.node, step, process.states[move.after].compartment] += tally.share[0] * share
    tally.activations[item.cascade, item.node, step] += tally.share[0] * share * move.activates


@helper
def count_arcs(process: Process, layout: Layout, tally: Tally, item: Record, shares: np.ndarray, offset: int) -> None:
    """`count_move` and `count_state` for each arc, whose posterior chances are `shares[offset:]`."""
    first, last = arcs_of(layout, item)
    for number in range(first, last):
        arc, share = layout.arcs[number], shares[offset + number - first]
        if share > 0:
            count_move(process, layout, tally, item, arc.step, process.moves[arc.move], share)
        if share > 0 and len(tally.states):
            count_state(process, tally, item, arc.step, process.moves[arc.move], share)


@helper
def _time_to_first(whole: float) -> float:
    """The mean time of the first arrival within a step that has one, under the hazard `whole`."""
    return 0.5 - whole / 12 if whole < 1e-4 else 1 / whole - 1 / math.expm1(whole)


@helper
def count_exposure(
    process: Process,
    layout: Layout,
    work: Workspace,
    tally: Tally,
    item: Record,
    step: int,
    state: Record,
    history: np.ndarray,
    spared: float,
    draws: bool,
) -> tuple[float, int]:
    """The tries on a node that was `spared` with that posterior chance, and infected with those in `work.taken`.

    Given an infection, at least one of its tries succeeded. They get their expected outcomes, or with `draws` drawn
    ones. Among rivals, every try has also failed for the part of the step before the first arrival.

    Returns:
        The infections that only the leak explains, and with `draws`, one of the edges that succeeded or -1.
    """
    first, last = state.first_infection, state.last_infection
    outside = background_cell(process, item.node, step)
    if process.levels > 1:
        if outside >= 0:
            add(tally, item.first_cell + outside, 0.0, spared)
        if spared > 0 and step == item.end - 1:
            thresholds.count_arrivals(process, layout, work, tally, item, step, history, SPARED, spared, draws)
        if work.taken[first] > 0:
            return thresholds.count_arrivals(
                process, layout, work, tally, item, step, history, STRUCK, work.taken[first], draws
            )
        return 0.0, -1
    whole = infected = 0.0
    for infection in range(first, last):
        infected += work.taken[infection]
    for infection in range(first, last if infected > 0 else first):
        work.struck[infection] = alone(process, layout, item, step, infection, history)[1] + process.leak
        whole += _hazard_of(work.struck[infection]) if last - first > 1 else 0.0
    uncaused, infector, successes = 0.0, -1, 0
    for infection in range(first, last):
        taken, struck = work.taken[infection], work.struck[infection] if infected > 0 else 1.0
        tried = spared + taken
        if whole > 0:
            tried += infected * _time_to_first(whole) - taken * _time_to_first(_hazard_of(struck))
        uncaused += taken * process.leak / struck
        point, unreached = random(work) * struck if draws and taken > 0 else 0.0, 1.0
        for number in range(item.first_port - 1, item.first_escape):  # the background comes first
            if number < item.first_port:
                edge, cell = -1, outside if infection == process.background_infection else -1
                chance = process.chance[item.first_cell + cell] if cell >= 0 else 0.0
            else:
                port = layout.ports[number]
                edge = port.incoming
                cell = try_cell(process, edge, step, infection, process.moves[history[port.neighbour, step]].role)
                chance = hazard(process, item, edge, step, cell)
            if cell < 0:
                continue
            reached = taken * chance / struck
            if draws and taken > 0:  # `point` falls on the first success, and the later tries are free
                succeeds = random(work) < chance if point < 0 else point < unreached * chance
                point -= unreached * chance
                unreached *= 1 - chance
                reached = taken * succeeds
                successes += succeeds
                infector = edge if succeeds and random(work) * successes < 1 else infector
            if edge < 0:
                add(tally, item.first_cell + cell, reached, tried - reached)
            else:
                add_tries(process, tally, item, edge, step, cell, reached, tried - reached)
    return uncaused, infector
