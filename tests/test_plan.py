"""Every approximation that a plan accepts is in the notes."""

from dataclasses import replace

import networkx as nx
import pytest

import dmptorch as dt
from dmptorch.fitting import likelihood

CLIQUE = dt.Graph.from_networkx(nx.complete_graph(10))
ROUGH = {"tolerance": 0.5, "sweeps": 4, "prior": None, "starts": 1}


def loop_notes(notes):
    return [note for note in notes if "belief propagation alone" in note]


def seen(process=dt.SI, hidden=6):
    return dt.simulate(process(CLIQUE, 0.15), 200, 6, sources=[9]).hide(range(hidden))


@pytest.mark.parametrize(
    ("process", "options", "budget", "reason"),
    [
        (dt.SI, {"refine": False}, {}, "no correction was asked for"),
        (dt.SI, {}, {"largest": 10, "sampling": 10}, "no correction is tried above 10"),
        (dt.SI, {}, {"sampling": 10}, "sampling would take"),
    ],
)
def test_a_fit_says_where_loops_stay_uncorrected(process, options, budget, reason, monkeypatch):
    monkeypatch.setattr(likelihood, "BUDGET", replace(likelihood.BUDGET, **budget))
    (note,) = loop_notes(dt.fit(process(CLIQUE), seen(process), dt.EM(**ROUGH, **options)).notes)
    assert "6 nodes (0, 1, 2, 3, 4, ...)" in note
    assert reason in note


@pytest.mark.parametrize("hidden", [1, 2, 6], ids=["a tree", "elimination", "sampling"])
def test_a_fit_with_no_such_loops_has_no_such_note(hidden):
    assert not loop_notes(dt.fit(dt.SI(CLIQUE), seen(hidden=hidden), dt.EM(**ROUGH)).notes)


def test_the_tools_say_so_too():
    large = dt.SI(dt.Graph.from_networkx(nx.complete_graph(20)), 0.05)
    assert "sampled" in dt.reconstruct(large, dt.simulate(large, 1, 6, sources=[19]).hide(range(17)), 0).notes[0]
    sparse = dt.SI(dt.Graph.from_networkx(nx.random_regular_graph(3, 40, seed=0)), 0.3)
    assert loop_notes(dt.evaluate(sparse, dt.simulate(sparse, 20, 8, sources=[39]).hide(range(37))).notes)
    assert "belief propagation" in dt.choose_snapshots(dt.SI(dt.Graph.from_networkx(nx.cycle_graph(4))), 2, 5).notes[0]
    assert not dt.choose_snapshots(dt.SI(dt.Graph.from_networkx(nx.path_graph(3))), 2, 4).notes
