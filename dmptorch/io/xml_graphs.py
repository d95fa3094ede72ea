"""GraphML and GEXF networks. networkx reorders edges, and refuses mixed directions and most GEXF namespaces."""

from __future__ import annotations

import re
import unicodedata
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from dmptorch.data.errors import InputError
from dmptorch.io.atomic import PathLike
from dmptorch.io.listing import Listing, ignored_on_edges, names_or_ids


def read_graphml(data: bytes, path: PathLike) -> Listing:
    root, graph = _parse(data, path, "GraphML")
    if graph.find(".//{*}hyperedge") is not None:
        raise InputError(f"{path} has a hyperedge; replace it with edges between pairs")
    listing, nodes, edges = _walk(graph, path)
    notes = listing.notes
    titles = {key.get("id"): key.get("attr.name") for key in root.findall("{*}key")}
    keys = {data.get("key") for edge in edges for data in edge.findall("{*}data")}
    notes += ignored_on_edges({str(titles.get(key) or key) for key in keys})
    held = [{titles.get(data.get("key")): data.text for data in node.findall("{*}data")} for node in nodes]
    names = [(data.get("name") or data.get("label") or "").strip() for data in held]
    if any(names) and all(re.fullmatch(r"n\d+", label) for label in listing.labels):  # ids that the exporter made up
        listing.labels = names_or_ids(names, listing.labels, notes)
    elif any(names) and names != listing.labels:
        notes.append("Nodes go by their ids, not by their name or label attributes.")

    defaults: dict[Element, str | None] = {}
    for part in (graph, *graph.findall(".//{*}graph")):  # an inner graph comes later, and so has the last word
        if "edgedefault" in part.attrib:
            defaults |= dict.fromkeys(part.findall(".//{*}edge"), part.get("edgedefault"))
    if defaults or any("directed" in edge.attrib for edge in edges):
        stated = (edge.get("directed", str(defaults.get(edge) == "directed")) for edge in edges)
        listing.directed = np.array([each.lower() in ("true", "1") for each in stated], dtype=bool)
    return listing


def read_gexf(data: bytes, path: PathLike) -> Listing:
    _, graph = _parse(data, path, "GEXF")
    listing, nodes, edges = _walk(graph, path)
    ids, notes = listing.labels, listing.notes
    titles = [each.get("title", "") for each in graph.findall("{*}attributes[@class='edge']/{*}attribute")]
    own = {name for edge in edges for name in edge.attrib} - {"id", "source", "target", "type"}
    notes += ignored_on_edges({*own, *titles})
    listing.labels = names_or_ids([node.get("label", "").strip() for node in nodes], ids, notes)
    if listing.labels != ids:
        notes.append("Nodes go by their labels, not by their ids.")
    if graph.get("mode") == "dynamic":
        notes.append("The graph changes in time; every edge that it ever has is kept.")
    default = graph.get("defaultedgetype", "undirected")
    listing.directed = np.array([edge.get("type", default) == "directed" for edge in edges], dtype=bool)
    return listing


def _parse(data: bytes, path: PathLike, kind: str) -> tuple[Element, Element]:
    """The root, and its one graph."""
    if b"<!ENTITY" in data.replace(b"\0", b""):
        raise InputError(f"{path} defines XML entities, which can expand without limit; export it without them")
    try:
        root = ElementTree.fromstring(data.lstrip())
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"{path} is not valid XML ({error}); mend it, or export it again") from error
    for element in root.iter():  # accents are joined to their letters, as in every other file
        element.text = element.text and unicodedata.normalize("NFC", element.text)
        element.attrib.update({name: unicodedata.normalize("NFC", value) for name, value in element.attrib.items()})
    if root.tag.rpartition("}")[2] != kind.lower():
        raise InputError(f"{path} is XML, but not {kind}; export it as {kind} or as an edge list")
    if len(graphs := root.findall("{*}graph")) != 1:
        raise InputError(f"{path} holds {len(graphs)} graphs; give a file with one")
    return root, graphs[0]


def _walk(graph: Element, path: PathLike) -> tuple[Listing, list[Element], list[Element]]:
    nodes, edges = graph.findall(".//{*}node"), graph.findall(".//{*}edge")
    ends = [edge.get(end) for edge in edges for end in ("source", "target")]
    return Listing.of_ids([node.get("id") for node in nodes], ends, None, [], path), nodes, edges
