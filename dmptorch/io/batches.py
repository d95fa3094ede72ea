"""Long tables of cascades, a block of rows at a time and without Python objects for their cells."""

from __future__ import annotations

import re
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dmptorch.data.errors import InputError, some
from dmptorch.io.cells import counts_rows, refuse
from dmptorch.io.columns import SAMPLE, Columns, by_number, long_columns, settle
from dmptorch.io.dates import moments
from dmptorch.io.delimited import Block, Delimited
from dmptorch.io.tables import TITLE_ROWS, Sheet, damaged_parquet, read_sheets
from dmptorch.io.text import BLOCK, PARQUET, File

_ALIKE = 5  # times of one length, after which a shorter one at the end of a file has been cut off
_LONG = 8  # characters, as in a date or a Unix time, from which two such times are enough


@dataclass
class Source:
    """A long table.

    Attributes:
        blocks: gives tables with a column for each role, and `line`.
        columns: the name of each role's column.
        notes: gives those on the rows that `blocks` has passed.
    """

    blocks: Callable[[], Iterator[pa.Table]]
    place: str
    columns: dict[str, Any]
    notes: Callable[[], list[str]]


def open_long(file: File, columns: Columns) -> Source | None:
    """None unless the file is a long table."""
    if file.head.startswith(PARQUET):
        return _parquet(file, columns)
    if not file.is_text:
        return _workbook(file, columns)
    reader = Delimited(file.texts, file.path)
    with closing(reader.blocks()) as blocks:
        first = next(blocks, None)
    if first is None:
        return None
    sheet = Sheet.of_text(first.rows(SAMPLE), reader)
    return _under_header(sheet, columns, str(file.path), reader.blocks, lambda: reader.notes, lambda: reader.is_cut)


def frame(blocks: Iterable[pa.Table]) -> pd.DataFrame:
    """Blocks as one table, indexed by line."""
    table = pa.concat_tables(blocks)
    columns = {}
    for name in table.column_names:
        is_text = pa.types.is_string(table[name].type) or pa.types.is_large_string(table[name].type)
        columns[name] = pd.arrays.ArrowStringArray(table[name]) if is_text else table[name].to_pandas().array
    return pd.DataFrame(columns, index=pd.Index(columns.pop("line"), copy=False), copy=False)


def _workbook(file: File, columns: Columns) -> Source | None:
    """The first sheet with a fitting header."""
    sheets = read_sheets(file)

    def source(number: int, sheet: Sheet) -> Source | None:
        block = Block.of(dict(zip(sheet.rows.index, sheet.rows.to_numpy().tolist(), strict=True)))
        notes = sheet.notes + [f"Read only sheet {number} of the {len(sheets)} that are filled."] * (len(sheets) > 1)
        return _under_header(Sheet(sheet.rows), columns, str(file.path), lambda: [block], lambda: notes, lambda: False)

    found = list(filter(None, (source(number, sheet) for number, sheet in enumerate(sheets, 1))))
    return next((each for each in found if "cascade" in each.columns), found[0] if found else None)


def _header(sheet: Sheet, columns: Columns, where: str) -> tuple[int, list[Any], dict[str, int]] | None:
    """The first row of events, the header and its roles. A header that names a cascade wins over any title."""
    tops = list(enumerate(sheet.rows.iloc[:TITLE_ROWS].to_numpy().tolist(), 1))
    is_numbered = isinstance(columns, Mapping) and any(map(by_number, columns.values()))
    if sheet.caption and not is_numbered:
        tops.append((0, [cell.strip() or None for cell in sheet.caption[sheet.margin :]][: sheet.rows.shape[1]]))
    fitting = None
    for start, header in tops:
        if not (found := long_columns(header, columns, where)) or any(header[k] is None for k in found.values()):
            continue
        if is_numbered and _is_time(header[found["time"]]) and not (header[0] is None and counts_rows(header[1:])):
            return start - 1, list(range(1, len(header) + 1)), found  # there is no header
        if "cascade" in found or is_numbered:
            return start, header + [None] * (sheet.rows.shape[1] - len(header)), found
        fitting = fitting or (start, header + [None] * (sheet.rows.shape[1] - len(header)), found)
    return fitting


def _is_time(cell: str) -> bool:
    try:
        moments(pd.Series([cell]), "", "dmy")
    except InputError:
        return cell[0].isdigit()
    return True


def _under_header(
    sheet: Sheet,
    columns: Columns,
    where: str,
    rows: Callable[[], Iterable[Block]],
    remarks: Callable[[], list[str]],
    is_cut: Callable[[], bool],
) -> Source | None:
    """`sheet` holds the first of the `rows`."""
    if not (top := _header(sheet, columns, where)):
        return None
    start, header, found = top
    place, width = f"{where}, line", max(k for k, cell in enumerate(header) if cell) + 1
    sample = sheet.rows.iloc[start : start + SAMPLE, :width].set_axis(pd.Index(header[:width], dtype=object), axis=1)
    found, notes = settle(found, sample, columns, where)
    is_headed = isinstance(header[found["time"]], str)
    if (titles := start - is_headed) > 0:
        notes.append(f"Rows passed over above the header: {titles}.")
    if not is_headed and len(sample) and counts_rows(sample.iloc[0]):
        notes.append(
            f"Line {sample.index[0]} ({some(sample.iloc[0])}) is read as an event; remove it if it is a header."
        )
    above = sheet.rows.index[start - 1] if start else 0

    def blocks() -> Iterator[pa.Table]:
        times = None
        for block in rows():
            block = block.where(block.lines > above)
            for position in range(sheet.margin + width, block.widths.max(initial=0)):
                if (cells := block.column(position)).null_count < len(cells):
                    extra = pd.Series(cells.to_pylist(), block.lines, name="the cell past the header")
                    refuse(extra.notna(), extra, place, "name its column, or quote the cell that holds a delimiter")
            table = _block({wanted: block.column(sheet.margin + k) for wanted, k in found.items()}, block.lines)
            if (is_short := block.widths <= sheet.margin + found["time"]).any():
                nodes = pd.Series(block.column(sheet.margin + found["node"]).to_pylist(), block.lines, name="node")
                refuse(is_short & nodes.notna(), nodes, place, "the row ends before its time; complete or remove it")
            times = table if len(table) else times
            yield table
        if times is not None and is_cut() and found["time"] == width - 1:
            _refuse_cut_time(times, place)

    return Source(blocks, place, {wanted: header[k] for wanted, k in found.items()}, lambda: [*remarks(), *notes])


def _refuse_cut_time(table: pa.Table, place: str) -> None:
    """In the last block of a file that does not end with a line feed."""
    times = pc.fill_null(table["time"].slice(max(len(table) - SAMPLE, 0)), "")
    *shapes, last = pc.replace_substring_regex(times, r"\d", "0").to_pylist()
    if len(set(shapes)) != 1 or len(shape := shapes[0]) < 4 or shape == last or not shape.startswith(last):
        return
    if re.fullmatch(r"-?0+[.,]0*", shape) and len(last) >= len(shape.rstrip("0")) - 1:  # it has fewer decimals
        return
    ends_in_number = bool(last) and shape[len(last)] == "0"
    if len(shapes) >= _ALIKE or (len(shapes) > 1 and len(shape) >= _LONG and ends_in_number):
        raise InputError(
            f"{place} {table['line'][-1]}: time is {table['time'][-1].as_py() or 'blank'}, shorter than the others, "
            "and the file ends there as if cut off; complete or remove the row, or end it with a line break"
        )


def _block(cells: dict[str, Any], lines: np.ndarray) -> pa.Table:
    table = pa.table(cells)
    filled = np.logical_or.reduce([np.asarray(column.is_valid()) for column in table.columns])
    table = table.append_column("line", pa.array(lines))
    table = table if filled.all() else table.filter(filled)
    for name in table.column_names:
        if name in ("cascade", "node"):
            table = table.set_column(
                table.column_names.index(name), name, table[name].cast(pa.string()).dictionary_encode()
            )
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


def _parquet(file: File, columns: Columns) -> Source | None:
    def batches(size: int, names: list[str] | None) -> Generator[pa.RecordBatch, None, None]:
        with file.open() as stream:
            try:
                yield from pq.ParquetFile(stream, pre_buffer=False, buffer_size=BLOCK).iter_batches(size, columns=names)
            except (pa.ArrowException, OSError, UnicodeError) as error:
                raise damaged_parquet(file.path, error) from error

    with closing(batches(SAMPLE, None)) as top:
        if (first := next(top, None)) is None:
            return None
    header, where = first.schema.names, str(file.path)
    if not (named := long_columns(header, columns, where)):
        return None
    try:
        sample = pd.concat([column.to_pandas() for column in first.columns], axis=1).set_axis(header, axis=1)
    except (pa.ArrowException, ValueError) as error:
        raise damaged_parquet(file.path, error) from error
    found, notes = settle(named, sample, columns, where)

    def blocks() -> Iterator[pa.Table]:
        done = 0
        for batch in batches(2**18, [header[k] for k in found.values()]):
            try:
                cells = {wanted: _trimmed(batch[header[k]]) for wanted, k in found.items()}
                for name in cells.keys() & {"cascade", "node"}:  # blanks turn integers into floats, spelled as 1e+12
                    labels = cells[name]
                    if pa.types.is_floating(labels.type) and pc.all(pc.equal(pc.floor(labels), labels)).as_py():
                        cells[name] = labels.cast(pa.int64())
                table = _block(cells, np.arange(done + 1, (done := done + len(batch)) + 1))
            except (pa.ArrowException, KeyError) as error:
                raise damaged_parquet(file.path, error) from error
            yield table

    return Source(blocks, f"{where}, row", {wanted: header[k] for wanted, k in found.items()}, lambda: notes)
