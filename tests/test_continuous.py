import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from oracles import assert_frequencies, couplings, random_graph, random_tree
from scipy.linalg import expm

import dmptorch as dt


def master_equation(graph, rates, initial, times, background=0.0):
    """`[N, K]`, the chance of being active at each time, from the generator over all `2^N` states."""
    states = (np.arange(2**graph.num_nodes)[:, None] >> np.arange(graph.num_nodes)) % 2
    pressure = np.zeros((graph.num_nodes,) * 2)
    pressure[tuple(graph.edge_index.numpy())] = rates
    generator = np.zeros((len(states),) * 2)
    for number, state in enumerate(states):
        for node in np.flatnonzero(state == 0):
            generator[number, number + 2**node] = state @ pressure[:, node] + background
    generator -= np.diag(generator.sum(axis=1))
    start = np.where(states, initial, 1 - np.asarray(initial)).prod(axis=1)
    return np.stack([start @ expm(generator * time) @ states for time in times], axis=1)


@pytest.mark.parametrize("backend", ["fused", "scatter"])
@pytest.mark.parametrize(("tolerance", "background"), [(1e-4, None), (1e-8, 0.2)])
def test_the_ode_meets_its_tolerance_on_a_tree(backend, tolerance, background):
    graph, initial, times = random_tree(0, one_way=0.2), [0, 1, 0.2, 0, 0.1], [0, 0.1, 0.7, 2.0]
    rates = couplings(graph, high=3)
    model = dt.ContinuousSI(graph, rates, backend=backend, background=background)
    active = model(initial, times=times, tolerance=tolerance).detach().cumsum(dim=1)[:, :-1]
    np.testing.assert_allclose(active, master_equation(graph, rates, initial, times, background or 0), atol=tolerance)


def test_gradient():
    model, alpha = dt.ContinuousSI(random_tree(0)), torch.linspace(0.2, 1.9, 8, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradcheck(lambda a: model([0.2] * 5, 2.0, alpha=a, tolerance=1e-11), alpha, fast_mode=True)


@pytest.mark.parametrize("background", [None, 0.3])
def test_the_simulator_follows_the_master_equation_on_loops(background):
    graph, times = random_graph(0, nodes=5, edges=8), np.array([0, 0.2, 0.9])
    rates = couplings(graph, high=2)
    drawn = dt.simulate(dt.ContinuousSI(graph, rates, background=background), 100_000, 1.0).to_times().numpy()
    expected = master_equation(graph, rates, [0.2] * 5, times, background or 0)
    assert_frequencies((drawn[..., None] <= times).mean(axis=0), expected, 100_000)


def test_mle_on_one_edge_is_events_over_exposure():
    seen = dt.Cascades.from_times([[0, 0.1], [0, 0.25], [0, 0.5]], 0.5, continuous=True)
    result = dt.fit(dt.ContinuousSI(dt.Graph([[0], [1]])), seen, dt.MLE(tolerance=1e-7))
    assert result.alpha.item() == pytest.approx(2 / 0.85)


@pytest.mark.parametrize(("method", "limit"), [("mle", 0.02), ("dmp", 0.08)])
def test_recovers_rates_above_one(method, limit):
    graph = dt.Graph.from_networkx(nx.path_graph(4))
    rates = couplings(graph, low=0.5, high=2.5)
    seen = dt.simulate(dt.ContinuousSI(graph, rates), 200_000, 3.0)
    assert dt.mean_error(graph, dt.fit(dt.ContinuousSI(graph), seen, method).alpha, rates) < limit


def test_from_the_command_line(command, tmp_path):
    (tmp_path / "g.txt").write_text("a b\nb c\n")
    command("simulate --graph g.txt --model continuous-si --alpha 1.5 --horizon 2.5 --cascades 9000 --out c.csv")
    command("fit c.csv --graph g.txt --model continuous-si --horizon 2.5 --out e.csv --save e.pt --log-dir runs")
    np.testing.assert_allclose(pd.read_csv("e.csv")["alpha"], 1.5, atol=0.15)
    assert "\nb,2.5," in command("predict e.pt --sources a --horizon 2.5").out


def test_contacts_multiply_the_rates_in_each_unit_of_time():
    """On one edge the chance of being active is `1 - exp(-integral of the rate)`."""
    model = dt.ContinuousSI(dt.Graph([[0], [1]]), 0.5, contacts=[[2, 0, 1]])
    times, integral = np.array([0.5, 1.5, 2.25, 4.0]), np.array([0.5, 1.0, 1.125, 2.0])
    active = model([1, 0], times=times).detach()[1].cumsum(dim=0)[:-1]
    np.testing.assert_allclose(active, -np.expm1(-integral), atol=1e-7)
    drawn = dt.simulate(model, 100_000, 5.0, sources=[0])
    assert_frequencies((drawn.to_times().numpy()[:, 1:] <= times).mean(axis=0), active, 100_000)
    seen = dt.Cascades.from_times([[0, 0.5], [0, 1], [0, 2.25], [0, 5]], 5.0, continuous=True)
    np.testing.assert_allclose(model.log_prob(seen).detach(), [-0.5, -1, np.log(0.5) - 1.125, -2.5], atol=1e-12)
    start = dt.ContinuousSI(model.graph, 2.0, contacts=[[2, 0, 1]])
    assert dt.fit(start, drawn).alpha.item() == pytest.approx(0.5, rel=0.015)


def test_changing_rates_on_a_tree():
    graph = random_tree(0, one_way=0.2)
    model = dt.ContinuousSI(
        graph, couplings(graph), contacts=np.random.default_rng(0).integers(3, size=(graph.num_edges, 3))
    )
    times, drawn = np.array([0, 0.4, 1.7, 3.5]), dt.simulate(model, 100_000, 4.0).to_times().numpy()
    active = model([0.2] * 5, times=times).detach().cumsum(dim=1)[:, :-1]
    assert_frequencies((drawn[..., None] <= times).mean(axis=0), active, 100_000)
