"""Cascades to and from long tables."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.cascades import Cascades, clock
from dmptorch.data.errors import InputError, plain, some
from dmptorch.data.events import Events
from dmptorch.data.labels import Labels

COLUMNS = ("cascade", "node", "time")


def from_frame(
    frame: pd.DataFrame,
    horizon: float | None = None,
    *,
    nodes: Iterable[Hashable] | None = None,
    continuous: bool = False,
    place: str = "row",
) -> Cascades:
    """Build cascades from the columns that docs/data.md describes. Messages call a row `place` and its index."""
    if not isinstance(frame, pd.DataFrame) or not set(COLUMNS) <= set(frame.columns):
        found = some(frame.columns) if isinstance(frame, pd.DataFrame) else f"none, being a {type(frame).__name__}"
        raise InputError(f"the table needs the columns cascade, node and time, and has {found}")

    def refuse(bad: Any, problem: Callable[[Any], str]) -> None:
        if np.any(bad):
            row = int(np.argmax(bad))
            raise InputError(f"{place} {frame.index[row]}: {problem(frame.iloc[row].map(plain))}")

    def times(column: str) -> np.ndarray:
        given = frame[column] if column in frame else pd.Series(np.nan, frame.index)
        values = pd.to_numeric(given, errors="coerce").to_numpy(np.float64, na_value=np.nan)
        refuse(given.notna() & ~np.isfinite(values), lambda row: f"{column} is {row[column]!r}; give a number")
        refuse(values < 0, lambda row: f"{column} is {row[column]}; times count from 0")
        fraction = (values % 1 > 0) & (not continuous)
        refuse(fraction, lambda row: f"{column} is {row[column]}; give whole steps, or use continuous time")
        return values

    last, first, ends = times("time"), times("earliest"), times("end")
    is_event = frame["node"].notna().to_numpy()
    refuse(frame["cascade"].isna(), lambda row: "the cascade is blank; name it")
    refuse(~is_event & ~np.isnan(last), lambda row: f"time {row['time']} has no node; name it")
    first = np.where(np.isnan(first), last, first)
    refuse(is_event & np.isnan(first), lambda row: f"node {row['node']!r} has no time; give one, or remove the row")
    refuse(first > last, lambda row: f"earliest is {row['earliest']}, after the time {row['time']}; swap them")
    if horizon is None:
        latest = np.nanmax([0, *np.fmax(first, last)[is_event]])
        horizon = max(np.nextafter(latest, np.inf) if continuous else latest + 1, np.nanmax([0, *ends]))
    horizon, dtype = clock(horizon, continuous)
    refuse(first > horizon, lambda row: f"time {row['time']} is past the horizon {horizon}; raise the horizon")
    refuse(ends == 0, lambda row: "end is 0; give the time at which the cascade stopped being watched")

    cascade, names = pd.factorize(frame["cascade"])
    node, seen = pd.factorize(frame["node"])
    repeated = is_event & pd.Index(cascade * np.int64(len(seen) + 1) + node).duplicated()
    refuse(repeated, lambda row: f"node {row['node']!r} is in cascade {row['cascade']!r} twice; keep its first time")
    # Blanks turn a column of integers into floats.
    spelled = [int(name) if isinstance(name, float) and name.is_integer() else name for name in seen.tolist()]
    labels = Labels(spelled if nodes is None else nodes)
    end = np.full(len(names), float(horizon))
    np.fmin.at(end, cascade, ends)
    node = labels.locate(spelled, "the table")[node[is_event]]
    events = Events.collect(
        cascade[is_event], node, first[is_event], np.fmin(last, horizon)[is_event], end.astype(dtype)
    )
    return Cascades(
        events, horizon, labels, "seen" if nodes is None else "given", _names=np.asarray(names, dtype=object)
    )


def to_frame(cascades: Cascades) -> pd.DataFrame:
    events, kind = cascades._events, "Float64" if cascades.continuous else "Int64"
    empty = np.flatnonzero(np.diff(events.ptr) == 0)
    cascade = np.concatenate([events.cascade, empty])

    def padded(values: np.ndarray, blank: Any = False) -> Any:
        return pd.Series(values, dtype=kind).mask(np.broadcast_to(blank, len(values))).reindex(range(len(cascade)))

    labels = np.fromiter([*cascades.labels, None], dtype=object)
    columns = {
        "cascade": cascade if cascades._names is None else cascades._names[cascade],
        "node": pd.Series(labels[np.concatenate([events.node, np.full(len(empty), -1)])], dtype=object),
        "time": padded(events.last, (events.last == events.event_end) & (events.first == 0)),
    }
    if not cascades._is_exact:
        columns["earliest"] = padded(events.first)
    if (events.end < cascades.horizon).any():
        columns["end"] = events.end[cascade]
    order = np.lexsort((np.concatenate([events.last, np.zeros(len(empty))]), cascade))
    return pd.DataFrame(columns).iloc[order].reset_index(drop=True)
