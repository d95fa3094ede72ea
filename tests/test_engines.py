"""Each engine against enumeration, and each accelerator against its reference."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import torch
from oracles import (
    KINDS,
    continuous_log_likelihood,
    couplings,
    exact_log_likelihood,
    joint_weights,
    look,
    observe,
    random_graph,
    random_tree,
)
from settings import dynamics, everyone, setting_of

import dmptorch as dt
from dmptorch.data.sources import Sources
from dmptorch.fitting.blocks.values import Values
from dmptorch.fitting.preparation import prepare
from dmptorch.inference.engines.counts import Counts
from dmptorch.inference.engines.elimination import Elimination
from dmptorch.inference.engines.fused import PRECISE, FusedPropagation
from dmptorch.inference.engines.gibbs import Gibbs
from dmptorch.inference.engines.propagation import Propagation
from dmptorch.inference.posterior import Query
from dmptorch.models.base import dynamics_of

SOURCES = Sources(0.15, 0.25)
ENGINES = {
    "elimination": lambda setting, nodes: Elimination(setting, nodes - 1),
    "elimination in torch": lambda setting, nodes: Elimination(replace(setting, accelerated=False), nodes - 1),
    "reference": Propagation,
    "fused": lambda setting, nodes: FusedPropagation(setting, nodes, PRECISE),
}
kinds = pytest.mark.parametrize("kind", KINDS)


def infer(engine, model, cascades, sources=SOURCES, **query):
    return engine(setting_of(model, cascades, sources), everyone(model)).infer(dynamics(model), Query(**query))


def gradient(model, posterior):
    """In the model's parameters."""
    return torch.autograd.grad(dynamics_of(model).cells, list(model.parameters()), posterior.score(dynamics(model)))


def chances(seen):
    return SOURCES.by_node(~np.isin(range(seen.cascades.num_nodes), seen.cascades.hidden))


@kinds
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("engine", "edges"), [*((name, None) for name in ENGINES), ("elimination", 8), ("elimination in torch", 8)]
)
def test_exact_engines_equal_enumeration(engine, edges, kind, seed):
    """Belief propagation on trees, and elimination anywhere."""
    graph = random_graph(seed, 5, edges, one_way=0.2)
    model = dt.SI(graph, couplings(graph, seed), background=0.07 if seed else None)
    seen = observe(dt.simulate(model, 20, 4, seed=seed), kind)
    found = infer(ENGINES[engine], model, seen.cascades, per_cascade=True, marginals=True)
    exact = exact_log_likelihood(model, seen, chances(seen))
    torch.testing.assert_close(found.per_cascade, exact.detach(), rtol=0, atol=1e-9)
    expected = torch.autograd.grad(exact.sum(), list(model.parameters()))
    torch.testing.assert_close(gradient(model, found), expected, rtol=0, atol=1e-7)
    if kind not in ("mixed", "snapshots"):  # where the cascades end early, so do the marginals
        times, joint = joint_weights(graph, model.alpha.detach(), seen, chances(seen), 0.07 * seed)
        marginals = torch.einsum("mh,hnt->nt", joint / joint.sum(dim=1, keepdim=True), torch.eye(5).double()[times])
        torch.testing.assert_close(found.marginals, marginals[:, :4], rtol=0, atol=1e-7)


def processes(graph):
    steps = np.random.default_rng(0).uniform(0.1, 0.5, (graph.num_edges, 3))
    return {
        "si": dt.SI(graph, steps[:, 0], background=0.02),
        "ic": dt.IC(graph, steps[:, 0] + 0.3),
        "delayed": dt.DelayedSI(graph, steps[:, 0], profile=[0.5, 1, 0.7]),
        "varying": dt.SI(graph, steps),
    }


@kinds
@pytest.mark.parametrize("process", ["si", "ic", "delayed", "varying"])
def test_the_kernel_equals_the_reference_on_loops(process, kind):
    model = processes(random_graph(3, nodes=12, edges=17, one_way=0.2))[process]
    seen = observe(dt.simulate(model, 16, 4, initial=[0.15] * 12), kind).cascades.hide([7, 8, 9])
    query = {
        "weights": np.random.default_rng(0).random(16),
        "marginals": True,
        "scores": Values(prepare(model, seen, None, None, 0)).score_map(),
    }
    fused, reference = (infer(ENGINES[name], model, seen, **query) for name in ("fused", "reference"))
    assert fused.unsettled == reference.unsettled == 0
    for name in ("log_likelihood", "per_cascade", "successes", "failures", "marginals", "curvature"):
        torch.testing.assert_close(getattr(fused, name), getattr(reference, name), rtol=0, atol=1e-6, msg=name)
    if model.background is None:  # with one, the kernel's scores are relative to a node that never activates
        torch.testing.assert_close(fused.products, reference.products, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("process", ["si", "ic", "delayed", "varying", "continuous"])
def test_pooled_counts_equal_each_cascades_own(process):
    graph = random_graph(3, nodes=12, edges=20, one_way=0.2)
    contacts = np.random.default_rng(0).integers(3, size=(graph.num_edges, 3))
    model = (processes(graph) | {"continuous": dt.ContinuousSI(graph, background=0.1, contacts=contacts)})[process]
    seen = dt.simulate(model, 200, 6).truncate([3, 6] * 100)
    scores = Values(prepare(model, seen, None, None, 0)).score_map()
    pooled, listed = (infer(Counts, model, seen, scores=scores, per_cascade=each) for each in (False, True))
    for name in ("log_likelihood", "successes", "failures", "products", "curvature"):
        torch.testing.assert_close(getattr(pooled, name), getattr(listed, name), rtol=1e-10, atol=1e-10, msg=name)
    assert listed.per_cascade.sum().item() == pytest.approx(pooled.log_likelihood)


@kinds
def test_gibbs_sampling_is_unbiased_on_loops(kind):
    graph = random_graph(1, nodes=5, edges=8, one_way=0.1)
    model = dt.SI(graph, couplings(graph, high=0.6), background=0.07 if kind == "mixed" else None)
    seen = observe(dt.simulate(model, 40, 4, initial=[0.25] * 5), kind)
    found = infer(Gibbs, model, seen.cascades, key=np.uint64(1), sweeps=40_000)
    expected = torch.autograd.grad(exact_log_likelihood(model, seen, chances(seen)).sum(), list(model.parameters()))
    torch.testing.assert_close(gradient(model, found), expected, rtol=0.03, atol=0.2)


@pytest.mark.parametrize("case", ["delays", "unknown start"])
def test_gibbs_sampling_equals_elimination(case):
    graph = random_graph(1, nodes=5, edges=8)
    model = dt.DelayedSI(graph, couplings(graph, high=0.5), profile=[0.5, 2, 0.5], background=0.03)
    seen = dt.simulate(model, 40, 6, initial=[0.25] * 5).hide([1, 2])
    seen, sources = (seen, SOURCES) if case == "delays" else (seen.from_first_event(), SOURCES._replace(lead=2))
    sampled = infer(Gibbs, model, seen, sources, key=np.uint64(1), sweeps=30_000)
    exact = infer(ENGINES["elimination"], model, seen, sources)
    torch.testing.assert_close(sampled.counts, exact.counts, rtol=0.03, atol=0.1)


@pytest.mark.parametrize("kind", ["hidden", "blind start", "final state"])
@pytest.mark.parametrize("process", ["ic", "varying", "contacts"])
def test_gibbs_sampling_mixes_where_edges_stop_trying(process, kind):
    graph = random_graph(1, nodes=5, edges=8)
    contacts = np.random.default_rng(0).choice([0, 0, 1, 2], (graph.num_edges, 5))
    model = (processes(graph) | {"contacts": dt.SI(graph, 0.4, contacts=contacts)})[process]
    full = dt.simulate(model, 40, 6, initial=[0.25] * 5)
    seen = {"hidden": full.hide([1, 2, 3]), "blind start": full.snapshots([1, 3, 5])}.get(kind, full.snapshots([0, 5]))
    sampled = infer(Gibbs, model, seen, key=np.uint64(1), sweeps=20_000, marginals=True)
    exact = infer(ENGINES["elimination"], model, seen, marginals=True)
    torch.testing.assert_close(sampled.marginals, exact.marginals, rtol=0.02, atol=0.15)
    torch.testing.assert_close(sampled.counts, exact.counts, rtol=0.02, atol=0.2)


@pytest.mark.parametrize("kind", ["hidden", "blind start"])
@pytest.mark.parametrize("engine", [ENGINES["fused"], ENGINES["elimination"], Gibbs])
def test_the_gradient_in_learned_sources_equals_enumeration(engine, kind):
    graph = random_tree(1)
    model = dt.SI(graph, couplings(graph))
    seen = observe(dt.simulate(model, 40, 4, initial=[0.25] * 5), kind)
    chance = torch.linspace(0.1, 0.4, 5, dtype=torch.float64).requires_grad_()
    times, joint = joint_weights(graph, model.alpha.detach(), seen._replace(start_seen=seen.start_seen | True), 0.5)
    exact = (joint @ torch.where(torch.from_numpy(times == 0), chance, 1 - chance).prod(dim=1)).log().sum()
    setting = setting_of(model, seen.cascades, SOURCES)
    setting = replace(setting, evidence=replace(setting.evidence, learns_sources=True))
    given = replace(dynamics(model), source=chance.detach())
    found = engine(setting, everyone(model)).infer(given, Query(key=np.uint64(1), sweeps=20_000))
    slack = 1.0 if engine is Gibbs else 1e-6
    torch.testing.assert_close(found.score(given)[-5:], torch.autograd.grad(exact, chance)[0], rtol=0, atol=slack)
    assert engine is Gibbs or found.log_likelihood == pytest.approx(exact.item())


@pytest.mark.parametrize("background", [None, 0.1])
def test_sampling_in_continuous_time_equals_quadrature(background):
    graph = dt.Graph.from_networkx(nx.complete_graph(4))
    model = dt.ContinuousSI(graph, couplings(graph, high=0.6), background=background)
    full = dt.simulate(model, 24, 2.0, initial=[0.3] * 4)
    found = infer(Gibbs, model, full.hide([2, 3]), key=np.uint64(1), sweeps=40_000)
    exact = sum(continuous_log_likelihood(model, times[:2], 2.0, SOURCES.hidden) for times in full.to_times().numpy())
    expected = torch.autograd.grad(exact, list(model.parameters()))
    torch.testing.assert_close(gradient(model, found), expected, rtol=0.02, atol=0.15)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_hidden_hub_does_not_underflow(engine):
    model = dt.SI(dt.Graph.from_networkx(nx.star_graph(1458)), 0.3)
    seen = dt.simulate(model, 1, 5, sources=[0]).hide([0])
    times = seen.to_times().numpy()[0, 1:]
    given_source = np.log(0.15) + ((times - 1) * np.log(0.7) + (times < 5) * np.log(0.3)).sum()
    assert infer(ENGINES[engine], model, seen).log_likelihood == pytest.approx(given_source, rel=1e-10)


@pytest.mark.parametrize("process", ["SI", "IC", "delayed", "varying"])
@pytest.mark.parametrize("leaves", [30, 3000])
def test_edges_into_nodes_that_stay_inactive_weigh_their_sender(process, leaves):
    """With 3,000 leaves, the boundary edges of the hidden hub weigh far less than a float can hold."""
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
    engine = FusedPropagation(setting_of(model, seen, SOURCES), everyone(model), PRECISE._replace(strict=False))
    assert engine.layout.regions.sizes[0, 2] > leaves // 20
    found, exact = engine.infer(dynamics(model), Query()), infer(Propagation, model, seen)
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, rel=1e-9)
    torch.testing.assert_close(found.counts, exact.counts, rtol=1e-6, atol=1e-6)
    sampled = infer(Gibbs, model, seen, key=np.uint64(1), sweeps=120_000 // leaves)
    torch.testing.assert_close(gradient(model, sampled), gradient(model, exact), rtol=0.03, atol=0.05)


@pytest.mark.parametrize("kind", ["hidden", "snapshots", "mixed", "noise", "background", "unknown start"])
def test_silent_clusters_of_hidden_nodes_are_counted_apart_to_the_same_sum(kind, monkeypatch):
    graph = dt.Graph.from_networkx(nx.random_labeled_tree(40, seed=1))
    model = dt.SI(graph, couplings(graph, high=0.5), background=0.01 if kind == "background" else None)
    full = dt.simulate(model, 200, 4)
    seen = observe(full, kind if kind in ("snapshots", "mixed", "noise") else "hidden").cascades.hide(range(5, 40, 2))
    seen = seen.from_first_event() if kind == "unknown start" else seen
    setting = setting_of(model, seen, Sources(0.03, 0.03, 2 * (kind == "unknown start")))
    query, costs, found = Query(weights=np.random.default_rng(0).normal(size=200)), [], []
    for few in (1000, 0):
        monkeypatch.setattr("dmptorch.inference.engines.layout._FEW_SEEDS", few)
        engine = FusedPropagation(setting, everyone(model), PRECISE)
        costs.append(engine.cost)
        found.append(engine.infer(dynamics(model), query))
    assert kind == "noise" or costs[1] < costs[0]
    torch.testing.assert_close(*((one.per_cascade, one.counts) for one in found), rtol=0, atol=1e-6)


@pytest.mark.parametrize("engine", ["elimination", "reference"])
def test_the_torch_engines_work_in_float32(engine):
    """As on a device without float64."""
    graph = random_tree(0)
    model = dt.SI(graph, couplings(graph), background=0.05)
    seen = look(dt.simulate(model, 10, 4), hidden=[1, 2])
    single = replace(
        dynamics(model), hazard=dynamics(model).hazard.float(), background=model.background.detach().float()
    )
    found = ENGINES[engine](setting_of(model, seen.cascades, SOURCES), everyone(model)).infer(single, Query())
    torch.testing.assert_close(found.per_cascade, exact_log_likelihood(model, seen, chances(seen)).detach().float())


def test_mle_recovers_couplings_around_hidden_nodes():
    graph = dt.Graph.from_networkx(nx.cycle_graph(8))
    seen = dt.simulate(dt.SI(graph, couplings(graph)), 20_000, 6).hide([0, 4])
    assert dt.mean_error(graph, dt.fit(dt.SI(graph), seen, "mle").alpha, couplings(graph)) < 0.02


def test_mle_refuses_what_would_take_too_long():
    model = dt.SI(dt.Graph.from_networkx(nx.complete_graph(20)))
    with pytest.raises(dt.InputError, match=r"group of 12 nodes .* use the method 'em'"):
        dt.fit(model, dt.simulate(model, 100).hide(range(12)), "mle")
