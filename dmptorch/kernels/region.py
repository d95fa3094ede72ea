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
from dmptorch.kernels.jit import helper, inlined, kernel
from dmptorch.kernels.lanes import WIDE, WIDTH, Pointer, address, fill, scalars, skip, splat, vectors
from dmptorch.kernels.reach import Reach, Rules, clear, explore

_HUB = 32  # ports
LEAK = 1e-20
"""A chance of activating without cause, which keeps messages positive before the real cause is found."""


class Seeds(NamedTuple):
    """The hidden nodes that can activate unprompted, in clusters, and the clusters that bear on each cascade."""

    ptr: np.ndarray  # [cascades + 1]
    cluster: np.ndarray
    member_ptr: np.ndarray  # [clusters + 1]
    member: np.ndarray


class Packs(NamedTuple):
    """Distinct cascades in packs of `WIDTH` that share an end."""

    wiring: Wiring  # of the edges into the receivers
    receiver: np.ndarray  # [N] bool, the nodes whose likelihood is wanted; the others only send
    visible: np.ndarray  # [N] bool
    events: Events  # as recorded
    bounds: Events  # the same events, with the true times that each allows
    rules: Rules
    seeds: Seeds
    prior: np.ndarray  # [N], the chance of being a source where that was not seen
    recording: np.ndarray  # from `inference.local.recording`
    lead: int  # the steps in which a cascade may have begun unseen, before its first event
    onset: float  # the chance in each of those steps that a node starts one
    member: np.ndarray  # [packs * WIDTH], a cascade or -1
    weight: np.ndarray  # [packs * WIDTH], how often it occurs
    end: np.ndarray  # [packs]
    number: np.ndarray  # [packs], among those of all ranks


class Memory(NamedTuple):
    """One thread's buffers, for regions of up to `nodes`, `ports` and `misses`."""

    reach: Reach
    position: np.ndarray  # [N], -1 between packs
    integers: np.ndarray
    floats: np.ndarray
    nodes: int
    ports: int
    misses: int


class Region(NamedTuple):
    """The nodes that some lane may activate. They and their ports are numbered locally."""

    horizon: int
    nodes: int
    node: Pointer  # local node -> node
    uncertain: Pointer  # whether some lane allows the node several times
    order: Pointer  # the nodes, earliest first
    dirty: Pointer  # scratch, one a node
    heavy: Pointer  # as in `misses`; scratch before that
    ptr: Pointer  # local node -> its first port
    other: Pointer  # port -> the local node behind it
    twin: Pointer
    edge: Pointer  # port -> the edge that comes in through it, or -1
    miss_ptr: Pointer  # local node -> its first miss
    miss: Pointer  # the edges that leave the region
    factor: Pointer  # [local node, 2 (T + 1)]
    share: Pointer  # [local node, T + 1], of a heavy node's misses
    free: Pointer  # the vectors after those


def integers_needed(nodes: int, ports: int, misses: int, horizon: int) -> int:
    return 7 * nodes + 3 * ports + misses + horizon + 4


@helper
def _observe(packs: Packs, reach: Reach, c: int, node: int, end: int, out: Pointer) -> bool:
    """Write one lane's weight of each time into the second halves, and say whether several times are allowed."""
    j, noisy = reach.event[node], len(packs.recording) > 0
    first, last = (packs.bounds.first[j], packs.bounds.last[j]) if j >= 0 else (0, end)
    chance = 1.0 if last == 0 and not noisy else packs.prior[node] if first == 0 else 0.0
    out[(2 * end + 1) * WIDTH] = 0.0
    for t in range(int(reach.early[node]), last + 1):
        out[(2 * t + 1) * WIDTH] = 1.0 - chance if t else chance
    if noisy and packs.visible[node]:
        stop = packs.events.end[c]
        low, high = (packs.events.first[j], packs.events.last[j]) if j >= 0 else (stop, stop)
        for t in range(end + 1):
            out[(2 * t + 1) * WIDTH] *= (
                packs.recording[t, (end if high == stop else high) + 1] - packs.recording[t, low]
            )
    return reach.early[node] < last


@helper
def _list_seeds(seeds: Seeds, c: int, out: np.ndarray) -> np.ndarray:
    count = 0
    for k in range(seeds.ptr[c], seeds.ptr[c + 1]):
        for j in range(seeds.member_ptr[seeds.cluster[k]], seeds.member_ptr[seeds.cluster[k] + 1]):
            out[count], count = seeds.member[j], count + 1
    return out[:count]


@helper
def build(packs: Packs, pack: int, memory: Memory, measuring: bool) -> Region:
    """The region of a pack, with the observations in its factors. If `measuring`, only its size is of use."""
    end, position, reach, room = packs.end[pack], memory.position, memory.reach, memory.nodes
    node = address(memory.integers)
    uncertain, order, early = skip(node, room), skip(node, 2 * room), skip(node, 3 * room)
    ptr, miss_ptr, other = skip(node, 5 * room), skip(node, 6 * room + 1), skip(node, 7 * room + 2)
    twin, edge, miss = skip(other, memory.ports), skip(other, 2 * memory.ports), skip(other, 3 * memory.ports)
    factor, size, count = vectors(address(memory.floats), WIDE), 2 * end + 2, 0
    for lane in range(WIDTH):
        c = packs.member[pack * WIDTH + lane]
        if c < 0:
            continue
        found = explore(packs.wiring, packs.bounds, c, packs.rules, _list_seeds(packs.seeds, c, reach.seeds), reach)
        for j in range(found):
            new = reach.found[j]
            if position[new] < 0:
                position[new], node[count], uncertain[count], early[count] = count, new, 0, end
                if not measuring:
                    fill(factor, count * size, count * size + size - 1, 0.0)
                    factor[count * size + size - 1] = splat(1.0, factor)
                count += 1
            i = position[new]
            early[i] = min(early[i], int(reach.early[new]))
            if not measuring:
                uncertain[i] |= _observe(packs, reach, c, new, end, skip(scalars(skip(factor, i * size)), lane))
        clear(packs.bounds, c, reach, found)
    share, heavy = skip(factor, count * size), skip(node, 4 * room)
    free = skip(share, count * (end + 1))
    region = Region(
        end, count, node, uncertain, order, early, heavy, ptr, other, twin, edge, miss_ptr, miss, factor, share, free
    )
    _sort(region, early, skip(miss, memory.misses))
    _connect(region, packs.wiring, position, measuring)
    for i in range(count):
        position[node[i]] = -1
    return region


@helper
def _sort(region: Region, early: Pointer, tally: Pointer) -> None:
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
def _port(region: Region, i: int, number: int) -> int:
    """A hub's ports are shuffled by the stride in `heavy`: a long run of like messages would underflow."""
    stride, low = region.heavy[i], region.ptr[i]
    return low + (number if stride == 1 else np.int64(number) * stride % (region.ptr[i + 1] - low))


@helper
def _connect(region: Region, wiring: Wiring, position: np.ndarray, measuring: bool) -> None:
    """The first round counts each node's ports and lists its misses, and the second fills the ports from the back."""
    ptr, left, misses = region.ptr, region.dirty, 0
    ptr[0] = region.miss_ptr[0] = 0
    for i in range(region.nodes):
        left[i] = 0
        for port in range(wiring.ptr[region.node[i]], wiring.ptr[region.node[i] + 1]):
            if position[wiring.neighbor[port]] >= 0:
                left[i] += 1
            elif wiring.outgoing[port] >= 0:
                if not measuring:
                    region.miss[misses] = wiring.outgoing[port]
                misses += 1
        ptr[i + 1], region.miss_ptr[i + 1] = ptr[i] + left[i], misses
        region.heavy[i] = int(0.618 * left[i]) if left[i] > _HUB else 1
        while region.heavy[i] > 1 and math.gcd(region.heavy[i], left[i]) > 1:
            region.heavy[i] += 1
    for i in range(0 if measuring else region.nodes):
        for port in range(wiring.ptr[region.node[i]], wiring.ptr[region.node[i] + 1]):
            j = position[wiring.neighbor[port]]
            if j > i:
                left[i], left[j] = left[i] - 1, left[j] - 1
                here, there = _port(region, i, left[i]), _port(region, j, left[j])
                region.other[here], region.twin[here], region.edge[here] = j, there, wiring.incoming[port]
                region.other[there], region.twin[there], region.edge[there] = i, here, wiring.outgoing[port]


@helper
def add_outside(region: Region, packs: Packs, background: np.ndarray) -> None:
    """Turn the receivers' observations into factors, relative to a node that the background never strikes."""
    for i in range(region.nodes):
        if packs.receiver[region.node[i]]:
            chance = background[region.node[i]] if len(background) else 0.0
            factor, scale = skip(region.factor, i * (2 * region.horizon + 2)), 1.0
            for t in range(region.horizon - 1, 0, -1):
                scale /= 1.0 - chance
                seen = factor[2 * t + 1] * scale
                factor[2 * t], factor[2 * t + 1] = (
                    seen * (1.0 - chance),
                    seen * (chance + (packs.onset if t <= packs.lead else LEAK)),
                )
            factor[1] = factor[1] * scale


@kernel
def measure(packs: Packs, memory: Memory, low: int, sizes: np.ndarray) -> None:
    """Write the nodes, the ports, the misses and the largest degree of each region from pack `low` on."""
    for row in range(len(sizes)):
        region = build(packs, low + row, memory, True)
        sizes[row, 0], sizes[row, 1] = region.nodes, region.ptr[region.nodes]
        sizes[row, 2], sizes[row, 3] = region.miss_ptr[region.nodes], 1
        for i in range(region.nodes):
            sizes[row, 3] = max(sizes[row, 3], region.ptr[i + 1] - region.ptr[i])


@kernel
def list_nodes(packs: Packs, memory: Memory, ptr: np.ndarray, out: np.ndarray) -> None:
    """Write the nodes of each region, in their local order, from `out[ptr[pack]]` on."""
    for pack in range(len(packs.end)):
        region = build(packs, pack, memory, True)
        for i in range(region.nodes):
            out[ptr[pack] + i] = region.node[i]
