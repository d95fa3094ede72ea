"""Tests, reports and contacts as data: what they keep, and what they refuse."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from oracles import assert_frequencies

import dmptorch as dt
from dmptorch.data.cascades import dataset_of

PATH = dt.Graph.from_networkx(nx.path_graph("abc"))
SIR = dt.SIR(PATH, 0.4)
MEETINGS = dt.Contacts(PATH, [0, 0, 1], [1, 1, 3])


def frame(*rows):
    return pd.DataFrame(rows, columns=["node", "time", "result"])


def only(*rows, **options):
    return dt.Cascades.from_tests(frame(*rows), 6, **options)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: only(("a", 1, "S"), ("b", 1, " ")), "row 1: result is ' '; give positive"),
        (lambda: only(("a", 6, "S")), "row 0: time is 6; give a whole step from 0 to 5"),
        (lambda: only(("a", 1.5, "S")), "row 0: time is 1.5"),
        (lambda: only(("a", 1, None)), "row 0: result is blank"),
        (lambda: only(("z", 1, "S"), labels=["a", "b"]), "row 0: node is 'z'; there is no such node"),
        (lambda: only(("a", 1, "S"), sensitivity=0.1, specificity=0.1), "no better than a coin"),
        (lambda: dt.Cascades.from_tests(frame().drop(columns="time"), 3), "needs one for the time"),
        (lambda: dt.simulate(SIR, 2).with_tests(frame(("a", 1, "S"))), "give the tests a column 'cascade'"),
        (lambda: dt.SI(PATH).log_prob(only(("a", 1, "R"))), "'a' is 'R' at time 1 in cascade 0, and the process"),
        (lambda: dt.reconstruct(SIR, only(("a", 0, "R")), 0), "node 'a' in cascade 0 contradicts itself"),
        (lambda: dt.fit(SIR, dt.Cascades.from_times([[0, 2, 6]], 6).with_tests(frame((1, 3, "S")))), "node 'b'"),
        (lambda: dt.fit(SIR, only(("a", 1, "I")), "dmp"), "can be pooled; use the method 'em'"),
        (lambda: dt.fit(dt.SI(PATH), only(("a", 1, "I")), "hts"), "use the method 'em'"),
        (lambda: dt.SEIR(PATH, latent=[0.5, 0.4]), r"latent is \[0.5, 0.4\], which sums to 0.9"),
        (lambda: dt.SEIR(PATH, infectious=[1.5, -0.5]), r"infectious\[0\] is 1.5"),
        (lambda: dt.SEIR(PATH, infectious=1), "infectious is 1; give a mean above 1"),
        (lambda: dt.simulate(dt.SI(PATH), 2).assume_reporting([0.5, 0.6]), "delay is .*sums to 1.1"),
        (lambda: dt.Cascades.from_times([[0, 1]], 5).assume_reporting([0, 0, 1]), "node 1 is reported at 1"),
        (lambda: dt.simulate(SIR, 2).assume_reporting(chance=0.5), "without_recoveries"),
        (lambda: dt.Contacts(PATH, [9], [1]), r"edges\[0\] is 9"),
        (lambda: dt.ContinuousSI(PATH, contacts=MEETINGS), "whole steps"),
        (lambda: dt.SI(dt.Graph.from_edges([("a", "c"), ("b", "c")]), contacts=MEETINGS), "no edge 'a' -> 'b'"),
        (lambda: dt.simulate(SIR, 2, start=3), "the model has none"),
        (lambda: dt.reproduction(dt.SI(PATH)), "try for ever.*give horizon="),
    ],
)
def test_bad_input_is_refused(ask, message):
    with pytest.raises(dt.InputError, match=message):
        ask()


def test_tests_follow_their_cascades_and_nodes():
    truth = dt.simulate(SIR, 6, 5, sources="one")
    table = truth.draw_tests(0.6, 0.9, 0.9)
    seen = truth.hide(["c"]).with_tests(table, 0.9, 0.9)

    def same(cascades, mask):
        pd.testing.assert_frame_equal(cascades.tests, table[mask].reset_index(drop=True), check_dtype=False)

    same(dt.collate([seen[[1]], seen[4:]]), table["cascade"].isin([1, 4, 5]))
    same(seen.truncate(3), table["time"] < 3)
    same(seen.snapshots([0, 3]), table["time"] < 4)
    same(seen.hide(["c"], cascades=[2]), (table["node"] != "c") | (table["cascade"] != 2))
    backwards = dt.SIR(dt.Graph.from_networkx(nx.path_graph("cba")), 0.4)
    torch.testing.assert_close(backwards.log_prob(seen), SIR.log_prob(seen))


def test_any_other_result_is_the_name_of_a_state():
    results = [" Carrier ", "POS", 0, "R", "s"]
    seen = only(*(("a", time, result) for time, result in enumerate(results)))
    assert seen.tests["result"].tolist() == ["Carrier", "positive", "negative", "R", "s"]
    assert dataset_of(seen).tests.shows_activation.tolist() == [True, True, False, True, False]


def test_a_node_that_no_test_names_is_hidden_and_not_inactive():
    rows = ("a", 2, "positive"), ("c", 4, "positive")
    assert SIR.log_prob(only(*rows)) == SIR.log_prob(only(*rows, labels=list("abc")))


def test_a_test_at_time_0_is_a_seen_start():
    seen = only(("a", 0, "I"), ("b", 0, "S"), ("c", 0, "S"), ("b", 1, "I"))
    assert SIR.log_prob(seen).item() == pytest.approx(np.log(0.4))


def test_reports_have_their_delay_and_chance():
    truth = dt.Cascades.from_times([[0, 2, 4]] * 20_000, 6)
    times = truth.reported([0.2, 0.5, 0.3], 0.6).to_times().numpy()
    expected = [[1, 0, 0, 0, 0, 0, 0], [0, 0, 0.12, 0.3, 0.18, 0, 0.4], [0, 0, 0, 0, 0.12, 0.3, 0.58]]
    assert_frequencies([np.bincount(column, minlength=7) / len(times) for column in times.T], expected, len(times))


@pytest.mark.parametrize("process", [dt.SI, dt.IC, dt.SIR, dt.DelayedSI])
def test_a_calendar_equals_the_matrix_of_each_cascades_window(process):
    rng = np.random.default_rng(0)
    contacts = dt.Contacts(PATH, rng.integers(0, 4, 60), rng.integers(0, 12, 60))
    model = process(PATH, 0.3, contacts=contacts)
    seen = dt.simulate(model, 20, 5, sources=["a"], start=[2, 7] * 10).hide(["b"])
    for first, start in enumerate((2, 7)):
        dense = process(PATH, 0.3, contacts=contacts.to_dense(5, start))
        torch.testing.assert_close(model.log_prob(seen)[first::2], dense.log_prob(seen[first::2]))
    with pytest.warns(dt.FitWarning, match="contacts cover only 0 to 11"):
        dt.simulate(model, 2, 5, start=9)
    assert torch.equal(contacts.repeated(2).to_dense(5, 13), contacts.to_dense(5, 1))


def test_contacts_and_cascades_meet_on_their_dates(tmp_path):
    (tmp_path / "met.csv").write_text(
        "date,source,target\n2024-03-02,a,b\n2024-03-09,b,a\n2024-03-09,a,b\n2024-03-09,a,b\n"
    )
    contacts = dt.read_contacts(tmp_path / "met.csv", "1d")
    model = dt.SI(contacts.graph, 0.3, contacts=contacts)
    cases = {
        "cascade": [0, 0, 1, 1],
        "node": list("abba"),
        "time": pd.to_datetime([f"2024-03-0{day}" for day in (1, 2, 7, 9)]),
    }
    values = model.log_prob(dt.Cascades.from_frame(pd.DataFrame(cases), step="1d"))
    np.testing.assert_allclose(values.detach().exp(), [0.3, 1 - 0.7**2])
    with pytest.raises(dt.InputError, match="read both with the same step"):
        model.log_prob(dt.Cascades.from_frame(pd.DataFrame(cases), step="12h"))


def test_a_list_with_the_time_last_needs_a_header(tmp_path):
    rows = "".join(f"{k % 5} {(k + 1) % 5} {100 + k}\n" for k in range(20))
    (tmp_path / "ijt.txt").write_text(rows)
    with pytest.raises(dt.InputError, match="look like nodes"):
        dt.read_contacts(tmp_path / "ijt.txt")
    (tmp_path / "ijt.txt").write_text("i j t\n" + rows)
    assert repr(dt.read_contacts(tmp_path / "ijt.txt", 10)) == "Contacts(40 on 10 edges, in 12 steps)"


def test_the_workplace_contacts_are_read_whole(data):
    contacts = dt.read_contacts(data / "networks" / "tij_InVS.dat", "1h")
    assert (contacts.graph.num_nodes, contacts.graph.num_edges) == (92, 2 * 755)
    assert contacts.to_dense(contacts.num_steps).sum() == 2 * 9827


DATED = pd.DataFrame({"cascade": "x", "node": ["a", "b"], "time": ["2024-03-01", "2024-03-04"]})


def test_the_quiet_days_up_to_a_stated_end_were_watched():
    seen = dt.Cascades.from_frame(DATED, step="1d", start="2024-03-01", end="2024-03-20")
    assert seen.horizon == 20
    assert dt.forecast(dt.SEIR(PATH, latent=[0, 1], infectious=[1]), seen, 3).active[0].tolist() == pytest.approx(
        [1, 1, 0]
    )


def test_dated_tests_go_on_the_cascades_clock():
    seen = dt.Cascades.from_frame(DATED, step="1d").with_tests(frame(("b", "2024-03-03", "S")))
    assert seen.tests["time"].tolist() == [2]
    with pytest.raises(dt.InputError, match="row 0: time is '2024-03-03'; give a step"):
        dt.simulate(SIR, 1).with_tests(frame(("a", "2024-03-03", "S")))


def test_a_blank_recovery_is_noted_and_an_earliest_one_leaves_it_unknown():
    table = pd.DataFrame({"cascade": 0, "node": ["a", "b"], "time": [0, 1], "recovery": [None, None]})
    assert any("blank recovery" in note and "2" in note for note in dt.Cascades.from_frame(table, 6).notes)
    unknown = dt.Cascades.from_frame(table.assign(earliest_recovery=[1, 2]), 6)
    assert not any("blank recovery" in note for note in unknown.notes)
    torch.testing.assert_close(SIR.log_prob(unknown), SIR.log_prob(unknown.without_recoveries()))
