"""The marginals of processes that are given by their automaton."""

import itertools

import networkx as nx
import numpy as np
import pytest
import torch

import dmptorch as dt

TREE = dt.Graph([[0, 1, 1, 2, 1, 3], [1, 0, 2, 1, 3, 4]])
LOOPS = dt.Graph.from_networkx(nx.petersen_graph())
INFECTION = dt.Infection("S", "I", by="I")
SIR = [INFECTION, dt.Progression("I", "R", chance=0.3)]
SEIR = [
    dt.Infection("S", "E", by="I"),
    dt.Progression("E", "I", duration=[0.7, 0.3]),
    dt.Progression("I", "R", duration=2.5),
]
SILENT = [
    dt.Infection("S", "E", by={"A": 0.5, "I": 1.0}),
    dt.Progression("E", {"A": 0.3, "I": 0.7}, chance=0.6),
    dt.Progression("A", "R", chance=0.25),
    dt.Progression("I", "R", chance=0.4),
    dt.Progression("S", "R", chance=0.1),
]
STRAINS = [
    dt.Infection("S", "A", by="A"),
    dt.Infection("S", "B", by={"B": 1.5}),
    dt.Progression("A", "R", chance=0.2),
    dt.Progression("B", "R", chance=0.4),
]


def assert_close(found, expected, tolerance=1e-12):
    torch.testing.assert_close(found, torch.as_tensor(expected), rtol=0, atol=tolerance)


@pytest.mark.parametrize("graph", [TREE, LOOPS], ids=["tree", "loops"])
@pytest.mark.parametrize("variant", ["plain", "background", "steps", "contacts", "sure"])
def test_declared_processes_equal_the_built_in_ones(graph, variant):
    rng = np.random.default_rng(0)
    alpha = rng.uniform(0.1, 0.9, (graph.num_edges, 3) if variant == "steps" else graph.num_edges)
    initial = torch.tensor(rng.uniform(0, 0.4, (2, 3, graph.num_nodes)))
    options, start = {}, {}
    if variant == "background":
        options["background"] = rng.uniform(0, 0.1, graph.num_nodes)
    if variant == "contacts":
        tries = rng.integers(0, 3, (graph.num_edges, 12))
        options["contacts"] = dt.Contacts(graph, *np.nonzero(tries), tries[tries > 0], num_steps=12)
        start = {"start": 2}
    if variant == "sure":
        alpha, initial = alpha.round(), (initial > 0.3).double()
    for transitions, model in (
        (SIR, dt.SIR(graph, alpha, recovery=0.3, **options)),
        (SEIR, dt.SEIR(graph, alpha, latent=[0.7, 0.3], infectious=2.5, **options)),
    ):
        declared = dt.Compartments(graph, alpha, transitions=transitions, **options)
        for horizon in (1, 8):
            assert_close(declared(initial, horizon, **start), model(initial, horizon, **start))
            assert_close(declared.states(initial, horizon, **start), model.states(initial, horizon, **start))
            assert_close(declared.pairs(initial, horizon), model.pairs(initial, horizon))


def test_a_silent_stage_equals_the_joint_chain_on_a_tree():
    graph, alpha, initial = dt.Graph([[0, 1, 1, 2], [1, 0, 2, 1]]), [0.5, 0.3, 0.6, 0.8], np.array([0.6, 0.1, 0.2])
    own = np.array(
        [[0.9, 0, 0, 0, 0.1], [0, 0.4, 0.18, 0.42, 0], [0, 0, 0.75, 0, 0.25], [0, 0, 0, 0.6, 0.4], [0, 0, 0, 0, 1]]
    )
    joint = np.array(list(itertools.product(range(5), repeat=3)))
    spared = np.full(joint.shape, 0.95)
    for (sender, receiver), coupling in zip(graph.edges, alpha, strict=True):
        spared[:, receiver] *= (1 - coupling) ** np.array([0, 0, 0.5, 1, 0])[joint[:, sender]]
    spared = np.where(joint == 0, spared, 1)[..., None]
    moves = (own[joint] * spared + np.eye(5)[1] * (1 - spared))[:, range(3), joint].prod(axis=-1)
    weights = (np.outer(1 - initial, np.eye(5)[0]) + np.outer(initial, [0, 0, 0.4, 0.6, 0]))[range(3), joint].prod(1)
    laws = np.stack([weights @ np.linalg.matrix_power(moves, step) for step in range(7)])
    model = dt.Compartments(graph, alpha, transitions=SILENT, sources={"A": 0.4, "I": 0.6}, background=0.05)
    assert_close(model.states(initial, 7), np.einsum("tj,jns->nts", laws, np.eye(5)[joint]))
    assert_close(model.pairs(initial, 7)[0, :, 0, 1], laws @ ((joint[:, 0] == 0) & (joint[:, 1] > 0)))


def approximate(name, graph, alpha, **options):
    if name == "strains":
        return dt.Compartments(graph, alpha, transitions=STRAINS, sources={"A": 0.5, "B": 0.5}, **options)
    return (
        dt.SIS(graph, alpha, recovery=0.3, **options) if name == "sis" else dt.SIRS(graph, alpha, waning=0.3, **options)
    )


@pytest.mark.parametrize(("name", "tolerance"), [("sis", 0.04), ("sirs", 0.04), ("strains", 0.02)])
def test_reinfection_and_rivals_stay_near_simulation(name, tolerance):
    model = approximate(name, dt.Graph.from_networkx(nx.random_regular_graph(4, 100, seed=0)), 0.2, background=0.01)
    initial, horizon, count = torch.full((100,), 0.1, dtype=torch.float64), 15, 200
    drawn = dt.simulate(model, count, horizon, initial=initial, seed=0)
    found = model.states(initial, horizon).detach()
    assert_close(found.sum(dim=-1), torch.ones(100, horizon).double())
    for number, state in list(enumerate(model.state_names))[1:]:
        for step in (3, 7, 14):
            seen = drawn.snapshots([step]).states
            assert abs((seen["result"] == state).sum() / count / 100 - found[:, step, number].mean()) < tolerance
    activated = (drawn.to_times()[..., None] <= torch.arange(horizon)).double().mean(dim=(0, 1))
    assert_close(model(initial, horizon).mean(dim=0).cumsum(dim=0)[:-1], activated, 0.02)


@pytest.mark.parametrize("name", ["sirs", "strains", "seir"])
def test_gradients_reach_every_parameter(name):
    model = dt.Compartments(TREE, 0.4, transitions=SEIR, background=0.05)
    model = model if name == "seir" else approximate(name, TREE, 0.4, background=0.05)
    names, values = zip(*model.named_parameters(), strict=True)

    def marginals(initial, *values):
        return torch.func.functional_call(model, dict(zip(names, values, strict=True)), (initial, 6))

    assert torch.autograd.gradcheck(
        marginals, (torch.full((5,), 0.2).double().requires_grad_(), *values), fast_mode=True
    )


@pytest.mark.parametrize("name", ["sis", "strains"])
def test_gradients_are_finite_at_the_bounds(name):
    alpha, initial = torch.tensor([1.0, 0, 1, 1, 0, 1]).double(), torch.eye(5).double()[0]
    inputs = alpha.requires_grad_(), initial.requires_grad_()
    reached = approximate(name, TREE, 0.5)(initial, 6, alpha=alpha)[:, :-1].sum()
    assert all(each.abs().max() < 100 for each in torch.autograd.grad(reached, inputs))


@pytest.mark.parametrize("method", ["dmp", "dmp-likelihood"])
def test_the_methods_of_dmp_fit_a_declared_process(method):
    model = dt.Compartments(TREE, 0.4, tied="all", transitions=SIR)
    cascades = dt.simulate(model, 4000, 6, seed=0).without_recoveries()
    result = dt.fit(dt.Compartments(TREE, 0.2, tied="all", transitions=SIR), cascades, method)
    assert abs(result.alpha[0] - 0.4) < 0.04
