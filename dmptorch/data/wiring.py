"""A graph as the flat arrays that kernels walk."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Wiring(NamedTuple):
    """Each node has one port for each neighbour, whichever way the edges between them point.

    The ports of node `i` are `ptr[i]..ptr[i + 1] - 1`. An edge that does not exist is -1.
    """

    ptr: np.ndarray  # [N + 1]
    neighbor: np.ndarray  # [P], the node behind the port
    twin: np.ndarray  # [P], that neighbour's port back to this node
    incoming: np.ndarray  # [P], the edge neighbour -> node
    outgoing: np.ndarray  # [P], the edge node -> neighbour


def wire(source: np.ndarray, target: np.ndarray, num_nodes: int) -> Wiring:
    """The wiring of distinct edges, none a self-loop."""
    count = len(source)
    keys, port = np.unique(
        np.concatenate([target * num_nodes + source, source * num_nodes + target]), return_inverse=True
    )
    at_target, at_source = port[:count], port[count:]
    twin = np.empty(len(keys), dtype=np.int32)
    twin[at_target], twin[at_source] = at_source, at_target
    incoming = np.full(len(keys), -1, dtype=np.int32)
    incoming[at_target] = np.arange(count)
    ptr = np.searchsorted(keys, np.arange(num_nodes + 1) * num_nodes).astype(np.int32)
    return Wiring(ptr, (keys % num_nodes).astype(np.int32), twin, incoming, incoming[twin])


def spans(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """`range(start, start + length)` for each pair, end to end."""
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


def pointers(lengths: np.ndarray) -> np.ndarray:
    """Where each of consecutive runs begins, and where the last ends."""
    ptr = np.zeros(len(lengths) + 1, dtype=np.int64)
    np.add.accumulate(lengths, dtype=np.int64, out=ptr[1:])
    return ptr
