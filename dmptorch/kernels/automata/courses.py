"""The paths of an item that is infected at most once, as a tree in which they share their beginnings.

A root is the move by which the item activates. A course is a path from a root to the end, or to a final state.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.kernels.automata.arrivals import Workspace
from dmptorch.kernels.automata.moves import weigh_arcs
from dmptorch.kernels.automata.tables import Layout, Process, Record, arcs_of, background, record
from dmptorch.kernels.jit import helper

BRANCH = record("parent", "arc", "step", "time", "root", weight=np.float64)
"""An arc, given all that came before. `time` is when the item activated, and `root` the arc by which it did. An item
that never activates has a root with the arc -1, whose step and time are the end."""

COURSE = record("branch", "step", "time", "root", "stop", "lasts")
"""Its last branch, with the step, time and root of that. `stop` is the step in which it reached a final state, or else
the end. It `lasts` if that state presses on."""

ROOTS, BRANCHES, COURSES = range(3)


class Tree(NamedTuple):
    """One thread's scratch for the item in hand. A parent comes before its children."""

    branches: np.ndarray
    courses: np.ndarray
    size: np.ndarray  # the numbers of `ROOTS`, `BRANCHES` and `COURSES`
    arc_weight: np.ndarray  # numbered from the item's first arc
    tail: np.ndarray  # likewise, from a final state's arc on to the end
    waiting: np.ndarray  # [steps], the arc on which the item stays inactive, or -1
    survival: np.ndarray  # [ports, branches], that the item has not transmitted through the port
    sums: np.ndarray  # [2, branches]
    by_time: np.ndarray  # [3, steps + 2]
    ending: np.ndarray  # likewise
    by_arc: np.ndarray  # [arcs, 4]

    @classmethod
    def of(cls, branches: int, courses: int, arcs: int, ports: int, steps: int) -> Tree:
        """With room for so many of each."""
        return cls(
            branches=np.zeros(branches, dtype=BRANCH),
            courses=np.zeros(courses, dtype=COURSE),
            size=np.zeros(3, dtype=np.int64),
            arc_weight=np.zeros(arcs),
            tail=np.zeros(arcs),
            waiting=np.zeros(steps, dtype=np.int64),
            survival=np.zeros((ports, branches)),
            sums=np.zeros((2, branches)),
            by_time=np.zeros((3, steps + 2)),
            ending=np.zeros((3, steps + 2)),
            by_arc=np.zeros((arcs, 4)),
        )


@helper
def grow(process: Process, layout: Layout, work: Workspace, tree: Tree, item: Record) -> float:
    """List the item's branches and courses, and put each course's own weight into `work.forward[0]`.

    Returns the logarithm of the factor that all those weights lack.
    """
    first, last = arcs_of(layout, item)
    log_scale = weigh_arcs(process, layout, work, item, (0, item.end), tree.arc_weight, 0)
    for number in range(last - 1, first - 1, -1):
        arc = layout.arcs[number]
        onward = layout.vertices[arc.after].first_arc
        tree.tail[number - first] = tree.arc_weight[number - first] * (
            tree.tail[onward - first] if onward < last else 1.0
        )

    size, vertex, waited = 0, layout.layers[item.first_layer], 1.0
    for step in range(item.end):
        tree.waiting[step] = -1
        if vertex < 0:
            continue
        for number in range(layout.vertices[vertex].first_arc, layout.vertices[vertex].last_arc):
            if not process.moves[layout.arcs[number].move].activates:
                tree.waiting[step] = number
                continue
            root = tree.branches[size]
            root.parent, root.arc, root.root, root.step, root.time = -1, number, number, step, step
            root.weight = waited * tree.arc_weight[number - first]
            size += 1
        vertex = layout.arcs[tree.waiting[step]].after if tree.waiting[step] >= 0 else -1
        if vertex >= 0:
            waited *= tree.arc_weight[tree.waiting[step] - first] * (1 - background(process, item, step))
    if vertex >= 0:
        root = tree.branches[size]
        root.parent, root.arc, root.root, root.step, root.time = -1, -1, -1, item.end, item.end
        root.weight = waited
        size += 1

    tree.size[ROOTS] = size
    courses = done = 0
    while done < size:
        branch = tree.branches[done]
        after = layout.vertices[layout.arcs[max(branch.arc, first)].after]
        is_final = branch.arc >= 0 and process.states[after.state].is_final != 0
        if is_final or branch.step >= item.end - 1:
            course = tree.courses[courses]
            course.branch, course.time, course.stop = done, branch.time, branch.step if is_final else item.end
            course.step, course.root = branch.step, branch.root
            course.lasts = is_final and process.states[after.state].role > 0
            work.forward[0, courses] = branch.weight * (
                tree.tail[after.first_arc - first] if branch.step < item.end - 1 else 1.0
            )
            courses += 1
        else:
            for number in range(after.first_arc, after.last_arc):
                child = tree.branches[size]
                child.parent, child.arc, child.step = done, number, branch.step + 1
                child.time, child.root = branch.time, branch.root
                child.weight = branch.weight * tree.arc_weight[number - first]
                size += 1
        done += 1
    tree.size[BRANCHES], tree.size[COURSES] = size, courses
    return log_scale


@helper
def share_arcs(layout: Layout, tree: Tree, item: Record, chances: np.ndarray, row: int) -> None:
    """From the posterior of the courses, in a row of `chances`, to that of the arcs, in place of `tree.arc_weight`."""
    first, last = arcs_of(layout, item)
    shares, below, activated = tree.arc_weight, tree.sums, tree.by_time
    for number in range(last - first):
        shares[number] = tree.tail[number] = 0.0
    for step in range(item.end + 1):
        activated[0, step] = 0.0
    for number in range(tree.size[BRANCHES]):
        below[0, number] = 0.0
    for number in range(tree.size[COURSES]):
        branch = tree.branches[tree.courses[number].branch]
        below[0, tree.courses[number].branch] = chances[row, number]
        activated[0, branch.time] += chances[row, number]
        if branch.step < item.end - 1:
            tree.tail[layout.vertices[layout.arcs[branch.arc].after].first_arc - first] += chances[row, number]
    for number in range(tree.size[BRANCHES] - 1, -1, -1):
        branch = tree.branches[number]
        if branch.arc >= 0:
            shares[branch.arc - first] += below[0, number]
        if branch.parent >= 0:
            below[0, branch.parent] += below[0, number]
    for number in range(first, last):
        shares[number - first] += tree.tail[number - first]
        onward = layout.vertices[layout.arcs[number].after].first_arc
        if onward < last:
            tree.tail[onward - first] += tree.tail[number - first]
    later = 0.0
    for step in range(item.end - 1, -1, -1):
        later += activated[0, step + 1]
        if tree.waiting[step] >= 0:
            shares[tree.waiting[step] - first] = later


@helper
def write_course(layout: Layout, tree: Tree, i: int, course: int, history: np.ndarray) -> None:
    number = tree.courses[course].branch
    arc = tree.branches[number].arc
    for step in range(tree.branches[number].step + 1, layout.items[i].end):
        arc = layout.vertices[layout.arcs[arc].after].first_arc
        history[i, step] = layout.arcs[arc].move
    for step in range(tree.courses[course].time):
        history[i, step] = layout.arcs[tree.waiting[step]].move
    while number >= 0 and tree.branches[number].arc >= 0:
        history[i, tree.branches[number].step] = layout.arcs[tree.branches[number].arc].move
        number = tree.branches[number].parent
