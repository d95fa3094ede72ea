"""A study of households, or of other separate groups, from one line list."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dmptorch.data.cascades import Cascades, as_cascades
from dmptorch.data.contacts import Starts
from dmptorch.data.dataset import Dataset, checked_horizon
from dmptorch.data.errors import MAX_HORIZON, FitWarning, InputError
from dmptorch.data.events import Events
from dmptorch.data.graph import Graph, topology_of
from dmptorch.data.waiting import waiting
from dmptorch.data.wiring import pointers, spans
from dmptorch.io.atomic import PathLike
from dmptorch.io.clocks import Clock
from dmptorch.io.dates import DAY, Times
from dmptorch.io.line_list import PEOPLE, LineList
from dmptorch.io.steps import Extent

_MOST_EDGES = 50_000_000
_INSTANT = 1e-12  # of a continuous horizon
_MOST_WITH_A_CASE = 0.9  # of the groups, beyond which that is suspect
_SURELY_ENROLLED = 10  # groups that all have a case, from which that is taken to be by design


@dataclass(frozen=True, eq=False)
class Households:
    """A study of separate groups, from `read_households`.

    Attributes:
        graph: links all the members of each group.
        cascades: one cascade that holds all the groups, each on its own clock. Hidden members are not taken to be
            sources, unless you hide a source.
        people: the table, indexed by the graph's labels, for the `nodes` of a `Regression`. It gains the column
            `group_size`.
        notes: what was assumed and left out.

    Examples:
        >>> study = dt.read_households(pd.DataFrame({"home": [1, 1], "time": [0, 2]}), "home", horizon=5)
        >>> study.people["group_size"].tolist()
        [2, 2]
    """

    graph: Graph
    cascades: Cascades
    people: pd.DataFrame
    notes: tuple[str, ...]


@waiting("reading the households")
def read_households(
    table: PathLike | pd.DataFrame,
    group: str | None = None,
    *,
    time: str | None = None,
    end: str | None = None,
    infected: str | None = None,
    index: str | None = None,
    start: str | None = None,
    node: str | None = None,
    missing: Any = None,
    horizon: float | None = None,
    step: float | str | timedelta | None = None,
    date_order: str | None = None,
    continuous: bool = False,
    columns: Mapping[str, str | int] | None = None,
) -> Households:
    """Read a line list, with one row for each person. Everyone in a group can infect everyone else in it.

    The arguments from `group` to `node` name columns. One that is left out takes the column of its own name, or a usual
    one such as `household` or `onset`. The likelihood of the study is conditional on its sources. The groups may have
    50 million edges in all.

    Without `time`, the table holds final sizes, and `horizon` gives the steps in which an outbreak runs its course. If
    there is no `index` either, a fit learns the chance of infection from outside as the coefficient `source`, so the
    groups without a case must be in the table.

    Args:
        table: a file or a frame.
        group: each person's household or other group.
        time: when each case activated, as a number or a date, or as a period such as `3-5` in which that happened.
        end: the last time at which each person was followed. A step that was followed only in part is left out. By
            default all were followed for `horizon` steps. Without that too, they were followed as long as the longest
            outbreak lasted, but not past the table's latest time.
        infected: 1 or 0, or blank if unknown. A case without a time fell somewhere in its follow-up. By default whoever
            has a time is a case.
        index: 1 for the cases through which the groups were enrolled. They are the sources, and must lie in their
            group's step 0. By default they are each group's first cases.
        start: when each group's clock starts, as in a cohort that was enrolled before any case. By default it starts at
            the first source, and a group without a case is left out.
        node: each person's name, which may repeat in other groups. By default it is a frame's index, or `group:place`
            for a file.
        missing: a code for a blank, such as -1, or a list of codes, or either by column. Without a column, a code holds
            for the times, and unless it is 0 or 1 for flags and covariates too. Any other negative time is an error,
            unless the codes include `"none"`.
        horizon: the steps that are watched on each group's clock; by default up to the last `end`.
        step: as in `read_cascades`; by default 1, or a day.
        date_order: as in `read_cascades`.
        continuous: whether to keep fractions of a step.
        columns: the arguments from `group` to `node` as a dictionary, as the other readers take it.

    Examples:
        >>> people = pd.DataFrame({"home": [1, 1, 1], "onset": ["2024-03-01", "2024-03-04", None]})
        >>> dt.read_households(people, "home", time="onset", horizon=7).cascades.to_times()
        tensor([[0, 3, 7]])
    """
    if horizon is not None:
        checked_horizon(horizon, continuous)
    names = (group, time, end, infected, index, start, node)
    named = {role.name: name for role, name in zip(PEOPLE.roles, names, strict=True) if name is not None}
    listed = LineList(table, {**named, **(columns or {})}, missing=missing, date_order=date_order)
    times = listed.table.times
    if "time" in times:
        given = {"step": step, "horizon": horizon, "date_order": date_order}
        given["status"] = "infected" in listed.table or "index" in listed.table or None
        listed.refuse_unread_status()
        listed.table.check_times("time", given, len(listed.groups))
        step = "1d" if step is None and pd.api.types.is_timedelta64_dtype(listed.table.columns["time"]) else step
    extent = Extent.of(*times.values()) if "time" in times else Extent(False, 1, 0, 0, 0)
    clock = Clock.of(step, extent, continuous, listed.table.date_order)
    seen = (_timed if "time" in times else _final_sizes)(listed, clock, horizon)
    rows = np.flatnonzero(seen.is_kept)
    code = np.unique(listed.group[rows], return_inverse=True)[1]
    graph = Graph(_cliques(code, listed, rows), labels=listed.labels[rows])
    _, kind = checked_horizon(seen.horizon, continuous)
    ends: np.ndarray = np.full(1, seen.horizon, dtype=kind)
    events = Events.collect(0 * rows, np.arange(len(rows)), seen.first[rows], seen.last[rows], ends)
    starts = None if seen.start is None else Starts(seen.start[rows], clock.length)
    data = Dataset(
        events,
        ends[0].item(),
        topology_of(graph).labels,
        step=clock.step_length() if "time" in times else None,
        date_order=clock.date_order,
        node_starts=starts,
        sources_were_seen=bool(seen.first[rows].all() or not seen.last[rows].all()),
    )
    people = listed.people().iloc[rows].set_axis(listed.labels[rows])
    sizes = f"Groups: {code.max() + 1:,}, with {len(rows):,} people."
    notes = (*listed.table.notes, *clock.step.notes, sizes, *seen.notes)
    people = people if any(people.index.names) or people.index.nlevels > 1 else people.rename_axis("label")
    if "group_size" not in people:
        people = people.assign(group_size=np.bincount(code)[code])
    return Households(graph, as_cascades(data, notes), people, notes)


class _Seen(NamedTuple):
    """For each person. The range of times is as in `Events`, with the horizon for "not yet"."""

    first: np.ndarray
    last: np.ndarray
    is_kept: np.ndarray
    start: np.ndarray | None
    horizon: Any
    notes: list[str]


def _final_sizes(listed: LineList, clock: Clock, horizon: float | None) -> _Seen:
    table = listed.table
    if "infected" not in table:
        raise InputError(f"{table.where} needs the time of each case or its status; name a column time= or infected=")
    if horizon is None or (horizon < 2 and not clock.continuous):
        raise InputError(
            f"horizon is {horizon}, and final sizes need one: the steps in which an outbreak runs its course. "
            f"For dt.IC, the Reed-Frost model, give {np.bincount(listed.group).max() + 1}"
        )
    if "end" in table or "start" in table:
        raise InputError("final sizes have no clock, so all groups count as followed alike; drop the start and the end")
    status, is_index = listed.status(), listed.index_cases()
    has_case, has_index = (listed.any_in_group(mask) for mask in (status == 1, is_index))
    notes = ["There are no times, so only the final sizes count."]
    if "index" in table:
        table.refuse(has_case & ~has_index & (status == 1), "infected", "its group has no index case; mark one")
        soonest = _INSTANT * horizon if clock.continuous else 1
    elif has_case.all() and listed.group.max() + 1 >= _SURELY_ENROLLED:
        raise InputError(
            "every group has a case, so the groups were probably enrolled through one; mark those in a column index=, "
            "or include the groups without a case"
        )
    else:
        soonest = 0
        if (share := np.mean(np.bincount(listed.group, status == 1) > 0)) > _MOST_WITH_A_CASE:
            _warn(
                f"{share:.0%} of the groups have a case; if they were enrolled through one, the fit is wrong unless "
                "you mark those in a column index="
            )
        notes.append("Nobody is marked as an index case, so a fit learns the chance of being infected from outside.")
    if not clock.continuous and horizon < (largest := int(np.bincount(listed.group, status == 1).max())):
        _warn(f"a group has {largest} cases, whose chain may not fit into the horizon {horizon}; give a longer one")
    latest = np.nextafter(horizon, 0) if clock.continuous else horizon - 1
    first = np.where(is_index, 0, np.where(status == 0, horizon, soonest))
    last = np.where(is_index, 0, np.where(status == 1, latest, horizon))
    notes += _counted({"People of unknown status": np.isnan(status) & ~is_index})
    return _Seen(first, last, np.ones(len(first), dtype=bool), None, horizon, notes)


def _warn(message: str) -> None:
    warnings.warn(message, FitWarning, stacklevel=5)


def _timed(listed: LineList, clock: Clock, horizon: float | None) -> _Seen:
    table, is_index = listed.table, listed.index_cases()
    onset, end = _shown(listed, clock, "time"), _shown(listed, clock, "end").last
    time = onset.first
    status = listed.status() if "infected" in table else np.where(np.isnan(time) & ~is_index, 0.0, 1.0)
    problem = "this person is not infected; blank one cell, or name the code for no time in missing="
    table.refuse((status == 0) & ~np.isnan(time) & ~(time > end), "time", problem)
    time = np.where(status == 0, np.nan, time)
    status = np.where(np.isnan(time) & ~is_index, status, 1.0)
    is_after_end = (time > end) & ~is_index
    time[is_after_end], status[is_after_end] = np.nan, 0.0
    start = _starts(listed, clock, time, status, is_index)
    is_kept = ~np.isnan(start)
    if not is_kept.any():
        raise InputError(f"{table.where} has no case with a time; check the columns")
    start = np.nan_to_num(start)
    at = clock.steps(time, start)
    problem = "an index case is a source, and this is not in its group's step 0; mark only those, or drop the column"
    table.refuse(is_index & (np.abs(at) > 0), "time", problem)
    at[is_index] = 0.0
    by = np.where(is_index | np.isnan(at), at, clock.steps(onset.last, start))  # the last step of a period
    if "start" not in table:
        is_vague = (at == 0) & ~listed.any_in_group((at == 0) & ~(clock.steps(onset.last, start) > 0))
        table.refuse(is_vague, "time", "a first case starts its group's clock; give one time, or a column start=")
    table.refuse(is_kept & (end < start), "end", "that is before the group's clock starts; give a time like the cases'")
    is_untimed = (status == 1) & np.isnan(at)
    is_open_ended = "end" not in table and horizon is None
    stated_until = _until(listed, clock, onset.first, end, start)
    until = _until_latest_time(listed, clock, onset, start, is_untimed) if is_open_ended else stated_until
    is_in_part = (at >= until) & (at > 0)
    at[is_in_part], status[is_in_part] = np.nan, 0.0
    if "end" in table:
        table.refuse(is_kept & np.isnan(end) & np.isnan(at) & ~np.isnan(status), "end", "give the last time followed")
    notes = ["Each group's clock starts at its " + ("start." if "start" in table else "first source.")]
    if horizon is None:
        after_onset = clock.after(np.where(np.isnan(stated_until), by, at))
        horizon = float(np.nanmax(np.fmax(after_onset, stated_until)[is_kept], initial=clock.after(0.0)))
        if is_open_ended:
            notes.append(
                f"With no end of follow-up, all count as followed until the last case, {horizon:g} steps in, but "
                "nobody past the table's latest time."
            )
        if horizon > MAX_HORIZON and not clock.continuous:
            raise InputError(f"a group is followed for {horizon:,.0f} steps, above {MAX_HORIZON:,}; give a longer step")
    soonest = _INSTANT * horizon if clock.continuous else 1
    table.refuse(is_kept & is_untimed & (until <= soonest), "end", "this case has no step left to fall in; correct it")
    limit = np.fmin(until, horizon)
    latest = np.where(until > horizon, horizon, np.nextafter(limit, 0) if clock.continuous else limit - 1)
    first = np.where(np.isnan(at), np.where(status == 0, np.maximum(limit, soonest), soonest), at)
    last = np.where(np.isnan(at), np.where(is_untimed, latest, horizon), np.where(by < limit, by, horizon))
    is_period = by > at
    first = np.where(is_period & (first == 0) & listed.any_in_group(last == 0), soonest, first)
    counts = {
        "People left out, since their group has no case to start its clock": ~is_kept,
        "Further sources, in the step of their group's first": (at == 0) & listed.repeats_in_group(at == 0),
        "Cases in a period of several steps": is_period & is_kept,
        "Cases in a last step that was followed only in part, which is left out for everyone": is_in_part & is_kept,
        "Cases without a time, which fall after time 0 and within follow-up": is_untimed & is_kept,
        "Cases after their end of follow-up, which count as not infected until then": is_after_end & is_kept,
        f"Cases at or past the horizon {horizon:g}, which count as not infected until then": at >= horizon,
        "People of unknown status": np.isnan(status) & is_kept,
    }
    return _Seen(first, last, is_kept, start, horizon, notes + _counted(counts))


def _shown(listed: LineList, clock: Clock, role: str) -> Times:
    blank = np.full(len(listed.group), np.nan)
    return clock.shown(listed.table.times.get(role, Times(blank, blank, clock.dated)))


def _until(listed: LineList, clock: Clock, time: np.ndarray, end: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The first step that was not followed throughout. Among whole days or whole numbers, all of the `end` was."""
    if clock.continuous:
        return clock.after(clock.steps(end, start))
    grain = DAY if clock.dated or pd.api.types.is_timedelta64_dtype(listed.table.columns["time"]) else 1
    is_whole = not np.any(np.nan_to_num(np.stack([end] if clock.follows_calendar else [time, end, start])) % grain)
    is_label = clock.step.monthly or (is_whole and clock.length <= grain)  # a time then names its step
    return np.maximum(clock.steps(end, start) + 1 if is_label else clock.steps(end + grain * is_whole, start), 1)


def _until_latest_time(
    listed: LineList, clock: Clock, onset: Times, start: np.ndarray, is_untimed: np.ndarray
) -> np.ndarray:
    """`_until`, for a list that was taken at its latest time. It is NaN where the horizon alone ends the follow-up."""
    has_case = listed.any_in_group(~np.isnan(onset.first))
    if len(np.unique(start[has_case])) < 2:  # on one clock, the horizon already ends at the latest case
        return np.full(len(start), np.nan)
    latest = np.full(len(start), np.nanmax(np.fmax(onset.last, start)))
    until = _until(listed, clock, onset.first, latest, start)
    # A case without a time falls after time 0. If its group began at the latest time, that group was seen later still.
    was_seen_later = listed.any_in_group(is_untimed & (until <= clock.after(0.0)))
    return np.where(was_seen_later, np.nan, until)


def _starts(listed: LineList, clock: Clock, time: np.ndarray, status: np.ndarray, is_index: np.ndarray) -> np.ndarray:
    """Time 0 of each person's group, or NaN if it has none."""
    table = listed.table
    if "start" in table:
        given = _shown(listed, clock, "start").first
        start = listed.least_in_group(given)
        table.refuse(np.isnan(start) | (given > start), "start", "give all of a group's members the same start")
        table.refuse(time < start, "time", "that is before the group's start; correct one of them")
        return start
    start = clock.start_at(listed.least_in_group(np.where(is_index, time, np.nan) if "index" in table else time))
    problem = "its group has no index case with a time" if "index" in table else "no case in its group has a time"
    table.refuse(np.isnan(start) & (status == 1), "time", f"{problem}; give one, or name a column start=")
    table.refuse(time < start, "time", "that is before the index case; correct it, or drop the column of index cases")
    return start


def _counted(masks: dict[str, np.ndarray]) -> list[str]:
    return [f"{what}: {np.count_nonzero(mask):,}." for what, mask in masks.items() if mask.any()]


def _cliques(group: np.ndarray, listed: LineList, rows: np.ndarray) -> np.ndarray:
    """`[2, E]`, every ordered pair within a group."""
    sizes = np.bincount(group)
    if (edges := int(sizes @ (sizes - 1))) > _MOST_EDGES or not edges:
        name = listed.groups[listed.group[rows[group == sizes.argmax()][0]]]
        raise InputError(
            f"the groups make {edges:,} edges, and the largest, {name!r}, has {sizes.max():,} members; check that "
            f"{listed.table.columns['group'].name!r} names the households"
        )
    source = np.repeat(np.arange(len(group)), sizes[group])
    target = np.argsort(group, kind="stable")[spans(pointers(sizes)[group], sizes[group])]
    return np.stack([source, target])[:, source != target]
