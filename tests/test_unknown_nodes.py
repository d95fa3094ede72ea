"""Nodes that the cascades name and the graph lacks."""

from pathlib import Path

import pandas as pd
import pytest
import torch

import dmptorch as dt
from dmptorch.data.cascades import dataset_of
from dmptorch.data.labels import Labels
from dmptorch.data.unknown_nodes import isolated_nodes
from dmptorch.models.restriction import with_isolated

STATES = ["Alabama", "South Dakota", "New York", "Zoë", "node12", "7"]


def isolated(names, known):
    seen = dt.Cascades.from_frame(pd.DataFrame({"node": names, "time": 0}))
    return isolated_nodes(dataset_of(seen), Labels(known))


@pytest.mark.parametrize("name", ["Alaska", "North Dakota", "node13", "70"])
def test_another_name_is_kept(name):
    assert isolated([*STATES, name], STATES) == [name]


@pytest.mark.parametrize(
    "name", ["alabama", "Alabma", "Albaama", "Alabema", "New_York", "Zoe", "Node 12", "007", "7.00"]
)
def test_a_misspelling_is_refused(name):
    with pytest.raises(dt.InputError, match=f"'{name}' in cascade 0 is not in the graph, and looks like"):
        isolated([*STATES, name], STATES)


def test_other_numberings_are_refused():
    with pytest.raises(dt.InputError, match="lacks 3 of the cascades' 4 nodes"):
        isolated(["7", "x", "y", "z"], STATES)
    with pytest.raises(dt.InputError, match="from 0 and the other from 1"):
        isolated([1, 2, 3, 4], range(4))
    assert isolated([0, 1, 2, 3, 4], range(4)) == [4]


def test_a_model_gains_nodes():
    model = dt.SIR(dt.Graph.from_edges([("a", "b")]), [0.2, 0.6], recovery=0.3, background=[0.1, 0.2])
    wider = with_isolated(model, ["c"])
    torch.testing.assert_close(wider.alpha, model.alpha)
    assert wider.background.tolist() == pytest.approx([0.1, 0.2, 0.15])
    assert (wider.recovery.tolist(), len(wider.recoveries.raw)) == (pytest.approx([0.3] * 3), 1)
    assert model.graph.labels == ("a", "b")


def test_a_fit_keeps_them(command):
    Path("g.txt").write_text("a b\nb c\n")
    Path("all.txt").write_text("a b\nb c\nz z\n")
    assert "Left out 1 self-loop." in command("simulate --graph all.txt --cascades 200 --out c.csv").err
    line = "fit c.csv --graph g.txt --method mle"
    printed = command(line)
    assert "added 1 nodes without edges: 'z'" in printed.err
    assert printed.out == command("fit c.csv --graph all.txt --method mle").out
    assert "is not in the graph" in command(f"{line} --unknown-nodes stop", 2).err
    result = dt.fit(dt.SI(dt.read_graph("g.txt")), dt.read_cascades("c.csv"), "mle")
    assert (result.graph.labels, result.notes[0]) == (("a", "b", "c", "z"), "added 1 nodes without edges: 'z'")
