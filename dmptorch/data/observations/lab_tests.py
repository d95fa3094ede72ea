"""Tests of a node's state at one step, which may err."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmptorch.data.errors import InputError, real
from dmptorch.data.observations.rows import Rows, coded

POSITIVE, NEGATIVE = "positive", "negative"
LEARNED = "learned"
_HASHED_BY_PLACE = ("S", "E", "I", "R", POSITIVE, NEGATIVE)  # checkpoints hold hashes that depend on this order


def checked_accuracy(sensitivity: float, specificity: float) -> tuple[float, float]:
    accuracy = real("sensitivity", sensitivity, 0, 1), real("specificity", specificity, 0, 1)
    if sum(accuracy) <= 1:
        raise InputError(
            f"sensitivity {accuracy[0]:g} and specificity {accuracy[1]:g} make a test no better than a coin; give the "
            "chances of a right result in the infectious and in the others"
        )
    return accuracy


def assumed_accuracy(sensitivity: float | str, specificity: float) -> tuple[float, float]:
    """`checked_accuracy`, but the sensitivity may be `LEARNED`, which gives NaN."""
    if not isinstance(sensitivity, str):
        return checked_accuracy(sensitivity, specificity)
    if sensitivity != LEARNED:
        raise InputError(f"sensitivity is {sensitivity!r}; give a number from 0 to 1, or {LEARNED!r}")
    if not real("specificity", specificity, 0, 1):
        raise InputError("specificity is 0, so no sensitivity makes the test better than a coin; give a higher one")
    return math.nan, float(specificity)


@dataclass(frozen=True, eq=False)
class LabTests(Rows):
    """Given the true states, tests err independently.

    A positive or negative result is about being infectious. A state's name is exact, and only a model can tell
    whether there is such a state.
    """

    TYPES = (np.int32, np.int32, np.str_, np.float64, np.float64, np.str_)

    time: np.ndarray
    result: np.ndarray  # `POSITIVE`, `NEGATIVE` or the name of a state
    sensitivity: np.ndarray  # NaN if it is the one that the model holds for the kind
    specificity: np.ndarray
    kind: np.ndarray  # of test, or ""

    @property
    def content(self) -> tuple[Any, ...]:
        code, other_names = coded(self.result, _HASHED_BY_PLACE)
        content = (self.ptr, self.node, self.time, code, self.sensitivity, self.specificity, *other_names)
        if not self.is_learned.any():
            return content
        kind_code, kinds = coded(self.kind[self.is_learned])
        return (*content, kind_code, *kinds)

    @property
    def is_learned(self) -> np.ndarray:
        """The mask of the positive and negative results whose sensitivity is learned."""
        return np.isnan(self.sensitivity) & np.isin(self.result, (POSITIVE, NEGATIVE))

    @property
    def learned_kinds(self) -> tuple[str, ...]:
        """The kinds of those results, sorted. Tests without a kind have the kind ""."""
        return tuple(np.unique(self.kind[self.is_learned]).tolist())

    @property
    def shows_activation(self) -> np.ndarray:
        """The mask of the results that speak for their node having activated."""
        return ~np.isin(self.result, (NEGATIVE, "S", "s"))

    def until(self, end: np.ndarray) -> LabTests:
        return self.where(self.time < end[self.cascade])
