import networkx as nx
import numpy as np
import pytest
import torch
from oracles import couplings, look, random_graph
from settings import setting_of

import dmptorch as dt
from dmptorch.data.sources import Sources
from dmptorch.inference.dmp import classes
from dmptorch.models.process import class_log_likelihood


@pytest.mark.parametrize("backend", ["fused", "scatter"])
@pytest.mark.parametrize("hidden_source", [0.0, 0.05])
def test_dmp_likelihood_equals_a_sum_over_cascades(backend, hidden_source):
    graph = random_graph(5, nodes=14, edges=16)
    model = dt.SI(graph, couplings(graph), backend=backend)
    full = dt.simulate(model, 60, 6, initial=[0.0] * 2 + [0.1] * 12)
    ends = [4, 6] * 30
    seen = look(full, hidden=[0, 1], at=[0, 1, 3, 5], ends=ends)
    expected = 0
    for likelihood in torch.from_numpy(seen.likelihood):
        marginals = model(np.where(np.arange(14) < 2, hidden_source, likelihood[:, 0]), 6)
        expected += ((marginals * likelihood)[2:].sum(dim=1) + 1e-12).log().sum()
    setting = setting_of(model, seen.cascades, Sources(hidden_source, 0.1))
    value = sum(class_log_likelihood(model, classes.group(setting.topology, setting.evidence)[0]))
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
