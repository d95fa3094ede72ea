"""Reading cascades."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dmptorch.data.cascades import Cascades, as_cascades
from dmptorch.data.errors import InputError, choice, whole
from dmptorch.data.labels import Labels
from dmptorch.io import batches, cascade_lines, tables, text
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import refuse
from dmptorch.io.clocks import Survey
from dmptorch.io.columns import by_number, long_columns, long_table, role, wide_rows
from dmptorch.io.dates import moments
from dmptorch.io.frames import Options, from_records
from dmptorch.io.records import Records, records

LAYOUTS = ("long", "wide", "netinf", "lines")
MAX_ROWS = 200_000_000
LARGE = 2**18  # bytes on disk, from which a text table goes to the fast reader first


def read_cascades(
    path: PathLike,
    horizon: float | None = None,
    *,
    step: float | str | timedelta | None = None,
    start: float | str | date | None = None,
    end: float | str | date | None = None,
    continuous: bool = False,
    columns: Mapping[str, str | int] | None = None,
    layout: str | None = None,
    date_order: str | None = None,
    nodes: Iterable[Hashable] | None = None,
) -> Cascades:
    """Read a long or wide table (CSV, TSV, xlsx, Parquet) or a text file with one cascade a line, gzipped or not.

    Labels stay text. The result's `notes` say what was assumed and left out.

    Args:
        horizon: the number of steps that are watched. By default, just past the last event.
        step: a number, or a length such as "6h", "1d" or "1y". By default 1 for small whole numbers, and otherwise a
            round length.
        start: "first" starts each cascade at its first event, and a time starts all of them then. By default "first",
            unless the times plainly count from 0.
        end: the last time that was watched on a clock that the cascades share, or "none". By default the last time
            in the file, unless the times count from 0.
        continuous: keep fractions of a step.
        columns: names, or numbers from 1, by role, such as {"node": "state"}.
        layout: "long", "wide", "netinf" or "lines", where the file does not show it.
        date_order: "dmy", "mdy" or "ymd", where the dates do not show it.
        nodes: all the nodes, in order. By default those that the file names.
    """
    options = Options(horizon, nodes, continuous, step, start, end, columns, layout, date_order)
    if layout is not None:
        choice("layout", layout, LAYOUTS)
    seen, notes = _read_fast(path, options) or _read_whole(path, options)
    if not len(seen.names):
        raise _no_rows(path)
    pa.default_memory_pool().release_unused()
    return as_cascades(*from_records(seen, options, notes))


def read_chunks(path: PathLike, horizon: float, rows: int = 1_000_000, **options: Any) -> Iterator[Cascades]:
    """A long CSV or Parquet table whose rows are grouped by cascade, in parts of whole cascades and about `rows` rows.

    A first pass checks the file and chooses the clock and the nodes, so the parts together are what `read_cascades`
    gives. Memory holds one part, the nodes' names and 16 bytes a cascade.
    """
    asked, rows = Options(horizon, **options), whole("rows", rows, 1)
    if horizon is None:
        raise InputError("horizon is None; give one, since all the parts must share it")
    source = batches.open_long(path, asked.columns) if os.path.isfile(path) or not os.path.exists(path) else None
    if source is None or asked.layout not in (None, "long"):
        raise InputError(f"{path} cannot be read in parts; give a CSV or Parquet file headed cascade, node and time")
    survey, nodes, names, lines = None, {}, [], []
    for table in _parts(source, rows):
        seen = records(table, source.place, asked.date_order)
        survey = Survey.of(seen) if survey is None else survey.merge(Survey.of(seen))
        nodes.update(dict.fromkeys(seen.nodes))
        runs = table["cascade"].iloc[np.flatnonzero(np.diff(table["cascade"].cat.codes, prepend=-1))]
        names.append(pd.util.hash_array(runs.to_numpy(object)))
        lines.append(runs.index.to_numpy())
        if len(runs) > len(seen.names):
            break
    if survey is None:
        raise _no_rows(path)
    if (again := pd.Index(np.concatenate(names)).duplicated()).any():
        line = np.concatenate(lines)[again.argmax()]
        raise InputError(f"{source.place} {line}: this cascade has rows further up, apart from these; sort by cascade")
    del names, lines
    clock, labels = asked.clock(survey), Labels(nodes if asked.nodes is None else asked.nodes)
    for table in _parts(source, rows):
        seen = records(table, source.place, asked.date_order)
        yield as_cascades(*from_records(seen, asked, source.notes, clock, labels))


def _parts(source: batches.Source, rows: int) -> Iterator[pd.DataFrame]:
    """Tables that end where a cascade does."""
    held: list[pa.Table] = []
    count, previous = 0, None
    for block in filter(len, source.blocks()):
        names = block["cascade"].combine_chunks()
        starts = np.flatnonzero(np.diff(np.asarray(names.indices.fill_null(-1)), prepend=-2))
        starts = starts[1:] if names[0].as_py() == previous else starts
        done, previous = 0, names[-1].as_py()
        while (k := np.searchsorted(starts, done + max(rows - count, 0))) < len(starts):
            yield batches.frame([*held, block.slice(done, starts[k] - done)])
            held, count, done = [], 0, starts[k]
        held.append(block.slice(done))
        count += len(block) - done
    if count:
        yield batches.frame(held)


def _no_rows(path: PathLike) -> InputError:
    return InputError(f"{path} has no cascades under its header; check the file")


def _read_fast(path: PathLike, options: Options) -> tuple[Records, list[str]] | None:
    if options.layout not in (None, "long") or not os.path.isfile(path):  # a pipe can be read only once
        return None
    with open(path, "rb") as stream:
        if os.path.getsize(path) < LARGE and stream.read(len(tables.PARQUET)) != tables.PARQUET:
            return None
    if (source := batches.open_long(path, options.columns)) is None:
        return None
    blocks, count = [], 0
    try:
        for block in source.blocks():
            blocks.append(block)
            if (count := count + len(block)) > MAX_ROWS:
                raise InputError(f"{path} has more than {MAX_ROWS:,} rows; split it")
    except batches.Irregular:
        if os.path.getsize(path) > text.MAX_BYTES // 8:  # the patient reader would need many GiB
            raise
        return None
    if not count:
        raise _no_rows(path)
    table = batches.frame(blocks)
    del blocks
    pa.default_memory_pool().release_unused()
    return records(table, source.place, options.date_order), source.notes


def _read_whole(path: PathLike, options: Options) -> tuple[Records, list[str]]:
    data, place = text.read_bytes(path), f"{path}, line"
    layout = options.layout
    if layout not in ("long", "wide") and not data.startswith((tables.XLSX, tables.PARQUET)):
        content = text.decode(data, path)
        layout = layout or (None if options.columns else cascade_lines.layout(content))
        if layout == "netinf":
            table, nodes = cascade_lines.read_netinf(content, path)
            seen, position = records(table, place, None), Labels(nodes)
            return replace(seen, nodes=nodes, node=position.find(seen.nodes)[seen.node]), []
        if layout == "lines":
            table, notes = cascade_lines.read_lines(content, path)
            return records(table, place, None), notes
    sheets = tables.read_sheets(data, path)
    sheet, frame = _under_header(sheets, options, path)
    table, notes = long_table(frame, options.columns, layout, place)
    if len(sheets) > 1:
        notes.append(f"Read only sheet {sheet + 1} of the {len(sheets)} that are filled.")
    if (titles := len(sheets[sheet]) - len(frame) - 1) > 0:
        notes.append(f"Rows passed over above the header: {titles}.")
    return records(table, place, options.date_order), notes


def _under_header(sheets: list[pd.DataFrame], options: Options, path: PathLike) -> tuple[int, pd.DataFrame]:
    """The number of the sheet that holds the cascades, and its table."""
    columns, place = options.columns, f"{path}, line"
    tops = [
        (sheet, position, header)
        for sheet, rows in enumerate(sheets)
        for position, header in enumerate(rows.iloc[: tables.TITLE_ROWS].to_numpy().tolist())
    ]

    def under(sheet: int, position: int, header: list[Any]) -> tuple[int, pd.DataFrame]:
        return sheet, sheets[sheet].iloc[position + 1 :].set_axis(pd.Index(header, dtype=object), axis=1)

    for sheet, position, header in tops if options.layout != "wide" else ():
        if not (found := long_columns(header, columns, str(path))) or any(header[k] is None for k in found.values()):
            continue
        if any(map(by_number, (columns or {}).values())) and _is_time(header[found["time"]]):
            return under(sheet, position - 1, list(range(1, len(header) + 1)))  # there is no header
        width = max(k for k, cell in enumerate(header) if cell) + 1
        if width < len(header):
            extra = sheets[sheet].iloc[position + 1 :, width].rename("the cell past the header")
            refuse(extra.notna(), extra, place, "name its column, or quote the cell that holds a delimiter")
        return under(sheet, position, header)
    full = [top for top in tops if 2 * sum(cell is not None for cell in top[2]) > len(top[2])] or tops
    named = (top for top in full if wide_rows(top[2], columns, False) or role(top[2][0]))
    return under(*next(named, full[0]))


def _is_time(cell: str) -> bool:
    try:
        moments(pd.Series([cell]), "", "dmy")
    except InputError:
        return cell[0].isdigit()
    return True
