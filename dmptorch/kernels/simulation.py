"""Event-driven simulation of any automaton: a cascade costs in proportion to the edges that it touches.

When a node enters a state, it draws the step of its own next move, and for each edge that of its next transmission.
Those wait in a list for each step. One is void if its node has changed state since.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmptorch.data.wiring import Wiring
from dmptorch.kernels.automata import arrivals
from dmptorch.kernels.automata.arrivals import EARLIER, OUTCOMES, SILENT, Workspace, chance_of_state, random
from dmptorch.kernels.automata.tables import (
    ORDINARY,
    Process,
    background_cell,
    chance_of_trials,
    first_contact,
    in_tries,
    record,
    tries_at,
    try_cell,
)
from dmptorch.kernels.borrowing import borrowed
from dmptorch.kernels.jit import helper, inlined, kernel
from dmptorch.kernels.random import stream

_NODE = record("state", "since", "leaves", "arrivals", "struck", "infection", first=np.float64, cascade=np.int64)
"""It entered its state at `since`, and its own next move is at `leaves`. `struck` is the last step in which it was
infected, and `first` the part of that step before the earliest of its rival infections. All are about one `cascade`."""

_EVENT = record("later", "node", "since", "port", "infection")
"""A try through the node's `port` succeeds. Or the port is one of these:"""
_OWN_MOVE, _BACKGROUND, _VISIT = -1, -2, -3  # a visit's `infection` is the complement `~row` of its row

_BEFORE_ALL, _AFTER_ALL = -1.0, 2.0  # within a step: a visit comes before any infection, and an own move after

_FREE, _USED, _LATEST, _WRITTEN, _IS_FULL = range(5)
"""In `Agenda.counters`: a list of spare events, the number ever used, the last step with an event, the changes written
so far, and whether there was no room for an event or a change."""
_COUNTED_WAIT = 4  # steps, up to which counting is cheaper than two logarithms


class Begun(NamedTuple):
    """How each cascade stands when its simulation takes over, at the step `now`."""

    ptr: np.ndarray  # [M + 1], into the nodes that are not in state 0, or that have visits
    node: np.ndarray
    time: np.ndarray  # of its activation
    state: np.ndarray  # at `now - 1`
    now: np.ndarray  # [M]
    start: np.ndarray  # [M], on the calendar


class Visits(NamedTuple):
    """The steps in which nodes enter or leave, whatever else happens to them."""

    ptr: np.ndarray  # [M + 1]
    node: np.ndarray
    step: np.ndarray
    state: np.ndarray  # [rows, 2], that it then takes if it has activated, and if it is naive


class Agenda(NamedTuple):
    """One thread's scratch."""

    nodes: np.ndarray
    spent: np.ndarray  # [ports], under thresholds the last cascade in which the port's edge reached its receiver
    events: np.ndarray
    head: np.ndarray  # [steps], the first event of each
    moved: np.ndarray  # the nodes that change state in the step in hand
    counters: np.ndarray
    changes: np.ndarray  # [4, room]: a node, the time at which it changed compartment, and its states before and after

    @classmethod
    def of(cls, wiring: Wiring, horizon: int, events: int, changes: int) -> Agenda:
        nodes = np.zeros(len(wiring.ptr) - 1, dtype=_NODE)
        nodes["cascade"] = -1
        return cls(
            nodes=nodes,
            spent=np.full(len(wiring.twin), -1),
            events=np.empty(events, dtype=_EVENT),
            head=np.full(horizon, -1),
            moved=np.empty(len(nodes), dtype=np.int64),
            counters=np.zeros(5, dtype=np.int64),
            changes=np.empty((4, changes), dtype=np.int32),
        )


@helper
def _wait(chance: float, draw: float, most: int) -> int:
    """A geometric number of failures before the first success, capped at `most`."""
    waited, survival = 0, 1.0 - chance
    while waited < min(most, _COUNTED_WAIT) and draw < survival:
        waited, survival = waited + 1, survival * (1.0 - chance)
    if waited < _COUNTED_WAIT or waited == most:
        return waited
    return most if chance <= 0 or draw == 0 else int(min(max(np.log(draw) / np.log1p(-chance), _COUNTED_WAIT), most))


@inlined
def _arrival(
    process: Process, edge: int, infection: int, role: int, start: int, first: int, limit: int, draw: float
) -> int:
    """The step from `first` on in which an edge next transmits, or `limit` if not before."""
    survival = 1.0
    if len(process.contact_ptr):
        for contact in range(first_contact(process, edge, start + first), process.contact_ptr[edge + 1]):
            step = process.contact_step[contact] - start
            if step >= limit:
                break
            survival *= 1 - in_tries(
                process.chance[try_cell(process, edge, step, infection, role)], process.contact_tries[contact]
            )
            if draw >= survival:
                return step
        return limit
    for step in range(first, limit):
        chance = process.chance[try_cell(process, edge, step, infection, role)]
        if step >= process.rows:
            return step + _wait(chance, draw / survival, limit - step)
        survival *= 1 - chance
        if draw >= survival:
            return step
    return limit


@inlined
def _open(agenda: Agenda, node: int, cascade: int) -> None:
    """Forget what an earlier cascade left of a node."""
    own = agenda.nodes[node]
    if own.cascade != cascade:
        own.cascade, own.state, own.since, own.arrivals, own.struck = cascade, 0, -1, 0, -1


@inlined
def _schedule(agenda: Agenda, step: int, node: int, port: int, infection: int) -> None:
    counters = agenda.counters
    number = counters[_FREE] if counters[_FREE] >= 0 else counters[_USED]
    if number == len(agenda.events):
        counters[_IS_FULL] = 1
        return
    event = agenda.events[number]
    if counters[_FREE] >= 0:
        counters[_FREE] = event.later
    else:
        counters[_USED] += 1
    event.later, event.node, event.since = agenda.head[step], node, agenda.nodes[node].since
    event.port, event.infection = port, infection
    agenda.head[step], counters[_LATEST] = number, max(counters[_LATEST], step)


@inlined
def _write(agenda: Agenda, node: int, time: int, before: int, after: int) -> None:
    place = agenda.counters[_WRITTEN]
    if place == agenda.changes.shape[1]:
        agenda.counters[_IS_FULL] = 1
        return
    agenda.changes[0, place], agenda.changes[1, place] = node, time
    agenda.changes[2, place], agenda.changes[3, place] = before, after
    agenda.counters[_WRITTEN] += 1


@inlined
def _arm(
    process: Process,
    wiring: Wiring,
    work: Workspace,
    agenda: Agenda,
    node: int,
    port: int,
    infection: int,
    start: int,
    first: int,
) -> None:
    """Draw the next transmission through a port, from the step `first` on."""
    limit, role = min(agenda.nodes[node].leaves + 1, len(agenda.head)), process.states[agenda.nodes[node].state].role
    step = _arrival(process, wiring.outgoing[port], infection, role, start, first, limit, random(work))
    if step < limit:
        _schedule(agenda, step, node, port, infection)


@inlined
def _enter(
    process: Process, wiring: Wiring, work: Workspace, agenda: Agenda, node: int, start: int, first: int
) -> None:
    """Draw what a node does in its state, from the step `first` on."""
    own, horizon = agenda.nodes[node], len(agenda.head)
    state, moves_on = process.states[own.state], 0.0
    for number in range(state.first_move, state.last_move):
        move = process.moves[number]
        if move.phase == ORDINARY and move.infection < 0 and move.after != own.state:
            moves_on += chance_of_trials(process, move, 0, node)
    own.leaves = first + _wait(min(moves_on, 1.0), random(work), horizon - first) if moves_on > 0 else horizon
    if own.leaves < horizon:
        _schedule(agenda, own.leaves, node, _OWN_MOVE, -1)
    if process.background >= 0 and state.first_infection <= process.background_infection < state.last_infection:
        draw, step = random(work), first
        while (
            step < min(process.background_rows, horizon)
            and draw < 1 - process.chance[background_cell(process, node, step)]
        ):
            draw /= 1 - process.chance[background_cell(process, node, step)]
            step += 1
        if process.background_rows <= step < horizon:
            step += _wait(process.chance[background_cell(process, node, step)], draw, horizon - step)
        if step < horizon:
            _schedule(agenda, step, node, _BACKGROUND, process.background_infection)
    for infection in range(len(process.infections)):
        for port in range(wiring.ptr[node], wiring.ptr[node + 1] if process.column[infection, state.role] >= 0 else 0):
            receiver = agenda.nodes[wiring.neighbor[port]]
            is_at_risk = receiver.cascade != own.cascade or process.states[receiver.state].is_at_risk != 0
            if is_at_risk and wiring.outgoing[port] >= 0 and (process.levels == 1 or agenda.spent[port] != own.cascade):
                _arm(process, wiring, work, agenda, node, port, infection, start, first)


@inlined
def _own_move(process: Process, work: Workspace, node: int, before: int) -> int:
    """The state that a node goes to, given that it leaves its own by itself."""
    total, after = 0.0, before
    for number in range(process.states[before].first_move, process.states[before].last_move):
        move = process.moves[number]
        if move.phase == ORDINARY and move.infection < 0 and move.after != before:
            chance = chance_of_trials(process, move, 0, node)
            total += chance
            after = move.after if chance == total or random(work) * total < chance else after
    return after


@helper
def _draw_arrivals(
    process: Process, wiring: Wiring, work: Workspace, agenda: Agenda, item: np.ndarray, node: int, start: int, now: int
) -> None:
    """Under thresholds: which edges reached a node before `now`, given that they did not activate it."""
    first, ports, states = wiring.ptr[node], wiring.ptr[node + 1] - wiring.ptr[node], process.arrival_states
    arrivals.clear(work.outcomes, 0, ports * OUTCOMES, 1)
    for place in range(ports):
        sender, edge, silent = agenda.nodes[wiring.neighbor[first + place]], wiring.incoming[first + place], 1.0
        is_active = sender.cascade == agenda.nodes[node].cascade and sender.state > 0 and edge >= 0
        for step in range(sender.since + 1, now if is_active else 0):
            cell = try_cell(process, edge, step, 0, min(step - sender.since, process.columns))
            silent *= 1 - in_tries(process.chance[cell], tries_at(process, edge, start + step)) if cell >= 0 else 1.0
        work.outcomes[place * OUTCOMES + SILENT, 0], work.outcomes[place * OUTCOMES + EARLIER, 0] = silent, 1 - silent
    work.forward[0, 0] = 1.0
    arrivals.forward(process.rule, states, work, ports, 1)
    for state in range(states):
        work.accept[state, 0] = chance_of_state(process, item[0], state)
    agenda.nodes[node].arrivals = arrivals.draw_outcomes(process.rule, states, work, ports, 1)[1] // 2
    for place in range(ports):
        if work.cavity[place * OUTCOMES + EARLIER, 0] > 0:
            agenda.spent[wiring.twin[first + place]] = agenda.nodes[node].cascade


@kernel
def spread(
    process_: Process,
    wiring_: Wiring,
    work_: Workspace,
    agenda_: Agenda,
    begun: Begun,
    visits: Visits,
    item: np.ndarray,
    first: int,
    key: np.uint64,
    sizes: np.ndarray,
) -> int:
    """Run the cascades from number `first` on, and give the `sizes` of their lists of changes.

    Returns how many it finished before the agenda was full. `item` is one blank row of `tables.ITEM`.
    """
    process, wiring, work, agenda = borrowed(process_), borrowed(wiring_), borrowed(work_), borrowed(agenda_)
    counters, nodes = agenda.counters, agenda.nodes
    is_restless = process.background >= 0
    for number in range(process.states[0].last_move):
        move = process.moves[number]
        is_restless |= move.phase == ORDINARY and move.infection < 0 and move.after != 0
    for cascade in range(first, first + len(sizes)):
        work.random[0], now, start = stream(key, cascade), begun.now[cascade], begun.start[cascade]
        counters[_FREE], counters[_USED], counters[_LATEST], written = -1, 0, 0, counters[_WRITTEN]
        moved = 0
        for row in range(begun.ptr[cascade], begun.ptr[cascade + 1]):
            node = begun.node[row]
            if nodes[node].cascade != cascade:  # a source may be listed twice
                _open(agenda, node, cascade)
                nodes[node].state, nodes[node].since = begun.state[row], begun.time[row]
                if begun.state[row]:
                    _write(agenda, node, begun.time[row], 0, begun.state[row])
                agenda.moved[moved] = node
                moved += 1
        for row in range(visits.ptr[cascade], visits.ptr[cascade + 1]):
            _schedule(agenda, visits.step[row], visits.node[row], _VISIT, ~row)
        for node in range(len(nodes) if is_restless or (process.levels > 1 and now > 1) else 0):
            if nodes[node].cascade != cascade:
                _open(agenda, node, cascade)
                if process.levels > 1 and now > 1:
                    _draw_arrivals(process, wiring, work, agenda, item, node, start, now)
                agenda.moved[moved] = node
                moved += 1

        step = now - 1
        while step < len(agenda.head) - 1 and (moved or step < counters[_LATEST]):
            step += 1
            for place in range(moved):
                _enter(process, wiring, work, agenda, agenda.moved[place], start, step)
            moved = 0
            while agenda.head[step] >= 0:
                number = agenda.head[step]
                event = agenda.events[number]
                sender, port, infection = event.node, event.port, event.infection
                agenda.head[step], event.later, counters[_FREE] = event.later, counters[_FREE], number
                if event.since != nodes[sender].since and port != _VISIT:
                    continue
                node = wiring.neighbor[port] if port >= 0 else sender
                _open(agenda, node, cascade)
                own, state = nodes[node], process.states[nodes[node].state]
                strikes = state.first_infection <= infection < state.last_infection
                if port >= 0 and process.levels > 1:
                    agenda.spent[port] = cascade
                    own.arrivals += 1
                    if strikes and own.arrivals < process.levels:
                        strikes = random(work) < process.chance[process.thresholds + own.arrivals - 1]
                elif port >= 0 and state.is_at_risk:
                    has_rivals = state.last_infection - state.first_infection > 1
                    if not strikes or has_rivals or process.states[process.infections[infection].after].is_at_risk:
                        _arm(process, wiring, work, agenda, sender, port, infection, start, step + 1)
                if not strikes and port != _OWN_MOVE and port != _VISIT:
                    continue
                moment = 0.0 if strikes else _AFTER_ALL if port == _OWN_MOVE else _BEFORE_ALL
                if strikes and state.last_infection - state.first_infection > 1:
                    edge, role = wiring.outgoing[max(port, 0)], process.states[nodes[sender].state].role
                    if port >= 0:
                        chance = process.chance[try_cell(process, edge, step, infection, role)]
                        chance = in_tries(chance, tries_at(process, edge, start + step))
                    else:
                        chance = process.chance[background_cell(process, node, step)]
                    chance = min(chance, 1 - 2.0**-53)
                    moment = math.log1p(-chance * random(work)) / math.log1p(-chance)
                if own.struck != step:
                    agenda.moved[moved] = node
                    moved += 1
                if own.struck != step or moment < own.first:
                    own.struck, own.first, own.infection = step, moment, infection
            for place in range(moved):
                node = agenda.moved[place]
                own, before = nodes[node], nodes[node].state
                if own.first == _BEFORE_ALL:
                    own.state = visits.state[~own.infection, process.states[before].is_naive]
                elif own.first == _AFTER_ALL:
                    own.state = _own_move(process, work, node, before)
                else:
                    own.state = process.infections[own.infection].after
                own.since = step
                if process.states[own.state].compartment != process.states[before].compartment:
                    _write(agenda, node, step, before, own.state)
        if counters[_IS_FULL]:
            return cascade - first
        sizes[cascade - first] = counters[_WRITTEN] - written
    return len(sizes)
