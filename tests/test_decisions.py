from itertools import combinations
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch
from oracles import couplings, random_tree

import dmptorch as dt

TREE = random_tree(1, nodes=12)
MODEL = dt.SI(TREE, couplings(TREE))
PATH = dt.SI(dt.Graph.from_edges([("a", "b"), ("b", "c")], directed=True))


def reached(sources, cut=()):
    alpha = MODEL.alpha.detach().index_fill(0, TREE.edge_ids(cut), 0)
    return (1 - MODEL(np.isin(range(12), sources), 4, alpha=alpha)[:, -1]).sum().item()


def test_the_seeds_are_the_best_of_all_triples():
    design = dt.choose_seeds(MODEL, 3, 4)
    assert reached(design.chosen) == pytest.approx(max(map(reached, combinations(range(12), 3))), rel=0.01)
    predicted, simulated, stderr = design.table.iloc[0]
    assert abs(predicted - simulated) < 5 * stderr


def test_the_weakened_edges_are_the_best_of_all_pairs():
    design = dt.choose_edges(MODEL, [0, 5, 7], 2, 4)
    best = min(reached([0, 5, 7], cut) for cut in combinations(TREE.edges, 2))
    assert design.table["predicted"][0] == pytest.approx(best)
    assert (design.model.alpha == 0).sum() == 2
    assert (MODEL.alpha > 0).all()


def test_couplings_meet_their_targets():
    design = dt.design_couplings(PATH, ["a"], {("b", 2): 0.64, ("c", 2): 0.3})
    torch.testing.assert_close(design.model.alpha.detach(), torch.tensor([0.4, 0.75]).double(), rtol=0, atol=1e-4)
    np.testing.assert_allclose(design.table["simulated"], [0.64, 0.3], atol=0.01)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: dt.design_couplings(PATH, ["a"], {("c", 1): 0.5}), r"0.5 at \('c', 1\) is above 0, which"),
        (lambda: dt.design_couplings(PATH, ["a"], {("a", 1): 0.5}), "below 1"),
        (lambda: dt.design_couplings(PATH, ["a"], {("b", 3): 0.2, ("c", 3): 0.8}), "at odds with the others"),
        (lambda: dt.design_couplings(PATH, ["a"], {("b", 3): 1.2}), "is 1.2"),
        (lambda: dt.choose_seeds(PATH, 4), "budget is 4; give a whole number from 1 to 3"),
        (lambda: dt.choose_edges(PATH, ["a"], 0), "budget is 0"),
        (lambda: dt.choose_nodes(PATH, 4), "budget is 4"),
        (lambda: dt.choose_snapshots(PATH, 6, 5), "budget is 6"),
    ],
)
def test_the_impossible_is_refused(ask, message):
    with pytest.raises(dt.InputError, match=message):
        ask()


def test_the_chosen_nodes_beat_the_hubs_and_the_forecast_holds():
    graph = dt.Graph.from_networkx(nx.balanced_tree(2, 2))
    plan, full = dt.choose_nodes(dt.SI(graph), 4, num_cascades=3000), dt.simulate(dt.SI(graph, couplings(graph)), 3000)
    ours, hubs = (
        dt.fit(dt.SI(graph), full.hide(set(range(7)) - set(nodes))).stderr.mean() for nodes in (plan.chosen, range(4))
    )
    assert ours < 0.8 * hubs
    assert plan.stderr == pytest.approx(ours.item(), rel=0.5)


def test_a_slow_spread_is_looked_at_late():
    graph = dt.Graph.from_networkx(nx.path_graph(5))
    fast, slow = (dt.choose_snapshots(dt.SI(graph, alpha), 2).chosen for alpha in (0.7, 0.05))
    assert fast[1] <= 4 < 6 <= slow[1]


def test_from_the_command_line(command):
    Path("e.csv").write_text("source,target,alpha\na,b,0.9\nb,c,0.5\n")
    Path("t.csv").write_text("node,time,active\nb,1,0.25\n")
    assert command("design e.csv --seeds 1").out.split() == ["node", "a"]
    assert command("design e.csv --weaken 1 --sources a").out.split()[1] == "a,b"
    assert float(command("design e.csv --targets t.csv --sources a").out.split()[1][4:]) == pytest.approx(
        0.25, abs=1e-4
    )
    assert "c" in command("measure --couplings e.csv --nodes 2").out.split()
    assert len(command("measure --couplings e.csv --times 3").out.split()) == 4
