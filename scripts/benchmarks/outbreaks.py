"""Outbreaks that are seen through tests or reports, and forecasts."""

from __future__ import annotations

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import networkx as nx
import pandas as pd
import torch
from scipy import stats

import dmptorch as dt
from dmptorch.analysis.ranking import score_forecasts
from dmptorch.models.base import aligned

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
    """Forecasts of the held-out fifth of the Christianity cascades, from their first two steps."""
    if data is None:
        raise SystemExit("give the folder of public data with --data")
    folder = data / "cascades" / "christianity"
    graph = dt.read_graph(folder / "edges.txt", directed=True, reverse=True)
    cascades = dt.read_cascades(folder / "cascades.txt").starting_at(0)  # so that a step is a cascade's age
    train, test = cascades.split(0.2)
    posts = cascades.to_frame().query("time == 0").groupby("cascade").size().to_frame("sources")
    interest = dt.Regression("np.log(sources) + np.log1p(step)", cascades=posts, steps=range(21), varying="cascade")
    models = {
        "network alone": dt.SI(graph),
        "network and interest": dt.SI(graph, tied="all", background=interest),
        "interest alone": dt.SI(graph, 0.0, tied="all", background=interest),
    }
    models["interest alone"].couplings.requires_grad_(False)

    def scores(result: dt.Result, part: dt.Cascades) -> pd.DataFrame:
        """`Evaluation.forecasts`, without the fits of its baselines."""
        scored, fitted = (aligned(result.model, each) for each in (part, train))
        return score_forecasts(result, scored, fitted, 2, None, 0)[0].set_index("model")

    results = {name: dt.fit(model, train) for name, model in models.items()}
    errors = {name: float(scores(result, train[:120])["size_error"]["fit"]) for name, result in results.items()}
    best = min(errors, key=errors.__getitem__)
    yield f"on 120 training cascades: {', '.join(f'{name} {error:.1f}' for name, error in errors.items())}"
    yield f"{best}, held out:\n{scores(results[best], test).round(3).to_string()}"


BENCHMARKS = {
    "outbreak": partial(tested_outbreak, 1000, 40),
    "large-outbreak": partial(tested_outbreak, 100_000, 100),
    "forecasts": christianity,
}
BENCHMARKS["outbreak"].__doc__ = "One SIR outbreak on 1,000 nodes over 40 steps, from tests of 3% a day; one thread."
BENCHMARKS["large-outbreak"].__doc__ = "The same on 100,000 nodes over 100 steps."
