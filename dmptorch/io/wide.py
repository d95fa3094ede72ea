"""Wide tables: a row for each cascade and a column for each node, or the reverse."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError, some
from dmptorch.io.cells import holds_row_names, key, refuse
from dmptorch.io.columns import OPTION, Columns, candidates, role
from dmptorch.io.dates import NO_TIME

_PERIOD = re.compile(
    r"[XY]?(1[89]|2[01])\d\d([-./ WQ].*)?|(w|wk|week|day|t|time|month|year)[_. ]?\d+|\d\d?[./]\d\d?[./]\d+",
    re.IGNORECASE,
)


class NotCascades(InputError):
    """Nothing in the table's header speaks of cascades."""


def wide_rows(header: Sequence[Any], columns: Columns, forced: bool) -> tuple[str, int] | None:
    """What the rows are if this is the header of a wide table, "cascade" or "node", and the column that names them."""
    found = candidates(header, columns)
    if columns:
        (wanted, *others) = columns
        return (wanted, found[wanted][0]) if not others and wanted in found.keys() & {"cascade", "node"} else None
    if not forced and (("time" in found and len(header) <= 6) or sum(cell is not None for cell in header[1:]) < 2):
        return None
    first = int(len(header) > 1 and holds_row_names(header[0], [None]))
    if (held := role(header[first])) in ("cascade", "node"):
        return held, first
    named = [(held, k) for held in ("cascade", "node") for k in found.get(held, ()) if key(header[k]) == held]
    return named[0] if len(named) == 1 else ("cascade", 0) if forced else None


def melted(frame: pd.DataFrame, columns: Columns, layout: str | None, place: str) -> tuple[pd.DataFrame, list[str]]:
    """A table that is not a long one as a long one whose columns are named by their roles, and notes."""
    header, where = list(frame.columns), place.rpartition(",")[0] or "the table"
    if header and not columns and len(header) > 3 and layout != "long":
        _refuse_rows_of_times(frame, where)
    wide = None if layout == "long" or not header else wide_rows(header, columns, layout == "wide")
    # A long table with unknown names repeats its cascades, and a wide one cannot.
    if wide and (layout == "wide" or (len(header) > 3 and frame.iloc[:, wide[1]].dropna().is_unique)):
        if not columns:
            _refuse_rows_of_times(frame, where)
            _refuse_columns_of_times(header[wide[1] + 1 :], header[wide[1]], wide[0], where)
        return _melt(frame, *wide, place)
    raise NotCascades(
        f"{where} needs columns for the cascade, the node and the time, and has {some(header, 10)}; name them or give "
        f"their numbers with {OPTION}, or give --layout wide if each column is a node"
    )


def _refuse_rows_of_times(frame: pd.DataFrame, where: str) -> None:
    first = int(frame.shape[1] > 1 and holds_row_names(frame.columns[0], [None]))
    name = frame.columns[first]
    is_time = role(name) == "time" or key(name) in ("month", "quarter", "epiweek", "period")
    if is_time and not any(map(role, frame.columns[first + 1 :])) and frame.iloc[:, first].is_unique:
        raise InputError(
            f"{where} has a row for each {name!r}, so its cells are counts or states, and not times of activation; "
            f"give a row for each event with its node and time, or --columns cascade={name} if each row is a cascade"
        )


def _refuse_columns_of_times(names: list[Any], title: Any, down: str, where: str) -> None:
    if down == "node" and names and all(_PERIOD.fullmatch(str(name)) for name in names):
        raise InputError(
            f"{where} has columns for times ({some(names, 3)}), so its cells are counts or states; give a row for each "
            f"event with its node and time, or --columns node={title} if each column is a cascade"
        )


def _melt(frame: pd.DataFrame, down: str, position: int, place: str) -> tuple[pd.DataFrame, list[str]]:
    across = "node" if down == "cascade" else "cascade"
    names = frame.iloc[:, position].rename(down)
    has_row_names = position > 0 and holds_row_names(frame.columns[0], [None])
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
    cells = {
        down: pd.Categorical.from_codes(row, pd.Index(names, dtype=object)),
        across: pd.Categorical.from_codes(column, pd.Index(body.columns, dtype=object)),
        "time": body.to_numpy()[row, column],
    }
    table = pd.DataFrame(cells, index=frame.index[row])
    table.attrs["cells"] = body.size
    notes = [f"Read a wide table, with a row for each {down} and a column for each {across}."]
    notes += [f"Ignored {some(remarks)}, which holds words and no time."] * bool(len(remarks))
    return table, notes + ["Ignored the row names."] * has_row_names


def _is_remark(column: pd.Series) -> bool:
    """Whether it has words, other than those for no event, and not one digit."""
    cells = column.dropna().tolist()
    if not all(isinstance(cell, str) and not re.search(r"[\d#]", cell) for cell in cells):
        return False
    return any(cell.strip().lower() not in (*NO_TIME, "") for cell in cells)
