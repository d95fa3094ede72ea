"""Whether the times of a table are plausible as times."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from dmptorch.data.errors import InputError
from dmptorch.io.cells import is_single, text
from dmptorch.io.dates import MONTH, Times, spell_date

_CODE = re.compile(r"-1|-([789])\1*[6-9]?|([789])\2+|99+[678]")  # as questionnaires number their kinds of blank
_LARGEST_INTEGERS = (2.0**31 - 1, 2.0**31, 2.0**32 - 1, 2.0**63, 2.0**64)  # the last two as floats round them
_NO_DATES: tuple[str, ...] = ("0001-01-01", "1753-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1970-01-01")
_NO_DATES += ("1960-01-01", "2099-12-31", "2999-12-31", "9999-01-01", "9999-12-31")
_DECADE = 120 * MONTH
_FAR = 3  # times the next largest, or the range of the others, from which a time is apart from them
_MANY = 0.1  # of the cells of a complete table, from which a time that is apart is a code whatever its digits
_MOST_ZEROS = (0.4, 1.5)  # of the cells of a complete table without blanks, and for each of its groups
_LONG_WAIT = 15  # from 0 to the next time, beyond which the two are unlikely to be on one clock
_ALIKE = 5  # times of one length, after which a shorter one at the end of a file has been cut off
_LONG = 8  # characters, as in a date or a Unix time, from which two such times are enough
_SAMPLE = 1000


class Doubt(NamedTuple):
    """Another reading of the table. It is an error, unless the caller gave one of the options that `settle` it."""

    message: str
    settle: tuple[str, ...]
    is_of_code: bool = False


class _Period(NamedTuple):
    """A part of a year, whose number may be written after the year's, in as many digits as `base` has zeros."""

    name: str
    base: int
    in_year: int
    spelling: str

    def fits(self, times: np.ndarray) -> bool:
        """Whether all have such a number, and span several years. Few may by chance, unless they turn a year."""
        years, parts = np.divmod(np.round(np.unique(times[~np.isnan(times)]), 6), self.base)
        if len(parts) < 3 or years[0] == years[-1] or not np.isin(parts, np.arange(1, self.in_year + 1)).all():
            return False
        turns = (np.diff(years) == 1) & (parts[:-1] >= self.in_year - self.base // 100) & (parts[1:] == 1)
        return bool(self.base == 100 or len(parts) > 5 or turns.any())


_PERIODS = (
    _Period("month", 100, 12, "{}-{:02}"),
    _Period("week", 100, 53, "{}-W{:02}"),
    _Period("quarter", 10, 4, "{}-Q{}"),
    _Period("day", 1000, 366, "dates"),
)


def doubts_of(times: Times, column: pd.Series, place: str, option: str, groups: int | None) -> list[Doubt]:
    """About the `times` that were read from a `column`.

    Args:
        option: by which a code for no time is named.
        groups: the number of cascades or households, if the table has a cell for everyone in each.
    """
    values = times.first
    if np.isnan(values).all():
        return []
    found = _date_code(values) if times.dated else _number_code(values, groups)
    if found is None:
        return _seasons(column, place) if times.dated else _parts_of_years(values, column, place)
    value, settle = found
    spelled = spell_date(value) if times.dated else f"{value:.15g}"
    other = ", or the cells may be counts or flags" if value == 0 and groups is not None else ""
    message = (
        f"{place} {column.index[int(np.argmax(values == value))]}: {column.name} is {spelled}, which may be a code for "
        f"never{other}; add --{option}={spelled} ({option}=) if it is, and --{option}=none if it is a time"
    )
    return [Doubt(message, settle, is_of_code=True)]


def code_among(values: np.ndarray, least_uses: int = 1) -> float | None:
    """A value such as -77 or 999, if all that are negative, or far above the rest, look like codes."""
    known = values[~np.isnan(values)]
    negative = np.unique(known[known < 0])[:_SAMPLE]
    if len(negative) and known.max() >= 0 and all(map(_looks_like_code, negative)):
        return negative[0]
    rest = known
    codes: list[float] = []
    while len(rest) and _looks_like_code(most := rest.max()) and most > 0:
        rest, codes = rest[rest < most], [*codes, most]
        if most in _LARGEST_INTEGERS and len(rest):
            return most
        is_used = len(known) - len(rest) >= least_uses or (codes[0] > 999 and len(rest) > 1)
        if is_used and 0 < _FAR * rest.max(initial=0) < most:
            return codes[0]
    return None


def _number_code(times: np.ndarray, groups: int | None) -> tuple[float, tuple[str, ...]] | None:
    """One that stands apart from the times, and the options under which it does little harm."""
    if (code := code_among(times, 2 if groups is None else 1)) is not None:
        return code, ("start",) if code < 0 else ("horizon",)
    known = times[~np.isnan(times)]
    lower, later = known[known < known.max()], known[known > 0]
    is_common = groups is not None and len(known) - len(lower) > max(_MANY * len(times), 3)
    if is_common and len(np.unique(lower)) > 2 and known.max() - lower.min() > _FAR * np.ptp(lower):
        return known.max(), ("horizon",)
    if known.min() == 0 and len(later) and _zero_is_code(later, len(known) - len(later), len(times), groups):
        return 0, ("start", "status")
    return None


def _zero_is_code(later: np.ndarray, zeros: int, cells: int, groups: int | None) -> bool:
    """Beside years or Unix times it is. In a complete table, so are more zeros than sources would give."""
    if len(later) > 2 and (1800 <= later.min() <= later.max() <= 2200 or later.min() > 9e8):
        return True
    if groups is None:
        return False
    if zeros > groups and len(later) > 1 and later.min() > max(_FAR * np.ptp(later), _LONG_WAIT):
        return True
    are_flags = cells > 4 and bool((later == 1).all())
    return zeros + len(later) == cells and (
        are_flags or zeros > max(_MOST_ZEROS[0] * cells, _MOST_ZEROS[1] * groups, 2)
    )


def _looks_like_code(value: float) -> bool:
    return value % 1 == 0 and (abs(value) in _LARGEST_INTEGERS or _CODE.fullmatch(f"{value:.0f}") is not None)


def _date_code(times: np.ndarray) -> tuple[float, tuple[str, ...]] | None:
    """Databases and spreadsheets put one of a few dates where there is none."""
    for extreme in (np.nanmin(times), np.nanmax(times)):
        others = times[(times != extreme) & ~np.isnan(times)] if spell_date(extreme) in _NO_DATES else times[:0]
        if len(others) > 1 and np.abs(others - extreme).min() > max(_FAR * np.ptp(others), _DECADE):
            return extreme, ("start", "end")
    return None


def _parts_of_years(times: np.ndarray, column: pd.Series, place: str) -> list[Doubt]:
    least, most = np.nanmin(times), np.nanmax(times)
    for period in _PERIODS:
        for scale in (1, period.base) if period.in_year <= 12 else (1,):  # 201912, or 2019.12
            if 1900 * period.base < scale * least < scale * most < 2101 * period.base and period.fits(scale * times):
                row = int(np.nanargmin(times))
                example = period.spelling.format(*divmod(round(scale * least), period.base))
                message = (
                    f"{place} {column.index[row]}: {column.name} is {column.iloc[row]}, which may be a year and a "
                    f"{period.name}; write those as {example}, or give a --step if the times are plain numbers"
                )
                return [Doubt(message, ("step",))]
    return []


def _seasons(column: pd.Series, place: str) -> list[Doubt]:
    """`2009-10` and `2010-11` are months, or seasons that span two years."""
    found = [re.fullmatch(r"(\d{4})[-/](\d\d)", cell) for cell in set(text(column.iloc[:_SAMPLE]).to_pylist()) if cell]
    if len(found) < 2 or not all(each and (int(each[1]) + 1) % 100 == int(each[2]) for each in found):
        return []
    row = int(column.notna().to_numpy().argmax())
    message = (
        f"{place} {column.index[row]}: {column.name} is {column.iloc[row]!r}, which may be a season of two years; "
        "write those as their first year, or give --date-order ymd (date_order=) if they are months"
    )
    return [Doubt(message, ("date_order",))]


def notes_on_spelling(column: pd.Series, dated: bool) -> list[str]:
    """From the top of the column alone, which keeps this quick."""
    top = column.iloc[:_SAMPLE]
    first = next(filter(None, text(top).to_pylist()), "").removesuffix(".0")
    if dated:
        packed = {6: "a year and a month", 10: "a date and an hour"}.get(len(first)) if first.isdigit() else None
        return [f"Times such as {first} are read as {packed}."] if packed else []
    if is_single(top) and (largest := top.abs().max()) > 2**24:
        return [f"The times are in single precision, which has rounded them to {np.spacing(np.float32(largest)):g}."]
    return []


def refuse_cut_time(times: pd.Series, place: str) -> None:
    """For the last column of a file that does not end with a line feed."""
    *shapes, last = pc.replace_substring_regex(pc.fill_null(text(times), ""), r"\d", "0").to_pylist()
    if len(set(shapes)) != 1 or len(shape := shapes[0]) < 4 or shape == last or not last or not shape.startswith(last):
        return
    if re.fullmatch(r"-?0+[.,]0*", shape) and len(last) >= len(shape.rstrip("0")) - 1:  # it has fewer decimals
        return
    if len(shapes) >= _ALIKE or (len(shapes) > 1 and len(shape) >= _LONG and shape[len(last)] == "0"):
        raise InputError(
            f"{place} {times.index[-1]}: time is {times.iloc[-1]}, shorter than the others, and the file ends there "
            "as if cut off; complete or remove the row, or end it with a line break"
        )
