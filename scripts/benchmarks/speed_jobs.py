"""The jobs of `speed`.

    python speed_jobs.py NAME [ARGUMENT...]

prints the job's figures as JSON, with the seconds first and the rise of the peak memory in GiB last.
"""

from __future__ import annotations

import json
import resource
import sys
import time
import warnings
from collections.abc import Callable

import networkx as nx
import numpy as np
import torch

import dmptorch as dt


def partly_hidden(
    network: nx.Graph, share: float, strongest: float, cascades: int, horizon: int, sources: int = 1
) -> tuple[dt.Graph, np.ndarray, dt.Cascades]:
    """Couplings are uniform up to `strongest`. The sources are visible."""
    graph, rng = dt.Graph.from_networkx(network), np.random.default_rng(0)
    truth, unseen = strongest * rng.random(graph.num_edges), rng.permutation(len(network)) < share * len(network)
    start = "one" if sources == 1 else [graph.labels[node] for node in np.flatnonzero(~unseen)[:sources]]
    initial = ~unseen if sources == 1 else None
    full = dt.simulate(dt.SI(graph, truth), cascades, horizon, sources=start, initial=initial)
    return graph, truth, full.hide([graph.labels[node] for node in np.flatnonzero(unseen)])


def timed_fit(problem: tuple[dt.Graph, np.ndarray, dt.Cascades], method: object = "auto", tied: object = False) -> list:
    """The seconds, the mean error, and the number of iterations."""
    graph, truth, seen = problem
    begun = time.perf_counter()
    result = dt.fit(dt.SI(graph, tied=tied), seen, method)
    return [time.perf_counter() - begun, float(np.abs(result.alpha.numpy() - truth).mean()), len(result.history)]


def messages_only(iterations: int) -> dt.EM:
    """Each iteration is one pass of belief propagation."""
    return dt.EM(refine=False, prior=None, max_iterations=iterations, tolerance=1e-9)


def default_fit(name: str) -> list:
    problems = {
        "regular": (nx.random_regular_graph(3, 100, seed=2), 0.25, 1.0, 10_000, 10),
        "half hidden": (nx.powerlaw_cluster_graph(100, 2, 0.1, seed=2), 0.5, 0.6, 10_000, 10),
        "large": (nx.connected_watts_strogatz_graph(3000, 4, 0.05, seed=2), 0.25, 0.8, 10_000, 8),
        "long": (nx.random_regular_graph(4, 400, seed=2), 0.25, 0.06, 400, 100),
        "hubs": (nx.barabasi_albert_graph(800, 3, seed=2), 0.25, 0.2, 2500, 8),
    }
    return timed_fit(partly_hidden(*problems[name]))


def one_pass(problem: tuple[dt.Graph, np.ndarray, dt.Cascades], repeats: int) -> list:
    """Its seconds for a cascade, by the difference between a longer fit and a shorter one."""
    short, long = (min(timed_fit(problem, messages_only(count)) for _ in range(repeats)) for count in (1, 5))
    return [(long[0] - short[0]) / (long[2] - short[2]) / len(problem[2])]


def propagation() -> list:
    return one_pass(partly_hidden(nx.random_regular_graph(3, 100, seed=1), 0.5, 1.0, 40_000, 10), 2)


def clique_pass(nodes: str) -> list:
    return one_pass(partly_hidden(nx.complete_graph(int(nodes)), 0.25, 2 / int(nodes), 400, 10), 1)


def one_cascade(threads: str) -> list:
    torch.set_num_threads(int(threads))
    problem = partly_hidden(nx.random_regular_graph(4, 30_000, seed=1), 0.25, 0.3, 1, 40, sources=30)
    return timed_fit(problem, messages_only(5), "all")


def year() -> list:
    problem = partly_hidden(nx.random_regular_graph(4, 13_750, seed=1), 0.25, 0.04, 8, 365)
    return timed_fit(problem, messages_only(1), "all")


def clique(nodes: str) -> list:
    return timed_fit(partly_hidden(nx.complete_graph(int(nodes)), 0.25, 2 / int(nodes), 1000, 10))


def noise(horizon: str = "10000") -> list:
    seen = dt.Cascades.from_times([[0, 3, 7, 12]], int(horizon)).assume_noise(dt.PoissonNoise(0.5))
    return timed_fit((dt.Graph.from_networkx(nx.path_graph(4)), np.zeros(6), seen))[:1]


def warm_up() -> None:
    """Compile or load the kernels of chains and of Gibbs rounds."""
    for cascades in (20, 1500):
        timed_fit(partly_hidden(nx.random_regular_graph(4, 30, seed=1), 0.4, 0.8, cascades, 6), dt.EM(sweeps=4))


def peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


JOBS: dict[str, Callable[..., list]] = {
    job.__name__: job for job in (default_fit, propagation, one_cascade, year, clique, clique_pass, noise)
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    noise("20") if sys.argv[1] == "noise" else warm_up()
    before = peak()
    print(json.dumps([*JOBS[sys.argv[1]](*sys.argv[2:]), peak() - before]))
