"""Messages along a link whose edges can only infect. They are four functions of time, whatever the process.

The message from `k` to `i` holds the weight of all that lies behind `k`, if

    V(t), D(t)   `k` activated before `t`, and has not reached `i` through `t`, or first does so at `t`
    C(u), G(u)   `k` activates at `u` and `i` has not reached it, or `i` first reaches it at `u`

Take a course of `i` that activates at `t`, whose edge to `k` has the hazard `h(u)` and the survival `S(u)`. The outcome
`NOW` has the weight `D(t)`, `EARLIER` the sum of `D` before `t`, and `SILENT`

    V(t) + C(t) + sum_{u > t} S(u - 1) h(u) G(u) + S(u) C(u)

That is one pass down the tree of courses. The item's weight is linear in the message, and its slopes are the message
back: `C` is the slope in `V`, `G` that in `D`, `D` that in `G`, and `V` that in the later `C`.
"""

from __future__ import annotations

import numpy as np

from dmptorch.kernels.automata.arrivals import EARLIER, NOW, OUTCOMES, SILENT, Workspace, clear
from dmptorch.kernels.automata.courses import BRANCHES, COURSES, ROOTS, Tree
from dmptorch.kernels.automata.tables import Layout, Process, Record, arcs_of, hazard, try_cell
from dmptorch.kernels.automata.tally import Tally, add_tries
from dmptorch.kernels.jit import helper, inlined

V, D, C, G = range(4)
_SPENT, _LASTING, _BEFORE = range(3)
"""The rows of `Tree.by_time`. The first two, which `COURSE.lasts` chooses between, are the sum over `u` above from each
step on, after a course that no longer presses and after one that goes on. The third is the sum of `D` before a step."""
_HAZARD, _TERM, _UNSPENT, _LATER = range(4)
"""The columns of `Tree.by_arc`: `h`; `h G + (1 - h) C`; the weight of the courses on the arc whose edge has not
transmitted yet; and the part of the item's weight in which it fails there and the neighbour activates later."""


@helper
def from_known(process: Process, item: Record, port: Record, history: np.ndarray, message: np.ndarray, at: int) -> None:
    """The message of a sender in another component. Here and below, a message begins at the column `at`."""
    survival = 1.0
    for step in range(item.end + 1):
        role = process.moves[history[port.neighbour, step]].role if step < item.end else 0
        chance = hazard(process, item, port.incoming, step, try_cell(process, port.incoming, step, 0, role))
        message[D, at + step] = survival * chance
        survival *= 1 - chance
        message[V, at + step] = survival
        message[C, at + step] = message[G, at + step] = 0.0


@helper
def count_known(
    process: Process,
    tally: Tally,
    item: Record,
    port: Record,
    history: np.ndarray,
    message: np.ndarray,
    at: int,
    back: np.ndarray,
) -> None:
    """The trials of such a sender's edge, given the message `back` to it."""
    fails = message[V, at + item.end] * back[C, item.end]  # the chance that it has not reached the item, which waits
    for step in range(item.end - 1, 0, -1):
        reached = message[D, at + step] * back[G, step]
        fails += message[V, at + step] * back[C, step]
        cell = try_cell(process, port.incoming, step, 0, process.moves[history[port.neighbour, step]].role)
        add_tries(process, tally, item, port.incoming, step, cell, reached, fails)
        fails += reached


@inlined
def _hazard_on(process: Process, item: Record, edge: int, step: int, role: int) -> float:
    return (
        hazard(process, item, edge, step, try_cell(process, edge, step, 0, role)) if role and step < item.end else 0.0
    )


@helper
def _prepare(
    process: Process, layout: Layout, tree: Tree, item: Record, edge: int, message: np.ndarray, at: int
) -> None:
    """Fill in `tree.by_time` and `tree.by_arc`."""
    by_time, end = tree.by_time, item.end
    by_time[_SPENT, end + 1] = by_time[_LASTING, end + 1] = by_time[_BEFORE, 0] = 0.0
    for step in range(end + 1):
        by_time[_SPENT, end - step] = by_time[_SPENT, end - step + 1] + message[C, at + end - step]
        by_time[_BEFORE, step + 1] = by_time[_BEFORE, step] + message[D, at + step]
    for step in range(end if process.lasting_role else 0, 0, -1):
        chance = _hazard_on(process, item, edge, step, process.lasting_role)
        if_fails = message[C, at + step] + by_time[_LASTING, step + 1]
        by_time[_LASTING, step] = chance * message[G, at + step] + (1 - chance) * if_fails
    first, last = arcs_of(layout, item)
    for number in range(first, last if edge >= 0 else 0):
        step = layout.arcs[number].step
        chance = _hazard_on(process, item, edge, step, process.moves[layout.arcs[number].move].role)
        tree.by_arc[number - first, _HAZARD] = chance
        tree.by_arc[number - first, _TERM] = chance * message[G, at + step] + (1 - chance) * message[C, at + step]
        tree.by_arc[number - first, _UNSPENT] = tree.by_arc[number - first, _LATER] = 0.0


@helper
def receive(
    process: Process,
    layout: Layout,
    work: Workspace,
    tree: Tree,
    item: Record,
    place: int,
    edge: int,
    message: np.ndarray,
    at: int,
) -> None:
    """The weights of the outcomes at the item's port `place`, whose outgoing `edge` may be -1."""
    _prepare(process, layout, tree, item, edge, message, at)
    survival, so_far, first = tree.survival, tree.sums, arcs_of(layout, item)[0]
    for number in range(tree.size[ROOTS] if edge >= 0 else 0):
        survival[place, number], so_far[0, number] = 1.0, message[C, at + tree.branches[number].step]
    for number in range(tree.size[ROOTS], tree.size[BRANCHES] if edge >= 0 else 0):
        parent, arc = np.uint32(tree.branches[number].parent), np.uint32(tree.branches[number].arc - first)
        before = survival[place, parent]
        so_far[0, number] = so_far[0, parent] + before * tree.by_arc[arc, _TERM]
        survival[place, number] = before * (1 - tree.by_arc[arc, _HAZARD])
    for number in range(tree.size[COURSES]):
        course = tree.courses[number]
        leaf, time = np.uint32(course.branch), np.uint32(course.time)
        onward = tree.by_time[_SPENT, time]
        if edge >= 0:
            onward = so_far[0, leaf] + survival[place, leaf] * tree.by_time[course.lasts, course.step + 1]
        work.outcomes[place * OUTCOMES + SILENT, number] = message[V, at + time] + onward
        work.outcomes[place * OUTCOMES + NOW, number] = message[D, at + time]
        if process.levels > 1:
            work.outcomes[place * OUTCOMES + EARLIER, number] = tree.by_time[_BEFORE, time]


@helper
def send(
    process: Process,
    layout: Layout,
    work: Workspace,
    tree: Tree,
    item: Record,
    place: int,
    edge: int,
    message: np.ndarray,
    at: int,
    out: np.ndarray,
) -> None:
    """The message back through the port, from its cavity.

    It leaves in `tree.ending` the weight of the courses that end in each step before the edge has transmitted.
    """
    _prepare(process, layout, tree, item, edge, message, at)
    below, ending, (first, last) = tree.sums, tree.ending, arcs_of(layout, item)
    clear(out, 0, OUTCOMES, item.end + 1)
    clear(ending, 0, len(ending), item.end + 1)
    clear(below, 0, 1, tree.size[BRANCHES])
    for number in range(tree.size[COURSES]):
        course = tree.courses[number]
        leaf, time = np.uint32(course.branch), np.uint32(course.time)
        silent = below[0, leaf] = work.cavity[place * OUTCOMES + SILENT, number]
        out[C, time] += silent
        out[G, time] += work.cavity[place * OUTCOMES + NOW, number]
        if process.levels > 1:
            ending[_BEFORE, time] += work.cavity[place * OUTCOMES + EARLIER, number]
        if edge >= 0:
            ending[course.lasts, course.step] += silent * tree.survival[place, leaf]
        else:
            ending[_SPENT, time] += silent
    for number in range(tree.size[BRANCHES] - 1 if edge >= 0 else 0, tree.size[ROOTS] - 1, -1):
        parent, arc = np.uint32(tree.branches[number].parent), np.uint32(tree.branches[number].arc - first)
        below[0, parent] += below[0, number]
        tree.by_arc[arc, _UNSPENT] += below[0, number] * tree.survival[place, parent]
    for number in range(first, last if edge >= 0 else 0):
        unspent, chance = tree.by_arc[number - first, _UNSPENT], tree.by_arc[number - first, _HAZARD]
        out[D, layout.arcs[number].step] += unspent * chance
        out[V, layout.arcs[number].step] += unspent * (1 - chance)
    spent = lasting = later = 0.0
    for step in range(item.end + 1):
        chance = _hazard_on(process, item, edge, step, process.lasting_role)
        out[D, step] += lasting * chance
        lasting *= 1 - chance
        out[V, step] += spent + lasting
        spent += ending[_SPENT, step]
        lasting += ending[_LASTING, step]
        out[G, item.end - step] += later
        later += ending[_BEFORE, item.end - step]


@inlined
def weigh_reply(item: Record, message: np.ndarray, at: int, out: np.ndarray) -> None:
    """The weight of each entry of the message back, in that of the link."""
    for step in range(item.end + 1):
        out[V, step], out[D, step] = message[C, at + step], message[G, at + step]
        out[C, step], out[G, step] = message[V, at + step] + message[C, at + step], message[D, at + step]


@helper
def count(
    process: Process,
    layout: Layout,
    tally: Tally,
    tree: Tree,
    item: Record,
    place: int,
    edge: int,
    message: np.ndarray,
    at: int,
) -> None:
    """The trials of the outgoing edge, straight after `send`."""
    below, onward = 0, 1  # the rows of `sums`: a branch's cavity, and that times the sum over its later steps
    first, last = arcs_of(layout, item)
    clear(tree.sums, onward, 1, tree.size[BRANCHES])
    for number in range(tree.size[COURSES]):
        course = tree.courses[number]
        tree.sums[onward, course.branch] = tree.sums[below, course.branch] * tree.by_time[course.lasts, course.step + 1]
    for number in range(tree.size[BRANCHES] - 1, tree.size[ROOTS] - 1, -1):
        parent, arc = tree.branches[number].parent, tree.branches[number].arc - first
        later = (1 - tree.by_arc[arc, _HAZARD]) * tree.sums[onward, number]
        tree.sums[onward, parent] += tree.sums[below, number] * tree.by_arc[arc, _TERM] + later
        tree.by_arc[arc, _LATER] += tree.survival[place, parent] * later
    for number in range(first, last):
        step, role = layout.arcs[number].step, process.moves[layout.arcs[number].move].role
        unspent, chance = tree.by_arc[number - first, _UNSPENT], tree.by_arc[number - first, _HAZARD]
        reached = unspent * chance * message[G, at + step]
        failed = unspent * (1 - chance) * message[C, at + step] + tree.by_arc[number - first, _LATER]
        if unspent > 0:
            add_tries(process, tally, item, edge, step, try_cell(process, edge, step, 0, role), reached, failed)
    lasting, role = 0.0, process.lasting_role
    for step in range(1, item.end if role else 0):
        lasting += tree.ending[_LASTING, step - 1]
        chance = _hazard_on(process, item, edge, step, role)
        reached = lasting * chance * message[G, at + step]
        lasting *= 1 - chance
        failed = lasting * (message[C, at + step] + tree.by_time[_LASTING, step + 1])
        add_tries(process, tally, item, edge, step, try_cell(process, edge, step, 0, role), reached, failed)
