"""The sufficient statistics of nodes whose own time and whose senders' times are known."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dmptorch.data.events import Events
from dmptorch.data.wiring import pointers
from dmptorch.inference.engines.base import Setting
from dmptorch.inference.support import cannot_explain
from dmptorch.kernels import trials as listing
from dmptorch.kernels.jit import in_threads, shares
from dmptorch.kernels.trials import ACTIVATIONS, CAUSES, FAILURES, Cells, Lists

_ROOM = 1 << 15, 1 << 20  # entries of the first run, which is all of a batch, and of later ones: a few megabytes each
_EVENTS_PER_TASK = 200_000  # each task has counts of its own for every cell, which fewer would not repay
_NOT_POOLED = np.zeros((2, 0))


class Trials(NamedTuple):
    """Trials that surely failed, and activations with their possible causes.

    Failures of the background are counted relative to a node that never activates. In continuous time a failure is
    a unit of exposure. A recovery is an activation whose only cause is its own cell. Where trials are pooled,
    every cascade is given as 0.
    """

    failed_cell: np.ndarray  # [F]
    failed_count: np.ndarray  # [F]
    failed_cascade: np.ndarray  # [F]
    cause_cell: np.ndarray  # [J]
    cause_activation: np.ndarray  # [J], the activation that it may have caused
    activation_count: np.ndarray  # [A]
    activation_cascade: np.ndarray  # [A]


class _Lister:
    """Of the trials aimed at `receivers`. If nodes recover, every recovery must have been seen."""

    def __init__(self, setting: Setting, receivers: np.ndarray) -> None:
        structure, data = setting.structure, setting.evidence.data
        self.wiring, self.events, self.receivers = setting.topology.wiring, data.events, receivers
        background = structure.first_cells["background"] if structure.has_background else -1
        rows = max(structure.background_rows, 1)
        self.cells = Cells(
            structure.possible, background, rows, structure.first_cells["recovery"], structure.continuous
        )
        self.recovery = data.events.end[:0]
        if structure.scheme.moves_on:
            assert data.recoveries is not None
            here, there = data.events.shared(data.recoveries)
            self.recovery = data.events.event_end
            self.recovery[here] = data.recoveries.first[there]

    def runs(self, low: int, high: int, pooled: np.ndarray = _NOT_POOLED) -> Iterator[tuple[Trials, np.ndarray]]:
        """For one run of those cascades after another: their trials, and their events without a possible cause."""
        room = _ROOM[0]
        while low < high:
            lists = Lists.of(room, pooled)
            stop = listing.list_trials(
                self.wiring, self.events, self.recovery, (low, high), self.receivers, self.cells, lists
            )
            if stop == low:
                room *= 2
                continue
            failures, causes, activations = (slice(lists.used[kind]) for kind in (FAILURES, CAUSES, ACTIVATIONS))
            trials = Trials(
                failed_cell=lists.failed_cell[failures],
                failed_count=lists.failed_count[failures],
                failed_cascade=lists.failed_cascade[failures],
                cause_cell=lists.cause_cell[causes],
                cause_activation=lists.cause_activation[causes],
                activation_count=np.ones(activations.stop),
                activation_cascade=lists.activation_cascade[activations],
            )
            yield trials, lists.activation_event[activations][_causes_of(trials) == 0]
            low, room = stop, max(room, _ROOM[1])


def _causes_of(trials: Trials) -> np.ndarray:
    """How many each activation may have had."""
    return np.bincount(trials.cause_activation, minlength=len(trials.activation_count))


def list_trials(setting: Setting, receivers: np.ndarray) -> Iterator[Trials]:
    """Each cascade's own trials aimed at `receivers`, for one run of cascades after another."""
    return (trials for trials, _ in _Lister(setting, receivers).runs(0, len(setting.evidence)))


def uncaused_events(setting: Setting) -> np.ndarray:
    """The rows of those that no try can have caused, where all times are known."""
    lister = _Lister(setting, np.ones(setting.topology.num_nodes, dtype=bool))
    return np.concatenate([np.zeros(0, dtype=np.int64), *(rows for _, rows in lister.runs(0, len(setting.evidence)))])


def pool_trials(setting: Setting, receivers: np.ndarray, *, skip_uncaused: bool = False) -> Trials:
    """The trials of all cascades together. Activations with the same possible causes count as one."""
    data, size, lister = setting.evidence.data, setting.structure.first_cells["source"], _Lister(setting, receivers)

    def work(share: tuple[int, int]) -> tuple[np.ndarray, list[tuple[Events, np.ndarray]]]:
        counts, shared = np.zeros((2, size)), []
        for trials, uncaused in lister.runs(*share, counts):
            if len(uncaused) and not skip_uncaused:
                raise cannot_explain(data, uncaused[:1])
            sizes = _causes_of(trials)
            shared.append(_sets(sizes[sizes > 0], trials.cause_cell.astype(np.int32)).merged())
        return counts, shared

    counts = np.zeros((2, size))
    shared = []
    for part in in_threads(work, shares(len(data), len(data.events.node) / max(len(data), 1), _EVENTS_PER_TASK)):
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
