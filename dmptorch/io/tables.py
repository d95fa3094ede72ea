"""Tables in and out: delimited text, xlsx and Parquet."""

from __future__ import annotations

import gzip
import io
import re
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from dmptorch.data.errors import InputError, some
from dmptorch.io.atomic import PathLike, replacing
from dmptorch.io.cells import key
from dmptorch.io.delimited import UNSAFE, Delimited
from dmptorch.io.foreign import refuse_foreign
from dmptorch.io.sheets import read_workbook, spell, write_workbook
from dmptorch.io.text import PARQUET, ZIP, File

MAX_CELLS = 100_000_000
TITLE_ROWS = 50  # the header is among this many first rows
_SIGNED = re.compile(r"[+-]\d+(\.\d+)?")


@dataclass
class Sheet:
    """One table of a file.

    Attributes:
        rows: cells of text or None, indexed by line number, without empty rows and the empty columns at either side.
        margin: the number of empty columns on the left.
        has_header: whether the first row is known to name the columns.
        caption, row_names: as in `Delimited`.
    """

    rows: pd.DataFrame
    margin: int = 0
    notes: list[str] = field(default_factory=list)
    has_header: bool = False
    caption: list[str] | None = None
    row_names: str | None = None

    @classmethod
    def of(cls, rows: dict[int, list[str | None]], path: PathLike, **known: Any) -> Sheet:
        rows = {number: row for number, row in rows.items() if any(row)}
        width = max(map(len, rows.values()), default=0)
        _check_size(len(rows), width, path)
        for row in rows.values():
            row.extend([None] * (width - len(row)))
        frame = pd.DataFrame(list(rows.values()), index=list(rows), dtype=object)
        if not rows:
            return cls(frame, **known)
        (used,) = frame.notna().any().to_numpy().nonzero()
        frame = frame.iloc[:, used[0] : used[-1] + 1]
        return cls(frame.set_axis(range(frame.shape[1]), axis=1), int(used[0]), **known)

    @classmethod
    def of_text(cls, rows: dict[int, list[str | None]], reader: Delimited) -> Sheet:
        return cls.of(rows, reader.path, notes=reader.notes, caption=reader.caption, row_names=reader.row_names)


def read_table(file: File, wanted: Iterable[str] = ()) -> pd.DataFrame:
    """The rows under the header, which is the first row that has all the `wanted` names, in any spelling.

    Those columns get the names as given, and the others their own in lower case. `attrs` holds the `notes`.
    """
    names, path = {key(name): name for name in wanted}, file.path
    sheets = read_sheets(file)
    for sheet in sheets:
        rows = sheet.rows
        for position, header in enumerate(rows.iloc[:TITLE_ROWS].to_numpy().tolist()):
            found = [key(cell) for cell in header]
            if not names.keys() <= set(found):
                continue
            if twice := [name for spelled, name in names.items() if found.count(spelled) > 1]:
                raise InputError(f"{path}, line {rows.index[position]}: two columns are named {twice[0]}; rename one")
            table = rows.iloc[position + 1 :].set_axis([names.get(key(c), (c or "").lower()) for c in header], axis=1)
            table.attrs["notes"] = sheet.notes
            return table
    first = sheets[0].rows.iloc[0]
    raise InputError(f"{path} needs the columns {', '.join(names.values())}, and has {some(first, 10)}")


def read_sheets(file: File) -> list[Sheet]:
    """Each table in a file. Only a workbook has several. Parquet gives its column names as line 1."""
    path = file.path
    if file.head.startswith(ZIP):
        sheets = [Sheet.of(rows, path, notes=notes) for rows, notes in read_workbook(file.read(), path)]
    elif file.head.startswith(PARQUET):
        sheets = [Sheet.of(_parquet_rows(file.read(), path), path, has_header=True)]
    else:
        refuse_foreign(text := file.text(), path)
        sheets = [split(text, path)]
    return filled(sheets, path)


def filled(sheets: list[Sheet], path: PathLike) -> list[Sheet]:
    if not (kept := [sheet for sheet in sheets if len(sheet.rows)]):
        raise InputError(f"{path} is empty{', but for comments' * any(s.notes for s in sheets)}; check the path")
    return kept


def split(text: str, path: PathLike) -> Sheet:
    """The table in some delimited text."""
    reader = Delimited(lambda: [text], path)
    return Sheet.of_text({line: row for block in reader.blocks() for line, row in block.rows().items()}, reader)


def _parquet_rows(data: bytes, path: PathLike) -> dict[int, list[str | None]]:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        _check_size(file.metadata.num_rows, file.metadata.num_columns, path)
        table = file.read()
        columns = [c.cast(pa.string()).cast(pa.float64()) if c.type == pa.float32() else c for c in table.columns]
        rows = [table.column_names, *zip(*(column.to_pylist() for column in columns), strict=True)]
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise damaged_parquet(path, error) from error
    return {number: [spell(value) for value in row] for number, row in enumerate(rows, 1)}


def damaged_parquet(path: PathLike, error: Exception) -> InputError:
    return InputError(f"{path} is not a readable Parquet file ({error}); write it again")


def _check_size(rows: int, columns: int, path: PathLike) -> None:
    if rows * columns > MAX_CELLS:
        raise InputError(f"{path} has {rows:,} rows of up to {columns:,} cells, over {MAX_CELLS:,} in all; split it")


def write_table(frame: pd.DataFrame, path: PathLike | None) -> None:
    """As CSV, or what the suffix says: .tsv, .xlsx, .parquet, and .gz after a text one. No path means stdout."""
    if path is None:
        _print(_inert(frame))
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


def _print(frame: pd.DataFrame) -> None:
    """A file or a pipe gets UTF-8 whatever the locale, and no line end is translated twice."""
    stream = sys.stdout
    if isinstance(stream, io.TextIOWrapper) and not stream.isatty():
        stream.flush()
        frame.to_csv(stream.buffer, index=False, mode="wb", encoding="utf-8")
    else:
        frame.to_csv(stream, index=False, lineterminator="\n")
    stream.flush()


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
