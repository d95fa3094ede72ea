"""Times in table cells: numbers, or dates as seconds since 1970. A cell may name a period."""

from __future__ import annotations

import re
import unicodedata
import warnings
from contextlib import suppress
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dmptorch.io.cells import NO_VALUE, matches, numbers, refuse, text, without
from dmptorch.io.zones import SUMMER_TIME, utc_offsets, with_plain_offset

ORDERS = ("dmy", "mdy", "ymd")
DAY = 86_400
MONTH = 365.25 * DAY / 12
UNITS = {
    "ms|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1,
    "mins?|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "d|days?": DAY,
    "w|weeks?": 7 * DAY,
    "mo|months?": MONTH,
    "y|years?": 12 * MONTH,
}
NO_TIME = NO_VALUE - {"?"} | {"never", "inf"}

_YEAR_FIRST = r"^\d{4}[-/]\d\d?($|[-/]\d)|^\d{4}\.\d\d?\.\d|^\d{8}T\d"
_THREE = r"^(\d{1,2}|\d{4})[-/.](\d\d?)[-/.](\d{1,2}|\d{4})((?:[ T,].*)?)$"
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_NAMED = rf"(?i){_MONTH}.*\b\d{{4}}\b|\b\d{{4}}\b.*{_MONTH}|^\d\d?[- ]{_MONTH}[a-z]*[- ]\d\d\b"
_RUN_TOGETHER = re.compile(rf"(?i)^(\d\d?) ?{_MONTH} ?(\d{{4}}|\d\d)(?:$|[: ])")  # as Stata and SAS write a date
_WEEK = re.compile(r"^(\d{4})[- ]?[Ww](\d\d?)(?:-?([1-7]))?$")
_QUARTER = re.compile(r"^(\d{4})[- ]?[Qq]([1-4])$")
_WHOLE_MONTH = rf"(?i)^(\d{{4}}[-/]\d\d?|{_MONTH}[a-z]*\.?[- ]\d{{4}}|\d{{4}}[- ]{_MONTH}[a-z]*)$"
_DAY = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"
_UNTIL = r"\s+(?:-|to|until)\s+|\s*(?:[\u2013\u2014]|--|\.\.+)\s*"
_TWO_DAYS = re.compile(rf"^({_DAY})\s*[-/]\s*({_DAY})$")
_TWO_NUMBERS = r"^(?P<first>\d+(?:\.\d+)?)\s*(?:--?|\x{2013}|\x{2014}|\.\.|to)\s*(?P<last>\d+(?:\.\d+)?)$"
_DATE = re.compile(f"{_NAMED}|{_YEAR_FIRST}|{_THREE}|{_WEEK.pattern}|{_QUARTER.pattern}")
_PACKED = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}  # by their digits
_FIRST_CELLS = 5  # that tell dates from numbers
_NOT_A_DATE = "give a date, such as 2024-01-31 or 2024-01-31 14:30+01:00, or a period such as 2024-01-31 - 2024-02-02"
_NOT_A_TIME = "give a number or a date; or name another column in columns=, or this code in missing= or never="


class Times(NamedTuple):
    """Of a column. NaN is a blank, and a date without a zone counts as UTC.

    Attributes:
        last: the last day or number of a period. It is the same array as `first` if no cell names one.
        offsets: from UTC, in seconds, if any date has one.
        unit: of numbers, in seconds, if their type or the column's name shows it.
    """

    first: np.ndarray
    last: np.ndarray
    dated: bool
    offsets: np.ndarray | None = None
    unit: float | None = None

    def shifted(self, by: Any) -> Times:
        first = self.first + by
        return self._replace(first=first, last=first if self.last is self.first else self.last + by)

    def without(self, is_blank: np.ndarray) -> Times:
        return self.shifted(np.where(is_blank, np.nan, 0.0))

    def local(self) -> Times:
        """What the clock showed. Times of several places stay in UTC."""
        used = np.zeros(0) if self.offsets is None else self.offsets[~np.isnan(self.first)]
        return self.shifted(self.offsets) if len(used) and np.ptp(used) <= SUMMER_TIME else self

    @property
    def period(self) -> float:
        """The length of what every date names, if that is a week or some whole months, and otherwise 0."""
        first, after = (times[~np.isnan(self.first)] for times in (self.first, self.last + DAY))
        if self.first is self.last or not self.dated or not len(first):
            return 0
        if (after - first == 7 * DAY).all():
            return 7 * DAY
        lengths = months(after) - months(first)
        return lengths[0] * MONTH if (lengths == lengths[0]).all() and not (months(first) % 1).any() else 0


def parse_times(column: pd.Series, place: str, order: str | None, mark: str = "") -> Times:
    """`mark` is the `decimal_mark` of the table."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = column.cat.categories.array.take(column.cat.codes, allow_fill=True)
        column = pd.Series(values, column.index, name=column.name)
    if isinstance(column.dtype, pd.PeriodDtype):
        first = _seconds(column.dt.start_time)
        return Times(first, np.maximum(first, _seconds(column.dt.end_time.dt.floor("D"))), True)
    if pd.api.types.is_timedelta64_dtype(column):
        seconds = column.dt.total_seconds().to_numpy(np.float64, na_value=np.nan)
        return Times(seconds, seconds, False, unit=1)
    if pd.api.types.is_datetime64_any_dtype(column):
        return Times(seconds := _seconds(column), seconds, True, _offsets(column))
    if not pd.api.types.is_numeric_dtype(column):
        column = without(column, NO_TIME)
        if any(map(is_date, column.dropna().iloc[:_FIRST_CELLS])):
            return Times(*_dates(column, place, order), True, _offsets(column))
    elif pd.api.types.is_float_dtype(column) and (is_never := column == np.inf).any():
        column = column.mask(is_never)
    first, last = _numbers(column, place, mark)
    return (first is last and _unpacked(first)) or Times(first, last, False, unit=_unit_of(column.name))


def moments(column: pd.Series, place: str, order: str | None) -> tuple[np.ndarray, bool]:
    """When each cell begins, and whether they are dates."""
    times = parse_times(column, place, order)
    return times.first, times.dated


def is_date(cell: str) -> bool:
    """Whether it has the shape of one, or of a period."""
    return _DATE.search(_ends(cell[:100])[0]) is not None


def is_calendar_step(step: float) -> bool:
    """Whether it is whole days. Months count as infinitely long."""
    return step == np.inf or step % DAY == 0


def order_of(column: pd.Series) -> str | None:
    """That of day and month, if some date that begins with one of them shows it."""
    if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        return None
    parts = pc.extract_regex(text(column), r"^(?P<a>\d\d?) ?[-/.] ?(?P<b>\d\d?) ?[-/.] ?\d{4}\b")
    a, b = (pc.max(pc.struct_field(parts, name).cast(pa.int64())).as_py() or 0 for name in "ab")
    return None if (a > 12) == (b > 12) else "dmy" if a > 12 else "mdy"


def _unit_of(name: Any) -> float | None:
    """As in `day`, `onsetHours` and `time (s)`. A single letter must stand in brackets."""
    spelled = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()
    words = [*re.findall(r"[a-z]{2,}", spelled), *re.findall(r"(?<=[(\[])[a-z](?=[)\]])", spelled)]
    found = {size for names, size in UNITS.items() for word in words if re.fullmatch(names, word)}
    return found.pop() if len(found) == 1 else None


def _offsets(column: pd.Series) -> np.ndarray | None:
    return None if (offsets := utc_offsets(column)) is None else np.nan_to_num(offsets)


def _numbers(column: pd.Series, place: str, mark: str) -> tuple[np.ndarray, np.ndarray]:
    """The two ends of cells such as `3` and `2-5`."""
    cells = None if pd.api.types.is_numeric_dtype(column) else text(column)
    if cells is None or not matches(cells, r"\d\s*([^\d.,]|\.\.)").any() or not matches(cells, _TWO_NUMBERS).any():
        return (values := numbers(column, place, mark, _NOT_A_TIME)), values
    parts = pc.extract_regex(cells, _TWO_NUMBERS)
    ends = (pd.arrays.ArrowStringArray(pc.coalesce(pc.struct_field(parts, end), cells)) for end in ("first", "last"))
    first, last = (numbers(pd.Series(end, column.index, name=column.name), place, mark, _NOT_A_TIME) for end in ends)
    refuse(first > last, column, place, "a period must begin with its earlier end")
    return first, last


def _unpacked(values: np.ndarray) -> Times | None:
    """Numbers such as 202401 and 20240131 as dates, if all of them are."""
    least, most = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    for digits, spelling in _PACKED.items():
        if 1900 * 10 ** (digits - 4) < least <= most < 2101 * 10 ** (digits - 4):
            code, distinct = pd.factorize(values)
            if (distinct % 1).any():
                return None
            spelled = pd.Series(distinct.astype(np.int64)).astype(str)
            dates = pd.to_datetime(spelled, format=spelling, errors="coerce")
            if dates.isna().any() or (dates.dt.strftime(spelling) != spelled).any():
                return None
            first = np.append(_seconds(dates), np.nan)[code]
            return Times(first, _last_of_month(first) if spelling == "%Y%m" else first, True)
    return None


def _last_of_month(seconds: np.ndarray) -> np.ndarray:
    month = np.nan_to_num(seconds).astype("datetime64[s]").astype("datetime64[M]")
    return (month + 1).astype("datetime64[s]").astype(np.int64) - DAY + 0 * seconds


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


def _dates(column: pd.Series, place: str, order: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last day of each cell."""
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            ticks = pc.cast(text(column), pa.timestamp("us", zone)).cast(pa.int64())
            return (seconds := np.asarray(ticks.cast(pa.float64(), safe=False)) / 1e6), seconds
    code, distinct = pd.factorize(column)
    rows = np.unique(code, return_index=True)[1][-len(distinct) :]
    examples = column.iloc[np.tile(rows, 2)].astype(object)  # each spelling where it first stands, for both its ends
    ends = pd.Series(np.array(list(map(_ends, distinct)), dtype=object).T.ravel(), examples.index, dtype=object)
    spelled = _year_first(ends, examples, place, order)
    seconds = _seconds(pd.to_datetime(spelled, format="ISO8601", utc=True, errors="coerce"))
    if (left := np.isnan(seconds)).any():
        # The warning is about a zone's name.
        with warnings.catch_warnings(action="error", category=FutureWarning), suppress(FutureWarning):
            seconds[left] = _seconds(pd.to_datetime(spelled[left], format="mixed", utc=True, errors="coerce"))
    is_known = matches(text(spelled), rf"{_NAMED}|^\d{{4}}[-/](0?[1-9]|1[0-2])($|[-/])|^\d{{8}}T")
    days = pc.replace_substring_regex(text(spelled), r"T?\d\d?:\d\d[\d:.,]*|[+-]\d\d:?\d\d\b( |$)|T\d.*", " ")
    most = np.where(matches(days, f"(?i){_MONTH}"), 2, 3)  # numbers. pandas would take a further one for an hour
    is_known &= np.asarray(pc.count_substring_regex(days, r"\d+")) <= most
    refuse(np.isnan(seconds) | ~is_known, examples, place, _NOT_A_DATE)
    first, last = np.split(seconds, 2)
    last = np.where(matches(text(ends[len(rows) :]), _WHOLE_MONTH), _last_of_month(last), last)
    refuse(first > last, examples, place, "a period must begin with its earlier end")
    begins = np.append(first, np.nan)[code]
    return begins, begins if (first == last).all() else np.append(last, np.nan)[code]


def _ends(cell: str) -> tuple[str, str]:
    """The first and the last date that it names, as pandas reads them."""
    cell = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    if days := _TWO_DAYS.match(cell):
        return days[1], days[2]
    if len(parts := re.split(_UNTIL, cell)) == 2 and all(len(part) > 5 for part in parts):
        return _ends(parts[0])[0], _ends(parts[1])[1]
    if week := _WEEK.match(cell):
        with suppress(ValueError):
            first = date.fromisocalendar(int(week[1]), int(week[2]), int(week[3] or 1))
            return first.isoformat(), (first + timedelta(0 if week[3] else 6)).isoformat()
    if quarter := _QUARTER.match(cell):
        return f"{quarter[1]}-{3 * int(quarter[2]) - 2:02}-01", f"{quarter[1]}-{3 * int(quarter[2]):02}"
    cell = re.sub(r"^(\d+) ?([-/.]) ?(\d+) ?([-/.]) ?(?=\d)", r"\1\2\3\4", " ".join(cell.split()))
    cell = with_plain_offset(_RUN_TOGETHER.sub(r"\1 \2 \3 ", cell).strip())
    return cell, cell


def _year_first(dates: pd.Series, examples: pd.Series, place: str, order: str | None) -> pd.Series:
    """Dates of three numbers as year-month-day. Messages show the `examples` that they came from."""
    parts = dates.reset_index(drop=True).str.extract(_THREE)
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
    return (
        (year + "-" + month + "-" + day + parts[3].astype("string"))
        .astype(object)
        .where(a.notna().to_numpy(), dates.to_numpy())
    )
