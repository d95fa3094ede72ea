"""Measure one point."""

from __future__ import annotations

import json
import math
import time
import warnings
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import torch
from benchmarks.problems import Problem, network, simulated

import dmptorch as dt
from paper.grids import Point

HORIZON = 10
METHODS = {
    "mle": dt.MLE(max_cost=1e7),
    "mle-naive": "mle",
    "hts": dt.HTS(samples=300),
    "dmp": "dmp",
    "dmp-naive": "dmp",
    "dmp-star": "dmp-star",
    "dmp-star-ml": "dmp-star-ml",
    "dmp-pairs": dt.DMP(correlations=True),
}


class Outcome(NamedTuple):
    status: str  # "ok", "not converged" or "refused"
    error: float = math.nan
    seconds: float = 0.0
    iterations: int = 0
    details: str = "{}"  # JSON: what a figure needs beyond the error


def measure(point: Point, data: Path | None) -> Outcome:
    if point.experiment == "cycles":
        return _ring(int(point.network.removeprefix("ring-")), point.seed)
    problem = _problem(*point[:-1], data)
    if point.method == "constant":
        return Outcome("ok", problem.error(np.full(problem.graph.num_edges, 0.5)))
    model, seen = _naive(problem) if point.method.endswith("-naive") else (dt.SI(problem.graph), problem.seen)
    begun = time.process_time()
    with warnings.catch_warnings(action="ignore", category=dt.FitWarning):
        warnings.simplefilter("ignore", dt.ConvergenceWarning)  # the status records it
        try:
            result = dt.fit(model, seen, METHODS[point.method], seed=point.seed, progress=False)
        except dt.InputError as refusal:
            if point.method != "mle":  # only its cost limit is an expected outcome
                raise
            return Outcome("refused", details=_json(reason=str(refusal)))
    seconds, details = time.process_time() - begun, {}
    if point.experiment in ("complete", "noise", "jitter", "structure"):
        details = {"truth": problem.truth, "learned": result.alpha}
    if point.experiment == "structure":
        statistics = seen.statistics()
        predicted = result.model(statistics.initial, HORIZON)
        details |= {"edges": problem.graph.edges, "empirical": statistics.marginals, "predicted": predicted}
    status = "ok" if result.converged else "not converged"
    return Outcome(status, problem.error(result.alpha), round(seconds, 3), len(result.history) - 1, _json(**details))


def _naive(problem: Problem) -> tuple[dt.SI, dt.Cascades]:
    """Noisy times at face value. Some then have no possible cause, and need a background rate, fixed and negligible."""
    model = dt.SI(problem.graph, background=1e-9)
    model.outside.requires_grad_(False)
    return model, problem.seen.assume_noise(None)


@lru_cache(maxsize=1)  # the methods of a case follow one another
def _problem(
    experiment: str, name: str, cascades: int, hidden: int, spacing: int, seed: int, data: Path | None
) -> Problem:
    problem = simulated(network(name, data), cascades, hidden, seed=seed)
    graph, truth, seen = problem.graph, problem.truth, problem.seen
    if experiment in ("noise", "jitter"):
        noise = dt.PoissonNoise(0.1, events_only=experiment == "jitter")
        seen = seen.corrupt(noise, seed=seed + 1000)  # a stream apart from the simulator's
    if spacing > 1:
        seen = seen.snapshots(range(0, HORIZON, spacing))
    if experiment == "structure":
        graph = dt.Graph.from_networkx(nx.complete_graph(graph.labels))
        truth = np.zeros(graph.num_edges)
        truth[graph.edge_ids(problem.graph.edges).numpy()] = problem.truth
    return Problem(graph, truth, seen)


def _json(**values: Any) -> str:
    return json.dumps(values, default=lambda array: np.round(array.tolist(), 6).tolist())


def exact_marginals(graph: dt.Graph, alpha: np.ndarray, initial: np.ndarray, horizon: int) -> np.ndarray:
    """The `[N, horizon]` chances of activating at each step, from the Markov chain on all `2^N` states."""
    nodes = graph.num_nodes
    active = (np.arange(2**nodes)[:, None] >> np.arange(nodes)) & 1 == 1
    escape = (~active).astype(float)
    for (source, target), coupling in zip(graph.edge_index.T.tolist(), alpha, strict=True):
        escape[:, target] *= 1 - coupling * active[:, source]
    transition = np.where(active, 1 - escape[:, None], escape[:, None]).prod(axis=2)
    state, reached = np.where(active, initial, 1 - initial).prod(axis=1), [np.zeros(nodes)]
    for _ in range(horizon):
        reached.append(state @ active)
        state = state @ transition
    return np.diff(reached, axis=0).T


def _ring(length: int, seed: int) -> Outcome:
    """The largest error of a DMP marginal at each step, and over the steps that DMP* matches."""
    graph = dt.Graph.from_networkx(nx.cycle_graph(length))
    alpha, initial = np.random.default_rng(seed).random(graph.num_edges), np.full(length, 1 / length)
    predicted = dt.SI(graph)(torch.from_numpy(initial), HORIZON, alpha=torch.from_numpy(alpha)).detach().numpy()
    gaps = np.abs(predicted[:, :HORIZON] - exact_marginals(graph, alpha, initial, HORIZON)).max(axis=0)
    exact = int((gaps < 1e-13).cumprod().sum())
    return Outcome("ok", float(gaps[:length].max()), details=_json(gaps=gaps.tolist(), exact_steps=exact))
