"""The networks of NetInf, NetRate and InfoPath: `id,name` lines, a blank line, then `source,target,...` arcs."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError
from dmptorch.io.cells import is_count
from dmptorch.io.grids import of_text
from dmptorch.io.listing import IGNORED_VALUES, Listing
from dmptorch.io.text import File

_BLANK_LINE = re.compile(r"\n[ \t]*\n")
_NODE = re.compile(r"\s*([0-9]+)\s*,\s*(.+?)\s*")


def is_netinf(text: str) -> bool:
    """Whether the lines above the first blank one are nodes. Edges would repeat an id, or pair it with another."""
    head, *rest = _BLANK_LINE.split(text.strip(), maxsplit=1)
    if not rest or not re.match(r"\s*[0-9]+\s*,\s*[0-9]+\s*(,|\n|$)", rest[0]):
        return False
    names: dict[str, str] = {}
    for line in head.split("\n"):
        if not (node := _NODE.fullmatch(line)) or node[1] in names:
            return False
        names[node[1]] = node[2].partition(",")[0].strip()
    numbers = [name for own, name in names.items() if name != own and is_count(name)]
    if len(names) < 2 or 2 * len(numbers) <= len(names):  # a few sites or users are named by a number
        return len(names) > 1
    ends = {end.strip() for line in rest[0].split("\n") if line.strip() for end in line.split(",")[:2]}
    return ends <= names.keys() and names.keys().isdisjoint(numbers)


def read_netinf(file: File) -> tuple[Listing, pd.DataFrame]:
    """The network, whose nodes go by their ids as they do in the cascades, and the rows of its arcs."""
    text, path = file.text(), file.path
    leading = text[: len(text) - len(text.lstrip())].count("\n")
    head, *rest = _BLANK_LINE.split(text.strip(), maxsplit=1)
    ids: dict[str, str] = {}
    for number, line in enumerate(head.split("\n"), leading + 1):
        if not (node := _NODE.fullmatch(line)) or node[1] in ids:
            raise InputError(f"{path}, line {number}: the node is {line[:80]!r}; give id,name with an id of its own")
        ids[node[1]] = node[2]
    arcs = (
        of_text(lambda: ["\n" * (leading + len(ids) + 1) + "".join(rest)], file).spelled() if rest else pd.DataFrame()
    )
    arcs = arcs.reindex(columns=range(max(2, arcs.shape[1])))
    index = np.stack([pd.Index(list(ids), dtype=object).get_indexer(arcs[end]) for end in (0, 1)])
    if (index < 0).any():
        row, end = np.argwhere(index.T < 0)[0]
        raise InputError(
            f"{path}, line {arcs.index[row]}: the node {arcs.iat[row, end]!r} is not among those above the blank line; "
            "add it there, or give --graph-format edges if this is a plain edge list"
        )
    notes = [IGNORED_VALUES] * (arcs.shape[1] > 2)
    if any(name != number for number, name in ids.items()):
        notes.append("Nodes go by their ids, not by their names.")
    return Listing(list(ids), index, True, notes), arcs
