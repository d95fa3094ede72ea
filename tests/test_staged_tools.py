"""The analysis tools, on processes with reinfection and on declared ones."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import dmptorch as dt
from dmptorch.analysis.goodness import check_fit
from dmptorch.data.cascades import dataset_of
from dmptorch.data.sources import Sources

PATH = dt.Graph.from_networkx(nx.path_graph(4))
PAIR = dt.Graph([[0], [1]])
SILENT = [
    dt.Infection("S", "E", by={"A": 0.5, "I": 1.0}),
    dt.Progression("E", {"A": 0.3, "I": 0.6, "R": 0.1}, chance=0.6),
    dt.Progression("A", "R", chance=0.25),
    dt.Progression("I", "R", chance=0.4),
]
STRAINS = [dt.Infection("S", "A", by="A"), dt.Infection("S", "B", by="B")]


def process(name, graph=PATH, alpha=0.4):
    if name == "sis":
        return dt.SIS(graph, alpha, tied="all", recovery=0.3)
    return dt.Compartments(graph, alpha, tied="all", transitions=SILENT)


def attack_and_interval(model, horizon=None):
    return dt.reproduction(model, horizon)["estimate"].to_numpy()[2:]


@pytest.mark.parametrize("kind", [dt.SIR, dt.SIS, dt.SIRS])
def test_one_episode_has_the_numbers_of_sir(kind):
    recovery = np.array([0.1, 0.3, 0.5, 1.0])
    goes_on = 0.6 * (1 - recovery[PATH.edge_index[0]])
    chance = 0.4 / (1 - goes_on)
    expected = chance.mean(), (chance / (1 - goes_on)).sum() / chance.sum()
    np.testing.assert_allclose(attack_and_interval(kind(PATH, 0.4, recovery=recovery)), expected, rtol=1e-8)


def test_the_numbers_of_a_silent_stage_are_those_of_its_marginals():
    model = process("silent", PAIR)
    chances = model([1.0, 0.0], 120)[1, :-1].detach().numpy()
    expected = chances.sum(), chances @ np.arange(120) / chances.sum()
    np.testing.assert_allclose(attack_and_interval(model), expected, rtol=1e-7)


def test_a_horizon_counts_from_the_first_infectious_step():
    weak = 1 - 0.6**0.5
    np.testing.assert_allclose(attack_and_interval(process("silent"), 1), (0.3 * weak + 0.6 * 0.4, 1 / 0.6 + 1))


def test_reproduction_refuses_rivals_and_endless_tries():
    with pytest.raises(dt.InputError, match="depends on the other cases"):
        dt.reproduction(dt.Compartments(PATH, transitions=STRAINS), 5)
    with pytest.raises(dt.InputError, match="for ever"):
        dt.reproduction(dt.Compartments(PATH, transitions=SILENT[:-1]))


def test_a_declared_sir_is_measured_as_the_built_in_one():
    transitions = [dt.Infection("S", "I", by="I"), dt.Progression("I", "R", chance=0.3)]
    models = dt.SIR(PATH, 0.4, recovery=0.3), dt.Compartments(PATH, 0.4, transitions=transitions)
    built_in, declared = (dt.choose_nodes(model, 3, 5) for model in models)
    assert declared.chosen == built_in.chosen
    assert declared.stderr == pytest.approx(built_in.stderr, rel=0.02)


def test_more_snapshots_of_reinfection_tell_more():
    few, many = (dt.choose_snapshots(process("sis"), budget, 4) for budget in (2, 4))
    assert many.stderr < few.stderr
    assert few.notes == ()


def test_measurements_refuse_where_only_sampling_could_serve():
    with pytest.raises(dt.InputError, match="too many neighbours unknown"):
        dt.choose_snapshots(dt.SIS(dt.Graph.from_networkx(nx.complete_graph(20)), 0.1), 2, 4)


@pytest.mark.parametrize(("name", "tolerance"), [("sis", 0.05), ("silent", 0.02)])
def test_designs_agree_with_their_simulations(name, tolerance):
    model = process(name)
    seeds, edges = dt.choose_seeds(model, 1, 6), dt.choose_edges(model, [0], 1, 6, factor=0.5)
    assert seeds.chosen in ([1], [2])
    assert edges.chosen == [(0, 1)]
    for design in (seeds, edges, dt.design_couplings(model, [0], {(2, 5): 0.3}, tolerance=tolerance)):
        assert abs(design.table["predicted"] - design.table["simulated"]).max() < tolerance


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sis", "silent"])
def test_the_true_process_passes_its_evaluation(name):
    model = process(name)
    found = dt.evaluate(model, dt.simulate(model, 400, 5, sources="one"), prefix=2)
    scores = found.scores.set_index("model")
    assert scores.loc["no network", "behind_fit"] > 3 * scores.loc["no network", "stderr"]
    assert scores.loc["fit", "brier"] < scores.loc["no network", "brier"]
    assert not found.fit_check["disagrees"].any()


def test_a_misfit_of_seen_states_names_no_process_without_them():
    cascades = dt.simulate(process("sis"), 400, 5, sources="one")
    check = check_fit(process("sis", alpha=0.1), dataset_of(cascades), Sources(0.0, 0.0), seed=0)
    assert "the same process with other parameters" in check.warning


@pytest.mark.slow
def test_stays_are_scored_but_not_simulated():
    model = process("sis")
    stays = pd.DataFrame({"cascade": range(400), "node": 3, "enter": 0, "leave": 3})
    cascades = dt.simulate(model, 400, 5, sources=[0]).hide([3]).with_stays(stays)
    found = dt.evaluate(model, cascades)
    assert found.scores["log_likelihood"][0] == pytest.approx(model.log_prob(cascades).mean().item())
    assert found.fit_check is None
    assert found.scores["brier"].isna().all()
    assert sum("stays" in note for note in found.notes) == 2


def test_tests_tell_reinfection_from_immunity():
    graph = dt.Graph.from_networkx(nx.path_graph(3))
    frame = dt.simulate(process("sis", graph, 0.6), 300, 8, sources="one").draw_tests(1.0, 0.95, 0.98)
    cascades = dt.Cascades.from_tests(frame, 8, range(3), 0.95, 0.98)
    table = dt.compare({"sis": process("sis", graph), "sir": dt.SIR(graph, tied="all")}, cascades, folds=2)
    assert table["behind_best"][1] > 3 * table["stderr"][1] > 0
