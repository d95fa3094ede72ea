"""Tables with a row for each pair of nodes, and the edge list among them."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError, some
from dmptorch.io.cells import counts_rows, is_count, is_number, key
from dmptorch.io.grids import Grid, of_text
from dmptorch.io.labels import INFECTOR, Coded
from dmptorch.io.listing import Listing
from dmptorch.io.roles import SOURCE, TARGET, Columns, Form, Role, matching_ends, numbered
from dmptorch.io.tables import Layout, Table, locate, with_roles
from dmptorch.io.text import File

_NAME_THEM = "--edge-columns SOURCE,TARGET (columns=)"
EDGES = Form((SOURCE, TARGET), _NAME_THEM, order=("source", "target"))
_GEPHI = Role("type", "text", is_needed=False)
_DICTIONARY = re.compile(r"""[,;|\t ]"?\{(['"].*)?\}"?[ \t]*$""", re.MULTILINE)
_TUPLE = r"(\([^()\"\n]*,[^()\"\n]*\))"
_TUPLES = re.compile(rf"^{_TUPLE}([,;|\t ]){_TUPLE}", re.MULTILINE)
_FRACTION = r"-?\d*[.,]\d*[1-9]\d*([eE][-+]?\d+)?"
_MARKED = r"[(\[{][^)\]}]*|.*:|[-<>=|~]+"  # what splitting `[1, 2]`, `1: 2` or `a -> b` leaves of a cell
_COMPARED = 3  # columns to the right of the ends


def grid_of_edges(file: File) -> Grid:
    """Of text in which networkx may have written tuples as nodes, and dictionaries of attributes."""

    def plain(text: str) -> str:
        text = _DICTIONARY.sub("", text) if "{" in text else text
        return _TUPLES.sub(r'"\1"\2"\3"', text) if "(" in text else text

    grid = of_text(lambda: map(plain, file.texts()), file)
    if any(found[1] for found in _DICTIONARY.finditer(file.beginning)):
        grid.remarks.append("Ignored the attributes in braces.")
    return grid


def read_pairs(table: Table, what: str) -> Coded:
    """The sources and the targets. A note tells `what` becomes of the rows that name nobody at one end."""
    pairs = table.labels("source", "target")
    if (is_absent := pairs.code < 0).any(axis=0).all():
        raise InputError(f"{table.where}: every row lacks one of its two nodes; fill them in, or name their columns")
    if re.fullmatch(INFECTOR, key(table.columns["source"].name)):
        only_infects = np.setdiff1d(pairs.code[0], np.append(pairs.code[1], -1))
        note = "0 is read as an infector; give --missing=0 (missing=) if it stands for nobody."
        table.notes += [note] * ("0" in map(str, pairs.names[only_infects]))
    if is_absent.any():
        row, end = np.argwhere(is_absent.T)[0]
        column = table.columns[("source", "target")[end]]
        shown = "blank" if pd.isna(column.iloc[row]) else column.iloc[row]
        table.notes.append(
            f"{what}, since one end is {shown}: {is_absent.any(axis=0).sum():,}, from "
            f"{table.place.rpartition(' ')[2]} {column.index[row]}."
        )
    return pairs


def pairs_layout(source: Any, form: Form, columns: Columns, is_fixed: bool = False) -> Layout:
    """Of a table of edges. The ends are checked unless they were given, or their format `is_fixed`."""
    layout = locate(source, form, columns)
    with_roles(layout, columns or _indexed_by_source(layout))
    if not numbered(columns) and not is_fixed:
        refuse_other_ends(layout, "say which hold the nodes, with --edge-columns {others} or {own} (columns=)")
    return layout


def _indexed_by_source(layout: Layout) -> Columns:
    """pandas writes an index without a name. If it has the words of one other column, it holds the sources."""
    if layout.row_names[:1] != [layout.margin] or not _are_words(index := layout.sample.iloc[:, layout.margin]):
        return None
    worded = [k for k in layout.spare if _are_words(layout.sample.iloc[:, k])]
    if len(worded) != 1 or (len(layout.spare) > 1 and not index.isin(layout.sample.iloc[:, worded[0]]).any()):
        return None
    return {"source": 1, "target": worded[0] - layout.margin + 1}


def refuse_other_ends(layout: Layout, remedy: str) -> None:
    """Check the two ends, unless the header names them as a pair. The `remedy` may show `{own}` and `{others}`."""
    header, ends = layout.header, (layout.positions["source"], layout.positions["target"])
    is_given = header.has_names and {"source", "target"} <= set(layout.given or ())
    if (is_given or (header.has_names and matching_ends(header.names))) and not header.is_doubtful:
        return
    own = ",".join(str(k - layout.margin + 1) for k in ends)
    if pair := _likelier_ends(layout, ends):
        first, second = (k - layout.margin + 1 for k in pair)
        advice = remedy.format(own=own, others=f"{first},{second}")
        raise InputError(f"{layout.grid.where}: columns {first} and {second} look like nodes too; {advice}")
    columns = [layout.sample.iloc[:, k].dropna().astype(str) for k in ends]
    fractions = [column.str.fullmatch(_FRACTION).mean() for column in columns]
    for k, column, share, other in zip(ends, columns, fractions, fractions[::-1], strict=True):
        if len(column) > 1 and (column.str.fullmatch(_MARKED).all() or (share > 0.5 and not other)):
            raise InputError(
                f"{layout.grid.place} {column.index[0]}: column {k - layout.margin + 1} holds cells such as "
                f"{column.iloc[0]!r}, which are unlikely as nodes; {remedy.format(own=own, others='two others')}"
            )


def _likelier_ends(layout: Layout, ends: tuple[int, int]) -> tuple[int, int] | None:
    """The two ends of edges share labels. So another column and one of the `ends` must not share clearly more."""
    sample = layout.sample.iloc[:, : max(ends) + 1 + _COMPARED]
    labels = [set(sample.iloc[:, k].dropna().astype(str)) for k in range(sample.shape[1])]

    def shared(one: int, other: int) -> float:
        are_loops = (sample.iloc[:, one].astype(str) == sample.iloc[:, other].astype(str)).mean() > 0.5
        return 0.0 if are_loops else len(labels[one] & labels[other]) / max(len(labels[one] | labels[other]), 1)

    own, (sources, targets) = shared(*ends), (sample.iloc[:, k].map(str).tolist() for k in ends)
    is_counted = len(sources) > 1 and counts_rows(sources) and sources[1:] != targets[:-1]  # and so no path
    for k in (k for k in range(layout.margin, len(labels)) if k not in ends and len(labels[k]) > 1):
        if k in layout.row_names and not layout.header.is_doubtful:
            continue
        is_sure = layout.header.has_names or _are_words(sample.iloc[:, k])  # weights may equal labels by chance
        for end in ends[::-1]:
            other = shared(k, end)
            if other > max(0.5, 2 * own) or (other > 0 == own and is_sure):
                return min(k, end), max(k, end)
            if is_counted and end == ends[1] == k - 1 and other >= own and other > 0:
                return end, k
    return None


def _are_words(column: pd.Series) -> bool:
    return not column.dropna().astype(str).map(is_number).any()


def read_edge_list(grids: list[Grid], beginning: str, columns: Columns, missing: Any) -> Listing:
    """`beginning` is that of the file's text, for what its comments say."""
    directed = _stated_direction(beginning, grids[0].where)
    layout = pairs_layout(grids, EDGES._replace(roles=(*EDGES.roles, _GEPHI)), columns, directed is not None)
    kinds = layout.sample.iloc[:, layout.positions["type"]] if "type" in layout.positions else pd.Series([""])
    if not set(map(key, kinds)) <= {"directed", "undirected", "mutual"}:
        layout.positions.pop("type", None)
    table = layout.read(missing=missing)
    if not len(table):
        raise InputError(f"{table.where} has a header and no edge; check the path")
    if not any(layout.header.names):
        table = _without_count_line(table, layout, prefers_edge=bool(columns) or directed is not None)
        table.refuse(
            table.columns["target"].isna(), "source", "an edge needs two nodes; add the other, or remove the row"
        )
        if not columns and directed is None:
            _check_unnamed(table, layout)
    code, labels = read_pairs(table, "Rows that give a node and no edge")
    is_edge = (code >= 0).all(axis=0)
    listing = Listing(labels.tolist(), code[:, is_edge], directed, table.notes, is_compared=True)
    if "type" in table:
        listing.directed = (table.columns["type"].str.lower() == "directed").fillna(False).to_numpy(bool)[is_edge]
        listing.notes.append("Read each edge's direction from its type; --undirected gives all both.")
    if re.match(r"#\s*Directed", beginning):
        listing.doubt = "A comment calls the graph directed, but an edge list needs --directed for that."
    listing.columns = {role: layout.title(layout.positions[role]) for role in EDGES.order}
    return listing


def _stated_direction(text: str, path: str) -> bool | None:
    """What the first line of a KONECT file says."""
    konect = re.match(r"\s*%\s*(sym|asym|bip)\s+\w+[ \t]*\n", text)
    if konect and konect[1] == "bip":
        raise InputError(
            f"{path}, line 1: 'bip' says that each column numbers its own nodes, which would be confused; "
            "give the two kinds different labels, and remove that line"
        )
    return konect[1] == "asym" if konect else None


def _without_count_line(table: Table, layout: Layout, prefers_edge: bool) -> Table:
    """The first row may give the numbers of nodes and edges. If it may also be an edge, the caller must say."""
    cells, below = layout.sample.iloc[0].dropna().tolist(), len(table) - 1
    if below < 2 or len(cells) > 3 or not all(map(is_count, cells)):
        return table
    rest, sizes = table.take(np.arange(1, len(table))), list(map(int, cells))
    labels = {*rest.columns["source"].dropna().unique(), *rest.columns["target"].dropna().unique()}
    if len(sizes) == 3:  # those of a MatrixMarket file without its banner
        is_sure = may_count = sizes[0] == sizes[1] and sizes[2] == below
    else:
        edges = next((size for size in sizes[::-1] if below in (size, 2 * size) and size > 2), 0)  # or both ways
        nodes = sum(sizes) - edges
        largest = max((int(label) for label in labels if is_count(label)), default=0)
        may_count = bool(edges) and (len(labels) == nodes or (max(len(labels), largest) <= nodes == sizes[0]))
        is_unlike = layout.sample.iloc[1:, layout.margin + 2 :].notna().all(axis=None) and bool(layout.spare)
        is_sure = may_count and (is_unlike or not largest or (edges > nodes and str(edges) not in labels))
    if may_count and not is_sure and not prefers_edge and sizes[0] == nodes:
        raise InputError(
            f"{table.place} {layout.sample.index[0]}: {' '.join(cells)} may be an edge, or count {nodes} nodes and "
            f"{edges} edges; remove the line if it counts them, or else give --edge-columns 1,2 (columns=)"
        )
    table.notes += [f"Skipped line {layout.sample.index[0]}, which counts the nodes and the edges."] * is_sure
    return rest if is_sure else table


def _check_unnamed(table: Table, layout: Layout) -> None:
    """A table without a header may be a list of neighbours or a matrix, and its first row may be a header after all."""
    source, target = (table.columns[role] for role in EDGES.order)
    sample = layout.sample.loc[source.index[0] :]
    widths, values = (
        sample.notna().sum(axis=1),
        pd.Series(sample.iloc[:, layout.margin + 2 :].to_numpy().ravel()).dropna(),
    )
    are_values = widths.max() < 4 and values.map(is_number).all() and not set(values) <= {*source, *target}
    if (widths.nunique() > 1 and not are_values) or (len(sample) == 1 and widths.max() > 3 and _are_words(values)):
        raise InputError(
            f"{table.place} {widths.idxmax()} has {widths.max()} cells, and line {widths.idxmin()} has {widths.min()}; "
            "give one edge a line and quote labels with spaces, or give --edge-columns 1,2 to ignore the other cells"
        )
    if len(sample) > 4 and layout.spare and sample.iloc[:, layout.margin :].iloc[:, :2].isin(["0", "1"]).all(axis=None):
        raise InputError(
            f"{table.where} has rows of {widths.max()} cells that begin with 0 or 1, like a matrix that is not square; "
            f"give an adjacency table with a row and a column for each node, or give {_NAME_THEM}"
        )
    first = [str(source.iloc[0]), str(target.iloc[0])]
    is_new = len(table) > 1 and not (source.iloc[1:].isin(first).any() or target.iloc[1:].isin(first).any())
    if is_new and source.index[1] > source.index[0] + 1 and sum(map(is_number, first)) == 1:
        raise InputError(
            f"{table.place} {source.index[0]} ({some(first)}) may be a title or an edge; remove it, or the gap below it"
        )
    if is_new and (first == ["0", "1"] or not any(map(is_number, first))):
        table.notes.append(
            f"Line {source.index[0]} ({some(first)}) is read as an edge; if it is a header, give --edge-columns "
            f"{first[0]},{first[1]} (columns=)."
        )
