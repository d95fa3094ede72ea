"""Replaying a history under other chances, with the random numbers that it must have had.

A node's life is cut into episodes, each of which begins when it is infected or placed in a state. In each it has a
resistance `Q`, exponential with the mean 1, and is infected once the hazards on it sum to that (Sellke 1983). A second
number picks among rival infections, and its own move `k` steps into the episode takes a number of its own. So a case
that is infected later still runs the same course.

The history bounds those numbers, and they are drawn within their bounds. The `n`-th episode of a replay takes those of
the history's `n`-th. Any that the history says nothing of follow from a key, so all replays of it share those too.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmptorch.kernels.automata.arrivals import Workspace, random
from dmptorch.kernels.automata.moves import chance_given_exposure, exposure
from dmptorch.kernels.automata.tables import (
    ORDINARY,
    Layout,
    Process,
    Record,
    background,
    chance_of_trials,
    hazard,
    record,
    try_cell,
)
from dmptorch.kernels.borrowing import borrowed
from dmptorch.kernels.jit import helper, inlined, kernel
from dmptorch.kernels.random import stream, uniform

MOVED, INTRODUCED, PLACED, SOURCE = range(4)
"""How a node came to its state in a step: by the process; by starting by itself; by entering or being away; by entering
as a source. No change of the chances alters the last three."""

NO_CASE, FROM_OUTSIDE = -2, -1
"""In `Outcome.infector`."""

_NEVER = 2**30
_RESISTANCE, _RIVAL = 0, -1  # the places of an episode's numbers, before those of its own moves
_LEAST_CHANCE = 1e-300

_NODE = record("row", "state", "since", "original", "isolated", episode=np.int64, hazard=np.float64)
"""Its episode began at the step `since`, and takes the numbers of the history's that began at `original`, or -1.
`hazard` is the sum so far. It transmits to nobody from the step `isolated` on."""

_DRAWN = record("stop", resistance=np.float64, rival=np.float64, move=np.float64)
"""The history's number for a node's own move in a step. If an episode began then, also that one's, and its end."""


class Histories(NamedTuple):
    """Any node without a row stays in the first compartment until the `end`."""

    ptr: np.ndarray  # [histories + 1]
    node: np.ndarray
    compartment: np.ndarray  # [rows, steps]
    cause: np.ndarray  # [rows, steps]
    end: np.ndarray  # [histories], from which only the steps with another cause than `MOVED` are given
    stop: np.ndarray  # [histories], before which a replay ends
    cascade: np.ndarray  # [histories]
    start: np.ndarray  # [cascades], on the calendar
    switch: np.ndarray  # [cascades, N], the first step that a change holds in
    placed: np.ndarray  # [compartments + 1, 2], the state on entering each, if the node has activated and if not


class Isolation(NamedTuple):
    begins: np.ndarray  # [states], the mask of those on entering which the delay begins
    delay: int


class Outcome(NamedTuple):
    activation: np.ndarray  # [histories, replays, N], the step, or -1
    infector: np.ndarray  # [histories, N or 0, steps]; of each infection, the node that caused it


class Scratch(NamedTuple):
    nodes: np.ndarray
    drawn: np.ndarray  # [N, steps]
    moves: np.ndarray  # [N, steps], as a history in `tables`, but only with the right roles
    key: np.ndarray  # [1], of the history in hand

    @classmethod
    def of(cls, nodes: int, steps: int) -> Scratch:
        shape = nodes, steps
        return cls(np.zeros(nodes, _NODE), np.zeros(shape, _DRAWN), np.zeros(shape, np.int16), np.zeros(1, np.uint64))


@helper
def _given(histories: Histories, own: Record, step: int) -> tuple[int, int]:
    """The cause and the compartment."""
    if own.row < 0:
        return MOVED if step else PLACED, 0
    return int(histories.cause[own.row, step]), int(histories.compartment[own.row, step])


@inlined
def _is_placing(cause: int) -> bool:
    return cause in (PLACED, SOURCE)


@inlined
def _begin(own: Record, state: int, step: int) -> None:
    own.state, own.since, own.hazard, own.isolated = state, step, 0.0, _NEVER


@inlined
def _place(process: Process, histories: Histories, own: Record, step: int) -> None:
    cause, compartment = _given(histories, own, step)
    _begin(own, histories.placed[compartment, process.states[own.state].is_naive * (cause == PLACED)], step)


@inlined
def _spared(process: Process, layout: Layout, work: Workspace, scratch: Scratch, node: int, step: int) -> float:
    state = process.states[scratch.nodes[node].state]
    return (
        exposure(process, layout, work, layout.items[node], step, state, scratch.moves) if state.last_infection else 1
    )


@inlined
def _own_chance(process: Process, move: Record, node: int) -> float:
    """Given that the node is spared."""
    return chance_of_trials(process, move, 0, node) if move.phase == ORDINARY and move.infection < 0 else 0.0


@helper
def _explain(
    process: Process, layout: Layout, work: Workspace, scratch: Scratch, node: int, step: int, to: int
) -> None:
    """Draw a move into the compartment `to`, and numbers under which the node makes it."""
    own = scratch.nodes[node]
    state, spared = process.states[own.state], _spared(process, layout, work, scratch, node, step)
    total, below, chosen, low, high = 0.0, 0.0, state.first_move, 0.0, 0.0
    for number in range(state.first_move, state.last_move):
        move = process.moves[number]
        chance = _own_chance(process, move, node)
        if move.phase == ORDINARY and process.states[move.after].compartment == to:
            weight = chance_given_exposure(work, move, spared) * (chance if move.infection < 0 else 1.0)
            total += weight
            if weight > 0 and random(work) * total <= weight:
                chosen, low, high = number, below, below + chance
        below += chance
    move = process.moves[chosen]
    if move.infection < 0:
        scratch.drawn[node, step].move = low + random(work) * (high - low)
        own.state = move.after
        own.hazard -= math.log(max(spared, _LEAST_CHANCE))
        return
    episode = scratch.drawn[node, own.since]
    episode.resistance = own.hazard - math.log1p(-(1 - random(work)) * (1 - max(spared, _LEAST_CHANCE)))
    episode.rival, episode.stop = random(work) * work.struck[move.infection], step
    total = 0.0
    for infection in range(state.first_infection, state.last_infection):
        episode.rival += work.struck[infection] * (infection < move.infection)
        total += work.struck[infection]
    episode.rival /= total
    _begin(own, move.after, step)


@inlined
def _end_spared(work: Workspace, scratch: Scratch, node: int, step: int) -> None:
    own = scratch.nodes[node]
    episode = scratch.drawn[node, own.since]
    episode.resistance = own.hazard - math.log1p(-random(work))
    episode.rival, episode.stop = random(work), step


@helper
def _draw_numbers(
    process: Process, layout: Layout, work: Workspace, scratch: Scratch, histories: Histories, end: int
) -> None:
    nodes = scratch.nodes
    for node in range(len(nodes)):
        _begin(nodes[node], 0, 0)
    for step in range(end):
        for node in range(len(nodes)):
            scratch.moves[node, step] = process.states[nodes[node].state].first_move
        for node in range(len(nodes)):
            cause, compartment = _given(histories, nodes[node], step)
            if cause == MOVED:
                _explain(process, layout, work, scratch, node, step, compartment)
            else:
                _end_spared(work, scratch, node, step)
                _place(process, histories, nodes[node], step)
    for node in range(len(nodes)):
        _end_spared(work, scratch, node, end)


@inlined
def _keyed(scratch: Scratch, node: int, place: int) -> float:
    """A number of the node's present episode."""
    return uniform(stream(stream(stream(scratch.key[0], node), scratch.nodes[node].episode), place - _RIVAL))[1]


@inlined
def _infection(work: Workspace, scratch: Scratch, node: int, state: Record) -> int:
    """Which of the state's rival infections strikes."""
    original, total = scratch.nodes[node].original, 0.0
    for infection in range(state.first_infection, state.last_infection):
        total += work.struck[infection]
    point = total * (scratch.drawn[node, original].rival if original >= 0 else _keyed(scratch, node, _RIVAL))
    for infection in range(state.first_infection, state.last_infection - 1):
        point -= work.struck[infection]
        if point < 0:
            return infection
    return state.last_infection - 1


@inlined
def _own_move(process: Process, scratch: Scratch, node: int, step: int) -> int:
    """The state after it."""
    own = scratch.nodes[node]
    then, state, after = own.original + step - own.since, process.states[own.state], own.state
    is_drawn = own.original >= 0 and then < scratch.drawn[node, own.original].stop
    point = scratch.drawn[node, then].move if is_drawn else _keyed(scratch, node, step - own.since)
    for number in range(state.first_move, state.last_move):
        chance = _own_chance(process, process.moves[number], node)
        if chance > 0 and point >= 0:
            after = process.moves[number].after
        point -= chance
    return after


@helper
def _advance(
    process: Process, layout: Layout, work: Workspace, scratch: Scratch, histories: Histories, node: int, step: int
) -> int:
    """Move a node by the process. Returns the infection that struck it, or -1."""
    own = scratch.nodes[node]
    spared = _spared(process, layout, work, scratch, node, step)
    if spared < 1:
        own.hazard -= math.log(max(spared, _LEAST_CHANCE))
        drawn = scratch.drawn[node, max(own.original, 0)]
        if own.hazard >= (drawn.resistance if own.original >= 0 else -math.log1p(-_keyed(scratch, node, _RESISTANCE))):
            infection = _infection(work, scratch, node, process.states[own.state])
            has_original = own.original >= 0 and drawn.stop < scratch.moves.shape[1]
            has_original = has_original and not _is_placing(_given(histories, own, drawn.stop)[0])
            own.original, own.episode = drawn.stop if has_original else -1, own.episode + 1
            _begin(own, process.infections[infection].after, step)
            return infection
    own.state = _own_move(process, scratch, node, step)
    return -1


@helper
def _infector(
    process: Process, layout: Layout, work: Workspace, scratch: Scratch, node: int, step: int, infection: int
) -> int:
    """A sender, in proportion to its hazard, or `FROM_OUTSIDE`."""
    item, sender = layout.items[node], FROM_OUTSIDE
    outside = background(process, item, step) * (infection == process.background_infection)
    total = -math.log(max(1 - outside, _LEAST_CHANCE))
    for number in range(item.first_port, item.first_escape):
        port = layout.ports[number]
        cell = try_cell(
            process, port.incoming, step, infection, process.moves[scratch.moves[port.neighbour, step]].role
        )
        own = -math.log(max(1 - hazard(process, item, port.incoming, step, cell), _LEAST_CHANCE))
        total += own
        if own > 0 and random(work) * total <= own:
            sender = port.neighbour
    return sender


@helper
def _step(
    process: Process,
    layout: Layout,
    work: Workspace,
    scratch: Scratch,
    histories: Histories,
    node: int,
    step: int,
    end: int,
    activation: np.ndarray,
    infector: np.ndarray,
) -> None:
    """Of a node in a replay. Past the `end` of the history, no episode has an original."""
    own = scratch.nodes[node]
    cause, was_naive, sender = _given(histories, own, step)[0], process.states[own.state].is_naive, NO_CASE
    if _is_placing(cause):
        _place(process, histories, own, step)
        own.original = step
        own.episode = step * _NEVER  # so that all replays agree on the keys from here on, whatever came before
        sender = FROM_OUTSIDE if cause == SOURCE else NO_CASE
    elif cause == INTRODUCED and own.state == 0:
        _place(process, histories, own, step)
        own.original, own.episode, sender = step, own.episode + 1, FROM_OUTSIDE
    else:
        infection = _advance(process, layout, work, scratch, histories, node, step)
        if infection >= 0 and len(infector):
            sender = _infector(process, layout, work, scratch, node, step, infection)
    if own.original >= end:
        own.original = -1
    if was_naive and not process.states[own.state].is_naive:
        activation[node] = step
        sender = FROM_OUTSIDE if sender == NO_CASE else sender
    if len(infector):
        infector[node, step] = sender


@kernel
def replay(
    process_: Process,
    changed_: Process,
    layout_: Layout,
    changed_layout_: Layout,
    isolation: Isolation,
    histories_: Histories,
    work_: Workspace,
    scratch_: Scratch,
    key: np.uint64,
    first: int,
    last: int,
    outcome_: Outcome,
) -> None:
    """Replay the histories `first..last - 1` as they were. If the outcome has room, do so again with the change.

    The items of both layouts are the nodes, and their `start` is overwritten.
    """
    process, changed, layout = borrowed(process_), borrowed(changed_), borrowed(layout_)
    changed_layout, histories, work = borrowed(changed_layout_), borrowed(histories_), borrowed(work_)
    scratch, outcome = borrowed(scratch_), borrowed(outcome_)
    nodes = scratch.nodes
    for number in range(first, last):
        scratch.key[0] = stream(key, 2 * number)
        work.random[0], end = stream(key, 2 * number + 1), histories.end[number]
        cascade = histories.cascade[number]
        for node in range(len(nodes)):
            nodes[node].row = -1
            layout.items[node].start = changed_layout.items[node].start = histories.start[cascade]
        for row in range(histories.ptr[number], histories.ptr[number + 1]):
            nodes[histories.node[row]].row = row
        _draw_numbers(process, layout, work, scratch, histories, end)
        for world in range(outcome.activation.shape[1]):
            activation, infector = outcome.activation[number, world], outcome.infector[number]
            for node in range(len(nodes)):
                _begin(nodes[node], 0, 0)
            for step in range(histories.stop[number]):
                for node in range(len(nodes)):
                    own = nodes[node]
                    if isolation.begins[own.state]:
                        own.isolated = min(own.isolated, step + isolation.delay)
                    is_isolated = world == 1 and step >= max(own.isolated, histories.switch[cascade, node])
                    scratch.moves[node, step] = process.states[0 if is_isolated else own.state].first_move
                for node in range(len(nodes)):
                    if world == 1 and step >= histories.switch[cascade, node]:
                        _step(changed, changed_layout, work, scratch, histories, node, step, end, activation, infector)
                    else:
                        _step(process, layout, work, scratch, histories, node, step, end, activation, infector)
