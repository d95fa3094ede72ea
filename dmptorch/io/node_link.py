"""Networks in JSON: the node-link form of networkx and D3, and the adjacency and Cytoscape forms of networkx."""

from __future__ import annotations

import json
import unicodedata
from typing import Any

from dmptorch.data.errors import InputError
from dmptorch.io.atomic import PathLike
from dmptorch.io.listing import Listing, ignored_on_edges, names_or_ids

_REMEDY = 'give an object with the lists "nodes" and "edges", as networkx.node_link_data does, or an edge list'


def read_json(text: str, path: PathLike) -> Listing:
    """networkx would add an undeclared node in silence, and misread D3's positions, so the lists are walked here."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not one valid JSON value ({error}); {_REMEDY}") from error
    try:
        nodes, edges = _lists(content)
        attributes = {name for edge in edges for name in edge} - {"source", "target", "id", "key"}
        ends = [_spell(edge[end]) for edge in edges for end in ("source", "target")]
        ids = [_spell(node.get("id", node.get("name"))) for node in nodes]
        names = [_spell(node.get("name", node.get("label"))) for node in nodes]
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise InputError(f"{path} is JSON, but not a network in node-link form; {_REMEDY}") from error
    notes = ignored_on_edges(attributes)
    directed = content.get("directed") if isinstance(content.get("directed"), bool) else None
    positions = [str(number) for number in range(len(nodes))]
    if not nodes:
        return Listing.of_ids(list(dict.fromkeys(ends)), ends, directed, notes, path)
    if not set(ends) <= set(ids) and set(ends) <= set(positions) and set(ids).isdisjoint(positions):
        listing = Listing.of_ids(
            list(positions), ends, directed, notes, path
        )  # D3 may give places in the list of nodes
        listing.labels = names_or_ids(ids, positions, notes)
        return listing
    if any(names) and names != ids:
        notes.append("Nodes go by their ids, not by their name or label attributes.")
    return Listing.of_ids(ids, ends, directed, notes, path)


def _lists(content: Any) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    if "elements" in content:
        nodes, edges = ([each["data"] for each in content["elements"][kind]] for kind in ("nodes", "edges"))
        return nodes, edges
    nodes = [node if isinstance(node, dict) else {"id": node} for node in content.get("nodes", [])]
    if "adjacency" in content:
        rows = zip(nodes, content["adjacency"], strict=True)
        return nodes, [edge | {"source": node["id"], "target": edge["id"]} for node, row in rows for edge in row]
    return nodes, list(content["edges" if "edges" in content else "links"])


def _spell(name: Any) -> str | None:
    """JSON holds a tuple as a list, and D3 may put the whole node in place of its id."""
    name = name["id"] if isinstance(name, dict) else name
    return None if name is None else unicodedata.normalize("NFC", str(tuple(name) if isinstance(name, list) else name))
