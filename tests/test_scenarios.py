"""Replayed histories, against closed forms and against simulations of the changed process."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch

import dmptorch as dt
from dmptorch.analysis import replaying
from dmptorch.cli.main import main

GRAPH, END, COUNT = dt.Graph.from_networkx(nx.Graph([(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)])), 6, 3000
STRAINS = [
    dt.Infection("S", "A", by="A"),
    dt.Infection("S", "B", by={"B": 2.0}),
    dt.Progression("A", {"S": 0.5, "B": 0.5}, chance=0.5),
    dt.Progression("B", "S", duration=[0.5, 0.5]),
]
PROCESSES = {
    "si": dt.SI,
    "ic": dt.IC,
    "sir": dt.SIR,
    "seir": lambda *given, **more: dt.SEIR(*given, latent=[0.7, 0.3], infectious=[0.4, 0.6], **more),
    "sis": dt.SIS,
    "strains": lambda *given, **more: dt.Compartments(*given, transitions=STRAINS, **more),
    "threshold": dt.Threshold,
    "rumour": dt.Rumour,
}


@pytest.fixture(autouse=True)
def few_draws(monkeypatch):
    monkeypatch.setattr(replaying, "_WORK", 1e6)


def assert_same_mean(found, model, horizon=END):
    """`found` is over `COUNT` cascades from node 0."""
    sizes = (dt.simulate(model, 10 * COUNT, horizon, sources=[0], seed=7).to_times() < horizon).sum(dim=1).double()
    assert found / COUNT == pytest.approx(sizes.mean().item(), abs=4 * sizes.std().item() / COUNT**0.5)


@pytest.mark.parametrize("name", PROCESSES)
def test_changing_nothing_averts_nothing_and_replays_what_was_seen(name):
    model = PROCESSES[name](GRAPH, 0.35, background=0.03)
    seen = dt.simulate(model, 40, END, sources=[0])
    found = dt.scenario(model, seen)
    assert (found.actual == torch.stack([(seen.to_times() <= step).sum() for step in range(END)])[:, None]).all()
    assert torch.equal(found.actual, found.changed)
    ahead = dt.scenario(model, seen.hide([2]), start=0, steps=3)
    assert torch.equal(ahead.actual, ahead.changed)
    assert ahead.actual[-1].double().std() > 0


@pytest.mark.parametrize("scale", [0.4, 2.0])
@pytest.mark.parametrize("name", PROCESSES)
def test_over_many_cascades_a_replay_follows_the_changed_process(name, scale):
    model = PROCESSES[name](GRAPH, 0.3, background=0.02)
    found = dt.scenario(model, dt.simulate(model, COUNT, END - 2, sources=[0]), scale=scale, start=0, steps=2).summary()
    assert_same_mean(found["estimate"]["actual"], model)
    assert_same_mean(found["estimate"]["changed"], PROCESSES[name](GRAPH, 1 - 0.7**scale, background=0.02))


@pytest.mark.parametrize("name", ["si", "sir", "threshold"])
def test_a_change_holds_from_its_start(name):
    model = PROCESSES[name](GRAPH, 0.3)
    seen = dt.simulate(model, COUNT, END, sources=[0])
    found = dt.scenario(model, seen, scale=3.0, start=3)
    assert torch.equal(found.actual[:3], found.changed[:3])
    later = PROCESSES[name](GRAPH, np.tile([0.3, 0.3, 1 - 0.7**3], (GRAPH.num_edges, 1)))
    assert_same_mean(found.summary()["estimate"]["changed"], later)


def test_less_transmission_never_adds_a_case():
    model = PROCESSES["seir"](GRAPH, 0.5, background=0.02)
    found = dt.scenario(model, dt.simulate(model, 1, 12, sources=[0], seed=2).hide([3]), scale=0.8)
    assert (found.changed <= found.actual).all()
    assert (found.changed < found.actual).any()


def test_a_vaccine_spares_a_case_by_the_ratio_of_the_chances():
    people, graph = pd.DataFrame({"dose": ["none", "none", "one"]}), dt.Graph([[0], [1]], 3)
    model = dt.IC(
        graph, 0.6, susceptibility=dt.Regression("dose", nodes=people, coefficients={"dose[T.one]": np.log(0.5)})
    )
    seen = dt.Cascades.from_times([[0, 1, 3]] * 10, 3)
    found = dt.scenario(model, seen, nodes=people.assign(dose="one")).averted
    assert found["estimate"] / 10 == pytest.approx(1 - (1 - 0.4**0.5) / 0.6, abs=0.015)
    with pytest.raises(dt.InputError, match="value 'two', which the fit never saw"):
        dt.scenario(model, seen, nodes=people.assign(dose="two"))
    with pytest.raises(dt.InputError, match="regressions read 'dose'"):
        dt.scenario(model, seen, nodes=pd.DataFrame({"doses": [1, 1, 1]}))


def test_other_covariates_keep_the_centre_of_the_fitted_ones():
    people = pd.DataFrame({"age": [10.0, 20.0, 30.0, 60.0]})

    def model(formula, intercept):
        return dt.SI(GRAPH, dt.Regression(formula, nodes=people, coefficients={"Intercept": intercept, formula: -0.02}))

    seen = dt.simulate(model("target_age", -0.4), 20, END, sources=[0])
    found = (
        dt.scenario(each, seen, nodes=people.assign(age=70)).changed
        for each in (model("target_age", -0.4), model("center(target_age)", -0.4 - 0.02 * 29))
    )
    assert torch.equal(*found)


def test_isolation_cuts_an_infectious_period_short():
    model = dt.SEIR(GRAPH, 0.3, latent=[1], infectious=[0, 0, 0, 1])
    found = dt.scenario(model, dt.simulate(model, COUNT, 9, sources=[0]), isolate=2).summary()
    assert_same_mean(found["estimate"]["changed"], dt.SEIR(GRAPH, 0.3, latent=[1], infectious=[0, 1]), 9)


def test_a_forecast_changes_only_what_is_to_come_and_follows_the_stays():
    model = dt.SI(dt.Graph.from_edges([(0, 1), (0, 2), (0, 3)]), 0.5)
    stays = pd.DataFrame({"node": [2, 3], "enter": [3, 0], "leave": [9, 2]})
    seen = dt.Cascades.from_times([[0, 1, 2, 2]] * 10, 2).with_stays(stays)
    found = dt.scenario(model, seen, cut=[(0, 1), (0, 2)], steps=3, hidden_sources=False).summary()["estimate"] / 10
    assert found["actual"] == pytest.approx(2 + 0.5 + 0.5, abs=0.02)  # one try each, while they are present
    assert found["averted"] == pytest.approx(0.5, abs=0.02)


def test_an_enrolled_home_keeps_its_introduction():
    table = pd.DataFrame({"home": 1, "time": [0, 1, None], "end": 5})
    study = dt.read_households(table, "home")
    seen = study.cascades.assume_reporting([0.5, 0.5], 0.8)
    found = dt.scenario(dt.SIR(study.graph, 0.3), seen, scale=0).summary()["estimate"]
    assert found["changed"] == pytest.approx(1, abs=0.01)
    assert found["actual"] == pytest.approx(
        3 - dt.reconstruct(dt.SIR(study.graph, 0.3), seen, 0).times[:, -1].sum().item(), 0.02
    )


def test_the_reproduction_number_of_recent_cases_counts_their_future():
    tree = dt.Graph.from_networkx(nx.bfs_tree(nx.balanced_tree(2, 4), 0))
    model = dt.SIR(tree, 0.4, recovery=0.5)
    table = dt.reproduction(model, dt.simulate(model, 1500, 4, sources=[0]))
    assert table["estimate"].to_numpy() == pytest.approx(2 * 0.4 / (1 - 0.6 * 0.5), abs=0.08)
    assert table["watched"].is_monotonic_decreasing
    assert (table["upper"] - table["lower"]).iloc[-1] > 0.05


def test_simultaneous_infectors_share_a_case_by_their_hazards():
    model = dt.SI(dt.Graph([[0, 0, 1], [1, 2, 2]]), [0.5, 0.2, 0.6])
    table = dt.reproduction(model, dt.Cascades.from_times([[0, 1, 2]] * 5, 3), horizon=3)
    share = np.log(0.8) / np.log(0.8 * 0.4)
    assert table["estimate"].to_numpy() == pytest.approx([1 + share, 1 - share, 0], abs=0.02)


def test_households_are_placed_on_the_calendar():
    days = ["2024-03-01", "2024-03-02", "2024-03-09", None]
    study = dt.read_households(pd.DataFrame({"home": [1, 1, 2, 2], "onset": days}), "home", horizon=4)
    table = dt.reproduction(dt.IC(study.graph, 0.5), study.cascades, by=7)
    assert table["date"].astype(str).tolist() == ["2024-03-01", "2024-03-08"]
    assert table[["cases", "estimate"]].to_numpy().tolist() == [[2, 0.5], [1, 0]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cut": [(0, 3)]}, "no such edge"),
        ({"cut": (0, 1)}, "give pairs"),
        ({"scale": -1}, "not negative"),
        ({"scale": [1, 2]}, "one for each of 10 edges"),
        ({"start": END}, "the last step is 5"),
        ({"nodes": pd.DataFrame({"age": [1] * 4})}, "read no covariates"),
    ],
)
def test_a_change_that_cannot_be_made_is_refused(change, message):
    with pytest.raises(dt.InputError, match=message):
        dt.scenario(dt.SI(GRAPH), dt.simulate(dt.SI(GRAPH), 2, END), **change)


def test_a_design_allows_for_the_doubt_about_a_coupling():
    """Two unsure tries in a row reach less than their mean suggests, and a design from the posterior knows."""
    graph = dt.Graph.from_edges([("sure", "a"), ("unsure", "b")], directed=True)
    sure = dt.simulate(dt.SI(graph, 0.3), 3000, 2, sources=["sure"])
    unsure = dt.Cascades.from_times([[2, 2, 0, 1], [2, 2, 0, 2], [2, 2, 0, 2]], 2, labels=graph.labels)
    result = dt.fit(dt.SI(graph), dt.collate([sure, unsure]), dt.EM(prior=dt.Prior(0.5, 1)))
    assert dt.choose_seeds(result.model, 1, horizon=9).chosen == ["unsure"]
    assert dt.choose_seeds(result, 1, horizon=9).chosen == ["sure"]


def test_the_command_line_asks_what_if(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.random((30, 2)) * 6, [f"farm{k}" for k in range(30)], ["x", "y"]).rename_axis("node")
    farms = pd.DataFrame({"vaccinated": np.arange(30) % 2}, places.index)
    couplings = dt.Regression("distance", coefficients={"Intercept": -0.5, "distance": -1.0})
    scaled = dt.Regression("vaccinated", nodes=farms, coefficients={"vaccinated": -1.0})
    model = dt.IC(dt.Graph.from_coordinates(places, 3), couplings, susceptibility=scaled)
    dt.simulate(model, 60, 5, sources="one").to_frame().to_csv("cases.csv", index=False)
    places.to_csv("places.csv")
    farms.to_csv("farms.csv")
    network = "--coordinates places.csv --within 3 --formula distance --nodes farms.csv --susceptibility vaccinated"
    for command in (
        f"fit cases.csv --horizon 5 --model ic {network} --save fit.pt",
        "scenario fit.pt cases.csv --horizon 5 --set vaccinated=1 --out averted.csv --report a.html",
        "reproduction fit.pt cases.csv --horizon 5 --by 2 --out r.csv --report b.html",
    ):
        assert main(command.split()) == 0, capsys.readouterr().err
    seen = dt.read_cascades("cases.csv", 5)
    expected = dt.scenario(dt.load("fit.pt"), seen, nodes=farms.assign(vaccinated=1)).summary()
    pd.testing.assert_frame_equal(pd.read_csv("averted.csv", index_col="name"), expected)
    assert expected["lower"]["averted"] > 0
    assert pd.read_csv("r.csv")["step"].tolist() == [0, 2, 4]
    assert "What if: vaccinated=1" in (tmp_path / "a.html").read_text("utf-8")
    assert "The reproduction number over time" in (tmp_path / "b.html").read_text("utf-8")


@pytest.mark.parametrize("size", [2, 9])
def test_homes_that_are_still_followed_go_on_from_the_latest_date(size):
    """Each home has had one case. The first was enrolled 10 days ago, and the others yesterday or today."""
    ago = np.repeat([10, *[0, 1] * 20], size)
    today, is_case = pd.Timestamp("2024-03-31"), np.arange(len(ago)) % size == 0
    onset = pd.Series(today - pd.to_timedelta(ago, "D")).where(is_case)
    study = dt.read_households(pd.DataFrame({"home": is_case.cumsum(), "time": onset, "end": today}), "home")
    model, seen, expected = dt.SI(study.graph, 0.1, "all"), study.cascades, 0.1 * 41 * (size - 1)
    assert dt.scenario(model, seen, scale=0).summary()["upper"].tolist() == [41, 41, 0, 0]
    ahead = dt.scenario(model, seen, scale=0, steps=1, draws=400).summary()["estimate"]
    assert (ahead["changed"], ahead["averted"]) == (41, pytest.approx(expected, rel=0.08))
    forecast = dt.forecast(model, seen, 1)
    np.testing.assert_allclose(forecast.total()["mean"], [41, 41 + expected], rtol=0.01)
    np.testing.assert_allclose([forecast.present.sum(), forecast.active.sum()], [41, 41 + expected], rtol=0.01)
    np.testing.assert_allclose(forecast.states.sum(dim=2), 1)
    by_day = dt.reproduction(model, seen, horizon=5)
    assert (by_day["date"].max(), by_day["cases"].sum(), by_day["watched"].iloc[-1]) == (today, 41, 0)


def test_a_table_that_changes_no_covariate_is_pointed_out():
    nodes = pd.DataFrame({"v": [0, 1, 0, 1]})
    model = dt.SI(GRAPH, dt.Regression("target_v", nodes=nodes))
    with pytest.warns(dt.FitWarning, match="change none of the covariates"):
        dt.scenario(model, dt.simulate(model, 2, END), nodes=nodes.assign(V=1))
