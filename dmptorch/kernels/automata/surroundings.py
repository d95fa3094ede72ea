"""What the paths of an item's neighbours imply for each of its own steps.

Its senders give the chance of each fate: of being spared, or of each infection. Its receivers give each role an
emission: the chance of what they did next, if the item had that role. A port is read through all the steps before the
next one is, so that the inner loops do not branch.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmptorch.kernels.automata import thresholds
from dmptorch.kernels.automata.arrivals import Workspace
from dmptorch.kernels.automata.moves import alone, share_among_rivals
from dmptorch.kernels.automata.tables import (
    LEAK,
    Layout,
    Process,
    Record,
    background,
    hazard,
    is_steady,
    layer_of,
    spared_by,
    struck_by,
    try_cell,
)
from dmptorch.kernels.jit import helper, inlined

_LEAST_EMISSION = 1e-90  # so that its product with two leaks is still a float


class Surroundings(NamedTuple):
    """One thread's scratch for the item in hand. Steps in which that has no choice hold ones."""

    fates: np.ndarray  # [1 + 2 * infections, steps]
    emissions: np.ndarray  # [roles, steps], up to a factor in each step
    logs: np.ndarray  # likewise, the part of each that is held as a logarithm. They are 0 between two items
    by_role: np.ndarray  # [roles], the hazards of the edge in hand

    @classmethod
    def of(cls, process: Process, steps: int) -> Surroundings:
        infections, roles = process.column.shape
        return cls(
            np.ones((1 + 2 * infections, steps)), np.ones((roles, steps)), np.zeros((roles, steps)), np.zeros(roles)
        )


@inlined
def _reset(table: np.ndarray, steps: int) -> None:
    for row in range(len(table)):
        for step in range(steps):
            table[row, step] = 1.0


@helper
def _hear_senders(
    process: Process, layout: Layout, around: Surroundings, item: Record, low: int, high: int, history: np.ndarray
) -> None:
    """The fates in the steps `low..high - 1`, as if no infection had a rival."""
    fates, by_role = around.fates, around.by_role
    for infection in range(len(process.infections)):
        struck, spared = struck_by(infection), spared_by(infection)
        for step in range(low, high):
            outside = background(process, item, step) if infection == process.background_infection else 0.0
            fates[struck, step], fates[spared, step] = outside + LEAK, 1 - outside
        for number in range(item.first_port, item.first_escape):
            sender, edge = layout.ports[number].neighbour, layout.ports[number].incoming
            first = low if edge >= 0 else high
            while first < high:
                last = high if is_steady(process, first) else first + 1
                for role in range(len(by_role)):
                    by_role[role] = hazard(process, item, edge, first, try_cell(process, edge, first, infection, role))
                for step in range(first, last):
                    chance, so_far = by_role[process.moves[history[sender, step]].role], fates[spared, step]
                    fates[struck, step] += so_far * chance
                    fates[spared, step] = so_far * (1 - chance)
                first = last


@helper
def _settle_rivals(process: Process, work: Workspace, fates: np.ndarray, low: int, high: int) -> None:
    """A node is spared by rival infections only together, and they share the chance that it is not."""
    for first in range(len(process.infections)):
        last = process.infections[first].last_rival
        if process.infections[first].first_rival != first or last == first + 1:
            continue
        for step in range(low, high):
            spared = 1.0
            for infection in range(first, last):
                spared *= fates[spared_by(infection), step]
                work.struck[infection] = fates[struck_by(infection), step]
            share_among_rivals(work, first, last)
            for infection in range(first, last):
                fates[struck_by(infection), step] = work.struck[infection]
            fates[spared_by(first), step] = spared


@inlined
def _emit(around: Surroundings, role: int, step: int, chance: float) -> bool:
    """Multiply an emission by a chance. Returns whether it became a logarithm."""
    emission = around.emissions[role, step] * chance
    if emission >= _LEAST_EMISSION:
        around.emissions[role, step] = emission
        return False
    around.emissions[role, step] = 1.0
    around.logs[role, step] += math.log(max(emission, 1e-300))
    return True


@helper
def _emit_escapes(
    process: Process, around: Surroundings, item: Record, port: Record, low: int, high: int, history: np.ndarray
) -> bool:
    """For the steps in which the receiver behind a port was spared. It returns as `_emit` does, like the next two."""
    has_logs, receiver, edge = False, port.neighbour, port.outgoing
    for infection in range(len(process.infections)):
        spared = spared_by(process.infections[infection].first_rival)
        for role in range(1, len(around.emissions)):
            first = low if process.column[infection, role] >= 0 else high
            while first < high:
                last = high if is_steady(process, first) else first + 1
                chance = hazard(process, item, edge, first, try_cell(process, edge, first, infection, role))
                for step in range(first, last):
                    is_spared = process.moves[history[receiver, step]].fate == spared
                    has_logs |= _emit(around, role, step, 1 - chance * is_spared)
                first = last
    return has_logs


@helper
def _emit_infection(
    process: Process,
    layout: Layout,
    work: Workspace,
    around: Surroundings,
    item: Record,
    port: Record,
    step: int,
    history: np.ndarray,
) -> bool:
    """For a step in which the receiver behind a port was infected."""
    receiver, move = layout.items[port.neighbour], process.moves[history[port.neighbour, step]]
    first, last = process.states[move.before].first_infection, process.states[move.before].last_infection
    for infection in range(first, last):
        work.taken[infection] = alone(process, layout, receiver, step, infection, history, port.twin)[1]
    has_logs = False
    for role in range(len(around.emissions)):
        for infection in range(first, last):
            chance = hazard(process, item, port.outgoing, step, try_cell(process, port.outgoing, step, infection, role))
            by_others = work.taken[infection]
            work.struck[infection] = by_others + (1 - by_others) * chance + LEAK
        if last - first > 1:
            share_among_rivals(work, first, last)
        has_logs |= _emit(around, role, step, work.struck[move.infection])
    return has_logs


@helper
def _emit_arrivals(
    process: Process,
    layout: Layout,
    work: Workspace,
    around: Surroundings,
    item: Record,
    port: Record,
    step: int,
    history: np.ndarray,
) -> bool:
    """Under thresholds, for the last step at risk of the receiver behind a port."""
    receiver, move = layout.items[port.neighbour], process.moves[history[port.neighbour, step]]
    place = port.twin - receiver.first_port
    thresholds.find_cavities(process, layout, work, receiver, step, history, thresholds.ending_of(move))
    has_logs = False
    for age in range(min(step + 1, len(around.emissions))):
        has_logs |= _emit(around, age, step, thresholds.weigh_age(process, work, item, port.outgoing, place, step, age))
    return has_logs


@helper
def _from_logs(process: Process, layout: Layout, around: Surroundings, item: Record, low: int, high: int) -> None:
    """Put the logarithms back into the emissions, with the likeliest role that the item can have at 1."""
    for step in range(low, high):
        least = 0.0
        for role in range(len(around.emissions)):
            least = min(least, around.logs[role, step])
        if least == 0:
            continue
        for role in range(len(around.emissions)):
            around.logs[role, step] += math.log(around.emissions[role, step])
        top, (first, last) = -math.inf, layer_of(layout, item, step)
        for vertex in range(first, last):
            top = max(top, around.logs[process.states[layout.vertices[vertex].state].role, step])
        for role in range(len(around.emissions)):
            around.emissions[role, step] = max(math.exp(min(around.logs[role, step] - top, 0.0)), _LEAST_EMISSION)
            around.logs[role, step] = 0.0


@helper
def survey(
    process: Process, layout: Layout, work: Workspace, around: Surroundings, i: int, history: np.ndarray
) -> None:
    """Fill in the fates and the emissions of an item."""
    item = layout.items[i]
    low, high = max(item.first_choice, 1), item.last_choice
    _reset(around.fates, item.end)
    _reset(around.emissions, item.end)
    if process.levels > 1:
        thresholds.find_fates(process, layout, work, around.fates, item, high, history)
    else:
        _hear_senders(process, layout, around, item, low, high, history)
        _settle_rivals(process, work, around.fates, low, high)
    has_logs = False
    for number in range(item.first_port, item.first_escape):
        port = layout.ports[number]
        if port.outgoing < 0:
            continue
        if process.levels == 1:
            has_logs |= _emit_escapes(process, around, item, port, low, high, history)
        receiver = port.neighbour
        for step in range(low, high):
            move = process.moves[history[receiver, step]]
            if process.levels == 1:
                if move.infection >= 0:
                    has_logs |= _emit_infection(process, layout, work, around, item, port, step, history)
            elif thresholds.is_last_at_risk(item, step, move):
                has_logs |= _emit_arrivals(process, layout, work, around, item, port, step, history)
    if has_logs:
        _from_logs(process, layout, around, item, low, high)
