"""The sufficient statistics of nodes whose own time and whose senders' times are known."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dmptorch.data.events import Events
from dmptorch.data.wiring import pointers, spans
from dmptorch.inference.engines.base import Setting
from dmptorch.inference.support import cannot_explain
from dmptorch.kernels.jit import in_threads, shares
from dmptorch.kernels.trials import count_trials, record_starts

_ENTRIES_AT_ONCE = 1 << 20  # a few megabytes for each array
_EVENTS_PER_TASK = 200_000  # each task has counts of its own for every cell, which fewer would not repay


class Trials(NamedTuple):
    """Trials that surely failed, and activations with their possible causes.

    Failures of the background are counted relative to a node that never activates. In continuous time a failure is
    a unit of exposure. Where trials are pooled, every cascade is given as 0.
    """

    failed_cell: np.ndarray  # [F]
    failed_count: np.ndarray  # [F]
    failed_cascade: np.ndarray  # [F]
    cause_cell: np.ndarray  # [J]
    cause_activation: np.ndarray  # [J], the activation that it may have caused
    activation_count: np.ndarray  # [A]
    activation_cascade: np.ndarray  # [A]


def list_trials(setting: Setting, receivers: np.ndarray) -> Iterator[Trials]:
    """Each cascade's own trials aimed at `receivers`, for one run of cascades after another."""
    events = setting.evidence.data.events
    degree = np.diff(setting.topology.wiring.ptr)
    each = degree[events.node] * max(setting.structure.possible.shape[1:]) + setting.structure.background_rows
    entries = pointers(each)[events.ptr[:-1]]
    for run in np.split(np.arange(len(events.end)), np.flatnonzero(np.diff(entries // _ENTRIES_AT_ONCE)) + 1):
        trials = _list(setting, receivers, events.take(run).by_node())
        yield trials._replace(
            failed_cascade=run[trials.failed_cascade], activation_cascade=run[trials.activation_cascade]
        )


def _list(setting: Setting, receivers: np.ndarray, events: Events) -> Trials:
    wiring, structure = setting.topology.wiring, setting.structure
    _, rows, ages = structure.possible.shape
    cascade = events.cascade.astype(np.int64)

    # Each pair is an active sender and an edge from it to a receiver that was inactive until then.
    degree = np.diff(wiring.ptr)[events.node]
    port = spans(wiring.ptr[events.node], degree)
    sender = np.repeat(np.arange(len(degree)), degree)
    is_aimed = ((wiring.outgoing >= 0) & receivers[wiring.neighbor])[port]
    port, sender = port[is_aimed], sender[is_aimed]
    keys = np.append(events.keys, -1)
    wanted = (cascade[sender] << 32) + wiring.neighbor[port]
    receiver = np.searchsorted(keys[:-1], wanted)
    activates = keys[receiver] == wanted
    stop = np.where(activates, np.append(events.first, 0)[receiver], events.end[cascade[sender]])
    is_pair = stop > events.first[sender]
    sender, receiver, activates, stop = (array[is_pair] for array in (sender, receiver, activates, stop))
    edge = wiring.outgoing[port[is_pair]].astype(np.int64)
    sent = events.first[sender]

    def cell(pair: np.ndarray, step: np.ndarray) -> np.ndarray:
        age = 1 if structure.continuous else np.minimum(step - sent[pair], ages)
        return (edge[pair] * rows + np.minimum(step, rows).astype(np.int64) - 1) * ages + age - 1

    pair, step, count = (_exposures if structure.continuous else failed_steps)(sent, stop, rows, ages)
    failed = [(cell(pair, step), count, cascade[sender[pair]])]
    last_tries = np.flatnonzero(activates)
    last_cell = cell(last_tries, np.ceil(stop[last_tries]) if structure.continuous else stop[last_tries])
    possible = structure.possible.ravel()[last_cell]
    causes = [(last_cell[possible], receiver[last_tries][possible])]
    received = receivers[events.node]
    needs_cause = received & (events.first > 0)
    if structure.has_background:
        node, time, end = events.node[received].astype(np.int64), events.first[received], events.event_end[received]
        if structure.continuous:
            own, step, spared = np.arange(len(node)), np.ones(len(node)), end - time
        else:
            own, step, spared = failed_steps(time.clip(min=1) - 1, end, structure.background_rows, 1)
        failed.append((setting.background_cells(node[own], step), -spared, cascade[received][own]))
        causes.append((setting.background_cells(node[time > 0], time[time > 0]), np.flatnonzero(needs_cause)))
    failed_cell, failed_count, failed_cascade = map(np.concatenate, zip(*failed, strict=True))
    cause_cell, cause_event = map(np.concatenate, zip(*causes, strict=True))
    return Trials(
        failed_cell=failed_cell,
        failed_count=failed_count.astype(np.float64),
        failed_cascade=failed_cascade,
        cause_cell=cause_cell,
        cause_activation=pointers(needs_cause)[cause_event],
        activation_count=np.ones(needs_cause.sum()),
        activation_cascade=cascade[needs_cause],
    )


def failed_steps(sent: np.ndarray, stop: np.ndarray, rows: int, ages: int) -> tuple[np.ndarray, ...]:
    """The pair, the step and the number of the tries in the steps between `sent` and `stop`.

    From the step `steady` on the cell stays the same, so that step stands for all the later ones.
    """
    steady = np.maximum(rows, sent + ages)
    lengths = np.minimum(steady, stop - 1) - sent
    pair = np.repeat(np.arange(len(sent)), lengths)
    step = spans(sent + 1, lengths)
    return pair, step, np.where(step == steady[pair], stop[pair] - step, 1)


def _exposures(sent: np.ndarray, stop: np.ndarray, rows: int, ages: int) -> tuple[np.ndarray, ...]:
    """`failed_steps` in continuous time, where step `t` lasts from `t - 1` to `t` and the last one for ever."""
    first_step = np.minimum(sent + 1, rows).astype(np.int64)
    lengths = np.minimum(stop + 1, rows).astype(np.int64) - first_step + 1
    pair = np.repeat(np.arange(len(sent)), lengths)
    step = spans(first_step, lengths)
    until = np.where(step == rows, stop[pair], np.minimum(stop[pair], step))
    return pair, step, until - np.maximum(sent[pair], step - 1)


def pool_trials(setting: Setting, receivers: np.ndarray, *, skip_uncaused: bool = False) -> Trials:
    """The trials of all cascades together, by a kernel. Activations with the same possible causes count as one."""
    data, structure = setting.evidence.data, setting.structure
    wiring, events = setting.topology.wiring, data.events
    size = structure.possible.size + structure.has_background * len(receivers)
    kinds = structure.possible, structure.has_background, structure.continuous, skip_uncaused

    def work(share: tuple[int, int]) -> tuple[np.ndarray, list[tuple[Events, np.ndarray]]]:
        low, high = share
        counts = np.zeros((2, size))
        shared = []
        out = np.empty(_ENTRIES_AT_ONCE + 4 * (len(wiring.twin) + len(receivers)), dtype=np.int32)
        while low < high:
            low, length, impossible = count_trials(wiring, events, (low, high), receivers, *kinds, *counts, out)
            if impossible >= 0:
                raise cannot_explain(data, np.array([impossible]))
            starts = record_starts(out[:length])
            shared.append(_sets(out[starts], out[spans(starts + 1, out[starts])]).merged())
        return counts, shared

    counts = np.zeros((2, size))
    shared = []
    for part in in_threads(work, shares(len(data), len(events.node) / max(len(data), 1), _EVENTS_PER_TASK)):
        counts += part[0]
        shared += part[1]
    failures, successes = counts
    lone = np.flatnonzero(successes)
    shared.append((_sets(np.ones(len(lone), dtype=np.int64), lone), successes[lone]))
    causes, repeats = Events.join([part[0] for part in shared]).merged(np.concatenate([part[1] for part in shared]))
    failed = np.flatnonzero(failures)
    return Trials(
        failed_cell=failed,
        failed_count=failures[failed],
        failed_cascade=np.zeros_like(failed),
        cause_cell=causes.node.astype(np.int64),
        cause_activation=causes.cascade.astype(np.int64),
        activation_count=repeats,
        activation_cascade=np.zeros(len(repeats), dtype=np.int64),
    )


def _sets(sizes: np.ndarray, cells: np.ndarray) -> Events:
    """Sets of cells, held as `Events` for the sake of its hashing and slicing."""
    blank = np.zeros(len(cells), dtype=np.int8)
    return Events(pointers(sizes), cells, blank, blank, np.zeros(len(sizes), dtype=np.int8))
