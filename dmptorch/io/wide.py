"""Wide tables: a row for each cascade and a column for each node, or the reverse."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError, some
from dmptorch.io.cells import counts_rows, key, refuse
from dmptorch.io.dates import NO_TIME, moments
from dmptorch.io.grids import Grid
from dmptorch.io.labels import near_duplicates, parse_labels
from dmptorch.io.missing import Missing
from dmptorch.io.records import EVENTS, Declared
from dmptorch.io.roles import CASCADE, NODE, TIME, Columns, Unfit, candidates, holds_row_names, is_named, is_none
from dmptorch.io.tables import Table

_PERIOD = re.compile(
    r"[XY]?(1[89]|2[01])\d\d([-./ WQ].*)?|(w|wk|week|day|t|time|month|year)[_. ]?\d+|\d\d?[./]\d\d?[./]\d+",
    re.IGNORECASE,
)
_UNIT = re.compile(
    "(epi|iso|mmwr|calendar)?(week|month|quarter|period)(ending|end|starting|start|of|no|number)?"
    "|(kalender)?woche|monat|jahr|datum|semaine|mois|année|jour|semana|mes|año|fecha"
)
_IDENTIFIER = re.compile(r"(?i:(.*[\W_])?(id|no|nr|number|name|index|key)\.?)|.*[a-z]I[Dd]")
_SAMPLE = 200  # rows on which a guess is tested


def role(name: Any) -> str | None:
    """What a column of this name commonly holds."""
    sure = (CASCADE, NODE._replace(usual=NODE.usual[:1]), TIME._replace(usual=TIME.usual[:2]))
    return next((each.name for each in sure if is_named(name, each)), None)


def wide_rows(header: Sequence[Any], columns: Columns, forced: bool) -> tuple[str, int] | None:
    """What the rows are if this is the header of a wide table, "cascade" or "node", and the column that names them."""
    found = candidates(header, EVENTS, columns)
    if columns:
        (wanted, *others) = columns
        return (wanted, found[wanted][0]) if not others and wanted in found.keys() & {"cascade", "node"} else None
    if not forced and (("time" in found and len(header) <= 6) or sum(cell is not None for cell in header[1:]) < 2):
        return None
    first = int(len(header) > 1 and holds_row_names(header[0]))
    if (held := role(header[first])) in ("cascade", "node"):
        return held, first
    named = [(held, k) for held in ("cascade", "node") for k in found.get(held, ()) if key(header[k]) == held]
    return named[0] if len(named) == 1 else ("cascade", 0) if forced else None


def melted(
    frame: pd.DataFrame,
    columns: Columns,
    layout: str | None,
    place: str,
    refusal: Unfit | None,
    options: dict[str, Any],
    is_indexed: bool = False,
    grid: Grid | None = None,
) -> tuple[Table, Declared]:
    """A row for each of the filled cells.

    Args:
        refusal: why it is no long table.
        options: of the `Table`.
        is_indexed: whether its first column is known to name the rows.
    """
    header, where = list(frame.columns), place.rpartition(",")[0] or "the table"
    notes: list[str] = []
    if layout == "wide" and columns and list(columns) == ["cascade"] and is_none(columns["cascade"]):
        down, position = "cascade", None
    else:
        if header and not columns and len(header) > 3 and layout != "long":
            _refuse_rows_of_times(frame, where)
        wide = None if layout == "long" or not header else wide_rows(header, columns, layout == "wide")
        # A long table with unknown names repeats its cascades, and a wide one cannot.
        if not (wide and (layout == "wide" or (len(header) > 3 and frame.iloc[:, wide[1]].dropna().is_unique))):
            start = refusal or f"{where} has the columns {some(header, 10)}, and none names its rows"
            raise Unfit(f"{start}; or give --layout wide if each column is a node")
        (down, position), name = wide, header[wide[1]]
        if not columns:
            _refuse_rows_of_times(frame, where)
            _refuse_columns_of_times(header[wide[1] + 1 :], name, down, where)
        if not (columns or is_indexed or role(name) or holds_row_names(name)):
            position = None if _begins_with_node(frame, where) else position
            notes = [f"The column {name!r} names the cascades; give --columns cascade=none if it is a node."]
    if position is None:
        frame = frame.iloc[:, int(holds_row_names(header[0])) :].copy(deep=False)
        frame.insert(0, "cascade", pd.Series(range(len(frame)), frame.index, object), allow_duplicates=True)
        position, notes = 0, ["Every column is a node, so the cascades are numbered from 0."]
    cells, declared, remarks = _melt(frame, down, position, place)
    options = options | {"missing": Missing(options["missing"]), "notes": [*remarks, *notes], "grid": grid}
    return Table(EVENTS, cells, place, **options), declared


def _begins_with_node(frame: pd.DataFrame, where: str) -> bool:
    """Whether a first column with an unknown name holds a node's times, and not the names of the cascades."""
    name, column = frame.columns[0], frame.iloc[:, 0]
    if _IDENTIFIER.fullmatch(str(name)) or frame.shape[1] < 2:
        return False
    try:
        (first, dated), (rest, are_dated) = _times(frame.iloc[:, :1]), _times(frame.iloc[:_SAMPLE, 1:])
    except InputError:
        return False
    first = first.ravel()
    if np.isnan(rest).all() or (dated != are_dated and not np.isnan(first).all()):
        return False
    is_numbered = counts_rows(re.sub("^[VX]", "", str(each)) for each in frame.columns)
    if is_numbered or np.isnan(first).any() or not column.is_unique or (first % 1).any():
        return True
    has_source = (rest == 0).any(axis=1)
    if not has_source.all() and has_source.any() and (has_source | (first[:_SAMPLE] == 0)).all():
        return True
    low, high = np.nanmin(rest), np.nanmax(rest)
    is_far = np.mean((first < 2 * low - high) | (first > 2 * high - low)) > 0.5
    if not dated and (counts_rows(first.astype(int)) or is_far or (len(first) > 3 and (np.diff(first) > 0).all())):
        return False
    raise InputError(
        f"{where}: the first column, {name!r}, may name the cascades or be a node; give --columns cascade={name} "
        "(columns=) if it names them, or cascade=none if every column is a node"
    )


def _times(frame: pd.DataFrame) -> tuple[np.ndarray, bool]:
    """As `moments`, in any order of day and month that fits; that of the reading is settled later."""
    cells = pd.Series(frame.to_numpy().ravel())
    try:
        times, dated = moments(cells, "", "dmy")
    except InputError:
        times, dated = moments(cells, "", "mdy")
    return times.reshape(frame.shape), dated


def _is_series_of_counts(frame: pd.DataFrame) -> bool:
    """Whether the first column has dates, and the others numbers, with no blank and not just one 0 in each row."""
    top = frame.iloc[:_SAMPLE]
    try:
        (_, dated), (cells, are_dated) = _times(top.iloc[:, :1]), _times(top.iloc[:, 1:])
    except InputError:
        return False
    has_one_source = ((cells == 0).sum(axis=1) == 1).all()
    return bool(dated and not are_dated and len(top) > 1 and not np.isnan(cells).any() and not has_one_source)


def _refuse_rows_of_times(frame: pd.DataFrame, where: str) -> None:
    for first in range(1 + (frame.shape[1] > 1 and holds_row_names(frame.columns[0]))):
        name = frame.columns[first]
        if any(map(role, frame.columns[first + 1 :])) or not frame.iloc[:, first].is_unique:
            continue
        is_time = role(name) == "time" or _UNIT.fullmatch(key(name))
        if is_time or (role(name) is None and _is_series_of_counts(frame.iloc[:, first:])):
            raise InputError(
                f"{where} has a row for each {repr(name) if key(name) else 'date'}, so its cells are counts or states, "
                "and not times of activation; give a row for each event with its node and time, or --columns "
                f"cascade={name if key(name) else first + 1} if each row is a cascade"
            )


def _refuse_columns_of_times(names: list[Any], title: Any, down: str, where: str) -> None:
    if down == "node" and names and all(_PERIOD.fullmatch(str(name)) for name in names):
        raise InputError(
            f"{where} has columns for times ({some(names, 3)}), so its cells are counts or states; give a row for each "
            f"event with its node and time, or --columns node={title} if each column is a cascade"
        )


def _melt(
    frame: pd.DataFrame, down: str, position: int, place: str
) -> tuple[dict[str, pd.Series], Declared, list[str]]:
    """The columns of the long table, in which cascades and nodes are numbers, then their names, and notes."""
    across = "node" if down == "cascade" else "cascade"
    names = frame.iloc[:, position].rename(down)
    has_row_names = position > 0 and holds_row_names(frame.columns[0])
    body = frame.iloc[:, [k for k in range(has_row_names, frame.shape[1]) if k != position]]
    body = body.loc[:, body.columns.notna() | body.notna().any().to_numpy()]
    refuse(names.isna(), names, place, "name it")
    is_total = (np.arange(len(names)) == len(names) - 1) & (names.map(key) == "total").to_numpy(bool)
    refuse(is_total, names, place, f"remove the row if it holds sums, or else rename the {down}")
    refuse(names.duplicated(), names, place, f"it has an earlier row; a wide table has one for each {down}")
    where = place.rpartition(",")[0] or "the table"
    if (bad := body.columns.duplicated() | body.columns.isna()).any() or not len(bad):
        raise InputError(f"{where} has the columns {some(frame.columns, 10)}; give each {across} one, under its name")
    if key(body.columns[-1]) == "total":
        raise InputError(f"{where} ends in the column {body.columns[-1]!r}; remove it if it holds sums, or rename it")
    is_remark = np.array([_is_remark(body.iloc[:, k]) for k in range(body.shape[1])])
    is_remark &= 2 * is_remark.sum() < len(is_remark)  # or else the words are what the table is about
    remarks, body = body.columns[is_remark], body.loc[:, ~is_remark]
    row, column = np.nonzero(body.notna().to_numpy())
    numbers = {down: row, across: column, "time": body.to_numpy()[row, column]}
    cells = {name: pd.Series(values, frame.index[row], name=name) for name, values in numbers.items()}
    notes = [f"Read a wide table, with a row for each {down} and a column for each {across}."]
    named = {}
    for kind, own in ((down, names), (across, pd.Series(body.columns, name=f"a {across}", dtype=object))):
        found = parse_labels([own], place, place != "row", notes)
        if len(found.names) < len(own):
            raise InputError(f"{where} spells the name of a {kind} in two ways; give each {kind} once")
        named[kind] = found.names
        notes += near_duplicates(f"{kind.capitalize()}s", found.names)
    notes += [f"Ignored {some(remarks)}, which holds words and no time."] * bool(len(remarks))
    return cells, Declared(named["cascade"], named["node"]), notes + ["Ignored the row names."] * has_row_names


def _is_remark(column: pd.Series) -> bool:
    """Whether it has words, other than those for no event, and not one digit."""
    cells = column.dropna().tolist()
    if not all(isinstance(cell, str) and not re.search(r"[\d#]", cell) for cell in cells):
        return False
    return any(cell.strip().lower() not in (*NO_TIME, "") for cell in cells)
