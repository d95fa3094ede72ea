"""The coverage and the speed of regressions."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
import torch

import dmptorch as dt

PERIODS = {"latent": [0.3, 0.5, 0.2], "infectious": [0.1, 0.2, 0.4, 0.2, 0.1]}
REPORTING = {"delay": [0.0, 0.2, 0.5, 0.3], "chance": 0.7}
TRUTH = {"Intercept": np.log(0.08), "target_child": 0.5, "target_vaccinated": -0.7, "source_vaccinated": -0.3}
FORMULA = " + ".join(list(TRUTH)[1:])
_FOLLOWED = (14, 27)  # days, the least and the most


def line_list(count: int, seed: int) -> pd.DataFrame:
    """SEIR households of two to six, each enrolled on its own day and followed for its own time."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 7, count)
    people = pd.DataFrame({"household": np.repeat(np.arange(count), sizes)})
    people["index"] = ~people["household"].duplicated()
    people[["child", "vaccinated"]] = (rng.random((len(people), 2)) < 0.4).astype(int)
    graph = dt.read_households(people.assign(infected=people["index"]), "household", horizon=2).graph
    model = dt.SEIR(graph, dt.Regression(FORMULA, nodes=people, coefficients=TRUTH), **PERIODS)
    cases = dt.simulate(model, 1, _FOLLOWED[1] + 1, sources=np.flatnonzero(people["index"]), seed=seed)
    onset = cases.reported(**REPORTING, seed=seed).to_times()[0].numpy()
    start, followed = (np.repeat(rng.integers(*each, count, endpoint=True), sizes) for each in ((0, 365), _FOLLOWED))
    return people.assign(time=np.where(onset <= followed, start + onset, np.nan), end=start + followed)


def fit_study(table: pd.DataFrame, seed: int) -> dt.Result:
    study = dt.read_households(table, "household")
    model = dt.SEIR(study.graph, dt.Regression(FORMULA, nodes=study.people), **PERIODS)
    return dt.fit(model, study.cascades.assume_reporting(**REPORTING), seed=seed)


def household_coverage(_: Path | None, studies: int = 200, count: int = 300) -> Iterator[str]:
    """200 studies of 300 households, with 30% of the cases unreported and the others late."""
    torch.set_num_threads(1)
    tables = pd.concat([fit_study(line_list(count, seed), seed).coefficients() for seed in range(studies)])
    for term, true in TRUTH.items():
        own = tables.loc[term]
        yield (
            f"{term}: true {true:.3f}, mean estimate {own.estimate.mean():.3f}, spread {own.estimate.std():.3f}, mean "
            f"standard error {own.stderr.mean():.3f}; {((own.lower <= true) & (true <= own.upper)).mean():.1%} cover"
        )


def household_speed(_: Path | None) -> Iterator[str]:
    """Such a study of 1,000 households and of 100,000, from the line list to the result; one thread."""
    torch.set_num_threads(1)
    fit_study(line_list(50, 0), 0)
    seconds = []
    for count in (1000, 1000, 1000, 100_000):
        table = line_list(count, len(seconds))
        begun = time.perf_counter()
        found = fit_study(table, 0).coefficients()
        seconds.append(time.perf_counter() - begun)
        miss = ((found["estimate"] - pd.Series(TRUTH)) / found["stderr"]).abs().max()
        yield f"{count:,} households: {seconds[-1]:.1f} s; the largest miss is {miss:.1f} standard errors"
    yield f"the ratio of the times is {seconds[-1] / np.mean(seconds[:-1]):.0f}"


TRAITS: dict[str, list[Any]] = {
    "network": ["sparse", "hubs", "clique", "households"],
    "process": ["SI", "IC", "SIR", "SEIR", "DelayedSI", "ContinuousSI", "ContinuousSIR"],
    "cascades": [1, 30, 300],
    "strength": ["weak", "strong"],
    "link": ["cloglog", "cloglog", "logit", "identity"],
    "missing": ["nothing", "nodes", "snapshots", "reports"],
    "further": ["nothing", "nothing", "edge effects", "cascade covariate", "cascade effects", "background", "trend"],
}
_OWN = {
    "SIR": ({"recovery": 0.25}, {}),
    "SEIR": ({"latent": [0.7, 0.3], "infectious": [0.2, 0.5, 0.3]},) * 2,
    "DelayedSI": ({"profile": [0.4, 1.8, 0.8]}, {"profile": 3}),
    "ContinuousSIR": ({"recovery": 0.25}, {}),
}
_STEPS = 10


class Problem(NamedTuple):
    traits: dict[str, Any]
    model: dt.Process
    seen: dt.Cascades
    truth: pd.Series


def draw_problem(seed: int) -> Problem:
    """One choice of every trait, but for those that cannot go together."""
    rng = np.random.default_rng([seed, 15])
    traits = {name: options[rng.integers(len(options))] for name, options in TRAITS.items()}
    process, further, count = getattr(dt, traits["process"]), traits["further"], traits["cascades"]
    if process.continuous:
        traits["link"] = traits["link"].replace("logit", "cloglog")
        traits["missing"] = traits["missing"].replace("reports", "nodes")
    if (count == 1 and further.startswith("cascade")) or (process.continuous and further == "trend"):
        further = traits["further"] = "background"
    if further.endswith("effects"):
        traits["link"] = traits["link"].replace("identity", "cloglog")
    graph = _network(traits["network"], 300 if count == 1 else 24, seed)
    unit = float(rng.choice([1e-3, 1.0, 86_400.0])) if process.continuous else 1
    pressure = min({"weak": 0.15, "strong": 0.9}[traits["strength"]] * graph.num_nodes / graph.num_edges, 0.3) / unit
    nodes = pd.DataFrame({"old": rng.random(graph.num_nodes) < 0.4, "age": rng.uniform(20, 80, graph.num_nodes)})
    truth = {"Intercept": np.log(pressure) - 0.5, "target_old": 0.5, "source_age": 0.01}
    if traits["link"] == "identity":
        truth = {"Intercept": pressure / 2, "target_old": pressure / 2, "source_age": pressure / 200}
    options: dict[str, Any] = {"nodes": nodes.astype({"old": int}), "link": traits["link"]}
    if further == "cascade covariate":
        options["cascades"] = pd.DataFrame({"dose": rng.random(count).round(1 + seed % 2)})
        truth["dose"] = truth["target_old"]
    formula = " + ".join(list(truth)[1:])
    if further.endswith("effects"):
        options["varying"] = further.split()[0]
    couplings = dt.Regression(
        formula, **options, coefficients=truth | {"sd(cascade)": 0.6} if further == "cascade effects" else truth
    )
    true_options, fitted_options = (dict(each) for each in _OWN.get(traits["process"], ({}, {})))
    if "recovery" in true_options:
        truth["recovery"] = true_options["recovery"] = true_options["recovery"] / unit
    if further in ("background", "trend"):
        outside = {
            "Intercept": np.log(0.01 / unit),
            "step" if further == "trend" else "age": 0.01 + 0.09 * (further == "trend"),
        }
        tables = {"steps": range(_STEPS + 5)} if further == "trend" else {"nodes": nodes}
        true_options["background"] = dt.Regression(list(outside)[1], **tables, coefficients=outside)
        fitted_options["background"] = dt.Regression(list(outside)[1], **tables)
        truth |= {f"background[{term}]": value for term, value in outside.items()}
    model = process(graph, couplings, **true_options)
    if further.endswith("effects"):
        truth[f"sd({options['varying']})"] = 0.6
        for effects in model.couplings.effects:
            effects.data.copy_(torch.from_numpy(rng.normal(0, 0.6, len(effects))))
    hidden = rng.random(graph.num_nodes) < 0.25 * (traits["missing"] == "nodes")
    start = rng.integers(5, size=count) if further == "trend" else None
    full = dt.simulate(model, count, _STEPS * unit, initial=0.1 * ~hidden, start=start, seed=seed)
    seen = (full.without_recoveries() if seed % 2 else full).hide(np.flatnonzero(hidden))
    if traits["missing"] == "snapshots":
        seen = seen.snapshots([step * unit for step in range(0, _STEPS, 3)])
    if traits["missing"] == "reports":
        seen = seen.reported([0.5, 0.5], 0.8, seed=seed)
    return Problem(traits, process(graph, dt.Regression(formula, **options), **fitted_options), seen, pd.Series(truth))


def _network(kind: str, nodes: int, seed: int) -> dt.Graph:
    networks = {
        "sparse": lambda: nx.connected_watts_strogatz_graph(nodes, 4, 0.2, seed=seed),
        "hubs": lambda: nx.barabasi_albert_graph(nodes, 2, seed=seed),
        "clique": lambda: nx.complete_graph(min(nodes // 2, 40)),
        "households": lambda: nx.caveman_graph(nodes // 4, 4),
    }
    return dt.Graph.from_networkx(networks[kind]())


def judge(seed: int) -> dict[str, Any]:
    problem, begun = draw_problem(seed), time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = dt.fit(problem.model, problem.seen, hidden_sources=False)
        except dt.InputError as refusal:
            return problem.traits | {"seed": seed, "said": str(refusal)}

    def inside(level: float) -> pd.Series:
        table = result.coefficients(level).loc[problem.truth.index]
        return (table["lower"] <= problem.truth) & (problem.truth <= table["upper"])

    return problem.traits | {
        "seed": seed,
        "coverage": inside(0.95).mean(),
        "warned": bool(caught),
        "wrong": not caught and not inside(0.9999).all(),
        "seconds": time.perf_counter() - begun,
        "said": " | ".join(result.notes),
    }


def calibration(_: Path | None, problems: int = 100) -> Iterator[str]:
    """The coefficients of 100 regressions, each with a random process, network, link and kind of missing data."""
    torch.set_num_threads(1)
    rows = pd.DataFrame(map(judge, range(problems))).dropna(subset="coverage")
    kinds = [("all", rows)] + [(f"{name}: {value}", own) for name in TRAITS for value, own in rows.groupby(name)]
    for kind, own in kinds:
        yield (
            f"{kind}: {len(own)} problems, coverage {own.coverage.mean():.3f}, {own.warned.sum()} warned, "
            f"{own.wrong.sum()} silently outside a 99.99% interval"
        )


BENCHMARKS = {"household-coverage": household_coverage, "household-speed": household_speed, "regressions": calibration}
