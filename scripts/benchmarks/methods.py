"""Whole fits: their error and their time."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import dmptorch as dt
from benchmarks.problems import GENERATED, Problem, network, simulated

_WARM: set[object] = set()
_CASES = [  # the network, its hidden nodes, and whether a cascade has one source
    ("power-law-20", 4, False),
    ("monastery", 4, False),
    ("tribes", 8, False),
    ("retweet", 48, False),
    ("regular-100", 25, False),
    ("regular-100", 50, True),
    ("power-grid", 1235, True),
]


def timed(problem: Problem, method: object, model: object = None) -> str:
    """The error and the seconds of a fit and its error bars. The first call of a kind warms the kernels up."""
    model = model or dt.SI(problem.graph)
    with warnings.catch_warnings(action="ignore", category=dt.FitWarning):
        try:
            if (kind := (str(method), type(model))) not in _WARM:
                _WARM.add(kind)
                dt.fit(model, problem.seen[:50], method)
            begun = time.perf_counter()
            result = dt.fit(model, problem.seen, method)
            table = result.to_frame()
        except dt.InputError:
            return "refused"
    seconds, state = time.perf_counter() - begun, "" if result.converged else ", not converged"
    if result.stderr is not None:
        state += f", coverage {((table['lower'] <= problem.truth) & (problem.truth <= table['upper'])).mean():.2f}"
    return f"error {problem.error(result.alpha):.4f}, {seconds:.2f} s, {len(result.history) - 1} iterations{state}"


def cases(data: Path | None) -> Iterator[tuple[str, Problem]]:
    for name, hidden, one_source in _CASES:
        if data is not None or name in GENERATED:
            yield f"{name}, {hidden} hidden", simulated(network(name, data), 10_000, hidden, one_source=one_source)
    full = simulated(network("power-law-20", data), 10_000)
    yield "power-law-20, snapshots", replace(full, seen=full.seen.snapshots([0, 3, 6, 9]))
    full = simulated(network("tree-50", data), 10_000)
    yield "tree-50, noise", replace(full, seen=full.seen.corrupt(dt.PoissonNoise(0.1)))


def default(data: Path | None) -> Iterator[str]:
    """The default method on each case, with 10,000 cascades."""
    for name, problem in cases(data):
        yield f"{name}: {timed(problem, 'auto')}; constant {problem.error(0.5):.3f}"


def others(data: Path | None) -> Iterator[str]:
    """The other methods on the same cases. HTS gets 100 samples, and only cases of up to 20 nodes."""
    for name, problem in cases(data):
        methods = ["dmp", "dmp-star", "dmp-ml", "dmp-star-ml", "dmp-likelihood", dt.MLE(max_cost=3e7)]
        for method in methods + [dt.HTS(samples=100)] * (problem.graph.num_nodes <= 20):
            yield f"{name}: {getattr(method, 'name', method)}: {timed(problem, method)}"


def against_mle(data: Path | None) -> Iterator[str]:
    """The mean error of the default and of exact maximum likelihood, over ten seeds."""
    for hidden in (0, 4):
        problems = [simulated(network("power-law-20", data), 10_000, hidden, seed=seed) for seed in range(10)]
        auto, mle = (
            np.mean([p.error(dt.fit(dt.SI(p.graph), p.seen, m).alpha) for p in problems]) for m in ("auto", "mle")
        )
        yield f"power-law-20, {hidden} hidden: auto {auto:.4f}, mle {mle:.4f}, ratio {auto / mle:.2f}"


def priors(data: Path | None) -> Iterator[str]:
    """What the learned prior gains: 1,000 nodes, a quarter hidden, 3,000 cascades from one source each."""
    graph, rng = network("regular-1000", data), np.random.default_rng(0)
    uniform, unseen = rng.random(graph.num_edges), rng.random(graph.num_nodes) < 0.25
    two = np.where(rng.random(graph.num_edges) < 0.7, 0.03 + 0.04 * uniform, 0.7 + 0.2 * uniform)
    for name, truth in {"uniform": uniform, "all small": 0.1 * uniform, "two kinds": two}.items():
        seen = dt.simulate(dt.SI(graph, truth), 3000, sources="one", initial=~unseen).hide(np.flatnonzero(unseen))
        for prior in ("learned", dt.Prior(0.5, 2), None):
            yield f"{name}, prior {prior}: {timed(Problem(graph, truth, seen), dt.EM(prior=prior))}"


def paper_point(data: Path | None) -> Iterator[str]:
    """The paper's timed point: 20 nodes, 4 hidden, 10,000 cascades."""
    problem = simulated(network("power-law-20", data), 10_000, 4)
    for method in ("mle", "hts", "dmp-star-ml", "dmp"):
        yield f"{method}: {timed(problem, method)}"


def solvers(data: Path | None) -> Iterator[str]:
    """L-BFGS, Gauss-Newton and the online update, on the paper's objective."""
    for name, hidden in (("tree-50", 0), ("power-law-20", 4)):
        problem = simulated(network(name, data), 100_000, hidden)
        for solver in ("gradient", "gauss-newton", "online"):
            method = dt.DMP(solver=solver, max_iterations=20_000)
            yield f"{name}, {hidden} hidden, {solver}: {timed(problem, method)}"


BENCHMARKS = {
    "default": default,
    "others": others,
    "against-mle": against_mle,
    "priors": priors,
    "paper-point": paper_point,
    "solvers": solvers,
}
