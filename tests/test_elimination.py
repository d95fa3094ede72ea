import networkx as nx
import numpy as np
import pytest
import torch
from oracles import couplings, exact_log_likelihood, observe, random_graph

import dmptorch as dt
from dmptorch.data.statistics import Sources
from dmptorch.inference import complete
from dmptorch.inference.elimination import Planner
from dmptorch.inference.groups import find_groups, known_nodes

SOURCES = Sources(0.15, 0.25)


def eliminated(model, cascades):
    groups = find_groups(model.graph, known_nodes(cascades))
    planner = Planner(model.graph, cascades, SOURCES, groups)
    total = complete.count(model, cascades, groups.settled).log_likelihood(model._cells())
    for part in (planner.part(nodes, 1e9) for nodes in groups.members()):
        total = total + sum(part.log_likelihood(model._hazard(model.alpha), model.background, b) for b in part.batches)
    return total


@pytest.mark.parametrize("kind", ["hidden", "snapshots", "blind start", "mixed", "noise"])
@pytest.mark.parametrize("seed", range(3))
def test_equals_the_brute_force_sum(kind, seed):
    graph = random_graph(seed, nodes=5, edges=4 + 2 * seed, one_way=0.2)
    model = dt.SI(graph, couplings(graph, seed), background=0.07 if seed == 1 else None)
    seen = observe(dt.simulate(model, 40, 4, seed=seed), kind)
    assert eliminated(model, seen).item() == pytest.approx(exact_log_likelihood(model, seen, SOURCES), rel=1e-10)


def test_gradient():
    graph = random_graph(0, nodes=5, edges=7)
    model = dt.SI(graph, couplings(graph))
    seen = observe(dt.simulate(model, 30, 4), "mixed")
    del model.couplings.raw

    def value(raw):
        model.couplings.raw = raw
        return eliminated(model, seen)

    assert torch.autograd.gradcheck(
        value, torch.linspace(-1, 1, 14, dtype=torch.float64).requires_grad_(), fast_mode=True
    )


def test_a_hidden_hub_does_not_underflow():
    graph = dt.Graph.from_networkx(nx.star_graph(400))
    model = dt.SI(graph, 0.3)
    seen = dt.simulate(model, 1, 5, sources=[0]).hide([0])
    times = seen.to_times().numpy()[0, 1:]
    given_source = np.log(0.15) + ((times - 1) * np.log(0.7) + (times < 5) * np.log(0.3)).sum()
    assert eliminated(model, seen).item() == pytest.approx(given_source, rel=1e-10)


def test_mle_recovers_couplings_around_hidden_nodes():
    graph = dt.Graph.from_networkx(nx.cycle_graph(8))
    seen = dt.simulate(dt.SI(graph, couplings(graph)), 20_000, 6).hide([0, 4])
    assert dt.mean_error(graph, dt.fit(dt.SI(graph), seen, "mle").alpha, couplings(graph)) < 0.02


def test_mle_refuses_what_would_take_too_long():
    model = dt.SI(dt.Graph.from_networkx(nx.complete_graph(20)))
    with pytest.raises(dt.InputError, match=r"group of 12 nodes .* use the method 'em'"):
        dt.fit(model, dt.simulate(model, 100).hide(range(12)), "mle")
