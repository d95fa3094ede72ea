"""Checked events on the file's own clock, before they are put into steps."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dmptorch.io.activity import activity
from dmptorch.io.cells import ABSENT
from dmptorch.io.dates import Times
from dmptorch.io.roles import CASCADE, NODE, TIME, Form, Role
from dmptorch.io.tables import Table

EVENTS = Form(
    (
        CASCADE,
        NODE,
        TIME._replace(is_coded=True),
        Role("earliest", "time", is_needed=False),
        Role("end", "time", is_needed=False),
        Role("recovery", "time", is_needed=False, is_coded=True),
        Role("earliest_recovery", "time", is_needed=False),
        Role("active", "flag", is_needed=False),
    )
)


class Declared(NamedTuple):
    """What a wide table or a list of nodes says beside its events."""

    cascades: np.ndarray | None = None
    nodes: np.ndarray | None = None
    untimed: np.ndarray | None = None  # the rows of sources that have their cascade's first time for lack of their own


@dataclass(frozen=True)
class Records:
    """At most one event for each node in each cascade."""

    names: np.ndarray  # of the cascades
    nodes: list[Any]
    cascade: np.ndarray
    node: np.ndarray
    first: np.ndarray  # the same array as `last` if every time is exact
    last: np.ndarray  # NaN if the node may have stayed inactive
    ends: np.ndarray  # for each cascade, from the column `end`; infinite without it
    recovery: np.ndarray | None  # [2, events], the earliest and the latest time, or NaN
    least: tuple[float, str]  # the smallest time in the table, and where it stands
    most: float  # the largest, repeats included
    dated: bool = False
    period: float = 0  # as in `Times`
    unit: float | None = None  # likewise
    has_earliest: bool = False
    date_order: str | None = None  # as it was given, or as the dates show it
    left_out: dict[str, int] = field(default_factory=dict)  # numbers of rows, by the reason
    notes: list[str] = field(default_factory=list)
    offsets: tuple[float, float] = (0, 0)  # from UTC, the least and the most
    local: Records | None = None  # the same with the times that the clock showed, if there are offsets
    untimed: np.ndarray | None = None  # as in `Declared`

    def each(self, reduce: np.ufunc, values: np.ndarray) -> np.ndarray:
        """`np.fmin` or `np.fmax` over each cascade's events; NaN if it has none."""
        result = np.full(len(self.names), np.nan)
        reduce.at(result, self.cascade, values)
        return result


def records(table: Table, given: dict[str, Any], declared: Declared | None = None) -> Records:
    """From a table of `EVENTS`. Without a cascade column it is one cascade. `given` holds the caller's options."""
    declared, times = declared or Declared(), table.times
    first, last = _bounds(times, "time", "earliest")
    dated, is_wide = times["time"].dated, declared.cascades is not None
    table.refuse(first > last, "earliest", lambda row: f"the time is {table.columns['time'].iloc[row]}; swap them")
    if "end" in times:
        table.refuse((times["end"].last <= 0) & (not dated), "end", "give the time when watching stopped")
    if "recovery" in times:
        table.refuse(times["recovery"].last <= first, "recovery", "give a time after the activation, or leave it blank")
    is_timed = ~np.isnan(first)
    cascade, names = _cascades(table, declared)
    node, nodes = _nodes(table, declared, is_timed)
    if "earliest" not in table:  # which `to_frame` writes, with times that are all meant
        is_complete = is_wide and len(table) == len(names) * len(nodes)
        table.check_times("time", given, len(names) if is_complete else None)

    is_event = is_timed & (activity(table.column("active"), table.place) > 0) if "active" in table else is_timed.copy()
    untimed = np.count_nonzero(~is_timed & (node >= 0)) * (not is_wide or bool(table.codes("time")))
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
    seen = Records(
        names,
        nodes.tolist(),
        cascade[keep],
        node[keep],
        **_timing(times, keep, cascade, len(names), table),
        dated=dated,
        period=times["time"].period,
        unit=times["time"].unit,
        has_earliest="earliest" in table,
        date_order=table.date_order,
        left_out=left_out,
        notes=table.notes,
        untimed=None if declared.untimed is None else declared.untimed[keep],
    )
    if (offsets := times["time"].offsets) is None or not (used := offsets[~np.isnan(last)]).any():
        return seen
    local = {role: own if own.offsets is None else own.shifted(own.offsets) for role, own in times.items()}
    timing = _timing(local, keep, cascade, len(names), table)
    return replace(seen, offsets=(used.min(), used.max()), local=replace(seen, **timing))


def _bounds(times: dict[str, Times], role: str, earliest: str) -> tuple[np.ndarray, np.ndarray]:
    """The earliest and the latest time of each row."""
    own = times[role]
    if earliest not in times:
        return own.first, own.last
    return np.where(np.isnan(times[earliest].first), own.first, times[earliest].first), own.last


def _timing(times: dict[str, Times], keep: Any, cascade: np.ndarray, count: int, table: Table) -> dict[str, Any]:
    """The fields of `Records` from `first` to `most`."""
    first, last = _bounds(times, "time", "earliest")
    ends = np.full(count, np.inf)
    if "end" in times:
        np.fmin.at(ends, cascade, times["end"].last)
    least, most = (np.inf, ""), -np.inf
    if not np.isnan(first).all():
        row = int(np.nanargmin(first))
        column = table.columns["time" if first[row] == times["time"].first[row] else "earliest"]
        least = (float(first[row]), f"{table.place} {column.index[row]}: {column.name} is {column.iloc[row]}")
        most = float(np.fmax(np.fmax.reduce(first), np.fmax.reduce(last)))
    recovery = None
    if "recovery" in times:
        soonest, latest = _bounds(times, "recovery", "earliest_recovery")
        recovery = np.stack([np.fmin(soonest, latest), latest])[:, keep]
        most = float(np.fmax.reduce(latest, initial=most))
    kept = last[keep]
    first = kept if first is last else first[keep]
    return {"first": first, "last": kept, "ends": ends, "recovery": recovery, "least": least, "most": most}


def _cascades(table: Table, declared: Declared) -> tuple[np.ndarray, np.ndarray]:
    if declared.cascades is not None:
        return table.columns["cascade"].to_numpy(np.int32), declared.cascades
    if "cascade" not in table:
        return np.zeros(len(table), dtype=np.int32), np.array([0][: len(table)], dtype=object)
    return table.filled_labels("cascade", "Cascades")


def _nodes(table: Table, declared: Declared, is_timed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R declares a cascade without events as `x,NA,NA`. With a time, `NA` may be a name."""
    if declared.nodes is not None:
        return table.columns["node"].to_numpy(np.int32), declared.nodes
    found = table.labels("node")
    table.refuse(is_timed & (found.code[0] < 0), "node", "name it, since the row has a time")
    is_absent = pd.Index(found.names, dtype=object, tupleize_cols=False).isin(ABSENT)
    if is_absent.any():
        found = found.without(is_absent & (np.bincount(found.code[0, is_timed], minlength=len(is_absent)) == 0))
    return found.code[0], found.names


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
