"""The exact posterior of a small unit, by the forward-backward algorithm on the joint states of its items.

An item's stage is 0 while it is susceptible. Then come the ages of its latent period, the ages of its infectious
period, and recovery. In a step it either stays in its state or moves to the next, so it has at most two branches.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dmptorch.data.observations.lab_tests import EXPOSED, INFECTIOUS, RECOVERED, SUSCEPTIBLE
from dmptorch.kernels.courses import tallies
from dmptorch.kernels.courses.tallies import CULPRIT, LEAK, UNCAUSED, UNSETTLED, VALUE, Tally
from dmptorch.kernels.courses.units import (
    INCOMING,
    ITEM,
    NEIGHBOUR,
    NODE,
    OUTGOING,
    PORT,
    Cells,
    Unit,
    Units,
    background_cell,
    background_of,
    entry,
    fill_looks,
    hazard_at,
    open_unit,
    ports_of,
    recovery_cell,
)
from dmptorch.kernels.jit import helper, inlined, kernel
from dmptorch.kernels.lanes import WIDE, Pointer, address, skip, splat
from dmptorch.kernels.random import stream, uniform
from dmptorch.kernels.sums import Sums, add_products, point_to

STAY, MOVE = range(2)


class Room(NamedTuple):
    """One thread's scratch. A moment is the state before a step, so moment 0 has every item susceptible."""

    branch: np.ndarray  # [T + 1, items, stages, 2], the weight of each, but for what the unit's other items add
    slot: np.ndarray  # [T + 1, items, stages], a stage's place among those that the item can have, or -1
    listed: np.ndarray  # [T + 1, items, stages + 1], the stage in each place, and then their number
    first: np.ndarray  # [T + 2], where each moment's joint states begin
    looks: np.ndarray  # [4 T]
    weights: np.ndarray  # [2, joint states of all moments], forward and backward
    successor: np.ndarray  # of the joint state in hand
    successor_weight: np.ndarray
    stage: np.ndarray  # [2, items]: in the joint state in hand; and those of its items that have two branches
    own: np.ndarray  # [items, 3]: in it, the chances of being spared and of being struck, and then of moving
    taken: np.ndarray  # [items, stages + 1, 2], each branch's chance in the step in hand; then the background's trials
    tried: np.ndarray  # [ports, K, 3], in that step: the incoming hazard, its successes and its failures


class Chain(NamedTuple):
    """The `Room` as pointers."""

    items: int
    stages: int
    branch: Pointer
    slot: Pointer
    listed: Pointer
    successor: Pointer
    successor_weight: Pointer
    stage: Pointer
    forks: Pointer
    own: Pointer
    taken: Pointer
    tried: Pointer


@helper
def _point_to(room: Room) -> Chain:
    _, items, stages = room.slot.shape
    stage = address(room.stage)
    return Chain(
        items,
        stages,
        address(room.branch),
        address(room.slot),
        address(room.listed),
        address(room.successor),
        address(room.successor_weight),
        stage,
        skip(stage, items),
        address(room.own),
        address(room.taken),
        address(room.tried),
    )


@inlined
def _at(chain: Chain, moment: int, i: int, stage: int) -> int:
    return (moment * chain.items + i) * chain.stages + stage


@inlined
def _listed(chain: Chain, moment: int, i: int) -> Pointer:
    return skip(chain.listed, (moment * chain.items + i) * (chain.stages + 1))


@inlined
def _state(unit: Unit, chain: Chain, stage: int) -> int:
    if stage <= unit.cells.latent_ages:
        return EXPOSED if stage else SUSCEPTIBLE
    return RECOVERED if stage == chain.stages - 1 else INFECTIOUS


@helper
def _next(unit: Unit, chain: Chain, stage: int, branch: int) -> int:
    state = _state(unit, chain, stage)
    if state == SUSCEPTIBLE:
        return branch
    if state == EXPOSED:
        return unit.cells.latent_ages + 1 if branch else stage + 1
    return chain.stages - 1 if branch or state == RECOVERED else min(stage + 1, chain.stages - 2)


@helper
def _own_branches(unit: Unit, chain: Chain, i: int, step: int, stage: int) -> tuple[float, float]:
    cells, state = unit.cells, _state(unit, chain, stage)
    if state == SUSCEPTIBLE:
        return entry(unit, i, unit.end) if step == unit.end - 1 else 1.0, entry(unit, i, step)
    if state == RECOVERED:
        return 1.0, 0.0
    if state == EXPOSED:
        leaves = unit.chance[cells.latent + stage - 1]
        return 0.0 if stage == cells.latent_ages else 1 - leaves, leaves
    age, spares = stage - cells.latent_ages, 1.0
    low, high = ports_of(unit, i)
    for port in range(low, high):
        if unit.port[port * PORT + NEIGHBOUR] < 0:
            spares *= 1 - hazard_at(unit, unit.port[port * PORT + OUTGOING], step, age)
    leaves = unit.chance[recovery_cell(unit, i, age)] if cells.recovery >= 0 else 0.0
    return 0.0 if age == cells.longest else spares * (1 - leaves), spares * leaves


@helper
def _prepare(unit: Unit, chain: Chain, looks: Pointer) -> int:
    """Find each item's branches that its own evidence allows. Returns an item that has none, or -1."""
    for i in range(unit.size):
        fill_looks(unit, i, False, looks)
        for moment in range(unit.end + 1):
            for stage in range(chain.stages):
                chain.slot[_at(chain, moment, i, stage)] = 0 if moment + stage == 0 else -1
        for step in range(unit.end):
            for stage in range(chain.stages):
                at = _at(chain, step, i, stage)
                if chain.slot[at] >= 0:
                    stays, moves = _own_branches(unit, chain, i, step, stage)
                    for branch in range(2):
                        after = _next(unit, chain, stage, branch)
                        weight = (moves if branch else stays) * looks[4 * step + _state(unit, chain, after)]
                        chain.branch[2 * at + branch] = weight
                        if weight > 0:
                            chain.slot[_at(chain, step + 1, i, after)] = 0
        for moment in range(unit.end, -1, -1):
            listed, count = _listed(chain, moment, i), 0
            for stage in range(chain.stages):
                at = _at(chain, moment, i, stage)
                if chain.slot[at] < 0:
                    continue
                for branch in range(2 if moment < unit.end else 0):
                    if chain.slot[_at(chain, moment + 1, i, _next(unit, chain, stage, branch))] < 0:
                        chain.branch[2 * at + branch] = 0.0
                chain.slot[at] = -1
                if moment == unit.end or chain.branch[2 * at] + chain.branch[2 * at + 1] > 0:
                    chain.slot[at], listed[count] = count, stage
                    count += 1
            listed[chain.stages] = count
        if _listed(chain, 0, i)[chain.stages] == 0:
            return i
    return -1


@kernel
def measure(units: Units, cells: Cells, chance: np.ndarray, chosen: np.ndarray, room: Room, sizes: np.ndarray) -> None:
    """`sizes [chosen, 3]`: the transitions of all steps, the joint states of all moments, and the most successors."""
    chain = _point_to(room)
    for place, number in enumerate(chosen):
        unit = open_unit(units, cells, chance, number)
        sizes[place, 0] = sizes[place, 1] = sizes[place, 2] = 1.0
        for moment in range(unit.end + 1 if _prepare(unit, chain, address(room.looks)) < 0 else 0):
            states = transitions = successors = 1.0
            for i in range(unit.size):
                listed, branches = _listed(chain, moment, i), 0
                for slot in range(listed[chain.stages] if moment < unit.end else 0):
                    at = _at(chain, moment, i, listed[slot])
                    branches += int(chain.branch[2 * at] > 0) + int(chain.branch[2 * at + 1] > 0)
                states *= listed[chain.stages]
                transitions *= branches
                successors *= 1 + (branches > listed[chain.stages])
            sizes[place, 0] += transitions + states * ports_of(unit, unit.size - 1)[1]
            sizes[place, 1] += states
            sizes[place, 2] = max(sizes[place, 2], successors)


@helper
def _begin_step(unit: Unit, chain: Chain, step: int) -> None:
    ages = unit.cells.ages
    for place in range(ports_of(unit, unit.size - 1)[1] * ages):
        edge = unit.port[place // ages * PORT + INCOMING] if step else -1
        chain.tried[3 * place] = hazard_at(unit, edge, step, place % ages + 1)
        chain.tried[3 * place + 1] = chain.tried[3 * place + 2] = 0.0
    for place in range(2 * unit.size * (chain.stages + 1)):
        chain.taken[place] = 0.0


@inlined
def _try_through(unit: Unit, chain: Chain, port: int) -> int:
    """The place in `tried` of the try that comes through a port in the joint state in hand, or -1."""
    k = unit.port[port * PORT + NEIGHBOUR]
    if k < 0 or _state(unit, chain, chain.stage[k]) != INFECTIOUS:
        return -1
    return 3 * (port * unit.cells.ages + min(chain.stage[k] - unit.cells.latent_ages, unit.cells.ages) - 1)


@helper
def _expand(unit: Unit, chain: Chain, step: int, joint: int) -> int:
    """List a joint state's successors with their weights. Each fork doubles them; returns the number of forks."""
    for i in range(unit.size):
        listed = _listed(chain, step, i)
        chain.stage[i] = listed[joint % listed[chain.stages]]
        joint //= listed[chain.stages]
    forks, stride, common, weight = 0, 1, 0, 1.0
    chain.successor[0], chain.successor_weight[0] = 0, 1.0
    for i in range(unit.size):
        stage = chain.stage[i]
        stays, moves = chain.branch[2 * _at(chain, step, i, stage)], chain.branch[2 * _at(chain, step, i, stage) + 1]
        can_stay, can_move = stays > 0, moves > 0
        if stage == 0 and step > 0:
            spared, struck = 1 - background_of(unit, i, step), background_of(unit, i, step) + LEAK
            low, high = ports_of(unit, i)
            for port in range(low, high):
                place = _try_through(unit, chain, port)
                if place >= 0:
                    struck += spared * chain.tried[place]
                    spared *= 1 - chain.tried[place]
            chain.own[3 * i], chain.own[3 * i + 1] = spared, struck
            stays, moves = stays * spared, moves * struck
        if_stays = stride * chain.slot[_at(chain, step + 1, i, _next(unit, chain, stage, STAY))]
        if_moves = stride * chain.slot[_at(chain, step + 1, i, _next(unit, chain, stage, MOVE))]
        stride *= _listed(chain, step + 1, i)[chain.stages]
        chain.own[3 * i + 2] = can_move
        if can_stay and can_move:
            count = 1 << forks
            for place in range(count):
                chain.successor[count + place] = chain.successor[place] + if_moves
                chain.successor_weight[count + place] = chain.successor_weight[place] * moves
                chain.successor[place] += if_stays
                chain.successor_weight[place] *= stays
            chain.forks[forks] = i
            forks += 1
        else:
            common += if_moves if can_move else if_stays
            weight *= moves if can_move else stays
    for place in range(1 << forks):
        chain.successor[place] += common
        chain.successor_weight[place] *= weight
    return forks


@helper
def _take(unit: Unit, chain: Chain, step: int, chance: float) -> float:
    """Add up the branches of the joint state in hand, which has that posterior `chance`. Returns the leak's share."""
    uncaused = 0.0
    for i in range(unit.size):
        moves, taken = chance * chain.own[3 * i + 2], skip(chain.taken, 2 * i * (chain.stages + 1))
        taken[2 * chain.stage[i] + STAY] += chance - moves
        taken[2 * chain.stage[i] + MOVE] += moves
        if chain.stage[i] == 0 and step > 0:
            share = moves / chain.own[3 * i + 1]
            uncaused += share * LEAK
            taken[2 * chain.stages] += share * background_of(unit, i, step)
            taken[2 * chain.stages + 1] += chance - share * background_of(unit, i, step)
            low, high = ports_of(unit, i)
            for port in range(low, high):
                place = _try_through(unit, chain, port)
                if place >= 0:
                    chain.tried[place + 1] += share * chain.tried[place]
                    chain.tried[place + 2] += chance - share * chain.tried[place]
    return uncaused


@helper
def _count_step(unit: Unit, chain: Chain, tally: Tally, step: int, i: int) -> None:
    """The expected trials of one item's cells, and of the edges at it, in a step from 1 on."""
    cells, taken = unit.cells, skip(chain.taken, 2 * i * (chain.stages + 1))
    low, high = ports_of(unit, i)
    for place in range(low * cells.ages, high * cells.ages):
        edge, tried = unit.port[place // cells.ages * PORT + INCOMING], skip(chain.tried, 3 * place)
        tallies.add_step(unit, tally, edge, step, place % cells.ages + 1, tried[1], tried[2])
    if cells.background >= 0:
        cell = unit.first_cell + background_cell(unit, i, step)
        tallies.add(tally, cell, taken[2 * chain.stages], taken[2 * chain.stages + 1])
    for stage in range(1, chain.stages - 1):
        stays, moves, age = taken[2 * stage + STAY], taken[2 * stage + MOVE], stage - cells.latent_ages
        if age <= 0:
            tallies.add(tally, unit.first_cell + cells.latent + stage - 1, moves, stays)
            continue
        if cells.recovery >= 0:
            tallies.add(tally, unit.first_cell + recovery_cell(unit, i, age), moves, stays)
        for port in range(low, high):
            if unit.port[port * PORT + NEIGHBOUR] < 0:
                tallies.add_step(unit, tally, unit.port[port * PORT + OUTGOING], step, age, 0.0, stays + moves)


@helper
def _forward(unit: Unit, chain: Chain, first: Pointer, forward: Pointer) -> float:
    """The chances of the joint states given what was seen before each moment. Returns the log-likelihood."""
    first[0] = 0
    for moment in range(unit.end + 1):
        states = 1
        for i in range(unit.size):
            states *= _listed(chain, moment, i)[chain.stages]
        first[moment + 1] = first[moment] + states
    for place in range(first[unit.end + 1]):
        forward[place] = place == 0
    value = 0.0
    for step in range(unit.end):
        _begin_step(unit, chain, step)
        after = skip(forward, first[step + 1])
        for joint in range(first[step + 1] - first[step]):
            weight = forward[first[step] + joint]
            if weight > 0:
                for place in range(1 << _expand(unit, chain, step, joint)):
                    after[chain.successor[place]] += weight * chain.successor_weight[place]
        whole = 0.0
        for place in range(first[step + 2] - first[step + 1]):
            whole += after[place]
        if not whole > 0:
            return -math.inf
        for place in range(first[step + 2] - first[step + 1]):
            after[place] /= whole
        value += math.log(whole)
    return value


@helper
def _backward(unit: Unit, chain: Chain, step: int, first: Pointer, forward: Pointer, backward: Pointer) -> float:
    """One step back, which leaves the posterior of its branches in `taken` and `tried`. Returns the leak's share."""
    _begin_step(unit, chain, step)
    after, weights = skip(backward, first[step + 1]), chain.successor_weight
    whole = uncaused = 0.0
    for joint in range(first[step], first[step + 1]):
        backward[joint] = 0.0
        if forward[joint] == 0:
            continue
        forks = _expand(unit, chain, step, joint - first[step])
        for place in range(1 << forks):
            weights[place] *= after[chain.successor[place]]
        for fork in range(forks - 1, -1, -1):
            moves = both = 0.0
            for place in range(1 << fork):
                moves += weights[(1 << fork) + place]
                weights[place] += weights[(1 << fork) + place]
                both += weights[place]
            chain.own[3 * chain.forks[fork] + 2] = moves / both if both > 0 else 0.0
        backward[joint] = weights[0]
        whole += forward[joint] * weights[0]
        uncaused += _take(unit, chain, step, forward[joint] * weights[0])
    for joint in range(first[step], first[step + 1]):
        backward[joint] /= whole
    for place in range(2 * unit.size * (chain.stages + 1)):
        chain.taken[place] /= whole
    for place in range(ports_of(unit, unit.size - 1)[1] * unit.cells.ages):
        chain.tried[3 * place + 1] /= whole
        chain.tried[3 * place + 2] /= whole
    return uncaused / whole


@helper
def _draw(unit: Unit, chain: Chain, first: Pointer, backward: Pointer, random: Any, courses: Pointer) -> Any:
    """Draw one history forwards, with each successor weighed by all that follows it."""
    for place in range(3 * unit.size):
        courses[place] = unit.end
    joint = 0
    for step in range(unit.end):
        _begin_step(unit, chain, step)
        whole = 0.0
        for place in range(1 << _expand(unit, chain, step, joint)):
            weight = chain.successor_weight[place] * backward[first[step + 1] + chain.successor[place]]
            whole += weight
            random, fraction = uniform(random)
            if fraction * whole < weight:
                joint = chain.successor[place]
        rest = joint
        for i in range(unit.size):
            listed = _listed(chain, step + 1, i)
            for change in range(_state(unit, chain, listed[rest % listed[chain.stages]])):
                courses[3 * i + change] = min(courses[3 * i + change], step)
            rest //= listed[chain.stages]
    return random


@kernel
def solve(
    units: Units,
    cells: Cells,
    chance: np.ndarray,
    chosen: np.ndarray,
    weights: np.ndarray,
    room: Room,
    sums: Sums,
    changes: np.ndarray,
    outcomes: np.ndarray,
    key: Any,
    histories: np.ndarray,
) -> None:
    """Add up the posterior of the `chosen` units, and draw their `histories`. Those and `changes` may be empty."""
    pointers, chain, first, forward = point_to(sums), _point_to(room), address(room.first), address(room.weights)
    backward = skip(forward, room.weights.shape[1])
    for number in chosen:
        unit = open_unit(units, cells, chance, number)
        tally = Tally(pointers, weights[units.cascade[number]])
        outcome = skip(address(outcomes), number * tallies.OUTCOMES)
        culprit = _prepare(unit, chain, address(room.looks))
        outcome[CULPRIT] = -1 if culprit < 0 else unit.item[culprit * ITEM + NODE]
        outcome[VALUE] = _forward(unit, chain, first, forward) if culprit < 0 else -math.inf
        outcome[UNSETTLED] = outcome[UNCAUSED] = 0.0
        if outcome[VALUE] == -math.inf:
            continue
        for joint in range(first[unit.end], first[unit.end + 1]):
            backward[joint] = 1.0
        for step in range(unit.end - 1, -1, -1):
            outcome[UNCAUSED] += _backward(unit, chain, step, first, forward, backward)
            for i in range(unit.size):
                taken = skip(chain.taken, 2 * i * (chain.stages + 1))
                if step:
                    _count_step(unit, chain, tally, step, i)
                else:
                    tallies.add_start(unit, tally, i, taken[MOVE], 1.0)
                    outcome[VALUE] -= tallies.log_never_struck(unit, i)
                for stage in range(chain.stages - 1 if changes.size else 0):
                    out = skip(tallies.changes_of(changes, units.cascade[number], unit, i), step)
                    state = _state(unit, chain, stage)
                    out[state * changes.shape[3]] += taken[2 * stage + MOVE]
                    if state == SUSCEPTIBLE and cells.latent < 0:
                        out[changes.shape[3]] += taken[MOVE]
        random = stream(key, number)
        for row in range(len(histories)):
            courses = skip(address(histories), 3 * (row * histories.shape[1] + units.ptr[number]))
            random = _draw(unit, chain, first, backward, random, courses)
        add_products(pointers, splat(tally.weight / len(WIDE), WIDE))
