"""Long CSV and Parquet tables, a block at a time and without Python objects for their cells."""

from __future__ import annotations

import csv
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pv
import pyarrow.parquet as pq

from dmptorch.data.errors import InputError
from dmptorch.io import tables, text
from dmptorch.io.atomic import PathLike
from dmptorch.io.columns import Columns, by_number, column_notes, long_columns

HEAD = 2**20  # bytes that are read to find the header


class Irregular(InputError):
    """The fast reader cannot follow this file, though the patient one may."""


class Source(NamedTuple):
    blocks: Callable[[], Iterator[pa.Table]]  # with a column for each role, and `line`
    place: str
    notes: list[str]


def open_long(path: PathLike, columns: Columns) -> Source | None:
    """None unless the file is a long table, as Parquet or as delimited text under a header."""
    with text.unpacked(path) as stream:
        head = stream.read(HEAD)
    if head.startswith(tables.XLSX):
        return None
    return _parquet(path, columns) if head.startswith(tables.PARQUET) else _delimited(path, head, columns)


def frame(blocks: Iterable[pa.Table]) -> pd.DataFrame:
    """Blocks as one table, indexed by line."""
    table = pa.concat_tables(blocks)
    columns = {}
    for name in table.column_names:
        is_text = pa.types.is_string(table[name].type) or pa.types.is_large_string(table[name].type)
        columns[name] = pd.arrays.ArrowStringArray(table[name]) if is_text else table[name].to_pandas().array
    return pd.DataFrame(columns, index=pd.Index(columns.pop("line"), copy=False), copy=False)


def _block(cells: dict[str, Any], lines: np.ndarray) -> pa.Table:
    table = pa.table({name: _trimmed(column) for name, column in cells.items()})
    filled = np.logical_or.reduce([np.asarray(column.is_valid()) for column in table.columns])
    table = table.append_column("line", pa.array(lines))
    table = table if filled.all() else table.filter(filled)
    for name in ("cascade", "node"):
        labels = _trimmed(table[name].cast(pa.string())).dictionary_encode()
        table = table.set_column(table.column_names.index(name), name, labels)
    return table


def _trimmed(column: Any) -> Any:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if pa.types.is_floating(column.type):
        return pc.if_else(pc.is_nan(column), None, column)
    if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
        return column
    column = pc.utf8_trim_whitespace(column.cast(pa.large_string()))
    return pc.if_else(pc.equal(column, ""), None, column)


def _parquet(path: PathLike, columns: Columns) -> Source | None:
    def damaged(error: Exception) -> InputError:
        return InputError(f"{path} is not a readable Parquet file ({error}); write it again")

    try:
        header = pq.read_schema(path).names
    except (pa.ArrowException, OSError) as error:
        raise damaged(error) from error
    if not (found := long_columns(header, columns, str(path))):
        return None

    def blocks() -> Iterator[pa.Table]:
        done = 0
        try:
            with pq.ParquetFile(path, pre_buffer=False, buffer_size=HEAD) as file:
                for batch in file.iter_batches(2**18, columns=[header[k] for k in found.values()]):
                    cells = {wanted: batch[header[k]] for wanted, k in found.items()}
                    for name in ("cascade", "node"):  # blanks turn integers into floats, which Arrow spells 1e+12
                        if pa.types.is_floating(cells[name].type):
                            whole = pc.all(pc.equal(pc.floor(labels := _trimmed(cells[name])), labels)).as_py()
                            cells[name] = labels.cast(pa.int64()) if whole else labels
                    yield _block(cells, np.arange(done + 1, (done := done + len(batch)) + 1))
        except (pa.ArrowException, OSError) as error:
            raise damaged(error) from error

    return Source(blocks, f"{path}, row", column_notes(header, found))


def _delimited(path: PathLike, head: bytes, columns: Columns) -> Source | None:
    encoding = text.encoding(head)
    begin = head.decode(encoding, "replace").replace("\r\n", "\n").replace("\r", "\n")
    lines = begin.split("\n", 1000)[:1000]
    mark = tables.delimiter(lines) or " "
    if f'{mark} "' in begin or any(map(by_number, dict(columns or {}).values())):
        return None
    for skipped, line in enumerate(lines[: tables.TITLE_ROWS], 1):  # noqa: B007
        header = next(csv.reader([line[:100_000]], delimiter=mark), [])
        if not tables.COMMENT.match(line) and (found := long_columns(header, columns, str(path))):
            break
    else:
        return None
    if mark == " " and not all(header):  # columns lined up with runs of spaces
        return None
    names = [str(k) for k in range(len(header))]

    def blocks() -> Iterator[pa.Table]:
        gaps: list[int] = []  # for each line passed over, the number that the next row would have had without any

        def ragged(row: Any) -> str:
            if row.text.strip(f" \t{mark}")[:1] not in ("", "#", "%"):
                return "error"
            gaps.append(row.number - len(gaps))
            return "skip"

        with open(path, "rb") as raw:
            packing = "gzip" if raw.read(2) == b"\x1f\x8b" else None
        done = skipped
        try:
            with pa.input_stream(str(path), compression=packing) as stream:
                reading = pv.ReadOptions(
                    use_threads=False,
                    block_size=2**21,
                    skip_rows=skipped,
                    column_names=names,
                    encoding=encoding.removesuffix("-sig"),
                )
                parsing = pv.ParseOptions(
                    delimiter=mark, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=ragged
                )
                used = [names[k] for k in sorted({0, *found.values()})]
                typing = pv.ConvertOptions(column_types=dict.fromkeys(used, pa.string()), include_columns=used)
                for batch in pv.open_csv(stream, reading, parsing, typing):
                    numbers = np.arange(done + 1, (done := done + len(batch)) + 1)
                    numbers += np.searchsorted(gaps, numbers, "right")
                    rows = ~np.asarray(pc.match_substring_regex(batch[0], rf"^\s*{tables.COMMENT.pattern}"))
                    batch = batch if rows.all() else batch.filter(rows)
                    yield _block({wanted: _unguarded(batch[names[k]]) for wanted, k in found.items()}, numbers[rows])
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise Irregular(f"{path}: {error}; give UTF-8 text with as many cells in each row as the header") from error

    return Source(blocks, f"{path}, line", column_notes([cell.strip() for cell in header], found))


def _unguarded(cells: Any) -> Any:
    """As `tables.label` does."""
    if not pc.any(pc.starts_with(cells, "'")).as_py():
        return cells
    return pc.replace_substring_regex(cells, f"^'({tables.UNSAFE.pattern})", r"\1")
