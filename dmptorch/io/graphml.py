"""GraphML networks. networkx reorders edges and refuses mixed directions, so the XML is walked here."""

from __future__ import annotations

import re
from xml.etree import ElementTree

import numpy as np

from dmptorch.data.errors import InputError
from dmptorch.io.atomic import PathLike
from dmptorch.io.listing import Listing, names_or_ids


def read_graphml(text: str, path: PathLike) -> Listing:
    if "<!ENTITY" in text:
        raise InputError(f"{path} defines XML entities, which can expand without limit; export it without them")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{path} is not valid XML ({error}); mend it, or export it again") from error
    graphs = root.findall("{*}graph")
    if root.tag.rpartition("}")[2] != "graphml":
        raise InputError(f"{path} is XML, but not GraphML; export it as GraphML or as an edge list")
    if len(graphs) != 1:
        raise InputError(f"{path} holds {len(graphs)} graphs; give a file with one")
    graph = graphs[0]
    if graph.find(".//{*}hyperedge") is not None:
        raise InputError(f"{path} has a hyperedge; replace it with edges between pairs")

    nodes, edges = graph.findall(".//{*}node"), graph.findall(".//{*}edge")
    position: dict[str | None, int] = {}
    for number, node in enumerate(nodes):
        if not (name := node.get("id")) or position.setdefault(name, number) != number:
            raise InputError(f"{path}: node {number + 1} has the id {name!r}; give each node its own")
    ends = [edge.get(end) for edge in edges for end in ("source", "target")]
    for number, name in enumerate(ends):
        if name not in position:
            raise InputError(f"{path}: edge {number // 2 + 1} names the undeclared node {name!r}; add a <node> for it")

    notes = []
    titles = {key.get("id"): key.get("attr.name") for key in root.findall("{*}key")}
    if keys := {data.get("key") for edge in edges for data in edge.findall("{*}data")}:
        notes.append(f"Ignored on the edges: {', '.join(sorted(str(titles.get(key) or key) for key in keys))}.")
    labels = [str(name) for name in position]
    held = [{titles.get(data.get("key")): data.text for data in node.findall("{*}data")} for node in nodes]
    names = [(data.get("name") or data.get("label") or "").strip() for data in held]
    if any(names) and all(re.fullmatch(r"n\d+", label) for label in labels):  # ids that the exporter made up
        labels = names_or_ids(names, labels, notes)
    elif any(names) and names != labels:
        notes.append("Nodes go by their ids, not by their name or label attributes.")

    index = np.array([position[name] for name in ends], dtype=np.int64).reshape(-1, 2).T
    default = graph.get("edgedefault")
    if default is None and not any("directed" in edge.attrib for edge in edges):
        return Listing(labels, index, None, notes)
    directed = [edge.get("directed", str(default == "directed")).lower() in ("true", "1") for edge in edges]
    return Listing(labels, index, np.array(directed, dtype=bool), notes)
