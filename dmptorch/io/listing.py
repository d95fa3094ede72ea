"""What a network file lists, and the one way from that to a `Graph`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError, some
from dmptorch.data.graph import Graph
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import count
from dmptorch.io.labels import near_duplicates

MAX_DECLARED_NODES = 10_000_000
MAX_EDGES = 100_000_000
IGNORED_VALUES = "The values on the edges are ignored."


@dataclass
class Listing:
    """Nodes and `[2, E]` edges as a file has them, with any loops and repeats.

    `directed` is what the file states, for all edges or for each; None if it does not say.
    `doubt` is a note on the direction, for a caller who has not given one.
    `format` and `columns` say how the file was read.
    """

    labels: list[str]
    index: np.ndarray
    directed: bool | np.ndarray | None
    notes: list[str] = field(default_factory=list)
    doubt: str | None = None
    format: str = "edges"
    columns: dict[str, str] = field(default_factory=dict)
    is_compared: bool = False  # whether the notes already name any labels that are nearly the same

    @classmethod
    def of_ids(
        cls, ids: list[str | None], ends: list[str | None], directed: bool | None, notes: list[str], path: PathLike
    ) -> Listing:
        """From the declared nodes, and the source and the target of each edge in turn."""
        position: dict[str | None, int] = {}
        for number, name in enumerate(ids):
            if not name or position.setdefault(name, number) != number:
                raise InputError(f"{path}: node {number + 1} has the id {name!r}; give each node its own")
        for number, name in enumerate(ends):
            if name not in position:
                raise InputError(f"{path}: edge {number // 2 + 1} names the undeclared node {name!r}; declare it")
        index = np.array([position[name] for name in ends], dtype=np.int64).reshape(-1, 2).T
        return cls([str(name) for name in ids], index, directed, notes)

    def graph(self, path: PathLike, directed: bool | None = None, reverse: bool = False) -> Graph:
        """The distinct edges in their order, followed by the reverses of the undirected ones."""
        if not self.labels:
            raise InputError(f"{path} lists no node; check the path")
        check_size(path, edges=self.index.shape[1])
        notes = [*self.notes, *([self.doubt] if self.doubt and directed is None else [])]
        stated = bool(directed) if self.directed is None or directed is False else self.directed
        one_way = np.broadcast_to(stated, self.index.shape[1])
        if directed and not one_way.all():
            notes.append("The file says that edges are undirected, so --directed does not apply to them.")
        index = self.index.astype(np.int64)[:: -1 if reverse else 1]
        loops = index[0] == index[1]
        index, one_way = index[:, ~loops], one_way[~loops]

        size = len(self.labels)
        source, target = np.where(one_way, index, np.sort(index, axis=0))
        repeats = pd.Index(2 * (source * size + target) + one_way).duplicated()
        index, one_way = index[:, ~repeats], one_way[~repeats]
        index = np.hstack([index, index[::-1, ~one_way]])
        covered = pd.Index(index[0] * size + index[1]).duplicated()  # an arc beside an undirected edge

        if loops.any():
            notes.append(f"Left out {count(loops.sum(), 'self-loop')}.")
        if merged := repeats.sum() + covered.sum():
            hint = " If a,b and b,a differ, give --directed." if self._merged_opposites(directed) else ""
            notes.append(f"Left out {count(merged, 'repeated edge')}.{hint}")
        if reverse and not one_way.any():
            notes.append("The edges are undirected, so --reverse changes nothing; an edge list also needs --directed.")
        notes += [] if self.is_compared else near_duplicates("Nodes", self.labels)
        graph = Graph(index[:, ~covered], labels=self.labels)
        graph.notes = tuple(notes)
        return graph

    def _merged_opposites(self, directed: bool | None) -> bool:
        """Whether a list that was assumed undirected has some of its pairs both ways, and others one way."""
        if self.directed is not None or directed is not None:
            return False
        source, target = self.index[:, self.index[0] != self.index[1]].astype(np.int64)
        size = len(self.labels)
        answered = pd.Index(source * size + target).isin(target * size + source)
        return bool(answered.any() and not answered.all())


def check_size(place: PathLike, nodes: int = 0, edges: int = 0) -> None:
    """Refuse a declared size, before anything is allocated for it."""
    for size, limit, things in ((nodes, MAX_DECLARED_NODES, "nodes"), (edges, MAX_EDGES, "edges")):
        if size > limit:
            raise InputError(f"{place} declares {size:,} {things}, and the limit is {limit:,}; check that number")


def ignored_on_edges(attributes: set[str]) -> list[str]:
    return [f"Ignored on the edges: {', '.join(sorted(attributes))}."] * bool(attributes)


def numbered(size: int, first: int) -> list[str]:
    return [str(number) for number in range(first, first + size)]


def names_or_ids(names: Sequence[str | None], ids: Sequence[str], notes: list[str]) -> list[str]:
    """Each node's name, or its id if it has none; ids throughout if that would not tell the nodes apart."""
    labels = [name or fallback for name, fallback in zip(names, ids, strict=True)]
    if len(set(labels)) == len(labels):
        return labels
    shared = (label for label, uses in Counter(labels).items() if uses > 1)
    notes.append(f"Several nodes share the label {some(shared)}, so every node goes by its id.")
    return list(ids)
