"""Where the nodes of a network go."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import networkx as nx
import numpy as np

_BY_DISTANCES = 400  # nodes, up to which Kamada and Kawai's layout takes a few seconds at most
_ASPECT = 1.25  # the width of the whole, over its height
_GAP = 1.0  # between components, in the usual distance of two nodes


def place(edges: Iterable[tuple[Hashable, Hashable]]) -> dict[Hashable, np.ndarray]:
    """Each connected component by itself, packed in rows from the largest down. It is the same in every run."""
    pairs = list(edges)
    labels = list(dict.fromkeys(node for pair in pairs for node in pair))
    number = {label: position for position, label in enumerate(labels)}
    graph = nx.Graph((number[a], number[b]) for a, b in pairs)
    components = sorted(map(sorted, nx.connected_components(graph)), key=len, reverse=True)
    shapes = [_component(nx.Graph(graph.subgraph(nodes)), nodes) for nodes in components]
    boxes = [shape.max(axis=0) + _GAP for shape in shapes]
    row_width = np.sqrt(_ASPECT * sum(box.prod() for box in boxes))
    positions = {}
    left = top = row_height = 0.0
    for nodes, shape, (width, height) in zip(components, shapes, boxes, strict=True):
        if left and left + width / 2 > row_width:
            left, top, row_height = 0.0, top + row_height, 0.0
        for node, (x, y) in zip(nodes, shape, strict=True):
            positions[labels[node]] = np.array([left + x, -top - y])
        left, row_height = left + width, max(row_height, height)
    return positions


def _component(graph: nx.Graph, nodes: list[int]) -> np.ndarray:
    """`[nodes, 2]` from 0 up, with the long axis level and an area in proportion to the nodes."""
    layout = nx.kamada_kawai_layout(graph) if len(nodes) <= _BY_DISTANCES else nx.spring_layout(graph, seed=0)
    points = np.array([layout[node] for node in nodes], dtype=float)
    points -= points.mean(axis=0)
    points = points @ np.linalg.eigh(points.T @ points)[1][:, ::-1]
    points -= points.min(axis=0)
    return points * np.sqrt(len(nodes) - 1) / max(points.max(), 1e-9)
