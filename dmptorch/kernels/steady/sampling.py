"""Gibbs sampling under a steady hazard.

With `b = 1 - a` for each edge, the weight of a node's time `t` is `g(t) (1 - keep(t))`, or `g(T)` for never. Here
`keep(t)` is the chance that no cause strikes it at `t`, and `g(t + 1) = g(t) keep(t) grow(t + 1)`. A receiver at the
time `u` puts `1 / b` into `grow` before `u`, as one more try is spared, and at `u` the `y` of `folding`. No time waits
for another in those products, so they run at the processor's throughput.

The new time is not drawn afresh. The old one takes a uniform place in its share of the cumulative distribution, that
place moves on by a part of the whole and wraps around, and the time there is the new one. This keeps the distribution,
and successive times then cover it more evenly than independent draws would.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dmptorch.kernels.chains import Chain, Parameters, Stored, boundary_pressure, open_chain
from dmptorch.kernels.counting import SOURCELESS, UNCAUSED, Counts, Schedule, add_marginals, add_unheard, count_sources
from dmptorch.kernels.histories import outside_at, source_weight
from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.lanes import (
    WIDE,
    WIDTH,
    Pointer,
    Vec,
    add_totals,
    address,
    exp,
    fill,
    if_less,
    larger,
    least,
    load,
    log,
    most,
    scalars,
    skip,
    smaller,
    splat,
    total,
    vectors,
)
from dmptorch.kernels.messages import TINY
from dmptorch.kernels.random import stream, uniforms
from dmptorch.kernels.region import LEAK
from dmptorch.kernels.steady import runs

_HEAVIEST = 250.0  # the pressure on or from a node over its times, from which its weights need logarithms
_SMALLEST = 1e-150  # the product of its receivers' `y`, likewise
_LEAST_TURN, _MOST_TURN = 0.33, 0.45  # around the golden section, whose multiples spread most evenly
_FACTS = 6  # of each free node
_NODE, _LOW, _HIGH, _BOUNDARY, _BOUNDARY_FACTOR, _IS_HEAVY = range(_FACTS)
_TALLIES = 4  # of each node
_SENT, _SOURCE, _STRUCK, _SPARED = range(_TALLIES)


class Work(NamedTuple):
    """The scratch of one pack."""

    sources: Pointer  # [1], how many each lane has
    keep: Pointer  # [T + 1], of the node in hand; `runs` keeps its pieces here and in the next two
    grow: Pointer  # [T + 1]
    seen: Pointer  # [T + 1]
    escape: Pointer  # [nodes], the chance that no cause strikes a node at its time, or 0 if it needs none
    of_ports: Pointer  # [ports, 2], sums over the sweeps of the incoming edge's successes and trials
    of_nodes: Pointer  # [nodes, _TALLIES], likewise
    step: Pointer  # [degree], `y` for the node in hand
    facts: Pointer  # [free nodes, _FACTS] floats
    free: int


def vectors_needed(nodes: int, ports: int, degree: int, horizon: int) -> int:
    return (2 + _TALLIES) * nodes + 2 * ports + degree + 3 * horizon + 6


@helper
def prepare(chain: Chain, sources: Pointer) -> Work:
    """List the free nodes, in the vectors that follow `sources`."""
    times = int(chain.end) + 1
    escape = skip(sources, 1 + 3 * times)
    of_ports = skip(escape, chain.nodes)
    of_nodes = skip(of_ports, 2 * (chain.ptr[chain.nodes] - chain.ptr[0]))
    facts = skip(of_nodes, _TALLIES * chain.nodes)
    free = 0
    for i in range(chain.nodes):
        earliest, latest = chain.earliest[i], chain.latest[i]
        if most(latest - earliest) > 0:
            own = skip(scalars(facts), _FACTS * free)
            own[_NODE] = i
            own[_LOW] = least(if_less(earliest, latest, earliest, chain.end))
            own[_HIGH] = most(if_less(earliest, latest, latest, 0.0))
            boundary_pressure(chain, i, skip(own, _BOUNDARY))
            outside = max(chain.background[chain.node[i]], chain.onset)
            inward = outside / (1.0 - outside)  # at least its pressure
            for port in range(chain.ptr[i], chain.ptr[i + 1]):
                inward += chain.pressure[chain.port[3 * port + 1]]
            own[_IS_HEAVY] = max(inward, chain.sent[chain.node[i]]) * (own[_HIGH] - own[_LOW]) > _HEAVIEST
            if not own[_IS_HEAVY]:
                own[_BOUNDARY_FACTOR] = math.exp(own[_BOUNDARY]) if own[_BOUNDARY] > 0 else 1.0
            free += 1
    keep = skip(sources, 1)
    return Work(
        sources,
        keep,
        skip(keep, times),
        skip(keep, 2 * times),
        escape,
        of_ports,
        of_nodes,
        skip(facts, chain.nodes),
        scalars(facts),
        free,
    )


@inlined
def _struck(chain: Chain, work: Work, i: int) -> tuple[Vec, Vec]:
    """The chance that some cause strikes a node at its time, and whether it needs one. Sets its `escape`."""
    time = chain.time[i]
    struck = outside_at(chain, i, time)
    for port in range(chain.ptr[i], chain.ptr[i + 1]):
        more = struck + (1.0 - struck) * chain.chance[chain.port[3 * port + 1]]
        struck = if_less(chain.time[chain.port[3 * port]], time, more, struck)
    is_caused = if_less(0.0, time * (chain.end - time), 1.0, 0.0)
    work.escape[i] = (1.0 - struck) * is_caused
    return struck, is_caused


@helper
def find_escapes(chain: Chain, work: Work) -> None:
    for i in range(chain.nodes):
        _struck(chain, work, i)


@inlined
def _neighbour(chain: Chain, work: Work, i: int, port: int) -> tuple[Vec, float, float, Vec]:
    """Its time, what it puts into `keep` after that, and what it puts into `grow` before and at that."""
    own = skip(chain.port, 3 * port)
    step = work.step[port - chain.ptr[i]]
    return chain.time[own[0]], 1.0 - chain.chance[own[1]], 1.0 / (1.0 - chain.chance[own[2]]), step


@inlined
def _times_neighbour(neighbour: tuple[Vec, float, float, Vec], now: Vec, keep: Vec, grow: Vec) -> tuple[Vec, Vec]:
    time, survival, spared, step = neighbour
    return if_less(time, now, keep * survival, keep), if_less(time, now, grow, grow * if_less(now, time, spared, step))


@inlined
def _weigh(chain: Chain, work: Work, i: int, low: int, high: int, boundary: float) -> None:
    """Fill `keep` and `grow`, two neighbours at a time. `boundary` is what the receivers outside put into `grow`."""
    keep, grow = work.keep, work.grow
    first, stop = chain.ptr[i], chain.ptr[i + 1]
    odd = (stop - first) % 2
    one = _neighbour(chain, work, i, first) if odd else (splat(-1.0, keep), 1.0, 1.0, splat(1.0, keep))
    now = splat(low, keep)
    for t in range(low, high + 1):
        outside = 1.0 if t == 0 else 1.0 - (chain.onset if t <= chain.lead else chain.background[chain.node[i]])
        keep[t], grow[t] = _times_neighbour(
            one, now, splat(outside, now), splat(boundary if t < int(chain.end) else 1.0, now)
        )
        now += 1.0
    for port in range(first + odd, stop, 2):
        one, two = _neighbour(chain, work, i, port), _neighbour(chain, work, i, port + 1)
        now = splat(low, keep)
        for t in range(low, high + 1):
            kept, grown = _times_neighbour(one, now, keep[t], grow[t])
            keep[t], grow[t] = _times_neighbour(two, now, kept, grown)
            now += 1.0


@helper
def _weigh_in_logs(chain: Chain, work: Work, i: int, low: int, high: int, boundary: float) -> None:
    """Fill `keep`, and leave `g` itself in `grow`. This serves a hub or a long horizon. `boundary` is a pressure."""
    keep, grow = work.keep, work.grow
    earliest, latest = chain.earliest[i], chain.latest[i]
    outside = splat(0.0, grow)
    for t in range(low, high + 1):
        grow[t] = outside - boundary * max(chain.end - 1.0 - t, 0.0)
        keep[t] = splat(
            1.0 if t == 0 else 1.0 - (chain.onset if t <= chain.lead else chain.background[chain.node[i]]), grow
        )
        outside += log(keep[t])
    for port in range(chain.ptr[i], chain.ptr[i + 1]):
        ahead = chain.time[chain.port[3 * port]] - low
        chance = chain.chance[chain.port[3 * port + 1]]
        inward, outward = chain.pressure[chain.port[3 * port + 1]], chain.pressure[chain.port[3 * port + 2]]
        step = log(work.step[port - chain.ptr[i]])
        for t in range(low, high + 1):
            keep[t] = keep[t] - keep[t] * (ahead < 0.0) * chance
            grow[t] = grow[t] + if_less(0.0, ahead, (1.0 - ahead) * outward, smaller(ahead + 1.0, 0.0) * inward + step)
            ahead -= 1.0
    top = splat(-1e300, grow)
    for t in range(low, high + 1):
        top = if_less(t, earliest, top, if_less(latest, t, top, larger(grow[t], top)))
    for t in range(low, high + 1):
        grow[t] = exp(smaller(grow[t] - top, 0.0))


@helper
def _weigh_records(chain: Chain, work: Work, i: int, low: int, high: int) -> None:
    """Fill `seen` with the likelihood of a node's record at each time."""
    fill(work.seen, low, high + 1, 1.0)
    for lane in range(WIDTH):
        row = chain.record[i * WIDTH + lane]
        for t in range(low, high + 1 if row >= 0 else 0):
            scalars(work.seen)[t * WIDTH + lane] = chain.likelihood[row * (int(chain.end) + 1) + t]


@inlined
def _draw_among_all(chain: Chain, work: Work, facts: Pointer, together: Vec, within: Vec, turn: Vec) -> Vec:
    """As `runs.redraw`, by weighing each time. `together` is the product of the `step`s."""
    i, low, high = int(facts[_NODE]), int(facts[_LOW]), int(facts[_HIGH])
    keep, grow = work.keep, work.grow
    earliest, latest, time = chain.earliest[i], chain.latest[i], chain.time[i]
    # The product of seven or fewer is never too small.
    in_logs = facts[_IS_HEAVY] > 0 or (chain.ptr[i + 1] - chain.ptr[i] > 7 and least(together) < _SMALLEST)
    if in_logs:
        _weigh_in_logs(chain, work, i, low, high, facts[_BOUNDARY])
    else:
        _weigh(chain, work, i, low, high, facts[_BOUNDARY_FACTOR])
    if chain.noisy:
        _weigh_records(chain, work, i, low, high)
    keep[int(chain.end)] = splat(0.0, time)
    g = grow[low] if in_logs else splat(1.0, time)
    own = g * (source_weight(chain, i, work.sources[0]) if low == 0 else 1.0 - keep[low] + LEAK)
    whole = place = splat(0.0, time)
    now = splat(low, time)
    for t in range(low, high + 1):
        own = (own * work.seen[t] if chain.noisy else own) + TINY
        own = if_less(now, earliest, 0.0, if_less(latest, now, 0.0, own))
        place = if_less(time, now, place, whole + own * within)
        whole = grow[t] = whole + own
        now += 1.0
        if t < high:
            g = grow[t + 1] if in_logs else g * (keep[t] * grow[t + 1])
            own = g * (1.0 - keep[t + 1] + LEAK)
    place += whole * turn
    place = if_less(place, whole, place, place - whole)
    time = splat(low, time)
    for t in range(low, high):
        time += if_less(place, grow[t], 0.0, 1.0)
    return time


@inlined
def _redraw(chain: Chain, work: Work, facts: Pointer, state: Any) -> Any:
    """Move a node's time, so that its conditional distribution given all the others stays the same."""
    i, low, high = int(facts[_NODE]), int(facts[_LOW]), int(facts[_HIGH])
    earliest, latest, time = chain.earliest[i], chain.latest[i], chain.time[i]
    together = splat(1.0, time)
    for port in range(chain.ptr[i], chain.ptr[i + 1]):
        j, chance = chain.port[3 * port], chain.chance[chain.port[3 * port + 2]]
        escape = work.escape[j] = work.escape[j] * larger((time < chain.time[j]) * (1.0 / (1.0 - chance)), 1.0)
        alone = larger(1.0 - escape, 0.0) + LEAK
        step = work.step[port - chain.ptr[i]] = alone / (alone + escape * chance)
        together *= step
    if low == 0:
        work.sources[0] = work.sources[0] - (earliest < latest) * (time == 0.0)
    state, within = uniforms(state)
    state, turn = uniforms(state)
    turn = _LEAST_TURN + (_MOST_TURN - _LEAST_TURN) * turn
    if runs.are_faster(chain.ptr[i + 1] - chain.ptr[i], high - low) and not (chain.noisy or chain.lead):
        time = runs.redraw(chain, i, facts[_BOUNDARY], work.step, work.sources[0], within, turn, work.keep)
    else:
        time = _draw_among_all(chain, work, facts, together, within, turn)
    time = chain.time[i] = larger(smaller(time, latest), earliest)
    if low == 0:
        work.sources[0] = work.sources[0] + (earliest < latest) * (time == 0.0)
    own = if_less(0.0, time * (chain.end - time), 1.0 - outside_at(chain, i, time), 0.0)
    for port in range(chain.ptr[i], chain.ptr[i + 1]):
        j = chain.port[3 * port]
        own = if_less(chain.time[j], time, own * (1.0 - chain.chance[chain.port[3 * port + 1]]), own)
        work.escape[j] = work.escape[j] * larger(time >= chain.time[j], 1.0 - chain.chance[chain.port[3 * port + 2]])
    work.escape[i] = own
    return state


@helper
def sweep(chain: Chain, work: Work, state: Any) -> Any:
    """Redraw each free time. `escape` must be current."""
    for number in range(work.free):
        state = _redraw(chain, work, skip(work.facts, _FACTS * number), state)
    return state


@helper
def _tally(chain: Chain, work: Work, receiver: Pointer, expected: bool, state: Any) -> tuple[Any, Vec]:
    """Add the trials of the present histories to the scratch, as `gibbs` counts them, and renew `escape`.

    Returns also how many activations have no cause. If `expected`, successes lack the factor of their edge's chance.
    """
    uncaused = splat(0.0, work.escape)
    for i in range(chain.nodes):
        time, own = chain.time[i], skip(work.of_nodes, _TALLIES * i)
        own[_SENT] = own[_SENT] + larger(chain.end - 1.0 - time, 0.0)
        if not receiver[chain.node[i]]:
            continue
        own[_SOURCE] = own[_SOURCE] + (time == 0.0)
        struck, is_caused = _struck(chain, work, i)
        uncaused = if_less(0.0, struck, uncaused, uncaused + is_caused)
        last = smaller(time, chain.end - 1.0)
        sums = skip(work.of_ports, -2 * chain.ptr[0])
        if expected:
            credit = is_caused / (struck + TINY)
            for port in range(chain.ptr[i], chain.ptr[i + 1]):
                trials = last - chain.time[chain.port[3 * port]]
                trials = larger(trials, 0.0)
                sums[2 * port] = sums[2 * port] + smaller(trials, 1.0) * credit
                sums[2 * port + 1] = sums[2 * port + 1] + trials
            is_open = is_caused
        else:
            state, left = uniforms(state)
            left, survival, is_open = left * struck, splat(1.0, time), is_caused
            for port in range(chain.ptr[i], chain.ptr[i + 1]):
                waited = time - 1.0 - chain.time[chain.port[3 * port]]
                share = if_less(waited, 0.0, 0.0, survival * chain.chance[chain.port[3 * port + 1]])
                left, survival = left - share, survival - share
                sums[2 * port + 1] = if_less(waited, 0.0, sums[2 * port + 1], sums[2 * port + 1] + waited + is_open)
                sums[2 * port] = if_less(left, 0.0, sums[2 * port] + is_open, sums[2 * port])
                is_open = if_less(left, 0.0, 0.0, is_open)
            credit = if_less(left, survival * outside_at(chain, i, time), is_open, 0.0)
        own[_STRUCK] = if_less(chain.lead, time, own[_STRUCK] + credit, own[_STRUCK])
        spared = larger(chain.end - 1.0 - larger(time - 1.0, chain.lead), 0.0)
        own[_SPARED] = own[_SPARED] + if_less(chain.lead, time, spared - is_open, spared)
    return state, uncaused


@helper
def _add_up(
    chain: Chain,
    work: Work,
    receiver: Pointer,
    expected: bool,
    weight: Vec,
    edges: Pointer,
    outside: Pointer,
    sources: Pointer,
    sent: Pointer,
) -> None:
    """From the scratch to the cells of the edges, the background and the sources, and to `Counts.sent`."""
    sums = skip(work.of_ports, -2 * chain.ptr[0])
    for i in range(chain.nodes):
        node, own = chain.node[i], skip(work.of_nodes, _TALLIES * i)
        sent[node] += total(own[_SENT] * weight)
        if not receiver[node]:
            continue
        add_totals(skip(sources, 2 * node), own[_SOURCE] * weight, (0.0 - own[_SOURCE]) * weight)
        successes = own[_STRUCK] * (chain.background[node] if expected else 1.0)
        add_totals(skip(outside, 2 * node), successes * weight, (0.0 - successes - own[_SPARED]) * weight)
        for port in range(chain.ptr[i], chain.ptr[i + 1]):
            edge = chain.port[3 * port + 1]
            if edge >= 0:
                successes = sums[2 * port] * (chain.chance[edge] if expected else 1.0)
                failures = sums[2 * port + 1] - work.of_nodes[_TALLIES * chain.port[3 * port] + _SENT] - successes
                add_totals(skip(edges, 2 * edge), successes * weight, failures * weight)


@helper
def sample_packs(
    stored: Stored,
    share: tuple[int, int],
    parameters: Parameters,
    weights: np.ndarray,
    times: np.ndarray,
    schedule: Schedule,
    key: Any,
    lanes: np.ndarray,
    counts: Counts,
) -> None:
    """As `gibbs.sample`, without joint moves."""
    receiver, sources = address(stored.receiver), vectors(address(lanes), WIDE)
    edges, nodes = address(counts.cells), len(counts.sent)
    outside = skip(edges, counts.cells.size - 4 * nodes)
    for node in range(nodes):
        address(counts.sent)[node] = 0.0
    for pack in range(share[0], share[1]):
        chain = open_chain(stored, parameters, times, pack)
        each = load(skip(address(weights), pack * WIDTH)) / schedule.sweeps
        count_sources(chain, skip(address(stored.seen_sources), pack * WIDTH), sources)
        work = prepare(chain, sources)
        fill(work.of_ports, 0, 2 * (chain.ptr[chain.nodes] - chain.ptr[0]) + _TALLIES * chain.nodes, 0.0)
        find_escapes(chain, work)
        state = stream(key, pack)
        uncaused = sourceless = splat(0.0, WIDE)
        for _ in range(schedule.sweeps):
            state = sweep(chain, work, state)
            state, lacking = _tally(chain, work, receiver, schedule.expected, state)
            uncaused, sourceless = uncaused + lacking, sourceless + (sources[0] == 0.0)
            add_marginals(chain, address(counts.marginals), counts.marginals.shape[1], each)
        _add_up(
            chain,
            work,
            receiver,
            schedule.expected,
            each,
            edges,
            outside,
            skip(outside, 2 * nodes),
            address(counts.sent),
        )
        counts.totals[UNCAUSED] += total(uncaused * each)
        counts.totals[SOURCELESS] += total(sourceless * each)
    add_unheard(stored.sender, counts)
