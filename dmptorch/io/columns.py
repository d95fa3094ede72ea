"""Which columns of a table hold the cascade, the node and the time."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError, choice, some
from dmptorch.io.activity import is_flag, marks_events, refuse_panel
from dmptorch.io.cells import codes, flags, holds_row_names, is_number, key

NEEDED = ("cascade", "node", "time")
ROLES = (*NEEDED, "earliest", "end", "recovery", "earliest_recovery", "active")
OPTION = "--columns cascade=NAME,node=NAME,time=NAME (columns=)"
SAMPLE = 20_000  # rows on which a guess is tested
_NAMES = {
    "cascade": "(cascade|policy|item|meme|hashtag|tag|topic|story|url|post|tweet|message|thread|product|innovation"
    "|outbreak|epidemic|contagion|episode|run|trial|simulation|realization)(id|name?|no|number)?",
    "node": "(node|user|vertex|state|country|region|county|city|site|person|individual|agent|actor|account|host"
    "|farm|adopter|member|customer)(id|name?|no|number)?|uid",
    "time": "(event|adopt|adoption|activation|infection|onset|unix)?(time|timestamp|date|datetime|year|day|step)"
    "|t|ts|timestep|week|when|onset|(created|adopted|infected|activated)(at|on)"
    "|(date|year|time)of(adoption|onset)",
}
_LAST_RESORTS = {
    "node": "(case|patient|subject)?(id|name)|case|patient|subject",
    "time": "(date|time|day|t)(of)?(onset|infection|infected|adoption|activation)|month|quarter|period|epiweek",
}
_FLAG = re.compile(
    "(is|has)?(active|activated|adopt|adopted|adoption|infected|event|case|status|state|positive|result)"
)
_ATTRIBUTE = re.compile(
    "age(group|years)?|sex|gender|weight|height|score|value|count|cases|incidence|n|size|income|population|lat(itude)?"
    "|lon(g|gitude)?|severity|outcome|vaccinated|notes?|comments?|infector|parent|source"
    "|(t|time|date|day)?(of)?(recover(y|ed)|death|birth|report(ed)?)(time|date|day)?|" + _FLAG.pattern
)
_RECURRING = 0.1  # of the rows; fewer that repeat a node in another group may be reinfections
Columns = Mapping[str, Any] | None


def role(name: Any) -> str | None:
    """What a column of this name commonly holds."""
    bare = _bare(name)
    exact = next((r for r in ROLES if key(r) == bare and r != "active"), None)
    return exact or next((r for r, names in _NAMES.items() if re.fullmatch(names, bare)), None)


def _bare(name: Any) -> str:
    """Without a unit."""
    return "" if name is None else key(re.sub(r"[(\[].*", "", str(name)))


def candidates(header: Sequence[Any], columns: Columns) -> dict[str, list[int]]:
    """For each role, the positions of the columns that may have it. A given name may be a number, from 1."""
    if not isinstance(columns, Mapping | None):
        raise InputError(f"columns is {columns!r}; give a dictionary, such as {{'node': 'state'}}")
    found: dict[str, list[int]] = {}
    for wanted, name in (columns or {}).items():
        choice("a key of columns", wanted, ROLES)
        same = [k for k, cell in enumerate(header) if name is not None and cell == name]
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
    """The position of each role that the names show, or None if this is not the header of a long table."""
    found = candidates(header, columns)
    if any(wanted not in found and not is_none(name) for wanted, name in (columns or {}).items()):
        return None

    def spare() -> list[int]:
        named = (k for k, cell in enumerate(header) if key(cell) and not holds_row_names(cell, [None]))
        return [k for k in named if not any(k in taken for taken in found.values())]

    missing = [wanted for wanted in NEEDED if wanted not in found and wanted not in (columns or {})]
    is_left_over = len(missing) == len(left := spare()) == 1 and missing != ["cascade"]
    if is_left_over and not _ATTRIBUTE.fullmatch(_bare(header[left[0]])):
        found[missing[0]] = left
    for wanted, names in _LAST_RESORTS.items():
        fitting = [k for k in spare() if re.fullmatch(names, _bare(header[k]))]
        if wanted in missing and wanted not in found and len(fitting) == 1:
            found[wanted] = fitting
    if "node" not in found or "time" not in found:
        return None
    for wanted, positions in found.items():
        if len(positions) > 1:
            names = some(header[k] for k in positions)
            raise InputError(f"{where}: the {wanted} may be in any of {names}; choose with --columns {wanted}=NAME")
    if len({positions[0] for positions in found.values()}) < len(found):
        raise InputError(f"columns is {columns!r}, which names a column twice; give each its own")
    return {wanted: found[wanted][0] for wanted in ROLES if wanted in found}


def is_none(name: Any) -> bool:
    """Whether the caller says that no column has the role."""
    return name is None or str(name).lower() == "none"


def settle(
    found: dict[str, int], sample: pd.DataFrame, columns: Columns, where: str
) -> tuple[dict[str, int], list[str]]:
    """The `long_columns`, with a cascade and a flag of activity if the first rows show them, and notes."""
    header, found, given = list(sample.columns), dict(found), columns or {}
    others = [k for k in range(len(header)) if k not in found.values() and sample.iloc[:, k].notna().any()]
    row_names = [k for k in others if holds_row_names(header[k], sample.iloc[:, k])]
    cells = {k: sample.iloc[:, k] for k in others if k not in row_names}
    remarks = []
    if "cascade" not in found and "cascade" not in given:
        k = _leading_cascade(found, sample, cells)
        if (k := _outer_index(found, sample, row_names) if k is None else k) is not None:
            found = {"cascade": k} | found
            cells.pop(k, None)
            row_names = [other for other in row_names if other != k]
    if "active" not in given:
        flagged = [k for k in cells if _FLAG.fullmatch(_bare(header[k])) and is_flag(cells[k])]
        if len(flagged) > 1:
            names = some(header[k] for k in flagged)
            raise InputError(f"{where}: {names} may each mark the events; choose with --columns active=NAME, or =none")
        if flagged:
            found["active"] = flagged[0]
            del cells[flagged[0]]
    if "cascade" not in found and "cascade" not in given and (k := _cascade(found, sample, cells, where)) is not None:
        found = {"cascade": k} | found
        del cells[k]
    if "active" in found and "active" not in given:
        if not marks_events(flag := sample.iloc[:, found["active"]], found, sample, where):
            cells[found.pop("active")] = flag
            remarks.append(f"Every row is an event; give --columns active={flag.name} if those with 0 there are not.")
    elif "active" not in given:
        refuse_panel(found, sample, cells, where)
    if "cascade" in found and "cascade" not in given and role(header[found["cascade"]]) != "cascade":
        remarks.append("If the table is one cascade, give --columns cascade=none.")

    spelled = [repr(name) if key(name) else f"column {k + 1}" for k, name in enumerate(header)]
    named = [f"the {wanted} from {spelled[k]}" for wanted, k in found.items() if key(header[k]) != wanted]
    notes = [f"Read {', '.join(named).replace('the active', 'who is active')}."] * bool(named)
    notes += ["No column names a cascade, so the table is one cascade."] * ("cascade" not in found)
    notes += ["Ignored the row names."] * bool(row_names)
    ignored = [header[k] or k + 1 for k in cells]
    notes += [f"Ignored column{'s' * (len(ignored) > 1)} {some(ignored, 10)}."] * bool(ignored)
    return found, notes + remarks


def _outer_index(found: dict[str, int], sample: pd.DataFrame, row_names: list[int]) -> int | None:
    """An unnamed column that groups the rows, as the keys of `pandas.concat` do. Row names would not repeat so."""
    for k in row_names:
        column = sample.iloc[:, k]
        group = codes(column)
        if any(np.array_equal(group, codes(sample.iloc[:, other])) for other in found.values()):
            continue
        is_worded = not column.astype(str).map(is_number).any()
        if column.notna().all() and 1 < group.max(initial=0) + 1 < len(group) and (is_worded or _is_grouped(group)):
            return k
    return None


def _leading_cascade(found: dict[str, int], sample: pd.DataFrame, others: dict[int, pd.Series]) -> int | None:
    """The only other column, if it stands before the nodes, with a name that a flag or an infector may have too."""
    if len(others) != 1:
        return None
    ((k, column),) = others.items()
    if (name := _bare(column.name)) not in ("event", "case", "source") or k > found["node"] or column.isna().any():
        return None
    group, node, time = codes(column), codes(sample.iloc[:, found["node"]]), sample.iloc[:, found["time"]]
    if name != "event":
        return k if _looks_like_cascades(group, node, time) else None
    if not is_flag(column):
        return k
    at_zero = time[flags(column, "") == 0]
    is_censoring = len(at_zero) > 1 and at_zero.nunique() <= 1
    return None if is_censoring or _distinct(node, group) < len(node) else k


def _is_grouped(group: np.ndarray) -> bool:
    """Whether the rows of each code follow one another."""
    return bool((np.diff(group) >= 0).all())


def _cascade(found: dict[str, int], sample: pd.DataFrame, others: dict[int, pd.Series], where: str) -> int | None:
    """The column without a known name that holds the cascade. Within one cascade a node activates once."""
    header = list(sample.columns)
    possible = {k: column for k, column in others.items() if not _ATTRIBUTE.fullmatch(_bare(header[k]))}
    node, time = (codes(sample.iloc[:, found[wanted]]) for wanted in ("node", "time"))
    once = len(np.unique(node))
    splitting = [k for k, column in possible.items() if _distinct(node, codes(column)) > once]
    is_alone = len(others) == 1 and len(possible) == 1
    if is_alone:
        ((k, column),) = possible.items()
        group = codes(column)
        is_listed_by_it = k < found["node"] and _is_grouped(group) and len(group) >= 2 * (group.max(initial=0) + 1)
        if is_listed_by_it or _looks_like_cascades(group, node, sample.iloc[:, found["time"]]):
            return k
    if is_alone or (splitting and _distinct(node, time) > once):
        names = some(header[k] for k in splitting or possible)
        raise InputError(
            f"{where} has no column named cascade, and {names} may or may not hold it; give --columns cascade=NAME "
            "(columns=), or cascade=none if the table is one cascade"
        )
    return None


def _looks_like_cascades(group: np.ndarray, node: np.ndarray, time: pd.Series) -> bool:
    """Whether there is one group, or nodes recur in several, or most groups have about one event at 0."""
    groups, rows = group.max(initial=0) + 1, len(group)
    if groups == 1 or groups == rows > 3:
        return bool(groups == 1)
    sources = group[time.astype(str).isin(["0", "0.0"]).to_numpy()]
    starts_at_zero = groups / 2 < len(np.unique(sources)) and len(sources) <= 2 * groups
    return bool(starts_at_zero or _distinct(node, group) - len(np.unique(node)) >= _RECURRING * rows)


def _distinct(one: np.ndarray, other: np.ndarray) -> int:
    return len(np.unique(one.astype(np.int64) << 32 | other))
