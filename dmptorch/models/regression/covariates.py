"""The user's tables, as checked columns over the edges or nodes, the cascades and the calendar."""

from __future__ import annotations

import difflib
import re
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError, plain, some
from dmptorch.data.labelled import edge_rows
from dmptorch.data.labels import Labels
from dmptorch.data.topology import Topology
from dmptorch.io.cells import is_number
from dmptorch.io.dates import moments
from dmptorch.io.roles import CASCADE as CASCADE_ROLE
from dmptorch.io.roles import NODE, is_named
from dmptorch.models.regression.predictor import CASCADE, ITEM, STEP

_MOSTLY = 0.8  # the share of numbers in a column of text, from which the rest are taken for slips
_LEVELS = 10  # different numbers, beyond which they are no names of categories even among more text


class Column(NamedTuple):
    """A covariate that a formula may name."""

    axis: int
    table: str  # for messages
    values: pd.Series
    rows: Callable[[], np.ndarray]  # of `values`, for each place on the axis

    def read(self, name: str, as_levels: bool = False) -> pd.Series:
        """Numbers as floats or integers, and all else as categories. Only the rows in use must be filled."""
        values = self.values.iloc[self.rows()]
        is_text = not (pd.api.types.is_numeric_dtype(values) or pd.api.types.is_datetime64_any_dtype(values))
        blank = np.array(values.isna())
        if is_text:
            blank |= values.astype(str).str.strip().eq("").to_numpy(bool, na_value=False)
        if blank.any():
            others = values.index[blank].nunique() - 1
            raise InputError(
                f"{self.values.name!r} is blank in the row {plain(values.index[blank.argmax()])!r} of {self.table}"
                f"{f' and in {others:,} more' * bool(others)}; fill it in, give the blanks a category of their own, "
                f"or leave out {name!r}"
            )
        if as_levels:
            return values.reset_index(drop=True)
        if pd.api.types.is_datetime64_any_dtype(values):
            raise InputError(f"{self.values.name!r} in {self.table} holds dates; give a number of days, or a category")
        if not isinstance(values.dtype, pd.CategoricalDtype):
            values = values.infer_objects()
        if pd.api.types.is_numeric_dtype(values):
            is_whole = pd.api.types.is_integer_dtype(values)
            kind = bool if pd.api.types.is_bool_dtype(values) else np.int64 if is_whole else np.float64
            return pd.Series(values.to_numpy(kind))
        if not isinstance(values.dtype, pd.CategoricalDtype):
            self._refuse_numbers_as_text(values)
            values = values.astype(str)
        return values.astype("category").cat.remove_unused_categories().reset_index(drop=True)

    def _refuse_numbers_as_text(self, values: pd.Series) -> None:
        """They would silently become one category each."""
        code, distinct = pd.factorize(values.astype(str))
        numbers = np.array([is_number(cell.strip()) for cell in distinct], dtype=bool)
        share = numbers[code].mean()
        if self.values.name is not None and (share >= _MOSTLY or (share > 0.5 and numbers.sum() > _LEVELS)):
            row = int(numbers[code].argmin())
            raise InputError(
                f"{self.values.name!r} in {self.table} holds numbers as text, such as {values.iloc[row]!r} in the row "
                f"{plain(values.index[row])!r}; make all of it numbers, or make it a category with .astype('category')"
            )


Offered = dict[str, list[Column]]
"""By name. A name that two tables offer is an error only if it is used."""


def checked_table(name: str, table: Any) -> pd.DataFrame | None:
    if table is None:
        return None
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{name} is a {type(table).__name__}; give a pandas DataFrame")
    for repeated in table.columns[table.columns.duplicated()]:
        raise InputError(f"two columns of {name} are named {repeated!r}; rename one")
    for repeated in () if name == "edges" else table.index[table.index.duplicated()]:
        raise InputError(f"{name} has two rows for {plain(repeated)!r}; give one each, with its name as the index")
    if not len(table):
        raise InputError(f"{name} has no rows; fill it, or leave it out")
    return table.copy()


def refuse_rival_names(name: str, table: pd.DataFrame | None, used: Iterable[str]) -> None:
    """An index without a name may only number the rows, while a column has some of those numbers as the names."""
    if table is None or any(table.index.names) or table.index.nlevels > 1:
        return
    index = pd.to_numeric(table.index.astype(str), errors="coerce").to_numpy(float)
    role = NODE if name == "nodes" else CASCADE_ROLE
    for column, values in table.items() if not np.isnan(index).any() else ():
        is_used = not {column, f"source_{column}", f"target_{column}"}.isdisjoint(used)
        own = pd.to_numeric(values.astype(str), errors="coerce").to_numpy(float, na_value=np.nan)
        if not is_used and len(np.unique(own[~np.isnan(own)])) > _MOSTLY * len(own):
            is_id = is_named(column, role) or re.search(r"(?i)(^|[\W_])(id|no|nr)$", str(column))
            shared = np.isin(index, own).sum()
            is_like_index = shared >= max(len(index) - 1, 2) or ((np.diff(own) > 0).all() and 2 * shared > len(own))
            if (is_like_index or (is_id and shared)) and not np.array_equal(own, index):
                raise InputError(
                    f"both the index of {name} and its column {column!r} could name the {name}, and they differ; give "
                    f".set_index({column!r}) or --columns {role.name}={column}, or if the index is meant, name it or "
                    f"the file's column {role.name!r}"
                )


def checked_steps(steps: Any) -> tuple[pd.DataFrame | None, np.ndarray | None, bool]:
    """The table in order, the time at which each row begins, and whether those are dates."""
    if isinstance(steps, Iterable) and not isinstance(steps, pd.DataFrame | str):
        steps = pd.DataFrame(index=pd.Index(steps))
    if (table := checked_table("steps", steps)) is None:
        return None, None, False
    index = table.index.to_timestamp() if isinstance(table.index, pd.PeriodIndex) else table.index
    times, dated = moments(pd.Series(index, name="the time"), "steps, row", None)
    if len(times) < 2 or np.isnan(times).any():
        raise InputError(f"steps has the times {some(table.index)}; give two or more, such as range(1990, 2020)")
    order = np.argsort(times)
    return table.iloc[order], times[order], dated


def of_edges(topology: Topology, nodes: pd.DataFrame | None, edges: pd.DataFrame | None) -> Offered:
    offered: Offered = {}
    ends = {"source": topology.source, "target": topology.target}
    node_rows = cache(partial(_node_rows, topology.labels, nodes, np.concatenate(list(ends.values()))))
    for end, positions in ends.items():
        offered[end] = [_own(ITEM, topology.labels.names, positions)]
        rows = partial(lambda positions: node_rows()[positions], positions)
        _offer_table(offered, ITEM, "nodes", nodes, rows, f"{end}_")
    if edges is not None:
        for end in (end for end in ends if end not in edges):
            raise InputError(f"edges has no column {end!r}, only {some(edges.columns, 10)}; name the two ends so")
        of_edge = cache(partial(edge_rows, "edges", topology, *(edges[end].tolist() for end in ends)))
        _offer_table(offered, ITEM, "edges", edges.drop(columns=list(ends)), of_edge)
    if topology.distance is not None:
        distance = pd.Series(topology.distance, name="distance")
        offered.setdefault("distance", [Column(ITEM, "the graph", distance, partial(np.arange, len(distance)))])
    return offered


def of_nodes(topology: Topology, nodes: pd.DataFrame | None) -> Offered:
    offered: Offered = {}
    _offer_table(offered, ITEM, "nodes", nodes, cache(partial(_node_rows, topology.labels, nodes, None)))
    offered.setdefault("node", [_own(ITEM, topology.labels.names, np.arange(topology.num_nodes))])
    return offered


def add_occasions(offered: Offered, cascades: pd.DataFrame | None, steps: pd.DataFrame | None, clock: Any) -> None:
    """`clock` is what a formula sees as `step`."""
    for axis, name, table in ((CASCADE, "cascades", cascades), (STEP, "steps", steps)):
        if table is not None:
            _offer_table(offered, axis, name, table, partial(np.arange, len(table)))
    if steps is not None:
        offered.setdefault("step", [_own(STEP, clock, np.arange(len(steps)))])


def look_up(offered: Offered, name: str) -> Column:
    if len(found := offered.get(name, [])) == 1:
        return found[0]
    if found:
        raise InputError(f"both {found[0].table} and {found[1].table} offer {name!r}; rename one of the columns")
    if f"target_{name}" in offered:
        remedy = f"write 'source_{name}' for the sender's, or 'target_{name}' for the receiver's"
    elif name == "step":
        remedy = "a background can use it, if you give the calendar, such as steps=range(1990, 2020)"
    elif name == "cascade":
        remedy = "for an effect of each cascade give varying='cascade'"
    elif close := difflib.get_close_matches(name, offered, 1):
        remedy = f"did you mean {close[0]!r}? The columns are {some(offered, 12)}"
    else:
        remedy = f"add it to a table, or choose from {some(offered, 12)}"
    raise InputError(f"there is no column {name!r} for the regression; {remedy}")


def _own(axis: int, names: Any, rows: np.ndarray) -> Column:
    """The labels themselves. Those of nodes are categories even if they are numbers."""
    labels = pd.Index(names, tupleize_cols=False)
    values = labels if axis == STEP else pd.Categorical.from_codes(np.arange(len(labels)), labels)
    return Column(axis, "the labels", pd.Series(values).rename(None), lambda: rows)


def _offer_table(
    offered: Offered, axis: int, name: str, table: pd.DataFrame | None, rows: Callable[[], np.ndarray], prefix: str = ""
) -> None:
    for column, values in () if table is None else table.items():
        offered.setdefault(f"{prefix}{column}", []).append(Column(axis, name, values, rows))


def _node_rows(labels: Labels, nodes: pd.DataFrame | None, needed: np.ndarray | None) -> np.ndarray:
    """The row of each node. Only the `needed` ones, by default all, must have one."""
    assert nodes is not None
    rows = Labels(nodes.index).find(labels.names)
    lacking = np.flatnonzero(rows < 0)
    lacking = lacking if needed is None else np.intersect1d(lacking, needed)
    if len(lacking):
        others = f" (nor have {len(lacking) - 1:,} more)" if len(lacking) > 1 else ""
        raise InputError(
            f"node {labels.names[lacking[0]]!r} has no row in nodes{others}, whose index holds {some(nodes.index)}; "
            "add it, or index the table by the nodes' labels"
        )
    return rows
