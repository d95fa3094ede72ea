import contextlib
import gzip
from argparse import ArgumentParser

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io, sparse

import dmptorch as dt
from dmptorch.cli import graph_flags, table_flags
from dmptorch.io.graphs import FORMATS, read_couplings, read_nodes


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("graphs") / "network"

    def write(content=""):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def arcs(graph):
    return " ".join(f"{source}>{target}" for source, target in graph.edges)


@pytest.mark.parametrize(
    ("name", "options", "nodes", "edges"),
    [
        *(
            (f"networks/{name}", options, 18, edges)
            for name in ("SAMPSON.NET", "SampsonL.net")
            for options, edges in (({"relation": "SAMPLK3"}, 56), ({"relation": 3, "directed": False}, 2 * 41))
        ),
        ("networks/out.ucidata-gama", {}, 16, 2 * 58),
        ("networks/tribes.net", {}, 16, 2 * 58),
        ("networks/rt-retweet.mtx", {}, 96, 2 * 117),
        ("networks/out.opsahl-powergrid", {}, 4941, 2 * 6594),
        ("networks/power.gml", {}, 4941, 2 * 6594),
        ("networks/USAir97.net", {}, 332, 2 * 2126),
        ("networks/as20graph.txt", {}, 6474, 2 * 12572),
        ("networks/socfb-Caltech36.mtx", {}, 769, 2 * 16656),
        ("networks/lastfm-asia.csv", {}, 7624, 2 * 27806),
        ("networks/tij_InVS.dat", {"columns": (2, 3)}, 92, 2 * 755),
        ("cascades/spid/borders.csv", {}, 48, 2 * 107),
        ("cascades/christianity/edges.txt", {"directed": True, "reverse": True}, 2897, 35624),
        ("cascades/netrate/network.txt", {}, 1024, 2042),
        ("cascades/netinf/example-network.txt", {}, 32, 63),
    ],
)
def test_public_networks_have_their_published_counts(data, name, options, nodes, edges):
    graph = dt.read_graph(data / name, **options)
    assert (graph.num_nodes, graph.num_edges) == (nodes, edges)


def test_public_networks_that_need_a_choice(data):
    with pytest.raises(dt.InputError, match="--edge-columns 2,3"):
        dt.read_graph(data / "networks/tij_InVS.dat")
    with pytest.raises(dt.InputError, match=r"3 SAMPLK3.*--relation"):
        dt.read_graph(data / "networks/SAMPSON.NET")
    assert sum(dt.read_graph(data / "networks/SampsonL.net", relation=n).num_edges for n in range(1, 11)) == 510
    graph, rates = read_couplings(data / "cascades/netrate/network.txt", rates=True)
    assert (graph.num_nodes, len(rates), graph.edges[0], rates[0]) == (1024, 2042, ("0", "56"), 0.010002)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("007 7\nNA 1000000000000", {}, "007>7 NA>1000000000000"),
        ("Weight;TO;From\n0,5;b;a\n1;c;b", {}, "a>b b>c"),
        ("My network\n\nsource,target\na,b\n,\nb,c", {}, "a>b b>c"),
        ("Links from one to another\na b\nb c\nc a", {}, "a>b b>c c>a"),
        ("left,right\n1,2\n2,3", {}, "1>2 2>3"),
        ("time,left,right\n5,a,b\n6,b,c", {}, "a>b b>c"),
        ("neighbor,state\nb,a", {}, "a>b"),
        ("x,y,z\nc,a,b", {"columns": ("Z", "x")}, "b>c"),
        ("source,target\na,b", {"columns": (2, 1)}, "b>a"),
        ("v1 v2\nv2 v3", {}, "v1>v2 v2>v3"),
        ("a b\nu v\nc d", {}, "a>b u>v c>d"),
        ("hub 1\n1 2\n2 3", {}, "hub>1 1>2 2>3"),
        ("a b 0.5\nc d\ne f 2", {}, "a>b c>d e>f"),
        ("a b\nc d 1\ne f 2", {}, "a>b c>d e>f"),
        ("0 1 {'weight': 4}\n1 2 {}", {}, "0>1 1>2"),
        ("1 2 1\n2 3 1\n1 3 1", {}, "1>2 2>3 1>3"),
        ("3 3 2\n1 2\n2 3", {}, "1>2 2>3"),
        ("0,1\n1,2\n\n2,0", {}, "0>1 1>2 2>0"),
        ("a b\nb c", {"reverse": True}, "b>a c>b"),
        ("a b\nb a\nb c", {"directed": None}, "a>b b>c b>a c>b"),
        ("% asym unweighted\n1 2", {"directed": None}, "1>2"),
        ("% sym unweighted\n1 2", {}, "1>2 2>1"),
        ("1,a.org\n2,b.org\n\n2,1", {"directed": None}, "2>1"),
        ("Title\n,b,a,c\na,0.5,,\nb,0,0,1\nc,0,0,0", {}, "a>b b>c"),
        ('"a" "b" "c"\n"a" 0 1 0\n"b" 0 0 1\n"c" 0 0 0', {}, "a>b b>c"),
        ("a,b,c\n0,1,0\n0,0,1\n0,0,0", {}, "a>b b>c"),
        (",0,1\n0,0,1\n1,0,0", {}, "0>1"),
        ("C,B,A,node\n0,2,0,a\n1,0,0,b\n0,0,0,c", {}, "a>b b>c"),
        ("0 1 0\n0 0 1\n0 0 0", {}, "0>1 1>2"),
        ("2 3\n0 4", {"format": "adjacency"}, "0>1"),
        ('*Vertices 3\n1 "a b"\n*Arcs\n1 2\n*Edgeslist\n2 -3', {}, "a b>2 2>3 3>2"),
        ("*Vertices 2\n*Arcs\n1: 1 2\n2: 2 1", {"relation": 2}, "2>1"),
        ("*Vertices 3 1\n*Matrix\n0 1\n*Partition p\n*Vertices 3\n1\n2\n2", {}, "1>3 3>1"),
        ("*Vertices 2\n*Matrix\n0 0\n1 0", {"directed": False}, "2>1 1>2"),
        ("graph [ directed 1 node [ id 1 ] node [ id 2 ]" + " edge [ source 2 target 1 ]" * 2 + " ]", {}, "2>1"),
    ],
)
def test_spellings(file, text, options, expected):
    for content in (text, gzip.compress(text.replace("\n", "\r\n").encode("utf-16"))):
        assert arcs(dt.read_graph(file(content), **{"directed": True} | options)) == expected


def test_notes_count_what_is_left_out(file):
    graph = dt.read_graph(file("source,target,p\na,b,0.1\nb,a,0.2\nz,z,0.3"))
    assert graph.labels == ("a", "b", "z")
    assert graph.notes == ("Ignored column 'p'.", "Left out 1 self-loop.", "Left out 1 repeated edge.")
    assert arcs(dt.read_graph(file("1,2.0\n2,3"), directed=True)) == "1>2 2>3"
    assert "if it is a header" in dt.read_graph(file("who,whom\na,b")).notes[0]


MARKET = "%%MatrixMarket matrix coordinate pattern general\n"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        ("source,target", {}, "no edge"),
        ("a b\nc\nb d", {}, "line 2: .* an edge needs two nodes"),
        ("Boston Albany\nNew York Boston\nAlbany Troy", {}, "line 2 has 3 cells"),
        ("1 2 3 4\n2 3\n3 4", {}, "one edge a line"),
        ("x,y,z\n1,2,3\n2,3,4", {}, "--edge-columns"),
        ("a b", {"columns": (1, 3)}, "has 2; count them from 1"),
        ("a b", {"columns": ("x", "y")}, "no column 'x' for the source"),
        ("a b", {"columns": "xy"}, "two different ones"),
        ("a b", {"relation": "x"}, "not a Pajek file"),
        ("% bip unweighted\n1 1", {}, "different labels"),
        (",a,b,c\na,0,1,0\nb,1,0,?\nc,0,1,0", {}, r"line 3: the cell under 'c' is '\?'"),
        (",a,b,c\na,0,1,0\nb,1,0,1\nd,0,1,0", {}, "adjacency table, but 'c', 'd'"),
        (",a,b,c,sum\na,0,1,0,1\nb,1,0,1,2\nc,0,1,0,1", {}, "adjacency table, but 'sum'"),
        ("target,weight\na,1\nb,2", {}, "has the columns 'target', 'weight'"),
        ("1 2 3 4 5\n" * 5, {}, "--graph-format"),
        (MARKET + f"{10**12} {10**12} 1\n1 2", {}, "1,000,000,000,000 nodes"),
        (MARKET + f"2 2 {10**12}\n1 2", {}, "1,000,000,000,000 edges"),
        (MARKET + "2 2 2\n1 2", {}, "not valid MatrixMarket .*Truncated"),
        (MARKET + "2 3 1\n1 2", {}, "square"),
        (MARKET + "2 2 2\n1 2\n\n0 1", {}, "not valid MatrixMarket .*Line 5"),
        (f"*Vertices {10**12}", {}, "the limit is"),
        ("*Vertices 2\n*Edges\n1 3", {}, "line 3: the vertex is '3'"),
        ('*Vertices 2\n*Arcs :1 "x"\n1 2', {"relation": "y"}, "from: 1 x"),
        ("0,0\n1,1\n\n0,2", {}, "line 4: the node '2'"),
        ("graph [ node [", {}, "not valid GML"),
        ('<!DOCTYPE g [<!ENTITY a "b">]><graphml/>', {}, "entities"),
        ('<graphml><graph><node id="a"/><edge source="a" target="b"/></graph></graphml>', {}, "undeclared node 'b'"),
    ],
)
def test_refusals(file, text, options, message):
    with pytest.raises(dt.InputError, match=message):
        dt.read_graph(file(text), **options)


def test_npz_is_checked(tmp_path):
    path = tmp_path / "m.npz"
    sparse.save_npz(path, sparse.coo_array((10**12, 10**12)))
    with pytest.raises(dt.InputError, match="the limit is"):
        dt.read_graph(path)
    np.savez(path, values=[1])
    with pytest.raises(dt.InputError, match="save_npz"):
        dt.read_graph(path)


def test_workbooks_and_parquet(tmp_path):
    frame = pd.DataFrame({"to": ["007", "NA"], "from": [7, 8]})
    frame.to_excel(tmp_path / "e.xlsx", index=False)
    frame.to_parquet(tmp_path / "e.parquet")
    for path in tmp_path.iterdir():
        assert arcs(dt.read_graph(path, directed=True)) == "7>007 8>NA"


LABELS = ["007", "7", "NA", "New York", "é", "1e3"]
PAIRS = st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=1, max_size=12)


@given(PAIRS, st.booleans())
def test_every_format_gives_back_what_was_written(file, pairs, directed):
    network = nx.empty_graph(LABELS, nx.DiGraph if directed else nx.Graph)
    network.add_edges_from((LABELS[k], LABELS[i]) for k, i in pairs)
    expected = {(k, i) for k, i in network.to_directed().edges if k != i}
    matrix = nx.to_scipy_sparse_array(network)

    def check(path, labels=LABELS, **options):
        graph = dt.read_graph(path, **options)
        assert list(graph.labels) == list(labels)
        assert {(LABELS[k], LABELS[i]) for k, i in graph.edge_index.T.tolist()} == expected

    for lines in (nx.generate_gml, nx.generate_graphml, nx.generate_pajek):
        check(file("\n".join(lines(network))))
    check(file(nx.to_pandas_adjacency(network).to_csv()))
    for stored in (matrix, matrix.toarray()):
        with file().open("wb") as stream:
            io.mmwrite(stream, stored, symmetry="general" if directed else "symmetric")
        check(stream.name, "123456")
    with file().open("wb") as stream:
        sparse.save_npz(stream, matrix)
    check(stream.name, "012345")


@given(PAIRS, st.sampled_from(",;\t "), st.booleans())
def test_an_edge_list_loses_no_row(file, pairs, mark, header):
    rows = [(LABELS[k], LABELS[i]) for k, i in pairs]
    text = "\n".join(f'"{k}"{mark}"{i}"' for k, i in [("From", "To")] * header + rows)
    assert dt.read_graph(file(text), directed=True).edges == [(k, i) for k, i in dict.fromkeys(rows) if k != i]


SAMPLES = [
    'Title\nsource,target,alpha\na,b,0.5\nb,"c",1\n',
    "1 2 1\n2 3 1\n3 4 1\n",
    ",a,b,c\na,0,1,0\nb,1,0,1\nc,0,1,0\n",
    "0,0\n1,1\n\n0,1,0.5\n",
    MARKET + "3 3 2\n1 2\n2 3\n",
    "%%MatrixMarket matrix array real symmetric\n2 2\n0\n1\n0\n",
    '*Vertices 2\n1 "a"\n*Arcs :1 "r"\n1 2\n*Matrix :1\n0 1\n1 0\n',
    "graph [\nnode [ id 1 ]\nnode [ id 2 ]\nedge [ source 1 target 2 ]\n]",
    '<graphml><graph><node id="a"/><node id="b"/><edge source="a" target="b"/></graph></graphml>',
]
DAMAGE = st.sampled_from(["", "\n", "\n\n", " ", ",", '"', "*", "%", "-", "0", "9" * 30, "nan", "inf", "²", "\f", "["])


@pytest.mark.parametrize("text", SAMPLES, ids=range(len(SAMPLES)))
@given(st.lists(st.tuples(st.integers(0, 99), st.integers(0, 6), DAMAGE), max_size=3), st.sampled_from(FORMATS))
def test_damaged_files_are_read_or_refused(file, text, edits, format):
    for start, length, damage in edits:
        start %= len(text) + 1
        text = text[:start] + damage + text[start + length :]
    path = file(text)
    for read in (dt.read_graph, lambda path: dt.read_graph(path, format=format), read_couplings, read_nodes):
        with contextlib.suppress(dt.InputError):
            read(path)


def test_couplings(file):
    graph, alpha = read_couplings(file("Fit\nAlpha;note;Target;Source\n0,25;x;7;007\n1;;007;7"))
    assert (arcs(graph), alpha.tolist()) == ("007>7 7>007", [0.25, 1])
    assert read_couplings(file("source,target,alpha\na,b,3"), rates=True)[1] == [3]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,b,1.2", "line 2: alpha is 1.2"),
        ("a,b,", "line 2: alpha is blank"),
        ("a,b,0,5", "line 2: the cell past the header"),
        ("a,,0.5", "line 2: target is blank"),
        ("a,a,0.5", "self-loop"),
        ("a,b,0.5\nb,a,0.5\na,b,0.1", "lines 2 and 4"),
    ],
)
def test_bad_couplings(file, rows, message):
    with pytest.raises(dt.InputError, match=message):
        read_couplings(file(f"source,target,alpha\n{rows}"))


def test_lists_of_nodes(file):
    assert read_nodes(file('Node\n# hidden\nNew York\n\n"Paris, TX"\n007\nNA')) == [
        "New York",
        "Paris, TX",
        "007",
        "NA",
    ]
    assert read_nodes(file("node\n")) == read_nodes(file("")) == []


def test_from_scipy():
    matrix = sparse.coo_array(([2, 0, 1, 1], ([1, 0, 0, 0], [0, 2, 1, 1])), shape=(3, 3))
    assert arcs(dt.Graph.from_scipy(matrix, ["a", "b", "c"])) == "a>b b>a"
    assert matrix.nnz == 4
    for bad, message in ((sparse.eye(2), "setdiag"), (np.ones((2, 3)), "shape"), ([[0, np.nan], [0, 0]], "nan")):
        with pytest.raises(dt.InputError, match=message):
            dt.Graph.from_scipy(bad)


def test_flags(file):
    parser = ArgumentParser()
    graph_flags.add(parser)
    table_flags.add(parser)
    options = parser.parse_args(["--directed", "--reverse", "--edge-columns", "2,3"])
    assert arcs(graph_flags.read(file("5 a b"), options)) == "b>a"
    assert parser.parse_args([]).directed is None
    assert graph_flags.FORMATS == FORMATS
