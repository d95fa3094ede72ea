"""Activations and time at risk, by the number of active neighbours and by the age of the latest.

Only the records of visible nodes enter, on a grid of times at which all their states are known. The same table of
simulated records is therefore comparable, whatever is hidden.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmptorch.data.dataset import Dataset
from dmptorch.data.events import Events
from dmptorch.data.sources import Sources
from dmptorch.data.statistics import Schedule
from dmptorch.data.topology import Topology
from dmptorch.data.wiring import spans
from dmptorch.models.process import Process
from dmptorch.models.simulation import replicate

NEIGHBOURS = np.array([0, 1, 2, 3, 5, 9])
AGES = np.array([1, 2, 3, 5, 9])
"""The least value of each bin. Ages count intervals of the grid."""
ACTIVATED, AT_RISK = range(2)


@dataclass(frozen=True, eq=False)
class Exposure:
    """Attributes:
    one_source: as in `replicate`.
    times: the grid.
    visible: `[N]`, the nodes that were watched in every cascade.
    """

    topology: Topology
    data: Dataset
    sources: Sources
    one_source: bool
    times: np.ndarray
    visible: np.ndarray

    @classmethod
    def of(cls, topology: Topology, data: Dataset, sources: Sources, one_source: bool) -> Exposure:
        visible = data.visible.copy()
        visible[data.events.node[data.events.says_nothing]] = False
        return cls(topology, data, sources, one_source, Schedule.of(data.events).common_times(strict=False), visible)

    @property
    def is_possible(self) -> bool:
        """Whether every record falls into one interval of the grid, and two watched nodes are neighbours."""
        events = self.data.events.where(self.visible[self.data.events.node])
        first = np.searchsorted(self.times, events.first, side="right" if self.data.continuous else "left")
        is_on_grid = bool((first >= np.searchsorted(self.times, events.last)).all())
        is_linked = (self.visible[self.topology.source] & self.visible[self.topology.target]).any()
        return len(self.times) > 1 and is_on_grid and bool(is_linked)

    def observed(self) -> np.ndarray:
        """`[2, neighbours, ages]`. Without an active neighbour, the age counts as the first."""
        return self._tables(self.data.events, 1)[0]

    def simulated(self, model: Process, copies: int, seed: int) -> np.ndarray:
        """`[copies, 2, neighbours, ages]`, of data sets that the model draws from the same sources."""
        events = replicate(model, self.data, self.sources, copies * len(self.data), seed, self.one_source)
        return self._tables(events, copies)

    def _tables(self, events: Events, copies: int) -> np.ndarray:
        count, wiring = len(self.data), self.topology.wiring
        end = np.searchsorted(self.times, self.data.events.end, side="right" if self.data.continuous else "left")
        end = np.tile(end, copies)
        events = events.where(
            self.visible[events.node] & (np.searchsorted(self.times, events.last) < end[events.cascade])
        )
        events = events.by_node()
        cascade, time = events.cascade.astype(np.int64), np.searchsorted(self.times, events.last)

        # One row for each active sender of a receiver, in the order of their times.
        degree = np.diff(wiring.ptr)[events.node]
        port, sender = spans(wiring.ptr[events.node], degree), np.repeat(np.arange(len(time)), degree)
        is_edge = (wiring.outgoing[port] >= 0) & self.visible[wiring.neighbor[port]]
        receiver, sent = (cascade[sender[is_edge]] << 32) + wiring.neighbor[port[is_edge]], time[sender[is_edge]]
        order = np.lexsort((sent, receiver))
        receiver, sent = receiver[order], sent[order]
        place = np.searchsorted(events.keys, receiver)
        is_active = np.append(events.keys, -1)[place] == receiver
        last = np.where(is_active, np.append(time, 0)[place], end[receiver >> 32] - 1)  # its last interval at risk
        has_next = np.append(receiver[1:], -1) == receiver
        until = np.where(has_next, np.minimum(np.append(sent[1:], 0), last), last)
        number = np.arange(len(receiver)) - np.searchsorted(receiver, receiver) + 1

        row = (receiver >> 32) // count * len(NEIGHBOURS) + np.searchsorted(NEIGHBOURS, number, side="right") - 1
        tables = np.zeros((2, copies, len(NEIGHBOURS), len(AGES)))
        rows = tables.reshape(2, -1, len(AGES))
        length, activates = until - sent, is_active & (until == last)
        for column, (low, high) in enumerate(zip(AGES, [*AGES[1:], np.inf], strict=True)):
            in_bin = activates & (low <= length) & (length < high)
            rows[ACTIVATED, :, column] = np.bincount(row, in_bin, rows.shape[1])
            rows[AT_RISK, :, column] = np.bincount(row, (length - low + 1).clip(0, high - low), rows.shape[1])

        spared = np.bincount(cascade // count, end[cascade] - 1 - time, copies)
        totals = (
            np.bincount(cascade // count, time > 0, copies),
            (end[:count] - 1).clip(min=0).sum() * self.visible.sum() - spared,
        )
        tables[:, :, 0, 0] = totals - tables.sum(axis=(2, 3))
        return tables.swapaxes(0, 1)
