"""The likelihood of some trials as a function of the coordinates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import torch
from scipy import sparse

from dmptorch.fitting.regression.pressures import Pressures

_FAINTEST = 1e-200  # pressure, so that a success always has a logarithm
_DIFFERENCE = 1e-6  # of a coordinate, for the derivatives of the pressures
_NEGLIGIBLE = 1e-12  # successes


@dataclass(frozen=True, eq=False)
class Tally:
    """With `p` the pressures, and `P` the sum over the possible causes of an activation,

        log-likelihood = sum_activations repeats * log(1 - exp(-P)) - failures @ p

    For rates, `log(P)` takes the place of `log(1 - exp(-P))`.

    Attributes:
        causes: `[activations, pressures]`.
        is_rate: for each activation.
    """

    failures: np.ndarray
    causes: sparse.csr_array
    repeats: np.ndarray
    is_rate: np.ndarray

    @classmethod
    def of_counts(cls, successes: np.ndarray, failures: np.ndarray, is_rate: np.ndarray) -> Tally:
        """Where the cause of each activation is known."""
        struck = np.flatnonzero(successes > _NEGLIGIBLE)
        causes = sparse.csr_array(
            (np.ones(len(struck)), struck, np.arange(len(struck) + 1)), (len(struck), len(is_rate))
        )
        return cls(failures.clip(min=0), causes, successes[struck], is_rate[struck])

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self.causes.T

    @property
    def size(self) -> int:
        return len(self.failures) + self.causes.nnz

    def at(self, pressures: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient."""
        total = np.maximum(self.causes @ pressures, _FAINTEST)
        struck = np.where(self.is_rate, total, -np.expm1(-total))
        slope = self.repeats * np.where(self.is_rate, 1.0, 1 - struck) / struck
        return float(
            self.repeats @ np.log(struck) - self.failures @ pressures
        ), self._transposed @ slope - self.failures

    def successes(self, pressures: np.ndarray) -> np.ndarray:
        """The activations, shared out among their causes in proportion to the pressures."""
        return pressures * (self._transposed @ (self.repeats / np.maximum(self.causes @ pressures, _FAINTEST)))

    def trials(self) -> np.ndarray:
        """Or times of exposure."""
        return self.failures + self._transposed @ (self.repeats * ~self.is_rate)


class Term(Protocol):
    def at(self, pressures: np.ndarray) -> tuple[float, np.ndarray]:
        """Its value and its gradient."""


class Information(NamedTuple):
    """The Fisher information that the trials would give if every cause were seen."""

    dense: np.ndarray  # [dense, size], the rows of the dense coordinates
    diagonal: np.ndarray  # [size], for the blocks


class Likelihood:
    """Attributes:
    evaluations: how often the pressures and their gradient were computed.
    """

    def __init__(self, pressures: Pressures) -> None:
        self.pressures, self.coordinates = pressures, pressures.coordinates
        self.evaluations = 0

    def at(self, vector: np.ndarray, *terms: Term) -> tuple[float, np.ndarray]:
        """The sum of some terms, such as a tally's log-likelihood, and its gradient."""
        self.evaluations += 1
        self.coordinates.load(vector)
        pressures = self.pressures()
        values, slopes = zip(*(term.at(pressures.detach().numpy()) for term in terms), strict=True)
        return sum(values), self.coordinates.gradient(pressures, sum(slopes[1:], slopes[0]))

    @torch.no_grad()
    def pressures_at(self, vector: np.ndarray) -> np.ndarray:
        self.coordinates.load(vector)
        return self.pressures().numpy()

    def information(self, vector: np.ndarray, tally: Tally) -> Information:
        """No pressure depends on two effects of one block, so one direction gives the whole diagonal of a block."""
        coordinates = self.coordinates
        here = self.pressures_at(vector)
        odds = np.where(self.pressures.is_rate, here, np.expm1(here.clip(max=100)))
        weights = np.divide(tally.trials(), odds, out=np.zeros_like(odds), where=odds > _FAINTEST)

        def along(span: slice | int) -> np.ndarray:
            self.evaluations += 2
            step = np.zeros(len(vector))
            step[span] = _DIFFERENCE
            while not (coordinates.is_feasible(vector + step) and coordinates.is_feasible(vector - step)):
                step /= 2
            change = (self.pressures_at(vector + step) - self.pressures_at(vector - step)) / (2 * step.max())
            coordinates.load(vector)
            return coordinates.gradient(self.pressures(), weights * change)

        dense = np.array([along(number) for number in range(coordinates.dense)]).reshape(-1, len(vector))
        square = dense[:, : coordinates.dense]
        square[:] = (square + square.T) / 2
        diagonal = np.zeros(len(vector))
        for block in coordinates.blocks:
            diagonal[block.span] = along(block.span)[block.span].clip(min=0)
        return Information(dense, diagonal)
