"""GML networks, through networkx."""

from __future__ import annotations

import re

import numpy as np

from dmptorch.data.errors import InputError
from dmptorch.io.atomic import PathLike
from dmptorch.io.listing import Listing, ignored_on_edges, names_or_ids

OPENING = re.compile(r"^[ \t]*graph\s*\[", re.MULTILINE)
# Numbers as igraph writes them, which networkx refuses. Text in quotes is matched to keep it as it is.
_NUMBERS = re.compile(r'"[^"]*"|(?<=\s)(?:(?P<word>NaN|[-+]?Inf)|(?P<digits>[-+]?\d+)(?P<power>e[-+]?\d+))(?=[\s\]])')


def read_gml(text: str, path: PathLike) -> Listing:
    import networkx as nx

    text = _NUMBERS.sub(_respell, text)
    try:  # as a multigraph, so that repeated edges are counted and not refused
        parsed = nx.parse_gml(OPENING.sub(r"\g<0> multigraph 1 ", text, count=1).split("\n"), label="id")
    except Exception as error:  # networkx lets errors of many types out of a malformed file
        raise InputError(f"{path} is not valid GML ({str(error)[:200]}); mend it, or export it again") from error
    notes = ignored_on_edges({name for *_, held in parsed.edges(data=True) for name in held} - {"id"})
    given = (held.get("label", held.get("name", "")) for held in parsed.nodes.values())
    names = [str(name) if name == name else "" for name in given]
    labels = names_or_ids(names, [str(node) for node in parsed], notes)
    position = {node: number for number, node in enumerate(parsed)}
    index = np.array([(position[source], position[target]) for source, target in parsed.edges()], dtype=np.int64)
    return Listing(labels, index.reshape(-1, 2).T, parsed.is_directed(), notes)


def _respell(found: re.Match[str]) -> str:
    if found["word"]:
        return found["word"].upper()
    return f"{found['digits']}.0{found['power']}" if found["digits"] else found[0]
