"""Whether the times of a table are plausible as times."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from dmptorch.io.cells import is_single, matches, text
from dmptorch.io.dates import MONTH, is_range, spell_date

_NEGATIVE_CODES = (-1, -9, -99, -999, -9999, -99_999, -(2.0**31), -(2.0**63))
_NINES = tuple(10**digits - 1 for digits in range(2, 11))
_LARGEST_INTEGERS = (2.0**31 - 1, 2.0**32 - 1, 2.0**63, 2.0**64)  # the last two as floats round them
_NO_DATES: tuple[str, ...] = ("0001-01-01", "1753-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1970-01-01")
_NO_DATES += ("2099-12-31", "2999-12-31", "9999-01-01", "9999-12-31")
_DECADE = 120 * MONTH
_FAR = 3  # times the next largest, from which a run of nines is a code
_MOST_ZEROS = 0.4  # of the cells of a wide table without blanks
_SAMPLE = 1000


class Doubt(NamedTuple):
    """Another reading of the table. It is an error, unless the caller gave one of the options that `settle` it."""

    message: str
    settle: tuple[str, ...]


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


def doubts_of_times(times: np.ndarray, column: pd.Series, place: str, table: pd.DataFrame) -> list[Doubt]:
    """For the `times` that were read as numbers from a `column` of the long `table`."""
    if np.isnan(times).all():
        return []
    least, most = np.nanmin(times), np.nanmax(times)

    def code(value: float, *settle: str) -> list[Doubt]:
        return [_code(f"{value:.0f}", place, column.index[int(np.argmax(times == value))], *settle)]

    def range_without(value: float) -> tuple[float, float, int]:
        others = (times != value) & ~np.isnan(times)
        return times.min(where=others, initial=np.inf), times.max(where=others, initial=-np.inf), int(others.sum())

    if least in _NEGATIVE_CODES and 0 <= range_without(least)[0] < np.inf:
        return code(least, "start")
    if most in _NINES or most in _LARGEST_INTEGERS:
        _, high, others = range_without(most)
        is_unusual = np.count_nonzero(times == most) > 1 or (most > 999 and others > 1)
        if (others and most in _LARGEST_INTEGERS) or (is_unusual and 0 < _FAR * high < most):
            return code(most, "horizon")
    if least == 0:
        low, high, others = range_without(0)
        if others > 2 and (1800 <= low <= high <= 2200 or low > 9e8):  # years, or Unix times
            return code(0, "start")
    if (cells := table.attrs.get("cells")) and len(times) == cells and not np.isnan(times).any():
        zeros = np.count_nonzero(times == 0)
        are_flags = cells > 4 and np.isin(times, (0, 1)).all()
        if are_flags or zeros > max(_MOST_ZEROS * cells, 1.5 * table["cascade"].nunique()):
            message = (
                f"{place} {column.index[0]} on: {zeros:,} of {cells:,} cells are 0 and none is blank, so they may be "
                "counts or flags and not times; give --never=0 (never=) if 0 means no event, or --start 0 if each 0 "
                "is a source"
            )
            return [Doubt(message, ("never", "start"))]
    for period in _PERIODS:
        for scale in (1, period.base) if period.in_year <= 12 else (1,):  # 201912, or 2019.12
            if 1900 * period.base < scale * least < scale * most < 2101 * period.base and period.fits(scale * times):
                row = int(np.nanargmin(times))
                example = period.spelling.format(*divmod(round(scale * least), period.base))
                message = (
                    f"{place} {column.index[row]}: time is {column.iloc[row]}, which may be a year and a "
                    f"{period.name}; write those as {example}, or give a --step if the times are plain numbers"
                )
                return [Doubt(message, ("step",))]
    return []


def doubts_of_dates(times: np.ndarray, column: pd.Series, place: str) -> list[Doubt]:
    """Databases and spreadsheets put one of a few dates where there is none."""
    for extreme in (np.fmin.reduce(times, initial=np.inf), np.fmax.reduce(times, initial=-np.inf)):
        if not np.isfinite(extreme) or (date := spell_date(extreme)) not in _NO_DATES:
            continue
        others = times[(times != extreme) & ~np.isnan(times)]
        if len(others) > 1 and np.abs(others - extreme).min() > max(_FAR * np.ptp(others), _DECADE):
            return [_code(date, place, column.index[int(np.argmax(times == extreme))], "start", "end")]
    return _seasons(column, place)


def _code(value: str, place: str, row: object, *settle: str) -> Doubt:
    message = (
        f"{place} {row}: time is {value}, which may be a code for never; give --never={value} (never=) if it is, and "
        "--never=none if it is a time"
    )
    return Doubt(message, ("never", *settle))


def _seasons(column: pd.Series, place: str) -> list[Doubt]:
    """`2009-10` and `2010-11` are months, or seasons that span two years."""
    found = [re.fullmatch(r"(\d{4})[-/](\d\d)", cell) for cell in set(text(column.iloc[:_SAMPLE]).to_pylist()) if cell]
    if len(found) < 2 or not all(each and (int(each[1]) + 1) % 100 == int(each[2]) for each in found):
        return []
    row = int(column.notna().to_numpy().argmax())
    message = (
        f"{place} {column.index[row]}: time is {column.iloc[row]!r}, which may be a season of two years; write those "
        "as their first year, or give --date-order ymd (date_order=) if they are months"
    )
    return [Doubt(message, ("date_order",))]


def notes_on_spelling(column: pd.Series, dated: bool) -> list[str]:
    """From the top of the column alone, which keeps this quick."""
    top = column.iloc[:_SAMPLE]
    cells = text(top)
    first = next(filter(None, cells.to_pylist()), "").removesuffix(".0")
    if dated:
        if is_range(first):
            return [f"Ranges such as {first} are read as their first day."]
        packed = {6: "a year and a month", 10: "a date and an hour"}.get(len(first)) if first.isdigit() else None
        return [f"Times such as {first} are read as {packed}."] if packed else []
    if is_single(top) and (largest := top.abs().max()) > 2**24:
        return [f"The times are in single precision, which has rounded them to {np.spacing(np.float32(largest)):g}."]
    pointed = matches(cells, r"\.")
    if pd.api.types.is_numeric_dtype(top) or not pointed.any():
        return []
    if not matches(cells, r"^[1-9]\d{0,2}\.\d{3}$")[pointed].all():
        return []
    return [f"The point in times such as {cells[int(pointed.argmax())]} marks decimals, not thousands."]
