"""Regions that are kept from one sweep to the next, and the parameters that a sweep runs under.

Every edge out of a region is handled without being listed: a node's pressure on all its receivers is known, so that on
the receivers outside is what the region's own ports leave of it. Failures are counted likewise.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmptorch.kernels.jit import helper, kernel
from dmptorch.kernels.lanes import WIDE, WIDTH, Pointer, address, fill, prefetch, skip, vectors
from dmptorch.kernels.reach import Reach, clear, explore
from dmptorch.kernels.region import Packs, list_seeds

SUREST = 1 - 1e-9
"""The highest chance of a trial. A sweep divides by one minus it."""

SIZES = 7
NODES, PORTS, BOUNDARY, DEGREE, FREE_NODES, FREE_PORTS, PAIRED_PORTS = range(SIZES)
"""The columns of a region's sizes: its nodes and ports, the edges that leave it, and its largest degree; then the nodes
whose time is free in some lane, their ports, and those of their ports that lead to another free node."""


class Stored(NamedTuple):
    """The nodes and ports of all regions, one region after another. The arrays of lanes are aligned."""

    node_ptr: np.ndarray  # [packs + 1]
    node: np.ndarray
    earliest: np.ndarray  # [nodes, WIDTH], of the times that a lane allows; both are the end if it cannot be reached
    latest: np.ndarray
    record: np.ndarray  # [nodes, WIDTH] rows of `likelihood` or -1; empty if no record can err
    likelihood: np.ndarray
    port_ptr: np.ndarray  # [nodes + 1]
    port: np.ndarray  # [ports, 3]: the local node behind it, the edge from that, and the edge to that
    end: np.ndarray  # [packs], float64
    occupied: np.ndarray  # [packs], how many of the first lanes hold a cascade
    seen_sources: np.ndarray  # [slots], how many sources a cascade was seen to have
    receiver: np.ndarray  # [N], 0 or 1
    sender: np.ndarray  # [E], or -1 for an edge whose target is no receiver
    lead: int
    onset: float
    continuous: bool

    @classmethod
    def empty(cls) -> Stored:
        """Of no regions."""
        ptr, lanes = np.zeros(1, dtype=np.int64), np.zeros((0, WIDTH))
        return cls(
            node_ptr=ptr,
            node=np.zeros(0, dtype=np.int32),
            earliest=lanes,
            latest=lanes,
            record=np.zeros((0, WIDTH), dtype=np.int32),
            likelihood=np.zeros((0, 0)),
            port_ptr=ptr,
            port=np.zeros((0, 3), dtype=np.int32),
            end=np.zeros(0),
            occupied=np.zeros(0, dtype=np.int64),
            seen_sources=np.zeros(0),
            receiver=np.zeros(0, dtype=np.uint8),
            sender=np.zeros(0, dtype=np.int64),
            lead=0,
            onset=0.0,
            continuous=False,
        )


class Parameters(NamedTuple):
    """One state of a chain's parameters. A pressure is `-log(1 - chance)`, and a rate is its own."""

    chance: np.ndarray  # [1 + E, R, K], after a row of zeros for the edge -1
    pressure: np.ndarray  # likewise
    sent: np.ndarray  # [N, R, K], the pressure of all edges from a node to the receivers
    background: np.ndarray  # [N]
    source_odds: np.ndarray  # [N]
    sourceless: np.ndarray  # [1], as in `Dynamics`

    @classmethod
    def zeros(cls, nodes: int, edges: int, rows: int, ages: int) -> Parameters:
        chance, pressure = np.zeros((2, 1 + edges, rows, ages))
        return cls(chance, pressure, np.zeros((nodes, rows, ages)), np.zeros(nodes), np.zeros(nodes), np.ones(1))


class Chain(NamedTuple):
    """One pack and its `Parameters`, as pointers. Nodes are numbered locally."""

    nodes: int
    end: float
    node: Pointer
    earliest: Pointer
    latest: Pointer
    time: Pointer
    noisy: bool
    record: Pointer
    likelihood: Pointer
    ptr: Pointer
    port: Pointer
    rows: int
    ages: int
    chance: Pointer
    pressure: Pointer
    sent: Pointer
    background: Pointer
    source_odds: Pointer
    sourceless: float
    lead: int
    onset: float
    continuous: bool


@kernel
def set_hazards(senders: np.ndarray, continuous: bool, parameters: Parameters, hazard: np.ndarray) -> None:
    """Fill the first three fields of `parameters` from the flat `hazard`. `senders` is `Stored.sender`."""
    cells = parameters.sent.size // len(parameters.sent)
    chance, pressure, sent = address(parameters.chance), address(parameters.pressure), address(parameters.sent)
    for cell in range(parameters.sent.size):
        sent[cell] = 0.0
    for edge in range(len(senders)):
        sender = senders[edge]
        for cell in range(cells):
            value = hazard[edge * cells + cell]
            at = (edge + 1) * cells + cell
            chance[at] = value if continuous else min(value, SUREST)
            pressure[at] = value if continuous else -math.log1p(-chance[at])
            if sender >= 0:
                sent[sender * cells + cell] += pressure[at]


@helper
def open_chain(stored: Stored, parameters: Parameters, times: np.ndarray, pack: int) -> Chain:
    low = stored.node_ptr[pack]
    _, rows, ages = parameters.chance.shape
    return Chain(
        nodes=stored.node_ptr[pack + 1] - low,
        end=stored.end[pack],
        node=skip(address(stored.node), low),
        earliest=skip(vectors(address(stored.earliest), WIDE), low),
        latest=skip(vectors(address(stored.latest), WIDE), low),
        time=skip(vectors(address(times), WIDE), low),
        noisy=len(stored.record) > 0,
        record=skip(address(stored.record), low * WIDTH),
        likelihood=address(stored.likelihood),
        ptr=skip(address(stored.port_ptr), low),
        port=address(stored.port),
        rows=rows,
        ages=ages,
        chance=skip(address(parameters.chance), rows * ages),
        pressure=skip(address(parameters.pressure), rows * ages),
        sent=address(parameters.sent),
        background=address(parameters.background),
        source_odds=address(parameters.source_odds),
        sourceless=parameters.sourceless[0],
        lead=stored.lead,
        onset=stored.onset,
        continuous=stored.continuous,
    )


@helper
def boundary_pressure(chain: Chain, i: int, out: Pointer) -> None:
    """Write the `[R, K]` pressure of a node on its receivers outside the region."""
    cells = chain.rows * chain.ages
    for cell in range(cells):
        whole = left = chain.sent[chain.node[i] * cells + cell]
        for port in range(chain.ptr[i], chain.ptr[i + 1]):
            left -= chain.pressure[chain.port[3 * port + 2] * cells + cell]
        out[cell] = left if left > 1e-12 * whole else 0.0  # less is rounding


@kernel
def store(
    packs: Packs, chosen: np.ndarray, reach: Reach, scratch: np.ndarray, stored: Stored, sizes: np.ndarray
) -> None:
    """Write the `sizes` of the `chosen` packs, and also fill `stored` with them unless it has no room.

    The nodes come in the order that `region.build` gives them. `scratch [3, N]` holds -1 in its first row.
    """
    wiring, records = packs.wiring, packs.records
    position, nodes, is_free = address(scratch[0]), address(scratch[1]), address(scratch[2])
    ptr, neighbor, outgoing = address(wiring.ptr), address(wiring.neighbor), address(wiring.outgoing)
    incoming = address(wiring.incoming)
    filling = len(stored.node) > 0
    ports = 0
    for row in range(len(chosen)):
        low = stored.node_ptr[row]
        count = 0
        end = stored.end[row]
        for lane in range(WIDTH):
            c = packs.member[chosen[row] * WIDTH + lane]
            if c < 0:
                continue
            found = explore(wiring, packs.events, c, packs.rules, list_seeds(packs.seeds, c, reach.seeds), reach)
            for j in range(found):
                new = reach.found[j]
                if position[new] < 0:
                    position[new] = count
                    nodes[count] = new
                    is_free[count] = 0
                    prefetch(incoming, ptr[new])
                    if filling:  # inactive, in the lanes that do not reach it
                        stored.node[low + count] = new
                        fill(vectors(address(stored.earliest), WIDE), low + count, low + count + 1, end)
                        fill(vectors(address(stored.latest), WIDE), low + count, low + count + 1, end)
                    count += 1
                event = reach.event[new]
                latest = packs.events.last[event] if event >= 0 else end
                is_free[position[new]] |= reach.early[new] < latest
                if filling:
                    at = (low + position[new]) * WIDTH + lane
                    address(stored.earliest)[at] = reach.early[new]
                    address(stored.latest)[at] = latest
                    if len(stored.record) and packs.visible[new]:
                        address(stored.record)[at] = records.of_event[event] if event >= 0 else records.of_no_event[c]
            clear(packs.events, c, reach, found)
        size = skip(address(sizes), row * SIZES)
        size[NODES] = count
        for i in range(count):
            first = ports
            for port in range(ptr[nodes[i]], ptr[nodes[i] + 1]):
                j = position[neighbor[port]]
                if j < 0:
                    size[BOUNDARY] += outgoing[port] >= 0
                    continue
                if filling:
                    own = skip(address(stored.port), 3 * ports)
                    own[0], own[1], own[2] = j, incoming[port], outgoing[port]
                size[PAIRED_PORTS] += is_free[i] & is_free[j]
                ports += 1
            size[PORTS] += ports - first
            size[DEGREE] = max(size[DEGREE], ports - first)
            size[FREE_NODES] += is_free[i]
            size[FREE_PORTS] += is_free[i] * (ports - first)
            if filling:
                stored.port_ptr[low + i + 1] = ports
        for i in range(count):
            position[nodes[i]] = -1
