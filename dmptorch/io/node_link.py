"""Networks in JSON, through networkx: its node-link form, which D3 shares, and its adjacency and Cytoscape forms."""

from __future__ import annotations

import json
import unicodedata
from typing import Any

from dmptorch.data.errors import InputError
from dmptorch.io.atomic import PathLike
from dmptorch.io.listing import Listing, ignored_on_edges

_REMEDY = 'give an object with the lists "nodes" and "edges", as networkx.node_link_data does, or an edge list'
_PLACE = "place in the file"  # of an edge. networkx would order them by their sources


def read_json(text: str, path: PathLike) -> Listing:
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not one valid JSON value ({error}); {_REMEDY}") from error
    try:
        network = _network(content)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise InputError(f"{path} is JSON, but not a network in node-link form; {_REMEDY}") from error
    edges = sorted(network.edges(data=True), key=lambda edge: edge[2].get(_PLACE, 0))
    notes = ignored_on_edges({name for *_, held in edges for name in held} - {"source", "target", "id", "key", _PLACE})
    directed = content.get("directed") if isinstance(content.get("directed"), bool) else None
    declared = list(network)[: len(content.get("nodes", ())) or None]  # networkx adds any others that an edge names
    ids, ends = list(map(_spell, declared)), [_spell(end) for edge in edges for end in edge[:2]]
    if any(held.get("name", held.get("label", node)) != node for node, held in network.nodes.items()):
        notes.append("Nodes go by their ids, not by their name or label attributes.")
    places = [str(number) for number in range(len(ids))]  # by which D3 may give the ends
    by_place = set(ids).isdisjoint(places) and set(ends) <= set(places)
    listing = Listing.of_ids(list(places if by_place else ids), list(ends), directed, notes, path)
    listing.labels = ids
    return listing


def _network(content: dict[str, Any]) -> Any:
    """With every edge as it is listed, repeats included."""
    import networkx as nx

    as_listed = content | {"directed": True, "multigraph": True}
    if "elements" in content:
        return nx.cytoscape_graph({"data": {}} | as_listed)
    if "adjacency" in content:
        return nx.adjacency_graph(content | {"directed": True})
    listed = content["edges" if "edges" in content else "links"]
    edges = [edge | {"key": place, _PLACE: place} for place, edge in enumerate(listed)]
    nodes = [node if isinstance(node, dict) else {"id": node} for node in content.get("nodes", [])]
    name = "id" if all("id" in node for node in nodes) else "name"
    return nx.node_link_graph(as_listed | {"nodes": nodes, "edges": edges}, name=name, edges="edges")


def _spell(name: Any) -> str:
    return unicodedata.normalize("NFC", str(name))
