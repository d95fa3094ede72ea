"""Tables of nodes' states, in and out."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

import dmptorch as dt
from dmptorch.data.cascades import as_cascades, dataset_of
from dmptorch.data.observations.lab_tests import NEGATIVE, POSITIVE
from dmptorch.data.observations.spells import Spells
from dmptorch.io import lab_tests
from dmptorch.io.tables import Table

_OTHER_COLUMNS = ("cascade", "node", "time", "step", "active", "activates", "infectious")


def with_states(seen: dt.Cascades, table: Table, in_steps: bool | None) -> dt.Cascades:
    """The inverse of `Cascades.states`, for cascades without tests. Steps in a row in one state become one spell."""
    data, notes = lab_tests.add_tests(dataset_of(seen), table, lab_tests.Assay(), in_steps)
    rows = data.tests
    assert rows is not None
    order = np.lexsort((rows.time, rows.keys))
    cascade, node, time, state = (column[order] for column in (rows.cascade, rows.node, rows.time, rows.result))
    is_same_node = np.diff(rows.keys[order], prepend=-1) == 0
    gap, is_same_state = np.diff(time, prepend=0), state == np.roll(state, 1)

    def place(row: int) -> str:
        return f"node {data.labels.names[node[row]]!r} at time {time[row]} in cascade {data.name(cascade[row])!r}"

    for row in np.flatnonzero(np.isin(state, (POSITIVE, NEGATIVE)))[:1]:
        raise dt.InputError(f"--states has {place(row)} as {state[row]}; name its state, or give the file as --tests")
    for row in np.flatnonzero(is_same_node & (gap == 0) & ~is_same_state)[:1]:
        raise dt.InputError(f"--states has {place(row)} as both {state[row - 1]} and {state[row]}; keep one")
    begins = ~(is_same_node & (gap <= 1) & is_same_state)
    ends = np.roll(begins, -1)
    spells = Spells.collect(len(data), cascade[begins], node[begins], time[begins], time[ends], state[begins])
    return as_cascades(replace(data, tests=None, spells=spells), seen.notes + notes)


def last_step(table: Table) -> int | None:
    """If the table has rows, and its times are steps."""
    times = table.times["time"]
    return int(times.last.max()) if len(table) and not times.dated and np.isfinite(times.last).all() else None


def by_state(names: Sequence[str], values: Iterable[np.ndarray]) -> dict[str, np.ndarray]:
    """A column for each state. If one would replace another column of the tables, all are named `state[name]`."""
    if not set(names).isdisjoint(_OTHER_COLUMNS):
        names = [f"state[{name}]" for name in names]
    return dict(zip(names, values, strict=True))
