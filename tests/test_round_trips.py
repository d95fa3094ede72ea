"""Random networks and cascades, written as pandas, networkx and R write them: whole, and then damaged."""

import csv
import gzip
import json
import random
import zipfile
from collections import Counter

import networkx as nx
import pandas as pd
import pytest

import dmptorch as dt
from dmptorch.io.graphs import read_couplings, read_nodes

WORDS = ["Ann", "Bob", "Zoë", "007", "#tag", "Łódź", "a.b", "O'Hara", "x_1"]
NAMES = [list(range(12)), [10 * k + 5 for k in range(12)], WORDS]
DAMAGE = [b"", b"\n", b"\n\n", b" ", b",", b";", b'"', b"#", b"{", b"]", b"<", b"-1", b"NA", b"9" * 30, b"\xff", b"\0"]


def r_table(frame, path, mark=" ", corner=False, names=None):
    """As `write.table`, or with a `corner` as `write.csv`: quoted text, bare NA, and row names from 1."""

    def spell(value):
        return "NA" if pd.isna(value) else f'"{value}"' if isinstance(value, str) else str(value)

    rows = [[""] * corner + [str(name) for name in frame.columns]]
    names = range(1, len(frame) + 1) if names is None else names
    rows += [[str(name), *row] for name, row in zip(names, frame.astype(object).to_numpy().tolist(), strict=True)]
    path.write_text("".join(mark.join(map(spell, row)) + "\n" for row in rows), encoding="utf-8")


def zipped(frame, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("table.csv"), frame.to_csv(index=False))


TABLES = {
    "pandas": lambda frame, path: frame.to_csv(path),
    "pandas without index": lambda frame, path: frame.to_csv(path, index=False, lineterminator="\r\n"),
    "pandas with tabs": lambda frame, path: frame.to_csv(path, sep="\t", na_rep="NaN", quoting=csv.QUOTE_NONNUMERIC),
    "gzip": lambda frame, path: path.write_bytes(gzip.compress(frame.to_csv(sep=";").encode("utf-16"), mtime=0)),
    "zip": zipped,
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, engine="openpyxl"),
    "write.table": r_table,
    "write.csv": lambda frame, path: r_table(frame, path, ",", corner=True),
}
NETWORKS = {
    "edge list": nx.write_edgelist,
    "edge list with commas": lambda network, path: nx.write_edgelist(network, path, delimiter=","),
    "weighted edge list": nx.write_weighted_edgelist,
    "gml": lambda network, path: nx.write_gml(network, path, stringizer=str),
    "graphml": nx.write_graphml,
    "gexf": nx.write_gexf,
    "json": lambda network, path: path.write_text(json.dumps(nx.node_link_data(network, edges="links"))),
    "pajek": nx.write_pajek,
    "matrix": lambda network, path: nx.to_pandas_adjacency(network).to_csv(path),
    "matrix of R": lambda network, path: r_table(
        nx.to_pandas_adjacency(network, dtype=int, weight=None), path, names=network
    ),
}


def write_network(rng, path, writer):
    """Returns the arcs."""
    names = rng.choice(NAMES)
    network = nx.DiGraph()
    for _ in range(rng.randint(14, 30)):
        network.add_edge(*rng.sample(names, 2), weight=rng.randint(1, 99) / 100, kind="a, b")
    if writer in TABLES:
        header = rng.choice([["from", "to", "weight"], ["V1", "V2", "V3"], ["buyer", "seller", "weight"]])
        frame = pd.DataFrame(network.edges(data="weight"), columns=header)
        TABLES[writer](frame.sample(frac=1, random_state=0), path)
    else:
        NETWORKS[writer](network, path)
    return {(str(source), str(target)) for source, target in network.edges}


def write_cascades(rng, path, writer):
    """Returns each event's step."""
    names = rng.choice(NAMES)
    clock = rng.choice(
        [
            list(range(8)),
            list(range(1990, 1998)),
            pd.date_range("2024-03-27", periods=8, tz="Europe/Berlin").astype(str),
            pd.date_range("2023-10-31", periods=8, freq="ME").strftime("%d.%m.%Y"),
            pd.date_range("2020-12-07", periods=8, freq="7D").strftime("%G-W%V"),
            pd.date_range("2019-09-01", periods=8, freq="MS").strftime("%Y%m").astype(int),
        ]
    )
    steps = {
        (f"c{cascade}", node): rng.randint(1, 7) if order > 1 else order
        for cascade in range(rng.randint(1, 4))
        for order, node in enumerate(rng.sample(names, rng.randint(3, 8)))
    }
    rows = [(*pair, clock[step]) for pair, step in steps.items()] + [("c0", names[0], None)]
    frame = pd.DataFrame(rows, columns=rng.choice([["cascade", "node", "time"], ["Policy", "State", "Date"]]))
    if rng.random() < 0.3:
        frame = frame[:-1].pivot(index=frame.columns[0], columns=frame.columns[1], values=frame.columns[2])
        frame = frame.rename(columns=str).reset_index()
    TABLES[writer](frame, path)
    return {(cascade, str(node)): step for (cascade, node), step in steps.items()}


@pytest.mark.filterwarnings("ignore::UserWarning")  # networkx, of the attributes that Pajek cannot hold
@pytest.mark.parametrize("writer", [*TABLES, *NETWORKS])
def test_networks_read_back(tmp_path, writer):
    for seed in range(6):
        expected = write_network(random.Random(f"{writer}{seed}"), tmp_path / "g", writer)
        assert set(dt.read_graph(tmp_path / "g", directed=True).edges) == expected, seed


@pytest.mark.parametrize("writer", TABLES)
def test_cascades_read_back(tmp_path, writer):
    for seed in range(8):
        expected = write_cascades(random.Random(f"{writer}{seed}"), tmp_path / "c", writer)
        rows = dt.read_cascades(tmp_path / "c").to_frame().dropna(subset="node")
        assert {(row.cascade, row.node): row.time for row in rows.itertuples()} == expected, seed


def damaged(rng, data):
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(data) + 1)
        kept = data[start + rng.choice([0, 1, 1, 5, 40, len(data)]) :]
        data = data[:start] + rng.choice([*DAMAGE, data[rng.randrange(len(data) + 1) :][:20]]) + kept
    return data


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_damaged_file_gives_a_result_or_an_input_error(tmp_path):
    path, outcomes = tmp_path / "f", Counter()
    for seed in range(150):
        rng = random.Random(seed)
        is_network = rng.random() < 0.5
        (write_network if is_network else write_cascades)(rng, path, rng.choice([*TABLES, *[*NETWORKS] * is_network]))
        path.write_bytes(damaged(rng, path.read_bytes()))
        other = rng.choice([dt.read_graph, dt.read_cascades, dt.read_contacts, read_couplings, read_nodes])
        for read in (dt.read_graph if is_network else dt.read_cascades, other):
            try:
                read(path)
                outcomes["read"] += 1
            except dt.InputError as refusal:
                outcomes["refused" if str(path) in str(refusal) or "--" in str(refusal) else str(refusal)] += 1
    assert outcomes.keys() == {"read", "refused"}
