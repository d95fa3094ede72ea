"""Candidate edges, from the order of events."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from dmptorch.data.dataset import Dataset
from dmptorch.data.wiring import spans

_PREDECESSORS = 300  # of an event, the latest ones
_PAIRS_AT_ONCE = 5_000_000  # 40 MB for each array
_MOST_PAIRS = 600_000  # candidates, to which the cost of each sweep of the search is proportional
_LEAST_EACH = 20  # candidates that a receiver keeps, however large the graph


def screen(data: Dataset, window: float) -> np.ndarray:
    """`[2, C]`, the pairs in which the first node came before the second, by at most `window`, in some cascade.

    The cost follows the events and not the square of the nodes. If the pairs are many, each receiver keeps those
    senders that came before it most often with few others, for how often they were active.
    """
    nodes = data.num_nodes
    tick = 0 if data.continuous else 1
    events = data.events.where(data.events.last < data.events.event_end)
    span = 2.0 * data.horizon + 2
    offset = events.cascade * span
    order = np.lexsort((events.first, events.cascade))
    begins, sender = (offset + events.first)[order], events.node[order]
    stop = np.searchsorted(begins, offset + events.last - tick, side="right" if tick else "left")
    reach = min(window + int((events.last - events.first).max(initial=0)), span)
    start = np.searchsorted(begins, offset + (events.first - reach).clip(min=0))
    lengths = (stop - np.maximum(start, stop - _PREDECESSORS)).clip(min=0)
    counts = sparse.csr_array((nodes, nodes))
    for rows in np.split(np.arange(len(stop)), np.flatnonzero(np.diff(np.cumsum(lengths) // _PAIRS_AT_ONCE)) + 1):
        pairs = np.repeat(events.node[rows], lengths[rows]), sender[spans(stop[rows] - lengths[rows], lengths[rows])]
        counts += sparse.csr_array((1 / np.repeat(lengths[rows], lengths[rows]) ** 2, pairs), (nodes, nodes))
    found = counts.tocoo()
    keep = np.flatnonzero(found.row != found.col)
    if len(keep) > _MOST_PAIRS:
        score = found.data / np.sqrt(np.bincount(events.node, minlength=nodes)[found.col])
        keep = keep[np.lexsort((-score[keep], found.row[keep]))]
        rank = np.arange(len(keep)) - np.searchsorted(found.row[keep], found.row[keep])
        keep = keep[rank < max(_LEAST_EACH, _MOST_PAIRS // nodes)]
    return np.stack([found.col[keep], found.row[keep]]).astype(np.int64)
