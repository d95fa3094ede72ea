"""Reading networks, couplings and lists of nodes."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dmptorch.data.errors import InputError, choice, some
from dmptorch.data.graph import Graph
from dmptorch.data.waiting import waiting
from dmptorch.io import gml
from dmptorch.io.adjacency import read_adjacency
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import key
from dmptorch.io.delimited import COMMENT, trimmed
from dmptorch.io.edge_list import EDGES, grid_of_edges, read_edge_list
from dmptorch.io.foreign import JSON, refuse_foreign
from dmptorch.io.grids import grids_of
from dmptorch.io.headers import TITLE_ROWS
from dmptorch.io.labels import parse_labels
from dmptorch.io.listing import Listing
from dmptorch.io.matrices import is_npz, read_matrix_market, read_npz
from dmptorch.io.netinf_network import is_netinf, read_netinf
from dmptorch.io.node_link import read_json
from dmptorch.io.pajek import read_pajek
from dmptorch.io.roles import NODE, Columns, Form, Role
from dmptorch.io.tables import Table, read_table
from dmptorch.io.text import File
from dmptorch.io.xml_graphs import read_gexf, read_graphml

FORMATS = ("edges", "adjacency", "matrixmarket", "gml", "graphml", "gexf", "json", "pajek", "npz", "netinf")
_READERS = {
    "matrixmarket": read_matrix_market,
    "gml": gml.read_gml,
    "json": read_json,
}
_COUPLINGS = Form((*EDGES.roles, Role("alpha", "number")), "the header source,target,alpha")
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
    path: PathLike | pd.DataFrame,
    *,
    directed: bool | None = None,
    reverse: bool = False,
    columns: Sequence[str | int] | Mapping[str, str | int] | None = None,
    relation: str | int | None = None,
    format: str | None = None,
    missing: Any = None,
) -> Graph:
    """Read a network from a file, whose format is told from its content.

    Self-loops, repeated edges and weights are left out. The graph's `notes` report that, and every guess. Labels stay
    text, and edges keep the file's order, except in GML. Tables follow the rules for every table.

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
        path: the file, or a frame of edges.
        directed: true makes an edge list directed, and false gives every edge of any file both directions. By default a
            file that states its direction is believed.
        reverse: whether to flip every edge, for rows that mean "follows".
        columns: an edge list's columns of sources and targets, as names or as numbers from 1, in a pair or by role.
        relation: the name or number of one relation in a Pajek file or of one network in a Pajek project, or
            `"NETWORK/RELATION"`.
        format: one of the names above, where the content does not show it.
        missing: an edge list's codes for nobody, such as -1, or `"none"`.

    Examples:
        >>> pd.DataFrame({"follower": ["ann"], "followee": ["bob"]}).to_csv("follows.csv", index=False)
        >>> dt.read_graph("follows.csv", directed=True, reverse=True).edges
        [('bob', 'ann')]
    """
    source = path if isinstance(path, pd.DataFrame) else File(path)
    listing = read_listing(source, columns, relation, format, missing)
    where = source.path if isinstance(source, File) else "the table"
    return listing.graph(where, None if directed is None else bool(directed), reverse)


def by_role(columns: Any) -> Columns:
    """The two ends of an edge, which may be given as a pair."""
    if columns is None or isinstance(columns, Mapping):
        return columns
    if isinstance(columns, str) or len(columns) != 2 or key(columns[0]) == key(columns[1]):
        raise InputError(f"the edge columns are {columns!r}; give two different ones, for sources and for targets")
    return dict(zip(EDGES.order, columns, strict=True))


def read_listing(
    file: File | pd.DataFrame, columns: Any, relation: str | int | None, format: str | None, missing: Any = None
) -> Listing:
    """What a file lists, with the arguments of `read_graph`."""
    if format is not None:
        choice("format", format, FORMATS)
    if isinstance(file, pd.DataFrame):
        return read_edge_list(grids_of(file), "", by_role(columns), missing)
    path, columns = file.path, by_role(columns)
    if file.is_text:
        file.require_size()
    format = format or ("npz" if is_npz(file.head) else _recognise(file, whole=True))
    if columns and format not in (None, "edges"):
        raise InputError(f"{path} is read as {format}, which has no columns; leave out --edge-columns (columns=)")
    if relation is not None and format != "pajek":
        raise InputError(f"{path} is not a Pajek file, so it has no relation {relation!r}; leave out --relation")

    if format == "npz":
        listing = read_npz(file.read(), path)
    elif format in ("graphml", "gexf"):
        listing = (read_gexf if format == "gexf" else read_graphml)(file.read(), path)
    elif format == "pajek":
        listing = read_pajek(file.text(), path, relation)
    elif format == "netinf":
        listing, _ = read_netinf(file)
    elif format in _READERS:
        listing = _READERS[format](file.text(), path)
    else:
        return _read_table(file, columns, format, missing)
    listing.format = format
    return listing


def names_its_format(file: File) -> bool:
    """Whether it is plainly a network, and not a table that may hold anything."""
    if (format := _recognise(file)) == "netinf":  # whose cascades begin in the same way, and have longer lines
        arcs = file.beginning.strip().rpartition("\n\n")[2].split("\n")
        return all(line.count(",") <= 2 and ";" not in line for line in arcs)
    return format is not None or is_npz(file.head)


def _read_table(file: File, columns: Columns, format: str | None, missing: Any) -> Listing:
    if format is None:
        refuse_foreign(file.beginning, file.path, "export it as GraphML or as an edge list")
    grids = [grid_of_edges(file)] if file.is_text else grids_of(file)
    rows, width = grids[0].first_block.shape
    if not columns and format != "edges" and (format == "adjacency" or rows <= 2 * width + TITLE_ROWS):
        cells = grids[0].spelled().dropna(how="all")
        used = np.flatnonzero(cells.notna().any())
        cells = cells.iloc[:, used.min(initial=width) : used.max(initial=0) + 1]
        if len(cells) and (listing := read_adjacency(cells, file.path, stated=format == "adjacency")):
            listing.format = "adjacency"
            listing.notes += grids[0].notes
            return listing
    return read_edge_list(grids, file.beginning, columns, missing)


def read_couplings(path: PathLike, *, rates: bool = False) -> tuple[Graph, np.ndarray]:
    """Read a `source,target,alpha` table or a NetRate network: the directed graph of its rows, and their values."""
    file = File(path)
    if _recognise(file, whole=True) == "netinf":
        listing, arcs = read_netinf(file)
        if arcs.shape[1] != 3:
            raise InputError(f"{path} has {arcs.shape[1]} values in an arc; give source,target,rate")
        columns = {role.name: arcs[k].rename(role.name) for k, role in enumerate(_COUPLINGS.roles)}
        table, index, labels = Table(_COUPLINGS, columns, f"{path}, line"), listing.index, listing.labels
    else:
        table = read_table(file, _COUPLINGS, missing="none")
        if not len(table):
            raise InputError(f"{path} has a header and no edge; check the path")
        index, names = table.labels("source", "target")
        labels = names.tolist()
    source, target = index
    for end, code in zip(EDGES.order, index, strict=True):
        table.refuse(code < 0, end, "give a node")
    table.refuse(source == target, "target", "so is the source; remove this self-loop")
    edges, lines = source.astype(np.int64) * len(labels) + target, table.columns["alpha"].index
    if (repeats := pd.Index(edges).duplicated()).any():
        first, second = np.flatnonzero(edges == edges[repeats.argmax()])[:2]
        raise InputError(
            f"{path}, lines {lines[first]} and {lines[second]} are both "
            f"{labels[source[first]]!r} -> {labels[target[first]]!r}; list each edge once"
        )
    alpha = table.numbers("alpha")
    wanted = "a rate of at least 0" if rates else "a probability from 0 to 1"
    table.refuse(~((alpha >= 0) & (rates | (alpha <= 1))), "alpha", f"give {wanted}")
    graph = Graph(index, labels=labels)
    graph.notes = tuple(note for note in table.notes if not note.startswith("Ignored column"))  # as a fit writes them
    return graph, np.array(alpha)


def read_nodes(path: PathLike) -> list[str]:
    """Read one label a line, under an optional header `node`. A label may hold spaces and commas."""
    file = File(path)
    lines = [line for line in map(str.strip, file.text().split("\n")) if line.strip(",;")] if file.is_text else []
    lines = [line for line in lines if not COMMENT.match(line)]
    if not file.is_text or (len(lines) > 1 and _has_row_names(*lines[:2])):
        cells = grids_of(file)[0].spelled().dropna(axis=1, how="all")
        if cells.shape[1] > 1 + (file.is_text or cells.iat[0, 0] is None):
            raise InputError(f"{path} has {cells.shape[1]} columns, from {some(cells.iloc[0])}; give one, of nodes")
        column = cells.iloc[int(file.is_text) :, -1]
    else:
        refuse_foreign(file.beginning, path, "give one label a line")
        column = pd.Series(trimmed(pa.array(map(_unquoted, lines), pa.string())).to_pylist(), dtype=object)
    has_header = len(column) and key(column.iloc[0]) == NODE.name
    return parse_labels([column.iloc[int(has_header) :].rename("node")], f"{path}, line", True, []).names.tolist()


def _has_row_names(header: str, first: str) -> bool:
    """Whether these lines begin one column as R or pandas writes it."""
    is_headed = re.fullmatch(r'("")?[,;][^,;]+|"[^"]+"', header)
    return bool(is_headed and re.match(r'"\d+"[,; \t]' if header.startswith('"') else r"\d+[,;]", first))


def _unquoted(line: str) -> str:
    return line[1:-1].replace('""', '"') if len(line) > 1 and line[0] == line[-1] == '"' else line


def _recognise(file: File, whole: bool = False) -> str | None:
    """The format, or None for a table. NetInf's list of nodes may be longer than the file's beginning."""
    text = file.beginning
    found = next((name for name, signature in _SIGNATURES.items() if signature.search(text[:100_000])), None)
    may_list_nodes = whole and not found and re.match(r"\s*\d+\s*,", text)
    return found or ("netinf" if is_netinf(file.text() if may_list_nodes else text) else None)
