"""Fits to outbreaks, and what is derived from them."""

import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from oracles import assert_frequencies, couplings
from scipy import optimize, stats

import dmptorch as dt
from dmptorch.analysis import final_sizes
from dmptorch.analysis.calibration import calibration
from dmptorch.analysis.goodness import check_fit
from dmptorch.data.cascades import dataset_of
from dmptorch.data.sources import choose_sources

TREE = dt.Graph.from_networkx(nx.random_labeled_tree(8, seed=1))
HOMES = dt.Graph.from_networkx(nx.disjoint_union_all([nx.complete_graph(3)] * 60))
PERIODS = {"latent": [0.5, 0.5], "infectious": [0.2, 0.6, 0.2]}


def misses(table, truth):
    """In standard errors."""
    rows = table.loc[list(truth)]
    return ((rows["estimate"] - list(truth.values())) / rows["stderr"]).to_numpy()


@pytest.mark.slow
def test_intervals_cover_the_attack_rate_when_cases_go_unreported():
    model, found = dt.SEIR(HOMES, 0.2, **PERIODS), []
    rate = {"alpha": 0.2}
    for seed in range(25):
        seen = dt.simulate(model, 1, 10, sources=range(0, 180, 3), seed=seed).reported([0, 0.6, 0.4], 0.7, seed=seed)
        result = dt.fit(dt.SEIR(HOMES, tied="all", **PERIODS), seen)
        found += [*misses(result.coefficients(), rate)]
    assert abs(np.mean(found)) < 0.6
    assert 0.65 < np.std(found) < 1.35
    row = dt.reproduction(result).loc["secondary_attack_rate"]
    assert row["lower"] < 1 - (0.2 * 0.8 + 0.6 * 0.8**2 + 0.2 * 0.8**3) < row["upper"]


@pytest.mark.parametrize("recoveries", ["seen", "partly", "unseen", "tests"])
@pytest.mark.slow
def test_sir_is_fitted_however_much_of_its_recoveries_is_seen(recoveries):
    truth = dt.simulate(dt.SIR(TREE, 0.4, recovery=0.2), 600, 7, sources="one", seed=1)
    seen = {
        "seen": truth,
        "partly": truth.with_recoveries(truth.recoveries.hide(range(4))),
        "unseen": truth.without_recoveries().hide([3]),
        "tests": truth.without_recoveries().with_tests(truth.draw_tests(0.2, 0.8, 0.95), 0.8, 0.95),
    }[recoveries]
    table = dt.fit(dt.SIR(TREE, tied="all"), seen).coefficients()
    assert (np.abs(misses(table, {"alpha": 0.4, "recovery": 0.2})) < 3.3).all()
    assert (table["stderr"] < 0.03).all()
    assert dt.fit(dt.SIR(TREE, tied="all"), seen, "mle").alpha[0] == pytest.approx(table["estimate"]["alpha"], abs=3e-3)


@pytest.mark.slow
def test_chains_agree_with_the_exact_likelihood():
    graph = dt.Graph.from_networkx(nx.complete_graph(4))
    seen = (
        dt.simulate(dt.SIR(graph, 0.2, recovery=0.3), 150, 6, sources="one").without_recoveries().snapshots([0, 2, 5])
    )
    exact, sampled = (dt.fit(dt.SIR(graph, tied="all"), seen, how).coefficients() for how in ("mle", dt.EM(draws=500)))
    assert (np.abs(misses(sampled, exact["estimate"].to_dict())) < 0.5).all()
    np.testing.assert_allclose(sampled["stderr"], exact["stderr"], rtol=0.3)


def test_a_shared_recovery_has_the_error_bar_of_the_whole_information_matrix():
    graph = dt.Graph.from_networkx(nx.random_labeled_tree(30, seed=0))
    seen = dt.simulate(dt.SIR(graph, couplings(graph, 0, 0.2, 0.6), recovery=0.25), 3000, 6).without_recoveries()
    result = dt.fit(dt.SIR(graph), seen, "mle")
    stderr = result.coefficients()["stderr"]["recovery"]
    profile = []
    for shift in (-stderr, 0, stderr):
        fixed = dt.SIR(graph, result.alpha, recovery=result.model.recovery[0].item() + shift)
        fixed.recoveries.requires_grad_(False)
        profile.append(dt.fit(fixed, seen, "mle").history[-1, 0].item())
    assert profile[0] - 2 * profile[1] + profile[2] == pytest.approx(1, abs=0.3)


def test_durations_are_learned_and_saved(tmp_path):
    model = dt.SEIR(TREE, 0.4, latent=2.5, infectious=2.0)
    assert (model.latent @ torch.arange(1.0, len(model.latent) + 1).double()).item() == pytest.approx(2.5)
    seen = dt.simulate(model, 400, 9, sources="one")
    result = dt.fit(dt.SEIR(TREE, tied="all", latent=1.6, infectious=3.0), seen)
    assert (
        np.abs(misses(result.coefficients(), {"alpha": 0.4, "latent[mean]": 2.5, "infectious[mean]": 2.0})) < 3.3
    ).all()
    result.save(tmp_path / "fit.pt")
    again = dt.load(tmp_path / "fit.pt")
    pd.testing.assert_frame_equal(again.coefficients(), result.coefficients())
    assert torch.equal(again.model.log_prob(seen), result.model.log_prob(seen))


def test_a_fit_on_contacts_is_saved_with_them(tmp_path):
    rng = np.random.default_rng(0)
    contacts = dt.Contacts(TREE, rng.integers(0, TREE.num_edges, 300), rng.integers(0, 40, 300))
    seen = dt.simulate(dt.SI(TREE, 0.3, contacts=contacts), 500, 8, sources="one", start=rng.integers(0, 32, 500))
    result = dt.fit(dt.SI(TREE, tied="all", contacts=contacts), seen.hide([2]))
    assert abs(misses(result.coefficients(), {"alpha": 0.3})) < 3.3
    result.save(tmp_path / "fit.pt")
    assert torch.equal(dt.load(tmp_path / "fit.pt").model.log_prob(seen), result.model.log_prob(seen))
    with pytest.raises(dt.InputError, match="begin after step 0"):
        dt.fit(result.model, seen, "dmp")


def test_continuous_sir_has_its_closed_forms():
    pair = dt.Graph([[0], [1]])
    model = dt.ContinuousSIR(pair, 1.5, recovery=0.5)
    reached = 0.75 * (1 - np.exp(-2 * 1.2))
    assert 1 - model(torch.tensor([1.0, 0]), 1.2)[1, -1].item() == pytest.approx(reached, abs=1e-6)
    assert_frequencies(
        (dt.simulate(model, 20_000, 1.2, sources=[0]).to_times()[:, 1] < 1.2).double().mean(), reached, 20_000
    )
    seen, recovered = (dt.Cascades.from_times([times], 2.0, continuous=True) for times in ([0, 0.4], [0.9, 2]))
    exact = np.log(1.5) - 1.5 * 0.4 + np.log(0.5) - 0.5 * 0.9 - 0.5 * 1.6
    assert model.log_prob(seen.with_recoveries(recovered)).item() == pytest.approx(exact)
    assert dt.reproduction(model)["estimate"].tolist() == pytest.approx([0.375, 0, 0.75, 0.5])
    waiting = dt.Cascades.from_times([[0, 3.0]] * 2, 3.0, continuous=True)
    waiting = waiting.with_recoveries(dt.Cascades.from_times([[3.0, 3], [1, 3]], 3.0, continuous=True))
    assert_frequencies(dt.forecast(model, waiting, 1).active[:, 1], [0.75 * (1 - np.exp(-2)), 0], 20_000)


def test_continuous_sir_is_fitted_in_any_unit():
    seen = dt.simulate(dt.ContinuousSIR(TREE, 0.8, recovery=0.4), 300, 5.0, sources="one")
    tables = []
    for unit in (1, 86_400):
        times, ends = (
            dt.Cascades.from_times(each.to_times() * unit, 5.0 * unit, continuous=True)
            for each in (seen, seen.recoveries)
        )
        tables.append(dt.fit(dt.ContinuousSIR(TREE, tied="all"), times.with_recoveries(ends)).coefficients() * unit)
    assert (np.abs(misses(tables[0], {"alpha": 0.8, "recovery": 0.4})) < 3.3).all()
    pd.testing.assert_frame_equal(*tables, rtol=1e-4)


@pytest.mark.parametrize("process", [dt.SIR, dt.SEIR, dt.IC])
def test_the_reproduction_numbers_are_those_of_simulated_cases(process):
    star = dt.Graph.from_networkx(nx.star_graph(3))
    model = process(star, 0.3, **PERIODS) if process is dt.SEIR else process(star, 0.3)
    times = dt.simulate(model, 20_000, 80, sources=[0]).to_times()[:, 1:].double()
    table, rate = dt.reproduction(model)["estimate"], (times < 80).double().mean().item()
    expected = [1.5 * rate, rate, rate, times[times < 80].mean().item()]
    np.testing.assert_allclose(table, expected, rtol=0.02)


def test_forecast_intervals_cover_on_loops():
    graph = dt.Graph.from_networkx(nx.grid_2d_graph(4, 4))
    model = dt.SIR(graph, 0.25, recovery=0.3)
    truth = dt.simulate(model, 60, 8, sources="one", seed=1)
    total = dt.forecast(model, truth.without_recoveries().snapshots([0, 3]), 4).total(0.8).query("step == 4")
    sizes = (truth.to_times() < 8).sum(dim=1).numpy()
    assert ((total["lower"] <= sizes) & (sizes <= total["upper"])).mean() >= 0.72
    assert abs((total["mean"] - sizes).mean()) < 3 * (total["mean"] - sizes).std() / 60**0.5


def test_a_fit_lends_its_uncertainty_to_forecasts_and_designs():
    star = dt.Graph.from_networkx(nx.star_graph(40))
    result = dt.fit(dt.SI(star, tied="all"), dt.simulate(dt.SI(star, 0.1), 1, 2, sources=[0], seed=3))
    start = dt.Cascades.from_times([[0] + [1] * 40], 1)
    plain, carried = (dt.forecast(each, start, 3).sizes[0, -1].double().std() for each in (result.model, result))
    assert carried > 1.4 * plain
    row = dt.choose_seeds(result, 1, horizon=4).table.iloc[0]
    lower, upper = (1 + 40 * (1 - (1 - end[0].item()) ** 3) for end in result.interval())
    assert (row["lower"], row["upper"]) == pytest.approx((lower, upper), rel=0.2)
    assert dt.choose_seeds(result.model, 1, horizon=4).table["stderr"][0] < row["stderr"] / 50
    assert "draws" in dt.reconstruct(result, start)[0].notes[0]


def test_forecasts_are_scored_beside_popularity():
    """Each cascade runs along a ring without fail, so the next node is certain, and all are equally popular."""
    ring = dt.Graph.from_networkx(nx.cycle_graph(20, nx.DiGraph))
    test = dt.simulate(dt.SI(ring, 1.0), 40, 4, sources="one")
    fit, popularity, regression = dt.evaluate(dt.SI(ring, 1.0), test, prefix=3).forecasts.to_dict("records")
    assert fit == {
        "model": "fit",
        "hits@1": 1,
        "hits@10": 1,
        "hits@100": 1,
        "map": 1,
        "size_error": 0,
        "coverage": 1,
        "crps": 0,
    }
    assert popularity["hits@1"] < 0.3
    assert (popularity["hits@100"], popularity["size_error"]) == (1, 0)
    assert (regression["size_error"], regression["coverage"]) == (0, 1)


def test_forecasts_of_the_true_model_cover_the_visible_nodes_and_beat_the_regression():
    model = dt.SI(TREE, 0.4)
    test = dt.simulate(model, 400, 6, sources=[0]).hide([3, 4])
    table = dt.evaluate(model, test, prefix=2).forecasts.set_index("model")
    assert 0.88 < table["coverage"]["fit"] < 1
    assert table["crps"].idxmin() == "fit"


def test_the_baselines_forecast_the_same_nodes_and_steps_as_the_fit():
    ring = dt.Graph.from_networkx(nx.cycle_graph(20, nx.DiGraph))
    train = dt.simulate(dt.SI(ring, 1.0), 10, 8, sources=[0])
    test = train.hide([3]).truncate([5, 7] * 5)
    assert dt.evaluate(dt.SI(ring, 1.0), test, train, prefix=2).forecasts["size_error"].tolist() == [0, 0, 0]
    found = dt.evaluate(dt.SI(ring, 1.0), test, train.truncate(4), prefix=2)
    assert found.forecasts["size_error"].isna().tolist() == [False, True]
    assert "no training cascade was watched as long" in " ".join(found.notes)


def test_a_forecast_keeps_the_one_source_that_a_fit_learned():
    seen = dt.simulate(dt.SI(dt.Graph.from_networkx(nx.cycle_graph(8)), 0.4), 500, 6, sources="one").hide([1, 5])
    result = dt.fit(dt.SI(dt.Graph.from_networkx(nx.cycle_graph(8)), tied="all"), seen)
    assert (dt.forecast(result, seen[:20].truncate(1), 1).sizes[:, 0] == 1).all()


def test_the_scores_of_a_normal_forecast():
    draws = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    crps = [z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5 for z in (1, 2)]
    assert final_sizes.scores_of(np.tile(draws, (2, 1)), np.array([1, 2])) == pytest.approx(
        [1.5, 0.5, np.mean(crps)], abs=1e-3
    )


def test_cascades_whose_one_source_is_hidden_are_scored_too():
    model = dt.SI(TREE, 0.4)
    test = dt.simulate(model, 600, 4, sources="one").hide([0, 1, 2])
    data = dataset_of(test)
    own, _ = calibration(model, data, choose_sources(data, None), 0)
    assert own["count"].sum() == (test.to_times() > 0).sum()
    assert own["predicted"] @ own["count"] == pytest.approx(own["observed"] @ own["count"], rel=0.06)
    assert not check_fit(model, data, choose_sources(data, None), 0, None).table["disagrees"].any()


def test_sir_is_evaluated_against_baselines_that_recover():
    train, test = dt.simulate(dt.SIR(TREE, 0.5), 200, 6, sources="one").split(0.3)
    scores = dt.evaluate(dt.fit(dt.SIR(TREE, tied="all"), train), test, train).scores.set_index("model")
    assert scores["behind_fit"]["rewired"] > 3 * scores["stderr"]["rewired"]
    assert np.isfinite(scores.to_numpy()).all()


def test_the_commands_take_contacts_and_name_a_bad_result(command, tmp_path):
    (tmp_path / "tij.dat").write_text("".join(f"{20 * t + 20} {t % 3} {t % 3 + 1}\n" for t in range(60)))
    on_contacts = "--contacts tij.dat --contacts-step 100 --contacts-start -80"
    command(f"simulate {on_contacts} --alpha 0.2 --sources one --cascades 400 --out c.csv")
    command(f"fit c.csv {on_contacts} --horizon 10 --save fit.pt --out edges.csv")
    assert pd.read_csv("edges.csv")["alpha"].to_numpy() == pytest.approx(0.2, abs=0.07)
    (tmp_path / "now.csv").write_text("node,time,result\n0,0,I\n1,2,positive\n")
    command("forecast fit.pt --tests now.csv --steps 2 --total-out total.csv --out nodes.csv")
    assert pd.read_csv("nodes.csv")["present"].tolist()[:2] == [1, 1]
    assert pd.read_csv("total.csv")["mean"].is_monotonic_increasing
    (tmp_path / "now.csv").write_text("node,time,result\n0,0,I\n1,2,unclear\n")
    assert "node '1' is 'unclear' at time 2" in command("reconstruct fit.pt --tests now.csv", 2).err


def test_unseen_recoveries_in_continuous_time_match_the_exact_maximum():
    """On one edge, the receiver activates at `t` with the density `alpha * exp(-(alpha + gamma) * t)`."""
    pair = dt.Graph([[0], [1]])
    seen = dt.simulate(dt.ContinuousSIR(pair, 1.0, recovery=0.5), 300, 4.0, sources=[0]).without_recoveries()
    times = seen.to_times()[:, 1].numpy()

    def loss(rates):
        alpha, both = rates[0], rates.sum()
        never = 1 - alpha / both * (1 - np.exp(-4 * both))
        return -np.where(times < 4, np.log(alpha) - both * times, np.log(never)).sum()

    alpha, recovery = optimize.minimize(loss, [1.0, 0.5], bounds=[(0.01, 9)] * 2).x
    table = dt.fit(dt.ContinuousSIR(pair, tied="all"), seen).coefficients()
    assert (np.abs(misses(table, {"alpha": alpha, "recovery": recovery})) < 0.4).all()


def test_patient_zero_on_dense_loops_matches_rejection_sampling():
    model = dt.SIR(dt.Graph.from_networkx(nx.lollipop_graph(8, 3)), 0.12, recovery=0.4)
    runs = dt.simulate(model, 100_000, 7, sources="one")
    times = runs.to_times()
    agrees = (times[:, 0] < 7) & (runs.recoveries.to_times()[:, 0] == 7)
    seen = dt.Cascades.from_tests(pd.DataFrame({"node": [0], "time": [6], "result": ["positive"]}), 7)
    found = dt.reconstruct(model, seen, 0, hidden_sources="one")
    np.testing.assert_allclose(found.sources, (times[agrees] == 0).double().mean(dim=0), atol=0.025)


def test_daily_contacts_reproduce_as_a_fixed_graph_does():
    contacts = dt.read_contacts(pd.DataFrame({"t": range(1, 6), "i": "a", "j": "b"}))
    tables = [dt.reproduction(dt.SEIR(contacts.graph, 0.1, contacts=each, **PERIODS)) for each in (contacts, None)]
    pd.testing.assert_frame_equal(*tables)


def test_cascades_that_lost_their_place_on_the_calendar_are_pointed_out():
    contacts = dt.Contacts(TREE, np.arange(TREE.num_edges).repeat(5), np.tile(np.arange(6, 11), TREE.num_edges))
    model = dt.SIR(TREE, 0.9, tied="all", contacts=contacts)
    seen = dt.simulate(model, 30, 5, sources="one", start=5).starting_at(0)
    with warnings.catch_warnings(action="error"), pytest.raises((dt.InputError, dt.FitWarning), match="starting_at"):
        dt.fit(model, seen, dt.EM(refine=False, max_iterations=3))
