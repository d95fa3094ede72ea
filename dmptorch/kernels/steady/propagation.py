"""The likelihood and the expected counts of `Folded` regions."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dmptorch.kernels.beliefs import Convergence, Outside, close_edges, close_node, count_source, outside_of, report
from dmptorch.kernels.chains import Chain, Parameters, Stored, open_chain
from dmptorch.kernels.jit import helper, kernel
from dmptorch.kernels.lanes import (
    WIDE,
    WIDTH,
    Vec,
    address,
    if_less,
    larger,
    load,
    log,
    most,
    prefetch,
    skip,
    smaller,
    splat,
    total,
    vectors,
)
from dmptorch.kernels.messages import TINY
from dmptorch.kernels.random import stream
from dmptorch.kernels.region import LEAK
from dmptorch.kernels.steady import messages
from dmptorch.kernels.steady.folding import Folded, Graph, either, fold, list_boundary, pressure_of, spared, weigh_prior
from dmptorch.kernels.sums import SumPointers, Sums, add_counts, add_products, point_to

_FACTORS_AT_ONCE = 12  # in a product before it becomes a logarithm; the leak keeps each above 1e-20
_CACHED_PORTS = 20_000  # up to which the numbers of all edges stay in the processor's cache


class Job(NamedTuple):
    """What the kernel needs beyond the regions and the parameters."""

    ptr: np.ndarray  # of `Wiring`
    outgoing: np.ndarray  # likewise
    has_background: bool
    learns_sources: bool
    convergence: Convergence
    integers: np.ndarray  # scratch
    floats: np.ndarray  # scratch


@helper
def _close_free(folded: Folded, i: int, outside: Outside, sums: SumPointers, weight: Vec) -> tuple[Vec, Vec]:
    """Count the trials between a free node and its known neighbours. Returns its share of `VALUE` and `UNCAUSED`."""
    chain, field = folded.chain, folded.field
    region = field.region
    k, low, end = folded.whole[i], folded.low[i], region.horizon
    messages.listen(folded, i, 0.0)
    scale, value = messages.accept(folded, i, 0.0)
    norm, own, uncaused, _ = close_node(field, i, outside, True, chain.background[region.node[i]], sums, weight)
    value += own + log(scale)
    belief = skip(field.cavity, (region.ptr[i + 1] - region.ptr[i]) * field.size)
    unit = 1.0 / norm
    table = field.onward  # [T + 1, 2], the chances of being active before each time, and of not being so
    mass = splat(0.0, unit)
    for t in range(low, end + 1):
        table[2 * t], mass = mass * unit, mass + belief[2 * t + 1]
    mass = splat(0.0, unit)
    for t in range(end, low - 1, -1):
        mass += belief[2 * t + 1]
        table[2 * t + 1] = mass * unit
    d = folded.dependant_ptr[i]
    for port in range(chain.ptr[k], chain.ptr[k + 1]):
        j, inward, outward = chain.port[3 * port], chain.port[3 * port + 1], chain.port[3 * port + 2]
        if folded.free[j] >= 0:
            continue
        time = chain.earliest[j]
        gap = max(low, 1) - time
        received = larger(gap - 1.0, 0.0)  # the trials before the node's earliest time
        sent = due = success = splat(0.0, unit)
        for t in range(max(low, 1), end):
            received = if_less(0.0, gap, received + table[2 * t + 1], received)
            due = if_less(0.0, gap, due + (belief[2 * t] + belief[2 * t + 1]), due)
            sent = if_less(0.0, gap, sent, sent + table[2 * t])
            gap += 1.0
        if d < folded.dependant_ptr[i + 1] and folded.dependant[d] == port:
            others, chance = messages.other_causes(folded, d)
            early, _ = messages.split_belief(folded, i, d)
            success = if_less(time, chain.end, early * unit * chance / (others + LEAK + (1.0 - others) * chance), 0.0)
            value -= log(folded.before[d] + (1.0 - folded.before[d]) * folded.step[d])
            d += 1
        if outward >= 0:
            add_counts(sums, outward, success, sent - success, weight)
        if inward >= 0:
            success = due * unit * chain.chance[inward]
            add_counts(sums, inward, success, received - success, weight)
    messages.tell(folded, i)
    return value, uncaused


@helper
def _close_known(folded: Folded, graph: Graph, outside: Outside, sums: SumPointers, weight: Vec) -> tuple[Vec, Vec]:
    """The same for all known nodes, with the trials among them and on their boundary edges."""
    chain, region = folded.chain, folded.field.region
    boundary = skip(region.boundary, region.boundary_ptr[region.nodes])
    value = uncaused = nothing = splat(0.0, weight)
    product, factors = splat(1.0, weight), 0
    of_onset = pressure_of(chain.onset)
    for k in range(chain.nodes):
        if folded.free[k] >= 0:
            continue
        node, time = chain.node[k], chain.earliest[k]
        left = larger(chain.end - 1.0 - time, 0.0)
        if most(left) > 0:
            for place in range(list_boundary(chain, graph, k, boundary)):
                value -= left * chain.pressure[boundary[place]]
                add_counts(sums, boundary[place], nothing, left, weight)
        if not graph.receiver[node]:
            continue
        struck = either(folded.caused[k], folded.so_far[k])
        is_caused = if_less(0.0, time * (chain.end - time), 1.0, 0.0)
        credit = is_caused / (struck + LEAK)
        uncaused += (1.0 - struck) * LEAK * credit
        product, factors = product * (struck + LEAK), factors + 1
        if factors == _FACTORS_AT_ONCE:
            value, product, factors = value + log(product), splat(1.0, weight), 0
        last = smaller(time, chain.end - 1.0)
        for port in range(chain.ptr[k], chain.ptr[k + 1]):
            j, edge = chain.port[3 * port], chain.port[3 * port + 1]
            if edge >= 0 and folded.free[j] < 0:
                trials = larger(last - chain.earliest[j], 0.0)
                if most(trials) > 0:
                    value -= larger(time - 1.0 - chain.earliest[j], 0.0) * chain.pressure[edge]
                    success = if_less(0.0, trials, credit * chain.chance[edge], 0.0)
                    add_counts(sums, edge, success, trials - success, weight)
        background = chain.background[node]
        if outside.first_background >= 0 or chain.lead:
            value += spared(chain, time, pressure_of(background), of_onset)
        if outside.first_background >= 0:
            success = if_less(chain.lead, time, credit * background, 0.0)
            missed = if_less(time, chain.end, larger(time, chain.lead) + 1.0 - chain.end, 0.0)
            add_counts(sums, outside.first_background + node, success, missed - success, weight)
        if outside.first_source >= 0:
            value += (time == 0.0) * math.log(chain.source_odds[node] + TINY)
            count_source(outside, sums, node, time == 0.0, weight)
        for t in range(min(outside.times, region.horizon)):
            outside.marginals[node * outside.times + t] += total((time == t) * weight)
    return value + log(product), uncaused


@helper
def _prefetch_edges(chain: Chain, graph: Graph, sums: SumPointers) -> None:
    """Load what a pack will read and add to, all at once. Each read on its own would wait for the memory."""
    for k in range(chain.nodes):
        prefetch(graph.outgoing, graph.ptr[chain.node[k]])
        prefetch(chain.background, chain.node[k])
    for k in range(chain.nodes):
        for port in range(graph.ptr[chain.node[k]], graph.ptr[chain.node[k] + 1]):
            edge = graph.outgoing[port]
            prefetch(chain.chance, edge)
            prefetch(chain.pressure, edge)
            prefetch(sums.counts, 2 * edge)
            prefetch(sums.slope, 2 * edge)
            prefetch(sums.parameter, edge)
    for k in range(chain.nodes if sums.scored else 0):
        for port in range(graph.ptr[chain.node[k]], graph.ptr[chain.node[k] + 1]):
            parameter = max(sums.parameter[max(graph.outgoing[port], 0)], 0)
            prefetch(sums.slot, parameter)
            prefetch(sums.block, parameter)
            prefetch(sums.row, parameter)


@kernel
def propagate(
    stored: Stored,
    first: int,
    share: tuple[int, int],
    parameters: Parameters,
    weights: np.ndarray,
    job: Job,
    sums: Sums,
    outcomes: np.ndarray,
    times: np.ndarray,
    key: Any,
) -> None:
    """As `kernels.propagation.propagate`, where `stored` begins at the pack `first`.

    If there are `times`, nothing is counted: they are drawn, for each node of `stored`.
    """
    pointers = point_to(sums)
    nodes = len(stored.receiver)
    outside = outside_of(sums, nodes * job.has_background, nodes * job.learns_sources, stored.lead)
    graph = Graph(address(job.ptr), address(job.outgoing), address(stored.receiver))
    for pack in range(share[0], share[1]):
        chain = open_chain(stored, parameters, times, pack - first)
        if len(job.outgoing) > _CACHED_PORTS:
            _prefetch_edges(chain, graph, pointers)
        folded = fold(chain, graph, address(job.integers), vectors(address(job.floats), WIDE))
        region = folded.field.region
        value = uncaused = splat(0.0, WIDE)
        for i in range(region.nodes):
            value += weigh_prior(folded, i, job.learns_sources)
        messages.start(folded, graph.receiver)
        unsettled = messages.converge(folded, job.convergence.tolerance, job.convergence.max_sweeps)
        if len(times):
            messages.decimate(folded, stream(key, pack))
            continue
        weight = load(skip(address(weights), pack * WIDTH))
        for step in range(region.nodes):
            own, lacking = _close_free(folded, region.order[step], outside, pointers, weight)
            value, uncaused = value + own, uncaused + lacking
        own, lacking = _close_known(folded, graph, outside, pointers, weight)
        value += own + close_edges(folded.field, pointers, weight)
        add_products(pointers, weight)
        report(outcomes, pack, value, unsettled, uncaused + lacking, splat(0.0, WIDE))
