"""Pajek networks. networkx misreads lists, matrices and relations, so they are parsed here."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field

import numpy as np

from dmptorch.data.errors import InputError
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import is_count
from dmptorch.io.listing import IGNORED_VALUES, Listing, check_size, names_or_ids, numbered

_HEADING = re.compile(r"\*(\w*)\s*(?::\s*(\d{1,9}))?\s*(.*)")
_VERTEX = re.compile(r'(\S+)\s*(?:"([^"]*)"|(\S*))')
_OWN_RELATION = re.compile(r"(\d{1,9})\s*:\s*(.*)")
_NETWORK = re.compile(r"^[ \t]*\*network\b(.*)", re.IGNORECASE | re.MULTILINE)
_LINKS = ("arcs", "edges", "arcslist", "edgeslist", "matrix")
_ATTRIBUTES = ("partition", "vector", "permutation", "cluster", "hierarchy")


@dataclass
class _Section:
    kind: str
    place: str
    relation: int | None
    title: str
    lines: list[tuple[int, str]] = field(default_factory=list)


@dataclass
class _Relation:
    name: str = ""
    links: list[tuple[int, int, bool]] = field(default_factory=list)
    valued: bool = False


def read_pajek(text: str, path: PathLike, relation: str | int | None) -> Listing:
    text, relation, notes = _one_network(text, path, relation)
    vertices, *sections = _sections(text, path, notes)
    sizes = vertices.title.split()[:2]
    if not sizes or not all(map(is_count, sizes)) or int(sizes[-1]) > int(sizes[0]):
        raise InputError(f"{vertices.place}: *Vertices is followed by {vertices.title!r}; give the number of nodes")
    size, first_mode = int(sizes[0]), int(sizes[1]) if sizes[1:] else 0
    check_size(vertices.place, nodes=size)

    def position(word: str, line: int) -> int:
        if not is_count(word) or not 0 < (number := int(word)) <= size:
            raise InputError(f"{path}, line {line}: the vertex is {word!r}; give a number from 1 to {size}")
        return number - 1

    names: dict[int, str] = {}
    for line, content in vertices.lines:
        word, quoted, bare = _VERTEX.findall(content)[0]
        if bare.startswith('"'):
            raise InputError(f"{path}, line {line}: the label {bare} has no closing quote; add it")
        if (vertex := position(word, line)) in names:
            raise InputError(f"{path}, line {line}: vertex {word} is declared again; keep one, or add *Edges above")
        names[vertex] = quoted.strip() or bare

    relations: dict[int | None, _Relation] = {}
    for section in sections:
        own = relations.setdefault(section.relation, _Relation())
        own.name = section.title.strip('"') or own.name
        if section.kind == "matrix":
            _add_matrix(own, section, size, first_mode, path)
            continue
        is_list, directed = section.kind.endswith("list"), section.kind.startswith("arcs")
        for line, content in section.lines:
            into = own
            if prefixed := _OWN_RELATION.fullmatch(content):
                into, content = relations.setdefault(int(prefixed[1]), _Relation()), prefixed[2]
            words = content.split()
            if len(words) < (1 if is_list else 2):
                raise InputError(f"{path}, line {line}: {content!r} is not an edge; give two vertex numbers")
            source = position(words[0], line)
            targets = [word.removeprefix("-") for word in words[1:]] if is_list else words[1:2]  # a sign is a value
            into.links += [(source, position(word, line), directed) for word in targets]
            into.valued |= "-" in content if is_list else len(words) > 2

    chosen = _choose(relations, relation, path)
    if chosen.valued:
        notes.append(IGNORED_VALUES)
    links = np.array(chosen.links, dtype=np.int64).reshape(-1, 3).T
    labels = names_or_ids([names.get(vertex) for vertex in range(size)], numbered(size, 1), notes)
    return Listing(labels, links[:2], links[2].astype(bool), notes)


def _one_network(text: str, path: PathLike, wanted: str | int | None) -> tuple[str, str | int | None, list[str]]:
    """Of a project, the text of the network that `wanted` names, the relation that it names after a /, and a note."""
    headings = list(_NETWORK.finditer(text))
    if len(headings) < 2:
        is_network = bool(headings) and headings[0][1].strip().strip('"') == wanted and f'"{wanted}"' not in text
        return text, None if is_network else wanted, []
    names = [heading[1].strip().strip('"') for heading in headings]
    for name, relation in ((str(wanted), ""), str(wanted).rpartition("/")[::2]):
        found = [k for k, own in enumerate(names) if name.casefold() in (own.casefold(), own.casefold().split(".")[0])]
        found = found or [k for k in range(len(names)) if str(k + 1) == name]
        if wanted is not None and name and len(found) == 1:
            start, stop = [*(heading.start() for heading in headings), len(text)][found[0] : found[0] + 2]
            note = f"Read the network {names[found[0]]!r}, one of {len(names)}."
            return "\n" * text.count("\n", 0, start) + text[start:stop], relation or None, [note]
    listed = ", ".join(f"{number} {name}".strip() for number, name in enumerate(names, 1))
    raise InputError(
        f"{path} holds several networks ({listed}){'' if wanted is None else f', and {wanted!r} is not one of them'}; "
        "pick one with --relation (relation=), or one of its relations as NETWORK/RELATION"
    )


def _sections(text: str, path: PathLike, notes: list[str]) -> list[_Section]:
    """The `*Vertices` section, then those with links."""
    sections: list[_Section] = []
    lines: list[tuple[int, str]] = []
    skipping = False
    for line, content in enumerate(map(str.strip, text.split("\n")), 1):
        if not content or content[0] in "%#":
            continue
        if not (heading := _HEADING.match(content)):
            if not sections and not skipping:
                raise InputError(f"{path}, line {line}: {content[:40]!r} is above *Vertices; start it with %")
            lines.append((line, content))
            continue
        kind, place, lines = heading[1].lower(), f"{path}, line {line}", []
        if kind in _ATTRIBUTES:
            skipping = True
            notes.append(f"The section {content} is ignored.")
        elif kind in ("network", "vertices") and sections and not (skipping and kind == "vertices"):
            raise InputError(f"{place}: {content} starts a second network; put *Network NAME above each")
        elif kind == "network":
            skipping = False
        elif kind not in ("vertices", *_LINKS) or (kind in _LINKS and not sections):
            raise InputError(
                f"{place}: {content[:40]!r} is not expected here; "
                "give *Vertices, then *Arcs, *Edges, *Arcslist, *Edgeslist or *Matrix"
            )
        elif kind in _LINKS or not skipping:
            sections.append(_Section(kind, place, int(heading[2]) if heading[2] else None, heading[3], lines))
    if not sections:
        raise InputError(f"{path} has no *Vertices line; give a Pajek network")
    return sections


def _add_matrix(relation: _Relation, section: _Section, size: int, first_mode: int, path: PathLike) -> None:
    """A two-mode matrix has a row for each node of the first mode, and a column for each of the others."""
    height, width = first_mode or size, size - first_mode
    cells = [(line, word) for line, content in section.lines for word in content.split()]
    if len(cells) != height * width:
        raise InputError(f"{section.place}: the matrix has {len(cells):,} entries; give {height} rows of {width}")
    for cell, (line, word) in enumerate(cells):
        try:
            value = float(word)
        except ValueError:
            value = math.nan
        if math.isnan(value):
            raise InputError(f"{path}, line {line}: the entry is {word!r}; give a number, 0 for no edge")
        if value:
            relation.links.append((cell // width, first_mode + cell % width, not first_mode))
            relation.valued |= value != 1


def _choose(relations: dict[int | None, _Relation], wanted: str | int | None, path: PathLike) -> _Relation:
    """The relation with this name, or else this number. Links outside every relation count as number 0."""
    known = [(str(number or 0), found) for number, found in relations.items() if found.links or number is not None]
    listed = ", ".join(f"{number} {found.name}".strip() for number, found in known) or "none"
    if wanted is None:
        used = [found for _, found in known if found.links]
        if len(used) > 1:
            raise InputError(f"{path} holds several relations ({listed}); pick one with --relation (relation=)")
        return used[0] if used else _Relation()
    matches = [found for _, found in known if found.name.casefold() == str(wanted).casefold()]
    matches = matches or [found for number, found in known if number == str(wanted)]
    if len(matches) != 1:
        problem = "several relations named" if matches else "no relation"
        raise InputError(f"{path} has {problem} {wanted!r}; give a number or a name from: {listed}")
    return matches[0]
