"""Where an edge list begins, and which of its columns hold the nodes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError, some
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import counts_rows, holds_row_names, is_count, is_number, key
from dmptorch.io.row_names import FRACTION, has_row_names, index_as_source, kind, overlap, without_row_names
from dmptorch.io.tables import TITLE_ROWS, Sheet

NAME_THEM = "name the two columns of nodes with --edge-columns (columns=)"
INFECTOR = re.compile(r"(infector|infectedby|parent)(id)?")  # which the first case of an outbreak lacks
_ROLES = (
    ("source", "src", "from", "sender", "tail", "parent", "origin", "follower", "ego", "infector"),
    (
        *("target", "tgt", "dst", "dest", "destination", "to", "receiver", "recipient", "head", "child"),
        *("followee", "followed", "alter", "infectee"),
    ),
)
_ROLE = [re.compile(rf"(node|id)?({'|'.join(names)})(node|n|user)?(id|name|label)?") for names in _ROLES]
_CASE = re.compile(r"(case|node|person|patient)?id|case|node|person|patient")
_NEIGHBOUR = re.compile(r"(neighbou?r|friend)\w*")
_NUMBERED = re.compile(r"((?:node|vertex|id|user|person|actor|state|country|name|v|x)(?:id)?)(?:1|a)")
_ATTRIBUTES = {"", "weight", "value", "count", "sign", "time", "timestamp", "date", "t", "type", "alpha", "rate", "id"}
_MOST_TITLES = 10  # rows of the same width as the edges
_MOST_RELATIONS = 10  # words that may stand between two nodes, as `pp` does in a SIF file


class Layout(NamedTuple):
    start: int  # the first row of edges
    ends: list[int]  # the columns of sources and targets
    header: np.ndarray | None
    titles: int  # the rows above `start` that were not recognised as a header


def find_layout(sheet: Sheet, path: PathLike, columns: Sequence[str | int] | None, directed: bool | None) -> Layout:
    """`directed` is what a KONECT file states, whose columns are fixed."""
    if sheet.row_names:
        sheet = _with_header_in_place(sheet, path, columns)
    elif not sheet.has_header and (titles := _full_titles(sheet.rows)):
        table = replace(sheet, rows=sheet.rows.iloc[titles:], has_header=True)
        is_unknown = _known_header(table.rows.to_numpy()) is None
        below = _layout(table, path, columns, directed)
        return below._replace(start=below.start + titles, titles=titles + is_unknown)
    return _layout(sheet, path, columns, directed)


def _with_header_in_place(sheet: Sheet, path: PathLike, columns: Sequence[str | int] | None) -> Sheet:
    """A header that is one cell short lacks a name for R's row names, or for a last column of values."""
    if columns and all(is_count(str(column)) for column in columns):
        is_first_used = any(str(column) == "1" for column in columns)
        return without_row_names(sheet) if is_first_used and _known_header(sheet.rows.to_numpy()) else sheet
    named = _named_header(sheet.rows, path, columns) if columns else _known_header(sheet.rows.to_numpy())
    if sheet.rows.shape[1] < 3 or (named and (named[0] > 1 or 0 in named[1])):
        return sheet
    return sheet if has_row_names(sheet, named[1] if named else [1, 2], path) else without_row_names(sheet)


def _full_titles(rows: pd.DataFrame) -> int:
    """The number of rows above a header, if one of them has as many cells as an edge, like `Farm moves,2020`."""
    cells = rows.iloc[: 20 * TITLE_ROWS].to_numpy()
    for row in range(1, min(_MOST_TITLES, len(cells) - 1)):
        above, header, body = cells[:row], cells[row], cells[row + 1 :, :2]
        if is_number(above[-1, 0]) or _known_ends([key(cell) for cell in above[-1]]):
            break
        if None in header[:2] or any(map(is_number, header)) or pd.notna(header).sum() not in pd.notna(above).sum(1):
            continue
        labels = set(rows.iloc[row + 1 :, :2].to_numpy().ravel()) - {None}
        if not labels.isdisjoint([*above[:, 0], *header[:2]]):
            break
        numeric = [is_number(cell) for cell in body.ravel()]
        is_known = len(header[0]) > 1 and bool(_known_ends([key(cell) for cell in header]))
        is_apart = rows.index[row] > rows.index[row - 1] + 1
        if all(numeric) and (is_known or is_apart or labels.isdisjoint(above.ravel())):
            return row
        if is_apart and (is_known or (not any(numeric) and any(map(is_number, above[:, 1])))):
            return row
    return 0


def _layout(sheet: Sheet, path: PathLike, columns: Sequence[str | int] | None, directed: bool | None) -> Layout:
    rows = sheet.rows
    cells = rows.to_numpy()
    if named := _named_header(rows, path, columns) if columns else _known_header(cells):
        start, ends = named
        if not columns and cells[start - 1, -1] is None and len(cells) > start + 1:
            _refuse_unnamed_rows(rows.iloc[start:], path)
        ends = ends if columns else index_as_source(cells[start - 1], rows.iloc[start:], ends)
        return Layout(start, ends, cells[start - 1], start - 1)
    ends = _numbered_columns(columns, rows, path) if columns else [0, 1]
    if sheet.has_header or sheet.row_names or _is_default_header(cells):
        start, header, titles = 1, cells[0], 0
    else:
        start = titles = 1 if _has_count_line(rows, path, prefers_edge=bool(columns)) else _first_edge(cells, ends)
        above, first = (pd.notna(cells[row]) for row in (start - 1, start))
        is_full = start and above[1:].sum() == first[1:].sum() and not is_number(cells[start - 1, 0])
        header = cells[start - 1] if is_full else None
    if columns or directed is not None or start == len(cells):
        return Layout(start, ends, header, titles)
    if header is None and sheet.caption and (stated := _known_ends([key(cell) for cell in sheet.caption])):
        stated = [end - sheet.margin for end in stated]
        if all(0 <= end < cells.shape[1] for end in stated):
            return Layout(start, stated, None, titles)
    body = rows.iloc[start:]
    ends = _unnamed_ends(body, path) if header is None else _ends_under(header, body, path)
    _refuse_fractions(body, ends, path)
    _refuse_punctuation(body, ends, path)
    return Layout(start, ends, header, titles)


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
        is_prose = row + 1 < len(cells) and pd.notna(header).sum() > pd.notna(cells[row + 1 :]).sum(axis=1).max() + 1
        if not are_nodes and not is_prose and row <= _first_edge(cells, ends):  # as "Links from one to another" is
            return row + 1, ends
    return None


def _known_ends(names: list[str]) -> list[int] | None:
    for wanted in (("source", "target"), ("from", "to")):
        if all(names.count(name) == 1 for name in wanted):
            return [names.index(name) for name in wanted]
    for patterns in (_ROLE, (INFECTOR, _CASE)):
        roles = [[column for column, name in enumerate(names) if role.fullmatch(name)] for role in patterns]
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
    """As `_known_header`, for the names that the caller gave; None if those are numbers. With a 0 they are names."""
    are_counts = all(is_count(str(column)) for column in columns)
    if are_counts and not (any(str(column) == "0" for column in columns) and is_numbering(rows.iloc[0].dropna())):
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


def is_numbering(cells: Sequence[str | None] | np.ndarray) -> bool:
    """Whether these are 0, 1, ..., as pandas names columns that have no names."""
    return list(cells) == [str(k) for k in range(len(cells))]


def _is_default_header(cells: np.ndarray) -> bool:
    """Whether the first row is a header of that kind, or has a blank above the row names."""
    header, body = cells[0], cells[1:]
    if not len(body):
        return False
    if header[0] is None:
        return len(header) > 2 and pd.notna(header[1:]).all() and pd.notna(body[:, 0]).all()
    if holds_row_names(header[0], body[:, 0]) and len(header) > 2:
        return True
    return is_numbering(header) and len(body) > 1 and not any(map(is_number, body[:, :2].ravel()))


def _has_count_line(rows: pd.DataFrame, path: PathLike, prefers_edge: bool) -> bool:
    """Whether the first row gives the numbers of nodes and edges. If it may also be an edge, the caller must say."""
    sizes, below = [cell for cell in rows.iloc[0] if cell], len(rows) - 1
    if not below or not all(map(is_count, sizes)):
        return False
    if len(sizes) == 3:
        return sizes[0] == sizes[1] and sizes[2] == str(below)  # those of a MatrixMarket file without its banner
    edges = next(
        (n for n in (below, below / 2) if n in [int(size) for size in sizes]), 0
    )  # each may be listed both ways
    if len(sizes) != 2 or edges < 3:
        return False
    pairs = rows.iloc[1:, :2].to_numpy()
    if edges < below and set(map(tuple, pairs)) != set(map(tuple, pairs[:, ::-1])):
        return False
    nodes, edges, labels = int(sum(map(int, sizes)) - edges), int(edges), set(pairs.ravel()) - {None}
    if not all(map(is_count, labels)):
        return len(labels) == nodes and labels.isdisjoint(sizes)
    if len(labels) > nodes or (max(map(int, labels), default=0) > nodes and len(labels) < nodes):
        return False
    if len(labels) < nodes and int(sizes[0]) != nodes:  # the edges come first only in a few formats
        return False
    if (edges > nodes and str(edges) not in labels) or (rows.shape[1] > 2 and rows.iloc[1:, 2].notna().all()):
        return True
    if prefers_edge or int(sizes[0]) != nodes:
        return False
    raise InputError(
        f"{path}, line {rows.index[0]}: {' '.join(sizes)} may be an edge, or count {nodes} nodes and {edges} edges; "
        "remove the line if it counts them, or else give --edge-columns 1,2 (columns=)"
    )


def _first_edge(cells: np.ndarray, ends: list[int]) -> int:
    """The number of leading rows that are unlike the rest: titles, and a header with unknown names."""
    sample = cells[: 20 * TITLE_ROWS]
    widths = pd.notna(sample).sum(axis=1)
    usual = np.bincount(widths)[::-1]
    width = len(usual) - 1 - int(usual.argmax())
    numeric = np.array([[is_number(cell) for cell in row] for row in sample.tolist()])
    for row in range(min(TITLE_ROWS, len(sample) - 1)):
        below, known = numeric[row + 1 :], set(sample[row + 1 :, ends].ravel()) - {None}
        if any(sample[row, end] in known for end in ends) and 1 < widths[row] <= width:
            return row
        if numeric[row, ends].all():
            return row
        words_over_numbers = (below[len(below) // 2 :].all(axis=0) & ~numeric[row] & pd.notna(sample[row])).any()
        is_header = words_over_numbers and not numeric[row].any()
        is_title = widths[row] != width and (widths[row] == 1 or words_over_numbers or not numeric[row, 2:].any())
        if not (is_header or (is_title and (widths[row] != 2 or words_over_numbers))):
            return row
    return min(TITLE_ROWS, len(sample) - 1)


def _ends_under(header: np.ndarray, body: pd.DataFrame, path: PathLike) -> list[int]:
    """The two columns that are neither row names nor attributes."""
    named = [column for column, name in enumerate(header) if not holds_row_names(name, body[column])]
    is_short = sum(key(header[column]) not in _ATTRIBUTES for column in named) < 2
    if header[0] is not None and (is_short or list(header[:2]) == ["X", "Y"]):  # so a column that counts up holds nodes
        named = list(range(len(header)))
    if len(named) > 1 and is_numbering(header[named]):
        return [named[end] for end in _unnamed_ends(body[named].set_axis(range(len(named)), axis=1), path)]
    attributes = _ATTRIBUTES if len(named) > 2 else _ATTRIBUTES - {"id"}
    ends = [column for column in named if key(header[column]) not in attributes]
    if len(ends) == 1 and header[0] is None and (kind(body[0]) == kind(body[ends[0]]) or not counts_rows(body[0])):
        return [0, *ends]  # a Series of pandas, from each node to its neighbour
    if len(ends) != 2:
        raise InputError(f"{path} has the columns {some(filter(None, header), 10)}; {NAME_THEM}")
    return index_as_source(header, body, ends)


def _unnamed_ends(body: pd.DataFrame, path: PathLike) -> list[int]:
    """The first two columns, unless there is reason to doubt it."""
    filled = body.notna().to_numpy()
    if not filled[:, 2:].any():
        return [0, 1]
    first, second, third = (set(body[column].dropna()) for column in range(3))
    widths = filled.sum(axis=1)
    if len(body) == 1 and widths[0] > 3 and not any(map(is_number, third)):
        raise InputError(f"{path} has one row, of {widths[0]} cells; add the rest of the table, or {NAME_THEM}")
    if widths.min() < widths.max() and (widths.max() > 3 or not all(map(is_number, third)) or third <= first | second):
        short, long = (body.index[row] for row in (widths.argmin(), widths.argmax()))
        raise InputError(
            f"{path}, line {long} has {widths.max()} cells, and line {short} has {widths.min()}; give one edge a line "
            "and quote labels with spaces, or give --edge-columns 1,2 to ignore the other cells"
        )
    has_words = not any(map(is_number, third))
    are_relations = len(second) < min(len(third), _MOST_RELATIONS) and second.isdisjoint(third)
    joins_ends = has_words and overlap(first, third) > (0 if are_relations else 0.3)
    if first.isdisjoint(second) and (not any(map(key, second)) or joins_ends):
        raise InputError(
            f"{path}: column 2 holds {some(sorted(second), 3)}, which may stand between the nodes; "
            "say which hold the nodes, with --edge-columns 1,3 or 1,2 (columns=)"
        )
    is_counted = len(body) > (1 if has_words else 2) and counts_rows(body[0])
    is_path = body[0].iloc[1:].tolist() == body[1].iloc[:-1].tolist()
    _refuse_later_ends(body, path, is_counted and not is_path)
    return [0, 1]


def _refuse_later_ends(body: pd.DataFrame, path: PathLike, is_counted: bool) -> None:
    """Where the nodes may as well be in columns 2 and 3 as in 1 and 2."""
    if body.shape[1] < 3:
        return
    first, second, third = (set(body[column].dropna()) for column in range(3))
    early, late = overlap(first, second), overlap(second, third)
    if late and [kind(body[column]) for column in range(3)] == ["numbers", "words", "words"]:
        is_open = True
    elif is_counted and len(third) > 1 and not any(map(FRACTION.fullmatch, third)):
        is_open = late >= early or late > 0.5
    else:
        is_open = len(third) > 2 and late > max(0.5, 2 * early)
    if is_open:
        reason = "column 1 may number the rows" if is_counted else "columns 2 and 3 share their labels"
        raise InputError(f"{path}: {reason}; say which hold the nodes, with --edge-columns 2,3 or 1,2 (columns=)")


def _refuse_fractions(body: pd.DataFrame, ends: list[int], path: PathLike) -> None:
    """A column of fractions beside one without any holds values, and not nodes."""
    sample = body.iloc[: 20 * TITLE_ROWS]
    found = [sample[end].map(lambda cell: bool(FRACTION.fullmatch(cell or ""))).to_numpy(bool) for end in ends]
    for end, own, other in zip(ends, found, found[::-1], strict=True):
        if 2 * own.sum() > len(own) > 1 and not other.any():
            raise InputError(
                f"{path}, line {sample.index[own.argmax()]}: column {end + 1} holds values such as "
                f"{sample[end].iloc[own.argmax()]}, which are unlikely as nodes; {NAME_THEM}"
            )


def _refuse_unnamed_rows(body: pd.DataFrame, path: PathLike) -> None:
    """Under a header that is one cell short, the first column may hold row names that are words."""
    if body.shape[1] > 2 and overlap(set(body[0]), set(body[1])) > overlap(set(body[1]), set(body[2])):
        return
    if body.iloc[:, -1].notna().all() and body[0].is_unique and not body.iloc[:, -1].map(is_number).any():
        raise InputError(
            f"{path}, line {body.index[0]} on: the rows have one cell more than the header, which may be their names; "
            "say which hold the nodes, with --edge-columns 2,3 or 1,2 (columns=)"
        )


def _refuse_punctuation(body: pd.DataFrame, ends: list[int], path: PathLike) -> None:
    """As in `[1, 2]` or `1: 2 3`, where splitting the line has left marks on every source."""
    sources = body[ends[0]].iloc[:TITLE_ROWS].dropna()
    if len(sources) and all(re.fullmatch(r"[(\[{][^)\]}]*|.*:", cell, re.DOTALL) for cell in sources):
        raise InputError(
            f"{path}, line {sources.index[0]}: the source is {sources.iloc[0]!r}, and all have such marks; "
            "give two plain labels a line, or --edge-columns 1,2 (columns=) if the marks belong to them"
        )
