import networkx as nx
import numpy as np
import pytest
import torch
from oracles import couplings, histories, random_graph

import dmptorch as dt
from dmptorch.data.statistics import Sources
from dmptorch.inference import classes, complete


@pytest.mark.parametrize("background", [None, 0.1])
def test_complete_likelihood_equals_the_markov_chains(background):
    graph = random_graph(4, nodes=5, edges=7, one_way=0.2)
    model = dt.SI(graph, couplings(graph), background=background)
    cascades = dt.simulate(model, 300, 4, sources=[0, 3])
    chance = histories(graph, couplings(graph), [1, 0, 0, 1, 0], 4, background or 0)
    expected = sum(np.log(chance[tuple(row)]) for row in cascades.to_times().tolist())
    value = complete.count(model, cascades, np.ones(5, dtype=bool)).log_likelihood(model._cells())
    assert value.item() == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("backend", ["fused", "scatter"])
@pytest.mark.parametrize("hidden_source", [0.0, 0.05])
def test_dmp_likelihood_equals_a_sum_over_cascades(backend, hidden_source):
    graph = random_graph(5, nodes=14, edges=16)
    model = dt.SI(graph, couplings(graph), backend=backend)
    full = dt.simulate(model, 60, 6, initial=[0.0] * 2 + [0.1] * 12)
    seen = full.hide([0, 1]).snapshots([0, 1, 3, 5]).truncate([4, 6] * 30)
    expected = 0
    for first, last, end in zip(*seen._bounds(), seen._events.end.tolist(), strict=True):
        marginals = model(np.where(np.arange(14) < 2, hidden_source, last == 0), end)
        expected += sum((marginals[i, first[i] : last[i] + 1].sum() + 1e-12).log() for i in range(2, 14))
    value = sum(classes.log_likelihood(model, classes.group(graph, seen, Sources(hidden_source, 0.1), [])))
    results = [(total, torch.autograd.grad(total, model.couplings.raw)[0]) for total in (value, expected)]
    torch.testing.assert_close(*results, rtol=1e-8, atol=1e-8)


def test_rare_hidden_sources_can_be_left_out_beside_seen_ones(monkeypatch):
    graph = dt.Graph.from_networkx(nx.cycle_graph(200))
    seen = dt.simulate(dt.SI(graph, couplings(graph)), 4000, 4).hide(range(0, 200, 5))
    exact = dt.fit(dt.SI(graph), seen, dt.DMPLikelihood(tolerance=0.3))
    monkeypatch.setattr(classes, "_WHOLE_GRAPH_STEPS", 0)
    quick = dt.fit(dt.SI(graph), seen, dt.DMPLikelihood(tolerance=0.3))
    assert any("only where no source was seen" in note for note in quick.notes)
    errors = [dt.mean_error(graph, result.alpha, couplings(graph)) for result in (exact, quick)]
    assert errors[0] != errors[1] < 1.25 * errors[0] < 0.15  # it ignores the events of a fifth of the sources
