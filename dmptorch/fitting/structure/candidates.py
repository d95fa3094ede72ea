"""The graph of all the edges that a search may find."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.data.cascades import Cascades, dataset_of
from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import InputError, Unsuited
from dmptorch.data.graph import Graph, topology_of
from dmptorch.fitting.structure.screening import screen

_MOST_UNSCREENED = 2_000_000  # pairs that no order of events can rule out


class Candidates(NamedTuple):
    graph: Graph
    certain: np.ndarray  # [E], the mask of the known edges
    cascades: Cascades  # over the graph's nodes
    num_pairs: int  # how many edges there might have been before screening; 0 if they were listed
    unseen: np.ndarray  # the nodes of which nothing was seen
    alike: np.ndarray  # those of them that nothing tells apart


def candidates_of(
    cascades: Cascades, nodes: Graph, known: Graph | None, listed: Graph | None, tied: bool, window: float | None
) -> Candidates:
    """The known edges, and the listed ones or else those that screening leaves.

    Args:
        nodes: as `nodes_of` gives them.
        window: the longest delay of a transmission, or `None` if the order of first activations rules out none.
    """
    cascades = cascades.align(nodes)
    data, count = dataset_of(cascades), nodes.num_nodes

    def keys(index: np.ndarray) -> np.ndarray:
        index = np.hstack([index, index[::-1]]) if tied else index
        return index[0] * count + index[1]

    def ends(graph: Graph | None) -> np.ndarray:
        if graph is None:
            return np.zeros((2, 0), dtype=np.int64)
        return topology_of(nodes).labels.find(graph.labels)[graph.edge_index.numpy()]

    recorded = [table.node for table in (data.tests, data.spells) if table is not None]
    unseen = np.setdiff1d(data.hidden, np.concatenate([data.events.node, *recorded]))
    senders = np.unique(np.concatenate([data.events.node, unseen, *recorded]))
    sure = keys(ends(known))
    every = np.union1d(sure, keys(_screened(data, senders, unseen, window) if listed is None else ends(listed)))
    if not len(every):
        raise InputError(
            "no node ever activates after another, so no edge can be learned; check the times and the step"
        )
    graph = Graph(np.stack(np.divmod(every, count)), labels=nodes.labels)
    has_stays = unseen[:0] if data.stays is None else data.stays.node
    alike = np.setdiff1d(unseen, np.append(ends(known), has_stays)) if listed is None else unseen[:0]
    num_pairs = len(senders) * (count - 1) * (listed is None)
    return Candidates(graph, np.isin(every, sure), cascades.align(graph), num_pairs, unseen, alike)


def nodes_of(cascades: Cascades, *graphs: Graph | None) -> Graph:
    """A graph without edges, of all the nodes that the cascades or the `graphs` name."""
    given = [graph for graph in graphs if graph is not None]
    if not all(isinstance(graph, Graph) for graph in given):
        raise InputError("known and candidates must be graphs; make them with dt.Graph.from_edges")
    nodes = Graph([], labels=(given[0] if given else cascades).labels)
    named = [] if dataset_of(cascades).naming == "positions" else [cascades.labels]
    if given and not named and nodes.num_nodes != cascades.num_nodes:
        nodes = Graph([], labels=cascades.labels)  # the graphs name some of the columns by number
    for labels in (*(graph.labels for graph in given), *named):
        nodes = nodes.with_nodes(labels)
    if nodes.num_nodes < 2:
        raise InputError(f"the cascades name {nodes.num_nodes} node, and an edge needs two; check the columns")
    return nodes


def _screened(data: Dataset, senders: np.ndarray, unseen: np.ndarray, window: float | None) -> np.ndarray:
    """`[2, C]`. A node whose times do not show when it could infect is paired with all `senders`, both ways."""
    untimed = senders if window is None or data.reports is not None or data.onset_state is not None else data.hidden
    if (pairs := len(untimed) * (2 * len(senders) - len(untimed))) > _MOST_UNSCREENED:
        raise Unsuited(
            f"{len(untimed):,} nodes have no times that rule out an edge, which leaves {pairs:,} pairs, above "
            f"{_MOST_UNSCREENED:,}; list those that may be linked in candidates="
        )
    one_way = np.stack(np.meshgrid(untimed, senders)).reshape(2, -1)
    one_way = one_way[:, one_way[0] != one_way[1]]
    ordered = screen(data, (window or np.inf) * (1 + bool(len(unseen))))  # a path through one takes two delays
    return np.hstack([ordered, one_way, one_way[::-1]])
