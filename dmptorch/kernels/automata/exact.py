"""The exact posterior of a small block of items, by a forward and a backward pass over their joint states.

Before each step, the joint state `x` is a vertex of each member's trellis. The members move independently given `x`:

    forward_{t+1}(y) = sum_x forward_t(x) prod_i w_i(x_i -> y_i | x) / scale_t

so the log-likelihood is `sum_t log scale_t`, and the cost is linear in the horizon. Items outside the block keep their
paths in a history. Those that it sends to add the chances of their moves to the product.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmptorch.kernels.automata.arrivals import Workspace, random
from dmptorch.kernels.automata.moves import chance_given_exposure, count_arcs, count_exposure, exposure, weigh_arcs
from dmptorch.kernels.automata.tables import Layout, Process, any_move_from, arcs_of, layer_of
from dmptorch.kernels.automata.tally import UNCAUSED, VALUE, Tally, add_products
from dmptorch.kernels.borrowing import borrowed
from dmptorch.kernels.jit import helper, kernel
from dmptorch.kernels.random import stream


class Blocks(NamedTuple):
    """The members of block `b` are the items `members[ptr[b]:ptr[b + 1]]`. They lie in one component."""

    ptr: np.ndarray
    members: np.ndarray


class Joint(NamedTuple):
    """One thread's scratch for the block in hand."""

    first: np.ndarray  # [steps + 2], where each step's joint states begin
    forward: np.ndarray  # [joint states of all steps]
    backward: np.ndarray
    scale: np.ndarray  # [steps]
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
            forward=np.zeros(states),
            backward=np.zeros(states),
            scale=np.zeros(steps),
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
    process: Process, layout: Layout, joint: Joint, members: int, history: np.ndarray, keeps_start: bool
) -> tuple[int, float]:
    """Prepare the block in `joint.item[:members]`.

    Returns the number of items with the receivers outside it, and the logarithm of the scale of its arcs' weights.
    """
    size, arcs, log_scale = members, 0, 0.0
    for member in range(members):
        item = layout.items[joint.item[member]]
        first, last = arcs_of(layout, item)
        log_scale += weigh_arcs(process, layout, item, joint.arc_weight, arcs)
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
    """List the successors of a joint state with their weights, and return their number."""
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
        joint.successor_weight[other] *= common_weight
    return count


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

    Returns the infections that only the leak explains.
    """
    uncaused, weights = 0.0, joint.successor_weight
    for member in range(members - 1, -1, -1):
        vertex = layout.vertices[joint.vertex[member]]
        state, spared, is_exposed = process.states[vertex.state], 0.0, False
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
        if is_exposed:
            item = layout.items[joint.item[member]]
            uncaused += count_exposure(process, layout, work, tally, item, step, state, history, spared, False)[0]
    return uncaused


@kernel
def solve(
    process_: Process,
    layout_: Layout,
    work_: Workspace,
    tally_: Tally,
    joint_: Joint,
    blocks: Blocks,
    chosen: np.ndarray,
    weights: np.ndarray,
    history_: np.ndarray,
    counts: bool,
    keeps_start: bool,
    key: np.uint64,
    draws: np.ndarray,
    findings: np.ndarray,
) -> None:
    """Give the `findings` of each `chosen` block, add its `counts`, and draw its paths into each of `draws`.

    Args:
        history_: of the items outside the blocks. The members' rows are overwritten. It may be one of the `draws`.
        keeps_start: whether the members keep their first moves in it.
    """
    process, layout, work, tally = borrowed(process_), borrowed(layout_), borrowed(work_), borrowed(tally_)
    joint, history = borrowed(joint_), borrowed(history_)
    for place, block in enumerate(chosen):
        members = blocks.ptr[block + 1] - blocks.ptr[block]
        for member in range(members):
            joint.item[member] = blocks.members[blocks.ptr[block] + member]
        size, value = _open(process, layout, joint, members, history, keeps_start)
        end = layout.items[joint.item[0]].end
        for state in range(joint.first[end + 1]):
            joint.forward[state] = state == 0
            joint.backward[state] = state >= joint.first[end]

        for step in range(end):
            for state in range(joint.first[step], joint.first[step + 1]):
                if joint.forward[state] > 0:
                    count = _expand(
                        process, layout, work, joint, members, size, step, state - joint.first[step], history
                    )
                    for other in range(count):
                        joint.forward[joint.successor[other]] += joint.forward[state] * joint.successor_weight[other]
            total = 0.0
            for state in range(joint.first[step + 1], joint.first[step + 2]):
                total += joint.forward[state]
            for state in range(joint.first[step + 1], joint.first[step + 2]):
                joint.forward[state] /= max(total, 1e-300)
            joint.scale[step] = total
            value += math.log(total) if total > 1e-300 else -math.inf
        findings[place, VALUE] = value
        if value == -math.inf:
            continue

        tally.weight[0] = weights[place]
        for step in range(end - 1, -1, -1):
            for state in range(joint.first[step], joint.first[step + 1]):
                if joint.forward[state] < 1e-290:  # its `backward` might overflow
                    continue
                count = _expand(process, layout, work, joint, members, size, step, state - joint.first[step], history)
                total = 0.0
                for other in range(count):
                    joint.successor_weight[other] *= joint.backward[joint.successor[other]]
                    total += joint.successor_weight[other]
                joint.backward[state] = total / joint.scale[step]
                if counts and total > 0:
                    chance = joint.forward[state] / joint.scale[step]
                    findings[place, UNCAUSED] += _count(
                        process, layout, work, tally, joint, members, step, count, chance, history
                    )
        for member in range(members if counts else 0):
            item = layout.items[joint.item[member]]
            count_arcs(process, layout, tally, item, joint.arc_share, joint.shift[member] + arcs_of(layout, item)[0])
        add_products(tally)

        work.random[0] = stream(key, block)
        for draw in range(len(draws)):
            state = 0
            for step in range(end):
                count = _expand(process, layout, work, joint, members, size, step, state - joint.first[step], history)
                total, picked = 0.0, 0
                for other in range(count):
                    weight = joint.successor_weight[other] * joint.backward[joint.successor[other]]
                    total += weight
                    picked = other if weight > 0 and random(work) * total < weight else picked
                state = joint.successor[picked]
                for member in range(members):
                    vertex = layout.vertices[joint.vertex[member]]
                    picked, arc = divmod(picked, vertex.last_arc - vertex.first_arc)
                    draws[draw, joint.item[member], step] = layout.arcs[vertex.first_arc + arc].move
