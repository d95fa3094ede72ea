"""The cells of a file or a frame, before anything is known of what they mean."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dmptorch.data.errors import InputError
from dmptorch.io.atomic import PathLike
from dmptorch.io.delimited import ROWS, Delimited, Rows, require_cells, trimmed
from dmptorch.io.foreign import refuse_foreign
from dmptorch.io.sheets import read_workbook, spell
from dmptorch.io.text import BLOCK, PARQUET, File

Source: TypeAlias = PathLike | File | pd.DataFrame
_PARQUET_ROWS = 2**18  # in a block


@dataclass(frozen=True)
class Grid:
    """One table, titles and header included.

    Attributes:
        place: what a message puts before the index of a row, such as "a.csv, line".
        blocks: gives the rows in parts. Their columns are numbered from 0, and their index is the line.
        names: of the columns, if the format holds them apart from the cells. The cells then have types.
        text: the reader, if the cells come from delimited text.
    """

    where: str
    place: str
    blocks: Callable[[], Iterator[pd.DataFrame]]
    names: list[Any] | None = None
    file: File | None = None
    text: Delimited | None = None
    remarks: list[str] = field(default_factory=list)

    @property
    def notes(self) -> list[str]:
        return [*(self.text.notes if self.text else ()), *self.remarks]

    @cached_property
    def first_block(self) -> pd.DataFrame:
        return next(filter(len, self.blocks()), pd.DataFrame(columns=range(len(self.names or ()))))

    def parts(self, most_rows: int | None = None) -> Iterator[pd.DataFrame]:
        """The `blocks` of a file within the size limit, or else within so many rows."""
        if self.file is not None and self.text is not None:
            self.file.require_size(most_rows)
        rows, widest = 0, 0
        for block in self.blocks():
            rows, widest = rows + len(block), max(widest, block.shape[1])
            if most_rows is None and self.file is not None:
                require_cells(rows, widest, self.where)
            elif most_rows is not None and rows > most_rows:
                raise InputError(f"{self.where} has more than {most_rows:,} rows; split it")
            yield block

    def spelled(self, limit: int | None = None) -> pd.DataFrame:
        """All the cells, or the first rows, as text or `None`. Any `names` are the first row."""
        cells = self.first_block.iloc[:limit] if limit else pd.concat([self.first_block.iloc[:0], *self.parts()])
        values = cells.to_numpy(object, na_value=None) if self.names is None else cells.astype(object).to_numpy()
        if self.names is None:
            return pd.DataFrame(np.where(pd.isna(values), None, values), cells.index, dtype=object)
        rows = [[spell(value) for value in row] for row in (self.names, *values.tolist())]
        return pd.DataFrame(rows, [0, *cells.index], dtype=object)


def grids_of(source: Source, what: str = "the table") -> list[Grid]:
    """Each table in it. Only a workbook has several."""
    if isinstance(source, pd.DataFrame):
        return [_of_frame(source, what)]
    if not isinstance(source, str | os.PathLike | File):
        raise InputError(f"{what} is a {type(source).__name__}; give a path or a DataFrame")
    file = source if isinstance(source, File) else File(source)
    if file.is_text:
        refuse_foreign(file.beginning, file.path)
        return [of_text(file.texts, file)]
    if file.head.startswith(PARQUET):
        return [_of_parquet(file)]
    sheets = [(rows, notes) for rows, notes in read_workbook(file.read(), file.path) if any(map(any, rows.values()))]
    if not sheets:
        raise InputError(f"{file.path} is empty; check the path")
    others = [[f"Read only sheet {k + 1} of the {len(sheets)} that are filled."] for k in range(len(sheets))]
    return [_of_sheet(file, rows, notes + others[k] * (len(sheets) > 1)) for k, (rows, notes) in enumerate(sheets)]


def of_text(texts: Callable[[], Iterable[str]], file: File) -> Grid:
    """Some text that comes from the `file`, in blocks of whole lines."""
    reader = Delimited(texts, file.path)
    grid = Grid(str(file.path), f"{file.path}, line", lambda: map(_frame, reader.blocks()), file=file, text=reader)
    if not len(grid.first_block):
        raise InputError(f"{file.path} is empty{', but for comments' * bool(reader.notes)}; check the path")
    return grid


def _of_sheet(file: File, rows: dict[int, list[str | None]], notes: list[str]) -> Grid:
    require_cells(len(rows), max(map(len, rows.values())), file.path)
    cells = _frame(Rows(np.fromiter(rows, np.int64), pa.array(list(rows.values()), ROWS)), is_guarded=False)
    return Grid(str(file.path), f"{file.path}, line", lambda: iter([cells]), file=file, remarks=notes)


def _frame(rows: Rows, is_guarded: bool = True) -> pd.DataFrame:
    """Without the empty rows. A short row ends in blanks."""
    cells = trimmed(rows.cells.flatten()) if is_guarded else rows.cells.flatten()
    widths = rows.widths
    starts = np.cumsum(widths) - widths
    filled = np.append(0, np.cumsum(np.asarray(cells.is_valid())))
    is_kept = filled[starts + widths] > filled[starts]
    starts, widths = starts[is_kept], widths[is_kept]
    columns = (cells.take(pa.array(starts + k, mask=widths <= k)) for k in range(widths.max(initial=0)))
    return pd.DataFrame(dict(enumerate(map(pd.arrays.ArrowStringArray, columns))), rows.lines[is_kept], copy=False)


def _of_frame(frame: pd.DataFrame, what: str) -> Grid:
    """Levels of the index follow the columns, if they have a name or group the rows."""
    names, cells = list(frame.columns), frame.set_axis(range(frame.shape[1]), axis=1)
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name not in names and (name is not None or (level == 0 and values.has_duplicates)):
            cells = cells.copy(deep=False)
            cells[len(names)] = values
            names.append(name)
    return Grid(what, "row", lambda: iter([cells]), names)


def _of_parquet(file: File) -> Grid:
    def tables() -> Iterator[pa.Table]:
        """The first has no rows."""
        with file.open() as stream:
            try:
                reader = pq.ParquetFile(stream, pre_buffer=False, buffer_size=BLOCK)
                yield reader.schema_arrow.empty_table()
                yield from (pa.Table.from_batches([batch]) for batch in reader.iter_batches(_PARQUET_ROWS))
            except (pa.ArrowException, OSError, ValueError) as error:
                raise _damaged(file, error) from error

    def blocks() -> Iterator[pd.DataFrame]:
        done = 0
        for table in islice(tables(), 1, None):
            try:
                columns = {k: _typed_column(column) for k, column in enumerate(table.columns)}
            except (pa.ArrowException, ValueError, KeyError, OverflowError) as error:
                raise _damaged(file, error) from error
            yield pd.DataFrame(columns, pd.RangeIndex(done + 1, (done := done + len(table)) + 1), copy=False)

    return Grid(str(file.path), f"{file.path}, row", blocks, next(tables()).column_names, file)


def _typed_column(column: Any) -> Any:
    column = column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        column.validate(full=True)
        return pd.arrays.ArrowStringArray(column.cast(pa.large_string()))
    return column.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get).array


def _damaged(file: File, error: Exception) -> InputError:
    return InputError(f"{file.path} is not a readable Parquet file ({error}); write it again")
