"""Reading networks, couplings and lists of nodes."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError, choice, some
from dmptorch.data.graph import Graph
from dmptorch.io import gml
from dmptorch.io.adjacency import read_adjacency
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import key, numbers, refuse
from dmptorch.io.edge_list import read_edge_list
from dmptorch.io.graphml import read_graphml
from dmptorch.io.listing import Listing
from dmptorch.io.matrices import is_npz, read_matrix_market, read_npz
from dmptorch.io.netinf_network import is_netinf, read_netinf
from dmptorch.io.pajek import read_pajek
from dmptorch.io.tables import COMMENT, PARQUET, XLSX, label, read_sheets, read_table, split
from dmptorch.io.text import decode, read_bytes

FORMATS = ("edges", "adjacency", "matrixmarket", "gml", "graphml", "pajek", "npz", "netinf")
_SIGNATURES = {
    "matrixmarket": re.compile(r"\A\s*%+MatrixMarket", re.IGNORECASE),
    "graphml": re.compile(r"\A\s*<(\?xml|!--|!DOCTYPE|(\w+:)?graphml|gexf)"),
    "pajek": re.compile(r"^[ \t]*\*(vertices|network)\b", re.IGNORECASE | re.MULTILINE),
    "gml": gml.OPENING,
}


def read_graph(
    path: PathLike,
    *,
    directed: bool | None = None,
    reverse: bool = False,
    columns: Sequence[str | int] | None = None,
    relation: str | int | None = None,
    format: str | None = None,
) -> Graph:
    """Read a network. Labels stay text, and `graph.notes` says what was assumed and left out.

    Args:
        directed: by default an edge list is undirected, and a file that states its direction is believed.
            True makes an edge list directed. False gives every edge of any file both directions.
        reverse: flip every edge, for rows that mean "follows".
        columns: an edge list's columns of sources and targets, as names or as numbers from 1.
        relation: the name or number of one relation in a Pajek file.
        format: edges, adjacency, matrixmarket, gml, graphml, pajek, npz or netinf; by default told from the content.
    """
    if format is not None:
        choice("format", format, FORMATS)
    if columns is not None and (isinstance(columns, str) or len(columns) != 2 or key(columns[0]) == key(columns[1])):
        raise InputError(f"the edge columns are {columns!r}; give two different ones, for sources and for targets")
    data = read_bytes(path)
    text = _text(data, path)
    format = format or ("npz" if is_npz(data) else _recognise(text))
    if columns is not None and format not in (None, "edges"):
        raise InputError(f"{path} is read as {format}, which has no columns; leave out --edge-columns (columns=)")
    if relation is not None and format != "pajek":
        raise InputError(f"{path} is not a Pajek file, so it has no relation {relation!r}; leave out --relation")

    if format == "npz":
        listing = read_npz(data, path)
    elif format == "pajek":
        listing = read_pajek(text, path, relation)
    elif format == "netinf":
        listing, _ = read_netinf(text, path)
    elif format in ("matrixmarket", "gml", "graphml"):
        listing = {"matrixmarket": read_matrix_market, "gml": gml.read_gml, "graphml": read_graphml}[format](text, path)
    else:
        rows, *others = _sheets(data, text, path)
        matrix = None if columns or format == "edges" else read_adjacency(rows, path, stated=format == "adjacency")
        listing = matrix or read_edge_list(rows, text, path, columns)
        if others:
            listing.notes.append(f"Only the first of {len(others) + 1} sheets is read.")
    return listing.graph(path, None if directed is None else bool(directed), reverse)


def read_couplings(path: PathLike, *, rates: bool = False) -> tuple[Graph, np.ndarray]:
    """Read a `source,target,alpha` table or a NetRate network: the directed graph of its rows, and their values."""
    data = read_bytes(path)
    text = _text(data, path)
    if is_netinf(text):
        listing, table = read_netinf(text, path)
        if table.shape[1] != 3:
            raise InputError(f"{path} has {table.shape[1]} values in an arc; give source,target,rate")
        table = table.set_axis(["source", "target", "alpha"], axis=1)
    else:
        table = _coupling_table(data, path)
        listing = Listing.of_pairs(table["source"], table["target"], True, [])

    place = f"{path}, line"
    for end in ("source", "target"):
        refuse(table[end].isna(), table[end], place, "give a node")
    source, target = listing.index
    refuse(source == target, table["target"], place, "so is the source; remove this self-loop")
    edges = source.astype(np.int64) * len(listing.labels) + target
    if (repeats := pd.Index(edges).duplicated()).any():
        first, second = np.flatnonzero(edges == edges[repeats.argmax()])[:2]
        raise InputError(
            f"{path}, lines {table.index[first]} and {table.index[second]} are both "
            f"{listing.labels[source[first]]!r} -> {listing.labels[target[first]]!r}; list each edge once"
        )
    alpha = numbers(table["alpha"], place)
    wanted = "a rate of at least 0" if rates else "a probability from 0 to 1"
    refuse(~((alpha >= 0) & (rates | (alpha <= 1))), table["alpha"], place, f"give {wanted}")
    return Graph(listing.index, labels=listing.labels), np.array(alpha)


def read_nodes(path: PathLike) -> list[str]:
    """Read one label a line, under an optional header `node`. A label may hold spaces and commas."""
    data = read_bytes(path)
    if data.startswith((XLSX, PARQUET)):
        rows = read_sheets(data, path)[0]
        if rows.shape[1] > 1:
            raise InputError(f"{path} has {rows.shape[1]} columns, from {some(rows.iloc[0])}; give one, of nodes")
        labels = rows[0].tolist()
    else:
        lines = (line.strip() for line in decode(data, path).split("\n"))
        labels = [label(_unquoted(line)) for line in lines if line.strip(",;") and not COMMENT.match(line)]
    labels = [name for name in labels if name]
    return list(dict.fromkeys(labels[1:] if labels and labels[0].casefold() == "node" else labels))


def _unquoted(line: str) -> str:
    return line[1:-1].replace('""', '"') if len(line) > 1 and line[0] == line[-1] == '"' else line


def _text(data: bytes, path: PathLike) -> str:
    """Empty for the formats that are not text."""
    return "" if data.startswith((XLSX, PARQUET)) else decode(data, path)


def _sheets(data: bytes, text: str, path: PathLike) -> list[pd.DataFrame]:
    if text and len(rows := split(text, path)):
        return [rows]
    return read_sheets(data, path)


def _recognise(text: str) -> str | None:
    """The format, or None for a table."""
    head = text[:100_000]
    found = next((name for name, signature in _SIGNATURES.items() if signature.search(head)), None)
    return found or ("netinf" if is_netinf(text) else None)


def _coupling_table(data: bytes, path: PathLike) -> pd.DataFrame:
    table = read_table(data, path, ("source", "target", "alpha"))
    if table.empty:
        raise InputError(f"{path} has a header and no edge; check the path")
    named = max(number for number, name in enumerate(table.columns) if name)
    if (spilled := table.iloc[:, named + 1 :].notna().any(axis=1)).any():
        raise InputError(
            f"{path}, line {spilled.idxmax()} has more cells than the header; "
            "quote any value with a comma in it, or name the column"
        )
    return table
