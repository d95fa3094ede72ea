"""Edge lists: a row for each edge, with or without a header and title rows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError, some
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import ABSENT, RECALCULATE, SHEET_ERRORS, count, holds_row_names, is_number, key
from dmptorch.io.edge_columns import INFECTOR, NAME_THEM, Layout, find_layout, is_numbering
from dmptorch.io.listing import Listing
from dmptorch.io.tables import Sheet, split

_REFORMATTED = re.compile(r"\d+\.0+|\d(\.\d+)?[eE]\+\d+")
_PLAIN_NUMBER = re.compile(r"(0|[1-9]\d*)(\.0)?")
_NOBODY = ("unknown", "none", "nobody", "?", "-", ".")
_DICTIONARY = re.compile(r"""[,;|\t ]"?\{(['"].*)?\}"?[ \t]*$""", re.MULTILINE)
_TUPLE = r"(\([^()\"\n]*,[^()\"\n]*\))"
_TUPLES = re.compile(rf"^{_TUPLE}([,;|\t ]){_TUPLE}", re.MULTILINE)


def split_edges(text: str, path: PathLike) -> Sheet:
    """As `split`, for text in which networkx may have written tuples as nodes and dictionaries of attributes."""
    has_attributes = "{" in text and any(found[1] for found in _DICTIONARY.finditer(text))
    text = _DICTIONARY.sub("", text) if "{" in text else text
    sheet = split(_TUPLES.sub(r'"\1"\2"\3"', text) if "(" in text else text, path)
    return replace(sheet, notes=sheet.notes + ["Ignored the attributes in braces."] * has_attributes)


def read_edge_list(sheet: Sheet, text: str, path: PathLike, columns: Sequence[str | int] | None) -> Listing:
    """`text` is the file's text, if it has one, for what its comments and quotes say."""
    directed = _stated_direction(text, path)
    cells, lines = sheet.rows.to_numpy(), sheet.rows.index
    if cells.shape[1] < 2:
        raise InputError(f"{path}, line {lines[0]}: an edge needs two nodes, not just {cells[0, 0]!r}; add one")
    start, ends, header, titles = layout = find_layout(sheet, path, columns, directed)
    notes = []
    if titles:
        skipped = " ".join(filter(None, cells[0]))[:60]
        notes.append(f"Skipped {count(titles, 'title or header row')}, from line {lines[0]} ({skipped!r}).")
    body, lines = cells[start:], lines[start:]
    is_worded = header is not None and not any(map(is_number, header))
    if header is not None and is_worded and (again := (body[:, ends] == header[ends]).all(axis=1)).any():
        notes.append(f"Skipped {count(again.sum(), 'repeat')} of the header.")
        body, lines = body[~again], lines[~again]
    if not len(body):
        raise InputError(f"{path} has a header and no edge; check the path")
    pairs = body[:, ends]
    is_absent = _absent_ends(pairs, None if header is None else header[ends[0]], text, notes)
    if is_absent.any(axis=1).all():
        raise InputError(
            f"{path}, line {lines[0]} on: every row lacks one of its two nodes; fill them in, or {NAME_THEM}"
        )
    if (short := (pd.isna(pairs) & ~is_absent).any(axis=1)).any():
        row = int(short.argmax())
        raise InputError(
            f"{path}, line {lines[row]}: an edge needs two nodes, and this row is "
            f"{some(filter(None, body[row]))}; add the other, or remove the row"
        )
    if is_absent.any():
        row, end = np.argwhere(is_absent)[0]
        notes.append(
            f"Rows that give a node and no edge, since one end is {pairs[row, end] or 'blank'}: "
            f"{is_absent.any(axis=1).sum():,}, from line {lines[row]}."
        )
        pairs = np.where(is_absent, None, pairs)
    if header is None:
        notes += _doubts_of_first_row(body, pairs, lines[0], text)
    stated = _column_of_directions(body, layout)
    notes += _ignored(body, layout, stated)

    source, target = _whole_numbers(pairs, notes)
    listing = Listing.of_pairs(source, target, directed, notes)
    if not columns and len(body) > 4 and body.shape[1] > 2 and set(listing.labels) <= {"0", "1"}:
        raise InputError(
            f"{path} has {len(body)} rows of {body.shape[1]} cells that begin with 0 or 1, like a matrix that is not "
            f"square; give an adjacency table with a row and a column for each node, or {NAME_THEM}"
        )
    for error in SHEET_ERRORS.intersection(listing.labels):
        raise InputError(
            f"{path}, line {lines[(pairs == error).any(axis=1).argmax()]}: a node is {error}; {RECALCULATE}"
        )
    listing.index = listing.index[:, ~is_absent.any(axis=1)]
    if stated is not None:
        listing.directed = np.array([cell.lower() == "directed" for cell in body[~is_absent.any(axis=1), stated]])
        notes.append(f"Read each edge's direction from column {stated + 1}; --undirected gives all both.")
    if odd := list(filter(_REFORMATTED.fullmatch, listing.labels)):
        notes.append(f"Labels are text, so {some(odd, 3)} will not match a plain whole number.")
    if re.match(r"#\s*Directed", text):
        listing.doubt = "A comment calls the graph directed, but an edge list needs --directed for that."
    names = [f"column {end + 1}" + ("" if header is None else f" ({header[end]!r})") for end in ends]
    listing.columns = dict(zip(("source", "target"), names, strict=True))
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


def _column_of_directions(body: np.ndarray, layout: Layout) -> int | None:
    """Gephi's column `Type`."""
    names = [] if layout.header is None else [key(name) for name in layout.header]
    if "type" not in names or (column := names.index("type")) in layout.ends:
        return None
    return column if {key(cell) for cell in set(body[:, column])} <= {"directed", "undirected", "mutual"} else None


def _absent_ends(pairs: np.ndarray, source_name: str | None, text: str, notes: list[str]) -> np.ndarray:
    """`[E, 2]`, the cells that say that there is no node, as the infector of a first case does.

    `NA` is also a name. It is missing among plain numbers, among quoted names if it has no quotes, and as an infector.
    """
    code, labels = pd.factorize(pairs.ravel())
    code = code.reshape(-1, 2)
    is_absent = np.zeros(pairs.shape, dtype=bool)
    is_absent[:, 0] = (code[:, 0] < 0) & (source_name is not None)
    names_infector = bool(INFECTOR.fullmatch(key(source_name)))
    if names_infector:
        nobody = [number for number, name in enumerate(labels) if name.lower() in _NOBODY]
        is_absent[:, 0] |= np.isin(code[:, 0], np.setdiff1d(nobody, code[:, 1]))
    suspects = [(number, name) for number, name in enumerate(labels) if name in ABSENT or name == "-1"]
    others = [name for name in labels if name not in ABSENT and name != "-1"] if suspects else []
    for number, name in suspects:
        found = code == number
        are_numbers = bool(others) and all(map(_PLAIN_NUMBER.fullmatch, others))
        is_unquoted = bool(others) and f'"{name}"' not in text and all(f'"{other}"' in text for other in others[:5])
        is_infector = names_infector and not found[:, 1].any()
        if (
            is_infector
            or (are_numbers and not found.any(axis=0).all())
            or (name != "-1" and (are_numbers or is_unquoted))
        ):
            is_absent |= found
        elif name != "-1" and not all(map(is_number, others)) and f'"{name}"' not in text:
            notes.append(f"{name} is read as the name of a node; remove its rows if it stands for a missing one.")
    return is_absent


def _whole_numbers(pairs: np.ndarray, notes: list[str]) -> list[np.ndarray]:
    """The two columns. pandas writes 7 as 7.0 throughout a column that has a blank."""
    columns = [pairs[:, 0], pairs[:, 1]]
    for end, other in ((0, 1), (1, 0)):
        is_pointed = all(cell is None or re.fullmatch(r"\d+\.0", cell) for cell in columns[end])
        if is_pointed and any(columns[end]) and all(cell is None or cell.isdigit() for cell in columns[other]):
            notes.append(f"Labels such as {next(filter(None, columns[end]))} are read as whole numbers.")
            columns[end] = np.array([cell and cell.removesuffix(".0") for cell in columns[end]], dtype=object)
    return columns


def _doubts_of_first_row(body: np.ndarray, pairs: np.ndarray, line: int, text: str) -> list[str]:
    """If it is two words that no other row has, or the column numbers of pandas."""
    if len(pairs) < 2 or None in pairs[0] or any((pairs[1:] == name).any() for name in pairs[0]):
        return []
    if is_numbering(body[0]) and not text.startswith("0 "):
        return [f"Line {line} ({some(body[0])}) is read as an edge; if it is a header, give --edge-columns 0,1."]
    if any(map(is_number, pairs[0])):
        return []
    return [f"Line {line} ({some(pairs[0])}) is read as an edge; if it is a header, {NAME_THEM}."]


def _ignored(body: np.ndarray, layout: Layout, directions: int | None) -> list[str]:
    header, used = layout.header, [*layout.ends, directions]
    others = [column for column in range(body.shape[1]) if column not in used and pd.notna(body[:, column]).any()]
    is_index = header is not None and others[:1] == [0] and holds_row_names(header[0], body[:, 0])
    names = [(header is not None and header[column]) or column + 1 for column in others[is_index:]]
    notes = ["Ignored the row names in column 1."] * is_index
    return notes + [f"Ignored column{'s' * (len(names) > 1)} {some(names)}."] * bool(names)
