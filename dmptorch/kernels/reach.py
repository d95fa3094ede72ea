"""How early each node could have activated in a cascade, given what was seen."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.data.events import Events
from dmptorch.data.wiring import Wiring
from dmptorch.kernels.jit import helper, kernel
from dmptorch.kernels.lanes import address, prefetch


class Rules(NamedTuple):
    hidden: np.ndarray  # [N] bool
    unprompted: np.ndarray  # [N], the earliest time at which a node can activate with no visible cause, or infinity
    tick: float  # the shortest delay: 1, or 0 for any positive one


class Reach(NamedTuple):
    """Scratch arrays over the nodes, which `clear` restores."""

    early: np.ndarray  # the earliest time, or infinity
    event: np.ndarray  # the node's event in this cascade, or -1
    queue: np.ndarray
    waiting: np.ndarray
    found: np.ndarray  # the nodes with a finite `early`
    seeds: np.ndarray  # room for those of `explore`


def blank(nodes: int) -> Reach:
    event, (queue, found, seeds) = np.full(nodes, -1), np.empty((3, nodes), dtype=np.int64)
    return Reach(np.full(nodes, np.inf), event, queue, np.zeros(nodes, dtype=np.bool_), found, seeds)


@helper
def explore(wiring: Wiring, events: Events, c: int, rules: Rules, seeds: np.ndarray, reach: Reach) -> int:
    """Fill `reach` for cascade `c`, starting also from the hidden `seeds`, and return how many nodes were found."""
    early, event, queue, waiting = (
        address(reach.early),
        address(reach.event),
        address(reach.queue),
        reach.waiting,
    )
    ptr, neighbor, outgoing = address(wiring.ptr), address(wiring.neighbor), address(wiring.outgoing)
    found, hidden = address(reach.found), rules.hidden
    end, size, count = events.end[c], len(reach.queue), 0
    for j in range(events.ptr[c], events.ptr[c + 1] + len(seeds)):
        if j < events.ptr[c + 1]:
            node, first, last = events.node[j], events.first[j], events.last[j]
            event[node] = j
            time = first if first == last else max(first, rules.unprompted[node])
        else:
            node, last = seeds[j - events.ptr[c + 1]], end
            time = rules.unprompted[node] if event[node] < 0 else np.inf
        if time <= last and time < end:
            prefetch(neighbor, ptr[node])
            prefetch(outgoing, ptr[node])
            early[node], waiting[node], queue[count], found[count] = time, True, node, node
            count += 1
    front, queued = 0, count  # the queue is a ring
    while queued:
        sender = queue[front]
        waiting[sender], front, queued = False, front + 1 if front + 1 < size else 0, queued - 1
        soonest = early[sender] + rules.tick
        for port in range(ptr[sender], ptr[sender + 1] if soonest < end else 0):
            node = neighbor[port]
            j = event[node]
            if outgoing[port] < 0 or (j < 0 and not hidden[node]):
                continue
            time = max(soonest, events.first[j] if j >= 0 else 0)
            if time < min(early[node], end) and (j < 0 or time <= events.last[j]):
                if early[node] == np.inf:
                    found[count], count = node, count + 1
                    prefetch(neighbor, ptr[node])
                    prefetch(outgoing, ptr[node])
                early[node] = time
                if not waiting[node]:
                    back = front + queued
                    waiting[node], queue[back if back < size else back - size], queued = True, node, queued + 1
    return count


@helper
def clear(events: Events, c: int, reach: Reach, count: int) -> None:
    for j in range(count):
        reach.early[reach.found[j]] = np.inf
    for j in range(events.ptr[c], events.ptr[c + 1]):
        reach.event[events.node[j]] = -1


@kernel
def find_unexplained(
    wiring: Wiring,
    events: Events,
    latest: np.ndarray,
    cascades: tuple[int, int],
    rules: Rules,
    window: float,
    reach: Reach,
    out: np.ndarray,
) -> None:
    """Mark in `out` each event that nothing can have caused. A sender tries for `window` steps."""
    no_seeds = reach.seeds[:0]
    for c in range(cascades[0], cascades[1]):
        count = explore(wiring, events, c, rules, no_seeds, reach)
        for j in range(events.ptr[c], events.ptr[c + 1]):
            node, last = events.node[j], events.last[j]
            caused = last == 0 or rules.unprompted[node] <= last or (last == events.end[c] and events.first[j] < last)
            for port in range(wiring.ptr[node], wiring.ptr[node + 1]):
                if caused:
                    break
                sender = wiring.neighbor[port]
                in_time = reach.event[sender] < 0 or latest[reach.event[sender]] + window >= events.first[j]
                caused = wiring.incoming[port] >= 0 and reach.early[sender] < last and in_time
            out[j] = not caused
        clear(events, c, reach, count)
