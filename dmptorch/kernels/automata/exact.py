"""The exact posterior of a small block of items, by a backward and a forward pass over their joint states.

Before each step, the joint state `x` is a vertex of each member's trellis. The members move independently given `x`:

    B_t(x) = sum_y prod_i w_i(x_i -> y_i | x) B_{t+1}(y) / scale_t

so the log-likelihood is `sum_t log scale_t`, and the cost is linear in the horizon. The terms of that sum are the
posterior's transitions, along which the forward pass counts or draws. Items outside the block keep their paths in a
history. Those that it sends to add the chances of their moves to the product.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmptorch.kernels.automata.arrivals import Workspace, random
from dmptorch.kernels.automata.moves import chance_given_exposure, count_arcs, count_exposure, exposure, weigh_arcs
from dmptorch.kernels.automata.tables import ONSET, Layout, Process, any_move_from, arcs_of, layer_of
from dmptorch.kernels.automata.tally import UNCAUSED, VALUE, Tally, add_products
from dmptorch.kernels.automata.thresholds import STARTS, count_arrivals
from dmptorch.kernels.borrowing import borrowed
from dmptorch.kernels.jit import helper, inlined, kernel
from dmptorch.kernels.random import stream


class Blocks(NamedTuple):
    """The members of block `b` are the items `members[ptr[b]:ptr[b + 1]]`. They lie in one component."""

    ptr: np.ndarray
    members: np.ndarray


class Joint(NamedTuple):
    """One thread's scratch for the block in hand."""

    first: np.ndarray  # [steps + 2], where each step's joint states begin
    backward: np.ndarray  # [joint states of all steps], `B`
    posterior: np.ndarray  # likewise
    successor: np.ndarray  # of the joint state in hand, with the first member's arcs running fastest
    successor_weight: np.ndarray
    item: np.ndarray  # the members, and then the items outside the block that they send to
    vertex: np.ndarray  # [members], in the joint state in hand
    shift: np.ndarray  # [members], from the number of an arc to its place in the next two
    arc_weight: np.ndarray
    arc_share: np.ndarray

    @classmethod
    def of(cls, steps: int, states: int, successors: int, members: int, ports: int, arcs: int) -> Joint:
        """With room for so many of each."""
        return cls(
            first=np.zeros(steps + 2, dtype=np.int64),
            backward=np.zeros(states),
            posterior=np.zeros(states),
            successor=np.zeros(successors, dtype=np.int64),
            successor_weight=np.zeros(successors),
            item=np.zeros(members + ports, dtype=np.int64),
            vertex=np.zeros(members, dtype=np.int64),
            shift=np.zeros(members, dtype=np.int64),
            arc_weight=np.zeros(arcs),
            arc_share=np.zeros(arcs),
        )


@helper
def _open(
    process: Process,
    layout: Layout,
    work: Workspace,
    joint: Joint,
    members: int,
    history: np.ndarray,
    keeps_start: bool,
) -> tuple[int, float]:
    """Prepare the block in `joint.item[:members]`.

    Returns the number of items with the receivers outside it, and the logarithm of the scale of its arcs' weights.
    """
    size, arcs, log_scale = members, 0, 0.0
    for member in range(members):
        item = layout.items[joint.item[member]]
        first, last = arcs_of(layout, item)
        log_scale += weigh_arcs(process, layout, work, item, (0, item.end), joint.arc_weight, arcs)
        joint.shift[member] = arcs - first
        for number in range(first, last):
            joint.arc_share[arcs] = 0.0
            arc = layout.arcs[number]
            if keeps_start and arc.step == 0 and arc.move != history[joint.item[member], 0]:
                joint.arc_weight[arcs] = 0.0
            arcs += 1
        for number in range(item.first_port, item.first_escape):
            port = layout.ports[number]
            is_new = port.outgoing >= 0
            for place in range(size):
                is_new &= joint.item[place] != port.neighbour
            if is_new:
                joint.item[size] = port.neighbour
                size += 1
    for step in range(layout.items[joint.item[0]].end + 1):
        states = 1
        for member in range(members):
            low, high = layer_of(layout, layout.items[joint.item[member]], step)
            states *= high - low
        joint.first[step + 1] = joint.first[step] + states
    return size, log_scale


@helper
def _expand(
    process: Process,
    layout: Layout,
    work: Workspace,
    joint: Joint,
    members: int,
    size: int,
    step: int,
    state: int,
    history: np.ndarray,
) -> int:
    """List the successors of a joint state, and return their number. Each weight includes the `B` that it leads to."""
    state -= joint.first[step]
    for member in range(members):
        low, high = layer_of(layout, layout.items[joint.item[member]], step)
        joint.vertex[member] = low
        if high - low > 1:
            joint.vertex[member] += state % (high - low)
            state //= high - low
        history[joint.item[member], step] = any_move_from(layout, joint.vertex[member])
    count, stride, common, common_weight = 1, 1, 0, 1.0
    joint.successor[0], joint.successor_weight[0] = 0, 1.0
    for place in range(size):
        item, move = layout.items[joint.item[place]], process.moves[history[joint.item[place], step]]
        spared = 1.0
        if step and process.states[move.before].last_infection:
            spared = exposure(process, layout, work, item, step, process.states[move.before], history)
        if place >= members:
            common_weight *= chance_given_exposure(work, move, spared)
            continue
        vertex, (low, high) = layout.vertices[joint.vertex[place]], layer_of(layout, item, step + 1)
        for number in range(vertex.last_arc - 1, vertex.first_arc - 1, -1):
            arc = layout.arcs[number]
            weight = joint.arc_weight[joint.shift[place] + number]
            weight *= chance_given_exposure(work, process.moves[arc.move], spared)
            if vertex.last_arc - vertex.first_arc == 1:
                common += stride * (arc.after - low)
                common_weight *= weight
                break
            copy = (number - vertex.first_arc) * count
            for other in range(count):
                joint.successor[copy + other] = joint.successor[other] + stride * (arc.after - low)
                joint.successor_weight[copy + other] = joint.successor_weight[other] * weight
        count *= vertex.last_arc - vertex.first_arc
        stride *= high - low
    for other in range(count):
        joint.successor[other] += joint.first[step + 1] + common
        joint.successor_weight[other] *= common_weight * joint.backward[joint.successor[other]]
    return count


@inlined
def _total(joint: Joint, count: int) -> float:
    total = 0.0
    for other in range(count):
        total += joint.successor_weight[other]
    return total


@helper
def _count(
    process: Process,
    layout: Layout,
    work: Workspace,
    tally: Tally,
    joint: Joint,
    members: int,
    step: int,
    count: int,
    chance: float,
    history: np.ndarray,
) -> float:
    """Share out a joint state's successors, whose posterior is `chance` times their weights, among the members' arcs.

    Each arc of the last member has one run of the list. Adding those runs up in place leaves such a list for the other
    members. Returns the infections that only the leak explains.
    """
    uncaused, weights = 0.0, joint.successor_weight
    for member in range(members - 1, -1, -1):
        vertex = layout.vertices[joint.vertex[member]]
        item, state = layout.items[joint.item[member]], process.states[vertex.state]
        spared, started, is_exposed = 0.0, 0.0, False
        for infection in range(state.first_infection, state.last_infection):
            work.taken[infection] = 0.0
        count //= vertex.last_arc - vertex.first_arc
        for number in range(vertex.first_arc, vertex.last_arc):
            copy, share = (number - vertex.first_arc) * count, 0.0
            for other in range(count):
                share += weights[copy + other]
            for other in range(count if copy else 0):
                weights[other] += weights[copy + other]
            joint.arc_share[joint.shift[member] + number] += chance * share
            move = process.moves[layout.arcs[number].move]
            is_exposed |= move.is_exposed != 0
            if move.infection >= 0:
                work.taken[move.infection] += chance * share
            elif move.is_exposed:
                spared += chance * share
            elif move.phase == ONSET:
                started += chance * share
        if process.levels > 1 and step and started > 0:
            count_arrivals(process, layout, work, tally, item, step, history, STARTS, started, False)
        if is_exposed:
            uncaused += count_exposure(process, layout, work, tally, item, step, state, history, spared, False)[0]
    return uncaused


@helper
def look_back(
    process: Process,
    layout: Layout,
    work: Workspace,
    joint: Joint,
    blocks: Blocks,
    block: int,
    history: np.ndarray,
    keeps_start: bool,
) -> tuple[int, int, float]:
    """The backward pass, which spoils the members' rows of the `history`.

    Args:
        keeps_start: whether the members keep their first moves in it.

    Returns:
        The number of members, that with the receivers outside the block, and the log-likelihood.
    """
    members = blocks.ptr[block + 1] - blocks.ptr[block]
    for member in range(members):
        joint.item[member] = blocks.members[blocks.ptr[block] + member]
    size, value = _open(process, layout, work, joint, members, history, keeps_start)
    end = layout.items[joint.item[0]].end
    for state in range(joint.first[end], joint.first[end + 1]):
        joint.backward[state] = 1.0
    for step in range(end - 1, -1, -1):
        scale = 0.0
        for state in range(joint.first[step], joint.first[step + 1]):
            count = _expand(process, layout, work, joint, members, size, step, state, history)
            joint.backward[state] = _total(joint, count)
            scale += joint.backward[state]
        if not scale > 1e-300:
            return members, size, -math.inf
        for state in range(joint.first[step], joint.first[step + 1]):
            joint.backward[state] /= scale
        value += math.log(scale)
    return members, size, value


@helper
def draw_block(
    process: Process,
    layout: Layout,
    work: Workspace,
    joint: Joint,
    members: int,
    size: int,
    history: np.ndarray,
    out: np.ndarray,
) -> None:
    """After `look_back`, draw the members' paths into `out`, which may be the `history`."""
    state = 0
    for step in range(layout.items[joint.item[0]].end):
        count = _expand(process, layout, work, joint, members, size, step, state, history)
        point, picked = random(work) * _total(joint, count), 0
        for other in range(count):
            if point >= 0 and joint.successor_weight[other] > 0:
                point -= joint.successor_weight[other]
                picked = other
        state = joint.successor[picked]
        for member in range(members):
            vertex = layout.vertices[joint.vertex[member]]
            picked, arc = divmod(picked, vertex.last_arc - vertex.first_arc)
            out[joint.item[member], step] = layout.arcs[vertex.first_arc + arc].move


@helper
def _count_block(
    process: Process,
    layout: Layout,
    work: Workspace,
    tally: Tally,
    joint: Joint,
    members: int,
    size: int,
    history: np.ndarray,
) -> float:
    """After `look_back`, the forward pass. Returns the infections that only the leak explains."""
    end, uncaused = layout.items[joint.item[0]].end, 0.0
    for state in range(joint.first[end + 1]):
        joint.posterior[state] = state == 0
    for step in range(end):
        for state in range(joint.first[step], joint.first[step + 1]):
            if joint.posterior[state] == 0:
                continue
            count = _expand(process, layout, work, joint, members, size, step, state, history)
            chance = joint.posterior[state] / max(_total(joint, count), 1e-300)
            for other in range(count):
                joint.posterior[joint.successor[other]] += chance * joint.successor_weight[other]
            uncaused += _count(process, layout, work, tally, joint, members, step, count, chance, history)
    for member in range(members):
        item = layout.items[joint.item[member]]
        count_arcs(process, layout, tally, item, joint.arc_share, joint.shift[member] + arcs_of(layout, item)[0])
    add_products(tally)
    return uncaused


@kernel
def solve(
    process_: Process,
    layout_: Layout,
    work_: Workspace,
    tally_: Tally,
    joint_: Joint,
    blocks_: Blocks,
    chosen: np.ndarray,
    weights: np.ndarray,
    history_: np.ndarray,
    counts: bool,
    key: np.uint64,
    draws: np.ndarray,
    findings: np.ndarray,
) -> None:
    """Give the `findings` of each `chosen` block, add its `counts`, and draw its paths into each of `draws`.

    Args:
        history_: of the items outside the blocks. The members' rows are overwritten.
    """
    process, layout, work, tally = borrowed(process_), borrowed(layout_), borrowed(work_), borrowed(tally_)
    joint, blocks, history = borrowed(joint_), borrowed(blocks_), borrowed(history_)
    for place, block in enumerate(chosen):
        members, size, findings[place, VALUE] = look_back(process, layout, work, joint, blocks, block, history, False)
        if findings[place, VALUE] == -math.inf:
            continue
        tally.weight[0], work.random[0] = weights[place], stream(key, block)
        if counts:
            findings[place, UNCAUSED] = _count_block(process, layout, work, tally, joint, members, size, history)
        for draw in range(len(draws)):
            draw_block(process, layout, work, joint, members, size, history, borrowed(draws[draw]))
