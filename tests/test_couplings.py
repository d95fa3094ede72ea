"""Couplings as a submodule, and the model inside other people's code."""

import runpy

import networkx as nx
import numpy as np
import pytest
import torch
from conftest import ROOT
from oracles import couplings, random_graph
from torch import nn

import dmptorch as dt


def featured(nodes, seed):
    graph = dt.Graph.from_networkx(nx.random_regular_graph(3, nodes, seed=seed))
    features = torch.from_numpy(np.random.default_rng(seed).normal(size=(graph.num_edges, 2)))
    return graph, features, torch.sigmoid(features @ torch.tensor([1.0, -0.5], dtype=torch.float64) - 1)


def network():
    layer = nn.Linear(2, 1).double()
    nn.init.zeros_(layer.weight), nn.init.zeros_(layer.bias)
    return nn.Sequential(layer, nn.Sigmoid())


@pytest.mark.parametrize("method", ["dmp-likelihood", "em"])
def test_a_network_predicts_couplings_on_a_graph_it_never_saw(method, tmp_path):
    (graph, features, truth), (other, new_features, new_truth) = featured(60, 0), featured(40, 1)
    seen = dt.simulate(dt.SI(graph, truth), 2000, 5, sources="one", initial=np.arange(60) >= 10).hide(range(10))
    result = dt.fit(dt.SI(graph, dt.Computed(network(), features)), seen, method)
    result.save(tmp_path / "fit.pt")
    torch.testing.assert_close(dt.load(tmp_path / "fit.pt").alpha, result.alpha)
    trained = dt.load(tmp_path / "fit.pt", couplings=dt.Computed(network(), features)).model.couplings.network
    assert dt.mean_error(other, dt.SI(other, dt.Computed(trained, new_features)).alpha, new_truth) < 0.01


def test_a_network_that_gives_no_probabilities_is_refused():
    graph, features, _ = featured(4, 0)
    with pytest.raises(dt.InputError, match=r"alpha\[\d+\] is .*give a probability"):
        dt.SI(graph, dt.Computed(nn.Identity(), 5 * features[:, 0]))
    with pytest.raises(dt.InputError, match="with 12 rows"):
        dt.SI(graph, dt.Computed(nn.Identity(), features[:3, 0]))


def test_edges_of_a_type_share_a_coupling():
    graph, features, _ = featured(30, 0)
    types = ["home" if x > 0 else "work" for x in features[:, 0]]
    truth = [0.6 if kind == "home" else 0.1 for kind in types]
    result = dt.fit(
        dt.SI(graph, tied=types), dt.simulate(dt.SI(graph, truth), 2000).hide(range(5)), dt.EM(refine=False)
    )
    assert len(result.alpha.unique()) == 2
    assert ((result.alpha - torch.tensor(truth)).abs() < 4 * result.stderr).all()
    assert result.stderr.max() < 0.01


@pytest.mark.parametrize("process", [dt.SI, dt.IC, dt.SIR, dt.DelayedSI])
def test_the_scatter_path_under_transforms(process):
    graph = random_graph(0)
    model, initial = process(graph, couplings(graph), background=0.02), torch.full((3, 6), 0.2, dtype=torch.float64)
    expected, parameters = model(initial, 4), dict(model.named_parameters())
    gradients = torch.autograd.grad(expected.square().sum(), list(parameters.values()))
    torch.testing.assert_close(torch.func.vmap(lambda row: model(row, 4))(initial), expected)
    for transform in (torch.func.grad, torch.func.jacfwd):
        found = transform(lambda p: torch.func.functional_call(model, p, (initial, 4)).square().sum())(parameters)
        torch.testing.assert_close(tuple(found.values()), gradients)
    if process is dt.SI:
        torch.testing.assert_close(torch.compile(model, backend="aot_eager", fullgraph=True)(initial, 4), expected)
    model.backend = "scatter"
    torch.testing.assert_close(model.float()(initial, 4), expected.float())
    assert model.to("meta")(initial.to("meta"), 4).is_meta  # a tensor made on the CPU would clash


@pytest.mark.parametrize("name", ["data_loader", "graph_batch", "gnn"])
def test_the_examples_learn(name):
    before, after = runpy.run_path(str(ROOT / "scripts" / "examples" / f"{name}.py"))["main"]()
    assert after < 0.4 * before


def test_changing_contacts(data):
    before, after = runpy.run_path(str(ROOT / "scripts" / "examples" / "contacts.py"))["main"](
        data / "networks" / "tij_InVS.dat", 2000
    )
    assert after < 0.6 * before
