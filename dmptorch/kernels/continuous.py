"""Metropolis steps for the unknown activations and recoveries of SIR in continuous time.

The rates are one vector: of the edges, the background and the recoveries, and then each node's chance as a source.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dmptorch.data.wiring import Wiring
from dmptorch.kernels.counting import SOURCELESS, UNCAUSED
from dmptorch.kernels.jit import helper, kernel
from dmptorch.kernels.lanes import Pointer, address, skip
from dmptorch.kernels.random import stream, uniform

EARLIEST, LATEST, EARLIEST_RECOVERY, LATEST_RECOVERY = range(4)
"""The last axis of the ranges `[M, N, 4]`. A cascade's end stands for "not yet"."""
_LEAK = 1e-100  # over the end: the rate of an activation without a cause, so that a chain can start from one
_SCALES = 9.0  # a step of the random walk is the range times exp(-x), with x uniform up to this


class Cascade(NamedTuple):
    end: float
    ranges: Pointer
    courses: Pointer  # [N, 2], the times of activation and of recovery
    ptr: Pointer
    neighbor: Pointer
    incoming: Pointer
    outgoing: Pointer
    rate: Pointer
    background: Pointer
    recovery: Pointer
    source: Pointer


@helper
def _exposure(cascade: Cascade, sender: int, receiver: int) -> float:
    courses = cascade.courses
    return max(min(courses[2 * sender + 1], courses[2 * receiver]) - courses[2 * sender], 0.0)


@helper
def _rate_through(cascade: Cascade, port: int, time: float) -> float:
    k, edge = cascade.neighbor[port], cascade.incoming[port]
    return cascade.rate[edge] if edge >= 0 and cascade.courses[2 * k] < time <= cascade.courses[2 * k + 1] else 0.0


@helper
def _log_cause(cascade: Cascade, i: int) -> float:
    time = cascade.courses[2 * i]
    if not 0 < time < cascade.end:
        return 0.0
    rate = cascade.background[i] + _LEAK / cascade.end
    for port in range(cascade.ptr[i], cascade.ptr[i + 1]):
        rate += _rate_through(cascade, port, time)
    return math.log(rate)


@helper
def _log_weight(cascade: Cascade, i: int, log_odds: float) -> float:
    """Of all the factors that a node's course enters, but that of its duration. `log_odds` are of being a source."""
    time = cascade.courses[2 * i]
    value = _log_cause(cascade, i) - cascade.background[i] * time + (log_odds if time == 0 else 0.0)
    for port in range(cascade.ptr[i], cascade.ptr[i + 1]):
        j = np.int64(cascade.neighbor[port])
        if cascade.incoming[port] >= 0:
            value -= cascade.rate[cascade.incoming[port]] * _exposure(cascade, j, i)
        if cascade.outgoing[port] >= 0:
            value += _log_cause(cascade, j) - cascade.rate[cascade.outgoing[port]] * _exposure(cascade, i, j)
    return value


@helper
def _recovery_after(cascade: Cascade, i: int, time: float, fraction: float) -> tuple[float, float]:
    """A draw of the recovery within its range, and the log chance of that range given the activation."""
    first, last = cascade.ranges[4 * i + EARLIEST_RECOVERY], cascade.ranges[4 * i + LATEST_RECOVERY]
    rate, first = cascade.recovery[i], max(first, time)
    if time >= last:
        return last, 0.0 if last == cascade.end else -math.inf
    share = 1.0 if last in (cascade.end, first) else -math.expm1(-rate * (last - first))
    return min(first - math.log1p(-fraction * share) / rate, last), math.log(share) - rate * (first - time)


@helper
def _propose_time(cascade: Cascade, i: int, may_start: bool, fraction: float) -> float:
    """Never, as a source or at a uniform time, each as likely as the others where it is allowed."""
    first, last = cascade.ranges[4 * i + EARLIEST], cascade.ranges[4 * i + LATEST]
    place = fraction * (1 + (last == cascade.end) + may_start)
    if place < 1:
        return last - place * (last - first)
    return 0.0 if may_start and place < 2 else cascade.end


@helper
def _move(cascade: Cascade, i: int, log_odds: float, random: Any) -> Any:
    """Offer a new recovery, a whole new course, and a nearby time."""
    first, last = cascade.ranges[4 * i + EARLIEST], cascade.ranges[4 * i + LATEST]
    course, end = skip(cascade.courses, 2 * i), cascade.end
    present = _log_weight(cascade, i, log_odds)
    for kind in range(3 if first < last else 1):
        time, recovery = course[0], course[1]
        random, one = uniform(random)
        random, two = uniform(random)
        if kind == 2:
            course[0] = time + (2 * one - 1) * (last - first) * math.exp(-_SCALES * two)
            is_valid = 0 < time < end and first < course[0] < min(last, recovery)
            gain = cascade.recovery[i] * (course[0] - time) if is_valid else -math.inf
        else:
            course[0] = _propose_time(cascade, i, first == 0 and log_odds > -math.inf, one) if kind else time
            course[1], gain = _recovery_after(cascade, i, course[0], two)
            gain -= _recovery_after(cascade, i, time, two)[1]
            gain += math.log(last - first) * (int(0 < course[0] < end) - int(0 < time < end)) if kind else 0.0
        random, fraction = uniform(random)
        proposed = _log_weight(cascade, i, log_odds) if gain > -math.inf else 0.0
        if math.log(1 - fraction) < proposed - present + gain:
            present = proposed
        else:
            course[0], course[1] = time, recovery
    return random


@helper
def _count(cascade: Cascade, i: int, edges: int, nodes: int, random: Any, counts: Pointer) -> tuple[Any, bool]:
    """Add a node's events and exposures, with a drawn cause. Also returns whether it lacks one."""
    time, recovery = cascade.courses[2 * i], cascade.courses[2 * i + 1]
    counts[2 * (edges + i) + 1] -= cascade.end - time
    counts[2 * (edges + nodes + i)] += recovery < cascade.end
    counts[2 * (edges + nodes + i) + 1] += recovery - time
    counts[2 * (edges + 2 * nodes + i)] += time == 0
    counts[2 * (edges + 2 * nodes + i) + 1] -= time == 0
    cause, whole = edges + i, cascade.background[i]
    for port in range(cascade.ptr[i], cascade.ptr[i + 1]):
        if cascade.outgoing[port] >= 0:
            counts[2 * cascade.outgoing[port] + 1] += _exposure(cascade, i, np.int64(cascade.neighbor[port]))
        rate = _rate_through(cascade, port, time)
        whole += rate
        random, fraction = uniform(random)
        if fraction * whole < rate:
            cause = cascade.incoming[port]
    counts[2 * cause] += time > 0 and whole > 0
    return random, time > 0 and whole == 0


@kernel
def sweep(
    wiring: Wiring,
    ends: np.ndarray,
    ranges: np.ndarray,
    rates: np.ndarray,
    sourceless: float,
    courses: np.ndarray,
    key: Any,
    counts: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Move the `courses [M, N, 2]` on once, and add to `counts` and `totals` as in `gibbs.Counts`."""
    nodes = courses.shape[1]
    edges = len(rates) - 3 * nodes
    of_nodes = skip(address(rates), edges)
    for number, end in enumerate(ends):
        cascade = Cascade(
            end,
            skip(address(ranges), 4 * nodes * number),
            skip(address(courses), 2 * nodes * number),
            address(wiring.ptr),
            address(wiring.neighbor),
            address(wiring.incoming),
            address(wiring.outgoing),
            address(rates),
            of_nodes,
            skip(of_nodes, nodes),
            skip(of_nodes, 2 * nodes),
        )
        random, sources = stream(key, number), 0
        for i in range(nodes):
            sources += cascade.courses[2 * i] == 0
        for i in range(nodes):
            own = skip(cascade.ranges, 4 * i)
            if own[EARLIEST] < own[LATEST] or (own[EARLIEST] < end and own[EARLIEST_RECOVERY] < own[LATEST_RECOVERY]):
                sources -= cascade.courses[2 * i] == 0
                odds = (
                    cascade.source[i] / max(1 - cascade.source[i], 1e-9) / (1.0 if sources else max(sourceless, 1e-100))
                )
                random = _move(cascade, i, math.log(odds) if own[LATEST] > 0 else 0.0, random)
                sources += cascade.courses[2 * i] == 0
        totals[SOURCELESS] += sources == 0
        for i in range(nodes):
            if cascade.courses[2 * i] < end:
                random, lacks_cause = _count(cascade, i, edges, nodes, random, address(counts))
                totals[UNCAUSED] += lacks_cause
