"""A study of households, or of other separate groups, from one line list."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.cascades import Cascades, as_cascades
from dmptorch.data.contacts import Starts
from dmptorch.data.dataset import Dataset, checked_horizon
from dmptorch.data.enrolment import DESIGNS
from dmptorch.data.errors import InputError, choice
from dmptorch.data.events import Events
from dmptorch.data.graph import Graph, topology_of
from dmptorch.data.observations.imports import Imports
from dmptorch.data.observations.stays import FOREVER, Stays
from dmptorch.data.waiting import waiting
from dmptorch.data.wiring import pointers, spans
from dmptorch.io.atomic import PathLike
from dmptorch.io.clocks import Clock
from dmptorch.io.follow_up import final_sizes, timed
from dmptorch.io.line_list import PEOPLE, LineList
from dmptorch.io.steps import Extent

_MOST_EDGES = 50_000_000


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
    enter: str | None = None,
    imported: str | None = None,
    enrolment: str | None = None,
) -> Households:
    """Read a line list, with one row for each person. Everyone in a group can infect everyone else in it.

    The arguments from `group` to `node`, `enter` and `imported` name columns. One that is left out takes the column of
    its own name, or a usual one such as `household` or `onset`. The groups may have 50 million edges in all.

    The likelihood of the study is conditional on how each group entered it, which the notes state:

    - With `start`, the groups were a cohort before any case, and need no correction.
    - `"first-case"`, if every `index` case is its group's first. That is the source, and its time is exact.
    - `"any-case"`, if some are not. Each case had a small chance of enrolling its group.
    - `"first-report"`, without either column. The first recorded case is the source, unless `assume_reporting` or
      `assume_onsets` says that records are late or missed. Each group then had one introduction at an unknown time.

    Without `time`, the table holds final sizes, and `horizon` gives the steps in which an outbreak runs its course. If
    there is no `index` either, a fit learns the chance of infection from outside as the coefficient `source`, so the
    groups without a case must be in the table.

    Args:
        table: a file or a frame.
        group: each person's household or other group.
        time: when each case activated, as a number or a date, or as a period such as `3-5` in which that happened.
        end: the last time at which each person was followed. A step that was followed only in part is left out. By
            default all were followed for `horizon` steps, or else as long as the longest outbreak lasted. But nobody
            was followed past the table's latest time, unless there is a horizon and few cases are expected after then.
        infected: 1 or 0, or blank if unknown. A case without a time fell somewhere in its follow-up. By default whoever
            has a time is a case.
        index: 1 for the cases through which the groups were enrolled. With `start`, they must lie in step 0.
        start: when each group's clock starts, as in a cohort that was enrolled before any case. By default it starts at
            the first case, and a group without a case is left out.
        node: each person's name, which may repeat in other groups. By default it is a frame's index, or `group:place`
            for a file.
        missing: a code for a blank, such as -1, or a list of codes, or either by column. Without a column, a code holds
            for the times, and unless it is 0 or 1 for flags and covariates too. Any other negative time is an error,
            unless the codes include `"none"`.
        horizon: the steps that are watched on each group's clock; by default up to the last `end`.
        step: as in `read_cascades`; by default 1, or a day.
        date_order: as in `read_cascades`.
        continuous: whether to keep fractions of a step.
        columns: the arguments that name columns as a dictionary, as the other readers take it.
        enter: when each person joined the group, or blank for one who was there throughout. See `Cascades.with_stays`.
        imported: 1 for a later case that was infected outside its group. See `Cascades.assume_imported`.
        enrolment: one of the three designs above, in place of the one that the table suggests.

    Examples:
        >>> people = pd.DataFrame({"home": [1, 1, 1], "onset": ["2024-03-01", "2024-03-04", None]})
        >>> dt.read_households(people, "home", time="onset", horizon=7).cascades.to_times()
        tensor([[0, 3, 7]])
    """
    if horizon is not None:
        checked_horizon(horizon, continuous)
    names = (group, time, end, infected, index, start, node, enter, imported)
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
    if enrolment is not None:
        choice("enrolment", enrolment, tuple(DESIGNS))
    seen = (timed if "time" in times else final_sizes)(listed, clock, horizon, enrolment)
    rows = np.flatnonzero(seen.is_kept)
    code = np.unique(listed.group[rows], return_inverse=True)[1]
    graph = Graph(_cliques(code, listed, rows), labels=listed.labels[rows])
    _, kind = checked_horizon(seen.horizon, continuous)
    ends: np.ndarray = np.full(1, seen.horizon, dtype=kind)
    events = Events.collect(0 * rows, np.arange(len(rows)), seen.first[rows], seen.last[rows], ends)
    is_hidden = seen.is_hidden[rows]
    starts = None if seen.start is None else Starts(seen.start[rows], clock.length)
    data = Dataset(
        events.where(~is_hidden[events.node]),
        ends[0].item(),
        topology_of(graph).labels,
        hidden=np.flatnonzero(is_hidden),
        step=clock.step_length() if "time" in times else None,
        date_order=clock.date_order,
        node_starts=starts,
        sources_were_seen=bool(seen.first[rows].all() or not seen.last[rows].all()),
        enrolment=seen.enrolment,
        stays=_stays(seen.enter[rows]),
        imports=_imports(seen.is_imported[rows]),
    )
    people = listed.people().iloc[rows].set_axis(listed.labels[rows])
    sizes = f"Groups: {code.max() + 1:,}, with {len(rows):,} people."
    notes = (*listed.table.notes, *clock.step.notes, sizes, *seen.notes)
    people = people if any(people.index.names) or people.index.nlevels > 1 else people.rename_axis("label")
    if "group_size" not in people:
        people = people.assign(group_size=np.bincount(code)[code])
    return Households(graph, as_cascades(data, notes), people, notes)


def _stays(enter: np.ndarray) -> Stays | None:
    late = np.flatnonzero(enter > 0)
    return Stays.collect(1, 0 * late, late, enter[late], np.full(len(late), FOREVER)) if len(late) else None


def _imports(is_imported: np.ndarray) -> Imports | None:
    cases = np.flatnonzero(is_imported)
    return Imports.collect(1, 0 * cases, cases) if len(cases) else None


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
