"""Networks as R, pandas, networkx, igraph and spreadsheets write them."""

import bz2
import json
import lzma
import zipfile

import networkx as nx
import pandas as pd
import pytest

import dmptorch as dt
from dmptorch.io.graphs import read_couplings, read_nodes

ARCS = "10>20 20>30 10>40"
PATH = "1>2 2>1 2>3 3>2"
PROJECT = """*Network first.net
*Vertices 2
*Arcs
1 2
*Partition side
*Vertices 2
1
2
*Network second
*Vertices 3
*Arcs :1 "likes"
2 3
*Arcs :2 "owes"
3 1
"""
NESTED = """<graphml><graph edgedefault="directed"><node id="a"/><node id="b">
<graph edgedefault="undirected"><node id="c"/><node id="d"/><edge source="c" target="d"/></graph>
</node><edge source="a" target="b"/></graph></graphml>"""
GEXF = """<?xml version="1.0"?><gexf xmlns="http://gexf.net/1.2"><graph defaultedgetype="directed">
<nodes><node id="0" label="a"/><node id="1" label="b"/><node id="2" label="c"/></nodes>
<edges><edge source="0" target="1" weight="2"/><edge source="1" target="2" type="mutual"/></edges></graph></gexf>"""
IGRAPH = """Creator "igraph"\ngraph\n[\n directed 1\n node [ id 0 name "a NaN b" age NaN size 1e+05 ]
 node [ id 1 name "c" age -Inf ]\n edge [ source 0 target 1 ]\n]"""


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "g").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "g"

    return write


def arcs(graph):
    return " ".join(f"{source}>{target}" for source, target in graph.edges)


@pytest.mark.parametrize(
    ("text", "options", "expected", "note"),
    [
        ('"from" "to"\n"1" 10 20\n"2" 20 30\n"3" 10 40\n', {}, ARCS, "row names"),
        ('"buyer"\t"seller"\t"weight"\n"4"\t10\t20\t1\n"7"\t20\t30\t2\n"9"\t10\t40\t2\n', {}, ARCS, "row names"),
        ("from to\n1 10 20\n2 20 30\n5 10 40\n", {}, ARCS, "row names"),
        ("buyer seller\n1 10 20\n2 20 30\n3 10 40\n", {}, ARCS, "row names"),
        ('"","buyer","seller"\n"1",10,20\n"2",20,30\n"3",10,40\n', {}, ARCS, "row names"),
        ('"","buyer","seller"\n"1","a","b"\n"2","b","c"\n"3","a","d"\n', {}, "a>b b>c a>d", "row names"),
        (",0,1\n0,10,20\n1,20,30\n2,10,40\n", {}, ARCS, "row names"),
        (",0,1\n0,10,20\n1,20,30\n", {}, "10>20 20>30", "row names"),
        (",0,1,2\n0,10,20,0.5\n1,20,30,0.1\n2,10,40,0.2\n", {}, ARCS, "column '2'"),
        (",Unnamed: 0,a,b\n0,0,10,20\n1,1,20,30\n2,2,10,40\n", {}, ARCS, "row names"),
        ("index,a,b\n0,10,20\n1,20,30\n2,10,40\n", {}, ARCS, "row names"),
        ("#\tsource\ttarget\n1\t10\t20\n2\t20\t30\n3\t10\t40\n", {}, ARCS, "row names"),
        ("# target source\n20 10\n30 20\n40 10\n", {}, ARCS, "comment"),
        ("0,1\na,b\nb,c\n", {}, "a>b b>c", ""),
        ("0,1\n10,20\n20,30\n", {}, "0>1 10>20 20>30", "--edge-columns 0,1"),
        ("0,1\n10,20\n20,30\n10,40\n", {"columns": ("0", "1")}, ARCS, ""),
        ('"","V1","V2","V3"\n"1",0,1,0\n"2",1,0,1\n"3",0,1,0\n', {}, PATH, "same order"),
        ('"X1" "X2" "X3"\n"1" 0 1 0\n"2" 1 0 1\n"3" 0 1 0\n', {}, PATH, ""),
        ('"","V1","V2","V3"\n"1",5,2,0\n"2",2,5,3\n"3",0,3,5\n', {}, PATH, "3 self-loops"),
        ('"","X7","X3","New.York"\n"7",0,1,0\n"3",0,0,1\n"New York",0,0,0\n', {}, "7>3 3>New York", ""),
        (",a,b,c\n0,0,1,0\n1,0,0,1\n2,0,0,0\n", {}, "a>b b>c", "same order"),
        (",a,b,c\na,NA,1,0\nb,NA,NA,1\nc,0,0,NA\n", {}, "a>b b>c", "1 missing value"),
        (",a,b,c,memo\na,0,1,0,p\nb,0,0,1,q\nc,0,0,0,r", {}, "a>b b>c", "'memo'"),
        ("3 4\n0 1\n1 2\n2 0\n1 0\n", {}, "0>1 1>2 2>0 1>0", "line 1"),
        ("4 3\n1 2 0.5\n2 3 0.1\n3 4 0.2\n", {}, "1>2 2>3 3>4", "line 1"),
        ("4 3\na b\nb c\nc d\n", {}, "a>b b>c c>d", "line 1"),
        ("0 1 3\n1 2 4\n2 3 2\n3 4 3\n4 5 2\n", {}, "0>1 1>2 2>3 3>4 4>5", "column 3"),
        ("4\n1 2\n2 4\n", {}, "1>2 2>4", "line 1"),
        ("4 3\n0 1\n1 2\n2 3\n", {"columns": (1, 2)}, "4>3 0>1 1>2 2>3", ""),
        ("#a,#b\n#b,#c\nx,#a\n", {}, "#a>#b #b>#c x>#a", "as data"),
        ("#a #b\n#b #c\n", {}, "#a>#b #b>#c", "as data"),
        ("#my network\na b\nb c\n", {}, "a>b b>c", "1 comment line"),
        ("1 2\n#2 3\n3 4\n", {}, "1>2 3>4", "1 comment line, from line 2"),
        ("0,1,{'w': 1, 'kind': 'a b'}\n1,2,{}\n", {}, "0>1 1>2", "braces"),
        ("(0, 0) (0, 1) {}\n(0, 1) (1, 1) {}\n", {}, "(0, 0)>(0, 1) (0, 1)>(1, 1)", ""),
        ("0,a.org\n1,b.org\n2,538\n\n0,1\n1,2\n", {}, "0>1 1>2", "ids"),
        ("0,77\n1,538\n\n0,1\n", {}, "0>1", "ids"),
        ("from,to\nNA,1\n1,2\nNA,3\n3,4\n", {}, "1>2 3>4", "is NA: 2, from line 2"),
        ('"from","to"\nNA,"a"\n"a","b"\n', {}, "a>b", "is NA"),
        ('"from","to"\n"NA","a"\n"a","b"\n', {}, "NA>a a>b", ""),
        ("from,to\nNA,ZA\nZA,BW\n", {}, "NA>ZA ZA>BW", "NA is read as a name"),
        ("id,infector\n1,\n2,1.0\n3,1.0\n", {}, "1>2 1>3", "is blank"),
        ("case,infected_by\na,NA\nb,a\n", {}, "a>b", "is NA"),
        ("infector,infectee\nunknown,a\na,b\n", {}, "a>b", "is unknown"),
        ('"","from","to"\n"1",0,1\n"2",1,0\n', {}, "0>1 1>0", "row names"),
        ("source,target\n-1,0\n0,1\n", {}, "0>1", "is -1"),
        ("\uff11,2\n1,3\n", {}, "\uff11>2 1>3", "nearly the same"),
        ("Ann,Bob\nann,Cy\nBob,Cy\n", {}, "Ann>Bob ann>Cy Bob>Cy", "nearly the same"),
        ("source,target\n1,2,5\n1,3,7\n3,1,2\n", {}, "1>2 1>3 3>1", "Ignored column 3"),
        ("source,target\n1,2,5\n2,3,7\n3,1,2\n", {"columns": (1, 2)}, "1>2 2>3 3>1", "column 3"),
        ("source,target\n1,2,5\n2,3,7\n3,1,2\n", {"columns": (2, 3)}, "2>5 3>7 1>2", "row names"),
        ("from to\n1 2 0.5\n2 3 0.2\n3 4 0.1\n", {}, "1>2 2>3 3>4", "Ignored column 3"),
        ('"source","target"\n"a","b",5\n"b","c",7\n', {}, "a>b b>c", "Ignored column 3"),
        ("from to\n1 1 2\n2 2 3\n3 3 4\n", {}, "1>2 2>3 3>4", "row names"),
        ("from,to\nb,a,kin\nc,b,work\n", {}, "b>a c>b", "Ignored column 3"),
        ("ann bob\n#second part\nbob cy\n", {}, "ann>bob bob>cy", "1 comment line, from line 2"),
        ("ann bob\n#bob cy\n#bob dee\ncy dee\n", {}, "ann>bob cy>dee", "2 comment lines"),
        ("#ann,bob\nann,cy\ncy,bob\n", {}, "ann>cy cy>bob", "1 comment line"),
        ("ann #a\n#a bob\n", {}, "ann>#a #a>bob", "as data"),
        ("# 1\n2 3\n# 2\n1 3\n", {}, "2>3 1>3", "2 comment lines"),
        (",friend\nann,bob\nbob,cy\n", {}, "ann>bob bob>cy", ""),
        (",friend,w\nann,bob,3\nbob,cy,4\n", {}, "ann>bob bob>cy", "Ignored column 'w'"),
        (",boss,years\nann,bob,3\nbob,cy,4\n", {}, "ann>bob bob>cy", "Ignored column 'years'"),
        ("X,Y,weight\n1,2,5\n2,3,7\n3,1,2\n", {}, "1>2 2>3 3>1", "'weight'"),
        ("row,col,value\n1,2,5\n2,3,7\n3,1,2\n", {}, "1>2 2>3 3>1", "'value'"),
        ("DL n=3\nformat = edgelist1\ndata:\n1 2\n2 3\n", {}, "1>2 2>3", "Skipped 3"),
        ("Farm moves,2020\n\nfrom,to\n1,2\n2,3\n", {}, "1>2 2>3", "Skipped 1 title"),
        ("Exported,today\nbuyer,seller\n1,2\n2,3\n", {}, "1>2 2>3", "Skipped 1 title"),
        ("a b\n\nu v\nc d\n", {}, "a>b u>v c>d", ""),
        (",a,b,c,All\na,0,1,0,1\nb,0,0,1,1\nc,1,0,0,1\nAll,1,1,1,3\n", {}, "a>b b>c c>a", "hold the sums"),
        (",a,b,All\na,0,1,0\nb,0,0,1\nAll,1,0,0\n", {}, "a>b b>All All>a", ""),
        (PROJECT, {"relation": "first"}, "1>2", "'first.net'"),
        (PROJECT, {"relation": "2/owes"}, "3>1", "'second'"),
        (NESTED, {}, "c>d a>b d>c", ""),
        (GEXF, {}, "a>b b>c c>b", "weight"),
        (IGRAPH, {}, "a NaN b>c", ""),
        ('{"nodes": [{"name": "a"}, {"name": "b"}], "links": [{"source": 1, "target": 0}]}', {}, "b>a", ""),
    ],
)
def test_conventions(file, text, options, expected, note):
    graph = dt.read_graph(file(text), directed=True, **options)
    assert arcs(graph) == expected
    assert note in " ".join(graph.notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("5 4\n0 1\n1 2\n2 3\n3 4\n", "line 1: 5 4 may be an edge, or count"),
        ("100 3\n1 2\n2 3\n3 99\n", "count 100 nodes and 3 edges"),
        ("4 3\n0 1\n1 0\n1 2\n2 1\n2 3\n3 2\n", "count 4 nodes and 3 edges"),
        ('"1" "a" "b"\n"2" "b" "c"\n', "--edge-columns 2,3"),
        ("from to\nr1 x y\nr2 y z\n", "--edge-columns 2,3"),
        ("source,target\n1,2,5\n2,3,7\n3,1,2\n", "--edge-columns 1,2 or 2,3"),
        ("Farm moves,2020\n\nbuyer,seller\na,b\nb,c\n", "line 1 .* may be a title or an edge"),
        ("a -> b\nb -> c\n", "--edge-columns 1,3"),
        ("a pp b\nb pp c\nc pd a\n", "--edge-columns 1,3"),
        ("[1, 2]\n[2, 3]\n", "unlikely as nodes"),
        ("0,10,20\n1,20,30\n2,10,40\n", "--edge-columns 2,3"),
        ("source,target\n1,2,2\n2,3,3\n3,1,1\n4,4,4\n", "--edge-columns 1,3 or 2,3"),
        ("from to\n1 2 1\n2 3 1\n3 4 2\n4 5 1\n5 6 2\n6 7 1\n", "--edge-columns 1,2 or 2,3"),
        ("4,ann,bob\n9,bob,cy\n12,ann,dee\n", "--edge-columns 2,3"),
        ("a pp b\nb pp c\na pd d\n", "--edge-columns 1,3"),
        ("5,2,1,0\n3,6,4,0\n0,0,2,1\n7,0,0,9\n", "4 rows of 4 numbers; give --graph-format"),
        ("*Node data\nID x\na 1\nb 2\n*Tie data\nfrom to\na b\n", "is Netdraw VNA"),
        ("# a\nb 1\nc 2\n# b\nd 1\n", "is igraph's LGL"),
        (",name\n0,ann\n1,bob\n", "has the columns 'name'"),
        ("a 0.5\nb 0.7\n", "holds cells such as '0.5'"),
        ("0 1 1\n1 0 0\n0 0 1\n1 1 0\n0 1 0\n", "not square"),
        ('"","V1","V2","V3","V4"\n' + "".join(f'"{k}",1,2,3,{k}\n' for k in (1, 2, 3, 4)), "--graph-format"),
        ("source,target\n,a\n,b\n", "every row lacks"),
        ("source,target\na,#REF!\n", "line 2: target is '#REF!'; open the workbook"),
        ("nodedef>name VARCHAR\na\nb\nedgedef>node1,node2\na,b\n", "is GDF"),
        ("digraph G {\na -> b;\n}\n", "is Graphviz DOT"),
        ("c tiny\np edge 3 2\ne 1 2\ne 2 3\n", "is DIMACS"),
        ("1 a\n2 b\n#\n1 2\n", "is Trivial Graph Format"),
        ("#script.py\n# GMT Mon Jan  1 00:00:00 2024\n# \n0 1\n1 2\n2\n", "adjacency list"),
        ("| a | b |\n|---|---|\n| 1 | 2 |\n", "Markdown"),
        ('{"a": ["b"], "b": []}', "not a network in node-link form"),
        ('{"source": 1, "target": 2}\n{"source": 2, "target": 3}\n', "not one valid JSON"),
        ('{"nodes": [{"id": "a"}], "edges": [{"source": "a", "target": "b"}]}', "undeclared node 'b'"),
        (PROJECT, r"several networks \(1 first.net, 2 second\)"),
    ],
)
def test_doubtful_files_are_refused(file, text, message):
    with pytest.raises(dt.InputError, match=message):
        dt.read_graph(file(text))


def test_gephi_states_each_direction(file):
    path = file("Source,Target,Type\na,b,Directed\nb,c,Undirected\n")
    assert arcs(dt.read_graph(path)) == "a>b b>c c>b"
    assert arcs(dt.read_graph(path, directed=False)) == "a>b b>c b>a c>b"


def test_packed_files(file, tmp_path):
    text = b"10 20\n20 30\n10 40\n"
    for packer in (bz2, lzma):
        assert arcs(dt.read_graph(file(packer.compress(text)), directed=True)) == ARCS
    with zipfile.ZipFile(tmp_path / "z", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("readme.html", "__MACOSX/._g.txt", "data/g.txt"):
            archive.writestr(name, text if name.startswith("data") else b"other")
    assert arcs(dt.read_graph(tmp_path / "z", directed=True)) == ARCS
    with zipfile.ZipFile(tmp_path / "z", "a") as archive:
        archive.writestr("data/h.txt", text)
    with pytest.raises(dt.InputError, match=r"2 files \('data/g.txt', 'data/h.txt'\)"):
        dt.read_graph(tmp_path / "z")


def test_typed_tables_with_an_index_or_numbers_for_names(tmp_path):
    frame = pd.DataFrame([(10, 20), (0, 0), (20, 30), (10, 40)]).iloc[[0, 2, 3]]
    frame.to_parquet(tmp_path / "g.parquet")
    frame.to_excel(tmp_path / "g.xlsx")
    for path in tmp_path.iterdir():
        assert arcs(dt.read_graph(path, directed=True)) == ARCS


@pytest.mark.parametrize("encoding", ["iso-8859-2", "utf-16"])
def test_graphml_states_its_encoding(tmp_path, encoding):
    nx.write_graphml(nx.DiGraph([("Łódź", "Płock")]), tmp_path / "g", encoding=encoding)
    assert arcs(dt.read_graph(tmp_path / "g")) == "Łódź>Płock"


@pytest.mark.parametrize("form", [nx.adjacency_data, nx.cytoscape_data])
def test_other_json_of_networkx(file, form):
    assert arcs(dt.read_graph(file(json.dumps(form(nx.DiGraph([("b", "a"), ("a", "c")])))))) == "b>a a>c"


def test_row_names_in_other_tables(file):
    graph, alpha = read_couplings(file('"source" "target" "alpha"\n"1" "a" "b" 0.5\n"2" "b" "a" 0.25\n'))
    assert (arcs(graph), alpha.tolist()) == ("a>b b>a", [0.5, 0.25])
    for text in ('"","x"\n"1","a"\n"2","b"\n', '"x"\n"1" "a"\n"2" "b"\n', ",node\n0,a\n1,b\n"):
        assert read_nodes(file(text)) == ["a", "b"]
    contacts = dt.read_contacts(file('"t" "i" "j"\n"1" 5 "a" "b"\n"2" 6 "b" "c"\n'))
    assert (contacts.graph.labels, contacts.num_steps) == (("a", "b", "c"), 7)


def test_networkx_loses_loops_and_repeats_with_a_note():
    graph = dt.Graph.from_networkx(nx.MultiGraph([("a", "a"), ("a", "b"), ("b", "a"), ("c", "c")]))
    assert (arcs(graph), graph.labels) == ("a>b b>a", ("a", "b", "c"))
    assert graph.notes == ("Left out 2 self-loops.", "Left out 1 repeated edge.")
