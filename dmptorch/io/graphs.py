"""Reading networks, couplings and lists of nodes."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError, choice, some
from dmptorch.data.graph import Graph
from dmptorch.data.waiting import waiting
from dmptorch.io import gml
from dmptorch.io.adjacency import read_adjacency
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import key, numbers, refuse
from dmptorch.io.delimited import COMMENT, label
from dmptorch.io.edge_list import read_edge_list, split_edges
from dmptorch.io.foreign import JSON, refuse_foreign
from dmptorch.io.listing import Listing
from dmptorch.io.matrices import is_npz, read_matrix_market, read_npz
from dmptorch.io.netinf_network import is_netinf, read_netinf
from dmptorch.io.node_link import read_json
from dmptorch.io.pajek import read_pajek
from dmptorch.io.tables import filled, read_sheets, read_table, split
from dmptorch.io.text import File
from dmptorch.io.xml_graphs import read_gexf, read_graphml

FORMATS = ("edges", "adjacency", "matrixmarket", "gml", "graphml", "gexf", "json", "pajek", "npz", "netinf")
_READERS = {
    "matrixmarket": read_matrix_market,
    "gml": gml.read_gml,
    "graphml": read_graphml,
    "gexf": read_gexf,
    "json": read_json,
}
_SIGNATURES = {
    "matrixmarket": re.compile(r"\A\s*%+MatrixMarket", re.IGNORECASE),
    "gexf": re.compile(r"\A\s*(<[?!][^>]*>\s*)*<(\w+:)?gexf"),
    "graphml": re.compile(r"\A\s*<(\?xml|!--|!DOCTYPE(?! html)|(\w+:)?graphml)"),
    "json": JSON,
    "pajek": re.compile(r"^[ \t]*\*(vertices|network)\b", re.IGNORECASE | re.MULTILINE),
    "gml": gml.OPENING,
}


@waiting("reading the network")
def read_graph(
    path: PathLike,
    *,
    directed: bool | None = None,
    reverse: bool = False,
    columns: Sequence[str | int] | None = None,
    relation: str | int | None = None,
    format: str | None = None,
) -> Graph:
    """Read a network from a file, whose format is told from its content.

    Self-loops, repeated edges and weights are left out. The graph's `notes` report that, and every guess. Labels stay
    text, and edges keep the file's order, except in GML. Tables follow the rules for cells in `read_cascades`.

    - `edges`: one row for each edge, as in CSV, SNAP, KONECT, networkx, xlsx and Parquet files. It is undirected,
      unless KONECT says `asym` or Gephi's `Type` says `Directed`.
      Headers such as `source,target`, `from,to` and `id,infector` are recognised in any
      order, and without a header the first two columns hold the nodes. A missing end, such as the `NA` infector of a
      first case, gives a node and no edge.
    - `adjacency`: a square table with edges from row to column, in which a blank, 0 or `NA` is no edge. Without labels,
      nodes are numbered from 0.
    - `matrixmarket`, `npz`: MatrixMarket, numbered from 1, and `scipy.sparse.save_npz`, numbered from 0. Edges run from
      row to column, unless the file says `symmetric`.
    - `gml`, `gexf`, `pajek`: nodes are named by their labels, or by their ids if labels repeat.
    - `graphml`, `json`: GraphML and node-link JSON. Nodes are named by their ids, or by their names if GraphML's ids
      are `n0`, `n1`, ...
    - `netinf`: the directed networks of NetInf, NetRate and InfoPath, with nodes named by their ids.

    A file may hold 512 MiB unpacked, 10 million nodes and 100 million edges.

    Args:
        path: the file.
        directed: true makes an edge list directed, and false gives every edge of any file both directions. By default a
            file that states its direction is believed.
        reverse: whether to flip every edge, for rows that mean "follows".
        columns: an edge list's columns of sources and targets, as names or as numbers from 1.
        relation: the name or number of one relation in a Pajek file or of one network in a Pajek project, or
            `"NETWORK/RELATION"`.
        format: one of the names above, where the content does not show it.

    Examples:
        >>> pd.DataFrame({"follower": ["ann"], "followee": ["bob"]}).to_csv("follows.csv", index=False)
        >>> dt.read_graph("follows.csv", directed=True, reverse=True).edges
        [('bob', 'ann')]
    """
    listing = read_listing(File(path), columns, relation, format)
    return listing.graph(path, None if directed is None else bool(directed), reverse)


def read_listing(
    file: File, columns: Sequence[str | int] | None, relation: str | int | None, format: str | None
) -> Listing:
    """What a file lists, with the arguments of `read_graph`."""
    if format is not None:
        choice("format", format, FORMATS)
    if columns is not None and (isinstance(columns, str) or len(columns) != 2 or key(columns[0]) == key(columns[1])):
        raise InputError(f"the edge columns are {columns!r}; give two different ones, for sources and for targets")
    path, text = file.path, _text(file)
    format = format or ("npz" if is_npz(file.head) else _recognise(text))
    if columns is not None and format not in (None, "edges"):
        raise InputError(f"{path} is read as {format}, which has no columns; leave out --edge-columns (columns=)")
    if relation is not None and format != "pajek":
        raise InputError(f"{path} is not a Pajek file, so it has no relation {relation!r}; leave out --relation")

    if format == "npz":
        listing = read_npz(file.read(), path)
    elif format == "pajek":
        listing = read_pajek(text, path, relation)
    elif format == "netinf":
        listing, _ = read_netinf(text, path)
    elif format in _READERS:
        listing = _READERS[format](text, path)
    else:
        return _read_table(file, text, columns, format)
    listing.format = format
    return listing


def names_its_format(file: File) -> bool:
    """Whether it is plainly a network, and not a table that may hold anything."""
    if not file.is_text:
        return is_npz(file.head)
    top = next(file.texts(), "")
    if (format := _recognise(top)) == "netinf":  # whose cascades begin in the same way, and have longer lines
        return all(line.count(",") <= 2 and ";" not in line for line in top.strip().rpartition("\n\n")[2].split("\n"))
    return format is not None


def _read_table(file: File, text: str, columns: Sequence[str | int] | None, format: str | None) -> Listing:
    path = file.path
    if format is None:
        refuse_foreign(text, path, "export it as GraphML or as an edge list")
    sheet, *others = filled([split_edges(text, path)], path) if file.is_text else read_sheets(file)
    listing = None if columns or format == "edges" else read_adjacency(sheet.rows, path, stated=format == "adjacency")
    if listing is None:
        listing = read_edge_list(sheet, text, path, columns)
    else:
        listing.format = "adjacency"
    listing.notes += sheet.notes
    if others:
        listing.notes.append(f"Only the first of {len(others) + 1} sheets is read.")
    return listing


def read_couplings(path: PathLike, *, rates: bool = False) -> tuple[Graph, np.ndarray]:
    """Read a `source,target,alpha` table or a NetRate network: the directed graph of its rows, and their values."""
    file = File(path)
    text = _text(file)
    if is_netinf(text):
        listing, table = read_netinf(text, path)
        if table.shape[1] != 3:
            raise InputError(f"{path} has {table.shape[1]} values in an arc; give source,target,rate")
        table = table.set_axis(["source", "target", "alpha"], axis=1)
    else:
        table = _coupling_table(file)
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
    graph = Graph(listing.index, labels=listing.labels)
    graph.notes = tuple(table.attrs.get("notes", ()))
    return graph, np.array(alpha)


def read_nodes(path: PathLike) -> list[str]:
    """Read one label a line, under an optional header `node`. A label may hold spaces and commas."""
    file = File(path)
    if file.is_text:
        refuse_foreign(text := file.text(), path, "give one label a line")
        lines = [line for line in map(str.strip, text.split("\n")) if line.strip(",;") and not COMMENT.match(line)]
        if len(lines) > 1 and _has_row_names(*lines[:2]):
            return list(dict.fromkeys(split(text, path).rows.iloc[1:, -1].dropna()))
        labels = [label(_unquoted(line)) for line in lines]
    else:
        rows = read_sheets(file)[0].rows
        rows = rows.iloc[:, 1:] if rows.iat[0, 0] is None else rows
        if rows.shape[1] > 1:
            raise InputError(f"{path} has {rows.shape[1]} columns, from {some(rows.iloc[0])}; give one, of nodes")
        labels = rows.iloc[:, 0].tolist()
    names = [name for name in labels if name]
    return list(dict.fromkeys(names[1:] if names and names[0].casefold() == "node" else names))


def _has_row_names(header: str, first: str) -> bool:
    """Whether these lines begin one column as R or pandas writes it."""
    is_headed = re.fullmatch(r'("")?[,;][^,;]+|"[^"]+"', header)
    return bool(is_headed and re.match(r'"\d+"[,; \t]' if header.startswith('"') else r"\d+[,;]", first))


def _unquoted(line: str) -> str:
    return line[1:-1].replace('""', '"') if len(line) > 1 and line[0] == line[-1] == '"' else line


def _text(file: File) -> str:
    """Empty for the formats that are not text."""
    return file.text() if file.is_text else ""


def _recognise(text: str) -> str | None:
    """The format, or None for a table."""
    head = text[:100_000]
    found = next((name for name, signature in _SIGNATURES.items() if signature.search(head)), None)
    return found or ("netinf" if is_netinf(text) else None)


def _coupling_table(file: File) -> pd.DataFrame:
    path, table = file.path, read_table(file, ("source", "target", "alpha"))
    if table.empty:
        raise InputError(f"{path} has a header and no edge; check the path")
    named = max(number for number, name in enumerate(table.columns) if name)
    if (spilled := table.iloc[:, named + 1 :].notna().any(axis=1)).any():
        raise InputError(
            f"{path}, line {spilled.idxmax()} has more cells than the header; "
            "quote any value with a comma in it, or name the column"
        )
    return table
