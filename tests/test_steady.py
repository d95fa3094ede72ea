"""The kernels for a steady hazard, which fold the nodes of known time away, against the reference in torch."""

from dataclasses import replace
from functools import partial

import networkx as nx
import numpy as np
import pytest
import torch
from oracles import KINDS, couplings, observe, random_graph
from settings import dynamics, everyone, setting_of

import dmptorch as dt
from dmptorch.data.sources import Sources
from dmptorch.fitting.blocks.values import Values
from dmptorch.fitting.preparation import prepare
from dmptorch.inference.engines.fused import PRECISE, FusedPropagation
from dmptorch.inference.engines.gibbs import Gibbs
from dmptorch.inference.engines.passes import Pass
from dmptorch.inference.engines.propagation import Propagation
from dmptorch.inference.posterior import Query

SOURCES = Sources(0.15, 0.25)
SETTLED = PRECISE._replace(tolerance=1e-11, strict=False)


def folded(setting, model):
    engine = FusedPropagation(setting, everyone(model), SETTLED)
    assert Pass(setting, engine.layout.regions, SETTLED).folds
    return engine


def assert_agree(found, expected, *names, slack=1e-6):
    assert found.unsettled == expected.unsettled == 0
    for name in ("log_likelihood", "per_cascade", "successes", "failures", *names):
        torch.testing.assert_close(
            getattr(found, name), getattr(expected, name), rtol=slack, atol=slack, msg=lambda text, n=name: n + text
        )


@pytest.mark.parametrize("kind", KINDS[:4])
@pytest.mark.parametrize("outside", [None, "background", "lead", "learned sources"])
def test_folding_changes_nothing_on_loops(outside, kind):
    graph = random_graph(3, nodes=12, edges=17, one_way=0.2)
    model = dt.SI(graph, couplings(graph, high=0.5), background=0.02 if outside in ("background", "lead") else None)
    seen = observe(dt.simulate(model, 20, 4, initial=[0.15] * 12), kind).cascades.hide([7, 8, 9])
    setting, given = setting_of(model, seen, SOURCES._replace(lead=2 * (outside == "lead"))), dynamics(model)
    query = Query(weights=np.random.default_rng(0).random(20), marginals=True)
    if outside == "learned sources":
        setting = replace(setting, evidence=replace(setting.evidence, learns_sources=True))
        given = replace(given, source=torch.linspace(0.1, 0.4, 12, dtype=torch.float64))
    if outside is None:
        query = replace(query, scores=Values(prepare(model, seen, None, None, 0)).score_map())
    # The reference learns no sources, but the kernel for any hazard does, and is held against enumeration.
    oracle = partial(FusedPropagation, convergence=PRECISE) if outside == "learned sources" else Propagation
    found, expected = (each.infer(given, query) for each in (folded(setting, model), oracle(setting, everyone(model))))
    assert_agree(found, expected, "marginals", *["products"] * (outside is None), slack=1e-5)


def hard_cases():
    two_hubs = nx.star_graph(400)
    two_hubs.add_edges_from((1, 401 + leaf) for leaf in range(400))
    return {
        "hub": (nx.star_graph(1458), 0.3, 5, [0]),
        "two hubs": (two_hubs, 0.6, 6, [0, 1]),
        "hub among hidden leaves": (two_hubs, 0.6, 6, [0, 1, *range(2, 200)]),
        "known hub": (nx.star_graph(300), 0.01, 6, range(1, 200)),
        "long and strong": (nx.balanced_tree(3, 3), 0.9, 150, [1, 2, 4, 7, 13]),
        "tiny": (nx.balanced_tree(2, 3), 1e-7, 6, [1, 3, 6]),
    }


@pytest.mark.parametrize("case", hard_cases())
def test_hubs_long_horizons_and_tiny_couplings_stay_in_range(case):
    network, alpha, horizon, hidden = hard_cases()[case]
    graph = dt.Graph.from_networkx(network)
    model = dt.SI(graph, alpha)
    seen = dt.simulate(dt.SI(graph, max(alpha, 0.3)), 3, horizon, sources=[graph.labels[-1]]).hide(hidden)
    setting = setting_of(model, seen, Sources(0.01, 0.01))
    expected = Propagation(setting, everyone(model)).infer(dynamics(model), Query())
    assert_agree(folded(setting, model).infer(dynamics(model), Query()), expected, slack=1e-5)
    sampled = Gibbs(setting, everyone(model)).infer(dynamics(model), Query(key=np.uint64(1), sweeps=3000))
    torch.testing.assert_close(sampled.counts, expected.counts, rtol=0.05, atol=0.2)


def test_regions_that_are_stored_a_few_at_a_time_give_the_same(monkeypatch):
    graph = random_graph(3, nodes=30, edges=45)
    model = dt.SI(graph, couplings(graph, high=0.5))
    setting = setting_of(model, dt.simulate(model, 100, 5, initial=[0.05] * 30).hide(range(0, 30, 3)), SOURCES)
    query = Query(key=np.uint64(1), sweeps=2)

    def both():
        return [
            each.infer(dynamics(model), query) for each in (folded(setting, model), Gibbs(setting, everyone(model)))
        ]

    kept = both()
    monkeypatch.setattr("dmptorch.inference.engines.regions._KEPT_BYTES", 0)
    monkeypatch.setattr("dmptorch.inference.engines.regions._RUN_BYTES", 9000)
    for found, expected in zip(both(), kept, strict=True):
        torch.testing.assert_close(found.counts, expected.counts, rtol=0, atol=0)


def long_cases():
    """Couplings, background, and whether sources may be hidden. Each horizon is long enough for `runs`."""
    return {
        "weak": (0.05, None, False),
        "strong": (0.7, None, False),
        "tiny": (1e-9, None, False),
        "background": (0.05, 0.01, False),
        "background above the couplings": (0.002, 0.04, True),
        "hidden sources": (0.08, None, True),
    }


@pytest.mark.parametrize("snapshots", [False, True])
@pytest.mark.parametrize("case", long_cases())
def test_times_that_are_redrawn_in_runs_have_the_exact_posterior_on_a_tree(case, snapshots):
    top, background, hides_sources = long_cases()[case]
    graph = dt.Graph.from_networkx(nx.balanced_tree(2, 3))
    shares = np.random.default_rng(0).uniform(0.3, 1, graph.num_edges)
    model = dt.SI(graph, top * shares, background=background)
    truth = dt.SI(graph, max(top, 0.05) * shares, background=background)
    seen = dt.simulate(truth, 8, 90, sources=[1 if hides_sources else 14], seed=2).hide([0, 1, 3, 6, 9])
    setting = setting_of(model, seen.snapshots([0, 45, 89]) if snapshots else seen, Sources(0.05, 0.05))
    expected = Propagation(setting, everyone(model)).infer(dynamics(model), Query(marginals=True))
    sampler = Gibbs(setting, everyone(model), chains=400)  # many, as one is slow to move its source
    sampled = sampler.infer(dynamics(model), Query(key=np.uint64(1), sweeps=100, marginals=True))
    assert (sampled.marginals - expected.marginals).cumsum(dim=1).abs().max() / len(seen) < 0.025
    torch.testing.assert_close(sampled.counts, expected.counts, rtol=0.06, atol=0.2)
