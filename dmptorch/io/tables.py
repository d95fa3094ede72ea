"""Tables in and out: delimited text, xlsx and Parquet."""

from __future__ import annotations

import csv
import gzip
import re
import sys
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from dmptorch.data.errors import InputError, some
from dmptorch.io.atomic import PathLike, replacing
from dmptorch.io.cells import key
from dmptorch.io.sheets import read_workbook, spell, write_workbook
from dmptorch.io.text import decode

MAX_CELLS = 100_000_000
TITLE_ROWS = 50  # the header is among this many first rows
XLSX, PARQUET = b"PK\x03\x04", b"PAR1\x15"
COMMENT = re.compile(r"[#%]([\s#%]|$)")  # wherever it stands, unlike `#hashtag`
# A spreadsheet runs a cell that begins so, and we skip a comment. An apostrophe in front prevents both.
UNSAFE = re.compile(rf"'*(\s*[=+\-@]|{COMMENT.pattern})")
_SIGNED = re.compile(r"[+-]\d+(\.\d+)?")


def read_table(data: bytes, path: PathLike, wanted: Iterable[str] = ()) -> pd.DataFrame:
    """The rows under the header, which is the first row that has all the `wanted` names, in any spelling.

    Those columns get the names as given, and the others their own in lower case.
    """
    names = {key(name): name for name in wanted}
    sheets = read_sheets(data, path)
    for rows in sheets:
        for position, header in enumerate(rows.iloc[:TITLE_ROWS].to_numpy().tolist()):
            found = [key(cell) for cell in header]
            if not names.keys() <= set(found):
                continue
            if twice := [name for spelled, name in names.items() if found.count(spelled) > 1]:
                raise InputError(f"{path}, line {rows.index[position]}: two columns are named {twice[0]}; rename one")
            return rows.iloc[position + 1 :].set_axis([names.get(key(c), (c or "").lower()) for c in header], axis=1)
    raise InputError(f"{path} needs the columns {', '.join(names.values())}, and has {some(sheets[0].iloc[0], 10)}")


def read_sheets(data: bytes, path: PathLike) -> list[pd.DataFrame]:
    """Each table in a file, as cells of text or None, indexed by line number, without comments and empty rows.

    Only a workbook has several. Parquet gives its column names as line 1.
    """
    if data.startswith(XLSX):
        sheets = [_frame(rows, path) for rows in read_workbook(data, path)]
    elif data.startswith(PARQUET):
        sheets = [_frame(_parquet_rows(data, path), path)]
    else:
        sheets = [split(decode(data, path), path)]
    if not (sheets := [rows for rows in sheets if len(rows)]):
        raise InputError(f"{path} is empty; check the path")
    return sheets


def split(text: str, path: PathLike) -> pd.DataFrame:
    """The rows of delimited text."""
    lines = text.split("\n")
    mark = delimiter(lines)
    rows: dict[int, list[str | None]] = {}
    width = 0
    for number, cells in _records(lines, mark, path):
        if lines[number - 1].lstrip()[0] in "#%" and len(cells) != width:  # a full row begins with a hashtag
            continue
        if not rows and re.match(r'"?sep=', lines[number - 1], re.I):
            continue
        rows[number] = [label(cell) for cell in cells]
        width = max(width, len(cells)) if mark else 0
    return _frame(rows, path)


def delimiter(lines: Iterable[str]) -> str | None:
    """The mark between cells, or None for spaces."""
    sample = list(islice((line for line in lines if line.strip() and not COMMENT.match(line.lstrip())), 200))
    if sample and (stated := re.match(r'"?sep=(.)', sample[0], re.I)):
        return stated[1] if stated[1] in "\t;|,:" else None
    sample = re.sub(r'(?<![^\s,;|])"(?:[^"]|"")*"(?![^\s,;|])', "x", "\n".join(sample)).split("\n")
    sample = [line for line in sample if not line.startswith(("#", "%"))] or sample

    def support(mark: str) -> int:
        """The number of lines that have it, if they are the table and not its title."""
        count = sum(mark in line for line in sample)
        return count if 2 * count > len(sample) or (count > 1 and mark in sample[-1] and mark in sample[-2]) else 0

    mark = max("\t;|,", key=support)  # a comma loses ties, since it may be a decimal one
    if mark == "\t" and all(re.fullmatch(r"[-+.\de\s]*", line) and " " in line.strip() for line in sample):
        return None  # numbers, between both spaces and tabs
    return mark if support(mark) else None


def label(cell: str) -> str | None:
    """A cell of delimited text, trimmed, and without the apostrophe that `write_table` puts before a formula."""
    cell = cell.strip()
    return cell[1:] if cell[:1] == "'" and UNSAFE.match(cell) else cell or None


def _records(lines: list[str], mark: str | None, path: PathLike) -> Iterator[tuple[int, list[str]]]:
    numbered = enumerate(lines, 1)

    def onwards(line: str) -> Iterator[str]:
        yield line + "\n"
        yield from (more + "\n" for _, more in numbered)  # only if a quoted cell runs on
        raise csv.Error("it is never closed")

    for number, line in numbered:
        if not (bare := line.strip()) or COMMENT.match(bare):
            continue
        if '"' not in line:
            yield number, line.split(mark)
        elif mark is None:
            yield number, [quoted or word for quoted, word in re.findall(r'"([^"]*)"(?!\S)|(\S+)', line)]
        else:
            try:
                yield number, next(csv.reader(onwards(line), delimiter=mark, skipinitialspace=True))
            except csv.Error as error:
                raise InputError(f"{path}, line {number}: a quote opens a cell, but {error}; close it") from error


def _parquet_rows(data: bytes, path: PathLike) -> dict[int, list[str | None]]:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        _check_size(file.metadata.num_rows, file.metadata.num_columns, path)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is not a readable Parquet file ({error}); write it again") from error
    rows = [table.column_names, *zip(*(column.to_pylist() for column in table.columns), strict=True)]
    return {number: [spell(value) for value in row] for number, row in enumerate(rows, 1)}


def _check_size(rows: int, columns: int, path: PathLike) -> None:
    if rows * columns > MAX_CELLS:
        raise InputError(f"{path} has {rows:,} rows of up to {columns:,} cells, over {MAX_CELLS:,} in all; split it")


def _frame(rows: dict[int, list[str | None]], path: PathLike) -> pd.DataFrame:
    """Without empty rows, and without the empty columns at either side."""
    rows = {number: row for number, row in rows.items() if any(row)}
    width = max(map(len, rows.values()), default=0)
    _check_size(len(rows), width, path)
    for row in rows.values():
        row.extend([None] * (width - len(row)))
    frame = pd.DataFrame(list(rows.values()), index=list(rows), dtype=object)
    if not rows:
        return frame
    (used,) = frame.notna().any().to_numpy().nonzero()
    return frame.iloc[:, used[0] : used[-1] + 1].set_axis(range(used[-1] + 1 - used[0]), axis=1)


def write_table(frame: pd.DataFrame, path: PathLike | None) -> None:
    """As CSV, or what the suffix says: .tsv, .xlsx, .parquet, and .gz after a text one. No path means stdout."""
    if path is None:
        _inert(frame).to_csv(sys.stdout, index=False)
        return
    name = Path(path).name.lower()
    with replacing(path) as stream:
        if name.endswith(".xlsx"):
            write_workbook(frame, stream)
        elif name.endswith(".parquet"):
            mixed = {column: "string" for column, kind in frame.dtypes.items() if pd.api.types.is_object_dtype(kind)}
            frame.astype(mixed).to_parquet(stream, index=False)
        else:
            options = {"index": False, "sep": "\t" if name.removesuffix(".gz").endswith(".tsv") else ","}
            if name.endswith(".gz"):
                with gzip.GzipFile("", "wb", 6, stream, mtime=0) as packed:
                    _inert(frame).to_csv(packed, **options)
            else:
                _inert(frame).to_csv(stream, **options)


def _inert(frame: pd.DataFrame) -> pd.DataFrame:
    """With an apostrophe before each text that would be taken for a formula or a comment."""

    def guard(value: Any) -> Any:
        unsafe = isinstance(value, str) and UNSAFE.match(value) and not _SIGNED.fullmatch(value)
        return f"'{value}" if unsafe else value

    frame = frame.rename(columns=guard)
    for position, (_, column) in enumerate(frame.items()):
        if not pd.api.types.is_numeric_dtype(column) and any(guard(value) is not value for value in column.unique()):
            frame.isetitem(position, pd.Series([guard(value) for value in column], column.index, object))
    return frame
