"""From converged messages to the likelihood, the expected counts and samples of the times."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dmptorch.kernels.boundary import count_boundary, weigh_factors
from dmptorch.kernels.jit import helper, inlined, kernel
from dmptorch.kernels.lanes import (
    WIDE,
    WIDTH,
    Pointer,
    Vec,
    address,
    fill,
    gather,
    log,
    scalars,
    skip,
    smaller,
    splat,
    total,
)
from dmptorch.kernels.messages import (
    FLOOR,
    TINY,
    Field,
    cavities,
    converge,
    fill_onward,
    lay_out,
    overlap,
    scale,
    update,
)
from dmptorch.kernels.random import stream, uniform
from dmptorch.kernels.region import LEAK, Memory, Packs, add_outside, build
from dmptorch.kernels.sums import SumPointers, Sums, add_counts, add_products, point_to

_DRAWING_TOLERANCE = 1e-2  # draws only start a chain, which then corrects them

VALUE, UNSETTLED, UNCAUSED, FLOORED = range(4)
"""The rows of a cascade's outcome: its log-likelihood; 1 if its messages still moved; its activations that only the
leak explains; and the share of its posterior that rests on the floors under messages and normalisers."""


class Hazards(NamedTuple):
    """A process as the kernels of inference take it."""

    chance: np.ndarray  # [1 + E, R, K], after a row of zeros for the edge -1
    log_escape: np.ndarray  # [E, R, K], log(1 - chance)
    background: np.ndarray  # [N] or empty
    source: np.ndarray  # likewise


class Convergence(NamedTuple):
    tolerance: float  # on the change of a message
    max_sweeps: int
    strict: bool  # as in `Field`


@helper
def _count_tries(field: Field, sender: Pointer, unit: Vec) -> None:
    """Leave in `counts [cells]` the trials of an edge that never succeeds."""
    ages, young = field.ages, field.young
    fill(field.counts, 0, field.rows * ages, 0.0)
    fill(young, 0, min(ages, field.region.horizon), 0.0)
    for t in range(1, field.region.horizon):
        counts = skip(field.counts, (min(t, field.rows) - 1) * ages)
        arriving = sender[2 * t - 1] * unit
        for age in range(min(ages, t)):
            young[age], arriving = (arriving + young[age] if age == ages - 1 else arriving), young[age]
            counts[age] = counts[age] + young[age]


@inlined
def _count_background(belief: Pointer, norm: Vec, chance: float, lead: int, horizon: int) -> tuple[Vec, Vec]:
    """A node's successes and failures from outside, the latter relative to a node that never activates."""
    struck = spared = splat(0.0, norm)
    for t in range(horizon):
        if t > lead:
            struck += belief[2 * t] + belief[2 * t + 1]
        spared += belief[2 * t + 1] * (horizon - 1 - max(t, lead))
    successes = struck * chance / norm
    return successes, 0.0 - spared / norm - successes


@helper
def _close_nodes(
    field: Field, packs: Packs, hazards: Hazards, sums: Sums, pointers: SumPointers, weight: Vec
) -> tuple[Vec, Vec, Vec]:
    """Replace each message by the cavity of its receiver, over that node's normaliser.

    Returns the sum of the logarithms of the normalisers, and the outcomes `UNCAUSED` and `FLOORED`.
    """
    region, size = field.region, field.size
    background = hazards.background
    first_source = len(sums.counts) - len(hazards.source)
    value = uncaused = floored = splat(0.0, weight)
    for i in range(region.nodes):
        node = region.node[i]
        degree = region.ptr[i + 1] - region.ptr[i]
        value += cavities(field, i, True)
        belief = skip(field.cavity, degree * size)
        norm = splat(TINY, weight)
        lacking = splat(0.0, weight)
        for t in range(0, size, 2):
            lacking += belief[t]
            norm += belief[t + 1]
        value += log(norm)
        uncaused += smaller(lacking * LEAK / norm, 1.0) + (norm < 2 * TINY)
        for j in range(degree):
            cavity = skip(field.cavity, j * size)
            message = skip(field.message, (region.ptr[i] + j) * size)
            scale(message, cavity, 1.0 / overlap(cavity, message, size), size)
            if field.strict:
                for t in range(1, size, 2):
                    floored += message[t] * FLOOR
        if field.strict:
            floored += TINY / norm
        if region.boundary_ptr[i] < region.boundary_ptr[i + 1]:
            _count_tries(field, belief, 1.0 / norm)
            count_boundary(region, i, pointers, field.counts, field.rows * field.ages, weight)
        for t in range(min(sums.marginals.shape[1], region.horizon)):
            sums.marginals[node, t] += total(belief[2 * t + 1] * weight / norm)
        if len(background) and packs.receiver[node]:
            successes, failures = _count_background(belief, norm, background[node], packs.lead, region.horizon)
            add_counts(pointers, first_source - len(background) + node, successes, failures, weight)
        if len(hazards.source) and packs.receiver[node]:
            add_counts(pointers, first_source + node, belief[1] / norm, 1.0 - belief[1] / norm, weight)
            sums.counts[first_source + node, 1] -= total(weight)  # only the counts are relative, and not the scores
    return value, uncaused, floored


@inlined
def _count(field: Field, sender: Pointer, receiver: Pointer, edge: int, ages: int, onward: Pointer) -> None:
    """Leave in `counts` the weights of one edge's successes and failures."""
    hazard = skip(field.hazard, edge * field.rows * ages)
    young, counts = field.young, field.counts
    fill(counts, 0, 2 * field.rows * ages, 0.0)
    pool = splat(0.0, sender)
    for t in range(1, field.region.horizon):
        row = (min(t, field.rows) - 1) * ages
        arriving = sender[2 * t - 1]
        for age in range(ages):
            mass = arriving
            h = hazard[row + age]
            if age < ages - 1:
                arriving = young[age] if age + 1 < t else splat(0.0, sender)
                young[age] = mass * (1.0 - h)
            else:
                mass += pool
                pool = mass * (1.0 - h)
            cell = skip(counts, 2 * (row + age))
            later = onward[(t + 1) * ages + min(age + 1, ages - 1)]
            cell[0] = cell[0] + mass * h * (receiver[2 * t] + receiver[2 * t + 1])
            cell[1] = cell[1] + mass * (1.0 - h) * (receiver[2 * t + 1] + later)


@helper
def _close_edges(field: Field, sums: SumPointers, weight: Vec) -> Vec:
    """Add the counts of every edge, and return the sum of the logarithms of the pairs' normalisers."""
    region, size, ages = field.region, field.size, field.ages
    cells = field.rows * ages
    half = size // 2 * ages
    value = splat(0.0, weight)
    for port in range(region.ptr[region.nodes]):
        there = region.twin[port]
        if there < port:
            continue
        one, two = skip(field.message, port * size), skip(field.message, there * size)
        fill_onward(field, one, region.edge[port], ages, field.onward)
        fill_onward(field, two, region.edge[there], ages, skip(field.onward, half))
        norm = one[size - 1] * two[size - 1] + TINY
        for t in range(region.horizon):
            later = (t + 1) * ages
            norm += (
                two[2 * t + 1] * (one[2 * t + 1] + field.onward[later]) + one[2 * t + 1] * field.onward[half + later]
            )
        value += log(norm) + 0.0 * norm  # `log` would hide an overflow
        for side in range(2):
            edge = region.edge[there if side else port]
            if edge >= 0:
                _count(field, one if side else two, two if side else one, edge, ages, skip(field.onward, side * half))
                for cell in range(cells):
                    counts = skip(field.counts, 2 * cell)
                    add_counts(sums, edge * cells + cell, counts[0] / norm, counts[1] / norm, weight)
    return value


@inlined
def draw(weights: Pointer, stride: int, horizon: int, state: Any, scratch: Pointer) -> tuple[Any, Vec]:
    """A time in each lane, in proportion to `weights[t * stride]`."""
    for lane in range(WIDTH):
        state, scalars(scratch)[lane] = uniform(state)
    left = time = splat(0.0, weights)
    for t in range(horizon + 1):
        left += weights[t * stride]
    left *= scratch[0]
    for t in range(horizon):
        left -= weights[t * stride]
        time += left >= 0.0
    return state, smaller(time, horizon)


@helper
def _decimate(field: Field, state: Any, times: np.ndarray) -> None:
    """Draw one time after another, passing each on to the neighbours before the next."""
    region = field.region
    for step in range(region.nodes):
        i = region.order[step]
        for port in range(region.ptr[i], region.ptr[i + 1]):
            if region.uncertain[i] and region.dirty[region.other[port]]:
                update(field, region.other[port], _DRAWING_TOLERANCE, 0.0, False)
        cavities(field, i, True)
        belief = skip(field.cavity, (region.ptr[i + 1] - region.ptr[i]) * field.size)
        factor = skip(region.factor, i * field.size)
        for t in range(1, field.size, 2):  # where the messages contradict each other, any allowed time will do
            belief[t] = belief[t] + factor[t] * (TINY / LEAK)
        state, field.young[0] = draw(skip(belief, 1), 2, region.horizon, state, field.young)
        for lane in range(WIDTH):
            times[i, lane] = scalars(field.young)[lane]
        if region.uncertain[i]:
            for t in range(field.size):
                factor[t] = factor[t] * (field.young[0] == t // 2)
            update(field, i, _DRAWING_TOLERANCE, 0.0, False)


@kernel
def propagate(
    packs: Packs,
    share: tuple[int, int],
    hazards: Hazards,
    weights: np.ndarray,
    memory: Memory,
    sums: Sums,
    convergence: Convergence,
    outcomes: np.ndarray,
    ptr: np.ndarray,
    chains: np.ndarray,
    key: Any,
) -> None:
    """Infer a run of packs. Add to `sums` with each slot's weight, and fill its column of `outcomes [4, slots]`.

    If there are `chains`, nothing is counted: the times of each pack's nodes are drawn into `chains[ptr[pack]:]`.
    """
    pointers = point_to(sums)
    _, rows, ages = hazards.chance.shape
    for pack in range(share[0], share[1]):
        region = build(packs, pack, memory, False)
        add_outside(region, packs, hazards.background, hazards.source)
        constant = weigh_factors(region, hazards.log_escape)
        field = lay_out(region, address(hazards.chance), rows, ages, convergence.strict)
        unsettled = converge(field, convergence.tolerance, convergence.max_sweeps)
        if len(chains):
            _decimate(field, stream(key, pack), chains[ptr[pack] : ptr[pack + 1]])
            continue
        weight = gather(skip(address(weights), pack * WIDTH), 1, WIDE)
        of_nodes, uncaused, floored = _close_nodes(field, packs, hazards, sums, pointers, weight)
        value = constant + of_nodes + _close_edges(field, pointers, weight)
        add_products(pointers, weight)
        found = field.work
        found[VALUE], found[UNSETTLED], found[UNCAUSED], found[FLOORED] = value, unsettled, uncaused, floored
        for row in range(len(outcomes)):
            for lane in range(WIDTH):
                outcomes[row, pack * WIDTH + lane] = scalars(found)[row * WIDTH + lane]
