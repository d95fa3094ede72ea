"""Tables of covariates: of nodes, edges, cascades or steps."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError
from dmptorch.io import doubts
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import NO_VALUE, UNCOMPUTED, Ambiguous, refuse, without
from dmptorch.io.edge_list import EDGES, pairs_layout
from dmptorch.io.grids import grids_of
from dmptorch.io.missing import blanked
from dmptorch.io.roles import CASCADE, PERSON, TIME, Columns, Form, Unfit, bare, holds_row_names
from dmptorch.io.tables import Table, locate, with_roles

KEYS = {"nodes": PERSON, "cascades": CASCADE._replace(is_needed=True, usual=(*CASCADE.usual, "id|name")), "steps": TIME}
_TRUTH = {"true": True, "false": False}
Read = tuple[pd.DataFrame, list[str]]


def covariates_of(table: Table, columns: list[pd.Series]) -> pd.DataFrame:
    """With blanks for the missing codes. A file's columns that hold only numbers, or true and false, become numbers."""
    names = pd.Index([column.name for column in columns], dtype=object, tupleize_cols=False)
    for repeated in names[names.duplicated()]:
        raise InputError(f"two columns of {table.where} are named {repeated!r}; rename one")
    roles = {column.name: role for role, column in table.columns.items()}
    found, coded = {}, []
    for column in columns:
        own = table.codes(roles[column.name]) if column.name in roles else table.missing.own(column.name)
        kept = blanked(column, table.missing.unlike_flags if own is None else own)
        coded += [column.name] * (own is None and kept is not column)
        is_text = table.is_file and pd.api.types.is_string_dtype(kept)
        found[column.name] = _typed(table, kept, is_role=column.name in roles) if is_text else kept
    if coded:
        table.notes.append(
            f"The missing codes also blank cells of {', '.join(map(repr, coded))}; give them by column to keep those."
        )
    return pd.DataFrame(found, index=next(iter(table.columns.values())).index, copy=False)


def _typed(table: Table, column: pd.Series, is_role: bool) -> pd.Series:
    refuse((column == UNCOMPUTED).fillna(False), column, table.place, "give its value")
    column = without(column, NO_VALUE - {"none", "nat", "-"})
    if (spelled := column.str.lower()).dropna().isin(list(_TRUTH)).all():
        return spelled.astype(object).map(_TRUTH).astype("Int64")
    noted = len(table.notes)
    try:
        values = pd.Series(table.parse_numbers(without(column, ["-"])), column.index)
    except Ambiguous as doubt:  # which matters only if a regression uses it, and that refuses numbers as text
        table.notes += [f"{doubt}."] * (not is_role)
    except InputError:  # it is a category
        pass
    else:
        del table.notes[noted if is_role else len(table.notes) :]
        if not is_role and abs(code := doubts.code_among(values.to_numpy()) or 0) > 1:
            table.notes.append(f"In {column.name!r}, {code:.15g} is read as a value; give missing= if it is a code.")
        return values.astype("Int64") if (values.dropna() % 1 == 0).all() and not values.abs().max() > 2**53 else values
    return column.astype(object).where(column.notna(), None)


def read_by_label(path: PathLike, kind: str, flag: str, columns: Columns = None, **options: Any) -> Read:
    """Indexed by the column that names the `kind` of rows, which failing a usual name is the first.

    The index has a name only if that column surely names them. A regression checks the others against their rivals.
    Messages call the table by its `flag`.
    """
    role, grids = KEYS[kind], grids_of(path)
    form = Form((role,), f"--columns {flag}.{{role}}=NAME", has_covariates=True)
    layout = locate(grids, form, columns)
    try:
        with_roles(layout, columns)
    except Unfit:
        if columns:
            raise
        with_roles(layout, {role.name: 1})
    position, name = layout.positions[role.name], layout.header.names[layout.positions[role.name]]
    if not columns and position > layout.margin and layout.sample.iloc[:, position].duplicated().any():
        layout.positions[role.name], name = layout.margin, None  # a covariate with such a name, as `region` is
    table = layout.read(**options)
    if not len(table) or not any(layout.header.names):
        raise InputError(f"{path} needs a header, and rows under it; check the file")
    if kind == "steps":
        times = table.times["time"].local()
        table.refuse(np.isnan(times.first), "time", "fill it in, or leave the row out")
        labels = pd.to_datetime(times.first, unit="s") if times.dated else pd.Index(times.first)
    else:
        code, names = table.filled_labels(role.name, kind.capitalize())
        labels = pd.Index(names[code], dtype=object)
    table.refuse(
        labels.duplicated(), role.name, f"it has an earlier row; give one each, or {form.option.format(role=role.name)}"
    )
    is_sure = columns or (not holds_row_names(name) and bare(name) == role.name)
    return covariates_of(table, table.others).set_axis(labels.rename(name if is_sure else None)), table.notes


def read_edges(path: PathLike, columns: Columns, reverse: bool, **options: Any) -> Read:
    """With the columns `source` and `target`."""
    table = pairs_layout(path, EDGES._replace(has_covariates=True), columns).read(**options)
    code, labels = table.labels("source", "target")
    for end, own in zip(EDGES.order, code, strict=True):
        table.refuse(own < 0, end, "name the node, or leave the row out")
    source, target = labels[code[:: -1 if reverse else 1]]
    return covariates_of(table, table.others).assign(source=source, target=target), table.notes
