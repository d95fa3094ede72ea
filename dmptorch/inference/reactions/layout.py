"""Cascades as units, where a node's reaction links all the neighbours that may have acted on it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmptorch.data.wiring import pointers
from dmptorch.inference.courses.items import Items, with_unreached_neighbours
from dmptorch.inference.courses.layout import Layout, Ports, assemble, distinct_items, ports_around, recovery_ranges
from dmptorch.inference.engines.base import Setting
from dmptorch.kernels.courses import units as columns
from dmptorch.kernels.reactions import rules
from dmptorch.kernels.reactions.rules import OUTCOMES, Rule
from dmptorch.kernels.reactions.tables import FIXED, VECTORS, Room

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # the golden ratio in 64 bits, which spreads small integers


@dataclass(frozen=True, eq=False)
class ReactionLayout(Layout):
    """A node with a known course passes nothing on, so it does not join the nodes that it only acts on."""

    @cached_property
    def rule(self) -> Rule:
        structure = self.setting.structure
        if "stifling" in structure.sizes:
            return rules.for_stifling(structure.first_cells["stifling"])
        return rules.for_thresholds(structure.first_cells["thresholds"], structure.sizes["thresholds"])

    @cached_property
    def courses(self) -> np.ndarray:
        """The number that each item can have."""
        item = self.units.item
        first, last = item[:, columns.EARLIEST_RECOVERY], item[:, columns.LATEST_RECOVERY]
        return _count_courses(
            item[:, columns.EARLIEST], item[:, columns.LATEST], first, last, self.units.end[self.unit_of_item]
        )

    @cached_property
    def pass_costs(self) -> np.ndarray:
        """For each item, the operations of one pass along its ports that do not depend on its neighbours."""
        return (self.degree + 1) * (self.courses * len(self.rule.moves) / 4 + 8)

    def trimmed(self) -> ReactionLayout:
        """A fixed neighbour's course is coded with its unit's end, so that stays."""
        return self

    def room(self, chosen: np.ndarray) -> Room:
        items, courses, cavities, longest, ports = self._needs[:, chosen].max(axis=1, initial=1).tolist()
        return Room(
            tables=np.empty((items + 1, 3), dtype=np.int64),
            own=np.empty(courses),
            cavities=np.empty(OUTCOMES * max(2 * cavities, ports)),
            pending=np.zeros(items),
            messages=np.empty(OUTCOMES * longest),
            forward=np.empty(len(self.rule.meaning) * longest),
            vectors=np.empty((VECTORS, max(int(self.units.end[chosen].max(initial=2)), self.rule.levels) + 2)),
        )

    @property
    def bytes_needed(self) -> int:
        _, courses, cavities, longest, _ = self._needs.max(axis=1, initial=0).tolist()
        return 8 * (courses + 2 * OUTCOMES * cavities + (OUTCOMES + len(self.rule.meaning)) * longest)

    @cached_property
    def _needs(self) -> np.ndarray:
        """`[5, units]`: the items, their courses, the courses at all ports, at one item's, and one item's ports."""
        first, courses, degree = self.units.ptr[:-1], self.courses.clip(min=1), self.degree
        if not len(first):
            return np.zeros((5, 0), dtype=np.int64)
        sums = [np.add.reduceat(each, first) for each in (courses, courses * degree)]
        largest = [np.maximum.reduceat(each, first) for each in (courses * (degree + 3), degree + 1)]
        return np.stack([np.diff(self.units.ptr), *sums, *largest])

    def distinct_units(self) -> tuple[np.ndarray, np.ndarray]:
        """One example of each unit that inference can tell from the others, and the number of each unit's."""
        units, cells = self.units, self.cells
        if cells.stride or len(units.test_time) or not len(self):
            return np.arange(len(self)), np.arange(len(self))
        item, port, end = units.item.copy(), units.port.copy(), units.end[self.unit_of_item]
        owner, last = np.repeat(np.arange(len(item)), self.degree), units.end.copy()
        is_steady = cells.rows == 1 and cells.background < 0 and not len(units.calendar.ptr) and not len(units.records)
        if is_steady:  # only the ages of a known node's senders matter, unless it is a source
            time = item[:, columns.EARLIEST].copy()
            is_known = (np.diff(units.ptr) == 1)[self.unit_of_item] & (self.courses == 1) & (time > 0)
            is_known &= time == item[:, columns.LATEST]
            shift, own = time * is_known, is_known[owner]
            sent, stop = np.divmod(FIXED - port[own, columns.TWIN], end[owner[own]] + 1)
            stop = np.where(stop == end[owner[own]], -1, stop - sent)
            port[own, columns.TWIN], port[own, columns.OUTGOING] = sent - shift[owner[own]], stop
            stops = item[:, columns.LATEST_RECOVERY]
            left = np.where(stops == end, -1 - (end - time) * (self.rule.stifling >= 0), stops - time)
            item[is_known, columns.EARLIEST], item[is_known, columns.LATEST] = -1, (time == end)[is_known]
            item[is_known, columns.EARLIEST_RECOVERY] = item[is_known, columns.LATEST_RECOVERY] = left[is_known]
            last[self.unit_of_item[is_known]] = 0
        of_items = _hashed(*item.T, units.source.view(np.int64), _run_sums(_hashed(*port.T), units.port_ptr))
        _, examples, kind = np.unique(
            _hashed(_run_sums(of_items, units.ptr), last, units.start), return_index=True, return_inverse=True
        )
        order = np.argsort(examples)
        return examples[order], np.argsort(order)[kind]


def lay_out(setting: Setting) -> ReactionLayout:
    own, kind, items = distinct_items(setting)
    items = with_unreached_neighbours(own, items)
    ports, wiring, end = ports_around(own, items), own.topology.wiring, own.evidence.ends[items.cascade]
    i, j = np.repeat(np.arange(len(end)), np.diff(ports.ptr)), ports.neighbour
    can_receive, can_send = ((j >= 0) & (edges[ports.port] >= 0) for edges in (wiring.incoming, wiring.outgoing))
    first, last = _stops(own, items, i[can_receive], j[can_receive])
    is_fixed = (items.earliest == items.latest) & (_count_courses(items.earliest, items.latest, first, last, end) == 1)
    first = np.where(is_fixed, last, first)
    # The last step in which a neighbour can still activate a node, or stop it.
    open_until = np.minimum(last if own.structure.recovers else items.latest, end - 1)
    receives = can_receive & (items.earliest[j] < open_until[i])
    sends = can_send & (items.earliest[i] < open_until[j])
    is_inner = (receives & ~is_fixed[j]) | (sends & ~is_fixed[i])
    is_kept = is_inner | receives
    before = pointers(is_kept)
    twin = before[np.where(is_inner, ports.ptr[j] + ports.twin, 0)] - before[ports.ptr[j]]
    twin = np.where(is_inner, twin, FIXED - (items.earliest[j].astype(np.int64) * (end[i] + 1) + last[j]))
    kept = Ports(before[ports.ptr], np.where(is_inner, j, -1)[is_kept], ports.port[is_kept], twin[is_kept])
    return ReactionLayout(setting, assemble(own, items, kept, (first, last)), kind)


def _stops(setting: Setting, items: Items, receiver: np.ndarray, sender: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The range of the last step in which each item tries. None stops before a neighbour has begun to spread."""
    end = setting.evidence.ends[items.cascade].astype(np.int64)
    if not setting.structure.recovers:
        return end, end
    first, last = recovery_ranges(setting, items)
    soonest = end.copy()
    np.minimum.at(soonest, receiver, items.earliest[sender] + 1)
    return np.maximum(first, np.minimum(soonest, last)), last


def _count_courses(
    earliest: np.ndarray, latest: np.ndarray, first: np.ndarray, last: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """With a time in `earliest..latest`, and a later stop in `first..last`."""
    any_stop = (np.minimum(latest, first - 1) - earliest + 1).clip(min=0) * (last - first + 1).clip(min=0)
    low, high = np.maximum(earliest, first), np.minimum(latest, last - 1)
    some_stops = (high - low + 1).clip(min=0) * (2 * last - low - high) // 2
    return any_stop + some_stops + ((earliest <= end) & (latest == end) & (last == end))


def _hashed(*integers: np.ndarray) -> np.ndarray:
    mixed = np.ones(len(integers[0]), dtype=np.uint64)
    for column in integers:
        for _ in range(2):
            mixed = (mixed + column.astype(np.uint64)) * _MIXER
            mixed ^= mixed >> np.uint64(29)
    return mixed


def _run_sums(values: np.ndarray, ptr: np.ndarray) -> np.ndarray:
    return np.diff(np.concatenate([np.zeros(1, dtype=np.uint64), values.cumsum()])[ptr])
