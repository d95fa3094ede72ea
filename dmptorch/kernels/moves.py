"""Metropolis moves on one cascade, for what redrawing one time at a time cannot do.

Where edges stop trying, or a cascade has exactly one source, a time cannot move without its descendants. So each edge
gets a threshold, an exponential variable at which its accumulated pressure makes it transmit. The times of the free
nodes are then shortest paths from the sources. A move draws a node's thresholds anew, or changes the sources, and all
descendants follow. It is accepted by the likelihood of what was seen: the ranges, and the nodes with known times.

A whole step `t` is the time `(t - 1, t]`, so the same code serves continuous time.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dmptorch.kernels.chains import Chain, boundary_pressure
from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.lanes import WIDTH, Pointer, address, scalars, skip
from dmptorch.kernels.random import uniform

_FLIPS = 0.25  # of the moves at a node that may be a source, which also change whether it is
_SWAPS = 2  # tries in a sweep to move a source to another node
_SOURCE, _OUTSIDE, _FIXED = -1, -2, -3  # in place of the node that caused a time
_CHANGED, _QUEUED, _LISTED = 1, 2, 4


class Room(NamedTuple):
    """One thread's scratch, for regions of up to `nodes` and `ports`."""

    integers: np.ndarray  # [6, nodes]
    floats: np.ndarray  # [2 nodes + 2 ports + R K]

    @classmethod
    def of(cls, nodes: int, ports: int, cells: int) -> Room:
        floats = np.empty(2 * nodes + 2 * ports + cells)
        return cls(np.zeros((6, nodes), dtype=np.int64), floats)


class History(NamedTuple):
    """One lane of a chain. The arrays of the chain have the stride `WIDTH`."""

    chain: Chain
    lane: int
    leak: float
    time: Pointer
    earliest: Pointer
    latest: Pointer
    sources: Pointer  # how many the lane has
    cause: Pointer  # [nodes]
    flags: Pointer  # [nodes], 0 between moves
    changed: Pointer  # the nodes that a move has touched
    old_cause: Pointer  # of those
    old_time: Pointer
    queue: Pointer
    listed: Pointer
    outside: Pointer  # [nodes], the threshold of the causes outside the graph
    threshold: Pointer  # of the edge that comes in through each port
    old_threshold: Pointer
    table: Pointer  # [R, K]


@inlined
def _exponential(state: Any) -> tuple[Any, float]:
    state, draw = uniform(state)
    return state, -math.log(1.0 - draw)


@inlined
def _stop(chain: Chain) -> float:
    """The time until which anything is tried."""
    return chain.end if chain.continuous else chain.end - 1


@helper
def _accumulate(table: Pointer, rows: int, ages: int, sent: float, until: float, most: float) -> tuple[float, float]:
    """Add up an edge's pressure from `sent` to `until`, or to when it reaches `most`. Returns that time and the sum."""
    now = sent
    whole = 0.0
    while now < until:
        row = int(min(now, rows - 1))
        age = int(min(now - sent, ages - 1))
        later = until if row == rows - 1 and age == ages - 1 else min(until, math.floor(now) + 1.0)
        pressure = table[row * ages + age]
        if whole + pressure * (later - now) > most:
            return now + (most - whole) / pressure, most
        whole += pressure * (later - now)
        now = later
    return math.inf, whole


@inlined
def _edge_table(chain: Chain, port: int) -> Pointer:
    return skip(chain.pressure, chain.port[3 * port + 1] * chain.rows * chain.ages)


@inlined
def _pressure_at(chain: Chain, port: int, sent: float, time: float) -> float:
    if sent >= time:
        return 0.0
    row = math.ceil(min(time, chain.rows)) - 1
    return _edge_table(chain, port)[row * chain.ages + math.ceil(min(time - sent, chain.ages)) - 1]


@inlined
def _outside_pressures(chain: Chain, i: int) -> tuple[float, float]:
    """In the lead, and after it."""
    background = chain.background[chain.node[i]]
    if chain.continuous or (background == 0 and chain.onset == 0):
        return 0.0, background
    return -math.log1p(-chain.onset), -math.log1p(-background)


@helper
def _log_caused(history: History, i: int) -> float:
    """The log chance that a node's causes give it its time."""
    chain = history.chain
    time = history.time[i * WIDTH]
    if time == 0:
        return 0.0
    until = time if chain.continuous else time - 1
    early, late = _outside_pressures(chain, i)
    waited = early * min(until, chain.lead) + late * max(until - chain.lead, 0)
    now = early if time <= chain.lead else late
    for port in range(chain.ptr[i], chain.ptr[i + 1]):
        sent = history.time[chain.port[3 * port] * WIDTH]
        if sent < time:
            waited += _accumulate(_edge_table(chain, port), chain.rows, chain.ages, sent, until, math.inf)[1]
            now += _pressure_at(chain, port, sent, time)
    if time == chain.end:
        return -waited
    if chain.continuous:
        return math.log(now + history.leak / chain.end) - waited
    return math.log(history.leak - math.expm1(-now)) - waited


@helper
def _log_seen(history: History, i: int) -> float:
    """The log chance of a node's record, and that it activates nothing outside the region."""
    chain = history.chain
    time = history.time[i * WIDTH]
    if not history.earliest[i * WIDTH] <= time <= history.latest[i * WIDTH]:
        return -math.inf
    value = 0.0
    if time < chain.end:
        boundary_pressure(chain, i, history.table)
        value -= _accumulate(history.table, chain.rows, chain.ages, time, _stop(chain), math.inf)[1]
    row = chain.record[i * WIDTH + history.lane] if chain.noisy else -1
    if row >= 0:
        value += math.log(chain.likelihood[row * (int(chain.end) + 1) + int(time)])
    return value


@helper
def _toggle_source(history: History, i: int, sign: float) -> float:
    """Count a node as one more source, or one fewer. Returns the change in the log prior of the sources."""
    chain, sources = history.chain, history.sources
    was_sourceless = sources[0] == 0
    sources[0] += sign
    change = (int(sources[0] == 0) - int(was_sourceless)) * math.log(chain.sourceless)
    return change + sign * math.log(chain.source_odds[chain.node[i]] + 1e-300)


@inlined
def _may_be_source(history: History, i: int) -> bool:
    chain = history.chain
    return history.earliest[i * WIDTH] == 0 < history.latest[i * WIDTH] and chain.source_odds[chain.node[i]] > 0


@helper
def _draw_thresholds(history: History, i: int, state: Any) -> Any:
    """Those of a free node, given the history. The causes in its step race as Poisson processes do."""
    chain = history.chain
    time = history.time[i * WIDTH]
    early, late = _outside_pressures(chain, i)
    history.cause[i] = _SOURCE if time == 0 else _OUTSIDE
    moment = min(time, _stop(chain))
    winner = -1
    if 0 < time < chain.end:
        whole = early if time <= chain.lead else late
        for port in range(chain.ptr[i], chain.ptr[i + 1]):
            whole += _pressure_at(chain, port, history.time[chain.port[3 * port] * WIDTH], time)
        if whole == 0:  # only the leak explains it
            history.cause[i] = _FIXED
            return state
        if not chain.continuous:
            state, draw = uniform(state)
            moment = time - 1 - math.log1p((1 - draw) * math.expm1(-whole)) / whole
        state, draw = uniform(state)
        winner = chain.ptr[i + 1]
        left = draw * whole
        for port in range(chain.ptr[i], chain.ptr[i + 1]):
            left -= _pressure_at(chain, port, history.time[chain.port[3 * port] * WIDTH], time)
            if left < 0:
                winner = port
                history.cause[i] = chain.port[3 * port]
                break
    for port in range(chain.ptr[i], chain.ptr[i + 1]):
        sent = history.time[chain.port[3 * port] * WIDTH]
        state, more = _exponential(state)
        reached = _accumulate(_edge_table(chain, port), chain.rows, chain.ages, sent, moment, math.inf)[1]
        history.threshold[port] = reached + (0.0 if port == winner else more)
    state, more = _exponential(state)
    reached = early * min(moment, chain.lead) + late * max(moment - chain.lead, 0)
    history.outside[i] = reached + (0.0 if winner == chain.ptr[i + 1] else more)
    return state


@helper
def _first_arrival(history: History, i: int) -> tuple[float, int]:
    """The time that a node's thresholds give it under its senders' present times, and the cause."""
    chain = history.chain
    early, late = _outside_pressures(chain, i)
    needed = history.outside[i]
    time = needed / early if needed < early * chain.lead else chain.lead + (needed - early * chain.lead) / late
    time = time if time <= _stop(chain) else math.inf
    cause = _OUTSIDE
    for port in range(chain.ptr[i], chain.ptr[i + 1]):
        sent = history.time[chain.port[3 * port] * WIDTH]
        until = min(time, _stop(chain))
        arrival = _accumulate(_edge_table(chain, port), chain.rows, chain.ages, sent, until, history.threshold[port])[0]
        if arrival < time:
            time = arrival
            cause = chain.port[3 * port]
    if time == math.inf:
        return chain.end, cause
    return (time if chain.continuous else float(math.ceil(time))), cause


@inlined
def _touch(history: History, i: int, count: int) -> int:
    """Remember a node's present state, so that the move can be undone. Returns the number of touched nodes."""
    if history.flags[i] & _CHANGED:
        return count
    history.flags[i] |= _CHANGED
    history.changed[count] = i
    history.old_time[count] = history.time[i * WIDTH]
    history.old_cause[count] = history.cause[i]
    return count + 1


@helper
def _follow(history: History, count: int) -> int:
    """Recompute the shortest paths after the first `count` touched nodes have got new thresholds or a new start."""
    chain, flags = history.chain, history.flags
    done = 0
    while done < count:  # their descendants lose their times
        i = history.changed[done]
        done += 1
        history.time[i * WIDTH] = 0.0 if history.cause[i] == _SOURCE else chain.end
        for port in range(chain.ptr[i], chain.ptr[i + 1]):
            if history.cause[chain.port[3 * port]] == i:
                count = _touch(history, chain.port[3 * port], count)
    front, back = 0, count
    for place in range(count):
        history.queue[place] = history.changed[place]
        flags[history.changed[place]] |= _QUEUED
    while front < back:  # from here on times only fall
        i = history.queue[front % chain.nodes]
        front += 1
        flags[i] &= ~_QUEUED
        if history.cause[i] != _SOURCE:
            time, cause = _first_arrival(history, i)
            if not time < history.time[i * WIDTH]:
                if flags[i] & _CHANGED and history.time[i * WIDTH] == chain.end:
                    history.cause[i] = _OUTSIDE
                continue
            count = _touch(history, i, count)
            history.time[i * WIDTH] = time
            history.cause[i] = cause
        for port in range(chain.ptr[i], chain.ptr[i + 1]):
            j = chain.port[3 * port]
            can_fall = history.time[j * WIDTH] > history.time[i * WIDTH] and history.cause[j] != _FIXED
            if can_fall and chain.port[3 * port + 2] >= 0 and not flags[j] & _QUEUED:
                flags[j] |= _QUEUED
                history.queue[back % chain.nodes] = j
                back += 1
    return count


@inlined
def _swap_times(history: History, count: int) -> None:
    for place in range(count):
        at = history.changed[place] * WIDTH
        history.time[at], history.old_time[place] = history.old_time[place], history.time[at]


@helper
def _decide(history: History, count: int, needed: float) -> bool:
    """Let the descendants of the touched nodes follow. Keep that if the log-likelihood gains over `needed`."""
    chain, flags = history.chain, history.flags
    count = _follow(history, count)
    gain = 0.0
    listed = 0
    for place in range(count):
        i = history.changed[place]
        if history.time[i * WIDTH] != history.old_time[place] and gain > -math.inf:
            gain += _log_seen(history, i)
            for port in range(chain.ptr[i], chain.ptr[i + 1]):
                j = chain.port[3 * port]
                if history.cause[j] == _FIXED and chain.port[3 * port + 2] >= 0 and not flags[j] & _LISTED:
                    flags[j] |= _LISTED
                    history.listed[listed] = j
                    listed += 1
    for place in range(listed if gain > -math.inf else 0):
        gain += _log_caused(history, history.listed[place])
    _swap_times(history, count)
    if gain > -math.inf:
        for place in range(count):
            if history.time[history.changed[place] * WIDTH] != history.old_time[place]:
                gain -= _log_seen(history, history.changed[place])
        for place in range(listed):
            gain -= _log_caused(history, history.listed[place])
    accepted = gain > needed
    if accepted:
        _swap_times(history, count)
    for place in range(count):
        flags[history.changed[place]] = 0
        if not accepted:
            history.cause[history.changed[place]] = history.old_cause[place]
    for place in range(listed):
        flags[history.listed[place]] = 0
    return accepted


@helper
def _move_node(history: History, i: int, state: Any) -> Any:
    """Draw a node's thresholds from their prior, and perhaps change whether it is a source."""
    chain = history.chain
    state, draw = uniform(state)
    flips = draw < _FLIPS and _may_be_source(history, i)
    sign = -1.0 if history.cause[i] == _SOURCE else 1.0
    if sign < 0 and not flips:
        return state
    old_outside = history.outside[i]
    state, history.outside[i] = _exponential(state)
    for port in range(chain.ptr[i], chain.ptr[i + 1]):
        history.old_threshold[port] = history.threshold[port]
        state, history.threshold[port] = _exponential(state)
    state, slack = _exponential(state)
    if flips:
        _touch(history, i, 0)
        history.cause[i] = _SOURCE if sign > 0 else _OUTSIDE
        if _decide(history, 1, -slack - _toggle_source(history, i, sign)):
            return state
        _toggle_source(history, i, -sign)
    else:
        time, cause = _first_arrival(history, i)
        if time == history.time[i * WIDTH]:
            history.cause[i] = cause
            return state
        if history.earliest[i * WIDTH] <= time <= history.latest[i * WIDTH]:  # or it would stay outside
            _touch(history, i, 0)
            if _decide(history, 1, -slack):
                return state
    history.outside[i] = old_outside
    for port in range(chain.ptr[i], chain.ptr[i + 1]):
        history.threshold[port] = history.old_threshold[port]
    return state


@helper
def _redraw_outgoing(history: History, i: int, undo: bool, state: Any) -> Any:
    """Draw the thresholds of a node's edges to others from their prior, or put the old ones back."""
    chain = history.chain
    for port in range(chain.ptr[i], chain.ptr[i + 1]):
        j = chain.port[3 * port]
        twin = chain.ptr[j]
        while chain.port[3 * twin] != i:
            twin += 1
        if undo:
            history.threshold[twin] = history.old_threshold[twin]
        else:
            history.old_threshold[twin] = history.threshold[twin]
            state, history.threshold[twin] = _exponential(state)
    return state


@helper
def _move_source(history: History, state: Any) -> Any:
    """Make one source that was not seen an ordinary node, and another node a source: a neighbour, or any."""
    chain = history.chain
    sources = others = 0
    for i in range(chain.nodes):
        if history.cause[i] == _SOURCE:
            history.queue[sources] = i
            sources += 1
        elif history.cause[i] != _FIXED and _may_be_source(history, i):
            history.listed[others] = i
            others += 1
    if not (sources and others):
        return state
    state, draw = uniform(state)
    old = history.queue[int(draw * sources)]
    state, draw = uniform(state)
    degree = chain.ptr[old + 1] - chain.ptr[old]
    if draw < 0.5:
        new = history.listed[int(2 * draw * others)]
        gain = 0.0
    else:
        new = chain.port[3 * (chain.ptr[old] + int((2 * draw - 1) * degree))] if degree else old
        if history.cause[new] == _SOURCE or history.cause[new] == _FIXED or not _may_be_source(history, new):
            return state
        gain = math.log(degree / (chain.ptr[new + 1] - chain.ptr[new]))
    _touch(history, new, _touch(history, old, 0))
    history.cause[old], history.cause[new] = _OUTSIDE, _SOURCE
    gain += _toggle_source(history, old, -1.0) + _toggle_source(history, new, 1.0)
    state, draw = uniform(state)
    redrawn = 2 * int(draw < 0.5)  # a try that had to fail at the old time may have to succeed at the new one
    for place in range(redrawn):
        state = _redraw_outgoing(history, history.changed[place], False, state)
    state, slack = _exponential(state)
    if not _decide(history, 2, -slack - gain):
        for place in range(redrawn):
            _redraw_outgoing(history, history.changed[place], True, state)
        _toggle_source(history, new, -1.0)
        _toggle_source(history, old, 1.0)
    return state


@helper
def move(chain: Chain, room: Room, lane: int, sources: Pointer, leak: float, state: Any) -> Any:
    """One sweep over a lane."""
    integers, floats = address(room.integers), address(room.floats)
    nodes = room.integers.shape[1]
    ports = chain.ptr[chain.nodes] - chain.ptr[0]
    history = History(
        chain=chain,
        lane=lane,
        leak=leak,
        time=skip(scalars(chain.time), lane),
        earliest=skip(scalars(chain.earliest), lane),
        latest=skip(scalars(chain.latest), lane),
        sources=sources,
        cause=integers,
        flags=skip(integers, nodes),
        changed=skip(integers, 2 * nodes),
        old_cause=skip(integers, 3 * nodes),
        queue=skip(integers, 4 * nodes),
        listed=skip(integers, 5 * nodes),
        old_time=floats,
        outside=skip(floats, nodes),
        threshold=skip(floats, 2 * nodes - chain.ptr[0]),
        old_threshold=skip(floats, 2 * nodes + ports - chain.ptr[0]),
        table=skip(floats, 2 * nodes + 2 * ports),
    )
    for i in range(chain.nodes):
        history.cause[i] = _FIXED
        if history.earliest[i * WIDTH] < history.latest[i * WIDTH]:
            state = _draw_thresholds(history, i, state)
    for i in range(chain.nodes):
        if history.cause[i] != _FIXED:
            state = _move_node(history, i, state)
    for _ in range(_SWAPS):
        state = _move_source(history, state)
    return state
