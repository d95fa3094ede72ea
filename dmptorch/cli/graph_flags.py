"""The flags that say how to read a network file. Nothing heavy is imported until a file is read."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from typing import Any

import dmptorch as dt
from dmptorch.cli import table_flags

FORMATS = ("edges", "adjacency", "matrixmarket", "gml", "graphml", "gexf", "json", "pajek", "npz", "netinf")


def add(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("reading the network")
    direction = group.add_mutually_exclusive_group()
    direction.add_argument("--directed", action="store_const", const=True, help="read an edge list as directed")
    direction.add_argument(
        "--undirected", dest="directed", action="store_const", const=False, help="give every edge both directions"
    )
    group.add_argument("--reverse", action="store_true", help="flip every edge, for rows that mean 'follows'")
    group.add_argument("--edge-columns", metavar="A,B", help="of sources and targets: names, or numbers from 1")
    group.add_argument("--relation", metavar="NAME", help="which relation or network of a Pajek file")
    group.add_argument(
        "--graph-format", choices=FORMATS, metavar="NAME", help=f"{', '.join(FORMATS)} (default: told from the content)"
    )


def are_given(options: Namespace) -> bool:
    named = (options.directed, options.edge_columns, options.relation, options.graph_format)
    return options.reverse or any(value is not None for value in named)


def keywords(options: Namespace, table: str = "graph") -> dict[str, Any]:
    """The `columns` and the `missing` codes of an edge list."""
    given = table_flags.keywords(options, table)
    pair = options.edge_columns and [name.strip() for name in options.edge_columns.split(",")]
    return {"columns": pair or given["columns"], "missing": given["missing"]}


def read(path: str, options: Namespace) -> dt.Graph:
    return dt.read_graph(
        path,
        directed=options.directed,
        reverse=options.reverse,
        relation=options.relation,
        format=options.graph_format,
        **keywords(options),
    )
