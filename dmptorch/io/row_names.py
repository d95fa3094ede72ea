"""Whether the first column of an edge list, which has no name, holds row names or nodes."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import ABSENT, counts_rows, is_number
from dmptorch.io.tables import Sheet

FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*(e[-+]?\d+)?", re.IGNORECASE)
_SAMPLE = 1000  # cells from which the kind of a column is told


def overlap(one: set[str], other: set[str]) -> float:
    return len(one & other) / max(len(one | other), 1)


def kind(column: pd.Series) -> str:
    """What most of its first cells are: "words", "fractions" or "numbers"."""
    cells = [cell for cell in column.iloc[:_SAMPLE].dropna() if cell not in ABSENT]
    if 2 * sum(map(is_number, cells)) <= len(cells):
        return "words"
    return "fractions" if 2 * sum(bool(FRACTION.fullmatch(cell)) for cell in cells) > len(cells) else "numbers"


def without_row_names(sheet: Sheet) -> Sheet:
    """The same cells, with a header that lacks its last name and not its first."""
    rows = sheet.rows.copy()
    rows.iloc[0] = np.roll(rows.iloc[0].to_numpy(), -1)
    return replace(sheet, rows=rows, row_names=None)


def has_row_names(sheet: Sheet, ends: list[int], path: PathLike) -> bool:
    """For a header that is one cell short. With row names the nodes are in `ends`, and else one column to the left.

    The two ends of an edge are of one kind, share labels, and are seldom the same node.
    """
    body = sheet.rows.iloc[1:]
    late, early = ([body[end - shift] for end in ends] for shift in (0, 1))
    late_fits, early_fits = (kind(one) == kind(other) != "fractions" for one, other in (late, early))
    if late_fits != early_fits and (sheet.row_names == "bare" or kind(body[0]) == "words"):
        return late_fits
    if sheet.row_names == "quoted":
        return True
    late_shared, early_shared = (overlap(set(one), set(other)) for one, other in (late, early))
    late_loops, early_loops = (bool((one == other).any()) for one, other in (late, early))
    if late_shared > 1.5 * early_shared or (late_shared and early_loops and not late_loops):
        return True
    is_early = early_shared > 1.5 * late_shared or (early_shared and late_loops and not early_loops)
    if is_early and not (counts_rows(body[0]) and _is_tree(*late)):
        return False
    if not early_shared and not counts_rows(body[0]):
        return False
    raise InputError(
        f"{path}, line {body.index[0]} on: the rows have one cell more than the header, which may be their number or "
        f"a value; say which hold the nodes, with --edge-columns {ends[0] + 1},{ends[1] + 1} or {ends[0]},{ends[1]} "
        "(columns=)"
    )


def _is_tree(one: pd.Series, other: pd.Series) -> bool:
    """Whether each row joins a new node to an earlier one. Beside row names, such a list also reads as a path."""
    seen = {one.iloc[0], other.iloc[0]}
    for pair in zip(one.iloc[1:], other.iloc[1:], strict=True):
        if len(set(pair) - seen) != 1:
            return False
        seen.update(pair)
    return True


def index_as_source(header: np.ndarray, body: pd.DataFrame, ends: list[int]) -> list[int]:
    """The `ends`, unless pandas has written the sources as its index, beside the targets and a column of numbers."""
    if header[0] is not None or 0 in ends or kind(body[0]) != "words":
        return ends
    worded = [end for end in ends if kind(body[end]) == "words"]
    if len(worded) != 1 or body[0].equals(body[worded[0]]) or set(body[0]).isdisjoint(body[worded[0]]):
        return ends
    return [0, *worded]
