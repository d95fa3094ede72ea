from pathlib import Path

import pytest


def test_cascades(command):
    Path("c.csv").write_text(",Policy,State,Year,note\n0,p,a,1990,\n1,p,b,1992,late\n2,p,b,1993,\n3,p,c,NA,\n")
    shown = command("inspect c.csv --rows 1").out
    facts, rows, notes = shown.split("\n\n")
    assert facts.splitlines() == [
        "read as: cascades",
        "layout:  long",
        "columns: cascade = 'Policy', node = 'State', time = 'Year'",
        "clock:   numbers, step 1, from each cascade's first event, horizon 3",
        "counts:  1 cascade, 2 events, 3 nodes",
    ]
    assert rows.split()[2:] == ["cascade", "node", "time", "p", "a", "0"]
    for left_out in ("row names", "column 'note'", "Repeated events left out", "Rows without a time"):
        assert left_out in notes


@pytest.mark.parametrize(
    ("text", "flags", "expected"),
    [
        ("to,from\nb,a\nc,c\n", "--directed", "source = 'from', target = 'to'"),
        ("a b\nc c\n", "", "3 nodes (1 without an edge), 2 directed edges (0 without a reverse)"),
        ("node,a,b,c\na,0,1,0\nb,1,0,1\nc,0,1,0\n", "", "layout:  adjacency"),
        ("cascade,a,b,c\nx,0,1,\n", "", "layout:  wide"),
        ("0,a\n1,b\n\n0,1\n", "", "a network\nlayout:  netinf"),
        ("0,a\n1,b\n\n0,0,1,2\n", "", "cascades\nlayout:  netinf"),
        ("*Vertices 2\n*Arcs\n1 2\n", "", "layout:  pajek"),
        ("user,friend,time\na,b,1\n", "--as graph", "a network"),
        ("20 a b\n40 a b\n", "--as contacts --step 20", "2 nodes, 2 directed edges, 4 directed contacts"),
        ("house,time\n1,5\n1,7\n1,\n", "--groups house", "1 cascade, 2 events, 3 nodes"),
    ],
)
def test_the_kind_of_file_is_found(command, text, flags, expected):
    Path("f").write_text(text)
    assert expected in command(f"inspect f {flags}").out


def test_a_refusal_is_that_of_the_reader_that_the_file_is_for(command):
    Path("f").write_text("cascade,node,time\nx,a,3\nx,b,-1\n")
    assert "--never=-1" in command("inspect f", 2).err
    assert "1 event" in command("inspect f --never=-1").out
    Path("f").write_text("alone\n")
    assert "as a network, f, line 1 has only 'alone'" in command("inspect f", 2).err
