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
from dmptorch.io.cells import refuse
from dmptorch.io.node_rows import cascades_of, frame_of, nodes_of, steps_of, with_columns

COLUMNS = ("node", "enter", "leave")


def with_stays(data: Dataset, frame: Any) -> Dataset:
    """With the stays in `frame` in place of any others. Messages name a row by its index."""
    if data.continuous:
        raise InputError("stays last whole steps, and these times are continuous; bin them into steps first")
    if data.from_first:
        raise InputError(
            "stays need a fixed time 0, and these cascades count from their first events; leave out "
            "from_first_event(), or read the cascades with one date as start="
        )
    table = with_columns(frame, "stays", COLUMNS)
    place = table.attrs.get("place", "row")
    for name in table.columns.difference(["enter", "leave"]):
        refuse(table[name].isna(), table[name], place, "fill it in, or leave the row out")
    if "cascade" in table:
        cascade = cascades_of(data, table["cascade"], place)
    else:
        cascade = np.repeat(np.arange(len(data)), len(table))
        table = table.iloc[np.tile(np.arange(len(table)), len(data))]
    data, node = nodes_of(data, table["node"], place)
    enter, leave = _steps(data, cascade, table, place)

    order = np.lexsort((enter, node, cascade))
    table = table.iloc[order]
    cascade, node, enter, leave = (column[order] for column in (cascade, node, enter, leave))
    follows = np.diff(keys_of(cascade, node), prepend=-1) == 0
    previous_leave = np.roll(leave, 1)
    refuse(
        follows & (enter <= previous_leave),
        table["enter"],
        place,
        lambda row: (
            f"that overlaps the stay of node {data.labels.names[node[row]]!r} in {place} {table.index[row - 1]}, "
            "which includes the step of leaving; correct one of the two, or merge them"
        ),
    )
    begins = ~(follows & (enter == previous_leave + 1))  # stays that touch become one
    ends = np.roll(begins, -1)
    steps = (step.clip(-1, FOREVER) for step in (enter[begins], leave[ends]))
    stays = Stays.collect(len(data), cascade[begins], node[begins], *steps).from_time_zero()
    _refuse_absent_nodes(data, stays)
    return replace(data, stays=stays, origins=None)


def to_frame(data: Dataset, stays: Stays) -> pd.DataFrame:
    leave = pd.Series(stays.leave, dtype="Int32").mask(stays.leave == FOREVER)
    return frame_of(data, stays, enter=stays.enter, leave=leave)


def _steps(data: Dataset, cascade: np.ndarray, table: pd.DataFrame, place: str) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last step of each stay. A blank last one is infinite."""
    enter, leave = (steps_of(data, cascade, table[name], place, "stays") for name in ("enter", "leave"))
    refuse(np.isnan(enter), table["enter"], place, "give the first step of the stay, or 0 if it was from the start")
    for name, step in (("enter", enter), ("leave", leave)):
        refuse(step % 1 > 0, table[name], place, "give a whole step")
    refuse(
        leave < enter,
        table["leave"],
        place,
        lambda row: f"that is before its enter, {table['enter'].iloc[row]}; correct one of the two",
    )
    return enter, np.where(np.isnan(leave), np.inf, leave)


def _refuse_absent_nodes(data: Dataset, stays: Stays) -> None:
    """A node must be present when it is tested, and at some step at which it may have activated."""
    seen = []
    if data.tests is not None:
        seen.append(("is tested", data.tests.cascade, data.tests.node, data.tests.time, data.tests.time))
    if not data.observation.errs:  # a report or a noisy time may fall after the node has left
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
