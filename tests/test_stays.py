"""Stays and spells as data: what they keep, and what they refuse."""

import io
import pickle
from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import dmptorch as dt
from dmptorch.data.cascades import as_cascades, dataset_of
from dmptorch.data.observations.spells import Spells
from dmptorch.data.observations.stays import FOREVER
from dmptorch.io.archive import digest

PLAIN = dt.Cascades.from_times([[0, 2, 6], [6, 0, 6]], 6, labels=list("abc"))
SPELLS = [(1, 1, 0, 5, "I"), (0, 0, 0, 1, "I"), (0, 0, 2, 3, "S"), (0, 0, 4, 5, "I"), (0, 1, 2, 5, "Carrier")]
SEEN = as_cascades(replace(dataset_of(PLAIN), spells=Spells.collect(2, *zip(*SPELLS, strict=True)), infectious=("I",)))


def stays(*rows):
    return pd.DataFrame(rows, columns=["node", "enter", "leave"])


def swab(node, time, result="negative"):
    return pd.DataFrame({"cascade": [0], "node": [node], "time": [time], "result": [result]})


def rows(table):
    return list(zip(*(column.tolist() for column in (table.cascade, *table.columns)), strict=True))


def hashed(cascades):
    return digest(*dataset_of(cascades).content)


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        ([(-3, 2)], [(0, 2)]),
        ([(1, None)], [(1, FOREVER)]),
        ([(1, 40)], [(1, 40)]),
        ([(1, 1e12)], [(1, FOREVER)]),
        ([(5, 5), (2, 3), (0, 1)], [(0, 3), (5, 5)]),
        ([(4, 5), (6, 9), (12, 13)], [(4, 9), (12, 13)]),
        ([(-5, -4), (-2, -2), (8, None)], [(8, FOREVER)]),
        ([(-5, -4), (-2, -2)], [(-1, -1)]),
        ([], []),
    ],
)
def test_stays_are_merged_and_hold_in_every_cascade(given, kept):
    seen = PLAIN.with_stays(stays(*(("c", *stay) for stay in given)))
    assert rows(dataset_of(seen).stays) == [(cascade, 2, *stay) for cascade in (0, 1) for stay in kept]
    assert dataset_of(seen).is_indirect
    assert hashed(PLAIN.with_stays(seen.stays)) == hashed(seen)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: PLAIN.with_stays(stays(("c", 3, 2))), "row 0: leave is 2; that is before its enter, 3"),
        (lambda: PLAIN.with_stays(stays(("c", 3, 4), ("c", 0, 3))), "row 0: enter is 3; .*overlaps.*'c' in row 1"),
        (lambda: PLAIN.with_stays(stays(("c", 0, None), ("c", 9, 9))), "row 1: enter is 9; that overlaps"),
        (lambda: PLAIN.with_stays(stays(("z", 0, 1))), "row 0: node is 'z'; there is no such node"),
        (lambda: PLAIN.with_stays(stays(("c", 0, 1)).assign(cascade=7)), "row 0: cascade is 7"),
        (lambda: PLAIN.with_stays(stays(("c", None, 1))), "row 0: enter is blank"),
        (lambda: PLAIN.with_stays(stays(("c", 0, 1.5))), "row 0: leave is 1.5; give a whole step"),
        (lambda: PLAIN.with_stays(stays(("c", "2024-03-01", None))), "row 0: enter is '2024-03-01'; give a step"),
        (lambda: PLAIN.with_stays(stays().drop(columns="leave")), "needs one for the leave"),
        (lambda: dt.Cascades.from_times([[0.5]], 2, continuous=True).with_stays(stays()), "continuous"),
        (lambda: PLAIN.from_first_event().with_stays(stays()), "need a fixed time 0"),
        (lambda: PLAIN.with_stays(stays()).from_first_event(), "need a fixed time 0"),
        (lambda: PLAIN.with_stays(stays(("b", 0, 1))), "'b' activates at time 2 in cascade 0.*steps 0 to 1"),
        (lambda: PLAIN.with_tests(swab("c", 3)).with_stays(stays(("c", 7, 8))), "'c' is tested at time 3.*never"),
        (lambda: PLAIN.with_stays(stays(("c", 0, 2))).with_tests(swab("c", 3)), "row 0: time is 3; .*steps 0 to 2"),
        (lambda: dt.collate([PLAIN, PLAIN.with_stays(stays())]), "differ in their stays"),
        (lambda: dt.collate([PLAIN, SEEN]), "differ in their spells"),
        (lambda: SEEN.from_first_event(), "need a fixed time 0"),
        (lambda: SEEN.corrupt(dt.PoissonNoise(1)), "without_recoveries"),
        (lambda: SEEN.assume_reporting(chance=0.5), "without_recoveries"),
        (lambda: SEEN[1].snapshots([0, 5]).draw_tests(1), "before hiding or blurring"),
    ],
)
def test_bad_input_is_refused(ask, message):
    with pytest.raises(dt.InputError, match=message):
        ask()


def test_an_activation_need_only_be_possible_during_a_stay():
    early = stays(("b", 0, 1))
    for seen in (PLAIN.snapshots([0, 4]), PLAIN.hide(["b"], cascades=[0]), PLAIN.assume_reporting([0.5, 0.5])):
        assert len(seen.with_stays(early).stays) == 2


def test_dated_stays_go_on_the_cascades_clock():
    cases = pd.DataFrame({"cascade": ["x", "y"], "node": "a", "time": ["2024-03-01", "2024-03-03"]})
    seen = dt.Cascades.from_frame(cases, step="1d", start="2024-03-01", end="2024-03-06")
    seen = seen.with_stays(stays(("b", "2024-03-02", "2024-03-05"), ("c", "2024-03-04", None)))
    assert rows(dataset_of(seen).stays) == [(0, 1, 1, 4), (0, 2, 3, FOREVER), (1, 1, 1, 4), (1, 2, 3, FOREVER)]
    assert seen.stays["cascade"].tolist() == list("xxyy")


def test_all_tables_follow_their_cascades_and_nodes():
    seen = SEEN.with_tests(swab("c", 4)).with_stays(stays(("c", 3, None), ("b", 0, 9)))
    data = dataset_of(seen)
    assert "1 tests, 4 stays, 5 spells" in repr(seen)
    assert hashed(dt.collate([seen[0], seen[1]])) == hashed(seen)
    parcels = [pickle.loads(pickle.dumps(dataset_of(seen[k]).columns)) for k in (0, 1)]
    assert digest(*data.with_columns(parcels).content) == hashed(seen)
    assert not data.with_events(data.events).is_indirect
    aligned = seen.align(dt.Graph.from_edges([("c", "a")]), drop_unknown=True)
    for name in ("tests", "stays", "states"):
        table = getattr(seen, name)
        pd.testing.assert_frame_equal(getattr(aligned, name), table[table["node"] != "b"].reset_index(drop=True))


def test_seeing_less_keeps_who_is_present():
    seen = PLAIN.with_stays(stays(("c", 3, 4), ("b", 0, 9)))
    assert rows(dataset_of(seen[0].truncate(3)).stays) == [(0, 1, 0, 9), (0, 2, 3, 4)]
    assert rows(dataset_of(seen[0].snapshots([1])).stays) == [(0, 1, 0, 9), (0, 2, 3, 4)]
    pd.testing.assert_frame_equal(seen.hide(["c"]).stays, seen.stays)


def test_seeing_less_drops_states():
    table = SEEN.states
    assert len(table) == 16
    for seen, mask in [
        (SEEN.hide(["a"]), table["node"] != "a"),
        (SEEN.hide(["b"], cascades=[1]), table["cascade"] != 1),
        (SEEN.snapshots([4, 1]), table["time"].isin([1, 4])),
        (SEEN.truncate([3, 5]), table["time"] < 3 + 2 * table["cascade"]),
    ]:
        pd.testing.assert_frame_equal(seen.states, table[mask].reset_index(drop=True))
    assert hashed(SEEN.without_recoveries()) == hashed(PLAIN)
    assert SEEN.reported().states is None


def test_states_are_read_back_as_tests():
    table = pd.read_csv(io.StringIO(SEEN.states.to_csv(index=False)))
    pd.testing.assert_frame_equal(dt.Cascades.from_tests(table, 6).tests, SEEN.states)


def test_drawn_tests_follow_the_spells_of_present_nodes():
    table = SEEN[0].with_stays(stays(("c", 1, 2))).draw_tests(1)
    positive = table[table["result"] == "positive"]
    assert list(zip(positive["node"], positive["time"], strict=True)) == [("a", 0), ("a", 1), ("a", 4), ("a", 5)]
    assert table["node"].value_counts().to_dict() == {"a": 6, "b": 6, "c": 2}


def test_the_hash_sees_names_and_not_the_width_of_their_array():
    short = PLAIN.with_tests(swab("c", 1, "C"))
    assert hashed(short.with_tests(swab("a", 5)).truncate(3)) == hashed(short.truncate(3))
    assert hashed(short) != hashed(PLAIN.with_tests(swab("c", 1, "D")))


def test_tests_keep_the_hash_that_checkpoints_hold():
    results = ["S", "E", "I", "R", "positive", "negative"]
    table = pd.DataFrame({"node": list("abcdef"), "time": np.arange(6), "result": results})
    assert hashed(dt.Cascades.from_tests(table, 6)) == "c699bf73b8277cf3a949a1186280bab0"


def test_chains_take_those_who_enter_later_as_sources_each_by_itself():
    graph, rng = dt.Graph.from_networkx(nx.complete_graph(3)), np.random.default_rng(0)
    enter, carries, rows = np.array([0, 2, 4]), np.zeros((100, 3), dtype=bool), []
    for day in range(8):
        chance = np.where(carries, 0.85, 1 - 0.8 ** carries.sum(axis=1, keepdims=True))
        carries = (enter <= day) & (rng.random(carries.shape) < np.where(enter == day, 0.3, chance))
        swabbed = np.argwhere((enter <= day) & (rng.random(carries.shape) < 0.4))
        rows += [(ward, node, day, carries[ward, node]) for ward, node in swabbed]
    tests = pd.DataFrame(rows, columns=["cascade", "node", "time", "result"])
    stays = pd.DataFrame({"cascade": np.arange(300) // 3, "node": np.arange(300) % 3, "enter": np.tile(enter, 100)})
    seen = dt.Cascades.from_tests(tests, 8).with_stays(stays.assign(leave=7))
    exact, sampled = (dt.fit(dt.SIS(graph, tied="all"), seen, each) for each in ("em", dt.EM(draws=1000)))
    assert "independent" in " ".join(sampled.notes)
    expected, found = (each.coefficients().loc[["alpha", "recovery"]] for each in (exact, sampled))
    assert ((found["estimate"] - expected["estimate"]).abs() < 0.4 * expected["stderr"]).all()
