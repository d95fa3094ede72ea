"""Adjacency tables. The cell in row `k`, column `i` is the edge `k -> i`, unless it is blank or 0."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError, some
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import ABSENT, ANY_NUMBER, count, counts_rows, is_number, key
from dmptorch.io.headers import TITLE_ROWS
from dmptorch.io.listing import Listing, numbered
from dmptorch.io.matrices import from_entries

_WORDS = {"false": 0, "no": 0, "-": 0, "true": 1, "yes": 1, "x": 1}
_MARGINS = ("all", "total", "totals", "grandtotal", "sum")
_WIDE = 5  # columns from which a square of numbers is more likely a matrix than a few edges


def read_adjacency(rows: pd.DataFrame, path: PathLike, *, stated: bool) -> Listing | None:
    """The table as a matrix; None if it does not look like one and the caller has not `stated` that it is."""
    if (found := _square(rows, path, stated)) or (found := _beside_remarks(rows, path, stated)):
        return found
    _refuse_near_miss(rows, path)
    if stated:
        raise InputError(
            f"{path} has {count(len(rows), 'row')} of {count(rows.shape[1], 'cell')}; give a square table, "
            "with the same labels above the columns and beside the rows, or with none"
        )
    return None


def _beside_remarks(rows: pd.DataFrame, path: PathLike, stated: bool) -> Listing | None:
    """A labelled matrix with further columns of words."""
    if not 3 < len(rows) < rows.shape[1]:
        return None
    cells = rows.to_numpy()
    is_remark = (_values(cells[1:]) < 0).any(axis=0) & ~pd.Series(cells[0]).isin(cells[1:, 0]).to_numpy()
    is_remark[0] = False
    if (~is_remark).sum() != len(rows) or not _labelled(cells[:, ~is_remark], stated):
        return None
    if found := _square(rows.loc[:, ~is_remark], path, stated):
        found.notes.append(f"Ignored {some(cells[0, is_remark])}, which holds words and is no row's label.")
    return found


def _square(rows: pd.DataFrame, path: PathLike, stated: bool) -> Listing | None:
    cells = rows.to_numpy()
    height, width = cells.shape
    # An edge list is far taller than wide, so it costs nothing here.
    for top in range(max(0, height - width - 1), min(height - 1, TITLE_ROWS)):
        if top and (pd.notna(cells[top - 1]).sum() >= width or is_number(cells[top - 1, -1])):
            break  # a row of data is no title
        if found := _at(cells[top:], stated):
            labels, body, notes = found
            if top:
                notes.append(f"Skipped {count(top, 'title row')}.")
            return _listing(labels, body, rows.index[-len(body) :], path, notes)
    return None


def _at(cells: np.ndarray, stated: bool) -> tuple[list[str], np.ndarray, list[str]] | None:
    """The labels, the square of values and notes, if the matrix starts in the first row."""
    height, width = cells.shape
    header = cells[0].tolist()
    if height == width and (stated or width > 2) and (None in header or not _is_matrix(cells)):
        if found := _by_position(cells, stated):
            return *found, ["The rows and the columns are labelled differently, and are taken in the same order."]
        for table in (cells, np.roll(cells, 1, axis=1)):  # the rows' labels come first or last
            if found := _labelled(table, stated):
                return *found, []
    if width < 3 and not stated:
        return None
    if height == width + 1 and None not in header and len(set(header)) == width and (stated or _is_matrix(cells[1:])):
        return header, cells[1:], ["The rows have no labels, and are taken in the order of the columns."]
    if height == width and (_is_matrix(cells) or (stated and all(map(is_number, header)))):
        return numbered(width, 0), cells, ["The matrix has no labels, so its nodes are numbered from 0."]
    return None


def _labelled(cells: np.ndarray, stated: bool) -> tuple[list[str], np.ndarray] | None:
    """The first column and the values in its order, if the header has the same labels."""
    header, side = cells[0].tolist(), cells[1:, 0].tolist()
    if not (stated or None in header or (not is_number(header[0]) and len(side) > 2) or _is_matrix(cells[1:, 1:])):
        return None
    is_short_list = len(side) <= 3 and side == numbered(len(side), 0) == header[1:] and not stated
    if is_short_list and not (_is_matrix(cells[1:, 1:]) or _is_symmetric(cells[1:, 1:])):
        return None  # pandas numbers the rows and the columns of a few edges so
    names = header[:-1] if header[-1] is None else header[1:]  # R leaves out the corner
    for spell in (str, str.casefold, _r_name):
        column = {spell(name): number for number, name in enumerate(names, 1) if name}
        order = [column.pop(spell(name), 0) for name in side if name]
        if len(order) == len(side) and all(order):
            return side, cells[1:, order]
    return None


def _r_name(label: str) -> str:
    """As R's `make.names` spells the label of a column."""
    return re.sub(r"[^\w.]", ".", label if label[0].isalpha() else f"X{label}")


def _by_position(cells: np.ndarray, stated: bool) -> tuple[list[str], np.ndarray] | None:
    """The labels and the values, if R or pandas has numbered the columns, as V1, V2, ..., or else the rows."""
    corner, *header = cells[0].tolist()
    side, body = cells[1:, 0].tolist(), cells[1:, 1:]
    if corner is not None or None in header + side or set(header) == set(side):
        return None
    if not (stated or (_values(body) >= 0).all()) or not (stated or _is_matrix(body) or _is_symmetric(body)):
        return None
    if len(side) < 3 and not stated and not _is_binary(body):
        return None
    if counts_rows(re.sub("^[VX]", "", name) for name in header):
        labels = side
    elif (stated or len(side) > 2) and counts_rows(side) and {_r_name(name) for name in side} != set(header):
        labels = header
    else:
        return None
    return (labels, body) if len(set(labels)) == len(labels) else None


def _is_symmetric(cells: np.ndarray) -> bool:
    return len(cells) > 2 and bool((cells == cells.T).all())


def _is_binary(cells: np.ndarray) -> bool:
    values = _values(cells)
    return bool((values <= 1).all() and not values.diagonal().any())


def _value(cell: str | None) -> int:
    """0, 1, 2 for any other number, or -1. Which mark is the decimal one makes no difference to an edge."""
    if cell is None or cell in ABSENT:
        return 0
    if not (number := ANY_NUMBER.fullmatch(cell)):
        return _WORDS.get(cell.lower(), -1)
    return 0 if not re.search("[1-9]", number[1]) else 1 if re.fullmatch(r"1([.,]0*)?", cell) else 2


def _values(cells: np.ndarray) -> np.ndarray:
    codes, distinct = pd.factorize(cells.ravel())
    return np.array([*map(_value, distinct), 0], dtype=np.int8)[codes].reshape(cells.shape)


def _is_matrix(cells: np.ndarray) -> bool:
    """Whether these are numbers, with a diagonal of zeros or with only zeros and ones."""
    values = _values(cells)
    return bool((values >= 0).all() and (not values.diagonal().any() or (values <= 1).all()))


def _refuse_near_miss(rows: pd.DataFrame, path: PathLike) -> None:
    """A table that is nearly a matrix must not pass for an edge list."""
    cells = rows.to_numpy()
    height, width = cells.shape
    if height > 2 * width + TITLE_ROWS or min(height, width) < 3:
        return
    is_numbered = cells[0, 0] is None and counts_rows(re.sub("^[VX]", "", name or "") for name in cells[0, 1:])
    is_list = is_numbered and width < _WIDE  # as R and pandas number the rows and columns of any table
    for top, header in enumerate(cells[: 0 if is_list else min(height - 2, TITLE_ROWS)]):
        above, beside = (Counter(filter(None, names)) for names in (header[1:], cells[top + 1 :, 0]))
        if is_number(header[0]) or len(above & beside) < max(2, (width - 1) / 2):
            continue
        if (_values(cells[top + 1 :, 1:]) >= 0).mean() >= 0.6 and (odd := (above - beside) + (beside - above)):
            raise InputError(
                f"{path}, line {rows.index[top]}: this looks like an adjacency table, but {some(odd)} is not once "
                "in the header and once in the first column; give both the same labels"
            )
    body = cells[1:, 1:] if is_numbered else cells
    is_square = height == width if is_numbered else abs(height - width) <= 1
    is_unlike_edges = not is_numbered and height == width and _is_unlike_edges(cells)
    if (width >= _WIDE or is_unlike_edges) and is_square and pd.notna(body).all() and (_values(body) >= 0).all():
        raise InputError(
            f"{path} has {len(body)} rows of {body.shape[1]} numbers; give --graph-format edges if it lists edges, "
            "or adjacency if it is a square matrix"
        )


def _is_unlike_edges(cells: np.ndarray) -> bool:
    """Whether a small square, as a list, would have a self-loop and a value of 0, or is symmetric by chance."""
    has_loop = bool((cells[:, 0] == cells[:, 1]).any())
    return (has_loop and not _values(cells[:, 2:]).all()) or (len(cells) > 3 and _is_symmetric(cells))


def _has_margins(labels: list[str], body: np.ndarray) -> bool:
    """Whether the last row and column hold the sums, as `crosstab` and `addmargins` write them."""
    if len(labels) < 3 or key(labels[-1]) not in _MARGINS:
        return False
    cells = pd.Series(body.ravel()).fillna("0").str.replace(",", ".")
    values = np.nan_to_num(pd.to_numeric(cells, errors="coerce").to_numpy(float)).reshape(body.shape)
    return all(np.allclose(side[:-1, :-1].sum(axis=1), side[:-1, -1], rtol=0.02) for side in (values, values.T))


def _listing(labels: list[str], body: np.ndarray, lines: pd.Index, path: PathLike, notes: list[str]) -> Listing:
    if _has_margins(labels, body):
        notes.append(f"Ignored the row and the column {labels[-1]!r}, which hold the sums.")
        labels, body = labels[:-1], body[:-1, :-1]
    values = _values(body)
    if (values < 0).any():
        row, column = np.argwhere(values < 0)[0]
        raise InputError(
            f"{path}, line {lines[row]}: the cell under {labels[column]!r} is {body[row, column]!r}; "
            "give a number, 0 or a blank for no edge"
        )
    is_absent = pd.Series(body.ravel()).isin(ABSENT).to_numpy().reshape(body.shape)
    if unknown := int(is_absent.sum() - is_absent.diagonal().sum()):
        notes.append(f"Took {count(unknown, 'missing value')} (NA) off the diagonal for no edge.")
    index = np.stack(values.nonzero())
    return from_entries(labels, index, values[values != 0], True, notes)
