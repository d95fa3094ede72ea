"""`log_prob` as a loss: its time, and the error of the Bethe estimate."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import torch

import dmptorch as dt
from benchmarks.problems import network, simulated
from benchmarks.timing import best_times
from dmptorch.data.cascades import dataset_of
from dmptorch.data.graph import topology_of
from dmptorch.data.sources import choose_sources
from dmptorch.inference.engines.base import Setting
from dmptorch.inference.evidence import Evidence
from dmptorch.inference.plan import Plan
from dmptorch.inference.posterior import Query
from dmptorch.models.base import dynamics_of, structure_of

_BATCH = 250


def log_prob(data: Path | None) -> Iterator[str]:
    """Forward and backward for a batch of 250 cascades on 100 nodes, on one thread."""
    torch.set_num_threads(1)
    for hidden in (0, 10, 25, 50):
        problem = simulated(network("regular-100", data), _BATCH, hidden, one_source=True)
        models = [dt.SI(problem.graph, problem.truth, backend=backend) for backend in ("fused", "scatter")]
        seconds = best_times(*(lambda m=m, p=problem: m.log_prob(p.seen).mean().backward() for m in models), repeats=3)
        kind = "Bethe" if models[0].log_prob_notes(problem.seen) else "exact"
        yield f"{hidden} hidden, {kind}: fused {seconds[0] * 1e3:.1f} ms, scatter {seconds[1] * 1e3:.0f} ms"


def bethe(_: Path | None) -> Iterator[str]:
    """Belief propagation against elimination, in nats a cascade, at the true couplings."""
    cases = {
        "3-regular, 100 nodes, 25 hidden": (nx.random_regular_graph(3, 100, seed=0), 25, 1.0),
        "4 x 4 grid, 6 hidden": (nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4)), 6, 1.0),
        "clique of 8, 4 hidden": (nx.complete_graph(8), 4, 0.3),
    }
    for name, (shape, hidden, strongest) in cases.items():
        graph = dt.Graph.from_networkx(shape)
        rng = np.random.default_rng(0)
        model = dt.SI(graph, strongest * rng.random(graph.num_edges))
        unseen = rng.permutation(graph.num_nodes) < hidden
        seen = dataset_of(dt.simulate(model, _BATCH, 8, sources="one", initial=~unseen).hide(np.flatnonzero(unseen)))
        structure = structure_of(model)
        evidence = Evidence(seen, choose_sources(seen, None), seen.summary)
        plan = Plan.draft(Setting(topology_of(graph), structure, evidence), precise=True).exact(1e10)
        arguments = structure.with_cells(dynamics_of(model).cells), Query(per_cascade=True, counts=False)
        exact = plan.infer(*arguments).per_cascade
        gaps = (plan.approximate(*arguments).per_cascade - exact).abs()
        yield f"{name}: log-likelihood {exact.mean():.1f}, mean error {gaps.mean():.2g}, largest {gaps.max():.2g}"
    yield _one_test_in_a_clique()


def _one_test_in_a_clique(nodes: int = 30, source: float = 0.001) -> str:
    """Against the frequency of that result in simulations."""
    model = dt.SI(dt.Graph.from_networkx(nx.complete_graph(nodes)), 0.3)
    seen = dt.Cascades.from_tests(pd.DataFrame({"node": [0], "time": [5], "result": ["positive"]}), horizon=6)
    estimate = model.log_prob(seen, hidden_sources=source).item()
    is_positive = dt.simulate(model, 400_000, 6, initial=[source] * nodes).to_times()[:, 0] <= 5
    simulated_value = is_positive.double().mean().log()
    return f"one positive test in a clique of {nodes}: log-likelihood {simulated_value:.1f}, estimate {estimate:.1f}"


BENCHMARKS = {"log-prob": log_prob, "bethe": bethe}
