"""Tests of a node's state at one step, which may err."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dmptorch.data.errors import InputError, real
from dmptorch.data.observations.detection import SENSITIVITY, SPECIFICITY, chance_or_learned, row_of
from dmptorch.data.observations.rows import Rows, coded

POSITIVE, NEGATIVE = "positive", "negative"
BETWEEN_STATES = "\x1f"
_HASHED_BY_PLACE = ("S", "E", "I", "R", POSITIVE, NEGATIVE)  # checkpoints hold hashes that depend on this order


def checked_accuracy(sensitivity: float, specificity: float) -> tuple[float, float]:
    accuracy = real("sensitivity", sensitivity, 0, 1), real("specificity", specificity, 0, 1)
    if sum(accuracy) <= 1:
        raise InputError(
            f"sensitivity {accuracy[0]:g} and specificity {accuracy[1]:g} make a test no better than a coin; give the "
            "chances of a right result in the infectious and in the others"
        )
    return accuracy


def assumed_accuracy(sensitivity: float | str, specificity: float | str) -> tuple[float, float]:
    """`checked_accuracy`, but either may be `"learned"`, which gives NaN."""
    given = chance_or_learned(SENSITIVITY, sensitivity), chance_or_learned(SPECIFICITY, specificity)
    if given[0] is not None and given[1] is not None:
        return checked_accuracy(given[0], given[1])
    for name, value in zip((SENSITIVITY, SPECIFICITY), given, strict=True):
        if value == 0:
            raise InputError(f"{name} is 0, so the test can be no better than a coin; give a higher one")
    return math.nan if given[0] is None else given[0], math.nan if given[1] is None else given[1]


class Immunity(NamedTuple):
    """A node that is no source may begin in one of the states that a test detects, as if from an earlier outbreak."""

    states: tuple[str, ...]
    chance: float | None  # or else it is the model's


@dataclass(frozen=True, eq=False)
class LabTests(Rows):
    """Given the true states, tests err independently.

    A positive or negative result is about being infectious, or about the states that the test `detects`. A state's
    name is exact, and only a model can tell whether there is such a state.
    """

    TYPES = (np.int32, np.int32, np.str_, np.float64, np.float64, np.str_, np.str_)

    time: np.ndarray
    result: np.ndarray  # `POSITIVE`, `NEGATIVE` or the name of a state
    sensitivity: np.ndarray  # NaN if it is the one that the model holds for the kind
    specificity: np.ndarray  # likewise
    kind: np.ndarray  # of test, or ""
    detects: np.ndarray  # the names of some states, joined by `BETWEEN_STATES`; "" stands for those that can infect

    @property
    def content(self) -> tuple[Any, ...]:
        code, other_names = coded(self.result, _HASHED_BY_PLACE)
        content = [self.ptr, self.node, self.time, code, self.sensitivity, self.specificity, *other_names]
        for texts in (self.kind[self.is_learned], self.detects if (self.detects != "").any() else self.detects[:0]):
            if len(texts):
                code, distinct = coded(texts)
                content += [code, *distinct]
        return tuple(content)

    @property
    def is_binary(self) -> np.ndarray:
        """The mask of the positive and negative results."""
        return np.isin(self.result, (POSITIVE, NEGATIVE))

    @property
    def is_learned(self) -> np.ndarray:
        """The mask of those whose sensitivity or specificity is learned."""
        return (np.isnan(self.sensitivity) | np.isnan(self.specificity)) & self.is_binary

    @property
    def learned_rows(self) -> list[str]:
        """Those sensitivities and specificities."""
        families = {SENSITIVITY: self.sensitivity, SPECIFICITY: self.specificity}
        return [
            row_of(family, kind)
            for family, values in families.items()
            for kind in np.unique(self.kind[np.isnan(values) & self.is_binary]).tolist()
        ]

    @property
    def shows_activation(self) -> np.ndarray:
        """The mask of the results that speak for their node having activated."""
        return ~np.isin(self.result, (NEGATIVE, "S", "s"))

    def until(self, end: np.ndarray) -> LabTests:
        return self.where(self.time < end[self.cascade])

    def later(self, steps: int) -> LabTests:
        return replace(self, time=self.time + steps)
