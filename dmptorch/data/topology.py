"""A graph as arrays of positions."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from dmptorch.data.errors import InputError
from dmptorch.data.labels import Labels
from dmptorch.data.wiring import Wiring, wire

Answer = TypeVar("Answer")

_RECENT = 2  # answers: a plan asks for the order of the groups that it tries, and for that of those it takes
_MANY_GROUPS = 20
_LARGEST_GROUP = 40  # nodes, which is the most that inference ever sums over exactly


class Topology:
    """The edges `source[e] -> target[e]` between labelled nodes. It never changes, so it keeps what it derives.

    Attributes:
        distance: `[E]`, between the ends of each edge, if the nodes lie on a map.
        places: `[N, 2]`, where to draw them then.
    """

    distance: np.ndarray | None = None
    places: np.ndarray | None = None

    def __init__(self, source: np.ndarray, target: np.ndarray, labels: Labels) -> None:
        self.source = source
        self.target = target
        self.labels = labels
        self.num_nodes = len(labels)
        self.num_edges = len(source)

    def __deepcopy__(self, memo: dict[int, Any]) -> Topology:
        return self

    def refuse_loops_and_repeats(self) -> None:
        loops = np.flatnonzero(self.source == self.target)
        if len(loops):
            raise InputError(f"edge {loops[0]} is the self-loop {self.describe(loops[0])}; remove self-loops")
        keys, order = self._sorted_keys
        repeats = np.flatnonzero(keys[1:] == keys[:-1])
        if len(repeats):
            first, second = order[repeats[0] : repeats[0] + 2]
            raise InputError(f"edges {first} and {second} are both {self.describe(first)}; list each edge once")

    def describe(self, edge: int | np.integer) -> str:
        names = self.labels.names
        return f"{names[self.source[edge]]!r} -> {names[self.target[edge]]!r}"

    def positions(self) -> dict[Any, np.ndarray] | None:
        """The `places` by label."""
        return None if self.places is None else dict(zip(self.labels.names, self.places, strict=True))

    def find(self, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The edge between each pair of positions, or -1."""
        keys, order = (np.append(array, -1) for array in self._sorted_keys)
        wanted = source * self.num_nodes + target
        place = np.searchsorted(keys[:-1], wanted)
        return np.where(keys[place] == wanted, order[place], -1)

    @cached_property
    def reverse(self) -> np.ndarray:
        """For each edge, the edge that points back, or -1."""
        return self.find(self.target, self.source)

    @cached_property
    def component(self) -> np.ndarray:
        """`[N]`, the number of each node's connected part, whichever way the edges point."""
        from scipy import sparse
        from scipy.sparse import csgraph

        links = sparse.csr_array((np.ones(self.num_edges), (self.source, self.target)), (self.num_nodes,) * 2)
        return csgraph.connected_components(links, directed=False)[1]

    @cached_property
    def num_groups(self) -> int:
        """The connected parts that hold more than one node."""
        return int(np.count_nonzero(np.bincount(self.component) > 1))

    @cached_property
    def is_households(self) -> bool:
        """Whether the graph falls into many separate groups, all of them small."""
        is_many = self.num_nodes >= 2 * _MANY_GROUPS and self.num_groups >= _MANY_GROUPS
        return is_many and bool(np.bincount(self.component).max() <= _LARGEST_GROUP)

    @cached_property
    def girth(self) -> float:
        """The length of the shortest cycle, whichever way its edges point; infinite for a forest."""
        import networkx as nx

        shape = nx.Graph(zip(self.source.tolist(), self.target.tolist(), strict=True))
        return nx.girth(nx.k_core(shape, 2))

    @cached_property
    def wiring(self) -> Wiring:
        return wire(self.source, self.target, self.num_nodes)

    def wiring_into(self, receivers: np.ndarray) -> Wiring:
        """The wiring of only the edges into the mask `receivers`. They keep their numbers."""
        edges = np.flatnonzero(receivers[self.target])
        wiring = wire(self.source[edges], self.target[edges], self.num_nodes)
        number = np.append(edges, -1).astype(np.int32)
        return wiring._replace(incoming=number[wiring.incoming], outgoing=number[wiring.outgoing])

    @cached_property
    def neighbourly_rank(self) -> np.ndarray:
        """A rank for each node, such that nodes of nearby ranks lie close together and so share a light cone.

        It is the depth-first order of a breadth-first forest, in which a short run is mostly one small subtree.
        """
        from scipy import sparse
        from scipy.sparse import csgraph

        nodes = self.num_nodes
        wiring = self.wiring
        links = sparse.csr_array((np.ones(len(wiring.twin)), wiring.neighbor, wiring.ptr), (nodes, nodes))
        roots = np.unique(self.component, return_index=True)[1]
        # One more node, above a root of each component, makes the forest a tree.
        above = sparse.csr_array((np.ones(len(roots)), (np.zeros_like(roots), roots)), (1, nodes))
        rooted = sparse.block_array([[links, None], [above, sparse.csr_array((1, 1))]], format="csr")
        order = csgraph.depth_first_order(csgraph.breadth_first_tree(rooted, nodes), nodes, return_predecessors=False)
        return np.argsort(order[1:])

    @cached_property
    def _sorted_keys(self) -> tuple[np.ndarray, np.ndarray]:
        keys = self.source * self.num_nodes + self.target
        order = np.argsort(keys, kind="stable")
        return keys[order], order


def recent(derive: Callable[..., Answer]) -> Callable[..., Answer]:
    """Keep the last few answers of a function of a topology and of some arrays and numbers, while the topology lives.

    An answer must not be changed, nor refer to the topology.
    """
    kept: WeakKeyDictionary[Topology, dict[tuple[Any, ...], Answer]] = WeakKeyDictionary()

    def remembering(topology: Topology, *arguments: Any) -> Answer:
        key = tuple((each.dtype, each.tobytes()) for each in map(np.asarray, arguments))
        earlier = kept.get(topology, {})
        if key in earlier:
            return earlier[key]
        answer = derive(topology, *arguments)
        kept[topology] = dict([*earlier.items(), (key, answer)][-_RECENT:])
        return answer

    return remembering
