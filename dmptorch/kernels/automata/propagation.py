"""Belief propagation over the courses of items that are infected at most once. It is exact on a tree.

An update of an item receives each port's message, combines the ports by `arrivals`, and sends each cavity back. The
modules `transmission` and `stifling` give the two kinds of link. With `Z_i` an item's weight under the messages to it,
and `Z_ik` that of a link under its two, the Bethe estimate of the log-likelihood is

    sum_items log Z_i - sum_links log Z_ik
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmptorch.kernels.automata import arrivals, courses, stifling, transmission
from dmptorch.kernels.automata.arrivals import OUTCOMES, STIFLES, Workspace, chance_of_state
from dmptorch.kernels.automata.courses import COURSES, Tree
from dmptorch.kernels.automata.moves import count_arcs
from dmptorch.kernels.automata.tables import Layout, Process, Record, arcs_of, background, background_cell
from dmptorch.kernels.automata.tally import UNCAUSED, UNSETTLED, VALUE, Tally, add, add_products
from dmptorch.kernels.automata.thresholds import count_levels
from dmptorch.kernels.borrowing import borrowed
from dmptorch.kernels.jit import helper, inlined, kernel, summing
from dmptorch.kernels.random import stream

_DAMPING = 0.4  # the share of the old message that is kept, once messages are damped
_UNSENT = 1e100  # how far a message counts as having moved before the first update
_AFTER_A_DRAW = 1e-30  # likewise, so that draws which contradict each other around a loop still leave some course


class Messages(NamedTuple):
    """Of the component in hand. The message into the port `p` is `values[:, ptr[p]:ptr[p + 1]]`, less the first's.

    Only the item behind a port writes its message and its `pending`. Each thread has its own `new` and `reply`.
    """

    ptr: np.ndarray
    values: np.ndarray  # [OUTCOMES, entries]
    settled: np.ndarray  # a copy of those, while histories are drawn
    pending: np.ndarray  # [ports], how far each one's message has moved since its item's last update
    new: np.ndarray  # [OUTCOMES, widest], the message that is being sent
    reply: np.ndarray  # likewise, the weight of each of its entries in that of the link


class Sweeps(NamedTuple):
    """The sweeps `first..last - 1`. If the first is 0, the messages start afresh."""

    first: int
    last: int
    tolerance: float
    damped_from: int
    share: float  # of the resulting posterior in the sums, or 0 to conclude nothing
    counts: bool


_OF_A_TREE = Sweeps(first=0, last=2, tolerance=-1.0, damped_from=2, share=1.0, counts=True)


@inlined
def _stifles(process: Process) -> bool:
    return len(process.infections) > 1


@helper
def _weigh(
    process: Process,
    layout: Layout,
    work: Workspace,
    tally: Tally,
    tree: Tree,
    messages: Messages,
    i: int,
    shift: int,
) -> float:
    """Receive an item's messages, and scale `work.accept` so that its posterior sums to 1. Returns its log weight."""
    item, states = layout.items[i], process.arrival_states
    ports = item.first_escape - item.first_port
    log_scale = courses.grow(process, layout, work, tree, item)
    for place in range(ports):
        port, at = layout.ports[item.first_port + place], messages.ptr[item.first_port + place] + shift
        if _stifles(process):
            stifling.receive(process, layout, work, tally, tree, item, place, messages.values, at, messages.new, False)
        else:
            transmission.receive(process, layout, work, tree, item, place, port.outgoing, messages.values, at)
    if tree.size[COURSES] == 1:  # the compiler then drops the loops over them
        arrivals.forward(process.rule, states, work, ports, 1)
    else:
        arrivals.forward(process.rule, states, work, ports, tree.size[COURSES])
    total = 0.0
    for state in range(states):
        of_levels = chance_of_state(process, item, state)
        for number in range(tree.size[COURSES]):
            weight = of_levels * _accepts(process, layout, tree, item, number, state)
            work.accept[state, number] = weight
            total += weight * work.forward[ports * states + state, number]
    for state in range(states):
        for number in range(tree.size[COURSES]):
            work.accept[state, number] /= max(total, 1e-300)
    return log_scale + math.log(total) if total > 1e-300 else -math.inf


@helper
def _find_cavities(process: Process, work: Workspace, tree: Tree, item: Record) -> None:
    """After `_weigh`."""
    ports = item.first_escape - item.first_port
    if tree.size[COURSES] == 1:
        arrivals.backward(process.rule, process.arrival_states, work, ports, 1)
    else:
        arrivals.backward(process.rule, process.arrival_states, work, ports, tree.size[COURSES])


@inlined
def _accepts(process: Process, layout: Layout, tree: Tree, item: Record, number: int, state: int) -> float:
    """The weight of a course, given what its edges did together. The background strikes only if they did not."""
    course = tree.courses[number]
    root = course.root
    weight = process.leak if _stifles(process) and course.stop < item.end and not state & STIFLES else 1.0
    if root < 0:
        return weight * (1 - state % 2)
    move = process.moves[layout.arcs[root].move]
    if not move.is_exposed:
        return weight
    if state % 2:
        return weight * (move.infection >= 0)
    outside = background(process, item, course.time)
    return weight * (outside + process.leak if move.infection >= 0 else 1 - outside)


@summing
def _link_weight(values: np.ndarray, at: int, reply: np.ndarray, width: int) -> float:
    total = 0.0
    for row in range(OUTCOMES):
        for column in range(width):
            total += values[row, at + column] * reply[row, column]
    return total


@summing
def _replace(messages: Messages, at: int, width: int, kept: float) -> float:
    """Store the new message, with that share of the old. Returns how far that moves the posterior of the link."""
    values, new, reply = messages.values, messages.new, messages.reply
    of_old = 1 / max(_link_weight(values, at, reply, width), 1e-300)
    of_new = 1 / max(_link_weight(new, 0, reply, width), 1e-300)
    change = total = 0.0
    for row in range(OUTCOMES):
        for column in range(width):
            before, after = values[row, at + column] * of_old, new[row, column] * of_new
            change += abs(after - before) * reply[row, column]
            new[row, column] = kept * before + (1 - kept) * after
            total += new[row, column]
    for row in range(OUTCOMES if total > 0 else 0):
        for column in range(width):
            values[row, at + column] = new[row, column] / total
    return change


@inlined
def _weigh_reply(
    process: Process, work: Workspace, tree: Tree, messages: Messages, item: Record, place: int, shift: int
) -> None:
    if _stifles(process):
        stifling.by_course(tree, item, work.outcomes, place, messages.reply)
    else:
        transmission.weigh_reply(item, messages.values, messages.ptr[item.first_port + place] + shift, messages.reply)


@helper
def _send(
    process: Process,
    layout: Layout,
    work: Workspace,
    tree: Tree,
    messages: Messages,
    i: int,
    first_port: int,
    kept: float,
) -> None:
    """Send the cavities of the item `i`, in a component whose ports begin at `first_port`."""
    item, shift = layout.items[i], -messages.ptr[first_port]
    for place in range(item.first_escape - item.first_port):
        port = layout.ports[item.first_port + place]
        if port.twin < 0:
            continue
        if _stifles(process):
            stifling.by_course(tree, item, work.cavity, place, messages.new)
        else:
            at = messages.ptr[item.first_port + place] + shift
            transmission.send(
                process, layout, work, tree, item, place, port.outgoing, messages.values, at, messages.new
            )
        _weigh_reply(process, work, tree, messages, item, place, shift)
        at, width = messages.ptr[port.twin] + shift, messages.ptr[port.twin + 1] - messages.ptr[port.twin]
        messages.pending[port.twin - first_port] += _replace(messages, at, width, kept)


@inlined
def _pending(layout: Layout, messages: Messages, i: int, first_port: int) -> float:
    total = 0.0
    for number in range(layout.items[i].first_port, layout.items[i].first_escape):
        total += messages.pending[number - first_port]
    return total


@helper
def _update(
    process: Process,
    layout: Layout,
    work: Workspace,
    tally: Tally,
    tree: Tree,
    messages: Messages,
    i: int,
    first_port: int,
    kept: float,
    tolerance: float,
) -> None:
    """Of an item whose messages have moved by more than the `tolerance`. Damping leaves the share `kept` pending."""
    item, pending = layout.items[i], _pending(layout, messages, i, first_port)
    if not pending > tolerance:
        return
    for number in range(item.first_port, item.first_escape):
        messages.pending[number - first_port] *= kept / max(pending, 1.0)
    _weigh(process, layout, work, tally, tree, messages, i, -messages.ptr[first_port])
    _find_cavities(process, work, tree, item)
    _send(process, layout, work, tree, messages, i, first_port, kept)


@helper
def _is_moving(layout: Layout, messages: Messages, first: int, last: int, tolerance: float) -> bool:
    is_moving = False
    for i in range(first, last):
        is_moving |= _pending(layout, messages, i, layout.items[first].first_port) > tolerance
    return is_moving


@inlined
def _kept(sweeps: Sweeps, sweep: int) -> float:
    return _DAMPING if sweep >= sweeps.damped_from else 0.0


@helper
def _count_own(
    process: Process, layout: Layout, work: Workspace, tally: Tally, tree: Tree, item: Record, counts: bool
) -> float:
    """After `_weigh`, all but the trials of the item's links. Returns what only the leak explains."""
    states, uncaused = process.arrival_states, 0.0
    last = (item.first_escape - item.first_port) * states
    posterior = states  # a row of `work.accept` that is still free
    arrivals.clear(work.accept, posterior, 1, tree.size[COURSES])
    for state in range(states):
        in_state = 0.0
        for number in range(tree.size[COURSES]):
            course = tree.courses[number]
            share = work.accept[state, number] * work.forward[last + state, number]
            work.accept[posterior, number] += share
            in_state += share
            root = course.root
            if _stifles(process) and course.stop < item.end and not state & STIFLES:
                uncaused += share
            if state % 2 or root < 0 or share == 0:
                continue
            move, cell = process.moves[layout.arcs[root].move], background_cell(process, item.node, course.time)
            leaked = (
                share * process.leak / (background(process, item, course.time) + process.leak)
                if move.infection >= 0
                else 0.0
            )
            uncaused += leaked
            if counts and cell >= 0:
                add(
                    tally,
                    item.first_cell + cell,
                    (share - leaked) * (move.infection >= 0),
                    share * (move.infection < 0),
                )
        if counts:
            count_levels(process, tally, item, state, in_state)
    if counts:
        courses.share_arcs(layout, tree, item, work.accept, posterior)
        count_arcs(process, layout, tally, item, tree.arc_weight, 0)
        for step in range(item.end):
            cell = background_cell(process, item.node, step)
            if cell >= 0 and tree.waiting[step] >= 0:
                add(tally, item.first_cell + cell, 0.0, tree.arc_weight[tree.waiting[step] - arcs_of(layout, item)[0]])
    return uncaused


@helper
def _conclude_links(
    process: Process,
    layout: Layout,
    work: Workspace,
    tally: Tally,
    tree: Tree,
    messages: Messages,
    item: Record,
    shift: int,
    history: np.ndarray,
    counts: bool,
) -> float:
    """After `arrivals.backward`, the trials at the item's ports. Returns their terms of the Bethe estimate."""
    value, values = 0.0, messages.values
    for place in range(item.first_escape - item.first_port):
        port, at = layout.ports[item.first_port + place], messages.ptr[item.first_port + place] + shift
        value -= math.log(work.scale[place])
        if port.twin >= 0:  # the neighbour adds the other half
            _weigh_reply(process, work, tree, messages, item, place, shift)
            width = messages.ptr[port.twin + 1] - messages.ptr[port.twin]
            value -= (
                math.log(max(_link_weight(values, messages.ptr[port.twin] + shift, messages.reply, width), 1e-300)) / 2
            )
        if not counts:
            continue
        if _stifles(process):
            stifling.receive(process, layout, work, tally, tree, item, place, values, at, messages.new, True)
        elif port.twin < 0 or port.outgoing >= 0:
            transmission.send(process, layout, work, tree, item, place, port.outgoing, values, at, messages.new)
            if port.twin < 0:
                transmission.count_known(process, tally, item, port, history, values, at, messages.new)
            else:
                transmission.count(process, layout, tally, tree, item, place, port.outgoing, values, at)
    return value


@helper
def _start(
    process: Process,
    layout: Layout,
    messages: Messages,
    first: int,
    last: int,
    shift: int,
    is_fresh: bool,
    history: np.ndarray,
) -> None:
    """Known senders follow the chances, so their messages are set even where the others are kept."""
    for i in range(first, last):
        item = layout.items[i]
        for number in range(item.first_port, item.first_escape):
            messages.pending[number - layout.items[first].first_port] = _UNSENT
            port, low, high = layout.ports[number], messages.ptr[number] + shift, messages.ptr[number + 1] + shift
            if port.twin < 0 and _stifles(process):
                stifling.from_known(process, item, port, history, messages.values, low)
            elif port.twin < 0:
                transmission.from_known(process, item, port, history, messages.values, low)
            for row in range(OUTCOMES if port.twin >= 0 and is_fresh else 0):
                for column in range(low, high):
                    messages.values[row, column] = 1 / (OUTCOMES * (high - low))


@inlined
def _copy(source: np.ndarray, target: np.ndarray, columns: int) -> None:
    for row in range(OUTCOMES):
        for column in range(columns):
            target[row, column] = source[row, column]


@kernel
def find_levels(layout: Layout, first: int, level: np.ndarray) -> None:
    """Those of `wavefronts`, for the items from `first` on. They must start at 0."""
    for i in range(first, first + len(level)):
        for number in range(layout.items[i].first_port, layout.items[i].first_escape):
            port = layout.ports[number]
            if port.twin >= 0 and port.neighbour < i:
                level[i - first] = max(level[i - first], level[port.neighbour - first] + 1)


@kernel
def update(
    process_: Process,
    layout_: Layout,
    work_: Workspace,
    tally_: Tally,
    tree_: Tree,
    messages_: Messages,
    component: int,
    items: np.ndarray,
    sweeps: Sweeps,
) -> None:
    """The part of the first of the `sweeps` that falls on some items, which are in the order of an odd sweep."""
    process, layout, work, tally = borrowed(process_), borrowed(layout_), borrowed(work_), borrowed(tally_)
    tree, messages = borrowed(tree_), borrowed(messages_)
    first_port, kept = layout.items[layout.ptr[component]].first_port, _kept(sweeps, sweeps.first)
    for turn in range(len(items)):
        i = items[turn if sweeps.first % 2 else len(items) - 1 - turn]
        _update(process, layout, work, tally, tree, messages, i, first_port, kept, sweeps.tolerance)


@kernel
def propagate(
    process_: Process,
    layout_: Layout,
    work_: Workspace,
    tally_: Tally,
    tree_: Tree,
    messages_: Messages,
    chosen: np.ndarray,
    weights: np.ndarray,
    is_tree: np.ndarray,
    history_: np.ndarray,
    sweeps: Sweeps,
    resumes: bool,
    key: np.uint64,
    draws: np.ndarray,
    findings: np.ndarray,
) -> None:
    """Sweep each `chosen` component, give its `findings` and counts, and draw its paths into each of `draws`.

    A sweep runs against the order of the items, and the next one along it, so two settle a tree. A history is drawn
    along that order, each item given those before it. On loops that is only a rough draw.

    Args:
        history_: of the known senders.
        resumes: whether the chances are those of the last call, so that only pending items need an update.
    """
    process, layout, work, tally = borrowed(process_), borrowed(layout_), borrowed(work_), borrowed(tally_)
    tree, messages, history = borrowed(tree_), borrowed(messages_), borrowed(history_)
    rule, states = process.rule, process.arrival_states
    for place, component in enumerate(chosen):
        first, last = layout.ptr[component], layout.ptr[component + 1]
        first_port = layout.items[first].first_port
        shift = -messages.ptr[first_port]
        if not resumes:
            _start(process, layout, messages, first, last, shift, sweeps.first == 0, history)
        own = _OF_A_TREE if is_tree[place] else sweeps
        is_moving = last - first > 1 and _is_moving(layout, messages, first, last, own.tolerance)
        for sweep in range(own.first, own.last):
            if not is_moving:
                break
            for turn in range(last - first):
                i = first + turn if sweep % 2 else last - 1 - turn
                _update(process, layout, work, tally, tree, messages, i, first_port, _kept(own, sweep), own.tolerance)
            is_moving = _is_moving(layout, messages, first, last, own.tolerance)
        findings[place, UNSETTLED] = is_moving and not is_tree[place]

        tally.weight[0], tally.share[0] = weights[place], sweeps.share
        for i in range(first, last if sweeps.share else first):
            item = layout.items[i]
            log_weight = _weigh(process, layout, work, tally, tree, messages, i, shift)
            if log_weight == -math.inf:
                findings[place, VALUE] = -math.inf
                continue
            findings[place, UNCAUSED] += sweeps.share * _count_own(
                process, layout, work, tally, tree, item, sweeps.counts
            )
            if sweeps.counts:
                _find_cavities(process, work, tree, item)
            of_links = _conclude_links(
                process, layout, work, tally, tree, messages, item, shift, history, sweeps.counts
            )
            findings[place, VALUE] += sweeps.share * (log_weight + of_links)
        add_products(tally)

        entries = messages.ptr[layout.items[last - 1].last_port] + shift if len(draws) else 0
        _copy(messages.values, messages.settled, entries)
        work.random[0] = stream(key, component)
        for draw in range(len(draws)):
            for i in range(first, last):
                item = layout.items[i]
                _weigh(process, layout, work, tally, tree, messages, i, shift)
                course, _ = arrivals.draw_outcomes(
                    rule, states, work, item.first_escape - item.first_port, tree.size[COURSES]
                )
                courses.write_course(layout, tree, i, course, borrowed(draws[draw]))
                _send(process, layout, work, tree, messages, i, first_port, _AFTER_A_DRAW)
            _copy(messages.settled, messages.values, entries)
