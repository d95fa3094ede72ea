"""Names and numbers in table cells, as people spell them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dmptorch.data.errors import InputError, plain

_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_GROUPED = r"^[+-]?[1-9]\d{{0,2}}({}\d{{3}})+({}\d*)?$"  # to be filled with the marks of thousands and decimals


def key(name: Any) -> str:
    """A column's name without its case, spaces and punctuation."""
    return "" if name is None else re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def refuse(bad: Any, column: pd.Series, place: str, problem: Callable[[Any], str] | str) -> None:
    """Refuse the first `bad` cell, saying where it is, what it holds, and then the `problem`."""
    if np.any(bad):
        row = int(np.argmax(bad))
        value = plain(column.iloc[row])
        shown = "blank" if pd.isna(value) else str(value)
        shown = shown if pd.isna(value) or re.match(_NUMBER, shown) else repr(shown[:80])
        said = problem if isinstance(problem, str) else problem(row)
        raise InputError(f"{place} {column.index[row]}: {column.name} is {shown}; {said}")


def text(column: pd.Series) -> Any:
    """The cells as trimmed Arrow strings, null where blank."""
    cells = pc.utf8_trim_whitespace(pa.array(column.astype("string[pyarrow]")))
    return pc.if_else(pc.equal(cells, ""), None, cells)


def matches(cells: Any, pattern: str) -> np.ndarray:
    return np.asarray(pc.fill_null(pc.match_substring_regex(cells, pattern), False))


def numbers(column: pd.Series, place: str) -> np.ndarray:
    """The cells as finite floats, NaN where blank. Messages call a cell `place` and its index: "a.csv, line 3".

    The column as a whole shows whether a comma marks decimals or thousands; if it does not, it is refused.
    """
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
        values = column.to_numpy(np.float64, na_value=np.nan)
        refuse(np.isinf(values), column, place, "give a finite number")
        return values
    cells = text(column)
    try:
        values = np.asarray(pc.cast(cells, pa.float64()))
    except pa.ArrowInvalid:
        cells = _plain_digits(cells, column, place)
        values = np.asarray(pc.cast(pc.if_else(matches(cells, _NUMBER), cells, None), pa.float64()))
    refuse(np.asarray(pc.is_valid(cells)) & ~np.isfinite(values), column, place, "give a number")
    return values


def _plain_digits(cells: Any, column: pd.Series, place: str) -> Any:
    """Without marks of thousands, and with decimal points."""
    cells = pc.replace_substring(pc.utf8_normalize(cells, "NFKC"), "\u2212", "-")
    gap = "[ '\u2019]"
    spaced = matches(cells, _GROUPED.format(gap, "[.,]"))
    cells = pc.if_else(spaced, pc.replace_substring_regex(cells, gap, ""), cells)
    english = matches(cells, _NUMBER) | matches(cells, _GROUPED.format(",", r"\."))
    european = matches(cells, _NUMBER.replace(r"\.", ",")) | matches(cells, _GROUPED.format(r"\.", ","))
    if (european & ~english).any():
        other = column.iloc[int(np.argmax(european & ~english))]
        refuse(english & ~european, column, place, f"the column also has {other!r}; use one decimal mark throughout")
        pointed = pc.replace_substring(pc.replace_substring(cells, ".", ""), ",", ".")
        return pc.if_else(european, pointed, cells)
    if not (english & ~european).any():
        problem = "its comma may mark decimals or thousands; write a decimal point, or no mark of thousands"
        refuse(english & matches(cells, ","), column, place, problem)
    return pc.if_else(english, pc.replace_substring(cells, ",", ""), cells)
