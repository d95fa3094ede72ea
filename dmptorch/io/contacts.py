"""Reading lists of contacts, such as SocioPatterns' `t i j`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.contacts import Contacts
from dmptorch.data.errors import InputError
from dmptorch.data.graph import Graph
from dmptorch.data.waiting import waiting
from dmptorch.data.wiring import spans
from dmptorch.io.atomic import PathLike
from dmptorch.io.clocks import Clock
from dmptorch.io.dates import spell_date
from dmptorch.io.edge_list import read_pairs, refuse_other_ends
from dmptorch.io.grids import Source
from dmptorch.io.roles import SOURCE, TARGET, TIME, Columns, Form, Role
from dmptorch.io.steps import Extent
from dmptorch.io.tables import Layout, look_at

_WHEN = "(contact|meeting)?(t|time|date|day)?(of)?({})(t|time|date|day|at)?"
CONTACTS = Form(
    (
        TIME._replace(usual=(*TIME.usual, _WHEN.format("contact|meeting|start(ed)?|begin|first"))),
        SOURCE,
        TARGET,
        Role("end", "time", (_WHEN.format("end(ed)?|stop|until|finish|last|terminus"),), is_needed=False),
        Role("count", "number", ("n|(n|num|number|numberof)?(contacts|meetings)|counts",), is_needed=False),
    ),
    "--columns contacts.{role}=NAME (columns=)",
    order=("time", "source", "target"),
)
_TIMESTAMP = 1e8  # from which a number is a Unix time, and does not count from the start of a study
_MOST_STEPS = 100_000_000  # over all rows


@waiting("reading the contacts")
def read_contacts(
    path: PathLike | pd.DataFrame,
    step: Any = None,
    *,
    start: Any = None,
    directed: bool = False,
    columns: Mapping[str, str | int] | None = None,
    missing: Any = None,
    date_order: str | None = None,
) -> Contacts:
    """Read a table with one contact in each row, and count the contacts in steps.

    Its roles are `time`, `source` and `target`, and without a header they stand in that order. With an `end`, a row is
    a contact in each step from its time to its end, both included. With a `count`, it stands for so many. A row that
    names nobody at one end is left out. Unless `directed`, a meeting that both sides list at one time counts once.

    Args:
        path: a file or a frame.
        step: as in `read_cascades`, but of a fixed length; by default 1, or a day. Read the cascades with the same.
        start: the time at which step 0 begins. By default it is 0, or for dates and Unix times the step before the
            first contact.
        directed: whether a contact is a try from its source to its target alone, and not both ways.
        columns: names, or numbers from 1, by role.
        missing: the codes for nobody, such as -1, or `"none"`.
        date_order: as in `read_cascades`.

    Examples:
        >>> meetings = pd.DataFrame({"t": [1, 2, 2], "i": ["a", "a", "b"], "j": ["b", "b", "c"]})
        >>> contacts = dt.read_contacts(meetings)
        >>> dt.SI(contacts.graph, 0.5, contacts=contacts).graph.num_edges
        4
    """
    return contacts_in(path, step, start, directed, columns, missing=missing, date_order=date_order)


def contacts_in(source: Source, step: Any, start: Any, directed: bool, columns: Columns, **options: Any) -> Contacts:
    """The `options` are those of `Table`."""
    table = _layout(source, columns).read(**options)
    if not len(table):
        raise InputError(f"{table.where} has no contacts; give at least one")
    (senders, receivers), labels = read_pairs(table, "Rows left out")
    table.refuse((senders == receivers) & (senders >= 0), "target", "a node cannot meet itself; leave the row out")
    for role, times in table.times.items():
        table.refuse(np.isnan(times.first), role, "fill it in, or leave the row out")
    table.check_times("time", {"step": step, "start": start, "date_order": table.date_order})
    clock = Clock.of(step, Extent.of(*table.times.values()), date_order=table.date_order)
    if clock.step.monthly:
        raise InputError(f"step is {step!r}; give a fixed length with a unit, such as 6h, 1d or 1w")
    if clock.length < 1 and table.times["time"].unit and not (table.times["time"].first % 1).any():
        raise InputError(
            f"step is {step!r}, which is finer than the times in {table.columns['time'].name!r}; give a longer one, or "
            f"another column with {CONTACTS.option.format(role='time')}"
        )
    begin, end = (clock.shown(table.times.get(role, table.times["time"])) for role in ("time", "end"))
    least, size = begin.first.min(), clock.length
    origin = (least // size - 1) * size if clock.dated or least >= _TIMESTAMP else 0.0
    origin = origin if start is None else clock.start_beside(start, table.times["time"])
    table.refuse(begin.first < origin, "time", "that is before step 0; give an earlier start")
    first, last = clock.steps(begin.first, origin), clock.steps(end.last, origin)
    table.refuse(end.last < begin.first, "end", "that is before the contact's time; correct one of the two")
    if "end" not in table:
        table.refuse(last > first, "time", "that lasts several steps; give one time, or a column for the end")
    if (total := (last - first + 1).sum()) > _MOST_STEPS:
        raise InputError(f"the contacts last {total:,.0f} steps in all, above {_MOST_STEPS:,}; give a longer step")
    counts = table.numbers("count") if "count" in table else np.ones(len(table))
    table.refuse(~(counts >= 0) | (counts % 1 > 0), "count", "give a whole number, or --columns count=none (columns=)")

    notes = [*table.notes, *clock.step.notes]
    rows = np.flatnonzero((senders >= 0) & (receivers >= 0))
    lengths = (last - first + 1)[rows].astype(np.int64)
    steps, rows = spans(first[rows].astype(np.int64), lengths), np.repeat(rows, lengths)
    if not directed:
        is_echo = _echoes(senders[rows], receivers[rows], steps if "end" in table else begin.first[rows], counts[rows])
        steps, rows = steps[~is_echo], rows[~is_echo]
        notes += [f"Meetings that both sides list, which count once: {is_echo.sum():,}."] * bool(is_echo.any())
    ends = np.stack([senders[rows], receivers[rows]]).astype(np.int64)
    ends, copies = (ends, 1) if directed else (np.hstack([ends, ends[::-1]]), 2)
    edge, pairs = pd.factorize(ends[0] * len(labels) + ends[1])
    graph = Graph(np.stack(np.divmod(pairs, len(labels))), labels=labels)
    contacts = Contacts(graph, edge, np.tile(steps, copies), np.tile(counts[rows], copies))
    contacts.clock = float(origin), float(size)
    notes.append(f"Step 0 of the contacts begins at {spell_date(origin) if clock.dated else format(origin, '.15g')}.")
    if early := int(np.count_nonzero(steps == 0)):
        notes.append(f"Contacts in step 0, which no source can use yet: {early:,}. An earlier start keeps them.")
    contacts.notes = graph.notes = tuple(notes)
    return contacts


def _layout(source: Source, columns: Columns) -> Layout:
    layout = look_at(source, CONTACTS, columns, "the table of contacts")
    if not columns:
        refuse_other_ends(layout, "add a header such as 'i j t', or give --columns time=1,source=2,target=3 (columns=)")
    return layout


def _echoes(source: np.ndarray, target: np.ndarray, time: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The rows of that side of a pair which lists fewer contacts at one time, or of one side if both agree."""
    sides = pd.DataFrame({"low": np.minimum(source, target), "high": np.maximum(source, target), "time": time})
    meeting = sides.groupby(list(sides), sort=False).ngroup().to_numpy()
    is_upward = source < target
    lead = np.bincount(meeting, np.where(is_upward, counts, -counts))[meeting]
    return np.where(is_upward, lead < 0, lead >= 0) & (counts > 0)
