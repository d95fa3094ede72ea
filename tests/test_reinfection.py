"""SIS, SIRS and declared processes, against the Markov chain on all joint states."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from chain_oracle import Law, posterior
from oracles import assert_frequencies, couplings
from scipy.stats import binom

import dmptorch as dt
from dmptorch.analysis import outbreak
from dmptorch.inference.components import monte_carlo

GRAPH = dt.Graph([[0, 1, 1, 2, 2, 0, 2], [1, 0, 2, 1, 0, 2, 3]])
ALPHA, BACKGROUND, SOURCE, END = couplings(GRAPH, 0, 0.2, 0.7), 0.04, 0.2, 6
TESTS = pd.DataFrame([(0, 1, True), (0, 3, False), (2, 2, True), (3, 4, True), (0, 5, True), (1, 4, False)])
TESTS.columns = ["node", "time", "result"]
STAYS = pd.DataFrame([(1, 0, 1), (1, 4, 5), (1, 7, 8), (2, 1, 3), (2, 6, 7), (3, 3, 9)])  # two lie ahead
STAYS.columns = ["node", "enter", "leave"]
CATCH = ("S", "I", {"I": 1})


def declared(*transitions, **options):
    return lambda *given, **more: dt.Compartments(*given, transitions=transitions, **options, **more)


PROCESSES = {
    "sis": (
        lambda *given, **more: dt.SIS(*given, recovery=0.3, **more),
        Law("SI", [CATCH], {"I": {"S": 0.3}}, {"I": 1}),
    ),
    "sirs": (
        lambda *given, **more: dt.SIRS(*given, recovery=0.4, waning=0.3, **more),
        Law("SIR", [CATCH], {"I": {"R": 0.4}, "R": {"S": 0.3}}, {"I": 1}),
    ),
    "silent": (
        declared(
            dt.Infection("S", "A", by={"A": 0.4, "I": 1.0}),
            dt.Progression("A", {"I": 0.7, "R": 0.3}, duration=[0.5, 0.5]),
            dt.Progression("I", "R", chance=0.2),
        ),
        Law(
            "SAaIR",
            [("S", "A", {"A": 0.4, "a": 0.4, "I": 1})],
            {"A": {"a": 0.5, "I": 0.35, "R": 0.15}, "a": {"I": 0.7, "R": 0.3}, "I": {"R": 0.2}},
            {"A": 1},
        ),
    ),
    "strains": (
        declared(
            dt.Infection("S", "A", by="A"),
            dt.Infection("S", "B", by={"B": 2.0}),
            dt.Infection("A", "B", by={"B": 0.3}),
            dt.Progression("A", "S", chance=0.2),
            dt.Progression("B", "S", chance=0.4),
            sources={"A": 0.4, "B": 0.6},
        ),
        Law(
            "SAB",
            [("S", "A", {"A": 1}), ("S", "B", {"B": 2.0}), ("A", "B", {"B": 0.3})],
            {"A": {"S": 0.2}, "B": {"S": 0.4}},
            {"A": 0.4, "B": 0.6},
        ),
    ),
    "vaccine": (
        declared(
            dt.Infection("S", "I", by="I"),
            dt.Progression("S", "V", chance=0.1),
            dt.Progression("I", "V", chance=0.2),
            dt.Progression("I", "D", chance=0.3),
        ),
        Law("SIVD", [CATCH], {"S": {"V": 0.1}, "I": {"V": 0.2, "D": 0.3}}, {"I": 1}),
    ),
}
each_process = pytest.mark.parametrize("name", PROCESSES)
with_and_without_stays = pytest.mark.parametrize("stays", [None, STAYS], ids=["present", "stays"])


def study(name, stays=None, end=END, tests=TESTS, specificity=0.97):
    """A model, what was seen, the log-likelihood, and the `[N, end, named states]` chances."""
    make, law = PROCESSES[name]
    positive = np.where([any(state in by for *_, by in law.infections) for state in law.states], 0.85, 1 - specificity)
    evidence, present = np.ones((end, 4, len(law.states))), np.ones((end, 4), dtype=bool)
    for node, time, result in tests.itertuples(index=False):
        evidence[time, node] *= positive if result else 1 - positive
    seen = dt.Cascades.from_tests(tests, END, range(4), 0.85, specificity)
    if stays is not None:
        seen, present[:, stays["node"]] = seen.with_stays(stays), False
        for node, enter, leave in stays.itertuples(index=False):
            present[enter : leave + 1, node] = True
    value, states = posterior(law, GRAPH, ALPHA, BACKGROUND, SOURCE, evidence, present)
    model = make(GRAPH, ALPHA, background=BACKGROUND)
    named = np.array([[state.upper() == each for each in model.state_names] for state in law.states])
    return model, seen, value, states @ named


@with_and_without_stays
@each_process
def test_the_likelihood_its_gradient_and_the_states_are_exact(name, stays):
    model, seen, value, states = study(name, stays)
    assert model.log_prob(seen, hidden_sources=SOURCE).item() == pytest.approx(value, abs=1e-11)
    found = dt.reconstruct(model, seen, 0, hidden_sources=SOURCE)
    assert found.notes == ()
    np.testing.assert_allclose(found.states, states, atol=1e-11)

    model.log_prob(seen, hidden_sources=SOURCE).sum().backward()
    for parameter in model.parameters():
        step = 1e-5 * torch.randn(parameter.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        values = []
        for change in (step, -2 * step, step):
            parameter.data += change
            values.append(model.log_prob(seen, hidden_sources=SOURCE).item())
        assert (values[0] - values[1]) / 2 == pytest.approx((parameter.grad * step).sum().item(), rel=1e-5)


@pytest.mark.parametrize("engine", ["simulated histories", "Gibbs chains"])
@with_and_without_stays
@each_process
def test_sampled_states_and_histories_agree_with_the_exact_ones(name, stays, engine, monkeypatch):
    monkeypatch.setattr(outbreak, "_SUMMED", 0)
    monkeypatch.setattr(outbreak, "_SAMPLED", 2e7)
    if engine == "Gibbs chains":
        monkeypatch.setattr(monte_carlo, "_USEFUL", (1e9, 1e9))
    model, seen, _, states = study(name, stays)
    found = dt.reconstruct(model, seen, 0, hidden_sources=SOURCE)
    assert engine in found.notes[0]
    np.testing.assert_allclose(found.states, states, atol=0.03)
    drawn = np.array([history.states for history in found.sample(1000)])
    np.testing.assert_allclose((drawn[..., None] == np.arange(states.shape[2])).mean(axis=0), states, atol=0.09)


@each_process
def test_every_infection_of_a_history_has_an_infectious_sender(name):
    model, seen, *_ = study(name)
    found = dt.reconstruct(model, seen, 0, hidden_sources=SOURCE)
    carried, histories = np.zeros(GRAPH.num_edges), found.sample(1500)
    for history in histories:
        for time, node, infector in history.infections.tolist():
            assert history.states[node, time] != history.states[node, time - 1]
            if infector >= 0:
                assert found.state_names[history.states[infector, time - 1]] in found.infectious_states
                carried[GRAPH.edge_ids([(infector, node)])] += 1 / len(histories)
    assert (carried <= found.transmitted.numpy() + 0.05).all()  # several edges can carry one infection
    assert carried.sum() > 0.7 * found.transmitted.sum()


@pytest.mark.parametrize("is_simulated", [False, True])
@with_and_without_stays
@each_process
def test_a_forecast_continues_the_chain(name, stays, is_simulated, monkeypatch):
    if is_simulated:
        monkeypatch.setattr("dmptorch.analysis.forecasting._EXACT", 0)
    model, seen, _, states = study(name, stays, END + 3)
    found = dt.forecast(model, seen, 3, hidden_sources=SOURCE)
    np.testing.assert_allclose(found.states[0], states[:, -1], atol=0.035 if is_simulated else 1e-11)
    infectious = [
        model.state_names.index(each) for *_, by in PROCESSES[name][1].infections for each in by if each.isupper()
    ]
    expected = states[:, END - 1 :, sorted(set(infectious))].sum(axis=(0, 2))
    np.testing.assert_allclose(found.prevalence()["mean"], expected, atol=0.08)


@each_process
def test_simulated_states_have_the_law_of_the_chain(name):
    model, _, _, states = study(name, tests=TESTS[:0])
    count = 20_000
    table = dt.simulate(model, count, END, initial=np.full(4, SOURCE)).states
    found = np.zeros_like(states)
    np.add.at(found, (table["node"], table["time"], table["result"].map(model.state_names.index)), 1 / count)
    assert_frequencies(found, states, count)


def test_the_cost_of_an_exact_sum_is_linear_in_the_horizon():
    tests = pd.DataFrame({"node": [0, 1], "time": [1000, 2999], "result": "positive"})
    law, graph = PROCESSES["sis"][1], dt.Graph.from_networkx(nx.complete_graph(3))
    evidence = np.ones((3000, 3, 2))
    evidence[tests["time"], tests["node"], 0] = 0
    value, _ = posterior(law, graph, [0.3] * 6, 0.01, SOURCE, evidence)
    model, seen = dt.SIS(graph, 0.3, recovery=0.3, background=0.01), dt.Cascades.from_tests(tests, 3000, range(3))
    assert model.log_prob(seen, hidden_sources=SOURCE).item() == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize("name", ["sis", "sirs", "silent", "strains"])
def test_a_fit_to_whole_histories_finds_the_truth(name):
    make = PROCESSES[name][0]
    graph = dt.Graph.from_networkx(nx.cycle_graph(8))
    truth = make(graph, 0.35, tied="all")
    table = dt.fit(make(graph, tied="all"), dt.simulate(truth, 300, 12, sources="one")).coefficients()
    rows = {
        "sis": {"recovery": 0.3},
        "sirs": {"recovery": 0.4, "waning": 0.3},
        "silent": {"share[A->I]": 0.7, "share[A->R]": 0.3, "chance[I->R]": 0.2},
        "strains": {"chance[A->S]": 0.2, "chance[B->S]": 0.4},
    }[name]
    right = pd.Series({"alpha": 0.35} | rows)
    assert sorted(table.index) == sorted(right.index)
    assert ((table["estimate"] - right).abs() < 3.5 * table["stderr"]).all()
    assert (table["stderr"] < 0.04).all()


@pytest.mark.parametrize("tied", ["all", False])
@pytest.mark.slow
def test_a_fit_samples_states_that_are_too_many_to_sum_over(tied):
    graph = dt.Graph.from_networkx(nx.random_regular_graph(3, 20, seed=0))
    truth = dt.simulate(dt.SIS(graph, 0.2, recovery=0.25), 4, 25, sources=range(0, 20, 3))
    seen = dt.Cascades.from_tests(truth.draw_tests(0.7, 0.95, 0.99), 25, range(20), 0.95, 0.99)
    result = dt.fit(dt.SIS(graph, tied=tied, recovery=0.1), seen, dt.EM(draws=200), hidden_sources=0.35)
    row = result.coefficients().loc["recovery"]
    assert abs(row["estimate"] - 0.25) < 3.5 * row["stderr"] < 0.1
    assert result.alpha.mean().item() == pytest.approx(0.2, abs=0.05)


def sizes_in_a_clique(nodes, alpha, source, steps):
    """The law of the number of active nodes of SI, which is a Markov chain by itself."""
    size = np.arange(nodes + 1)
    step = binom.pmf(size - size[:, None], nodes - size[:, None], 1 - (1 - alpha) ** size[:, None])
    return binom.pmf(size, nodes, source) @ np.linalg.matrix_power(step, steps)


def test_a_forecast_weighs_an_outbreak_that_never_began_against_one_that_took_off():
    tests = pd.DataFrame({"node": [3], "time": [7], "result": ["negative"]})
    law = sizes_in_a_clique(16, 0.35, 0.06, 7) * (1 - 0.6 * np.arange(17) / 16)
    model = dt.SI(dt.Graph.from_networkx(nx.complete_graph(16)), 0.35)
    found = dt.forecast(model, dt.Cascades.from_tests(tests, 8, range(16), 0.6), 2, hidden_sources=0.06)
    assert found.active.mean().item() == pytest.approx(1 - law[0] / law.sum(), abs=0.04)


@pytest.mark.parametrize("is_tested", [True, False])
def test_log_prob_on_dense_loops_is_an_estimate_with_its_error(is_tested):
    """One node is seen to be active, by a test or by a snapshot."""

    def right(alpha):
        return np.log(sizes_in_a_clique(22, alpha, 0.004, 8) @ np.arange(23) / 22)

    graph, alpha = (
        dt.Graph.from_networkx(nx.complete_graph(22)),
        torch.tensor(0.04, dtype=torch.float64, requires_grad=True),
    )
    seen = dt.Cascades.from_times([[4] + [9] * 21], 9).hide(range(1, 22)).snapshots([8])
    if is_tested:
        seen = dt.Cascades.from_tests(pd.DataFrame({"node": [0], "time": [8], "result": ["positive"]}), 9, range(22))
    found = dt.SI(graph).log_prob(seen, alpha.expand(graph.num_edges), hidden_sources=0.004)
    assert found.item() == pytest.approx(right(0.04), abs=0.07)
    assert torch.autograd.grad(found, alpha)[0].item() == pytest.approx((right(0.0401) - right(0.0399)) / 2e-4, rel=0.3)
    assert "seeded estimate" in dt.SI(graph, 0.04).log_prob_notes(seen, 0.004)[-1]


def test_an_estimate_is_the_same_in_any_batch():
    graph = dt.Graph.from_networkx(nx.complete_graph(14))
    model = dt.SIS(graph, 0.05)
    seen = dt.Cascades.from_tests(
        dt.simulate(model, 30, 6, sources=[0]).draw_tests(0.05, 0.9, 0.9), 6, range(14), 0.9, 0.9
    )
    with torch.no_grad():
        torch.testing.assert_close(model.log_prob(seen[[5, 2]])[[1]], model.log_prob(seen[[2, 7, 9]])[[0]])


def results(*rows):
    return dt.Cascades.from_tests(pd.DataFrame(rows, columns=["node", "time", "result"]), END, range(4))


def test_whether_results_contradict_each_other_depends_on_the_process():
    again = results((0, 1, "positive"), (0, 2, "negative"), (0, 4, "positive"))
    assert dt.SIS(GRAPH).log_prob(again).isfinite().all()
    with pytest.raises(dt.InputError, match=r"node 0 .* through time 4 \(it is positive at time 1, negative at time 2"):
        dt.reconstruct(dt.SIR(GRAPH), again, 0)
    with pytest.raises(dt.InputError, match="node 2 in cascade 0 contradicts itself"):
        dt.fit(dt.SIS(GRAPH, tied="all"), results((2, 1, "positive"), (2, 1, "negative")))
    with pytest.raises(dt.InputError, match="'maybe' at time 1 in cascade 0, and the process has no such state"):
        dt.SIS(GRAPH).log_prob(results((1, 1, "maybe")))


INFECTION = dt.Infection("S", "I", by="I")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [], "no transition is an infection"),
        (lambda: [INFECTION, INFECTION], "two infections S->I"),
        (lambda: [dt.Infection("S", "I", by="i")], "no node can come to the state 'i'"),
        (lambda: [dt.Progression("I", "R", chance=0.1), INFECTION], "nodes begin in 'I'"),
        (lambda: [dt.Infection("S", "I", by={"I": -1})], r"by\['I'\] is -1"),
        (lambda: [dt.Infection("S", "positive", by="I")], "a state is named 'positive'"),
        (lambda: [dt.Progression("I", "R")], "needs either chance= or duration="),
        (lambda: [dt.Progression("I", {"R": 0.5, "D": 0.2}, chance=0.1)], "sum to 0.7"),
        (lambda: [dt.Progression("I", "I", chance=0.1)], "to itself"),
        (lambda: [INFECTION, *(dt.Progression("I", to, chance=0.6) for to in "RD")], "leaving 'I' sum to 1.2"),
        (lambda: [INFECTION, dt.Progression("S", "V", duration=3.0)], "'S' has a duration"),
    ],
)
def test_a_declaration_that_makes_no_process_is_refused(make, message):
    with pytest.raises(dt.InputError, match=message):
        dt.Compartments(GRAPH, transitions=make())


def test_the_paper_s_methods_refuse_reinfection():
    model = dt.SIS(GRAPH, ALPHA)
    for method in ("dmp", "dmp-likelihood"):
        with pytest.raises(dt.InputError, match="reinfection"):
            dt.fit(model, dt.simulate(model, 20, 4, sources="one"), method)


def test_the_table_counts_repeated_infections():
    pair = dt.Graph([[0], [1]])
    states = pd.DataFrame({"node": np.repeat([0, 1], 6), "time": [*range(6)] * 2, "result": list("IIIIIISISISI")})
    table = dt.reconstruct(dt.SIS(pair), dt.Cascades.from_tests(states, 6, range(2)), 0).to_frame()
    assert table["infector_count"][1] == pytest.approx(3)


@with_and_without_stays
@each_process
def test_a_sure_source_can_recover_and_be_infected_again(name, stays):
    """The likelihood is given the test at time 0."""
    tests = pd.DataFrame([(0, 0, True), (0, 2, False), (2, 2, True), (0, 5, True)], columns=TESTS.columns)
    model, seen, value, _ = study(name, stays, tests=tests, specificity=1.0)
    assert model.log_prob(seen, hidden_sources=SOURCE).item() == pytest.approx(value - np.log(SOURCE), abs=1e-11)


def test_a_fit_to_a_table_of_states_finds_the_truth():
    graph = dt.Graph.from_networkx(nx.path_graph(3))
    states = dt.simulate(dt.SIS(graph, 0.5, recovery=0.3), 300, 8, sources="one").states
    table = dt.fit(dt.SIS(graph, tied="all"), dt.Cascades.from_tests(states, 8)).coefficients()
    assert ((table["estimate"] - [0.5, 0.3]).abs() < 3 * table["stderr"]).all()


@pytest.mark.parametrize("process", [dt.SI, dt.SIR, dt.SIS])
def test_a_node_that_comes_back_has_activated_once(process):
    away = pd.DataFrame({"node": 1, "enter": [0, 4], "leave": [2, None]})
    seen = dt.Cascades.from_times([[0, 1, 2]], 5).with_stays(away)
    assert (dt.forecast(process(dt.Graph.from_networkx(nx.path_graph(3)), 0.5), seen, 2).sizes == 3).all()


def test_a_forecast_admits_those_who_are_due():
    seen = dt.Cascades.from_times([[0, 4]], 4).with_stays(pd.DataFrame({"node": [1], "enter": [5], "leave": [6]}))
    found = dt.forecast(dt.SI(dt.Graph([[0], [1]]), 0.4), seen, 5, hidden_sources=False)
    assert found.total()["mean"].tolist() == pytest.approx([1, 1, 1, 1.4, 1.4, 1.4], abs=0.02)
