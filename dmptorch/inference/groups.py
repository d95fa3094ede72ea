"""The independent parts of the sum over unknown times."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dmptorch.data.topology import Topology, recent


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

    def nodes_of(self, numbers: list[int] | np.ndarray) -> np.ndarray:
        """`[N]`, the mask of the nodes in some groups."""
        return self.ranked(numbers) >= 0

    def ranked(self, numbers: list[int] | np.ndarray) -> np.ndarray:
        """`[N]`, the place of each node's group among some, or -1."""
        place = np.full(self.size + 1, -1)
        place[numbers] = np.arange(len(numbers))
        return place[self.group]


@recent
def find_groups(topology: Topology, known: np.ndarray) -> Groups:
    nodes = topology.num_nodes
    uncertain = ~known[topology.source]
    source, target = topology.source[uncertain], topology.target[uncertain]
    unsettled = ~known
    unsettled[target] = True
    links = sparse.csr_array((np.ones(len(source)), (source, target)), (nodes, nodes))
    component = csgraph.connected_components(links, directed=False)[1]
    group = np.full(nodes, -1)
    group[unsettled] = np.unique(component[unsettled], return_inverse=True)[1]
    return Groups(known, group)


def loop_density(topology: Topology, groups: Groups) -> np.ndarray:
    """For each group, its independent loops for each uncertain node; 0 for a tree."""
    source, target = topology.source, topology.target
    twice = (topology.reverse >= 0) & ~groups.known[target] & (source > target)
    pairs = np.bincount(groups.group[source[~groups.known[source] & ~twice]], minlength=groups.size)
    nodes = np.bincount(groups.group[~groups.settled], minlength=groups.size)
    return (pairs - nodes + 1) / np.bincount(groups.group[~groups.known], minlength=groups.size)
