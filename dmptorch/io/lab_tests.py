"""Tests to and from tables."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import InputError, plain, some, steps
from dmptorch.data.events import Events
from dmptorch.data.labels import Labels
from dmptorch.data.observations.lab_tests import NEGATIVE, POSITIVE, RESULTS, LabTests, checked_accuracy
from dmptorch.io.cells import key, refuse
from dmptorch.io.clocks import rounding
from dmptorch.io.dates import moments_for

COLUMNS = ("node", "time", "result")
_SPELLINGS = {name.lower(): number for number, name in enumerate(RESULTS)}
_SPELLINGS |= dict.fromkeys(("pos", "+", "true", "1", "1.0"), POSITIVE)
_SPELLINGS |= dict.fromkeys(("neg", "-", "false", "0", "0.0"), NEGATIVE)


def tested_only(frame: Any, horizon: Any, labels: Iterable[Hashable] | None, *accuracy: Any) -> Dataset:
    """Cascades of which nothing is known but the tests in `frame`."""
    table = _with_columns(frame)
    horizon = steps(horizon)
    if labels is None and not len(table):
        raise InputError("the table of tests has no rows; give some, or name the nodes with labels=")
    nodes = Labels(table["node"].dropna().unique() if labels is None else labels)
    names = table["cascade"].dropna().unique() if "cascade" in table and len(table) else None
    end = np.full(1 if names is None else len(names), horizon, dtype=np.int32)
    nothing = np.zeros(0, dtype=np.int64)
    events = Events.collect(nothing, nothing, nothing, nothing, end)
    naming = "tested" if labels is None else "given"
    named = None if names is None else np.asarray(names)
    return with_tests(Dataset(events, horizon, nodes, naming, np.arange(len(nodes)), named), table, *accuracy)


def with_tests(data: Dataset, frame: Any, sensitivity: Any, specificity: Any) -> Dataset:
    """Add the tests in `frame`. Messages name a row by its index."""
    if data.continuous:
        raise InputError("tests are taken in whole steps, and these times are continuous; bin them into steps first")
    table = _with_columns(frame)
    place = table.attrs.get("place", "row")
    accuracy = checked_accuracy(sensitivity, specificity)
    for name in table:
        refuse(table[name].isna(), table[name], place, "fill it in, or leave the row out")
    cascade = _cascades(data, table, place)
    if data.naming in ("seen", "tested"):  # a node that was only tested has no reason to be among the events
        named = [plain(name) for name in table["node"].unique()]
        new = [name for name, position in zip(named, data.labels.find(named), strict=True) if position < 0]
        data = data.with_nodes(new)
    node = _positions(data.labels, table["node"])
    refuse(node < 0, table["node"], place, f"there is no such node; the nodes are {some(data.labels.names)}")
    time, end = _steps(data, cascade, table["time"], place), data.events.end[cascade]
    is_watched = (time >= 0) & (time < end) & (time == np.floor(time))
    refuse(
        ~is_watched, table["time"], place, lambda row: f"give a whole step from 0 to {end[row] - 1}, or a later horizon"
    )
    result = table["result"].astype(str).str.strip().str.lower().map(_SPELLINGS)
    refuse(result.isna(), table["result"], place, "give positive, negative, or one of the states S, E, I and R")
    columns = node.astype(np.int32), time.astype(np.int32), result.to_numpy(np.int8)
    tests = LabTests.collect(len(data), cascade, *columns, *(np.full(len(table), each) for each in accuracy))
    row = np.argsort(cascade, kind="stable")
    if data.tests is not None:
        row = np.append(np.full(len(data.tests.node), -1), row)
        row = row[np.argsort(np.append(data.tests.cascade, tests.cascade), kind="stable")]
        tests = data.tests.and_also(tests)

    def describe(test: int) -> str:
        where = "an earlier test" if row[test] < 0 else f"{place} {table.index[row[test]]}"
        name = data.labels.names[tests.node[test]]
        return f"{where} (node {name!r} is {RESULTS[tests.result[test]]} at time {tests.time[test]})"

    tests.refuse_contradictions(describe)
    return replace(data, tests=tests, origins=None)


def to_frame(data: Dataset, tests: LabTests) -> pd.DataFrame:
    cascade = tests.cascade if data.names is None else data.names[tests.cascade]
    results = np.array(RESULTS, dtype=object)[tests.result]
    return pd.DataFrame(
        {"cascade": cascade, "node": data.labels.take(tests.node), "time": tests.time, "result": results}
    )


def _steps(data: Dataset, cascade: np.ndarray, column: pd.Series, place: str) -> np.ndarray:
    """Numbers are steps already. Dates go on the clock of the table that the cascades came from."""
    times, is_dated = moments_for((data.starts and data.starts.step) or 1, column, place, None)
    if not is_dated and not data.from_first:
        return times
    if not is_dated:
        raise InputError("these cascades count from their first events, so date the tests, or give all one start")
    if data.starts is None or data.step is None or not data.step.length.endswith(("d", "h", "min", "s")):
        refuse(
            np.ones(len(column)), column, place, "give a step, or read cascades with dates and a step of fixed length"
        )
    assert data.starts is not None
    if data.starts.step is None:
        raise InputError("starting_at took these cascades off their dates; add the dated tests before that")
    return np.floor((times - data.starts.times[cascade]) / data.starts.step + rounding(times, data.starts.step))


def _with_columns(frame: Any) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"the tests are a {type(frame).__name__}; give a DataFrame with node, time and result")
    keys = [key(name) for name in frame.columns]
    for name in {"sensitivity", "specificity"} & set(keys):
        raise InputError(f"the tests have a column {name!r}; drop it, and add each kind of test with its own {name}=")
    wanted = [*COLUMNS, *["cascade"] * ("cascade" in keys)]
    for name in wanted:
        if keys.count(name) != 1:
            raise InputError(f"the tests need one column {name!r}, and have {some(frame.columns, 10)}; rename one")
    return frame.iloc[:, [keys.index(name) for name in wanted]].set_axis(wanted, axis=1)


def _cascades(data: Dataset, table: pd.DataFrame, place: str) -> np.ndarray:
    if "cascade" not in table:
        if len(data) != 1:
            raise InputError(f"there are {len(data)} cascades; give the tests a column 'cascade'")
        return np.zeros(len(table), dtype=np.int64)
    names = Labels(range(len(data)) if data.names is None else data.names)
    found = _positions(names, table["cascade"])
    refuse(found < 0, table["cascade"], place, f"there is no such cascade; the cascades are {some(names.names)}")
    return found


def _positions(labels: Labels, column: pd.Series) -> np.ndarray:
    code, names = pd.factorize(column)
    return labels.find(map(plain, names))[code]
