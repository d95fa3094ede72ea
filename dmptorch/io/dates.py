"""Dates in table cells, as seconds since 1970."""

from __future__ import annotations

import re
import warnings
from contextlib import suppress
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dmptorch.data.errors import InputError
from dmptorch.io.cells import matches, numbers, refuse, text
from dmptorch.io.zones import local_times, with_plain_offset

ORDERS = ("dmy", "mdy", "ymd")
DAY = 86_400
MONTH = 365.25 * DAY / 12
NO_TIME = ("na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "never", "inf", "-", ".")
_YEAR_FIRST = r"^\d{4}[-/]\d\d?($|[-/]\d)|^\d{4}\.\d\d?\.\d|^\d{8}T\d"
_THREE = r"^(\d{1,2}|\d{4})[-/.] ?(\d\d?)[-/.] ?(\d{1,2}|\d{4})((?:[ T,].*)?)$"
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_NAMED = rf"(?i){_MONTH}.*\b\d{{4}}\b|\b\d{{4}}\b.*{_MONTH}|^\d\d?[- ]{_MONTH}[a-z]*[- ]\d\d\b"
_WEEK = re.compile(r"^(\d{4})[- ]?[Ww](\d\d?)(?:-?([1-7]))?$")
_QUARTER = re.compile(r"^(\d{4})[- ]?[Qq]([1-4])$")
_DAY = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
_RANGE = re.compile(rf"^({_DAY})\s*(?:/|--?|\u2013|to)\s*({_DAY})$")
_TWO_DAYS = rf"{_DAY}.*[^\d:]{_DAY}"
_DATE = re.compile(f"{_NAMED}|{_RANGE.pattern}|{_YEAR_FIRST}|{_THREE}|{_WEEK.pattern}|{_QUARTER.pattern}")
_PACKED = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}  # by their digits


def moments(column: pd.Series, place: str, order: str | None) -> tuple[np.ndarray, bool]:
    """The cells as floats, NaN where blank, and whether they are dates. A date without a zone counts as UTC."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(
            column.cat.categories.array.take(column.cat.codes, allow_fill=True), column.index, name=column.name
        )
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if pd.api.types.is_datetime64_any_dtype(column):
        return _seconds(column), True
    if pd.api.types.is_timedelta64_dtype(column):
        return column.dt.total_seconds().to_numpy(np.float64, na_value=np.nan), False
    if not pd.api.types.is_numeric_dtype(column):
        cells = text(column)
        if pc.any(missing := pc.is_in(pc.ascii_lower(cells), pa.array(NO_TIME))).as_py():
            cells = pc.if_else(missing, None, cells)
        column = pd.Series(pd.arrays.ArrowStringArray(cells), column.index, name=column.name)
        if cells.null_count < len(cells) and _DATE.search(pc.first(cells).as_py()[:100]):
            return _dates(cells, column, place, order), True
    elif pd.api.types.is_float_dtype(column) and (is_never := column == np.inf).any():
        column = column.mask(is_never)
    values = numbers(column, place)
    dates = _unpacked(values)
    return (values, False) if dates is None else (dates, True)


def moments_for(step: float, column: pd.Series, place: str, order: str | None) -> tuple[np.ndarray, bool]:
    """As `moments`, but in the dates' own zone if the `step`, in seconds, is one of the calendar."""
    times, dated = moments(column, place, order)
    return (local_times(times, column) if dated and is_calendar_step(step) else times), dated


def is_calendar_step(step: float) -> bool:
    """Whether it is whole days. Months count as infinitely long."""
    return step == np.inf or step % DAY == 0


def period_of(column: pd.Series) -> float:
    """The length of what each date names, if that is a week or a quarter, and otherwise 0."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return {"W": 7 * DAY, "Q": 3 * MONTH}.get(column.dt.freq.rule_code[0], 0)
    cells = text(column.iloc[:1000]).to_pylist()
    if any((week := _WEEK.match(cell or "")) and not week[3] for cell in cells):
        return 7 * DAY
    if (days := next(filter(None, (_RANGE.match(cell or "") for cell in cells)), None)) is not None:
        return _length(*days.groups())
    return 3 * MONTH if any(_QUARTER.match(cell or "") for cell in cells) else 0


def is_range(cell: str) -> bool:
    """Whether it names the days from one to another, as pandas writes a week."""
    return _RANGE.match(cell) is not None


def _length(first: str, last: str) -> float:
    """A week if these days span one, and otherwise 0."""
    for order in ORDERS:
        with suppress(InputError):
            begin, end = moments(pd.Series([first, last]), "", order)[0]
            if end - begin in (6 * DAY, 7 * DAY):
                return 7 * DAY
    return 0


def _unpacked(values: np.ndarray) -> np.ndarray | None:
    """Numbers such as 202401 and 20240131 as dates, if all of them are."""
    least, most = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    for digits, spelling in _PACKED.items():
        if 1900 * 10 ** (digits - 4) < least <= most < 2101 * 10 ** (digits - 4):
            code, distinct = pd.factorize(values)
            if (distinct % 1).any():
                return None
            spelled = pd.Series(distinct.astype(np.int64)).astype(str)
            dates = pd.to_datetime(spelled, format=spelling, errors="coerce")
            is_exact = dates.notna().all() and (dates.dt.strftime(spelling) == spelled).all()
            return np.append(_seconds(dates), np.nan)[code] if is_exact else None
    return None


def months_since(times: np.ndarray, start: np.ndarray) -> np.ndarray:
    """With their fractions. A month after 31 January is the last day of February."""

    def month_of(seconds: np.ndarray) -> np.ndarray:
        return np.floor(np.nan_to_num(seconds, posinf=0)).astype("datetime64[s]").astype("datetime64[M]")

    def begin(month: np.ndarray) -> np.ndarray:
        return month.astype("datetime64[s]").astype(np.int64)

    first, month = month_of(start), month_of(times)
    day, time_of_day = np.divmod(start - begin(first), DAY)

    def anniversary(month: np.ndarray) -> np.ndarray:
        return np.minimum(begin(month) + day * DAY, begin(month + 1) - DAY) + time_of_day

    month = month - (times < anniversary(month)).astype(np.int64)
    low, high = anniversary(month), anniversary(month + 1)
    return (month - first).astype(np.int64) + (times - low) / (high - low)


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
    spelled = examples.map(_standard)
    refuse(matches(text(spelled), _TWO_DAYS), examples, place, "give one date, such as the first of the two")
    spelled = _year_first(spelled, place, order)
    seconds = _seconds(pd.to_datetime(spelled, format="ISO8601", utc=True, errors="coerce"))
    if (left := np.isnan(seconds)).any():
        # The warning is about a zone's name.
        with warnings.catch_warnings(action="error", category=FutureWarning), suppress(FutureWarning):
            seconds[left] = _seconds(pd.to_datetime(spelled[left], format="mixed", utc=True, errors="coerce"))
    known = matches(text(spelled), rf"{_NAMED}|^\d{{4}}[-/](0?[1-9]|1[0-2])($|[-/])|^\d{{8}}T")
    refuse(np.isnan(seconds) | ~known, examples, place, "give a date, such as 2024-01-31 or 2024-01-31 14:30+01:00")
    return np.append(seconds, np.nan)[code]


def _standard(cell: str) -> str:
    """A week, a quarter or a range as its first day, and an offset as ISO 8601 writes it."""
    if days := _RANGE.match(cell):
        return days[1]
    if week := _WEEK.match(cell):
        with suppress(ValueError):
            return date.fromisocalendar(int(week[1]), int(week[2]), int(week[3] or 1)).isoformat()
    if quarter := _QUARTER.match(cell):
        return f"{quarter[1]}-{3 * int(quarter[2]) - 2:02}-01"
    return with_plain_offset(cell)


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
