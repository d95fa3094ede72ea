"""Cascades as the kernels of inference take them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dmptorch.data.events import Events
from dmptorch.data.wiring import Wiring, pointers
from dmptorch.inference.engines.base import Setting
from dmptorch.inference.engines.regions import Regions
from dmptorch.inference.evidence import Evidence
from dmptorch.inference.packing import into_packs, starting_places
from dmptorch.kernels.lanes import WIDTH
from dmptorch.kernels.reach import Rules
from dmptorch.kernels.region import Packs, RecordTable, Seeds

_FEW_SEEDS = 64  # which cost little in every cascade


class Silent(NamedTuple):
    """A cluster of hidden nodes with no event beside it is independent of the rest, and alike in all such cascades.

    So it is inferred once for each end, as a cascade without events. `regions` holds those, by end and then cluster.
    """

    regions: Regions
    end_number: np.ndarray  # [cascades], among the distinct ends
    touched: sparse.csr_array  # [cascades, ends * clusters], the clusters that a cascade infers for itself

    def weights(self, of_cascades: np.ndarray) -> np.ndarray:
        """Of each silent cluster: that of the cascades which do not touch it."""
        by_end = np.bincount(self.end_number, of_cascades)
        return np.repeat(by_end, self.touched.shape[1] // len(by_end)) - of_cascades @ self.touched

    def by_cascade(self, values: np.ndarray) -> np.ndarray:
        """From `[n, ends * clusters]` to the `[n, cascades]` sums over the clusters that each cascade leaves silent."""
        by_end = values.reshape(len(values), self.end_number.max() + 1, -1).sum(axis=2)
        return by_end[:, self.end_number] - values @ self.touched.T


class Layout(NamedTuple):
    regions: Regions
    packed: np.ndarray  # [M], each cascade's number in `regions`, which equal ones may share
    silent: Silent | None  # where many hidden nodes can activate unprompted


def lay_out(setting: Setting, receivers: np.ndarray, *, merge: bool = True) -> Layout:
    """Lay out the cascades as far as they bear on `receivers`. With `merge`, what they have in common counts once.

    If hazards differ by cascade, each cascade has a pack to itself, since the lanes of a pack share theirs.
    """
    topology, evidence = setting.topology, setting.evidence
    merge = merge and not setting.structure.by_cascade and evidence.members is None
    wiring = topology.wiring_into(receivers)
    records = evidence.records.events
    records = records.where((receivers | (np.diff(wiring.ptr) > 0))[records.node])
    packed = np.arange(len(records.end))
    if merge:
        examples, packed = records.kinds()
        records = records.take(examples)
    records = records.by_node()
    events, graphs = evidence.true_events(records), evidence.num_graphs
    graph = np.zeros(len(events.end), dtype=np.int64) if evidence.members is None else evidence.members.of_cascade
    if setting.structure.by_cascade:
        slot, end = packed * WIDTH, events.end.astype(np.int64)
    else:  # cascades that begin close together, and are of a size, cover much the same region
        place = starting_places(topology, records) * (len(receivers) + 1) + np.diff(events.ptr)
        slot, kind = into_packs(events.end * graphs + graph.astype(np.int32), place)
        end = kind if graphs == 1 else kind // graphs
    table = _tabulate(evidence, records)
    rules = _rules(setting, table)
    nodes = np.flatnonzero(rules.hidden & receivers & np.isfinite(rules.unprompted))
    apart = merge and len(nodes) > _FEW_SEEDS and len(packed) > 0
    packs = Packs(
        wiring=wiring,
        receiver=receivers,
        visible=evidence.data.visible,
        events=events,
        records=table,
        rules=rules,
        seeds=_seeds_beside(events, nodes, wiring, rules.hidden)
        if apart
        else _seeds_everywhere(evidence, graph, nodes),
        source_chance=np.zeros(0) if evidence.learns_sources else evidence.source_chance,
        lead=evidence.lead,
        onset=evidence.onset,
        member=_members(slot, len(end)),
        end=end,
    )
    regions = Regions(packs, slot, evidence.records.horizon)
    return Layout(regions, packed, _silent(regions, records.end) if apart else None)


def _members(slot: np.ndarray, num_packs: int) -> np.ndarray:
    member = np.full(num_packs * WIDTH, -1)
    member[slot] = np.arange(len(slot))
    return member


def _tabulate(evidence: Evidence, records: Events) -> RecordTable:
    if not evidence.observation.errs:
        return RecordTable(
            np.zeros((0, 0)), np.zeros(0, dtype=bool), np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)
        )
    times = np.arange(evidence.records.horizon + 1)
    shape = (len(times),) * 3
    of_events = np.ravel_multi_index((records.first, records.last, records.event_end), shape)
    distinct, row = np.unique(
        np.append(of_events, np.ravel_multi_index((records.end,) * 3, shape)), return_inverse=True
    )
    record = np.unravel_index(distinct, shape)
    likelihood = evidence.observation.likelihood(times, *(part[:, None] for part in record))
    earliest, _ = evidence.observation.true_range(*record)
    return RecordTable(likelihood, earliest == 0, row[: len(of_events)], row[len(of_events) :])


def _rules(setting: Setting, table: RecordTable) -> Rules:
    """A visible node's event always enters its region, so that one without a cause shows as such."""
    evidence = setting.evidence
    visible = evidence.data.visible
    struck_from = evidence.tick if setting.structure.has_background or evidence.lead else np.inf
    unprompted = np.where(visible | (evidence.source_chance > 0), 0.0, struck_from)
    active_without_event = bool(table.likelihood[np.unique(table.of_no_event), :-1].any())
    return Rules(~visible | active_without_event, unprompted, evidence.tick)


def _seeds_everywhere(evidence: Evidence, graph: np.ndarray, nodes: np.ndarray) -> Seeds:
    """Each cascade has one cluster: the `nodes` of its `graph`."""
    ptr = pointers(np.bincount(evidence.graph_of(nodes), minlength=evidence.num_graphs))
    return Seeds(np.arange(len(graph) + 1), graph.astype(np.int32), ptr, nodes)


def _seeds_beside(events: Events, nodes: np.ndarray, wiring: Wiring, hidden: np.ndarray) -> Seeds:
    size = len(hidden)
    links = _incidence(wiring.ptr, wiring.neighbor, size) + sparse.eye_array(size, dtype=bool)
    label = np.full(size, -1)
    label[hidden] = csgraph.connected_components(links[hidden][:, hidden], directed=False)[1]
    kept, cluster = np.unique(label[nodes], return_inverse=True)
    inside = np.isin(label, kept)
    membership = _incidence(pointers(inside), np.searchsorted(kept, label[inside]), len(kept))
    touched = _incidence(events.ptr, events.node, size) @ (links @ membership)
    touched.sort_indices()
    members = nodes[np.argsort(cluster, kind="stable")]
    return Seeds(
        touched.indptr.astype(np.int64), touched.indices.astype(np.int32), pointers(np.bincount(cluster)), members
    )


def _incidence(ptr: np.ndarray, column: np.ndarray, columns: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(column), dtype=bool), column, ptr), (len(ptr) - 1, columns), copy=True)


def _silent(regions: Regions, watched_ends: np.ndarray) -> Silent:
    packs = regions.packs
    seeds, events, records = packs.seeds, packs.events, packs.records
    _, examples, end_number = np.unique(watched_ends, return_index=True, return_inverse=True)
    clusters = len(seeds.member_ptr) - 1
    like = np.repeat(examples, clusters)  # a cascade with the same end
    column = np.repeat(end_number * clusters, np.diff(seeds.ptr)) + seeds.cluster
    no_events = np.zeros(len(like) + 1, dtype=np.int64)
    empty = Events(no_events, events.node[:0], events.first[:0], events.last[:0], events.end[like])
    slot, end = into_packs(empty.end, like)
    silent = packs._replace(
        events=empty,
        records=records._replace(of_no_event=records.of_no_event[like]) if len(records.likelihood) else records,
        seeds=seeds._replace(
            ptr=np.arange(len(like) + 1), cluster=np.tile(np.arange(clusters, dtype=np.int32), len(examples))
        ),
        member=_members(slot, len(end)),
        end=end,
    )
    return Silent(Regions(silent, slot, regions.horizon), end_number, _incidence(seeds.ptr, column, len(like)))
