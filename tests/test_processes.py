"""IC, delay profiles, SIR and couplings that vary in time."""

import re
from functools import cache
from itertools import product
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from oracles import (
    assert_frequencies,
    couplings,
    exact_log_likelihood,
    histories,
    marginals_of,
    observe,
    random_graph,
    random_tree,
    value_and_gradient,
)

import dmptorch as dt

PROFILE = np.array([0.0, 2.2, 0.8])
kinds = pytest.mark.parametrize(
    "kind", ["ic", "delayed", "varying si", "varying ic", "varying delayed", "contacts", "ic contacts", "fading"]
)


class Fading(dt.Process):
    """A process from outside the package: each step of age weakens the tries by a learned factor."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.fade = torch.nn.Parameter(torch.tensor(0.4, dtype=torch.float64))

    def hazard(self, chance):
        return chance[..., None] * self.fade.sigmoid() ** torch.arange(4)


def build(kind, graph, **options):
    """A model, and its hazard as the oracles want it: of the edges, the step and the senders' ages."""
    rng, alpha = np.random.default_rng(0), couplings(graph)
    steps, contacts = rng.uniform(0.1, 0.9, (graph.num_edges, 2)), rng.integers(3, size=(graph.num_edges, 3))
    model = {
        "ic": lambda: dt.IC(graph, alpha, **options),
        "delayed": lambda: dt.DelayedSI(graph, alpha, profile=PROFILE, **options),
        "varying si": lambda: dt.SI(graph, steps, **options),
        "varying ic": lambda: dt.IC(graph, steps, **options),
        "varying delayed": lambda: dt.DelayedSI(graph, steps, profile=PROFILE, **options),
        "contacts": lambda: dt.SI(graph, alpha, contacts=contacts, **options),
        "ic contacts": lambda: dt.IC(graph, alpha, contacts=contacts, **options),
        "fading": lambda: Fading(graph, steps, **options),
    }[kind]()

    def hazard(step, age):
        chance = model.alpha if model.alpha.ndim == 1 else model.alpha[:, min(step, 2) - 1]
        if "contacts" in kind:
            chance = 1 - (1 - chance) ** torch.from_numpy(contacts[:, min(step, 3) - 1])
        if "delayed" in kind:
            return 1 - (1 - chance) ** model.profile[age.clamp(max=3) - 1]
        if kind == "fading":
            return chance * model.fade.sigmoid() ** (age.clamp(max=4) - 1)
        return chance * (age == 1) if "ic" in kind else chance + 0 * age

    return model, hazard


def one_at_a_time(hazard):
    return cache(lambda edge, step, age: hazard(step, torch.tensor([age]))[edge].item())


def sir_histories(graph, alpha, gamma, initial, horizon):
    """Activation times, summed over every node's time of staying infected."""
    total, source = {}, graph.edge_index[0].tolist()
    for stays in product(range(1, horizon), repeat=graph.num_nodes):
        weight = np.prod(
            [(1 - g) ** (n - 1) * (g if n < horizon - 1 else 1) for g, n in zip(gamma, stays, strict=True)]
        )
        given = histories(graph, lambda e, t, age, stays=stays: alpha[e] * (age <= stays[source[e]]), initial, horizon)
        for times, chance in given.items():
            total[times] = total.get(times, 0) + weight * chance
    return total


@kinds
def test_dmp_is_exact_on_trees_and_the_backends_share_a_gradient(kind):
    graph, initial, gradients = (
        random_tree(1, nodes=4, one_way=0.2),
        np.array([[0.3, 0, 0.1, 0.5], [0, 1, 0, 0]] * 2),
        [],
    )
    for backend in ("fused", "scatter"):
        model, hazard = build(kind, graph, backend=backend, background=0.05)
        marginals = model(initial, 6)
        gradients.append(torch.autograd.grad(marginals.square().sum(), list(model.parameters())))
        np.testing.assert_allclose(
            marginals[0].detach(),
            marginals_of(histories(graph, one_at_a_time(hazard), initial[0], 6, 0.05), 6),
            atol=1e-12,
        )
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-10)


@kinds
def test_the_simulator_matches_enumeration_on_loops(kind):
    graph = random_graph(0, nodes=4, edges=5)
    model, hazard = build(kind, graph)
    drawn = dt.simulate(model, 100_000, 6).to_times().numpy()
    assert_frequencies(
        np.eye(7)[drawn].mean(axis=0), marginals_of(histories(graph, one_at_a_time(hazard), [0.25] * 4, 6), 6), 100_000
    )


@kinds
@pytest.mark.parametrize("backend", ["fused", "scatter"])
@pytest.mark.parametrize(("shape", "seen_as"), [("tree", "hidden"), ("tree", "mixed"), ("loops", "hidden")])
def test_log_prob_matches_enumeration(kind, backend, shape, seen_as):
    graph = random_tree(2) if shape == "tree" else random_graph(1, nodes=5, edges=8)
    model, hazard = build(kind, graph, background=0.05, backend=backend)
    seen = observe(dt.simulate(model, 20, 4), seen_as)
    found, exact = model.log_prob(seen.cascades, hidden_sources=0.2), exact_log_likelihood(model, seen, 0.2, hazard)
    torch.testing.assert_close(*(value_and_gradient(v, model.parameters()) for v in (found, exact)), rtol=0, atol=1e-7)


@pytest.mark.slow
def test_a_process_from_outside_is_fitted_and_used_like_any_other():
    truth = Fading(TREE, TRUTH)
    truth.fade.data.fill_(-0.5)
    train, test = dt.simulate(truth, 20_000, 6, sources="one", initial=np.arange(6) != 3).hide([3]).split(0.1)
    for method in ("auto", "dmp-likelihood"):
        result = dt.fit(Fading(TREE), train, method)
        assert result.model.fade.item() == pytest.approx(-0.5, abs=0.1)
    assert dt.evaluate(result.model, test, train).scores["behind_fit"][1:].min() > 0
    assert dt.reconstruct(result.model, test, 9).times.sum(dim=1).tolist() == pytest.approx([1] * 6)
    assert dt.choose_seeds(result.model, 1).chosen == dt.choose_seeds(truth, 1).chosen


@pytest.mark.parametrize("base", [dt.SI, dt.IC, dt.DelayedSI])
def test_overriding_the_hazard_of_any_process_is_enough(base):
    weights, graph = [0.3, 1.0, 0.6], dt.Graph.from_networkx(nx.path_graph(3))
    process = type("Own", (base,), {"hazard": lambda self, chance: chance[..., None] * torch.tensor(weights).double()})
    for alpha in (np.random.default_rng(0).uniform(0.1, 0.9, (4, steps)) for steps in (1, 3)):

        def hazard(edge, step, age, alpha=alpha):
            return alpha[edge, min(step, alpha.shape[1]) - 1] * np.float32(weights[min(age, 3) - 1])

        expected = marginals_of(histories(graph, hazard, [0.4, 0.1, 0.2], 8), 8)
        np.testing.assert_allclose(process(graph, alpha)([0.4, 0.1, 0.2], 8).detach(), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("hazard", "message"),
    [(lambda self, chance: chance, "add one last axis"), (lambda self, chance: 3 * chance[..., None], "is 1.5")],
)
def test_a_wrong_hazard_is_named(hazard, message):
    with pytest.raises(dt.InputError, match=f"Own.hazard.*{message}"):
        dt.simulate(type("Own", (dt.Process,), {"hazard": hazard})(TREE), 5)


TREE = dt.Graph.from_edges([(0, 1), (1, 2), (1, 3), (3, 4), (4, 5)])
TRUTH = couplings(TREE, low=0.3)


@pytest.mark.parametrize("method", ["dmp", "dmp-star-ml", "dmp-likelihood", "mle", "hts", "em"])
@pytest.mark.parametrize("process", [dt.IC, dt.DelayedSI])
def test_every_estimator_serves_ic_and_delays(process, method):
    true, start = ({}, {}) if process is dt.IC else ({"profile": [0.4, 2.0, 0.6]}, {"profile": 3})
    seen = dt.simulate(process(TREE, TRUTH, **true), 60_000, 6).hide([1])
    result = dt.fit(process(TREE, **start), seen, method)
    assert dt.mean_error(TREE, result.alpha, TRUTH) < (0.02 if method in ("mle", "em", "dmp-likelihood") else 0.13)
    if true and method in ("mle", "em", "dmp-likelihood"):
        np.testing.assert_allclose(result.model.profile.detach(), true["profile"], atol=0.05)


def test_ic_from_snapshots_and_with_late_events():
    assert (
        dt.mean_error(
            TREE, dt.fit(dt.IC(TREE), dt.simulate(dt.IC(TREE, TRUTH), 20_000, 6).snapshots([0, 2, 5])).alpha, TRUTH
        )
        < 0.02
    )
    with pytest.raises(dt.InputError, match="cannot explain node 1 at time 2"):
        dt.fit(dt.IC(dt.Graph([[0], [1]])), dt.Cascades.from_times([[0, 2]], 4), "em")


@pytest.mark.parametrize("backend", ["fused", "scatter"])
def test_sir_is_exact_on_trees(backend):
    graph, gamma, initial = random_tree(1, nodes=4), [0.2, 0.5, 0.0, 1.0], [0.3, 0, 0.1, 0.5]
    marginals = dt.SIR(graph, couplings(graph), recovery=gamma, backend=backend)(initial, 4).detach()
    np.testing.assert_allclose(
        marginals, marginals_of(sir_histories(graph, couplings(graph), gamma, initial, 4), 4), atol=1e-12
    )


def test_sir_states_match_simulation():
    model = dt.SIR(TREE, TRUTH, recovery=np.linspace(0.1, 0.9, 6))
    drawn = dt.simulate(model, 100_000, 6)
    state = sum((c.to_times()[..., None] <= torch.arange(6)).long() for c in (drawn, drawn.recoveries))
    assert_frequencies(np.eye(3)[state].mean(axis=0), model.states([1 / 6] * 6, 6).detach(), 100_000)


@pytest.mark.parametrize("method", ["auto", "dmp"])
@pytest.mark.parametrize(
    "look", [lambda c: c.hide([3]), lambda c: c.snapshots([0, 1, 3, 5, 7]), lambda c: c.without_recoveries()]
)
@pytest.mark.slow
def test_sir_learns_couplings_and_recovery(look, method):
    seen = look(dt.simulate(dt.SIR(TREE, TRUTH, recovery=0.45), 300_000, 8))
    result = dt.fit(dt.SIR(TREE), seen, method)
    assert dt.mean_error(TREE, result.alpha, TRUTH) < (0.01 if method == "auto" else 0.04)
    assert result.model.recovery[0].item() == pytest.approx(0.45, abs=0.01 if seen.recoveries else 0.05)


@pytest.mark.parametrize("method", ["hts", "dmp-ml"])
def test_a_method_that_cannot_serve_sir_says_so(method):
    with pytest.raises(dt.InputError, match=f"{method} cannot fit SIR; use the method 'em'"):
        dt.fit(dt.SIR(TREE), dt.simulate(dt.SIR(TREE), 50), method)


def test_a_recovery_needs_an_earlier_activation():
    times = dt.Cascades.from_times([[0, 2]], 5)
    assert times.with_recoveries(dt.Cascades.from_times([[1, 5]], 5)).recoveries.num_events == 1
    with pytest.raises(dt.InputError, match="node 1 recovers at 2 in cascade 0"):
        times.with_recoveries(dt.Cascades.from_times([[1, 2]], 5))


def test_ic_agrees_with_cynetdiff():
    utils = pytest.importorskip("cynetdiff.utils")
    shape = nx.DiGraph(nx.petersen_graph())
    peer, _ = utils.networkx_to_ic_model(shape, activation_prob=0.4, rng=0)
    peer.set_seeds([0])
    counts = np.zeros((10, 6))
    for _ in range(20_000):
        peer.reset_model()
        for step in range(6):
            counts[list(peer.get_newly_activated_nodes()), step] += 1
            peer.advance_model()
    ours = dt.simulate(dt.IC(dt.Graph.from_networkx(shape), 0.4), 400_000, 6, sources=[0]).statistics().marginals
    assert_frequencies(counts / 20_000, ours[:, :6], 20_000)


def test_sir_agrees_with_eon():
    eon = pytest.importorskip("EoN")
    shape, rng, counts = nx.petersen_graph(), np.random.default_rng(0), np.zeros((6, 3))
    for _ in range(3000):
        delays = {"trans_time_fxn": lambda *_: rng.geometric(0.3), "rec_time_fxn": lambda *_: rng.geometric(0.4) + 0.5}
        series = eon.fast_nonMarkov_SIR(shape, **delays, initial_infecteds=[0])
        counts += np.stack(eon.subsample(np.arange(6) + 0.75, *series), axis=1)
    drawn = dt.simulate(dt.SIR(dt.Graph.from_networkx(shape), 0.3, recovery=0.4), 100_000, 6, sources=[0])
    state = sum((c.to_times()[..., None] <= torch.arange(6)).long() for c in (drawn, drawn.recoveries))
    np.testing.assert_allclose(counts / 3000, np.eye(3)[state].sum(axis=1).mean(axis=0), atol=0.2)


@pytest.mark.parametrize("method", ["dmp-likelihood", "mle", "em"])
def test_couplings_that_vary_in_time(method, tmp_path):
    truth = np.tile([0.2, 0.7, 0.4], (TREE.num_edges, 1))
    seen = dt.simulate(dt.SI(TREE, truth), 20_000, 5).hide([3])
    dt.fit(dt.SI(TREE, np.full_like(truth, 0.5), tied="all"), seen, method).save(tmp_path / "fit.pt")
    result = dt.load(tmp_path / "fit.pt")
    np.testing.assert_allclose(result.to_frame().groupby("step")["alpha"].mean(), truth[0], atol=0.02)
    np.testing.assert_allclose(result.to_networkx().edges[0, 1]["alpha"], truth[0], atol=0.02)


@pytest.mark.parametrize(
    ("model", "flags", "learned"),
    [
        ("ic", "", r"em, 6 edges, converged.* identifiable\n$"),  # and nothing else is learned
        ("sir", "--recovery 0.5", "recovery: 0.[45]"),
        ("delayed-si", "--profile 1,3", r"profile\[1\]: 0.[45]\d* \(95% interval"),
    ],
)
def test_from_the_command_line(command, model, flags, learned):
    Path("g.txt").write_text("a b\nb c\nc d\n")
    command(f"simulate --graph g.txt --model {model} {flags} --alpha 0.4 --cascades 20000 --out c.csv")
    printed = command(
        f"fit c.csv --graph g.txt --model {model} {'--profile 2' * ('profile' in flags)} --out e.csv --save e.pt"
    )
    assert re.search(learned, printed.err)
    np.testing.assert_allclose(pd.read_csv("e.csv")["alpha"], 0.4, atol=0.04)
    assert ("recovered" in command("predict e.pt --sources a").out) == (model == "sir")


@pytest.mark.parametrize("look", [lambda c: c, lambda c: c.snapshots([0, 2, 5]).hide([1], cascades=[0, 1])])
def test_recoveries_pass_through_a_table(look):
    seen = look(dt.simulate(dt.SIR(TREE), 50, 6))
    back = dt.Cascades.from_frame(seen.to_frame(), 6, nodes=range(6))
    tables = (each.recoveries.to_frame().sort_values(["cascade", "node"], ignore_index=True) for each in (back, seen))
    pd.testing.assert_frame_equal(*tables, check_dtype=False)
