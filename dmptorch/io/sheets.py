"""Excel workbooks, in and out."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime
from typing import Any, BinaryIO

import pandas as pd

from dmptorch.data.errors import InputError, plain
from dmptorch.io import text
from dmptorch.io.atomic import PathLike

MAX_ROWS, MAX_COLUMNS = 1_048_576, 16_384  # Excel's own


def spell(value: Any) -> str | None:
    """A typed cell as the text that a person would have typed."""
    if value is None or value != value:
        return None
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value).strip() or None


def read_workbook(data: bytes, path: PathLike) -> Iterator[dict[int, list[str | None]]]:
    """For each visible sheet, its rows by their numbers."""
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > text.MAX_BYTES:
            raise text.too_large(path)
        with warnings.catch_warnings(action="ignore"):  # about styles
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            if sheet.sheet_state != "visible":
                continue
            sheet.reset_dimensions()  # the stated size is often wrong
            rows = {}
            for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                if number > MAX_ROWS:
                    raise ValueError(f"it has more than {MAX_ROWS:,} rows")
                if filled := [k for k, value in enumerate(row) if value is not None]:
                    rows[number] = [spell(value) for value in row[: filled[-1] + 1]]
            yield rows
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever zip and XML parsers raise
        raise InputError(f"{path} is not a readable xlsx workbook ({error}); save it as xlsx or CSV") from error


def write_workbook(frame: pd.DataFrame, stream: BinaryIO) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(frame) >= MAX_ROWS or frame.shape[1] > MAX_COLUMNS:
        raise InputError(f"a sheet cannot hold {len(frame):,} rows of {frame.shape[1]:,} cells; write .csv or .parquet")
    rows = [tuple(frame.columns), *frame.itertuples(index=False, name=None)]
    for value in (value for row in rows for value in row if isinstance(value, str)):
        if ILLEGAL_CHARACTERS_RE.search(value) or len(value) > 32_767:
            raise InputError(f"a sheet cannot hold the label {value[:80]!r}; write .csv or .parquet")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("table")

    def cell(value: Any) -> Any:
        if value is None or pd.isna(value) is True:
            return None
        if isinstance(value, int | float) and abs(value) < 1e15:  # Excel rounds longer numbers, and has no infinity
            return value
        written = WriteOnlyCell(sheet, str(value))
        written.data_type, written.number_format = "s", "@"
        return written

    for row in rows:
        sheet.append([cell(plain(value)) for value in row])
    book.save(stream)
