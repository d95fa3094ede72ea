"""A Series or a DataFrame is matched by its labels, never by position."""

from __future__ import annotations

from typing import Any

import numpy as np

from dmptorch.data.errors import InputError, index_of, some
from dmptorch.data.labels import Labels
from dmptorch.data.topology import Topology


def by_label(name: str, values: Any, labels: Labels, item: str = "node", axis: int = 0) -> Any:
    """In the order of the `labels`, along that axis. pandas' own numbering is a position, unless it is those labels."""
    if index_of(values) is None:
        return values
    index = values.axes[axis]
    if index.has_duplicates:
        raise InputError(f"{name} has the label {some(index[index.duplicated()], 1)} twice; give each {item} one value")
    rows = Labels(index).find(labels.names)
    if (rows >= 0).all():
        return values.to_numpy().take(rows, axis)
    if is_numbering(index):
        return values.to_numpy()
    raise InputError(
        f"{name} has no value for the {item} {labels.names[int(rows.argmin())]!r}, and its labels are {some(index)}; "
        f"index it by the {item}s, or give its .to_numpy() if it is in their order"
    )


def by_edge(name: str, values: Any, topology: Topology) -> Any:
    """In the order of the edges, from an index of sources and targets. An edge without a row takes its reverse's."""
    if (index := index_of(values)) is None or is_numbering(index):
        return values
    if not all(isinstance(label, tuple) and len(label) == 2 for label in index):
        raise InputError(
            f"{name} has the labels {some(index)}, which are no edges; index it by source and target, or give its "
            ".to_numpy() if it is in the graph's order"
        )
    index = index.swaplevel() if list(index.names) in (["target", "source"], ["to", "from"]) else index
    return values.to_numpy()[edge_rows(name, topology, *zip(*index, strict=True))]


def edge_rows(name: str, topology: Topology, sources: Any, targets: Any) -> np.ndarray:
    """The row of each edge in a table, or else that of its reverse."""
    source, target = (topology.labels.find(end) for end in (sources, targets))
    known = np.flatnonzero((source >= 0) & (target >= 0))
    rows = np.full(topology.num_edges + 1, -1)
    for ends in ((target, source), (source, target)):
        found = topology.find(ends[0][known], ends[1][known])
        rows[found] = known
    for edge in np.flatnonzero(np.bincount(found + 1)[1:] > 1)[:1]:
        raise InputError(f"{name} has two rows for {topology.describe(edge)}; give one")
    if len(lacking := np.flatnonzero(rows[:-1] < 0)):
        others = f" (nor have {len(lacking) - 1:,} more)" if len(lacking) > 1 else ""
        raise InputError(f"the edge {topology.describe(lacking[0])} has no row in {name}{others}; add it")
    return rows[:-1]


def is_numbering(index: Any) -> bool:
    """Whether it is 0, 1, 2, ..., as pandas numbers rows and columns that have no labels."""
    return index.inferred_type in ("integer", "empty") and np.array_equal(index, np.arange(len(index)))
