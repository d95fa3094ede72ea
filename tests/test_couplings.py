"""Couplings as a submodule, and the model inside other people's code."""

import copy
import runpy

import networkx as nx
import numpy as np
import pytest
import torch
from conftest import ROOT
from oracles import couplings, random_graph
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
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
@pytest.mark.slow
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


def test_the_gradient_norm_of_a_network_is_its_likelihoods():
    graph, features, truth = featured(20, 0)
    torch.manual_seed(0)
    large = nn.Sequential(nn.Linear(2, 4), nn.Linear(4, 1), nn.Sigmoid()).double()
    model, seen = dt.SI(graph, dt.Computed(large, features)), dt.simulate(dt.SI(graph, truth), 300, 5)
    gradient = torch.cat(
        [part.flatten() for part in torch.autograd.grad(model.log_prob(seen).sum(), model.parameters())]
    )
    norms = dt.fit(model, seen).history[:, 1]
    assert norms[0].item() == pytest.approx(gradient.norm().item())
    assert norms[-1] < 0.01 * norms[0]


def test_hooks_on_the_couplings_run():
    model = dt.SI(random_graph(0), 0.6)
    model.couplings.register_forward_hook(lambda module, inputs, alpha: alpha / 2)
    torch.testing.assert_close(model(torch.eye(6)), dt.SI(random_graph(0), 0.3)(torch.eye(6)))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.slow
def test_what_needs_gradients_works_where_they_are_off(mode):
    def answers():
        graph, features, truth = featured(8, 0)
        model = dt.SI(graph, truth, background=0.01)
        seen = dt.simulate(model, 200, 4).hide([0, 1])
        fits = [dt.fit(model, seen, method) for method in ("auto", "dmp-likelihood", dt.MLE(tolerance=0.3))]
        fits += [dt.fit(dt.SI(graph, dt.Computed(network(), features), background=0.01), seen)]
        fits += [dt.learn_edges(dt.simulate(model, 500, 4), sweeps=30)]
        return (
            [fit.alpha.tolist() for fit in fits],
            dt.evaluate(model, seen).scores.values.tolist(),
            dt.reconstruct(model, seen, 0).times.tolist(),
            dt.choose_seeds(model, 2, 3).chosen,
            dt.choose_snapshots(model, 2, 3).chosen,
        )

    expected = answers()
    with mode():
        assert answers() == expected


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_runs_and_only_a_fit_refuses_it(dtype):
    graph = random_graph(0)
    model, initial = dt.SI(graph, couplings(graph), background=0.05).to(dtype), torch.full((6,), 0.2)
    wide = copy.deepcopy(model).double()
    torch.testing.assert_close(model(initial, 4).double(), wide(initial, 4), rtol=0, atol=0.02)
    model(initial, 4)[:, 1].sum().backward()
    assert model.couplings.raw.grad.dtype == dtype
    seen = dt.simulate(model, 20, 4).hide([1])
    torch.testing.assert_close(model.log_prob(seen).double(), wide.log_prob(seen), rtol=0.02, atol=0.05)
    assert dt.mean_error(graph, model.alpha, wide.alpha) < 0.01
    with pytest.raises(dt.InputError, match=f"is {dtype}, too coarse"):
        dt.fit(model, seen)


def test_vmap_over_autograd_grad():
    model = dt.SI(random_graph(0), couplings(random_graph(0)))
    marginals, raw = model(torch.full((6,), 0.2), 4), model.couplings.raw
    pulls = torch.rand(3, 6, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def gradient(pull):
        return torch.autograd.grad(marginals, raw, pull, retain_graph=True)[0]

    torch.testing.assert_close(torch.func.vmap(gradient)(pulls), torch.stack([gradient(pull) for pull in pulls]))


@pytest.mark.parametrize("name", ["data_loader", "gnn", "with_lightning"])
def test_the_examples_learn_and_log(name, tmp_path):
    before, after = runpy.run_path(str(ROOT / "scripts" / "examples" / f"{name}.py"))["main"](tmp_path, epochs=4)
    assert after < 0.4 * before
    log = EventAccumulator(str(tmp_path)).Reload()
    for tag in ("loss/train", "loss/validation"):
        assert log.Scalars(tag)[-1].value < log.Scalars(tag)[0].value


def test_changing_contacts(data):
    before, after = runpy.run_path(str(ROOT / "scripts" / "examples" / "contacts.py"))["main"](
        data / "networks" / "tij_InVS.dat", 2000
    )
    assert after < 0.6 * before
