"""The tables that every kernel here reads: a process, and the cascades that it must explain.

In each step every node makes one move of its automaton. A history is the `[items, steps]` numbers of those moves.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dmptorch.kernels.jit import helper, inlined

Record = Any
"""One row of an array of the types below."""

LEAK = 1e-100
"""The chance of an infection without a cause. It keeps messages and chains alive where the model allows no history."""
FAINT_LEAK = 1e-250
"""In its place where only possible histories count. It keeps divisors positive, and hides no likelier event."""


def record(*integers: str, **others: type) -> np.dtype:
    """The type of a table's rows."""
    return np.dtype([*others.items(), *((name, np.int32) for name in integers)], align=True)


STATE = record(
    *("compartment", "age", "role", "first_infection", "last_infection", "first_move", "last_move"),
    *("is_naive", "is_unrecorded", "is_final", "is_at_risk"),
)
"""A compartment at one age. States of one `role` press alike on their neighbours, and the role 0 presses on none. A
node activates by leaving the naive states, and an automaton that remembers never returns to them. A node's record
is about the move by which it leaves the unrecorded states, which are the naive ones unless the times are onsets. A
final state is never left, and has the role 0 or the `lasting_role`. A node at risk is exposed to infections, or may be
later. Here and below, a range runs from `first` up to but not including `last`."""

ORDINARY, ENTRY, AWAY, ONSET, SHOWN = range(5)
"""The phases of moves: of a node that is present; at time 0 or on entering; while absent; starting by itself, in a lead
or as an imported case; and entering in the state whose onset is recorded at that very step."""

NO_RECORD, RECORDED, REPORTED, MISSED = range(-1, 3)
"""What a move has to do with its node's record. Where the chance of a report is learned, a move that is `RECORDED` is
listed twice more: once with a trial of that chance which succeeds, and once with one which fails."""

MOVE = record(
    *("before", "after", "role", "phase", "infection", "is_exposed", "activates", "first_trial", "last_trial"),
    *("reading", "record", "fate"),
    share=np.float64,
)
"""From one state to another, or to the same. `role` is that of the state before. An exposed move either is the numbered
`infection`, or has -1 there and needs the node to be spared. It also needs the outcome of each of its trials.
Its `fate` is 0 if it is not exposed, and else `struck_by` its infection, or `spared_by` the first one of its state.

A reading numbers the results that a node has in one step from tests of learned accuracy; 0 stands for none. Each of
those results is a trial of a sensitivity or a specificity. So a move is listed once for each `reading`."""

ANY_READING = -1
"""Of a move into a compartment in which all results have fixed chances."""

TRIAL = record("cell", "stride", "succeeds")
"""An outcome of the chance in `cell + stride * node`."""

INFECTION = record("after", "cell", "first_rival", "last_rival")
"""Its `cell` holds the chance of every try, or is -1 if the edges have their own. Its rivals, itself among them, are
the infections of the same compartment."""

VERTEX = record("state", "first_arc", "last_arc")
ARC = record("move", "step", "before", "after", "role", "fate", weight=np.float64)
"""A trellis holds the paths that a node's own evidence allows. Its layer `t` has a vertex for each state before the
step `t`. An arc is a move between two vertices, and its weight is the likelihood of what was seen after it. It
repeats the `role` and the `fate` of its move, for the inner loop of the sampler."""

ITEM = record(
    *(
        "node",
        "cascade",
        "end",
        "first_layer",
        "first_port",
        "first_escape",
        "last_port",
        "earliest",
        "latest",
        "is_free",
        "first_choice",
        "last_choice",
    ),
    first_cell=np.int64,
    start=np.int64,
)
"""A node in one cascade. It activates within `earliest..latest`, and is free if its trellis has several paths. They
differ only in the range of steps from `first_choice`. `start` is the cascade's place on the calendar. The ports
from `first_escape` on lead to nodes that never activate."""

PORT = record("neighbour", "twin", "incoming", "outgoing")
"""A link to another item. `twin` is the port back, or -1 if the neighbour lies in another component. An edge is -1 if
it is absent, or has no bearing on this component."""


class Process(NamedTuple):
    """An automaton, with its chances."""

    states: np.ndarray
    moves: np.ndarray
    trials: np.ndarray
    infections: np.ndarray
    column: np.ndarray  # [infections, roles], of the hazard; -1 where that role does not cause that infection
    rule: np.ndarray  # as in `arrivals`
    contact_ptr: np.ndarray  # these three are a `Calendar`
    contact_step: np.ndarray
    contact_tries: np.ndarray
    chance: np.ndarray  # `Dynamics.cells`
    rows: int  # of the hazard
    columns: int
    background: int  # its first cell, or -1
    background_rows: int
    background_infection: int
    lead: int  # steps before time 0, through which the background's first row serves
    background_from: int  # the first step in which it strikes
    thresholds: int  # the first cell of those chances
    levels: int  # the highest threshold
    arrival_states: int
    lasting_role: int  # of the final states that press on their neighbours, or 0
    leak: float = LEAK


class Layout(NamedTuple):
    """The items of component `c` are `ptr[c]..ptr[c + 1] - 1`, in the order of a breadth-first search."""

    ptr: np.ndarray
    items: np.ndarray
    ports: np.ndarray
    layers: np.ndarray  # the first vertex of each, for one trellis after another
    vertices: np.ndarray
    arcs: np.ndarray


@inlined
def struck_by(infection: Any) -> Any:
    return 1 + 2 * infection


@inlined
def spared_by(infection: Any) -> Any:
    return 2 + 2 * infection


@inlined
def is_steady(process: Process, step: int) -> bool:
    """Whether every edge has the same hazards in the next step as in this one."""
    return step >= process.rows and len(process.contact_ptr) == 0


@inlined
def first_contact(process: Process, edge: int, moment: int) -> int:
    """The place of an edge's first contact from that step of the calendar on."""
    low, high = process.contact_ptr[edge], process.contact_ptr[edge + 1]
    while low < high:
        middle = (low + high) // 2
        if process.contact_step[middle] < moment:
            low = middle + 1
        else:
            high = middle
    return low


@inlined
def tries_at(process: Process, edge: int, moment: int) -> int:
    """How many tries an edge has in a step of the calendar."""
    if len(process.contact_ptr) == 0:
        return 1
    place = first_contact(process, edge, moment)
    is_there = place < process.contact_ptr[edge + 1] and process.contact_step[place] == moment
    return process.contact_tries[place] if is_there else 0


@inlined
def in_tries(chance: float, tries: int) -> float:
    """The chance that one of so many tries succeeds."""
    return chance * tries if tries <= 1 else -math.expm1(tries * math.log1p(-chance))


@helper
def _in_contacts(process: Process, edge: int, moment: int, chance: float) -> float:
    return in_tries(chance, tries_at(process, edge, moment)) if chance > 0 else 0.0


@inlined
def try_cell(process: Process, edge: int, step: int, infection: int, role: int) -> int:
    """The cell of a try along an edge, which may be -1, by a sender in that role. It is -1 if there is no such try."""
    column, shared = process.column[infection, role], process.infections[infection].cell
    cell = shared if shared >= 0 else (edge * process.rows + min(step, process.rows) - 1) * process.columns + column
    return cell if (edge | column) >= 0 else -1


@inlined
def hazard(process: Process, item: Record, edge: int, step: int, cell: int) -> float:
    """The chance that an edge transmits in a step, given its `try_cell`. Only a calendar makes it branch."""
    chance = process.chance[item.first_cell + max(cell, 0)] * (cell >= 0)
    return _in_contacts(process, edge, item.start + step, chance) if len(process.contact_ptr) else chance


@inlined
def background_cell(process: Process, node: int, step: int) -> int:
    """-1 if no background strikes in that step."""
    if process.background < 0 or step < process.background_from:
        return -1
    row = min(max(step - process.lead, 1), process.background_rows) - 1
    return process.background + node * process.background_rows + row


@inlined
def background(process: Process, item: Record, step: int) -> float:
    cell = background_cell(process, item.node, step)
    return process.chance[item.first_cell + cell] if cell >= 0 else 0.0


@inlined
def chance_of_trials(process: Process, move: Record, first_cell: int, node: int) -> float:
    product = 1.0
    for number in range(move.first_trial, move.last_trial):
        trial = process.trials[number]
        chance = process.chance[first_cell + trial.cell + trial.stride * node]
        product *= chance if trial.succeeds else 1 - chance
    return product


@inlined
def layer_of(layout: Layout, item: Record, step: int) -> tuple[int, int]:
    """The range of an item's vertices before a step."""
    return layout.layers[item.first_layer + step], layout.layers[item.first_layer + step + 1]


@inlined
def first_arc_of(layout: Layout, item: Record, step: int) -> int:
    """An item's arcs are in the order of their steps."""
    return layout.vertices[layout.layers[item.first_layer + step]].first_arc


@inlined
def arcs_of(layout: Layout, item: Record) -> tuple[int, int]:
    """Their range."""
    return first_arc_of(layout, item, 0), first_arc_of(layout, item, item.end)


@inlined
def arcs_in_step(layout: Layout, item: Record, step: int) -> tuple[int, int]:
    return first_arc_of(layout, item, step), first_arc_of(layout, item, step + 1)


@inlined
def any_move_from(layout: Layout, vertex: int) -> int:
    """Neighbours read only the state before a move, so in a history any move from a vertex can stand for it."""
    return layout.arcs[layout.vertices[vertex].first_arc].move
