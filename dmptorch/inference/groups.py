"""The independent parts of the sum over unknown times."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dmptorch.data.cascades import Cascades
from dmptorch.data.graph import Graph


class Groups(NamedTuple):
    """Uncertain nodes that touch or share a receiver form a group, together with those receivers."""

    known: np.ndarray  # [N] bool, the nodes whose time is known in every cascade
    group: np.ndarray  # [N], or -1 for a settled node: one that is known, as all its senders are

    @property
    def settled(self) -> np.ndarray:
        return self.group < 0

    @property
    def size(self) -> int:
        return int(self.group.max()) + 1

    def members(self) -> list[np.ndarray]:
        """The nodes of each group."""
        order = np.argsort(self.group, kind="stable")
        return np.split(order, np.searchsorted(self.group[order], np.arange(self.size)))[1:]


def known_nodes(cascades: Cascades) -> np.ndarray:
    events, known = cascades._events, cascades._visible & (cascades.noise is None)
    if not cascades._is_exact:
        known[events.node[events.first < events.last]] = False
    return ~cascades._team.any(~known)


def find_groups(graph: Graph, known: np.ndarray) -> Groups:
    source, target = (ends[~known[graph._source]] for ends in (graph._source, graph._target))
    links = sparse.csr_array((np.ones(len(source)), (source, target)), (graph.num_nodes,) * 2)
    unsettled = ~known
    unsettled[target] = True
    group = np.full(graph.num_nodes, -1)
    component = csgraph.connected_components(links, directed=False)[1]
    group[unsettled] = np.unique(component[unsettled], return_inverse=True)[1]
    return Groups(known, group)


def loops(graph: Graph, groups: Groups) -> np.ndarray:
    """For each group, its independent loops for each uncertain node; 0 for a tree."""
    source, target = graph._source, graph._target
    twice = (graph._reverse >= 0) & ~groups.known[target] & (source > target)
    pairs = np.bincount(groups.group[source[~groups.known[source] & ~twice]], minlength=groups.size)
    nodes = np.bincount(groups.group[~groups.settled], minlength=groups.size)
    return (pairs - nodes + 1) / np.bincount(groups.group[~groups.known], minlength=groups.size)
