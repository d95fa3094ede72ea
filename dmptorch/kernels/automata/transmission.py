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

from dmptorch.kernels.automata.arrivals import EARLIER, NOW, OUTCOMES, SILENT, Workspace
from dmptorch.kernels.automata.courses import Tree
from dmptorch.kernels.automata.tables import Process, Record, hazard, in_tries, tries_at, try_cell
from dmptorch.kernels.automata.tally import Tally, add_tries
from dmptorch.kernels.jit import helper, inlined

V, D, C, G = range(4)
_SPENT, _LASTING, _BEFORE = range(3)
"""The rows of `Tree.by_time`. The first two, which `COURSE.lasts` chooses between, are the sum over `u` above from each
step on, after a course that no longer presses and after one that goes on. The third is the sum of `D` before a step."""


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
def _hazard_on(process: Process, tree: Tree, item: Record, edge: int, step: int, role: int) -> float:
    cell = try_cell(process, edge, step, 0, role)
    return in_tries(process.chance[item.first_cell + cell], tree.tries[step]) if cell >= 0 else 0.0


@inlined
def _prepare(process: Process, tree: Tree, item: Record, edge: int, message: np.ndarray, at: int) -> None:
    """Fill in the rows of `tree.by_time`, and `tree.tries`."""
    by_time, end = tree.by_time, item.end
    by_time[_SPENT, end + 1] = by_time[_LASTING, end + 1] = by_time[_BEFORE, 0] = 0.0
    for step in range(end + 1):
        by_time[_SPENT, end - step] = by_time[_SPENT, end - step + 1] + message[C, at + end - step]
        by_time[_BEFORE, step + 1] = by_time[_BEFORE, step] + message[D, at + step]
        tree.tries[step] = tries_at(process, edge, item.start + step) if edge >= 0 and step < end else 0
    for step in range(end if process.lasting_role else 0, 0, -1):
        chance = _hazard_on(process, tree, item, edge, step, process.lasting_role)
        if_fails = message[C, at + step] + by_time[_LASTING, step + 1]
        by_time[_LASTING, step] = chance * message[G, at + step] + (1 - chance) * if_fails


@helper
def receive(
    process: Process, work: Workspace, tree: Tree, item: Record, place: int, edge: int, message: np.ndarray, at: int
) -> None:
    """The weights of the outcomes at the item's port `place`, whose outgoing `edge` may be -1."""
    _prepare(process, tree, item, edge, message, at)
    survival, so_far = tree.survival, tree.sums
    for number in range(tree.size[0] if edge >= 0 else 0):
        branch = tree.branches[number]
        if branch.parent < 0:
            survival[place, number], so_far[0, number] = 1.0, message[C, at + branch.step]
            continue
        chance, before = _hazard_on(process, tree, item, edge, branch.step, branch.role), survival[place, branch.parent]
        survival[place, number] = before * (1 - chance)
        in_step = chance * message[G, at + branch.step] + (1 - chance) * message[C, at + branch.step]
        so_far[0, number] = so_far[0, branch.parent] + before * in_step
    for number in range(tree.size[1]):
        leaf, time = tree.courses[number].branch, tree.courses[number].time
        onward = tree.by_time[_SPENT, time]
        if edge >= 0:
            onward = (
                so_far[0, leaf]
                + survival[place, leaf] * tree.by_time[tree.courses[number].lasts, tree.branches[leaf].step + 1]
            )
        work.outcomes[place * OUTCOMES + SILENT, number] = message[V, at + time] + onward
        work.outcomes[place * OUTCOMES + NOW, number] = message[D, at + time]
        work.outcomes[place * OUTCOMES + EARLIER, number] = tree.by_time[_BEFORE, time]


@helper
def send(process: Process, work: Workspace, tree: Tree, item: Record, place: int, edge: int, out: np.ndarray) -> None:
    """The message back through the port, from its cavity."""
    below, by_time = tree.sums, tree.by_time
    for step in range(item.end + 1):
        out[V, step] = out[D, step] = out[C, step] = out[G, step] = 0.0
        by_time[_SPENT, step] = by_time[_LASTING, step] = by_time[_BEFORE, step] = 0.0
        tree.tries[step] = tries_at(process, edge, item.start + step) if edge >= 0 and step < item.end else 0
    for number in range(tree.size[0] if edge >= 0 else 0):
        below[0, number] = 0.0
    for number in range(tree.size[1]):
        leaf, time = tree.courses[number].branch, tree.courses[number].time
        silent = below[0, leaf] = work.cavity[place * OUTCOMES + SILENT, number]
        out[C, time] += silent
        out[G, time] += work.cavity[place * OUTCOMES + NOW, number]
        by_time[_BEFORE, time] += work.cavity[place * OUTCOMES + EARLIER, number]
        if edge >= 0:
            by_time[tree.courses[number].lasts, tree.branches[leaf].step] += silent * tree.survival[place, leaf]
        else:
            by_time[_SPENT, time] += silent
    for number in range(tree.size[0] - 1 if edge >= 0 else -1, -1, -1):
        branch = tree.branches[number]
        if branch.parent < 0:
            break
        below[0, branch.parent] += below[0, number]
        chance = _hazard_on(process, tree, item, edge, branch.step, branch.role)
        out[D, branch.step] += below[0, number] * tree.survival[place, branch.parent] * chance
        out[V, branch.step] += below[0, number] * tree.survival[place, number]
    spent = lasting = later = 0.0
    for step in range(item.end + 1):
        chance = _hazard_on(process, tree, item, edge, step, process.lasting_role) if lasting > 0 else 0.0
        out[D, step] += lasting * chance
        lasting *= 1 - chance
        out[V, step] += spent + lasting
        spent += by_time[_SPENT, step]
        lasting += by_time[_LASTING, step]
        out[G, item.end - step] += later
        later += by_time[_BEFORE, item.end - step]


@inlined
def weigh_reply(item: Record, message: np.ndarray, at: int, out: np.ndarray) -> None:
    """The weight of each entry of the message back, in that of the link."""
    for step in range(item.end + 1):
        out[V, step], out[D, step] = message[C, at + step], message[G, at + step]
        out[C, step], out[G, step] = message[V, at + step] + message[C, at + step], message[D, at + step]


@helper
def count(
    process: Process,
    work: Workspace,
    tally: Tally,
    tree: Tree,
    item: Record,
    place: int,
    edge: int,
    message: np.ndarray,
    at: int,
) -> None:
    """The trials of the outgoing edge, straight after `send`."""
    _prepare(process, tree, item, edge, message, at)
    below, onward = 0, 1  # the rows of `sums`: a branch's cavity, and that times the weight of its later steps
    for number in range(tree.size[0]):
        tree.sums[onward, number] = 0.0
    for number in range(tree.size[1]):
        leaf = tree.courses[number].branch
        tree.sums[onward, leaf] = (
            tree.sums[below, leaf] * tree.by_time[tree.courses[number].lasts, tree.branches[leaf].step + 1]
        )
    step, cell, reached, failed = 0, -1, 0.0, 0.0
    for number in range(tree.size[0] - 1, -1, -1):
        branch = tree.branches[number]
        if branch.parent < 0:
            break
        chance, cavity = _hazard_on(process, tree, item, edge, branch.step, branch.role), tree.sums[below, number]
        succeeds = chance * cavity * message[G, at + branch.step]
        fails = (1 - chance) * (cavity * message[C, at + branch.step] + tree.sums[onward, number])
        tree.sums[onward, branch.parent] += succeeds + fails
        own = try_cell(process, edge, branch.step, 0, branch.role)
        if own != cell or (branch.step != step and len(process.contact_ptr)):
            add_tries(process, tally, item, edge, step, cell, reached, failed)
            step, cell, reached, failed = branch.step, own, 0.0, 0.0
        reached += tree.survival[place, branch.parent] * succeeds
        failed += tree.survival[place, branch.parent] * fails
    add_tries(process, tally, item, edge, step, cell, reached, failed)
    if process.lasting_role:
        _count_lasting(process, tally, tree, item, place, edge, message, at)


@inlined
def _count_lasting(
    process: Process, tally: Tally, tree: Tree, item: Record, place: int, edge: int, message: np.ndarray, at: int
) -> None:
    """The trials after the courses that go on pressing."""
    ending = tree.by_time  # its row `_BEFORE` now takes the weight of those that end in each step
    for step in range(item.end + 1):
        ending[_BEFORE, step] = 0.0
    for number in range(tree.size[1]):
        leaf = tree.courses[number].branch
        ending[_BEFORE, tree.branches[leaf].step] += (
            tree.courses[number].lasts * tree.sums[0, leaf] * tree.survival[place, leaf]
        )
    lasting = 0.0
    for step in range(1, item.end):
        lasting += ending[_BEFORE, step - 1]
        chance = _hazard_on(process, tree, item, edge, step, process.lasting_role)
        reached = lasting * chance * message[G, at + step]
        lasting *= 1 - chance
        failed = lasting * (message[C, at + step] + tree.by_time[_LASTING, step + 1])
        add_tries(
            process, tally, item, edge, step, try_cell(process, edge, step, 0, process.lasting_role), reached, failed
        )
