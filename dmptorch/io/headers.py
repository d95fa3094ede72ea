"""Where the rows of a table begin, and what names its columns."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dmptorch.io.cells import NO_VALUE, count, counts_rows, is_count, is_number, key
from dmptorch.io.dates import is_date
from dmptorch.io.grids import Grid
from dmptorch.io.roles import ATTRIBUTE, Columns, Form, bare, candidates, holds_row_names, is_none, numbered

TITLE_ROWS = 50  # the header is among this many first rows
_SAMPLE = 1000  # rows
_SHORT = 2  # letters of a name such as `i` or `v1`, which may as well be a label


class Header(NamedTuple):
    """Attributes:
    names: one for each column, or `None`.
    line: the last one above the rows; `None` if the names are apart from the cells.
    fit: the number of roles that the names show.
    is_doubtful: whether the names may belong one column further left or right.
    """

    names: list[Any]
    line: int | None
    fit: int = 0
    is_doubtful: bool = False
    notes: Sequence[str] = ()

    @property
    def has_names(self) -> bool:
        """Other than those that pandas and R give to columns without any."""
        own = [re.sub("^[VX]", "", str(name)) for name in self.names if not holds_row_names(name)]
        return bool(own) and not (counts_rows(own) and len(own) > 1)


def find_header(grid: Grid, form: Form, columns: Columns) -> Header:
    """The row or the comment that names the most roles, or else the row above those that look like data."""
    if grid.names is not None:
        return Header(grid.names, None, len(candidates(grid.names, form, columns)))
    top = grid.spelled(_SAMPLE)
    rows, is_spaced = top.to_numpy(), grid.text is not None and grid.text.mark == " "
    start = _first_data(rows, is_spaced)
    fits = [_fit(rows[k], rows[k + 1 :], k <= start, is_spaced, form, columns) for k in range(len(rows))[:TITLE_ROWS]]
    position: int | None = int(np.argmax(fits))
    if not max(fits):
        for caption in grid.text.captions(top.index[0]) if grid.text else ():
            if len(caption) == _width(rows[0]) and (fit := _fit(np.array(caption), rows, True, False, form, columns)):
                return Header([*caption, *[None] * (rows.shape[1] - len(caption))], 0, fit)
        position = _unknown_header(rows, start, is_spaced, form, columns)
    skipped = start if position is None else position
    title = " ".join(filter(None, rows[0]))[:60]
    notes = [f"Skipped {count(skipped, 'title row')}, from line {top.index[0]} ({title!r})."] * bool(skipped)
    if position is None:
        return Header([None] * rows.shape[1], top.index[start] - 1, notes=notes)
    names, body = rows[position].tolist(), rows[position + 1 :]
    is_doubtful = False
    if grid.text is not None and _is_one_short(rows[position], body):
        is_shifted = lacks_corner(grid, rows[position], body, may_be_bare=form.has_covariates and not form.order)
        if len(form.order) == body.shape[1] - 1 == 2:  # the two ends of an edge are of one kind
            is_shifted &= len({(_kind(cell), is_count(cell)) for cell in body[0, 1:]}) == 1
        if is_shifted and 0 not in numbered(columns).values():
            names = [None, *names[:-1]]
        is_doubtful = not (_is_quoted(grid) and _rises(body[:, 0]))
    return Header(names, top.index[position], max(fits), is_doubtful, notes)


def lacks_corner(grid: Grid, header: np.ndarray, body: np.ndarray, may_be_bare: bool = False) -> bool:
    """Whether the first column holds row names without a title, as R's `write.table` gives them.

    They are distinct, and quoted or rising numbers, unless they `may_be_bare` words.
    """
    first = body[:, 0]
    is_distinct = _is_one_short(header, body) and len(set(first)) == len(first)
    return is_distinct and (may_be_bare or _is_quoted(grid) or _rises(first))


def _is_quoted(grid: Grid) -> bool:
    return grid.text is not None and grid.text.sample[-1].lstrip().startswith('"')


def _fit(row: np.ndarray, below: np.ndarray, is_first: bool, is_spaced: bool, form: Form, columns: Columns) -> int:
    """How many roles a row names, or 0 unless it is a header with all that are needed.

    `v1,v2` is an edge if those labels recur below, and so is `u,v` unless the row `is_first` of those that may be data.
    """
    by_number = numbered(columns)
    named = {role: name for role, name in (columns or {}).items() if role not in by_number}
    found = candidates(row.tolist(), form, named)
    wanted = [*form.needed, *(role for role, name in named.items() if not is_none(name))]
    if not found or any(role not in found for role in wanted):
        return 0
    positions = [each[0] for each in found.values()]
    names, cells = row[positions], below[:, positions]
    cells = cells[(cells != names).any(axis=1)]  # without repeats of the header
    are_labels = any((cells == name).any() for name in names) and list(map(key, names)) != list(found)
    is_prose = is_spaced and len(below) and _width(row) > 1 + max(map(_width, below))
    is_weak = max(map(len, names)) <= _SHORT or (len(found) < 2 and not named)
    return 0 if (are_labels and not named) or is_prose or (is_weak and not is_first) else len(found)


def _first_data(rows: np.ndarray, is_spaced: bool) -> int:
    """The number of leading rows that are not data.

    Those have one cell (`My network`), or words above a column of numbers (`who,when` above `ann,3`), or between spaces
    more words than any row has cells. A row whose words recur further down is data after all.
    """
    top, later = rows[: min(TITLE_ROWS, len(rows) - 1)], rows[len(rows) // 2 :][:TITLE_ROWS, :TITLE_ROWS]
    kinds = np.vectorize(_kind, otypes=[int])
    is_numeric = (kinds(later) >= 0).all(axis=0) & (kinds(later) > 0).any(axis=0)
    widest, start = max(map(_width, later)), 0
    for position, row in enumerate(top):
        filled = [cell for cell in row if cell]
        above_numbers = kinds(row[:TITLE_ROWS])[is_numeric]
        is_worded = (above_numbers < 0).any() and (above_numbers <= 0).all()
        is_alone = len(filled) == 1 < widest and position == start and (row[0] is not None or _width(row) < widest)
        is_prose = is_spaced and _width(row) > widest and not any(map(is_number, filled[:2])) and position == start
        if is_alone or ((is_worded or is_prose) and not _recurs(filled[:2], rows[position + 1 :], row)):
            start = position + 1
        elif _kind(filled[0]) > 0 or position >= start + 5:  # so many lines of details may stand above a header
            break
    return start


def _unknown_header(rows: np.ndarray, start: int, is_spaced: bool, form: Form, columns: Columns) -> int | None:
    """The position of a header that does not name all the roles, if there is one.

    It is the full row above `start`, as `buyer,seller` is above `1,2`. Above other words, a row is a header only by
    some sign: a corner for row names (`,buyer,seller`), pandas' numbers (`0,1`), or a usual name (`state,neighbour`).
    """
    row, body = rows[start], rows[start + 1 :]
    above = rows[start - 1]
    is_full = pd.notna(above).sum() >= pd.notna(row).sum() - 1 and _width(above) > 1
    if start and is_full and not (is_spaced and _width(above) > _width(row)):
        return start - 1
    if not len(body):
        return None if form.order or numbered(columns) else start
    margin = int(pd.notna(rows).any(axis=0).argmax())
    corner, *names = row[margin : _width(row)].tolist()
    is_worded = not any(map(is_number, row))
    has_row_names = holds_row_names(corner, body[:, margin]) and None not in names and pd.notna(body[:, margin]).all()
    long = [name for name in (corner, *names) if is_worded and len(name or "") > _SHORT]
    has_usual = any(ATTRIBUTE.fullmatch(bare(name)) for name in long) or candidates(long, form, None)
    is_numbering = [corner, *names] == list(map(str, range(1 + len(names)))) and _kind(body[0, margin]) < 0
    is_header = has_row_names or is_numbering or (is_worded and _is_one_short(row, body) and _rises(body[:, 0]))
    is_header |= bool(has_usual) and not _recurs([corner, *names], body, row)
    return start if is_header or not (form.order or numbered(columns)) else None


def _is_one_short(header: np.ndarray, body: np.ndarray) -> bool:
    """Whether every row has one cell more than the header."""
    return header[0] is not None and len(body) > 0 and all(_width(row) == _width(header) + 1 for row in body)


def _rises(cells: np.ndarray) -> bool:
    return all(map(is_count, cells)) and bool((np.diff(cells.astype(float)) > 0).all())


def _recurs(cells: list[Any], below: np.ndarray, row: np.ndarray) -> bool:
    """Whether one of those cells of the `row` stands in another row too."""
    others = below[(below != row).any(axis=1)]
    return any((others == cell).any() for cell in cells if cell and not is_number(cell))


def _kind(cell: str | None) -> int:
    """1 for a number or a date, 0 for a blank, and -1 for a word."""
    return 0 if cell is None or cell.lower() in NO_VALUE else 1 if is_number(cell) or is_date(cell) else -1


def _width(row: np.ndarray) -> int:
    return int(np.flatnonzero(pd.notna(row)).max(initial=-1)) + 1
