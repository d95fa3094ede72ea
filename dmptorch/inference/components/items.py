"""Which nodes may activate in each cascade, and what was seen of each."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dmptorch.data.dataset import Dataset
from dmptorch.data.events import Events
from dmptorch.data.observations.rows import keys_of
from dmptorch.data.wiring import spans
from dmptorch.inference.components.results import immune_compartment, likelihoods_of
from dmptorch.inference.engines.base import Setting
from dmptorch.inference.scheme import Scheme

_CELLS_AT_ONCE = 4_000_000  # cascades times nodes, of the table in which items are looked up


class Items(NamedTuple):
    """Pairs of a cascade and a node, sorted by both. Every other pair surely never activates."""

    cascade: np.ndarray
    node: np.ndarray
    earliest: np.ndarray  # the range of the true time
    latest: np.ndarray
    source: np.ndarray  # the prior chance of being one
    first: np.ndarray  # the record
    last: np.ndarray

    @property
    def keys(self) -> np.ndarray:
        return keys_of(self.cascade, self.node)

    def take(self, rows: np.ndarray) -> Items:
        return Items(*(column[rows] for column in self))


def find(sorted_keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The place of each wanted key, or -1."""
    place = np.searchsorted(sorted_keys, wanted)
    return np.where(np.append(sorted_keys, -1)[place] == wanted, place, -1)


def list_items(setting: Setting) -> Items:
    """The nodes with an event, a test or a stay, those that may activate unprompted, and all that those can reach."""
    data = setting.evidence.data
    events = setting.evidence.records.events.by_node()
    size = max(_CELLS_AT_ONCE // data.num_nodes, 1)
    reached = np.full(min(size, len(data)) * data.num_nodes, np.iinfo(np.int32).max, dtype=np.int32)
    parts = [_describe(setting, events, *np.zeros((2, 0), dtype=np.int64))]
    for low, cells in _seeds(setting, events, size):
        cells, earliest = _explore(setting, events, low, cells, reached)
        items = _describe(setting, events, low + cells // data.num_nodes, cells % data.num_nodes)
        parts.append(items._replace(earliest=np.maximum(items.earliest, np.minimum(earliest, items.latest))))
    return Items(*map(np.concatenate, zip(*parts, strict=True)))


def with_unreached_neighbours(setting: Setting, items: Items) -> Items:
    """Also the nodes that the `items` can try to activate, and that were seen to stay inactive."""
    evidence, wiring = setting.evidence, setting.topology.wiring
    senders = items.take(np.flatnonzero(items.earliest < evidence.ends[items.cascade] - 1))
    degree = np.diff(wiring.ptr)[senders.node]
    port = spans(wiring.ptr[senders.node], degree)
    keys = keys_of(np.repeat(senders.cascade, degree), wiring.neighbor[port])[wiring.outgoing[port] >= 0]
    keys = np.unique(keys[find(items.keys, keys) < 0])
    more = _describe(setting, evidence.records.events.by_node(), keys >> 32, keys & 0xFFFFFFFF)
    joined = Items(*map(np.concatenate, zip(items, more, strict=True)))
    return joined.take(np.argsort(joined.keys, kind="stable"))


def _seeds(setting: Setting, events: Events, size: int) -> Iterator[tuple[int, np.ndarray]]:
    """For each block of cascades its first, and the places in its `[cascades, N]` table of the items to start from."""
    evidence, data, scheme = setting.evidence, setting.evidence.data, setting.structure.scheme
    nodes = data.num_nodes
    is_open = ~data.visible | evidence.observation.errs
    may_start = evidence.learns_sources | (evidence.source_chance > 0)
    unprompted = np.flatnonzero(is_open & (may_start | setting.structure.has_background | (evidence.lead > 0)))
    may_be_immune = immune_compartment(data, scheme) is not None
    if (evidence.beyond and setting.structure.has_background) or scheme.starts_unprompted or may_be_immune:
        unprompted = np.arange(nodes)
    listed = [(events.ptr, events.cascade, events.node)]
    listed += [(table.ptr, table.cascade, table.node) for table in data.tables.values()]
    if evidence.only_source is not None:
        listed.append((np.arange(len(data) + 1), np.arange(len(data)), evidence.only_source))
    for low in range(0, len(data), size):
        high = min(low + size, len(data))
        everywhere = np.arange(high - low)[:, None] * nodes + unprompted
        cells = [everywhere.ravel() if evidence.members is None else everywhere[evidence.holds(unprompted)[low:high]]]
        for ptr, cascade, node in listed:
            rows = slice(ptr[low], ptr[high])
            cells.append((cascade[rows].astype(np.int64) - low) * nodes + node[rows])
        yield low, np.unique(np.concatenate(cells))


def _explore(
    setting: Setting, events: Events, low: int, cells: np.ndarray, reached: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """All the places that are reached from `cells`, and a bound on their times. `reached` is left as it was."""
    evidence, wiring, nodes = setting.evidence, setting.topology.wiring, setting.topology.num_nodes
    never = np.iinfo(np.int32).max
    begins_latent = setting.structure.scheme.has_latency and evidence.data.onset_state is None
    shortest = 1 + begins_latent  # from one activation to the next
    reached[cells] = _describe(setting, events, low + cells // nodes, cells % nodes).earliest
    found, frontier = [cells], cells
    is_open = ~evidence.data.visible | evidence.observation.errs | (evidence.beyond > 0)
    while len(frontier) and is_open.any():
        node = frontier % nodes
        degree = np.diff(wiring.ptr)[node]
        port, sender = spans(wiring.ptr[node], degree), np.repeat(frontier, degree)
        leads_on = (wiring.outgoing[port] >= 0) & is_open[wiring.neighbor[port]]
        port, sender = port[leads_on], sender[leads_on]
        target, time = sender - sender % nodes + wiring.neighbor[port], reached[sender] + shortest
        is_sooner = time < reached[target]
        target, time = target[is_sooner], time[is_sooner]
        own = _describe(setting, events, low + target // nodes, target % nodes)
        time = np.maximum(time, own.earliest)
        is_sooner = time < np.minimum(reached[target], evidence.ends[own.cascade])
        np.minimum.at(reached, target[is_sooner], time[is_sooner])
        frontier = np.unique(target[is_sooner])
        found.append(frontier)
    cells = np.unique(np.concatenate(found))
    earliest = reached[cells]
    reached[cells] = never
    return cells, earliest


def _describe(setting: Setting, events: Events, cascade: np.ndarray, node: np.ndarray) -> Items:
    """What the records and the prior say of some pairs, by themselves."""
    evidence, data = setting.evidence, setting.evidence.data
    watched, end = events.end[cascade], evidence.ends[cascade]
    first, last = np.where(data.visible[node], watched, 0), watched.copy()
    own = events.take(np.arange(cascade.min(), cascade.max() + 1)) if len(cascade) else events
    row = find(own.keys, keys_of(cascade - cascade.min(), node)) if len(cascade) else cascade
    first[row >= 0], last[row >= 0] = own.first[row[row >= 0]], own.last[row[row >= 0]]
    earliest, latest = evidence.observation.true_range(first, last, watched)
    latest = np.where(latest == end - evidence.beyond, end, latest)  # what was inactive then may stay so in a forecast
    return _with_sources(setting, Items(cascade, node, earliest, latest, evidence.source_chance[node], first, last))


def _with_sources(setting: Setting, items: Items) -> Items:
    """A sure source has `latest = 0`, and a node that surely is none has `earliest >= 1`."""
    evidence, data = setting.evidence, setting.evidence.data
    cascade, node, earliest, latest, chance, first, last = items
    has_no_other = not evidence.whole.sourceless or (not evidence.sources.visible and evidence.only_source is None)
    if data.reports is not None and data.onset_state is None and has_no_other:  # sources are reported at once
        says_something = (first > 0) | (last < evidence.records.events.end[cascade])
        earliest = np.maximum(earliest, data.visible[node] & (last > 0) & says_something)
    if data.tests is not None:
        is_source, is_no_source = (np.isin(items.keys, each) for each in _tested_at_start(setting))
        earliest = np.maximum(earliest, is_no_source & ((last > 0) | (data.onset_state is None)))
        latest = np.where(is_source, 0, latest)
    if evidence.only_source is not None:
        latest = np.where(node == evidence.only_source[cascade], 0, latest)
        chance = np.zeros_like(chance)
    if not evidence.learns_sources:
        earliest = np.maximum(earliest, (chance == 0) & (latest > 0))
    return Items(cascade, node, earliest, latest, chance, first, last)


def _tested_at_start(setting: Setting) -> tuple[np.ndarray, np.ndarray]:
    """The keys of the pairs that a test at time 0 shows to be sources, and of those that it shows not to be."""
    data, scheme = setting.evidence.records, setting.structure.scheme
    assert data.tests is not None
    tests = data.tests.where(data.tests.time == 0)
    likelihood = likelihoods_of(tests, scheme, data)
    as_other, as_source = (likelihood[:, mask].any(axis=1) for mask in first_compartments(data, scheme))
    return tests.keys[~as_other], tests.keys[~as_source]


def first_compartments(data: Dataset, scheme: Scheme) -> tuple[np.ndarray, np.ndarray]:
    """The masks of those in which a node can begin as no source, and as one."""
    as_other = [scheme.compartments[0], immune_compartment(data, scheme)]
    as_source = [name for name, _ in scheme.sources]
    return np.array([name in as_other for name in scheme.compartments]), np.isin(scheme.compartments, as_source)
