from itertools import product
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from oracles import couplings, random_tree
from scipy import special

import dmptorch as dt
from dmptorch.data.cascades import dataset_of
from dmptorch.fitting.structure import screening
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
