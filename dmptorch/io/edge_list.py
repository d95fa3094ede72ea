"""Edge lists: a row for each edge, with or without a header and title rows."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError, some
from dmptorch.io.adjacency import is_number
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import key
from dmptorch.io.listing import Listing, count, is_count
from dmptorch.io.tables import TITLE_ROWS

_ROLES = (
    ("source", "src", "from", "sender", "tail", "parent", "origin", "follower", "ego", "infector"),
    (
        *("target", "tgt", "dst", "dest", "destination", "to", "receiver", "recipient", "head", "child"),
        *("followee", "followed", "alter", "infectee"),
    ),
)
_ROLE = [re.compile(rf"(node|id)?({'|'.join(names)})(node|n|user)?(id|name|label)?") for names in _ROLES]
_NEIGHBOUR = re.compile(r"(neighbou?r|friend)\w*")
_NUMBERED = re.compile(r"((?:node|vertex|id|user|person|actor|state|country|name|v)(?:id)?)(?:1|a)")
_ATTRIBUTES = {"", "weight", "value", "count", "sign", "time", "timestamp", "date", "t", "type", "alpha", "rate", "id"}
_REFORMATTED = re.compile(r"\d+\.0+|\d(\.\d+)?[eE]\+\d+|#(DIV/0!|N/A|REF!|VALUE!|NAME\?)")
_NAME_THEM = "name the two columns of nodes with --edge-columns (columns=)"


def read_edge_list(rows: pd.DataFrame, text: str, path: PathLike, columns: Sequence[str | int] | None) -> Listing:
    """`text` is the file's text, if it has one, for what its comments say."""
    notes: list[str] = []
    directed = _stated_direction(text, path)
    cells = rows.to_numpy()
    if cells.shape[1] < 2:
        raise InputError(f"{path}, line {rows.index[0]}: an edge needs two nodes, not just {cells[0, 0]!r}; add one")
    named = _named_header(rows, path, columns) if columns else _known_header(cells)
    if named:
        start, ends = named
        header = cells[start - 1]
    else:
        ends = _numbered_columns(columns, rows, path) if columns else [0, 1]
        start = _first_edge(cells, ends)
        full = start and pd.notna(cells[start - 1]).sum() == pd.notna(cells[start]).sum()
        header = cells[start - 1] if full else None
        if not columns and directed is None:
            ends = _unnamed_ends(rows.iloc[start:], header, path)

    if start > bool(named):
        skipped = " ".join(filter(None, cells[0]))[:60]
        notes.append(f"Skipped {count(start - bool(named), 'title or header row')}, from {skipped!r}.")
    body = cells[start:]
    if not len(body):
        raise InputError(f"{path} has a header and no edge; check the path")
    pairs = body[:, ends]
    if (short := pd.isna(pairs).any(axis=1)).any():
        row = start + int(short.argmax())
        raise InputError(
            f"{path}, line {rows.index[row]}: an edge needs two nodes, and this row is "
            f"{some(filter(None, cells[row]))}; add the other, or remove the row"
        )
    if header is not None and (again := (pairs == header[ends]).all(axis=1)).any():
        notes.append(f"Skipped {count(again.sum(), 'repeat')} of the header.")
        pairs = pairs[~again]
    if header is None and _may_be_header(pairs):
        notes.append(
            f"Line {rows.index[start]} ({some(pairs[0])}) is read as an edge; if it is a header, {_NAME_THEM}."
        )
    if others := [column for column in range(body.shape[1]) if column not in ends and pd.notna(body[:, column]).any()]:
        names = [(header is not None and header[column]) or column + 1 for column in others]
        notes.append(f"Ignored column{'s' * (len(names) > 1)} {some(names)}.")
    listing = Listing.of_pairs(pairs[:, 0], pairs[:, 1], directed, notes)
    if odd := list(filter(_REFORMATTED.fullmatch, listing.labels)):
        notes.append(f"Labels are text, so {some(odd, 3)} will not match a plain whole number.")
    if re.match(r"#\s*Directed", text):
        listing.doubt = "A comment calls the graph directed, but an edge list needs --directed for that."
    return listing


def _stated_direction(text: str, path: PathLike) -> bool | None:
    """What the first line of a KONECT file says."""
    konect = re.match(r"\s*%\s*(sym|asym|bip)\s+\w+[ \t]*\n", text)
    if konect and konect[1] == "bip":
        raise InputError(
            f"{path}, line 1: 'bip' says that each column numbers its own nodes, which would be confused; "
            "give the two kinds different labels, and remove that line"
        )
    return konect[1] == "asym" if konect else None


def _known_header(cells: np.ndarray) -> tuple[int, list[int]] | None:
    """The row after a header with common names, and the columns of sources and targets."""
    for row, header in enumerate(cells[:TITLE_ROWS].tolist()):
        ends = _known_ends([key(cell) for cell in header])
        if not ends:
            continue
        names = [header[end] for end in ends]
        others = cells[:, ends][(cells[:, ends] != names).any(axis=1)]
        are_nodes = any((others[row:] == name).any() for name in names)  # as in a list of v1, v2, v3
        if {key(name) for name in names} == {"source", "target"} and (row == 0 or not are_nodes):
            return row + 1, ends
        is_prose = pd.notna(header).sum() > pd.notna(cells[-1]).sum() + 1  # "Links from one to another"
        if not are_nodes and not is_prose and row <= _first_edge(cells, ends):
            return row + 1, ends
    return None


def _known_ends(names: list[str]) -> list[int] | None:
    for wanted in (("source", "target"), ("from", "to")):
        if all(names.count(name) == 1 for name in wanted):
            return [names.index(name) for name in wanted]
    roles = [[column for column, name in enumerate(names) if role.fullmatch(name)] for role in _ROLE]
    if [len(found) for found in roles] == [1, 1]:
        return [roles[0][0], roles[1][0]]
    for column, name in enumerate(names):
        stem = _NUMBERED.fullmatch(name)
        partner = stem[1] + ("2" if name[-1] == "1" else "b") if stem else {"u": "v", "i": "j"}.get(name)
        if partner in names:
            return [column, names.index(partner)]
    nodes = [column for column, name in enumerate(names) if name not in _ATTRIBUTES]
    neighbours = [column for column in nodes if _NEIGHBOUR.fullmatch(names[column])]
    return [sum(nodes) - neighbours[0], neighbours[0]] if len(nodes) == 2 and len(neighbours) == 1 else None


def _named_header(rows: pd.DataFrame, path: PathLike, columns: Sequence[str | int]) -> tuple[int, list[int]] | None:
    """As `_known_header`, for the names that the caller gave; None if those are numbers."""
    if all(is_count(str(column)) for column in columns):
        known = _known_header(rows.to_numpy())
        return known and (known[0], _numbered_columns(columns, rows, path))
    wanted = [key(column) for column in columns]
    for row, header in enumerate(rows.iloc[:TITLE_ROWS].to_numpy().tolist()):
        names = [key(cell) for cell in header]
        if all(names.count(name) == 1 for name in wanted):
            return row + 1, [names.index(name) for name in wanted]
    raise InputError(
        f"{path} has no header with the columns {some(columns)} once each, and starts with {some(rows.iloc[0], 10)}; "
        "give two names from its header, or two numbers from 1"
    )


def _numbered_columns(columns: Sequence[str | int], rows: pd.DataFrame, path: PathLike) -> list[int]:
    if not all(1 <= int(column) <= rows.shape[1] for column in columns):
        raise InputError(f"the edge columns are {some(columns)}, and {path} has {rows.shape[1]}; count them from 1")
    return [int(column) - 1 for column in columns]


def _first_edge(cells: np.ndarray, ends: list[int]) -> int:
    """The number of leading rows that are unlike the rest: titles, and a header with unknown names."""
    sample = cells[: 20 * TITLE_ROWS]
    widths = pd.notna(sample).sum(axis=1)
    usual = np.bincount(widths)[::-1]
    width = len(usual) - 1 - int(usual.argmax())
    numeric = np.array([[is_number(cell) for cell in row] for row in sample.tolist()])
    if widths[0] == 3 and numeric[0, :3].all() and sample[0, 0] == sample[0, 1] and sample[0, 2] == str(len(cells) - 1):
        return 1  # the sizes of a MatrixMarket file without its banner
    for row in range(min(TITLE_ROWS, len(sample) - 1)):
        below, known = numeric[row + 1 :], set(sample[row + 1 :, ends].ravel()) - {None}
        if any(sample[row, end] in known for end in ends) and widths[row] <= width:
            return row
        if numeric[row, ends].all():
            return row
        words_over_numbers = (below[len(below) // 2 :].all(axis=0) & ~numeric[row] & pd.notna(sample[row])).any()
        is_header = words_over_numbers and not numeric[row].any()
        is_title = widths[row] != width and (widths[row] == 1 or words_over_numbers or not numeric[row, 2:].any())
        if not (is_header or (is_title and (widths[row] != 2 or words_over_numbers))):
            return row
    return min(TITLE_ROWS, len(sample) - 1)


def _unnamed_ends(body: pd.DataFrame, header: np.ndarray | None, path: PathLike) -> list[int]:
    """The first two columns, unless there is reason to doubt it."""
    filled = body.notna().to_numpy()
    if header is not None:
        attributes = _ATTRIBUTES if filled[:, 2:].any() else _ATTRIBUTES - {"id"}
        ends = [column for column, name in enumerate(header) if key(name) not in attributes]
        if len(ends) != 2:
            raise InputError(f"{path} has the columns {some(filter(None, header), 10)}; {_NAME_THEM}")
        return ends
    if not filled[:, 2:].any():
        return [0, 1]
    first, second, third = (set(body[column].dropna()) for column in range(3))
    if all(cell.startswith("{") for cell in third):  # networkx writes the attributes so
        return [0, 1]
    widths = filled.sum(axis=1)
    if len(body) == 1 and widths[0] > 3 and not any(map(is_number, third)):
        raise InputError(f"{path} has one row, of {widths[0]} cells; add the rest of the table, or {_NAME_THEM}")
    if widths.min() < widths.max() and (widths.max() > 3 or not all(map(is_number, third)) or third <= first | second):
        short, long = (body.index[row] for row in (widths.argmin(), widths.argmax()))
        raise InputError(
            f"{path}, line {long} has {widths.max()} cells, and line {short} has {widths.min()}; give one edge a line "
            "and quote labels with spaces, or give --edge-columns 1,2 to ignore the other cells"
        )
    if len(third) > 2 and _overlap(second, third) > max(0.5, 2 * _overlap(first, second)):
        raise InputError(
            f"{path}: columns 2 and 3 share their labels, and column 1 has others; "
            "say which hold the nodes, with --edge-columns 2,3 or 1,2 (columns=)"
        )
    return [0, 1]


def _overlap(one: set[str], other: set[str]) -> float:
    return len(one & other) / len(one | other)


def _may_be_header(pairs: np.ndarray) -> bool:
    """Whether the first row is two words that no other row has."""
    return len(pairs) > 1 and not any(is_number(name) or (pairs[1:] == name).any() for name in pairs[0])
