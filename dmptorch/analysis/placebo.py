"""A graph with the same degrees and no other likeness, against which to judge whether a graph helps."""

from __future__ import annotations

import numpy as np

from dmptorch.data.graph import Graph, topology_of
from dmptorch.kernels.random import Stream, key

_ROUNDS = 30  # in each, every edge is offered one swap. Ten swaps an edge are commonly found to be enough


def rewire(graph: Graph, seed: int) -> Graph:
    """Swap the ends of random pairs of edges: `a -> b` and `c -> d` become `a -> d` and `c -> b`.

    Every node keeps its numbers of incoming, outgoing and mutual edges. Edge `e` of the result takes the place of edge
    `e` of `graph`, so ties and contacts carry over. The swaps of networkx keep neither, and refuse some graphs.
    """
    topology = topology_of(graph)
    rng = np.random.default_rng(key(seed, Stream.PLACEBO))
    ends = np.stack([topology.source, topology.target]).astype(np.int64)
    mutual = np.flatnonzero(topology.reverse > np.arange(topology.num_edges))
    one_way = np.flatnonzero(topology.reverse < 0)
    for _ in range(_ROUNDS):
        flipped = mutual[rng.random(len(mutual)) < 0.5]
        ends[:, flipped] = ends[::-1, flipped]
        for edges in (mutual, one_way):
            _swap(ends, rng.permutation(edges)[: len(edges) // 2 * 2].reshape(2, -1), graph.num_nodes)
            ends[:, topology.reverse[mutual]] = ends[::-1, mutual]
    return Graph(ends, graph.num_nodes, labels=graph.labels)


def _swap(ends: np.ndarray, pairs: np.ndarray, nodes: int) -> None:
    """Swap the targets of the `pairs [2, n]` of edges, where that joins nodes that are not joined in any way."""

    def names(source: np.ndarray, target: np.ndarray) -> np.ndarray:
        return np.minimum(source, target) * nodes + np.maximum(source, target)

    source, target = ends[0, pairs], ends[1, pairs[::-1]]
    wanted = names(source, target)
    _, place, count = np.unique(np.append(wanted, names(*ends)), return_inverse=True, return_counts=True)
    is_new = (count[place[: wanted.size]] == 1).reshape(wanted.shape) & (source != target)
    allowed = is_new.all(axis=0)
    ends[1, pairs[:, allowed]] = target[:, allowed]
