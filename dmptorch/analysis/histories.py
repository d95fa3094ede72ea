"""One whole history of a cascade, with its tree of who infected whom."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from dmptorch.analysis.outbreak import Draws
from dmptorch.data.graph import Graph, topology_of
from dmptorch.data.wiring import pointers
from dmptorch.drawing.notebook import as_html

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd


@dataclass(frozen=True, eq=False)
class History:
    """A draw of what happened. The time `end` means "not before the cascade's end".

    Attributes:
        times, onsets, recoveries: `[N]`, when each node activated, became infectious and recovered.
        infectors: `[N]`, the position of the node that activated each, or -1 for a source, a node that the background
            struck, and one that never activated.
    """

    graph: Graph
    end: int
    times: Tensor
    onsets: Tensor
    recoveries: Tensor
    infectors: Tensor

    def to_frame(self) -> pd.DataFrame:
        """One row for each node that activated, in order of time. What did not happen is blank."""
        import pandas as pd

        nodes = np.argsort(self.times.numpy(), kind="stable")[: int((self.times < self.end).sum())]
        labels = np.fromiter([*self.graph.labels, None], dtype=object)
        steps = {"time": self.times, "onset": self.onsets, "recovery": self.recoveries}
        columns = {name: pd.Series(each.numpy()[nodes], dtype="Int64") for name, each in steps.items()}
        table = pd.DataFrame(
            {"node": labels[nodes]} | {name: each.mask(each == self.end) for name, each in columns.items()}
        )
        return table.assign(infector=pd.Series(labels[self.infectors.numpy()[nodes]], dtype=object))

    def to_networkx(self) -> nx.DiGraph:
        """The transmission tree: the nodes that activated, each with its `time` and an edge from its infector."""
        import networkx as nx

        labels, tree = self.graph.labels, nx.DiGraph()
        for node in np.flatnonzero(self.times < self.end).tolist():
            tree.add_node(labels[node], time=int(self.times[node]))
        tree.add_edges_from((labels[k], labels[i]) for i, k in enumerate(self.infectors.tolist()) if k >= 0)
        return tree

    def _repr_html_(self) -> str:
        cases = self.to_frame()
        return as_html(f"History: {len(cases):,} of {self.graph.num_nodes:,} nodes activated", {"Cases": cases})


def histories_of(graph: Graph, draws: Draws, count: int, end: int) -> list[History]:
    """From the draws of one cascade."""
    order = np.argsort(draws.history, kind="stable")
    senders = np.append(topology_of(graph).source, -1)
    found = []
    for rows in np.split(order, pointers(np.bincount(draws.history, minlength=count))[1:-1]):
        table = np.tile(np.array([end, end, end, -1])[:, None], graph.num_nodes)
        table[:3, draws.node[rows]] = draws.course[rows].T
        table[3, draws.node[rows]] = senders[draws.edge[rows]]
        found.append(History(graph, end, *torch.from_numpy(table)))
    return found
