"""The part of the graph that a pack of cascades could have reached, and what was seen there.

Each lane of a vector is one cascade. A node's factor, like a message, is a pair of functions of its time `t`, stored
at `2 t` and `2 t + 1`: the weight if it still lacks a cause at `t`, and the weight if it has one or needs none.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmptorch.data.events import Events
from dmptorch.data.wiring import Wiring
from dmptorch.kernels import reach as reaching
from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.lanes import WIDE, WIDTH, Pointer, address, fill, scalars, skip, splat, vectors
from dmptorch.kernels.reach import Reach, Rules, clear, explore

_HUB = 32  # ports, from which their order matters to the range of a product
_GOLDEN_SECTION = 0.618  # of a hub's ports: the stride that spreads any run of them most evenly
LEAK = 1e-20
"""A chance of activating without cause, which keeps messages positive before the real cause is found."""


class Seeds(NamedTuple):
    """The hidden nodes that can activate unprompted, in clusters, and the clusters that bear on each cascade."""

    ptr: np.ndarray  # [cascades + 1]
    cluster: np.ndarray
    member_ptr: np.ndarray  # [clusters + 1]
    member: np.ndarray


class RecordTable(NamedTuple):
    """The likelihood of records that can err. All are empty if none can."""

    likelihood: np.ndarray  # [distinct records, T + 1], by true time
    may_be_source: np.ndarray  # [distinct records], whether the start went unseen
    of_event: np.ndarray  # [events], the row of each
    of_no_event: np.ndarray  # [cascades], the row of a visible node without an event


class Packs(NamedTuple):
    """Cascades in packs of `WIDTH` that share an end. The fields that `Evidence` also has mean the same."""

    wiring: Wiring  # of the edges into the receivers
    receiver: np.ndarray  # [N] bool, the nodes whose likelihood is wanted; the others only send
    visible: np.ndarray  # [N] bool
    events: Events  # with the true times that each allows
    records: RecordTable
    rules: Rules
    seeds: Seeds
    source_chance: np.ndarray  # [N], or empty if sources are learned
    lead: int
    onset: float
    member: np.ndarray  # [packs * WIDTH], a cascade or -1
    end: np.ndarray  # [packs]


class Memory(NamedTuple):
    """One thread's buffers, for regions of up to `nodes`, `ports` and `boundary` edges."""

    reach: Reach
    position: np.ndarray  # [N], -1 between packs
    integers: np.ndarray
    floats: np.ndarray
    nodes: int
    ports: int
    boundary: int

    @classmethod
    def of(cls, packs: Packs, nodes: int, ports: int, boundary: int, num_vectors: int) -> Memory:
        everyone = len(packs.receiver)
        horizon = int(packs.end.max(initial=1))
        integers = np.empty(7 * nodes + 3 * ports + boundary + horizon + 4, dtype=np.int32)  # as `build` divides them
        floats = np.empty((num_vectors + 1) * WIDTH)
        position = np.full(everyone, -1, dtype=np.int32)
        return cls(reaching.blank(everyone), position, integers, floats, nodes, ports, boundary)


class Region(NamedTuple):
    """The nodes that some lane may activate. They and their ports are numbered locally."""

    horizon: int
    nodes: int
    node: Pointer  # local node -> node
    uncertain: Pointer  # whether some lane allows the node several times
    order: Pointer  # the nodes, earliest first
    dirty: Pointer  # scratch, one a node
    heavy: Pointer  # as in `boundary`; scratch before that
    ptr: Pointer  # local node -> its first port
    other: Pointer  # port -> the local node behind it
    twin: Pointer
    edge: Pointer  # port -> the edge that comes in through it, or -1
    boundary_ptr: Pointer  # local node -> its first place in `boundary`
    boundary: Pointer  # the edges that leave the region
    factor: Pointer  # [local node, 2 (T + 1)]
    share: Pointer  # [local node, T + 1], of a heavy node's boundary weight
    free: Pointer  # the vectors after those


@inlined
def _allow(early: int, last: int, at_zero: float, later: float, end: int, out: Pointer) -> None:
    """Write one lane's prior on a node's start into the second halves, at the times `early..last`."""
    out[(2 * end + 1) * WIDTH] = 0.0
    for t in range(early, last + 1):
        out[(2 * t + 1) * WIDTH] = later if t else at_zero


@helper
def list_seeds(seeds: Seeds, c: int, out: np.ndarray) -> np.ndarray:
    count = 0
    for k in range(seeds.ptr[c], seeds.ptr[c + 1]):
        for j in range(seeds.member_ptr[seeds.cluster[k]], seeds.member_ptr[seeds.cluster[k] + 1]):
            out[count] = seeds.member[j]
            count += 1
    return out[:count]


@helper
def build(packs: Packs, pack: int, memory: Memory) -> Region:
    """The region of a pack, with the observations in its factors."""
    end = packs.end[pack]
    size = 2 * end + 2
    position, reach = memory.position, memory.reach
    records = packs.records
    node = address(memory.integers)
    uncertain = skip(node, memory.nodes)
    order = skip(uncertain, memory.nodes)
    early = skip(order, memory.nodes)
    heavy = skip(early, memory.nodes)
    ptr = skip(heavy, memory.nodes)
    boundary_ptr = skip(ptr, memory.nodes + 1)
    other = skip(boundary_ptr, memory.nodes + 1)
    twin = skip(other, memory.ports)
    edge = skip(twin, memory.ports)
    boundary = skip(edge, memory.ports)
    factor = vectors(address(memory.floats), WIDE)
    count = 0
    for lane in range(WIDTH):
        c = packs.member[pack * WIDTH + lane]
        if c < 0:
            continue
        found = explore(packs.wiring, packs.events, c, packs.rules, list_seeds(packs.seeds, c, reach.seeds), reach)
        for j in range(found):
            new = reach.found[j]
            if position[new] < 0:
                position[new] = count
                node[count] = new
                uncertain[count] = 0
                early[count] = end
                fill(factor, count * size, count * size + size - 1, 0.0)
                factor[count * size + size - 1] = splat(1.0, factor)  # inactive, in the lanes that do not reach it
                count += 1
            i = position[new]
            early[i] = min(early[i], int(reach.early[new]))
            # This writes `Evidence.weights`. A helper that took the arrays would count references for each node.
            event = reach.event[new]
            first, last = (packs.events.first[event], packs.events.last[event]) if event >= 0 else (0, end)
            row = -1
            if len(records.likelihood) and packs.visible[new]:
                row = records.of_event[event] if event >= 0 else records.of_no_event[c]
            at_zero = later = 1.0
            if len(packs.source_chance) and last > 0:
                at_zero = packs.source_chance[new] * (first == 0 and (row < 0 or records.may_be_source[row]))
                later = 1.0 - at_zero
            out = skip(scalars(skip(factor, i * size)), lane)
            _allow(int(reach.early[new]), last, at_zero, later, end, out)
            for t in range(0 if row < 0 else end + 1):
                out[(2 * t + 1) * WIDTH] *= records.likelihood[row, t]
            uncertain[i] |= reach.early[new] < last
        clear(packs.events, c, reach, found)
    share = skip(factor, count * size)
    region = Region(
        horizon=end,
        nodes=count,
        node=node,
        uncertain=uncertain,
        order=order,
        dirty=early,
        heavy=heavy,
        ptr=ptr,
        other=other,
        twin=twin,
        edge=edge,
        boundary_ptr=boundary_ptr,
        boundary=boundary,
        factor=factor,
        share=share,
        free=skip(share, count * (end + 1)),
    )
    sort_by_time(region, early, skip(boundary, memory.boundary))
    _connect(region, packs.wiring, position)
    for i in range(count):
        position[node[i]] = -1
    return region


@helper
def sort_by_time(region: Region, early: Pointer, tally: Pointer) -> None:
    """Fill `order` from each node's earliest time. `tally [T + 2]` is scratch."""
    for t in range(region.horizon + 2):
        tally[t] = 0
    for i in range(region.nodes):
        tally[early[i] + 1] += 1
    for t in range(region.horizon):
        tally[t + 1] += tally[t]
    for i in range(region.nodes):
        region.order[tally[early[i]]] = i
        tally[early[i]] += 1


@inlined
def _port(region: Region, i: int, number: int, stride: int) -> int:
    """A hub's ports are shuffled by a stride: a long run of like messages would underflow."""
    low = region.ptr[i]
    return low + (number if stride == 1 else np.int64(number) * stride % (region.ptr[i + 1] - low))


@helper
def open_ports(region: Region, i: int, degree: int) -> None:
    """Give the next node its number of ports, for `join` to fill."""
    left, stride = region.dirty, region.heavy
    left[i] = degree
    region.ptr[i + 1] = region.ptr[i] + degree
    stride[i] = int(_GOLDEN_SECTION * degree) if degree > _HUB else 1
    while stride[i] > 1 and math.gcd(stride[i], degree) > 1:
        stride[i] += 1


@inlined
def join(region: Region, i: int, j: int, incoming: int, outgoing: int) -> None:
    """Fill a port of each of two nodes, from the back. The edges are those into and out of `i`."""
    left, stride = region.dirty, region.heavy
    left[i] -= 1
    left[j] -= 1
    here = _port(region, i, left[i], stride[i])
    there = _port(region, j, left[j], stride[j])
    region.other[here], region.other[there] = j, i
    region.twin[here], region.twin[there] = there, here
    region.edge[here], region.edge[there] = incoming, outgoing


@helper
def _connect(region: Region, wiring: Wiring, position: np.ndarray) -> None:
    """The first round counts each node's ports and lists its boundary, and the second fills the ports."""
    leaving = 0
    region.ptr[0] = region.boundary_ptr[0] = 0
    for i in range(region.nodes):
        degree = 0
        for port in range(wiring.ptr[region.node[i]], wiring.ptr[region.node[i] + 1]):
            if position[wiring.neighbor[port]] >= 0:
                degree += 1
            elif wiring.outgoing[port] >= 0:
                region.boundary[leaving] = wiring.outgoing[port]
                leaving += 1
        region.boundary_ptr[i + 1] = leaving
        open_ports(region, i, degree)
    for i in range(region.nodes):
        for port in range(wiring.ptr[region.node[i]], wiring.ptr[region.node[i] + 1]):
            j = position[wiring.neighbor[port]]
            if j > i:
                join(region, i, j, wiring.incoming[port], wiring.outgoing[port])


@helper
def add_outside(region: Region, packs: Packs, background: np.ndarray, source: np.ndarray) -> None:
    """Turn the receivers' observations into factors, relative to a node that nothing outside the graph strikes."""
    for i in range(region.nodes):
        if packs.receiver[region.node[i]]:
            rate = background[region.node[i]] if len(background) else 0.0
            factor = skip(region.factor, i * (2 * region.horizon + 2))
            scale = 1.0
            for t in range(region.horizon - 1, 0, -1):
                chance = packs.onset if t <= packs.lead else rate
                scale /= 1.0 - chance
                seen = factor[2 * t + 1] * scale
                factor[2 * t] = seen * (1.0 - chance)
                factor[2 * t + 1] = seen * (chance + LEAK)
            if len(source):
                scale *= source[region.node[i]] / (1.0 - source[region.node[i]])
            factor[1] = factor[1] * scale
