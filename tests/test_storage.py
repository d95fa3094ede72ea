import datetime
import itertools
import os

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from conftest import ROOT
from torch import nn

import dmptorch as dt

LABELS = ["a", 7, (1, "x"), datetime.date(2020, 1, 2)]


@pytest.fixture(scope="module")
def result():
    model = dt.SI(dt.Graph.from_networkx(nx.path_graph(LABELS)), tied=True, background=0.05)
    return dt.fit(model, dt.simulate(model, 300))


def test_round_trip(result, tmp_path):
    result.save(tmp_path / "fit.pt")
    loaded = dt.load(tmp_path / "fit.pt")
    assert loaded.to_frame().equals(result.to_frame())
    assert list(loaded.to_networkx()) == LABELS
    assert (loaded.notes, loaded.converged) == (result.notes, result.converged)
    assert torch.equal(loaded.model(torch.eye(4)), result.model(torch.eye(4)))
    assert torch.load(tmp_path / "fit.pt", weights_only=True)["version"] == 4


def test_damaged_foreign_and_newer_files_are_refused(result, tmp_path):
    path = tmp_path / "fit.pt"
    result.save(path)
    whole, content = path.read_bytes(), torch.load(path)
    for damaged in (b"", whole[: len(whole) // 2], whole[:200] + b"\xff" * 8 + whole[208:]):
        path.write_bytes(damaged)
        with pytest.raises(dt.InputError, match="not a whole dmptorch result"):
            dt.load(path)
    for other, message in (({"weights": torch.zeros(1)}, "another kind"), (content | {"version": 99}, "upgrade")):
        torch.save(other, path)
        with pytest.raises(dt.InputError, match=message):
            dt.load(path)


def test_a_full_disk_leaves_the_earlier_file(result, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit.pt").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="earlier file is unchanged"):
        result.save(tmp_path / "fit.pt")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("fit.pt", "earlier")]


EDGES = [("a", "b"), ("b", "c"), ("c", "d"), ("b", "d")]


def numbered(edges, **options):
    """A model in which every edge and node has a value of its own."""
    graph = dt.Graph.from_edges(edges)
    alpha = np.linspace(0.1, 0.8, 8) if not options.get("tied") else np.tile(np.linspace(0.1, 0.8, 4), 2)
    return dt.SIR(graph, alpha, background=np.linspace(0.01, 0.04, 4), recovery=np.linspace(0.2, 0.5, 4), **options)


def by_label(model):
    nodes = zip(model.background.tolist(), model.recovery.tolist(), strict=True)
    return dict(zip(model.graph.edges, model.alpha.tolist(), strict=True)), dict(
        zip(model.graph.labels, nodes, strict=True)
    )


@pytest.mark.parametrize("tied", [False, True])
def test_a_state_dict_follows_its_edges_and_nodes_into_another_order(tied, tmp_path):
    saved, other = numbered(EDGES, tied=tied), numbered([(b, a) for a, b in reversed(EDGES)], tied=tied)
    torch.save(torch.nn.Sequential(saved).state_dict(), tmp_path / "state.pt")
    torch.nn.Sequential(other).load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    assert by_label(other) == by_label(saved)


def test_contacts_follow_their_edges():
    graphs = dt.Graph.from_edges(EDGES), dt.Graph.from_edges(EDGES[::-1])
    saved, other = (dt.SI(graph, contacts=np.arange(16).reshape(8, 2)) for graph in graphs)
    other.load_state_dict(saved.state_dict())
    assert torch.equal(other.contacts[graphs[1].edge_ids(graphs[0].edges)], saved.contacts)


def test_a_state_dict_of_another_graph_is_refused_unless_its_values_belong_to_no_edge():
    ring = [("a", "b"), ("b", "c"), ("c", "d"), ("d", "a")]
    with pytest.raises(dt.InputError, match=r"'couplings\.raw' for each edge of another graph"):
        numbered(ring).load_state_dict(numbered(EDGES).state_dict())
    renamed = numbered([(a.upper(), b.upper()) for a, b in EDGES])
    renamed.load_state_dict(numbered(EDGES).state_dict())
    saved, other = (
        dt.SI(dt.Graph.from_edges(edges), dt.Computed(nn.Sequential(nn.Linear(1, 1), nn.Sigmoid()), torch.ones(8, 1)))
        for edges in (EDGES, ring)
    )
    other.load_state_dict(saved.state_dict())
    assert torch.equal(other.alpha, saved.alpha)


def test_a_module_with_its_own_value_for_each_edge_is_not_reordered_by_guess():
    class Logits(nn.Module):
        def __init__(self):
            super().__init__()
            self.logits = nn.Parameter(torch.zeros(8))

        def forward(self):
            return self.logits.sigmoid()

    saved, other = (dt.SI(dt.Graph.from_edges(edges), Logits()) for edges in (EDGES, EDGES[::-1]))
    saved.load_state_dict(saved.state_dict())
    with pytest.raises(dt.InputError, match=r"or order, and 'couplings\.logits' may hold"):
        other.load_state_dict(saved.state_dict())


def test_a_state_dict_of_the_first_release_loads():
    model = dt.SI(dt.Graph.from_networkx(nx.cycle_graph(4)), background=[0.5] * 4)
    model.load_state_dict(torch.load(ROOT / "tests" / "stored" / "state-v1.pt"))
    np.testing.assert_allclose(model.alpha.detach(), np.linspace(0.1, 0.8, 8))
    np.testing.assert_allclose(model.background.detach(), [0.01, 0.02, 0.03, 0.04])


def _path(names):
    return dt.Graph.from_edges(list(itertools.pairwise(names)))


@pytest.mark.parametrize("change", [torch.Tensor.bfloat16, lambda held: held.clone().mul_(0.9).add_(held, alpha=0.1)])
@pytest.mark.parametrize(("ours", "theirs"), [("abcd", "dcba"), ([1.0, 2.0, 3.0], [3, 2, 1])])
def test_a_cast_or_averaged_state_dict_still_names_its_graph(change, ours, theirs):
    saved, loaded = dt.SI(_path(ours), np.linspace(0.1, 0.9, 2 * len(ours) - 2)), dt.SI(_path(theirs))
    loaded.load_state_dict({name: change(held) for name, held in saved.state_dict().items()})
    found = loaded.alpha[loaded.graph.edge_ids(saved.graph.edges)]
    torch.testing.assert_close(found, saved.alpha, rtol=0, atol=0.01)


def test_a_state_dict_of_a_graph_with_some_of_the_same_labels_is_refused():
    with pytest.raises(dt.InputError, match="another graph"):
        dt.SI(_path("bcde")).load_state_dict(dt.SI(_path("abcd")).state_dict())


@pytest.mark.parametrize("other", [_path("dcba"), dt.Graph.from_edges([("a", leaf) for leaf in "bcd"])])
def test_own_values_for_each_edge_are_not_loaded_onto_other_edges(other):
    class Own(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.table = torch.nn.Parameter(torch.rand(2, 6))

        def forward(self):
            return self.table.mean(dim=0)

    with pytest.raises(dt.InputError, match=r"couplings\.table"):
        dt.SI(other, Own()).load_state_dict(dt.SI(_path("abcd"), Own()).state_dict())


def test_auto_resumes_the_first_releases_fit_of_sir_with_its_method(tmp_path):
    (tmp_path / "held").write_bytes((ROOT / "tests" / "stored" / "sir-v1.checkpoint").read_bytes())
    model = dt.SIR(dt.Graph.from_networkx(nx.path_graph(3)), backend="scatter")
    seen = dt.Cascades.from_times([[0, 1, 2], [0, 2, 5], [0, 5, 5], [1, 0, 3], [5, 1, 0]] * 20, 5)
    result = dt.fit(model, seen, checkpoint=tmp_path / "held", resume=True)
    assert (result.method, result.notes) == ("dmp-likelihood", ("resumed after iteration 6",))
    assert result.alpha.tolist() == pytest.approx([0.4489, 0.3708, 0.5696, 0.5780], abs=1e-4)


def staged(silent="A", weight=0.5, **options):
    transitions = [
        dt.Infection("S", "E", by={silent: weight, "I": 1.0}),
        dt.Progression("E", {silent: 0.3, "I": 0.7}, duration=np.array([0.5, 0.5])),
        dt.Progression(silent, "R", chance=np.float32(0.25)),
        dt.Progression("I", "R", duration=2),
    ]
    return dt.Compartments(_path("abc"), 0.5, "all", transitions=transitions, **options)


STAGED = {
    "sis": lambda: dt.SIS(_path("abc"), 0.5, "all", recovery=[0.2, 0.3, 0.4]),
    "sirs": lambda: dt.SIRS(_path("abc"), 0.5, "all", waning=0.3, background=0.02),
    "compartments": lambda: staged(np.str_("silent carrier"), sources={"I": 0.1, "E": 0.9}),
}


@pytest.mark.parametrize("name", STAGED)
def test_a_fit_with_reinfection_or_declared_states_opens_whole(name, tmp_path):
    seen = dt.simulate(model := STAGED[name](), 100, 8, sources="one")
    (result := dt.fit(model, seen)).save(tmp_path / "fit.pt")
    loaded = dt.load(tmp_path / "fit.pt")
    assert (type(loaded.model), loaded.model.state_names) == (type(model), model.state_names)
    pd.testing.assert_frame_equal(loaded.coefficients(), result.coefficients())
    assert torch.equal(loaded.model.log_prob(seen), result.model.log_prob(seen))
    assert dt.simulate(loaded.model, 20).states.equals(dt.simulate(result.model, 20).states)
    model.load_state_dict(loaded.model.state_dict())
    assert torch.equal(model.log_prob(seen), result.model.log_prob(seen))


@pytest.mark.parametrize("name", ["seir-v3", "compartments-v4"])
def test_stored_durations_keep_the_names_of_their_rows(name):
    stored = ROOT / "tests" / "stored" / name
    expected = pd.read_csv(stored.with_suffix(".csv"), index_col="name")
    pd.testing.assert_frame_equal(dt.load(stored.with_suffix(".pt")).coefficients(), expected, check_index_type=False)


@pytest.mark.parametrize("other", [{"weight": 0.25}, {"sources": {"E": 0.5, "I": 0.5}}])
def test_a_checkpoint_of_another_declared_process_is_refused(other, tmp_path):
    seen, options = dt.simulate(staged(), 50, 8, sources="one"), {"checkpoint": tmp_path / "held", "resume": True}
    dt.fit(staged(), seen, checkpoint_every=0, **options)
    assert any("resumed" in note for note in dt.fit(staged(), seen, **options).notes)
    with pytest.raises(dt.InputError, match="checkpoint"):
        dt.fit(staged(**other), seen, **options)


def test_a_state_dict_of_another_process_is_refused():
    def declared(after):
        return dt.Compartments(graph, transitions=[dt.Infection("S", "I", "I"), dt.Progression("I", after, 0.2)])

    graph = _path("abc")
    models = [declared("R"), declared("S"), staged(), staged(weight=0.25), dt.SIRS(graph), dt.Rumour(graph)]
    for saved, other in itertools.permutations(models, 2):
        with pytest.raises(dt.InputError, match="other states or transitions"):
            other.load_state_dict(saved.state_dict(), strict=False)
    nn.Sequential(staged()).load_state_dict(nn.Sequential(staged()).bfloat16().state_dict())
