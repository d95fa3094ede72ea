"""Tests to and from tables."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import InputError, some, steps
from dmptorch.data.events import Events
from dmptorch.data.labels import Labels
from dmptorch.data.memory import check_memory
from dmptorch.data.observations.lab_tests import NEGATIVE, POSITIVE, LabTests, assumed_accuracy
from dmptorch.data.observations.spells import Spells
from dmptorch.io.cells import key, refuse
from dmptorch.io.node_rows import cascades_of, frame_of, nodes_of, steps_of, with_columns

COLUMNS = ("node", "time", "result")
_ROW_BYTES = 100  # of a table, while it is made
_SPELLINGS = dict.fromkeys((POSITIVE, "pos", "+", "true", "1", "1.0"), POSITIVE)
_SPELLINGS |= dict.fromkeys((NEGATIVE, "neg", "-", "false", "0", "0.0"), NEGATIVE)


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
    accuracy = assumed_accuracy(sensitivity, specificity)
    for name in table.columns.drop("kind", errors="ignore"):
        refuse(table[name].isna(), table[name], place, "fill it in, or leave the row out")
    if "cascade" not in table and len(data) != 1:
        raise InputError(f"there are {len(data)} cascades; give the tests a column 'cascade'")
    cascade = cascades_of(data, table["cascade"], place) if "cascade" in table else np.zeros(len(table), dtype=np.int64)
    data, node = nodes_of(data, table["node"], place)
    time, end = steps_of(data, cascade, table["time"], place, "tests"), data.events.end[cascade]
    is_watched = (time >= 0) & (time < end) & (time == np.floor(time))
    refuse(
        ~is_watched, table["time"], place, lambda row: f"give a whole step from 0 to {end[row] - 1}, or a later horizon"
    )
    time = time.astype(np.int32)
    if (stays := data.stays) is not None:
        refuse(
            ~stays.is_present(cascade, node, time, time),
            table["time"],
            place,
            lambda row: (
                f"in cascade {data.name(cascade[row])!r}, node {data.labels.names[node[row]]!r} is "
                f"{stays.describe(cascade[row], node[row], end[row])}; correct the time or its stays"
            ),
        )
    result = _results(table["result"], place)
    kind = _spelled(table["kind"]).str.strip().to_numpy(str) if "kind" in table else np.full(len(table), "")
    if np.isnan(accuracy[0]):
        earlier = () if data.tests is None else data.tests.learned_kinds
        _check_learned_kinds(table[np.isin(result, (POSITIVE, NEGATIVE))], earlier, place)
    constants = (np.full(len(table), each) for each in accuracy)
    tests = LabTests.collect(len(data), cascade, node, time, result, *constants, kind)
    return replace(data, tests=tests if data.tests is None else data.tests.and_also(tests), origins=None)


def to_frame(data: Dataset, tests: LabTests) -> pd.DataFrame:
    frame = frame_of(data, tests, time=tests.time, result=tests.result.astype(object))
    return frame.assign(kind=tests.kind.astype(object)) if (tests.kind != "").any() else frame


def states_to_frame(data: Dataset, spells: Spells) -> pd.DataFrame:
    """As tests that name a state, one for each step of each spell."""
    if data.first_state is not None:
        spells = _with_waits(data, spells)
    steps = spells.at(np.arange(data.horizon))
    return frame_of(data, steps, time=steps.first, result=steps.state.astype(object))


def _with_waits(data: Dataset, spells: Spells) -> Spells:
    """Also each visible node's steps before it activated. Read by itself, a table without them would bias a fit."""
    events = data.events
    check_memory(_ROW_BYTES * data.num_nodes * int(events.end.sum()), "the table of states", "take fewer cascades")
    waited = np.outer(events.end, data.visible)
    waited[events.cascade, events.node] = events.first
    cascade, node = np.nonzero(waited)
    waits = cascade, node, np.zeros_like(node), waited[cascade, node] - 1, np.full(len(node), data.first_state)
    columns = [np.concatenate(pair) for pair in zip(waits, (spells.cascade, *spells.columns), strict=True)]
    order = np.lexsort((columns[2], columns[1], columns[0]))
    return Spells.collect(len(data), *(column[order] for column in columns))


def _results(column: pd.Series, place: str) -> np.ndarray:
    code, distinct = pd.factorize(column.astype(str).str.strip())
    result = np.array([_SPELLINGS.get(text.lower(), text) for text in distinct], dtype=str)[code]
    refuse(result == "", column, place, "give positive, negative, or the name of a state")
    return result


def _spelled(column: pd.Series) -> pd.Series:
    """The cells as text, which is empty where they are blank."""
    return column.astype(object).where(column.notna(), "").astype(str)


def _check_learned_kinds(table: pd.DataFrame, earlier: tuple[str, ...], place: str) -> None:
    """Refuse kinds that would split or merge sensitivities by accident.

    Args:
        table: the tests whose sensitivity is to be learned.
        earlier: the kinds of such tests that the cascades have already.
    """
    if "kind" not in table:
        if len(table) and any(earlier):
            raise InputError(
                f"these tests have no column 'kind', and the earlier ones with a learned sensitivity are of the kinds "
                f"{some(earlier)}; add that column, or give these a number as their sensitivity"
            )
        return
    column, texts = table["kind"], _spelled(table["kind"])
    refuse(texts.str.strip() == "", column, place, "name the kind of test, or drop the column to learn one sensitivity")
    if "" in earlier:
        remedy = "the earlier tests with a learned sensitivity have no kind, so give them one too, or drop this column"
        refuse(np.ones(len(column), dtype=bool), column, place, remedy)
    first_spelling = {_folded(kind): kind for kind in earlier}
    for text in texts.unique():
        if (usual := first_spelling.setdefault(_folded(text), text)) != text:
            remedy = f"it differs from {usual!r} only in case or spaces, so spell both alike, or rename one"
            refuse(texts == text, column, place, remedy)


def _folded(kind: str) -> str:
    return "".join(kind.casefold().split())


def _with_columns(frame: Any) -> pd.DataFrame:
    table = with_columns(frame, "tests", COLUMNS, optional=("kind",))
    for name in {"sensitivity", "specificity"} & set(map(key, frame.columns)):
        raise InputError(f"the tests have a column {name!r}; drop it, and add each kind of test with its own {name}=")
    return table
