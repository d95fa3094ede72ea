"""What a line list shows of each person, on the clock of that person's group."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dmptorch.data.enrolment import ANY_CASE, DESIGNS, FIRST_CASE
from dmptorch.data.errors import MAX_HORIZON, FitWarning, InputError
from dmptorch.io.clocks import Clock
from dmptorch.io.dates import DAY, Times
from dmptorch.io.line_list import LineList
from dmptorch.io.recruitment import design_of

_INSTANT = 1e-12  # of a continuous horizon
_MOST_WITH_A_CASE = 0.9  # of the groups, beyond which that is suspect
_SURELY_ENROLLED = 10  # groups that all have a case, from which that is taken to be by design
_MISSED_CASES = 3  # that are expected after a table's latest time; to see none then has a chance of 5%


class Seen(NamedTuple):
    """For each person. The range of times is as in `Events`, with the horizon for "not yet"."""

    first: np.ndarray
    last: np.ndarray
    is_kept: np.ndarray
    start: np.ndarray | None
    horizon: Any
    enrolment: str | None
    enter: np.ndarray  # the first step in which each is present
    is_imported: np.ndarray
    is_hidden: np.ndarray
    notes: list[str]


def final_sizes(listed: LineList, clock: Clock, horizon: float | None, enrolment: str | None) -> Seen:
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
    if "enter" in table or listed.imported_cases().any() or enrolment not in (None, FIRST_CASE):
        raise InputError(
            "final sizes cannot allow for late joiners, imported cases, or enrolment by other than the first case; "
            "give the cases' times, or give enter='none' and imported='none' and leave out enrolment="
        )
    if enrolment and "index" not in table:
        raise InputError("final sizes do not show which case enrolled each group; mark those in a column index=")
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
    nobody = np.zeros(len(first), dtype=bool)
    return Seen(first, last, ~nobody, None, horizon, None, np.zeros(len(first)), nobody, nobody, notes)


def _warn(message: str) -> None:
    warnings.warn(message, FitWarning, stacklevel=5)


def timed(listed: LineList, clock: Clock, horizon: float | None, enrolment: str | None) -> Seen:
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
    enrolment = design_of(listed, clock, time, enrolment)
    if enrolment not in (None, FIRST_CASE):  # an index case is then a case like any other
        is_index = np.zeros_like(is_index)
    start = _starts(listed, clock, time, status, is_index)
    is_kept = ~np.isnan(start)
    if not is_kept.any():
        raise InputError(f"{table.where} has no case with a time; check the columns")
    start = np.nan_to_num(start)
    at = clock.steps(time, start)
    problem = "an index case is a source, and this is not in its group's step 0; mark only those, or drop the column"
    table.refuse(is_index & (np.abs(at) > 0), "time", problem)
    at[is_index] = 0.0
    is_enrolled_later = _enrolled_later(listed, at, horizon, enrolment)
    by = np.where(is_index | np.isnan(at), at, clock.steps(onset.last, start))  # the last step of a period
    if "start" not in table:
        is_vague = (at == 0) & ~listed.any_in_group((at == 0) & ~(clock.steps(onset.last, start) > 0))
        table.refuse(is_vague, "time", "a first case starts its group's clock; give one time, or a column start=")
    table.refuse(is_kept & (end < start), "end", "that is before the group's clock starts; give a time like the cases'")
    is_untimed = (status == 1) & np.isnan(at)
    is_open_ended = "end" not in table and horizon is None
    stated_until = _until(listed, clock, onset.first, end, start)
    until = stated_until if "end" in table else _until_latest_time(listed, clock, onset, start, is_untimed)
    is_cut_short = "end" not in table and horizon is not None
    if is_cut_short and _missed_cases(at[is_kept & (at < horizon)], until[is_kept & (status == 0)]) < _MISSED_CASES:
        until, is_cut_short = stated_until, False
    is_in_part = (at >= until) & (at > 0)
    at[is_in_part], status[is_in_part] = np.nan, 0.0
    if "end" in table:
        table.refuse(is_kept & np.isnan(end) & np.isnan(at) & ~np.isnan(status), "end", "give the last time followed")
    notes = ["Each group's clock starts at its " + ("start." if "start" in table else "first case.")]
    if enrolment is not None:
        notes.append(f"Each group was enrolled through {DESIGNS[enrolment]}; enrolment= names another design.")
    if is_cut_short:
        notes.append("Cases were still arising at the table's latest time, so nobody counts as followed past it.")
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
    enter, is_imported = _arrivals(listed, clock, start, at, is_kept)
    is_imported &= (first > 0) & (last < horizon)
    is_hidden = np.isnan(status) & (enrolment is not None and not clock.continuous)  # and so could enrol nobody
    counts = {
        "People left out, since their group has no case to start its clock": ~is_kept,
        "People left out, since their group's index case came after the horizon": is_enrolled_later,
        "Further sources, in the step of their group's first": (at == 0) & listed.repeats_in_group(at == 0),
        "Cases in a period of several steps": is_period & is_kept,
        "Cases in a last step that was followed only in part, which is left out for everyone": is_in_part & is_kept,
        "Cases without a time, which fall after time 0 and within follow-up": is_untimed & is_kept,
        "Cases after their end of follow-up, which count as not infected until then": is_after_end & is_kept,
        f"Cases at or past the horizon {horizon:g}, which count as not infected until then": at >= horizon,
        "People of unknown status": np.isnan(status) & is_kept,
        "People who joined their group after its step 0": enter > 0,
        "Later cases that were imported": is_imported,
    }
    is_kept = is_kept & ~is_enrolled_later
    return Seen(
        first, last, is_kept, start, horizon, enrolment, enter, is_imported, is_hidden, notes + _counted(counts)
    )


def _enrolled_later(listed: LineList, at: np.ndarray, horizon: float | None, enrolment: str | None) -> np.ndarray:
    """The mask of those whose group would not be in a study that ended at the horizon."""
    if enrolment != ANY_CASE or horizon is None:
        return np.zeros(len(at), dtype=bool)
    if "index" not in listed.table:
        problem = f"that is past the horizon {horizon:g}, and it may have enrolled its group; name a column index="
        listed.table.refuse(at >= horizon, "time", problem)
    is_later = listed.least_in_group(np.where(listed.index_cases(), at, np.nan)) >= horizon
    if is_later[~np.isnan(at)].all():
        raise InputError(f"every index case comes after the horizon {horizon:g}; give a longer one")
    return is_later


def _arrivals(
    listed: LineList, clock: Clock, start: np.ndarray, at: np.ndarray, is_kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step in which each person joined, and the mask of the imported cases."""
    enter = np.nan_to_num(clock.steps(_shown(listed, clock, "enter").first, start)).clip(0, MAX_HORIZON) * is_kept
    is_imported = listed.imported_cases() & is_kept
    listed.table.refuse(at < enter, "time", "that is before this person joined the group; correct one of the two")
    if clock.continuous and ((enter > 0) | (is_imported & (at > 0))).any():
        raise InputError(
            "late joiners and imported cases need whole steps; leave out continuous=True, or give enter='none' and "
            "imported='none'"
        )
    return enter, is_imported


def _missed_cases(times: np.ndarray, until: np.ndarray) -> float:
    """How many cases the others would add after their `until`, at the rates that the cases' `times` show."""
    times, until = np.sort(times[times > 0]), np.sort(np.nan_to_num(until, nan=np.inf))
    unwatched = np.searchsorted(until, times, side="right")
    at_risk = len(times) - np.searchsorted(times, times) + len(until) - unwatched
    return float((unwatched / at_risk).sum())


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
    start = clock.start_at(listed.least_in_group(np.where(is_index, time, np.nan) if is_index.any() else time))
    problem = "its group has no index case with a time" if is_index.any() else "no case in its group has a time"
    table.refuse(np.isnan(start) & (status == 1), "time", f"{problem}; give one, or name a column start=")
    table.refuse(time < start, "time", "that is before the index case; correct it, or name another enrolment=")
    return start


def _counted(masks: dict[str, np.ndarray]) -> list[str]:
    return [f"{what}: {np.count_nonzero(mask):,}." for what, mask in masks.items() if mask.any()]
