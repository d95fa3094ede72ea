"""Which columns of a table hold the cascade, the node and the time."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError, choice, some
from dmptorch.io.cells import key, refuse

NEEDED = ("cascade", "node", "time")
ROLES = (*NEEDED, "earliest", "end", "recovery", "earliest_recovery")
OPTION = "--columns cascade=NAME,node=NAME,time=NAME (columns=)"
_NAMES = {
    "cascade": "(cascade|policy|item|meme|hashtag|tag|topic|story|url|post|tweet|message|thread|product|innovation"
    "|outbreak|epidemic|contagion|episode|run|trial|simulation|realization)(id|name?|no|number)?",
    "node": "(node|user|vertex|state|country|region|county|city|site|person|individual|agent|actor|account|host"
    "|farm|adopter|member|customer)(id|name?|no|number)?|uid",
    "time": "(event|adopt|adoption|activation|infection|onset|unix)?(time|timestamp|date|datetime|year|day|step)"
    "|t|ts|timestep|week|when|onset|(created|adopted|infected|activated)(at|on)"
    "|(date|year|time)of(adoption|onset)",
}
Columns = Mapping[str, Any] | None


def role(name: Any) -> str | None:
    """What a column of this name commonly holds."""
    bare = key(re.sub(r"[(\[].*", "", str(name)))  # without a unit
    exact = next((r for r in ROLES if key(r) == bare), None)
    return exact or next((r for r, names in _NAMES.items() if re.fullmatch(names, bare)), None)


def candidates(header: Sequence[Any], columns: Columns) -> dict[str, list[int]]:
    """For each role, the positions of the columns that may have it. A given name may be a number, from 1."""
    if not isinstance(columns, Mapping | None):
        raise InputError(f"columns is {columns!r}; give a dictionary, such as {{'node': 'state'}}")
    found: dict[str, list[int]] = {}
    for wanted, name in (columns or {}).items():
        choice("a key of columns", wanted, ROLES)
        same = [k for k, cell in enumerate(header) if cell == name]
        same = same or [k for k, cell in enumerate(header) if key(name) and key(cell) == key(name)]
        found[wanted] = [k for k in range(len(header)) if str(k + 1) == str(name)] if by_number(name) else same
    free = {k: role(cell) for k, cell in enumerate(header) if not any(k in taken for taken in found.values())}
    for wanted in (wanted for wanted in ROLES if wanted not in found):
        fitting = [k for k, held in free.items() if held == wanted]
        found[wanted] = [k for k in fitting if key(header[k]) == wanted] or fitting
    return {wanted: positions for wanted, positions in found.items() if positions}


def by_number(name: Any) -> bool:
    return re.fullmatch(r"[1-9]\d?", str(name)) is not None


def long_columns(header: Sequence[Any], columns: Columns, where: str) -> dict[str, int] | None:
    """The position of each role, or None if this is not the header of a long table."""
    found = candidates(header, columns)
    if any(wanted not in found for wanted in columns or {}):
        return None
    missing = [wanted for wanted in NEEDED if wanted not in found]
    spare = [k for k, cell in enumerate(header) if key(cell) and not any(k in taken for taken in found.values())]
    if len(missing) == len(spare) == 1:
        found[missing[0]] = spare
    elif missing:
        return None
    for wanted, positions in found.items():
        if len(positions) > 1:
            names = some(header[k] for k in positions)
            raise InputError(f"{where}: the {wanted} may be in any of {names}; choose with --columns {wanted}=NAME")
    if len({positions[0] for positions in found.values()}) < len(found):
        raise InputError(f"columns is {columns!r}, which names a column twice; give each its own")
    return {wanted: found[wanted][0] for wanted in ROLES if wanted in found}


def wide_rows(header: Sequence[Any], columns: Columns, forced: bool) -> tuple[str, int] | None:
    """What the rows are if this is the header of a wide table, "cascade" or "node", and the column that names them."""
    found = candidates(header, columns)
    if columns:
        (wanted, *others) = columns
        return (wanted, found[wanted][0]) if not others and wanted in found.keys() & {"cascade", "node"} else None
    if not forced and (("time" in found and len(header) <= 6) or sum(cell is not None for cell in header[1:]) < 2):
        return None
    if (held := role(header[0])) in ("cascade", "node"):
        return held, 0
    named = [(held, k) for held in ("cascade", "node") for k in found.get(held, ()) if key(header[k]) == held]
    return named[0] if len(named) == 1 else ("cascade", 0) if forced else None


def long_table(frame: pd.DataFrame, columns: Columns, layout: str | None, place: str) -> tuple[pd.DataFrame, list[str]]:
    """A long or wide table as a long one whose columns are named by their roles, and notes on how it was read."""
    header, where = list(frame.columns), place.rpartition(",")[0] or "the table"
    if layout != "wide" and (found := long_columns(header, columns, where)):
        table = pd.DataFrame({wanted: frame.iloc[:, k] for wanted, k in found.items()}, copy=False)
        return table, column_notes(header, found)
    wide = None if layout == "long" or not header else wide_rows(header, columns, layout == "wide")
    # A long table with unknown names repeats its cascades, and a wide one cannot.
    if wide and (layout == "wide" or (len(header) > 3 and frame.iloc[:, wide[1]].dropna().is_unique)):
        return _melt(frame, *wide, place)
    raise InputError(
        f"{where} needs columns for the cascade, the node and the time, and has {some(header, 10)}; name them or give "
        f"their numbers with {OPTION}, or give --layout wide if each column is a node"
    )


def column_notes(header: Sequence[Any], found: dict[str, int]) -> list[str]:
    named = [f"the {wanted} from {header[k]!r}" for wanted, k in found.items() if key(header[k]) != wanted]
    return [f"Read {', '.join(named)}."] if named else []


def _melt(frame: pd.DataFrame, down: str, position: int, place: str) -> tuple[pd.DataFrame, list[str]]:
    across = "node" if down == "cascade" else "cascade"
    names = frame.iloc[:, position].rename(down)
    body = frame.iloc[:, [k for k in range(frame.shape[1]) if k != position]]
    body = body.loc[:, body.columns.notna() | body.notna().any().to_numpy()]
    refuse(names.isna(), names, place, "name it")
    is_total = (np.arange(len(names)) == len(names) - 1) & (names.map(key) == "total").to_numpy(bool)
    refuse(is_total, names, place, f"remove the row if it holds sums, or else rename the {down}")
    refuse(names.duplicated(), names, place, f"it has an earlier row; a wide table has one for each {down}")
    if (bad := body.columns.duplicated() | body.columns.isna()).any() or not len(bad):
        where = place.rpartition(",")[0] or "the table"
        raise InputError(f"{where} has the columns {some(frame.columns, 10)}; give each {across} one, under its name")
    row, column = np.nonzero(body.notna().to_numpy())
    cells = {
        down: pd.Categorical.from_codes(row, pd.Index(names, dtype=object)),
        across: pd.Categorical.from_codes(column, pd.Index(body.columns, dtype=object)),
        "time": body.to_numpy()[row, column],
    }
    table = pd.DataFrame(cells, index=frame.index[row])
    table.attrs["wide"] = True
    return table, [f"Read a wide table, with a row for each {down} and a column for each {across}."]
