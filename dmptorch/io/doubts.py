"""Whether the times of a table are plausible as times."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from dmptorch.io.cells import is_single, matches, text

_NEGATIVE_CODES, _LARGE_CODES = (-1, -9, -99, -999, -9999), (99, 999, 9999, 99_999, 999_999)
_FAR = 3  # times the next largest, from which a run of nines is a code
_MOST_ZEROS = 0.4  # of the cells of a wide table without blanks
_SAMPLE = 1000


class Doubt(NamedTuple):
    """Another reading of the table. It is an error, unless the caller gave one of the options that `settle` it."""

    message: str
    settle: tuple[str, ...]


def doubts_of_times(times: np.ndarray, column: pd.Series, place: str, table: pd.DataFrame) -> list[Doubt]:
    """For the `times` that were read as numbers from a `column` of the long `table`."""
    if np.isnan(times).all():
        return []
    least, most = np.nanmin(times), np.nanmax(times)

    def code(value: float, *settle: str) -> list[Doubt]:
        message = (
            f"{place} {column.index[int(np.argmax(times == value))]}: time is {value:g}, which may be a code for "
            f"never; give --never={value:g} (never=) if it is, and --never=none if it is a time"
        )
        return [Doubt(message, ("never", *settle))]

    def range_without(value: float) -> tuple[float, float, int]:
        others = (times != value) & ~np.isnan(times)
        return times.min(where=others, initial=np.inf), times.max(where=others, initial=-np.inf), int(others.sum())

    if least in _NEGATIVE_CODES and 0 <= range_without(least)[0] < np.inf:
        return code(least, "start")
    if most in _LARGE_CODES and np.count_nonzero(times == most) > 1 and 0 < _FAR * range_without(most)[1] < most:
        return code(most, "horizon")
    if least == 0:
        low, high, others = range_without(0)
        if others > 2 and (1800 <= low <= high <= 2200 or low > 9e8):  # years, or Unix times
            return code(0, "start")
    if (cells := table.attrs.get("cells")) and len(times) == cells and not np.isnan(times).any():
        zeros = np.count_nonzero(times == 0)
        if zeros > max(_MOST_ZEROS * cells, 1.5 * table["cascade"].nunique()):
            message = (
                f"{place} {column.index[0]} on: {zeros:,} of {cells:,} cells are 0 and none is blank, so they may be "
                "counts or flags and not times; give --never=0 (never=) if 0 means no event, or --start 0 if each 0 "
                "is a source"
            )
            return [Doubt(message, ("never", "start"))]
    return _weeks(times, column, place) if 190_000 < least < most < 210_100 else []


def _weeks(times: np.ndarray, column: pd.Series, place: str) -> list[Doubt]:
    """Numbers such as 202052 and 202101."""
    years, weeks = np.divmod(np.unique(times[~np.isnan(times)]), 100)
    if len(weeks) < 3 or years[0] == years[-1] or not np.isin(weeks, np.arange(1, 54)).all():
        return []
    row = int(np.nanargmin(times))
    message = (
        f"{place} {column.index[row]}: time is {times[row]:.0f}, which may be a year and a week; write those as "
        f"{years[0]:.0f}-W{weeks[0]:02.0f}, or give a --step if the times are plain numbers"
    )
    return [Doubt(message, ("step",))]


def notes_on_spelling(column: pd.Series, dated: bool) -> list[str]:
    """From the top of the column alone, which keeps this quick."""
    top = column.iloc[:_SAMPLE]
    cells = text(top)
    first = next(filter(None, cells.to_pylist()), "").removesuffix(".0")
    if dated:
        is_month = re.fullmatch(r"\d{6}", first)
        return [f"Times such as {first} are read as a year and a month."] * bool(is_month)
    if is_single(top) and (largest := top.abs().max()) > 2**24:
        return [f"The times are in single precision, which has rounded them to {np.spacing(np.float32(largest)):g}."]
    pointed = matches(cells, r"\.")
    if pd.api.types.is_numeric_dtype(top) or not pointed.any():
        return []
    if not matches(cells, r"^[1-9]\d{0,2}\.\d{3}$")[pointed].all():
        return []
    return [f"The point in times such as {cells[int(pointed.argmax())]} marks decimals, not thousands."]
