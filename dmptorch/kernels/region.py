"""The part of the graph that a pack of cascades could have reached, and what was seen there.

Each lane of a vector is one cascade. A node's factor, like a message, is a pair of functions of its time `t`, stored
at `2 t` and `2 t + 1`: the weight if it still lacks a cause at `t`, and the weight if it has one or needs none.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.data.events import Events
from dmptorch.data.wiring import Wiring
from dmptorch.kernels.jit import helper, kernel
from dmptorch.kernels.lanes import WIDE, WIDTH, Pointer, address, fill, scalars, skip, splat, vectors
from dmptorch.kernels.reach import Reach, Rules, clear, explore

INERT, KNOWN, UNCERTAIN = 0, 1, 2
LEAK = 1e-20
"""A chance of activating without cause, which keeps messages positive before the real cause is found."""


class Packs(NamedTuple):
    """Distinct cascades in packs of `WIDTH` that share an end."""

    wiring: Wiring  # of the edges into the receivers
    receiver: np.ndarray  # [N] bool, the nodes whose likelihood is wanted; the others only send
    visible: np.ndarray  # [N] bool
    events: Events  # as recorded
    bounds: Events  # the same events, with the true times that each allows
    rules: Rules
    seeds: np.ndarray  # the hidden nodes that can activate unprompted
    prior: np.ndarray  # [N], the chance of being a source where that was not seen
    recording: np.ndarray  # from `inference.local.recording`
    lead: int  # the steps in which a cascade may have begun unseen, before its first event
    onset: float  # the chance in each of those steps that a node starts one
    member: np.ndarray  # [packs * WIDTH], a cascade or -1
    weight: np.ndarray  # [packs * WIDTH], how often it occurs
    end: np.ndarray  # [packs]


class Memory(NamedTuple):
    """One thread's buffers, for regions of up to `nodes` and `ports`."""

    reach: Reach
    position: np.ndarray  # [N], -1 between packs
    integers: np.ndarray
    floats: np.ndarray
    nodes: int
    ports: int


class Region(NamedTuple):
    """Nodes and ports are numbered locally. The inert nodes, which no lane activates, come last."""

    horizon: int
    nodes: int
    live: int
    node: Pointer  # local node -> node
    kind: Pointer
    order: Pointer  # the live nodes, earliest first
    dirty: Pointer  # scratch, one a node
    ptr: Pointer  # local node -> its first port
    other: Pointer  # port -> the local node behind it
    twin: Pointer
    edge: Pointer  # port -> the edge that comes in through it, or -1
    factor: Pointer  # [local node, 2 (T + 1)]
    free: Pointer  # the vectors after those


def integers_needed(nodes: int, ports: int, horizon: int) -> int:
    return 5 * nodes + 3 * ports + horizon + 3


@helper
def _admit(position: np.ndarray, node: Pointer, kind: Pointer, early: Pointer, new: int, count: int, end: int) -> int:
    if position[new] >= 0:
        return count
    position[new], node[count], kind[count], early[count] = count, new, INERT, end
    return count + 1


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
def build(packs: Packs, pack: int, memory: Memory, measuring: bool) -> Region:
    """The region of a pack, with the observations in its factors. If `measuring`, only its size is of use."""
    end, position, reach, wiring = packs.end[pack], memory.position, memory.reach, packs.wiring
    node = address(memory.integers)
    kind, order, early = skip(node, memory.nodes), skip(node, 2 * memory.nodes), skip(node, 3 * memory.nodes)
    ptr = skip(node, 4 * memory.nodes)
    other = skip(ptr, memory.nodes + 1)
    twin, edge, tally = skip(other, memory.ports), skip(other, 2 * memory.ports), skip(other, 3 * memory.ports)
    factor, size, count, live = vectors(address(memory.floats), WIDE), 2 * end + 2, 0, 0
    for lane in range(WIDTH):
        c = packs.member[pack * WIDTH + lane]
        if c < 0:
            continue
        found = explore(wiring, packs.bounds, c, packs.rules, packs.seeds, reach)
        for j in range(found):
            new = reach.found[j]
            live, count = count, _admit(position, node, kind, early, new, count, end)
            i = position[new]
            early[i], kind[i] = min(early[i], int(reach.early[new])), max(kind[i], KNOWN)
            if not measuring:
                if count > live:
                    _stay_inactive(skip(factor, i * size), size)
                if _observe(packs, reach, c, new, end, skip(scalars(skip(factor, i * size)), lane)):
                    kind[i] = UNCERTAIN
        clear(packs.bounds, c, reach, found)
    live = count
    for t in range(end + 2):
        tally[t] = 0
    for i in range(live):
        tally[early[i] + 1] += 1
    for t in range(end):
        tally[t + 1] += tally[t]
    for i in range(live):
        order[tally[early[i]]] = i
        tally[early[i]] += 1
    # The first round counts each node's ports in `early`, and the second fills them from the back.
    for i in range(live):
        early[i] = 0
    for filling in range(2 - measuring):
        for i in range(live):
            for port in range(wiring.ptr[node[i]], wiring.ptr[node[i] + 1]):
                j = position[wiring.neighbor[port]]
                if 0 <= j < i or (wiring.outgoing[port] < 0 and not 0 <= j < live):
                    continue
                if not filling:
                    count = _admit(position, node, kind, early, wiring.neighbor[port], count, 0)
                    early[i] += 1
                    early[position[wiring.neighbor[port]]] += 1
                    continue
                early[i], early[j] = early[i] - 1, early[j] - 1
                here, there = ptr[i] + early[i], ptr[j] + early[j]
                other[here], twin[here], edge[here] = j, there, wiring.incoming[port] if j < live else -1
                other[there], twin[there], edge[there] = i, here, wiring.outgoing[port]
        ptr[0] = 0
        for i in range(count * (1 - filling)):
            ptr[i + 1] = ptr[i] + early[i]
    for i in range(count):
        position[node[i]] = -1
        if i >= live and not measuring:
            _stay_inactive(skip(factor, i * size), size)
    return Region(
        end, count, live, node, kind, order, early, ptr, other, twin, edge, factor, skip(factor, count * size)
    )


@helper
def _stay_inactive(factor: Pointer, size: int) -> None:
    fill(factor, 0, size - 1, 0.0)
    factor[size - 1] = splat(1.0, factor)


@helper
def add_outside(region: Region, packs: Packs, background: np.ndarray) -> None:
    """Turn the receivers' observations into factors, relative to a node that the background never strikes."""
    for i in range(region.nodes):
        if packs.receiver[region.node[i]] and i < region.live:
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
    """Write the nodes, the ports and the largest degree of each region from pack `low` on."""
    for row in range(len(sizes)):
        region = build(packs, low + row, memory, np.bool_(True))
        sizes[row, 0], sizes[row, 1], sizes[row, 2] = region.nodes, region.ptr[region.nodes], 1
        for i in range(region.nodes):
            sizes[row, 2] = max(sizes[row, 2], region.ptr[i + 1] - region.ptr[i])


@kernel
def list_nodes(packs: Packs, memory: Memory, ptr: np.ndarray, out: np.ndarray) -> None:
    """Write the nodes of each region, in their local order, from `out[ptr[pack]]` on."""
    for pack in range(len(packs.end)):
        region = build(packs, pack, memory, np.bool_(True))
        for i in range(region.nodes):
            out[ptr[pack] + i] = region.node[i]
