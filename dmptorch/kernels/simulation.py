"""Event-driven simulation: a cascade costs in proportion to the edges that it touches."""

from __future__ import annotations

import heapq
from typing import Any, NamedTuple

import numpy as np

from dmptorch.data.wiring import Wiring
from dmptorch.kernels.dynamics import DynamicsArrays, search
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


class Begun(NamedTuple):
    """How each cascade stands when its simulation takes over, at the step `now`."""

    ptr: np.ndarray  # [M + 1], into the nodes that have activated before then
    node: np.ndarray
    course: np.ndarray  # [nodes, 3]: when each activated, became infectious and recovered; `now` if not yet
    now: np.ndarray  # [M]
    start: np.ndarray  # [M], on the calendar


@helper
def arrival_of(hazard: Pointer, rows: int, ages: int, sent: int, first: int, limit: int, draw: float) -> int:
    """When an edge whose sender became infectious at `sent` transmits, from `first` on, or `limit` if not before."""
    survival = 1.0
    for t in range(first, limit):
        chance = hazard[(min(t, rows) - 1) * ages + min(t - sent, ages) - 1]
        if t >= rows and t - sent >= ages:
            return t + _wait(chance, draw / survival, limit - t) if chance > 0 else limit
        survival *= 1.0 - chance
        if draw >= survival:
            return t
    return limit


@helper
def _arrival_by_contact(
    dynamics: DynamicsArrays, edge: int, start: int, sent: int, first: int, limit: int, draw: float
) -> int:
    """`arrival_of`, for an edge that tries once in each of its contacts."""
    _, rows, ages = dynamics.hazard.shape
    calendar, survival = dynamics.calendar, 1.0
    for contact in range(
        search(address(calendar.step), calendar.ptr[edge], calendar.ptr[edge + 1], start + first),
        calendar.ptr[edge + 1],
    ):
        t = calendar.step[contact] - start
        if t >= limit:
            break
        survival *= (1.0 - dynamics.hazard[edge, min(t, rows) - 1, min(t - sent, ages) - 1]) ** calendar.tries[contact]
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
    begun: Begun,
    first: int,
    horizon: int,
    key: Any,
    out: np.ndarray,
    sizes: np.ndarray,
) -> int:
    """Run cascades from number `first` on.

    Writes nodes, their times, and any times of recovery and of onset to the rows of `out`, and returns how many
    cascades it finished before that was full.
    """
    nodes = len(wiring.ptr) - 1
    _, rows, ages = dynamics.hazard.shape
    time = np.full(nodes, horizon, dtype=np.int32)
    row_of = np.empty(nodes, dtype=np.int64)  # in `begun`, of a node that activated before `now`
    head = np.full(horizon, -1, dtype=np.int32)  # for each step, a linked list of the nodes due then
    due = np.empty((len(wiring.twin) + 2 * nodes, 2), dtype=np.int32)
    ports, neighbor, outgoing = address(wiring.ptr), address(wiring.neighbor), address(wiring.outgoing)
    latent, infectious = address(dynamics.latent), address(dynamics.infectious)
    background_rows = len(dynamics.background) // nodes
    written = 0
    for c in range(first, first + len(sizes)):
        if written + nodes > out.shape[1]:
            return c - first
        state, begin, queued, latest, now = stream(key, c), written, 0, 0, begun.now[c]
        for j in range(begun.ptr[c], begun.ptr[c + 1] + nodes * (background_rows > 0)):
            if j < begun.ptr[c + 1]:
                node, arrival = int(begun.node[j]), int(begun.course[j, 0])
                row_of[node] = j
            else:
                node = j - begun.ptr[c + 1]
                state, draw = uniform(state)
                background = skip(address(dynamics.background), node * background_rows)
                arrival = arrival_of(background, background_rows, 1, 0, now, horizon, draw)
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
                onset, stop = t, horizon
                if len(dynamics.latent):
                    onset = int(begun.course[row_of[sender], 1]) if t < now else now
                    if onset >= now:
                        state, draw = uniform(state)
                        onset = arrival_of(latent, 1, len(dynamics.latent), t, max(t + 1, now), horizon, draw)
                tries_from = max(onset + 1, now)
                if t < now and begun.course[row_of[sender], 2] < now:
                    stop = int(begun.course[row_of[sender], 2])
                elif len(dynamics.recovery):
                    state, draw = uniform(state)
                    stop = tries_from + _wait(dynamics.recovery[sender], draw, horizon - tries_from)
                elif len(dynamics.infectious):
                    state, draw = uniform(state)
                    stop = arrival_of(infectious, 1, len(dynamics.infectious), onset, tries_from, horizon, draw)
                out[0, written], out[1, written], out[2, written], out[3, written] = sender, t, stop, onset
                written += 1
                for port in range(ports[sender], ports[sender + 1]):
                    node, edge = neighbor[port], outgoing[port]
                    limit = min(address(time)[node], stop + 1)
                    if limit <= tries_from or edge < 0:
                        continue
                    state, draw = uniform(state)
                    if len(dynamics.calendar.ptr):
                        arrival = _arrival_by_contact(dynamics, edge, begun.start[c], onset, tries_from, limit, draw)
                    else:
                        hazard = skip(address(dynamics.hazard), edge * rows * ages)
                        arrival = arrival_of(hazard, rows, ages, onset, tries_from, limit, draw)
                    if arrival < limit:
                        address(time)[node] = arrival
                        due[queued, 0], due[queued, 1], head[arrival] = node, head[arrival], queued
                        queued, latest = queued + 1, max(latest, arrival)
            t += 1
        for j in range(begin, written):
            address(time)[out[0, j]] = horizon
        sizes[c - first] = written - begin
    return len(sizes)


@kernel
def spread_continuously(
    wiring: Wiring,
    dynamics: DynamicsArrays,
    begun: Begun,
    first: int,
    horizon: float,
    key: Any,
    out: np.ndarray,
    sizes: np.ndarray,
) -> int:
    """`spread` with exponential delays, whose rates are in `dynamics`: Dijkstra's algorithm on drawn edge lengths.

    The nodes that have `begun` are sources, unless they recovered at 0.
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
            has_recovered[begun.node[row]] = begun.course[row, 2] == 0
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
