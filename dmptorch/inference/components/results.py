"""What a test's result, or the name of a state, says under a scheme."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import InputError, some
from dmptorch.data.events import hashed
from dmptorch.data.observations.detection import IMMUNE, REPORTING, SENSITIVITY, SPECIFICITY, place_among, row_of
from dmptorch.data.observations.lab_tests import BETWEEN_STATES, POSITIVE, LabTests
from dmptorch.data.observations.rows import Rows
from dmptorch.inference.automaton import Trials
from dmptorch.inference.scheme import Chance, Scheme

_FIXED = -1  # in place of the row of a sensitivity or a specificity


class Readings(NamedTuple):
    """The results of the tests of learned accuracy, grouped by cascade, node and step as in `tables.MOVE`."""

    trials: tuple[tuple[Trials, ...], ...]  # as in `Extras.readings`
    number: np.ndarray  # [tests], the reading that each is a part of, or 0 if its accuracy is fixed
    hashes: np.ndarray  # [tests], of the trials that each makes, or 0 if it makes none


def _spelled(name: str, scheme: Scheme) -> str | None:
    """The compartment of that name, whose case matters only where it must."""
    alike = [each for each in scheme.compartments if each.lower() == name.lower()]
    return name if name in scheme.compartments else alike[0] if len(alike) == 1 else None


def _declared(argument: str, name: str, scheme: Scheme) -> str:
    if (found := _spelled(name, scheme)) is None:
        raise InputError(
            f"{argument} names the state {name!r}, and the process has no such state; give one of "
            f"{some(scheme.compartments, 12)}, or use a process with that state"
        )
    return found


def compartments_of(table: Rows, names: np.ndarray, times: np.ndarray, scheme: Scheme, data: Dataset) -> np.ndarray:
    """The number of the compartment that each row of a table names."""
    distinct, first_row, code = np.unique(names, return_index=True, return_inverse=True)
    numbers = []
    for name, row in zip(distinct.tolist(), first_row, strict=True):
        if (found := _spelled(name, scheme)) is None:
            raise InputError(
                f"node {data.labels.names[table.node[row]]!r} is {name!r} at time {times[row]} in cascade "
                f"{data.name(table.cascade[row])!r}, and the process has no such state; give positive, negative or one "
                f"of {some(scheme.compartments, 12)}, or use a process with that state"
            )
        numbers.append(scheme.compartments.index(found))
    return np.array(numbers, dtype=np.int64)[code]


def onset_of(data: Dataset, scheme: Scheme) -> str | None:
    """`Extras.onset`."""
    if data.onset_state is None:
        return None
    if (onset := _declared("assume_onsets", data.onset_state, scheme)) == scheme.compartments[0]:
        raise InputError(f"assume_onsets names {onset!r}, in which all nodes begin; give a later state")
    return onset


def reporting_of(data: Dataset, scheme: Scheme) -> Chance | None:
    """`Extras.reporting`."""
    is_learned = data.reports is not None and data.reports.chance is None
    return Chance("detection", place_among(scheme.detection, REPORTING)) if is_learned else None


def immune_compartment(data: Dataset, scheme: Scheme) -> str | None:
    """The first that some tests detect, and from which a node cannot become infectious without a new infection."""
    if data.immunity is None or data.immunity.chance == 0:
        return None
    detected = (_declared("detects", name, scheme) for name in data.immunity.states)
    is_safe = set(scheme.infectious).isdisjoint
    return next(
        (each for each in detected if each != scheme.compartments[0] and is_safe(scheme.onward_from(each))), None
    )


def immunity_of(data: Dataset, scheme: Scheme) -> tuple[str, Chance | float] | None:
    """`Extras.immune`."""
    if data.immunity is None or (compartment := immune_compartment(data, scheme)) is None:
        return None
    return compartment, data.immunity.chance or Chance("detection", place_among(scheme.detection, IMMUNE))


def learned_rows(data: Dataset, scheme: Scheme) -> list[str]:
    """The chances of observation that a model with this scheme must hold for these cascades."""
    return [row for row in data.learned_rows if row != IMMUNE or immune_compartment(data, scheme) is not None]


def _is_detected(tests: LabTests, scheme: Scheme) -> np.ndarray:
    """`[tests, compartments]`, those in which a test without error is positive."""
    distinct, code = np.unique(tests.detects, return_inverse=True)
    masks = np.zeros((len(distinct), len(scheme.compartments)), dtype=bool)
    for mask, names in zip(masks, distinct.tolist(), strict=True):
        named = [_declared("detects", name, scheme) for name in names.split(BETWEEN_STATES) if name]
        mask[:] = np.isin(scheme.compartments, named or scheme.infectious)
    return masks[code]


def likelihoods_of(tests: LabTests, scheme: Scheme, data: Dataset) -> np.ndarray:
    """`[tests, compartments]`, the chance of each result.

    A learned sensitivity or specificity is left out, as a factor of 1. The automaton makes that trial.
    """
    positive = np.where(_is_detected(tests, scheme), tests.sensitivity[:, None], 1 - tests.specificity[:, None])
    likelihood = np.nan_to_num(np.where((tests.result == POSITIVE)[:, None], positive, 1 - positive), nan=1.0)
    named = tests.where(~tests.is_binary)
    compartments = compartments_of(named, named.result, named.time, scheme, data)
    likelihood[~tests.is_binary] = np.eye(len(scheme.compartments))[compartments]
    return likelihood


def readings_of(tests: LabTests | None, scheme: Scheme) -> Readings:
    """The scheme must list each sensitivity and specificity that the tests leave to be learned."""
    count = 0 if tests is None else len(tests.node)
    number, hashes = np.zeros(count, dtype=np.int32), np.zeros(count, dtype=np.uint64)
    if tests is None or not (is_learned := tests.is_learned).any():
        return Readings((), number, hashes)
    learned = tests.where(is_learned)
    is_detected = _is_detected(learned, scheme)
    of_sensitivity = _places_of(SENSITIVITY, learned.sensitivity, learned.kind, scheme)
    of_specificity = _places_of(SPECIFICITY, learned.specificity, learned.kind, scheme)
    place = np.where(is_detected, of_sensitivity[:, None], of_specificity[:, None])
    is_right = is_detected == (learned.result == POSITIVE)[:, None]
    outcomes = np.where(place == _FIXED, _FIXED, 2 * place + is_right)  # [tests, compartments]
    hashes[is_learned] = hashed(*(outcomes + 1).T)

    distinct_outcomes, outcome = np.unique(outcomes, axis=0, return_inverse=True)
    group = np.unique(np.column_stack([learned.keys, learned.time]), axis=0, return_inverse=True)[1].ravel()
    counts = np.zeros((group.max() + 1, len(distinct_outcomes)), dtype=np.int32)
    np.add.at(counts, (group, outcome.ravel()), 1)
    distinct_counts, reading = np.unique(counts, axis=0, return_inverse=True)
    number[is_learned] = 1 + reading.ravel()[group]
    trials = (tuple(map(_trials_of, np.repeat(distinct_outcomes, each, axis=0).T)) for each in distinct_counts)
    return Readings(tuple(trials), number, hashes)


def _places_of(family: str, values: np.ndarray, kinds: np.ndarray, scheme: Scheme) -> np.ndarray:
    """Of each test's row of that family among the scheme's `detection`, or `_FIXED` if it has a value."""
    places, is_learned = np.full(len(values), _FIXED), np.isnan(values)
    for kind in np.unique(kinds[is_learned]).tolist():
        places[is_learned & (kinds == kind)] = place_among(scheme.detection, row_of(family, kind))
    return places


def _trials_of(outcomes: np.ndarray) -> Trials:
    """Each outcome is twice the place of a row, plus 1 if the test was right."""
    return tuple((Chance("detection", each // 2), bool(each % 2)) for each in outcomes.tolist() if each != _FIXED)
