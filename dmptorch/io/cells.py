"""Numbers, and yes or no, in table cells as people spell them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dmptorch.data.errors import InputError, plain

ANY_NUMBER = re.compile(r"[-+\u2212]?(?=[.,]?\d)([\d.,' \xa0\u202f]+)(e[-+]?\d+)?\s*%?", re.IGNORECASE)
ABSENT = frozenset(["NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None"])
NO_VALUE = frozenset([*map(str.lower, ABSENT), "nat", "-", ".", "?"])
"""In lower case, what stands for a blank where no label is expected."""
UNCOMPUTED = "#FORMULA WITHOUT A VALUE"  # stands in for such a cell of a workbook
SHEET_ERRORS = frozenset([UNCOMPUTED, "#DIV/0!", "#REF!", "#VALUE!", "#NAME?", "#NUM!", "#NULL!"])
RECALCULATE = "open the workbook in a spreadsheet, mend any formula that fails, and save it"
YES = frozenset(["1", "true", "t", "yes", "y", "x", "+", "pos", "positive", "detected", "reactive", "present"])
NO = frozenset(["0", "false", "f", "no", "n", "neg", "negative", "absent"])
NO |= {f"{prefix}{word}" for prefix in ("not", "non", "un") for word in ("detected", "reactive")}

_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_GROUPED = r"^[+-]?[1-9]\d{{0,2}}({}\d{{3}})+({}\d*)?$"  # to be filled with the marks of thousands and decimals
_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # 1.400 and 1,400 may each be 1400 or 1.4


class Ambiguous(InputError):
    """Cells that are surely numbers, but have two readings."""


def key(name: Any) -> str:
    """A column's name without its case, spaces and punctuation."""
    return "" if name is None else re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def count(number: int | np.integer, thing: str) -> str:
    return f"{number:,} {thing}{'' if number == 1 else 's'}"


def is_count(text: Any) -> bool:
    """Whether this is a whole number in plain digits, and short enough for `int`."""
    return isinstance(text, str) and text.isascii() and text.isdigit() and len(text) < 100


def is_number(cell: str | None) -> bool:
    return cell is not None and ANY_NUMBER.fullmatch(cell) is not None


def counts_rows(cells: Iterable[Any]) -> bool:
    """Whether these are the numbers from 0 or from 1, in order."""
    spelled = [str(cell) for cell in cells]
    return any(all(cell == str(k) for k, cell in enumerate(spelled, first)) for first in (0, 1))


def refuse(
    bad: Any, column: pd.Series, place: str, problem: Callable[[Any], str] | str, kind: type[InputError] = InputError
) -> None:
    """Refuse the first `bad` cell, saying where it is, what it holds, and then the `problem`.

    A message calls a cell `place` and its index: "a.csv, line 3".
    """
    if np.any(bad):
        row = int(np.argmax(bad))
        value = plain(column.iloc[row])
        shown = "blank" if pd.isna(value) is True else str(value)
        shown = shown if pd.isna(value) is True or re.match(_NUMBER, shown) else repr(shown[:80])
        said = problem if isinstance(problem, str) else problem(row)
        said = RECALCULATE if isinstance(value, str) and value in SHEET_ERRORS else said
        raise kind(f"{place} {column.index[row]}: {column.name} is {shown}; {said}")


def text(column: pd.Series) -> Any:
    """The cells as trimmed Arrow strings, null where blank."""
    cells = pc.utf8_trim_whitespace(pa.array(column.astype("string[pyarrow]")))
    return pc.if_else(pc.equal(cells, ""), None, cells)


def without(column: pd.Series, words: Iterable[str]) -> pd.Series:
    """As trimmed text, with blanks for those `words` in any case."""
    cells = text(column)
    if pc.any(is_word := pc.is_in(pc.ascii_lower(cells), pa.array(list(words)))).as_py():
        cells = pc.if_else(is_word, None, cells)
    return pd.Series(pd.arrays.ArrowStringArray(cells), column.index, name=column.name)


def matches(cells: Any, pattern: str) -> np.ndarray:
    return np.asarray(pc.fill_null(pc.match_substring_regex(cells, pattern), False))


def codes(column: pd.Series) -> np.ndarray:
    """A number for each distinct cell, blanks included, in the order of appearance."""
    return pd.factorize(column.astype(str), use_na_sentinel=False)[0]


def is_single(column: pd.Series) -> bool:
    return pd.api.types.is_float_dtype(column) and column.dtype.itemsize == 4


def decimal_mark(cells: Iterable[str | None], separator: str) -> str:
    """The one that some cells of a text show. Otherwise it is the point between commas, and unknown, "", elsewhere.

    Between semicolons it is "?", since there even a point may well mark thousands.
    """
    telling = (re.fullmatch(r"-?[\d ]*(?:[.,]\d{3})*?([.,])\d+", cell) for cell in cells if cell)
    shown = {
        found[1] for found in telling if found and not re.match(_EITHER, found[0]) and found[0].count(found[1]) < 2
    }
    return shown.pop() if len(shown) == 1 else {",": ".", ";": "?"}.get(separator, "")


def numbers(column: pd.Series, place: str, mark: str = "", remedy: str = "give a number") -> np.ndarray:
    """The cells as finite floats, NaN where blank.

    The column as a whole shows which marks are decimals and which thousands. If it does not, the `decimal_mark` of its
    table decides.
    """
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
        values = column.to_numpy(np.float64, na_value=np.nan)
        if is_single(column):  # 0.7 in single precision is below 0.7, so take the decimal that it stands for
            values = np.array(pc.cast(pc.cast(pa.array(values.astype(np.float32)), pa.string()), pa.float64()))
        refuse(np.isinf(values), column, place, "give a finite number")
        return values
    cells = text(column)
    try:
        if mark in ("?", ",") and either_way(cells):
            raise pa.ArrowInvalid
        values = np.asarray(pc.cast(cells, pa.float64()))
    except pa.ArrowInvalid:
        cells = _plain_digits(cells, column, place, mark)
        values = np.asarray(pc.cast(pc.if_else(matches(cells, _NUMBER), cells, None), pa.float64()))
    refuse(np.asarray(pc.is_valid(cells)) & ~np.isfinite(values), column, place, remedy)
    return values


def either_way(cells: Any) -> str | None:
    """A cell such as 1.400, if no other shows whether that mark is one of decimals or of thousands."""
    for part in (cells[:1000], cells):  # the first few usually settle it
        is_marked = np.asarray(
            pc.fill_null(pc.or_(pc.match_substring(part, "."), pc.match_substring(part, ",")), False)
        )
        if not matches(marked := part.filter(is_marked), _EITHER).all():
            return None
    return marked[0].as_py() if len(marked) else None


def _plain_digits(cells: Any, column: pd.Series, place: str, mark: str) -> Any:
    """Without marks of thousands, and with decimal points."""
    cells = pc.replace_substring(pc.utf8_normalize(cells, "NFKC"), "\u2212", "-")
    gap = "[ '\u2019]"
    spaced = matches(cells, _GROUPED.format(gap, "[.,]"))
    cells = pc.if_else(spaced, pc.replace_substring_regex(cells, gap, ""), cells)
    english = matches(cells, _NUMBER) | matches(cells, _GROUPED.format(",", r"\."))
    european = matches(cells, _NUMBER.replace(r"\.", ",")) | matches(cells, _GROUPED.format(r"\.", ","))
    if (european & ~english).any():
        other, mark = column.iloc[int(np.argmax(european & ~english))], ","
        refuse(english & ~european, column, place, f"the column also has {other!r}; use one decimal mark throughout")
    elif (english & ~european).any():
        mark = "."
    elif mark in ("", "?"):
        sign, name = (",", "comma") if matches(cells, ",")[english].any() or not mark else (r"\.", "point")
        problem = f"its {name} may mark decimals or thousands; leave out marks of thousands, or add a fourth decimal"
        refuse(english & matches(cells, sign), column, place, problem, Ambiguous)
    if mark == ",":
        return pc.if_else(european, pc.replace_substring(pc.replace_substring(cells, ".", ""), ",", "."), cells)
    return pc.if_else(english, pc.replace_substring(cells, ",", ""), cells)


def yes_or_no(cell: Any) -> float | None:
    """1 or 0, NaN for a blank, and `None` for anything else."""
    spelled = unicodedata.normalize("NFKC", str(cell)).strip().lower()
    word = re.sub(r"(?<=^[01])[.,]0+$|(?<=[a-z])[-_ ]+(?=[a-z])", "", spelled)
    return 1.0 if word in YES else 0.0 if word in NO else np.nan if word in {*NO_VALUE, "", "unknown"} else None


def flags(column: pd.Series, place: str, parse: Callable[[Any], float | None] = yes_or_no) -> np.ndarray:
    """The cells as `yes_or_no` reads them. Beside a plus, a dash is a no."""
    code, distinct = pd.factorize(column)
    values = [parse(cell) for cell in distinct]
    if any(str(cell).strip() == "+" for cell in distinct):
        values = [0.0 if str(cell).strip() == "-" else value for cell, value in zip(distinct, values, strict=True)]
    is_bad = np.array([value is None for value in values] + [False])
    refuse(is_bad[code], column, place, "give 1 or 0, or leave it blank; name a code for blanks in missing=")
    return np.array([*values, np.nan], dtype=float)[code]
