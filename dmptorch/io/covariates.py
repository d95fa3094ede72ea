"""Tables of covariates: of nodes, edges, cascades or steps, and line lists."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from dmptorch.data.errors import InputError, some
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import UNCOMPUTED, key, numbers, refuse, without_code
from dmptorch.io.columns import by_number, role
from dmptorch.io.tables import TITLE_ROWS, read_sheets
from dmptorch.io.text import File

_BLANKS = ("na", "n/a", "#n/a", "nan", "null", ".")
_TRUTH = {"true": True, "false": False}
_NAMES = r"(\w+[_. ]|p|u)?id|name|label"
_ENDS = ("source|from|src|sender", "target|to|dst|receiver")


def read_cells(path: PathLike, wanted: Iterable[str] = ()) -> pd.DataFrame:
    """As text, indexed by line. The header is the first row with the `wanted` names, or else the first full one."""
    sheets, names = [sheet.rows for sheet in read_sheets(File(path))], {key(name) for name in wanted}
    tops = [
        (rows, position, header)
        for rows in sheets
        for position, header in enumerate(rows.iloc[:TITLE_ROWS].to_numpy().tolist())
        if sum(cell is not None for cell in header) >= len(header) - 1 or names
    ]
    if not tops:
        raise InputError(f"{path} has no row that names its columns; add a header")
    rows, position, header = next((top for top in tops if names <= set(map(key, top[2]))), tops[0])
    body = rows.iloc[position + 1 :]
    if not len(body):
        raise InputError(f"{path} has no rows under its header; check the file")
    if header[-1] is None and body.iloc[:, -1].notna().any():
        if not (body.iloc[:, -1].notna().mean() > 0.5 and body.iloc[:, 0].notna().all() and body.iloc[:, 0].is_unique):
            extra = body.iloc[:, -1].rename("the cell past the header")
            refuse(extra.notna(), extra, f"{path}, line", "name its column, or quote the cell that holds a delimiter")
        header = [None, *header[:-1]]  # R's `write.table` gives its row names no title
    header = ["" if cell is None else cell for cell in header]
    for repeated in (name for name in header if name and header.count(name) > 1):
        raise InputError(f"{path}: two columns are named {repeated!r}; rename one")
    return body.set_axis(header, axis=1)


def typed(cells: pd.DataFrame, place: str, missing: Any = None) -> pd.DataFrame:
    """With the columns that hold only numbers as numbers, and with `NA` and the code `missing` as blanks."""
    return pd.DataFrame({name: _typed(column, place, missing) for name, column in cells.items() if name != ""})


def _typed(column: pd.Series, place: str, missing: Any) -> pd.Series:
    refuse(column == UNCOMPUTED, column, place, "give its value")
    spelled = column.str.lower()
    column = without_code(column.mask(spelled.isin(_BLANKS)), missing)
    if spelled[column.notna()].isin(list(_TRUTH)).all():
        return spelled.map(_TRUTH).astype("Int64")
    with suppress(InputError):  # then it is a category, and a regression points out one that is mostly numbers
        values = pd.Series(numbers(column, place), column.index)
        return values.astype("Int64") if (values.dropna() % 1 == 0).all() and not values.abs().max() > 2**53 else values
    return column


def read_by_label(path: PathLike, kind: str, missing: Any = None) -> pd.DataFrame:
    """Indexed by the column named `kind`, such as `"node"`, or else by the first. Row names yield to an `id`."""
    cells, place = read_cells(path), f"{path}, line"
    header = list(cells.columns)
    named = [k for k, name in enumerate(header) if key(name) == kind]
    if not named and not header[0] and len(header) > 1 and cells.iloc[:, 1].is_unique:
        named = [1] if role(header[1]) == kind or re.fullmatch(_NAMES, header[1].lower()) else []
    position = named[0] if named else 0
    labels = cells.iloc[:, position].rename(header[position] or "the name")
    refuse(labels.isna(), labels, place, f"name the {kind}")
    refuse(labels.duplicated(), labels, place, f"it has an earlier row; give one for each {kind}, named in column 1")
    others = cells.iloc[:, [k for k in range(len(header)) if k != position]]
    return (
        typed(others, place, missing)
        .reindex(cells.index)
        .set_axis(pd.Index(labels, dtype=object).rename(header[position] or None))
    )


def read_edges(path: PathLike, ends: Sequence[str] | None, reverse: bool, missing: Any = None) -> pd.DataFrame:
    """With the columns `source` and `target`: those named in `ends` or named so, or else the first two with names."""
    cells, place = read_cells(path), f"{path}, line"
    header = list(cells.columns)
    if ends is None:
        found = [[k for k, name in enumerate(header) if key(name) in names.split("|")] for names in _ENDS]
        positions = [each[0] for each in found] if all(found) else [k for k, name in enumerate(header) if name][:2]
    else:
        spelled = [key(name) for name in header]
        positions = [int(end) - 1 if by_number(end) else [*spelled, key(end)].index(key(end)) for end in ends]
    if len(set(positions)) != 2 or max(positions) >= len(header):
        raise InputError(f"{path} needs a column for each end of an edge, and has {some(header, 10)}; name them")
    table = typed(cells.iloc[:, [k for k in range(len(header)) if k not in positions]], place, missing)
    source, target = (cells.iloc[:, k] for k in (positions[::-1] if reverse else positions))
    return table.reindex(cells.index).assign(source=source, target=target)
