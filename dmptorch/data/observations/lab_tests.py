"""Tests of a node's state at one step, which may err."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dmptorch.data.errors import InputError, real
from dmptorch.data.observations.rows import Rows, coded

POSITIVE, NEGATIVE = "positive", "negative"
_HASHED_BY_PLACE = ("S", "E", "I", "R", POSITIVE, NEGATIVE)  # checkpoints hold hashes that depend on this order


def checked_accuracy(sensitivity: float, specificity: float) -> tuple[float, float]:
    accuracy = real("sensitivity", sensitivity, 0, 1), real("specificity", specificity, 0, 1)
    if sum(accuracy) <= 1:
        raise InputError(
            f"sensitivity {accuracy[0]:g} and specificity {accuracy[1]:g} make a test no better than a coin; give the "
            "chances of a right result in the infectious and in the others"
        )
    return accuracy


@dataclass(frozen=True, eq=False)
class LabTests(Rows):
    """Given the true states, tests err independently.

    A positive or negative result is about being infectious. A state's name is exact, and only a model can tell
    whether there is such a state.
    """

    TYPES = (np.int32, np.int32, np.str_, np.float64, np.float64)

    time: np.ndarray
    result: np.ndarray  # `POSITIVE`, `NEGATIVE` or the name of a state
    sensitivity: np.ndarray
    specificity: np.ndarray

    @property
    def content(self) -> tuple[Any, ...]:
        code, other_names = coded(self.result, _HASHED_BY_PLACE)
        return (self.ptr, self.node, self.time, code, self.sensitivity, self.specificity, *other_names)

    @property
    def shows_activation(self) -> np.ndarray:
        """The mask of the results that speak for their node having activated."""
        return ~np.isin(self.result, (NEGATIVE, "S", "s"))

    def until(self, end: np.ndarray) -> LabTests:
        return self.where(self.time < end[self.cascade])
