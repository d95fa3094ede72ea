"""From converged messages to the likelihood, the expected counts and samples of the times."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dmptorch.kernels.boundary import count_boundary
from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.lanes import WIDTH, Pointer, Vec, address, fill, log, skip, smaller, splat, store, total
from dmptorch.kernels.messages import FLOOR, TINY, Field, cavities, fill_onward, overlap, scale
from dmptorch.kernels.random import uniforms
from dmptorch.kernels.region import LEAK
from dmptorch.kernels.sums import SumPointers, Sums, add_counts

DRAWING_TOLERANCE = 1e-2  # draws only start a chain, which then corrects them

VALUE, UNSETTLED, UNCAUSED, FLOORED = range(4)
"""The rows of a cascade's outcome: its log-likelihood; 1 if its messages still moved; its activations that only the
leak explains; and the share of its posterior that rests on the floors under messages and normalisers."""


class Convergence(NamedTuple):
    tolerance: float  # on the change of a message
    max_sweeps: int
    strict: bool  # as in `Field`


class Outside(NamedTuple):
    """Where a receiver's own counts go: those of its background, of being a source, and its marginals."""

    first_background: int  # the cell of node 0, or -1 if there is none
    first_source: int  # likewise
    lead: int
    marginals: Pointer  # [N, times]
    times: int


@inlined
def outside_of(sums: Sums, backgrounds: int, sources: int, lead: int) -> Outside:
    """Given how many cells there are of each kind."""
    first_source = len(sums.counts) - sources
    return Outside(
        first_source - backgrounds if backgrounds else -1,
        first_source if sources else -1,
        lead,
        address(sums.marginals),
        sums.marginals.shape[1],
    )


@inlined
def count_source(outside: Outside, sums: SumPointers, node: int, is_source: Vec, weight: Vec) -> None:
    cell = outside.first_source + node
    add_counts(sums, cell, is_source, 1.0 - is_source, weight)
    sums.counts[2 * cell + 1] -= total(weight)  # only the counts are relative, and not the scores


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
def close_node(
    field: Field, i: int, outside: Outside, is_receiver: bool, background: float, sums: SumPointers, weight: Vec
) -> tuple[Vec, Vec, Vec, Vec]:
    """Replace each message into a node by its cavity, over the node's normaliser, and add the node's own counts.

    The belief is left as `cavities` leaves it. Returns its sum, the logarithm of the normaliser, and the outcomes
    `UNCAUSED` and `FLOORED`.
    """
    region, size = field.region, field.size
    node = region.node[i]
    degree = region.ptr[i + 1] - region.ptr[i]
    value = cavities(field, i, True)
    belief = skip(field.cavity, degree * size)
    norm = splat(TINY, weight)
    lacking = floored = splat(0.0, weight)
    for t in range(0, size, 2):
        lacking += belief[t]
        norm += belief[t + 1]
    unit = 1.0 / norm
    for j in range(degree):
        cavity = skip(field.cavity, j * size)
        message = skip(field.message, (region.ptr[i] + j) * size)
        scale(message, cavity, 1.0 / overlap(cavity, message, size), size)
        if field.strict:
            for t in range(1, size, 2):
                floored += message[t] * FLOOR
    if field.strict:
        floored += TINY * unit
    if region.boundary_ptr[i] < region.boundary_ptr[i + 1]:
        _count_tries(field, belief, unit)
        count_boundary(region, i, sums, field.counts, field.rows * field.ages, weight)
    for t in range(min(outside.times, region.horizon)):
        outside.marginals[node * outside.times + t] += total(belief[2 * t + 1] * weight * unit)
    if outside.first_background >= 0 and is_receiver:
        successes, failures = _count_background(belief, norm, background, outside.lead, region.horizon)
        add_counts(sums, outside.first_background + node, successes, failures, weight)
    if outside.first_source >= 0 and is_receiver:
        count_source(outside, sums, node, belief[1] * unit, weight)
    return norm, value + log(norm), smaller(lacking * LEAK * unit, 1.0) + (norm < 2 * TINY), floored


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
def close_edges(field: Field, sums: SumPointers, weight: Vec) -> Vec:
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


@helper
def draw_time(field: Field, i: int, state: Any) -> tuple[Any, Vec]:
    """Draw a node's time from its belief, in each lane, and fix its factor there."""
    region = field.region
    cavities(field, i, True)
    belief = skip(field.cavity, (region.ptr[i + 1] - region.ptr[i]) * field.size)
    factor = skip(region.factor, i * field.size)
    left = time = splat(0.0, factor)
    for t in range(1, field.size, 2):  # where the messages contradict each other, any allowed time will do
        belief[t] = belief[t] + factor[t] * (TINY / LEAK) + (factor[t] > 0.0) * TINY * LEAK
        left += belief[t]
    state, share = uniforms(state)
    left *= share
    for t in range(region.horizon):
        left -= belief[2 * t + 1]
        time += left >= 0.0
    for t in range(field.size):
        factor[t] = factor[t] * (time == t // 2)
    return state, time


@inlined
def report(outcomes: np.ndarray, pack: int, value: Vec, unsettled: Vec, uncaused: Vec, floored: Vec) -> None:
    """Fill a pack's columns of `outcomes [4, slots]`."""
    first, slots = skip(address(outcomes), pack * WIDTH), outcomes.shape[1]
    store(skip(first, VALUE * slots), value)
    store(skip(first, UNSETTLED * slots), unsettled)
    store(skip(first, UNCAUSED * slots), uncaused)
    store(skip(first, FLOORED * slots), floored)
