"""Dates in table cells, as seconds since 1970."""

from __future__ import annotations

import re
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dmptorch.io.cells import matches, numbers, refuse, text

ORDERS = ("dmy", "mdy", "ymd")
DAY = 86_400
_MISSING = pa.array(["na", "n/a", "#n/a", "nan", "nat", "null", "none", "never", "inf", "-", "."])
_YEAR_FIRST = r"^\d{4}[-/]\d\d?($|[-/]\d)|^\d{4}\.\d\d?\.\d|^\d{8}T\d"
_THREE = r"^(\d{1,2}|\d{4})[-/.] ?(\d\d?)[-/.] ?(\d{1,2}|\d{4})((?:[ T,].*)?)$"
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_NAMED = rf"(?i){_MONTH}.*\b\d{{4}}\b|\b\d{{4}}\b.*{_MONTH}|^\d\d?[- ]{_MONTH}[a-z]*[- ]\d\d\b"
_DATE = re.compile(f"{_NAMED}|{_YEAR_FIRST}|{_THREE}")


def moments(column: pd.Series, place: str, order: str | None) -> tuple[np.ndarray, bool]:
    """The cells as floats, NaN where blank, and whether they are dates. A date without a zone counts as UTC."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return _seconds(column), True
    if pd.api.types.is_timedelta64_dtype(column):
        return column.dt.total_seconds().to_numpy(np.float64, na_value=np.nan), False
    if not pd.api.types.is_numeric_dtype(column):
        cells = text(column)
        if pc.any(missing := pc.is_in(pc.ascii_lower(cells), _MISSING)).as_py():
            cells = pc.if_else(missing, None, cells)
        column = pd.Series(pd.arrays.ArrowStringArray(cells), column.index, name=column.name)
        if cells.null_count < len(cells) and _DATE.search(pc.first(cells).as_py()[:100]):
            return _dates(cells, column, place, order), True
    values = numbers(column, place)
    if not ((values < 19_000_101) | (values > 21_001_231)).any() and not np.isnan(values).all():  # as 20240131?
        code, days = pd.factorize(values)
        dates = pd.to_datetime(pd.Series(days).astype(str), format="%Y%m%d.0", errors="coerce")
        if dates.notna().all():
            return np.append(_seconds(dates), np.nan)[code], True
    return values, False


def months(seconds: Any) -> Any:
    """Dates as months since 1970, so that the same day of the next month is 1 later."""
    month = np.nan_to_num(seconds, posinf=0).astype("datetime64[s]").astype("datetime64[M]")
    return month.astype(np.int64) + (seconds - month.astype("datetime64[s]").astype(np.int64)) / (31 * DAY)


def spell_date(seconds: float) -> str:
    return str(np.datetime64(int(seconds), "s")).removesuffix("T00:00:00").replace("T", " ")


def _seconds(dates: pd.Series) -> np.ndarray:
    ticks = pd.to_datetime(dates, utc=True).dt.tz_localize(None).to_numpy().astype("datetime64[us]")
    return (ticks - np.datetime64(0, "us")) / np.timedelta64(1, "s")


def _dates(cells: Any, column: pd.Series, place: str, order: str | None) -> np.ndarray:
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            ticks = pc.cast(cells, pa.timestamp("us", zone)).cast(pa.int64())
            return np.asarray(ticks.cast(pa.float64(), safe=False)) / 1e6
    code, distinct = pd.factorize(column)
    rows = np.unique(code, return_index=True)[1][-len(distinct) :]
    examples = column.iloc[rows].astype(object)  # each spelling once, where it first stands
    spelled = _year_first(examples, place, order)
    seconds = _seconds(pd.to_datetime(spelled, format="ISO8601", utc=True, errors="coerce"))
    if (left := np.isnan(seconds)).any():
        with warnings.catch_warnings(action="error", category=FutureWarning), suppress(FutureWarning):  # a zone's name
            seconds[left] = _seconds(pd.to_datetime(spelled[left], format="mixed", utc=True, errors="coerce"))
    known = matches(text(spelled), rf"{_NAMED}|^\d{{4}}[-/](0?[1-9]|1[0-2])($|[-/])|^\d{{8}}T")
    refuse(np.isnan(seconds) | ~known, examples, place, "give a date, such as 2024-01-31 or 2024-01-31 14:30+01:00")
    return np.append(seconds, np.nan)[code]


def _year_first(examples: pd.Series, place: str, order: str | None) -> pd.Series:
    """Dates of three numbers as year-month-day."""
    parts = examples.str.extract(_THREE)
    a, b, c = (parts[k].astype(float) for k in range(3))
    is_open = (parts[0].str.len() <= 2).to_numpy(bool)
    if order is None:
        option = "give --date-order (date_order=)"
        refuse(is_open & (c < 100), examples, place, f"any of its numbers may be the year; {option} dmy, mdy or ymd")
        day_first, month_first = is_open & (a > 12), is_open & (b > 12)
        if day_first.any():
            other = examples.iloc[int(np.argmax(day_first))]
            refuse(month_first & ~day_first, examples, place, f"{other!r} has the day first; use one order throughout")
        elif not month_first.any():
            refuse(is_open & (a != b), examples, place, f"the day or the month may come first; {option} dmy or mdy")
        order = "dmy" if day_first.any() else "mdy"
    year, month, day = (
        (a, b, c)[order.index(part)].where(is_open, usual) for part, usual in zip("ymd", (a, b, c), strict=True)
    )
    year = year.where(year >= 100, year + np.where(year < 69, 2000, 1900))
    year, month, day = (part.astype("Int64").astype("string").str.zfill(2) for part in (year, month, day))
    return (year + "-" + month + "-" + day + parts[3].astype("string")).astype(object).where(a.notna(), examples)
