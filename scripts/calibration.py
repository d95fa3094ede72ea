#!/usr/bin/env python3
"""How often the intervals of a default fit hold, on problems drawn at random.

    python scripts/calibration.py [--problems 300] [--first 0] [--jobs 2] [--out FILE] [--reactions]

Each problem takes one choice of every trait in `TRAITS`. The table gives, for the problems with each choice, the share
of true couplings inside their 95% intervals, the fits that warned, and those that were confidently wrong: without a
warning, they put an identifiable coupling outside its 99.999% interval. With `--reactions` the processes are
those of `REACTIONS`, and their thresholds or stifling are judged too.
"""

from __future__ import annotations

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
import torch

import dmptorch as dt

NETWORKS: dict[str, Callable[[int], nx.Graph]] = {
    "tree": lambda seed: nx.random_labeled_tree(12, seed=seed),
    "clique": lambda seed: nx.complete_graph(4 + seed % 7),
    "grid": lambda seed: nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 5)),
    "hubs": lambda seed: nx.barabasi_albert_graph(25, 2, seed=seed),
    "directed": lambda seed: nx.gnm_random_graph(15, 40, seed=seed, directed=True),
    "households": lambda seed: nx.relaxed_caveman_graph(10, 4, 0.1, seed=seed),
    "large": lambda seed: nx.connected_watts_strogatz_graph(200, 4, 0.2, seed=seed),
}
TRAITS: dict[str, Sequence[Any]] = {
    "network": list(NETWORKS),
    "process": ["SI", "IC", "DelayedSI", "ContinuousSI", "contacts"],
    "cascades": [1, 20, 300, 3000],
    "couplings": ["tiny", "weak", "strong", "spread", "one strong"],
    "tied": ["no", "no", "types", "all"],
    "sources": ["one", "independent", "fixed"],
    "missing": ["nothing", "nodes", "nodes", "snapshots", "start", "ends", "noise"],
    "background": ["no", "no", "no", "yes"],
}
REACTIONS = {**TRAITS, "process": ["Threshold", "Rumour"]}
_THRESHOLDS = ([1.0, 0.0, 0.0], [0.8, 0.2, 0.0], [0.5, 0.4, 0.1], [0.3, 0.6, 0.1])
_STIFLING = (0.0, 0.05, 0.2, 0.6)
_PROFILE = [0.4, 1.8, 0.8]
_WIDE = 0.99999


class Problem(NamedTuple):
    traits: dict[str, Any]
    model: dt.Process
    seen: dt.Cascades
    truth: np.ndarray
    shared: Mapping[str, float] = {}  # rows of `coefficients` that are judged too


def draw_problem(seed: int, traits: Mapping[str, Sequence[Any]] = TRAITS) -> Problem:
    rng = np.random.default_rng([seed, 13])
    drawn = {name: options[rng.integers(len(options))] for name, options in traits.items()}
    network = NETWORKS[drawn["network"]](seed)
    network.remove_edges_from(list(nx.selfloop_edges(network)))
    graph = dt.Graph.from_networkx(network)
    edges, nodes = graph.num_edges, graph.num_nodes
    group = {"no": np.arange(edges), "types": np.arange(edges) % 3, "all": np.zeros(edges, dtype=int)}[drawn["tied"]]
    truth = _couplings(drawn["couplings"], edges, rng)[group]
    steps = int(rng.choice([6, 12]))
    is_continuous = drawn["process"] == "ContinuousSI"
    unit = float(rng.choice([1e-3, 1.0, 86_400.0])) if is_continuous else 1
    truth = truth / unit
    true_options: dict[str, Any] = {"background": 0.01 / unit} if drawn["background"] == "yes" else {}
    options: dict[str, Any] = {"background": 0.1} if true_options else {}
    if drawn["process"] == "contacts":
        options["contacts"] = true_options["contacts"] = rng.choice([0, 1, 1, 4], (edges, steps))
    if drawn["process"] == "DelayedSI":
        true_options["profile"], options["profile"] = _PROFILE, len(_PROFILE)
    shared = {}
    if drawn["process"] == "Threshold":
        true_options["thresholds"] = _THRESHOLDS[rng.integers(len(_THRESHOLDS))]
        shared = {f"threshold[{level}]": share for level, share in enumerate(true_options["thresholds"], 1)}
    if drawn["process"] == "Rumour":
        shared["stifling"] = true_options["stifling"] = rng.choice(_STIFLING)
    process = getattr(dt, drawn["process"], dt.SI)
    sources = {"one": "one", "independent": None, "fixed": [int(rng.integers(nodes))]}[drawn["sources"]]
    full = dt.simulate(
        process(graph, truth, **true_options), drawn["cascades"], steps * unit, sources=sources, seed=seed
    )
    if drawn["missing"] == "noise" and is_continuous:
        drawn["missing"] = "nodes"
    full = full.without_recoveries() if seed % 2 or drawn["missing"] == "noise" else full
    seen = _observe(full, drawn["missing"], steps, unit, rng)
    model = process(graph, tied=False if drawn["tied"] == "no" else group, **options)
    return Problem(drawn, model, seen, truth, shared)


def _couplings(kind: str, edges: int, rng: np.random.Generator) -> np.ndarray:
    if kind == "spread":
        return np.exp(rng.uniform(np.log(0.003), np.log(0.7), edges))
    values = {"tiny": 0.005, "weak": 0.1, "strong": 0.9, "one strong": 0.05}[kind] * rng.uniform(0.1, 1, edges)
    if kind == "one strong":
        values[rng.integers(edges)] = 0.7
    return values


def _observe(full: dt.Cascades, missing: str, steps: int, unit: float, rng: np.random.Generator) -> dt.Cascades:
    if missing == "nodes":
        return full.hide(rng.choice(full.num_nodes, full.num_nodes // 4, replace=False).tolist())
    if missing in ("snapshots", "start"):
        return full.snapshots([step * unit for step in range(missing == "start", steps, 2)])
    if missing == "ends":
        return full.truncate(rng.integers(2, steps, len(full)) * unit)
    return full.corrupt(dt.PoissonNoise(0.5), seed=int(rng.integers(2**31))) if missing == "noise" else full


def judge(problem: Problem) -> dict[str, Any]:
    """One row about the default fit. A problem in which no visible node activates has no `coverage`."""
    begun = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = dt.fit(problem.model, problem.seen)
        except dt.InputError as refusal:
            return problem.traits | {"said": str(refusal)}
    said = [str(warning.message) for warning in caught]

    def inside(level: float) -> np.ndarray:
        lower, upper = (end.numpy() for end in result.interval(level))
        return (lower <= problem.truth) & (problem.truth <= upper)

    def holds_shared(level: float) -> list[bool]:
        table = result.coefficients(level) if problem.shared else None
        return [table.lower[name] <= value <= table.upper[name] for name, value in problem.shared.items()]

    is_wrong = bool((result.identifiable.numpy() & ~inside(_WIDE)).any()) or not all(holds_shared(_WIDE))
    return problem.traits | {
        "coverage": inside(0.95).mean(),
        "shared_coverage": np.mean(holds_shared(0.95) or np.nan),
        "warned": bool(said),
        "wrong": not said and is_wrong,
        "sampled": any("chains" in note for note in result.notes),
        "seconds": time.perf_counter() - begun,
        "said": " | ".join([*said, *result.notes]),
    }


def _row(traits: Mapping[str, Sequence[Any]], seed: int) -> dict[str, Any]:
    torch.set_num_threads(1)
    return {"seed": seed} | judge(draw_problem(seed, traits))


def table(rows: pd.DataFrame) -> str:
    """In Markdown. Each problem counts once in the coverage, however many couplings it has."""
    rows = rows.dropna(subset="coverage")
    kinds = [("all", rows)] + [(f"{name}: {value}", own) for name in TRAITS for value, own in rows.groupby(name)]
    lines = ["| problems | number | coverage | warned | confidently wrong |", "| --- | --- | --- | --- | --- |"]
    for kind, own in kinds:
        lines.append(f"| {kind} | {len(own)} | {own.coverage.mean():.3f} | {own.warned.sum()} | {own.wrong.sum()} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--problems", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first problem")
    parser.add_argument("--jobs", type=int, default=2, help="processes, of one thread each")
    parser.add_argument("--out", help="a CSV file for one row a problem, which is written as they finish")
    parser.add_argument("--reactions", action="store_true", help="draw threshold and rumour processes")
    options = parser.parse_args()
    rows, one = [], partial(_row, REACTIONS if options.reactions else TRAITS)
    with multiprocessing.get_context("spawn").Pool(options.jobs) as pool:
        for row in pool.imap_unordered(one, range(options.first, options.first + options.problems)):
            rows.append(row)
            if options.out:
                pd.DataFrame(rows).to_csv(options.out, index=False)
    found = pd.DataFrame(rows)
    print(table(found))
    print(f"{found.coverage.isna().sum()} problems were refused. The longest fit took {found.seconds.max():.0f} s.")
    if options.reactions:
        print(f"The intervals of the thresholds and of stifling cover {found.shared_coverage.mean():.3f}.")
    print("Confidently wrong:", *sorted(found.seed[found.wrong.eq(True)]))


if __name__ == "__main__":
    main()
