"""Simulation in steps, which costs in proportion to the edges of the active nodes."""

from __future__ import annotations

from typing import Any

import numpy as np

from dmptorch.data.wiring import Wiring
from dmptorch.kernels.dynamics import DynamicsArrays, search
from dmptorch.kernels.jit import helper, kernel
from dmptorch.kernels.lanes import address, skip
from dmptorch.kernels.random import stream, uniform
from dmptorch.kernels.simulation import Begun, arrival_of


@helper
def _hazard(dynamics: DynamicsArrays, edge: int, start: int, step: int, age: int) -> float:
    _, rows, ages = dynamics.hazard.shape
    chance, calendar = dynamics.hazard[edge, min(step, rows) - 1, min(age, ages) - 1], dynamics.calendar
    if not len(calendar.ptr):
        return chance
    place = search(address(calendar.step), calendar.ptr[edge], calendar.ptr[edge + 1], start + step)
    has_contact = place < calendar.ptr[edge + 1] and calendar.step[place] == start + step
    return 1 - (1 - chance) ** calendar.tries[place] if has_contact else 0.0


@helper
def _draw_past(
    wiring: Wiring,
    dynamics: DynamicsArrays,
    thresholds: np.ndarray,
    node: int,
    start: int,
    now: int,
    time: np.ndarray,
    has_reached: np.ndarray,
    room: np.ndarray,
    state: Any,
) -> tuple[Any, int]:
    """Which edges have reached a node that is still inactive at `now`, given that it is. Also returns their number."""
    low, high, levels = wiring.ptr[node], wiring.ptr[node + 1], len(thresholds)
    resists = 1.0
    for count in range(levels + 1):  # room[port, count] is the chance of that, given the arrivals before the port
        room[high - low, count] = resists
        resists *= 1 - thresholds[min(count, levels - 1)]
    for port in range(high - 1, low - 1, -1):
        edge, sent, untried, row = wiring.incoming[port], time[wiring.neighbor[port]], 1.0, port - low
        for step in range(sent + 1, now if edge >= 0 else 0):
            untried *= 1 - _hazard(dynamics, edge, start, step, step - sent)
        top = 1e-300
        for count in range(levels):
            room[row, count] = untried * room[row + 1, count] + (1 - untried) * room[row + 1, count + 1]
            top = max(top, room[row, count])
        for count in range(levels):
            room[row, count] /= top
        room[row, levels], room[row, levels + 1] = 0.0, untried
    count = 0
    for port in range(low, high):
        row = port - low
        reached = (1 - room[row, levels + 1]) * room[row + 1, count + 1]
        state, fraction = uniform(state)
        if fraction * (reached + room[row, levels + 1] * room[row + 1, count]) < reached:
            has_reached[wiring.incoming[port]], count = True, count + 1
    return state, count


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
    thresholds: np.ndarray,
    stifling: float,
) -> int:
    """As `kernels.simulation.spread`. Each arrival activates a node with the chance `thresholds[earlier arrivals]`."""
    nodes, levels = len(wiring.ptr) - 1, len(thresholds)
    time, stop = np.full(nodes, horizon, dtype=np.int64), np.full(nodes, horizon, dtype=np.int64)
    arrivals, has_reached = np.full(nodes, -1, dtype=np.int64), np.zeros(len(dynamics.hazard), dtype=np.bool_)
    rows, largest = len(dynamics.background) // nodes, 0
    struck = np.empty(nodes * (rows > 0), dtype=np.int64)
    for node in range(nodes):
        largest = max(largest, wiring.ptr[node + 1] - wiring.ptr[node])
    room, written = np.empty((largest + 1, levels + 2)), 0
    for c in range(first, first + len(sizes)):
        if written + nodes > out.shape[1]:
            return c - first
        state, begin, now, start = stream(key, c), written, begun.now[c], begun.start[c]
        for j in range(begun.ptr[c], begun.ptr[c + 1]):
            node = begun.node[j]
            if time[node] == horizon:
                time[node], stop[node] = begun.course[j, 0], begun.course[j, 2] if begun.course[j, 2] < now else horizon
                out[0, written], written = node, written + 1
        for node in range(len(struck)):
            state, fraction = uniform(state)
            struck[node] = arrival_of(
                skip(address(dynamics.background), node * rows), rows, 1, 0, now, horizon, fraction
            )
        for step in range(now, horizon):
            is_over = not len(struck)
            for sender in out[0, begin:written]:
                for port in range(wiring.ptr[sender], wiring.ptr[sender + 1] if stop[sender] >= step else 0):
                    node, edge = wiring.neighbor[port], wiring.outgoing[port]
                    if edge >= 0 and time[node] < step and stop[node] >= step and stifling > 0:
                        state, fraction = uniform(state)
                        stop[node], is_over = step if fraction < stifling else stop[node], False
                    if edge < 0 or time[node] <= step:
                        continue
                    if arrivals[node] < 0:
                        arrivals[node] = 0
                        if step == now > 1 and levels > 1:
                            state, arrivals[node] = _draw_past(
                                wiring, dynamics, thresholds, node, start, now, time, has_reached, room, state
                            )
                    is_over &= has_reached[edge]
                    state, fraction = uniform(state)
                    if not has_reached[edge] and fraction < _hazard(dynamics, edge, start, step, step - time[sender]):
                        state, fraction = uniform(state)
                        has_reached[edge], arrivals[node] = True, arrivals[node] + 1
                        if fraction < thresholds[arrivals[node] - 1]:
                            time[node], out[0, written], written = step, node, written + 1
            for node in range(len(struck)):
                if struck[node] == step < time[node]:
                    time[node], out[0, written], written = step, node, written + 1
            if is_over:
                break
        for j in range(begin, written):
            node = out[0, j]
            out[1, j], out[2, j], time[node], stop[node] = time[node], stop[node], horizon, horizon
            for port in range(wiring.ptr[node], wiring.ptr[node + 1]):
                arrivals[wiring.neighbor[port]] = -1
                if wiring.outgoing[port] >= 0:
                    has_reached[wiring.outgoing[port]] = False
        sizes[c - first] = written - begin
    return len(sizes)
