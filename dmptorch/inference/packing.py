"""Putting cascades into packs of `WIDTH`, the same ones on any number of ranks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dmptorch.data.events import Events
from dmptorch.data.graph import Graph
from dmptorch.data.team import Team
from dmptorch.data.wiring import pointers, spans
from dmptorch.kernels.lanes import WIDTH

Order = Callable[[Events], tuple[np.ndarray, np.ndarray]]
"""Gives each cascade's end and place, as `into_packs` takes them. They depend on nothing but the cascade."""


def neighbourly_order(graph: Graph) -> np.ndarray:
    """A rank for each node, such that runs of `WIDTH` ranks lie close together and so share a light cone.

    It is the depth-first order of a breadth-first forest, in which a run is mostly one small subtree.
    """
    nodes = graph.num_nodes
    links = sparse.csr_array(
        (np.ones(len(graph._wiring.twin)), graph._wiring.neighbor, graph._wiring.ptr), (nodes, nodes)
    )
    roots = np.unique(csgraph.connected_components(links, directed=False)[1], return_index=True)[1]
    above = sparse.csr_array((np.ones(len(roots)), (np.zeros_like(roots), roots)), (1, nodes))
    rooted = sparse.block_array([[links, None], [above, sparse.csr_array((1, 1))]], format="csr")
    order = csgraph.depth_first_order(csgraph.breadth_first_tree(rooted, nodes), nodes, return_predecessors=False)
    return np.argsort(order[1:])


def starting_places(graph: Graph, events: Events) -> np.ndarray:
    """The `neighbourly_order` of each cascade's earliest node."""
    nodes = np.int64(graph.num_nodes)
    earliest = np.full(len(events.end), (np.iinfo(np.int64).max // nodes - 1) * nodes)
    np.minimum.at(
        earliest, events.cascade, np.ceil(events.first).astype(np.int64) * nodes + neighbourly_order(graph)[events.node]
    )
    return earliest % nodes


def into_packs(end: np.ndarray, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A slot for each item, and the end of each pack of `WIDTH` slots. A pack has one end and nearby places."""
    order = np.lexsort((place, end))
    ends, sizes = np.unique(end, return_counts=True)
    packs = -(-sizes // WIDTH)
    slot = np.empty(len(end), dtype=np.int64)
    slot[order] = spans(pointers(packs)[:-1] * WIDTH, sizes)
    return slot, np.repeat(ends, packs).astype(np.int64)


def owners(team: Team, distinct: Events, order: Order) -> np.ndarray:
    """The rank that takes each cascade, when the packs of all ranks' distinct cascades are dealt out in turn."""
    own = distinct.hashes()
    hashes, end, place = map(np.concatenate, zip(*team.gather((own, *order(distinct))), strict=True))
    hashes, examples = np.unique(hashes, return_index=True)
    return into_packs(end[examples], place[examples])[0][np.searchsorted(hashes, own)] // WIDTH % team.size


def hand_over(team: Team, owner: np.ndarray, events: Events, *columns: np.ndarray) -> tuple[Any, ...]:
    """Send each cascade to its owner, with its entry of each column, and return those that come here."""
    rows = (np.flatnonzero(owner == rank) for rank in range(team.size))
    parcels = [(events.take(own), *(column[own] for column in columns)) for own in rows]
    parts, *received = zip(*team.exchange(parcels), strict=True)
    return Events.join(list(parts)), *map(np.concatenate, received)


def dealt(team: Team, events: Events, order: Order) -> tuple[Events, np.ndarray]:
    """This rank's whole packs of distinct cascades, and how often each cascade occurs on all ranks."""
    events, weight = events.merged()
    if team.size > 1:
        events, weight = hand_over(team, owners(team, events, order), events, weight)
        events, weight = events.merged(weight)
    return events, weight
