"""The flags that say how to read a network file. Nothing heavy is imported until a file is read."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

import dmptorch as dt


def add(parser: ArgumentParser) -> None:
    parser.add_argument("--directed", action="store_true", help="read an edge list as directed")


def read(path: str, options: Namespace) -> dt.Graph:
    return dt.read_graph(path, directed=options.directed)
