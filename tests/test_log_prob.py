"""The likelihood as a torch loss."""

import networkx as nx
import numpy as np
import pytest
import torch
from oracles import (
    KINDS,
    couplings,
    every_history,
    exact_log_likelihood,
    look,
    observe,
    random_graph,
    random_tree,
    step_chances,
    value_and_gradient,
)
from torch.utils.data import ConcatDataset, DataLoader, random_split
from torch_geometric.data import Batch, Data

import dmptorch as dt

backends = pytest.mark.parametrize("backend", ["fused", "scatter"])
LOOPS = random_graph(1, nodes=5, edges=8, one_way=0.1)
shapes = pytest.mark.parametrize("graph", [random_tree(2), LOOPS], ids=["tree", "loops"])
CLIQUE = dt.Graph.from_networkx(nx.complete_graph(10))


def assert_same(found, expected, inputs, atol=1e-7, rtol=0.0):
    inputs = list(inputs)
    torch.testing.assert_close(*(value_and_gradient(v, inputs) for v in (found, expected)), rtol=rtol, atol=atol)


@backends
@shapes
@pytest.mark.parametrize("kind", ["complete", *KINDS])
def test_equals_enumeration(backend, graph, kind):
    model = dt.SI(graph, couplings(graph), backend=backend, background=np.linspace(0.01, 0.1, 5))
    full = dt.simulate(model, 20, 4)
    seen = look(full) if kind == "complete" else observe(full, kind)
    found, exact = model.log_prob(seen.cascades, hidden_sources=0.2), exact_log_likelihood(model, seen, 0.2)
    assert_same(found, exact, model.parameters())
    means = [torch.autograd.grad(values.mean(), list(model.parameters())) for values in (found, exact)]
    torch.testing.assert_close(*means, rtol=0, atol=1e-7)
    assert model.log_prob_notes(seen.cascades, 0.2) == ()


@backends
def test_the_gradient_of_the_bethe_estimate(backend):
    graph = dt.Graph.from_networkx(nx.random_regular_graph(3, 40, seed=0))
    model = dt.SI(graph, backend=backend)
    seen = dt.simulate(dt.SI(graph, 0.3), 4, 8, sources=[39]).hide(range(37))
    alpha, background = torch.from_numpy(couplings(graph, low=0.05, high=0.2)), torch.full((40,), 0.02).double()
    assert "belief propagation alone" in model.log_prob_notes(seen)[0]
    assert torch.autograd.gradcheck(
        lambda a, b: model.log_prob(seen, a, background=b),
        (alpha.requires_grad_(), background.requires_grad_()),
        fast_mode=True,
    )


@backends
@shapes
@pytest.mark.parametrize("weak", [1e-4, 1e-9, 1e-30])
def test_weak_couplings_lose_no_digits(backend, graph, weak):
    model = dt.SI(graph, backend=backend)
    seen = look(dt.simulate(model, 20, 4, sources=[0]), hidden=[1, 2])
    alpha = torch.from_numpy(weak * couplings(graph)).requires_grad_()
    exact = exact_log_likelihood(model, seen, 0.0, lambda step, age: alpha)
    assert_same(model.log_prob(seen.cascades, alpha), exact, [alpha], atol=1e-6, rtol=1e-6)


@backends
@pytest.mark.parametrize("shape", [nx.path_graph(3), nx.cycle_graph(4)], ids=["path", "ring"])
@pytest.mark.parametrize("coupling", [0.01, 0.5, 0.99])
def test_long_horizons_far_from_the_truth(backend, shape, coupling):
    """Node 2 waits 150 steps for its hidden neighbours, which under strong couplings has a chance of 1e-300 or less."""
    graph, horizon = dt.Graph.from_networkx(shape), 160
    model = dt.SI(graph, coupling * couplings(graph, low=0.9, high=1), backend=backend)
    hidden = [1, 3][: graph.num_nodes - 2]
    times = np.tile([0, 0, 150, 0][: graph.num_nodes], ((horizon + 1) ** len(hidden), 1))
    times[:, hidden] = every_history(len(hidden), horizon)
    times = times[(times[:, hidden] > 0).all(axis=1) & (times[:, hidden].min(axis=1) < 150)]
    if len(hidden) > 1 and backend == "scatter":
        pytest.skip("one back end is enough for the slow oracle")
    seen = dt.Cascades.from_times(times[:1], horizon).hide(hidden)
    exact = step_chances(graph, model.alpha, 0.0, times, horizon).log().sum(dim=(1, 2)).logsumexp(dim=0)
    if model.log_prob_notes(seen):  # the ring's table is too large to eliminate by default
        fitted = dt.MLE(max_iterations=0)
        with pytest.warns(dt.ConvergenceWarning):
            assert -dt.fit(model, seen, fitted).history[0, 0].item() == pytest.approx(exact.item(), rel=1e-9)
    else:
        assert_same(model.log_prob(seen), exact[None], model.parameters(), atol=1e-6, rtol=1e-7)


@backends
@pytest.mark.parametrize("shape", [nx.path_graph(4), nx.complete_graph(4)], ids=["path", "clique"])
@pytest.mark.parametrize("background", [None, 0.05])
def test_an_unknown_start(backend, shape, background):
    """The oracle runs from 4 steps before time 0, with no source. Up to time 0 each node can start by itself."""
    graph = dt.Graph.from_networkx(shape)
    model = dt.SI(graph, couplings(graph), backend=backend, background=background)
    records = np.array([[0, 3, 1, 2], [3, 3, 0, 3], [0, 3, 0, 1], [2, 3, 0, 0]])
    seen = dt.Cascades.from_times(records, 3).hide([1]).from_first_event()
    lead, onset = 4, 0.03 / 3

    def outside(step):
        return onset if step <= lead else 0.0 if background is None else model.background

    times = np.repeat(records + lead, 3 + lead, axis=0)
    times[:, 1] = np.tile(np.arange(1, 3 + lead + 1), len(records))
    chances = step_chances(graph, model.alpha, outside, times, 3 + lead).prod(dim=2).prod(dim=1)
    assert_same(model.log_prob(seen), chances.view(len(records), -1).sum(dim=1).log(), model.parameters())
    assert "up to 3 steps before" in model.log_prob_notes(seen)[0]


@backends
@shapes
def test_couplings_of_exactly_0_and_1(backend, graph):
    alpha = torch.from_numpy(couplings(graph))
    alpha[[0, 3]], alpha[[1, 4]] = 0.0, 1.0
    model = dt.SI(graph, backend=backend)
    seen = look(dt.simulate(dt.SI(graph, alpha), 30, 4), hidden=[1, 2])
    exact = exact_log_likelihood(model, seen, 0.2, lambda step, age: alpha.requires_grad_())
    assert_same(model.log_prob(seen.cascades, alpha, 0.2), exact, [alpha])


@backends
@pytest.mark.parametrize("look_at", [lambda c: c, lambda c: c.hide([1]), lambda c: c.snapshots([0, 1, 3])])
@pytest.mark.parametrize("shape", [nx.path_graph(4), nx.Graph([(0, 1), (1, 2), (0, 2), (2, 3)])], ids=["path", "loop"])
def test_an_impossible_cascade_is_named_and_spoils_no_other(backend, look_at, shape):
    model = dt.SI(dt.Graph.from_networkx(shape), backend=backend)
    seen = look_at(dt.Cascades.from_times([[0, 1, 2, 3], [0, 4, 4, 2], [0, 2, 4, 4]], 4))
    with pytest.warns(dt.FitWarning, match="cascade 1 is impossible"):
        values = model.log_prob(seen)
    assert values[1] == -torch.inf
    gradients = [torch.autograd.grad(v.sum(), model.couplings.raw) for v in (values, model.log_prob(seen[[0, 2]]))]
    torch.testing.assert_close(*gradients)


@backends
@pytest.mark.parametrize("hidden", [[], [1]])
def test_a_certain_transmission_cannot_fail(backend, hidden):
    model = dt.SI(dt.Graph.from_networkx(nx.path_graph(3)), 1.0, backend=backend)
    with pytest.warns(dt.FitWarning, match="cascade 1 is impossible"):
        values = model.log_prob(dt.Cascades.from_times([[0, 1, 2], [0, 1, 4]], 4).hide(hidden))
    assert values.tolist() == pytest.approx([0, -np.inf], abs=1e-12)


def test_continuous_time():
    """0 -> 1 <- 2, with node 1 struck at 0.5 and at no time."""
    model = dt.ContinuousSI(dt.Graph([[0, 2], [1, 1]]), [1.5, 0.25])
    seen = dt.Cascades.from_times([[0, 0.5, 0], [0, 2, 2]], 2.0, continuous=True)
    a, b = model.alpha
    assert_same(model.log_prob(seen), torch.stack([(a + b).log() - 0.5 * (a + b), -2 * a]), model.parameters())


def test_a_cascade_has_one_value_in_any_batch():
    """Only the first cascade has two sources, and only in the second is node 7 unseen."""
    times = dt.simulate(dt.SI(CLIQUE, 0.1), 40, 5, sources=[9]).to_times()
    times[0, 8] = 0
    model = dt.SI(CLIQUE, couplings(CLIQUE, high=0.2))
    for hidden in (range(2), range(6)):
        seen = dt.Cascades.from_times(times, 5).hide(hidden).hide([7], cascades=[1])
        whole = model.log_prob(seen)
        for loader in (
            DataLoader(seen, batch_size=7, collate_fn=dt.collate),
            DataLoader(seen, batch_size=7, collate_fn=lambda batch: dt.collate(list(batch))),
            DataLoader(seen, batch_size=None, collate_fn=lambda one: one),
        ):
            torch.testing.assert_close(torch.cat([model.log_prob(batch) for batch in loader]), whole, rtol=0, atol=1e-9)
        part = random_split(seen, [30, 10], torch.Generator().manual_seed(0))[1]
        (batch,) = DataLoader(part, batch_size=10, collate_fn=dt.collate)
        torch.testing.assert_close(model.log_prob(batch), whole[part.indices], rtol=0, atol=1e-9)


def test_workers_and_data_sets_with_other_defaults():
    graph = dt.Graph.from_networkx(nx.path_graph("abcde"))
    model = dt.SI(graph, 0.4)
    one, any_ = dt.simulate(model, 6, 4, sources=["a"]).hide(["c"]), dt.simulate(model, 6, 4, seed=1).hide(["c"])
    expected = torch.cat([model.log_prob(one), model.log_prob(any_)])
    loader = DataLoader(ConcatDataset([one, any_]), 5, collate_fn=dt.collate, num_workers=1)
    torch.testing.assert_close(torch.cat([model.log_prob(batch) for batch in loader]), expected)
    other = one.hide(["d"])
    with pytest.raises(dt.InputError, match="items 0 and 1 to collate differ in their hidden nodes"):
        dt.collate([one, other])
    mixed = model.log_prob([one[0], other, any_[3:]])
    torch.testing.assert_close(mixed, torch.cat([expected[:1], model.log_prob(other), expected[9:]]))


@backends
@pytest.mark.parametrize("graph", [random_tree(2), LOOPS, CLIQUE], ids=["tree", "loops", "clique"])
@pytest.mark.parametrize("steps", [(), (2,)])
def test_couplings_that_differ_by_cascade(backend, graph, steps):
    model = dt.DelayedSI(graph, 0.2, backend=backend, profile=[1, 2], background=0.03)
    seen = dt.simulate(model, 3, 5, sources=[0])[[0, 1, 2, 0]].hide(range(1, graph.num_nodes - 2))
    alpha = torch.from_numpy(np.random.default_rng(0).uniform(0.05, 0.3, (4, graph.num_edges, *steps))).requires_grad_()
    each = torch.cat([model.log_prob(seen[k], alpha[k]) for k in range(4)])
    assert_same(model.log_prob(seen, alpha_by_cascade=alpha), each, [alpha, model.outside.raw, model.delays.raw], 1e-6)


@backends
def test_a_batch_of_graphs(backend):
    graphs = [random_tree(0), LOOPS, dt.Graph([], 2), random_graph(2, nodes=7, edges=9)]
    alpha = [torch.from_numpy(couplings(graph)).requires_grad_() for graph in graphs]
    seen = [dt.simulate(dt.SI(graph), 2 + k, 3 + k).hide([1]) for k, graph in enumerate(graphs)]
    expected = [
        dt.DelayedSI(graph, profile=[1, 2], background=0.02).log_prob(cascades, own)
        for graph, cascades, own in zip(graphs, seen, alpha, strict=True)
    ]
    data = [Data(edge_index=g.edge_index, num_nodes=g.num_nodes, cascades=c) for g, c in zip(graphs, seen, strict=True)]
    batch, model = Batch.from_data_list(data), dt.DelayedSI(backend=backend, profile=[1, 2], background=0.02)
    for graph in (batch, graphs, data):
        assert_same(model.log_prob(batch.cascades, torch.cat(alpha), graph=graph), torch.cat(expected), alpha[:2])
    assert torch.autograd.grad(model.log_prob(seen, torch.cat(alpha), graph=batch).sum(), model.outside.raw)[0] != 0


def test_under_transforms_and_modes():
    model = dt.SI(LOOPS)
    seen, alpha = dt.simulate(model, 4, 4, sources=[0]).hide([1, 2]), torch.from_numpy(couplings(LOOPS))

    def values(alpha):
        return model.log_prob(seen, alpha)

    expected = torch.autograd.functional.jacobian(values, alpha)
    torch.testing.assert_close(torch.func.jacrev(values)(alpha), expected)
    both = torch.stack([alpha, alpha / 2])
    torch.testing.assert_close(torch.func.vmap(values)(both), torch.stack([values(row) for row in both]))
    torch.testing.assert_close(torch.compile(values, backend="eager")(alpha), values(alpha))
    with torch.inference_mode():
        torch.testing.assert_close(values(alpha), values(alpha.clone()))
    for dtype in (torch.float32, torch.bfloat16):
        narrow = alpha.to(dtype).requires_grad_()
        values(narrow).sum().backward()
        torch.testing.assert_close(values(narrow), values(narrow.double()).float())
        torch.testing.assert_close(narrow.grad.double(), expected.sum(dim=0), rtol=0.05, atol=0.05)
    for derivative in (torch.autograd.functional.hessian, lambda f, x: torch.func.jacfwd(f)(x)):
        with pytest.raises(dt.InputError, match="first derivatives in reverse mode only"):
            derivative(lambda a: values(a).sum(), alpha)
    assert model.log_prob(seen[:0]).shape == (0,)


def test_messages_that_do_not_settle_are_warned_of(monkeypatch):
    monkeypatch.setattr("dmptorch.inference.engines.propagation._MAX_SWEEPS", 2)
    model = dt.SI(dt.Graph.from_networkx(nx.random_regular_graph(3, 60, seed=0)), 0.3, backend="scatter")
    with pytest.warns(dt.ConvergenceWarning, match="did not settle"):
        model.log_prob(dt.simulate(model, 3, 6, sources=[9]).hide(range(10, 60)))


SEEN = dt.Cascades.from_times([[0, 1, 2, 3, 4]] * 3, 4)
HALF = torch.full((LOOPS.num_edges,), 0.5)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: dt.SI(LOOPS).log_prob(SEEN.to_times()), "are a Tensor"),
        (lambda: dt.SI(LOOPS).log_prob(SEEN, HALF.expand(3, -1)), f"with {LOOPS.num_edges} rows"),
        (lambda: dt.SI(LOOPS).log_prob(SEEN, 3 * HALF), r"alpha\[0\] is 1.5"),
        (lambda: dt.SI(LOOPS).log_prob(SEEN, alpha_by_cascade=HALF.expand(2, -1)), r"of shape \[3, "),
        (lambda: dt.SI(LOOPS).log_prob(SEEN, HALF, alpha_by_cascade=HALF.expand(3, -1)), "give one of them"),
        (lambda: dt.SI(LOOPS).log_prob(SEEN, background=torch.ones(2)), "one or 5 values"),
        (lambda: dt.SI(LOOPS).log_prob(SEEN, hidden_sources=2), "hidden_sources is 2"),
        (lambda: dt.SI().log_prob(SEEN), "has no graph"),
        (lambda: dt.SI().log_prob(SEEN, graph=LOOPS), "give alpha"),
        (lambda: dt.SI().log_prob([SEEN] * 3, HALF, graph=[LOOPS] * 2), "2 graphs and 3 sets"),
        (lambda: dt.SI(LOOPS, background=[0.1] * 5).log_prob(SEEN, HALF, graph=LOOPS), "its own nodes"),
        (lambda: dt.ContinuousSI(LOOPS).log_prob(SEEN), "continuous=True"),
        (lambda: dt.collate([]), "no cascades to collate"),
        (lambda: dt.collate([SEEN, 3]), "item 1 to collate is a int"),
    ],
)
def test_bad_input_is_refused(ask, message):
    with pytest.raises(dt.InputError, match=message):
        ask()


PAIR = dt.Graph([[0], [1]])


def test_float32_couplings_with_many_contacts_keep_their_value():
    seen = dt.Cascades.from_times([[0, 2]], 3)
    value = dt.SI(PAIR, 0.05, contacts=[[400.0]]).float().log_prob(seen)
    assert value.item() == pytest.approx(400 * np.log(0.95), rel=1e-5)


def test_a_hazard_too_near_one_warns_and_keeps_its_gradient():
    alpha = torch.tensor([0.5], dtype=torch.float64, requires_grad=True)
    with pytest.warns(dt.FitWarning, match="too near 1"):
        value = dt.SI(PAIR, contacts=[[60.0]]).log_prob(dt.Cascades.from_times([[0, 2]], 3), alpha)
    assert torch.autograd.grad(value, alpha)[0].item() == pytest.approx(-60 / 0.5, rel=0.05)


def test_a_certain_coupling_is_certain_with_any_contact():
    with pytest.warns(dt.FitWarning, match="impossible"):
        assert dt.SI(PAIR, 1.0, contacts=[[0.1]]).log_prob(dt.Cascades.from_times([[0, 2]], 3)).item() == -np.inf


def test_labels_that_could_be_positions_are_refused_on_a_pyg_graph():
    graph = dt.Graph.from_edges([("2", "0"), ("0", "1")])
    model = dt.SI(graph, 0.3)
    seen = dt.simulate(model, 3, 4, sources=["2"])
    with pytest.raises(dt.InputError, match="a PyG graph has no labels"):
        dt.SI().log_prob(seen, model.alpha, graph=Data(edge_index=graph.edge_index, num_nodes=3))
    torch.testing.assert_close(dt.SI().log_prob(seen, model.alpha, graph=graph), model.log_prob(seen))


@pytest.mark.parametrize(
    ("later", "alpha", "expected"),
    [(lambda c: 2.5 * c, 0.1, 0.9 * 0.25), (lambda c: (2 * c - 1).relu(), 0.8, 0.2 * 0.6)],
)
def test_a_hazard_need_not_be_valid_or_positive_at_one_half(later, alpha, expected):
    class Own(dt.Process):
        def hazard(self, chance):
            return torch.stack([chance, later(chance)], dim=-1)

    assert Own(PAIR, alpha).log_prob(dt.Cascades.from_times([[0, 2]], 3)).exp().item() == pytest.approx(expected)


def test_cascades_that_a_mask_selects_decide_their_own_sources():
    model = dt.SI(random_tree(0), 0.4)
    full = dt.simulate(model, 200, 4)
    is_source = full.to_times() == 0
    mask = (is_source.sum(dim=1) == 1) & ~is_source[:, 1]
    chosen = full.hide([1])[mask]
    torch.testing.assert_close(model.log_prob(chosen), model.log_prob(chosen, hidden_sources=False))


def test_the_notes_follow_the_couplings_that_are_given():
    model = dt.SI(random_tree(0), 0.4)
    seen = dt.simulate(model, 20, 4).hide([1]).from_first_event()
    assert "vary in time" not in model.log_prob_notes(seen)[0]
    assert "vary in time" in model.log_prob_notes(seen, alpha=model.alpha[:, None].expand(-1, 2))[0]


def test_the_baseline_without_a_network_ignores_the_hazard():
    class Leaky(dt.Process):
        def hazard(self, chance):
            return (0.1 + 0.8 * chance)[..., None]

    graph = random_tree(0)
    seen = dt.simulate(Leaky(graph, 0.3), 200, 4)
    ours, plain = (dt.evaluate(kind(graph, 0.3), seen).scores["log_likelihood"][1] for kind in (Leaky, dt.SI))
    assert ours == plain
