"""Stays to and from tables."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import InputError
from dmptorch.data.observations.rows import keys_of
from dmptorch.data.observations.stays import FOREVER, Stays
from dmptorch.io.grids import Source
from dmptorch.io.node_rows import KEYS, Steps, cascades_of, frame_of, nodes_of, notes_of, stated_in_steps, steps_of
from dmptorch.io.roles import Form, Role
from dmptorch.io.tables import Table, read_table

_WHEN = "(date|day|time)?(of)?({})(on|at|date|day|time)?"
STAYS = Form(
    (
        *KEYS,
        Role(
            "enter",
            "time",
            (_WHEN.format("enter(ed)?|entry|admi(t|tted|ssion)|arriv(al|ed)"), _WHEN.format("in|start|from")),
        ),
        Role(
            "leave",
            "time",
            (_WHEN.format("leave|left|exit|discharged?|depart(ure|ed)"), _WHEN.format("out|end|to|until")),
            is_coded=True,
        ),
    ),
    "--columns stays.{role}=NAME (columns=)",
)


def with_stays(
    data: Dataset, source: Source, in_steps: bool | None, date_order: str | None, **given: Any
) -> tuple[Dataset, tuple[str, ...]]:
    """With those stays in place of any others, and notes. `given` holds the `columns` and the `missing` codes."""
    if data.continuous:
        raise InputError("stays last whole steps, and these times are continuous; bin them into steps first")
    if data.from_first:
        raise InputError(
            "stays need a fixed time 0, and these cascades count from their first events; leave out "
            "from_first_event(), or read the cascades with one date as start="
        )
    table = read_table(source, STAYS, what="the table of stays", date_order=date_order or data.date_order, **given)
    if "cascade" in table:
        cascade = cascades_of(data, table)
    else:
        cascade = np.repeat(np.arange(len(data)), len(table))
        table = table.take(np.tile(np.arange(len(table)), len(data)))
    data, node = nodes_of(data, table)
    enter, leave = _steps(data, table, cascade, node, stated_in_steps(source, in_steps))

    order = np.lexsort((enter, node, cascade))
    table = table.take(order)
    cascade, node, enter, leave = (column[order] for column in (cascade, node, enter, leave))
    follows = np.diff(keys_of(cascade, node), prepend=-1) == 0
    previous_leave, lines = np.roll(leave, 1), table.columns["enter"].index
    table.refuse(
        follows & (enter <= previous_leave),
        "enter",
        lambda row: (
            f"that overlaps the stay of node {data.labels.names[node[row]]!r} in {table.place} {lines[row - 1]}, "
            "which includes the step of leaving; correct one of the two, or merge them"
        ),
    )
    begins = ~(follows & (enter == previous_leave + 1))  # stays that touch become one
    ends = np.roll(begins, -1)
    steps = (step.clip(-1, FOREVER) for step in (enter[begins], leave[ends]))
    stays = Stays.collect(len(data), cascade[begins], node[begins], *steps).from_time_zero()
    _refuse_absent_nodes(data, stays)
    return replace(data, stays=stays, origins=None), notes_of(table)


def to_frame(data: Dataset, stays: Stays) -> pd.DataFrame:
    leave = pd.Series(stays.leave, dtype="Int32").mask(stays.leave == FOREVER)
    return frame_of(data, stays, enter=stays.enter, leave=leave)


def _steps(
    data: Dataset, table: Table, cascade: np.ndarray, node: np.ndarray, in_steps: bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last step of each stay. A blank last one is infinite."""

    def is_watched(read: Steps) -> np.ndarray:
        return (read["enter"].first < data.events.end[cascade]) & ~(read["leave"].last < 0)

    read = steps_of(data, table, cascade, node, in_steps, is_watched)
    enter, leave = read["enter"].first, read["leave"].last
    table.refuse(np.isnan(enter), "enter", "give the first step of the stay, or 0 if it was from the start")
    for role, step in (("enter", enter), ("leave", leave)):
        table.refuse(step % 1 > 0, role, "give a whole step")
    entered = table.columns["enter"]
    table.refuse(
        leave < enter,
        "leave",
        lambda row: f"that is before its enter, {entered.iloc[row]}; correct one of the two, or name it in missing=",
    )
    return enter, np.where(np.isnan(leave), np.inf, leave)


def _refuse_absent_nodes(data: Dataset, stays: Stays) -> None:
    """A node must be present when it is tested, and at some step at which it may have activated."""
    seen = []
    if data.tests is not None:
        seen.append(("is tested", data.tests.cascade, data.tests.node, data.tests.time, data.tests.time))
    if data.reports is None and data.noise is None:  # a report or a noisy time may fall after the node has left
        sure = data.events.where(data.events.last < data.events.event_end)
        seen.append(("activates", sure.cascade, sure.node, sure.first, sure.last))
    for verb, cascade, node, first, last in seen:
        for row in np.flatnonzero(~stays.is_present(cascade, node, first, last))[:1]:
            when = f"at time {last[row]}" if first[row] == last[row] else f"between {first[row]} and {last[row]}"
            presence = stays.describe(cascade[row], node[row], data.events.end[cascade[row]])
            late = ", or call assume_reporting first if the times are those of reports" * (verb == "activates")
            raise InputError(
                f"node {data.labels.names[node[row]]!r} {verb} {when} in cascade {data.name(cascade[row])!r}, but is "
                f"{presence}; correct the time or its stays{late}"
            )
