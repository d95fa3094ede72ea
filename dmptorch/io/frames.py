"""Cascades to and from tables."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.contacts import Starts
from dmptorch.data.dataset import Dataset, checked_horizon
from dmptorch.data.errors import MAX_HORIZON, InputError, choice, some
from dmptorch.data.events import Events
from dmptorch.data.labels import Labels
from dmptorch.io import clocks
from dmptorch.io.columns import NEEDED, SAMPLE, Columns, by_number, candidates, long_columns, role, settle
from dmptorch.io.dates import ORDERS
from dmptorch.io.records import Records, records
from dmptorch.io.survey import SMALL, Survey
from dmptorch.io.wide import melted, wide_rows

_NOT_RECOVERED = "Events with a blank recovery, taken as not recovered by the end (if unknown, give earliest_recovery)"


@dataclass(frozen=True)
class Options:
    """How to read a table; `read_cascades` describes each."""

    horizon: float | None = None
    nodes: Iterable[Hashable] | None = None
    continuous: bool = False
    step: Any = None
    start: Any = None
    end: Any = None
    columns: Columns = None
    layout: str | None = None
    date_order: str | None = None
    never: Any = None

    def __post_init__(self) -> None:
        if self.horizon is not None:
            checked_horizon(self.horizon, self.continuous)
        if self.date_order is not None:
            choice("date_order", self.date_order, ORDERS)

    def records(self, table: pd.DataFrame, place: str) -> Records:
        """The events of a long table. A doubt that these options do not settle is an error."""
        seen = records(table, place, self.date_order, self.never)
        for doubt in seen.doubts:
            if all(getattr(self, name) is None for name in doubt.settle):
                raise InputError(doubt.message)
        return seen

    def clock(self, survey: Survey) -> clocks.Clock:
        return clocks.choose(survey, self.horizon, self.continuous, self.step, self.start, self.end, self.date_order)


def from_frame(frame: pd.DataFrame, horizon: float | None = None, **options: Any) -> tuple[Dataset, tuple[str, ...]]:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"the table is a {type(frame).__name__}; give a DataFrame with cascade, node and time")
    asked = Options(horizon, **options)
    if asked.layout is not None:
        choice("layout", asked.layout, ("long", "wide"))
    is_indexed = asked.layout == "wide" and not asked.columns and not isinstance(frame.index, pd.RangeIndex)
    frame = frame.reset_index() if is_indexed else _with_index(frame, asked)  # `pivot` leaves the names there
    if asked.layout != "wide" and (found := long_columns(list(frame.columns), asked.columns, "the table")):
        found, notes = settle(found, frame.iloc[:SAMPLE], asked.columns, "the table")
        table = pd.DataFrame({wanted: frame.iloc[:, k] for wanted, k in found.items()}, copy=False)
    else:
        table, notes = melted(frame, asked.columns, asked.layout, "row", is_indexed)
    return from_records(asked.records(table, "row"), asked, notes)


def _with_index(frame: pd.DataFrame, asked: Options) -> pd.DataFrame:
    """With the levels of the index that hold what the columns lack, or that may group the rows into cascades."""
    header, names = list(frame.columns), list(frame.index.names)
    taken, given = candidates(header, asked.columns), list((asked.columns or {}).values())
    if any(map(by_number, given)):  # which count the columns alone
        return frame
    is_long = asked.layout != "wide" and long_columns(header, asked.columns, "the table") is not None
    if not is_long and len(header) > 3 and "time" not in taken and wide_rows(header, asked.columns, False):
        return frame
    lacking = {"cascade"} if is_long else set(NEEDED)
    lacking -= {*taken, *(asked.columns or {})}
    frame = frame.copy(deep=False)
    for level, name in reversed(list(enumerate(names))):
        is_wanted = name is not None and (name in given or role(name) in lacking)
        may_group = is_long and lacking and level == 0 and role(name) is None
        values = frame.index.get_level_values(level)
        if name not in header and (is_wanted or (may_group and values.has_duplicates)):
            frame.insert(0, "" if name is None else name, values, allow_duplicates=True)
    return frame


def from_records(
    seen: Records,
    options: Options,
    notes: Iterable[str],
    clock: clocks.Clock | None = None,
    labels: Labels | None = None,
) -> tuple[Dataset, tuple[str, ...]]:
    """Put events into steps, on a `clock` and over `labels` that come from them unless given. Also gives the notes."""
    clock = clock or options.clock(Survey.of(seen))
    doubts = [f"{doubt.message}." for doubt in seen.doubts if options.never is None and "never" in doubt.settle]
    notes = [*notes, *seen.notes, *doubts, *clock.notes]
    seen = (clock.local and seen.local) or seen
    if seen.untimed is not None:
        earlier = np.maximum(seen.first - clock.step * seen.untimed, -np.inf if clock.start is None else clock.start)
        seen = replace(seen, first=earlier, last=earlier)
    begin = seen.each(np.fmin, seen.first)
    start = begin if clock.start is None else np.full(len(begin), clock.start)
    first = clock.steps(seen.first, start[seen.cascade])
    last = first if seen.first is seen.last else clock.steps(seen.last, start[seen.cascade])
    stated = clock.elapsed(seen.ends, start)
    stated = stated if clock.continuous else np.ceil(stated - clock.slack(seen.ends))
    end = np.minimum(stated, clock.after(clock.steps(np.full(len(start), clock.end), start)))
    watched = (end > 0) & (start <= clock.end)  # false of a cascade that has no first event to start at

    recovery = [] if seen.recovery is None else [clock.steps(row, start[seen.cascade]) for row in seen.recovery]
    horizon = options.horizon
    if horizon is None:
        latest = np.fmin(
            seen.each(np.fmax, reduce(np.fmax, recovery, np.fmax(first, last))), end if clock.continuous else end - 1
        )
        horizon = clock.after(latest[watched & ~np.isnan(begin)].max(initial=0))
        horizon = max(horizon, end[watched & np.isfinite(stated)].max(initial=0))
        if options.end is not None and np.isfinite(clock.end):  # the quiet time until then was watched too
            until = end[watched].max(initial=0)
            if clock.continuous or until <= max(horizon, SMALL):
                horizon = max(horizon, until)
            else:
                notes.append(f"The quiet steps from {horizon:g} to {until:,.0f} are left out; --horizon keeps them.")
        if horizon > MAX_HORIZON and not clock.continuous:
            raise InputError(
                f"the cascades last {horizon:,.0f} steps, and the limit is {MAX_HORIZON:,}; "
                "give a longer --step, or a --horizon"
            )
    horizon, dtype = checked_horizon(horizon, clock.continuous)
    end = np.where(watched, np.minimum(end, horizon), 0)
    unwatched = first >= end[seen.cascade]
    late = int(np.count_nonzero(unwatched & (first >= horizon) & (end == horizon)[seen.cascade]))
    sources = np.bincount(seen.cascade[(first == 0) & ~unwatched], minlength=len(end))
    empty = np.isnan(begin)
    counts = {
        **seen.left_out,
        f"Events left out at or past the horizon {horizon:g}": late,
        "Events left out after watching ends": np.count_nonzero(unwatched) - late,
        "Cascades left out for starting after watching ends": np.count_nonzero(~watched & ~empty),
        f"Cascades left out for having no events ({some(seen.names[~watched & empty], 3)})": np.sum(~watched & empty),
        f"Cascades without events ({some(seen.names[watched & empty], 3)})": np.sum(watched & empty),
        _NOT_RECOVERED: np.count_nonzero(np.isnan(recovery[0])) if recovery else 0,
        "Cascades censored before the horizon": np.count_nonzero(watched & (end < horizon)),
        "Sources at time 0 beyond each cascade's first": int((sources - 1).clip(min=0).sum()),
        "Cascades with several sources at time 0": np.count_nonzero(sources > 1),
    }
    notes += [f"{what}: {count:,}." for what, count in counts.items() if count]

    if labels is None:
        labels = Labels(seen.nodes if options.nodes is None else options.nodes)
    node = labels.locate(seen.nodes, "the table").astype(np.int32)[seen.node]
    is_exact = first is last
    first = np.minimum(first, horizon, out=first).astype(dtype, copy=False)
    last = first if is_exact else np.fmin(last, horizon).astype(dtype)
    names, naming = seen.names[watched], "seen" if options.nodes is None else "given"

    def collected(earliest: np.ndarray, latest: np.ndarray) -> Events:
        events = Events.collect(seen.cascade, node, earliest, latest, end.astype(dtype))
        return events if watched.all() else events.take(np.flatnonzero(watched))

    # A node tries for at least one step, even if it recovers within the step that it activated in.
    recovered = None
    if recovery:
        recovered = collected(*(np.fmin(np.where(recovery[1] <= first, first + 1, t), horizon) for t in recovery))
    is_in_steps = clock.start == 0 and clock.step == 1
    data = Dataset(
        collected(first, last),
        horizon,
        labels,
        naming,
        names=names,
        recoveries=recovered,
        from_first=clock.start is None,
        step=clock.spelled,
        starts=None if is_in_steps or clock.continuous else Starts(start[watched], clock.length),
    )
    return data, tuple(notes)


def to_frame(data: Dataset) -> pd.DataFrame:
    events, kind = data.events, "Float64" if data.continuous else "Int64"
    empty = np.flatnonzero(np.diff(events.ptr) == 0)
    cascade = np.concatenate([events.cascade, empty])

    def padded(values: np.ndarray, blank: Any = False) -> Any:
        return pd.Series(values, dtype=kind).mask(np.broadcast_to(blank, len(values))).reindex(range(len(cascade)))

    labels = np.fromiter([*data.labels.names, None], dtype=object)
    columns = {
        "cascade": cascade if data.names is None else data.names[cascade],
        "node": pd.Series(labels[np.concatenate([events.node, np.full(len(empty), -1)])], dtype=object),
        "time": padded(events.last, (events.last == events.event_end) & (events.first == 0)),
    }
    if not events.is_exact or not _reads_back(data):
        columns["earliest"] = padded(events.first)
    if (events.end < data.horizon).any():
        columns["end"] = events.end[cascade]
    if data.recoveries is not None:
        later, (here, there) = data.recoveries, events.shared(data.recoveries)
        exact = data.recoveries.is_exact
        for name, times in [("recovery", later.last), ("earliest_recovery", later.first)][: 2 - exact]:
            values = np.full(len(events.node), -1, dtype=times.dtype)
            values[here] = times[there]
            columns[name] = padded(values, values < 0)
    order = np.lexsort((np.concatenate([events.last, np.zeros(len(empty))]), cascade))
    return pd.DataFrame(columns).iloc[order].reset_index(drop=True)


def _reads_back(data: Dataset) -> bool:
    """Whether a reader would leave these times alone. If not, the column `earliest` tells it to."""
    events = data.events
    if not data.continuous and events.last.max(initial=0) > SMALL:
        return False
    if (np.diff(events.ptr) == 0).any() and events.first.min(initial=np.iinfo(np.int32).max) < SMALL:
        return True
    return 5 * len(np.unique(events.cascade[events.first == 0])) >= len(data)
