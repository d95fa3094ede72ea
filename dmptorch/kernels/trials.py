"""The trials of nodes whose own time and whose senders' times are all known."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmptorch.data.events import Events
from dmptorch.data.wiring import Wiring
from dmptorch.kernels.borrowing import borrowed
from dmptorch.kernels.jit import inlined, kernel

FAILURES, CAUSES, ACTIVATIONS = range(3)


class Cells(NamedTuple):
    """Where the chances of the trials lie in `Dynamics.cells`."""

    possible: np.ndarray  # [E, R, K], as in `Structure`
    background: int  # its first cell, or -1
    background_rows: int
    recovery: int  # likewise
    continuous: bool


class Lists(NamedTuple):
    """Room for some trials. The fields that `Trials` has too mean the same."""

    used: np.ndarray  # the numbers of `FAILURES`, `CAUSES` and `ACTIVATIONS` so far
    failed_cell: np.ndarray
    failed_count: np.ndarray
    failed_cascade: np.ndarray
    cause_cell: np.ndarray
    cause_activation: np.ndarray
    activation_event: np.ndarray
    activation_cascade: np.ndarray
    pooled: np.ndarray  # [2, cells] or empty. It takes the failures, and the activations with one possible cause

    @classmethod
    def of(cls, room: int, pooled: np.ndarray) -> Lists:
        def integers() -> np.ndarray:
            return np.empty(room, dtype=np.int64)

        return cls(
            used=np.zeros(3, dtype=np.int64),
            failed_cell=integers(),
            failed_count=np.empty(room),
            failed_cascade=integers(),
            cause_cell=integers(),
            cause_activation=integers(),
            activation_event=integers(),
            activation_cascade=integers(),
            pooled=pooled,
        )


class _Cascade(NamedTuple):
    """The one in hand. Its arrays are by node."""

    number: int
    end: float
    tick: float  # the length of a step, or 0 in continuous time
    time: np.ndarray  # infinite if the node stays inactive
    last_try: np.ndarray
    receivers: np.ndarray


@inlined
def _add_failures(lists: Lists, cascade: int, cell: int, count: float) -> None:
    if lists.pooled.size:
        lists.pooled[0, cell] += count
    elif count:
        row = lists.used[FAILURES]
        lists.failed_cell[row], lists.failed_count[row], lists.failed_cascade[row] = cell, count, cascade
        lists.used[FAILURES] += 1


@inlined
def _add_wait(
    lists: Lists,
    cascade: int,
    first: int,
    shape: tuple[int, int],
    continuous: bool,
    span: tuple[float, float],
    sign: int,
) -> None:
    """The failures of the `[rows, ages]` cells from `first` on, strictly between the two times of a `span`."""
    (rows, ages), (sent, stop) = shape, span
    if continuous:
        for row in range(int(min(sent, rows - 1)), int(min(stop, rows - 1)) + 1):
            until = stop if row == rows - 1 else min(stop, row + 1)
            _add_failures(lists, cascade, first + row, sign * (until - max(sent, row)))
        return
    steady = min(max(rows, int(sent) + ages), int(stop))  # from here on the cell stays the same
    for step in range(int(sent) + 1, steady):
        _add_failures(lists, cascade, first + (min(step, rows) - 1) * ages + min(step - int(sent), ages) - 1, sign)
    _add_failures(lists, cascade, first + rows * ages - 1, sign * (stop - steady))


@inlined
def _add_cause(lists: Lists, cell: int) -> None:
    row = lists.used[CAUSES]
    lists.cause_cell[row], lists.cause_activation[row] = cell, lists.used[ACTIVATIONS]
    lists.used[CAUSES] += 1


@inlined
def _add_activation(lists: Lists, cascade: int, event: int, first_cause: int) -> None:
    if lists.pooled.size and lists.used[CAUSES] == first_cause + 1:
        lists.pooled[1, lists.cause_cell[first_cause]] += 1
        lists.used[CAUSES] = first_cause
        return
    row = lists.used[ACTIVATIONS]
    lists.activation_event[row], lists.activation_cascade[row] = event, cascade
    lists.used[ACTIVATIONS] += 1


@inlined
def _add_failed_tries(lists: Lists, wiring: Wiring, cells: Cells, cascade: _Cascade, node: int) -> None:
    """Those of an active node, up to each receiver's activation or its own recovery."""
    _, rows, ages = cells.possible.shape
    now = cascade.time[node]
    for port in range(wiring.ptr[node], wiring.ptr[node + 1]):
        other, edge = wiring.neighbor[port], wiring.outgoing[port]
        if edge >= 0 and cascade.receivers[other] and cascade.time[other] > now:
            stop = min(cascade.time[other], cascade.last_try[node] + cascade.tick, cascade.end)
            _add_wait(lists, cascade.number, edge * rows * ages, (rows, ages), cells.continuous, (now, stop), 1)


@inlined
def _add_senders(lists: Lists, wiring: Wiring, cells: Cells, cascade: _Cascade, node: int) -> None:
    """The edges that may have caused a node's activation."""
    _, rows, ages = cells.possible.shape
    now = cascade.time[node]
    row = math.ceil(min(now, rows)) - 1
    for port in range(wiring.ptr[node], wiring.ptr[node + 1]):
        other, edge = wiring.neighbor[port], wiring.incoming[port]
        if edge >= 0 and cascade.time[other] < now <= cascade.last_try[other]:
            age = math.ceil(min(now - cascade.time[other], ages)) - 1
            if cells.possible[edge, row, age]:
                _add_cause(lists, (edge * rows + row) * ages + age)


@inlined
def _add_background(lists: Lists, cells: Cells, cascade: _Cascade, node: int) -> None:
    """It may have caused the node's activation, and makes no tries from then on."""
    now, rows = cascade.time[node], cells.background_rows
    first, spared = cells.background + node * rows, (max(now - cascade.tick, 0.0), cascade.end)
    _add_wait(lists, cascade.number, first, (rows, 1), cells.continuous, spared, -1)
    if now > 0:
        _add_cause(lists, first + math.ceil(min(now, rows)) - 1)


@inlined
def _add_recovery(lists: Lists, cells: Cells, cascade: _Cascade, node: int, event: int) -> None:
    waited = cascade.last_try[node] - cascade.time[node] - cascade.tick
    _add_failures(lists, cascade.number, cells.recovery + node, waited)
    if cascade.last_try[node] < cascade.end:
        _add_cause(lists, cells.recovery + node)
        _add_activation(lists, cascade.number, event, lists.used[CAUSES] - 1)


@kernel
def list_trials(
    wiring_: Wiring,
    events_: Events,
    recovery: np.ndarray,
    cascades: tuple[int, int],
    receivers: np.ndarray,
    cells_: Cells,
    lists_: Lists,
) -> int:
    """List the trials aimed at `receivers`. Returns the first cascade for which there was no room, or the last's end.

    Background failures are counted relative to a node that never activates. A recovery counts as an activation whose
    only cause is its own cell.

    Args:
        recovery: the time of each event's, which is its cascade's end if there was none. Empty if nodes never recover.
    """
    wiring, events, cells, lists = borrowed(wiring_), borrowed(events_), borrowed(cells_), borrowed(lists_)
    _, rows, ages = cells.possible.shape
    tick = 0.0 if cells.continuous else 1.0
    time, last_try = np.full(len(receivers), np.inf), np.full(len(receivers), np.inf)
    for number in range(cascades[0], cascades[1]):
        low, high, end = events.ptr[number], events.ptr[number + 1], float(events.end[number])
        needed = max(lists.used[FAILURES], lists.used[CAUSES], lists.used[ACTIVATIONS])
        for event in range(low, high):
            node = events.node[event]
            time[node] = events.first[event]
            last_try[node] = recovery[event] if len(recovery) else end
            # A wait passes through at most `max(rows, ages)` cells. The background's and a recovery add theirs.
            needed += (wiring.ptr[node + 1] - wiring.ptr[node]) * max(rows, ages) + cells.background_rows + 1
        if needed > len(lists.cause_cell):
            return number
        cascade = _Cascade(number, end, tick, borrowed(time), borrowed(last_try), borrowed(receivers))
        for event in range(low, high):
            node, first_cause = events.node[event], lists.used[CAUSES]
            _add_failed_tries(lists, wiring, cells, cascade, node)
            if not receivers[node]:
                continue
            _add_senders(lists, wiring, cells, cascade, node)
            if cells.background >= 0:
                _add_background(lists, cells, cascade, node)
            if time[node] > 0:
                _add_activation(lists, number, event, first_cause)
            if len(recovery):
                _add_recovery(lists, cells, cascade, node, event)
        for event in range(low, high):
            time[events.node[event]] = np.inf
    return cascades[1]
