"""Steering a spread and planning measurements, each against simple baselines."""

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


BENCHMARKS = {"design": design, "measurement": measurement}
