"""One whole history of a cascade, with its tree of who infected whom."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.graph import Graph, topology_of
from dmptorch.data.wiring import pointers
from dmptorch.drawing.notebook import as_html
from dmptorch.inference.components.drawing import NO_INFECTION, Paths
from dmptorch.inference.scheme import Scheme

if TYPE_CHECKING:
    import networkx as nx
    import pandas as pd


@dataclass(frozen=True, eq=False)
class History:
    """One draw of what happened in a cascade, from `Reconstruction.sample`.

    Attributes:
        graph: the network.
        end: the cascade's end. As a time, it means "not before the end".
        times: `[N]`, when each node activated.
        onsets: `[N]`, when it first became infectious.
        recoveries: `[N]`, when it first ceased to be.
        infectors: `[N]`, the position of the node that activated each. It is -1 for a source, for a node that the
            background struck, and for one that never activated.
        states: `[N, end]`, the place of each node's state in `Reconstruction.state_names`, or -1 while it is absent.
        infections: `[infections, 3]`, the time, the node and the infector of each, in order. Reinfections are included.

    Examples:
        >>> one = dt.Cascades.from_times([[0, 1, 2]], horizon=3, labels=["a", "b", "c"]).hide(["b"])
        >>> list(dt.reconstruct(model, one, 0).sample(1)[0].to_networkx().edges)
        [('a', 'b'), ('b', 'c')]
    """

    graph: Graph
    end: int
    times: Tensor
    onsets: Tensor
    recoveries: Tensor
    infectors: Tensor
    states: Tensor = field(default_factory=lambda: torch.zeros(0, 0, dtype=torch.long))
    infections: Tensor = field(default_factory=lambda: torch.zeros(0, 3, dtype=torch.long))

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


def histories_of(graph: Graph, scheme: Scheme, paths: Paths, count: int, end: int) -> list[History]:
    """From the paths of one cascade."""
    compartment, edge, time = paths.compartment[:, :end], paths.edge[:, :end], np.minimum(paths.time, end)
    is_absent = compartment == len(scheme.compartments)
    is_infectious = np.append(np.isin(scheme.compartments, scheme.infectious), False)[compartment]
    has_ceased = np.maximum.accumulate(is_infectious, axis=1) & ~is_infectious & ~is_absent
    onset, recovery = (np.where(mask.any(axis=1), mask.argmax(axis=1), end) for mask in (is_infectious, has_ceased))
    sender = np.append(topology_of(graph).source, [-1, -1])[edge]
    infector = np.where(time < end, sender[np.arange(len(time)), np.minimum(time, end - 1)], -1)
    is_infection = (edge != NO_INFECTION) & ((np.arange(end) == time[:, None]) | (not scheme.stifles))
    order, found = np.argsort(paths.history, kind="stable"), []
    for rows in np.split(order, pointers(np.bincount(paths.history, minlength=count))[1:-1]):
        table, nodes = np.tile(np.array([end, end, end, -1])[:, None], graph.num_nodes), paths.node[rows]
        table[:, nodes] = time[rows], onset[rows], recovery[rows], infector[rows]
        states = np.zeros((graph.num_nodes, end), dtype=np.int8)
        states[nodes] = np.where(is_absent[rows], -1, compartment[rows])
        step, place = np.nonzero(is_infection[rows].T)
        infections = np.stack([step, nodes[place], sender[rows[place], step]], axis=1)
        found.append(History(graph, end, *map(torch.from_numpy, (*table, states, infections))))
    return found
