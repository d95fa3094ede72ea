"""The threshold and rumour processes: their speed, the check of fit, and the choice of seeds."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import combinations
from pathlib import Path

import networkx as nx
import numpy as np
import torch

import dmptorch as dt
from benchmarks.timing import best_times
from dmptorch.analysis.goodness import check_fit
from dmptorch.data.cascades import dataset_of
from dmptorch.data.sources import choose_sources

NODES, STEPS = 60, 8
INITIAL = np.full(NODES, 0.08)
HIDDEN = range(0, NODES, 5)
COMPLEX = [0.3, 0.6, 0.1]


def small_world(seed: int) -> tuple[dt.Graph, np.ndarray]:
    graph = dt.Graph.from_networkx(nx.connected_watts_strogatz_graph(NODES, 4, 0.3, seed=seed))
    return graph, np.random.default_rng(seed).uniform(0.1, 0.9, graph.num_edges)


def speed(_: Path | None) -> Iterator[str]:
    """Threshold and SI fits of 60 nodes, each to cascades of its own process; one thread."""
    torch.set_num_threads(1)
    graph, alpha = small_world(0)
    truths = dt.Threshold(graph, alpha, thresholds=[0.5, 0.4, 0.1]), dt.SI(graph, alpha)
    for count, hidden in ((1000, ()), (10_000, ()), (1000, HIDDEN), (10_000, HIDDEN)):
        seen = [dt.simulate(truth, count, STEPS, initial=INITIAL).hide(hidden) for truth in truths]
        fits = (partial(dt.fit, type(truth)(graph), own) for truth, own in zip(truths, seen, strict=True))
        ours, simple = best_times(*fits, repeats=1)
        yield f"{count:,} cascades, {len(hidden)} hidden: {ours:.1f} s to {simple:.1f} s, or {ours / simple:.1f} times"


def hubs(_: Path | None) -> Iterator[str]:
    """A hidden hub under thresholds: the time for each of its edges, in `log_prob` with its gradient and in DMP."""
    torch.set_num_threads(1)
    for degree in (100, 1000, 10_000):
        model = dt.Threshold(dt.Graph.from_networkx(nx.star_graph(degree)), 0.2)
        initial = torch.full((degree + 1,), 5 / degree, dtype=torch.float64)
        seen = dt.simulate(model, 100, STEPS, initial=initial).hide([0])
        likelihood, dmp = best_times(
            lambda model=model, seen=seen: model.log_prob(seen).sum().backward(),
            partial(model, initial.expand(16, -1), STEPS),
            repeats=2,
        )
        yield f"degree {degree:,}: {1e4 * likelihood / degree:.2f} µs a cascade, and {1e6 / 16 * dmp / degree:.2f} µs"


def check_of_fit(_: Path | None, seeds: int = 50) -> Iterator[str]:
    """How often the check of fit warns of SI, fitted to 400 cascades and checked on 100, over 50 networks."""
    torch.set_num_threads(1)
    for hidden in ((), HIDDEN):
        for thresholds in (COMPLEX, [1]):
            said = []
            for seed in range(seeds):
                graph, alpha = small_world(seed)
                truth = dt.Threshold(graph, alpha, thresholds=thresholds)
                train, test = dt.simulate(truth, 500, STEPS, initial=INITIAL, seed=seed).hide(hidden).split(0.2)
                with warnings.catch_warnings(action="ignore", category=dt.FitWarning):
                    fitted, held = dt.fit(dt.SI(graph), train), dataset_of(test)
                # As in `evaluate`, whose baselines would take most of the time.
                warning = check_fit(fitted, held, choose_sources(held, None), seed, len(train)).warning
                said += [warning] if warning else []
            named = sum("try dt.Threshold" in text for text in said)
            yield f"thresholds {thresholds}, {len(hidden)} hidden: {len(said)} warned, {named} naming Threshold first"


def tied_by_mistake(_: Path | None) -> Iterator[str]:
    """The share of the threshold 1 that a fit with one coupling finds in SI, whose couplings are uniform in [0, 1]."""
    shares = []
    for seed in range(5):
        graph, _ = small_world(seed)
        truth = dt.SI(graph, np.random.default_rng(seed).random(graph.num_edges))
        seen = dt.simulate(truth, 1000, STEPS, initial=INITIAL, seed=seed)
        table = dt.fit(dt.Threshold(graph, tied="all", thresholds=3), seen).coefficients()
        shares.append(table.loc["threshold[1]", "estimate"])
    yield f"threshold[1] is {min(shares):.2f} to {max(shares):.2f} on five networks"


def reach(model: dt.Process, seeds: list[int], cascades: int, seed: int = 0) -> float:
    return dt.simulate(model, cascades, STEPS, sources=seeds, seed=seed).num_events / cascades


def greedy_pairs(model: dt.Process, budget: int) -> list[int]:
    """Add the best of all pairs in turn, each judged by 200 simulations."""
    chosen: list[int] = []
    while len(chosen) < budget:
        pairs = combinations(sorted(set(range(NODES)) - set(chosen)), 2)
        chosen += max(pairs, key=lambda pair: reach(model, [*chosen, *pair], 200))
    return chosen


def seeds(_: Path | None) -> Iterator[str]:
    """Seeds under a threshold model fitted to 3,000 cascades, judged by 100,000 simulations of the true one."""
    for seed, (thresholds, budget) in enumerate([(COMPLEX, 2), (COMPLEX, 4), (COMPLEX, 6), ([0.05, 0.9, 0.05], 4)]):
        graph, alpha = small_world(seed)
        truth = dt.Threshold(graph, alpha, thresholds=thresholds)
        cascades = dt.simulate(truth, 3000, STEPS, initial=2 * INITIAL, seed=seed)
        fitted, simple = (dt.fit(kind(graph), cascades).model for kind in (dt.Threshold, dt.SI))
        begun = time.perf_counter()
        design = dt.choose_seeds(fitted, budget, STEPS)
        seconds, by_si = time.perf_counter() - begun, dt.choose_seeds(simple, budget, STEPS)
        ours, greedy, wrong = (
            reach(truth, each, 100_000, seed=1) for each in (design.chosen, greedy_pairs(fitted, budget), by_si.chosen)
        )
        yield (
            f"thresholds {thresholds}, {budget} seeds: promised {design.table.simulated[0]:.2f}, reached {ours:.2f} "
            f"in {seconds:.1f} s; greedy pairs {greedy:.2f}; SI promised {by_si.table.simulated[0]:.2f}, and "
            f"reached {wrong:.2f}"
        )


BENCHMARKS = {
    "threshold-speed": speed,
    "threshold-hubs": hubs,
    "check-of-fit": check_of_fit,
    "threshold-tied": tied_by_mistake,
    "threshold-seeds": seeds,
}
