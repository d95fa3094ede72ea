"""The columns that tables of tests and of stays share: cascades, nodes and steps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import InputError, plain, some
from dmptorch.data.labels import Labels
from dmptorch.data.observations.rows import Rows
from dmptorch.io.cells import key, refuse
from dmptorch.io.clocks import rounding
from dmptorch.io.dates import moments_for


def with_columns(frame: Any, what: str, columns: Sequence[str], optional: Sequence[str] = ()) -> pd.DataFrame:
    """Only the `columns`, and any `optional` or of cascades, under those names. Messages call the rows `what`."""
    if not isinstance(frame, pd.DataFrame):
        listed = f"{', '.join(columns[:-1])} and {columns[-1]}"
        raise InputError(f"the {what} are a {type(frame).__name__}; give a DataFrame with {listed}")
    keys = [key(name) for name in frame.columns]
    wanted = [*columns, *(name for name in ("cascade", *optional) if name in keys)]
    for name in wanted:
        if keys.count(name) != 1:
            raise InputError(f"the {what} need one column {name!r}, and have {some(frame.columns, 10)}; rename one")
    return frame.iloc[:, [keys.index(name) for name in wanted]].set_axis(wanted, axis=1)


def cascades_of(data: Dataset, column: pd.Series, place: str) -> np.ndarray:
    """The number of each cell's cascade."""
    names = Labels(range(len(data)) if data.names is None else data.names)
    found = _positions(names, column)
    refuse(found < 0, column, place, f"there is no such cascade; the cascades are {some(names.names)}")
    return found


def nodes_of(data: Dataset, column: pd.Series, place: str) -> tuple[Dataset, np.ndarray]:
    """The data set with any nodes that it must gain, and the position of each cell's node in it."""
    if data.naming in ("seen", "tested"):  # a node that stayed inactive has no reason to be among the events
        named = [plain(name) for name in column.unique()]
        new = [name for name, position in zip(named, data.labels.find(named), strict=True) if position < 0]
        data = data.with_nodes(new)
    node = _positions(data.labels, column)
    refuse(node < 0, column, place, f"there is no such node; the nodes are {some(data.labels.names)}")
    return data, node


def steps_of(data: Dataset, cascade: np.ndarray, column: pd.Series, place: str, what: str) -> np.ndarray:
    """Numbers are steps already. Dates go on the clock of the table that the cascades came from. A blank is NaN."""
    times, is_dated = moments_for((data.starts and data.starts.step) or 1, column, place, None)
    if np.isnan(times).all() or not (is_dated or data.from_first):
        return times
    if not is_dated:
        raise InputError(f"these cascades count from their first events, so date the {what}, or give all one start")
    if data.starts is None or data.step is None or not data.step.length.endswith(("d", "h", "min", "s")):
        refuse(~np.isnan(times), column, place, "give a step, or read cascades with dates and a step of fixed length")
    assert data.starts is not None
    if data.starts.step is None:
        raise InputError(f"starting_at took these cascades off their dates; add the dated {what} before that")
    return np.floor((times - data.starts.times[cascade]) / data.starts.step + rounding(times, data.starts.step))


def frame_of(data: Dataset, rows: Rows, **columns: Any) -> pd.DataFrame:
    """The names of the rows' cascades and nodes, followed by the `columns`."""
    cascade = rows.cascade if data.names is None else data.names[rows.cascade]
    return pd.DataFrame({"cascade": cascade, "node": data.labels.take(rows.node), **columns})


def _positions(labels: Labels, column: pd.Series) -> np.ndarray:
    code, names = pd.factorize(column)
    return labels.find(map(plain, names))[code]
