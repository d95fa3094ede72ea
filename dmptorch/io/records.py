"""Checked events on the file's own clock, before they are put into steps."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError, some
from dmptorch.io.cells import key, matches, refuse, text
from dmptorch.io.dates import moments

MAX_TIME = 1e30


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
    dated: bool
    repeats: int
    least: tuple[float, str]  # the smallest time in the table, and where it stands
    most: float  # the largest, repeats included
    doubts: list[str]  # what may have been meant otherwise
    recovery: np.ndarray | None = None  # [2, events], the earliest and the latest time, or NaN

    def each(self, reduce: np.ufunc, values: np.ndarray) -> np.ndarray:
        """`np.fmin` or `np.fmax` over each cascade's events; NaN if it has none."""
        result = np.full(len(self.names), np.nan)
        reduce.at(result, self.cascade, values)
        return result


def records(table: pd.DataFrame, place: str, date_order: str | None) -> Records:
    """From a long table whose columns are named by their roles."""
    times, kinds = {}, {}
    for name in (name for name in ("time", "earliest", "end", "recovery", "earliest_recovery") if name in table):
        times[name], dated = moments(table[name], place, date_order)
        refuse(np.abs(times[name]) > MAX_TIME, table[name], place, f"give a time below {MAX_TIME:g}")
        if not np.isnan(times[name]).all():
            kinds[dated] = name
    if len(kinds) > 1:
        raise InputError(f"the column {kinds[True]} holds dates and {kinds[False]} holds numbers; use one clock")
    last = first = times["time"]
    if "earliest" in times:
        first = np.where(np.isnan(times["earliest"]), last, times["earliest"])
        refuse(first > last, table["earliest"], place, lambda row: f"the time is {table['time'].iloc[row]}; swap them")
    is_wide = table.attrs.get("wide", False)  # which declares its cascades and nodes, and may say NA for no event
    (cascade, names), (node, nodes) = _codes(table["cascade"], is_wide), _codes(table["node"], is_wide)
    is_event = ~np.isnan(first)
    refuse(cascade < 0, table["cascade"], place, "name it")
    refuse(is_event & (node < 0), table["node"], place, "name it, since the row has a time")
    if not is_wide:
        refuse(~is_event & (node >= 0), table["node"], place, "it has no time; give one, or remove the row")
    ends = np.full(len(names), np.inf)
    if "end" in times:
        refuse((times["end"] <= 0) & (True not in kinds), table["end"], place, "give the time when watching stopped")
        np.fmin.at(ends, cascade, times["end"])
    least, most = (np.inf, ""), -np.inf
    if is_event.any():
        row = int(np.nanargmin(first))
        column = "time" if first[row] == last[row] else "earliest"
        least = (float(first[row]), f"{place} {table.index[row]}: {column} is {table[column].iloc[row]}")
        most = float(np.fmax(np.fmax.reduce(first), np.fmax.reduce(last)))
    repeated = _repeats(cascade, node, first, last, is_event)
    is_event[repeated] = False
    keep: Any = slice(None) if is_event.all() else is_event
    kept = last[keep]
    events = cascade[keep], node[keep], kept if first is last else first[keep], kept
    # Blanks turn a column of integers into floats.
    spelled = [int(name) if isinstance(name, float) and name.is_integer() else name for name in nodes.tolist()]
    recovery = None
    if "recovery" in times:
        latest = times["recovery"]
        refuse(latest <= first, table["recovery"], place, "give a time after the activation, or leave it blank")
        recovery = np.stack([np.fmin(times.get("earliest_recovery", latest), latest), latest])[:, keep]
        most = float(np.fmax.reduce(latest, initial=most))
    doubts = _doubts(table, names)
    return Records(names, spelled, *events, ends, True in kinds, len(repeated), least, most, doubts, recovery)


def _doubts(table: pd.DataFrame, names: np.ndarray) -> list[str]:
    """From the top of the table alone, which keeps this quick."""
    doubts = []
    if not pd.api.types.is_numeric_dtype(table["time"]):
        cells = text(table["time"].iloc[:1000])
        pointed = matches(cells, r"\.")
        if pointed.any() and matches(cells, r"^[1-9]\d{0,2}\.\d{3}$")[pointed].all():
            doubts.append(f"The point in times such as {cells[int(pointed.argmax())]} marks decimals, not thousands.")
    spellings: dict[str, Any] = {}
    for name in names[:10_000]:
        if re.search(r"[^\W\d]", str(name)) and (other := spellings.setdefault(key(name), name)) != name:
            return [*doubts, f"Cascades with nearly the same name are kept apart: {some([other, name])}."]
    return doubts


def _codes(column: pd.Series, declared: bool) -> tuple[np.ndarray, np.ndarray]:
    code, names = (column.cat.codes, column.cat.categories) if declared else pd.factorize(column)
    return np.asarray(code, dtype=np.int32), np.asarray(names, dtype=object)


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
