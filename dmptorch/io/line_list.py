"""A table with one row a person, by group."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError
from dmptorch.io import activity
from dmptorch.io.cells import key
from dmptorch.io.covariates import covariates_of
from dmptorch.io.grids import Source
from dmptorch.io.missing import are_complete
from dmptorch.io.roles import Columns, Form, Role, bare
from dmptorch.io.tables import look_at

PEOPLE = Form(
    (
        Role("group", "label", ("(household|house|home|family|hh)(id|name|no|nr|number|code)?",)),
        Role("time", "time", ("(date|day)?(of)?(symptoms?)?onset(date|day|time)?",), is_needed=False, is_coded=True),
        Role("end", "time", is_needed=False, is_coded=True),
        Role("infected", "flag", is_needed=False, is_coded=True),
        Role("index", "flag", is_needed=False, is_coded=True),
        Role("start", "time", is_needed=False, is_coded=True),
        Role("node", "label", is_needed=False),
        Role("enter", "time", is_needed=False, is_coded=True),
        Role("imported", "flag", is_needed=False, is_coded=True),
    ),
    "{role}= (--columns {role}=NAME)",
    has_covariates=True,
)


class LineList:
    """Args:
        options: of the `Table`.

    Attributes:
        group: the number of each person's, among `groups`.
    """

    def __init__(self, source: Source, columns: Columns, **options: Any) -> None:
        self.source, self.layout = source, look_at(source, PEOPLE, columns)
        found, names = self.layout.positions, self.layout.header.names
        if (
            "infected" in found
            and "time" in found
            and "time" not in (columns or {})
            and key(names[found["time"]]) != "time"
        ):
            del found["time"]  # final sizes are meant, unless the times are asked for
        self.table = table = self.layout.read(**options)
        if not len(table):
            raise InputError(f"{table.where} has no rows; give one for each person")
        self.group, self.groups = table.filled_labels("group", "Groups")
        for role, times in table.times.items():
            if not times.dated and not are_complete(table.codes(role)):
                remedy = (
                    "if that stands for a blank give missing=, with each such code, and if not, add 'none' to those"
                )
                table.refuse(times.first < 0, role, f"a time cannot be negative; {remedy}")

    def refuse_unread_status(self) -> None:
        """In survival data everyone has a time, and another column says whose is an onset."""
        table = self.table
        if "infected" in table or "infected" in (self.layout.given or {}) or np.isnan(table.times["time"].first).any():
            return
        for column in table.others:
            is_named = activity.NAMES.fullmatch(bare(column.name)) or bare(column.name) in ("ill", "sick")
            if is_named and activity.is_flag(column) and (activity.activity(column, "") == 0).any():
                raise InputError(
                    f"{table.where} has a time for everyone, and {column.name!r} may say who was infected; move the "
                    "times of the others to a column for the end of follow-up, or give infected='none'"
                )

    def status(self) -> np.ndarray:
        """1 for a case, 0 for none, and NaN if unknown."""
        return self.table.flags("infected")

    def index_cases(self) -> np.ndarray:
        if "index" not in self.table:
            return np.zeros(len(self.group), dtype=bool)
        is_index = self.table.flags("index") == 1
        if "infected" in self.table:
            self.table.refuse(
                is_index & (self.status() == 0), "index", "this person is not infected; correct one of the two"
            )
        return is_index

    def imported_cases(self) -> np.ndarray:
        return self.table.flags("imported") == 1 if "imported" in self.table else np.zeros(len(self.group), dtype=bool)

    def any_in_group(self, mask: np.ndarray) -> np.ndarray:
        return (np.bincount(self.group, mask) > 0)[self.group]

    def least_in_group(self, values: np.ndarray) -> np.ndarray:
        least = np.full(len(self.groups), np.nan)
        np.fmin.at(least, self.group, values)
        return least[self.group]

    def repeats_in_group(self, mask: np.ndarray) -> np.ndarray:
        """Whether an earlier member of each person's group is in the mask."""
        rows = np.arange(len(mask), dtype=float)
        return rows > self.least_in_group(np.where(mask, rows, np.nan))

    @cached_property
    def labels(self) -> pd.Index:
        if "node" in self.table:
            code, names = self.table.filled_labels("node", "People")
            twice = pd.DataFrame({"group": self.group, "node": code}).duplicated()
            self.table.refuse(twice, "node", "this person has an earlier row in the same group; give one each")
            if len(names) == len(code):
                return pd.Index(names.tolist(), tupleize_cols=False)
            own = names[code]
        elif isinstance(self.source, pd.DataFrame) and self.source.index.is_unique:
            return self.source.index
        else:
            own = pd.Series(self.group).groupby(self.group).cumcount() + 1
        pairs = zip(self.groups[self.group], own, strict=True)
        return pd.Index([f"{group}:{name}" for group, name in pairs], dtype=object)

    def people(self) -> pd.DataFrame:
        """All the columns, in their order. The groups' names are a category, even if they are numbers."""
        table, names = self.table, self.layout.header.names
        by_name = [*table.columns.values(), *table.others]
        if isinstance(self.source, pd.DataFrame):
            columns = [column for _, column in self.source.items()]
        else:
            columns = sorted(by_name, key=lambda column: names.index(column.name) if column.name in names else -1)
        people = covariates_of(table, columns)
        people[table.columns["group"].name] = pd.Series(self.groups[self.group].tolist(), people.index).astype(
            "category"
        )
        return people
