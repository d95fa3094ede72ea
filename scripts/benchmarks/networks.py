"""Learning the edges: how many are found, how far their confidence holds, and what it costs."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd

import dmptorch as dt
from benchmarks.problems import network, simulated


def scored(truth: dt.Graph, cascades: dt.Cascades, process: type = dt.SI, **options: object) -> str:
    begun = time.perf_counter()
    found = set(dt.learn_edges(cascades, process, **options).graph.edges)
    seconds, hits = time.perf_counter() - begun, len(found & set(truth.edges))
    rates = hits / len(found), hits / truth.num_edges, 2 * hits / (len(found) + truth.num_edges)
    return "precision {:.3f}, recall {:.3f}, F1 {:.3f}".format(*rates) + f", {seconds:.1f} s"


def edges(data: Path | None) -> Iterator[str]:
    """Learning the edges with no graph given."""
    tree, graph = simulated(network("tree-10", data), 10_000), network("regular-100", data)
    scored(tree.graph, tree.seen[:200])
    yield f"tree-10, 10,000 cascades: {scored(tree.graph, tree.seen)}"
    for seed in range(5):
        truth = np.tile(np.random.default_rng(seed).random(graph.num_edges // 2), 2)
        seen = dt.simulate(dt.SI(graph, truth), 500, sources="one", seed=seed)
        yield f"regular-100, 500 cascades, seed {seed}: {scored(graph, seen, tied=True)}"
    yield f"the last, with snapshots 0, 3, 6, 9: {scored(graph, seen.snapshots([0, 3, 6, 9]), tied=True)}"
    yield f"the last, as IC: {scored(graph, dt.simulate(dt.IC(graph, truth), 500, sources='one'), dt.IC, tied=True)}"
    if data is not None:
        seen = dt.read_cascades(data / "cascades/netrate/cascades.txt", 10, continuous=True)
        truth = dt.read_graph(data / "cascades/netrate/network.txt", directed=True)
        yield f"NetRate: {scored(truth, seen, dt.ContinuousSI)}"


def confidences(seed: int) -> pd.DataFrame:
    """Of the pairs of visible nodes in one random problem, and whether each `exists`."""
    rng, view = np.random.default_rng(seed), ("complete", "snapshots", "hidden")[seed % 3]
    graph = dt.Graph.from_networkx(nx.connected_watts_strogatz_graph(20, 4, 0.3, seed=seed))
    model = dt.SI(graph, rng.uniform(0.1, 0.6, graph.num_edges))
    seen = dt.simulate(model, int(rng.integers(40, 200)), 7, sources="one", seed=seed)
    hidden = [0, 5, 10, 15] * (view == "hidden")
    seen = seen[(seen.to_times()[:, hidden] > 0).all(dim=1)].hide(hidden)
    seen = seen.snapshots([0, 3, 6]) if view == "snapshots" else seen
    table = dt.learn_edges(seen, threshold=0.05, method=dt.EM(refine=False, max_iterations=1), seed=seed).to_frame()
    table["exists"] = pd.MultiIndex.from_frame(table[["source", "target"]]).isin(graph.edges)
    return table[~table[["source", "target"]].isin(hidden).any(axis=1)].assign(view=view)


def edge_confidence(_: Path | None) -> Iterator[str]:
    """How often edges of some confidence exist, over 30 problems: complete, with snapshots, and with hidden nodes."""
    warnings.simplefilter("ignore", dt.FitWarning)
    table = pd.concat([confidences(seed) for seed in range(30)])
    table["bin"] = pd.cut(table["confidence"], [0, 0.25, 0.5, 0.75, 0.95, 1])
    for groups in (["bin"], ["view", "bin"]):
        columns = {"pairs": ("exists", "size"), "confidence": ("confidence", "mean"), "exist": ("exists", "mean")}
        yield "\n" + table.groupby(groups, observed=True).agg(**columns).round(3).to_string()


def edge_scale(_: Path | None) -> Iterator[str]:
    """Learning the edges among 1,000 and 10,000 nodes, from complete cascades of five steps."""
    for nodes in (100, 1000, 10_000):  # the first compiles
        graph = dt.Graph.from_networkx(nx.random_regular_graph(3, nodes, seed=0))
        seen = dt.simulate(dt.SI(graph, 0.4), 5 * nodes, 5, sources="one")
        yield f"{nodes:,} nodes, {len(seen):,} cascades: {scored(graph, seen, tied=True)}"


BENCHMARKS = {"edges": edges, "edge-confidence": edge_confidence, "edge-scale": edge_scale}
