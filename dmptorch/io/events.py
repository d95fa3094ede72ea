"""The two roles in a long table of events that its names may not show: the cascade, and who is active."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError, some
from dmptorch.io import activity
from dmptorch.io.cells import codes, is_number
from dmptorch.io.grids import Grid
from dmptorch.io.records import EVENTS
from dmptorch.io.roles import ATTRIBUTE, CASCADE, Columns, bare, is_named
from dmptorch.io.tables import Layout, look_at


def long_layout(grids: list[Grid], columns: Columns) -> Layout:
    """Raises `Unfit` if no table has a node and a time."""
    layout, given = look_at(grids, EVENTS, columns), columns or {}
    found, sample, where = layout.positions, layout.sample, layout.grid.where
    if "active" not in given:
        found.pop("active", None)
    if "cascade" not in found and "cascade" not in given and (k := _cascade(layout)) is not None:
        layout.positions = found = {"cascade": k} | found
    if "active" not in given:
        others = {k: sample.iloc[:, k] for k in layout.spare}
        flagged = [k for k in others if activity.NAMES.fullmatch(bare(others[k].name)) and activity.is_flag(others[k])]
        if len(flagged) > 1:
            names = some(others[k].name for k in flagged)
            raise InputError(f"{where}: {names} may each mark the events; choose with --columns active=NAME, or =none")
        if not flagged:
            activity.refuse_panel(found, sample, others, where)
        elif activity.marks_events(flag := others[flagged[0]], found, sample, where):
            found["active"] = flagged[0]
        else:
            layout.remarks.append(
                f"Every row is an event; give --columns active={flag.name} if those with 0 there are not."
            )
    if "cascade" not in found:
        layout.remarks.append("No column names a cascade, so the table is one cascade.")
    elif "cascade" not in given and not is_named(layout.header.names[found["cascade"]], CASCADE):
        layout.remarks.append("If the table is one cascade, give --columns cascade=none.")
    return layout


def _cascade(layout: Layout) -> int | None:
    """The only other column, if it has one source in each group, or lists its groups in front of the nodes.

    Any other column that may hold the cascade is a reason to ask.
    """
    sample, found = layout.sample, layout.positions
    node, time = (codes(sample.iloc[:, found[role]]) for role in ("node", "time"))
    for k in layout.row_names:  # the keys of `pandas.concat` have no name either, but repeat
        column = sample.iloc[:, k]
        group, is_worded = codes(column), not column.astype(str).map(is_number).any()
        is_own = not any(np.array_equal(group, other) for other in (node, time))
        if is_own and column.notna().all() and 0 < group.max() < len(group) - 1 and (is_worded or _is_grouped(group)):
            return k
    spare = {k: sample.iloc[:, k] for k in layout.spare}
    splitting = [k for k, column in spare.items() if _distinct(node, codes(column)) > node.max() + 1]
    possible = [k for k, column in spare.items() if not ATTRIBUTE.fullmatch(bare(column.name))]
    possible = [
        k for k in possible if not (activity.NAMES.fullmatch(bare(spare[k].name)) and activity.is_flag(spare[k]))
    ]
    if len(spare) == 1:
        ((k, column),) = spare.items()
        group = codes(column)
        is_listed = k < found["node"] and _is_grouped(group) and group.max() < len(group) - 1
        if is_listed and (possible or splitting):
            return k
        if possible and (not group.any() or _has_one_source_each(group, sample.iloc[:, found["time"]])):
            return k
    doubtful = [k for k in possible if len(spare) == 1 or (k in splitting and _distinct(node, time) > node.max() + 1)]
    if doubtful:
        raise InputError(
            f"{layout.grid.where} has no column named cascade, and {some(spare[k].name or k + 1 for k in doubtful)} "
            "may or may not hold it; give --columns cascade=NAME (columns=), or cascade=none if the table is one"
            " cascade"
        )
    return None


def _is_grouped(group: np.ndarray) -> bool:
    """Whether the rows of each code follow one another."""
    return bool((np.diff(group) >= 0).all())


def _has_one_source_each(group: np.ndarray, time: pd.Series) -> bool:
    return bool((np.bincount(group, time.astype(str).isin(["0", "0.0"])) == 1).all())


def _distinct(one: np.ndarray, other: np.ndarray) -> int:
    return len(np.unique(one.astype(np.int64) << 32 | other))
