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
from dmptorch.io import watching
from dmptorch.io.dates import ORDERS
from dmptorch.io.events import long_layout
from dmptorch.io.grids import grids_of
from dmptorch.io.records import Declared, Records, records
from dmptorch.io.roles import Columns, Unfit
from dmptorch.io.survey import SMALL, Survey
from dmptorch.io.tables import Table
from dmptorch.io.wide import melted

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

    @property
    def of_table(self) -> dict[str, Any]:
        """Those that a `Table` takes."""
        return {"missing": self.never, "date_order": self.date_order, "option": "never"}

    def records(self, table: Table, declared: Declared | None = None) -> Records:
        return records(table, vars(self), declared)

    def watch(self, survey: Survey, date_order: str | None) -> watching.Watch:
        asked = watching.Asked(self.horizon, self.continuous, self.step, self.start, self.end, date_order)
        return watching.choose(survey, asked)


def from_frame(frame: pd.DataFrame, horizon: float | None = None, **options: Any) -> tuple[Dataset, tuple[str, ...]]:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"the table is a {type(frame).__name__}; give a DataFrame with cascade, node and time")
    asked = Options(horizon, **options)
    if asked.layout is not None:
        choice("layout", asked.layout, ("long", "wide"))
    refusal = None
    if asked.layout != "wide":
        try:
            layout = long_layout(grids_of(frame), asked.columns)
        except Unfit as error:
            refusal = error
        else:
            return from_records(asked.records(layout.read(**asked.of_table)), asked)
    is_indexed = not asked.columns and not isinstance(frame.index, pd.RangeIndex)  # `pivot` leaves the names there
    is_indexed &= asked.layout == "wide"
    frame = frame.reset_index() if is_indexed else frame
    table, declared = melted(frame, asked.columns, asked.layout, "row", refusal, asked.of_table, is_indexed)
    return from_records(asked.records(table, declared), asked)


def from_records(
    seen: Records, options: Options, watch: watching.Watch | None = None, labels: Labels | None = None
) -> tuple[Dataset, tuple[str, ...]]:
    """Put events into steps, under a `watch` and over `labels` that come from them unless given. Also gives notes."""
    watch = watch or options.watch(Survey.of(seen), seen.date_order)
    clock, notes = watch.clock, [*seen.notes, *watch.notes]
    seen = (watch.local and seen.local) or seen
    if seen.untimed is not None:
        earlier = seen.first - clock.step.size * seen.untimed
        earlier = earlier if watch.start is None else np.maximum(earlier, watch.start)
        seen = replace(seen, first=earlier, last=earlier)
    begin = seen.each(np.fmin, seen.first)
    start = clock.start_at(begin) if watch.start is None else np.full(len(begin), watch.start)
    first = clock.steps(seen.first, start[seen.cascade])
    last = first if seen.first is seen.last else clock.steps(seen.last, start[seen.cascade])
    if watch.start is None and not seen.has_earliest:
        for vague in np.flatnonzero(seen.each(np.fmin, last) > 0)[:1]:
            raise InputError(
                f"the first event of cascade {seen.names[vague]!r} is a period of several steps, so it cannot start "
                "the clock; give a longer --step, or one --start for all"
            )
    stated = clock.elapsed(seen.ends, start)
    stated = stated if clock.continuous else np.ceil(stated - clock.slack(seen.ends))
    end = np.minimum(stated, clock.after(clock.steps(np.full(len(start), watch.end), start)))
    watched = (end > 0) & (start <= watch.end)  # false of a cascade that has no first event to start at

    recovery = [] if seen.recovery is None else [clock.steps(row, start[seen.cascade]) for row in seen.recovery]
    horizon = options.horizon
    if horizon is None:
        latest = np.fmin(
            seen.each(np.fmax, reduce(np.fmax, recovery, np.fmax(first, last))), end if clock.continuous else end - 1
        )
        horizon = clock.after(latest[watched & ~np.isnan(begin)].max(initial=0))
        horizon = max(horizon, end[watched & np.isfinite(stated)].max(initial=0))
        if options.end is not None and np.isfinite(watch.end):  # the quiet time until then was watched too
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
        "Events in a period of several steps": 0 if seen.has_earliest else np.count_nonzero(last > first),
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
    is_in_steps = watch.start == 0 and clock.length == 1
    data = Dataset(
        collected(first, last),
        horizon,
        labels,
        naming,
        names=names,
        recoveries=recovered,
        from_first=watch.start is None,
        step=clock.step_length(is_guessed=options.step is None),
        date_order=clock.date_order,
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
