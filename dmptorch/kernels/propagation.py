"""From converged messages to the likelihood, the expected counts and samples of the times."""

from __future__ import annotations

from typing import Any

import numpy as np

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
from dmptorch.kernels.ledger import Ledger, Pen, close_pack, enter, take_pen
from dmptorch.kernels.messages import TINY, Field, cavities, converge, fill_onward, lay_out, overlap, scale, update
from dmptorch.kernels.misses import absorb, enter_misses
from dmptorch.kernels.random import stream, uniform
from dmptorch.kernels.region import LEAK, Memory, Packs, add_outside, build
from dmptorch.kernels.sampling import Law

_TOLERANCE = 1e-2  # while drawing times


@helper
def _count_tries(field: Field, sender: Pointer, unit: Vec) -> None:
    """Leave in `counts [cells]` the trials of an edge that never succeeds."""
    ages, young = field.ages, field.young
    fill(field.counts, 0, field.rows * ages, 0.0)
    fill(young, 0, min(ages, field.region.horizon), 0.0)
    for t in range(1, field.region.horizon):
        counts, arriving = skip(field.counts, (min(t, field.rows) - 1) * ages), sender[2 * t - 1] * unit
        for age in range(min(ages, t)):
            young[age], arriving = (arriving + young[age] if age == ages - 1 else arriving), young[age]
            counts[age] = counts[age] + young[age]


@helper
def _close_nodes(field: Field, packs: Packs, law: Law, ledger: Ledger, pen: Pen, weight: Vec) -> tuple[Vec, Vec]:
    """Replace each message by the cavity of its receiver, over that node's normaliser.

    Returns the logarithms of those, and the number of activations that only the leak explains.
    """
    region, size = field.region, field.size
    value = leaked = splat(0.0, weight)
    for i in range(region.nodes):
        node, low, degree = region.node[i], region.ptr[i], region.ptr[i + 1] - region.ptr[i]
        value += cavities(field, i, True)
        whole, norm = skip(field.cavity, degree * size), splat(TINY, weight)
        lacking = splat(0.0, weight)
        for t in range(0, size, 2):
            lacking, norm = lacking + whole[t], norm + whole[t + 1]
        value, leaked = value + log(norm), leaked + smaller(lacking * LEAK / norm, 1.0) + (norm < 2 * TINY)
        for j in range(degree):
            cavity, message = skip(field.cavity, j * size), skip(field.message, (low + j) * size)
            scale(message, cavity, 1.0 / overlap(cavity, message, size), size)
        if region.miss_ptr[i] < region.miss_ptr[i + 1]:
            _count_tries(field, whole, 1.0 / norm)
            enter_misses(region, i, pen, field.counts, field.rows * field.ages, weight)
        for t in range(ledger.beliefs.shape[1]):
            ledger.beliefs[node, t] += total(whole[2 * t + 1] * weight / norm)
        if len(law.background) and packs.receiver[node]:
            struck, spared = splat(0.0, weight), whole[1] * (region.horizon - 1)
            for t in range(1, region.horizon):
                struck, spared = (
                    struck + whole[2 * t] + whole[2 * t + 1],
                    spared + whole[2 * t + 1] * (region.horizon - 1 - t),
                )
            cell = len(ledger.counts) - len(law.background) + node
            enter(pen, cell, struck * law.background[node] / norm, (0.0 - spared) / norm, weight)
    return value, leaked


@inlined
def _count(field: Field, sender: Pointer, receiver: Pointer, edge: int, ages: int, onward: Pointer) -> None:
    """Leave in `counts` the weights of one edge's successes and trials."""
    hazard, young, counts = skip(field.hazard, edge * field.rows * ages), field.young, field.counts
    fill(counts, 0, 2 * field.rows * ages, 0.0)
    pool = splat(0.0, sender)
    for t in range(1, field.region.horizon):
        row, arriving = (min(t, field.rows) - 1) * ages, sender[2 * t - 1]
        for age in range(ages):
            mass, h = arriving, hazard[row + age]
            if age < ages - 1:
                arriving = young[age] if age + 1 < t else splat(0.0, sender)
                young[age] = mass * (1.0 - h)
            else:
                mass += pool
                pool = mass * (1.0 - h)
            success = mass * h * (receiver[2 * t] + receiver[2 * t + 1])
            failure = mass * (1.0 - h) * (receiver[2 * t + 1] + onward[(t + 1) * ages + min(age + 1, ages - 1)])
            cell = skip(counts, 2 * (row + age))
            cell[0], cell[1] = cell[0] + success, cell[1] + success + failure


@helper
def _close_edges(field: Field, pen: Pen, weight: Vec) -> Vec:
    """Enter the counts of every edge, and return the logarithms of the pairs' normalisers."""
    region, size, ages, value = field.region, field.size, field.ages, splat(0.0, weight)
    cells, half = field.rows * ages, size // 2 * ages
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
        value += log(norm)
        for side in range(2):
            edge = region.edge[there if side else port]
            if edge >= 0:
                _count(field, one if side else two, two if side else one, edge, ages, skip(field.onward, side * half))
                for cell in range(cells):
                    enter(
                        pen,
                        edge * cells + cell,
                        field.counts[2 * cell] / norm,
                        field.counts[2 * cell + 1] / norm,
                        weight,
                    )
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
                update(field, region.other[port], _TOLERANCE, 0.0, False)
        cavities(field, i, True)
        whole, factor = (
            skip(field.cavity, (region.ptr[i + 1] - region.ptr[i]) * field.size),
            skip(region.factor, i * field.size),
        )
        for t in range(1, field.size, 2):
            whole[t] = whole[t] + factor[t] * (TINY / LEAK)
        state, field.young[0] = draw(skip(whole, 1), 2, region.horizon, state, field.young)
        for lane in range(WIDTH):
            times[i, lane] = scalars(field.young)[lane]
        if region.uncertain[i]:
            for t in range(field.size):
                factor[t] = factor[t] * (field.young[0] == t // 2)
            update(field, i, _TOLERANCE, 0.0, False)


@kernel
def propagate(
    packs: Packs,
    share: tuple[int, int],
    law: Law,
    escape: np.ndarray,
    memory: Memory,
    ledger: Ledger,
    ptr: np.ndarray,
    chains: np.ndarray,
    key: Any,
    tolerance: float,
    max_sweeps: int,
) -> tuple[float, float, float]:
    """Infer a run of packs, and return the `value`, `unsettled` and `uncaused` of their `Evidence`.

    `law.hazard` begins with a row of zeros, and `escape` is as in `absorb`. If there are `chains`, nothing is counted:
    the times of each pack's nodes are drawn into `chains[ptr[pack]:]`.
    """
    pen, value, unsettled, uncaused = take_pen(ledger), 0.0, 0.0, 0.0
    for pack in range(share[0], share[1]):
        region = build(packs, pack, memory, False)
        add_outside(region, packs, law.background)
        missed = absorb(region, escape)
        field = lay_out(region, address(law.hazard), law.hazard.shape[1], law.hazard.shape[2])
        weight = gather(skip(address(packs.weight), pack * WIDTH), 1, WIDE)
        if not converge(field, tolerance, max_sweeps):
            unsettled += total(weight)
        if len(chains):
            _decimate(field, stream(key, packs.number[pack]), chains[ptr[pack] : ptr[pack + 1]])
        else:
            nodes, leaked = _close_nodes(field, packs, law, ledger, pen, weight)
            uncaused += total(leaked * weight)
            value += total((missed + nodes + _close_edges(field, pen, weight)) * weight)
            close_pack(pen, weight)
    return value, unsettled, uncaused
