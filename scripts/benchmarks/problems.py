"""Networks and simulated problems, for the benchmarks and the paper's experiments."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import networkx as nx
import numpy as np

import dmptorch as dt


def power_law(nodes: int, seed: int = 0) -> nx.Graph:
    """A connected component of a random graph whose degrees have exponent 2.5, with at least one short loop."""
    rng = np.random.default_rng(seed)
    while True:
        degrees = np.rint(1 + rng.pareto(1.5, nodes + nodes // 3)).astype(int)
        degrees[-1] += degrees.sum() % 2
        stubs = rng.permutation(np.repeat(np.arange(len(degrees)), degrees)).reshape(-1, 2).tolist()
        graph = nx.Graph(pair for pair in stubs if pair[0] != pair[1])
        largest = graph.subgraph(max(nx.connected_components(graph), key=len))
        if len(largest) == nodes and nx.girth(largest) <= 4:
            return nx.convert_node_labels_to_integers(largest)


def _pairs(lines: str) -> nx.Graph:
    rows = [line.split() for line in lines.splitlines()]
    return nx.Graph((int(row[0]), int(row[1])) for row in rows if len(row) > 1 and row[0].isdigit())


def _file(name: str, relation: str = "") -> Callable[[Path], nx.Graph]:
    return lambda data: _pairs((data / "networks" / name).read_text().split(relation or "\0")[-1].split("*")[0])


GENERATED: dict[str, Callable[[], nx.Graph]] = {
    "tree-10": lambda: nx.random_labeled_tree(10, seed=0),
    "tree-20": lambda: nx.random_labeled_tree(20, seed=0),
    "tree-50": lambda: nx.random_labeled_tree(50, seed=0),
    "power-law-20": lambda: power_law(20),
    "power-law-53": lambda: power_law(53),
    "regular-100": lambda: nx.random_regular_graph(3, 100, seed=0),
    "regular-1000": lambda: nx.random_regular_graph(3, 1000, seed=0),
}
PUBLIC = {
    "monastery": _file("SAMPSON.NET", "SAMPLK3"),
    "tribes": _file("out.ucidata-gama"),
    "retweet": _file("rt-retweet.mtx"),
    "power-grid": _file("out.opsahl-powergrid"),
}


def network(name: str, data: Path | None) -> dt.Graph:
    if name in GENERATED:
        return dt.Graph.from_networkx(GENERATED[name]())
    if data is None:
        raise SystemExit(f"the network {name} is public data; give its folder with --data")
    return dt.Graph.from_networkx(PUBLIC[name](data))


@dataclass(frozen=True)
class Problem:
    graph: dt.Graph
    truth: np.ndarray
    seen: dt.Cascades

    def error(self, alpha: object) -> float:
        return dt.mean_error(self.graph, alpha, self.truth, self.seen.hidden)


def simulated(graph: dt.Graph, cascades: int, hidden: int = 0, *, one_source: bool = False, seed: int = 0) -> Problem:
    """SI for 10 steps, with couplings uniform in [0, 1]. For one seed, a larger hidden set contains a smaller."""
    rng = np.random.default_rng(seed)
    truth, unseen = rng.random(graph.num_edges), rng.permutation(graph.num_nodes) < hidden
    start = {"sources": "one", "initial": ~unseen} if one_source else {}
    full = dt.simulate(dt.SI(graph, truth), cascades, 10, seed=seed, **start)
    return Problem(graph, truth, full.hide([graph.labels[node] for node in np.flatnonzero(unseen)]))
