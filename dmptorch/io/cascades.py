"""Reading cascades."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from dmptorch.data.cascades import Cascades, as_cascades
from dmptorch.data.errors import InputError, choice, whole
from dmptorch.data.labels import Labels
from dmptorch.data.waiting import waiting
from dmptorch.io import batches, cascade_lines, tables
from dmptorch.io.atomic import PathLike
from dmptorch.io.columns import role
from dmptorch.io.foreign import refuse_foreign
from dmptorch.io.frames import Options, from_records
from dmptorch.io.records import Records
from dmptorch.io.survey import Survey
from dmptorch.io.text import File
from dmptorch.io.wide import melted, wide_rows

LAYOUTS = ("long", "wide", "netinf", "lines")
MAX_ROWS = 200_000_000


class Reading(NamedTuple):
    """The events of a file, and how they were found."""

    records: Records
    notes: list[str]
    layout: str
    columns: Mapping[str, Any] = {}


@waiting("reading the cascades")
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
    never: float | str | None = None,
) -> Cascades:
    """Read cascades from a file, and put their times into steps.

    The result's `notes` say what was assumed and left out. A file with two plausible readings is refused, and the error
    names the option that decides. `dmptorch inspect FILE` shows how a file is read.

    **Layouts.** Common column names such as `policy`, `user` and `date` need no option.

    - `long`: one row for each event, with the columns of `Cascades.to_frame`. Without a cascade column it is one
      cascade. A panel has a row for each node at each time, and a 0/1 column such as `adopted` marks its events; name
      another with `columns={"active": NAME}`.
    - `wide`: one row for each cascade and one column for each node, or the reverse with `columns={"node": NAME}`.
    - `netinf`: the format of NetInf, NetRate and InfoPath. It has `id,name` lines, an empty line, and then
      `id,time,id,time` for each cascade.
    - `lines`: one line for each cascade, as `u t,u t`, `u,t u,t` or `u t u t`. A first node without a time is the
      source. It lies at 0, or on a calendar one step before the first event.

    **Cells.** Tables are delimited text, xlsx or Parquet, perhaps packed with gzip, bzip2, xz or zip.

    - Titles, the row names of R and pandas, and comments are skipped. A comment begins with `#` or `%`. Without a
      space after that, it may be read as a hashtag's row, with a note.
    - Outside a panel, a 0/1 column marks events only if its zeros can be censoring.
    - Labels are text, so `007` is not `7`. `NA` is a label, except among plain numbers.
    - A blank, `NA`, `inf`, `never` or `-` as a time means no event.
    - Numbers may have decimal commas. Merged cells repeat their value, and a formula needs a stored value.
    - Dates may be ISO 8601, `20240131`, `202401`, `2024-W05`, `2024Q1`, `31.01.2024` or `31 Jan 2024`.

    **Start.** Each cascade starts at its first event. Numbers stay as they are if a fifth of the cascades have an event
    at 0, if there is a column `earliest`, or if some cascade is empty and the smallest time is below 1,000.

    **Step.** The default is 1 in continuous time, and for whole numbers that fit the horizon or 1,000 steps. Otherwise
    it is the shortest round length that fits the longest cascade into the horizon, or into 40 steps. Every node that is
    active in step 0 is a source. A fit remembers its step, and refuses cascades whose default differs. Days, months and
    years follow the calendar in the dates' own time zone, or in UTC if they have several. A step with a unit takes
    numbers as seconds, unless their size shows years or finer Unix times.

    **End.** On a shared calendar, watching ends at the file's last time, so late cascades are censored. Events past the
    end or the horizon are left out, and so is a node's second event in a cascade.

    **Limits.** The horizon may be 10,000 steps. A long CSV or Parquet table may have 200 million rows, and any other
    file 512 MiB unpacked.

    Args:
        path: the file.
        horizon: the number of steps that are watched; by default just past the last event.
        step: a number, or a length such as `"6h"`. The units are `ms`, `s`, `min`, `h`, `d`, `w`, `mo` and `y`.
        start: `"first"` starts each cascade at its first event, and a time starts all of them then.
        end: the last time that was watched on a clock that the cascades share, or `"none"`.
        continuous: whether to keep fractions of a step.
        columns: names, or numbers from 1, by role, such as `{"node": "state"}`. `"none"` says that no column has that
            role.
        layout: `"long"`, `"wide"`, `"netinf"` or `"lines"`, where the file does not show it.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, where the dates do not show it.
        nodes: all the nodes, in order; by default those that the file names.
        never: a code that stands for no event in place of a time, such as -1, or `"none"`.

    Examples:
        >>> table = pd.DataFrame({"outbreak": "A", "farm": ["007", "12"], "date": ["30.01.2024", "02.02.2024"]})
        >>> table.to_csv("cases.csv", sep=";", index=False)
        >>> dt.read_cascades("cases.csv", step="1d").to_times()
        tensor([[0, 3]])
    """
    options = Options(horizon, nodes, continuous, step, start, end, columns, layout, date_order, never)
    reading = read_events(File(path), options)
    return as_cascades(*from_records(reading.records, options, reading.notes))


def read_events(file: File, options: Options) -> Reading:
    if options.layout is not None:
        choice("layout", options.layout, LAYOUTS)
    reading = _read(file, options)
    seen = reading.records
    if not len(seen.names):
        raise _no_rows(file.path)
    if reading.layout == "long" and seen.nodes and not seen.least[1]:
        raise InputError(f"{file.path} names nodes such as {seen.nodes[0]!r}, but it has no time; fill that column")
    pa.default_memory_pool().release_unused()
    return reading


def read_chunks(path: PathLike, horizon: float, rows: int = 1_000_000, **options: Any) -> Iterator[Cascades]:
    """Read a file that is larger than memory, in parts of whole cascades. `fit` takes the parts one after another.

    A first pass checks the file and chooses the clock and the nodes, so the parts together are what `read_cascades`
    gives.

    Args:
        path: a long CSV or Parquet table whose rows are grouped by cascade.
        horizon: the number of steps that are watched.
        rows: about how many rows a part has.
        **options: as in `read_cascades`.

    Examples:
        >>> cascades.to_frame().to_csv("cascades.csv", index=False)
        >>> dt.fit(dt.SI(graph), dt.read_chunks("cascades.csv", horizon=5, rows=300)).converged
        True
    """
    asked, rows = Options(horizon, **options), whole("rows", rows, 1)
    if horizon is None:
        raise InputError("horizon is None; give one, since all the parts must share it")
    source = batches.open_long(File(path), asked.columns)
    if source is None or "cascade" not in source.columns or asked.layout not in (None, "long"):
        raise InputError(f"{path} cannot be read in parts; give a CSV or Parquet file headed cascade, node and time")
    survey, nodes, names, lines = None, {}, [], []
    for table in _parts(source, rows):
        seen = asked.records(table, source.place)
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
    notes = source.notes()
    for table in _parts(source, rows):
        seen = asked.records(table, source.place)
        yield as_cascades(*from_records(seen, asked, notes, clock, labels))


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


def _read(file: File, options: Options) -> Reading:
    layout, may_be_lines = options.layout, file.is_text and not options.layout and not options.columns
    if layout in ("netinf", "lines") and file.is_text:
        return _read_lines(file, layout, options)
    if file.is_text:
        refuse_foreign(top := next(file.texts(), ""), file.path)
        if may_be_lines and (layout := cascade_lines.layout(top)):
            return _read_lines(file, layout, options)
    if options.layout != "wide" and (source := batches.open_long(file, options.columns)):
        return _read_long(source, file.path, options)
    if may_be_lines and (layout := cascade_lines.layout(file.text())):  # its list of nodes is longer than a block
        return _read_lines(file, layout, options)
    return _read_wide(file, options)


def _read_long(source: batches.Source, path: PathLike, options: Options) -> Reading:
    blocks, count = [], 0
    for block in source.blocks():
        blocks.append(block)
        if (count := count + len(block)) > MAX_ROWS:
            raise InputError(f"{path} has more than {MAX_ROWS:,} rows; split it")
    if not count:
        raise _no_rows(path)
    table = batches.frame(blocks)
    del blocks
    pa.default_memory_pool().release_unused()
    return Reading(options.records(table, source.place), source.notes(), "long", source.columns)


def _read_lines(file: File, layout: str, options: Options) -> Reading:
    place = f"{file.path}, line"
    if layout == "lines":
        table, notes = cascade_lines.read_lines(file.text(), file.path, options.start)
        return Reading(options.records(table, place), notes, layout)
    table, nodes = cascade_lines.read_netinf(file.text(), file.path)
    seen = options.records(table, place)
    return Reading(replace(seen, nodes=nodes, node=Labels(nodes).find(seen.nodes)[seen.node]), [], layout)


def _read_wide(file: File, options: Options) -> Reading:
    sheets, place = tables.read_sheets(file), f"{file.path}, line"
    tops = [
        (number, position, header)
        for number, sheet in enumerate(sheets)
        for position, header in enumerate(sheet.rows.iloc[: tables.TITLE_ROWS].to_numpy().tolist())
    ]
    full = [top for top in tops if 2 * sum(cell is not None for cell in top[2]) > len(top[2])] or tops
    named = (top for top in full if wide_rows(top[2], options.columns, False) or role(top[2][0]))
    number, titles, header = next(named, full[0])
    frame = sheets[number].rows.iloc[titles + 1 :].set_axis(pd.Index(header, dtype=object), axis=1)
    table, notes = melted(frame, options.columns, options.layout, place)
    if len(sheets) > 1:
        notes.append(f"Read only sheet {number + 1} of the {len(sheets)} that are filled.")
    if titles:
        notes.append(f"Rows passed over above the header: {titles}.")
    return Reading(options.records(table, place), [*sheets[number].notes, *notes], "wide")
