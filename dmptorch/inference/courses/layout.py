"""Cascades as the `Units` that the engines over courses take."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dmptorch.data.contacts import NO_CALENDAR
from dmptorch.data.errors import InputError
from dmptorch.data.observations.lab_tests import EXPOSED, RECOVERED, STATES
from dmptorch.data.wiring import pointers, spans
from dmptorch.inference.courses.items import Items, find, list_items
from dmptorch.inference.engines.base import Setting
from dmptorch.kernels.courses import units as columns
from dmptorch.kernels.courses.units import Cells, Units


@dataclass(frozen=True, eq=False)
class Layout:
    """Some units of a setting's cascades.

    Attributes:
        kind: `[M]`, the number in `Units.cascade` of each cascade, which equal ones may share.
    """

    setting: Setting
    units: Units
    kind: np.ndarray

    def __len__(self) -> int:
        return len(self.units.end)

    @cached_property
    def num_kinds(self) -> int:
        return int(self.kind.max(initial=-1)) + 1

    @cached_property
    def cells(self) -> Cells:
        structure, first = self.setting.structure, self.setting.structure.first_cells
        nodes = self.setting.topology.num_nodes
        learns_sources = self.setting.evidence.learns_sources
        return Cells(
            rows=structure.possible.shape[1],
            ages=structure.possible.shape[2],
            background=first["background"] if structure.has_background else -1,
            background_rows=max(structure.background_rows, int(structure.has_background)),
            recovery=first["infectious" if structure.infectious_ages else "recovery"] if structure.recovers else -1,
            recovery_stride=int(not structure.infectious_ages),
            recovery_ages=max(structure.infectious_ages, 1),
            longest=structure.infectious_ages,
            latent=first["latent"] if structure.latent_ages else -1,
            latent_ages=structure.latent_ages,
            source=first["source"] if learns_sources else -1,
            stride=(first["source"] + nodes * learns_sources) * structure.by_cascade,
            by_step=False,
        )

    @cached_property
    def unit_of_item(self) -> np.ndarray:
        return np.repeat(np.arange(len(self)), np.diff(self.units.ptr))

    @cached_property
    def degree(self) -> np.ndarray:
        return np.diff(self.units.port_ptr)

    @cached_property
    def extent(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each item, the most times, onsets after a time, and steps after an onset that its courses have."""
        item, end, cells = self.units.item.astype(np.int64), self.units.end[self.unit_of_item], self.cells
        earliest = item[:, columns.EARLIEST]
        times = (item[:, columns.LATEST] - earliest + 1).clip(min=1)
        steps = (np.minimum(item[:, columns.LATEST_RECOVERY], end) - earliest).clip(1, cells.longest or None)
        return times, np.minimum(max(cells.latent_ages, 1), end - earliest + 1), steps

    @cached_property
    def loop_density(self) -> np.ndarray:
        """Each unit's independent loops for each item; 0 for a tree."""
        inner_ports = np.diff(pointers(self.units.port[:, columns.NEIGHBOUR] >= 0)[self.units.port_ptr[self.units.ptr]])
        return (inner_ports // 2 + 1) / np.diff(self.units.ptr) - 1

    @cached_property
    def is_loopy(self) -> np.ndarray:
        return self.loop_density > 0

    def by_unit(self, of_items: np.ndarray) -> np.ndarray:
        return np.bincount(self.unit_of_item, of_items, len(self)).astype(float)

    def take(self, numbers: np.ndarray) -> Self:
        """Some of the units."""
        return replace(self, units=_take(self.units, numbers))

    def trimmed(self) -> Layout:
        """With each unit ending where its evidence does. What happens after that has the likelihood 1."""
        units, end = self.units, self.units.end[self.unit_of_item]
        item = units.item.copy()
        watched = np.ones_like(end)  # for each item, the time from which its evidence is the same whatever happens
        for first, last in ((columns.EARLIEST, columns.LATEST), (columns.EARLIEST_RECOVERY, columns.LATEST_RECOVERY)):
            watched = np.maximum(watched, np.where(item[:, last] < end, item[:, last] + 1, item[:, first]))
        if len(units.records):
            differs = units.records != units.records[:, -1:]
            steady_from = (differs * np.arange(1, differs.shape[1] + 1)).max(axis=1)
            watched = np.maximum(watched, steady_from[item[:, columns.RECORD]])
        items = np.arange(len(item))
        np.maximum.at(watched, np.repeat(items, np.diff(units.test_ptr)), units.test_time + 1)
        escapes = (units.port[:, columns.NEIGHBOUR] < 0) & (units.port[:, columns.OUTGOING] >= 0)
        beside_inactive = np.repeat(items, self.degree)[escapes]
        watched[beside_inactive] = end[beside_inactive]
        ends = np.minimum(np.maximum.reduceat(watched, units.ptr[:-1]), units.end) if len(self) else units.end
        if (ends == units.end).all():
            return self
        for last in (columns.LATEST, columns.LATEST_RECOVERY):
            item[:, last] = np.minimum(item[:, last], ends[self.unit_of_item])
        return Layout(self.setting, units._replace(end=ends, item=item), self.kind)

    def unmerged(self) -> Self:
        """With units of its own for each cascade."""
        units = self.units
        ptr = pointers(np.bincount(units.cascade, minlength=self.num_kinds))
        counts = np.diff(ptr)[self.kind]
        cascades = np.arange(len(self.kind))
        taken = _take(units, np.argsort(units.cascade, kind="stable")[spans(ptr[self.kind], counts)])
        return replace(self, units=taken._replace(cascade=np.repeat(cascades, counts)), kind=cascades)


class Ports(NamedTuple):
    """The links of some items to their neighbours."""

    ptr: np.ndarray  # [items + 1]
    neighbour: np.ndarray  # the item behind each, or -1
    port: np.ndarray  # its number in the graph's wiring
    twin: np.ndarray  # the place of the link back among the neighbour's, or without one, the column `TWIN`


def lay_out(setting: Setting) -> Layout:
    """All the units. Equal cascades count once."""
    own, kind, items = distinct_items(setting)
    return Layout(setting, assemble(own, items, ports_around(own, items), recovery_ranges(own, items)), kind)


def distinct_items(setting: Setting) -> tuple[Setting, np.ndarray, Items]:
    """The setting with one example of each distinct cascade, `Layout.kind`, and the examples' items."""
    _check_states(setting)
    examples, kind = _kinds(setting)
    own = setting.take(examples)
    return own, kind, list_items(own)


def ports_around(setting: Setting, items: Items) -> Ports:
    """To all of each item's neighbours in the graph."""
    wiring = setting.topology.wiring
    degree = np.diff(wiring.ptr)[items.node]
    port = spans(wiring.ptr[items.node], degree)
    neighbour = find(items.keys, (np.repeat(items.cascade, degree) << 32) + wiring.neighbor[port])
    twin = np.where(neighbour < 0, -1, wiring.twin[port] - wiring.ptr[wiring.neighbor[port]])
    return Ports(pointers(degree), neighbour, port, twin)


def assemble(setting: Setting, items: Items, ports: Ports, recoveries: tuple[np.ndarray, np.ndarray]) -> Units:
    """Sort the items into connected sets. `recoveries` is the range of each one's last step."""
    order, ptr = _connected_order(ports.ptr, ports.neighbour)
    items = items.take(order)
    degree = np.diff(ports.ptr)[order]
    chosen = spans(ports.ptr[order], degree)
    neighbour, port = np.append(np.argsort(order), -1)[ports.neighbour[chosen]], ports.port[chosen]
    port_ptr, wiring = pointers(degree), setting.topology.wiring
    first_item = np.repeat(np.repeat(ptr[:-1], np.diff(ptr)), degree)
    twin = ports.twin[chosen] + (port_ptr[neighbour] - port_ptr[first_item]) * (neighbour >= 0)
    local = np.where(neighbour < 0, -1, neighbour - first_item)
    cascade, data, calendar = items.cascade[ptr[:-1]], setting.evidence.data, setting.structure.calendar
    record, records = _records(setting, items)
    ranges = [items.node, items.earliest, items.latest, record, *(each[order] for each in recoveries)]
    return Units(
        ptr,
        cascade,
        setting.evidence.ends[cascade].astype(np.int64),
        np.zeros_like(cascade) if calendar is None or data.starts is None else data.starts.times[cascade],
        np.stack(ranges, axis=1).astype(np.int64),
        items.source,
        records,
        *_tests(setting, items),
        port_ptr,
        np.stack([local, twin, wiring.incoming[port], wiring.outgoing[port]], axis=1).astype(np.int64),
        calendar or NO_CALENDAR,
    )


def _kinds(setting: Setting) -> tuple[np.ndarray, np.ndarray]:
    """One example of each distinct cascade, and the number of each cascade's."""
    evidence, data = setting.evidence, setting.evidence.data
    if setting.structure.by_cascade or data.tests is not None or evidence.only_source is not None:
        return np.arange(len(data)), np.arange(len(data))
    marks = [data.events.hashes()]
    if data.recoveries is not None and setting.structure.recovers:
        marks.append(data.recoveries.hashes())
    if data.starts is not None and setting.structure.calendar is not None:
        marks.append(data.starts.times.astype(np.uint64))
    _, examples, kind = np.unique(np.stack(marks, axis=1), axis=0, return_index=True, return_inverse=True)
    return examples, kind.ravel()


def _connected_order(port_ptr: np.ndarray, neighbour: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The items by connected set, and within one in the order of a breadth-first search. Also where each set begins."""
    count = len(port_ptr) - 1
    if not count:
        return np.zeros(0, dtype=np.int64), np.zeros(1, dtype=np.int64)
    ptr, column = pointers(neighbour >= 0)[port_ptr], neighbour[neighbour >= 0]
    label = csgraph.connected_components(
        sparse.csr_array((np.ones(len(column)), column, ptr), (count, count)), directed=False
    )[1]
    roots = np.unique(label, return_index=True)[1]
    # One more item, above a root of each set, lets one search visit all.
    column, ptr = np.append(column, roots), np.append(ptr, len(column) + len(roots))
    links = sparse.csr_array((np.ones(len(column)), column, ptr), (count + 1, count + 1))
    order = csgraph.breadth_first_order(links, count, return_predecessors=False)[1:]
    return order[np.argsort(label[order], kind="stable")], pointers(np.bincount(label))


def _records(setting: Setting, items: Items) -> tuple[np.ndarray, np.ndarray]:
    """Each item's row, and the table `Units.records`."""
    evidence = setting.evidence
    if not evidence.observation.errs:
        return np.full(len(items.node), -1), np.zeros((0, 0))
    shape = (evidence.data.horizon + 1,) * 3
    watched = evidence.data.events.end[items.cascade]
    distinct, row = np.unique(np.ravel_multi_index((items.first, items.last, watched), shape), return_inverse=True)
    first, last, end = (part[:, None] for part in np.unravel_index(distinct, shape))
    times = np.minimum(np.arange(shape[0] + evidence.beyond), evidence.observation.true_end(end))
    return row, np.ascontiguousarray(evidence.observation.likelihood(times, first, last, end), dtype=np.float64)


def recovery_ranges(setting: Setting, items: Items) -> tuple[np.ndarray, np.ndarray]:
    """The range of each item's time of recovery."""
    data, end = setting.evidence.data, setting.evidence.ends[items.cascade]
    if data.recoveries is None or not setting.structure.recovers:
        return np.zeros_like(end), end
    seen, watched = data.recoveries.by_node(), data.events.end[items.cascade]
    row = find(seen.keys, items.keys)
    first = np.where(row < 0, watched * data.visible[items.node], np.append(seen.first, 0)[row])
    last = np.where(row < 0, watched, np.append(seen.last, 0)[row])
    return first, np.where(last == watched, end, last)


def _tests(setting: Setting, items: Items) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields of `Units` that hold the tests."""
    tests = setting.evidence.data.tests
    if tests is None:
        return np.zeros(len(items.node) + 1, dtype=np.int64), np.zeros(0, dtype=np.int32), np.zeros((0, len(STATES)))
    order = np.argsort(items.keys)
    item = order[find(items.keys[order], (tests.cascade << 32) + tests.node)]
    rows = np.argsort(item, kind="stable")
    return pointers(np.bincount(item, minlength=len(order))), tests.time[rows], tests.likelihood[rows]


def _check_states(setting: Setting) -> None:
    data, structure = setting.evidence.data, setting.structure
    for state, exists in ((EXPOSED, structure.latent_ages), (RECOVERED, structure.recovers)):
        for row in () if exists or data.tests is None else np.flatnonzero(data.tests.result == state)[:1]:
            assert data.tests is not None
            raise InputError(
                f"node {data.labels.names[data.tests.node[row]]!r} is {STATES[state]} at time {data.tests.time[row]}, "
                f"and the process has no such state; use {'dt.SEIR' if state == EXPOSED else 'dt.SIR'}"
            )


def _take(units: Units, numbers: np.ndarray) -> Units:
    sizes = np.diff(units.ptr)[numbers]
    items = spans(units.ptr[numbers], sizes)
    num_tests, degree = np.diff(units.test_ptr)[items], np.diff(units.port_ptr)[items]
    tests = spans(units.test_ptr[items], num_tests)
    return units._replace(
        ptr=pointers(sizes),
        cascade=units.cascade[numbers],
        end=units.end[numbers],
        start=units.start[numbers],
        item=units.item[items],
        source=units.source[items],
        test_ptr=pointers(num_tests),
        test_time=units.test_time[tests],
        test_likelihood=units.test_likelihood[tests],
        port_ptr=pointers(degree),
        port=units.port[spans(units.port_ptr[items], degree)],
    )
