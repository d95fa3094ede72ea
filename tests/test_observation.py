"""Onsets, antibodies, imported cases and regressions on nodes, against sums over all paths."""

import chain_oracle
import numpy as np
import pandas as pd
import pytest
import torch

import dmptorch as dt
from dmptorch.models.base import add_detection

END, ALPHA, BACKGROUND = 4, 0.35, 0.04
GRAPHS = {"path": dt.Graph.from_edges([(0, 1), (1, 2)]), "home": dt.Graph.from_edges([(0, 1), (1, 2), (0, 2)])}
SIR = chain_oracle.Law("SIR", [("S", "I", {"I": 1})], {"I": {"R": 0.4}}, {"I": 1})
SILENT = chain_oracle.Law(
    "SEAIR", [("S", "E", {"A": 0.5, "I": 1})], {"E": {"A": 0.24, "I": 0.56}, "A": {"R": 0.3}, "I": {"R": 0.4}}, {"E": 1}
)
PEOPLE = pd.DataFrame({"vaccinated": [0, 1, 0], "hours": [1.0, 2.0, 0.5]}).rename_axis("node")


def silent(graph, **options):
    transitions = [
        dt.Infection("S", "E", by={"A": 0.5, "I": 1.0}),
        dt.Progression("E", {"A": 0.3, "I": 0.7}, chance=0.8),
        dt.Progression("A", "R", chance=0.3),
        dt.Progression("I", "R", chance=0.4),
    ]
    return dt.Compartments(graph, ALPHA, transitions=transitions, **options)


def holding(model, **values):
    add_detection(model, list(values))
    model.detection.assign(torch.tensor([values[row] for row in sorted(values)], dtype=torch.float64))
    return model


def first_time(mask):
    return np.where(mask.any(axis=1), mask.argmax(axis=1), END)


def of_reports(times, record, delay, chance):
    """The chance of the record of the nodes after the source."""
    late = np.pad(delay, (0, 2 * END))
    in_time = np.array([chance * late[: END - time].sum() for time in range(END + 1)])
    seen = np.where(times[:, 1:] <= record[1:], chance * late[record[1:] - times[:, 1:]], 0)
    return np.where(record[1:] == END, 1 - in_time[times[:, 1:]], seen).prod(axis=1)


def assert_matches(model, seen, law, paths, weights):
    assert model.log_prob(seen, hidden_sources=False).item() == pytest.approx(np.log(weights.sum()), abs=1e-9)
    expected = np.einsum("p,ptnk->ntk", weights / weights.sum(), paths[..., None] == np.array(list(law.states)))
    np.testing.assert_allclose(dt.reconstruct(model, seen, 0, hidden_sources=False).states, expected, atol=1e-9)


@pytest.mark.parametrize("record", [[0, 2, END], [0, END, END], [0, END, 3], [0, 2, 2]])
@pytest.mark.parametrize("graph", GRAPHS)
def test_onsets_leave_room_for_silent_cases(graph, record):
    paths, chances = chain_oracle.all_paths(
        SILENT, GRAPHS[graph], ALPHA, [{"I": 1}, {"S": 1}, {"S": 1}], END, BACKGROUND
    )
    seen = dt.Cascades.from_times([record], END).assume_onsets("I")
    weights = chances * (first_time(paths == "I") == record).all(axis=1)
    assert_matches(silent(GRAPHS[graph], background=BACKGROUND), seen, SILENT, paths, weights)


@pytest.mark.parametrize("chance", [0.6, "learned"])
@pytest.mark.parametrize("record", [[0, 3, END], [0, END, END], [0, 2, 3]])
def test_onsets_can_be_reported_late_or_never(record, chance):
    paths, chances = chain_oracle.all_paths(SILENT, GRAPHS["home"], ALPHA, [{"I": 1}, {"S": 1}, {"S": 1}], END)
    seen = dt.Cascades.from_times([record], END).assume_onsets("I").assume_reporting([0.7, 0.3], chance)
    weights = chances * of_reports(first_time(paths == "I"), np.array(record), [0.7, 0.3], 0.6)
    assert_matches(holding(silent(GRAPHS["home"]), reporting=0.6), seen, SILENT, paths, weights)


def serology(results, *accuracy, **options):
    rows = [
        (node, time, result) for (node, time), result in zip([(1, 0), (2, 0), (1, 3), (2, 3)], results, strict=True)
    ]
    seen = dt.Cascades.from_times([[0, END, END]], END).assume_reporting(chance=0.5)
    return seen.with_tests(pd.DataFrame(rows, columns=["node", "time", "result"]), *accuracy, detects="R", **options)


@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.parametrize("results", [(0, 0, 1, 0), (1, 0, 1, 1), (1, 1, 0, 1)])
@pytest.mark.parametrize("graph", GRAPHS)
def test_antibodies_show_earlier_immunity_and_unseen_infections(graph, results, learned):
    paths, chances = chain_oracle.all_paths(SIR, GRAPHS[graph], ALPHA, [{"I": 1}, *[{"S": 0.8, "R": 0.2}] * 2], END)
    positive = np.where(paths[:, [0, 0, 3, 3], [1, 2, 1, 2]] == "R", 0.9, 0.05)
    weights = chances * np.where(results, positive, 1 - positive).prod(axis=1)
    weights *= of_reports(first_time(paths == "I"), np.array([0, END, END]), [1.0], 0.5)
    values = {"sensitivity[R]": 0.9, "specificity[R]": 0.95, "immune": 0.2}
    seen = serology(results, "learned", "learned") if learned else serology(results, 0.9, 0.95, immune=0.2)
    assert_matches(holding(dt.SIR(GRAPHS[graph], ALPHA, recovery=0.4), **values), seen, SIR, paths, weights)


def test_the_immune_stay_so_in_a_forecast_and_a_scenario():
    model, seen = dt.SIR(GRAPHS["home"], 0.9, recovery=0.01, background=0.3), serology((1, 0, 1, 0), immune=0.2)
    for steps in (2, 400):  # the first is exact, and the second simulated
        found = dt.forecast(model, seen, steps)
        assert found.active[0, 1] == 0
        assert found.states[0, 1, 2] == pytest.approx(1)
        assert found.sizes.max() == 2
    assert dt.scenario(model, seen, scale=3, start=0, steps=3).changed.max() == 2


def test_the_gradient_reaches_every_chance_of_observation():
    values = {"sensitivity[R]": 0.9, "specificity[R]": 0.95, "immune": 0.2, "reporting": 0.5}
    seen = serology((1, 0, 1, 1), "learned", "learned").assume_reporting([0.7, 0.3], "learned")

    def model(**changes):
        return holding(dt.SIR(GRAPHS["home"], ALPHA, recovery=0.4), **(values | changes))

    raw = (own := model()).detection.raw
    own.log_prob(seen).sum().backward()
    for row, slope in zip(sorted(values), (2 * raw.grad / raw.cos()).tolist(), strict=True):
        above, below = (model(**{row: values[row] + shift}).log_prob(seen).item() for shift in (1e-5, -1e-5))
        assert slope == pytest.approx((above - below) / 2e-5, rel=1e-5)


def test_an_imported_case_escaped_until_then_and_infects_others():
    model = dt.SI(GRAPHS["home"], ALPHA, background=BACKGROUND)
    seen, escape = dt.Cascades.from_times([[0, 2, 3]], END).assume_imported([1]), (1 - ALPHA) * (1 - BACKGROUND)
    assert model.log_prob(seen).exp().item() == pytest.approx(escape**3 * (1 - escape * (1 - ALPHA)))
    assert dt.reconstruct(model, seen, 0).to_frame()["infector"].isna().tolist() == [True, True, False]
    assert dt.scenario(dt.SI(GRAPHS["home"], ALPHA), seen, scale=0).averted.tolist() == [1, 1, 1]


def test_a_line_list_names_late_joiners_and_imported_cases():
    table = pd.DataFrame({"home": 1, "time": [10, 12, 14, None], "enter": [None, 3, 13, 12], "imported": [1, 1, 0, 0]})
    study = dt.read_households(table, "home", horizon=6)
    tries = 1 + 2 * 3 + 1  # on the imported case, and on the last person in the steps 3 to 5
    expected = (1 - ALPHA) ** tries * (1 - (1 - ALPHA) ** 2)
    assert dt.SI(study.graph, ALPHA).log_prob(study.cascades).exp().item() == pytest.approx(expected)
    with pytest.raises(dt.InputError, match="before this person joined"):
        dt.read_households(table.assign(enter=13), "home", horizon=6)


@pytest.mark.parametrize("hidden", [[], [1]])
@pytest.mark.parametrize("record", [[0, 1, 3], [0, END, 2]])
def test_susceptibility_scales_every_hazard_and_recovery_follows_covariates(record, hidden):
    ratios, leaves = np.array([1, 0.4 * 2, 0.5]), [0.3, 0.6, 0.3]
    own = [{"I": {"R": chance}} for chance in leaves]
    paths, chances = chain_oracle.all_paths(
        SIR, GRAPHS["home"], ALPHA, [{"I": 1}, {"S": 1}, {"S": 1}], END, BACKGROUND, ratios, own
    )
    logits = {"Intercept": np.log(3 / 7), "vaccinated": np.log(1.5 * 7 / 3)}
    recovery = dt.Regression("vaccinated", nodes=PEOPLE, link="logit", coefficients=logits)
    scaled = dt.Regression("vaccinated + offset(np.log(hours))", nodes=PEOPLE, coefficients={"vaccinated": np.log(0.4)})
    options = {"background": BACKGROUND, "susceptibility": scaled}
    declared = [dt.Infection("S", "I", by="I"), dt.Progression("I", "R", chance=recovery)]
    weights = chances * np.delete(first_time(paths == "I") == record, hidden, axis=1).all(axis=1)
    for model in (
        dt.SIR(GRAPHS["home"], ALPHA, recovery=recovery, **options),
        dt.Compartments(GRAPHS["home"], ALPHA, transitions=declared, **options),
    ):
        assert_matches(model, dt.Cascades.from_times([record], END).hide(hidden), SIR, paths, weights)


@pytest.mark.parametrize("process", [dt.SI, dt.IC, dt.SIS, dt.SEIR, dt.Threshold, dt.Rumour, dt.ContinuousSIR])
def test_every_process_takes_a_susceptibility(process):
    graph, ratios = GRAPHS["home"], np.array([1, 0.4, 1])
    scaled = dt.Regression("vaccinated", nodes=PEOPLE, coefficients={"vaccinated": np.log(0.4)})
    model = process(graph, ALPHA, background=BACKGROUND, susceptibility=scaled)
    alpha, background = (
        value * by if model.continuous else 1 - (1 - value) ** by
        for value, by in ((ALPHA, ratios[graph.edge_index[1]]), (BACKGROUND, ratios))
    )
    plain, initial = process(graph, alpha, background=background), torch.eye(3, dtype=torch.float64)[0]
    seen = dt.simulate(plain, 30, END, sources=[0])
    torch.testing.assert_close(model.log_prob(seen), plain.log_prob(seen))
    torch.testing.assert_close(model(initial, END), plain(initial, END))
    torch.testing.assert_close(dt.simulate(model, 30, END, sources=[0]).to_times(), seen.to_times())


def test_a_fit_keeps_what_it_learned_of_the_observation(tmp_path):
    graph = dt.read_households(pd.DataFrame({"home": np.arange(900) // 3, "time": 0}), "home", horizon=2).graph
    people = pd.DataFrame({"vaccinated": np.arange(900) % 2})
    scaled = dt.Regression("vaccinated", nodes=people, coefficients={"vaccinated": -0.7})
    cases = dt.simulate(dt.SI(graph, 0.15, susceptibility=scaled), 1, 8, sources=range(0, 900, 3), seed=1)
    tests = cases.draw_tests(0.3, 0.8, 0.9, seed=1)
    seen = cases.reported(chance=0.6, seed=1).assume_reporting(chance="learned").with_tests(tests, "learned", "learned")
    result = dt.fit(dt.SI(graph, tied="all", susceptibility=dt.Regression("vaccinated", nodes=people)), seen)
    truth = {
        "alpha": 0.15,
        "susceptibility[vaccinated]": -0.7,
        "sensitivity": 0.8,
        "specificity": 0.9,
        "reporting": 0.6,
    }
    table = result.coefficients().loc[list(truth)]
    assert ((table["estimate"] - pd.Series(truth)).abs() < 3 * table["stderr"]).all(), table
    result.save(tmp_path / "fit.pt")
    loaded = dt.load(tmp_path / "fit.pt")
    pd.testing.assert_frame_equal(loaded.coefficients(), result.coefficients())
    torch.testing.assert_close(loaded.model.log_prob(seen), result.model.log_prob(seen))
    vaccinated = (dt.scenario(each.model, seen, nodes=people.assign(vaccinated=1)).averted for each in (result, loaded))
    pd.testing.assert_series_equal(*vaccinated)


def test_a_chance_that_the_data_cannot_tell_is_named():
    graph = dt.Graph.from_edges([(0, 1)], directed=True)
    seen = dt.simulate(dt.IC(graph, 0.4), 300, 3, sources=[0]).assume_reporting(chance="learned")
    with pytest.warns(dt.FitWarning, match="can hardly tell 'reporting'"):
        dt.fit(dt.IC(graph), seen)


def test_places_on_a_map_give_distances(tmp_path):
    cities = pd.DataFrame({"lon": [2.3522, -0.1278, 13.405], "lat": [48.8566, 51.5074, 52.52]}, ["P", "L", "B"])
    graph = dt.Graph.from_coordinates(cities, within=900)
    assert dict(zip(graph.edges, graph.distance.round().tolist(), strict=True)) == {
        **dict.fromkeys([("P", "L"), ("L", "P")], 344),
        **dict.fromkeys([("P", "B"), ("B", "P")], 877),
    }
    model = dt.SI(graph, dt.Regression("np.log(distance)", coefficients={"Intercept": 5.0, "np.log(distance)": -1.0}))
    torch.testing.assert_close(model.alpha.detach(), -(-np.exp(5) / graph.distance).expm1())
    dt.fit(model, dt.simulate(model, 50, 4, sources="one")).save(tmp_path / "fit.pt")
    torch.testing.assert_close(dt.load(tmp_path / "fit.pt").graph.distance, graph.distance)
    for frame, message in (
        (cities.assign(id=1), "coordinates alone"),
        (cities.assign(lat=[0, None, 0]), "'lat' is nan for the place 'L'"),
        (cities.assign(lat=100), "give degrees"),
    ):
        with pytest.raises(dt.InputError, match=message):
            dt.Graph.from_coordinates(frame)
