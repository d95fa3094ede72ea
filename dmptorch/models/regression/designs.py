"""A formula's design on some tables, and on others that take their place."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.errors import InputError, plain, some
from dmptorch.data.labels import as_list
from dmptorch.models.regression.covariates import Offered, look_up
from dmptorch.models.regression.formulas import MOST_COLUMNS, Formula
from dmptorch.models.regression.predictor import Covariate, Design

_LARGEST_DESIGN = 2e8  # numbers

Tables = list[pd.DataFrame]
"""For each axis, the columns that a formula reads, with a row for each place."""


def as_read(formula: Formula, name: str, values: pd.Series) -> pd.Series:
    """A column in the type in which the formula must see it."""
    return values.astype(np.float64) if name in formula.computed and values.dtype != "category" else values


def evaluated(formula: Formula, tables: Tables, has_intercept: bool, sample: Tables | None = None) -> dict[str, Any]:
    """The fields of a `Design` that follow from its covariates.

    Args:
        sample: the tables that set the categories, means and knots, if those are others.
    """
    patterns = list(map(_patterns, tables))
    examples = [np.unique(pattern, return_index=True)[1] for pattern in patterns]
    shape = tuple(map(len, examples))
    _require_size(formula, tables, shape)
    sample = sample or tables
    longest = max((len(table) for table in sample if len(table.columns)), default=1)
    rows = _together(tables, np.meshgrid(*examples, indexing="ij"))
    columns = formula.design(_together(sample, (np.arange(longest) % len(table) for table in sample)), rows)
    matrix, terms = columns.matrix, columns.terms
    if len(terms) > MOST_COLUMNS:
        raise InputError(f"{formula.text!r} has {len(terms):,} terms, and the limit is {MOST_COLUMNS}; use varying=")
    for row, term in np.argwhere(~np.isfinite(matrix))[:1]:
        where = ", ".join(f"{name} is {rows[name].iloc[row]}" for name in rows if name in terms[term])
        raise InputError(f"the term {terms[term]!r} is {matrix[row, term]} where {where}; correct or transform that")
    columns = formula.with_offsets(columns)
    if not has_intercept:
        columns = columns.without(np.array(columns.terms, dtype=str) == "Intercept")
    if not columns.terms:
        raise InputError(f"the formula {formula.text!r} leaves nothing to learn; add a term, which priors= can fix")
    return columns._asdict() | {
        "matrix": np.ascontiguousarray(columns.matrix).reshape(*shape, -1).copy(),
        "offset": None if columns.offset is None else columns.offset.reshape(shape),
        "patterns": tuple(patterns),
        "covariates": tuple(
            _covariate(str(name), axis, column.iloc[examples[axis]])
            for axis, table in enumerate(tables)
            for name, column in table.items()
        ),
    }


def with_covariates(design: Design, offered: Offered, has_intercept: bool) -> Design:
    """With the offered columns in place of its own, under the same coding."""
    formula, names = Formula(design.formula), list(offered)
    if design.covariates is None:
        raise InputError(f"this fit is from an earlier release, which did not keep {some(names)}; fit it again")
    sample = [pd.DataFrame(index=range(len(pattern))) for pattern in design.patterns]
    for each in design.covariates:
        values = each.values[design.patterns[each.axis]]
        sample[each.axis][each.name] = values if each.categories is None else _categorical(values, each.categories)
    tables = [table.copy() for table in sample]
    for each in (each for each in design.covariates if each.name in names):
        if (column := look_up(offered, each.name)).axis == each.axis:
            new = column.read(each.name, as_levels=each.categories is not None)
            tables[each.axis][each.name] = _like(each, new, column.table)
    changed = design._replace(**evaluated(formula, tables, has_intercept, sample))
    assert (changed.terms, changed.coding) == (design.terms, design.coding)
    return changed


def _like(old: Covariate, new: pd.Series, table: str) -> Any:
    """New values in the type of the old ones."""
    if old.categories is not None:
        codes = pd.Index(old.categories).astype(str).get_indexer(pd.Index(new.astype(str)))
        is_known, known = codes >= 0, f"one of {some(old.categories, 12)}"
        converted = _categorical(codes, old.categories)
    elif old.values.dtype == bool:
        is_known, known = new.isin([0, 1]).to_numpy(), "true or false"
        converted = new.astype(bool)
    else:
        is_known, known = np.full(len(new), pd.api.types.is_numeric_dtype(new)), "a number"
        keeps_type = is_known.all() and (new.astype(old.values.dtype) == new).all()
        converted = new.astype(old.values.dtype) if keeps_type else new
    if not is_known.all():
        value = plain(new[~is_known].iloc[0])
        raise InputError(f"{table} gives {old.name!r} the value {value!r}, which the fit never saw; give {known}")
    return converted


def _categorical(codes: np.ndarray, categories: tuple[Any, ...]) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(categories, tupleize_cols=False))


def _covariate(name: str, axis: int, values: pd.Series) -> Covariate:
    """Categories of other types than text and numbers are kept as text, which is how their terms are named."""
    if values.dtype != "category":
        return Covariate(name, axis, values.to_numpy().copy(), None)
    categories = (each if isinstance(each, int | float) else str(each) for each in as_list(values.cat.categories, name))
    return Covariate(name, axis, values.cat.codes.to_numpy(np.int64), tuple(categories))


def _patterns(table: pd.DataFrame) -> np.ndarray:
    if not len(table.columns):
        return np.zeros(len(table), dtype=np.int64)
    return np.array(table.groupby(list(table), sort=False, observed=True).ngroup(), dtype=np.int64)


def _together(tables: Tables, rows: Iterable[np.ndarray]) -> pd.DataFrame:
    parts = (table.iloc[own.ravel()].reset_index(drop=True) for table, own in zip(tables, rows, strict=True))
    return pd.concat(parts, axis=1)


def _require_size(formula: Formula, tables: Tables, shape: tuple[int, ...]) -> None:
    texts = (column for table in tables for _, column in table.items() if column.dtype == "category")
    for column in (column for column in texts if len(column.cat.categories) > MOST_COLUMNS):
        raise InputError(
            f"{column.name!r} has {len(column.cat.categories):,} categories, and the limit is {MOST_COLUMNS}; "
            f"give it a random effect, with varying={column.name!r}"
        )
    if np.prod(shape, dtype=float) * max(len(formula.columns), 1) > _LARGEST_DESIGN:
        sizes = " times ".join(f"{size:,}" for size in shape)
        raise InputError(
            f"the covariates of {formula.text!r} take {sizes} different values; round those of the cascades or steps"
        )
