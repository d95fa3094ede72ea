"""Taking the nodes of known time out of belief propagation, exactly.

A node is free if some lane allows it several times, and known otherwise. With `a` the chance of an edge, a known
neighbour `j` at the time `u` weighs the time `t` of a free node `i` by

    (1 - a_ji) ** max(t - 1 - u, 0) * (1 - a_ij) ** max(u - 1 - t, 0) * (1 if t < u else y)

Only `y` changes from sweep to sweep. It is the chance that something else causes `j`, over that chance with the help
of `i`. So the rest is folded into the factor of `i` once, and the pair exchanges one number each way. A known node that
a free one may have caused is a dependant of it. Whole messages pass only between free nodes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from dmptorch.kernels.chains import Chain
from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.lanes import Pointer, Vec, exp, fill, if_less, larger, least, log, most, skip, smaller, splat
from dmptorch.kernels.messages import Field, lay_out
from dmptorch.kernels.region import LEAK, Region, join, open_ports, sort_by_time

_NEVER = -1e300  # the logarithm of the weight of a time that is not allowed
_LOWEST = -600.0  # under every other, so that a factor still tells which times are allowed
_WIDEST = 200.0  # the range of those logarithms up to which weights are held as they are
_MOST_DEPENDANTS = 8  # likewise; the leak keeps each one's `y` above 1e-20


class Graph(NamedTuple):
    """Two fields of `Wiring`, and the mask of the receivers."""

    ptr: Pointer
    outgoing: Pointer
    receiver: Pointer


class Folded(NamedTuple):
    """A region whose `field` holds only its free nodes. The chain numbers all nodes `k`, and the field the free `i`."""

    chain: Chain
    field: Field
    free: Pointer  # k -> i, or -1
    whole: Pointer  # i -> k
    low: Pointer  # i -> its earliest time
    in_logs: Pointer  # i -> whether its `prior` is held as logarithms
    dependant_ptr: Pointer  # i -> its first dependant
    dependant: Pointer  # the chain's port to each
    prior: Pointer  # [i, T + 1, 2], a time's weight but for every `y`, and the chance of a known cause then
    caused: Pointer  # [k], of a known node the chance of a known cause, or 1 if it needs none
    so_far: Pointer  # [k], the chance of a cause among the free nodes that a sweep has passed
    still: Pointer  # [dependant], likewise among those that come after this one
    before: Pointer  # [dependant], the chance that the free node is active before it, were it not for `y`
    step: Pointer  # [dependant], the `y` that the factor holds
    heard: Pointer  # [dependant], the newest `y`


def room_needed(sizes: list[int], horizon: int) -> tuple[int, int]:
    """The integers and the vectors of a `Folded`, given the largest of each of `chains.SIZES`."""
    nodes, _, boundary, degree, free, free_ports, paired = sizes
    size = 2 * horizon + 2
    integers = nodes + 10 * free + 3 * paired + free_ports + 2 * boundary + horizon + 8
    vectors = 2 * nodes + 4 * free_ports + free * (2 * size + size // 2) + (paired + min(degree, paired) + 4) * size + 4
    return integers, vectors


@inlined
def either(one: Vec, two: Vec) -> Vec:
    """The chance of at least one of two independent events."""
    return one + two * (1.0 - one)


@helper
def list_boundary(chain: Chain, graph: Graph, k: int, out: Pointer) -> int:
    """Write the edges from a node that leave the region, and return their number. Both lists of ports are in order."""
    count, inside = 0, chain.ptr[k]
    for port in range(graph.ptr[chain.node[k]], graph.ptr[chain.node[k] + 1]):
        edge = graph.outgoing[port]
        if edge < 0:
            continue
        while inside < chain.ptr[k + 1] and chain.port[3 * inside + 2] < 0:
            inside += 1
        if inside < chain.ptr[k + 1] and chain.port[3 * inside + 2] == edge:
            inside += 1
        else:
            out[count] = edge
            count += 1
    return count


@helper
def fold(chain: Chain, graph: Graph, integers: Pointer, vectors: Pointer) -> Folded:
    """Lay out the free nodes of a pack, and their dependants."""
    horizon = int(chain.end)
    size = 2 * horizon + 2
    free, whole = integers, skip(integers, chain.nodes)
    count = 0
    for k in range(chain.nodes):
        free[k] = -1
        if most(chain.latest[k] - chain.earliest[k]) > 0:
            free[k], whole[count] = count, k
            count += 1
    low, in_logs = skip(whole, count), skip(whole, 2 * count)
    node, order = skip(whole, 3 * count), skip(whole, 4 * count)
    dirty, heavy, ptr = skip(whole, 5 * count), skip(whole, 6 * count), skip(whole, 7 * count)
    boundary_ptr = skip(ptr, count + 1)
    dependant_ptr = skip(boundary_ptr, count + 1)
    dependant = skip(dependant_ptr, count + 1)
    paired = dependants = 0
    dependant_ptr[0] = 0
    for i in range(count):
        k = whole[i]
        node[i], low[i], dirty[i] = chain.node[k], int(least(chain.earliest[k])), 0
        for port in range(chain.ptr[k], chain.ptr[k + 1]):
            j = chain.port[3 * port]
            if free[j] >= 0:
                dirty[i] += 1
            elif chain.port[3 * port + 2] >= 0:
                time = chain.earliest[j]
                if most(if_less(time, chain.end, time - chain.earliest[k], 0.0)) > 0:
                    dependant[dependants] = port
                    dependants += 1
        paired += dirty[i]
        dependant_ptr[i + 1] = dependants
    other = skip(dependant, dependants)
    tally = skip(other, 3 * paired)
    prior = skip(vectors, 2 * chain.nodes + 4 * dependants)
    factor = skip(prior, count * size)
    share = skip(factor, count * size)
    region = Region(
        horizon=horizon,
        nodes=count,
        node=node,
        uncertain=whole,  # which nothing reads here
        order=order,
        dirty=dirty,
        heavy=heavy,
        ptr=ptr,
        other=other,
        twin=skip(other, paired),
        edge=skip(other, 2 * paired),
        boundary_ptr=boundary_ptr,
        boundary=skip(tally, horizon + 2),
        factor=factor,
        share=share,
        free=skip(share, count * (horizon + 1)),
    )
    sort_by_time(region, low, tally)
    ptr[0] = boundary_ptr[0] = 0
    for i in range(count):
        open_ports(region, i, dirty[i])
        leaving = list_boundary(chain, graph, whole[i], skip(region.boundary, boundary_ptr[i]))
        boundary_ptr[i + 1] = boundary_ptr[i] + leaving
    for i in range(count):
        for port in range(chain.ptr[whole[i]], chain.ptr[whole[i] + 1]):
            if free[chain.port[3 * port]] > i:
                join(region, i, free[chain.port[3 * port]], chain.port[3 * port + 1], chain.port[3 * port + 2])
    still = skip(vectors, 2 * chain.nodes)
    return Folded(
        chain=chain,
        field=lay_out(region, skip(chain.chance, -1), 1, 1, False),
        free=free,
        whole=whole,
        low=low,
        in_logs=in_logs,
        dependant_ptr=dependant_ptr,
        dependant=dependant,
        prior=prior,
        caused=vectors,
        so_far=skip(vectors, chain.nodes),
        still=still,
        before=skip(still, dependants),
        step=skip(still, 2 * dependants),
        heard=skip(still, 3 * dependants),
    )


@inlined
def spared(chain: Chain, time: Vec, of_background: float, of_onset: float) -> Vec:
    """The pressure from outside the graph on a node that never activates, from `time` on."""
    lead = min(chain.lead, chain.end - 1.0)
    return (
        larger(chain.end - larger(time, lead + 1.0), 0.0) * of_background
        + larger(lead + 1.0 - larger(time, 1.0), 0.0) * of_onset
    )


@inlined
def pressure_of(chance: float) -> float:
    return -math.log1p(-chance) if chance > 0 else 0.0


@helper
def weigh_prior(folded: Folded, i: int, learns_sources: bool) -> Vec:
    """Fill a free node's `prior`, and mark its times in its factor. Returns the log of the constant left out."""
    chain, region = folded.chain, folded.field.region
    k, low, end = folded.whole[i], folded.low[i], region.horizon
    prior, factor = skip(folded.prior, i * folded.field.size), skip(region.factor, i * folded.field.size)
    earliest, latest = chain.earliest[k], chain.latest[k]
    background = chain.background[region.node[i]]
    of_background, of_onset, leaving = pressure_of(background), pressure_of(chain.onset), 0.0
    for place in range(region.boundary_ptr[i], region.boundary_ptr[i + 1]):
        leaving += chain.pressure[region.boundary[place]]
    for t in range(low, end + 1):
        prior[2 * t] = spared(chain, splat(t, prior), of_background, of_onset) - leaving * max(end - 1 - t, 0)
        prior[2 * t + 1] = splat(chain.onset if t <= chain.lead else background, prior)
    for port in range(chain.ptr[k], chain.ptr[k + 1]):
        if folded.free[chain.port[3 * port]] >= 0:
            continue
        time, chance = chain.earliest[chain.port[3 * port]], chain.chance[chain.port[3 * port + 1]]
        inward, outward = chain.pressure[chain.port[3 * port + 1]], chain.pressure[chain.port[3 * port + 2]]
        gap = low - time
        for t in range(low, end + 1):
            prior[2 * t] = prior[2 * t] - larger(gap - 1.0, 0.0) * inward + smaller(gap + 1.0, 0.0) * outward
            struck = prior[2 * t + 1]
            prior[2 * t + 1] = if_less(0.0, gap, struck + (1.0 - struck) * chance, struck)
            gap += 1.0
    constant = splat(0.0, prior)
    if low == 0:
        odds = chain.source_odds[region.node[i]]
        is_weighed = (earliest == 0.0) * larger(latest > 0.0, 1.0 * learns_sources)  # a seen source is otherwise given
        prior[0] = prior[0] + is_weighed * (math.log(odds) if odds > 0 else _NEVER)
        constant -= is_weighed * (0.0 if learns_sources else math.log1p(odds))
    top, bottom = splat(_NEVER / 2, prior), splat(-_NEVER, prior)
    for t in range(low, end + 1):
        prior[2 * t] = if_less(t, earliest, _NEVER, if_less(latest, t, _NEVER, prior[2 * t]))
        top, bottom = (
            larger(prior[2 * t], top),
            if_less(prior[2 * t], _NEVER / 2, bottom, smaller(prior[2 * t], bottom)),
        )
    dependants = folded.dependant_ptr[i + 1] - folded.dependant_ptr[i]
    folded.in_logs[i] = dependants > _MOST_DEPENDANTS or most(top - bottom) > _WIDEST
    region.heavy[i] = folded.in_logs[i] and region.ptr[i + 1] - region.ptr[i] > 1
    fill(factor, 0, 2 * low, 0.0)
    fill(skip(region.share, i * (end + 1)), 0, low * region.heavy[i], 0.0)
    for t in range(low, end + 1):
        factor[2 * t + 1] = prior[2 * t] > _NEVER / 2
        prior[2 * t] = prior[2 * t] - top if folded.in_logs[i] else exp(prior[2 * t] - top) * factor[2 * t + 1]
    return constant + top


@helper
def weigh_factor(folded: Folded, i: int) -> tuple[Vec, Vec]:
    """Make a free node's factor of its prior and each `step`. The constant left out is `first * exp(second)`."""
    chain, field = folded.chain, folded.field
    region, weight = field.region, field.young
    low, end = folded.low[i], region.horizon
    prior, factor = skip(folded.prior, i * field.size), skip(region.factor, i * field.size)
    in_logs = folded.in_logs[i]
    for t in range(low, end + 1):
        weight[t] = prior[2 * t]
    for d in range(folded.dependant_ptr[i], folded.dependant_ptr[i + 1]):
        ahead, step = chain.earliest[chain.port[3 * folded.dependant[d]]] - low, folded.step[d]
        if in_logs:
            step = log(step)
            for t in range(low, end + 1):
                weight[t], ahead = if_less(0.0, ahead, weight[t], weight[t] + step), ahead - 1.0
        else:
            for t in range(low, end + 1):
                weight[t], ahead = if_less(0.0, ahead, weight[t], weight[t] * step), ahead - 1.0
    top = weight[low]
    for t in range(low + 1, end + 1):
        top = larger(weight[t], top)
    one = unit = splat(1.0, top)
    if in_logs:  # a heavy node takes the weight in equal shares, as in `boundary`
        each = 1.0 / max(region.ptr[i + 1] - region.ptr[i], 1)
        for t in range(low, end + 1):
            weight[t] = exp(larger((weight[t] - top) * each, _LOWEST)) * (weight[t] > _NEVER / 4)
        for t in range(low, end + 1 if region.heavy[i] else 0):
            region.share[i * (end + 1) + t] = weight[t]
    else:
        unit = 1.0 / top
    for t in range(low, end + 1):
        own = weight[t] * unit
        struck = prior[2 * t + 1] if 0 < t < end else one
        factor[2 * t], factor[2 * t + 1] = own * (1.0 - struck), own * (struck + LEAK)
    return (one, top) if in_logs else (top, 0.0 * one)
