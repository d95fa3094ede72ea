"""The trials of cascades in which every activation and every recovery was seen."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dmptorch.data.dataset import Dataset
from dmptorch.data.topology import Topology
from dmptorch.data.wiring import pointers, spans
from dmptorch.inference.dynamics import Structure
from dmptorch.inference.engines.trials import Trials

_ENTRIES_AT_ONCE = 1 << 20  # a few megabytes for each array


def list_trials(topology: Topology, structure: Structure, data: Dataset) -> Iterator[tuple[Trials, np.ndarray]]:
    """For one run of cascades after another: their trials, and the events among those that have no possible cause.

    An edge has one hazard. A recovery counts as an activation whose only cause is its own cell.
    """
    events = data.events
    entries = pointers(np.diff(topology.wiring.ptr)[events.node] + 2)[events.ptr[:-1]]
    for run in np.split(np.arange(len(data)), np.flatnonzero(np.diff(entries // _ENTRIES_AT_ONCE)) + 1):
        if len(run):
            trials, uncaused = _list(topology, structure, data.take(run))
            placed = {name: run[getattr(trials, name)] for name in ("failed_cascade", "activation_cascade")}
            yield trials._replace(**placed), uncaused + events.ptr[run[0]]


def pool_trials(topology: Topology, structure: Structure, data: Dataset) -> Trials:
    """Those of all cascades, with the activations that have one possible cause merged by that cause."""
    size = structure.first_cells["source"]
    failed, alone = np.zeros((2, size))
    cells, activations, count = [np.zeros(0, dtype=np.int64)], [np.zeros(0, dtype=np.int64)], size
    for trials, _ in list_trials(topology, structure, data):
        failed += np.bincount(trials.failed_cell, trials.failed_count, size)
        causes = np.bincount(trials.cause_activation, minlength=len(trials.activation_count))
        is_alone = causes[trials.cause_activation] == 1
        alone += np.bincount(trials.cause_cell[is_alone], minlength=size)
        cells.append(trials.cause_cell[~is_alone])
        activations.append(count + pointers(causes != 1)[trials.cause_activation[~is_alone]])
        count += int((causes != 1).sum())
    repeats = np.append(alone, np.ones(count - size))
    used, every = np.flatnonzero(alone), np.arange(size)
    activation = pointers(repeats > 0)[np.concatenate([used, *activations])]
    repeats = repeats[repeats > 0]
    return Trials(
        every,
        failed,
        0 * every,
        np.concatenate([used, *cells]),
        activation,
        repeats,
        np.zeros(len(repeats), dtype=np.int64),
    )


def _list(topology: Topology, structure: Structure, data: Dataset) -> tuple[Trials, np.ndarray]:
    assert data.recoveries is not None
    events, wiring, first = data.events, topology.wiring, structure.first_cells
    tick = int(not structure.continuous)
    time, end, cascade, node = events.first, events.event_end, events.cascade.astype(np.int64), events.node
    stop = end.copy()
    here, there = events.shared(data.recoveries)
    stop[here] = data.recoveries.first[there]

    degree = np.diff(wiring.ptr)[node]
    port, sender = spans(wiring.ptr[node], degree), np.repeat(np.arange(len(node)), degree)
    port, sender = port[wiring.outgoing[port] >= 0], sender[wiring.outgoing[port] >= 0]
    order = np.argsort(events.keys)
    wanted = (cascade[sender] << 32) + wiring.neighbor[port]
    receiver = np.append(order, 0)[np.searchsorted(events.keys[order], wanted)]
    arrives = np.where(events.keys[receiver] == wanted, time[receiver], end[sender])
    may_cause = (time[sender] < arrives) & (arrives <= stop[sender]) & (arrives < end[sender])
    exposure = (np.minimum(arrives - tick, stop[sender]) - time[sender]).clip(min=0)

    caused, recovered = np.flatnonzero(time > 0), np.flatnonzero(stop < end)
    failures = [
        (wiring.outgoing[port], exposure, cascade[sender]),
        (first["recovery"] + node, stop - time - tick, cascade),
    ]
    causes = [
        (wiring.outgoing[port[may_cause]], pointers(time > 0)[receiver[may_cause]]),
        (first["recovery"] + node[recovered], len(caused) + np.arange(len(recovered))),
    ]
    if structure.has_background:
        failures.append((first["background"] + node, (time - tick).clip(min=0) - (end - tick), cascade))
        causes.append((first["background"] + node[caused], np.arange(len(caused))))
    failed_cell, failed_count, failed_cascade = map(np.concatenate, zip(*failures, strict=True))
    cause_cell, activation = map(np.concatenate, zip(*causes, strict=True))
    of_activations = cascade[np.append(caused, recovered)]
    trials = Trials(
        failed_cell.astype(np.int64),
        failed_count.astype(np.float64),
        failed_cascade,
        cause_cell.astype(np.int64),
        activation,
        np.ones(len(of_activations)),
        of_activations,
    )
    return trials, caused[np.bincount(activation, minlength=len(caused))[: len(caused)] == 0]
