import networkx as nx
import numpy as np
import pytest
import torch
from oracles import couplings, exact_log_likelihood, observe, random_graph, random_tree
from test_elimination import SOURCES, eliminated

import dmptorch as dt
from dmptorch.data.statistics import Sources
from dmptorch.inference.engine import Engine
from dmptorch.inference.layout import pack

kinds = pytest.mark.parametrize("kind", ["hidden", "snapshots", "blind start", "mixed", "noise"])


def engine_for(model, seen, distinct=True):
    everyone = np.ones(model.graph.num_nodes, dtype=bool)
    return Engine(pack(model.graph, seen, SOURCES, everyone, model.background is not None, distinct))


def scores(model, counts):
    """The gradient of the log-likelihood in the model's parameters, by Fisher's identity."""
    cells, (successes, trials) = model._cells(), torch.from_numpy(counts.T)
    slope = (successes - cells * trials) / (cells * (1 - cells)).clamp_min(1e-300)
    return torch.autograd.grad(cells, list(model.parameters()), slope)


@kinds
@pytest.mark.parametrize("seed", range(3))
def test_belief_propagation_is_exact_on_trees(kind, seed):
    graph = random_tree(seed, one_way=0.2)
    model = dt.SI(graph, couplings(graph, seed), background=0.07 if seed == 1 else None)
    seen = observe(dt.simulate(model, 40, 4, seed=seed), kind)
    evidence = engine_for(model, seen).propagate(model._law())
    assert evidence.value == pytest.approx(exact_log_likelihood(model, seen, SOURCES), rel=1e-5)
    expected = torch.autograd.grad(eliminated(model, seen), list(model.parameters()))
    torch.testing.assert_close(scores(model, evidence.counts), expected, rtol=1e-2, atol=2e-2)


@kinds
def test_gibbs_sampling_is_unbiased_on_loops(kind):
    graph = random_graph(1, nodes=5, edges=8, one_way=0.1)
    model = dt.SI(graph, couplings(graph, high=0.6), background=0.07 if kind == "mixed" else None)
    seen = observe(dt.simulate(model, 40, 4, initial=[0.25] * 5), kind)
    engine = engine_for(model, seen, distinct=False)
    engine.start_chains(model._law(), np.uint64(0))
    counts = engine.sample(model._law(), np.uint64(1), 40_000)
    expected = torch.autograd.grad(eliminated(model, seen), list(model.parameters()))
    torch.testing.assert_close(scores(model, counts), expected, rtol=0.03, atol=0.2)


def test_a_hidden_hub_does_not_underflow():
    model = dt.SI(dt.Graph.from_networkx(nx.star_graph(1458)), 0.3)
    seen = dt.simulate(model, 3, 5, sources=[7]).hide([0])
    assert engine_for(model, seen).propagate(model._law()).value == pytest.approx(
        eliminated(model, seen).item(), rel=1e-6
    )


@pytest.mark.parametrize("process", ["SI", "IC", "delayed", "varying"])
@pytest.mark.parametrize("leaves", [30, 3000])
def test_edges_into_nodes_that_stay_inactive_weigh_their_sender(process, leaves):
    """With 3,000 leaves, the misses of the hidden hub weigh far less than a float can hold."""
    graph = dt.Graph(np.stack([np.arange(leaves + 1) > 0, np.arange(leaves + 1) + 1]))  # 0 -> hub -> leaves
    alpha = np.random.default_rng(0).uniform(0.15, 0.35, (graph.num_edges, 3))
    model = {
        "SI": dt.SI(graph, alpha[:, 0]),
        "IC": dt.IC(graph, alpha[:, 0]),
        "delayed": dt.DelayedSI(graph, alpha[:, 0], profile=[0.5, 1, 0.7]),
        "varying": dt.SI(graph, alpha),
    }[process]
    drawn = dt.simulate(model, 40, 5, sources=[0])
    seen = drawn[(drawn.to_times()[:, 1] < 3).nonzero()[:2, 0]].hide([1])
    engine, exact = engine_for(model, seen), eliminated(model, seen)
    assert engine.sizes[0, 2] > leaves // 20
    evidence, expected = engine.propagate(model._law()), torch.autograd.grad(exact, list(model.parameters()))
    assert evidence.value == pytest.approx(exact.item(), rel=1e-9)
    torch.testing.assert_close(scores(model, evidence.counts), expected, rtol=1e-6, atol=1e-6)
    if process in ("SI", "delayed"):
        engine.start_chains(model._law(), np.uint64(0))
        counts = engine.sample(model._law(), np.uint64(1), 120_000 // leaves)
        torch.testing.assert_close(scores(model, counts), expected, rtol=0.03, atol=0.05)


@pytest.mark.parametrize("kind", ["hidden", "snapshots", "mixed", "noise", "background", "unknown start"])
def test_silent_clusters_of_hidden_nodes_are_counted_apart_to_the_same_sum(kind, monkeypatch):
    graph = dt.Graph.from_networkx(nx.random_labeled_tree(40, seed=1))
    model = dt.SI(graph, couplings(graph, high=0.5), background=0.01 if kind == "background" else None)
    full = dt.simulate(model, 200, 4)
    seen = observe(full, kind if kind in ("snapshots", "mixed", "noise") else "hidden").hide(range(5, 40, 2))
    seen = seen.from_first_event() if kind == "unknown start" else seen
    sources, everyone = Sources(0.03, 0.03, 2 * (kind == "unknown start")), np.ones(40, dtype=bool)
    engines = []
    for few in (1000, 0):
        monkeypatch.setattr("dmptorch.inference.layout._FEW_SEEDS", few)
        engines.append(Engine(pack(graph, seen, sources, everyone, kind == "background", True)))
        engines[-1].effort = (1e-12, 30)
    assert kind == "noise" or engines[1].cost < engines[0].cost
    together, apart = (engine.propagate(model._law()) for engine in engines)
    assert apart.value == pytest.approx(together.value, rel=1e-9)
    np.testing.assert_allclose(apart.counts, together.counts, atol=1e-5)
