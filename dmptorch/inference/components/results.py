"""What a test's result, or the name of a state, says under a scheme."""

from __future__ import annotations

import numpy as np

from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import InputError, some
from dmptorch.data.observations.lab_tests import NEGATIVE, POSITIVE, LabTests
from dmptorch.data.observations.rows import Rows
from dmptorch.inference.scheme import Scheme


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
    """`[tests, compartments]`, the chance of each result. A positive one is about any compartment that can infect."""
    is_infectious = np.isin(scheme.compartments, scheme.infectious)
    positive = np.where(is_infectious, tests.sensitivity[:, None], 1 - tests.specificity[:, None])
    likelihood = np.where((tests.result == POSITIVE)[:, None], positive, 1 - positive)
    is_named = (tests.result != POSITIVE) & (tests.result != NEGATIVE)
    named = tests.where(is_named)
    likelihood[is_named] = np.eye(len(is_infectious))[compartments_of(named, named.result, named.time, scheme, data)]
    return likelihood
