"""The one path that every table takes: from its cells to its header, to the roles of its columns, to their values."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError, choice, some
from dmptorch.io import cells, dates, doubts, labels, roles
from dmptorch.io.dates import Times
from dmptorch.io.grids import Grid, Source, grids_of
from dmptorch.io.headers import Header, find_header
from dmptorch.io.missing import Missing, are_complete, blanked
from dmptorch.io.roles import Columns, Form

SAMPLE = 20_000  # rows on which a guess is tested
_MAX_TIME = 1e30
_SUMS = ("total", "totals", "grandtotal", "sum")


@dataclass
class Table:
    """Rows whose columns have roles. Each method that parses a column may add to the `notes`.

    Attributes:
        columns: by role, under their own names. Their index is the line.
        others: the named columns without a role, if the form keeps them.
        grid: that the rows came from, if any.
        option: how a message tells the user to name a missing code.
    """

    form: Form
    columns: dict[str, pd.Series]
    place: str
    missing: Missing = field(default_factory=Missing)
    date_order: str | None = None
    others: list[pd.Series] = field(default_factory=list)
    grid: Grid | None = None
    notes: list[str] = field(default_factory=list)
    option: str = "missing"

    def __post_init__(self) -> None:
        if self.date_order is not None:
            choice("date_order", self.date_order, dates.ORDERS)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __contains__(self, role: str) -> bool:
        return role in self.columns

    @property
    def where(self) -> str:
        return self.grid.where if self.grid else self.place.rpartition(",")[0] or "the table"

    @property
    def is_file(self) -> bool:
        return self.place != "row"

    def take(self, rows: np.ndarray) -> Table:
        """Some rows, by number. The notes are shared."""
        columns = {role: column.iloc[rows] for role, column in self.columns.items()}
        others = [column.iloc[rows] for column in self.others]
        return Table(self.form, columns, self.place, self.missing, self.date_order, others, self.grid, self.notes)

    def refuse(self, bad: Any, role: str, problem: Callable[[Any], str] | str) -> None:
        if np.any(bad):
            cells.refuse(bad, self.columns[role], self.place, problem)

    def codes(self, role: str) -> list[Any]:
        """Those for a blank in its column: its own, or else the general ones, as far as they can be meant for it."""
        if (own := self.missing.own(role, self.columns[role].name)) is not None:
            return own
        if not self.form.role(role).is_coded:
            return [code for code in self.missing.general if are_complete([code])]
        return self.missing.general if self.form.role(role).kind in ("time", "label") else self.missing.unlike_flags

    def column(self, role: str) -> pd.Series:
        """With blanks for its missing codes."""
        return blanked(self.columns[role], self.codes(role))

    def labels(self, *names: str, kind: str = "Nodes") -> labels.Coded:
        """Of the columns with those roles, which name things of one `kind`."""
        columns = [self.column(role) for role in names]
        found = labels.parse_labels(columns, self.place, self.is_file, self.notes)
        if not any(are_complete(self.codes(role)) for role in names):
            may_lack = self.form.role(names[0]).is_coded or names == ("group",)
            found = labels.without_nobody(found, columns, self.place, self.notes, may_lack, self._quoted)
        self.notes += labels.near_duplicates(kind, found.names)
        return found

    def filled_labels(self, role: str, kind: str = "Nodes") -> tuple[np.ndarray, np.ndarray]:
        """Each row's code, and the names. Every row must have one."""
        (code,), names = self.labels(role, kind=kind)
        self.refuse(code < 0, role, f"name the {role}, or leave the row out")
        return code, names

    def numbers(self, role: str) -> np.ndarray:
        return self.parse_numbers(self.column(role))

    def parse_numbers(self, column: pd.Series) -> np.ndarray:
        values = cells.numbers(column, self.place, self._decimal_mark)
        self._note_marks(column)
        return values

    def flags(self, role: str) -> np.ndarray:
        return cells.flags(self.column(role), self.place)

    @cached_property
    def times(self) -> dict[str, Times]:
        """Of all columns of that kind. They are all dates, in one order of day and month, or all numbers."""
        columns = {role: self.column(role) for role in self.columns if self.form.role(role).kind == "time"}
        shown = (dates.order_of(column) for column in columns.values())
        self.date_order = self.date_order or next(filter(None, shown), None)
        found = {role: self._times(role, column) for role, column in columns.items()}
        kinds = {times.dated: columns[role].name for role, times in found.items() if not np.isnan(times.first).all()}
        if len(kinds) > 1:
            raise InputError(f"the column {kinds[True]!r} holds dates and {kinds[False]!r} holds numbers; use one kind")
        return {role: times._replace(dated=True in kinds) for role, times in found.items()}

    def check_times(self, role: str, given: dict[str, Any], groups: int | None = None) -> None:
        """Refuse times that have another reading, unless one of the `given` options settles it.

        Args:
            groups: the number of cascades or households, if the table has a cell for everyone in each.
        """
        column = self.columns[role]
        for doubt in doubts.doubts_of(self.times[role], column, self.place, self.option, groups):
            if doubt.is_of_code and are_complete(self.codes(role)):
                continue
            if all(given.get(name) is None for name in doubt.settle):
                raise InputError(doubt.message)
            self.notes += [f"{doubt.message}."] * doubt.is_of_code

    def _times(self, role: str, column: pd.Series) -> Times:
        times = dates.parse_times(column, self.place, self.date_order, self._decimal_mark)
        for code in self.codes(role) if times.dated else ():  # which may be a date, in another spelling or type
            with suppress(InputError):
                times = times.without(times.first == dates.moments(pd.Series([code]), "", self.date_order)[0])
        self.refuse(np.abs(times.first) > _MAX_TIME, role, f"give a time below {_MAX_TIME:g}")
        self.notes += [f"{column.name!r} is read in seconds."] * pd.api.types.is_timedelta64_dtype(column)
        self.notes += doubts.notes_on_spelling(column, times.dated)
        if not times.dated:
            self._note_marks(column)
        return times

    def _note_marks(self, column: pd.Series) -> None:
        is_text = not pd.api.types.is_numeric_dtype(column) and (self.grid is None or self.grid.text is not None)
        if is_text and (example := cells.either_way(cells.text(column))):
            meaning = "decimals" if (self._decimal_mark or ".") in example else "thousands"
            self.notes.append(f"In {column.name!r}, the mark in numbers such as {example} is read as one of {meaning}.")

    @cached_property
    def _decimal_mark(self) -> str:
        if self.grid is None or self.grid.text is None:
            return "." if self.grid and self.grid.names is None else ""
        return cells.decimal_mark(pd.unique(self.grid.spelled(1000).to_numpy().ravel()), self.grid.text.mark)

    @property
    def _quoted(self) -> str:
        lines = self.grid.text.sample if self.grid and self.grid.text else []
        return "\n".join(lines) if 2 * sum('"' in line for line in lines) > max(len(lines), 2) else ""


@dataclass
class Layout:
    """A table that has been looked at, but not yet read. A reader may change the `positions` of its roles."""

    grid: Grid
    form: Form
    header: Header
    positions: dict[str, int]
    given: Columns
    remarks: list[str] = field(default_factory=list)

    @cached_property
    def sample(self) -> pd.DataFrame:
        """The first rows, under the names of the header."""
        rows = self._rows(self.grid.first_block).iloc[:SAMPLE]
        return rows.set_axis(pd.Index(self.header.names, dtype=object, tupleize_cols=False), axis=1)

    @cached_property
    def row_names(self) -> list[int]:
        names = self.header.names
        if self.header.line is not None and not any(names):
            return []
        named = (k for k in range(len(names)) if any(names[k + 1 :]) or self.grid.names is not None)
        found = [k for k in named if self._is_filled[k] and roles.holds_row_names(names[k], self.sample.iloc[:, k])]
        others = [name for k, name in enumerate(names) if k not in found and cells.key(name)]
        if sum(not roles.ATTRIBUTE.fullmatch(roles.bare(name)) for name in others) < len(self.form.order):
            return [k for k in found if roles.holds_row_names(names[k])]  # so a column that counts up holds nodes
        return found

    @property
    def spare(self) -> list[int]:
        """The columns with cells that are neither row names nor have a role."""
        taken = {*self.row_names, *self.positions.values()}
        return [k for k in np.flatnonzero(self._is_filled).tolist() if k not in taken]

    @cached_property
    def margin(self) -> int:
        """The empty columns on the left of a file, which numbers do not count."""
        return 0 if self.grid.names is not None else int(self.grid.first_block.notna().any().to_numpy().argmax())

    def title(self, position: int) -> str:
        name = self.header.names[position]
        return repr(name) if cells.key(name) else f"column {position - self.margin + 1}"

    @property
    def notes(self) -> list[str]:
        """Those on comments cover the rows that have been read."""
        names, positions = self.header.names, self.positions
        notes = [*self.grid.notes, *self.header.notes]
        left_open = {role: cells.key(names[k]) for role, k in positions.items() if role not in (self.given or {})}
        is_guessed = any(name not in (cells.key(role), "from", "to") for role, name in left_open.items())
        if is_guessed and (any(names) or len(names) > self.margin + 2):
            read = ", ".join(f"the {role} from {self.title(k)}" for role, k in positions.items())
            notes.append(f"Read {read}{'' if any(names) else ', as there is no header'}; columns= changes that.")
        notes += ["Ignored the row names."] * any(k not in positions.values() for k in self.row_names)
        if (ignored := [names[k] or k - self.margin + 1 for k in self.spare]) and not self.form.has_covariates:
            notes.append(f"Ignored column{'s' * (len(ignored) > 1)} {some(ignored, 10)}.")
        return notes + self.remarks

    def read(self, most_rows: int | None = None, **options: Any) -> Table:
        """The `options` are those of `Table`."""
        return self.table(list(self.blocks(most_rows)), **options)

    def table(self, blocks: list[pd.DataFrame], missing: Any = None, **options: Any) -> Table:
        rows = pd.concat(blocks) if len(blocks) > 1 else blocks[0] if blocks else self._rows(self.grid.first_block)
        names, codes = self.header.names, Missing(missing)
        codes.require_columns([*names, *self.positions], self.grid.where)
        columns = {
            role: rows[k].rename(names[k] if cells.key(names[k]) else role) for role, k in self.positions.items()
        }
        others = [rows[k].rename(names[k]) for k in self._covariates]
        return Table(
            self.form, columns, self.grid.place, codes, others=others, grid=self.grid, notes=self.notes, **options
        )

    def blocks(self, most_rows: int | None = None) -> Iterator[pd.DataFrame]:
        """Of the columns that are used, by position."""
        used, last, repeats = list(self.positions.values()), None, 0
        for block in self.grid.parts(most_rows):
            rows = self._rows(block, is_checked=True)
            if self.header.line is not None and len(used) > 1 and self.header.has_names:
                is_header = np.logical_and.reduce([(rows[k] == self.header.names[k]).fillna(False) for k in used])
                rows, repeats = rows[~is_header] if is_header.any() else rows, repeats + int(is_header.sum())
            last = rows if len(rows) else last
            rows = rows[[*used, *self._covariates]]
            if self.grid.file is not None and not self.form.has_covariates:
                rows = rows if (is_filled := rows.notna().any(axis=1)).all() else rows[is_filled]
            yield rows
        if repeats and (note := f"Skipped {cells.count(repeats, 'repeat')} of the header.") not in self.remarks:
            self.remarks.append(note)
        if last is not None and self.grid.file is not None:
            self._check_last_row(last)

    @cached_property
    def _is_filled(self) -> np.ndarray:
        return self.sample.notna().any().to_numpy()

    @property
    def _covariates(self) -> list[int]:
        named = (k for k, name in enumerate(self.header.names) if not roles.holds_row_names(name))
        return [k for k in named if k not in self.positions.values()] if self.form.has_covariates else []

    def _rows(self, block: pd.DataFrame, is_checked: bool = False) -> pd.DataFrame:
        """Those below the header, with as many columns as that has."""
        names, line = self.header.names, self.header.line
        if line is None:
            return block
        rows = block[block.index > line] if len(block) and block.index[0] <= line else block
        if is_checked and any(names) and not (self.form.order and self.header.is_doubtful):
            named = max(k for k, name in enumerate(names) if name)
            for k in (k for k in rows if k > named and k not in self.positions.values()):
                extra = rows[k].rename("the cell past the header")
                problem = "name its column, or quote the cell that holds a delimiter"
                cells.refuse(extra.notna().to_numpy(), extra, self.grid.place, problem)
        lacking = {k: pd.array([None] * len(rows), "string[pyarrow]") for k in range(rows.shape[1], len(names))}
        return pd.concat([rows, pd.DataFrame(lacking, rows.index)], axis=1) if lacking else rows.iloc[:, : len(names)]

    def _check_last_row(self, rows: pd.DataFrame) -> None:
        """It may hold sums, or have been cut off."""
        place, line = self.grid.place, rows.index[-1]
        first = rows.iloc[-1].dropna().head(1)
        for k, cell in first.items():
            if cells.key(cell) in _SUMS and len(rows) > 1 and (rows[k] == cell).sum() == 1:
                raise InputError(
                    f"{place} {line} begins with {cell!r}; remove the row if it holds sums, or else rename"
                )
        if self.grid.text is None or (width := self.grid.text.cut_width) is None:
            return
        for role, k in self.positions.items():
            if self.form.role(role).is_needed and k >= width and rows[k].iloc[:-1].notna().all() and len(rows) > 1:
                raise InputError(f"{place} {line}: the file ends before this row's {role}; complete or remove the row")
            if self.form.role(role).kind == "time" and k == width - 1:
                doubts.refuse_cut_time(rows[k].iloc[-SAMPLE:], place)


def look_at(source: Source | list[Grid], form: Form, columns: Columns = None, what: str = "the table") -> Layout:
    """Find the header and the roles."""
    return with_roles(locate(source, form, columns, what), columns)


def locate(source: Source | list[Grid], form: Form, columns: Columns, what: str = "the table") -> Layout:
    """Find the header. Of a workbook's sheets, the first that names the most roles is taken."""
    roles.check_columns(columns, form)
    grids = source if isinstance(source, list) else grids_of(source, what)
    grid, header = max(((each, find_header(each, form, columns)) for each in grids), key=lambda pair: pair[1].fit)
    return Layout(grid, form, header, {}, columns)


def with_roles(layout: Layout, columns: Columns) -> Layout:
    """By the `columns`, the names in the header, or else the form's order."""
    form, grid, names = layout.form, layout.grid, layout.header.names
    given = dict(columns or {}) | {role: k + layout.margin + 1 for role, k in roles.numbered(columns).items()}
    if not layout.header.has_names and form.order:
        free = [k for k in layout.spare if k not in roles.numbered(given).values()]
        lacking = [role for role in form.order if role not in given]
        if len(free) < len(lacking):
            row = some(layout.sample.iloc[:1].dropna(axis=1).to_numpy().ravel())
            line = next(iter(layout.sample.index), 1)
            raise roles.Unfit(
                f"{grid.place} {line} has only {row or 'names'}; give each row a {', a '.join(form.order)}"
            )
        given |= {role: k + 1 for role, k in zip(lacking, free, strict=False)}
    named = [k for k, name in enumerate(names) if k not in layout.row_names and not roles.holds_row_names(name)]
    layout.positions = roles.assign(names, named, form, given, grid.where)
    return layout


def read_table(source: Source, form: Form, columns: Columns = None, what: str = "the table", **options: Any) -> Table:
    """The `options` are those of `Table`."""
    return look_at(source, form, columns, what).read(**options)
