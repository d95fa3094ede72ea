"""Background rates, unknown starts, validation and the report."""

from html.parser import HTMLParser
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from oracles import couplings, exact_log_likelihood, look, random_tree

import dmptorch as dt

GRAPH = dt.Graph.from_networkx(nx.random_labeled_tree(12, seed=0))
TRUTH = couplings(GRAPH)


@pytest.mark.parametrize("hidden", [[], [3, 5]])
def test_auto_adds_a_background_and_learns_it(hidden):
    rates = np.linspace(0.005, 0.06, 12)
    result = dt.fit(dt.SI(GRAPH), dt.simulate(dt.SI(GRAPH, TRUTH, background=rates), 10_000).hide(hidden))
    assert "added a background rate" in result.notes[0]
    assert dt.mean_error(GRAPH, result.alpha, TRUTH, hidden) < 0.025
    assert np.delete(np.abs(result.model.background.detach().numpy() - rates), hidden).max() < 0.008


@pytest.mark.parametrize("method", ["dmp", "dmp-likelihood", "mle", "em"])
def test_each_method_learns_a_shared_background(method):
    seen = dt.simulate(dt.SI(GRAPH, TRUTH, background=0.03), 20_000, 6).hide([3])
    learned = dt.fit(dt.SI(GRAPH, background=0.1), seen, method).model.background
    assert learned[0].item() == pytest.approx(0.03, abs=0.003)


def test_an_unknown_start_is_allowed_for():
    graph = dt.Graph.from_networkx(nx.random_labeled_tree(30, seed=0))
    truth = couplings(graph, low=0.2)
    seen = dt.simulate(dt.SI(graph, truth), 4000, 20, sources="one").hide(range(9)).from_first_event().truncate(6)
    allowing, naive = (dt.fit(dt.SI(graph), seen, dt.EM(refine=False), hidden_sources=h) for h in (None, 1 / 30))
    errors = [dt.mean_error(graph, result.alpha, truth, seen.hidden) for result in (allowing, naive)]
    assert "before its first event" in " ".join(allowing.notes)
    assert errors[0] < 0.5 * errors[1]


def test_nodes_on_one_side_only():
    graph = dt.Graph.from_edges([("a", "b"), ("b", "quiet")])
    seen = dt.Cascades.from_frame(pd.DataFrame({"cascade": 1, "node": ["a", "b", "new"], "time": [0, 1, 2]}), 4)
    assert list(graph.with_nodes(seen.labels).labels) == ["a", "b", "quiet", "new"]
    dropped = seen.align(graph, drop_unknown=True)
    assert dropped.to_times().tolist() == [[0, 1, 4]]
    assert "left out 1 events of 1 nodes" in dropped.notes[-1]
    assert "1 nodes never activate ('quiet')" in dt.fit(dt.SI(graph), dropped).notes[0]


def test_split_holds_out_every_fifth():
    train, test = dt.Cascades.from_times(np.arange(10)[:, None], 10).split(0.2)
    assert (len(train), test.to_times().flatten().tolist()) == (8, [4, 9])


def test_the_held_out_score_is_the_likelihood():
    model = dt.SI(random_tree(0), couplings(random_tree(0)), background=0.05)
    test = look(dt.simulate(model, 60, 4), hidden=[2])
    expected = exact_log_likelihood(model, test, 0.2).mean().item()
    found = dt.evaluate(model, test.cascades, hidden_sources=0.2).scores["log_likelihood"][0]
    assert found == pytest.approx(expected, rel=1e-9)


def test_the_true_model_wins_and_is_calibrated():
    model = dt.SI(GRAPH, TRUTH)
    train, test = dt.simulate(model, 3000, 5, sources="one").split(0.5)
    found = dt.evaluate(model, test, train)
    assert found.scores["model"].tolist() == ["fit", "no network", "one coupling", "rewired"]
    assert (found.scores["behind_fit"] > 3 * found.scores["stderr"])[1:].all()
    bins = found.calibration.query("model == 'fit' and count > 300")
    np.testing.assert_allclose(bins["observed"], bins["predicted"], atol=0.06)


def test_an_impossible_held_out_event_is_reported():
    found = dt.evaluate(dt.SI(dt.Graph([[0, 1], [1, 2]])), dt.Cascades.from_times([[0, 4, 2], [0, 1, 2]], 4))
    assert found.scores["log_likelihood"][0] == -np.inf
    assert "background" in found.notes[-1]


def test_the_report_keeps_labels_as_text_and_needs_nothing_else(command):
    label = "<script>alert(1)</script>"
    Path("g.csv").write_text(f"source,target\n{label},b&c\nb&c,$d$\n")
    command("simulate --graph g.csv --sources one --out c.csv")
    assert "no network" in command("fit c.csv --graph g.csv --report r.html --save fit.pt").err
    assert "one coupling" in command("evaluate fit.pt c.csv --train c.csv --calibration-out cal.csv").out
    tags, text, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, pairs: tags.extend([tag, *dict(pairs)]), text.append
    parser.feed(page := Path("r.html").read_text(encoding="utf-8"))
    assert {label, "b&c", "Calibration"} <= set(text)
    assert not {"script", "src", "href"} & set(tags)
    command("fit c.csv --graph g.csv --report r.html --validation 1.5", status=2)
    assert Path("r.html").read_text(encoding="utf-8") == page
