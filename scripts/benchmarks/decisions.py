"""Learning edges, steering a spread and planning measurements, each against simple baselines."""

from __future__ import annotations

import heapq
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import networkx as nx
import numpy as np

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


def lazy_greedy(items: list, budget: int, value: Callable[[list], float]) -> list:
    chosen, now, heap = [], value([]), [(-np.inf, number, -1) for number in range(len(items))]
    while len(chosen) < budget:
        loss, number, when = heapq.heappop(heap)
        if when == len(chosen):
            chosen, now = [*chosen, items[number]], now - loss
        else:
            heapq.heappush(heap, (now - value([*chosen, items[number]]), number, len(chosen)))
    return chosen


def reach(model: dt.SI, sources: list | None, cut: list, draws: int, seed: int) -> float:
    alpha = model.alpha.detach().index_fill(0, model.graph.edge_ids(cut), 0)
    return dt.simulate(dt.SI(model.graph, alpha), draws, 6, sources=sources, seed=seed).num_events / draws


def steer(model: dt.SI) -> Iterator[str]:
    graph, degree = model.graph, np.bincount(model.graph.edge_index[0])
    hubs = [graph.labels[node] for node in np.argsort(-degree, kind="stable")[:10]]
    busy = [
        graph.edges[edge] for edge in np.argsort(-degree[graph.edge_index.numpy()].prod(axis=0), kind="stable")[:20]
    ]
    seeds = {
        "ours": lambda: dt.choose_seeds(model, 10, 6).chosen,
        "degree": lambda: hubs,
        "greedy": lambda: lazy_greedy(list(graph.labels), 10, lambda chosen: reach(model, chosen, [], 1000, 1)),
    }
    cuts = {
        "ours": lambda: dt.choose_edges(model, None, 20, 6).chosen,
        "degree": lambda: busy,
        "greedy": lambda: lazy_greedy(graph.edges, 20, lambda chosen: -reach(model, None, chosen, 5000, 1)),
    }
    for task, ways in (("10 seeds", seeds), ("20 edges cut", cuts)):
        for way, choose in ways.items():
            begun, chosen = time.perf_counter(), choose()
            seconds = time.perf_counter() - begun
            size = reach(model, *((chosen, []) if ways is seeds else (None, chosen)), 100_000, 2)
            yield f"{task}, {way}: {size:.2f} nodes reached, chosen in {seconds:.1f} s"


def design(data: Path | None) -> Iterator[str]:
    """Seeds, edges to cut and prescribed chances, judged by fresh simulations. Couplings are uniform in [0, 0.4]."""
    for name, shape in (
        ("scale-free-300", nx.barabasi_albert_graph(300, 2, seed=0)),
        ("regular-300", nx.random_regular_graph(3, 300, seed=0)),
    ):
        graph = dt.Graph.from_networkx(shape)
        model = dt.SI(graph, np.random.default_rng(0).uniform(0, 0.4, graph.num_edges))
        yield from (f"{name}, {line}" for line in steer(model))
        hops = nx.single_source_shortest_path_length(shape, 0, 3)
        targets = {(node, hops[node] + 2): 0.6 / hops[node] for node in list(hops)[1::3][:8]}
        with warnings.catch_warnings(action="ignore", category=dt.FitWarning):
            table = dt.design_couplings(model, [0], targets).table
        miss = (table["simulated"] - table["target"]).abs().max()
        yield f"{name}, {len(targets)} targets: the largest simulated miss is {miss:.3f}"


def measurement(data: Path | None) -> Iterator[str]:
    """The mean error over all edges and ten seeds, with 2,000 cascades. The plan knows no coupling."""
    for name in ("power-law-53", "tree-20"):
        graph, rng = network(name, data), np.random.default_rng(0)
        labels, half, begun = np.array(graph.labels), graph.num_nodes // 2, time.perf_counter()
        nodes = dt.choose_nodes(dt.SI(graph), half, num_cascades=2000).chosen
        times = dt.choose_snapshots(dt.SI(graph), 3, num_cascades=2000).chosen
        yield f"{name}: planned in {time.perf_counter() - begun:.0f} s; snapshots {times}"
        hubs, errors = labels[np.argsort(-np.bincount(graph.edge_index[0]), kind="stable")[:half]], {}
        for seed in range(10):
            problem = simulated(graph, 2000, seed=seed)
            watched = {"ours": nodes, "random": rng.permutation(labels)[:half], "degree": hubs}
            looks = {"ours": times, "random": rng.permutation(10)[:3], "even": [0, 4, 9]}
            ways = {f"half the nodes, {k}": problem.seen.hide(np.setdiff1d(labels, v)) for k, v in watched.items()}
            for way, seen in (
                ways | {f"3 snapshots, {k}": problem.seen.snapshots(v) for k, v in looks.items()}
            ).items():
                errors.setdefault(way, []).append(problem.error(dt.fit(dt.SI(graph), seen, dt.EM(refine=False)).alpha))
        yield from (f"{name}, {way}: {np.mean(found):.4f} +- {np.std(found) / 3:.4f}" for way, found in errors.items())


BENCHMARKS = {"edges": edges, "design": design, "measurement": measurement}
