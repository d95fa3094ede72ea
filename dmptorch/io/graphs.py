"""Reading networks, couplings and lists of nodes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError
from dmptorch.data.graph import Graph
from dmptorch.io.atomic import PathLike
from dmptorch.io.tables import read_rows, read_table


def read_graph(path: PathLike, *, directed: bool = False) -> Graph:
    """Read an edge list. Labels stay text."""
    rows = read_rows(path).reindex(columns=[0, 1])
    if [str(cell).lower() for cell in rows.iloc[0]] == ["source", "target"]:
        rows = rows.iloc[1:]
    if (short := rows.isna().any(axis=1)).any():
        raise InputError(f"{path}, line {short.idxmax()}: an edge needs two nodes; add the other")
    pairs = {pair if directed else frozenset(pair): pair for pair in reversed(list(zip(rows[0], rows[1], strict=True)))}
    return Graph.from_edges(reversed(pairs.values()), directed=directed)


def read_couplings(path: PathLike, *, rates: bool = False) -> tuple[Graph, np.ndarray]:
    """Read a `source,target,alpha` table: the directed graph of its rows, and their values."""
    table = read_table(path)
    if not {"source", "target", "alpha"} <= set(table.columns):
        raise InputError(f"{path} needs the columns source, target and alpha, and has {list(table.columns)}")
    alpha = pd.to_numeric(table["alpha"], errors="coerce")
    if not (good := alpha.between(0, np.finfo(float).max if rates else 1)).all():
        wanted = "a rate of at least 0" if rates else "a probability from 0 to 1"
        raise InputError(f"{path}, line {good.idxmin()}: alpha is {table['alpha'][good.idxmin()]}; give {wanted}")
    return Graph.from_edges(zip(table["source"], table["target"], strict=True), directed=True), alpha.to_numpy(float)


def read_nodes(path: PathLike) -> list[str]:
    """Read one label a line, under an optional header `node`."""
    labels = read_rows(path)[0].tolist()
    return labels[1:] if labels[0] == "node" else labels
