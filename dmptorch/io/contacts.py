"""Reading lists of contacts, such as SocioPatterns' `t i j`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.contacts import Contacts
from dmptorch.data.errors import InputError, some
from dmptorch.data.graph import Graph
from dmptorch.data.waiting import waiting
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import key, refuse
from dmptorch.io.clocks import duration, rounding
from dmptorch.io.dates import moments_for, spell_date
from dmptorch.io.tables import read_sheets
from dmptorch.io.text import File

_HEADERS = {
    "time": ("t", "time", "timestamp", "date", "day", "step"),
    "source": ("i", "source", "from", "u", "node1", "id1"),
    "target": ("j", "target", "to", "v", "node2", "id2"),
}
_TIMESTAMP = 1e8  # from which a number is a Unix time, and does not count from the start of a study
_WEEK = 7 * 86400


@waiting("reading the contacts")
def read_contacts(
    path: PathLike | pd.DataFrame, step: Any = 1, *, start: Any = None, directed: bool = False
) -> Contacts:
    """Read a table with one contact in each row, and count the contacts in steps.

    Args:
        path: a file or a frame with the columns `time`, `source` and `target`, or `t i j`. A file without a header has
            them in that order.
        step: a number in the unit of the times, or for seconds and dates a length such as `"1h"`. Read the cascades
            with the same step.
        start: the time at which step 0 begins. By default it is 0, or for dates and Unix times the step before the
            first contact.
        directed: whether a contact is a try from its source to its target alone, and not both ways.

    Examples:
        >>> meetings = pd.DataFrame({"t": [1, 2, 2], "i": ["a", "a", "b"], "j": ["b", "b", "c"]})
        >>> contacts = dt.read_contacts(meetings)
        >>> dt.SI(contacts.graph, 0.5, contacts=contacts).graph.num_edges
        4
    """
    is_table = isinstance(path, pd.DataFrame)
    place = "row" if is_table else f"{path}, line"
    rows, remarks = (path, []) if isinstance(path, pd.DataFrame) else _rows(path)
    table, notes = _columns(rows, "the table" if is_table else path)
    notes += remarks
    for name in table:
        refuse(table[name].isna(), table[name], place, "fill it in, or leave the row out")
    refuse(table["source"] == table["target"], table["target"], place, "a node cannot meet itself; leave the row out")
    size, unit = duration(step)
    times, is_dated = moments_for(size, table["time"], place, None)
    if (is_dated and unit is None) or (unit or 0) > _WEEK:
        raise InputError(f"step is {step!r}; give a fixed length with a unit, such as 6h, 1d or 1w")
    origin = (times.min() // size - 1) * size if is_dated or times.min() >= _TIMESTAMP else 0.0
    if start is not None:
        (origin,), start_is_dated = moments_for(size, pd.Series([start], name="start"), "the option", None)
        if start_is_dated != is_dated or np.isnan(origin):
            raise InputError(f"start is {start!r}; give {'a date' if is_dated else 'a number'}, like the times")
    refuse(times < origin, table["time"], place, "that is before step 0; give an earlier start")
    steps = np.floor((times - origin) / size + rounding(times, size))
    ends = table[["source", "target"]].to_numpy(object)
    code, labels = pd.factorize(ends.ravel())
    source, target = code.reshape(-1, 2).T
    if not directed:
        source, target, steps = np.append(source, target), np.append(target, source), np.tile(steps, 2)
    edge, pairs = pd.factorize(source * len(labels) + target)
    contacts = Contacts(Graph(np.stack(np.divmod(pairs, len(labels))), labels=labels), edge, steps)
    contacts.clock = float(origin), float(size)
    if unit is not None and not is_dated:
        notes.append("The times are taken as seconds.")
    notes.append(f"Step 0 of the contacts begins at {spell_date(origin) if is_dated else format(origin, '.15g')}.")
    if early := int(np.count_nonzero(times < origin + size)):
        notes.append(f"Contacts in step 0, which no source can use yet: {early:,}. An earlier start keeps them.")
    contacts.notes = contacts.graph.notes = tuple(notes)
    return contacts


def _rows(path: PathLike) -> tuple[pd.DataFrame, list[str]]:
    sheet = read_sheets(File(path))[0]
    rows, first = sheet.rows, sheet.rows.iloc[0].tolist()
    if any(key(cell) in _HEADERS["time"] for cell in first):
        return rows.iloc[1:].set_axis([cell or "row names" for cell in first], axis=1), sheet.notes
    if rows.shape[1] < len(_HEADERS):
        raise InputError(f"{path} has {rows.shape[1]} columns; give a time and two nodes in each row")
    rows = rows.set_axis([*_HEADERS, *(f"column {k + 1}" for k in range(3, rows.shape[1]))], axis=1)
    one, two, three = (set(rows[name]) for name in _HEADERS)
    if len(one & two) / len(one | two) > 2 * len(two & three) / len(two | three) + 0.2:
        raise InputError(
            f"the first two columns of {path} look like nodes, and the first should be the time; "
            "add a header line such as 'i j t'"
        )
    return rows, sheet.notes


def _columns(table: pd.DataFrame, origin: Any) -> tuple[pd.DataFrame, list[str]]:
    """The three columns by their roles, and a note on any others."""
    chosen = []
    for role, names in _HEADERS.items():
        found = [number for number, name in enumerate(table.columns) if key(name) in names]
        if len(found) != 1:
            raise InputError(f"{origin} needs one column {role!r}, and has {some(table.columns, 10)}; rename one")
        chosen += found
    if not len(table):
        raise InputError(f"{origin} has no contacts; give at least one")
    others = [name for number, name in enumerate(table.columns) if number not in chosen]
    return table.iloc[:, chosen].set_axis(list(_HEADERS), axis=1), [f"Not used: {some(others)}."] * bool(others)
