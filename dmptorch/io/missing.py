"""The codes that stand for a blank, which differ from column to column."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError, some
from dmptorch.io.cells import key

EVERY = "*"
"""Among the codes by column, the name for those that have no column of their own."""


class Missing:
    """Args:
    missing: a code, a list of codes, or either by the name or the role of a column. The code `"none"` says that the
        column has no further one, however its cells may look.
    """

    def __init__(self, missing: Any = None) -> None:
        by_name = dict(missing) if isinstance(missing, Mapping) else {EVERY: missing}
        self.general = _listed(by_name.pop(EVERY, None))
        self.by_name = {name: _listed(given) for name, given in by_name.items()}

    def require_columns(self, names: Iterable[Any], where: str) -> None:
        names = [name for name in names if key(name)]
        for name in (name for name in self.by_name if key(name) not in map(key, names)):
            raise InputError(f"missing names {name!r}, which is no column of {where}; choose from {some(names, 15)}")

    def own(self, *names: Any) -> list[Any] | None:
        """The codes that were given for a column by one of its names."""
        found = [given for name, given in self.by_name.items() if key(name) in map(key, names)]
        return [code for given in found for code in given] if found else None

    @property
    def unlike_flags(self) -> list[Any]:
        """The general codes but 0 and 1, which outside a column of times are values."""
        return [code for code in self.general if _number(code) not in (0, 1)]


def are_complete(codes: list[Any]) -> bool:
    return "none" in map(str, codes)


def blanked(column: pd.Series, codes: list[Any]) -> pd.Series:
    """With blanks for the cells that equal a code, as text or as a number."""
    codes = [code for code in codes if str(code) != "none"]
    if not codes or pd.api.types.is_datetime64_any_dtype(column) or pd.api.types.is_bool_dtype(column):
        return column
    row, distinct = pd.factorize(column.astype("string") if pd.api.types.is_object_dtype(column) else column)
    spelled = pd.Series(np.asarray(distinct, dtype=object)).astype(str).str.strip()
    values = pd.to_numeric(spelled.str.replace(r",0+$", "", regex=True), errors="coerce").to_numpy(float)
    is_code = spelled.str.lower().isin([str(code).strip().lower() for code in codes]).to_numpy()
    is_code = np.append(is_code | np.isin(values, list(map(_number, codes))), False)[row]
    if not is_code.any():
        return column
    return (column.astype("Int64") if pd.api.types.is_integer_dtype(column) else column).mask(is_code)


def _listed(codes: Any) -> list[Any]:
    return [] if codes is None else list(codes) if pd.api.types.is_list_like(codes) else [codes]


def _number(code: Any) -> float:
    try:
        return float(code)
    except (TypeError, ValueError):
        return np.nan
