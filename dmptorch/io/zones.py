"""Time zones. Days, weeks and months are counted on the data's own clock, and shorter steps in elapsed time."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dmptorch.io.cells import text

SUMMER_TIME = 3600  # seconds; offsets that differ by more are those of several places
_TIME = r"(?:\d:\d\d(?::\d\d)?|T\d{4,6})(?:[.,]\d+)?\s*(?:[AaPp][Mm]\s*)?"
_OFFSET = _TIME + r"(?:UTC|GMT)?\s*(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?:\s|$)"
_NAMED_OFFSET = re.compile(r"\s*(?:UTC|GMT)\s*([+-])(\d\d?):?(\d\d)?\b(?:\s*\(.*\))?")


def utc_offsets(column: pd.Series) -> np.ndarray | None:
    """Of a column of dates, each one's offset in seconds, with NaN for none. None if no date has an offset."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        ahead = column.dt.tz_localize(None) - column.dt.tz_convert(None)
        return ahead.dt.total_seconds().to_numpy(np.float64, na_value=np.nan)
    if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "mM":
        return None
    cells = text(column)
    if not pc.any(pc.match_substring_regex(cells, _OFFSET)).as_py():
        return None
    parts = pc.extract_regex(cells, _OFFSET)
    sign, hours, minutes = (pc.struct_field(parts, name) for name in ("sign", "hours", "minutes"))
    hours, minutes = (np.asarray(pc.cast(pc.utf8_lpad(part, 2, "0"), pa.float64())) for part in (hours, minutes))
    return np.where(np.asarray(pc.fill_null(pc.equal(sign, "-"), False)), -60, 60) * (60 * hours + minutes)


def with_plain_offset(date: str) -> str:
    """`UTC+1` as `+01:00`. pandas reads the first with the opposite sign."""
    return _NAMED_OFFSET.sub(lambda found: f"{found[1]}{found[2]:0>2}:{found[3] or '00'}", date)
