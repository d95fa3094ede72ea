"""Outbreaks that are seen through tests or reports, and forecasts."""

from __future__ import annotations

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import networkx as nx
import torch
from scipy import stats

import dmptorch as dt

ACCURACY = {"sensitivity": 0.9, "specificity": 0.99}


def tested_outbreak(nodes: int, horizon: int, _: Path | None) -> Iterator[str]:
    torch.set_num_threads(1)
    for size, steps in ((30, 5), (nodes, horizon)):  # the first only compiles
        graph = dt.Graph.from_networkx(nx.connected_watts_strogatz_graph(size, 6, 0.2, seed=0))
        model = dt.SIR(graph, 0.07, recovery=0.1)
        truth = dt.simulate(model, 1, steps, sources=range(0, size, size // 3 + 1))
        seen = dt.Cascades.from_tests(truth.draw_tests(0.03, **ACCURACY), steps, graph.labels, **ACCURACY)
        begun = time.perf_counter()
        found = dt.reconstruct(model, seen, 0, hidden_sources=3 / size)
    seconds = time.perf_counter() - begun
    is_infectious = ((truth.to_times()[0] < steps) & (truth.recoveries.to_times()[0] == steps)).numpy()
    chance = found.states[:, -1, 1].numpy()
    area = stats.mannwhitneyu(chance[is_infectious], chance[~is_infectious]).statistic
    yield (
        f"{seconds:.1f} s; {truth.num_events:,} cases, and {(1 - found.times[:, -1]).sum():,.0f} inferred; "
        f"AUC for being infectious at the end {area / is_infectious.sum() / (~is_infectious).sum():.3f}"
    )


def christianity(data: Path | None) -> Iterator[str]:
    """Forecasts of the held-out fifth of the Christianity cascades, from their first steps."""
    if data is None:
        raise SystemExit("give the folder of public data with --data")
    folder = data / "cascades" / "christianity"
    graph = dt.read_graph(folder / "edges.txt", directed=True, reverse=True)
    train, test = dt.read_cascades(folder / "cascades.txt").split(0.2)
    result = dt.fit(dt.SI(graph), train)
    yield dt.evaluate(result, test, train, prefix=2).forecasts.round(3).to_string(index=False)


BENCHMARKS = {
    "outbreak": partial(tested_outbreak, 1000, 40),
    "large-outbreak": partial(tested_outbreak, 100_000, 100),
    "forecasts": christianity,
}
BENCHMARKS["outbreak"].__doc__ = "One SIR outbreak on 1,000 nodes over 40 steps, from tests of 3% a day; one thread."
BENCHMARKS["large-outbreak"].__doc__ = "The same on 100,000 nodes over 100 steps."
