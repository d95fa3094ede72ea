"""Large problems, hubs, cascades in parts, and two ranks."""

from __future__ import annotations

import contextlib
import io
import multiprocessing
import os
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np
import torch

import dmptorch as dt
from benchmarks.problems import Problem, network, simulated
from benchmarks.timing import best_times
from dmptorch.cli.main import main


def sparse_graph(edges: int) -> dt.Graph:
    """A ring plus a random matching: degree 3, with few short loops."""
    nodes = edges // 3 + edges // 3 % 2
    pairs = np.vstack(
        [
            np.stack([np.arange(nodes), np.roll(np.arange(nodes), 1)], 1),
            np.random.default_rng(0).permutation(nodes).reshape(-1, 2),
        ]
    )
    pairs = np.unique(np.sort(pairs, axis=1), axis=0).T
    return dt.Graph(np.hstack([pairs, pairs[::-1]]))


def quarter_hidden(
    graph: dt.Graph, cascades: int, horizon: int, strongest: float = 1.0, anywhere: bool = False
) -> Problem:
    """Each cascade has one visible source, or else any node can be a source `anywhere`, as in the paper."""
    rng = np.random.default_rng(0)
    truth, unseen = strongest * rng.random(graph.num_edges), rng.random(graph.num_nodes) < 0.25
    start = {} if anywhere else {"sources": "one", "initial": ~unseen}
    full = dt.simulate(dt.SI(graph, truth), cascades, horizon, **start)
    return Problem(graph, truth, full.hide([graph.labels[node] for node in np.flatnonzero(unseen)]))


class Cost(NamedTuple):
    seconds: float
    added: float  # GiB, by which the peak memory rose over that of a warmed-up process
    text: str


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def _measure(make: Callable[[], dt.Graph], method: object, *shape: float) -> Cost:
    warnings.simplefilter("ignore", dt.FitWarning)
    small = quarter_hidden(sparse_graph(300), 200, 5)
    dt.fit(dt.SI(small.graph), small.seen, method)
    begun, before = time.perf_counter(), _peak()
    problem = quarter_hidden(make(), *shape)
    result = dt.fit(dt.SI(problem.graph), problem.seen, method)
    seconds, peak = time.perf_counter() - begun, _peak()
    text = (
        f"{problem.seen.num_events / len(problem.seen):.0f} seen events a cascade; {result}: "
        f"{seconds:.1f} s, {peak:.2f} GiB, error {problem.error(result.alpha):.4f}, "
        f"best constant {problem.error(np.median(problem.truth)):.4f}"
    )
    return Cost(seconds, peak - before, "; ".join([text, *(note for note in result.notes if "only one" in note)]))


def apart(*arguments: object) -> Cost:
    """Simulate and fit in a new process, whose peak memory is then its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, *arguments).result()


def million(method: str) -> Callable[[Path | None], Iterator[str]]:
    def run(_: Path | None) -> Iterator[str]:
        """1,000,000 edges and 1,000,000 cascades, a quarter of the nodes hidden."""
        for name, anywhere in {"one visible source": False, "sources anywhere": True}.items():
            yield f"{name}: {apart(partial(sparse_graph, 1_000_000), method, 1_000_000, 7, 1.0, anywhere).text}"

    return run


def growth(_: Path | None) -> Iterator[str]:
    """Ten times the edges, the cascades or the horizon. For the horizon, the couplings are a tenth as strong."""
    base = 30_000, 30_000, 7
    pairs = {
        "edges": (base, (300_000, 30_000, 7)),
        "cascades": (base, (30_000, 300_000, 7)),
        "horizon": ((300, 30_000, 10, 1.0), (300, 30_000, 100, 0.1)),
    }
    for method in ("auto", "dmp-likelihood"):
        measure = cache(lambda edges, *shape, method=method: apart(partial(sparse_graph, edges), method, *shape))
        for name, cases in pairs.items():
            small, large = (measure(*case) for case in cases)
            yield (
                f"{method}, 10x {name}: time {large.seconds / small.seconds:.1f}x, added memory {small.added:.3f} to "
                f"{large.added:.3f} GiB\n  from {small.text}\n  to {large.text}"
            )


def hubs(data: Path | None) -> Iterator[str]:
    """10,000 cascades where light cones cover everything: horizon 6, couplings uniform in [0, 0.2]."""
    if data is None:
        raise SystemExit("give the folder of public data with --data")
    for name in ("as20graph.txt", "lastfm-asia.csv"):
        for method in ("auto", "dmp-likelihood"):
            yield f"{name}: {apart(partial(dt.read_graph, data / 'networks' / name), method, 10_000, 6, 0.2).text}"


def parts(data: Path | None) -> Iterator[str]:
    """Fitting in parts, against fitting everything together."""
    problem = simulated(network("regular-1000", data), 20_000, 250, one_source=True)
    for count in (1, 2, 10):
        pieces = (problem.seen[k::count] for k in range(count))
        result = dt.fit(dt.SI(problem.graph), pieces, dt.EM(refine=False))
        lower, upper = (bound.numpy() for bound in result.interval())
        coverage = ((lower <= problem.truth) & (problem.truth <= upper)).mean()
        yield f"{count} parts: error {problem.error(result.alpha):.4f}, coverage {coverage:.2f}, {result.seconds:.1f} s"


def _write(folder: str) -> None:
    graph = sparse_graph(30_000)
    nx.write_edgelist(nx.Graph(graph.edges), f"{folder}/network.txt", data=False)
    model = dt.SI(graph, np.random.default_rng(0).random(graph.num_edges))
    dt.simulate(model, 1_000_000, 7, sources="one").to_frame().to_csv(f"{folder}/cascades.csv", index=False)


def _fit_file(folder: str, *flags: str) -> str:
    files = f"{folder}/cascades.csv", "--graph", f"{folder}/network.txt", "--out", f"{folder}/edges.csv"
    begun = time.perf_counter()
    with contextlib.redirect_stderr(io.StringIO()):
        status = main(["fit", *files, "--horizon", "7", *flags])
    return f"exit status {status}, {time.perf_counter() - begun:.0f} s, {_peak():.2f} GiB"


def stream(_: Path | None) -> Iterator[str]:
    """The command on a CSV file of a million complete cascades, whole and in chunks."""
    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        pool.submit(_write, folder).result()
        yield f"{os.path.getsize(f'{folder}/cascades.csv') / 1e6:.0f} MB"
        for flags in ((), ("--chunk-rows", "1000000")):
            yield f"{' '.join(flags) or 'whole'}: {pool.submit(_fit_file, folder, *flags).result()}"


def _rank(rank: int, size: int, folder: str, method: object) -> float:
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    warnings.simplefilter("ignore", dt.FitWarning)
    torch.set_num_threads(1)
    torch.distributed.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=size)
    problem = simulated(sparse_graph(6000), 30_000, 500, one_source=True)
    dt.fit(dt.SI(problem.graph), problem.seen[:16], method)

    def run() -> None:
        dt.fit(dt.SI(problem.graph), problem.seen, method)

    torch.distributed.barrier()
    return best_times(run, repeats=1)[0]


def ranks(_: Path | None) -> Iterator[str]:
    """Two one-thread ranks against one, on 2,000 nodes and 30,000 cascades. Each time is the better of two."""
    for method in (dt.EM(refine=False), dt.DMPLikelihood()):
        seconds = []
        for size in (1, 2):
            with (
                tempfile.TemporaryDirectory() as folder,
                ProcessPoolExecutor(size, multiprocessing.get_context("spawn")) as pool,
            ):
                seconds.append(max(pool.map(partial(_rank, size=size, folder=folder, method=method), range(size))))
        yield f"{method.name}: one rank {seconds[0]:.1f} s, two {seconds[1]:.1f} s, {seconds[0] / seconds[1]:.2f}x"


BENCHMARKS = {
    "million-auto": million("auto"),
    "million-dmp": million("dmp-likelihood"),
    "growth": growth,
    "hubs": hubs,
    "parts": parts,
    "stream": stream,
    "ranks": ranks,
}
