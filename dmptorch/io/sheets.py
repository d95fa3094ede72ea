"""Excel workbooks, in and out."""

from __future__ import annotations

import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime
from itertools import product
from typing import Any, BinaryIO
from xml.etree import ElementTree

import pandas as pd

from dmptorch.data.errors import InputError, plain
from dmptorch.io import text
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import UNCOMPUTED, count

MAX_ROWS, MAX_COLUMNS = 1_048_576, 16_384  # Excel's own
Rows = dict[int, list[str | None]]


def spell(value: Any) -> str | None:
    """A typed cell as the text that a person would have typed."""
    if pd.isna(value) is True:
        return None
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    if isinstance(value, datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return unicodedata.normalize("NFC", str(value)).strip() or None


def read_workbook(data: bytes, path: PathLike) -> Iterator[tuple[Rows, list[str]]]:
    """For each visible sheet, its rows by their numbers, and notes."""
    from openpyxl.reader.excel import ExcelReader

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(part.file_size for part in archive.infolist()) > text.MAX_BYTES:
            raise text.too_large(path)
        with warnings.catch_warnings(action="ignore"):  # about styles
            reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True)
            reader.read()
        parts = {sheet.name: relation.target for sheet, relation in reader.parser.find_sheets()}
        is_stale = b'fullCalcOnLoad="1"' in archive.read(reader.parser.workbook_part_name)
        for sheet in reader.wb.worksheets:
            if sheet.sheet_state != "visible":
                continue
            sheet.reset_dimensions()  # the stated size is often wrong
            rows: Rows = {}
            for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                if number > MAX_ROWS:
                    raise ValueError(f"it has more than {MAX_ROWS:,} rows")
                if filled := [k for k, value in enumerate(row) if value is not None]:
                    rows[number] = [spell(value) for value in row[: filled[-1] + 1]]
            notes = _complete(rows, archive.read(parts[sheet.title]), is_stale)
            yield dict(sorted(rows.items())), notes
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever zip and XML parsers raise
        raise InputError(f"{path} is not a readable xlsx workbook ({error}); save it as xlsx or CSV") from error


def _complete(rows: Rows, xml: bytes, is_stale: bool) -> list[str]:
    """Mark the formulas that were never computed, and fill merged cells. openpyxl gives both as blanks.

    A workbook `is_stale` if it asks to be computed when opened. XlsxWriter then stores 0 for each formula.
    """
    from openpyxl.utils.cell import range_boundaries

    def put(number: int, column: int, value: str) -> None:
        row = rows.setdefault(number, [])
        row.extend([None] * (column - len(row)))
        row[column - 1] = value

    if not re.search(rb"<(\w+:)?(f|mergeCell)\b", xml):
        return []
    root = ElementTree.fromstring(xml)
    for cell in root.iterfind(".//{*}c[@r]"):
        value = cell.findtext("{*}v")
        is_unknown = (not value and cell.get("t") != "str") or (is_stale and value == "0")
        if is_unknown and cell.find("{*}f") is not None:
            column, number, *_ = range_boundaries(cell.get("r"))
            put(number, column, UNCOMPUTED)
    merged, last = 0, max(rows, default=0)
    for area in root.iterfind(".//{*}mergeCell"):
        left, top, right, bottom = range_boundaries(area.get("ref"))
        if (value := next(iter(rows.get(top, [])[left - 1 : left]), None)) is None:
            continue
        right = right if value[0].isdigit() else left  # a title may span the table, and is no row of it
        for number, column in product(range(top, min(bottom, last) + 1), range(left, right + 1)):
            put(number, column, value)
        merged += bottom > top or right > left
    return [f"Repeated the value of {count(merged, 'merged cell')} in each row or column."] * bool(merged)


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
