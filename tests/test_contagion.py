"""The threshold and rumour processes in use, and the check of fit. `test_courses.py` holds them to enumeration."""

import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from oracles import assert_frequencies, couplings, random_tree

import dmptorch as dt
from dmptorch.analysis.calibration import calibration
from dmptorch.analysis.exposure import Exposure
from dmptorch.analysis.goodness import check_fit
from dmptorch.data.cascades import dataset_of
from dmptorch.data.graph import topology_of
from dmptorch.data.sources import Sources
from dmptorch.inference.components.exact import Blocks, Exact
from dmptorch.inference.components.layout import Components
from dmptorch.inference.components.sampler import PathSampler
from dmptorch.inference.engines.base import Setting
from dmptorch.inference.evidence import Evidence
from dmptorch.inference.posterior import Query
from dmptorch.models.base import aligned, dynamics_of, structure_of

RING = dt.Graph.from_networkx(nx.connected_watts_strogatz_graph(16, 4, 0.3, seed=0))
ALPHA = couplings(RING, 0, 0.2, 0.8)
INITIAL = np.full(16, 0.15)
OWN = {dt.Threshold: {"thresholds": [0.4, 0.5, 0.1]}, dt.Rumour: {"stifling": 0.3}}
TRUTH = {dt.Threshold: [0.4, 0.5, 0.1], dt.Rumour: [0.3]}
each_process = pytest.mark.parametrize("kind", OWN, ids=["threshold", "rumour"])


def test_one_threshold_and_no_stifling_are_si():
    seen, initial = dt.simulate(dt.SI(RING, ALPHA), 30, 5, initial=INITIAL).hide([3]), torch.tensor(INITIAL)
    simple = dt.SI(RING, ALPHA)
    for model in (
        *(dt.Threshold(RING, ALPHA, thresholds=each) for each in ([1], [1, 0])),
        dt.Rumour(RING, ALPHA, stifling=0),
    ):
        torch.testing.assert_close(model(initial, 5), simple(initial, 5))
        torch.testing.assert_close(model.pairs(initial, 5), simple.pairs(initial, 5))
        slack = 0.05 if isinstance(model, dt.Rumour) else 1e-5  # unseen stops tie the nodes into dense loops
        torch.testing.assert_close(model.log_prob(seen), simple.log_prob(seen), atol=slack, rtol=0)


@each_process
@pytest.mark.parametrize("seed", range(3))
def test_dmp_is_exact_on_directed_trees_and_has_its_gradient(kind, seed):
    graph = random_tree(seed, 9, one_way=0.3)
    model, initial = kind(graph, couplings(graph, seed), **OWN[kind]), torch.full((9,), 0.25, dtype=torch.float64)
    times = dt.simulate(model, 20_000, 6, initial=initial, seed=seed).to_times().numpy()
    assert_frequencies((times[..., None] == np.arange(7)).mean(axis=0), model(initial, 6).detach(), 20_000)
    both = (times[:, graph.edge_index.numpy()] > 3).all(axis=1).mean(axis=0)
    assert_frequencies(both, model.pairs(initial, 6)[:, 3, 0, 0].detach(), 20_000)
    alpha = model.alpha.detach().requires_grad_()
    assert torch.autograd.gradcheck(lambda alpha: model(initial, 4, alpha=alpha), alpha, fast_mode=True)


def test_a_hub_counts_its_senders_binomially():
    """With 1,000 sources around it, the chance of every single history would underflow."""
    graph = dt.Graph([list(range(1, 1001)), [0] * 1000])
    model, silent = dt.Threshold(graph, 0.002, thresholds=[0, 0, 1]), 0.998 ** np.arange(4)
    inactive = sum(
        ways * (1 - silent) ** count * silent ** (1000 - count) for count, ways in enumerate((1, 1000, 499_500))
    )
    expected = -np.diff([1, *inactive, 0])
    np.testing.assert_allclose(model(torch.arange(1001) > 0, 4)[0].detach(), expected, atol=1e-12)
    seen = dt.Cascades.from_times([[time] + [0] * 1000 for time in range(1, 5)], 4)
    np.testing.assert_allclose(model.log_prob(seen).detach().exp(), expected[1:], rtol=1e-9)


@each_process
def test_equal_units_count_as_often_as_they_occur(kind):
    model = kind(RING, ALPHA, **OWN[kind])
    seen = dt.simulate(model, 40, 6, initial=INITIAL).truncate(np.arange(40) % 4 + 3)
    for cascades in (seen, seen.hide([0])):
        found = []
        for values in (model.log_prob(cascades), torch.cat([model.log_prob(cascades[k]) for k in range(40)])):
            found.append([values, *torch.autograd.grad(values @ torch.arange(40.0).double(), list(model.parameters()))])
        torch.testing.assert_close(*found)


@each_process
@pytest.mark.slow
def test_the_intervals_of_the_reaction_cover(kind):
    """It trades off against all couplings, which lie in other blocks of the information."""
    misses = []
    for seed in range(12):
        seen = dt.simulate(kind(RING, ALPHA, **OWN[kind]), 700, 6, initial=INITIAL, seed=seed)
        table = dt.fit(kind(RING), seen, dt.EM(refine=False, prior=dt.Prior(0.5, 6))).coefficients()
        misses += list((table["estimate"] - TRUTH[kind]) / table["stderr"])
    assert 0.6 < np.sqrt(np.mean(np.square(misses))) < 1.5


def test_simple_contagion_lies_within_the_interval():
    table = dt.fit(
        dt.Threshold(RING, tied="all"), dt.simulate(dt.SI(RING, 0.4), 400, 6, initial=INITIAL)
    ).coefficients()
    assert list(table.index) == ["alpha", "threshold[1]", "threshold[2]", "threshold[3]"]
    assert table.lower["threshold[1]"] > 0.95
    assert table.upper["threshold[1]"] == 1


@each_process
@pytest.mark.slow
def test_chains_and_newton_steps_agree(kind):
    graph = random_tree(0, 7)
    full = dt.simulate(kind(graph, 0.5, **OWN[kind]), 300, 5, initial=np.full(7, 0.3))
    model = kind(graph, tied="all")
    seen = full.without_recoveries().snapshots([0, 2, 4])
    optimum, sampled = (dt.fit(model, seen, each).coefficients() for each in (dt.EM(refine=False), dt.EM(draws=400)))
    np.testing.assert_array_less((optimum["estimate"] - sampled["estimate"]).abs(), 0.8 * optimum["stderr"])
    np.testing.assert_allclose(optimum["stderr"], sampled["stderr"], rtol=0.45)


@each_process
def test_the_pooled_fit_recovers_a_tree(kind):
    graph = dt.Graph.from_networkx(nx.balanced_tree(3, 2))
    seen = dt.simulate(kind(graph, 0.5, **OWN[kind]), 20_000, 5, initial=np.full(13, 0.25))
    with warnings.catch_warnings(action="error"):
        model = dt.fit(kind(graph, 0.3, tied="all"), seen, dt.DMP()).model
    assert model.alpha[0].item() == pytest.approx(0.5, abs=0.03)
    own = model.thresholds if kind is dt.Threshold else model.stifling[None]
    np.testing.assert_allclose(own.detach(), TRUTH[kind], atol=0.06)


def test_a_regression_learns_thresholds_too():
    nodes = pd.DataFrame({"old": np.arange(16) % 2})
    truth = {"Intercept": -1.0, "target_old": 0.7}
    model = dt.Threshold(RING, dt.Regression("target_old", nodes=nodes, coefficients=truth), thresholds=[0.4, 0.6])
    seen = dt.simulate(model, 300, 6, initial=INITIAL)
    table = dt.fit(dt.Threshold(RING, dt.Regression("target_old", nodes=nodes), thresholds=2), seen).coefficients(0.999)
    assert ((table["lower"] < [-1, 0.7, 0.4, 0.6]) & (table["upper"] > [-1, 0.7, 0.4, 0.6])).all()


def test_seeds_are_chosen_in_pairs():
    """The hub reaches nobody alone, and only the nodes 0 and 1 together start the chain."""
    chain = [(node - back, node) for node in range(2, 9) for back in (1, 2)]
    graph = dt.Graph.from_edges([*chain, *((9, leaf) for leaf in range(10, 22))], directed=True)
    design = dt.choose_seeds(dt.Threshold(graph, 0.9, thresholds=[0, 1]), 2, 12)
    assert sorted(design.chosen) == [0, 1]
    assert design.table["simulated"][0] > 8.5


@pytest.mark.parametrize(("name", "flag"), [("threshold", "--thresholds 0.4,0.6"), ("rumour", "--stifling 0.3")])
def test_the_commands_learn_save_and_predict(name, flag, command, tmp_path):
    (tmp_path / "net.txt").write_text("a b\nb c\nc a\nc d\n")
    command(f"simulate --graph net.txt --model {name} {flag} --alpha 0.5 --cascades 3000 --out seen.csv")
    command(f"fit seen.csv --graph net.txt --model {name} --save fit.pt --coefficients-out own.csv")
    table = pd.read_csv("own.csv", index_col="name")
    pd.testing.assert_frame_equal(dt.load("fit.pt").coefficients(), table, check_index_type=False)
    assert table["estimate"].iloc[0] == pytest.approx(0.4 if name == "threshold" else 0.3, abs=0.04)
    assert ("stopped" in command("predict fit.pt --sources a").out) == (name == "rumour")
    assert f"--model {name}" in command(f"fit seen.csv --graph net.txt {flag}", status=2).err


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: dt.Threshold(RING, thresholds=[0.5, 0.2]), "sums to 0.7.*neighbours"),
        (lambda: dt.Threshold(RING, thresholds=0), "number of thresholds"),
        (lambda: dt.Rumour(RING, stifling=1.5), "stifling"),
        (lambda: dt.Rumour(RING, np.full((RING.num_edges, 2), 0.5)), "cannot vary in time"),
        (lambda: dt.reproduction(dt.Threshold(RING), 5), "no reproduction number"),
        (lambda: dt.fit(dt.Threshold(RING), dt.simulate(dt.SI(RING), 20), "hts"), "cannot fit Threshold"),
    ],
)
def test_what_cannot_work_is_refused(call, said):
    with pytest.raises(dt.InputError, match=said):
        call()


def test_the_exposure_is_that_of_a_plain_count():
    seen = dt.simulate(dt.SI(RING, 0.2, background=0.02), 30, 12, initial=INITIAL).truncate(np.arange(30) % 9 + 4)
    times, expected = seen.to_times().numpy(), np.zeros((2, 6, 5))
    for row, end in zip(times, np.arange(30) % 9 + 4, strict=True):
        for node in range(1, 16):
            for step in range(1, min(row[node] + 1, end)):
                sent = [row[k] for k, i in RING.edge_index.T.tolist() if i == node and k > 0 and row[k] < step]
                age = step - max(sent, default=step - 1)
                cell = np.digitize(len(sent), [1, 2, 3, 5, 9]), np.digitize(age, [2, 3, 5, 9])
                expected[:, *cell] += row[node] == step, 1
    exposure = Exposure.of(topology_of(RING), dataset_of(seen.hide([0])), Sources(0.15, 0.15), False)
    np.testing.assert_array_equal(exposure.observed(), expected)


@pytest.mark.parametrize("observe", [lambda seen: seen.hide([0, 7]), lambda seen: seen.snapshots([0, 2, 4])])
def test_the_check_of_fit_passes_true_models(observe):
    models = dt.SI(RING, ALPHA), dt.SIR(RING, ALPHA), *(kind(RING, ALPHA, **own) for kind, own in OWN.items())
    misses = []
    for seed, model in enumerate(models):
        data = dataset_of(observe(dt.simulate(model, 200, 6, initial=INITIAL, seed=seed)))
        table, _, warning = check_fit(model, data, Sources(0.15, 0.15), seed)
        assert warning is None
        misses += list(((table["observed"] - table["predicted"]) / table["stderr"])[table["predicted"] > 10])
    assert 0.5 < np.std(misses) < 1.5


def test_evaluate_and_the_report_name_the_process_to_try(tmp_path):
    seen = dt.simulate(dt.Threshold(RING, ALPHA, thresholds=[0.3, 0.6, 0.1]), 600, 7, initial=INITIAL)
    result = dt.fit(dt.SI(RING), seen[:400], dt.EM(refine=False))
    with pytest.warns(dt.FitWarning, match="SI does not fit.*try dt.Threshold"):
        evaluation = dt.evaluate(result, seen[400:], seen[:400])
    assert evaluation.fit_check["disagrees"].any()
    dt.write_report(tmp_path / "page.html", result, seen, evaluation)
    assert "The process does not fit" in (tmp_path / "page.html").read_text()


def dense_outbreak(alpha, thresholds):
    """Node 0 began it in a clique, and two others were seen to stay inactive."""
    model = dt.Threshold(dt.Graph.from_networkx(nx.complete_graph(10)), alpha, thresholds=thresholds)
    seen = dt.Cascades.from_times([[0] + [6] * 9], 6).hide([2, 3, 4, 5, 6, 8, 9])
    drawn = dt.simulate(model, 100_000, 6, sources=[0]).to_times()
    return model, seen, (drawn[(drawn[:, [1, 7]] == 6).all(dim=1)][:, 2:7] < 6).double().mean().item()


@pytest.mark.slow
def test_histories_in_a_dense_cluster_have_the_odds_of_rejection_sampling():
    model, seen, expected = dense_outbreak(0.9, [0.3, 0.1, 0.6])
    found = dt.forecast(model, seen, 1, hidden_sources=False).present[0, 2:7].mean().item()
    assert found == pytest.approx(expected, abs=0.025)


def test_chains_that_cannot_leave_their_start_say_so(monkeypatch):
    monkeypatch.setattr("dmptorch.analysis.outbreak._SAMPLED", 4e6)
    monkeypatch.setattr("dmptorch.analysis.outbreak._SUMMED", 0)
    monkeypatch.setattr("dmptorch.inference.components.monte_carlo._USEFUL", (1e9, 1e9))  # which leaves only chains
    model, seen, _ = dense_outbreak(0.95, [0.5, 0, 0, 0.5])
    with pytest.warns(dt.ConvergenceWarning, match="did not settle"):
        found = dt.forecast(model, seen, 1, hidden_sources=False)
    assert any("did not mix" in note for note in found.notes)


def test_thresholds_above_every_degree_are_not_passed_off_as_learned():
    ring = dt.Graph.from_networkx(nx.cycle_graph(12))
    seen = dt.simulate(dt.Threshold(ring, 0.5, thresholds=[0.5, 0.2, 0, 0, 0.3]), 200, 6, initial=[0.2] * 12)
    with pytest.warns(dt.FitWarning, match="thresholds from 3 up apart"):
        result = dt.fit(dt.Threshold(ring, tied="all", thresholds=5), seen)
    assert any("untie them" in note for note in result.notes)


def test_one_source_that_may_be_hidden_raises_no_alarm():
    model = dt.SI(RING, 0.2)
    seen = dataset_of(dt.simulate(model, 400, 8, sources="one").hide(range(7)))
    assert check_fit(model, seen, Sources(1 / 16, 1 / 16), seed=0).warning is None
    table, _ = calibration(model, seen, Sources(1 / 16, 1 / 16), seed=0)
    assert np.average(table["predicted"] - table["observed"], weights=table["count"]) == pytest.approx(0, abs=0.04)


def test_a_fixed_visible_source_does_not_rule_out_hidden_ones():
    model = dt.SI(RING, 0.2)
    seen = dataset_of(dt.simulate(model, 400, 8, initial=[0.15] * 7 + [0] * 8 + [1]).hide(range(7)))
    assert check_fit(model, seen, Sources(0.15, 0.15), seed=0).warning is None
    table, _ = calibration(model, seen, Sources(0.15, 0.15), seed=0)
    assert np.average(table["predicted"] - table["observed"], weights=table["count"]) == pytest.approx(0, abs=0.04)


def clique_of_thresholds():
    model = dt.Threshold(dt.Graph.from_networkx(nx.complete_graph(4)), 0.3, thresholds=[0.4, 0.4, 0.2])
    return model, dt.simulate(model, 20, 6, sources=[0], seed=1)


def test_under_thresholds_an_onset_is_the_activation():
    model, full = clique_of_thresholds()
    seen = full.hide([2, 3])
    by_onsets, plain = (model.log_prob(each, hidden_sources=False) for each in (seen.assume_onsets("I"), seen))
    torch.testing.assert_close(by_onsets, plain)


@pytest.mark.parametrize("causes", [False, True])
def test_an_imported_case_has_resisted_its_neighbours_until_then(causes):
    model, full = clique_of_thresholds()
    times = full.to_times().numpy().copy()
    times[:, 1] = 4
    data = aligned(model, dt.Cascades.from_times(times, 6).assume_imported([1]).hide([2, 3]))
    evidence = Evidence(data, Sources(0.0, 0.0), data.summary, by_components=True)
    components = Components(Setting(topology_of(model.graph), structure_of(model), evidence))
    structure, exact = components.setting.structure, Exact(Blocks.of(components), components.possible)
    cells = dynamics_of(model).cells.detach()
    score = exact.infer(dynamics := structure.with_cells(cells), Query()).score(dynamics)
    for cell, step in enumerate(1e-6 * torch.eye(len(cells), dtype=cells.dtype)):
        low, high = (exact.infer(structure.with_cells(cells + side * step), Query()).log_likelihood for side in (-1, 1))
        assert score[cell] == pytest.approx((high - low) / 2e-6, abs=1e-4)
    query = Query(key=np.uint64(0), sweeps=4000, causes=causes)
    sampled = PathSampler(components, components.possible).infer(dynamics, query)
    torch.testing.assert_close(sampled.score(dynamics), score, atol=1.0, rtol=0.02)


@pytest.mark.slow
def test_belief_propagation_on_a_clique_does_not_pass_off_simple_contagion():
    graph = dt.Graph.from_networkx(nx.complete_graph(8))
    full = dt.simulate(dt.Threshold(graph, 0.627, thresholds=[0.6, 0.4]), 300, 8, sources="one", seed=14)
    with warnings.catch_warnings(action="ignore"):
        result = dt.fit(dt.Threshold(graph, tied="all", thresholds=2), full.reported([0.5, 0.3, 0.2], 0.7, seed=14))
    row = result.coefficients().loc["threshold[1]"]
    assert not result.converged or abs(row["estimate"] - 0.6) < 4 * row["stderr"]
