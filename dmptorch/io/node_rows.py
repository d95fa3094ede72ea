"""What tables of tests and of stays share: their cascades, their nodes, and their times on the study's clock."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import MAX_HORIZON, InputError, some
from dmptorch.data.labels import Labels
from dmptorch.data.observations.rows import Rows
from dmptorch.io.clocks import Clock
from dmptorch.io.dates import Times
from dmptorch.io.labels import near_duplicates
from dmptorch.io.roles import CASCADE, NODE, PERSON, bare
from dmptorch.io.tables import Table

KEYS = (
    CASCADE._replace(usual=("(cascade|outbreak|epidemic|simulation)(id|name|no|number)?",)),
    PERSON._replace(usual=(*PERSON.usual, NODE.usual[0])),
)
IN_STEPS = "in_steps"
"""The entry of `attrs` that marks a frame whose times are steps."""
Steps = dict[str, Times]


def cascades_of(data: Dataset, table: Table) -> np.ndarray:
    """The number of each row's cascade."""
    names = Labels(range(len(data)) if data.names is None else data.names)
    code, named = table.filled_labels("cascade", "Cascades")
    found = names.find(named)[code]
    table.refuse(found < 0, "cascade", f"there is no such cascade; the cascades are {some(names.names)}")
    return found


def nodes_of(data: Dataset, table: Table) -> tuple[Dataset, np.ndarray]:
    """The data set with any nodes that it must gain, and the position of each row's node in it."""
    code, named = table.filled_labels("node")
    if data.naming in ("seen", "tested"):  # a node that stayed inactive has no reason to be among the events
        new = named[data.labels.find(named) < 0].tolist()
        table.notes += near_duplicates("Nodes", [*new, *data.labels.names]) if new else []
        data = data.with_nodes(new)
    node = data.labels.find(named)[code]
    table.refuse(node < 0, "node", f"there is no such node; the nodes are {some(data.labels.names)}")
    return data, node


def steps_of(
    data: Dataset,
    table: Table,
    cascade: np.ndarray,
    node: np.ndarray,
    in_steps: bool | None,
    is_watched: Callable[[Steps], np.ndarray],
) -> Steps:
    """The columns of times, in steps of each row's cascade or household.

    Numbers may be steps already, or times like those that the cascades were read from. Unless the caller says which,
    the reading is taken under which more rows are watched.

    Args:
        is_watched: gives the mask of the rows that lie within their cascade, under some reading.
    """
    given, clock = table.times, Clock.of_data(data)
    role, times = next(iter(given.items()))
    is_filled, starts = ~np.isnan(times.first), data.node_starts or data.starts
    if not is_filled.any():
        return given
    if times.dated and not clock.dated:
        table.refuse(is_filled, role, "give a step, or read the cascades from dates too")
    if clock.dated and not times.dated:
        table.refuse(
            times.first > MAX_HORIZON, role, "that is no step; if it is a spreadsheet's date, format it as one"
        )
    if starts is not None and starts.step is None and times.dated:
        raise InputError(f"starting_at took these cascades off their dates; add the dates of {table.where} before that")
    on_clock = None
    if starts is not None and starts.step is not None and times.dated == clock.dated:
        start = starts.times[node if data.node_starts else cascade]
        shown = {role: clock.shown(own) for role, own in given.items()}
        on_clock = {
            role: Times(clock.steps(own.first, start), clock.steps(own.last, start), False)
            for role, own in shown.items()
        }
    if in_steps is None and bare(table.columns[role].name) == "step":
        in_steps = True
    if on_clock is not None and (times.dated or in_steps is False or (data.from_first and not in_steps)):
        return on_clock
    if data.from_first and not in_steps:
        raise InputError(f"these cascades count from their first events, so date {table.where}, or give all one start")
    if clock.dated and times.unit not in (None, clock.length) and not in_steps:
        table.refuse(is_filled, role, f"a step is {clock.step.spelled}, which is not this unit; give dates, or steps")
    if on_clock is None or in_steps or _are_equal(given, on_clock):
        return given
    lead = int(is_watched(on_clock).sum() - is_watched(given).sum())
    if not lead:
        raise InputError(
            f"{table.where}: the times may be steps, or be on the clock of the table that the cascades came from; give "
            "--in-steps yes (in_steps=True) if they are steps, and otherwise no (False)"
        )
    reading = "on the clock of the cascades' own table" if lead > 0 else "steps"
    table.notes.append(f"The times are read as {reading}; --in-steps (in_steps=) changes that.")
    return on_clock if lead > 0 else given


def stated_in_steps(source: Any, in_steps: bool | None) -> bool | None:
    """What the caller says, or else what a frame that we made does."""
    return source.attrs.get(IN_STEPS) if in_steps is None and isinstance(source, pd.DataFrame) else in_steps


def notes_of(table: Table) -> tuple[str, ...]:
    """They name the table, as they will stand among those of the cascades."""
    return tuple(f"In {table.where}: {note}" for note in dict.fromkeys(table.notes))


def frame_of(data: Dataset, rows: Rows, **columns: Any) -> pd.DataFrame:
    """The names of the rows' cascades and nodes, followed by the `columns`."""
    cascade = rows.cascade if data.names is None else data.names[rows.cascade]
    frame = pd.DataFrame({"cascade": cascade, "node": data.labels.take(rows.node), **columns})
    frame.attrs[IN_STEPS] = True
    return frame


def _are_equal(one: Steps, other: Steps) -> bool:
    return all(np.array_equal(one[role].first, other[role].first, equal_nan=True) for role in one)
