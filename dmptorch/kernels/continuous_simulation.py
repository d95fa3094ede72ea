"""Simulation in continuous time, where delays are exponential: Dijkstra's algorithm on drawn edge lengths."""

from __future__ import annotations

import heapq
from typing import Any, NamedTuple

import numpy as np

from dmptorch.data.wiring import Wiring
from dmptorch.kernels.jit import helper, kernel
from dmptorch.kernels.lanes import Pointer, address, skip
from dmptorch.kernels.random import stream, uniform
from dmptorch.kernels.simulation import Begun

RECOVERED = 2
"""In `Begun.state`."""


class Rates(NamedTuple):
    hazard: np.ndarray  # [E, R, 1]
    background: np.ndarray  # [N] or empty
    recovery: np.ndarray  # [N] or empty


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
    dynamics: Rates,
    begun: Begun,
    first: int,
    horizon: float,
    key: Any,
    out: np.ndarray,
    sizes: np.ndarray,
) -> int:
    """Run the cascades from number `first` on, in which the nodes that have `begun` are sources or have recovered.

    Writes nodes, their times and their recoveries to the rows of `out`, and returns how many cascades it finished
    before that was full.
    """
    time = np.full(len(wiring.ptr) - 1, horizon)
    rows = dynamics.hazard.shape[1]
    written = 0
    for c in range(len(sizes)):
        if written + len(time) > out.shape[1]:
            return c
        state, begin = stream(key, first + c), written
        due: list[Any] = [
            (0.0, np.int64(node)) for node in np.unique(begun.node[begun.ptr[first + c] : begun.ptr[first + c + 1]])
        ]
        for _, node in due:
            time[node] = 0
        for node in range(len(dynamics.background)):
            state, draw = uniform(state)
            arrival = -np.log(draw) / dynamics.background[node]
            if arrival < time[node]:
                time[node] = arrival
                heapq.heappush(due, (arrival, np.int64(node)))
        has_recovered = np.zeros(len(time) * (len(dynamics.recovery) > 0), dtype=np.bool_)
        for row in range(begun.ptr[first + c], begun.ptr[first + c + 1] if len(has_recovered) else 0):
            has_recovered[begun.node[row]] = begun.state[row] == RECOVERED
        while len(due):
            now, sender = heapq.heappop(due)
            if now > time[sender]:
                continue
            stop = horizon
            if len(dynamics.recovery):
                state, draw = uniform(state)
                stop = 0.0 if has_recovered[sender] else min(now - np.log(draw) / dynamics.recovery[sender], horizon)
            out[0, written], out[1, written], out[2, written] = sender, now, stop
            written += 1
            for port in range(wiring.ptr[sender], wiring.ptr[sender + 1]):
                node, edge = wiring.neighbor[port], wiring.outgoing[port]
                if edge >= 0 and time[node] > now:
                    state, draw = uniform(state)
                    rates = skip(address(dynamics.hazard), edge * rows)
                    arrival = _continuous_arrival(rates, rows, now, -np.log(draw))
                    if arrival < min(time[node], stop):
                        time[node] = arrival
                        heapq.heappush(due, (arrival, np.int64(node)))
        for j in range(begin, written):
            time[int(out[0, j])] = horizon
        sizes[c] = written - begin
    return len(sizes)
