"""Event-driven simulation: a cascade costs in proportion to the edges that it touches."""

from __future__ import annotations

import heapq
from typing import Any

import numpy as np

from dmptorch.data.wiring import Wiring
from dmptorch.kernels.dynamics import DynamicsArrays
from dmptorch.kernels.jit import helper, kernel
from dmptorch.kernels.lanes import Pointer, address, skip
from dmptorch.kernels.random import stream, uniform


@helper
def _wait(chance: float, draw: float, most: int) -> int:
    """A geometric number of failures before the first success, capped at `most`."""
    waited, survival = 0, 1.0 - chance
    while waited < min(most, 4) and draw < survival:  # short waits are cheaper to count than to take logarithms for
        waited, survival = waited + 1, survival * (1.0 - chance)
    if waited < 4 or waited == most:
        return waited
    return most if chance <= 0 or draw == 0 else int(min(max(np.log(draw) / np.log1p(-chance), 4), most))


@helper
def _arrival(hazard: Pointer, rows: int, ages: int, sent: int, limit: int, draw: float) -> int:
    """When an edge whose sender activated at `sent` transmits, or `limit` if not before."""
    survival = 1.0
    for t in range(sent + 1, limit):
        chance = hazard[(min(t, rows) - 1) * ages + min(t - sent, ages) - 1]
        if t >= rows and t - sent >= ages:
            return t + _wait(chance, draw / survival, limit - t) if chance > 0 else limit
        survival *= 1.0 - chance
        if draw >= survival:
            return t
    return limit


@helper
def _continuous_arrival(rates: Pointer, rows: int, sent: float, needed: float) -> float:
    """When the integral of the rate from `sent` on reaches `needed`. Row `r` holds from time `r` to `r + 1`."""
    now = sent
    for row in range(int(min(sent, rows - 1)), rows - 1):
        available = rates[row] * (row + 1 - now)
        if needed < available:
            return now + needed / rates[row]
        needed -= available
        now = row + 1.0
    return now + needed / rates[rows - 1]


@kernel
def spread(
    wiring: Wiring,
    dynamics: DynamicsArrays,
    ptr: np.ndarray,
    sources: np.ndarray,
    first: int,
    horizon: int,
    key: Any,
    out: np.ndarray,
    sizes: np.ndarray,
) -> int:
    """Run cascades from number `first` on, whose sources are `sources[ptr[c]:ptr[c + 1]]`.

    Writes nodes, times and any times of recovery to the rows of `out`, and returns how many cascades it finished
    before that was full.
    """
    nodes = len(wiring.ptr) - 1
    _, rows, ages = dynamics.hazard.shape
    time = np.full(nodes, horizon, dtype=np.int32)
    head = np.full(horizon, -1, dtype=np.int32)  # for each step, a linked list of the nodes due then
    due = np.empty((len(wiring.twin) + 2 * nodes, 2), dtype=np.int32)
    ports, neighbor, outgoing = address(wiring.ptr), address(wiring.neighbor), address(wiring.outgoing)
    written = 0
    for c in range(len(sizes)):
        if written + nodes > out.shape[1]:
            return c
        state, begin, queued, latest = stream(key, first + c), written, 0, 0
        for j in range(ptr[c], ptr[c + 1] + len(dynamics.background)):
            node, arrival = (sources[j], 0) if j < ptr[c + 1] else (j - ptr[c + 1], 1)
            if arrival:
                state, draw = uniform(state)
                arrival += _wait(dynamics.background[node], draw, horizon - 1)
            if arrival < time[node]:
                time[node], due[queued, 0], due[queued, 1], head[arrival] = arrival, node, head[arrival], queued
                queued, latest = queued + 1, max(latest, arrival)
        t = 0
        while t <= latest:
            item, head[t] = head[t], -1
            while item >= 0:
                sender, item = address(due)[2 * item], address(due)[2 * item + 1]
                if address(time)[sender] != t:
                    continue
                out[0, written], out[1, written], stop = sender, t, horizon
                if len(dynamics.recovery):
                    state, draw = uniform(state)
                    out[2, written] = t + 1 + _wait(dynamics.recovery[sender], draw, horizon - 1 - t)
                    stop = out[2, written] + 1
                written += 1
                for port in range(ports[sender], ports[sender + 1]):
                    node = neighbor[port]
                    limit = min(address(time)[node], stop)
                    if limit <= t + 1 or outgoing[port] < 0:
                        continue
                    state, draw = uniform(state)
                    arrival = _arrival(
                        skip(address(dynamics.hazard), outgoing[port] * rows * ages), rows, ages, t, limit, draw
                    )
                    if arrival < limit:
                        address(time)[node] = arrival
                        due[queued, 0], due[queued, 1], head[arrival] = node, head[arrival], queued
                        queued, latest = queued + 1, max(latest, arrival)
            t += 1
        for j in range(begin, written):
            address(time)[out[0, j]] = horizon
        sizes[c] = written - begin
    return len(sizes)


@kernel
def spread_continuously(
    wiring: Wiring,
    dynamics: DynamicsArrays,
    ptr: np.ndarray,
    sources: np.ndarray,
    first: int,
    horizon: float,
    key: Any,
    out: np.ndarray,
    sizes: np.ndarray,
) -> int:
    """`spread` with exponential delays, whose rates are in `dynamics`: Dijkstra's algorithm on drawn edge lengths."""
    time = np.full(len(wiring.ptr) - 1, horizon)
    rows = dynamics.hazard.shape[1]
    written = 0
    for c in range(len(sizes)):
        if written + len(time) > out.shape[1]:
            return c
        state, begin = stream(key, first + c), written
        due: list[Any] = [(0.0, np.int64(node)) for node in np.unique(sources[ptr[c] : ptr[c + 1]])]
        for _, node in due:
            time[node] = 0
        for node in range(len(dynamics.background)):
            state, draw = uniform(state)
            arrival = -np.log(draw) / dynamics.background[node]
            if arrival < time[node]:
                time[node] = arrival
                heapq.heappush(due, (arrival, np.int64(node)))
        while len(due):
            now, sender = heapq.heappop(due)
            if now > time[sender]:
                continue
            out[0, written], out[1, written] = sender, now
            written += 1
            for port in range(wiring.ptr[sender], wiring.ptr[sender + 1]):
                node, edge = wiring.neighbor[port], wiring.outgoing[port]
                if edge >= 0 and time[node] > now:
                    state, draw = uniform(state)
                    rates = skip(address(dynamics.hazard), edge * rows)
                    arrival = _continuous_arrival(rates, rows, now, -np.log(draw))
                    if arrival < time[node]:
                        time[node] = arrival
                        heapq.heappush(due, (arrival, np.int64(node)))
        for j in range(begin, written):
            time[int(out[0, j])] = horizon
        sizes[c] = written - begin
    return len(sizes)
