"""Tests to and from tables."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dmptorch.data.contacts import Starts
from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import MAX_HORIZON, InputError, some, steps
from dmptorch.data.events import Events
from dmptorch.data.labels import Labels, as_list
from dmptorch.data.memory import check_memory
from dmptorch.data.observations.detection import LEARNED, chance_or_learned
from dmptorch.data.observations.lab_tests import (
    BETWEEN_STATES,
    NEGATIVE,
    POSITIVE,
    Immunity,
    LabTests,
    assumed_accuracy,
)
from dmptorch.data.observations.spells import Spells
from dmptorch.io.cells import is_number, key, refuse, yes_or_no
from dmptorch.io.clocks import Clock
from dmptorch.io.grids import Source
from dmptorch.io.node_rows import KEYS, Steps, cascades_of, frame_of, nodes_of, notes_of, stated_in_steps, steps_of
from dmptorch.io.roles import TIME, Columns, Form, Role
from dmptorch.io.steps import Extent
from dmptorch.io.tables import Table, look_at

TESTS = Form(
    (
        *KEYS,
        TIME._replace(is_coded=True),
        Role("result", "text", ("(test|lab|swab|pcr)?(result|outcome)", "(is)?positive|status|state"), is_coded=True),
        Role("kind", "text", ("test(kind|type)|(kind|type)oftest|assay",), is_needed=False),
    ),
    "--columns tests.{role}=NAME (columns=)",
)
_ROW_BYTES = 100  # of a table, while it is made
Read = tuple[Dataset, tuple[str, ...]]


class Assay(NamedTuple):
    """What some tests have in common, as in `LabTests`. `immune` is the chance of `Immunity`."""

    sensitivity: float = 1.0
    specificity: float = 1.0
    detects: tuple[str, ...] = ()
    immune: float | None = None

    @classmethod
    def checked(cls, sensitivity: Any, specificity: Any, detects: Any = None, immune: Any = LEARNED) -> Assay:
        states = [] if detects is None else [detects] if isinstance(detects, str) else as_list(detects, "detects")
        if detects is not None and not (states and all(isinstance(name, str) and name.strip() for name in states)):
            raise InputError(f"detects is {detects!r:.60}; give the name of a state, such as 'R', or a list of them")
        chance = chance_or_learned("immune", immune)
        if chance is not None and not states:
            raise InputError("immune is the chance of beginning in a state that the tests detect; give detects= too")
        return cls(*assumed_accuracy(sensitivity, specificity), tuple(name.strip() for name in states), chance)


def read_tests(source: Source, columns: Columns = None, missing: Any = None, date_order: str | None = None) -> Table:
    """Without the rows whose time or result is a missing code."""
    layout = look_at(source, TESTS, columns, "the table of tests")
    for name in {"sensitivity", "specificity"} & set(map(key, layout.header.names)):
        raise InputError(f"the tests have a column {name!r}; drop it, and add each kind of test with its own {name}=")
    table = layout.read(missing=missing, date_order=date_order)
    is_coded = np.zeros(len(table), dtype=bool)
    for role in ("time", "result"):
        table.refuse(table.columns[role].isna().to_numpy(), role, "fill it in, or leave the row out")
        is_coded |= table.column(role).isna().to_numpy()
    table.notes += [f"Tests left out for a missing time or result: {is_coded.sum():,}."] * bool(is_coded.any())
    return table.take(np.flatnonzero(~is_coded)) if is_coded.any() else table


def tested_only(
    table: Table, horizon: Any, labels: Iterable[Hashable] | None, assay: Assay, step: Any, start: Any
) -> Read:
    """Cascades of which nothing is known but the tests. Dates count from each one's first, and numbers from 0."""
    if not len(table) and (labels is None or horizon is None):
        raise InputError("the table of tests has no rows; give some, or else a horizon and the nodes as labels=")
    times = table.times["time"]
    table.check_times("time", {"step": step, "start": start, "horizon": horizon, "date_order": table.date_order})
    clock = Clock.of(step, Extent.of(times), date_order=table.date_order)
    shown = clock.shown(times)
    quiet = replace(table, notes=[])
    cascade, names = np.zeros(len(table), dtype=np.int64), None
    if "cascade" in table and len(table):
        cascade, names = quiet.filled_labels("cascade")
    origins = np.zeros(1 if names is None else len(names))
    table.notes += clock.step.notes
    asks_for_first = isinstance(start, str) and start == "first"
    if asks_for_first or (start is None and clock.dated):
        origins[:] = clock.start_at(pd.Series(shown.first).groupby(cascade).min()) if len(table) else 0.0
        whose = "the" if len(origins) == 1 else "each cascade's"
        table.notes.append(
            f"Time 0 is {whose} first test, and a step is {clock.step.spelled}; --start and --step change that."
        )
    elif start is not None:
        origins[:] = clock.start_beside(start, times)
    step_of = clock.steps(shown.last, origins[cascade])
    table.refuse(
        step_of >= MAX_HORIZON, "time", f"that is past step {MAX_HORIZON:,}; give a --start or a longer --step"
    )
    horizon = steps(np.nanmax(step_of, initial=0) + 1 if horizon is None else horizon)
    nodes = Labels(quiet.filled_labels("node")[1] if labels is None else labels)
    end = np.full(len(origins), horizon, dtype=np.int32)
    nothing = np.zeros(0, dtype=np.int64)
    events = Events.collect(nothing, nothing, nothing, nothing, end)
    names = None if names is None else pd.Series(names).infer_objects().to_numpy()
    data = Dataset(events, horizon, nodes, "tested" if labels is None else "given", np.arange(len(nodes)), names)
    if clock.dated or origins.any() or clock.length != 1:
        starts = Starts(origins, clock.length)
        data = replace(data, step=clock.step_length(), starts=starts, date_order=table.date_order)
    return add_tests(data, table, assay, in_steps=False)


def with_tests(
    data: Dataset,
    source: Source,
    assay: Assay,
    in_steps: bool | None,
    date_order: str | None,
    **given: Any,
) -> Read:
    """`given` holds the other options of `read_tests`."""
    table = read_tests(source, date_order=date_order or data.date_order, **given)
    return add_tests(data, table, assay, stated_in_steps(source, in_steps))


def add_tests(data: Dataset, table: Table, assay: Assay, in_steps: bool | None) -> Read:
    if data.continuous:
        raise InputError("tests are taken in whole steps, and these times are continuous; bin them into steps first")
    if "cascade" not in table and len(data) != 1:
        raise InputError(f"there are {len(data)} cascades; give the tests a column 'cascade'")
    cascade = cascades_of(data, table) if "cascade" in table else np.zeros(len(table), dtype=np.int64)
    data, node = nodes_of(data, table)
    end = data.events.end[cascade]

    def is_watched(read: Steps) -> np.ndarray:
        time = read["time"].first
        return (time >= 0) & (time < end) & (time == np.floor(time))

    read = steps_of(data, table, cascade, node, in_steps, is_watched)
    table.refuse(
        ~is_watched(read),
        "time",
        lambda row: f"give a whole step from 0 to {end[row] - 1}, or a time within those, or else a later horizon",
    )
    table.refuse(read["time"].last > read["time"].first, "time", "a test is taken in one step; give one time")
    time = read["time"].first.astype(np.int32)
    if (stays := data.stays) is not None:
        table.refuse(
            ~stays.is_present(cascade, node, time, time),
            "time",
            lambda row: (
                f"in cascade {data.name(cascade[row])!r}, node {data.labels.names[node[row]]!r} is "
                f"{stays.describe(cascade[row], node[row], end[row])}; correct the time or its stays"
            ),
        )
    result = _results(table)
    detects = BETWEEN_STATES.join(assay.detects)
    kind = np.full(len(table), "|".join(assay.detects))
    if "kind" in table:
        kind = _spelled(table.columns["kind"]).str.strip().to_numpy(str)
    if np.isnan(assay.sensitivity + assay.specificity):
        earlier: tuple[str, ...] = ()
        if data.tests is not None and ("kind" in table or not detects):
            is_alike = data.tests.is_learned & (data.tests.detects == detects)
            earlier = tuple(np.unique(data.tests.kind[is_alike]).tolist())
        _check_learned_kinds(table.take(np.flatnonzero(np.isin(result, (POSITIVE, NEGATIVE)))), earlier)
    sensitivity, specificity, of_states = (np.full(len(table), each) for each in (*assay[:2], detects))
    tests = LabTests.collect(len(data), cascade, node, time, result, sensitivity, specificity, kind, of_states)
    tests = tests if data.tests is None else data.tests.and_also(tests)
    return replace(data, tests=tests, immunity=_immunity(data.immunity, assay), origins=None), notes_of(table)


def _immunity(earlier: Immunity | None, assay: Assay) -> Immunity | None:
    """A chance that was given holds for the later tests too."""
    if not assay.detects:
        return earlier
    if earlier is None:
        return Immunity(assay.detects, assay.immune)
    if None not in (earlier.chance, assay.immune) and earlier.chance != assay.immune:
        raise InputError(f"immune is {assay.immune:g}, and earlier tests gave {earlier.chance:g}; give it once")
    states = tuple(dict.fromkeys(earlier.states + assay.detects))
    return Immunity(states, earlier.chance if assay.immune is None else assay.immune)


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


def _results(table: Table) -> np.ndarray:
    """Letters such as `N` are the names of states if the column has other such names."""
    code, distinct = pd.factorize(table.columns["result"].astype(str).str.strip())
    answers = [yes_or_no(text) for text in distinct]
    if 0.0 not in answers:  # otherwise a dash is a test that was not done
        answers = [0.0 if text == "-" else answer for text, answer in zip(distinct, answers, strict=True)]
    answers = [np.nan if own is None and is_number(text) else own for text, own in zip(distinct, answers, strict=True)]
    is_blank = np.array([answer is not None and np.isnan(answer) for answer in answers], dtype=bool)
    table.refuse(is_blank[code], "result", "give positive, negative or the name of a state, or name it in missing=")
    names = list(distinct)
    for number, answer in enumerate(answers):
        if answer is not None and (None not in answers or not (len(names[number]) == 1 and names[number].isalpha())):
            names[number] = POSITIVE if answer else NEGATIVE
    return np.array(names, dtype=str)[code]


def _spelled(column: pd.Series) -> pd.Series:
    """The cells as text, which is empty where they are blank."""
    return column.astype(object).where(column.notna(), "").astype(str)


def _check_learned_kinds(table: Table, earlier: tuple[str, ...]) -> None:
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
    column, place = table.columns["kind"], table.place
    texts = _spelled(column)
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
