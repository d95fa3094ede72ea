import itertools
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from course_oracle import Law, enumerate_histories
from hypothesis import given
from hypothesis import strategies as st

import dmptorch as dt

LIST = """house,person,onset,last,ill,age
a,1,2024-03-01,2024-03-08,yes,40
b,1,2024-05-03,2024-05-06,yes,-1
a,2,2024-03-04,2024-03-08,yes,8
a,3,,2024-03-05,no,NA
b,2,,2024-05-06,yes,70
b,3,,2024-05-06,,71
c,1,,2024-06-01,no,30
"""
COLUMNS = {"time": "onset", "end": "last", "infected": "ill", "node": "person"}


def ranges(study):
    table = study.cascades.to_frame().set_index("node")
    return {node: (row.get("earliest", row["time"]), row["time"]) for node, row in table.iterrows()}


def simulated(count, seed=0, spread=0.0, child=1.0):
    """IC in households of four, each from a start of its own."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"house": np.arange(4 * count) // 4, "child": rng.integers(2, size=4 * count)})
    graph = dt.Graph.from_networkx(nx.caveman_graph(count, 4))
    linear = -2 + child * people["child"] + rng.normal(0, spread, count)[people["house"]]
    alpha = -np.expm1(-np.exp(linear.to_numpy()[graph.edge_index[1]]))
    times = dt.simulate(dt.IC(graph, alpha), 1, 5, sources=range(0, 4 * count, 4), seed=seed).to_times()[0].numpy()
    return people.assign(noise=rng.random(4 * count), time=np.where(times < 5, times + people["house"], np.nan))


def test_a_line_list_becomes_cliques_on_their_own_clocks(tmp_path):
    (tmp_path / "people.csv").write_text(LIST)
    study = dt.read_households(tmp_path / "people.csv", "house", **COLUMNS, missing=-1)
    assert study.cascades.horizon == 8
    assert ranges(study) == {"a:1": (0, 0), "a:2": (3, 3), "a:3": (5, 8), "b:1": (0, 0), "b:2": (1, 3)}
    assert list(study.cascades.hidden) == ["b:3"]
    assert set(study.graph.edges) == {
        (f"{h}:{k}", f"{h}:{i}") for h in "ab" for k, i in itertools.permutations("123", 2)
    }
    assert study.people["age"].tolist() == [40, pd.NA, 8, pd.NA, 70, 71]
    assert "People left out, since their group has no case to start its clock: 1." in study.notes


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (("", ""), {"time": "onsett"}, "no column 'onsett' for the time"),
        (("\nb,3", "\n,3"), {}, "line 7: house is blank"),
        (("\nb,3", "\nb,2"), {}, "line 7: person is 2; this person has an earlier row"),
        (("2024-03-08,yes,8", "2024-03-08,no,8"), {}, "line 4: onset is '2024-03-04'; this person is not infected"),
        (("2024-03-05", "2024-02-05"), {}, "line 5: last is '2024-02-05'; that is before"),
        (("2024-03-05", ""), {}, "line 5: last is blank"),
        (("2024-05-03", ""), {}, "line 3: onset is blank; no case in its group has a time"),
        (("no,30", "maybe,30"), {}, "line 8: ill is 'maybe'; give 1 or 0"),
        (("", ""), {"time": None, "end": None}, "final sizes need one.*give 4"),
        (("", ""), {"step": 1}, "the times are dates; add a unit"),
    ],
)
def test_a_bad_line_list_is_explained(change, options, message, tmp_path):
    (tmp_path / "people.csv").write_text(LIST.replace(*change))
    with pytest.raises(dt.InputError, match=message):
        dt.read_households(tmp_path / "people.csv", "house", **COLUMNS | options)


def test_a_code_for_never_and_enrolment_through_a_case_are_not_guessed():
    with pytest.raises(dt.InputError, match=r"row 1: time is -1; .*if that stands for a blank give missing="):
        dt.read_households(pd.DataFrame({"house": [0, 0], "time": [3, -1]}), "house")
    people = simulated(20)
    with pytest.raises(dt.InputError, match="probably enrolled through one"):
        dt.read_households(people.assign(infected=people.pop("time").notna()), "house", horizon=5)


def test_a_step_that_was_followed_only_in_part_is_left_out_for_everyone():
    people = pd.DataFrame({"house": np.arange(6) // 2, "time": [0, 14, 0, 13, 0, None], "end": [14] * 4 + [20] * 2})
    assert ranges(dt.read_households(people, "house", step=7)) == {
        0: (0, 0),
        1: (2, 3),
        2: (0, 0),
        3: (1, 1),
        4: (0, 0),
    }


def test_doubtful_line_lists_are_refused_or_warned_of():
    people = simulated(40)
    for table, message in [
        (people.fillna(999), "time is 999, which may be a code for never"),
        (people.assign(start=people["house"], index=people["time"].notna()), "not in its group's step 0"),
    ]:
        with pytest.raises(dt.InputError, match=message):
            dt.read_households(table, "house")
    sizes = people.drop(columns="time").assign(infected=people["time"].notna() & (people["house"] > 0))
    with pytest.warns(dt.FitWarning, match="98% of the groups have a case"):
        dt.read_households(sizes, "house", horizon=5)
    spelled = people.assign(house=people["house"].astype(str) + [" ", ""] * 80)
    assert dt.read_households(spelled, "house").graph.num_edges == 40 * 12
    ragged = dt.read_households(people.assign(end=people["house"] + 2 + people["house"] % 2), "house")
    with pytest.raises(dt.InputError, match="followed for different times"):
        ragged.cascades.snapshots([0, 3])


def test_a_hidden_index_case_may_be_a_source():
    study = dt.read_households(simulated(40), "house", horizon=5)
    assert dt.IC(study.graph, 0.2).log_prob(study.cascades.hide(range(0, 160, 8))).isfinite().all()


@given(st.integers(0, 10**6))
def test_the_order_of_the_rows_and_each_groups_calendar_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    people = simulated(4, seed).assign(end=lambda table: table["house"] + rng.integers(0, 6, 16))
    shift = rng.integers(1000, size=4)[people["house"]]
    moved = people.assign(time=people["time"] + shift, end=people["end"] + shift).sample(frac=1, random_state=seed)
    one, two = (dt.read_households(table, "house") for table in (people, moved))
    assert ranges(one) == ranges(two)
    assert set(one.graph.edges) == set(two.graph.edges)


def test_each_household_counts_until_its_own_end_of_follow_up():
    shapes = [([0, 2, None], 4), ([0, None, None], 2), ([0, 1, None], 1)] * 7
    rows = [(k, time, end) for k, (times, end) in enumerate(shapes) for time in times]
    study = dt.read_households(pd.DataFrame(rows, columns=["house", "time", "end"]), "house")
    law = Law(list(itertools.permutations(range(3), 2)), lambda *_: 0.3, None, [0.4, 0.6], 0.05)
    expected = 0.0
    for times, end in shapes[:3]:
        histories, chance, _ = enumerate_histories(law._replace(latent=[1.0]), 3, end + 1, [1.0, 0, 0])
        expected += 7 * np.log(
            chance[(histories[..., 0] == [end + 1 if t is None else t for t in times]).all(axis=1)].sum()
        )
    model = dt.SEIR(study.graph, 0.3, latent=[1], infectious=[0.4, 0.6], background=0.05)
    assert model.log_prob(study.cascades).item() == pytest.approx(expected)


def test_memory_follows_the_people():
    study = dt.read_households(simulated(5000), "house")
    assert (len(study.cascades), study.graph.num_edges) == (1, 60_000)
    assert study.cascades.num_events <= 20_000


def test_a_hidden_member_is_not_taken_for_a_source():
    study = dt.read_households(simulated(300, child=0), "house", horizon=5)
    table = dt.fit(dt.IC(study.graph, tied="all"), study.cascades.hide(range(1, 1200, 4))).coefficients(0.99)
    assert list(table.index) == ["alpha"]
    assert table["lower"].item() < -np.expm1(-np.exp(-2)) < table["upper"].item()


def test_the_published_chain_binomial_estimates(data):
    chains = pd.read_csv(data / "studies/heasman-reid/chains.csv")
    rows = []
    for house, chain in enumerate(chains["chain"].repeat(chains["n"])):
        times = [time for time, cases in enumerate(chain.split("-")) for _ in range(int(cases))]
        rows += [(house, time, chain[0] == "1") for time in [*times, *[np.nan] * (5 - len(times))]]
    people = pd.DataFrame(rows, columns=["house", "time", "one_source"])
    sizes = people.assign(index=people["time"] == 0, infected=people["time"].notna()).drop(columns="time")
    for table, published in ((people[people["one_source"]], [0.11617, 0.10594, 0.12695]), (sizes, [0.11133])):
        study = dt.read_households(table, "house", horizon=6)
        found = dt.fit(dt.IC(study.graph, tied="all"), study.cascades, dt.EM(prior=None)).coefficients()
        np.testing.assert_allclose(
            found.loc["alpha", ["estimate", "lower", "upper"]][: len(published)], published, atol=3e-4
        )


def test_final_sizes_without_index_cases_give_the_chance_from_outside(data):
    counts = pd.read_csv(data / "studies/tecumseh/final_sizes.csv").query("epidemic.str.contains('1977')")
    houses = counts.loc[counts.index.repeat(counts["households"])]
    rows = [
        (k, person < row.infected) for k, row in enumerate(houses.itertuples()) for person in range(row.susceptibles)
    ]
    study = dt.read_households(pd.DataFrame(rows, columns=["house", "infected"]), "house", horizon=6)
    found = dt.fit(dt.IC(study.graph, tied="all"), study.cascades, dt.EM(prior=None)).coefficients()
    assert found["estimate"].to_dict() == pytest.approx({"alpha": 0.1429, "source": 0.1442}, abs=2e-4)


@pytest.mark.slow
def test_folds_of_groups_agree_with_fits_by_hand():
    people = simulated(60).assign(end=lambda table: table["house"] + 1 + table["house"] % 4)

    def build(table, formula):
        study = dt.read_households(table, "house", horizon=5)
        return dt.IC(study.graph, dt.Regression(formula, nodes=study.people)), study.cascades

    people, formulas, method = people.iloc[: 4 * 30], ["1", "target_child"], dt.EM(prior=None)
    models = {formula: build(people, formula)[0] for formula in formulas}
    table = dt.compare(models, build(people, "1")[1], method, folds=30).set_index("model")
    by_hand = np.zeros((2, 30))
    for (row, formula), house in itertools.product(enumerate(formulas), range(30)):
        with warnings.catch_warnings(action="ignore", category=dt.FitWarning):
            weight = dt.fit(*build(people[people["house"] != house], formula), method).model.couplings.weight.detach()
        own = people[people["house"] == house]
        held, seen = build(own, "1")
        linear = weight[0] + weight[1:].sum() * torch.tensor(own["child"].to_numpy())[held.graph.edge_index[1]]
        by_hand[row, house] = held.log_prob(seen, -(-linear.exp()).expm1()).item()
    np.testing.assert_allclose(table["log_likelihood"], by_hand.sum(axis=1), atol=0.02)
    assert table["stderr"].max() == pytest.approx(np.diff(by_hand, axis=0).std(ddof=1) * 30**0.5, rel=0.01)


@pytest.mark.slow
def test_a_held_out_households_own_effect_is_averaged_over():
    study = dt.read_households(simulated(300, spread=1.5), "house", horizon=5)
    options = {"one": {}, "each": {"varying": "target_house"}}
    models = {name: dt.IC(study.graph, dt.Regression(nodes=study.people, **own)) for name, own in options.items()}
    one, each = dt.compare(models, study.cascades, dt.EM(draws=20), folds=2).itertuples()
    assert each.behind_best == 0
    assert one.behind_best > 2 * one.stderr > 0


def test_models_are_compared_on_held_out_cascades_or_by_a_criterion():
    graph = dt.Graph.from_networkx(nx.connected_watts_strogatz_graph(300, 4, 0.2, seed=0))
    models = [dt.SI(graph, tied="all"), dt.DelayedSI(graph, tied="all", profile=2)]
    seen = dt.simulate(dt.DelayedSI(graph, 0.2, profile=[0.2, 1.8]), 12, 8, initial=np.full(300, 0.05))
    plain, delayed = dt.compare(models, seen, folds=2).itertuples()
    assert (plain.model, plain.held_out, delayed.behind_best) == ("SI", "12 cascades", 0)
    assert plain.behind_best > 3 * plain.stderr
    one = dt.Cascades.from_times(seen.to_times()[:1], 8)
    table = dt.compare(models, one, dt.EM(prior=None))
    assert table["parameters"].tolist() == [1, 2]
    peak = dt.fit(models[0], one, "mle").model.log_prob(one).item()
    assert table["criterion"][0] == pytest.approx(2 - 2 * peak, abs=0.01)
    assert table["behind_best"][0] > 10


def test_models_that_explain_different_records_are_not_compared():
    graph = dt.Graph.from_networkx(nx.path_graph(4))
    with pytest.raises(dt.InputError, match="only one of 'SI' and 'SIR' explains the seen recoveries"):
        dt.compare([dt.SI(graph), dt.SIR(graph)], dt.simulate(dt.SIR(graph), 20))


def test_a_household_study_from_the_command_line(command, tmp_path):
    people = simulated(200)
    people.to_csv(tmp_path / "people.csv", index=False)
    given = "people.csv --groups house --model ic --horizon 5"
    printed = command(f"fit {given} --formula target_child --coefficients-out table.csv --save fit.pt").out
    study = dt.read_households(people, "house", horizon=5)
    result = dt.fit(dt.IC(study.graph, dt.Regression("target_child", nodes=study.people)), study.cascades)
    assert printed == result.summary() + "\n"
    assert " ".join(printed.splitlines()[7].split()) == "coef std err z P>|z| [0.025 0.975] HR [0.025 0.975]"
    np.testing.assert_allclose(pd.read_csv(tmp_path / "table.csv", index_col="name"), result.coefficients())
    assert "alpha[1]" in command(f"fit {given} --tied-by target_child").out
    command(f"compare {given} --formula 1 --formula target_child --folds 2 --out scores.csv")
    assert pd.read_csv(tmp_path / "scores.csv")["behind_best"].idxmin() == 1
    assert "0:2," in command("reconstruct fit.pt people.csv --groups house --horizon 5").out
    assert "may not run code" in command(f"fit {given} --formula 'I(open(1))'", 2).err
    assert "is for a regression" in command(f"fit {given} --link logit", 2).err


def test_tables_of_nodes_edges_and_cascades_from_the_command_line(command, tmp_path):
    graph = dt.Graph.from_edges([("a", "b"), ("b", "c"), ("c", "d"), ("d", "a"), ("a", "c")])
    edges = pd.DataFrame(graph.edges[:5], columns=["source", "target"]).assign(Kind=["work", "home"] * 2 + ["home"])
    nodes, doses = pd.DataFrame({"Age": [1.5, 2, 4, 3]}, list("dcba")), pd.DataFrame({"dose": np.arange(300) % 2})
    seen = dt.simulate(dt.SI(graph, 0.2, background=0.05), 300, 5, sources="one")
    for name, table in {"edges": edges, "seen": seen.to_frame()}.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    nodes.rename_axis("id").reset_index().to_csv(tmp_path / "nodes.csv")
    doses.to_csv(tmp_path / "doses.csv", index_label="cascade")
    command(
        "fit seen.csv --edges edges.csv --undirected --nodes nodes.csv --cascade-covariates doses.csv --horizon 5 "
        "--formula 'Kind + target_Age + dose' --background-formula step --coefficients-out table.csv"
    )
    couplings = dt.Regression("Kind + target_Age + dose", nodes=nodes, edges=edges, cascades=doses)
    expected = dt.fit(dt.SI(graph, couplings, background=dt.Regression("step", steps=range(6))), seen).coefficients()
    np.testing.assert_allclose(pd.read_csv(tmp_path / "table.csv", index_col="name"), expected, atol=0.01)
    assert (
        "alpha[work]" in command("fit seen.csv --graph edges.csv --undirected --tied-by Kind --background shared").out
    )


@pytest.mark.parametrize("origin", [0, pd.Timestamp("2024-03-01")])
def test_nobody_is_followed_past_the_latest_time_of_a_list_without_ends(origin):
    first = np.floor(30 - np.random.default_rng(0).exponential(5, 600)).clip(0)
    second = first + np.random.default_rng(1).geometric(0.1, 600)
    days = np.c_[first, np.where(second <= 29, second, np.nan)].ravel()
    onset = days if origin == 0 else origin + pd.to_timedelta(days, "D")
    study = dt.read_households(pd.DataFrame({"home": np.arange(1200) // 2, "onset": onset}), "home")
    trials = np.minimum(np.minimum(second, 29) - first, study.cascades.horizon - 1).sum()
    found = dt.fit(dt.SI(study.graph, tied="all"), study.cascades, dt.EM(prior=None))
    assert found.alpha[0].item() == pytest.approx((second <= 29).sum() / trials, rel=1e-3)


def test_a_background_is_not_diluted_over_groups_that_are_each_a_cascade():
    graph = dt.Graph.from_networkx(nx.caveman_graph(6, 3))
    rows = pd.DataFrame(
        {"cascade": np.arange(12) // 2, "node": np.arange(18)[np.arange(18) % 3 < 2], "time": [0, 2] * 6}
    )
    model = dt.SI(graph, tied="all", background=0.01)
    with pytest.raises(dt.InputError, match=r"each of the 6 cascades .* everyone as at risk"):
        dt.fit(model, dt.Cascades.from_frame(rows, horizon=4))
    assert dt.fit(model, dt.Cascades.from_frame(rows.assign(cascade=0), horizon=4), dt.EM(prior=None)).converged
    assert dt.fit(dt.SI(graph, tied="all"), dt.Cascades.from_frame(rows, horizon=4)).converged


@pytest.mark.parametrize("step", [0.1, 1, 10])
def test_a_case_without_a_time_falls_before_the_latest_time_in_any_unit(step):
    people = pd.DataFrame({"home": [0, 0, 1, 1], "onset": [0.5, 6.5, 4.5, np.nan], "ill": 1})
    study = dt.read_households(people, "home", time="onset", infected="ill", continuous=True, step=step)
    assert ranges(study)[3][1] * step == pytest.approx(6.5 - 4.5)
