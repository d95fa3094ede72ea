"""The network on which cascades spread."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from dmptorch.data.errors import InputError, index_of, numeric, require, some, whole
from dmptorch.data.labelled import by_label
from dmptorch.data.labels import Labels, as_list
from dmptorch.data.topology import Topology

if TYPE_CHECKING:
    import networkx as nx

MAX_NODES = 100_000_000


class Graph:
    """A network of directed edges `k -> i` between labelled nodes. A graph never changes.

    Args:
        edge_index: `[2, E]` node positions, with the senders in the first row. An undirected link is listed both ways.
            Every result for edges comes back in this order.
        num_nodes: by default the number of labels, or else the largest position plus one.
        labels: a name for each node; by default its position.

    Attributes:
        num_nodes (int): `N`, the number of nodes.
        notes: what reading the graph assumed and left out.

    Examples:
        >>> dt.Graph([[0, 1], [1, 2]], labels=["a", "b", "c"]).edges
        [('a', 'b'), ('b', 'c')]
    """

    notes: tuple[str, ...] = ()
    """What reading or converting it assumed, merged and left out."""

    def __init__(self, edge_index: Any, num_nodes: int | None = None, *, labels: Iterable[Hashable] | None = None):
        index = numeric("edge_index", edge_index)
        if index.size == 0:
            index = np.zeros((2, 0), dtype=np.int64)
        if index.ndim != 2 or len(index) != 2:
            raise InputError(f"edge_index has shape {list(index.shape)}; give [2, E], transposing a list of pairs")
        is_position = (index >= 0) & (index < MAX_NODES) & (index == np.floor(index))
        require("edge_index", index, is_position, "give positions from 0, or use Graph.from_edges for labels")
        index = index.astype(np.int64)
        named = None if labels is None else Labels(labels)
        if num_nodes is None:
            num_nodes = int(index.max(initial=-1)) + 1 if named is None else len(named)
        self.num_nodes = whole("num_nodes", num_nodes, 1, MAX_NODES)
        named = Labels(range(self.num_nodes)) if named is None else named
        if len(named) != self.num_nodes:
            raise InputError(f"there are {len(named)} labels for {self.num_nodes} nodes; give one for each")
        require("edge_index", index, index < self.num_nodes, f"num_nodes is {self.num_nodes}, so raise that")
        self._topology = Topology(index[0], index[1], named)
        self._topology.refuse_loops_and_repeats()

    @classmethod
    def from_edges(
        cls, edges: Iterable[Sequence[Any]], *, directed: bool = False, nodes: Iterable[Hashable] = ()
    ) -> Graph:
        """Make a graph from pairs of labels.

        Args:
            edges: `(source, target)` pairs.
            directed: if false, the edges are followed by all their reverses.
            nodes: nodes to put first, which may have no edge. The others follow as they appear. The labels `0..N-1`
                keep those positions.

        Examples:
            >>> dt.Graph.from_edges([("a", "b")]).edges
            [('a', 'b'), ('b', 'a')]
        """
        pairs = list(edges)
        for number, pair in enumerate(pairs):
            if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
                raise InputError(f"edge {number} is {pair!r}; give a (source, target) pair")
        ends = [end for pair in pairs for end in pair]
        labels = Labels(dict.fromkeys([*nodes, *ends]))
        if all(type(name) is int and 0 <= name < len(labels) for name in labels.names):
            labels = Labels(range(len(labels)))
        index = labels.find(ends).reshape(-1, 2).T
        return cls(index if directed else np.hstack([index, index[::-1]]), labels=labels.names)

    @classmethod
    def from_networkx(cls, graph: nx.Graph) -> Graph:
        """Make a graph from one of networkx, ordered as in `from_edges`.

        Args:
            graph: directed or not. Self-loops and repeated edges are left out, and counted in `notes`.
        """
        pairs = [(source, target) for source, target in graph.edges() if source != target]
        distinct = list(dict.fromkeys(pairs))
        result = cls.from_edges(distinct, directed=graph.is_directed(), nodes=graph.nodes)
        lost = {"self-loop": graph.number_of_edges() - len(pairs), "repeated edge": len(pairs) - len(distinct)}
        result.notes = tuple(f"Left out {n:,} {what}{'s' * (n > 1)}." for what, n in lost.items() if n)
        return result

    @classmethod
    def from_pyg(cls, data: Any) -> Graph:
        """Make a graph from one of PyTorch Geometric, with the edges in its order.

        Args:
            data: a `Data` or a `Batch`.
        """
        if getattr(data, "edge_index", None) is None:
            raise InputError(f"{type(data).__name__} has no edge_index; give a homogeneous PyG Data or Batch")
        return cls(data.edge_index, data.num_nodes)

    @classmethod
    def from_scipy(cls, matrix: Any, labels: Iterable[Hashable] | None = None) -> Graph:
        """Make a graph from an adjacency matrix, with the edges row by row.

        Args:
            matrix: each non-zero `matrix[k, i]` gives an edge `k -> i`. The values are not kept.
            labels: a name for each node; by default its position, or its label in a DataFrame.
        """
        from scipy import sparse

        if index_of(matrix) is not None and matrix.ndim == 2:
            labels = as_list(matrix.index if labels is None else labels, "labels")
            rows = type(matrix)(by_label("matrix", matrix, Labels(labels)), columns=matrix.columns)
            matrix = by_label("matrix", rows, Labels(labels), axis=1)
        matrix = matrix if sparse.issparse(matrix) else numeric("matrix", matrix)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"matrix has shape {list(matrix.shape)}; give [N, N]")
        size = whole("the number of rows", matrix.shape[0], 1, MAX_NODES)
        entries = sparse.coo_array(matrix, copy=True)
        entries.sum_duplicates()
        entries.eliminate_zeros()
        for bad, remedy in (
            (np.isnan(entries.data), "give 0 for no edge"),
            (entries.row == entries.col, "remove self-loops with matrix.setdiag(0)"),
        ):
            if bad.any():
                first = bad.argmax()
                raise InputError(
                    f"matrix[{entries.row[first]}, {entries.col[first]}] is {entries.data[first]}; {remedy}"
                )
        return cls(np.stack([entries.row, entries.col]), size, labels=labels)

    @classmethod
    def from_coordinates(cls, frame: Any, within: float | None = None) -> Graph:
        """Make a graph of places on a map, such as farms, plants or homes. A `Regression` on it sees `distance`.

        The edges are ordered by their sources and then their targets. They may number 50 million.

        Args:
            frame: a row for each node, indexed by its label, and one to three columns of coordinates. Two that are
                named like `latitude` and `longitude` are degrees, and distances are then kilometres on the globe.
            within: the longest distance that an edge spans; by default all pairs are linked.

        Examples:
            >>> farms = pd.DataFrame({"x": [0, 3, 9], "y": [0, 4, 0]}, index=["a", "b", "c"])
            >>> dt.Graph.from_coordinates(farms, within=6).distance
            tensor([5., 5.], dtype=torch.float64)
        """
        from dmptorch.data.places import pairs_of_places

        found = pairs_of_places(frame, within)
        graph = cls(found.edge_index, labels=found.labels)
        graph._topology.distance = found.distance
        graph._topology.places = found.places
        graph.notes = found.notes
        return graph

    @property
    def distance(self) -> torch.Tensor | None:
        """`[E]`, the length of each edge, if the graph is from `from_coordinates`."""
        return None if self._topology.distance is None else torch.tensor(self._topology.distance)

    @property
    def num_edges(self) -> int:
        """`E`, the number of directed edges."""
        return len(self._topology.source)

    @property
    def edge_index(self) -> torch.Tensor:
        """A copy of the `[2, E]` positions."""
        return torch.from_numpy(np.stack([self._topology.source, self._topology.target]))

    @property
    def labels(self) -> Sequence[Any]:
        """The name of the node at each position."""
        return self._topology.labels.names

    @property
    def edges(self) -> list[tuple[Any, Any]]:
        """The `(source, target)` labels of each edge."""
        topology = self._topology
        return list(zip(topology.labels.take(topology.source), topology.labels.take(topology.target), strict=True))

    def with_nodes(self, labels: Iterable[Hashable]) -> Graph:
        """Return the same edges with further nodes.

        Args:
            labels: those that are new become nodes without edges.
        """
        names = as_list(labels, "labels")
        new = list(dict.fromkeys(names[k] for k in np.flatnonzero(self._topology.labels.find(names) < 0)))
        if not new:
            return self
        graph = Graph(self.edge_index, labels=[*self.labels, *new])
        graph._topology.distance = self._topology.distance
        graph.notes = (*self.notes, f"added {len(new):,} nodes without edges: {some(new)}")
        return graph

    def edge_ids(self, edges: Iterable[Sequence[Any]]) -> torch.Tensor:
        """Find the positions of edges in the graph's order.

        Args:
            edges: `(source, target)` pairs of labels.

        Examples:
            >>> graph.edge_ids([("b", "a")])
            tensor([2])
        """
        pairs = list(edges)
        source, target = (self._topology.labels.locate([pair[end] for pair in pairs], "an edge") for end in (0, 1))
        found = self._topology.find(source, target)
        if (found < 0).any():
            missing = pairs[int(found.argmin())]
            raise InputError(f"the graph has no edge {missing[0]!r} -> {missing[1]!r}; check its direction")
        return torch.from_numpy(found)

    def __repr__(self) -> str:
        return f"Graph(num_nodes={self.num_nodes}, num_edges={self.num_edges})"

    def __deepcopy__(self, memo: dict[int, Any]) -> Graph:
        return self


def topology_of(graph: Graph) -> Topology:
    """The arrays behind a graph, for the rest of the package."""
    return graph._topology  # noqa: SLF001
