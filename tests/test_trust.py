"""A default fit is right, or says what it cannot know, on problems unlike the paper's."""

import importlib
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from oracles import couplings

import dmptorch as dt
from dmptorch.analysis.placebo import rewire
from dmptorch.fitting.result import has_one_source

PATH = dt.Graph.from_networkx(nx.path_graph(5))


def misses(result, truth):
    """In standard errors."""
    return np.abs(result.alpha.numpy() - truth) / result.stderr.numpy()


def said(result):
    return "\n".join(result.notes)


@pytest.mark.slow
def test_intervals_cover_on_random_problems(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[1] / "scripts")
    calibration = importlib.import_module("calibration")
    small = calibration.TRAITS | {"network": ["tree", "clique", "directed"], "cascades": [3, 30]}
    rows = pd.DataFrame([{"seed": s} | calibration.judge(calibration.draw_problem(s, small)) for s in range(40)])
    judged = rows.dropna(subset="coverage")
    assert len(judged) >= 35
    assert 0.9 < judged["coverage"].mean() < 0.995
    assert not judged["wrong"].any()
    assert judged["warned"].sum() <= 2
    assert f"| all | {len(judged)} |" in calibration.table(rows)


@pytest.mark.parametrize("start", [0.5, 0.4], ids=["by default", "from a poor start"])
def test_tiny_couplings(start):
    graph = dt.Graph.from_networkx(nx.random_regular_graph(4, 20, 1))
    truth = couplings(graph, low=2e-5, high=1e-4)
    result = dt.fit(dt.SI(graph, start), dt.simulate(dt.SI(graph, truth), 10_000, 2000, sources="one"))
    assert 0.7 < np.mean(misses(result, truth) ** 2) < 1.5


@pytest.mark.parametrize(("method", "tries"), [("em", 2), ("em", 60), ("mle", 60), ("dmp-likelihood", 60)])
def test_many_contacts_do_not_strand_the_default_start(method, tries):
    contacts = np.full((PATH.num_edges, 1), float(tries))
    seen = dt.simulate(dt.SI(PATH, 0.005, contacts=contacts), 3000, 6, sources="one")
    assert dt.fit(dt.SI(PATH, tied="all", contacts=contacts), seen, method).alpha[0] == pytest.approx(0.005, rel=0.2)


@pytest.mark.parametrize(("method", "hidden"), [("auto", []), ("auto", [2]), ("mle", []), ("dmp", [2])])
def test_the_unit_of_time_changes_nothing(method, hidden):
    days = dt.simulate(dt.ContinuousSI(PATH, couplings(PATH)), 500, 5.0, sources="one").to_times().numpy()
    fits = []
    for unit in (1, 86_400):
        seen = dt.Cascades.from_times(days * unit, 5.0 * unit, continuous=True).hide(hidden)
        fits.append(dt.fit(dt.ContinuousSI(PATH), seen, method).alpha * unit)
    torch.testing.assert_close(*fits, rtol=0.01, atol=0)


@pytest.mark.parametrize("method", ["auto", dt.EM(refine=False)])
def test_a_dense_graph_with_weak_couplings_beats_a_constant(method):
    graph = dt.Graph.from_networkx(nx.complete_graph(30))
    truth = couplings(graph, low=0, high=0.05)
    result = dt.fit(dt.SI(graph), dt.simulate(dt.SI(graph, truth), 200, 8, sources="one"), method)
    assert result.alpha.mean() == pytest.approx(truth.mean(), rel=0.06)
    assert dt.mean_error(graph, result.alpha, truth) < np.abs(truth - np.median(truth)).mean()


@pytest.mark.parametrize("method", ["auto", dt.EM(refine=False)])
def test_a_lone_strong_edge_survives_the_prior(method):
    graph = dt.Graph.from_networkx(nx.random_regular_graph(4, 50, 0))
    truth = couplings(graph, low=0.03, high=0.05)
    truth[7] = 0.7
    result = dt.fit(dt.SI(graph), dt.simulate(dt.SI(graph, truth), 800, 6, sources="one"), method)
    assert result.alpha[7] > 0.45
    assert misses(result, truth)[7] < 3


@pytest.mark.parametrize("method", ["auto", dt.EM(prior=None)])
def test_one_outbreak_has_the_exact_error_bar(method):
    """Pairs in one cascade, seen at the end: a binomial count of `1 - (1 - alpha) ** 3`."""
    graph = dt.Graph(np.arange(400).reshape(2, 200))
    seen = dt.simulate(dt.SI(graph, 0.2), 1, 4, sources=range(200)).snapshots([0, 3])
    share = seen.num_events / 200 - 1
    result = dt.fit(dt.SI(graph, tied="all"), seen, method)
    assert result.alpha[0] == pytest.approx(1 - (1 - share) ** (1 / 3), rel=0.01)
    assert result.stderr[0] == pytest.approx((share * (1 - share) / 200) ** 0.5 / 3 / (1 - share) ** (2 / 3), rel=0.03)


def test_too_few_cascades_for_the_information_are_warned_of():
    graph = dt.Graph.from_networkx(nx.path_graph(12))
    seen = dt.simulate(dt.SI(graph, 0.5), 20, 8, sources=[0]).hide([3])
    with pytest.warns(dt.FitWarning, match="20 cascades with unknown times are too few"):
        dt.fit(dt.SI(graph), seen, "mle")


@pytest.mark.parametrize(
    ("sources", "look", "law"),
    [
        ({"sources": [0]}, lambda seen: seen.snapshots([1, 3, 5]), "of them are at 0"),
        ({"sources": [0]}, lambda seen: seen.hide([0]), "of them are at 0"),
        ({"sources": "one"}, lambda seen: seen.hide([2]), "one in each cascade"),
        ({"initial": [0.1, 0.1, 0.5, 0.1, 0.1]}, lambda seen: seen.hide([2]), "independent"),
    ],
    ids=["fixed", "fixed and hidden", "one", "independent"],
)
def test_the_law_of_sources_is_learned(sources, look, law):
    result = dt.fit(dt.SI(PATH), look(dt.simulate(dt.SI(PATH, 0.4), 5000, 6, **sources)))
    assert misses(result, 0.4)[result.identifiable].max() < 3.5
    assert result.stderr[3] < 0.02
    assert law in said(result)


def test_one_source_can_be_asked_for(tmp_path):
    seen = dt.simulate(dt.SI(PATH, 0.4), 20, 6, sources="one").hide([1, 2])
    result = dt.fit(dt.SI(PATH, tied="all"), seen, hidden_sources="one")
    assert "one in each cascade" in said(result)
    result.save(tmp_path / "fit.pt")
    assert has_one_source(dt.load(tmp_path / "fit.pt"))
    with pytest.raises(dt.InputError, match="'em'"):
        dt.fit(dt.SI(PATH), seen, "mle", hidden_sources="one")
    with pytest.raises(dt.InputError, match="cascade 0 has 2 seen sources"):
        dt.fit(dt.SI(PATH), dt.simulate(dt.SI(PATH), 5, sources=[0, 4]), hidden_sources="one")
    with pytest.raises(dt.InputError, match="'one' or 'learned'"):
        dt.fit(dt.SI(PATH), seen, hidden_sources="two")


@pytest.mark.parametrize("process", [dt.SI, dt.IC])
def test_one_unseen_source_in_each_cascade_gives_the_true_coupling(process):
    seen = dt.simulate(process(PATH, 0.4), 400, 6, sources="one").hide([2])
    result = dt.fit(process(PATH, tied="all"), seen, hidden_sources="one")
    assert abs(result.alpha[0] - 0.4) < 3 * result.stderr[0] < 0.07


def test_hidden_nodes_that_are_never_sources_are_noticed_on_loops():
    graph = dt.Graph.from_networkx(nx.complete_graph(10))
    seen = dt.simulate(dt.SI(graph, 0.05), 2000, 6, initial=[0] * 6 + [0.3] * 4).hide(range(6))
    result = dt.fit(dt.SI(graph, tied="all"), seen, dt.EM(refine=False, starts=1))
    assert "as learned" in said(result)
    assert result.alpha[0] == pytest.approx(0.05, rel=0.1)


def test_cascades_without_a_first_event_do_not_count():
    model = dt.SI(PATH, 0.4, background=0.02)
    seen = dt.simulate(model, 10_000, 8, initial=np.zeros(5)).from_first_event()
    result = dt.fit(dt.SI(PATH, background=0.1), seen)
    row = result.coefficients().loc["background"]
    assert abs(row["estimate"] - 0.02) < 3 * row["stderr"] < 0.005
    assert "no time 0 to count from" in said(result)
    is_empty = (seen.to_times() > 0).all(dim=1)
    assert is_empty.any()
    assert not model.log_prob(seen)[is_empty].any()


def test_few_numbers_identify_few_couplings():
    graph = dt.Graph.from_networkx(nx.complete_graph(4))
    seen = dt.simulate(dt.SI(graph, couplings(graph)), 10_000, 4).hide([0, 1]).snapshots([3])
    assert dt.fit(dt.SI(graph), seen, dt.EM(starts=1), hidden_sources=0.25).identifiable.sum() <= 3


def test_optima_that_fit_alike_share_the_intervals():
    """The delays into and out of a hidden node can change places."""
    graph = dt.Graph.from_edges([("a", "h"), ("h", "c")], directed=True)
    seen = dt.simulate(dt.SI(graph, [0.2, 0.8]), 20_000, 12, sources=["a"]).hide(["h"])
    alone, result = (dt.fit(dt.SI(graph, [0.7, 0.3]), seen, method) for method in (dt.EM(starts=1), "auto"))
    assert misses(alone, [0.2, 0.8]).min() > 10
    lower, upper = result.interval()
    assert (lower < 0.21).all()
    assert (upper > 0.79).all()
    assert not result.identifiable.any()
    assert 0.3 < np.mean([model.alpha[0].item() < 0.5 for model in result.sample(100)]) < 0.7


def test_each_part_of_a_graph_takes_its_best_optimum():
    """Each of three chains starts with its delays swapped. A second receiver of the hidden node tells them apart."""
    edges = [(f"{a}{k}", f"{b}{k}") for k in range(3) for a, b in ("ah", "hc", "hd")]
    graph = dt.Graph.from_edges(edges, directed=True)
    truth = np.tile([0.9, 0.1, 0.05], 3)
    seen = dt.simulate(dt.SI(graph, truth), 4000, 10, sources=["a0", "a1", "a2"]).hide(["h0", "h1", "h2"])
    result = dt.fit(dt.SI(graph, np.tile([0.1, 0.9, 0.1], 3)), seen, dt.EM(starts=9), hidden_sources=False)
    assert misses(result, truth).max() < 3.5


@pytest.mark.parametrize("directed", [False, True])
def test_rewiring_keeps_degrees_and_little_else(directed):
    graph = dt.Graph.from_networkx(nx.gnm_random_graph(60, 400, seed=0, directed=directed))
    other = rewire(graph, 0)
    for ours, theirs in zip(graph.edge_index, other.edge_index, strict=True):
        assert torch.equal(ours.bincount(), theirs.bincount())
    mutual = [[(b, a) in set(each.edges) for a, b in each.edges] for each in (graph, other)]
    assert mutual[0] == mutual[1]
    assert len(set(graph.edges) & set(other.edges)) < 0.35 * graph.num_edges


@pytest.mark.parametrize("contagious", [False, True])
def test_only_contagion_beats_the_placebo(contagious, tmp_path):
    graph, rng = dt.Graph.from_networkx(nx.random_regular_graph(4, 20, seed=0)), np.random.default_rng(0)
    seen = dt.simulate(dt.SI(graph, 0.08), 300, 12, sources="one")
    if not contagious:  # some cascades are simply more popular than others
        times = rng.geometric(rng.choice([0.01, 0.15], (300, 1)), (300, 20)).clip(max=12)
        seen = dt.Cascades.from_times(np.where(seen.to_times() == 0, 0, times), 12)
    train, test = seen.split(0.3)
    result = dt.fit(dt.SI(graph, tied="all"), train)
    evaluation = dt.evaluate(result.model, test, train)
    row = evaluation.scores.set_index("model").loc
    assert row["no network", "behind_fit"] > 2 * row["no network", "stderr"]
    dt.write_report(tmp_path / "r.html", result, seen, evaluation)
    assert ("The graph helps" in (tmp_path / "r.html").read_text()) == contagious


def test_parts_do_not_narrow_a_ridge():
    graph = dt.Graph.from_edges([("a", "h"), ("h", "c")], directed=True)
    seen = dt.simulate(dt.IC(graph, [0.8, 0.2]), 3000, 3, sources=["a"]).hide(["h"])
    method = dt.EM(refine=False, starts=1)
    whole, parts = (dt.fit(dt.IC(graph), given, method) for given in (seen, [seen[k::10] for k in range(10)]))
    assert not parts.identifiable.any()
    assert (parts.stderr > 0.7 * whole.stderr).all()


def test_a_narrow_prior_identifies_nothing():
    graph = dt.Graph.from_edges([("a", "h"), ("h", "c"), ("a", "d")], directed=True)
    seen = dt.simulate(dt.IC(graph, [0.9, 0.18, 0.4]), 3000, 3, sources=["a"]).hide(["h"])
    assert dt.fit(dt.IC(graph), seen, dt.EM(prior=dt.Prior(0.4, 2000))).identifiable.tolist() == [False, False, True]


@pytest.mark.parametrize("hidden", [[], [2]])
@pytest.mark.parametrize("start", [{"alpha": 1e-9, "background": 0.05}, {"alpha": 0.3, "background": 1e-10}])
def test_a_start_in_the_wrong_unit_changes_nothing(start, hidden):
    seen = dt.simulate(dt.ContinuousSI(PATH, 0.3, background=0.05), 500, 5.0, sources="one", initial=[1, 1, 0, 1, 1])
    result = dt.fit(dt.ContinuousSI(PATH, tied="all", **start), seen.hide(hidden))
    table = result.coefficients()
    assert ((table["estimate"] - [0.3, 0.05]).abs() < 3.5 * table["stderr"]).all()
    assert "far from the scale of the data" in said(result)


@pytest.mark.parametrize(
    ("model", "look", "warning"),
    [
        (dt.DelayedSI(PATH, profile=5), lambda seen: seen, "give profile=4"),
        (dt.SI(PATH, tied="all"), lambda seen: seen.hide([2]).from_first_event(), "need not be its start"),
        (dt.SI(PATH, contacts=np.ones((8, 2))), lambda seen: seen.from_first_event(), "must count from it too"),
        (dt.SI(PATH, background=0.1), lambda seen: seen[(seen.to_times() < 5).any(dim=1)], "no cascade is empty"),
    ],
)
def test_what_the_likelihood_does_not_allow_for_is_warned_of(model, look, warning):
    seen = dt.simulate(dt.SI(PATH, 0.3, background=0.02), 500, 5)
    with pytest.warns(dt.FitWarning, match=warning):
        dt.fit(model, look(seen))


def twins_into_a_hub(senders):
    """The senders `i` and `i + senders / 2` always begin together, so only their joint strength can be known."""
    rng = np.random.default_rng(0)
    graph = dt.Graph(np.stack([np.arange(senders) + 1, np.zeros(senders, dtype=int)]))
    truth, begins = rng.uniform(0, 0.4, senders), np.tile(rng.random((6000, senders // 2)) < 3 / senders, 2)
    hub = np.where(rng.random(6000) < np.exp(begins @ np.log1p(-truth)), 2, 1)
    return graph, truth, dt.Cascades.from_times(np.column_stack([hub, np.where(begins, 0, 2)]), 2)


def test_the_error_bars_at_a_hub_allow_for_senders_that_are_active_together():
    graph, truth, seen = twins_into_a_hub(200)
    result = dt.fit(dt.SI(graph), seen, dt.EM(refine=False, prior=dt.Prior(0.2, 5)))
    lower, upper = (bound.numpy() for bound in result.interval())
    assert ((lower <= truth) & (truth <= upper)).mean() > 0.9


def test_a_hub_too_large_for_that_says_so():
    graph, _, seen = twins_into_a_hub(402)
    with pytest.warns(dt.FitWarning, match="402 couplings lead into nodes that each have over 400"):
        dt.fit(dt.SI(graph), seen, dt.EM(refine=False, prior=dt.Prior(0.2, 5)))


def hidden_clique(nodes, hidden, horizon, cascades, strong):
    """Couplings of four types. Only the edges between hidden nodes are strong."""
    graph = dt.Graph.from_networkx(nx.complete_graph(nodes))
    from_hidden, to_hidden = graph.edge_index.numpy() < hidden
    kind = 2 * ~from_hidden + ~to_hidden
    alpha = np.array([strong, 0.9 / horizon, 0.3 / horizon, 0.3 / horizon])[kind]
    is_visible = np.arange(nodes) >= hidden
    full = dt.simulate(dt.SI(graph, alpha), cascades, horizon, sources="one", initial=is_visible, seed=2)
    return dt.SI(graph, alpha, tied=kind.tolist()), full.hide(range(hidden)), kind


@pytest.mark.slow
def test_strongly_coupled_hidden_nodes_are_sampled_together_over_a_long_horizon():
    truth, seen, kind = hidden_clique(10, 4, 200, 500, 0.9)
    result = dt.fit(truth, seen, freeze=torch.tensor(kind == 0))
    assert ((result.alpha - truth.alpha).abs() <= 3 * result.stderr + 1e-12).all()


@pytest.mark.slow
def test_a_hidden_triangle_is_summed_over_exactly_from_the_default_start():
    truth, seen, kind = hidden_clique(8, 3, 100, 300, 0.9)
    result = dt.fit(dt.SI(truth.graph, tied=kind.tolist()), seen)
    assert ((result.alpha - truth.alpha).abs() <= 3 * result.stderr)[kind > 0].all()
    lower, upper = (bound[kind == 1] / truth.alpha[kind == 1] for bound in result.interval())
    assert ((lower > 0.5) & (lower < 1) & (upper > 1) & (upper < 4)).all()


@pytest.mark.parametrize(("sources", "law"), [({"initial": [0.25] * 4}, "independent"), ({"sources": "one"}, "one in")])
def test_noisy_times_do_not_hide_the_law_of_the_sources(sources, law):
    graph = dt.Graph.from_networkx(nx.path_graph(4))
    seen = dt.simulate(dt.SI(graph, 0.4), 400, 8, **sources).corrupt(dt.PoissonNoise(0.3))
    result = dt.fit(dt.SI(graph, tied="all"), seen)
    assert f"sources, as learned: {law}" in " ".join(result.notes)
    assert abs(result.alpha[0] - 0.4) < 3 * result.stderr[0]
