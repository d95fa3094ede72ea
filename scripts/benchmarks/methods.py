"""Whole fits: their error and their time."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import dmptorch as dt
from benchmarks.problems import Problem, network, simulated


def timed(problem: Problem, method: object, model: object = None) -> str:
    """The error and the seconds of a fit, after a warm-up on a few cascades."""
    model = model or dt.SI(problem.graph)
    with warnings.catch_warnings(action="ignore", category=dt.FitWarning):
        try:
            if problem.graph.num_edges < 1000:
                dt.fit(model, problem.seen[:50], method)
            begun = time.perf_counter()
            result = dt.fit(model, problem.seen, method)
        except dt.InputError:
            return "refused"
    seconds, state = time.perf_counter() - begun, "" if result.converged else ", not converged"
    return f"error {problem.error(result.alpha):.4f}, {seconds:.2f} s, {len(result.history) - 1} iterations{state}"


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


BENCHMARKS = {"paper-point": paper_point, "solvers": solvers}
