from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from oracles import couplings, random_tree
from scipy import special

import dmptorch as dt
from dmptorch.data.cascades import dataset_of
from dmptorch.data.graph import topology_of
from dmptorch.fitting.preparation import prepare
from dmptorch.fitting.structure import hidden_nodes, screening
from dmptorch.fitting.structure.histories import Moves, Times
from dmptorch.kernels import selection

TREE = random_tree(0, nodes=10)
TRUTH = couplings(TREE)


@pytest.mark.parametrize("rates", [False, True])
def test_the_sampler_matches_the_integrated_posterior(rates):
    """Two possible causes: three activations that either may have caused, and one that only the first can have."""
    causes = selection.Causes(
        np.array([0, 2, 3]), np.array([0, 1, 0]), np.array([3.0, 1.0]), np.array([9.0, 4.0]), rates
    )
    slab, place, seen = selection.Slab(-3.0, 1.0, np.log([0.5, 0.3, 0.2]), -0.4), np.full(2, -np.inf), 0
    for state in np.random.default_rng(0).integers(2**63, size=20_000, dtype=np.uint64):
        selection.sweep(causes, slab, np.arange(2), place, *selection.press(causes, place), state)
        seen += place[1] > -np.inf
    grid = np.append(-np.inf, np.arange(-2.995, 0, 0.01))
    prior = np.append(np.exp(0.4), np.repeat([0.5, 0.3, 0.2], 100) / 100)
    a, b = np.meshgrid(*[np.exp(grid) if rates else special.expit(grid)] * 2, indexing="ij")
    fit = (a + b) ** 3 * np.exp(-9 * a - 4 * b) if rates else (a + b - a * b) ** 3 * (1 - a) ** 9 * (1 - b) ** 4
    posterior = a * fit * np.outer(prior, prior)
    assert seen / 20_000 == pytest.approx(posterior[:, 1:].sum() / posterior.sum(), abs=0.015)


@pytest.mark.parametrize("window", [1, np.inf])
def test_screening_finds_the_pairs_in_order(window):
    seen = dt.simulate(dt.SI(TREE, TRUTH), 15, 5).snapshots([0, 1, 2, 3, 4])
    times = seen.to_times().numpy()
    pairs = {
        (k, i) for row, k, i in product(times, range(10), range(10)) if 0 < row[i] - row[k] <= window and row[i] < 5
    }
    assert set(map(tuple, screening.screen(dataset_of(seen), window).T.tolist())) == pairs


def test_a_tight_screen_keeps_the_true_edges(monkeypatch):
    monkeypatch.setattr(screening, "_MOST_PAIRS", 50)
    monkeypatch.setattr(screening, "_LEAST_EACH", 5)
    found = screening.screen(dataset_of(dt.simulate(dt.SI(TREE, 0.5), 2000)), np.inf)
    assert found.shape[1] == 50
    assert set(TREE.edges) <= set(map(tuple, found.T.tolist()))


@pytest.mark.parametrize("process", [dt.SI, dt.IC, dt.ContinuousSI])
def test_a_tree_is_recovered_exactly(process):
    result = dt.fit(process, dt.simulate(process(TREE, TRUTH), 10_000))
    assert set(result.graph.edges) == set(TREE.edges)
    np.testing.assert_allclose(result.alpha[result.graph.edge_ids(TREE.edges)], TRUTH, atol=0.08)
    assert result.to_frame()["confidence"].min() > 0.9


def test_from_snapshots():
    seen = dt.simulate(dt.SI(TREE, TRUTH), 1500, 7).snapshots([0, 2, 4, 6])
    assert set(dt.learn_edges(seen).graph.edges) == set(TREE.edges)


def test_around_a_hidden_node_with_known_edges():
    graph = dt.Graph.from_networkx(nx.cycle_graph("abcdef"))
    seen = dt.simulate(dt.SI(graph, 0.4), 1500, 6, seed=1).hide(["a"])
    result = dt.learn_edges(seen, known=dt.Graph.from_edges([("a", "b"), ("a", "f")]), tied=True)
    assert set(result.graph.edges) == set(graph.edges)
    np.testing.assert_allclose(result.alpha, 0.4, atol=0.07)


def test_a_path_through_a_hidden_node_is_no_edge():
    graph = dt.Graph.from_networkx(nx.Graph(["ha", "hb", "hc", "cd", "dk", "ke", "kf"]))
    seen = dt.simulate(dt.SI(graph, 0.4), 600, 7, sources="one")
    seen = seen[(seen.to_times()[:, [graph.labels.index(name) for name in "hk"]] > 0).all(dim=1)].hide(["h", "k"])
    result = dt.learn_edges(seen, tied=True, sweeps=60)
    found = nx.Graph(result.graph.edges)
    assert {frozenset(found[name]) for name in "hk"} == {frozenset("abc"), frozenset("def")}
    assert [sorted(edge) for edge in found.subgraph("abcdef").edges] == [["c", "d"]]
    assert "cannot tell the hidden nodes" in " ".join(result.notes)


def test_hidden_nodes_are_matched_across_draws():
    topology = topology_of(dt.Graph.from_networkx(nx.complete_graph(5)))
    first, second = (np.isin(topology.source * 5 + topology.target, keys) for keys in ([2, 3, 9, 1], [7, 8, 4, 5]))
    assert (hidden_nodes.matched(topology, second, first * 3, np.array([0, 1])) == first).all()


@pytest.mark.parametrize("process", [dt.SI, dt.IC])
@pytest.mark.parametrize("by_age", [False, True])
def test_times_and_moves_count_the_same_tries(process, by_age):
    model = process(dt.Graph.from_networkx(nx.complete_graph(5)), 0.2, background=np.full(5, 0.05))
    evidence = prepare(model, dt.simulate(model, 30, 5).truncate([3, 5] * 15), None, None, 0).evidence
    times = Times(model, evidence, np.random.default_rng(0)).tries(by_age)
    moves = Moves(model, replace(evidence, by_components=True), model, np.uint64(0)).tries(by_age)
    np.testing.assert_array_equal(times.failures, moves.failures)
    shared = [(each.causes * each.repeats @ each.causes.T).toarray() for each in (times, moves)]
    np.testing.assert_array_equal(*shared)


def test_reinfection_with_a_background():
    seen = dt.simulate(dt.SIS(TREE, 0.25, recovery=0.4, background=0.02), 1, 1500, sources=[0])
    result = dt.learn_edges(seen, dt.SIS, tied=True)
    assert set(result.graph.edges) == set(TREE.edges)
    assert result.model.background.mean().item() == pytest.approx(0.02, abs=0.008)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["late reports", "declared, tested"])
def test_records_that_err_are_summed_over(name):
    course = [
        dt.Infection("S", "E", by="I"),
        dt.Progression("E", "I", chance=0.6),
        dt.Progression("I", "R", chance=0.3),
    ]
    process = dt.SI if name == "late reports" else partial(dt.Compartments, transitions=course)
    full = dt.simulate(process(TREE, 0.5), 300, 8, sources="one").without_recoveries()
    seen = (
        full.reported([0.5, 0.5])
        if name == "late reports"
        else full.with_tests(full.draw_tests(0.3, 0.9, 0.95), 0.9, 0.95)
    )
    assert set(dt.learn_edges(seen, process, tied=True, sweeps=60).graph.edges) == set(TREE.edges)


@pytest.mark.parametrize("process", [dt.Threshold, dt.Rumour, dt.DelayedSI, dt.ContinuousSIR])
def test_a_process_without_a_search_is_refused(process):
    with pytest.raises(dt.InputError, match=f"not so under {process.__name__}"):
        dt.learn_edges(dt.simulate(dt.SI(TREE, TRUTH), 10), process)


def test_intervals_and_draws_allow_for_a_doubtful_edge():
    result = dt.learn_edges(dt.simulate(dt.SI(TREE, 0.5), 300))
    doubtful = replace(result, confidence=torch.ones_like(result.alpha).index_fill(0, torch.tensor(0), 0.7))
    assert (doubtful.interval()[0] == 0).nonzero().tolist() == [[0]]
    absent = torch.stack([each.alpha == 0 for each in doubtful.sample(400)]).double().mean(dim=0)
    assert (absent[0].item(), absent[1:].sum().item()) == (pytest.approx(0.3, abs=0.07), 0)


def test_unrelated_events_give_no_edge():
    with pytest.raises(dt.InputError, match="no edge reaches the confidence"):
        dt.learn_edges(dt.simulate(dt.SI(TREE, 0.0, background=0.05), 1000))


def test_from_the_command_line(command):
    Path("g.txt").write_text("a b\nb c\nc d\n")
    Path("part.txt").write_text("a b\n")
    Path("maybe.txt").write_text("a b\nb c\nc d\na d\n")
    command("simulate --graph g.txt --alpha 0.4 --out c.csv")
    for flags in ("--validation 0.2 --save fit.pt", "--graph part.txt --partial", "--candidates maybe.txt"):
        command(f"fit c.csv --out e.csv {flags}")
        table = pd.read_csv("e.csv")
        assert sorted(table["source"] + table["target"]) == ["ab", "ba", "bc", "cb", "cd", "dc"]
    assert dt.load("fit.pt").confidence.min() > 0.9


def test_the_command_line_searches_under_the_process_that_it_names(command):
    Path("g.txt").write_text("a b\nb c\n")
    process = "--model seir --latent 0,1 --infectious 0,0,1"
    command(f"simulate --graph g.txt --alpha 0.4 --cascades 200 --horizon 8 --out c.csv {process}")
    command(f"fit c.csv --horizon 8 --edge-sweeps 30 --save fit.pt {process}")
    result = dt.load("fit.pt")
    assert sorted(map("".join, result.graph.edges)) == ["ab", "ba", "bc", "cb"]
    assert result.model.latent.tolist() == [0, 1]


def test_a_process_may_come_with_a_value_for_each_node():
    process = partial(dt.SIR, recovery=np.full(10, 0.3))
    found = dt.learn_edges(dt.simulate(process(TREE, 0.6), 600, 6), process, tied=True, sweeps=30)
    assert set(found.graph.edges) == set(TREE.edges)
