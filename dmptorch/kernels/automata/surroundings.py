"""What the paths of an item's neighbours imply for each of its own steps.

Its senders give the chance of each fate: of being spared, or of each infection. Its receivers give each role an
emission: the chance of what they did next, if the item had that role. Neighbours are read run by run.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmptorch.kernels.automata import thresholds
from dmptorch.kernels.automata.arrivals import Workspace
from dmptorch.kernels.automata.moves import alone, share_among_rivals
from dmptorch.kernels.automata.runs import end_of_run
from dmptorch.kernels.automata.tables import (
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
_SMALL = 1e-45  # an emission, and apart from that the product of its escapes, from which it becomes a logarithm


class Surroundings(NamedTuple):
    """One thread's scratch for the item in hand."""

    fates: np.ndarray  # [1 + 2 * infections, steps]
    emissions: np.ndarray  # [roles, steps], up to a factor in each step
    logs: np.ndarray  # likewise, the part of each that is held as a logarithm. They are 0 between two items
    by_others: np.ndarray  # [infections], the chance that a receiver's other senders strike it

    @classmethod
    def of(cls, process: Process, steps: int) -> Surroundings:
        infections, roles = process.column.shape
        return cls(
            np.ones((1 + 2 * infections, steps)),
            np.ones((roles, steps)),
            np.zeros((roles, steps)),
            np.zeros(infections),
        )


@inlined
def _start(process: Process, surroundings: Surroundings, item: Record, low: int, high: int) -> None:
    """As if the item had no neighbours."""
    for role in range(len(surroundings.emissions)):
        for step in range(low, high):
            surroundings.emissions[role, step] = 1.0
    fates = surroundings.fates
    for infection in range(len(process.infections)):
        struck, spared = struck_by(infection), spared_by(infection)
        for step in range(low, high):
            fates[struck, step], fates[spared, step] = process.leak, 1.0
        for step in range(low, high if infection == process.background_infection and process.background >= 0 else low):
            outside = background(process, item, step)
            fates[struck, step], fates[spared, step] = outside + process.leak, 1 - outside


@inlined
def _add_tries(process: Process, fates: np.ndarray, item: Record, edge: int, role: int, low: int, high: int) -> None:
    """Those of a sender with one role in the steps `low..high - 1`, as if no infection had a rival."""
    for infection in range(len(process.infections)):
        struck, spared, first = struck_by(infection), spared_by(infection), low
        while first < high:
            last = high if is_steady(process, first) else first + 1
            chance = hazard(process, item, edge, first, try_cell(process, edge, first, infection, role))
            for step in range(first, last):
                so_far = fates[spared, step]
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
def _emit(surroundings: Surroundings, role: int, step: int, chance: float) -> bool:
    """Multiply an emission by a chance. Returns whether it became a logarithm."""
    emission = surroundings.emissions[role, step] * chance
    if emission >= _SMALL:
        surroundings.emissions[role, step] = emission
        return False
    surroundings.emissions[role, step] = 1.0
    surroundings.logs[role, step] += math.log(max(emission, 1e-300))
    return True


@inlined
def _emit_escapes(
    process: Process, emissions: np.ndarray, item: Record, edge: int, state: Record, low: int, high: int
) -> float:
    """For a receiver that was spared in a state through the steps `low..high - 1`. Returns the least factor."""
    least = 1.0
    for role in range(1, len(emissions)):
        first = low
        while first < high:
            last, escape = high if is_steady(process, first) else first + 1, 1.0
            for infection in range(state.first_infection, state.last_infection):
                escape *= 1 - hazard(process, item, edge, first, try_cell(process, edge, first, infection, role))
            for step in range(first, last):
                emissions[role, step] *= escape
            first, least = last, min(least, escape)
    return least


@helper
def _to_logs(surroundings: Surroundings, low: int, high: int) -> None:
    for role in range(len(surroundings.emissions)):
        for step in range(low, high):
            surroundings.logs[role, step] += math.log(max(surroundings.emissions[role, step], 1e-300))
            surroundings.emissions[role, step] = 1.0


@helper
def _emit_infection(
    process: Process,
    layout: Layout,
    work: Workspace,
    surroundings: Surroundings,
    item: Record,
    port: Record,
    step: int,
    history: np.ndarray,
) -> bool:
    """For a step in which the receiver behind a port was infected. It returns as `_emit` does, like the next."""
    receiver, move = layout.items[port.neighbour], process.moves[history[port.neighbour, step]]
    first, last = process.states[move.before].first_infection, process.states[move.before].last_infection
    for infection in range(first, last):
        surroundings.by_others[infection] = alone(process, layout, receiver, step, infection, history, port.twin)[1]
    has_logs = False
    for role in range(len(surroundings.emissions)):
        for infection in range(first, last):
            chance = hazard(process, item, port.outgoing, step, try_cell(process, port.outgoing, step, infection, role))
            by_others = surroundings.by_others[infection]
            work.struck[infection] = by_others + (1 - by_others) * chance + process.leak
        if last - first > 1:
            share_among_rivals(work, first, last)
        has_logs |= _emit(surroundings, role, step, work.struck[move.infection])
    return has_logs


@helper
def _emit_arrivals(
    process: Process,
    layout: Layout,
    work: Workspace,
    surroundings: Surroundings,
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
    outcomes = thresholds.UNTRIED
    for age in range(min(step + 1, len(surroundings.emissions))):
        if age and is_steady(process, 1):  # the tries up to each age are then the same whenever they began
            outcomes = thresholds.after_try(process, item, port.outgoing, step, age, outcomes)
        else:
            outcomes = thresholds.outcomes_at(process, item, port.outgoing, step, age)
        has_logs |= _emit(surroundings, age, step, thresholds.weigh_outcomes(work, place, outcomes))
    return has_logs


@helper
def _from_logs(process: Process, layout: Layout, surroundings: Surroundings, item: Record, low: int, high: int) -> None:
    """Put the logarithms back into the emissions, with the likeliest role that the item can have at 1."""
    for step in range(low, high):
        least = 0.0
        for role in range(len(surroundings.emissions)):
            least = min(least, surroundings.logs[role, step])
        if least == 0:
            continue
        for role in range(len(surroundings.emissions)):
            surroundings.logs[role, step] += math.log(surroundings.emissions[role, step])
        top, (first, last) = -math.inf, layer_of(layout, item, step)
        for vertex in range(first, last):
            top = max(top, surroundings.logs[process.states[layout.vertices[vertex].state].role, step])
        for role in range(len(surroundings.emissions)):
            surroundings.emissions[role, step] = max(
                math.exp(min(surroundings.logs[role, step] - top, 0.0)), _LEAST_EMISSION
            )
            surroundings.logs[role, step] = 0.0


@inlined
def _read_with_thresholds(
    process: Process,
    layout: Layout,
    work: Workspace,
    surroundings: Surroundings,
    ends: np.ndarray,
    item: Record,
    low: int,
    high: int,
    history: np.ndarray,
) -> bool:
    """As `_read_neighbours`."""
    thresholds.find_fates(process, layout, work, surroundings.fates, item, high, history)
    has_logs = False
    for number in range(item.first_port, item.first_escape):
        port = layout.ports[number]
        step = thresholds.last_at_risk(process, ends, port.neighbour, item.end, history) if port.outgoing >= 0 else 0
        if low <= step < high:
            has_logs |= _emit_arrivals(process, layout, work, surroundings, item, port, step, history)
    return has_logs


@inlined
def _read_neighbours(
    process: Process,
    layout: Layout,
    work: Workspace,
    surroundings: Surroundings,
    ends: np.ndarray,
    item: Record,
    low: int,
    high: int,
    history: np.ndarray,
) -> bool:
    """Put what they do in the steps `low..high - 1` into the fates and the emissions. It returns as `_emit` does."""
    has_logs, escapes = False, 1.0  # no emission holds a smaller product of escapes
    for number in range(item.first_port, item.first_escape):
        port, first = layout.ports[number], low
        while first < high:
            move = process.moves[history[port.neighbour, first]]
            last = min(end_of_run(ends, port.neighbour, first), high)
            if move.role and port.incoming >= 0:
                _add_tries(process, surroundings.fates, item, port.incoming, move.role, first, last)
            if move.infection >= 0 and port.outgoing >= 0:
                for step in range(first, last):
                    has_logs |= _emit_infection(process, layout, work, surroundings, item, port, step, history)
            elif move.is_exposed and port.outgoing >= 0:
                state = process.states[move.before]
                escapes *= _emit_escapes(process, surroundings.emissions, item, port.outgoing, state, first, last)
                if escapes < _SMALL:
                    _to_logs(surroundings, low, high)
                    has_logs, escapes = True, 1.0
            first = last
    if len(process.infections) > 1:
        _settle_rivals(process, work, surroundings.fates, low, high)
    return has_logs


@helper
def weigh_surroundings(
    process: Process,
    layout: Layout,
    work: Workspace,
    surroundings: Surroundings,
    ends: np.ndarray,
    item: Record,
    steps: tuple[int, int],
    history: np.ndarray,
) -> None:
    """Fill in the fates and the emissions of an item, in a range of steps. `ends` are those of the runs."""
    low, high = max(steps[0], 1), steps[1]
    _start(process, surroundings, item, steps[0], high)
    if process.levels > 1:
        has_logs = _read_with_thresholds(process, layout, work, surroundings, ends, item, low, high, history)
    else:
        has_logs = _read_neighbours(process, layout, work, surroundings, ends, item, low, high, history)
    if has_logs:
        _from_logs(process, layout, surroundings, item, low, high)
