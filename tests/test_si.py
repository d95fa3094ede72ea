import copy
import pickle

import networkx as nx
import numpy as np
import pytest
import torch
from oracles import couplings, histories, marginals_of, paper_recursion, random_graph, random_tree

import dmptorch as dt

backends = pytest.mark.parametrize("backend", ["fused", "scatter"])


def value_and_gradients(graph, alpha, initial, backend, horizon=6):
    alpha, initial = (torch.tensor(x, requires_grad=True) for x in (alpha, initial))
    marginals = dt.SI(graph, backend=backend)(initial, horizon, alpha=alpha)
    weights = torch.rand(marginals.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return marginals, *torch.autograd.grad((marginals * weights).sum(), (alpha, initial))


def assert_backends_agree(graph, alpha, initial):
    fused, scatter = (value_and_gradients(graph, alpha, initial, backend) for backend in ("fused", "scatter"))
    torch.testing.assert_close(fused, scatter, rtol=0, atol=1e-10)


@backends
@pytest.mark.parametrize("seed", range(3))
def test_exact_on_trees(backend, seed):
    graph, rng = random_tree(seed, one_way=0.25), np.random.default_rng(seed)
    alpha, initial, background = couplings(graph, seed), rng.random(5) * 0.5, rng.random(5) * 0.1 * seed
    model = dt.SI(graph, alpha, backend=backend, background=background if seed else None)
    expected = marginals_of(histories(graph, alpha, initial, 4, background), 4)
    np.testing.assert_allclose(model(initial, 4).detach(), expected, atol=1e-12)


@backends
def test_gradient_equals_the_papers_p_and_q(backend):
    graph = random_graph(1)
    alpha, initial = couplings(graph), np.linspace(0.05, 0.3, 6)
    model = dt.SI(graph, backend=backend)
    jacobian = torch.autograd.functional.jacobian(lambda a: model(initial, 5, alpha=a)[:, :5], torch.tensor(alpha))
    values, slopes, _ = paper_recursion(graph, alpha, initial, 5)
    np.testing.assert_allclose(model(initial, 5, alpha=torch.tensor(alpha))[:, :5], values, atol=1e-12)
    np.testing.assert_allclose(jacobian, slopes, atol=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_backends_agree_at_zeros_ones_one_way_edges_and_isolated_nodes(seed):
    graph, rng = random_graph(seed, nodes=12, edges=12, one_way=0.3), np.random.default_rng(seed)
    alpha = np.choose(rng.integers(3, size=graph.num_edges), [0.0, 1.0, rng.random(graph.num_edges)])
    shape = ([1, 2, 3, 8, 11, 17][seed % 6], 12)
    assert_backends_agree(graph, alpha, np.choose(rng.choice(3, shape, p=[0.6, 0.2, 0.2]), [0, 1, rng.random(shape)]))


def test_backends_agree_on_a_hub():
    graph = dt.Graph.from_networkx(nx.star_graph(1458))
    initial = np.random.default_rng(0).random((3, 1459)) / 1000
    initial[1, 5] = initial[2, 0] = 1
    assert_backends_agree(graph, couplings(graph, low=0, high=1), initial)


def test_light_cones_do_not_change_the_gradient():
    graph = dt.Graph.from_networkx(nx.random_regular_graph(3, 60, seed=0))
    models = [dt.SI(graph, couplings(graph), backend=backend) for backend in ("fused", "scatter")]
    for model in models:
        model(torch.eye(60)[:11], 3).square().sum().backward()
    torch.testing.assert_close(*(model.couplings.raw.grad for model in models), rtol=0, atol=1e-10)


@backends
def test_first_and_second_derivatives(backend):
    graph = random_graph(2, nodes=4, edges=5)
    model, alpha = dt.SI(graph, backend=backend), torch.tensor(couplings(graph), requires_grad=True)
    initial = torch.linspace(0.1, 0.6, 12, dtype=torch.float64).view(3, 4).requires_grad_()
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        assert check(lambda a, p: model(p, 4, alpha=a), (alpha, initial), fast_mode=True)


@backends
def test_behaves_as_a_module(backend):
    graph = random_graph(3)
    model, initial = dt.SI(graph, couplings(graph), backend=backend), torch.full((2, 3, 6), 0.2)
    expected = model(initial, 5)
    assert expected.shape == (2, 3, 6, 6)
    torch.testing.assert_close(expected.sum(-1), torch.ones(2, 3, 6, dtype=torch.float64))
    blank = dt.SI(graph, backend=backend)
    blank.load_state_dict(model.state_dict())
    for twin in (blank, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin(initial, 5), expected)
    single = model.to(torch.float32)(initial, 5)
    single.square().sum().backward()
    torch.testing.assert_close(single, expected.float())
    assert model.couplings.raw.grad.dtype == torch.float32


def test_tied_edges_share_a_parameter():
    model = dt.SI(dt.Graph([[0, 1, 1], [1, 2, 0]]), [0.2, 0.7, 0.2], tied=True)
    assert sum(p.numel() for p in model.parameters()) == 2
    np.testing.assert_allclose(model.alpha.detach(), [0.2, 0.7, 0.2])


def test_threads_do_not_change_the_result(threads):
    graph = dt.Graph.from_networkx(nx.random_regular_graph(3, 300, seed=0))
    initial, results = np.random.default_rng(0).random((70, 300)) / 50, []
    for count in (1, 3):
        threads(count)
        results.append(value_and_gradients(graph, couplings(graph), initial, "fused"))
    torch.testing.assert_close(*results, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda graph: dt.SI(graph, [0.5, 1.5]), r"alpha\[1\] is 1.5"),
        (lambda graph: dt.SI(graph, [0.5] * 3), "each of 2 edges"),
        (lambda graph: dt.SI(graph, [0.1, 0.2], tied=True), "give tied edges one value"),
        (lambda graph: dt.SI(graph, backend="gpu"), "backend is 'gpu'"),
        (lambda graph: dt.SI(nx.path_graph(2)), "from_networkx"),
        (lambda graph: dt.SI(graph)(torch.tensor([0.1, torch.nan])), r"initial\[1\] is nan"),
        (lambda graph: dt.SI(graph)(torch.zeros(3)), r"initial has shape \[3\]"),
        (lambda graph: dt.SI(graph)(torch.zeros(2), 0), "horizon is 0"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(dt.InputError, match=message):
        make(dt.Graph([[0, 1], [1, 0]]))
