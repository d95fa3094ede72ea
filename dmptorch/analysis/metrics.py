"""Distance from known couplings."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from dmptorch.data.errors import InputError
from dmptorch.data.graph import Graph, topology_of
from dmptorch.data.labelled import by_edge
from dmptorch.inference.support import into_hidden_leaves
from dmptorch.models.couplings import per_item


def mean_error(graph: Graph, alpha: Any, truth: Any, hidden: Iterable[Hashable] = ()) -> float:
    """The paper's error: the mean absolute difference between two sets of couplings.

    Args:
        graph: the network.
        alpha: the estimates: `[E]`, or one for all edges.
        truth: the true couplings, likewise.
        hidden: the hidden nodes. Edges into a hidden leaf are left out, since no data can tell them.

    Examples:
        >>> round(dt.mean_error(graph, [0.5, 0.3, 0.4, 0.4], 0.4), 2)
        0.05
    """
    learned, true = (
        per_item(
            name, by_edge(name, values, topology_of(graph)), graph.num_edges, "edge", rates=True, by_step=True
        ).numpy()
        for name, values in (("alpha", alpha), ("truth", truth))
    )
    topology = topology_of(graph)
    scored = ~into_hidden_leaves(topology, topology.labels.locate(hidden, "hidden"))
    if not scored.any():
        raise InputError("every edge leads into a hidden leaf, so none can be scored; hide fewer nodes")
    return float(np.abs(learned.T - true.T).T[scored].mean())
