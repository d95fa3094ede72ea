"""Checked events on the file's own clock, before they are put into steps."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError
from dmptorch.io.cells import ABSENT, RECALCULATE, SHEET_ERRORS, flags, near_duplicates, refuse, without_code
from dmptorch.io.dates import moments, period_of
from dmptorch.io.doubts import Doubt, doubts_of_dates, doubts_of_times, notes_on_spelling
from dmptorch.io.zones import utc_offsets

MAX_TIME = 1e30
_TIMES = ("time", "earliest", "end", "recovery", "earliest_recovery")


@dataclass(frozen=True)
class Records:
    """At most one event for each node in each cascade."""

    names: np.ndarray  # of the cascades
    nodes: list[Any]
    cascade: np.ndarray
    node: np.ndarray
    first: np.ndarray  # the same array as `last` if the table has no `earliest`
    last: np.ndarray  # NaN if the node may have stayed inactive
    ends: np.ndarray  # for each cascade, from the column `end`; infinite without it
    recovery: np.ndarray | None  # [2, events], the earliest and the latest time, or NaN
    least: tuple[float, str]  # the smallest time in the table, and where it stands
    most: float  # the largest, repeats included
    dated: bool = False
    period: float = 0  # in seconds, if the dates name weeks or quarters
    left_out: dict[str, int] = field(default_factory=dict)  # numbers of rows, by the reason
    notes: list[str] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    offsets: tuple[float, float] = (0, 0)  # from UTC, the least and the most
    local: Records | None = None  # the same with the times that the clock showed, if there are offsets
    untimed: np.ndarray | None = None  # the sources that have their cascade's first time for lack of their own

    def each(self, reduce: np.ufunc, values: np.ndarray) -> np.ndarray:
        """`np.fmin` or `np.fmax` over each cascade's events; NaN if it has none."""
        result = np.full(len(self.names), np.nan)
        reduce.at(result, self.cascade, values)
        return result


def records(table: pd.DataFrame, place: str, date_order: str | None = None, never: Any = None) -> Records:
    """From a long table whose columns are named by their roles. Without a cascade column it is one cascade."""
    times, dated = _times(table, place, date_order, never)
    last = times["time"]
    first = np.where(np.isnan(times["earliest"]), last, times["earliest"]) if "earliest" in times else last
    if "earliest" in times:
        refuse(first > last, table["earliest"], place, lambda row: f"the time is {table['time'].iloc[row]}; swap them")
    if "end" in times:
        refuse((times["end"] <= 0) & (not dated), table["end"], place, "give the time when watching stopped")
    if "recovery" in times:
        problem = "give a time after the activation, or leave it blank"
        refuse(times["recovery"] <= first, table["recovery"], place, problem)

    is_timed = ~np.isnan(first)
    is_wide = "cells" in table.attrs  # which declares its cascades and nodes
    column = table["cascade"] if "cascade" in table else pd.Series(0, table.index, np.int8)
    (cascade, names), (node, nodes) = _codes(column, place, is_wide), _codes(table["node"], place, is_wide)
    refuse(cascade < 0, column, place, "name it")
    refuse(is_timed & (node < 0), table["node"], place, "name it, since the row has a time")
    notes = notes_on_spelling(table["time"], dated) + near_duplicates("Cascades", names)
    if not is_wide:
        node, nodes = _without_absent_nodes(node, nodes, is_timed, table["node"], place)
        notes += _absent_names(names, column, place)
    is_event = is_timed & (flags(table["active"], place) > 0) if "active" in table else is_timed.copy()
    untimed = np.count_nonzero(~is_timed & (node >= 0)) * (not is_wide or never is not None)
    left_out: dict[str, Any] = {
        "Rows without a time, whose node counts as never active (hide one that was not watched)": untimed,
        "Rows that say that their node is not active, which it then stays unless another row says so": (
            np.count_nonzero(is_timed & ~is_event)
        ),
    }
    repeated = _repeats(cascade, node, first, last, is_event)
    left_out["Repeated events left out, keeping each node's earliest"] = len(repeated)
    is_event[repeated] = False
    keep: Any = slice(None) if is_event.all() else is_event
    spelled = _spelled(nodes, has_blanks=bool((node < 0).any()))

    doubts = []
    if "earliest" not in table:  # which `to_frame` writes, with times that are all meant
        doubts = (
            doubts_of_dates(last, table["time"], place) if dated else doubts_of_times(last, table["time"], place, table)
        )

    def on_clock(times: dict[str, np.ndarray]) -> Records:
        return Records(names, spelled, cascade[keep], node[keep], *_kept(times, keep, cascade, names, table, place))

    seen = replace(
        on_clock(times),
        dated=dated,
        period=period_of(table["time"]) if dated else 0,
        left_out=left_out,
        notes=notes + near_duplicates("Nodes", spelled),
        untimed=table["untimed"].to_numpy()[keep] if "untimed" in table else None,
        doubts=doubts,
    )
    found = {name: utc_offsets(table[name]) for name in times} if dated else {}
    offsets = {name: np.nan_to_num(each) for name, each in found.items() if each is not None}
    if "time" not in offsets or not len(used := offsets["time"][~np.isnan(last)]) or not used.any():
        return seen
    local = on_clock({name: values + offsets.get(name, 0) for name, values in times.items()})
    timing = {name: getattr(local, name) for name in ("first", "last", "ends", "recovery", "least", "most")}
    return replace(seen, offsets=(used.min(), used.max()), local=replace(seen, **timing))


def _times(table: pd.DataFrame, place: str, date_order: str | None, never: Any) -> tuple[dict[str, np.ndarray], bool]:
    """Each column of times, and whether they are dates."""
    times, kinds = {}, {}
    for name in (name for name in _TIMES if name in table):
        is_coded = name in ("time", "recovery") and str(never) != "none"
        times[name], dated = moments(without_code(table[name], never if is_coded else None), place, date_order)
        if dated and is_coded and never is not None:  # the code may be a date, in another spelling or type
            with suppress(InputError):
                times[name] = np.where(
                    times[name] == moments(pd.Series([never]), "", date_order)[0], np.nan, times[name]
                )
        refuse(np.abs(times[name]) > MAX_TIME, table[name], place, f"give a time below {MAX_TIME:g}")
        if not np.isnan(times[name]).all():
            kinds[dated] = name
    if len(kinds) > 1:
        raise InputError(f"the column {kinds[True]} holds dates and {kinds[False]} holds numbers; use one clock")
    return times, True in kinds


def _kept(
    times: dict[str, np.ndarray], keep: Any, cascade: np.ndarray, names: np.ndarray, table: pd.DataFrame, place: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None, tuple[float, str], float]:
    """The fields of `Records` from `first` to `most`."""
    last = first = times["time"]
    if "earliest" in times:
        first = np.where(np.isnan(times["earliest"]), last, times["earliest"])
    ends = np.full(len(names), np.inf)
    if "end" in times:
        np.fmin.at(ends, cascade, times["end"])
    least, most = (np.inf, ""), -np.inf
    if not np.isnan(first).all():
        row = int(np.nanargmin(first))
        column = "time" if first[row] == last[row] else "earliest"
        least = (float(first[row]), f"{place} {table.index[row]}: {column} is {table[column].iloc[row]}")
        most = float(np.fmax(np.fmax.reduce(first), np.fmax.reduce(last)))
    recovery = None
    if "recovery" in times:
        latest = times["recovery"]
        recovery = np.stack([np.fmin(times.get("earliest_recovery", latest), latest), latest])[:, keep]
        most = float(np.fmax.reduce(latest, initial=most))
    kept = last[keep]
    return kept if first is last else first[keep], kept, ends, recovery, least, most


def _codes(column: pd.Series, place: str, declared: bool) -> tuple[np.ndarray, np.ndarray]:
    code, names = (column.cat.codes, column.cat.categories) if declared else pd.factorize(column)
    code, names = np.asarray(code, dtype=np.int32), np.asarray(names, dtype=object)
    if (is_error := pd.Index(names, dtype=object).isin(SHEET_ERRORS)).any():
        refuse(code == is_error.argmax(), column, place, RECALCULATE)
    return code, names


def _without_absent_nodes(
    node: np.ndarray, nodes: np.ndarray, is_timed: np.ndarray, column: pd.Series, place: str
) -> tuple[np.ndarray, np.ndarray]:
    """R declares a cascade without events as `x,NA,NA`. With a time, `NA` is a name, unless all others are numbers."""
    for position in np.flatnonzero(pd.Index(nodes, dtype=object).isin(ABSENT))[::-1]:
        is_named = node == position
        if (is_named & is_timed).any():
            if _are_numbers(np.delete(nodes, position)):
                refuse(is_named & is_timed, column, place, "name it, since the row has a time")
            continue
        node, nodes = np.where(is_named, -1, node - (node > position)).astype(np.int32), np.delete(nodes, position)
    return node, nodes


def _absent_names(names: np.ndarray, column: pd.Series, place: str) -> list[str]:
    """Rows whose cascade is `NA` would form a cascade of their own."""
    for position in np.flatnonzero(pd.Index(names, dtype=object).isin(ABSENT))[:1]:
        if _are_numbers(np.delete(names, position)):
            refuse(column == names[position], column, place, "name it, or remove the row")
        return [f"{names[position]} is read as the name of a cascade; remove its rows if it stands for a missing one."]
    return []


def _are_numbers(names: np.ndarray) -> bool:
    return len(names) > 1 and all(re.fullmatch(r"0|[1-9]\d*", str(name)) for name in names)


def _spelled(nodes: np.ndarray, has_blanks: bool) -> list[Any]:
    """Blanks turn a column of integers into floats, in pandas and in the files that it writes."""
    names = nodes.tolist()
    if has_blanks and all(isinstance(name, str) and re.fullmatch(r"\d+\.0", name) for name in names):
        return [name.removesuffix(".0") for name in names]
    return [int(name) if isinstance(name, float) and name.is_integer() else name for name in names]


def _repeats(
    cascade: np.ndarray, node: np.ndarray, first: np.ndarray, last: np.ndarray, is_event: np.ndarray
) -> np.ndarray:
    """The rows of events that are not the earliest of their node in their cascade."""
    pair = (cascade.astype(np.int64) << 32) + node
    ordered = pair[is_event]
    ordered.sort()
    if not len(twice := ordered[1:][ordered[1:] == ordered[:-1]]):
        return np.zeros(0, dtype=np.int64)
    del ordered
    rows = np.flatnonzero(pd.Series(pair, copy=False).isin(twice).to_numpy() & is_event)
    rows = rows[np.lexsort((last[rows], first[rows], pair[rows]))]
    return rows[1:][pair[rows[1:]] == pair[rows[:-1]]]
