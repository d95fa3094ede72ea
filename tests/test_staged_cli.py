"""Reinfection and declared processes on the command line."""

import io
from pathlib import Path

import pandas as pd
import pytest

import dmptorch as dt

DECLARED = """
sources = { exposed = 0.5, infectious = 0.5 }
transitions = [
    { before = "well", after = "exposed", by = { carrier = 0.5, infectious = 1 } },
    { before = "exposed", after = { carrier = 0.3, infectious = 0.7 }, duration = [0.5, 0.5] },
    { before = "carrier", after = "well", chance = 0.25 },
    { before = "infectious", after = "well", duration = 2 },
]
"""
TRANSITIONS = [
    dt.Infection("well", "exposed", by={"carrier": 0.5, "infectious": 1}),
    dt.Progression("exposed", {"carrier": 0.3, "infectious": 0.7}, duration=[0.5, 0.5]),
    dt.Progression("carrier", "well", chance=0.25),
    dt.Progression("infectious", "well", duration=2),
]
PROCESSES = {
    "sis --recovery 0.3": lambda graph: dt.SIS(graph, recovery=0.3),
    "sirs --recovery 0.3 --waning 0.4": lambda graph: dt.SIRS(graph, recovery=0.3, waning=0.4),
    "compartments --transitions p.toml": lambda graph: dt.Compartments(
        graph, transitions=TRANSITIONS, sources={"exposed": 0.5, "infectious": 0.5}
    ),
}


@pytest.fixture
def run(command):
    Path("net.txt").write_text("a b\nb c\n")
    Path("p.toml").write_text(DECLARED)
    Path("e.csv").write_text("source,target,alpha\na,b,0.5\nb,a,0.5\nb,c,0.4\nc,b,0.4\n")
    Path("t.csv").write_text("node,time,result\na,0,positive\nb,2,positive\na,3,negative\nc,4,positive\n")
    Path("stays.csv").write_text("node,enter,leave\nc,2,\na,0,3\n")
    return command


@pytest.mark.parametrize("flags", PROCESSES)
def test_simulated_states_come_back_and_give_the_fit_that_python_does(run, flags):
    common = f"--graph net.txt --model {flags}"
    run(f"simulate {common} --alpha 0.5 --cascades 80 --horizon 15 --out c.csv --states-out s.csv")
    run(f"fit c.csv --states s.csv {common} --save fit.pt")
    model = PROCESSES[flags](dt.read_graph("net.txt"))
    expected, found = dt.fit(model, dt.simulate(model, 80, 15)), dt.load("fit.pt")
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), atol=0.03)  # as the draws differ
    pd.testing.assert_frame_equal(found.coefficients(), expected.coefficients(), atol=0.03)
    predicted = pd.read_csv(io.StringIO(run("predict fit.pt --sources a").out))
    assert predicted.iloc[:, -len(model.state_names) :].sum(axis=1).tolist() == pytest.approx([1] * 30)


def test_simulate_says_when_it_leaves_out_the_states(run):
    assert "--states-out" in run("simulate --graph net.txt --model sis --cascades 5 --noise 0.1").err


def test_tests_and_stays_give_states_and_prevalence(run):
    common = "e.csv --model sis --recovery 0.3 --tests t.csv --stays stays.csv --sensitivity 0.9"
    outputs = "--states-out s.csv --prevalence-out p.csv"
    seen = dt.Cascades.from_tests(pd.read_csv("t.csv"), 5, sensitivity=0.9).with_stays(pd.read_csv("stays.csv"))
    graph = dt.Graph.from_edges([("a", "b"), ("b", "a"), ("b", "c"), ("c", "b")], directed=True)
    model = dt.SIS(graph, [0.5, 0.5, 0.4, 0.4], recovery=0.3)
    assert "infectious" in run(f"reconstruct {common} {outputs}").err
    expected = dt.reconstruct(model, seen, 0).states[..., 1].sum(dim=0)
    assert pd.read_csv("p.csv")["infectious"].tolist() == pytest.approx(expected.tolist(), abs=1e-6)
    assert "are infectious after 3" in run(f"forecast {common} --steps 3 {outputs}").err
    states = pd.read_csv("s.csv", index_col="node")
    assert (states["S"] + states["I"]).to_dict() == pytest.approx({"a": 0, "b": 1, "c": 1}, abs=1e-5)
    assert pd.read_csv("p.csv")["mean"].iloc[-1] == pytest.approx(states["I"].sum(), abs=0.03)


def test_a_state_does_not_replace_a_column_of_its_name(run):
    run("reconstruct e.csv --model compartments --transitions p.toml --tests t.csv --prevalence-out p.csv")
    table = pd.read_csv("p.csv")
    assert table["infectious"].tolist() == pytest.approx(table["state[carrier]"] + table["state[infectious]"], abs=1e-5)


def test_inspect_counts_results_and_stays(run):
    lines = [line.split() for line in run("inspect t.csv").out.splitlines()]
    assert ["time", "negative", "positive"] in lines
    assert ["3", "1", "0"] in lines
    assert "2 stays, 2 nodes; 1 stay on" in run("inspect stays.csv").out


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("chance", "rate", "p.toml: in transition 3, the key 'rate' is unknown"),
        ("0.25", "1.25", "in transition 3, the chance of carrier->well is 1.25"),
        ("0.25", '0.25, by = "carrier"', "in transition 3, there is by and chance"),
        ('before = "carrier",', "", "in transition 3, 'before' is missing"),
        ("sources = { exposed", "sources = { exposd", "p.toml: sources names 'exposd'"),
        ("transitions =", "transitions", "p.toml is not TOML"),
    ],
)
def test_a_faulty_declaration_is_refused_with_its_place(run, old, new, message):
    Path("p.toml").write_text(DECLARED.replace(old, new))
    assert message in run("simulate --graph net.txt --model compartments --transitions p.toml", status=2).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate --model compartments", "--transitions FILE"),
        ("simulate --model sis --waning 0.1", "an option of --model sirs"),
        ("simulate --model sir --states-out s.csv", "is for --model sis"),
        ("fit --model sis --states t.csv", "needs CASCADES too"),
        ("fit c.csv --model sis --states t.csv", "give the file as --tests"),
        ("fit c.csv --model sis --states twice.csv", "as both"),
        ("fit c.csv --model sis --horizon 5 --stays stays.csv --chunk-rows 9", "to use --stays"),
        ("fit c.csv --model sis --horizon 5 --stays late.csv", "late.csv, line 2"),
    ],
)
def test_flags_that_do_not_go_together(run, line, message):
    Path("c.csv").write_text("cascade,node,time\n0,a,0\n")
    Path("twice.csv").write_text("node,time,result\na,1,I\na,1,S\n")
    Path("late.csv").write_text("node,enter,leave\nb,3,1\n")
    assert message in run(f"{line} --graph net.txt", status=2).err
