"""Every path of some items that are infected at most once, with a row for each of a path's ports."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.data.wiring import pointers, spans
from dmptorch.inference.components.layout import Components

STIFLING = 1
"""The number of a rumour's second infection, by which a spreader stops."""


class Courses(NamedTuple):
    """Of components that share their end `T`. Items and ports are numbered among these."""

    items: np.ndarray  # their rows in the layout's table
    ports: np.ndarray  # likewise
    owner: np.ndarray  # [ports], its item
    twin: np.ndarray  # [ports], the port back; itself if the neighbour is in another component or never activates
    known: np.ndarray  # [ports, T], the moves of such a neighbour
    item: np.ndarray  # [courses]
    arcs: np.ndarray  # [courses, T]
    moves: np.ndarray  # likewise
    course: np.ndarray  # [rows]
    port: np.ndarray  # [rows]

    @classmethod
    def of(cls, components: Components, chosen: np.ndarray) -> Courses:
        layout, moves, end = components.tables, components.automaton.moves, int(components.end[chosen[0]])
        items = layout.items[components.items_of(chosen)]
        degree = (items["last_port"] - items["first_port"]).astype(np.int64)
        numbers = spans(items["first_port"], degree)
        ports = layout.ports[numbers]

        item, vertex = np.arange(len(items)), layout.layers[items["first_layer"]]
        paths = np.zeros((len(items), 0), dtype=np.int64)
        for _ in range(end):
            first, last = (layout.vertices[name][vertex].astype(np.int64) for name in ("first_arc", "last_arc"))
            arc = spans(first, last - first)
            item, vertex = np.repeat(item, last - first), layout.arcs["after"][arc]
            paths = np.column_stack([np.repeat(paths, last - first, axis=0), arc])
        own = np.arange(len(ports))
        neighbours = components.histories(1)[0][ports["neighbour"], :end]  # a known one has only that path
        return cls(
            items=items,
            ports=ports,
            owner=np.repeat(np.arange(len(items)), degree),
            twin=np.where(ports["twin"] >= 0, own + ports["twin"] - numbers, own),
            known=moves[np.where(ports["neighbour"][:, None] >= 0, neighbours, 0)],
            item=item,
            arcs=layout.arcs[paths],
            moves=moves[layout.arcs["move"][paths]],
            course=np.repeat(np.arange(len(item)), degree[item]),
            port=spans(pointers(degree)[item], degree[item]),
        )

    @property
    def end(self) -> int:
        return self.moves.shape[1]


def is_stifled(moves: np.ndarray) -> np.ndarray:
    """Of each of some `[paths, T]` of a rumour."""
    return (moves["infection"] == STIFLING).any(axis=1)


def time_of(moves: np.ndarray) -> np.ndarray:
    """The step in which each of some `[paths, T]` activates, or `T`."""
    return (moves["activates"].cumsum(axis=1) == 0).sum(axis=1)
