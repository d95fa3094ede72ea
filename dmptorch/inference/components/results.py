"""What a test's result, or the name of a state, says under a scheme."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import InputError, some
from dmptorch.data.observations.lab_tests import NEGATIVE, POSITIVE, LabTests
from dmptorch.data.observations.rows import Rows
from dmptorch.inference.automaton import Trials
from dmptorch.inference.scheme import Chance, Scheme


class Readings(NamedTuple):
    """The results of the tests with a learned sensitivity, grouped by cascade, node and step as in `tables.MOVE`."""

    trials: tuple[Trials, ...]  # as in `Extras.readings`
    number: np.ndarray  # [tests], the reading that each is a part of, or 0 if its sensitivity is fixed
    outcome: np.ndarray  # [tests], twice its place among the scheme's `test_kinds`, plus 1 if positive; or else -1


def compartments_of(table: Rows, names: np.ndarray, times: np.ndarray, scheme: Scheme, data: Dataset) -> np.ndarray:
    """The number of the compartment that each row of a table names. Its case matters only where it must."""
    distinct, first_row, code = np.unique(names, return_index=True, return_inverse=True)
    numbers = []
    for name, row in zip(distinct.tolist(), first_row, strict=True):
        alike = [each for each in scheme.compartments if each.lower() == name.lower()]
        if name not in scheme.compartments and len(alike) != 1:
            raise InputError(
                f"node {data.labels.names[table.node[row]]!r} is {name!r} at time {times[row]} in cascade "
                f"{data.name(table.cascade[row])!r}, and the process has no such state; give positive, negative or one "
                f"of {some(scheme.compartments, 12)}, or use a process with that state"
            )
        numbers.append(scheme.compartments.index(name if name in scheme.compartments else alike[0]))
    return np.array(numbers, dtype=np.int64)[code]


def likelihoods_of(tests: LabTests, scheme: Scheme, data: Dataset) -> np.ndarray:
    """`[tests, compartments]`, the chance of each result. A positive one is about any compartment that can infect.

    A learned sensitivity is left out, as a factor of 1. The automaton makes that trial.
    """
    is_infectious = np.isin(scheme.compartments, scheme.infectious)
    positive = np.where(is_infectious, tests.sensitivity[:, None], 1 - tests.specificity[:, None])
    likelihood = np.where((tests.result == POSITIVE)[:, None], positive, 1 - positive)
    likelihood[np.ix_(tests.is_learned, is_infectious)] = 1
    is_named = (tests.result != POSITIVE) & (tests.result != NEGATIVE)
    named = tests.where(is_named)
    likelihood[is_named] = np.eye(len(is_infectious))[compartments_of(named, named.result, named.time, scheme, data)]
    return likelihood


def readings_of(tests: LabTests | None, scheme: Scheme) -> Readings:
    """The scheme must have a sensitivity for each kind of test that leaves it to be learned."""
    count = 0 if tests is None else len(tests.node)
    number, outcome = np.zeros(count, dtype=np.int32), np.full(count, -1)
    if tests is None or not (is_learned := tests.is_learned).any():
        return Readings((), number, outcome)
    learned = tests.where(is_learned)
    outcome[is_learned] = 2 * _places_of(learned.kind, scheme) + (learned.result == POSITIVE)
    group = np.unique(np.column_stack([learned.keys, learned.time]), axis=0, return_inverse=True)[1].ravel()
    counts = np.zeros((group.max() + 1, 2 * len(scheme.test_kinds)), dtype=np.int32)
    np.add.at(counts, (group, outcome[is_learned]), 1)
    distinct, place = np.unique(counts, axis=0, return_inverse=True)
    number[is_learned] = 1 + place.ravel()[group]
    return Readings(tuple(map(_trials_of, distinct)), number, outcome)


def _places_of(kinds: np.ndarray, scheme: Scheme) -> np.ndarray:
    """Among the scheme's `test_kinds`."""
    distinct, code = np.unique(kinds, return_inverse=True)
    for kind in distinct.tolist():
        if kind not in scheme.test_kinds:
            which = f"of the kind {kind!r}" if kind else "without a kind"
            held = f"one only for {some(scheme.test_kinds)}" if any(scheme.test_kinds) else "none for them"
            raise InputError(
                f"the tests {which} have sensitivity='learned', and the model holds {held}; fit it to such tests "
                "first and use the fitted model, or give the sensitivity as a number"
            )
    return np.array([scheme.test_kinds.index(kind) for kind in distinct.tolist()])[code]


def _trials_of(counts: np.ndarray) -> Trials:
    """From how often a reading holds each of `Readings.outcome`."""
    outcomes = np.repeat(np.arange(len(counts)), counts).tolist()
    return tuple((Chance("sensitivity", outcome // 2), bool(outcome % 2)) for outcome in outcomes)
