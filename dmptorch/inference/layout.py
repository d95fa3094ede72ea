"""Cascades as the kernels of inference take them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dmptorch.data.cascades import Cascades
from dmptorch.data.events import Events
from dmptorch.data.graph import Graph
from dmptorch.data.statistics import Sources
from dmptorch.data.wiring import Wiring, pointers, wire
from dmptorch.inference import local, support
from dmptorch.inference.packing import dealt, into_packs, starting_places
from dmptorch.kernels.lanes import WIDTH
from dmptorch.kernels.region import Packs, Seeds

_SPARE_STARTS = 0.03
"""Unseen starts that the prior expects in a cascade's lead. Fewer would be truer, but magnify the bias of loops."""
_FEW_SEEDS = 64  # which cost little in every cascade


class Layout(NamedTuple):
    """A cluster of hidden nodes with no event beside it is independent of the rest, and alike in all such cascades.

    Where many hidden nodes can activate unprompted, those cases are left out of `packs` and summed up in `silent`.
    """

    packs: Packs
    silent: Packs | None


def pack(
    graph: Graph, cascades: Cascades, sources: Sources, receivers: np.ndarray, background: bool, distinct: bool
) -> Layout:
    """Lay out the cascades as far as they bear on `receivers`, which must be whole groups.

    With `distinct`, equal cascades count once, and the ranks divide the packs.
    """
    edges = np.flatnonzero(receivers[graph._target])
    wiring = wire(graph._source[edges], graph._target[edges], graph.num_nodes)
    number = np.append(edges, -1).astype(np.int32)
    wiring = wiring._replace(incoming=number[wiring.incoming], outgoing=number[wiring.outgoing])
    events = cascades._events.where((receivers | (np.diff(wiring.ptr) > 0))[cascades._events.node])
    team, noise = cascades._team, cascades.noise

    def order(events: Events) -> tuple[np.ndarray, np.ndarray]:
        """Cascades that begin close together, and are of a size, cover much the same region."""
        end = events.end if noise is None else np.full_like(events.end, cascades.horizon)
        return end, starting_places(graph, events) * (graph.num_nodes + 1) + np.diff(events.ptr)

    events, weight = dealt(team, events, order) if distinct else (events, np.ones(len(events.end)))
    events, (slot, end) = events.by_node(), into_packs(*order(events))
    prior, lead = sources.by_node(cascades), sources.lead
    onset = _SPARE_STARTS / (len(cascades._hidden) * lead) if lead else 0.0
    if lead:
        first = np.where((events.first == 0) & (events.last == events.event_end), 0, events.first + lead)
        events = events._replace(first=first, last=events.last + lead, end=events.end + lead)
        prior = np.full_like(prior, onset)
    bounds, rules = events, support.rules(graph, cascades, sources, background)
    if noise is not None:
        whole = np.full_like(events.end, cascades.horizon)
        bounds = events._replace(first=0 * events.first, last=np.full_like(events.last, cascades.horizon), end=whole)
        if not noise.events_only or team.any((events.end < whole).any()):  # a node without an event may be active
            rules = rules._replace(hidden=np.ones_like(rules.hidden))
    nodes = np.flatnonzero(rules.hidden & receivers & np.isfinite(rules.unprompted))
    apart = distinct and len(nodes) > _FEW_SEEDS
    seeds = _seeds_beside(events, nodes, wiring, rules.hidden) if apart else _seeds_everywhere(events, nodes)
    packs = Packs(
        wiring=wiring,
        receiver=receivers,
        visible=cascades._visible,
        events=events,
        bounds=bounds,
        rules=rules,
        seeds=seeds,
        prior=prior,
        recording=local.recording(cascades),
        lead=lead,
        onset=onset,
        **_seated(slot, end + lead, weight),
        number=team.rank + team.size * np.arange(len(end)),
    )
    return Layout(packs, _silent(packs, weight) if apart else None)


def _seated(slot: np.ndarray, end: np.ndarray, weight: np.ndarray) -> dict[str, Any]:
    member, weights = np.full(len(end) * WIDTH, -1), np.zeros(len(end) * WIDTH)
    member[slot], weights[slot] = np.arange(len(slot)), weight
    return {"member": member, "weight": weights, "end": end}


def _seeds_everywhere(events: Events, nodes: np.ndarray) -> Seeds:
    count = len(events.end)
    return Seeds(np.arange(count + 1), np.zeros(count, dtype=np.int32), np.array([0, len(nodes)]), nodes)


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


def _silent(packs: Packs, weight: np.ndarray) -> Packs:
    """One cascade without events for each cluster and end, weighted by the cascades that do not touch the cluster."""
    seeds, events = packs.seeds, packs.events
    ends, examples, kind = np.unique(events.end, return_index=True, return_inverse=True)
    clusters, touches = len(seeds.member_ptr) - 1, np.diff(seeds.ptr)
    cell = np.repeat(kind, touches) * clusters + seeds.cluster
    touched = np.bincount(cell, np.repeat(weight, touches), len(ends) * clusters)
    untouched = np.repeat(np.bincount(kind, weight), clusters) - touched
    cluster = np.tile(np.arange(clusters, dtype=np.int32), len(ends))

    def emptied(own: Events) -> Events:
        nothing = np.zeros(len(cluster) + 1, dtype=np.int64)
        return Events(nothing, own.node[:0], own.first[:0], own.last[:0], np.repeat(own.end[examples], clusters))

    bounds = emptied(packs.bounds)
    slot, end = into_packs(bounds.end, np.repeat(np.arange(len(ends)), clusters))
    return packs._replace(
        events=emptied(events),
        bounds=bounds,
        seeds=seeds._replace(ptr=np.arange(len(cluster) + 1), cluster=cluster),
        number=np.arange(len(end)),
        **_seated(slot, end, untouched),
    )
