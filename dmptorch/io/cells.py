"""Names and numbers in table cells, as people spell them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dmptorch.data.errors import InputError, plain, some

_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_GROUPED = r"^[+-]?[1-9]\d{{0,2}}({}\d{{3}})+({}\d*)?$"  # to be filled with the marks of thousands and decimals
ANY_NUMBER = re.compile(r"[-+\u2212]?(?=[.,]?\d)([\d.,' \xa0\u202f]+)(e[-+]?\d+)?\s*%?", re.IGNORECASE)
ABSENT = frozenset(["NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None"])
UNCOMPUTED = "#FORMULA WITHOUT A VALUE"  # stands in for such a cell of a workbook
SHEET_ERRORS = frozenset([UNCOMPUTED, "#DIV/0!", "#REF!", "#VALUE!", "#NAME?", "#NUM!", "#NULL!"])
RECALCULATE = "open the workbook in a spreadsheet, mend any formula that fails, and save it"
_ROW_NAMES = re.compile(r"|Unnamed: \d+|\.\.\.1|__index_level_\d+__|#|row[._ ]?names?", re.IGNORECASE)
_COUNTERS = ("index", "X", "level_0", "row", "rowid", "No", "No.")  # other names that a column of row numbers gets
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "x", "positive"), "1")
_FLAGS |= dict.fromkeys(("e", "i", "r", "exposed", "infected", "infectious", "recovered"), "1")
_FLAGS |= dict.fromkeys(("false", "f", "no", "n", "negative", "s", "susceptible"), "0")
_COMPARED = 10_000  # names that are searched for two spellings of one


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


def holds_row_names(name: Any, cells: Iterable[Any]) -> bool:
    """Whether this column is the row names of R, or the index of pandas."""
    return bool(_ROW_NAMES.fullmatch("" if name is None else str(name))) or (name in _COUNTERS and counts_rows(cells))


def near_duplicates(kind: str, names: Any) -> list[str]:
    """A note if two names differ only in case, width or punctuation."""
    spellings: dict[str, Any] = {}
    for name in names[:_COMPARED]:
        is_comparable = str(name).isdigit() or re.search(r"[^\W\d]", str(name))  # unlike 1.5 and 15
        if is_comparable and (other := spellings.setdefault(key(name), name)) != name:
            return [f"{kind} with nearly the same name are kept apart: {some([other, name])}."]
    return []


def refuse(bad: Any, column: pd.Series, place: str, problem: Callable[[Any], str] | str) -> None:
    """Refuse the first `bad` cell, saying where it is, what it holds, and then the `problem`."""
    if np.any(bad):
        row = int(np.argmax(bad))
        value = plain(column.iloc[row])
        shown = "blank" if pd.isna(value) else str(value)
        shown = shown if pd.isna(value) or re.match(_NUMBER, shown) else repr(shown[:80])
        said = problem if isinstance(problem, str) else problem(row)
        said = RECALCULATE if isinstance(value, str) and value in SHEET_ERRORS else said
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
        if is_single(column):  # 0.7 in single precision is below 0.7, so take the decimal that it stands for
            values = np.array(pc.cast(pc.cast(pa.array(values.astype(np.float32)), pa.string()), pa.float64()))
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


def flags(column: pd.Series, place: str) -> np.ndarray:
    """Counts, or words such as `TRUE`, `no` and the states `I` and `S` as 1 and 0. NaN where blank."""
    code, distinct = pd.factorize(column)
    spelled = pd.Series(np.asarray(distinct, dtype=object)).astype(str).str.normalize("NFKC").str.strip()
    is_blank = spelled.isin([*ABSENT, "", "-"]).to_numpy()
    values = pd.to_numeric(spelled.str.lower().replace(_FLAGS), errors="coerce").to_numpy(float, na_value=np.nan)
    is_good = is_blank | ((values >= 0) & (values == np.floor(values)))
    refuse(~np.append(is_good, True)[code], column, place, "give 1 or 0")
    return np.append(values, np.nan)[code]


def codes(column: pd.Series) -> np.ndarray:
    """A number for each distinct cell, blanks included, in the order of appearance."""
    return pd.factorize(column.astype(str), use_na_sentinel=False)[0]


def is_single(column: pd.Series) -> bool:
    return pd.api.types.is_float_dtype(column) and column.dtype.itemsize == 4


def without_code(column: pd.Series, missing: Any) -> pd.Series:
    """With blanks for the cells that equal `missing`, as text or as a number."""
    if missing is None or pd.api.types.is_datetime64_any_dtype(column) or pd.api.types.is_bool_dtype(column):
        return column
    is_code = (column.astype(str).str.strip() == str(missing)).to_numpy(bool, na_value=False)
    with suppress(ValueError, TypeError):
        is_code = is_code | (pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan) == float(missing))
    if is_code.any() and pd.api.types.is_integer_dtype(column):
        column = column.astype("Int64")
    return column.mask(is_code) if is_code.any() else column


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
