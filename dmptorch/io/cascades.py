"""Reading cascades."""

from __future__ import annotations

import sys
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
from dmptorch.io import cascade_lines
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import count
from dmptorch.io.events import long_layout
from dmptorch.io.foreign import refuse_foreign
from dmptorch.io.frames import Options, from_records
from dmptorch.io.grids import Grid, grids_of
from dmptorch.io.headers import TITLE_ROWS, lacks_corner
from dmptorch.io.missing import Missing
from dmptorch.io.records import EVENTS, Declared, Records
from dmptorch.io.roles import Unfit
from dmptorch.io.survey import Survey
from dmptorch.io.tables import Layout, Table
from dmptorch.io.text import File
from dmptorch.io.wide import melted, role, wide_rows

LAYOUTS = ("long", "wide", "netinf", "lines")
MAX_ROWS = 200_000_000


class Reading(NamedTuple):
    """The events of a file, and how they were found."""

    records: Records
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
    never: Any = None,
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

    Outside a panel, a 0/1 column marks events only if its zeros can be censoring. Cells follow the rules for every
    table.

    **Start.** Each cascade starts at its first event, or at the midnight before it if steps are whole days. Numbers
    stay as they are if a fifth of the cascades have an event at 0, if there is a column `earliest`, or if some cascade
    is empty and the smallest time is below 1,000.

    **Step.** The default is 1 in continuous time, and for whole numbers that fit the horizon or 1,000 steps. Otherwise
    it is the shortest round length that fits the longest cascade into the horizon, or into 40 steps. Every node that is
    active in step 0 is a source. A fit remembers its step, and refuses cascades whose default differs.

    **End.** On a shared calendar, watching ends at the file's last time, so late cascades are censored. Events past the
    end or the horizon are left out, and so is a node's second event in a cascade.

    Args:
        path: the file.
        horizon: the number of steps that are watched; by default just past the last event, and at most 10,000.
        step: a number, or a length such as `"6h"`. The units are `ms`, `s`, `min`, `h`, `d`, `w`, `mo` and `y`.
        start: `"first"` starts each cascade at its first event, and a time starts all of them then.
        end: the last time that was watched on a clock that the cascades share, or `"none"`.
        continuous: whether to keep fractions of a step.
        columns: names, or numbers from 1, by role, such as `{"node": "state"}`. `"none"` says that no column has that
            role.
        layout: `"long"`, `"wide"`, `"netinf"` or `"lines"`, where the file does not show it.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, where the dates do not show it.
        nodes: all the nodes, in order; by default those that the file names.
        never: the missing codes, which stand for no event in place of a time, such as -1.

    Examples:
        >>> table = pd.DataFrame({"outbreak": "A", "farm": ["007", "12"], "date": ["30.01.2024", "02.02.2024"]})
        >>> table.to_csv("cases.csv", sep=";", index=False)
        >>> dt.read_cascades("cases.csv", step="1d").to_times()
        tensor([[0, 3]])
    """
    options = Options(horizon, nodes, continuous, step, start, end, columns, layout, date_order, never)
    return as_cascades(*from_records(read_events(File(path), options).records, options))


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
    try:
        layout = long_layout(grids_of(File(path)), asked.columns)
    except Unfit as error:
        raise InputError(f"only a long table can be read in parts, and {error}") from error
    if "cascade" not in layout.positions or asked.layout not in (None, "long"):
        raise InputError(f"{path} cannot be read in parts; give a CSV or Parquet file headed cascade, node and time")
    survey, nodes, names, lines = None, {}, [], []
    for table in _parts(layout, rows, asked):
        seen = asked.records(table)
        asked = replace(asked, date_order=seen.date_order)
        survey = Survey.of(seen) if survey is None else survey.merge(Survey.of(seen))
        nodes.update(dict.fromkeys(seen.nodes))
        column = table.columns["cascade"]
        runs = column.iloc[np.flatnonzero(np.diff(pd.factorize(column)[0], prepend=-1))]
        names.append(pd.util.hash_array(runs.astype(str).to_numpy(object)))
        lines.append(runs.index.to_numpy())
        if len(runs) > len(seen.names):
            break
    if survey is None:
        raise _no_rows(path)
    if (again := pd.Index(np.concatenate(names)).duplicated()).any():
        line = np.concatenate(lines)[again.argmax()]
        raise InputError(f"{table.place} {line}: this cascade has rows further up, apart from these; sort by cascade")
    del names, lines
    watch, labels = asked.watch(survey, asked.date_order), Labels(nodes if asked.nodes is None else asked.nodes)
    for table in _parts(layout, rows, asked):
        yield as_cascades(*from_records(asked.records(table), asked, watch, labels))


def _parts(layout: Layout, rows: int, options: Options) -> Iterator[Table]:
    """Tables that end where a cascade does."""
    held: list[pd.DataFrame] = []
    count, previous = 0, None
    for block in filter(len, layout.blocks(sys.maxsize)):
        names = block[layout.positions["cascade"]]
        starts = np.flatnonzero(np.diff(pd.factorize(names)[0], prepend=-2))
        starts = starts[1:] if str(names.iloc[0]) == previous else starts
        done, previous = 0, str(names.iloc[-1])
        while (k := np.searchsorted(starts, done + max(rows - count, 0))) < len(starts):
            yield layout.table([*held, block.iloc[done : starts[k]]], **options.of_table)
            held, count, done = [], 0, starts[k]
        held.append(block.iloc[done:])
        count += len(block) - done
    if count:
        yield layout.table(held, **options.of_table)


def _no_rows(path: PathLike) -> InputError:
    return InputError(f"{path} has no cascades under its header; check the file")


def _read(file: File, options: Options) -> Reading:
    layout, may_be_lines = options.layout, file.is_text and not options.layout and not options.columns
    if may_be_lines:
        refuse_foreign(file.beginning, file.path)
        layout = cascade_lines.layout(file.beginning)
    if layout in ("netinf", "lines") and file.is_text:
        return _read_lines(file, layout, options)
    grids, refusal = grids_of(file), None
    if layout != "wide":
        try:
            found = long_layout(grids, options.columns)
        except Unfit as error:
            refusal = error
        else:
            return _read_long(found, options)
    if may_be_lines and (layout := cascade_lines.layout(file.text())):  # its list of nodes is longer than a block
        return _read_lines(file, layout, options)
    return _read_wide(grids, refusal, options)


def _read_long(layout: Layout, options: Options) -> Reading:
    table = layout.read(MAX_ROWS, **options.of_table)
    if not len(table):
        raise _no_rows(table.where)
    if layout.grid.text is not None and layout.grid.text.mark == " " and "earliest" not in table:
        is_short = table.columns["time"].isna() & table.columns["node"].notna()  # any of its cells may be the lost one
        table.refuse(is_short.to_numpy(), "node", "the row ends before its time; complete it with NA, or remove it")
    return Reading(options.records(table), "long", {role: layout.title(k) for role, k in layout.positions.items()})


def _read_lines(file: File, layout: str, options: Options) -> Reading:
    if layout == "lines":
        rows, notes = cascade_lines.read_lines(file.text(), file.path, options.start)
        declared = Declared(untimed=rows.pop("untimed").to_numpy() if "untimed" in rows else None)
    else:
        (rows, nodes), notes = cascade_lines.read_netinf(file.text(), file.path), []
        rows["node"] = pd.Index(nodes, dtype=object).get_indexer(rows["node"])
        declared = Declared(nodes=np.array(nodes, dtype=object))
    keywords: dict[str, Any] = options.of_table | {"missing": Missing(options.never), "notes": notes}
    return Reading(
        options.records(Table(EVENTS, dict(rows.items()), f"{file.path}, line", **keywords), declared), layout
    )


def _read_wide(grids: list[Grid], refusal: Unfit | None, options: Options) -> Reading:
    tops = [
        (grid, position, header)
        for grid in grids
        for position, header in enumerate(grid.spelled(TITLE_ROWS).dropna(axis=1, how="all").to_numpy().tolist())
    ]
    full = [top for top in tops if 2 * sum(cell is not None for cell in top[2]) > len(top[2])] or tops
    named = (top for top in full if wide_rows(top[2], options.columns, False) or role(top[2][0]))
    grid, titles, _ = next(named, full[0])
    cells = grid.spelled().iloc[titles:].dropna(axis=1, how="all")
    names = cells.iloc[0].to_numpy()
    names = np.roll(names, int(lacks_corner(grid, names, cells.iloc[1:TITLE_ROWS].to_numpy())))
    frame = cells.iloc[1:].set_axis(pd.Index(names, dtype=object), axis=1)
    table, declared = melted(frame, options.columns, options.layout, grid.place, refusal, options.of_table, grid=grid)
    table.notes[:0] = [*grid.notes, *[f"Skipped {count(titles, 'title row')}."] * bool(titles)]
    return Reading(options.records(table, declared), "wide")
