"""Putting cascades that lie close together into packs of `WIDTH`, one for each lane of a kernel's vectors."""

from __future__ import annotations

import numpy as np

from dmptorch.data.events import Events
from dmptorch.data.topology import Topology
from dmptorch.data.wiring import pointers, spans
from dmptorch.kernels.lanes import WIDTH


def starting_places(topology: Topology, events: Events) -> np.ndarray:
    """The `neighbourly_rank` of each cascade's earliest node."""
    nodes = np.int64(topology.num_nodes)
    earliest = np.full(len(events.end), (np.iinfo(np.int64).max // nodes - 1) * nodes)
    time = events.first if events.first.dtype.kind != "f" else events.first > 0
    np.minimum.at(earliest, events.cascade, time.astype(np.int64) * nodes + topology.neighbourly_rank[events.node])
    return earliest % nodes


def into_packs(end: np.ndarray, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A slot for each item, and the end of each pack of `WIDTH` slots. A pack has one end and nearby places."""
    order = np.lexsort((place, end))
    ends, sizes = np.unique(end, return_counts=True)
    packs = -(-sizes // WIDTH)
    slot = np.empty(len(end), dtype=np.int64)
    slot[order] = spans(pointers(packs)[:-1] * WIDTH, sizes)
    return slot, np.repeat(ends, packs).astype(np.promote_types(ends.dtype, np.int64))
