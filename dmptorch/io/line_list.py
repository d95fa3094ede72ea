"""The columns of a table with one row a person, checked and as arrays."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError, some
from dmptorch.io import covariates
from dmptorch.io.atomic import PathLike
from dmptorch.io.cells import key, refuse, without_code
from dmptorch.io.dates import moments
from dmptorch.io.zones import local_times

_TIMES = ("time", "end", "start")
_FLAGS = dict.fromkeys(("1", "1.0", "true", "t", "yes", "y", "positive"), 1.0)
_FLAGS |= dict.fromkeys(("0", "0.0", "false", "f", "no", "n", "negative"), 0.0)
_FLAGS |= dict.fromkeys(("", "na", "n/a", "nan", "<na>", "none", "unknown"), np.nan)


class LineList:
    """Args:
        names: the column for each role of `read_households`, or `None` for the one that is named as the role.

    Attributes:
        group: the number of each person's.
        dated: whether the times are dates.
    """

    def __init__(
        self,
        table: PathLike | pd.DataFrame,
        group: str,
        names: dict[str, str | None],
        missing: Any,
        date_order: str | None,
    ) -> None:
        self.is_file, self.missing = not isinstance(table, pd.DataFrame), missing
        self.cells = table if isinstance(table, pd.DataFrame) else covariates.read_cells(table, [group])
        self.where, self.place = (str(table), f"{table}, line") if self.is_file else ("the table", "row")
        if not len(self.cells):
            raise InputError("the table has no rows; give one for each person")
        for repeated in self.cells.columns[self.cells.columns.duplicated() & (self.cells.columns != "")]:
            raise InputError(f"two columns of the table are named {repeated!r}; rename one")
        self.names = {role: self._find(role, name) for role, name in ({"group": group} | names).items() if name}
        self.notes = self._take_defaults([role for role in names if role not in self.names])
        self.refuse(_is_blank(self.column("group")), "group", "name the person's group")
        code, distinct = pd.factorize(self.column("group"))
        self.group = pd.factorize(pd.Index(distinct).astype(str).str.strip())[0][code]
        if merged := len(distinct) - 1 - int(self.group.max()):
            self.notes.append(f"Names of groups taken to be others that differ only in spaces or in type: {merged:,}.")
        read = {role: moments(self.column(role), self.place, date_order) for role in _TIMES if self.has(role)}
        self._times = {role: times.copy() for role, (times, _) in read.items()}
        lasts = {
            role for role in read if pd.api.types.is_timedelta64_dtype(self.column(role))
        }  # and are in seconds too
        kinds = {
            self.names[role]: dated or role in lasts
            for role, (times, dated) in read.items()
            if not np.isnan(times).all()
        }
        if len(set(kinds.values())) > 1:
            raise InputError(f"of the columns {some(kinds)}, some hold dates and some numbers; use one kind")
        self.dated = any(kinds.values())
        for role, times in self._times.items() if missing is None and not self.dated else ():
            self.refuse(times < 0, role, "if that stands for a blank give missing=, and if not, shift all the times")

    def use_local_times(self) -> None:
        """Take dates as the clock showed them, so that a change to summer time shifts no day."""
        self._times = {role: local_times(times, self.column(role)) for role, times in self._times.items()}

    def has(self, role: str) -> bool:
        return role in self.names

    def column(self, role: str) -> pd.Series:
        return without_code(self.cells[self.names[role]], self.missing)

    def refuse(self, bad: Any, role: str, problem: str) -> None:
        if np.any(bad):
            refuse(bad, self.cells[self.names[role]], self.place, problem)

    def times(self, role: str) -> np.ndarray:
        return self._times.get(role, np.full(len(self.group), np.nan))

    def status(self) -> np.ndarray:
        """1 for a case, 0 for none, and NaN if unknown."""
        return self._flags("infected")

    def index_cases(self) -> np.ndarray:
        if not self.has("index"):
            return np.zeros(len(self.group), dtype=bool)
        is_index = self._flags("index") == 1
        if self.has("infected"):
            self.refuse(is_index & (self.status() == 0), "index", "this person is not infected; correct one of the two")
        return is_index

    def any_in_group(self, mask: np.ndarray) -> np.ndarray:
        return (np.bincount(self.group, mask) > 0)[self.group]

    def least_in_group(self, values: np.ndarray) -> np.ndarray:
        least = np.full(self.group.max() + 1, np.nan)
        np.fmin.at(least, self.group, values)
        return least[self.group]

    def repeats_in_group(self, mask: np.ndarray) -> np.ndarray:
        """Whether an earlier member of each person's group is in the mask."""
        rows = np.arange(len(mask), dtype=float)
        return rows > self.least_in_group(np.where(mask, rows, np.nan))

    @cached_property
    def labels(self) -> pd.Index:
        if self.has("node"):
            own = self.column("node")
            self.refuse(_is_blank(own), "node", "name the person")
            twice = pd.DataFrame({"group": self.group, "node": own.to_numpy()}).duplicated()
            self.refuse(twice, "node", "this person has an earlier row in the same group; give one each")
            if own.is_unique:
                return pd.Index(own).rename(None)
        elif not self.is_file and self.cells.index.is_unique:
            return self.cells.index
        else:
            own = pd.Series(self.group).groupby(self.group).cumcount() + 1
        return pd.Index(
            [f"{group}:{name}" for group, name in zip(self.column("group"), own, strict=True)], dtype=object
        )

    def people(self) -> pd.DataFrame:
        """The groups' names are a category, even if they are numbers."""
        if self.is_file:
            people = covariates.typed(self.cells, self.place, self.missing)
        else:
            people = self.cells.copy()
            for position in range(people.shape[1]):
                people.isetitem(position, without_code(people.iloc[:, position], self.missing))
        people[self.names["group"]] = self.column("group").groupby(self.group).transform("first").astype("category")
        return people

    def _find(self, role: str, name: str) -> Any:
        same = [name] if name in self.cells else [each for each in self.cells if key(name) and key(each) == key(name)]
        if len(same) != 1:
            raise InputError(f"{self.where} has no column {name!r} for the {role}; choose from {some(self.cells, 15)}")
        return same[0]

    def _take_defaults(self, roles: list[str]) -> list[str]:
        """A column `index` that numbers the rows is not meant."""
        taken = []
        for role in roles:
            same = [each for each in self.cells if key(each) == role and each not in self.names.values()]
            if same and not (role == "index" and self.cells[same[0]].nunique() > 3):
                self.names[role] = same[0]
                taken.append(same[0])
        return [f"Read the columns {some(taken, 6)} by their names."] * bool(taken)

    def _flags(self, role: str) -> np.ndarray:
        column = self.column(role)
        spelled = column.astype(object).where(column.notna(), "").astype(str).str.strip().str.lower()
        self.refuse(
            ~spelled.isin(list(_FLAGS)), role, "give 1 or 0, or leave it blank; name a code for blanks in missing="
        )
        return spelled.map(_FLAGS).to_numpy(float, na_value=np.nan)


def _is_blank(column: pd.Series) -> np.ndarray:
    return column.isna().to_numpy() | column.astype(str).str.strip().isin(["", "NA"]).to_numpy()
