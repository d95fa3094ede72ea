"""Counting the transmission trials of nodes whose own time and whose senders' times are all known."""

from __future__ import annotations

import numpy as np

from dmptorch.data.events import Events
from dmptorch.data.wiring import Wiring
from dmptorch.kernels.jit import kernel


@kernel
def count_trials(
    wiring: Wiring,
    events: Events,
    cascades: tuple[int, int],
    receivers: np.ndarray,
    possible: np.ndarray,
    background: bool,
    continuous: bool,
    skip_uncaused: bool,
    failures: np.ndarray,
    successes: np.ndarray,
    out: np.ndarray,
) -> tuple[int, int, int]:
    """Count the trials aimed at `receivers`, by cell of `possible [E, R, K]` and then by node for the background.

    An activation with one possible cause adds to `successes`. One with several is written to `out`, as their
    number and then their cells. Background failures are counted relative to a node that never activates.
    In continuous time, `failures` holds the time of exposure.

    Returns the cascade at which it stopped, the length written, and an event with no cause or -1.
    """
    edges, rows, ages = possible.shape
    time = np.full(len(receivers), np.inf)
    written = 0
    for c in range(cascades[0], cascades[1]):
        low, high, end = events.ptr[c], events.ptr[c + 1], events.end[c]
        if written + len(wiring.twin) + 2 * len(receivers) > len(out):
            return c, written, -1
        for j in range(low, high):
            time[events.node[j]] = events.first[j]
        for j in range(low, high):
            node = events.node[j]
            now = events.first[j]
            step = int(np.ceil(min(now, rows))) if continuous else int(now)
            causes = 0
            for port in range(wiring.ptr[node], wiring.ptr[node + 1]):
                other, edge = wiring.neighbor[port], wiring.outgoing[port]
                if edge >= 0 and receivers[other] and time[other] > now:
                    stop = min(time[other], end)
                    if continuous:
                        for row in range(int(min(now, rows - 1)), int(min(stop, rows - 1)) + 1):
                            until = stop if row == rows - 1 else min(stop, row + 1)
                            failures[edge * rows + row] += until - max(now, row)
                    else:
                        steady = min(max(rows, step + ages), int(stop))  # from here on the cell stays the same
                        for t in range(step + 1, steady):
                            failures[(edge * rows + min(t, rows) - 1) * ages + min(t - step, ages) - 1] += 1
                        failures[(edge + 1) * rows * ages - 1] += stop - steady
                edge = wiring.incoming[port]
                if edge >= 0 and receivers[node] and time[other] < now:
                    row = min(step, rows) - 1
                    age = 0 if continuous else min(step - int(time[other]), ages) - 1
                    if possible[edge, row, age]:
                        causes += 1
                        out[written + causes] = (edge * rows + row) * ages + age
            if background and receivers[node]:
                failures[edges * rows * ages + node] -= end - (now if continuous else max(now, 1))
                if now > 0:
                    causes += 1
                    out[written + causes] = edges * rows * ages + node
            if causes == 1:
                successes[out[written + 1]] += 1
            elif causes > 1:
                out[written] = causes
                written += causes + 1
            elif receivers[node] and now > 0 and not skip_uncaused:
                return c, written, j
        for j in range(low, high):
            time[events.node[j]] = np.inf
    return cascades[1], written, -1


@kernel
def record_starts(records: np.ndarray) -> np.ndarray:
    """Where each length-prefixed record begins."""
    starts = np.empty(len(records) // 2, dtype=np.int64)
    place = count = 0
    while place < len(records):
        starts[count], count = place, count + 1
        place += records[place] + 1
    return starts[:count]
