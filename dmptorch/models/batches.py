"""Splitting what `log_prob` is given into parts that one plan can serve."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dmptorch.data.cascades import Cascades, dataset_of
from dmptorch.data.dataset import Dataset, difference, join
from dmptorch.data.errors import InputError, numeric, some
from dmptorch.data.graph import Graph, topology_of
from dmptorch.data.labels import Labels
from dmptorch.data.topology import Topology
from dmptorch.data.wiring import pointers
from dmptorch.inference.members import Members
from dmptorch.models.base import BaseProcess, aligned, check_step, is_traced


class Member(NamedTuple):
    """One graph of a batch."""

    topology: Topology
    edges: np.ndarray  # its edges and nodes, among those of the batch
    nodes: np.ndarray
    is_named: bool = True  # a PyG graph knows only the positions of its nodes


class Part(NamedTuple):
    """Cascades on one graph, from one data set. Or several such parts as one, on the union of their graphs."""

    member: Member
    data: Dataset
    rows: np.ndarray  # their places in the answer
    members: Members | None = None


class Batch(NamedTuple):
    parts: list[Part]
    num_cascades: int
    num_edges: int
    num_nodes: int
    num_graphs: int


def split(model: BaseProcess, cascades: Any, graph: Any) -> Batch:
    items = list(cascades) if isinstance(cascades, Sequence) and not isinstance(cascades, str) else [cascades]
    members = _members(model.graph if graph is None else graph, whole=isinstance(cascades, Cascades))
    if len(members) not in (1, len(items)):
        raise InputError(
            f"there are {len(members)} graphs and {len(items)} sets of cascades; give a list with one for each graph"
        )
    placed = members * len(items) if len(members) == 1 else members
    datasets = [
        aligned(model, item, None if graph is None else member.topology)
        for item, member in zip(items, placed, strict=True)
    ]
    for number, (item, member) in enumerate(zip(items, placed, strict=True)):
        if not member.is_named:
            _require_positions(dataset_of(item), member.topology, number)
    ptr = pointers(np.array([len(data) for data in datasets], dtype=np.int64))
    rows = [np.arange(ptr[k], ptr[k + 1]) for k in range(len(datasets))]
    parts = []
    for numbers in _alike(datasets) if len(members) == 1 else ([k] for k in range(len(datasets))):
        for number in numbers:
            check_step(model, datasets[number])
        data = datasets[numbers[0]] if len(numbers) == 1 else join([datasets[k] for k in numbers])
        places = np.concatenate([rows[k] for k in numbers])
        parts += [Part(placed[numbers[0]], own, places[chosen]) for chosen, own in data.by_origin() if len(own)]
    topologies = [member.topology for member in members]
    edges, nodes = sum(each.num_edges for each in topologies), sum(each.num_nodes for each in topologies)
    return Batch(parts, int(ptr[-1]), edges, nodes, len(members))


def _require_positions(data: Dataset, topology: Topology, number: int) -> None:
    """Labels that are the positions in another order could be meant as either."""
    if data.naming == "given" and data.num_nodes == topology.num_nodes and data.labels.names != topology.labels.names:
        position = topology.labels.find(data.labels.names)
        if (position != np.arange(len(position))).any():
            raise InputError(
                f"the cascades of graph {number} label their nodes {some(data.labels.names)}, and a PyG graph has no "
                "labels; give graph= the labelled dt.Graph, or if those labels are the positions, first call "
                "cascades.align(dt.Graph.from_pyg(data))"
            )


def _alike(datasets: list[Dataset]) -> Iterator[list[int]]:
    """The numbers of the data sets, in groups that were observed in the same way."""
    left = dict(enumerate(data.conditions for data in datasets))
    while left:
        first = next(iter(left.values()))
        numbers = [number for number, conditions in left.items() if difference(first, conditions) is None]
        left = {number: conditions for number, conditions in left.items() if number not in set(numbers)}
        yield numbers


def _members(graph: Any, whole: bool) -> list[Member]:
    """With `whole`, a PyG `Batch` counts as one graph, on all of which each cascade runs."""
    if not whole and getattr(graph, "ptr", None) is not None:
        return _members_of_batch(graph)
    given = graph if isinstance(graph, list | tuple) else [graph]
    graphs = [_as_graph(one) for one in given]
    edge_ptr = pointers(np.array([one.num_edges for one in graphs], dtype=np.int64)).tolist()
    node_ptr = pointers(np.array([one.num_nodes for one in graphs], dtype=np.int64)).tolist()
    return [
        Member(topology_of(one), np.arange(*edge_ptr[k : k + 2]), np.arange(*node_ptr[k : k + 2]), one is given[k])
        for k, one in enumerate(graphs)
    ]


def _as_graph(graph: Any) -> Graph:
    if isinstance(graph, Graph):
        return graph
    if not hasattr(graph, "edge_index"):
        raise InputError(
            f"the graph is a {type(graph).__module__}.{type(graph).__name__}; give a PyG Data or Batch, "
            "or a dt.Graph, such as dt.Graph.from_networkx makes"
        )
    return Graph(_on_host("edge_index", graph.edge_index), graph.num_nodes) if is_traced() else Graph.from_pyg(graph)


def _on_host(name: str, values: Any) -> np.ndarray:
    """Under `torch.func`, a tensor has no array to give."""
    return numeric(name, values.tolist() if is_traced() else values)


def _members_of_batch(batch: Any) -> list[Member]:
    edge_index, ptr = _on_host("edge_index", batch.edge_index).reshape(2, -1), _on_host("ptr", batch.ptr)
    owner = np.searchsorted(ptr, edge_index, side="right") - 1
    order = np.argsort(owner[0], kind="stable")
    graphs = np.split(order, np.searchsorted(owner[0, order], np.arange(1, len(ptr) - 1)))
    is_sound = (owner[0] == owner[1]).all() and np.diff(ptr).all() and _is_graph(edge_index, ptr[-1])
    members = []
    for number, (edges, (low, high)) in enumerate(zip(graphs, pairwise(ptr.tolist()), strict=True)):
        own = edge_index[:, edges].astype(np.int64) - low
        try:
            topology = (
                Topology(own[0], own[1], Labels(range(high - low))) if is_sound else topology_of(Graph(own, high - low))
            )
        except InputError as error:
            raise InputError(f"in graph {number} of the batch, {error}") from error
        members.append(Member(topology, edges, np.arange(low, high), is_named=False))
    return members


def _is_graph(edge_index: np.ndarray, num_nodes: int) -> bool:
    """Checking a batch at once is quicker, and checking each of its graphs gives the better message."""
    try:
        Graph(edge_index, num_nodes)
    except InputError:
        return False
    return True
