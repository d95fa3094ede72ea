"""The paths of an automaton that agree with one node's own evidence."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.kernels.automata.tables import ANY_READING, ENTRY, NO_RECORD, ONSET, ORDINARY, RECORDED, Record, record
from dmptorch.kernels.borrowing import borrowed
from dmptorch.kernels.jit import helper, kernel

SUMMARY = record(
    *("vertices", "arcs", "widest", "dead_end", "earliest", "latest"),
    *("first_press", "last_press", "first_unsure", "last_unsure", "first_exposed", "last_exposed"),
    *("first_choice", "last_choice"),
    branches=np.float64,
    courses=np.float64,
)
"""Of one trellis. `widest` is the most arcs in a step, and `dead_end` the step in which the last path ends, or -1. The
node activates within `earliest..latest`. The next pairs are the first and the last step in which it may press on its
neighbours, in which its role is unsure, in which it may be exposed, and in which it has several arcs. The last two
count its tree in `courses`."""


class Seen(NamedTuple):
    """The evidence on some nodes."""

    end: np.ndarray  # [nodes]
    state: np.ndarray  # [nodes, steps, compartments + 1], the likelihood of what was seen in that step
    activation: np.ndarray  # [nodes, steps + 1], 1 at the times at which it can activate
    record: np.ndarray  # [nodes, steps + 1, 3], that of the record, for each time and kind of the move that it is about
    phase: np.ndarray  # [nodes, steps], of the moves that it makes
    entry: np.ndarray  # [nodes, steps, 2], the weights of entering as no source and as one
    reading: np.ndarray  # [nodes, steps], as in `tables.MOVE`
    is_imported: np.ndarray  # [nodes]
    lead: int  # as in `Evidence`
    onset: float


@helper
def _weight_of_start(move: Record, seen: Seen, node: int, step: int) -> float:
    """Of a move by a node that is present, as far as it starts by itself or does not."""
    if move.before == 0 and seen.is_imported[node]:
        return 0.0 if move.activates and move.phase != ONSET else 1.0
    onset = seen.onset if move.before == 0 and step <= seen.lead else 0.0
    return onset if move.phase == ONSET else 1 - onset


@helper
def _weight(states: np.ndarray, move: Record, seen: Seen, node: int, step: int) -> float:
    after, phase = states[move.after], ORDINARY if move.phase == ONSET else move.phase
    if phase != seen.phase[node, step] or (move.reading != ANY_READING and move.reading != seen.reading[node, step]):
        return 0.0
    weight = move.share * seen.state[node, step, after.compartment]
    if phase == ORDINARY:
        weight *= _weight_of_start(move, seen, node, step)
    if phase == ENTRY:
        weight *= seen.entry[node, step, 1 if after.compartment and not after.is_naive else 0]
    if move.activates:
        weight *= seen.activation[node, step]
    if move.record != NO_RECORD:
        weight *= seen.record[node, step, move.record]
    if after.is_naive and step == seen.end[node] - 1:
        weight *= seen.activation[node, step + 1]
    if after.is_unrecorded and step == seen.end[node] - 1:
        weight *= seen.record[node, step + 1, RECORDED]
    return weight


@helper
def _mark(states: np.ndarray, moves: np.ndarray, seen: Seen, node: int, vertex: np.ndarray) -> int:
    """Set `vertex [steps + 1, states]` to 0 where a whole path passes, and to -1 elsewhere. Returns the `dead_end`."""
    end = seen.end[node]
    for step in range(end + 1):
        for state in range(len(states)):
            vertex[step, state] = 0 if step + state == 0 else -1
    for step in range(end):
        goes_on = False
        for state in range(len(states)):
            for number in range(states[state].first_move, states[state].last_move if vertex[step, state] == 0 else 0):
                if _weight(states, moves[number], seen, node, step) > 0:
                    vertex[step + 1, moves[number].after], goes_on = 0, True
        if not goes_on:
            return step
    for step in range(end - 1, -1, -1):
        for state in range(len(states)):
            goes_on = False
            for number in range(states[state].first_move, states[state].last_move if vertex[step, state] == 0 else 0):
                goes_on |= (
                    vertex[step + 1, moves[number].after] == 0 and _weight(states, moves[number], seen, node, step) > 0
                )
            vertex[step, state] = 0 if goes_on else -1
    return -1


@kernel
def unroll(
    states_: np.ndarray,
    moves_: np.ndarray,
    seen_: Seen,
    summaries: np.ndarray,
    layers: np.ndarray,
    vertices: np.ndarray,
    arcs: np.ndarray,
    path: np.ndarray,
) -> None:
    """Fill in each node's summary. If there is room in `vertices`, also its trellis and one `path` through that.

    A trellis has `end + 1` layers. That of a node with a dead end has none.
    """
    states, moves, seen = borrowed(states_), borrowed(moves_), borrowed(seen_)
    vertex = np.empty((path.shape[1] + 1, len(states)), dtype=np.int64)
    paths = np.zeros((2, len(states)))  # that have activated and end in each state, before a step and after it
    fills, num_layers, num_vertices, num_arcs = len(vertices) > 0, 0, 0, 0
    for node in range(len(seen.end)):
        own, end = summaries[node], seen.end[node]
        own.dead_end = _mark(states, moves, seen, node, vertex)
        own.earliest = own.first_press = own.first_unsure = own.first_exposed = own.first_choice = end
        own.latest = own.last_press = own.last_unsure = own.last_exposed = own.last_choice = -1
        own.vertices, own.arcs, own.widest, own.branches, own.courses = 0, 0, 1, 1.0, 1.0
        if own.dead_end >= 0:
            continue
        for step in range(end + 1):
            if fills:
                layers[num_layers] = num_vertices
            num_layers += 1
            for state in range(len(states)):
                if vertex[step, state] == 0:
                    vertex[step, state] = num_vertices
                    num_vertices += 1
                    own.vertices += 1
        on_path = 0
        for step in range(end + 1):
            role, first_arc, next_on_path = -1, num_arcs, 0
            for state in range(len(states)):
                paths[0, state], paths[1, state] = paths[1, state] * (step > 0), 0.0
            for state in range(len(states)):
                if vertex[step, state] < 0:
                    continue
                if fills:
                    vertices[vertex[step, state]].state, vertices[vertex[step, state]].first_arc = state, num_arcs
                if states[state].role and step < end:
                    own.first_press, own.last_press = min(own.first_press, step), step
                if role >= 0 and role != states[state].role and step < end:
                    own.first_unsure, own.last_unsure = min(own.first_unsure, step), step
                role = states[state].role
                own.latest = end if step == end and states[state].is_naive else own.latest
                own.courses += paths[0, state] if step == end or states[state].is_final else 0.0
                for number in range(states[state].first_move, states[state].last_move if step < end else 0):
                    move = moves[number]
                    weight = _weight(states, move, seen, node, step) if vertex[step + 1, move.after] >= 0 else 0.0
                    if weight == 0:
                        continue
                    if move.activates:
                        own.earliest, own.latest = min(own.earliest, step), step
                    if move.is_exposed:
                        own.first_exposed, own.last_exposed = min(own.first_exposed, step), step
                    onward = 1.0 if move.activates else 0.0 if states[state].is_final else paths[0, state]
                    paths[1, move.after] = min(paths[1, move.after] + onward, 1e30)
                    own.branches += onward
                    if fills:
                        arc = arcs[num_arcs]
                        arc.move, arc.step, arc.weight = number, step, weight
                        arc.role, arc.fate = move.role, move.fate
                        arc.before, arc.after = vertex[step, state], vertex[step + 1, move.after]
                        if state == on_path:
                            path[node, step], next_on_path = number, move.after
                    num_arcs += 1
                if fills:
                    vertices[vertex[step, state]].last_arc = num_arcs
            on_path = next_on_path
            own.arcs += num_arcs - first_arc
            if num_arcs - first_arc > 1:
                own.first_choice, own.last_choice = min(own.first_choice, step), step
            own.widest = max(own.widest, num_arcs - first_arc)
